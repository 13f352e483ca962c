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
    prior: GammaPrior | None = None,
) -> GammaFit:
    """Predict change d_i under a gamma model with a scaled Poisson likelihood.

        D_i / phi_i | d_i ~ Poisson(d_i / phi_i),    phi_i about c * psu_weight_i
        d_i ~ Gamma(shape a_i, mean mu_i),           a_i = shape * (mu_i / reference)^(2 - power)
        mu_i = level * (mix * z_1i + (1 - mix) * z_2i)

    The first line is (3.6) of Wang, Fuller and Opsomer, V(D) proportional to E(D), used as a
    quasi-likelihood. Given the parameters, d_i is gamma with mean alpha D_i + (1 - alpha) mu_i,
    alpha = 1 / (1 + a_i phi_i / mu_i). The three parameters are integrated out by quadrature. The
    limits are those of a gamma with the posterior's mean and variance, and the lower one is zero
    unless the sample shows a gain. A loss is fitted as zero.

    Args:
        psu_weight: (areas,) the mean weight of a PSU; unused for an unsampled area.
        effect_power: the variance of d_i is proportional to mu_i to this power.
        prior: by default a weak one; `GammaFit.as_prior` gives one from a fit to other areas.
    """
    prior, sampled = prior or GammaPrior(), data.sampled
    weight = np.where(sampled, vector(psu_weight, "psu_weight", len(sampled)), 1.0)
    require(np.isfinite(weight) & (weight > 0), "A sampled area needs `psu_weight` > 0")
    if not 1 <= effect_power <= 2:
        raise EstimationError(f"`effect_power` must be between 1 and 2, not {effect_power}.")
    if not data.covariates.any():
        raise EstimationError("Every covariate is zero. Scale them to a change above zero.")
    # A mean of zero would leave no room for change that the sample then finds.
    z = np.maximum(data.covariates, _MEAN_FLOOR * data.covariates.mean())
    typical = z.mean(axis=1)
    reference = prior.reference or float(typical @ typical / typical.sum())
    tract = _tract(data, weight, prior.tract)
    phi = _dispersion(data, tract * weight)
    count, exposure = data.gain / phi, sampled / phi

    def mean_and_shape(theta: Floats) -> tuple[Floats, Floats]:
        level, mix, shape = theta.T[:, :, None]
        mu = np.exp(level) * (expit(mix) * z[:, 0] + expit(-mix) * z[:, 1])
        return mu, np.exp(shape) * (mu / reference) ** (2 - effect_power)

    def log_density(theta: Floats) -> Floats:
        mu, a = (values[:, sampled] for values in mean_and_shape(theta))
        y, odds = count[sampled], mu * exposure[sampled] / a
        terms = -betaln(a, y + 1) - np.log(a + y) - a * np.log1p(odds) - y * np.log1p(1 / odds)
        return terms.sum(axis=1) - (((theta - prior.mean) / prior.sd) ** 2).sum(axis=1) / 2

    nodes, mass = _quadrature(log_density, prior)
    mu, a = mean_and_shape(nodes)
    rate = a / mu + exposure
    means = (a + count) / rate
    estimate, synthetic, theta = mass @ means, mass @ mu, mass @ nodes
    shared = (means - estimate).T * np.sqrt(mass)
    mse = mass @ (means / rate) + (shared**2).sum(axis=1)
    lower, upper = (gammaincinv(estimate**2 / mse, p) * mse / estimate for p in (0.025, 0.975))
    blank = np.where(sampled, 0, np.nan)
    return GammaFit(
        estimate=estimate,
        mse=mse,
        lower=np.where(data.gain > 0, lower, 0),
        upper=np.maximum(upper, estimate),
        synthetic=synthetic,
        direct_weight=mass @ (exposure / rate),
        shared_error=shared,
        scale=FitScale(
            observed=data.gain + blank,
            fitted=synthetic,
            marginal_variance=mass @ (mu**2 / a) + phi * synthetic + blank,
            direct_variance=data.variance + blank,
            modelled_variance=tract * weight * np.abs(data.direct),
            sampling_variance=phi * estimate + blank,
            prediction_variance=mse,
        ),
        theta=theta,
        theta_sd=np.sqrt(mass @ (nodes - theta) ** 2),
        reference=reference,
        tract=tract,
    )
