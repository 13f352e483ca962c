"""What the regression estimators share: input checks, a stable basis and a root search."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from estimators._arrays import Bools, Floats
from estimators.errors import EstimationError

_DEPENDENT = 1e-7


def require(holds: Bools, fault: str) -> None:
    """Raise with the first positions at which a rule is broken."""
    if not holds.all():
        positions = ", ".join(str(i) for i in np.flatnonzero(~holds)[:5])
        raise EstimationError(f"{fault} (at position {positions}, counting from 0).")


def vector(values: ArrayLike, name: str, length: int | None = None) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or length not in (None, len(array)):
        wanted = "n" if length is None else length
        raise EstimationError(f"`{name}` must have shape ({wanted},), not {array.shape}.")
    return array


def matrix(values: ArrayLike, name: str, rows: int) -> Floats:
    array = np.asarray(values, dtype=float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != rows:
        raise EstimationError(f"`{name}` must have shape ({rows}, p), not {array.shape}.")
    if not np.isfinite(array).all():
        require(np.isfinite(array).all(axis=1), f"`{name}` must be finite")
    return array


def independent_columns(design: Floats) -> Bools:
    """The columns that are no combination of earlier ones, whatever their units."""
    kept = np.zeros(design.shape[1], dtype=bool)
    basis = np.empty((design.shape[1], len(design)))
    rank = 0
    for position, column in enumerate(np.ascontiguousarray(design.T)):
        rest = column
        for _ in range(2):  # The second pass removes the rounding error of the first.
            rest = rest - (basis[:rank] @ rest) @ basis[:rank]
        length = np.linalg.norm(rest)
        if length > _DEPENDENT * np.linalg.norm(column):
            basis[rank] = rest / length
            kept[position] = True
            rank += 1
    return kept


def orthonormalising(design: Floats) -> Floats:
    """The (p, rank) matrix T for which `design @ T` is orthonormal; dependent columns get zeros.

    Fitting on `design @ T` makes covariates of 1e9 beside shares harmless.
    """
    kept = independent_columns(design)
    change = np.zeros((design.shape[1], kept.sum()))
    if kept.any():
        change[kept] = np.linalg.inv(np.linalg.qr(design[:, kept], mode="r"))
    return change


def beyond_the_sample(design: Floats, sampled: Floats, kept: Bools) -> Bools:
    """Rows of `design` that break a dependence among columns that holds in the `sampled` rows."""
    if kept.all():
        return np.zeros(len(design), dtype=bool)
    unit = np.abs(np.vstack([design, sampled])).max(axis=0)
    unit[unit == 0] = 1
    design, sampled = design / unit, sampled / unit
    relation = np.linalg.lstsq(sampled[:, kept], sampled[:, ~kept])[0]
    return (np.abs(design[:, ~kept] - design[:, kept] @ relation) > 1e-4).any(axis=1)


def falling_roots(score: Callable[[float], float], grid: Sequence[float]) -> list[float]:
    """The local maxima of a function with this slope, from the grid's first point on."""
    rising = [score(point) > 0 for point in grid]
    return [grid[0]] * (not rising[0]) + [
        brentq(score, grid[i], grid[i + 1], xtol=1e-13 * grid[i + 1], rtol=1e-13)
        for i in range(len(grid) - 1)
        if rising[i] and not rising[i + 1]
    ]


def shared_mse(mse: Floats, coefficient_error: Floats, weights: ArrayLike) -> float:
    """Of a weighted sum of predictions whose errors are independent but for the coefficients."""
    w = vector(weights, "weights", len(mse))
    own = mse - (coefficient_error**2).sum(axis=1)
    return float(w**2 @ own + ((w @ coefficient_error) ** 2).sum())
