"""County totals from a sample of one unit a stratum, with earlier mapping where it exists.

Dowd and Cassady, "Estimation Procedures for the National Inventory of Soil and Water Conservation
Needs". A completely mapped stratum is one whose sample is its whole population.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import member, summing, sums, uniform
from estimators.design import Design, collapse_lone_strata, merge_strata, taylor_variance
from estimators.errors import EstimationError


@dataclass(frozen=True)
class Inventory:
    """A design whose strata lie within areas, ready for the estimators. See `inventory`."""

    weight: Floats
    """(rows,) N_i / n_i."""
    area: Ints
    """(rows,)"""
    collapsed: Design
    """The design that gives the variance."""
    sampled_units: Ints
    """(areas,) the units outside completely mapped strata."""
    df: Floats
    """(areas,) those units less their strata, after collapsing."""
    covered: Bools
    """(areas,) whether the area has any rows."""


@dataclass(frozen=True)
class CountyTotals:
    """Arrays are (areas,), and NaN for an area without rows."""

    estimate: Floats
    variance: Floats
    """Also NaN where only one unit was sampled."""
    variance_bound: Floats
    """The same, but with the square of that one unit's expanded value in place of NaN."""


@dataclass(frozen=True)
class RatioTotals(CountyTotals):
    """NaN also where the sample has none of the earlier amount."""

    ratio: Floats
    t: Floats
    """The change over its standard error."""
    p_value: Floats
    """Two-sided, on the inventory's degrees of freedom."""


@dataclass(frozen=True)
class Blend:
    """Arrays of the inputs' shape."""

    estimate: Floats
    mse: Floats
    random_weight: Floats
    """lambda_R."""


def inventory(
    design: Design,
    area: Ints,
    areas: int,
    group: Ints | None = None,
    form: Literal["expanded", "pooled"] = "expanded",
) -> Inventory:
    """Collapse the strata of one unit, in pairs within each area or by the (rows,) `group`.

    For a group of L strata with n units out of N, the "expanded" variance is
    (1 - n / N) L / (L - 1) sum_h (N_h x_h - their mean)^2. It counts differences in the strata's
    sizes as variance. The "pooled" one, (1 - n / N) (sum_h N_h^2) s^2 with s^2 the variance of the
    x_h, does not. For strata of equal size both are the paper's formula.
    """
    strata = len(design.population)
    if not uniform(design.stratum, strata, area).all():
        raise EstimationError(
            "A stratum lies in several areas, but each area must be stratified on its own. Add "
            "the area's column to `stratum`."
        )
    merged = design
    if group is not None:
        if not uniform(design.stratum, strata, group).all():
            raise EstimationError("A stratum is in several groups. Give its rows one group.")
        key = member(design.stratum, strata, group * areas + area)
        merged = merge_strata(design, np.where(design.lone, strata + key, np.arange(strata)))
    home = member(design.stratum, strata, area)
    units = sums(home, areas, design.sampled * (design.correction > 0)).astype(np.int64)
    merged = collapse_lone_strata(merged, area)
    groups = len(merged.population)
    if form == "pooled":
        mixed = ~uniform(merged.stratum, groups, design.stratum)
        rows = np.bincount(merged.stratum, minlength=groups)
        # Rescale each stratum's weights to the group's root mean square.
        level = np.sqrt(sums(merged.stratum, groups, design.weight**2) / rows)[merged.stratum]
        merged = replace(merged, weight=np.where(mixed[merged.stratum], level, design.weight))
    used = sums(member(merged.stratum, groups, area), areas, merged.correction > 0)
    covered = sums(area, areas, design.weight) > 0
    return Inventory(design.weight, area, merged, units, np.maximum(units - used, 1), covered)


def _variances(sample: Inventory, values: Floats) -> tuple[Floats, Floats]:
    by_area = summing(sample.area, len(sample.df), values).T
    bound = np.where(sample.covered, taylor_variance(sample.collapsed, by_area), np.nan)
    return np.where(sample.sampled_units == 1, np.nan, bound), bound


def expansion(sample: Inventory, values: Floats, adjustment: ArrayLike = 1.0) -> CountyTotals:
    """X' = (N_0 / N) sum_i N_i X_i for (rows,) `values`, with the collapsed-strata variance.

    `adjustment` is (areas,) N_0 / N: the census land area over the area of all the strata.
    """
    factor = np.where(sample.covered, adjustment, np.nan)
    estimate = factor * sums(sample.area, len(factor), sample.weight * values)
    variance, bound = _variances(sample, values)
    return CountyTotals(estimate, factor**2 * variance, factor**2 * bound)


def combined_ratio(
    sample: Inventory, after: Floats, before: Floats, before_total: Floats
) -> RatioTotals:
    """Y_R = (y / x) X from (rows,) amounts at two times and the (areas,) earlier total X.

    The variance is (X / x)^2 times that of the total of y - R x, and t = (Y_R - X) / se.
    """
    area, areas = sample.area, len(before_total)
    earlier = sums(area, areas, sample.weight * before)
    earlier[earlier == 0] = np.nan
    ratio = sums(area, areas, sample.weight * after) / earlier
    residual = after - np.nan_to_num(ratio)[area] * before
    residual[np.abs(residual) <= 1e-13 * np.abs(after)] = 0.0
    variance, bound = ((before_total / earlier) ** 2 * v for v in _variances(sample, residual))
    estimate = ratio * before_total
    t = (estimate - before_total) / np.sqrt(np.where(variance > 0, variance, np.nan))
    return RatioTotals(estimate, variance, bound, ratio, t, 2 * stdtr(sample.df, -np.abs(t)))


def variance_ratio(random_share: ArrayLike, mapped_share: ArrayLike) -> Floats:
    """sigma_B^2 / sigma_R^2 where each source is as variable as a random sample of its size."""
    random, mapped = np.asarray(random_share, float), np.asarray(mapped_share, float)
    return (1 - mapped) / mapped * random / (1 - random)


def blend(
    random: ArrayLike,
    random_variance: ArrayLike,
    nonrandom: ArrayLike,
    nonrandom_mse: ArrayLike,
    covariance: ArrayLike = 0.0,
) -> Blend:
    """The combination of least MSE, where `nonrandom_mse` is sigma_B^2 + B^2.

    lambda_R = (sigma_B^2 + B^2 - C) / (sigma_R^2 + sigma_B^2 + B^2 - 2 C), kept within [0, 1].
    """
    first, second = np.asarray(random_variance, float), np.asarray(nonrandom_mse, float)
    cross = np.asarray(covariance, float)
    if np.any(cross**2 > first * second * (1 + 1e-9)):
        raise EstimationError(
            "The covariance of the two sources is greater than their variances allow. Correct it."
        )
    gap = first + second - 2 * cross
    weight = np.clip(np.where(gap == 0, 1.0, (second - cross) / np.where(gap == 0, 1, gap)), 0, 1)
    estimate = weight * np.asarray(random, float) + (1 - weight) * np.asarray(nonrandom, float)
    mse = weight**2 * first + (1 - weight) ** 2 * second + 2 * weight * (1 - weight) * cross
    return Blend(estimate, mse, weight)


def squared_bias(difference: Floats, variance: Floats, size: Floats) -> tuple[float, float]:
    """The moment estimate of b^2 in B^2 = b^2 size^2, across (areas,), and its standard error.

    `difference` is the non-random estimate less the random one, and `variance` its variance. The
    estimate is the mean of (difference^2 - variance) / size^2 and can be negative.
    """
    if len(difference) < 2:
        raise EstimationError("The bias cannot be estimated from fewer than two areas.")
    terms = (difference**2 - variance) / size**2
    return float(terms.mean()), float(terms.std(ddof=1) / np.sqrt(len(terms)))
