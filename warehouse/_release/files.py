"""Writing a release's files and its manifest, and putting them in the last release's place."""

import json
import platform
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

from warehouse._folder import OutputFolder, flush
from warehouse._keys import code_version, file_hash
from warehouse._release.contents import Release, for_the_public
from warehouse._run_record import RunRecord

MANIFEST = "manifest.json"
_PACKAGES = ("acreage", "duckdb", "numba", "numpy", "pandas", "prefect", "scipy", "statsmodels")


@dataclass(frozen=True)
class InputFile:
    path: str
    """Relative to the study file or the data folder, where it lies within one."""
    sha256: str
    bytes: int


def portable(path: Path, study: Path, data: Path | None) -> str:
    """A path as the study names it, so that a public file shows no private folder."""
    if data and path.is_relative_to(data):
        return f"{{data}}/{path.relative_to(data).as_posix()}"
    return (
        path.relative_to(study.parent) if path.is_relative_to(study.parent) else path
    ).as_posix()


def describe_files(paths: Iterable[Path], study: Path, data: Path | None) -> list[InputFile]:
    return [InputFile(portable(p, study, data), file_hash(p), p.stat().st_size) for p in paths]


def write_files(release: Release, run: RunRecord, inputs: Sequence[InputFile], draft: Path) -> None:
    # These load their libraries, which a run that publishes nothing never needs.
    from warehouse._release.geojson import write_geojson
    from warehouse._release.workbook import write_workbook
    from warehouse._report.page import write_report

    public = for_the_public(release)
    draft.mkdir()
    for name, table in public.tables().items():
        table.to_csv(draft / f"{name}.csv", index=False, lineterminator="\n")
    public.estimates.to_parquet(draft / "estimates.parquet", index=False)
    write_report(public, draft / "report.html")
    write_workbook(public, draft / "estimates.xlsx")
    write_geojson(public, draft)
    manifest = {
        "format": 1,
        "name": release.study.name,
        "release": release.number,
        "created": release.created,
        "run": run.id,
        "seed": release.study.seed,
        "partial": bool(run.failed),
        "inputs": [asdict(file) for file in inputs],
        "settings": release.study.model_dump(),
        "code_version": code_version(),
        "packages": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        # A failure's message may quote the sample, which is confidential.
        "states": [state.model_dump(exclude={"message"}) for state in run.states],
        "files": {file.name: file_hash(file) for file in sorted(draft.iterdir())},
    }
    study, data = run.request.study, run.request.data
    text = json.dumps(manifest, indent=1, default=lambda path: portable(path, study, data))
    (draft / MANIFEST).write_text(text, encoding="utf-8")


def _listed_files(release: Path) -> tuple[Any, dict[str, str]]:
    """A release folder's number and file hashes; nothing where its manifest is unreadable."""
    try:
        manifest = json.loads((release / MANIFEST).read_bytes())
        return manifest["release"], dict(manifest["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return None, {}


def is_intact(release: Path, number: int) -> bool:
    found, files = _listed_files(release)
    return found == number and all(
        (release / name).is_file() and file_hash(release / name) == sha256
        for name, sha256 in files.items()
    )


def put_in_place(folder: OutputFolder, draft: Path) -> Path | None:
    """Swap the draft in. Returns where files that a user added or edited were saved, if any."""
    for file in draft.iterdir():
        flush(file)
    aside = _set_aside(folder)
    folder.swap_release(draft)
    return aside


def _set_aside(folder: OutputFolder) -> Path | None:
    number, published = _listed_files(folder.release)
    foreign = [
        file
        for file in (folder.release.iterdir() if folder.release.exists() else ())
        if not (file.name == MANIFEST and published)
        and not (file.is_file() and published.get(file.name) == file_hash(file))
    ]
    if not foreign:
        return None
    aside = folder.root / "set-aside" / f"release-{number if isinstance(number, int) else 0}"
    if aside.exists():
        aside = aside.with_name(f"{aside.name}-{uuid4().hex[:6]}")
    aside.mkdir(parents=True)
    for file in foreign:
        if file.is_dir() and not file.is_symlink():
            shutil.copytree(file, aside / file.name, symlinks=True)
        else:
            shutil.copy2(file, aside / file.name, follow_symlinks=False)
    return aside
