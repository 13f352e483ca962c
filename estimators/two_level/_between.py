"""The level 2 likelihood of beta_h ~ N(mean, Sigma), and the paper's estimator of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from estimators._arrays import Floats
from estimators.errors import EstimationError
from estimators.two_level._types import Areas, Pooled, StateFit, StatePosterior, Structure
from estimators.two_level._within import fit_state, least_squares

Objective = Callable[[Floats], tuple[float, Floats]]
"""A function's value and gradient at a covariance matrix."""

_REACH = 4.0


def times(matrices: NDArray[np.floating], vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def matrix_root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


@dataclass(frozen=True)
class Quadratic:
    """Log-likelihoods of coefficients b, stacked: constant + shift'b - b'(information)b / 2.

    This form needs no inverse, so a state with fewer areas than coefficients takes part.
    """

    constant: Floats
    shift: Floats
    information: Floats

    def at(self, b: Floats) -> Floats:
        return self.constant + (self.shift - self.information @ b / 2) @ b

    def of_mean(self, between: Floats) -> "Quadratic":
        """The log-likelihoods of the mean of b ~ N(mean, between)."""
        widened = np.eye(len(between)) + self.information @ between
        inverse = np.linalg.inv(widened)
        shift = times(inverse, self.shift)
        gain = (self.shift @ between * shift).sum(axis=-1) - np.linalg.slogdet(widened)[1]
        return Quadratic(self.constant + gain / 2, shift, inverse @ self.information)


def stack_sampled(states: Sequence[Areas]) -> Areas:
    """The sampled areas of all states as one."""
    if len({areas.x.shape[1] for areas in states}) > 1:
        raise EstimationError("Every state must have the same covariates in the same order.")
    if not any(areas.x[areas.sampled].any() for areas in states):
        raise EstimationError(
            "No area has both a direct estimate and a covariate other than zero. Supply direct "
            "estimates, or keep the intercept."
        )
    columns = zip(*((a.direct, a.variance, a.x, a.scale) for a in states), strict=True)
    return Areas(*map(np.concatenate, columns)).sampled_only()


def _search(objective: Objective, start: Floats, singular: bool) -> tuple[Floats, bool]:
    """Quasi-Newton over a Cholesky factor, in units of the start's and within reach of it."""
    rows, columns = np.tril_indices(len(start))
    diagonal, unit = rows == columns, np.linalg.cholesky(start)
    positive = diagonal & (not singular)

    def root_of(free: Floats) -> Floats:
        factor = np.zeros_like(start)
        factor[rows, columns] = np.where(positive, np.exp(free), np.sinh(free))
        return unit @ factor

    def loss(free: Floats) -> tuple[float, Floats]:
        # Level beyond the reach, since L-BFGS-B's own bounds make its first step a leap.
        near = np.clip(free, -_REACH, _REACH)
        root = root_of(near)
        value, gradient = objective(root @ root.T)
        stretch = np.where(positive, np.exp(near), np.cosh(near)) * (near == free)
        return -value, -2 * (unit.T @ gradient @ root)[rows, columns] * stretch

    first = np.arcsinh(1.0) * (diagonal & singular)
    options = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-6 if singular else 1e-3, "maxcor": 30}
    found = minimize(loss, first, jac=True, method="L-BFGS-B", options=options)
    root = root_of(np.clip(found.x, -_REACH, _REACH))
    return root @ root.T, np.abs(found.x).max() < _REACH and np.abs(found.jac).max() < 1e-2


def maximise_covariance(objective: Objective, start: Floats, singular: bool) -> tuple[Floats, bool]:
    """Maximise a function of a covariance matrix, which may end `singular` or may not."""
    for _ in range(8):
        found, converged = _search(objective, start, singular)
        if converged:
            break
        start = found + np.eye(len(found)) * (0.01 + 1e-9 * np.trace(found))
    return found, bool(converged)


def _with_variances(
    states: Sequence[Areas], fits: Sequence[StateFit], structure: Structure
) -> list[StateFit]:
    """Give a state with no degrees of freedom the mean effect variance of the others."""
    freedom = [fit.degrees_of_freedom for fit in fits]
    if not any(freedom):
        raise EstimationError(
            "No state has more sampled areas than coefficients, so maximum likelihood cannot "
            "estimate the area variance. Use fewer covariates, or the integrated fit."
        )
    mean = float(np.average([fit.effect_variance for fit in fits], weights=freedom))
    return [
        fit if fit.degrees_of_freedom else fit_state(areas, structure, mean)
        for areas, fit in zip(states, fits, strict=True)
    ]


def _normal_approximation(z: Floats, fit: StateFit, offset: Floats) -> tuple[Floats, Floats]:
    coupled = z.T @ fit.coupling
    information = (z.T * fit.information) @ z - np.outer(coupled, coupled)
    root = matrix_root(information)  # imputation can leave a direction slightly negative
    estimate = np.linalg.lstsq(z, fit.fitted - offset)[0]
    return root @ (root.T @ estimate), root @ root.T


def pool_fits(
    states: Sequence[Areas],
    structure: Structure | None = None,
    fits: Sequence[StateFit] | None = None,
) -> Pooled:
    """The paper's level 2: maximum likelihood for beta_hat_h ~ N(beta, V_h + Sigma), then (13).

    `fits` are the states' level 1 fits, made here unless given. Each state keeps its own effect
    variance, and beta and Sigma count as known, as in (16). One state alone keeps its own fit.
    """
    structure = structure or Structure()
    everything = stack_sampled(states)
    fits = _with_variances(states, fits or [fit_state(a, structure) for a in states], structure)
    informed = sum(areas.sampled.any() for areas in states)
    weight = np.abs(np.concatenate([fit.information for fit in fits])) / informed
    origin, basis = least_squares(everything.x, np.concatenate([f.fitted for f in fits]), weight)
    parts = [
        _normal_approximation(areas.x[areas.sampled] @ basis, fit, areas.x[areas.sampled] @ origin)
        for areas, fit in zip(states, fits, strict=True)
    ]
    own = Quadratic(np.zeros(len(states)), *map(np.array, zip(*parts, strict=True)))

    def best_mean(between: Floats) -> tuple[Quadratic, Floats, Floats]:
        marginal = own.of_mean(between)
        covariance = np.linalg.pinv(marginal.information.sum(axis=0))
        return marginal, covariance @ marginal.shift.sum(axis=0), covariance

    def objective(between: Floats) -> tuple[float, Floats]:
        marginal, mean, _ = best_mean(between)
        score = marginal.shift - marginal.information @ mean
        return marginal.at(mean).sum(), (score.T @ score - marginal.information.sum(axis=0)) / 2

    between, converged = np.zeros((basis.shape[1],) * 2), True
    if informed > 1:
        between, converged = maximise_covariance(objective, np.eye(len(between)), singular=True)
    marginal, mean, mean_covariance = best_mean(between)
    means = mean + (marginal.shift - marginal.information @ mean) @ between
    covariances = between - between @ marginal.information @ between
    if informed == 1:
        covariances = covariances + mean_covariance
    posteriors = tuple(
        StatePosterior(
            probability=np.ones(1),
            effect_variance=np.array([fit.effect_variance]),
            coefficients=(origin + basis @ state_mean)[None],
            root=(basis @ matrix_root(covariance))[None],
        )
        for fit, state_mean, covariance in zip(fits, means, covariances, strict=True)
    )
    return Pooled(
        mean=origin + basis @ mean,
        mean_covariance=basis @ mean_covariance @ basis.T,
        between=basis @ between @ basis.T * (1 if informed > 1 else np.nan),
        states=posteriors,
        degrees_of_freedom=len(everything.x) - basis.shape[1],
        converged=converged and all(fit.converged for fit in fits),
    )
