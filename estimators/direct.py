"""Direct estimates by area and overall, with replicate or Taylor variances.

Every function takes `ReplicateWeights` for a replicate variance or a `Design` for a Taylor one,
the (rows,) position of each row's `area`, and the number of `areas`. Values are (rows,) or
(rows, columns).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import distinct_count, member, summing, sums, uniform
from estimators.design import Design, taylor_variance
from estimators.errors import EstimationError
from estimators.replication import ReplicateWeights


@dataclass(frozen=True)
class AreaSupport:
    """What the sample holds of each area. Arrays are (areas,)."""

    weight: Floats
    """The sum of the weights."""
    psus: Ints
    """The PSUs that have weight in the area, or the rows where PSUs are unknown."""
    df: Floats
    """Degrees of freedom: the PSUs less the strata inside the area, and below the replicates."""
    estimable: Bools
    """False where the area has no weight, or lies in one PSU or one replicate group."""
    complete: Bools
    """Whether all rows are in strata measured in full, so that a zero variance is true."""


@dataclass(frozen=True)
class DirectEstimates:
    """NaN marks an estimate without sample, and a variance that cannot be estimated."""

    estimate: Floats
    """(areas, columns)"""
    variance: Floats
    """(areas, columns)"""
    support: AreaSupport
    overall: "DirectEstimates | None" = None
    """The same for the whole sample as one area."""


def area_support(weights: ReplicateWeights | Design, area: Ints, areas: int) -> AreaSupport:
    """Count each area's PSUs and decide whether its variance can be estimated."""
    design = weights if isinstance(weights, Design) else weights.design
    live = slice(None) if weights.weight.all() else weights.weight != 0
    inside = np.zeros(areas, np.int64)
    complete = np.zeros(areas, bool)
    if design is None or len(design.psu_stratum) == len(area):
        psus = np.bincount(area[live], minlength=areas)
    else:
        psus = distinct_count(area[live], areas, design.psu[live])
    if design is not None:
        strata, sampled = len(design.population), design.correction > 0
        if strata > 1:
            nested = uniform(design.stratum, strata, area)
            inside = np.bincount(member(design.stratum, strata, area)[nested], minlength=areas)
        if not sampled.all():
            complete = (psus > 0) & (sums(area, areas, sampled[design.stratum]) == 0)
    df = np.maximum(psus - np.maximum(inside, 1), 1).astype(float)
    estimable = psus > 1
    if isinstance(weights, ReplicateWeights):
        df = np.minimum(df, weights.count - 1)
        estimable &= ~weights.in_one_group(area, areas)
    return AreaSupport(sums(area, areas, weights.weight), psus, df, estimable | complete, complete)


def _whole_support(weights: ReplicateWeights | Design, parts: AreaSupport) -> AreaSupport:
    """`area_support` of the whole sample, from the areas' where that spares a pass."""
    if not weights.weight.all() or parts.complete.any() or not parts.estimable.any():
        return area_support(weights, np.zeros(len(weights.weight), np.int64), 1)
    design = weights if isinstance(weights, Design) else weights.design
    psus = len(weights.weight if design is None else design.psu_stratum)
    df = max(psus - (1 if design is None else len(design.population)), 1)
    if isinstance(weights, ReplicateWeights):
        df = min(df, weights.count - 1)
    return AreaSupport(*(np.array([v]) for v in (parts.weight.sum(), psus, float(df), True, False)))


@dataclass(frozen=True)
class _Amounts:
    """Number columns."""

    values: Floats

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def totals(self, weights: ReplicateWeights, area: Ints, areas: int) -> Floats:
        columns = [weights.totals(area, areas, np.ascontiguousarray(v)) for v in self.values.T]
        return np.stack(columns, axis=1)

    def spread(self, area: Ints, areas: int) -> csr_array:
        """(rows, areas * width): each row's values in the columns of its area."""
        columns = area[:, None] * self.width + np.arange(self.width)
        starts = np.arange(len(area) + 1) * self.width
        shape = (len(area), areas * self.width)
        return csr_array((self.values.ravel(), columns.ravel(), starts), shape=shape)


@dataclass(frozen=True)
class _Indicators:
    """One category a row, standing for `width` columns of zeros and ones."""

    category: Ints
    width: int

    def totals(self, weights: ReplicateWeights, area: Ints, areas: int) -> Floats:
        totals = weights.totals(area * self.width + self.category, areas * self.width)
        return totals.reshape(areas, self.width, -1)

    def spread(self, area: Ints, areas: int) -> csr_array:
        return summing(area * self.width + self.category, areas * self.width).T


def _amounts(values: ArrayLike, rows: int) -> _Amounts:
    array = np.asarray(values, dtype=float)
    if array.shape[:1] != (rows,) or array.ndim > 2 or not np.isfinite(array).all():
        raise EstimationError("Give a finite value for each row of the sample.")
    return _Amounts(array[:, None] if array.ndim == 1 else array)


def _positions(positions: ArrayLike, count: int, rows: int, what: str) -> Ints:
    array = np.asarray(positions)
    if array.shape != (rows,) or (
        rows and not (array.dtype.kind in "iub" and 0 <= array.min() <= array.max() < count)
    ):
        raise EstimationError(f"Give each row's {what} as a whole number from 0 to {count - 1}.")
    return array.astype(np.int64, copy=False)


def _quotient(top: Floats, bottom: Floats | None) -> Floats:
    return top if bottom is None else top / np.where(bottom == 0, np.nan, bottom)


def _linearised(
    design: Design, area: Ints, areas: int, top: _Amounts | _Indicators, bottom: _Amounts | None
) -> tuple[Floats, Floats]:
    """Estimates and variances; a ratio's is that of the total of (y - R x) / X."""
    values = top.spread(area, areas)
    estimate = design.weight @ values
    if bottom is not None:
        base = _Amounts(np.broadcast_to(bottom.values, (len(area), top.width))).spread(area, areas)
        divisor = design.weight @ base
        estimate = _quotient(estimate, divisor)
        fitted = base @ diags_array(np.nan_to_num(estimate))
        values = (values - fitted) @ diags_array(1 / np.where(divisor == 0, np.inf, divisor))
    variance = taylor_variance(design, values)
    variance[variance <= (1e-13 * estimate) ** 2] = 0.0
    return estimate.reshape(areas, -1), variance.reshape(areas, -1)


def _masked(
    estimate: Floats, variance: Floats, support: AreaSupport, overall: DirectEstimates | None = None
) -> DirectEstimates:
    estimate = np.where(support.psus[:, None] > 0, estimate, np.nan)
    variance = np.where(support.estimable[:, None] & ~np.isnan(estimate), variance, np.nan)
    return DirectEstimates(estimate, variance, support, overall)


def _estimate(
    weights: ReplicateWeights | Design,
    area: ArrayLike,
    areas: int,
    top: _Amounts | _Indicators,
    bottom: _Amounts | None,
) -> DirectEstimates:
    area = _positions(area, areas, len(weights.weight), "area")
    if isinstance(weights, Design):
        by_area = _linearised(weights, area, areas, top, bottom)
        whole = _linearised(weights, np.zeros_like(area), 1, top, bottom)
    else:
        tops = top.totals(weights, area, areas)
        bottoms = None
        if bottom is not None and isinstance(top, _Indicators):
            bottoms = tops.sum(axis=1, keepdims=True)
        elif bottom is not None:
            bottoms = bottom.totals(weights, area, areas)
        local = _quotient(tops, bottoms)
        pooled = _quotient(tops.sum(axis=0), None if bottoms is None else bottoms.sum(axis=0))
        by_area = local[..., 0], weights.variance(local)
        whole = pooled[None, :, 0], weights.variance(pooled)[None]
    support = area_support(weights, area, areas)
    return _masked(*by_area, support, _masked(*whole, _whole_support(weights, support)))


def totals(
    weights: ReplicateWeights | Design, area: ArrayLike, areas: int, values: ArrayLike
) -> DirectEstimates:
    """sum w y over each area's rows."""
    return _estimate(weights, area, areas, _amounts(values, len(weights.weight)), None)


def ratios(
    weights: ReplicateWeights | Design,
    area: ArrayLike,
    areas: int,
    values: ArrayLike,
    denominator: ArrayLike,
) -> DirectEstimates:
    """sum w y / sum w x over each area's rows, with one x for all columns or one for each."""
    rows = len(weights.weight)
    return _estimate(weights, area, areas, _amounts(values, rows), _amounts(denominator, rows))


def means(
    weights: ReplicateWeights | Design, area: ArrayLike, areas: int, values: ArrayLike
) -> DirectEstimates:
    """sum w y / sum w over each area's rows."""
    return ratios(weights, area, areas, values, np.ones(len(weights.weight)))


def category_totals(
    weights: ReplicateWeights | Design,
    area: ArrayLike,
    areas: int,
    category: ArrayLike,
    categories: int,
) -> DirectEstimates:
    """The weight of each area's rows in each category, given as (rows,) positions."""
    positions = _positions(category, categories, len(weights.weight), "category")
    return _estimate(weights, area, areas, _Indicators(positions, categories), None)


def shares(
    weights: ReplicateWeights | Design,
    area: ArrayLike,
    areas: int,
    category: ArrayLike,
    categories: int,
) -> DirectEstimates:
    """Each category's share of the area's weight: (2) and (3) of Wang, Berg et al."""
    rows = len(weights.weight)
    top = _Indicators(_positions(category, categories, rows, "category"), categories)
    return _estimate(weights, area, areas, top, _Amounts(np.broadcast_to(1.0, (rows, 1))))
