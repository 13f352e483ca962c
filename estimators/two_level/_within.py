"""Level 1: one state's own maximum likelihood fit."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from estimators._arrays import Floats
from estimators.two_level._conditional import (
    Conditional,
    conditional,
    linearised,
    observed_information,
)
from estimators.two_level._types import Areas, StateFit, Structure

LARGEST_SQUARED_CV = 50.0
"""Of a middling area's log-normal effect. Beyond it, means and variances are all tail."""

_RANK_TOLERANCE = 1e-8
_NEGLIGIBLE = 1e-4


def whitening(x: Floats, weight: Floats) -> Floats:
    """(p, rank) B with B'X'WXB = I, which removes units, collinearity and aliased columns."""
    weighted = x * np.sqrt(weight)[:, None]
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    _, singular, directions = np.linalg.svd(weighted / norms, full_matrices=False)
    kept = singular > _RANK_TOLERANCE * singular.max(initial=0)
    return directions[kept].T / singular[kept] / norms[:, None]


def typical_variance(variance: Floats, scale: Floats) -> float:
    """The effect variance at which a middling area's c is a half; NaN where all are exact."""
    ratios = (variance / scale)[variance > 0]
    return float(np.median(ratios)) if ratios.size else np.nan


def least_squares(x: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Weighted least squares coefficients and the `whitening` of the same weights."""
    basis = whitening(x, weight)
    return basis @ ((x @ basis).T @ (weight * y)), basis


@dataclass
class _Profile:
    """Solves the coefficients' part of (12) at given effect variances."""

    areas: Areas
    structure: Structure
    z: Floats
    """Whitened covariates."""
    start: Floats
    converged: bool = True

    def solve(self, log_variances: Floats) -> tuple[Floats, Conditional]:
        effect = self.structure.effect(np.exp(log_variances), self.areas.scale)
        beta = np.tile(self.start, (len(effect), 1))
        now = conditional(self.areas, beta @ self.z.T, effect, self.structure)
        # A search over several variances only brackets the best, so it can be rough.
        tolerance = 1e-10 if len(effect) == 1 else 1e-2
        length = np.ones(len(effect))
        for _ in range(200):
            score = now.score @ self.z
            curvature = np.maximum(now.observed_curvature, now.curvature / 20)
            information = (self.z.T * curvature[:, None, :]) @ self.z
            ridge = 1e-14 * np.einsum("gii->g", information)[:, None, None] * np.eye(len(beta.T))
            step = np.linalg.solve(information + ridge, score[..., None])[..., 0]
            gain = (step * score).sum(axis=1)
            self.converged = bool(gain.max() < max(tolerance, 1e-4))
            if (gain * length).max() < tolerance:
                break
            if self.structure.lognormal:
                step /= np.maximum(np.abs(step @ self.z.T).max(axis=1) / 2, 1)[:, None]
            trial = beta + length[:, None] * step
            then = conditional(self.areas, trial @ self.z.T, effect, self.structure)
            rise = (then.log_likelihood - now.log_likelihood).sum(axis=1)
            better = rise >= 0.2 * length * (step * score).sum(axis=1) - 1e-12
            length = np.where(better, np.minimum(2 * length, 1), length / 4)
            beta = np.where(better[:, None], trial, beta)
            kept = {k: np.where(better[:, None], v, vars(now)[k]) for k, v in vars(then).items()}
            now = Conditional(**kept)
        return beta, now

    def variance_score(self, log_variance: float) -> float:
        return float(self.solve(np.array([log_variance]))[1].variance_score.sum())

    def maximise(self, least: float, greatest: float) -> tuple[float, bool]:
        """The best log variance, and whether it lies inside the range."""
        grid = np.linspace(least, greatest, max(int(greatest - least) + 2, 4))
        betas, found = self.solve(grid)
        best = int(found.log_likelihood.sum(axis=1).argmax())
        self.start = betas[best]
        rising = self.variance_score(grid[best]) > 0
        step = 1 if rising else -1
        while 0 <= best + step < len(grid):
            if (self.variance_score(grid[best + step]) > 0) != rising:
                return brentq(self.variance_score, grid[best], grid[best + step], xtol=1e-9), True
            best += step
        return grid[best], False


def fit_state(
    areas: Areas, structure: Structure | None = None, effect_variance: float | None = None
) -> StateFit:
    """Level 1: maximise one state's likelihood in beta_h and, unless it is given, sigma_h^2.

    The result solves the imputed score equation (12), so it is the limit of the paper's EM
    algorithm. EM takes thousands of steps near sigma_h^2 = 0, so the equation is solved by
    Newton steps in beta within a bracketed search in sigma_h^2.
    """
    structure = structure or Structure()
    areas = areas.sampled_only()
    y, v = linearised(areas, structure)
    typical = typical_variance(v, areas.scale)
    weight = 1 / (areas.scale + np.where(v > 0, v / typical, 0))
    start, basis = least_squares(areas.x, y, weight)
    z = areas.x @ basis
    spread = ((y - areas.x @ start) ** 2 / areas.scale).max(initial=0)
    greatest = 4 * float(np.fmax(spread, typical)) or 1.0
    if structure.lognormal:
        greatest = LARGEST_SQUARED_CV / float(np.median(areas.scale)) if len(y) else 1.0
    least = _NEGLIGIBLE * float(np.fmin(typical, greatest * (1 if v.all() else _NEGLIGIBLE)))
    profile = _Profile(areas, structure, z, z.T @ (weight * y))
    freedom = len(y) - z.shape[1]
    given, interior = effect_variance is not None, False
    if effect_variance is None:
        effect_variance = least
        if freedom:
            log_variance, interior = profile.maximise(np.log(least), np.log(greatest))
            effect_variance = float(np.exp(log_variance))
    beta = profile.solve(np.log([effect_variance]))[0][0] if z.size else profile.start
    fitted = z @ beta
    effect = structure.effect(effect_variance, areas.scale)
    information = observed_information(areas, fitted, effect, structure)
    coupling, se = np.zeros(len(y)), np.nan
    on_beta = (z.T * information.linear) @ z
    if interior:
        shared = z.T @ information.cross
        on_variance = information.variance.sum()
        left = on_variance - shared @ np.linalg.pinv(on_beta) @ shared
        if min(left, on_variance) > 0:
            coupling = information.cross / np.sqrt(on_variance)
            on_beta = on_beta - np.outer(shared, shared) / on_variance
            se = effect_variance / np.sqrt(left)
    covariance = basis @ np.linalg.pinv(on_beta) @ basis.T
    return StateFit(
        coefficients=basis @ beta,
        covariance=covariance if z.shape == areas.x.shape else np.full_like(covariance, np.nan),
        effect_variance=effect_variance,
        effect_variance_se=float(se),
        on_boundary=not given and effect_variance < 1.001 * least,
        degrees_of_freedom=freedom,
        converged=profile.converged,
        fitted=fitted,
        information=information.linear,
        coupling=coupling,
    )
