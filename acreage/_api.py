"""The Python interface.

Each call runs the command in a process of its own. So the caller's script needs no `__main__`
guard, may have its own `tasks` or `flows` modules, and keeps its own Prefect settings.
"""

from __future__ import annotations

import csv
import io
import json
import os
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from acreage._own_packages import python_running

if TYPE_CHECKING:
    import pandas as pd

_Path = str | os.PathLike[str]
_TEXT_COLUMNS = ("analysis", "state", "area", "category", "parameter", "code", "level", "message")


class InputError(Exception):
    """The study or its files must be corrected. The message lists every problem found."""


class RunFailed(Exception):
    """Nothing was published. `acreage.status(out)` gives each state's reason."""


@dataclass(frozen=True)
class Result:
    """The tables of a release, as its files hold them."""

    estimates: pd.DataFrame
    states: pd.DataFrame
    parameters: pd.DataFrame
    diagnostics: pd.DataFrame
    extra: Mapping[str, pd.DataFrame]
    """The models' further tables, by file name without `.csv`."""
    status: pd.DataFrame
    """Analysis, state and status in the run that published it; "failed" states are left out."""
    release: int
    folder: Path
    """Holds `report.html` and the other files."""


def run(
    study: _Path,
    out: _Path,
    *,
    states: Sequence[str] = (),
    analyses: Sequence[str] = (),
    allow_partial: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    data: _Path | None = None,
) -> Result:
    """Fit a study and publish it to `out`, as `acreage run` does."""
    options = _options(states=states, analyses=analyses, data=data, out=out)
    options += _options(allow_partial=allow_partial, workers=workers, scheduler=scheduler)
    return _publishing(["run", *options, "--", os.fspath(study)], out)


def retry(
    out: _Path,
    *,
    allow_partial: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Repeat the last run's failed states, with the files as they are now."""
    options = _options(allow_partial=allow_partial, workers=workers, scheduler=scheduler)
    return _publishing(["retry", *options, "--", os.fspath(out)], out)


def check(study: _Path, *, data: _Path | None = None) -> None:
    """Raise `InputError` if the study's input has any problem."""
    _command(["check", *_options(data=data), "--", os.fspath(study)])


def status(out: _Path) -> pd.DataFrame:
    """The last run: analysis, state, status and message."""
    import pandas as pd

    return pd.DataFrame(json.loads(_command(["status", "--json", "--", os.fspath(out)])))


def read_release(out: _Path) -> Result:
    """The latest release of an output folder, or a release written by `acreage export`."""
    import pandas as pd

    out = Path(out).expanduser().absolute()
    folder = out if (out / "manifest.json").is_file() else out / "release"
    if not (folder / "manifest.json").is_file():
        raise InputError(f"{out}: there is no release here. Give the folder of a finished run.")
    manifest = json.loads((folder / "manifest.json").read_bytes())
    tables = {}
    for name in manifest["files"]:
        if name.endswith(".csv") and name != "estimates.csv":
            table = pd.read_csv(
                folder / name,
                dtype=dict.fromkeys(_TEXT_COLUMNS, "str"),
                keep_default_na=False,
                na_values=[""],
            )
            tables[name.removesuffix(".csv")] = table.fillna(dict.fromkeys(_TEXT_COLUMNS, ""))
    return Result(
        pd.read_parquet(folder / "estimates.parquet"),
        tables.pop("states"),
        tables.pop("parameters"),
        tables.pop("diagnostics"),
        tables,
        pd.DataFrame(manifest["states"], columns=["analysis", "state", "status"]),
        manifest["release"],
        folder,
    )


def _options(**values: object) -> list[str]:
    options = []
    for name, value in values.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, Sequence) and not isinstance(value, str):
            line = io.StringIO()
            csv.writer(line, lineterminator="").writerow(value)
            options += [f"{flag}={line.getvalue()}"] if value else []
        elif value is True:
            options.append(flag)
        elif value is not None and value is not False:
            options.append(f"{flag}={value}")
    return options


def _publishing(arguments: list[str], out: _Path) -> Result:
    last_run = Path(out).expanduser() / "last_run.json"
    before = last_run.read_bytes() if last_run.is_file() else None
    try:
        _command([arguments[0], "--quiet", *arguments[1:]])
    except RunFailed:
        after = last_run.read_bytes() if last_run.is_file() else None
        # With `allow_partial`, a run may fail some states and still publish.
        if after is None or after == before or json.loads(after)["release"] is None:
            raise
    return read_release(out)


def _command(arguments: list[str]) -> str:
    with subprocess.Popen(
        [*python_running("acreage.__main__"), *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env=os.environ | {"PYTHONIOENCODING": "utf-8", "NO_COLOR": "1", "FORCE_COLOR": ""},
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate()
        except BaseException:
            process.terminate()
            process.communicate()
            raise
    if process.returncode:
        raise (InputError if process.returncode == 2 else RunFailed)(errors.strip())
    return output
