"""The Fay-Herriot area-level model, in time and memory linear in the areas."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from estimators._area_level import area_data
from estimators._arrays import Bools, Floats
from estimators._regression import falling_roots, shared_mse
from estimators.errors import EstimationError

__all__ = ["AreaLevelFit", "FayHerriotFit", "FitMethod", "fay_herriot"]

FitMethod = Literal["reml", "ml", "moment", "adjusted"]

_GRID_RATIO = 3.0


@dataclass(frozen=True)
class AreaLevelFit(ABC):
    """Predictions for every area, and the fitted parameters."""

    estimate: Floats
    """(areas,) the EBLUP, for unsampled areas too."""
    mse: Floats
    """(areas,) its second-order mean squared error."""
    leading_mse: Floats
    """(areas,) g1: the MSE if the parameters were known."""
    synthetic: Floats
    """(areas,) the regression's prediction."""
    residuals: Floats
    """(areas,) direct less synthetic over its standard deviation; NaN where there is none."""
    coefficients: Floats
    """(p,) zero for a column that is not `kept`."""
    coefficient_covariance: Floats
    """(p, p)"""
    kept: Bools
    """(p,) False for a column that, in the sampled areas, is a combination of earlier ones."""
    extrapolated: Bools
    """(areas,) unsampled areas whose prediction would need a column that is not `kept`."""
    effect_variance: float
    """A: the variance of the area effect at an `effect_scale` of 1."""
    effect_variance_se: float
    on_boundary: bool
    """Whether A is estimated as zero, so that the direct estimates get no weight."""
    log_likelihood: float
    """The ordinary Gaussian log-likelihood at the estimates, whatever the method."""

    @abstractmethod
    def total_mse(self, weights: ArrayLike) -> float:
        """The MSE of `weights @ estimate`, allowing for the errors that areas share."""


@dataclass(frozen=True)
class FayHerriotFit(AreaLevelFit):
    """The fit with independent area effects."""

    direct_weight: Floats
    """(areas,) gamma: the weight of the direct estimate, zero for an unsampled area."""
    coefficient_error: Floats
    """(areas, rank) L such that the error in the coefficients adds L L' to the MSE matrix."""

    def total_mse(self, weights: ArrayLike) -> float:
        return shared_mse(self.mse, self.coefficient_error, weights)


def fay_herriot(
    direct: ArrayLike,
    variance: ArrayLike,
    covariates: ArrayLike,
    *,
    method: FitMethod = "reml",
    effect_scale: ArrayLike | None = None,
) -> FayHerriotFit:
    """Fit y_i = x_i'beta + b_i u_i + e_i, with Var(u_i) = A and known Var(e_i) = D_i.

    With gamma_i = A b_i^2 / (A b_i^2 + D_i), the EBLUP is gamma_i y_i + (1 - gamma_i) x_i'beta
    (Fay and Herriot 1979). Its MSE is g1 + g2 + 2 g3 - bias(A) dg1/dA (Prasad and Rao 1990;
    Datta and Lahiri 2000; Datta, Rao and Smith 2005), but at least g1 + g2. An unsampled area is
    the limit of an infinite D_i.

    Args:
        direct: (areas,) y, NaN for an unsampled area.
        variance: (areas,) D. Zero means that the direct estimate is exact.
        covariates: (areas, p) x, with a column of ones if an intercept is wanted.
        method: "moment" solves Fay and Herriot's equation. "adjusted" maximises A times the
            restricted likelihood (Li and Lahiri 2010), and is never zero.
        effect_scale: (areas,) b, to which the effect's standard deviation is proportional.
    """
    if method not in get_args(FitMethod):
        raise EstimationError(f"`method` must be one of {get_args(FitMethod)}, not {method!r}.")
    data = area_data(direct, variance, covariates, effect_scale)
    sampled, scale = data.sampled, data.scale
    equation = _VarianceEquation(
        data.direct[sampled], data.variance[sampled], data.basis[sampled], method
    )
    effect, on_boundary = equation.solve()
    weight, inverse, coefficients, residual = equation.regression(effect)
    uncertainty, bias = equation.variance_and_bias(effect)

    precision = np.zeros(len(sampled))
    precision[sampled] = weight
    shrinkage = np.where(sampled, data.variance * precision, 1.0)
    synthetic = data.basis @ coefficients
    loading = data.basis @ np.linalg.cholesky(inverse)
    synthetic_variance = np.einsum("ij,ij->i", loading, loading)
    g1 = effect * shrinkage
    g2 = shrinkage**2 * synthetic_variance
    free = 1 - precision * synthetic_variance
    free[~sampled | (free < 1e-8)] = np.nan
    correction = shrinkage**2 * (2 * precision * uncertainty - bias)
    deviance = np.log(2 * np.pi * scale[sampled] ** 2 / weight).sum() + weight @ residual**2
    return FayHerriotFit(
        estimate=scale * (shrinkage * synthetic + (1 - shrinkage) * data.direct),
        mse=scale**2 * (g1 + g2 + np.maximum(correction, 0)),
        leading_mse=scale**2 * g1,
        synthetic=scale * synthetic,
        direct_weight=effect * precision,
        residuals=(data.direct - synthetic) * np.sqrt(precision / free),
        coefficient_error=(scale * shrinkage)[:, None] * loading,
        coefficients=data.change @ coefficients,
        coefficient_covariance=data.change @ inverse @ data.change.T,
        kept=data.kept,
        extrapolated=data.extrapolated,
        effect_variance=effect,
        effect_variance_se=float(np.sqrt(uncertainty)),
        on_boundary=on_boundary,
        log_likelihood=float(-deviance / 2),
    )


class _VarianceEquation:
    """The estimating equation for A, over the sampled areas."""

    def __init__(self, direct: Floats, variance: Floats, basis: Floats, method: FitMethod) -> None:
        self.direct = direct
        self.variance = variance
        self.columns = np.ascontiguousarray(basis.T)
        self.method = method
        self.freedom = len(direct) - basis.shape[1]
        if method == "adjusted" and self.freedom < 3:
            raise EstimationError(
                "Adjusted likelihood needs three more sampled areas than coefficients. "
                "Use fewer covariates or more areas."
            )

    def regression(self, effect: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Weights, the coefficients' covariance, coefficients and residuals at a given A."""
        weight = 1 / (effect + self.variance)
        weighted = self.columns * weight
        inverse = np.asarray(np.linalg.inv(weighted @ self.columns.T), dtype=float)
        coefficients = inverse @ (weighted @ self.direct)
        return weight, inverse, coefficients, self.direct - coefficients @ self.columns

    def _lost_to_coefficients(self, weight: Floats, inverse: Floats) -> float:
        weighted = self.columns * weight
        return float(np.vdot(inverse, weighted @ weighted.T))

    def score(self, effect: float) -> float:
        """Positive where A should grow."""
        weight, inverse, _, residual = self.regression(effect)
        scaled = weight * residual
        if self.method == "moment":
            return float(scaled @ residual / self.freedom - 1)
        gain = scaled @ scaled
        if self.method != "ml":
            gain += self._lost_to_coefficients(weight, inverse)
        if self.method == "adjusted":
            gain += 2 / effect
        return float(gain / weight.sum() - 1)

    def _objective(self, effect: float) -> float:
        weight, inverse, _, residual = self.regression(effect)
        value = np.log(weight).sum() - weight @ residual**2
        if self.method != "ml":
            value += np.linalg.slogdet(inverse)[1]
        return float(value + (2 * np.log(effect) if self.method == "adjusted" else 0))

    def solve(self) -> tuple[float, bool]:
        """A, and whether it is zero. Unequal D can give several maxima, so all are bracketed."""
        typical = float(self.variance.mean()) or float(np.mean(self.direct**2)) or 1.0
        high = typical + float(np.mean(self.regression(typical)[3] ** 2))
        score = cache(self.score)
        while score(high) > 0:
            high *= 4
        least = float(self.variance.min())
        # An exact area has infinite weight at A = 0, so the search then stops just short of it.
        floor = 1e-10 * (min(high, float(np.median(self.variance))) or high)
        exact = least < floor
        low = floor if exact else least / _GRID_RATIO
        grid = np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_GRID_RATIO))).tolist()
        if not exact:
            grid.insert(0, low / len(self.direct) if self.method == "adjusted" else 0.0)
        roots = falling_roots(score, grid)
        if exact and len(roots) > 1 and roots[0] == floor:
            del roots[0]  # The likelihood can be infinite there, which says nothing about A.
        best = max(roots, key=self._objective) if len(roots) > 1 else roots[0]
        return float(best), best == grid[0]

    def variance_and_bias(self, effect: float) -> tuple[float, float]:
        """Of the estimator of A, to order 1 / areas."""
        weight, inverse, _, _ = self.regression(effect)
        count, first, second = len(weight), float(weight.sum()), float(weight @ weight)
        if self.method == "moment":
            return 2 * count / first**2, 2 * (count * second - first**2) / first**3
        if self.method == "ml":
            return 2 / second, -self._lost_to_coefficients(weight, inverse) / second
        return 2 / second, 2 / (effect * second) if self.method == "adjusted" else 0.0
