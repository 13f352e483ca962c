"""The tables of a release, put together from each state's last stage."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace

import numpy as np
import pandas as pd
from shapely import Geometry

from warehouse._ingest.study import Inputs
from warehouse._stage import AREA_COLUMNS, STATE_COLUMNS, Note, Parameter, Stage
from warehouse._study.study import ReleaseSettings, Study

_FIGURES = ["direct", "direct_se", "model", "model_se", "estimate", "se", "lower", "upper"]
_CELL = ["analysis", "area", "category"]
COLUMNS = {
    "estimates": [
        "analysis", "state", "area", "category", "n", *_FIGURES,
        "cv", "flag", "method", "acres", "label",
    ],
    "states": ["analysis", "state", *STATE_COLUMNS],
    "parameters": ["analysis", "state", "category", "parameter", "estimate", "se"],
    "diagnostics": [
        "analysis", "state", "area", "category", "level", "code", "value", "p_value", "message",
    ],
}  # fmt: skip
_NUMBERS = {*_FIGURES, "cv", "acres", "value", "p_value"}


@dataclass(frozen=True)
class Contribution:
    """One state's rows of one analysis. With no state, what was pooled over states."""

    analysis: str
    state: str
    stage: Stage


@dataclass(frozen=True)
class Release:
    """Everything that the release files show. Text that does not apply is "", never missing."""

    study: Study
    estimates: pd.DataFrame
    """`cv` is a fraction. Withheld rows keep `cv` and `flag` and have no figures."""
    states: pd.DataFrame
    parameters: pd.DataFrame
    diagnostics: pd.DataFrame
    """Notes on the input have no analysis. States left out have the code `state_left_out`."""
    extra: Mapping[str, pd.DataFrame]
    """The models' further tables, each with `analysis` and `state` columns."""
    shapes: Mapping[str, Mapping[str, Geometry]]
    """By geography, then by area id; longitude and latitude. An area may have none."""
    number: int = 0
    created: str = ""
    """ISO 8601, in UTC."""

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in COLUMNS} | dict(self.extra)


def assemble(inputs: Inputs, parts: Sequence[Contribution], notes: Sequence[Note] = ()) -> Release:
    """Stack the contributions, in their order, and add CVs, flags and labels."""
    parts = [Contribution("", "", Stage(notes=(*inputs.notes, *notes))), *parts]

    def stacked(frames: Sequence[pd.DataFrame | None]) -> pd.DataFrame:
        present = [(p, f) for p, f in zip(parts, frames, strict=True) if f is not None and len(f)]
        if not present:
            return pd.DataFrame(columns=["analysis", "state"])
        table = pd.concat([frame for _, frame in present], ignore_index=True)
        counts = [len(frame) for _, frame in present]
        states = pd.Series(np.repeat([part.state for part, _ in present], counts))
        # A pooled table may say for itself which state a row is about.
        own = table.pop("state").fillna(states) if "state" in table else states
        table.insert(0, "state", own)
        table.insert(0, "analysis", np.repeat([part.analysis for part, _ in present], counts))
        return table

    def records(rows: Sequence[Note | Parameter]) -> pd.DataFrame | None:
        names = [field.name for field in fields(rows[0])] if rows else []
        return pd.DataFrame(map(asdict, rows), columns=names) if rows else None

    estimates = stacked([part.stage.areas for part in parts])
    if lacking := set(AREA_COLUMNS) - set(estimates):
        raise ValueError(f"no model gave the columns {sorted(lacking)}")
    estimates = _flagged(_typed(estimates, "estimates"), inputs.study.release)
    for name, analysis in inputs.analyses.items():
        rows = estimates["analysis"] == name
        labels = analysis.areas.labels.set_axis(analysis.areas.ids)
        estimates.loc[rows, "label"] = estimates.loc[rows, "area"].map(labels).fillna("")
    extras = dict.fromkeys(name for part in parts for name in part.stage.extra)
    return Release(
        inputs.study,
        estimates,
        _typed(stacked([part.stage.state for part in parts]), "states"),
        _typed(stacked([records(part.stage.parameters) for part in parts]), "parameters"),
        _typed(stacked([records(part.stage.notes) for part in parts]), "diagnostics"),
        {name: stacked([part.stage.extra.get(name) for part in parts]) for name in extras},
        inputs.shapes,
    )


def _typed(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table's declared columns and types, whichever models took part."""
    table = table.reindex(columns=COLUMNS[name])
    for column in table:
        if column == "n":
            table[column] = table[column].astype(float).round().astype("Int64")
        elif column in _NUMBERS:
            table[column] = table[column].astype(float)
        else:
            table[column] = table[column].astype("str").fillna("")
    return table


def _flagged(estimates: pd.DataFrame, bounds: ReleaseSettings) -> pd.DataFrame:
    # A standard error of zero is exact only for a full count, whose interval has no width either.
    exact = (estimates["se"] == 0) & (estimates["lower"] == estimates["upper"])
    cv = (estimates["se"] / estimates["estimate"].abs()).mask(estimates["se"] == 0).mask(exact, 0.0)
    # A row with no CV has shown no reliability, so it falls through to the last flag.
    within = [cv <= bounds.caution_cv, cv <= bounds.unreliable_cv]
    flag = np.select(within, ["ok", "caution"], "unreliable")
    return estimates.assign(cv=cv.where(np.isfinite(cv)), flag=flag)


def for_the_public(release: Release) -> Release:
    """The release without its unreliable figures, where the study withholds them."""
    if not release.study.release.withhold_unreliable:
        return release
    estimates = release.estimates.copy()
    unreliable = estimates["flag"] == "unreliable"
    estimates.loc[unreliable, [*_FIGURES, "acres"]] = np.nan

    def about_withheld(table: pd.DataFrame) -> np.ndarray:
        if "area" not in table:
            return np.zeros(len(table), bool)
        cell = [column for column in _CELL if column in table]
        withheld = pd.MultiIndex.from_frame(estimates.loc[unreliable, cell])
        return pd.MultiIndex.from_frame(table[cell].fillna("")).isin(withheld)

    diagnostics = release.diagnostics.copy()
    diagnostics.loc[about_withheld(diagnostics), ["value", "message"]] = np.nan, "Withheld."
    extra = {name: table[~about_withheld(table)] for name, table in release.extra.items()}
    return replace(release, estimates=estimates, diagnostics=diagnostics, extra=extra)
