"""The default level 2, which integrates over the effect variances and the national mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, softmax

from estimators._arrays import Floats
from estimators.two_level._between import (
    Quadratic,
    matrix_root,
    maximise_covariance,
    stack_sampled,
    times,
)
from estimators.two_level._conditional import conditional, linearised
from estimators.two_level._types import Areas, Pooled, StatePosterior, Structure
from estimators.two_level._within import LARGEST_SQUARED_CV, least_squares, typical_variance

_SPREADS = 0.35 * np.sqrt(2) ** np.arange(8)
"""The values of tau in log sigma_h^2 ~ N(mu, tau^2), 0.35 to 4, all equally likely beforehand."""
_TETHER = 20.0**-2
"""Direct estimates of zero would draw log values down for ever. So each is held to the starting
regression by a normal prior with this precision."""
_TINY = 1e-280


@dataclass(frozen=True)
class _VariancePrior:
    """G values of a state's effect variance, under each of K pairs (mu, tau)."""

    values: Floats
    given_pair: Floats
    """(K, G) probabilities."""
    log_pair: Floats
    """(K,) the log prior of the pairs."""

    def from_other_states(self, log_likelihood: Floats) -> tuple[float, Floats]:
        """From (H, G): the log marginal likelihood, and each state's log prior given the rest."""
        peak = log_likelihood.max(axis=1, keepdims=True)
        by_pair = np.log(np.exp(np.maximum(log_likelihood - peak, -300)) @ self.given_pair.T)
        joint = self.log_pair + by_pair.sum(axis=0)
        others = joint - by_pair
        others = np.exp(np.maximum(others - others.max(axis=1, keepdims=True), -300))
        return np.logaddexp.reduce(joint) + peak.sum(), np.log(others @ self.given_pair + _TINY)


def _variance_prior(least: float, scale: float, greatest: float, areas: int) -> _VariancePrior:
    """scale / (scale + exp(mu)) is uniform. The largest state's `areas` set the grid's step."""
    step = np.clip(2 * np.sqrt(2 / areas), 0.05, 0.5)
    grid = np.arange(np.log(greatest), np.log(least), -step)[::-1]
    mu, tau = (a.ravel() for a in np.meshgrid(np.arange(grid[-1], grid[0], -0.5), _SPREADS))
    # Values below the grid are all negligible, so its first cell stands for them.
    edges = np.concatenate([[-np.inf], grid + step / 2])
    given_pair = np.diff(ndtr((edges - mu[:, None]) / tau[:, None])) + 1e-15
    centred = mu - np.log(scale)
    return _VariancePrior(
        values=np.exp(grid),
        given_pair=given_pair / given_pair.sum(axis=1, keepdims=True),
        log_pair=centred - 2 * np.logaddexp(0, centred),
    )


class _LevelTwo:
    """The restricted likelihood of Sigma, in units where a typical state's V_h is the identity.

    The mean of the beta_h is integrated out as a normal distribution independent of the effect
    variances (variational Bayes). With known effect variances that is exactly REML.
    """

    def __init__(self, own: Quadratic, prior: _VariancePrior) -> None:
        self.own = own
        self.prior = prior
        self.probability = softmax(own.constant + prior.from_other_states(own.constant)[1], axis=1)

    def settle(self, between: Floats) -> float:
        """Alternate between the mean's distribution and the effect variances' until both rest."""
        self.marginal = marginal = self.own.of_mean(between)
        flat = marginal.information.reshape(*marginal.constant.shape, -1)
        for _ in range(200):
            weights = self.probability[:, None, :]
            self.shift = (weights @ marginal.shift)[:, 0]
            self.information = (weights @ flat).reshape(-1, *between.shape)
            self.covariance = np.linalg.inv(self.information.sum(axis=0))
            self.mean = self.covariance @ self.shift.sum(axis=0)
            square = (self.covariance + np.outer(self.mean, self.mean)).ravel()
            expected = marginal.constant + marginal.shift @ self.mean - flat @ square / 2
            value, self.log_prior = self.prior.from_other_states(expected)
            before, self.probability = self.probability, softmax(expected + self.log_prior, axis=1)
            if np.abs(self.probability - before).max() < 1e-6:
                break
        return value + np.linalg.slogdet(self.covariance)[1] / 2

    def adjusted(self, between: Floats) -> tuple[float, Floats]:
        """Its log times |Sigma| / |I + Sigma|^2, which keeps Sigma off zero and infinity."""
        value = self.settle(between)
        likely = self.probability > 1e-12
        weight, information = self.probability[likely], self.marginal.information[likely]
        score = self.marginal.shift[likely] - information @ self.mean
        unknown_mean = np.tensordot(weight, information @ self.covariance @ information, 1)
        gradient = (score.T * weight) @ score + unknown_mean - self.information.sum(axis=0)
        widened = np.eye(len(between)) + between
        value += np.linalg.slogdet(between)[1] - 2 * np.linalg.slogdet(widened)[1]
        return value, gradient / 2 + np.linalg.inv(between) - 2 * np.linalg.inv(widened)

    def posteriors(self, between: Floats, origin: Floats, basis: Floats) -> list[StatePosterior]:
        """Each state's own likelihood times what all the other states say of its parameters."""
        others = Quadratic(
            np.zeros(len(self.shift)),
            self.shift.sum(axis=0) - self.shift,
            self.information.sum(axis=0) - self.information,
        ).of_mean(between)
        precision = self.own.information + others.information[:, None]
        shift = self.own.shift + others.shift[:, None]
        covariance = np.linalg.inv(precision)
        mean = times(covariance, shift)
        gain = (mean * shift).sum(axis=-1) - np.linalg.slogdet(precision)[1]
        probability = softmax(self.log_prior + self.own.constant + gain / 2, axis=1)
        return [
            StatePosterior(
                probability=probability[h, kept] / probability[h, kept].sum(),
                effect_variance=self.prior.values[kept],
                coefficients=origin + mean[h, kept] @ basis.T,
                root=basis @ matrix_root(covariance[h, kept]),
            )
            for h, kept in enumerate(probability > 1e-10)
        ]


def _scaling(
    states: Sequence[Areas], structure: Structure
) -> tuple[Floats, Floats, _VariancePrior]:
    """An origin and basis for beta, and a grid of variances, all free of the user's units."""
    everything = stack_sampled(states)
    x, scale = everything.x, everything.scale
    y, v = linearised(everything, structure)
    typical = typical_variance(v, scale)
    origin, basis = least_squares(x, y, 1 / (scale + np.where(v > 0, v / typical, 0)))
    squares = (y - x @ origin) ** 2 / scale
    spread = squares.sum() / max(len(y) - basis.shape[1], 1)
    total = max(float(np.fmax(spread, typical)), 1e-20 * np.mean(y**2 / scale)) or 1.0
    greatest = max(400 * total, 4 * squares.max())
    if structure.lognormal:
        greatest = LARGEST_SQUARED_CV / float(np.median(scale))
        total = min(total, greatest / LARGEST_SQUARED_CV)
    sampled = [areas for areas in states if len(areas.x)]
    typicals = [typical_variance(linearised(a, structure)[1], a.scale) for a in sampled]
    least = max(1e-3 * np.nanmin([*typicals, total if v.all() else 1e-3 * total]), 1e-10 * total)
    prior = _variance_prior(least, total, greatest, max(len(areas.x) for areas in states))
    # One variance for all areas, by moments, gives the weights of a typical state.
    candidates = prior.values[:, None] * scale + v
    excess = (squares * scale / candidates).sum(axis=1) - (len(y) - basis.shape[1])
    common = np.exp(np.interp(0, -excess, np.log(prior.values)))
    return *least_squares(x, y, 1 / (common * scale + v) / len(sampled)), prior


def _expanded(
    areas: Areas, around: Floats, frame: tuple[Floats, Floats, Floats], structure: Structure
) -> tuple[Floats, Floats, Floats]:
    """One state's `Quadratic` terms at each effect variance; exact for the normal model."""
    origin, basis, variances = frame
    z, offset = areas.x @ basis, areas.x @ (origin - around)
    at = conditional(areas, areas.x @ around, structure.effect(variances, areas.scale), structure)
    return (
        (at.log_likelihood + offset * (at.score - at.curvature * offset / 2)).sum(axis=1),
        (at.score - at.curvature * offset) @ z,
        (z.T * (at.curvature + _TETHER * structure.lognormal)[:, None, :]) @ z,
    )


def _movement(areas: Areas, step: Floats, posterior: StatePosterior) -> tuple[float, float]:
    """The largest change in x'beta: as it is, and against its standard error if that is over 1."""
    change = np.abs(areas.x @ step)
    variance = posterior.probability @ ((areas.x @ posterior.root) ** 2).sum(axis=-1)
    return change.max(initial=0), (change / np.sqrt(np.maximum(variance, 1))).max(initial=0)


def pool_likelihoods(states: Sequence[Areas], structure: Structure | None = None) -> Pooled:
    """Level 2 from each state's whole likelihood, for intervals that cover.

    beta_h ~ N(beta, Sigma) and log sigma_h^2 ~ N(mu, tau^2). Sigma maximises an adjusted
    restricted likelihood; beta, mu, tau and every sigma_h^2 are integrated out, so no variance is
    ever taken as zero or as known. The log-normal likelihood is expanded about each state's
    current coefficients until they rest (Laplace's method).
    """
    structure = structure or Structure()
    sampled = [areas.sampled_only() for areas in states]
    origin, basis, prior = _scaling(sampled, structure)
    informed = sum(len(areas.x) > 0 for areas in sampled)
    # Only Louis's formula needs the full number of imputations.
    coarse = replace(structure, imputations=max(structure.imputations // 2, 45))
    around = np.tile(origin, (len(states), 1))
    between, converged = np.eye(basis.shape[1]), True
    length, last_steps = np.ones(len(states)), np.zeros_like(around)
    shape = (len(states), len(prior.values), *between.shape)
    own = Quadratic(np.empty(shape[:2]), np.empty(shape[:3]), np.empty(shape))
    plausible = np.ones(shape[:2], bool)
    for _ in range(60):
        # Variances that the data rule out keep their last expansion.
        for h, fresh in enumerate(plausible):
            terms = _expanded(sampled[h], around[h], (origin, basis, prior.values[fresh]), coarse)
            own.constant[h, fresh], own.shift[h, fresh], own.information[h, fresh] = terms
        level = _LevelTwo(own, prior)
        if informed > 1:
            between, converged = maximise_covariance(level.adjusted, between, singular=False)
        level.settle(between)
        posteriors = level.posteriors(between, origin, basis)
        if not structure.lognormal:
            break
        steps = np.array([p.probability @ p.coefficients for p in posteriors]) - around
        moves = np.array(
            [_movement(*each) for each in zip(sampled, steps, posteriors, strict=True)]
        )
        if moves[:, 1].max() < 5e-3:
            break
        for h, areas in enumerate(sampled):
            turned = (areas.x @ steps[h]) @ (areas.x @ last_steps[h]) < 0
            length[h] = length[h] * 0.6 if turned else min(1, length[h] * 1.3)
        around += steps * (length / np.maximum(moves[:, 0] / 2, 1))[:, None]
        last_steps, plausible = steps, level.probability > 1e-6
    else:
        converged = False
    return Pooled(
        mean=origin + basis @ level.mean,
        mean_covariance=basis @ level.covariance @ basis.T,
        between=basis @ between @ basis.T * (1 if informed > 1 else np.nan),
        states=tuple(posteriors),
        degrees_of_freedom=sum(len(areas.x) for areas in sampled) - basis.shape[1],
        converged=converged,
    )
