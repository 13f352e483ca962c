"""The direct stage that the models share, and replicate totals by area."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators.direct import AreaSupport, area_support, means, totals
from estimators.replication import ReplicateWeights
from tasks._covariates import area_column
from tasks._sample_design import replicate_weights, sample_of
from warehouse._problems import listed
from warehouse._stage import Note, Stage
from warehouse._state_data import Sample, StateData
from warehouse._study.analysis import DirectInput


def sample_amounts(sample: Sample, name: str) -> Floats:
    """A `coded_column` as numbers: the amount, or 1 for the level "in" and 0 otherwise."""
    column = sample.values[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return (column == "in").to_numpy(float)
    return column.to_numpy(float)


def row_counts(data: StateData) -> np.ndarray:
    """(areas,) the number of sample rows."""
    return np.bincount(sample_of(data).area, minlength=len(data.areas))


def area_note(data: StateData, code: str, where: np.ndarray, message: str) -> list[Note]:
    """One warning that names the areas in the mask `where`, at `{}`; none if there are none."""
    names = data.areas.index[where]
    if not len(names):
        return []
    area = str(names[0]) if len(names) == 1 else ""
    return [Note(code, message.replace("{}", listed(names)), "warning", len(names), area=area)]


def support_notes(data: StateData, support: AreaSupport) -> list[Note]:
    """Name the areas whose rows give no estimate, or no variance."""
    rows = row_counts(data)
    if not rows.any():
        return [Note("no_sample", "The state has no sample rows.", "warning")]
    return area_note(
        data,
        "zero_weight",
        (rows > 0) & (support.psus == 0),
        "The sample rows of {} all have zero weight, so there is no direct estimate.",
    ) + area_note(
        data,
        "variance_not_estimable",
        (support.psus > 0) & ~support.estimable,
        "The sample of {} lies in one PSU or one replicate group, so its sampling variance "
        "cannot be estimated.",
    )


@dataclass(frozen=True)
class Replicated:
    """Full-sample and replicate totals by area, with the controls applied.

    The last axis of a total has 1 + replicates entries, the full sample's first. Sum over the
    first axis for the state, and hand any function of totals to `variance` or `area_variance`.
    """

    sample: Sample
    weights: ReplicateWeights
    n: np.ndarray
    """(areas,) sample rows."""
    support: AreaSupport
    """Each area's `weight`, `psus` and `df`, and whether its variance is `estimable`."""
    notes: tuple[Note, ...]

    def totals(self, values: Floats | None = None) -> Floats:
        """(areas, 1 + replicates) totals of (rows,) values, or of the weights themselves."""
        return self.weights.totals(self.sample.area, len(self.n), values)

    def category_totals(self, name: str) -> Floats:
        """(areas, categories, 1 + replicates) weights in each level of a category column."""
        column = self.sample.values[name].cat
        areas, width = len(self.n), len(column.categories)
        cell = self.sample.area * width + column.codes.to_numpy(np.int64)
        return self.weights.totals(cell, areas * width).reshape(areas, width, -1)

    def variance(self, estimates: Floats) -> Floats:
        """(...) variances of (..., 1 + replicates) estimates."""
        return self.weights.variance(estimates)

    def area_variance(self, estimates: Floats) -> Floats:
        """The same for (areas, ..., 1 + replicates), and NaN where it is not estimable."""
        variance = self.variance(estimates)
        variance[~self.support.estimable] = np.nan
        return variance


def replicated(data: StateData) -> Replicated:
    """Prepare the state's replicates once, for any number of totals."""
    sample = sample_of(data)
    weights, notes = replicate_weights(data)
    support = area_support(weights, sample.area, len(data.areas))
    notes += support_notes(data, support)
    return Replicated(sample, weights, row_counts(data), support, tuple(notes))


def _stage(data: StateData, areas: dict, state: tuple[float, float], notes: list[Note]) -> Stage:
    return Stage(
        areas=pd.DataFrame({"area": data.areas.index, "category": "", **areas}),
        state=pd.DataFrame({"category": [""], "direct": [state[0]], "variance": [state[1]]}),
        notes=tuple(notes),
    )


def _from_sample(data: StateData, variable: str, statistic: str) -> Stage:
    sample = sample_of(data)
    weights, notes = replicate_weights(data)
    estimator = totals if statistic == "total" else means
    result = estimator(weights, sample.area, len(data.areas), sample_amounts(sample, variable))
    areas = {
        "n": row_counts(data).astype(float),
        "psus": result.support.psus.astype(float),
        "weight": result.support.weight,
        "direct": result.estimate[:, 0],
        "variance": result.variance[:, 0],
    }
    assert result.overall is not None
    state = result.overall.estimate[0, 0], result.overall.variance[0, 0]
    return _stage(data, areas, state, notes + support_notes(data, result.support))


def _from_areas(data: StateData, settings: DirectInput) -> Stage:
    def column(name: str | None) -> Floats:
        return area_column(data, name).to_numpy(float) if name else np.full(len(data.areas), np.nan)

    direct = column(settings.direct)
    spread = column(settings.variance or settings.se or settings.cv_percent)
    if settings.cv_percent:
        spread = spread / 100 * direct
    sampled = ~np.isnan(direct)
    variance = np.where(sampled, spread if settings.variance else spread**2, np.nan)
    n = column(settings.n)
    if settings.n:
        n = np.where(np.isnan(n) & ~sampled, 0.0, n)
    state = (np.nan, np.nan)
    if sampled.any():
        share = np.ones(sampled.sum())
        if settings.statistic == "mean":
            share = share if data.size is None else data.size[sampled]
            share = share / share.sum()
        state = (float(share @ direct[sampled]), float(share**2 @ variance[sampled]))
    areas = {"n": n, "psus": np.nan, "weight": np.nan, "direct": direct, "variance": variance}
    return _stage(data, areas, state, [])


def direct_stage(data: StateData, settings: DirectInput) -> Stage:
    """One direct estimate and variance for each area and for the state.

    `areas` has area, category, n, psus, weight, direct and variance in the order of `data.areas`,
    and `state` has category, direct and variance. A NaN estimate marks an unsampled area and a NaN
    variance one that cannot be estimated; a variance is zero where the sample does not vary. From
    area columns, the state figure covers the areas that have an estimate, taken as independent.
    """
    if settings.variable is not None:
        return _from_sample(data, settings.variable, settings.statistic)
    return _from_areas(data, settings)
