"""Sampling variances that rise and fall with their own estimate's error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators._arrays import Floats, Ints
from estimators.two_level._types import Areas, Prediction

_LEAST_FREEDOM = 10
_WIDEST_GAP = np.log(4.0)


@dataclass(frozen=True)
class DecoupledVariances:
    """Variances at the regression's prediction in place of the observed value."""

    variances: tuple[Floats, ...]
    """(m,) for each state; as given, unless `applied`."""
    power: float
    """gamma; NaN where the areas are too few."""
    power_se: float
    applied: bool
    """Whether gamma is above a half, and over three standard errors above zero."""


def _log_gap(areas: Areas, predicted: Floats, mspe: Floats) -> Floats:
    """log(direct / predicted), and NaN where it is undefined."""
    # The root mean square stays positive where a prediction is not.
    level = np.sqrt(np.maximum(predicted, 0) ** 2 + mspe)
    usable = (areas.direct > 0) & (areas.variance > 0) & (level > 0)
    return np.log(np.divide(areas.direct, level, out=np.full(len(level), np.nan), where=usable))


def _power(direct: Floats, variance: Floats, gap: Floats, state: Ints) -> tuple[float, float]:
    """gamma, and the larger of its ordinary and its sandwich standard error."""
    groups, group, counts = np.unique(state, return_inverse=True, return_counts=True)
    freedom = len(gap) - len(groups) - 2
    if freedom < _LEAST_FREEDOM:
        return np.nan, np.nan

    def within_states(values: Floats) -> Floats:
        return values - (np.bincount(group, values) / counts)[group]

    level = within_states(np.log(direct) - gap)[:, None]
    pair = np.column_stack([within_states(np.log(variance)), within_states(gap)])
    response, error = (pair - level @ np.linalg.lstsq(level, pair)[0]).T
    if (spread := error @ error) < 1e-12:
        return np.nan, np.nan
    power = float(response @ error / spread)
    residual = response - power * error
    sandwich = ((error * residual) ** 2).sum() * len(gap) / spread
    return power, float(np.sqrt(max(sandwich, residual @ residual) / freedom / spread))


def decouple_variances(
    states: Sequence[Areas], predictions: Sequence[Prediction]
) -> DecoupledVariances:
    """Rescale each variance by (synthetic / direct) ** gamma, the ratio kept within 1/4 and 4.

    An estimated variance of acres is low when the estimate is, so low estimates get too much
    weight and every state total comes out short. gamma is the coefficient of
    log(direct / estimate) in a regression of log variance on it, log estimate and the state.
    It is near 0 for true variances, 1 for a count of points and 2 for a fixed CV.
    """
    pairs = list(zip(states, predictions, strict=True))
    gap = np.concatenate([_log_gap(areas, p.estimate, p.mspe) for areas, p in pairs])
    precise = np.concatenate([p.estimate**2 > 4 * p.mspe for p in predictions])
    direct = np.concatenate([areas.direct for areas in states])
    variance = np.concatenate([areas.variance for areas in states])
    state = np.repeat(np.arange(len(states)), [len(areas.x) for areas in states])
    rows = precise & (np.abs(gap) < _WIDEST_GAP)
    power, se = _power(direct[rows], variance[rows], gap[rows], state[rows])
    if not power > max(3 * se, 0.5):
        return DecoupledVariances(tuple(areas.variance for areas in states), power, se, False)

    def rescaled(areas: Areas, prediction: Prediction) -> Floats:
        gap = np.nan_to_num(_log_gap(areas, prediction.synthetic, prediction.mspe))
        return areas.variance * np.exp(-min(power, 2) * np.clip(gap, -_WIDEST_GAP, _WIDEST_GAP))

    return DecoupledVariances(tuple(rescaled(*pair) for pair in pairs), power, se, True)
