"""The released rows of the design-based models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estimators._arrays import Bools, Floats
from estimators._survey_limits import Limits, t_limits, typical_size, unseen_limits
from estimators.direct import AreaSupport
from tasks._direct import area_note, row_counts
from warehouse._analyses._variables import ManyTotals
from warehouse._stage import Note, Stage
from warehouse._state_data import Sample, StateData


@dataclass(frozen=True)
class Figures:
    """(areas, categories) arrays, or (1, categories) for the state."""

    direct: Floats
    direct_variance: Floats
    estimate: Floats
    limits: Limits

    def columns(self) -> dict[str, Floats]:
        return {
            "direct": self.direct.ravel(),
            "direct_se": np.sqrt(self.direct_variance).ravel(),
            "estimate": self.estimate.ravel(),
            "se": self.limits.se.ravel(),
            "lower": self.limits.lower.ravel(),
            "upper": self.limits.upper.ravel(),
        }


def amount_limits(
    estimate: Floats, variance: Floats, support: AreaSupport, values: Floats, whole: Floats | None
) -> Limits:
    """Limits for estimates of the (rows, columns) `values`.

    Where a variable that is never negative was not seen in an area, the upper limit is that of
    the share of the area that has it, times its mean where it occurs in the state. `whole` is the
    (areas,) estimate of a variable that is always 1; None leaves such limits blank.
    """
    df, exact = support.df[:, None], support.complete[:, None]
    nonnegative = np.asarray((values >= 0).all(axis=0))
    limits = t_limits(estimate, variance, df, exact, nonnegative)
    if whole is None:
        return limits
    unseen = (estimate == 0) & (variance == 0) & ~exact & nonnegative
    full = whole[:, None] * typical_size(values)
    return unseen_limits(estimate, support.psus[:, None], full, False).where(unseen, limits)


def cell_index(data: StateData, categories: Sequence[str]) -> dict[str, NDArray[np.object_]]:
    """The area and category columns that go with raveled (areas, categories) arrays."""
    return {
        "area": np.repeat(data.areas.index.to_numpy(object), len(categories)),
        "category": np.tile(np.array(categories, object), len(data.areas)),
    }


def area_rows(
    data: StateData, categories: Sequence[str], figures: Figures, method: str | NDArray[np.object_]
) -> pd.DataFrame:
    """`method` gains a suffix where the error is unknown, or is bounded by the PSU count."""
    names = np.broadcast_to(np.asarray(method, object), figures.estimate.shape).copy()
    names[figures.limits.from_count] += "_count_limits"
    names[np.isnan(figures.limits.se)] += "_no_variance"
    names[np.isnan(figures.estimate)] = "no_sample"
    columns = figures.columns()
    return pd.DataFrame(
        {
            **cell_index(data, categories),
            "n": np.repeat(row_counts(data), len(categories)),
            "model": columns["estimate"],
            "model_se": columns["se"],
            **columns,
            "method": names.ravel(),
        }
    )


def state_rows(categories: Sequence[str], figures: Figures) -> pd.DataFrame:
    return pd.DataFrame({"category": list(categories), **figures.columns()})


def limit_notes(data: StateData, figures: Figures, estimable: Bools) -> list[Note]:
    """Say where a sample that did not vary was not taken for an exact one."""
    limits = figures.limits
    blank = np.isnan(limits.se) & ~np.isnan(figures.estimate) & estimable[:, None]
    notes = area_note(
        data,
        "no_variation",
        np.asarray(blank.any(axis=1)),
        "The sample of {} shows no variation from which to estimate an error, so some standard "
        "errors and limits are blank.",
    )
    if count := int(limits.from_count.sum()):
        message = (
            f"{count:,} estimates come from a sample that does not vary, such as a share of 0 or "
            "1. Their standard errors and limits rest on the number of PSUs."
        )
        notes.append(Note("count_limits", message, value=count))
    return notes


def variable_table(sample: Sample, settings: ManyTotals) -> Floats:
    """(rows, variables) amounts, or indicators of the categories."""
    if settings.categories:
        column = sample.values[settings.variable[0]]
        return np.array([(column == level).to_numpy(float) for level in settings.categories]).T
    return np.array([sample.values[name].to_numpy(float) for name in settings.variable]).T


def kept_nonnegative(
    data: StateData, estimate: Floats, values: Floats
) -> tuple[Floats, list[Note]]:
    """Raise to zero the negative estimates of variables that are never negative in the sample."""
    negative = (estimate < 0) & (values >= 0).all(axis=0)
    message = "Negative estimates for {} were raised to zero, which raises the state's sum."
    notes = area_note(data, "floored", np.asarray(negative.any(axis=1)), message)
    return np.where(negative, 0.0, estimate), notes


def empty_stage(data: StateData, categories: Sequence[str]) -> Stage:
    """Blank rows for a state whose sample has no weight."""

    def blank(rows: int) -> Figures:
        nothing = np.full((rows, len(categories)), np.nan)
        limits = Limits(nothing, nothing, nothing, np.zeros(nothing.shape, bool))
        return Figures(nothing, nothing, nothing, limits)

    note = Note("no_sample", "The state has no sample rows with weight.", "warning")
    areas = area_rows(data, categories, blank(len(data.areas)), "")
    return Stage(areas, state_rows(categories, blank(1)), notes=(note,))
