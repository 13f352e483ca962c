"""The samplers against the models' joint distributions, simulated here from their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from estimators.composition import Sampling
from estimators.composition._car import car
from estimators.composition._chains import Prior, Stick, sample_stick, warmed_up
from estimators.composition._kernel import BETA, BETA_AND_VARIANCE, BINOMIAL
from tests.estimators.composition_maps import lattice

FAMILIES = {"effective": BINOMIAL, "m1": BETA, "m2": BETA_AND_VARIANCE}
MAP = lattice(2, 4, islands=1)
AREAS = 9
TRIALS = np.array([5.0, 12, 0, 30, 8, 3, 20, 50, 10])
DESIGN = np.column_stack([np.ones(AREAS), np.linspace(-1, 1, AREAS)])
# Both layers have this prior, which keeps phi large enough for z not to round to 0 or 1.
PRIOR = Prior(np.array([1.2, 0.3]), np.array([0.3, 0.3]), 0.3, 8.0)


def empty_stick(variant):
    effective = variant == "effective"
    return Stick(
        family=FAMILIES[variant],
        z=np.full(AREAS, 0.7),
        trials=TRIALS,
        design=DESIGN,
        structure=car(MAP, positive=effective),
        scale=np.linspace(1, 2.5, AREAS) if effective else np.ones(AREAS),
        prior=PRIOR,
        phi=TRIALS + 3,
        variance=np.full(AREAS, 0.04),
        df=TRIALS * (np.arange(AREAS) != 4) * (variant == "m2"),
    )


class Simulator:
    """Draws parameters from the prior and data from the likelihood."""

    def __init__(self, variant, seed):
        self.variant, self.stick = variant, empty_stick(variant)
        self.rng = np.random.default_rng(seed)
        self.links = MAP.toarray()
        self.degree = np.maximum(self.links.sum(axis=1), 1)
        self.least = 1 / np.linalg.eigvals(self.links / self.degree[:, None]).real.min()

    def rho_place(self):
        if self.variant == "effective":
            while not expit(-7) < (rho := self.rng.beta(1, 0.2)) < expit(7):
                pass
        else:
            rho = self.rng.uniform(self.least, 1)
        return np.abs(self.stick.structure.rho - rho).argmin()

    def layer(self, precision, scale, place):
        beta = self.rng.normal(PRIOR.mean, PRIOR.sd)
        sigma = PRIOR.sigma_scale * abs(self.rng.standard_t(PRIOR.sigma_df))
        effect = np.linalg.solve(np.linalg.cholesky(precision).T, self.rng.normal(size=AREAS))
        return np.r_[DESIGN @ beta + sigma * scale * effect, beta, sigma, place]

    def draw(self):
        stick, rng, place = self.stick, self.rng, self.rho_place()
        precision = np.diag(self.degree) - stick.structure.rho[place] * self.links
        state = [self.layer(precision, stick.scale, place)]
        alpha, phi = expit(state[0][:AREAS]), stick.phi
        if self.variant == "effective":
            z = rng.binomial(TRIALS.astype(int), alpha) / np.maximum(TRIALS, 1)
            return np.array(state), replace(stick, z=z)
        if self.variant == "m2":
            state.append(self.layer(np.eye(AREAS), 1, 0))
            phi = np.where(stick.df > 0, np.exp(state[1][:AREAS]), phi)
        z = rng.beta(alpha * phi, (1 - alpha) * phi).clip(1e-300, 1 - 1e-16)
        df = np.maximum(stick.df, 1)
        variance = alpha * (1 - alpha) / (phi + 1) * rng.chisquare(df) / df
        return np.array(state), replace(stick, z=z, variance=variance)


def features(states, stick):
    """Every unknown of (..., layers, unknowns), and its squared distance from the data."""
    misses = (expit(states[..., 0, :AREAS]) - stick.z)[..., TRIALS > 0] ** 2
    spread = np.abs(states[..., :AREAS] - states[..., AREAS:-2] @ DESIGN.T).mean(axis=-1)
    unknowns = states.reshape(*states.shape[:-2], -1)[..., : 2 * (AREAS + 4) - 1]
    off_centre = np.abs(states[..., AREAS:-2] - PRIOR.mean).reshape(*states.shape[:-2], -1)
    return np.concatenate([unknowns, misses, spread, off_centre], axis=-1)


def largest_drift(variant, repetitions, **wrong):
    """Start at the truth and sweep: a right sampler leaves the joint distribution as it was."""
    simulator = Simulator(variant, seed=1)
    sampler_stick = replace(simulator.stick, **wrong)
    chain = warmed_up(sampler_stick, Sampling(chains=2), np.random.default_rng(2))[0]
    changes = []
    for _ in range(repetitions):
        state, stick = simulator.draw()
        chain.observe(replace(stick, **wrong))
        chain.place(state)
        after = chain.run(1, 24)[0].astype(float)
        changes.append(features(after, stick) - features(state, stick))
    changes = np.array(changes)
    return np.abs(changes.mean(axis=0) / changes.std(axis=0)).max() * np.sqrt(repetitions)


@pytest.mark.parametrize("variant", FAMILIES)
def test_sweeps_keep_the_joint_distribution(variant):
    assert largest_drift(variant, 8000) < 3.8


@pytest.mark.parametrize(
    ("variant", "wrong"),
    [
        ("effective", {"trials": TRIALS * 1.5}),
        ("m1", {"prior": replace(PRIOR, sigma_scale=0.36)}),
        ("m2", {"df": np.zeros(AREAS) + TRIALS * (np.arange(AREAS) != 4) * 2}),
    ],
)
def test_the_joint_distribution_test_catches_a_wrong_model(variant, wrong):
    assert largest_drift(variant, 3000, **wrong) > 5


@pytest.mark.parametrize("variant", FAMILIES)
def test_the_truth_ranks_uniformly_among_the_draws(variant):
    """Simulation-based calibration of the whole procedure, its start and tuning included."""
    simulator, rng = Simulator(variant, seed=3), np.random.default_rng(4)
    sampling = Sampling(chains=2, warmup=120, draws=50, thin=8, max_rhat=9, min_ess=0)
    ranks = []
    for _ in range(250):
        state, stick = simulator.draw()
        draws = sample_stick(stick, sampling, rng).values.reshape(100, *state.shape)
        below = (features(draws, stick) < features(state, stick)).sum(axis=0)
        ranks.append((below + rng.random(len(below))) / 101)
    p_values = stats.kstest(np.array(ranks), "uniform", axis=0).pvalue
    assert p_values.min() > 0.01 / len(p_values)
    assert 0.93 < np.mean(np.abs(np.array(ranks) - 0.5) < 0.475) < 0.97
