"""`acreage.evaluate`. Like the other calls, it runs the command in a process of its own."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

from acreage._api import _command, _options, _Path

if TYPE_CHECKING:
    import pandas as pd

_TEXT_COLUMNS = ("quantity", "method", "state", "area", "category", "code", "message")


@dataclass(frozen=True)
class Evaluation:
    """The tables of an evaluation, as its files hold them."""

    verdicts: pd.DataFrame
    """Quantity, method and text. The method is missing where none is fit to publish."""
    summary: pd.DataFrame
    sizes: pd.DataFrame
    areas: pd.DataFrame
    states: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    caveats: Sequence[str]
    skipped: Mapping[str, str]
    """The reason, by analysis."""
    folder: Path
    """Holds `evaluation.html` and the other files."""


class _Options(TypedDict, total=False):
    repetitions: int
    population: _Path | None
    fraction: float | None
    strata: Literal["auto", "study", "areas", "none"]
    size_column: str | None
    equal_probability: bool
    states: Sequence[str]
    analyses: Sequence[str]
    no_comparator: bool
    seed: int | None
    workers: int | None
    data: _Path | None


def default_folder(study: Path) -> Path:
    return study.with_name(f"{study.stem}-evaluation")


def evaluate(study: _Path, out: _Path | None = None, **options: Unpack[_Options]) -> Evaluation:
    """Compare a study's models by repeated sampling, as `acreage evaluate` does.

    The options are the command's, with underscores: `repetitions`, `population`, `fraction`,
    `strata`, `size_column`, `equal_probability`, `states`, `analyses`, `no_comparator`, `seed`,
    `workers` and `data`. Failed fits are counted; `RunFailed` is raised only when all fail.
    """
    import pandas as pd

    if unknown := sorted(options.keys() - _Options.__annotations__.keys()):
        raise TypeError(f"evaluate() got an unexpected keyword argument {unknown[0]!r}")
    folder = Path(default_folder(Path(study)) if out is None else out).expanduser().absolute()
    _command(["evaluate", "--quiet", *_options(out=folder, **options), "--", os.fspath(study)])
    record = json.loads((folder / "evaluation.json").read_bytes())
    tables = {
        name: pd.read_csv(
            folder / f"{name}.csv",
            dtype=dict.fromkeys(_TEXT_COLUMNS, "str"),
            keep_default_na=False,
            na_values=[""],
        ).fillna(dict.fromkeys(_TEXT_COLUMNS, ""))
        for name in ("summary", "sizes", "areas", "states", "failures", "warnings")
    }
    verdicts = pd.DataFrame(record["verdicts"], columns=["quantity", "method", "text"])
    return Evaluation(
        verdicts, **tables, caveats=record["caveats"], skipped=record["skipped"], folder=folder
    )
