"""Direct shares, their sticks, and how much the sample says about each stick."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats, Ints
from estimators._regression import require, vector
from estimators.errors import EstimationError

ROUNDED_SUM = 0.02
_BORROWED_PSUS = 3.0


@dataclass(frozen=True)
class DirectShares:
    """Make one with `direct_shares` or `replicate_shares`."""

    shares: Floats
    """(areas, categories) rows that sum to 1, or are NaN for an unsampled area."""
    variance: Floats
    """(areas, categories) NaN where it cannot be estimated."""
    psus: Floats
    """(areas,) q in (11)."""
    equivalent_psus: Floats
    """(areas,) the number of equally weighted PSUs that would say as much."""
    order: Ints
    """(categories,) the categories in the order in which they are broken off."""
    stick_variance: Floats
    """(areas, categories - 1) the variance of z, stick by stick."""

    @property
    def sampled(self) -> Bools:
        return ~np.isnan(self.shares[:, 0])


def remaining(amounts: Floats) -> Floats:
    """What is left at each category of the second axis: its own amount and all later ones."""
    return np.cumsum(amounts[:, ::-1], axis=1)[:, ::-1]


def break_sticks(amounts: Floats) -> Floats:
    """(7): z_k = p_k / (p_k + ... + p_K) along the second axis. NaN where nothing remains."""
    with np.errstate(invalid="ignore"):
        return (amounts / remaining(amounts))[:, :-1]


def stick_order(shares: Floats, psus: Floats) -> Ints:
    """Rarest category first, so that most of the sample remains at every stick."""
    return np.argsort(np.nansum(shares * psus[:, None], axis=0).round(9), kind="stable")


def _checked_order(order: ArrayLike | None, shares: Floats, psus: Floats) -> Ints:
    if order is None:
        return stick_order(shares, psus)
    given = np.asarray(order, dtype=np.int64)
    if not np.array_equal(np.sort(given), np.arange(shares.shape[1])):
        raise EstimationError("`order` must list each category's position once, counting from 0.")
    return given


def _correlation(shares: Floats) -> Floats:
    """The categories' correlation across areas; a multinomial's where under 3 have a sample."""
    rows = shares[~np.isnan(shares[:, 0])]
    if len(rows) >= 3:
        covariance = np.cov(rows.T)
    else:
        mean = rows.sum(axis=0) / max(len(rows), 1)
        covariance = np.diag(mean) - np.outer(mean, mean)
    sd = np.sqrt(np.diag(covariance))
    sd[sd < 1e-12] = np.inf
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def taylor_stick_variance(shares: Floats, variance: Floats) -> Floats:
    """(10), for categories in stick order. The first stick is a share and keeps its variance."""
    correlation, left, se = _correlation(shares), remaining(shares), np.sqrt(variance)
    result = variance[:, :-1].copy()
    for k in range(1, shares.shape[1] - 1):
        slope = -shares[:, [k]] * np.ones(shares.shape[1] - k)
        slope[:, 0] = left[:, k + 1]
        with np.errstate(invalid="ignore", divide="ignore"):
            terms = slope * se[:, k:] / left[:, [k]] ** 2
        result[:, k] = np.maximum(np.sum((terms @ correlation[k:, k:]) * terms, axis=1), 0)
    return result


def _implied_psus(shares: Floats, variance: Floats) -> Floats:
    """The size of a simple random sample with these variances; the median where they are zero."""
    total = variance.sum(axis=1)
    known = total > 0
    if not known.any():
        raise EstimationError("No area has a positive variance. Give the areas' numbers of PSUs.")
    implied = 1 + np.sum(shares * (1 - shares), axis=1)[known] / total[known]
    psus = np.full(len(shares), np.median(implied))
    psus[known] = implied
    return psus


def direct_shares(
    shares: ArrayLike,
    variance: ArrayLike,
    psus: ArrayLike | None = None,
    order: ArrayLike | None = None,
) -> DirectShares:
    """Wrap published estimates. The sticks' variances come from the Taylor formula (10).

    Args:
        shares: (areas, categories). A row sums to 1, up to rounding, or is all NaN.
        variance: (areas, categories), NaN where it is not known.
        psus: (areas,) numbers of PSUs. Without them, the sizes that the variances imply.
        order: the categories' positions in stick order. By default, the rarest comes first.
    """
    p, v = np.array(shares, dtype=float), np.array(variance, dtype=float)
    if p.ndim != 2 or p.shape[1] < 2 or v.shape != p.shape:
        raise EstimationError("`shares` and `variance` must be areas by two or more categories.")
    sampled = ~np.isnan(p).all(axis=1)
    whole = (p >= 0).all(axis=1) & (np.abs(p.sum(axis=1) - 1) <= ROUNDED_SUM)
    require(whole | ~sampled, "An area's shares must be zero or more and sum to 1")
    require(~((v < 0) | np.isinf(v)).any(axis=1), "A variance must be finite and zero or more")
    p /= p.sum(axis=1, keepdims=True)
    v[~sampled] = np.nan
    count = np.zeros(len(p))
    if sampled.any():
        count = _implied_psus(p, v) if psus is None else vector(psus, "psus", len(p))
        require(~sampled | (np.isfinite(count) & (count > 0)), "A sampled area needs a PSU")
        count = np.where(sampled, count, 0.0)
    ranked = _checked_order(order, p, count)
    stick_variance = taylor_stick_variance(p[:, ranked], v[:, ranked])
    return DirectShares(p, v, count, count, ranked, stick_variance)


def replicate_shares(
    totals: ArrayLike,
    variance_of: Callable[[Floats], Floats],
    psus: ArrayLike,
    equivalent_psus: ArrayLike | None = None,
    order: ArrayLike | None = None,
) -> DirectShares:
    """Shares (2) and sticks (7) of replicated totals, each with its replicate variance (3).

    Args:
        totals: (areas, categories, 1 + replicates) sums of weights, the full sample's first.
        variance_of: turns (areas, columns, 1 + replicates) estimates into their variances, as
            `ReplicateWeights.variance` does.
        psus: (areas,) numbers of PSUs.
        equivalent_psus: (areas,) Kish's (sum w)^2 / sum w^2 over the PSUs. By default, `psus`.
        order: as for `direct_shares`.
    """
    amounts = np.asarray(totals, dtype=float)
    if amounts.ndim != 3 or amounts.shape[1] < 2:
        raise EstimationError("`totals` must be areas by two or more categories by replicates.")
    require(np.min(amounts[..., 0], axis=1) >= 0, "A total must be zero or more")
    count = vector(psus, "psus", len(amounts))
    equivalent = vector(count if equivalent_psus is None else equivalent_psus, "psus", len(count))
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = amounts / amounts.sum(axis=1, keepdims=True)
        sampled = ~np.isnan(shares[:, 0, 0])
        require(~sampled | ((count > 0) & (equivalent > 0)), "A sampled area needs a PSU")
        ranked = _checked_order(order, shares[..., 0], count)
        sticks = break_sticks(amounts[:, ranked])
    return DirectShares(
        shares[..., 0],
        variance_of(shares),
        np.where(sampled, count, 0.0),
        np.where(sampled, equivalent, 0.0),
        ranked,
        variance_of(sticks),
    )


def design_effects(direct: DirectShares) -> Floats:
    """(categories,) a share's variance over that of one point to a PSU, pooled over the areas.

    d_k = sum_i m_i^2 v_ik / sum_i m_i (p_ik (1 - p_ik) + v_ik), with m the equivalent PSUs. The
    divisor is about the number of PSUs that met the category. A rare category leans on the figure
    for all categories, and that leans on 1.
    """
    m, p, v = direct.equivalent_psus[:, None], direct.shares, direct.variance
    top, bottom = np.nansum(m**2 * v, axis=0), np.nansum(m * (p * (1 - p) + v), axis=0)
    overall = (top.sum() + 1) / (bottom.sum() + 1)
    return (top + _BORROWED_PSUS * overall) / (bottom + _BORROWED_PSUS)
