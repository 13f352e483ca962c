"""Totals for domains that cut across strata.

Campos, Pina and Goncalves, "Small Area Estimation for Land Use and Land Cover", sections 2.1 and
2.2. Every function takes a `Design`, the (rows,) position of each row's `area`, and the (rows,)
`values` of one variable. Variances carry the design's finite population correction.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, hstack

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import distinct_count, summing, sums
from estimators.design import Design, _residual_variance
from estimators.errors import EstimationError

# The residual degrees of freedom that an area needs before it gets slopes of its own.
_LEAST_RESIDUAL_DF = 3
_SINGULAR = 1e-10
_GREATEST_LEVERAGE = 0.75


@dataclass(frozen=True)
class DomainTotals:
    """Arrays are (areas,). NaN marks a variance that cannot be estimated."""

    estimate: Floats
    variance: Floats
    borrowed: Bools
    """Where the area's own sample did not suffice, and a pooled slope or mean stood in."""
    total: float
    """The sum over the areas."""
    total_variance: float


def _psus(design: Design, area: Ints, areas: int) -> Ints:
    live = design.weight > 0
    if len(design.psu_stratum) == len(area):
        return np.bincount(area[live], minlength=areas)
    return distinct_count(area[live], areas, design.psu[live])


def _variances(
    design: Design, area: Ints, own: Floats, shared: Floats | csr_array | None, loadings: Floats
) -> tuple[Floats, float]:
    """Of each area's total of `own` plus all rows' total of `shared @ loadings`, and their sum."""
    rows, areas = len(area), loadings.shape[1]
    columns = np.column_stack([area, np.full(rows, areas)]).ravel()
    values = csr_array((np.repeat(own, 2), columns, 2 * np.arange(rows + 1)), (rows, areas + 1))
    slopes = -np.column_stack([loadings, loadings.sum(axis=1)])
    variance = _residual_variance(design, values, shared, slopes)
    psus = _psus(design, area, areas)
    sampled_rows = sums(area, areas, design.correction[design.stratum] > 0)
    known = (psus > 1) | ((psus == 1) & (sampled_rows == 0))
    return np.where(known, variance[:-1], np.nan), variance[-1] if psus.sum() > 1 else np.nan


def d1(design: Design, area: Ints, areas: int, values: Floats) -> DomainTotals:
    """The Horvitz-Thompson total, sum_h (N_h / n_h) sum y over the area's rows.

    Its variance is the stratified variance of y times the area's indicator, which needs no N_hd.
    """
    estimate = sums(area, areas, design.weight * values)
    variance, whole = _variances(design, area, values, None, np.zeros((0, areas)))
    published = np.where(_psus(design, area, areas) > 0, estimate, np.nan)
    return DomainTotals(published, variance, np.zeros(areas, bool), float(estimate.sum()), whole)


def _moments(group: Ints, groups: int, weight: Floats, values: Floats) -> tuple[Floats, ...]:
    """Each group's rows, weight, weighted mean, and unit variance (NaN under two rows)."""
    n, mass = sums(group, groups, weight > 0), sums(group, groups, weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = sums(group, groups, weight * values) / mass
        squares = sums(group, groups, (weight * (values - np.nan_to_num(mean)[group])) ** 2)
        spread = np.where(n > 1, squares / mass**2 * n**2 / (n - 1), np.nan)
    spread[spread <= (1e-13 * mean) ** 2] = 0.0
    return n, mass, mean, spread


def d2(
    design: Design,
    area: Ints,
    values: Floats,
    cell_size: Floats,
    variance: Literal["conditional", "printed"] = "conditional",
) -> DomainTotals:
    """The total post-stratified by area within strata: sum_h N_hd times the cell's sample mean.

    `cell_size` is N_hd, (strata, areas), in the unit of the weights. Rows beyond the design's
    strata are strata without sample. Each sample row must be a PSU of its own.

    The "conditional" variance is sum_h N_hd (N_hd - n_hd) s_hd^2 / n_hd, and the paper's
    "printed" one sum_h N_hd (N_h - n_h) s_hd^2 / n_h. A cell with no sample is collapsed with the
    rest of its stratum and takes that mean; where the whole stratum has none it takes its area's
    mean. A cell of one row takes its stratum's s^2, or its area's.
    """
    if len(design.psu_stratum) < len(area):
        raise EstimationError("D2 needs one row for each PSU. Add up each PSU's rows first.")
    strata, areas = cell_size.shape
    stratum, weight = design.stratum, design.weight
    n, _, mean, spread = (
        moment.reshape(strata, areas)
        for moment in _moments(stratum * areas + area, strata * areas, weight, values)
    )
    finite = bool(np.isfinite(design.population).all())
    if np.any(n > cell_size) if finite else np.any((n > 0) & (cell_size <= 0)):
        raise EstimationError("A cell has more sample rows than units. Correct the cell sizes.")
    n_h, mass_h, mean_h, spread_h = (m[:, None] for m in _moments(stratum, strata, weight, values))
    n_d, _, mean_d, spread_d = _moments(area, areas, weight, values)
    overall = _moments(np.zeros_like(area), 1, weight, values)
    n_d = np.where(n_d > 0, n_d, overall[0])
    mean_d = np.where(np.isnan(mean_d), overall[2], mean_d)
    spread_d = np.where(np.isnan(spread_d), overall[3], spread_d)
    spread_h = np.where(np.isnan(spread_h), spread_d, spread_h)
    spread = np.where(np.isnan(spread), spread_h, spread)

    empty = np.where(n == 0, cell_size, 0.0)
    means = np.where(n > 0, mean, np.where(n_h > 0, mean_h, mean_d))
    estimate = (cell_size * means).sum(axis=0)
    # The variance of a unit's own value counts only where units are counted.
    unseen = finite * empty * spread_h
    lent_by_stratum, lent_by_area = empty * (n_h > 0), (empty * (n_h == 0)).sum(axis=0)
    borrowed = (lent_by_stratum**2 * spread_h / np.maximum(n_h, 1) + unseen).sum(axis=0)

    def own_variance(expanded: Floats) -> Floats:
        """Of cells whose means are multiplied by `expanded`, against their true totals."""
        terms = expanded**2 / np.maximum(n, 1) + finite * (cell_size - 2 * expanded)
        if variance == "printed":
            first_order = cell_size * (mass_h / np.maximum(n_h, 1) - finite)
            terms += first_order - cell_size * (cell_size / np.maximum(n, 1) - finite)
        return np.where((n > 0) & (terms > 0), terms * spread, 0.0).sum(axis=0)

    expanded = cell_size + lent_by_area * n / np.maximum(n_d, 1)
    by_area = own_variance(expanded) + borrowed
    expanded = expanded + lent_by_stratum.sum(axis=1, keepdims=True) * n / np.maximum(n_h, 1)
    whole = float(own_variance(expanded).sum() + unseen.sum())
    rows = n.sum(axis=0)
    complete = (rows > 0) & (by_area == 0) & finite & (rows == cell_size.sum(axis=0))
    by_area = np.where((rows > 1) | complete, by_area, np.nan)
    return DomainTotals(estimate, by_area, empty.sum(axis=0) > 0, float(estimate.sum()), whole)


@dataclass(frozen=True)
class _Known:
    """What is known beside the variable, as float matrices."""

    auxiliary: Floats
    """(rows, p) x."""
    totals: Floats
    """(areas, p)"""
    instrument: Floats
    """(rows, p) z."""


def _known(auxiliary: Floats, totals: Floats) -> _Known:
    x, known = (np.asarray(a, dtype=float).reshape(len(a), -1) for a in (auxiliary, totals))
    if x.shape[1] != known.shape[1] or not (np.isfinite(x).all() and np.isfinite(known).all()):
        raise EstimationError("Give `auxiliary` and `totals` the same columns, all finite.")
    return _Known(x, known, x)


@dataclass(frozen=True)
class _Slopes:
    """Solutions of sum w z (y - x'b) = 0 in groups of rows, where z is x for least squares."""

    slopes: Floats
    """(groups, p)"""
    inverse: Floats
    """(groups, p, p) of sum w z x'."""
    rank: Ints


def _slopes(adder: Floats | csr_array, known: _Known, values: Floats) -> _Slopes:
    instrument, auxiliary = known.instrument, known.auxiliary
    p = auxiliary.shape[1]
    products = (instrument[:, :, None] * auxiliary[:, None, :]).reshape(len(values), p * p)
    cross = (adder @ products).reshape(-1, p, p)
    root = np.sqrt(np.abs(np.diagonal(cross, axis1=1, axis2=2)))
    root = np.where(root > 0, root, 1.0)
    scale = root[:, :, None] * root[:, None, :]
    inverse = np.linalg.pinv(cross / scale, rtol=_SINGULAR, hermitian=True) / scale
    rank = np.rint(np.einsum("gij,gji->g", inverse, cross)).astype(np.int64)
    right = adder @ (instrument * values[:, None])
    return _Slopes(np.einsum("gij,gj->gi", inverse, right), inverse, rank)


def _inflation(design: Design, known: _Known, inverse: Floats) -> Floats:
    """1 / (1 - leverage), which turns a residual into its error when left out of the fit."""
    leverage = design.weight * np.einsum("ij,ijk,ik->i", known.auxiliary, inverse, known.instrument)
    return 1 / (1 - np.clip(leverage, 0, _GREATEST_LEVERAGE))


def _assisted(
    design: Design, area: Ints, values: Floats, known: _Known, group: Ints | None, leverage: bool
) -> DomainTotals:
    """Y_d + (X_d - sum w x)'b, with b from the area's `group`, or from all rows without one.

    The linearised value of row i for area d is e_i (1[i in d] + (X_d - sum w x)' T^-1 z_i), with
    T = sum w z x' over the rows that gave b. So the variance allows for the error in b.
    """
    x, z = known.auxiliary, known.instrument
    (areas, p), rows = known.totals.shape, len(area)
    by_area = summing(area, areas, design.weight)
    shortfall = known.totals - by_area @ x
    pooled = _slopes(design.weight[None, :], known, values)
    slopes = np.repeat(pooled.slopes, areas, axis=0)
    own = values - x @ pooled.slopes[0]
    terms, loadings = [z * own[:, None]], [pooled.inverse[0] @ shortfall.T]
    borrowed = np.zeros(areas, bool)
    if group is not None:
        groups, row_group = int(group.max()) + 1, group[area]
        local = _slopes(summing(row_group, groups, design.weight), known, values)
        enough = _psus(design, row_group, groups) >= pooled.rank[0] + _LEAST_RESIDUAL_DF
        stands = (enough & (local.rank == pooled.rank[0]))[group]
        borrowed = ~stands
        slopes[stands], loadings[0][:, stands] = local.slopes[group[stands]], 0.0
        own = values - np.einsum("ij,ij->i", x, slopes[area])
        if leverage and groups > 1:
            own *= np.where(stands[area], _inflation(design, known, local.inverse[row_group]), 1)
        pull = np.einsum("dij,dj->di", local.inverse[group], shortfall) * stands[:, None]
        alone = np.bincount(group)[group] == 1
        if (sharing := np.flatnonzero(stands & ~alone)).size:
            columns = (row_group[:, None] * p + np.arange(p)).ravel()
            entries = (z * own[:, None]).ravel()
            terms.append(csr_array((entries, columns, p * np.arange(rows + 1)), (rows, groups * p)))
            spread = np.zeros((groups, p, areas))
            spread[group[sharing], :, sharing] = pull[sharing]
            loadings.append(spread.reshape(groups * p, areas))
        # An area that is its own group needs no terms from other rows: these are its g-weights.
        own *= 1 + np.einsum("ij,ij->i", z, (pull * alone[:, None])[area])
    shared = terms[0] if len(terms) == 1 else hstack([csr_array(term) for term in terms])
    variance, whole = _variances(design, area, own, shared, np.vstack(loadings))
    estimate = by_area @ values + np.einsum("dj,dj->d", shortfall, slopes)
    variance[variance <= (1e-10 * estimate) ** 2] = 0.0
    return DomainTotals(estimate, variance, borrowed, float(estimate.sum()), whole)


def regression(
    design: Design,
    area: Ints,
    values: Floats,
    auxiliary: Floats,
    totals: Floats,
    *,
    leverage: bool = True,
) -> DomainTotals:
    """The regression estimator Y_d + (X_d - sum w x)'b_d, with each area's own slopes.

    `auxiliary` is (rows, p) and `totals` (areas, p). For an intercept add a column of ones, whose
    total is the area's number of units. An area with fewer than p + 3 PSUs, or whose sample cannot
    tell the slopes apart, takes pooled slopes.

    The variance is that of the g-weighted residuals. A fit to only part of the sample follows its
    few rows too closely, so with `leverage` its residuals are divided by 1 - h_i.
    """
    known = _known(auxiliary, totals)
    return _assisted(design, area, values, known, np.arange(len(totals)), leverage)


def modified(
    design: Design,
    area: Ints,
    values: Floats,
    auxiliary: Floats,
    totals: Floats,
    *,
    group: Ints | None = None,
    leverage: bool = True,
) -> DomainTotals:
    """The modified direct estimator: X_d'b plus the area's expanded residuals, with pooled slopes.

    Arguments are those of `regression`. Slopes are pooled over all rows, or within each (areas,)
    `group`, numbered from 0. An unsampled area gets X_d'b and no variance.
    """
    return _assisted(design, area, values, _known(auxiliary, totals), group, leverage)


def quotient(
    design: Design,
    area: Ints,
    values: Floats,
    auxiliary: Floats,
    totals: Floats,
    *,
    leverage: bool = True,
) -> DomainTotals:
    """The quotient (ratio) estimator X_d Y_d / sum w x, for (rows,) x and (areas,) totals.

    The variance is that of (y - R_d x) X_d / sum w x, with `leverage` as in `regression`. An area
    with fewer than four PSUs, or no x in its sample, takes the pooled ratio as `modified` would.
    """
    known = replace(_known(auxiliary, totals), instrument=np.ones((len(area), 1)))
    return _assisted(design, area, values, known, np.arange(len(totals)), leverage)
