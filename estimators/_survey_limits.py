"""95% limits for design-based estimates. Only an exact figure gets limits of zero width."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from estimators._arrays import Bools, Floats, Ints

NORMAL = float(ndtri(0.975))


@dataclass(frozen=True)
class Limits:
    """Arrays of one shape. All are NaN where nothing can be said of the error."""

    se: Floats
    lower: Floats
    upper: Floats
    from_count: Bools
    """Where the sample did not vary, so that the limits rest on the number of PSUs."""

    def where(self, chosen: Bools, other: "Limits") -> "Limits":
        """These limits where `chosen`, and the other's elsewhere."""
        return Limits(
            np.where(chosen, self.se, other.se),
            np.where(chosen, self.lower, other.lower),
            np.where(chosen, self.upper, other.upper),
            np.where(chosen, self.from_count, other.from_count),
        )

    def times(self, factor: Floats) -> "Limits":
        return Limits(self.se * factor, self.lower * factor, self.upper * factor, self.from_count)


def _quantile(df: Floats) -> Floats:
    distinct, position = np.unique(df, return_inverse=True)
    return stdtrit(distinct, 0.975)[position].reshape(np.shape(df))


def t_limits(
    estimate: Floats, variance: Floats, df: Floats, exact: Bools, nonnegative: Bools | bool
) -> Limits:
    """Student's limits. A variance of zero is taken as unknown unless the figure is `exact`."""
    se = np.sqrt(np.where((variance > 0) | exact, variance, np.nan))
    reach = _quantile(df) * se
    floor = np.where(nonnegative & (estimate >= 0), 0.0, -np.inf)
    lower = np.maximum(estimate - reach, floor)
    return Limits(se, lower, estimate + reach, np.zeros(se.shape, bool))


def share_limits(share: Floats, variance: Floats, df: Floats, psus: Floats) -> Limits:
    """Wilson's limits at the effective sample size p (1 - p) / v.

    Where v is zero, as at a share of 0 or 1, the size is the number of PSUs and the standard
    error is the longer arm of the interval over 1.96.
    """
    share = np.clip(share, 0, 1)
    from_count = (variance == 0) | ((share * (1 - share) == 0) & ~np.isnan(variance))
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = np.where(
            from_count, NORMAL**2 / psus, _quantile(df) ** 2 * variance / (share * (1 - share))
        )
        centre = (share + pull / 2) / (1 + pull)
        reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    lower, upper = np.clip(centre - reach, 0, share), np.clip(centre + reach, share, 1)
    arm = np.maximum(upper - share, share - lower)
    return Limits(np.where(from_count, arm / NORMAL, np.sqrt(variance)), lower, upper, from_count)


def count_limits(total: Floats, variance: Floats, df: Floats) -> Limits:
    """Poisson score limits for a positive weighted count, at the effective count T^2 / v."""
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = _quantile(df) ** 2 * variance / total**2
    reach = np.sqrt(pull + pull**2 / 4)
    lower, upper = total * (1 + pull / 2 - reach), total * (1 + pull / 2 + reach)
    return Limits(np.sqrt(variance), lower, upper, np.zeros(total.shape, bool))


def unseen_limits(estimate: Floats, psus: Ints, full: Floats, two_sided: Bools | bool) -> Limits:
    """Limits where none of the PSUs showed something that would add `full` if all had it."""
    reach = np.where(np.isnan(estimate), np.nan, full * NORMAL**2 / (psus + NORMAL**2))
    lower = np.where(two_sided, np.maximum(estimate - reach, 0), estimate)
    return Limits(reach / NORMAL, lower, estimate + reach, ~np.isnan(reach))


def typical_size(values: Floats) -> Floats:
    """The mean absolute value of each column where it is not zero; NaN if it always is."""
    occurs = (values != 0).sum(axis=0)
    return np.abs(values).sum(axis=0) / np.where(occurs > 0, occurs, np.nan)
