"""The Fay-Herriot model with simultaneously autoregressive (SAR) area effects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.sparse import csr_array, diags_array, sparray

from estimators._area_level import area_data
from estimators._arrays import Floats, Ints
from estimators._sar import SarRegression, SarSystem, SecondOrder, narrow_order
from estimators.errors import EstimationError
from estimators.fay_herriot import AreaLevelFit, fay_herriot

__all__ = ["SpatialFayHerriotFit", "spatial_fay_herriot"]

_RHO_LIMIT = 0.99
_LOG_RANGE = 16.0
_STEP = 1e-4


@dataclass(frozen=True)
class _Solution:
    regression: SarRegression
    restricted: bool
    order: Ints
    scale: Floats
    """In the areas' own order; the regression's arrays are in `order`."""
    known_mse: Floats
    """g1 + g2."""
    unit: float
    """The size of A to expect, which centres the search."""

    def restore(self, values: Floats) -> Floats:
        return values[np.argsort(self.order)]


@dataclass(frozen=True)
class SpatialFayHerriotFit(AreaLevelFit):
    """The fit with SAR effects. Each residual is from a prediction that leaves its area out."""

    rho: float
    """The autoregressive coefficient; zero when `on_boundary`, since it then has no effect."""
    rho_se: float
    rho_at_limit: bool
    """Whether the likelihood still rises at rho = -0.99 or 0.99."""
    _solution: _Solution = field(repr=False)

    def total_mse(self, weights: ArrayLike) -> float:
        solution, regression = self._solution, self._solution.regression
        w = np.asarray(weights, dtype=float)
        scaled = (w * solution.scale)[solution.order]
        shared = regression.effect * scaled @ regression.factor.solve(scaled)
        shared += ((scaled @ regression.coefficient_error) ** 2).sum()
        return float(shared + np.maximum(w**2 @ self.mse - scaled**2 @ solution.known_mse, 0))

    def bootstrap_mse(self, rng: np.random.Generator, replicates: int = 200) -> Floats:
        """(areas,) the bias-corrected parametric bootstrap MSE (Molina, Salvati and Pratesi 2009).

        With g = g1 + g2 and stars for refits to data drawn from the fitted model, it is
        2 g - mean(g*) + mean((EBLUP* - BLUP*)^2). Where mean(g*) exceeds g, the first two terms
        become g^2 / mean(g*), which cannot be negative.
        """
        if replicates < 2:
            raise EstimationError("The bootstrap needs at least two replicates.")
        solution, fitted = self._solution, self._solution.regression
        system, known = fitted.system, solution.known_mse
        prior = system.factor(0, fitted.rho)
        sd = np.divide(1, system.precision, out=np.zeros(len(known)), where=system.precision > 0)
        sd = np.sqrt(sd)
        starred, added = np.zeros(len(known)), np.zeros(len(known))
        for _ in range(replicates):
            # Prediction errors do not depend on the coefficients, so those are drawn as zero.
            shock, error = rng.standard_normal((2, len(known)))[:, solution.order]
            effects = prior.solve(shock - fitted.rho * (system.weights.T @ shock))
            direct = np.sqrt(fitted.effect) * effects + sd * error
            refit = _maximise(system, direct, solution.restricted, solution.unit)
            best = SarRegression(system, direct, fitted.effect, fitted.rho)
            starred += (refit.effect * refit.inverse_diagonal() + refit.g2) / replicates
            added += (refit.estimate - best.estimate) ** 2 / replicates
        ratio = np.divide(known, starred, out=np.ones(len(known)), where=starred > known)
        mse = np.where(starred > known, known * ratio, 2 * known - starred) + added
        return np.where(self.mse == 0, 0, solution.restore(mse) * solution.scale**2)


def spatial_fay_herriot(
    direct: ArrayLike,
    variance: ArrayLike,
    covariates: ArrayLike,
    neighbours: ArrayLike | sparray,
    *,
    method: Literal["reml", "ml"] = "reml",
    effect_scale: ArrayLike | None = None,
) -> SpatialFayHerriotFit:
    """Fit y = X beta + b u + e, with u = rho W u + v, Var(v) = A I and known Var(e) = diag(D).

    The MSE is g1 + g2 + 2 g3 - g4 (Singh, Shukla and Kundu 2005), less the effect of the
    parameters' bias under ML, and at least 0.9 (g1 + g2). It uses the restricted information under
    both methods. An unsampled area's effect is predicted from its neighbours'.

    Args:
        direct: (areas,) y, NaN for an unsampled area.
        variance: (areas,) D. Zero means that the direct estimate is exact.
        covariates: (areas, p) X, with a column of ones if an intercept is wanted.
        neighbours: (areas, areas) weights, sparse or dense. W is this without its diagonal, each
            row divided by its sum. An island's row is zero, and its effect independent.
        effect_scale: (areas,) b, to which the effect's standard deviation is proportional.
    """
    if method not in ("reml", "ml"):
        raise EstimationError(f"`method` must be 'reml' or 'ml', not {method!r}.")
    data = area_data(direct, variance, covariates, effect_scale)
    sampled, scale = data.sampled, data.scale
    weights = _row_standardised(neighbours, len(scale))
    if sampled.sum() < data.kept.sum() + 2:
        raise EstimationError("The spatial model needs two more sampled areas than coefficients.")
    plain = fay_herriot(direct, variance, covariates, effect_scale=effect_scale)
    typical = float(np.median(data.variance[sampled]))
    unit = max(plain.effect_variance, typical / 10)
    spread = np.maximum(data.variance, 1e-10 * unit)
    precision = np.where(sampled, 1 / spread, 0)
    order = narrow_order(weights)
    system = SarSystem(weights[order][:, order], data.basis[order], precision[order])
    # What the plain regression leaves is fitted, so that a large mean costs no digits.
    offset = plain.synthetic / scale
    rest = np.where(sampled, data.direct - offset, 0)
    regression = _maximise(system, rest[order], method == "reml", unit)

    effect, terms = regression.effect, regression.second_order()
    g1 = effect * terms.inverse_diagonal
    solution = _Solution(regression, method == "reml", order, scale, g1 + regression.g2, unit)
    covariance = _parameter_covariance(terms, effect, regression.rho)
    correction = np.einsum("ijk,jk->i", terms.curvature, covariance)
    if method == "ml":
        correction -= terms.gradient @ covariance @ terms.ml_score_bias
    mse = solution.restore(solution.known_mse + np.maximum(correction, -solution.known_mse / 10))
    estimate = offset + solution.restore(regression.estimate)
    exact = sampled & (data.variance == 0)
    left = 1 - system.precision * solution.known_mse
    left[(system.precision == 0) | (left < 1e-8)] = np.nan
    constant = np.log(2 * np.pi * spread * scale**2)[sampled].sum()
    return SpatialFayHerriotFit(
        estimate=scale * np.where(exact, data.direct, estimate),
        mse=scale**2 * np.where(exact, 0, mse),
        leading_mse=scale**2 * np.where(exact, 0, solution.restore(g1)),
        synthetic=scale * (offset + data.basis @ regression.coefficients),
        residuals=solution.restore(regression.unexplained * np.sqrt(system.precision / left)),
        coefficients=plain.coefficients + data.change @ regression.coefficients,
        coefficient_covariance=data.change @ np.linalg.inv(regression.gram) @ data.change.T,
        kept=data.kept,
        extrapolated=data.extrapolated,
        effect_variance=effect,
        effect_variance_se=float(np.sqrt(covariance[0, 0])),
        on_boundary=effect == 0,
        log_likelihood=float(-(regression.deviance(restricted=False) + constant) / 2),
        rho=regression.rho,
        rho_se=float(np.sqrt(covariance[1, 1])) if effect else np.nan,
        rho_at_limit=abs(regression.rho) > _RHO_LIMIT - 1e-9,
        _solution=solution,
    )


def _row_standardised(neighbours: ArrayLike | sparray, count: int) -> csr_array:
    weights = csr_array(neighbours, dtype=float)
    if weights.shape != (count, count):
        raise EstimationError(f"`neighbours` must have shape {count, count}, not {weights.shape}.")
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise EstimationError("The weights in `neighbours` must be finite and not negative.")
    weights = weights - diags_array(weights.diagonal())
    sums = weights.sum(axis=1)
    if not sums.any():
        raise EstimationError("No area has a neighbour. Use the plain Fay-Herriot model.")
    return csr_array(diags_array(1 / np.where(sums > 0, sums, 1)) @ weights)


def _parameter_covariance(terms: SecondOrder, effect: float, rho: float) -> Floats:
    (first, both), (_, second) = terms.information
    if not first > 0:
        raise EstimationError("The covariates leave nothing from which to estimate a variance.")
    # A flat likelihood would claim more variance than rho's range allows, and a huge MSE with it.
    # The limits are a uniform draw from (-1, 1), and a standard error of 1 for artanh(rho).
    about_rho = max(second - both**2 / first, 3, (1 - rho**2) ** -2)
    direction = np.array([-both / first, 1])
    return np.diag([1 / first, 0]) + bool(effect) * np.outer(direction, direction) / about_rho


def _maximise(system: SarSystem, direct: Floats, restricted: bool, unit: float) -> SarRegression:
    """Search over log(A / unit) and artanh(rho), where the likelihood is nearly quadratic."""

    def at(point: Floats) -> SarRegression:
        return SarRegression(
            system, direct, unit * float(np.exp(point[0])), float(np.tanh(point[1]))
        )

    def deviance(point: Floats) -> float:
        return at(point).deviance(restricted)

    limits = np.array([_LOG_RANGE, np.arctanh(_RHO_LIMIT)])
    starts = np.array([(0, 0), (-0.3, 0.6), (-1, 1.3), (-3, 2), (-0.3, -0.6), (-2, -1.5), (1, 0)])
    found = minimize(
        deviance,
        min(starts, key=deviance),
        method="L-BFGS-B",
        bounds=list(zip(-limits, limits, strict=True)),
        options={"eps": 1e-6, "ftol": 1e-10, "gtol": 1e-4},
    )
    without_effects = SarRegression(system, direct, 0.0, 0.0)
    if without_effects.deviance(restricted) <= found.fun + 1e-4 or found.x[0] < 1 - _LOG_RANGE:
        return without_effects
    point, gradient = _polished(deviance, found.x, limits)
    blocked = (np.abs(point) >= limits) & (gradient * point < 0)
    if np.abs(gradient[~blocked]).max(initial=0) > 0.01 * np.sqrt(len(direct)):
        raise EstimationError("The spatial likelihood's maximum was not found.")
    return at(point)


def _polished(
    deviance: Callable[[Floats], float], point: Floats, limits: Floats
) -> tuple[Floats, Floats]:
    """Newton steps, which reach digits that a search by values cannot, and the last gradient."""
    moves = _STEP * np.array([(1, 0), (0, 1), (1, 1)])
    for _ in range(5):
        centre = deviance(point)
        up, down = (np.array([deviance(point + sign * m) for m in moves]) for sign in (1, -1))
        gradient = (up - down)[:2] / (2 * _STEP)
        first, second, both = (up + down - 2 * centre) / _STEP**2
        cross = (both - first - second) / 2
        if first <= 0 or first * second <= cross**2:
            break
        step = -np.linalg.solve([[first, cross], [cross, second]], gradient)
        if (np.abs(point + step) > limits).any() or deviance(point + step) > centre + 1e-8:
            break
        point = point + step
        if np.abs(step).max() < _STEP:
            break
    return point, gradient
