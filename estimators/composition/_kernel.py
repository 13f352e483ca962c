"""The compiled sampler of one stick. A sweep costs time in proportion to the areas.

A layer is a vector with a regression mean and a CAR effect. A stick has one layer for the logit
of its mean and, under M2, another for its log dispersion. A sweep updates a layer three ways:

1. area by area;
2. the coefficients, rho and sigma, given the layer's values;
3. the coefficients and sigma, given the standardised effects, which moves all values together.

Now and then the effects of a whole connected part of the map are shifted too.

Steps 2 and 3 interweave the centred and non-centred forms, so sigma mixes whether the sample is
strong or weak. Steps 1 and 3 propose from a quadratic stand-in for each area's log likelihood.
They accept on the exact one, so a poor stand-in costs speed and never correctness.

Numba's cache watches one file at a time, so all compiled code stays in this one.
"""

from collections.abc import Callable
from math import exp, log, sqrt
from typing import Any, NamedTuple
from warnings import warn

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.special import gammaln

from estimators._arrays import Floats

BINOMIAL, BETA, BETA_AND_VARIANCE, DISPERSION = range(4)

AREA = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("trials", "z", "log_z", "log_rest", "df", "variance", "fixed_log_phi"),
            *("shear", "phi_mean", "phi_precision"),
            *("eta", "odds", "log_phi", "log_spread", "loglik"),
            *("new_eta", "new_odds", "new_log_phi", "new_log_spread", "new_loglik"),
        )
    ]
)
"""An area's data, state and proposal. `odds` is exp(-|eta|), `log_spread` log alpha (1 - alpha)."""

LINK = np.dtype([("area", np.uint32), ("neighbour", np.uint32), ("weight", np.float64)])

_OVER_RELAXATION = -0.55
_WALK_EVERY = 7
_RHO_STEPS = 3

# Two functions of log x, straight at both ends: what Stirling's formula leaves of log gamma(x),
# and log(1 + x). Interpolation is good to 5e-7 and several times faster than the C library.
_TABLE_FROM, _TABLE_STEP = -24.0, 1 / 256
_LOGS = np.arange(_TABLE_FROM, 24.0, _TABLE_STEP)
_X = np.exp(np.minimum(_LOGS, 13.0))
_TABLES = np.array([gammaln(_X) - (_X - 0.5) * np.log(_X) + _X, np.logaddexp(0.0, _LOGS)])
_TABLES[1, 0] = _TABLES[1, 1]
_STIRLING, _SOFTPLUS = np.arange(2)

# NaN and infinity keep their meaning, so that a proposal that overflows is rejected.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "reassoc"}}
# Wrappers for calls from Python would only lengthen the compilation.
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inner = njit(**_OPTIONS, **_UNWRAPPED)


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        warn("Each process must compile the sampler: set NUMBA_CACHE_DIR.", stacklevel=1)
        return njit(nogil=True, **_OPTIONS)(function)


class Layer(NamedTuple):
    """value = X @ coefficients + u, with u ~ N(0, sigma^2 (D - rho C)^-1)."""

    family: int
    columns: Floats
    """(terms + 1, areas) X' and then u."""
    value: Floats
    parameters: Floats
    """The coefficients, then sigma, then rho's place on the grid."""
    stand_in: Floats
    """(5, areas) b and w of the log likelihood's stand-in, b x - w x^2 / 2; c, d; and a width.

    Under M2, b = c + d s follows the other layer, where s is `phi_mean` or `log_spread`. The
    width stretches an area's proposals where its tails are heavier than the stand-in's.
    """
    links: Any
    """The cells of C, row by row."""
    start: NDArray[np.uint32]
    """(areas + 1,) where each area's links begin."""
    degree: Floats
    """(areas,) the diagonal of D."""
    level: Floats
    """(3, areas) the smoothest pattern that u can have, C times it, and each area's component."""
    lagged: Floats
    """(terms, areas) X'C."""
    crossed: Floats
    """(2 * terms, terms) X'DX above X'CX."""
    rho: Floats
    """(2, grid) the values that rho can take, and log prior + log det(D - rho C) / 2."""
    prior: Floats
    """(2, terms + 1) normal means and precisions, and last sigma's half-t df and 1 / scale^2."""
    work: Floats
    """(terms + 2, terms + 1) scratch space."""


@_inner
def _look_up(table: np.integer, log_x: float) -> float:
    place = (log_x - _TABLE_FROM) / _TABLE_STEP
    last = _TABLES.shape[1] - 2.0
    row = np.uint32(last if place > last else place if place > 0.0 else 0.0)
    low, high = _TABLES[table, row], _TABLES[table, row + np.uint32(1)]
    return low + (place - row) * (high - low)


@_inner
def _propose(family: int, area: Any, value: float) -> float:
    """Note a proposal in the area's record, and return the change in its log likelihood."""
    if family == BINOMIAL:
        area.new_eta = value
        area.new_loglik = area.trials * (area.z * value - _look_up(_SOFTPLUS, value))
        return area.new_loglik - area.loglik
    if family == DISPERSION:
        eta, odds, log_spread, log_phi, change = area.eta, area.odds, area.log_spread, value, 0.0
    else:
        eta, odds = value, exp(-abs(value))
        log_spread = -abs(eta) - 2.0 * log(1.0 + odds)
        # Under M2, (11) fixes alpha (1 - alpha) / phi, so phi must follow alpha or hold it back.
        step = area.shear * (log_spread - area.log_spread)
        change = -area.phi_precision * step * (area.log_phi - area.phi_mean + 0.5 * step)
        log_phi = area.log_phi + step
    area.new_eta, area.new_odds, area.new_log_phi = eta, odds, log_phi
    loglik = 0.0
    if area.trials > 0.0:
        log_phi = log_phi if area.df > 0.0 else area.fixed_log_phi
        phi, larger = exp(log_phi), 1.0 / (1.0 + odds)
        alpha = larger * odds if eta < 0.0 else larger
        log_alpha, log_rest = 0.5 * (log_spread + eta), 0.5 * (log_spread - eta)
        divergence = alpha * (log_alpha - area.log_z) + (1.0 - alpha) * (log_rest - area.log_rest)
        loglik = 0.5 * (log_phi + log_spread) - phi * divergence + _look_up(_STIRLING, log_phi)
        loglik -= _look_up(_STIRLING, log_phi + log_alpha) + _look_up(_STIRLING, log_phi + log_rest)
        if area.df > 0.0:
            ratio = area.variance * (phi + 1.0) / (larger * larger * odds)
            loglik += 0.5 * area.df * (_look_up(_SOFTPLUS, log_phi) - log_spread - ratio)
    area.new_log_spread, area.new_loglik = log_spread, loglik
    return change + loglik - area.loglik


@_inner
def _accept(area: Any) -> None:
    area.eta, area.odds, area.log_phi = area.new_eta, area.new_odds, area.new_log_phi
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
    value, effect, stand_in, links = layer.value, layer.columns[-1], layer.stand_in, layer.links
    rho, sigma = layer.rho[0, int(layer.parameters[-1])], layer.parameters[-2]
    precision = 1.0 / (sigma * sigma)
    # Over-relaxation speeds up the smooth patterns that a strong correlation leaves slow.
    keep = _OVER_RELAXATION - (0.2 * rho * rho * rho * rho if rho > 0.0 else 0.0)
    keep, noise = (1.0, walk) if walk else (keep, sqrt(1.0 - keep * keep))
    for i in range(len(value)):
        around = 0.0
        for j in range(layer.start[i], layer.start[i + 1]):
            around += links[j].weight * effect[links[j].neighbour]
        old, own, pull = effect[i], precision * layer.degree[i], precision * rho * around
        spread = 1.0 / (own + stand_in[1, i])
        sd = stand_in[4, i] * sqrt(spread)
        offset = spread * (stand_in[1, i] * value[i] - stand_in[0, i] + own * old - pull) / sd
        jump = (keep - 1.0) * offset + noise * rng.standard_normal()
        step = sd * jump
        ratio = step * (pull - own * (old + 0.5 * step)) + rng.standard_exponential()
        ratio += 0.0 if walk else jump * (offset + 0.5 * jump)
        if ratio + _propose(layer.family, areas[i], value[i] + step) > 0.0:
            _accept(areas[i])
            value[i] += step
            effect[i] += step


@_inner
def _update_centred(rng: np.random.Generator, layer: Layer) -> None:
    """Draw the coefficients, then rho with sigma integrated out, then sigma."""
    columns, parameters, work, prior = layer.columns, layer.parameters, layer.work, layer.prior
    effect, links, degree, grid = columns[-1], layer.links, layer.degree, layer.rho
    terms, count = layer.lagged.shape
    place = int(parameters[-1])
    rho, precision = grid[0, place], 1.0 / (parameters[-2] * parameters[-2])
    for j in range(terms):
        score = 0.0
        for i in range(count):
            score += (columns[j, i] * degree[i] - rho * layer.lagged[j, i]) * effect[i]
        work[-1, j] = precision * score + prior[1, j] * (prior[0, j] - parameters[j])
        for k in range(j + 1):
            work[j, k] = precision * (layer.crossed[j, k] - rho * layer.crossed[terms + j, k])
        work[j, j] += prior[1, j]
    _factor(work, terms)
    for j in range(terms):
        work[-1, j] += rng.standard_normal()
    _back_solve(work, terms)
    for j in range(terms):
        step = work[-1, j]
        parameters[j] += step
        for i in range(count):
            effect[i] -= step * columns[j, i]

    squares, products = 0.0, 0.0
    for i in range(count):
        squares += degree[i] * effect[i] * effect[i]
    for j in range(len(links)):
        products += links[j].weight * effect[links[j].area] * effect[links[j].neighbour]
    # A half-t sigma is a gamma mixture of inverse gamma variances.
    df, places = prior[0, terms], grid.shape[1]
    squares += 2.0 * df * rng.standard_gamma(0.5 * (df + 1.0)) / (df * precision + prior[1, terms])
    shape = 0.5 * (count + df)
    density = grid[1, place] - shape * log(squares - rho * products)
    for attempt in range(_RHO_STEPS if places > 1 else 0):
        reach = places * (0.2 if attempt == 1 else 0.01 + 0.6 / sqrt(count))
        new = place + round(reach * rng.standard_normal())
        if 0 <= new < places:
            trial = grid[1, new] - shape * log(squares - grid[0, new] * products)
            if trial - density + rng.standard_exponential() > 0.0:
                place, density = new, trial
    parameters[-1] = place
    parameters[-2] = sqrt(0.5 * (squares - grid[0, place] * products) / rng.standard_gamma(shape))


@_inner
def _update_together(rng: np.random.Generator, layer: Layer, areas: Any, walk: float) -> None:
    """One Metropolis step for the coefficients and sigma, with u / sigma held fixed.

    The step in sigma is worked out as a proportion of sigma, whose column is then u itself.
    """
    value, columns, work = layer.value, layer.columns, layer.work
    parameters, stand_in, prior = layer.parameters, layer.stand_in, layer.prior
    terms, count = layer.lagged.shape
    sigma = parameters[terms]
    for j in range(terms + 1):
        for k in range(j + 1):
            total = 0.0
            for i in range(count):
                total += stand_in[1, i] * columns[j, i] * columns[k, i]
            work[j, k] = total
        total = 0.0
        for i in range(count):
            total += columns[j, i] * (stand_in[0, i] - stand_in[1, i] * value[i])
        own = prior[1, j] if j < terms else prior[1, j] * sigma * sigma
        work[j, j] += own
        work[-1, j] = total + own * (prior[0, j] - parameters[j] if j < terms else -1.0)
    _factor(work, terms + 1)
    ratio, keep = 0.0, _OVER_RELAXATION
    for j in range(terms + 1):
        centre, jump = work[-1, j], rng.standard_normal()
        step = walk * jump if walk else (1.0 - keep) * centre + sqrt(1.0 - keep * keep) * jump
        ratio += 0.0 if walk else step * (0.5 * step - centre)
        work[-1, j] = step
    _back_solve(work, terms + 1)

    for j in range(terms):
        ratio += prior[1, j] * work[-1, j] * (prior[0, j] - parameters[j] - 0.5 * work[-1, j])
    # Sigma may change sign, which is the same as changing the sign of every effect.
    growth, df, reach = 1.0 + work[-1, terms], prior[0, terms], prior[1, terms] * sigma * sigma
    ratio += 0.5 * (df + 1.0) * log((df + reach) / (df + reach * growth * growth))
    for i in range(count):
        moved = value[i]
        for j in range(terms + 1):
            moved += work[-1, j] * columns[j, i]
        ratio += _propose(layer.family, areas[i], moved)
    if ratio + rng.standard_exponential() > 0.0:
        for i in range(count):
            _accept(areas[i])
            value[i] = areas[i].log_phi if layer.family == DISPERSION else areas[i].eta
            columns[terms, i] *= growth
        for j in range(terms):
            parameters[j] += work[-1, j]
        parameters[terms] = abs(growth * sigma)


@_inner
def _update_level(rng: np.random.Generator, layer: Layer, areas: Any, walk: float) -> None:
    """Shift u in one connected part of the map, by a step on the scale of its prior.

    With rho near 1 the prior hardly holds that level, nor do the data of an absent category.
    """
    value, effect, level = layer.value, layer.columns[-1], layer.level
    rho, sigma = layer.rho[0, int(layer.parameters[-1])], layer.parameters[-2]
    part = level[2, int(rng.random() * len(value))]
    stiffness, pull = 0.0, 0.0
    for i in range(len(value)):
        if level[2, i] == part:
            force = (layer.degree[i] * level[0, i] - rho * level[1, i]) / (sigma * sigma)
            stiffness += force * level[0, i]
            pull += force * effect[i]
    step = walk * rng.standard_normal() / sqrt(stiffness)
    ratio = rng.standard_exponential() - step * (pull + 0.5 * step * stiffness)
    for i in range(len(value)):
        if level[2, i] == part:
            ratio += _propose(layer.family, areas[i], value[i] + step * level[0, i])
    for i in range(len(value) if ratio > 0.0 else 0):
        if level[2, i] == part:
            _accept(areas[i])
            value[i] = areas[i].eta
            effect[i] += step * level[0, i]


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
    count, coupled = len(areas), draws.shape[1] > 1
    for sweep in range(len(draws) * thin):
        # Random walks, at many scales, reach the tails that the stand-in underrates.
        walk = 2.0 * exp(0.6 * rng.standard_normal()) if sweep % _WALK_EVERY == 0 else 0.0
        for which in range(draws.shape[1] - 1, -1, -1):
            layer = layers[which]
            value, effect, stand_in = layer.value, layer.columns[-1], layer.stand_in
            for i in range(count if coupled else 0):
                area = areas[i]
                other = area.log_spread if which else area.phi_mean
                stand_in[0, i] = stand_in[2, i] + stand_in[3, i] * other
                if which:
                    effect[i] += area.log_phi - value[i]
                    value[i] = area.log_phi
            # The dispersions mix well enough on fewer updates.
            if which == 0 or sweep % 2 == 0:
                _update_areas(rng, layer, areas, walk)
                _update_centred(rng, layer)
            if which == 0 or sweep % 8 == 0:
                _update_together(rng, layer, areas, 0.6 * walk)
            if which == 0 and walk and len(layer.links):
                _update_level(rng, layer, areas, 0.6 * walk)
            sigma = layer.parameters[-2]
            for i in range(count if which else 0):
                areas[i].phi_mean = value[i] - effect[i]
                areas[i].phi_precision = 1.0 / (sigma * sigma)
            if (sweep + 1) % thin == 0:
                row = draws[sweep // thin, which]
                for i in range(count):
                    row[i] = value[i]
                for j in range(len(layer.parameters)):
                    row[count + j] = layer.parameters[j]
