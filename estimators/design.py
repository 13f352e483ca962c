"""A stratified sample of PSUs, declared once, and its Taylor variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, dia_array, diags_array, hstack

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import member, numbered, summing, uniform
from estimators.errors import EstimationError

# A sum of squares this small beside its uncentred terms is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Design:
    """Make one with `stratified_design`. PSUs and strata are numbered 0, 1, ... without gaps."""

    weight: Floats
    """(rows,) the final weights."""
    psu: Ints
    """(rows,) each row's PSU."""
    psu_stratum: Ints
    """(psus,) each PSU's stratum."""
    population: Floats
    """(strata,) the number of PSUs in the population; infinite for no finite correction."""
    calibration: csr_array | None = None
    """(rows, constraints) the columns whose totals the weights were made to meet."""
    base_weight: Floats | None = None
    """(rows,) the weights before that calibration."""

    @cached_property
    def stratum(self) -> Ints:
        """(rows,) each row's stratum."""
        return self.psu_stratum[self.psu]

    @cached_property
    def sampled(self) -> Ints:
        """(strata,) the number of PSUs in the sample."""
        return np.bincount(self.psu_stratum, minlength=len(self.population))

    @property
    def correction(self) -> Floats:
        """(strata,) the finite population correction, 1 - n / N."""
        return 1 - self.sampled / self.population

    @property
    def lone(self) -> Bools:
        """(strata,) whether the stratum has one sampled PSU, out of more than one."""
        return (self.sampled == 1) & (self.correction > 0)

    @cached_property
    def _levels(self) -> list[tuple[csr_array, dia_array]]:
        """For PSUs and then strata: what sums the level below, and each square's multiplier."""
        sampled, psus = self.sampled, len(self.psu_stratum)
        factor = self.correction * sampled / np.maximum(sampled - 1, 1)
        centring = np.where(sampled > 1, -factor / sampled, 0.0)
        return [
            (summing(self.psu, psus, self.weight).tocsr(), diags_array(factor[self.psu_stratum])),
            (summing(self.psu_stratum, len(sampled)).tocsr(), diags_array(centring)),
        ]


def stratified_design(
    weight: ArrayLike,
    stratum: ArrayLike | None = None,
    psu: ArrayLike | None = None,
    stratum_size: ArrayLike | None = None,
) -> Design:
    """Declare a design from (rows,) arrays. Ids are numbers or text.

    Without `stratum` there is one stratum, and without `psu` each row is a PSU. A PSU id need be
    unique only within its stratum. `stratum_size`, the number of PSUs in the population of each
    row's stratum, brings in the finite population correction.
    """
    weights = np.asarray(weight, dtype=float)
    rows = len(weights)
    if any(np.shape(ids) != (rows,) for ids in (stratum, psu, stratum_size) if ids is not None):
        raise EstimationError("Give `stratum`, `psu` and `stratum_size` one entry for each weight.")
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise EstimationError("A weight is negative or missing. Correct it or leave its row out.")
    row_stratum, strata = numbered(np.zeros(rows, np.int64) if stratum is None else stratum)
    row_psu, psus = (np.arange(rows), rows) if psu is None else numbered(psu)
    psu_stratum = member(row_psu, psus, row_stratum)
    if psu is not None and not np.array_equal(psu_stratum[row_psu], row_stratum):
        row_psu, psus = numbered(row_stratum * psus + row_psu)
        psu_stratum = member(row_psu, psus, row_stratum)
    if stratum_size is None:
        return Design(weights, row_psu, psu_stratum, np.full(strata, np.inf))
    sizes = np.asarray(stratum_size, dtype=float)
    if not uniform(row_stratum, strata, sizes).all():
        raise EstimationError("`stratum_size` varies within a stratum. Give each stratum one size.")
    design = Design(weights, row_psu, psu_stratum, member(row_stratum, strata, sizes))
    if np.any(design.sampled > design.population):
        raise EstimationError(
            "A stratum has more PSUs in the sample than its `stratum_size`. Give the number of "
            "PSUs in the stratum's population, not a sampling fraction."
        )
    return design


def merge_strata(design: Design, group: Ints) -> Design:
    """The design in which strata with the same (strata,) `group` count as one."""
    merged, count = numbered(group)
    population = np.bincount(merged, design.population, count).astype(float)
    return replace(design, psu_stratum=merged[design.psu_stratum], population=population)


def _pair(group: Ints, strata: Ints) -> None:
    """Pair two or more strata in order, the last three together if their count is odd."""
    position = np.minimum(np.arange(len(strata)) // 2, len(strata) // 2 - 1)
    group[strata] = strata[2 * position]


def collapse_lone_strata(design: Design, area: Ints | None = None) -> Design:
    """Merge strata of one PSU, which overstates the variance by the differences between them.

    Such strata are paired in order within their (rows,) `area`. One that is alone in its area
    joins the nearest other stratum that lies wholly in that area, and the rest are paired across
    areas. If a single one remains, its total is not centred and counts in full as variance.
    """
    lone = design.lone
    if not lone.any():
        return design
    strata = len(lone)
    area = np.zeros(len(design.weight), np.int64) if area is None else area
    home = member(design.stratum, strata, area)
    can_host = ~lone & (design.correction > 0) & uniform(design.stratum, strata, area)
    group = np.arange(strata)
    by_home = np.argsort(home, kind="stable")
    left: list[int] = []
    for local in np.split(by_home, np.flatnonzero(np.diff(home[by_home])) + 1):
        singles, hosts = local[lone[local]], local[can_host[local]]
        if len(singles) > 1:
            _pair(group, singles)
        elif len(singles) and len(hosts):
            group[singles] = hosts[np.abs(hosts - singles).argmin()]
        else:
            left.extend(singles)
    if len(left) > 1:
        _pair(group, np.array(left))
    return merge_strata(design, group)


def taylor_variance(design: Design, values: Floats | csr_array) -> Floats:
    """The (columns,) variances of the weighted totals of (rows, columns) `values`.

    v = sum_h (1 - n_h / N_h) n_h / (n_h - 1) sum_i (z_hi - mean_h z)^2, over PSU totals z. In a
    calibrated design the values give way to their residuals from a regression on the calibration
    columns with the base weights. The residuals, which are dense, are never formed.
    """
    columns = csr_array(values)
    return _residual_variance(design, columns, None, np.zeros((0, columns.shape[1])))


def _residual_variance(
    design: Design, columns: csr_array, shared: Floats | csr_array | None, slopes: Floats
) -> Floats:
    """`taylor_variance` of `columns - shared @ slopes`, expanded so that all stays sparse."""
    if (known := design.calibration) is not None:
        weighted = known.T @ diags_array(design.base_weight)
        right = _dense(weighted @ columns)
        if shared is not None:
            right -= (weighted @ shared) @ slopes
        slopes = np.vstack([slopes, _solve_normal(_dense(weighted @ known), right)])
        shared = known if shared is None else hstack([csr_array(shared), known])
    uncentred = variance = np.zeros(columns.shape[1])
    # The PSUs' sums of squares, less those of the strata's totals.
    for level, (adder, factor) in enumerate(design._levels):
        columns = adder @ columns
        squares = factor.diagonal() @ columns.power(2)
        uncentred = uncentred if level else squares
        if shared is not None:
            shared = adder @ shared
            scaled = factor @ shared
            cross, own = _dense(columns.T @ scaled).T, _dense(shared.T @ scaled)
            squares = squares + np.sum(slopes * (own @ slopes - 2 * cross), axis=0)
        variance = variance + squares
    return np.where(variance > _ROUNDING * uncentred, variance, 0.0)


def _dense(matrix: Floats | csr_array) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _solve_normal(cross_products: Floats, right: Floats) -> Floats:
    """Solve normal equations whose columns may be redundant or of any magnitude."""
    scale = np.sqrt(np.diagonal(cross_products))
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    inverse = np.linalg.pinv(cross_products / scale / scale.T, rtol=1e-11, hermitian=True)
    return inverse @ (right / scale) / scale
