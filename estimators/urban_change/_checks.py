"""Tables 1 and 2 of Wang, Fuller and Opsomer: the mean and variance models, group by group."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from estimators._arrays import Bools, Floats, Ints
from estimators.errors import EstimationError
from estimators.urban_change._root import RootFit
from estimators.urban_change._types import ChangeData, ChangeFit

_LEAST_IN_GROUP = 4


@dataclass(frozen=True)
class GroupCheck:
    """(groups,) observed against modelled values. NaN where a group has none."""

    areas: Floats
    mean_psus: Floats
    observed: Floats
    modelled: Floats
    t: Floats
    """NaN for a group that is left out of the test."""

    @property
    def df(self) -> int:
        return int(np.isfinite(self.t).sum())

    @property
    def chi_square(self) -> float:
        return float(np.nansum(self.t**2)) if self.df else np.nan

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.chi_square))


@dataclass(frozen=True)
class GroupTables:
    """Both tables, on the scale of the fit."""

    group: Ints
    """(areas,) 0, 1, ... by the regression's value, and -1 for an unsampled area."""
    mean: GroupCheck
    """Table 1: direct estimates against the regression."""
    variance: GroupCheck
    """Table 2: direct standard errors against the variance model's."""
    prediction_se: Floats
    """(groups,)"""
    efficiency: Floats
    """(groups,) the direct estimator's modelled standard error over `prediction_se`."""
    r_squared: float
    """About the mean of the direct estimates."""


def _grouped(fitted: Floats, sampled: Bools, empty: Bools, groups: int) -> Ints:
    group = np.where(empty, 0, -1)
    rest, first = np.flatnonzero(sampled & ~empty), int(empty.any())
    count = max(1, min(groups - first, len(rest) // _LEAST_IN_GROUP))
    # Equal values share a rank, so the order of the rows does not decide a group.
    rank = np.searchsorted(np.sort(fitted[rest]), fitted[rest])
    group[rest] = first + np.unique(rank * count // max(len(rest), 1), return_inverse=True)[1]
    return group


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


@dataclass(frozen=True)
class _Groups:
    group: Ints
    rows: Bools

    def sum(self, values: Floats) -> Floats:
        totals = np.bincount(self.group[self.rows], values[self.rows], self.group.max() + 1)
        return totals.astype(float)

    def count(self) -> Floats:
        return self.sum(np.ones(len(self.rows)))

    def mean(self, values: Floats) -> Floats:
        return _ratio(self.sum(values), self.count())

    def t(self, difference: Floats, variance: Floats | None = None) -> Floats:
        total, spread = self.sum(difference), self.sum(difference**2)
        if variance is not None:
            # Left uncentred, the spread would grow with the very bias that it is to show.
            count = self.count()
            centred = _ratio(count * spread - total**2, count - 1)
            spread = np.fmax(centred, self.sum(variance))
        return _ratio(total, np.sqrt(spread))


def group_tables(data: ChangeData, fit: ChangeFit, groups: int = 10) -> GroupTables:
    """Sort the sampled areas by the regression's value, and compare group means.

    For the root model the tables are the paper's. Areas whose covariates are both zero form the
    first group, which the variance test leaves out. t is the mean difference over
    sqrt(mean square of the differences / areas). Table 2 averages standard errors, and scales the
    model's to the same sum as the direct ones.

    In acres many direct estimates are zero and the rest are skewed. So for the gamma model,
    Table 1 uses the larger of the model's and the group's own standard error, and Table 2 averages
    variances and shows the roots. There are fewer groups where one would have under four areas.
    """
    if groups < 2 or not data.sampled.any():
        raise EstimationError("The tables need a sampled area, and `groups` of 2 or more.")
    scale, paper = fit.scale, isinstance(fit, RootFit)
    empty = data.sampled & ~data.covariates.any(axis=1) & paper
    group = _grouped(scale.fitted, data.sampled, empty, groups)
    every, measured = _Groups(group, data.sampled), _Groups(group, data.measured)

    residual = scale.observed - scale.fitted
    mean = GroupCheck(
        every.count(),
        every.mean(data.psus),
        every.mean(scale.observed),
        every.mean(scale.fitted),
        every.t(residual, None if paper else scale.marginal_variance),
    )
    if paper:
        direct, model = np.sqrt(scale.direct_variance), np.sqrt(scale.modelled_variance)
        if data.measured.any():
            model = model * direct[data.measured].sum() / model[data.measured].sum()
        observed, modelled = measured.mean(direct), measured.mean(model)
        prediction = measured.mean(np.sqrt(scale.prediction_variance))
        t, efficiency = measured.t(direct - model), _ratio(modelled, prediction)
        if empty.any():
            t[0] = efficiency[0] = np.nan
    else:
        observed = np.sqrt(measured.mean(scale.direct_variance))
        modelled = np.sqrt(measured.mean(scale.modelled_variance))
        prediction = np.sqrt(measured.mean(scale.prediction_variance))
        t = measured.t(scale.direct_variance - scale.modelled_variance)
        efficiency = _ratio(np.sqrt(measured.mean(scale.sampling_variance)), prediction)
    variance = GroupCheck(measured.count(), measured.mean(data.psus), observed, modelled, t)
    spread = scale.observed[data.sampled].var()
    r_squared = 1 - np.mean(residual[data.sampled] ** 2) / spread if spread > 0 else np.nan
    return GroupTables(group, mean, variance, prediction, efficiency, float(r_squared))
