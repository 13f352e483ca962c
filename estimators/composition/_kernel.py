"""The compiled sampler of one stick. A sweep costs time in proportion to the areas.

A layer is a vector with a regression mean and a CAR effect. A stick has one layer for the logit
of its mean and, under M2, another for its log dispersion. A sweep updates a layer three ways:

1. area by area;
2. the coefficients, rho and sigma, given the layer's values;
3. the coefficients and sigma, given the standardised effects, which moves all values together.

Steps 2 and 3 interweave the centred and non-centred forms, so sigma mixes whether the sample is
strong or weak. Steps 1 and 3 propose from a quadratic stand-in for each area's log likelihood.
They accept on the exact one, so a poor stand-in costs speed and never correctness.

Numba's cache watches one file at a time, so all compiled code stays in this one.
"""

from math import exp, log, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from estimators._arrays import Floats, Ints

BINOMIAL, BETA, BETA_AND_VARIANCE, DISPERSION = range(4)

AREA = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("trials", "z", "log_z", "log_rest", "df", "variance"),
            *("shear", "phi_mean", "phi_precision"),
            *("eta", "log_phi", "log_spread", "loglik"),
            *("new_eta", "new_log_phi", "new_log_spread", "new_loglik"),
        )
    ]
)
"""An area's data, state and proposal. `log_spread` is log alpha (1 - alpha)."""

_HALF_LOG_TWO_PI = 0.5 * log(2 * pi)
_WALK_EVERY = 5
_RHO_STEPS = 3

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp"})
_inner = njit(
    error_model="numpy", fastmath={"contract", "arcp"}, no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)  # fmt: skip


class Layer(NamedTuple):
    """value = design @ coefficients + u, with u ~ N(0, sigma^2 (D - rho C)^-1)."""

    family: int
    design: Floats
    """(coefficients, areas)"""
    start: Ints
    """C in compressed rows, with `neighbour` and `weight`."""
    neighbour: Ints
    weight: Floats
    degree: Floats
    """(areas,) the diagonal of D."""
    lagged_design: Floats
    """(coefficients, areas) design @ C."""
    crossed: Floats
    """(2, coefficients, coefficients) X'DX and X'CX."""
    rho: Floats
    """(grid,) the values that rho can take."""
    rho_weight: Floats
    """(grid,) log prior + log det(D - rho C) / 2."""
    prior: Floats
    """(2, coefficients + 1) normal means and precisions; the last is a stand-in for sigma's."""
    sigma_scale: float
    sigma_df: float
    stand_in: Floats
    """(2, areas) b and w of the log likelihood's stand-in, b x - w x^2 / 2."""
    value: Floats
    effect: Floats
    parameters: Floats
    """The coefficients, then sigma, then rho's place on the grid."""
    work: Floats
    """(coefficients + 4, coefficients + 1) scratch space."""


@_inner
def _log_gamma(x: float, log_x: float) -> float:
    """Stirling's series, good to 1e-9 and several times faster than lgamma, given log x."""
    shifted = 0.0
    if x < 5.0:
        shifted = log_x + log((x + 1.0) * (x + 2.0) * (x + 3.0) * (x + 4.0))
        x += 5.0
        log_x = log(x)
    r = 1.0 / x
    s = r * r
    series = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680))))
    return (x - 0.5) * log_x - x + _HALF_LOG_TWO_PI + series - shifted


@_inner
def _propose(family: int, area: Any, value: float) -> float:
    """Note a proposal in the area's record, and return the change in its log likelihood."""
    eta = area.eta if family == DISPERSION else value
    odds = exp(-abs(eta))
    log_larger = -log(1.0 + odds)
    log_alpha = log_larger + (eta if eta < 0.0 else 0.0)
    log_rest = log_alpha - eta
    area.new_eta = eta
    if family == BINOMIAL:
        area.new_loglik = area.trials * (area.z * eta + log_rest)
        return area.new_loglik - area.loglik

    log_spread = log_alpha + log_rest
    log_phi, change = value if family == DISPERSION else area.log_phi, 0.0
    if family == BETA_AND_VARIANCE:
        # (11) fixes alpha (1 - alpha) / phi, so phi must follow alpha or hold it back.
        step = area.shear * (log_spread - area.log_spread)
        change = -area.phi_precision * step * (log_phi - area.phi_mean + 0.5 * step)
        log_phi += step
    loglik = 0.0
    if area.trials > 0.0:
        phi = exp(log_phi)
        larger = phi / (1.0 + odds)
        smaller = larger * odds
        a, b = (smaller, larger) if eta < 0.0 else (larger, smaller)
        loglik = (a - 1.0) * area.log_z + (b - 1.0) * area.log_rest + _log_gamma(phi, log_phi)
        loglik -= _log_gamma(a, log_phi + log_alpha) + _log_gamma(b, log_phi + log_rest)
        if area.df > 0.0:
            ratio = area.variance * (phi + 1.0) * (1.0 + odds) * (1.0 + odds) / odds
            loglik += 0.5 * area.df * (log(ratio) - ratio)
    area.new_log_phi, area.new_log_spread, area.new_loglik = log_phi, log_spread, loglik
    return change + loglik - area.loglik


@_inner
def _accept(area: Any) -> None:
    area.eta, area.log_phi = area.new_eta, area.new_log_phi
    area.log_spread, area.loglik = area.new_log_spread, area.new_loglik


@_inner
def _factor(work: Floats, size: int) -> None:
    """Turn the precision in work[:size] into its Cholesky factor L, and b in work[-1] to L^-1 b."""
    for j in range(size):
        for k in range(j + 1):
            rest = work[j, k]
            for m in range(k):
                rest -= work[j, m] * work[k, m]
            work[j, k] = sqrt(rest) if k == j else rest / work[k, k]
        for m in range(j):
            work[-1, j] -= work[j, m] * work[-1, m]
        work[-1, j] /= work[j, j]


@_inner
def _back_solve(work: Floats, size: int) -> None:
    """Replace x in work[-1] by L'^-1 x."""
    for j in range(size - 1, -1, -1):
        for m in range(j + 1, size):
            work[-1, j] -= work[m, j] * work[-1, m]
        work[-1, j] /= work[j, j]


@_inner
def _update_areas(rng: np.random.Generator, layer: Layer, areas: Any, walk: float) -> None:
    """Metropolis steps: over-relaxed about the stand-in or, given `walk`, a random walk."""
    value, effect, stand_in = layer.value, layer.effect, layer.stand_in
    start, neighbour, weight, degree = layer.start, layer.neighbour, layer.weight, layer.degree
    rho = layer.rho[int(layer.parameters[-1])]
    precision = 1.0 / (layer.parameters[-2] * layer.parameters[-2])
    # Over-relaxation speeds up the smooth patterns that a strong correlation leaves slow.
    keep = -0.25 - (0.45 * rho * rho * rho * rho if rho > 0.0 else 0.0)
    noise = sqrt(1.0 - keep * keep)
    for i in range(len(value)):
        around = 0.0
        for j in range(start[i], start[i + 1]):
            around += weight[j] * effect[neighbour[j]]
        old, own = effect[i], precision * degree[i]
        pull = precision * rho * around
        spread = 1.0 / (own + stand_in[1, i])
        centre = (pull + stand_in[0, i] - stand_in[1, i] * (value[i] - old)) * spread
        jump = sqrt(spread) * rng.standard_normal()
        step = walk * jump if walk else (keep - 1.0) * (old - centre) + noise * jump
        ratio = _propose(layer.family, areas[i], value[i] + step)
        if walk:
            ratio += step * (pull - own * (old + 0.5 * step))
        else:
            ratio -= step * (stand_in[0, i] - stand_in[1, i] * (value[i] + 0.5 * step))
        if ratio + rng.standard_exponential() > 0.0:
            _accept(areas[i])
            value[i] += step
            effect[i] += step


@_inner
def _update_centred(rng: np.random.Generator, layer: Layer) -> None:
    """Draw the coefficients, then rho with sigma integrated out, then sigma."""
    effect, design, parameters, work = layer.effect, layer.design, layer.parameters, layer.work
    start, neighbour, weight, degree = layer.start, layer.neighbour, layer.weight, layer.degree
    terms, count = design.shape
    place = int(parameters[-1])
    rho, precision = layer.rho[place], 1.0 / (parameters[-2] * parameters[-2])
    for j in range(terms):
        score = 0.0
        for i in range(count):
            score += (design[j, i] * degree[i] - rho * layer.lagged_design[j, i]) * effect[i]
        work[-1, j] = precision * score + layer.prior[1, j] * (layer.prior[0, j] - parameters[j])
        for k in range(j + 1):
            work[j, k] = precision * (layer.crossed[0, j, k] - rho * layer.crossed[1, j, k])
        work[j, j] += layer.prior[1, j]
    _factor(work, terms)
    for j in range(terms):
        work[-1, j] += rng.standard_normal()
    _back_solve(work, terms)
    for j in range(terms):
        step = work[-1, j]
        parameters[j] += step
        for i in range(count):
            effect[i] -= step * design[j, i]

    squares, products = 0.0, 0.0
    for i in range(count):
        around = 0.0
        for j in range(start[i], start[i + 1]):
            around += weight[j] * effect[neighbour[j]]
        squares += degree[i] * effect[i] * effect[i]
        products += around * effect[i]
    # A half-t sigma is a gamma mixture of inverse gamma variances.
    df = layer.sigma_df
    mixing = df * precision + 1.0 / (layer.sigma_scale * layer.sigma_scale)
    squares += 2.0 * df * _gamma(rng, 0.5 * (df + 1.0)) / mixing
    shape, grid = 0.5 * (count + df), len(layer.rho)
    density = layer.rho_weight[place] - shape * log(squares - rho * products)
    for attempt in range(_RHO_STEPS if grid > 1 else 0):
        reach = grid * (0.1 if attempt == 1 else 0.02 + 0.4 / sqrt(count))
        new = place + round(reach * rng.standard_normal())
        if 0 <= new < grid:
            trial = layer.rho_weight[new] - shape * log(squares - layer.rho[new] * products)
            if trial - density + rng.standard_exponential() > 0.0:
                place, density = new, trial
    parameters[-1] = place
    parameters[-2] = sqrt(0.5 * (squares - layer.rho[place] * products) / _gamma(rng, shape))


@_inner
def _gamma(rng: np.random.Generator, shape: float) -> float:
    return rng.standard_gamma(shape)


@_inner
def _update_together(rng: np.random.Generator, layer: Layer, areas: Any, walk: float) -> None:
    """One Metropolis step for the coefficients and sigma, with u / sigma held fixed."""
    value, effect, design, work = layer.value, layer.effect, layer.design, layer.work
    parameters, stand_in, prior = layer.parameters, layer.stand_in, layer.prior
    terms, count = design.shape
    sigma = parameters[terms]
    for j in range(terms + 1):
        for k in range(j + 1):
            total = 0.0
            for i in range(count):
                first = design[j, i] if j < terms else effect[i] / sigma
                total += stand_in[1, i] * first * (design[k, i] if k < terms else first)
            work[j, k] = total
        work[j, j] += prior[1, j]
        score = prior[1, j] * (prior[0, j] - parameters[j])
        for i in range(count):
            first = design[j, i] if j < terms else effect[i] / sigma
            score += first * (stand_in[0, i] - stand_in[1, i] * value[i])
        work[-1, j] = score
    _factor(work, terms + 1)
    ratio, keep = 0.0, -0.3
    for j in range(terms + 1):
        centre, jump = work[-1, j], rng.standard_normal()
        step = walk * jump if walk else (1.0 - keep) * centre + sqrt(1.0 - keep * keep) * jump
        ratio += 0.0 if walk else step * (0.5 * step - centre)
        work[-1, j] = step
    _back_solve(work, terms + 1)

    for j in range(terms):
        ratio += prior[1, j] * work[-1, j] * (prior[0, j] - parameters[j] - 0.5 * work[-1, j])
    # Sigma may change sign, which is the same as changing the sign of every effect.
    new_sigma = sigma + work[-1, terms]
    scale = layer.sigma_df * layer.sigma_scale * layer.sigma_scale
    tails = (scale + sigma * sigma) / (scale + new_sigma * new_sigma)
    ratio += 0.5 * (layer.sigma_df + 1.0) * log(tails)
    growth = work[-1, terms] / sigma
    for i in range(count):
        moved = value[i] + growth * effect[i]
        for j in range(terms):
            moved += work[-1, j] * design[j, i]
        ratio += _propose(layer.family, areas[i], moved)
    if ratio + rng.standard_exponential() > 0.0:
        for i in range(count):
            _accept(areas[i])
            value[i] = areas[i].log_phi if layer.family == DISPERSION else areas[i].eta
            effect[i] += growth * effect[i]
        for j in range(terms):
            parameters[j] += work[-1, j]
        parameters[terms] = abs(new_sigma)


@_compiled
def evaluate(family: int, areas: Any, values: Floats, changes: Floats) -> None:
    """Move the areas to (areas,) `values`, and put the changes in log likelihood in `changes`."""
    for i in range(len(values)):
        changes[i] = _propose(family, areas[i], values[i])
        _accept(areas[i])


@_compiled
def advance(
    rng: np.random.Generator, layers: tuple[Layer, Layer], areas: Any, thin: int, draws: Any
) -> None:
    """Run `thin` sweeps for each row of (draws, layers, areas + parameters) `draws`, and fill it.

    The second layer is used only where `draws` has room for it.
    """
    count = len(areas)
    for sweep in range(len(draws) * thin):
        # Random walks, at many scales, reach the tails that the stand-in underrates.
        walk = 2.0 * exp(0.6 * rng.standard_normal()) if sweep % _WALK_EVERY == 0 else 0.0
        for which in range(draws.shape[1] - 1, -1, -1):
            layer = layers[which]
            if which:
                for i in range(count):
                    layer.effect[i] += areas[i].log_phi - layer.value[i]
                    layer.value[i] = areas[i].log_phi
            if which == 0 or sweep % 2 == 0:
                _update_areas(rng, layer, areas, walk)
                _update_centred(rng, layer)
            if which == 0 or sweep % 4 == 0:
                _update_together(rng, layer, areas, 0.6 * walk)
            if which:
                for i in range(count):
                    areas[i].phi_mean = layer.value[i] - layer.effect[i]
                    areas[i].phi_precision = 1.0 / (layer.parameters[-2] * layer.parameters[-2])
            if (sweep + 1) % thin == 0:
                row = sweep // thin
                for j in range(len(layer.parameters)):
                    draws[row, which, count + j] = layer.parameters[j]
        if (sweep + 1) % thin == 0:
            for i in range(count):
                draws[sweep // thin, 0, i] = areas[i].eta
                if draws.shape[1] > 1:
                    draws[sweep // thin, 1, i] = areas[i].log_phi
