"""Several chains for one stick: their start, their tuning, and their extension until they agree."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit

from estimators._arrays import Floats
from estimators.composition import _kernel
from estimators.composition._car import Car, car
from estimators.composition._convergence import convergence
from estimators.composition._kernel import BETA, BETA_AND_VARIANCE, BINOMIAL, DISPERSION, Layer
from estimators.composition._options import Sampling

_TUNING_ROUNDS = (0.15, 0.25, 0.6)
_TUNING_DRAWS = 40


@dataclass(frozen=True)
class Prior:
    """Independent normal coefficients, and a half-t sigma."""

    mean: Floats
    sd: Floats
    sigma_scale: float = 1.0
    sigma_df: float = 1.0


@dataclass(frozen=True)
class Stick:
    """One stick's data and model. Arrays have one entry an area."""

    family: int
    z: Floats
    trials: Floats
    """The effective sample size. Zero marks an area with no observation, in every family."""
    design: Floats
    """(areas, coefficients)"""
    structure: Car
    scale: Floats
    """Multiplies each area's CAR effect."""
    prior: Prior
    phi: Floats
    """The beta dispersion: fixed where `df` is zero, as under M1, and otherwise a start."""
    variance: Floats
    df: Floats
    """The degrees of freedom of `variance` in (11); zero leaves it out."""


@dataclass(frozen=True)
class StickDraws:
    """(chains, draws, layers, areas + coefficients + 2) draws, and how well they mixed."""

    values: np.ndarray
    rhat: Floats
    """(layers, areas + coefficients + 2), NaN for what is not checked."""
    ess: Floats
    sweeps: int
    """Of each chain, warm-up included."""
    converged: bool


def _layer(family: int, stick: Stick, structure: Car, scale: Floats) -> Layer:
    """A layer with its fixed parts. `Chain` gives it a state."""
    design, prior, structure = stick.design, stick.prior, structure.times(scale)
    count, terms = design.shape
    adjacency, degree = structure.adjacency, structure.degree
    lagged = adjacency @ design
    links = np.empty(adjacency.nnz, _kernel.LINK)
    links["area"] = np.repeat(np.arange(count), np.diff(adjacency.indptr))
    links["neighbour"], links["weight"] = adjacency.indices, adjacency.data
    precisions = np.append(prior.sd, prior.sigma_scale) ** -2.0
    return Layer(
        family=family,
        columns=np.ascontiguousarray(np.vstack([design.T, np.zeros(count)])),
        value=np.zeros(count),
        parameters=np.zeros(terms + 2),
        stand_in=np.vstack([np.zeros((4, count)), np.ones(count)]),
        links=links,
        start=adjacency.indptr.astype(np.uint32),
        degree=degree,
        level=np.array([scale, adjacency @ scale, connected_components(adjacency)[1]]),
        lagged=np.ascontiguousarray(lagged.T),
        crossed=np.vstack([design.T @ (degree[:, None] * design), design.T @ lagged]),
        rho=np.array([structure.rho, structure.rho_weight]),
        prior=np.array([np.append(prior.mean, prior.sigma_df), precisions]),
        work=np.zeros((terms + 2, terms + 1)),
    )


def layers_of(stick: Stick) -> list[Layer]:
    layers = [_layer(stick.family, stick, stick.structure, stick.scale)]
    if stick.family == BETA_AND_VARIANCE:
        independent = car(csr_array((len(stick.z), len(stick.z))))
        layers.append(_layer(DISPERSION, stick, independent, np.ones(len(stick.z))))
    return layers


class Chain:
    """One chain's state."""

    def __init__(self, stick: Stick, layers: list[Layer], rng: np.random.Generator) -> None:
        self.rng = rng
        self.layers = [
            layer._replace(
                value=layer.value.copy(),
                columns=layer.columns.copy(),
                parameters=layer.parameters.copy(),
                stand_in=layer.stand_in.copy(),
            )
            for layer in layers
        ]
        self.areas = np.zeros(len(stick.z), _kernel.AREA)
        self.observe(stick)

    def observe(self, stick: Stick) -> None:
        """Take the stick's data. `place` must follow."""
        z = np.where(stick.trials > 0, stick.z, 0.5)
        self.areas["z"], self.areas["trials"] = z, stick.trials
        if stick.family != BINOMIAL:
            self.areas["log_z"], self.areas["log_rest"] = np.log(z), np.log1p(-z)
            self.areas["df"], self.areas["variance"] = stick.df, stick.variance
            self.areas["fixed_log_phi"] = np.log(stick.phi)

    def place(self, state: Floats) -> None:
        """Go to (layers, areas + coefficients + 2) values and parameters."""
        count = len(self.areas)
        for layer, row in zip(self.layers, state, strict=True):
            layer.value[:], layer.parameters[:] = row[:count], row[count:]
            layer.columns[-1] = layer.value - layer.parameters[:-2] @ layer.columns[:-1]
            _kernel.evaluate(layer.family, self.areas, layer.value, np.empty(count))

    def scatter(self, stick: Stick) -> None:
        """Start near the direct estimates, since (11) has false modes at alpha = 1 - z."""
        observed = stick.trials > 0
        successes = self.areas["z"] * stick.trials
        alpha = (successes + 0.5) / (stick.trials + 1)
        precision = (stick.trials + 1) * alpha * (1 - alpha)
        centres = [(logit(alpha), precision * observed), (np.log(stick.phi), 4.0 * (stick.df > 0))]
        state = []
        for layer, (centre, weight) in zip(self.layers, centres, strict=False):
            (mean, prior), design = layer.prior[:, :-1], layer.columns[:-1]
            information = (design * weight) @ design.T + np.diag(prior)
            coefficients = np.linalg.solve(information, design @ (weight * centre) + prior * mean)
            value = (weight * centre + coefficients @ design) / (weight + 1)
            spread = 1 / np.sqrt(weight + 1)
            layer.stand_in[:3] = weight * centre, weight, weight * centre
            value += 0.5 * spread * self.rng.standard_normal(len(value))
            sigma = np.exp(self.rng.uniform(-1.5, 0.5))
            place = int(layer.rho.shape[1] * self.rng.uniform(0.3, 0.7))
            state.append(np.r_[value, coefficients, sigma, place])
        self.place(np.array(state))

    def run(self, draws: int, thin: int) -> np.ndarray:
        """(draws, layers, areas + coefficients + 2), one for every `thin` sweeps."""
        width = len(self.areas) + len(self.layers[0].parameters)
        kept = np.empty((draws, len(self.layers), width), np.float32)
        _kernel.advance(self.rng, (self.layers[0], self.layers[-1]), self.areas, thin, kept)
        return kept


def _stand_in(family: int, areas: np.ndarray, centre: Floats, sd: Floats) -> Floats:
    """(3, areas) b, w and width, from the log likelihood near `centre` and far out in its tails."""
    steps = np.outer([1.5, -1.5, 4.5, -4.5], sd)
    changes = np.empty(steps.shape)
    for step, change in zip(steps, changes, strict=True):
        _kernel.evaluate(family, areas.copy(), centre + step, change)
    curvature = np.maximum(-(changes[0] + changes[1]) / steps[0] ** 2, 0.0)
    slope = (changes[0] - changes[1]) / (2 * steps[0])
    # A likelihood with a wall on one side, as at z = 0, looks far sharper than the draws allow.
    sharpest = 1.3 if family in (BINOMIAL, BETA) else 5.0
    blunting = np.maximum(curvature * sd**2 / sharpest, 1.0)
    slope, curvature = slope / blunting, curvature / blunting
    excess = np.max(changes - steps * (slope - curvature * steps / 2), axis=0)
    width = 1.1 / np.sqrt(np.clip(1 - excess / (4.5**2 / 2), 0.2, 1))
    fitted = np.array([slope + curvature * centre, curvature, width])
    return np.where(np.isfinite(fitted).all(axis=0), fitted, [[0.0], [0.0], [1.0]])


def _tune(chains: list[Chain], draws: np.ndarray) -> None:
    """Fit the stand-ins to the range of the chains' pooled draws."""
    areas, layers = chains[0].areas.copy(), chains[0].layers
    count = len(areas)
    centre = draws[..., :count].mean(axis=0, dtype=float)
    sd = draws[..., :count].std(axis=0, dtype=float) + 1e-3
    for layer, middle in zip(layers, centre, strict=True):
        _kernel.evaluate(layer.family, areas, middle, np.empty(count))
    if len(layers) > 1:
        delta = float(np.median(draws[:, 1, -2])) ** 2
        areas["phi_mean"] = draws[:, 1, count:-2].mean(axis=0) @ layers[1].columns[:-1]
        areas["phi_precision"] = 1 / delta
        # The part of a change in log alpha (1 - alpha) that log phi takes up, on average.
        areas["shear"] = delta * areas["df"] / (delta * areas["df"] + 2)
    for which, layer in enumerate(layers):
        slope, curvature, width = _stand_in(layer.family, areas, centre[which], sd[which])
        if which:
            tilt, other = curvature, areas["log_spread"]
        else:
            tilt = areas["phi_precision"] * areas["shear"] * (1 - 2 * expit(centre[0]))
            other = areas["phi_mean"]
        for chain in chains:
            chain.layers[which].stand_in[:] = slope, curvature, slope - tilt * other, tilt, width
            chain.areas["shear"] = areas["shear"]


def warmed_up(stick: Stick, sampling: Sampling, rng: np.random.Generator) -> list[Chain]:
    layers = layers_of(stick)
    chains = [Chain(stick, layers, stream) for stream in rng.spawn(sampling.chains)]
    for chain in chains:
        chain.scatter(stick)
    for part in _TUNING_ROUNDS:
        thin = max(1, round(part * sampling.warmup / _TUNING_DRAWS))
        runs = [chain.run(_TUNING_DRAWS, thin)[_TUNING_DRAWS // 4 :] for chain in chains]
        _tune(chains, np.concatenate(runs))
    return chains


def _checked(stick: Stick, values: np.ndarray) -> tuple[Floats, Floats]:
    """R-hat and effective size of each area's mean and of every parameter."""
    checked = np.ones(values.shape[2:], bool)
    checked[1:, : len(stick.z)] = checked[1:, -1] = False
    checked[0, -1] = len(stick.structure.rho) > 1
    rhat, ess = np.full((2, *checked.shape), np.nan)
    rhat[checked], ess[checked] = convergence(values[:, :, checked])
    return rhat, ess


def sample_stick(stick: Stick, sampling: Sampling, rng: np.random.Generator) -> StickDraws:
    """Double the chains' length until they pass or reach `max_sweeps`, thinning as they grow."""
    chains = warmed_up(stick, sampling, rng)
    thin, half = sampling.thin, sampling.draws // 2
    values = np.array([chain.run(2 * half, thin) for chain in chains])
    sweeps = sampling.warmup + 2 * half * thin
    while True:
        rhat, ess = _checked(stick, values)
        converged = np.nanmax(rhat) <= sampling.max_rhat and np.nanmin(ess) >= sampling.min_ess
        if converged or sweeps + 2 * half * thin > sampling.max_sweeps:
            return StickDraws(values, rhat, ess, sweeps, bool(converged))
        thin *= 2
        later = np.array([chain.run(half, thin) for chain in chains])
        values = np.concatenate([values[:, 1::2], later], axis=1)
        sweeps += half * thin
