"""The fit of all sticks, and the shares that they make."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from estimators._arrays import Bools, Floats
from estimators._regression import require, vector
from estimators.composition._car import car, symmetric_weights
from estimators.composition._chains import Stick, StickDraws, sample_stick
from estimators.composition._checks import Moran, deviance, moran, replicate_z, sampling_variance
from estimators.composition._direct import DirectShares, design_effects
from estimators.composition._kernel import BETA, BETA_AND_VARIANCE, BINOMIAL
from estimators.composition._options import CompositionModel, Sampling, Variant
from estimators.composition._sticks import sticks_of
from estimators.errors import EstimationError

_VARIANTS: dict[int, Variant] = {BINOMIAL: "effective", BETA: "m1", BETA_AND_VARIANCE: "m2"}
_CHECK_DRAWS = 1000
_LEAST_SHARE = 1e-30


class ConvergenceError(EstimationError):
    """The chains of one stick never agreed. Positions count from 0."""

    def __init__(self, category: int, area: int | None, reason: str) -> None:
        super().__init__(category, area, reason)
        self.category, self.area, self.reason = category, area, reason

    def __str__(self) -> str:
        place = "" if self.area is None else f" in area {self.area}"
        return f"The chains for category {self.category} did not converge{place}: {self.reason}."


@dataclass(frozen=True)
class StickFit:
    """One stick: a category's part of what the earlier categories leave."""

    category: int
    variant: Variant
    """What was fitted: "effective" stands in where M1 or M2 has under three variances."""
    parameters: dict[str, Floats]
    """Draws of beta[j], delta and rho and, under M2, of gamma[j] and delta_phi."""
    design_effect: float
    fitted: Floats
    """(areas,) alpha by the regression alone."""
    residual: Floats
    """(areas,) z less `fitted`, standardised by sampling and area variance. NaN if unobserved."""
    sampling_variance: Floats
    """(areas,) the variance of z that the model takes."""
    imputed: Bools
    """(areas,) observed areas for which M1 or M2 had no usable variance of z."""
    moran_regression: Moran
    """Of `residual`: the pattern that the covariates leave for the spatial effect."""
    moran_model: Moran
    """Of z less its posterior mean, standardised: the pattern that the whole model leaves."""
    dic: float
    effective_parameters: float
    rhat: float
    """The largest among the areas and parameters."""
    ess: float
    """The smallest."""
    sweeps: int


@dataclass(frozen=True)
class CompositionFit:
    """The posterior of the shares, before benchmarking, in the categories' given order."""

    mean: Floats
    """(areas, categories), as are the next three."""
    variance: Floats
    lower: Floats
    """The 2.5% quantile."""
    upper: Floats
    draws: np.ndarray
    """(draws, areas, categories) in single precision, one chain after another."""
    p_values: Floats
    """(categories,) the chance that a new sample's state share exceeds this sample's."""
    sticks: tuple[StickFit, ...]

    @property
    def dic(self) -> float:
        """Compares fits of the same sticks: M1 with M2, or `effective` with itself."""
        return sum(stick.dic for stick in self.sticks)


def _parameters(stick: Stick, values: np.ndarray) -> dict[str, Floats]:
    """Name the parameters in (draws, layers, areas + coefficients + 2) draws."""
    named: dict[str, Floats] = {}
    for layer, (slope, spread) in zip(
        values[:, :, len(stick.z) :].astype(float).swapaxes(0, 1),
        [("beta", "delta"), ("gamma", "delta_phi")],
        strict=False,
    ):
        named |= {f"{slope}[{j}]": column for j, column in enumerate(layer.T[:-2])}
        named[spread] = layer[:, -2] ** 2
        if spread == "delta" and len(stick.structure.rho) > 1:
            named["rho"] = stick.structure.rho[layer[:, -1].astype(int)]
    return named


def _failure(category: int, areas: int, run: StickDraws, sampling: Sampling) -> ConvergenceError:
    rhat, ess = np.nanmax(run.rhat), np.nanmin(run.ess)
    worst = np.nanargmax(run.rhat) if rhat > sampling.max_rhat else np.nanargmin(run.ess)
    reason = (
        f"after {run.sweeps:,} sweeps R-hat is {rhat:.3f} (at most {sampling.max_rhat} passes) "
        f"and the effective sample size is {ess:,.0f} (at least {sampling.min_ess:,g} passes)"
    )
    return ConvergenceError(category, int(worst) if worst < areas else None, reason)


def _logits_and_dispersions(stick: Stick, values: np.ndarray) -> tuple[Floats, Floats]:
    """(draws, areas) each, from as many evenly spaced draws as the checks need."""
    chosen = values[:: -(-len(values) // _CHECK_DRAWS), :, : len(stick.z)].astype(float)
    if chosen.shape[1] == 1:
        return chosen[:, 0], np.broadcast_to(stick.phi, chosen[:, 0].shape)
    return chosen[:, 0], np.where(stick.df > 0, np.exp(chosen[:, 1]), stick.phi)


def _summary(stick: Stick, run: StickDraws, category: int, design_effect: float) -> StickFit:
    values = run.values.reshape(-1, *run.values.shape[2:])
    eta, phi = _logits_and_dispersions(stick, values)
    typical_phi = np.exp(np.log(phi).mean(axis=0))
    mean_deviance = float(deviance(stick, eta, phi).mean())
    freedom = mean_deviance - float(deviance(stick, eta.mean(axis=0), typical_phi))
    regression = stick.design @ values[:, 0, len(stick.z) : -2].mean(axis=0, dtype=float)
    effect = eta - regression
    level = effect.mean()
    fitted, alpha = expit(regression + level), expit(eta).mean(axis=0)
    between = (fitted * (1 - fitted) * stick.scale) ** 2 * ((effect - level) / stick.scale).var()
    within = sampling_variance(stick, alpha, typical_phi)
    residual = (stick.z - fitted) / np.sqrt(sampling_variance(stick, fitted, typical_phi) + between)
    return StickFit(
        category=category,
        variant=_VARIANTS[stick.family],
        parameters=_parameters(stick, values),
        design_effect=design_effect,
        fitted=fitted,
        residual=residual,
        sampling_variance=within,
        imputed=(stick.family != BINOMIAL) & (stick.trials > 0) & np.isnan(stick.variance),
        moran_regression=moran(residual, stick.structure.adjacency),
        moran_model=moran((stick.z - alpha) / np.sqrt(within), stick.structure.adjacency),
        dic=mean_deviance + freedom,
        effective_parameters=freedom,
        rhat=float(np.nanmax(run.rhat)),
        ess=float(np.nanmin(run.ess)),
        sweeps=run.sweeps,
    )


def _state_weights(direct: DirectShares, weights: ArrayLike | None) -> Floats:
    given = direct.psus if weights is None else vector(weights, "weights", len(direct.psus))
    given = np.where(direct.sampled, given, 0.0)
    require(np.isfinite(given) & (given >= 0), "`weights` must be zero or more")
    if not given.any():
        raise EstimationError("No area has a sample of any weight, so there is nothing to fit.")
    return given / given.sum()


def fit_composition(
    direct: DirectShares,
    model: CompositionModel,
    rng: np.random.Generator,
    weights: ArrayLike | None = None,
) -> CompositionFit:
    """Fit the spatial generalized Dirichlet model of Wang, Berg, Zhu, Sun and DeMuth (2018).

    Stick k of area i is z_ki = p_ki / (p_ki + ... + p_Ki), with mean alpha_ki and

        logit(alpha_ki) = x_ki' beta_k + U_ki,    U_k ~ N(0, delta_k (D - rho_k C)^-1).

    Under "m1" z is beta with its dispersion fixed by (9). Under "m2" the dispersion has the model
    (11) and (12). Under "effective" n z is binomial in n trials, where n is the area's equivalent
    PSUs, times the share that remains, over a pooled design effect. The shares follow from (6).

    Args:
        weights: (areas,) each area's part in the state share that the p-values check. By default,
            its number of PSUs.

    Raises:
        ConvergenceError: when a stick's chains do not pass within `model.sampling.max_sweeps`.
    """
    areas, categories = direct.shares.shape
    state_weight = _state_weights(direct, weights)
    structure = car(symmetric_weights(model.neighbours, areas), model.variant == "effective")
    effects, sampling = design_effects(direct), model.sampling
    draws = np.empty((sampling.chains * (sampling.draws // 2 * 2), areas, categories), np.float32)
    left, new_left = np.ones(draws.shape[:2], np.float32), np.ones(1)
    new_state, fits = {}, []
    sticks = sticks_of(direct, model, structure)
    for stick, category, stream in zip(sticks, direct.order, rng.spawn(len(sticks)), strict=False):
        run = sample_stick(stick, sampling, stream)
        if not run.converged:
            raise _failure(int(category), areas, run, sampling)
        fits.append(_summary(stick, run, int(category), float(effects[category])))
        values = run.values.reshape(-1, *run.values.shape[2:])
        draws[:, :, category] = left * expit(values[:, 0, :areas])
        left *= expit(-values[:, 0, :areas])
        eta, phi = _logits_and_dispersions(stick, values)
        trials = new_left * direct.equivalent_psus / effects[category]
        z = replicate_z(stick, expit(eta), phi, trials, stream)
        new_state[category] = (new_left * z) @ state_weight
        new_left = new_left * (1 - z)
    draws[:, :, direct.order[-1]], new_state[direct.order[-1]] = left, new_left @ state_weight

    observed = state_weight @ np.nan_to_num(direct.shares)
    excess = np.array([new_state[k] - observed[k] for k in range(categories)])
    # A tie, as when neither sample meets a category, counts half.
    p_values = np.mean((excess > 1e-12) + 0.5 * (np.abs(excess) <= 1e-12), axis=1)
    mean, variance, lower, upper = np.empty((4, areas, categories))
    for k in range(categories):
        ordered = np.sort(draws[:, :, k].T.copy(), axis=1).astype(float)
        mean[:, k], variance[:, k] = ordered.mean(axis=1), ordered.var(axis=1, ddof=1)
        tail = int(0.025 * len(draws))
        lower[:, k], upper[:, k] = ordered[:, tail], ordered[:, -1 - tail]
    mean = np.maximum(mean, _LEAST_SHARE)
    mean /= mean.sum(axis=1, keepdims=True)
    lower, upper = np.minimum(lower, mean), np.maximum(upper, mean)
    return CompositionFit(mean, variance, lower, upper, draws, p_values, tuple(fits))
