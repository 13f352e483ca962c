"""The area-level multinomial logit mixed model, with an independent effect for each category.

The model of Lopez-Vizcaino, Lombardia and Morales, which Wang, Berg, Zhu, Sun and DeMuth (2018)
compare theirs with. For area d and each category k but the reference r,

    y_d ~ Multinomial(n_d, p_d),    log(p_dk / p_dr) = x_dk' beta_k + u_dk,    u_dk ~ N(0, phi_k).

Penalised quasi-likelihood gives beta and u, and REML in its working linear model gives phi.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_softmax, logit, softmax

from estimators._arrays import Floats
from estimators._regression import matrix, require, shared_mse
from estimators._survey_limits import NORMAL
from estimators.errors import EstimationError

_ADDED_SHARE = 0.001
# On standardised covariates. It keeps the logits finite where a category is never seen.
_PRIOR_SD = 10.0
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-8, 50.0
_STEPS = 300


@dataclass(frozen=True)
class MultinomialFit:
    """The first four are (areas, categories). Rows of logits leave the reference out."""

    shares: Floats
    mse: Floats
    lower: Floats
    upper: Floats
    reference: int
    coefficients: Floats
    """(categories - 1, terms): the intercept, the log ratio of `amounts`, then `covariates`."""
    coefficient_se: Floats
    effect_variance: Floats
    """(categories - 1,) phi."""
    effect_variance_se: Floats
    _coefficient_error: Floats

    def mean_mse(self, weights: ArrayLike) -> Floats:
        """(categories,) the MSE of the shares' sum over areas with (areas,) weights."""
        errors = zip(self.mse.T, self._coefficient_error.swapaxes(0, 1), strict=True)
        return np.array([shared_mse(mse, shared, weights) for mse, shared in errors])


@dataclass(frozen=True)
class _Working:
    """The working linear model at one point. With W the multinomial information:"""

    precision: Floats
    """(areas, logits, logits) A = (W^-1 + Phi)^-1, which is zero in an unsampled area."""
    weighted: Floats
    """(areas, logits, coefficients) A X."""
    covariance: Floats
    """Q, of the coefficients."""
    beta: Floats
    residual: Floats
    """(areas, logits) A (z - X beta), which is u / phi."""

    def score(self) -> tuple[Floats, Floats]:
        """The slope of the restricted likelihood in phi, and its expected information."""
        rooted = self.weighted @ np.linalg.cholesky(self.covariance)
        explained = rooted @ rooted.swapaxes(1, 2)
        slope = (self.residual**2).sum(axis=0) - np.einsum("dkk->k", self.precision - explained)
        by_logit = rooted.transpose(1, 2, 0) @ rooted.swapaxes(0, 1)
        information = (self.precision * (self.precision - 2 * explained)).sum(axis=0)
        return slope / 2, (information + np.einsum("kij,lij->kl", by_logit, by_logit)) / 2


@dataclass(frozen=True)
class _Problem:
    counts: Floats
    """(areas, categories), the reference last."""
    design: Floats
    """(areas, logits, coefficients)"""

    def logits(self, beta: Floats, effects: Floats) -> Floats:
        return np.pad(self.design @ beta + effects, ((0, 0), (0, 1)))

    def objective(self, beta: Floats, effects: Floats, phi: Floats) -> float:
        likelihood = np.sum(self.counts * log_softmax(self.logits(beta, effects), axis=1))
        return float(likelihood - (np.sum(effects**2 / phi) + beta @ beta / _PRIOR_SD**2) / 2)

    def working(self, beta: Floats, effects: Floats, phi: Floats) -> _Working:
        logits, trials = self.logits(beta, effects), self.counts.sum(axis=1, keepdims=True)
        shares, identity = softmax(logits, axis=1)[:, :-1], np.eye(len(phi))
        information = (trials * shares)[:, :, None] * (identity - shares[:, None, :])
        # W is never inverted: it is singular where a share or the sample vanishes.
        damping = np.linalg.inv(identity + information * phi)
        precision = damping @ information
        response = _times(precision, logits[:, :-1])
        response += _times(damping, self.counts[:, :-1] - trials * shares)
        weighted, flat = precision @ self.design, self.design.reshape(-1, len(beta))
        prior = np.eye(len(beta)) / _PRIOR_SD**2
        covariance = np.linalg.inv(flat.T @ weighted.reshape(flat.shape) + prior)
        solved = covariance @ (flat.T @ response.ravel())
        return _Working(precision, weighted, covariance, solved, response - weighted @ solved)

    def mode(self, beta: Floats, effects: Floats, phi: Floats) -> tuple[Floats, Floats, _Working]:
        """Newton's method, halving any step that lowers the penalised likelihood."""
        for _ in range(_STEPS):
            working = self.working(beta, effects, phi)
            step, shift = working.beta - beta, phi * working.residual - effects
            if max(np.abs(step).max(), np.abs(shift).max()) < 1e-7:
                return working.beta, effects + shift, working
            now = self.objective(beta, effects, phi)
            while self.objective(beta + step, effects + shift, phi) < now - 1e-11 * (1 + abs(now)):
                step, shift = step / 2, shift / 2
            beta, effects = beta + step, effects + shift
        raise EstimationError("The logits did not converge. Merge the rarest categories.")


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _score(working: _Working, phi: Floats, adjusted: bool) -> tuple[Floats, Floats]:
    slope, information = working.score()
    if adjusted:
        slope = slope + 1 / (2 * phi) - 1 / (4 * np.sqrt(phi))
        information = information + np.diag(1 / (2 * phi**2))
    return slope, information + 1e-12 * np.eye(len(phi))


def _solve(problem: _Problem, adjusted: bool) -> tuple[Floats, Floats, _Working]:
    """Fisher scoring for phi. A component that overshoots takes shorter steps."""
    areas, logits, terms = problem.design.shape
    beta, effects, phi = np.zeros(terms), np.zeros((areas, logits)), np.full(logits, 0.3)
    pace, last = np.ones(logits), np.zeros(logits)
    for _ in range(_STEPS):
        beta, effects, working = problem.mode(beta, effects, phi)
        slope, information = _score(working, phi, adjusted)
        free = np.where(slope < 0, phi > _LEAST_VARIANCE, phi < _MOST_VARIANCE)
        step = np.zeros(logits)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], slope[free])
        if np.all(np.abs(step) <= 1e-6 * phi + _LEAST_VARIANCE / 10):
            return effects, phi, working
        pace = np.where(step * last < 0, pace / 2, np.minimum(pace * 1.25, 1))
        moved = np.clip(phi + pace * step, phi / 10, phi * 10)
        phi, last = moved.clip(_LEAST_VARIANCE, _MOST_VARIANCE), step
    raise EstimationError(
        "The variances of the area effects did not converge. Merge the rarest categories, or use "
        "fewer covariates."
    )


def _terms(
    amounts: ArrayLike | None, covariates: ArrayLike | None, areas: int, order: list[int]
) -> Floats:
    """(areas, logits, terms) predictors in their own units, the intercept first."""
    terms = [np.ones((areas, len(order) - 1))]
    if amounts is not None:
        given = matrix(amounts, "amounts", areas)
        if given.shape[1] != len(order):
            raise EstimationError("`amounts` needs one column for each category.")
        usable = np.asarray((given >= 0).all(axis=1) & given.any(axis=1))
        require(usable, "An area's `amounts` must be zero or more, and not all zero")
        logs = np.log(given / given.sum(axis=1, keepdims=True) + _ADDED_SHARE)[:, order]
        terms.append(logs[:, :-1] - logs[:, -1:])
    if covariates is not None:
        terms += [
            column[:, None] * terms[0] for column in matrix(covariates, "covariates", areas).T
        ]
    return np.stack(terms, axis=2)


def _standardising(terms: Floats) -> Floats:
    """(logits, terms, terms) T such that x' T is centred and scaled. A constant term drops out."""
    mean, sd = terms.mean(axis=0), terms.std(axis=0)
    scale = np.divide(1, sd, out=np.zeros(sd.shape), where=sd > 1e-12 * np.abs(mean))
    change = scale[:, :, None] * np.eye(terms.shape[2])
    change[:, 0, :] = -mean * scale
    change[:, 0, 0] = 1
    return change


def multinomial(
    counts: ArrayLike,
    amounts: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    *,
    reference: int | None = None,
    method: Literal["adjusted", "reml"] = "adjusted",
) -> MultinomialFit:
    """Predict each area's shares.

    The logits' MSE is g1 + g2 + 2 g3 of the working model: with L = I - Phi A, these are L Phi,
    L X Q X' L' and L (A o Var(phi)) L'. The delta method carries it to the shares, and the 95%
    limits are symmetric in each share's own logit.

    Args:
        counts: (areas, categories) direct shares times effective sample sizes. They need not be
            whole, and a row of zeros is an unsampled area.
        amounts: (areas, categories) another source's amounts. With s their shares,
            log((s_k + 0.001) / (s_r + 0.001)) predicts logit k.
        covariates: (areas, p) further predictors of every logit.
        reference: the position of r. By default, the category with the greatest count.
        method: "adjusted" multiplies the restricted likelihood by sd exp(-sd / 2) for each
            effect's standard deviation, which keeps it away from zero.
    """
    y = np.asarray(counts, dtype=float)
    if y.ndim != 2 or y.shape[1] < 2:
        raise EstimationError("`counts` must be areas by two or more categories.")
    require(np.asarray((np.isfinite(y) & (y >= 0)).all(axis=1)), "A count must be zero or more")
    if not y.any():
        raise EstimationError("No area has a sample, so there is nothing to fit.")
    if method not in ("adjusted", "reml"):
        raise EstimationError(f'`method` must be "adjusted" or "reml", not {method!r}.')
    areas, categories = y.shape
    reference = int(y.sum(axis=0).argmax()) if reference is None else reference
    if reference not in range(categories):
        raise EstimationError("`reference` must be a category's position, counting from 0.")
    order = [*(k for k in range(categories) if k != reference), reference]
    terms, identity = _terms(amounts, covariates, areas, order), np.eye(categories - 1)
    change = _standardising(terms)
    design = np.einsum("dkp,kpq,kl->dklq", terms, change, identity, optimize=True)
    problem = _Problem(y[:, order], design.reshape(areas, categories - 1, -1))
    effects, phi, working = _solve(problem, method == "adjusted")

    phi_covariance = np.linalg.inv(_score(working, phi, method == "adjusted")[1])
    shares = softmax(problem.logits(working.beta, effects), axis=1)
    slopes = (shares[:, :, None] * (np.eye(categories) - shares[:, None, :]))[:, :, :-1]
    left = slopes @ (identity - phi[:, None] * working.precision)
    root = np.linalg.cholesky(working.covariance)
    shared = left @ problem.design @ root
    mse = np.sum(left * phi * slopes, axis=2) + np.sum(shared**2, axis=2)
    mse += 2 * np.sum((left @ (working.precision * phi_covariance)) * left, axis=2)
    inner = shares.clip(1e-300, 1 - 1e-16)
    reach = NORMAL * np.sqrt(mse) / (inner * (1 - inner))
    back = np.argsort(order)
    return MultinomialFit(
        shares[:, back],
        mse[:, back],
        np.minimum(expit(logit(inner) - reach), shares)[:, back],
        np.maximum(expit(logit(inner) + reach), shares)[:, back],
        reference,
        _times(change, working.beta.reshape(categories - 1, -1)),
        np.linalg.norm(change @ root.reshape(categories - 1, -1, len(root)), axis=2),
        np.where(phi > _LEAST_VARIANCE, phi, 0.0),
        np.sqrt(np.diag(phi_covariance)),
        shared[:, back],
    )
