"""Each variant's data, covariates and priors for the sticks."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from estimators._arrays import Floats
from estimators._regression import matrix, require
from estimators.composition._car import Car
from estimators.composition._chains import Prior, Stick
from estimators.composition._direct import DirectShares, break_sticks, design_effects, remaining
from estimators.composition._kernel import BETA, BETA_AND_VARIANCE, BINOMIAL
from estimators.composition._options import CompositionModel
from estimators.errors import EstimationError

_FAMILIES = {"effective": BINOMIAL, "m1": BETA, "m2": BETA_AND_VARIANCE}
_LEAST_COVARIATE_SHARE = 1e-4
_VAGUE = 10.0
_LEAST_VARIANCES = 3


def covariate_logits(direct: DirectShares, model: CompositionModel) -> Floats | None:
    """(areas, sticks) the logits of the covariates' own sticks."""
    if model.covariates is None:
        return None
    amounts = matrix(model.covariates, "covariates", len(direct.shares))
    if amounts.shape != direct.shares.shape:
        raise EstimationError("`covariates` needs one column for each category.")
    total = amounts.sum(axis=1)
    require(np.min(amounts, axis=1) >= 0, "`covariates` must be zero or more")
    require(total > 0, "An area's `covariates` must not all be zero")
    shares = np.maximum(amounts[:, direct.order] / total[:, None], _LEAST_COVARIATE_SHARE)
    return np.log(shares[:, :-1] / remaining(shares)[:, 1:])


def _standardised(model: CompositionModel, areas: int) -> Floats:
    if model.extra_covariates is None:
        return np.empty((areas, 0))
    columns = matrix(model.extra_covariates, "extra_covariates", areas)
    sd = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    return (columns - columns.mean(axis=0)) / sd


def _informative_prior(has_covariate: bool, extras: int) -> Prior:
    """A covariate is expected to be about right; the data can overrule that."""
    mean, sd, sigma = ([0.0, 1.0], [1.0, 0.3], 0.7) if has_covariate else ([0.0], [3.0], 1.5)
    return Prior(np.r_[mean, np.zeros(extras)], np.r_[sd, np.full(extras, 0.5)], sigma, 4.0)


def _effect_scale(logits: Floats) -> Floats:
    """On the logit scale a map errs most where a category is rare or nearly everything."""
    return np.maximum(4 * expit(logits) * expit(-logits), 0.02) ** (-1 / 3)


def _as_beta(
    stick: Stick, k: int, direct: DirectShares, model: CompositionModel, family: int
) -> Stick:
    """The stick under M1 or M2, if enough areas have a variance to say what its dispersion is."""
    variance = direct.stick_variance[:, k]
    usable = (stick.z > 0) & (stick.z < 1) & (variance > 0)
    if usable.sum() < _LEAST_VARIANCES:
        return stick
    zero = np.broadcast_to(np.asarray(model.zero_share, dtype=float), stick.z.shape)
    require((zero > 0) & (zero < 0.5), "`zero_share` must lie between 0 and 0.5")
    shares = np.nan_to_num(direct.shares[:, direct.order[k:]])
    shares = np.where(shares > 0, shares, zero[:, None])
    z = shares[:, 0] / shares.sum(axis=1)
    size = np.where(usable, z * (1 - z) / np.where(usable, variance, 1), stick.trials)
    terms = stick.design.shape[1]
    vague = Prior(np.zeros(terms), np.full(terms, _VAGUE))
    return replace(
        stick,
        family=family,
        z=z,
        scale=np.ones(len(z)),
        prior=vague,
        phi=np.maximum(size - 1, 1.0),
        variance=np.where(usable, variance, np.nan),
        df=np.where(usable & (family == BETA_AND_VARIANCE), direct.psus, 0.0),
    )


def sticks_of(direct: DirectShares, model: CompositionModel, structure: Car) -> list[Stick]:
    """An area in which nothing remains at a stick says nothing about it."""
    if model.variant not in _FAMILIES:
        raise EstimationError(f"`variant` must be one of {', '.join(_FAMILIES)}.")
    areas = len(direct.shares)
    shares = np.nan_to_num(direct.shares[:, direct.order])
    z = np.nan_to_num(break_sticks(shares), nan=0.5)
    sizes = direct.equivalent_psus[:, None] / design_effects(direct)[direct.order]
    trials = remaining(shares) * sizes
    logits, extras = covariate_logits(direct, model), _standardised(model, areas)
    prior = _informative_prior(logits is not None, extras.shape[1])
    sticks = []
    for k in range(z.shape[1]):
        covariate = [] if logits is None else [logits[:, k]]
        stick = Stick(
            family=BINOMIAL,
            z=z[:, k],
            trials=trials[:, k],
            design=np.column_stack([np.ones(areas), *covariate, extras]),
            structure=structure,
            scale=np.ones(areas) if logits is None else _effect_scale(logits[:, k]),
            prior=prior,
            phi=np.ones(areas),
            variance=np.full(areas, np.nan),
            df=np.zeros(areas),
        )
        family = _FAMILIES[model.variant]
        sticks.append(stick if family == BINOMIAL else _as_beta(stick, k, direct, model, family))
    return sticks
