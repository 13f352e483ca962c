"""Sampling variances that rise and fall with their own estimate's error."""

from dataclasses import dataclass

import numpy as np

from estimators._arrays import Floats, Ints

_CLEAR = 3.0
_LEAST_FREEDOM = 10
_WIDEST_RATIO = 4.0


@dataclass(frozen=True)
class DecoupledVariances:
    """Variances at the predicted value in place of the observed one."""

    variance: Floats
    """(n,) as given, unless `applied`."""
    power: float
    """gamma; NaN where the areas are too few."""
    power_se: float
    applied: bool
    """Whether gamma is over three standard errors above zero."""


def decouple_variances(
    direct: Floats, variance: Floats, estimate: Floats, mspe: Floats, state: Ints
) -> DecoupledVariances:
    """Rescale variances by (prediction / direct) ** gamma. All arrays are (n,), for sampled areas.

    An estimated variance of acres is low when the estimate is, so low estimates get too much
    weight and every state total comes out short. gamma is the coefficient of
    log(direct / prediction) in a regression of log variance on it, log prediction and the state.
    It is near 0 for true variances, 1 for a count of points and 2 for a fixed CV.
    """
    # The root mean square stays positive where a prediction is not.
    level = np.sqrt(np.maximum(estimate, 0) ** 2 + mspe)
    usable = (direct > 0) & (variance > 0) & (level > 0)
    gap = np.log(np.divide(direct, level, out=np.ones(len(direct)), where=usable))
    widest = np.log(_WIDEST_RATIO)
    rows = usable & (np.abs(gap) < widest) & (estimate**2 > 4 * mspe)
    groups, group, counts = np.unique(state[rows], return_inverse=True, return_counts=True)
    freedom = rows.sum() - len(groups) - 2
    unchanged = DecoupledVariances(variance, np.nan, np.nan, False)
    if freedom < _LEAST_FREEDOM:
        return unchanged

    def within_states(values: Floats) -> Floats:
        return values - (np.bincount(group, values) / counts)[group]

    size = within_states(np.log(level[rows]))[:, None]
    pair = np.column_stack([within_states(np.log(variance[rows])), within_states(gap[rows])])
    response, error = (pair - size @ np.linalg.lstsq(size, pair)[0]).T
    if (spread := error @ error) < 1e-12:
        return unchanged
    power = float(response @ error / spread)
    residual = response - power * error
    robust = ((error * residual) ** 2).sum() * rows.sum() / spread
    se = float(np.sqrt(max(robust, residual @ residual) / freedom / spread))
    if power <= max(_CLEAR * se, 0.1):
        return DecoupledVariances(variance, power, se, False)
    factor = np.exp(-min(power, 2) * np.clip(gap, -widest, widest))
    return DecoupledVariances(variance * factor, power, se, True)
