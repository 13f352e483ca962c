"""Make area estimates agree with a total, within their bounds."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats
from estimators._regression import require, vector
from estimators.errors import EstimationError

__all__ = ["BenchmarkMethod", "BenchmarkResult", "benchmark"]

BenchmarkMethod = Literal["ratio", "difference", "mse"]


@dataclass(frozen=True)
class BenchmarkResult:
    """Estimates whose weighted sum is the target."""

    estimate: Floats
    """(areas,)"""
    mse: Floats
    """(areas,) the model's MSE plus the squared shift."""
    at_bound: Bools
    """(areas,) areas that a bound kept from their full shift."""
    equal_shifts: bool
    """Whether the method left a gap, as a ratio does with zeros, which equal shifts then closed."""


def benchmark(
    estimate: ArrayLike,
    mse: ArrayLike,
    target: float,
    *,
    method: BenchmarkMethod = "ratio",
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
) -> BenchmarkResult:
    """Find t_i = clip(estimate_i + k d_i) such that sum(w_i t_i) = target.

    d_i is |estimate_i| for "ratio", 1 for "difference" and w_i mse_i for "mse". Each minimises
    sum(w_i (t_i - estimate_i)^2 / d_i) under the constraint and the bounds (Wang, Fuller and Qu
    2008). The MSE grows by the squared shift (You, Rao and Dick 2004). An area with an MSE of
    zero is exact, and moves only if the others cannot reach the target.

    Args:
        estimate: (areas,) model estimates.
        mse: (areas,) their mean squared errors. May be NaN unless `method` is "mse".
        weights: (areas,) w: ones for totals, shares of the size for means. An area of weight
            zero is no part of the target and is not shifted.
        bounds: the least and greatest values, each a number or (areas,).
    """
    if method not in get_args(BenchmarkMethod):
        choices = get_args(BenchmarkMethod)
        raise EstimationError(f"`method` must be one of {choices}, not {method!r}.")
    model = vector(estimate, "estimate")
    error = vector(mse, "mse", len(model))
    w = np.ones(len(model)) if weights is None else vector(weights, "weights", len(model))
    least, most = (np.broadcast_to(np.asarray(b, dtype=float), model.shape) for b in bounds)
    require(np.isfinite(model), "`estimate` must be finite")
    require(error >= 0 if method == "mse" else ~(error < 0), "`mse` must be zero or more")
    require(np.isfinite(w) & (w >= 0), "`weights` must be zero or more")
    require(least <= most, "The lower bound must not exceed the upper")
    inside = w > 0
    lowest, highest = w[inside] @ least[inside], w[inside] @ most[inside]
    slack = 1e-11 * (abs(target) + w @ np.abs(model))
    if not (np.isfinite(target) and lowest - slack <= target <= highest + slack):
        raise EstimationError(
            f"The areas can add up to between {lowest:,.9g} and {highest:,.9g}, but the target is "
            f"{target:,.9g}. Check the target's unit and the bounds."
        )

    values = np.clip(model, least, most)
    at_bound = values != model
    equal = np.ones(len(model))
    preferred = {"ratio": np.abs(values), "difference": equal, "mse": w * error}[method]
    movable = inside & (error != 0)
    equal_shifts = False
    for attempt, direction in enumerate([preferred * movable, equal * movable, equal * inside]):
        # All areas move the same way, so one that reaches its bound stays there.
        while abs(gap := target - w @ values) > slack and direction.any():
            equal_shifts = attempt > 0
            moved = values + direction * (gap / (w @ direction))
            values = np.clip(moved, least, most)
            stopped = values != moved
            if not stopped.any():
                break
            at_bound |= stopped
            direction[stopped] = 0
    return BenchmarkResult(values, error + (values - model) ** 2, at_bound, equal_shifts)
