"""Content hashes: the keys under which results are stored and reused."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from warehouse._study.section import Section

_NUMERIC_PACKAGES = ("numpy", "scipy", "pandas", "numba", "statsmodels")
# Code that only shows results, or only reads the rows that are hashed anyway, is left out.
_NUMERIC_CODE = ("estimators", "tasks", "warehouse/_analyses", "warehouse/_study")


def key_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def frame_key(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for name, column in frame.items():
        digest.update(json.dumps([name, str(column.dtype), len(column)]).encode())
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(json.dumps(column.cat.categories.tolist()).encode())
            column = column.cat.codes
        if pd.api.types.is_numeric_dtype(column):
            digest.update(np.ascontiguousarray(column.to_numpy()).data)
        else:
            digest.update(json.dumps(column.tolist()).encode())
    return digest.hexdigest()[:32]


def settings_key(settings: Section) -> str:
    """Paths are left out, so a study can move. The order of categories counts."""
    dumped = settings.model_dump(mode="python")
    return key_of(json.dumps(dumped, default=lambda v: "" if isinstance(v, Path) else str(v)))


def _source_key(folders: tuple[str, ...]) -> str:
    root = Path(__file__).parents[1]
    files = sorted(
        file
        for folder in folders
        for file in (root / folder).rglob("*")
        if file.suffix in {".py", ".sql", ".html", ".js", ".css", ".jinja"}
    )
    return key_of(*map(file_hash, files))


@cache
def code_version() -> str:
    """Changes with any code that can change a number."""
    return key_of(_source_key(_NUMERIC_CODE), *map(version, _NUMERIC_PACKAGES))


@cache
def layout_version() -> str:
    """Changes with the code that writes the release files."""
    return _source_key(("warehouse/_release", "warehouse/_report"))
