"""The nested-error regression of Battese, Harter and Fuller, for a sample of units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats, Ints
from estimators._regression import (
    beyond_the_sample,
    falling_roots,
    matrix,
    orthonormalising,
    require,
    shared_mse,
    vector,
)
from estimators.errors import EstimationError

__all__ = ["UnitLevelFit", "unit_level"]

_GREATEST_RATIO = 1e10


@dataclass(frozen=True)
class UnitLevelFit:
    """Predictions of every area's mean, and the fitted parameters."""

    estimate: Floats
    """(areas,) the EBLUP; the synthetic estimate for an unsampled area."""
    mse: Floats
    """(areas,) its second-order mean squared error."""
    effects: Floats
    """(areas,) predicted area effects."""
    synthetic: Floats
    """(areas,) the regression's prediction at the population means."""
    residuals: Floats
    """(areas,) the sample's mean residual over its standard deviation; NaN where there is none."""
    coefficient_error: Floats
    """(areas, rank) L such that the error in the coefficients adds L L' to the MSE matrix."""
    coefficients: Floats
    """(p,) zero for a column that is not `kept`."""
    coefficient_covariance: Floats
    """(p, p)"""
    kept: Bools
    """(p,) False for a column that, in the sample, is a combination of earlier ones."""
    extrapolated: Bools
    """(areas,) areas whose prediction would need a column that is not `kept`."""
    effect_variance: float
    error_variance: float
    variance_covariance: Floats
    """(2, 2) of `effect_variance` and `error_variance`."""
    on_boundary: bool
    """Whether the variance of the area effect is estimated as zero."""

    def total_mse(self, weights: ArrayLike) -> float:
        """The MSE of `weights @ estimate`, allowing for the coefficients that areas share."""
        return shared_mse(self.mse, self.coefficient_error, weights)


def unit_level(
    values: ArrayLike,
    covariates: ArrayLike,
    area: ArrayLike,
    population_means: ArrayLike,
    *,
    population_size: ArrayLike | None = None,
    method: Literal["reml", "adjusted"] = "reml",
) -> UnitLevelFit:
    """Fit y_ij = x_ij'beta + u_i + e_ij, with Var(u_i) = s2_u and Var(e_ij) = s2_e.

    With f_i = n_i / N_i and gamma_i = s2_u / (s2_u + s2_e / n_i), an area's mean is predicted by
    Xbar_i'beta + (f_i + (1 - f_i) gamma_i) (ybar_i - xbar_i'beta) (Battese, Harter and Fuller
    1988). Its MSE is (1 - f_i)^2 (g1 + g2 + 2 g3) + (1 - f_i) s2_e / N_i (Prasad and Rao 1990),
    with g2 taken at the mean of the units outside the sample.

    Args:
        values: (units,) y.
        covariates: (units, p) x, with a column of ones if an intercept is wanted.
        area: (units,) each unit's row in `population_means`.
        population_means: (areas, p) Xbar, the means of x over all units of each area.
        population_size: (areas,) N. Without it the populations are infinite.
        method: "adjusted" maximises s2_u / s2_e times the restricted likelihood, and is never zero.
    """
    if method not in ("reml", "adjusted"):
        raise EstimationError(f"`method` must be 'reml' or 'adjusted', not {method!r}.")
    y = vector(values, "values")
    design = matrix(covariates, "covariates", len(y))
    means = matrix(population_means, "population_means", len(np.atleast_1d(population_means)))
    if means.shape[1] != design.shape[1]:
        raise EstimationError("`population_means` must have a column for each of `covariates`.")
    positions = vector(area, "area", len(y))
    require(np.isfinite(y), "`values` must be finite")
    require(np.isin(positions, np.arange(len(means))), "`area` must be a row of `population_means`")
    size = np.full(len(means), np.inf)
    if population_size is not None:
        size = vector(population_size, "population_size", len(means))
    change = orthonormalising(design)
    profile = _Profile(y, design @ change, positions.astype(int), len(means), method == "adjusted")
    n = profile.count
    require(
        (size >= n) & (size > 0), "`population_size` must be positive and at least the sample's"
    )

    ratio, on_boundary = profile.solve()
    weight, inverse, coefficients, squares = profile.regression(ratio)
    error = squares / profile.freedom
    effect, gamma, fraction = ratio * error, ratio * weight, n / size
    residual = profile.means @ np.append(-coefficients, 1)
    own_weight = fraction + (1 - fraction) * gamma
    root = np.linalg.cholesky(error * inverse)
    loading = (means @ change - own_weight[:, None] * profile.means[:, :-1]) @ root
    covariance = _variance_covariance(n[n > 0], effect, error)
    contrast = np.array([error, -effect])
    g3 = n / (error + n * effect) ** 3 * (contrast @ covariance @ contrast)
    mse = (1 - fraction) ** 2 * ((1 - gamma) * effect + 2 * g3) + (1 - fraction) * error / size
    free = 1 - weight / error * ((profile.means[:, :-1] @ root) ** 2).sum(axis=1)
    free[(n == 0) | (free < 1e-8)] = np.nan
    synthetic = means @ change @ coefficients
    kept = np.count_nonzero(change, axis=1) > 0
    # An area whose every unit is in the sample needs no prediction.
    counted = fraction == 1
    loading[counted] = 0
    return UnitLevelFit(
        estimate=np.where(counted, profile.means[:, -1], synthetic + own_weight * residual),
        mse=mse + (loading**2).sum(axis=1),
        effects=gamma * residual,
        synthetic=synthetic,
        residuals=residual * np.sqrt(weight / error / free),
        coefficient_error=loading,
        coefficients=change @ coefficients,
        coefficient_covariance=error * change @ inverse @ change.T,
        kept=kept,
        extrapolated=beyond_the_sample(means, design, kept),
        effect_variance=effect,
        error_variance=error,
        variance_covariance=covariance,
        on_boundary=on_boundary,
    )


def _variance_covariance(n: Floats, effect: float, error: float) -> Floats:
    precision = (error + n * effect) ** -2
    both = n @ precision
    information = [[n**2 @ precision, both], [both, (n - 1).sum() / error**2 + precision.sum()]]
    return 2 * np.linalg.inv(information)


def _triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class _Profile:
    """The restricted likelihood as a function of s2_u / s2_e, from sums by area."""

    def __init__(self, y: Floats, basis: Floats, area: Ints, areas: int, adjusted: bool) -> None:
        self.adjusted = adjusted
        self.count = np.bincount(area, minlength=areas).astype(float)
        columns = np.column_stack([basis, y])
        sums = [np.bincount(area, column, minlength=areas) for column in columns.T]
        self.means = np.column_stack(sums) / np.maximum(self.count, 1)[:, None]
        self.freedom = len(y) - basis.shape[1]
        sampled = int((self.count > 0).sum())
        if len(y) <= sampled:
            raise EstimationError("No area has two sampled units, so there is no unit variance.")
        # A triangular factor keeps sums of squares exact when y has a large mean.
        self.within = _triangle(columns - self.means[area])
        varying = int((np.linalg.svd(self.within[:, :-1], compute_uv=False) > 1e-7).sum())
        if len(y) - sampled - varying < 1:
            raise EstimationError("The areas have too few units beyond one each for a variance.")
        needed = basis.shape[1] - varying + (3 if adjusted else 1)
        if sampled < needed:
            raise EstimationError(f"An area variance needs {needed} sampled areas, not {sampled}.")
        if self.regression(1.0)[3] <= 1e-24 * (y @ y):
            raise EstimationError("The covariates fit the sample exactly, so it has no variance.")

    def regression(self, ratio: float) -> tuple[Floats, Floats, Floats, float]:
        """Weights of the area means, (X'V^-1 X)^-1 / s2_e, coefficients and the sum of squares."""
        weight = self.count / (1 + self.count * ratio)
        rows = np.vstack([self.within, np.sqrt(weight)[:, None] * self.means])
        triangle = _triangle(rows)
        root = np.linalg.inv(triangle[:-1, :-1])
        return weight, root @ root.T, root @ triangle[:-1, -1], float(triangle[-1, -1] ** 2)

    def score(self, ratio: float) -> float:
        weight, inverse, coefficients, squares = self.regression(ratio)
        weighted = weight[:, None] * self.means
        gain = self.freedom * ((weighted @ np.append(-coefficients, 1)) ** 2).sum() / squares
        gain += np.vdot(weighted[:, :-1] @ inverse, weighted[:, :-1])
        return float((gain + (2 / ratio if self.adjusted else 0)) / weight.sum() - 1)

    def _objective(self, ratio: float) -> float:
        _, inverse, _, squares = self.regression(ratio)
        value = np.linalg.slogdet(inverse)[1] - np.log1p(self.count * ratio).sum()
        value += 2 * np.log(ratio) if self.adjusted else 0
        return float(value - self.freedom * np.log(squares))

    def solve(self) -> tuple[float, bool]:
        high = 10.0
        while self.score(high) > 0:
            high *= 10
            if high > _GREATEST_RATIO:
                raise EstimationError(
                    "The sample does not vary within areas, given its covariates."
                )
        grid = np.geomspace(0.1 / self.count.sum(), high, 16).tolist()
        roots = falling_roots(self.score, grid if self.adjusted else [0.0, *grid])
        best = float(max(roots, key=self._objective))
        return best, best == 0
