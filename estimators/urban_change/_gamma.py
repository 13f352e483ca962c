"""A gamma model for the change in acres, whose direct estimates count scattered tracts."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import betaln, expit, gammaincinv, softmax

from estimators._arrays import Floats
from estimators._regression import require, vector
from estimators.errors import EstimationError
from estimators.urban_change._types import ChangeData, ChangeFit, FitScale

_NODES = 7
_MEAN_FLOOR = 0.002
_OWN_VARIANCE_AT = 10.0
_POOL_TRACTS = 5.0
_OUTLIER_SHAPE = 0.3
_OUTLIER_EXCESS = 2.0
_LEAST_SHAPE = 0.04
_BORROWED_SD = (1.0, 0.7, 0.5)


@dataclass(frozen=True)
class GammaPrior:
    """Independent normal priors on log(level), logit(mix) and log(shape)."""

    mean: tuple[float, float, float] = (0.0, 0.0, 1.0)
    sd: tuple[float, float, float] = (1.0, 1.4, 1.0)
    reference: float | None = None
    """The mean change at which the shape applies. By default, sum(z^2) / sum(z)."""
    tract: float | None = None
    """A value of c from elsewhere, which counts as five sampled tracts."""


@dataclass(frozen=True)
class GammaFit(ChangeFit):
    """Posterior summaries of the gamma model."""

    outlier_probability: Floats
    """(areas,) the posterior probability that population does not explain the area's change."""
    theta: Floats
    """(3,) posterior means of log(level), logit(mix) and log(shape)."""
    theta_sd: Floats
    reference: float
    """The mean change at which the shape applies."""
    tract: float
    """c: the sampling variance of a change d is c * psu_weight * d."""

    def as_prior(self) -> GammaPrior:
        """The prior for a state that borrows from this fit. Its level stays its own."""
        mean = 0.0, float(self.theta[1]), float(self.theta[2])
        return GammaPrior(mean, _BORROWED_SD, self.reference, self.tract)


def _tract(data: ChangeData, weight: Floats, outside: float | None) -> float:
    rows = data.measured
    variance, size = data.variance[rows].sum(), weight[rows] @ np.abs(data.direct[rows])
    if not (variance > 0 and size > 0):
        if outside is None:
            raise EstimationError(
                "No area has both a change and a sampling variance, so the size of a tract is "
                "unknown. Give a `prior` with a `tract`."
            )
        return outside
    own = float(variance / size)
    if outside is None:
        return own
    seen = float((np.abs(data.direct) / weight)[rows].sum()) / max(own, outside)
    return (seen * own + _POOL_TRACTS * outside) / (seen + _POOL_TRACTS)


def _dispersion(data: ChangeData, modelled: Floats) -> Floats:
    """phi: the variance model's, giving way to the area's own as its sampled tracts grow many."""
    pseudo = _OWN_VARIANCE_AT * modelled
    own = (data.variance + pseudo * modelled) / (np.abs(data.direct) + pseudo)
    return np.where(data.measured, own, modelled)


def _quadrature(
    log_density: Callable[[Floats], Floats], prior: GammaPrior
) -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes and weights for the posterior, centred and scaled at its mode."""
    step, axes = 1e-3, np.eye(3)

    def slopes(points: Floats) -> Floats:
        around = points[:, None] + step * np.concatenate([axes, -axes])
        values = log_density(around.reshape(-1, 3)).reshape(len(points), 2, 3)
        return (values[:, 0] - values[:, 1]) / (2 * step)

    mode = minimize(
        lambda theta: -log_density(theta[None])[0],
        np.array(prior.mean),
        jac=lambda theta: -slopes(theta[None])[0],
        method="L-BFGS-B",
        bounds=[(-30, 30)] * 3,
        options={"ftol": 1e-13, "gtol": 1e-4},
    ).x
    hessian = (slopes(mode - step * axes) - slopes(mode + step * axes)) / (2 * step)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = vectors / np.sqrt(np.maximum(values, 0.5 / max(prior.sd) ** 2))
    if not np.linalg.norm(slopes(mode[None])[0] @ root) < 0.5:
        raise EstimationError(
            "The gamma model's posterior mode was not found. Check that the covariates are in the "
            "unit of the change."
        )
    line, line_weights = hermegauss(_NODES)
    grid = np.array(list(product(range(_NODES), repeat=3)))
    nodes = mode + line[grid] @ root.T
    log_weights = (np.log(line_weights) + line**2 / 2)[grid].sum(axis=1)
    return nodes, softmax(log_weights + log_density(nodes))


def gamma_model(
    data: ChangeData,
    psu_weight: ArrayLike,
    *,
    effect_power: float = 1.6,
    outlier_share: float = 0.1,
    prior: GammaPrior | None = None,
) -> GammaFit:
    """Predict change d_i under a gamma model with a scaled Poisson likelihood.

        D_i / phi_i | d_i ~ Poisson(d_i / phi_i),    phi_i about c * psu_weight_i
        d_i ~ Gamma(shape a_i, mean mu_i),           a_i = shape * (mu_i / reference)^(2 - power)
        mu_i = level * (mix * z_1i + (1 - mix) * z_2i)

    The first line is (3.6) of Wang, Fuller and Opsomer, V(D) proportional to E(D), used as a
    quasi-likelihood. Mines, plants and bases grow without people, so with probability
    `outlier_share` d_i has instead the shape 0.3 and the mean mu_i + 2 * level * mean(z).

    Given the parameters and the kind of area, d_i is gamma with mean alpha D_i + (1 - alpha) mu_i,
    alpha = 1 / (1 + a_i phi_i / mu_i). The three parameters are integrated out by quadrature. The
    limits are those of a gamma with the posterior's mean and variance, and the lower one is zero
    unless the sample shows a gain. A loss is fitted as zero.

    Args:
        psu_weight: (areas,) the mean weight of a PSU; unused for an unsampled area.
        effect_power: the variance of d_i is proportional to mu_i to this power.
        outlier_share: the prior probability that an area is an outlier.
        prior: by default a weak one; `GammaFit.as_prior` gives one from a fit to other areas.
    """
    prior, sampled = prior or GammaPrior(), data.sampled
    weight = np.where(sampled, vector(psu_weight, "psu_weight", len(sampled)), 1.0)
    require(np.isfinite(weight) & (weight > 0), "A sampled area needs `psu_weight` > 0")
    if not 1 <= effect_power <= 2:
        raise EstimationError(f"`effect_power` must be between 1 and 2, not {effect_power}.")
    if not 0 <= outlier_share < 1:
        raise EstimationError(f"`outlier_share` must be from 0 to below 1, not {outlier_share}.")
    if not data.covariates.any():
        raise EstimationError("Every covariate is zero. Scale them to a change above zero.")
    # A mean of zero would leave no room for change that the sample then finds.
    z = np.maximum(data.covariates, _MEAN_FLOOR * data.covariates.mean())
    typical = z.mean(axis=1)
    reference = prior.reference or float(typical @ typical / typical.sum())
    tract = _tract(data, weight, prior.tract)
    phi = _dispersion(data, tract * weight)
    count, exposure = data.gain / phi, sampled / phi
    # With no sample to rule it out, a sliver would be given part of an average area's change.
    excess = _OUTLIER_EXCESS * np.where(sampled, typical.mean(), typical.clip(max=typical.mean()))
    shares = np.array([1 - outlier_share, outlier_share])[:, None, None]

    def kinds(theta: Floats) -> tuple[Floats, Floats, Floats]:
        """(2, nodes, areas) mean, shape and log likelihood for an ordinary area and an outlier."""
        level, mix, shape = theta.T[:, :, None]
        usual = np.exp(level) * (expit(mix) * z[:, 0] + expit(-mix) * z[:, 1])
        mu = np.array([usual, usual + np.exp(level) * excess])
        a = np.full_like(mu, _OUTLIER_SHAPE)
        a[0] = np.exp(shape) * (usual / reference) ** (2 - effect_power)
        odds = mu / phi / a
        fit = -betaln(a, count + 1) - np.log(a + count) - a * np.log1p(odds)
        with np.errstate(divide="ignore"):
            return mu, a, np.log(shares) + sampled * (fit - count * np.log1p(1 / odds))

    def log_density(theta: Floats) -> Floats:
        distance = (((theta - prior.mean) / prior.sd) ** 2).sum(axis=1)
        return np.logaddexp(*kinds(theta)[2]).sum(axis=1) - distance / 2

    nodes, mass = _quadrature(log_density, prior)
    mu, a, likelihood = kinds(nodes)
    chance, rate = softmax(likelihood, axis=0), a / mu + exposure
    means = (a + count) / rate

    def average(values: Floats) -> Floats:
        return mass @ (chance * values).sum(axis=0)

    estimate, synthetic, theta = average(means), mass @ mu[0], mass @ nodes
    mse = average(means / rate + (means - estimate) ** 2)
    shared = ((chance * means).sum(axis=0) - estimate).T * np.sqrt(mass)
    # Below this shape a gamma's upper limit falls as its variance grows.
    matched = np.maximum(estimate**2 / mse, _LEAST_SHAPE)
    lower, upper = (gammaincinv(matched, p) * estimate / matched for p in (0.025, 0.975))
    blank = np.where(sampled, 0, np.nan)
    return GammaFit(
        estimate=estimate,
        mse=mse,
        lower=np.where(data.gain > 0, lower, 0),
        upper=upper,
        synthetic=synthetic,
        direct_weight=average(exposure / rate),
        shared_error=shared,
        scale=FitScale(
            observed=data.gain + blank,
            fitted=synthetic,
            marginal_variance=mass @ (mu[0] ** 2 / a[0]) + phi * synthetic + blank,
            direct_variance=data.variance + blank,
            modelled_variance=tract * weight * np.abs(data.direct),
            sampling_variance=phi * estimate + blank,
            prediction_variance=mse,
        ),
        outlier_probability=mass @ chance[1],
        theta=theta,
        theta_sd=np.sqrt(mass @ (nodes - theta) ** 2),
        reference=reference,
        tract=tract,
    )
