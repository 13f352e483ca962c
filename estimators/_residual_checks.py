"""Tests of a model's residuals, each against residuals simulated under a true model."""

from dataclasses import dataclass

import numpy as np

from estimators._arrays import Floats
from estimators._regression import independent_columns

CHECKS = ("normality", "outlier", "curvature", "spread")

_LEAST_RESIDUALS = 8
_LEAST_FREEDOM = 5
_DRAWS = 999
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Check:
    """A statistic that grows with the departure, and the share of true models that reach it."""

    statistic: float
    p_value: float


def residual_checks(
    residuals: Floats, design: Floats, fitted: Floats, sd: Floats, rng: np.random.Generator
) -> dict[str, Check]:
    """Monte Carlo tests, by the names in `CHECKS`. A test that the design rules out is absent.

    Args:
        residuals: (areas,) standardised residuals.
        design: (areas, p) the covariates.
        fitted: (areas,) the regression's predictions.
        sd: (areas,) the standard deviation of each direct estimate about the regression.
    """
    count = len(residuals)
    if count < _LEAST_RESIDUALS or not residuals.std() > 1e-8:
        return {}
    weighted = design / sd[:, None]
    basis = np.linalg.qr(weighted[:, independent_columns(weighted)])[0]
    if count - basis.shape[1] < _LEAST_FREEDOM:
        return {}
    free = np.sqrt(np.maximum(1 - (basis**2).sum(axis=1), 1e-12))
    squares = (fitted - fitted.mean()) ** 2 / sd
    bend = squares - basis @ (basis.T @ squares)
    varies = np.ptp(fitted) > 1e-9 * np.abs(fitted).max()
    bends = varies and np.linalg.norm(bend) > 1e-7 * np.linalg.norm(squares)
    order = np.unique(fitted, return_inverse=True)[1].astype(float)
    trend = order - order.mean()

    def statistics(rows: Floats) -> Floats:
        r = rows / np.sqrt(np.mean(rows**2, axis=1, keepdims=True))
        square = r * r
        skewness, kurtosis = np.mean(square * r, axis=1), np.mean(square * square, axis=1)
        columns = [
            count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24),
            np.abs(r).max(axis=1),
            np.abs(r @ (free * bend)) / (np.linalg.norm(bend) or 1),
            np.abs(square @ trend) / (np.linalg.norm(trend) or 1) / np.sqrt(kurtosis - 1 + 1e-12),
        ]
        return np.column_stack(columns)

    observed = statistics(residuals[None])[0]
    reached = np.ones(len(CHECKS))
    batch = max(_CELLS_AT_ONCE // count, 1)
    for done in range(0, _DRAWS, batch):
        noise = rng.standard_normal((min(batch, _DRAWS - done), count))
        reached += (statistics((noise - noise @ basis @ basis.T) / free) >= observed).sum(axis=0)
    applies = (True, True, bends, varies)
    return {
        name: Check(float(observed[i]), float(reached[i] / (_DRAWS + 1)))
        for i, name in enumerate(CHECKS)
        if applies[i]
    }
