"""The distribution (10) of an area's true value, given its direct estimate and the parameters.

Throughout, `linear` is x'beta and `effect` is the variance of the area effect. Both are (..., n)
for n sampled areas, so that many parameter values are handled at once.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from estimators._arrays import Floats
from estimators.errors import EstimationError
from estimators.two_level._types import Areas, Structure

_CELL_EDGES = np.array([-7, -3.5, 0, 3.5, 7])
_CELLS = 2 * len(_CELL_EDGES) - 1
_EXACT_CV = 1e-7
_LARGEST_LOG = 150.0  # a value's square over a variance must stay finite


@dataclass(frozen=True)
class Conditional:
    """The log-likelihood of each direct estimate, and conditional moments of the true value."""

    log_likelihood: Floats
    score: Floats
    """The derivative of the log-likelihood in `linear`."""
    variance_score: Floats
    """Its derivative in log sigma_h^2."""
    curvature: Floats
    """The information on `linear` of the linearised model, which is always positive."""
    observed_curvature: Floats
    """Minus the derivative of `score`."""
    mean: Floats
    variance: Floats
    slope: Floats
    """The derivative of `mean` in `linear`."""


@dataclass(frozen=True)
class Information:
    """Each area's observed information on `linear` and log sigma_h^2."""

    linear: Floats
    cross: Floats
    variance: Floats


@dataclass(frozen=True)
class Imputed:
    """Fractionally imputed data, (..., n, imputations)."""

    effects: Floats
    """Imputed values less `linear`, on the scale of the linear model."""
    values: Floats
    weights: Floats
    """The fractional weights (11)."""
    log_likelihood: Floats

    def expect(self, values: Floats) -> Floats:
        return np.einsum("...j,...j->...", self.weights, values)

    def centred(self, values: Floats) -> Floats:
        return values - self.expect(values)[..., None]


def linearised(areas: Areas, structure: Structure) -> tuple[Floats, Floats]:
    """Rough direct estimates and variances on the scale of the linear model, to start from."""
    if not structure.lognormal:
        return areas.direct, areas.variance
    if ((areas.direct <= 0) & (areas.variance == 0)).any():
        raise EstimationError(
            "A log-normal value cannot be exactly zero or less. Give such a direct estimate a "
            "positive variance, or use the normal model."
        )
    positive = np.maximum(areas.direct, np.sqrt(areas.variance) / 2)
    return np.log(positive), areas.variance / positive**2


def _sampling_variance(areas: Areas, effect: Floats, structure: Structure) -> Floats:
    # Imputation needs a density, so an exact estimate gets a negligible variance.
    size = areas.direct**2 if structure.lognormal else effect
    return np.where(areas.variance > 0, areas.variance, _EXACT_CV**2 * size)


def _log_mode(y: Floats, v: Floats, linear: Floats, effect: Floats) -> tuple[Floats, Floats]:
    """The mode of log Y that is nearest to the direct estimate, and the precision there."""
    se = np.sqrt(v)
    mode = np.where(y > se, np.log(np.maximum(y, se)), np.minimum(linear, np.log(se)))
    for _ in range(40):
        value = np.exp(mode)
        precision = 1 / effect + value * np.maximum(value, 2 * value - y) / v
        step = ((linear - mode) / effect + value * (y - value) / v) / precision
        mode = np.minimum(mode + np.minimum(step, 1), _LARGEST_LOG)
        if (step**2 * precision).max(initial=0) < 1e-3:
            break
    return mode, precision


@cache
def _cell_rule(imputations: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(-(-imputations // _CELLS))
    return (nodes + 1) / 2, weights / 2


def impute(areas: Areas, linear: Floats, effect: Floats, structure: Structure) -> Imputed:
    """The E-step of parametric fractional imputation.

    The proposal is a histogram whose cells follow both the normal distribution (6) and the
    structural model. Values lie at each cell's Gauss-Legendre nodes and not at random: Louis's
    formula is a small difference of large terms, which Monte Carlo error would swamp.
    """
    linear, effect = np.broadcast_arrays(linear, effect)
    y, v = areas.direct, _sampling_variance(areas, effect, structure)
    if structure.lognormal:
        mode, precision = _log_mode(y, v, linear, effect)
        centre = mode - linear
    else:
        precision = 1 / effect + 1 / v
        centre = (y - linear) / v / precision
    near_mode = centre[..., None] + _CELL_EDGES / np.sqrt(precision)[..., None]
    near_model = np.sqrt(effect)[..., None] * _CELL_EDGES
    edges = np.sort(np.concatenate([near_mode, near_model], axis=-1))
    widths = np.diff(edges)[..., None]
    nodes, node_weights = _cell_rule(structure.imputations)
    shape = (*linear.shape, _CELLS * len(nodes))
    effects = (edges[..., :-1, None] + widths * nodes).reshape(shape)
    values = linear[..., None] + effects
    if structure.lognormal:
        values = np.exp(np.minimum(values, _LARGEST_LOG))
    distance = effects**2 / effect[..., None] + (y[:, None] - values) ** 2 / v[..., None]
    least = distance.min(axis=-1)
    weights = np.exp(np.maximum(least[..., None] - distance, -600) / 2)
    weights *= (widths * node_weights).reshape(shape)
    total = weights.sum(axis=-1)
    log_likelihood = np.log(total / (2 * np.pi)) - (least + np.log(effect * v)) / 2
    return Imputed(effects, values, weights / total[..., None], log_likelihood)


def _elasticity(effect: Floats, structure: Structure) -> tuple[Floats | float, Floats | float]:
    """The first two derivatives of log `effect` in log sigma_h^2."""
    if not structure.lognormal:
        return 1.0, 0.0
    first = -np.expm1(-effect) / effect
    return first, first * (np.exp(-effect) - first)


def conditional(areas: Areas, linear: Floats, effect: Floats, structure: Structure) -> Conditional:
    """By (6) for the normal model, unless imputation is asked for."""
    if not (structure.lognormal or structure.impute):
        precision = 1 / (effect + areas.variance)
        residual = areas.direct - linear
        score = residual * precision
        return Conditional(
            log_likelihood=(np.log(precision / (2 * np.pi)) - residual * score) / 2,
            score=score,
            variance_score=effect * (score**2 - precision) / 2,
            curvature=precision,
            observed_curvature=precision,
            mean=linear + effect * score,
            variance=effect * precision * areas.variance,
            slope=precision * areas.variance,
        )
    imputed = impute(areas, linear, effect, structure)
    mean = imputed.expect(imputed.values)
    deviations = imputed.values - mean[..., None]
    gain = np.maximum(mean**2, 1e-200) if structure.lognormal else 1.0
    score = imputed.expect(imputed.effects) / effect
    square = imputed.expect(imputed.effects**2) / effect
    return Conditional(
        log_likelihood=imputed.log_likelihood,
        score=score,
        variance_score=(square - 1) / 2 * _elasticity(effect, structure)[0],
        observed_curvature=(1 - square) / effect + score**2,
        curvature=gain / (gain * effect + areas.variance),
        mean=mean,
        variance=imputed.expect(deviations**2),
        slope=imputed.expect(deviations * imputed.effects) / effect,
    )


def observed_information(
    areas: Areas, linear: Floats, effect: Floats, structure: Structure
) -> Information:
    """Louis's E(I_com) - E(SS') + E(S)E(S)' from imputed data, or else second derivatives."""
    if not (structure.lognormal or structure.impute):
        precision = 1 / (effect + areas.variance)
        residual, share = areas.direct - linear, effect * precision
        return Information(
            linear=precision,
            cross=share * precision * residual,
            variance=share * (1 - share + (2 * share - 1) * precision * residual**2) / 2,
        )
    imputed = impute(areas, linear, effect, structure)
    score = imputed.effects / effect[..., None]
    half_square = imputed.effects * score / 2
    first, second = imputed.centred(score), imputed.centred(half_square)
    rate, bend = _elasticity(effect, structure)
    complete = imputed.expect(half_square)
    return Information(
        linear=1 / effect - imputed.expect(first**2),
        cross=rate * (imputed.expect(score) - imputed.expect(first * second)),
        variance=rate**2 * (complete - imputed.expect(second**2)) - bend * (complete - 0.5),
    )
