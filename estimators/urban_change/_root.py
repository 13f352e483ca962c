"""The procedure of Wang, Fuller and Opsomer. Numbers in brackets are their equations."""

from dataclasses import dataclass

import numpy as np

from estimators._arrays import Bools, Floats
from estimators._regression import independent_columns
from estimators.errors import EstimationError
from estimators.urban_change._types import Z95, ChangeData, ChangeFit, FitScale

_EXPECTED_FLOOR = 0.01


@dataclass(frozen=True)
class RootConstants:
    """The paper's constants."""

    power: float = 0.375
    """Y = D^power."""
    effect_psu_power: float = 0.375
    """The area effect is n^effect_psu_power * b (3.1)."""
    variance_psu_power: float = 0.25
    """The sampling variance of Y is sigma_w^2 / n^variance_psu_power (3.9)."""
    variance_adjustment: float = 0.96
    """The empirical factor of (3.10) and (3.18)."""
    min_variance_ratio: float = 0.008
    """The least sigma_b^2 / sigma_w^2 in the weight (3.14)."""
    min_psus: int = 3
    """Areas with fewer PSUs do not enter the variance components (3.11)."""

    def __post_init__(self) -> None:
        powers = self.effect_psu_power, self.variance_psu_power
        if not (0 < self.power <= 1 and all(0 <= value <= 1 for value in powers)):
            raise EstimationError("The powers must be between 0 and 1, and `power` above 0.")
        if not (self.variance_adjustment > 0 and self.min_variance_ratio >= 0):
            raise EstimationError(
                "`variance_adjustment` must be positive, and `min_variance_ratio` zero or more."
            )


@dataclass(frozen=True)
class RootParameters:
    """What the predictor needs from a fit."""

    beta: Floats
    """(2,) zero for a covariate that was left out as collinear."""
    beta_covariance: Floats
    """(2, 2)"""
    within: float
    """sigma_w^2 (3.11)."""
    between: float
    """sigma_b^2 (3.12) as estimated, so perhaps negative."""


@dataclass(frozen=True)
class RootFit(ChangeFit):
    """Predictions by the paper's procedure."""

    parameters: RootParameters
    negative: Bools
    """(areas,) predictions that were below zero on the root scale, and are reported as zero."""


def _regression(data: ChangeData, constants: RootConstants) -> tuple[Floats, Floats]:
    """(3.4), with a sandwich variance because its weights are not inverse variances."""
    rows = data.sampled
    root_weight = data.psus[rows] ** (-constants.variance_psu_power / 2)
    x = data.covariates[rows] ** constants.power * root_weight[:, None]
    y = data.gain[rows] ** constants.power * root_weight
    kept = independent_columns(x)
    rank = int(kept.sum())
    if not (y.any() and 0 < rank < len(y)):
        raise EstimationError(
            "The regression needs more sampled areas than coefficients, a gain in one of them and "
            "a covariate above zero. Fit more areas together, or use `gamma_model`."
        )
    solve = np.zeros((2, len(y)))
    solve[kept] = np.linalg.pinv(x[:, kept])
    beta = solve @ y
    scores = solve * (y - x @ beta)
    return beta, scores @ scores.T * len(y) / (len(y) - rank)


def _to_root_scale(data: ChangeData, fitted: Floats, constants: RootConstants) -> Floats:
    """The factor of (3.10), whose inverse is that of (3.18).

    D* is the mean of the direct and synthetic estimates. A loss counts by its size: its variance
    over a D* near zero would swamp sigma_w^2.
    """
    power = constants.power
    synthetic, size = np.maximum(fitted, 0) ** (1 / power), np.abs(data.direct)
    expected = np.where(data.sampled, (size + synthetic) / 2, synthetic)
    expected = np.maximum(expected, _EXPECTED_FLOOR * (expected.mean() or 1))
    return constants.variance_adjustment * power**2 * expected ** (2 * (power - 1))


def _parameters(data: ChangeData, constants: RootConstants) -> RootParameters:
    beta, covariance = _regression(data, constants)
    fitted = data.covariates**constants.power @ beta
    rows = data.measured & (data.psus >= constants.min_psus)
    variance = (_to_root_scale(data, fitted, constants) * data.variance)[rows]
    if not variance.any():
        raise EstimationError(
            f"No area with {constants.min_psus} or more PSUs has a sampling variance above zero. "
            "Fit more areas together, or use `gamma_model`."
        )
    n, residual = data.psus[rows], (data.gain**constants.power - fitted)[rows]
    within = np.mean(n**constants.variance_psu_power * variance)
    each = (residual**2 - variance) / n ** (2 * constants.effect_psu_power)
    return RootParameters(beta, covariance, float(within), float(np.average(each, weights=n)))


def root_model(
    data: ChangeData,
    constants: RootConstants | None = None,
    *,
    parameters: RootParameters | None = None,
    level_cv: float = 0.0,
) -> RootFit:
    """Predict change under Y_i = x_i'beta + n_i^0.375 b_i + e_i, where Y = D^0.375, x = z^0.375.

    The predictor is alpha Y + (1 - alpha) x'beta (3.13), alpha = s_b^2 / (s_b^2 + s_w^2 / n). Its
    variance is (3.16), which is (3.19) when s_b^2 is not positive. (3.17) and (3.18) return to
    acres, and the limits are set on the root scale. A loss is fitted as zero. An unsampled area
    has alpha = 0 and the bounded effect variance of an area with the median n.

    Args:
        parameters: those of a fit to other areas, to use in place of a fit to these.
        level_cv: with `parameters`, the CV of the state total that scaled the covariates. A fit
            to the state's own areas has that error in the variance of beta.
    """
    constants = constants or RootConstants()
    parameters = parameters or _parameters(data, constants)
    power, sampled = constants.power, data.sampled
    n = np.where(sampled, data.psus, np.median(data.psus[sampled]) if sampled.any() else 1)
    x, y = data.covariates**power, data.gain**power
    fitted = x @ parameters.beta

    growth = n ** (2 * constants.effect_psu_power)
    sampling = parameters.within / n**constants.variance_psu_power
    bounded = growth * max(parameters.between, constants.min_variance_ratio * parameters.within)
    effect = np.where(sampled, growth * max(parameters.between, 0), bounded)
    alpha = sampled * bounded / (bounded + sampling)
    predicted = alpha * y + (1 - alpha) * fitted

    values, vectors = np.linalg.eigh(parameters.beta_covariance)
    shared = np.column_stack([x @ vectors * np.sqrt(values.clip(0)), power * level_cv * fitted])
    shared *= (1 - alpha)[:, None]
    variance = (1 - alpha) ** 2 * effect + alpha**2 * sampling + (shared**2).sum(axis=1)
    factor = _to_root_scale(data, fitted, constants)

    def acres(root: Floats) -> Floats:
        return np.maximum(root, 0) ** (1 / power)

    sampling = np.where(sampled, sampling, np.nan)
    return RootFit(
        estimate=acres(predicted),
        mse=variance / factor,
        lower=acres(predicted - Z95 * np.sqrt(variance)),
        upper=acres(predicted + Z95 * np.sqrt(variance)),
        synthetic=acres(fitted),
        direct_weight=alpha,
        shared_error=shared / np.sqrt(factor)[:, None],
        scale=FitScale(
            observed=np.where(sampled, y, np.nan),
            fitted=fitted,
            marginal_variance=effect + sampling,
            direct_variance=np.where(sampled, factor * data.variance, np.nan),
            modelled_variance=sampling,
            sampling_variance=sampling,
            prediction_variance=variance,
        ),
        parameters=parameters,
        negative=predicted < 0,
    )
