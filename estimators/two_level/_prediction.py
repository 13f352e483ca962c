"""Best prediction and its mean squared error."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from estimators._arrays import Floats
from estimators.two_level._conditional import conditional
from estimators.two_level._types import (
    Areas,
    BootstrapMspe,
    Pooled,
    Prediction,
    StatePosterior,
    Structure,
)


def predict(
    areas: Areas, posterior: StatePosterior, structure: Structure | None = None
) -> Prediction:
    """The predictor (14) and its MSPE (15), averaged over the state's effect variance.

    At each variance the MSPE is sum_i V(Y_i | direct_i) + d'V*d, where d is the derivative of the
    prediction in beta. For the normal model that is (16). The spread of the predictions between
    variances is added; the paper's fit has one variance, and so none.
    """
    structure = structure or Structure()
    probability, rows, weight = posterior.probability, areas.sampled, areas.state_weight
    linear = posterior.coefficients @ areas.x.T
    effect = structure.effect(posterior.effect_variance, areas.scale)
    if structure.lognormal:
        synthetic = np.exp(linear + effect / 2)
        variance, slope = np.expm1(effect) * synthetic**2, synthetic.copy()
    else:
        synthetic, variance, slope = linear, effect.copy(), np.ones_like(linear)
    given = conditional(areas.sampled_only(), linear[:, rows], effect[:, rows], structure)
    mean = synthetic.copy()
    mean[:, rows], variance[:, rows], slope[:, rows] = given.mean, given.variance, given.slope
    exact = rows & (areas.variance == 0)
    mean[:, exact], variance[:, exact], slope[:, exact] = areas.direct[exact], 0, 0
    loadings = areas.x @ posterior.root
    uncertainty = (loadings**2).sum(axis=-1)
    estimate = np.where(exact, areas.direct, probability @ mean)
    total_uncertainty = (np.einsum("gi,gik->gk", slope * weight, loadings) ** 2).sum(axis=-1)
    total_variance = variance @ weight**2 + total_uncertainty + ((mean - estimate) @ weight) ** 2

    direct_weight, residual = np.zeros(len(rows)), np.full(len(rows), np.nan)
    direct_weight[rows] = probability @ (effect[:, rows] * given.curvature)
    unexplained = 1 - given.curvature * uncertainty[:, rows]
    score_variance = np.where(unexplained > 1e-8, given.curvature * unexplained, np.nan)
    residual[rows] = probability @ (given.score / np.sqrt(score_variance))
    return Prediction(
        estimate=estimate,
        mspe=probability @ (variance + slope**2 * uncertainty + (mean - estimate) ** 2),
        total=float(estimate @ weight),
        total_mspe=float(probability @ total_variance),
        synthetic=probability @ synthetic,
        direct_weight=direct_weight,
        residual=residual,
    )


def _draw(
    areas: Areas, posterior: StatePosterior, structure: Structure, rng: np.random.Generator
) -> tuple[Floats, Areas]:
    chosen = rng.choice(len(posterior.probability), p=posterior.probability)
    root = posterior.root[chosen]
    beta = posterior.coefficients[chosen] + root @ rng.standard_normal(root.shape[1])
    effect = structure.effect(posterior.effect_variance[chosen], areas.scale)
    truth = rng.normal(areas.x @ beta, np.sqrt(effect))
    if structure.lognormal:
        truth = np.exp(truth)
    error = rng.standard_normal(len(truth)) * np.sqrt(np.where(areas.sampled, areas.variance, 0))
    return truth, replace(areas, direct=np.where(areas.sampled, truth + error, np.nan))


def bootstrap_mspe(
    states: Sequence[Areas],
    pool: Callable[[Sequence[Areas], Structure], Pooled],
    rng: np.random.Generator,
    structure: Structure | None = None,
    replicates: int = 200,
) -> BootstrapMspe:
    """The parametric bootstrap of section 4, refitting both levels in every replicate.

    `pool` is `pool_fits` or `pool_likelihoods`. Each replicate draws a state's parameters from
    their distribution given the data, then true values, then direct estimates. The paper holds
    beta_h at (13), which leaves too little spread between states.
    """
    if replicates < 1:
        raise ValueError("`replicates` must be at least 1")
    structure = structure or Structure()
    fitted = pool(states, structure)
    squares = [np.zeros(len(areas.x)) for areas in states]
    totals, unconverged = np.zeros(len(states)), 0
    for _ in range(replicates):
        draws = [_draw(a, p, structure, rng) for a, p in zip(states, fitted.states, strict=True)]
        refitted = pool([areas for _, areas in draws], structure)
        unconverged += not refitted.converged
        for h, (truth, areas) in enumerate(draws):
            error = predict(areas, refitted.states[h], structure).estimate - truth
            squares[h] += error**2
            totals[h] += (error @ areas.state_weight) ** 2
    return BootstrapMspe(tuple(s / replicates for s in squares), totals / replicates, unconverged)
