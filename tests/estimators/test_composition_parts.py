import pickle
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit, log_expit, logit

from estimators.composition import (
    CompositionModel,
    ConvergenceError,
    Sampling,
    _car,
    _kernel,
    benchmarked_shares,
    direct_shares,
    fit_composition,
    rake_shares,
    replicate_shares,
)
from estimators.composition._checks import moran
from estimators.composition._convergence import convergence
from estimators.composition._direct import break_sticks, design_effects
from estimators.errors import EstimationError
from tests.estimators.composition_maps import lattice

QUICK = Sampling(chains=2, warmup=120, draws=200, max_rhat=9, min_ess=0)


def multinomial(truth, size, rng):
    shares = rng.multinomial(size, truth) / size
    return direct_shares(shares, shares * (1 - shares) / (size - 1), np.full(len(truth), size))


def test_the_compiled_likelihoods_are_scipys():
    rng = np.random.default_rng(0)
    eta, log_phi = rng.normal(0, 4, (2, 500)), rng.uniform(-4, 9, (2, 500))
    areas = np.zeros(500, _kernel.AREA)
    z = areas["z"] = rng.integers(1, 40, 500) / 40
    areas["trials"], areas["df"], areas["variance"] = 40, 7, 1e-5
    areas["log_z"], areas["log_rest"] = np.log(z), np.log1p(-z)
    change, logliks = np.empty(500), []
    for row in eta:
        _kernel.evaluate(_kernel.BINOMIAL, areas, row, change)
    binomial = 40 * (z * log_expit(eta) + (1 - z) * log_expit(-eta))
    np.testing.assert_allclose(change, binomial[1] - binomial[0], atol=1e-4)
    for row, dispersion in zip(eta, log_phi, strict=True):
        _kernel.evaluate(_kernel.BETA_AND_VARIANCE, areas, row, change)
        _kernel.evaluate(_kernel.DISPERSION, areas, dispersion, change)
        logliks.append(areas["loglik"].copy())
    alpha, rest, phi = expit(eta), expit(-eta), np.exp(log_phi)
    exact = stats.beta.logpdf(z, alpha * phi, rest * phi)
    exact += stats.chi2.logpdf(1e-5, 7, scale=alpha * rest / (phi + 1) / 7)
    np.testing.assert_allclose(logliks[1] - logliks[0], exact[1] - exact[0], rtol=1e-8, atol=1e-5)


@pytest.mark.parametrize("positive", [True, False])
def test_sparse_determinants_agree_with_eigenvalues(monkeypatch, positive):
    links = lattice(9, 11, islands=2).tolil()
    links[0, 12] = links[5, 17] = 3.0
    weights = _car.symmetric_weights(links, 101)
    dense = _car.car(weights, positive)
    monkeypatch.setattr(_car, "_DENSE_UP_TO", 0)
    sparse = _car.car(weights, positive)
    np.testing.assert_allclose(sparse.rho, dense.rho, atol=1e-7)
    np.testing.assert_allclose(sparse.rho_weight, dense.rho_weight, atol=2e-3)


def test_rhat_and_ess_follow_their_definitions():
    noise = np.random.default_rng(0).normal(size=(4, 4000, 30))
    for correlation in (0.0, 0.8, -0.3):
        draws = np.exp(lfilter([1], [1, -correlation], noise, axis=1))
        rhat, ess = convergence(draws)
        assert ess.mean() == pytest.approx(16000 * (1 - correlation) / (1 + correlation), rel=0.07)
        assert rhat.max() < 1.01

    def split_rhat(values):
        scores = stats.norm.ppf((stats.rankdata(values) - 0.375) / 16000.25).reshape(8, 2000)
        within = scores.var(axis=1, ddof=1).mean()
        return np.sqrt(1999 / 2000 + scores.mean(axis=1).var(ddof=1) / within)

    faulty = noise[..., :4].copy()
    faulty[0, :, 0] += 0.5
    faulty[0, :, 1] *= 2
    faulty[:, 2000:, 2] += 0.5
    faulty[..., 3] = 1
    rhat = convergence(faulty)[0]
    for k in range(3):
        values = faulty[..., k]
        expected = max(split_rhat(values), split_rhat(np.abs(values - np.median(values))))
        assert rhat[k] == pytest.approx(expected, abs=1e-4)
    assert rhat.min() > 1.01
    assert rhat[3] == np.inf


def test_tied_draws_look_as_independent_as_they_are():
    rhat, ess = convergence(np.random.default_rng(0).integers(0, 3, (4, 500, 20)))
    assert rhat.max() < 1.01
    assert ess.mean() == pytest.approx(2000, rel=0.15)


def test_moran_has_the_moments_of_all_permutations():
    values, links = np.array([0.0, 1, 5, 2, 2, 9, 3, 4]), lattice(2, 4)
    centred = np.array(list(permutations(values))) - values.mean()
    every = np.sum((centred @ links.toarray()) * centred, axis=1) * 8 / links.sum()
    every /= np.sum(centred**2, axis=1)
    result = moran(values, links)
    assert result.statistic == pytest.approx(every[0])
    assert result.p_value == pytest.approx(stats.norm.sf(every[0], every.mean(), every.std()))


def test_formula_10_is_the_delta_method():
    rng = np.random.default_rng(0)
    shares, variance = rng.dirichlet(np.ones(4), 12), rng.uniform(1e-4, 1e-2, (12, 4))
    found = direct_shares(shares, variance, order=range(4)).stick_variance
    for p, v, row in zip(shares, variance, found, strict=True):
        slopes = (break_sticks(p + 1e-7 * np.eye(4)) - break_sticks(p[None])) / 1e-7
        covariance = np.corrcoef(shares.T) * np.sqrt(np.outer(v, v))
        np.testing.assert_allclose(row[1:], np.diag(slopes.T @ covariance @ slopes)[1:], rtol=1e-4)
        assert row[0] == v[0]


def test_replicates_jackknife_the_sticks_themselves():
    totals = np.random.default_rng(0).uniform(1, 9, (5, 3, 11))
    direct = replicate_shares(totals, lambda t: t[..., 1:].var(axis=-1), [4] * 5, order=[2, 0, 1])
    z = totals[:, 0, 1:] / (totals[:, 0, 1:] + totals[:, 1, 1:])
    np.testing.assert_allclose(direct.stick_variance[:, 1], z.var(axis=1))


@pytest.mark.parametrize("points", [1, 3])
def test_the_design_effect_is_recovered_even_where_samples_are_tiny(points):
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([6, 3, 1], 3000)
    segments = rng.multinomial(points, truth[:, None], (3000, 4)) / points
    direct = direct_shares(segments.mean(axis=1), segments.var(axis=1, ddof=1) / 4, [4] * 3000)
    np.testing.assert_allclose(design_effects(direct), 1 / points, rtol=0.06)


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(2, 12), st.sampled_from([0.5, 3, 12]))
def test_raking_meets_both_constraints_and_keeps_odds_ratios(seed, areas, categories, spread):
    rng = np.random.default_rng(seed)
    shares = np.exp(rng.normal(0, spread, (areas, categories)))
    shares /= shares.sum(axis=1, keepdims=True)
    weights = rng.lognormal(0, 2, areas) * np.r_[1, rng.random(areas - 1) > 0.2]
    target = rng.dirichlet(np.full(categories, 0.5)) * np.r_[1, rng.random(categories - 1) > 0.2]
    target /= target.sum()
    raked = rake_shares(shares, weights, target)
    np.testing.assert_allclose(raked.sum(axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose(weights @ raked / weights.sum(), target, rtol=1e-9, atol=1e-14)
    factors = np.log(raked[:, target > 0] / shares[:, target > 0])
    np.testing.assert_allclose(factors - factors[:, :1] - factors[:1] + factors[0, 0], 0, atol=1e-8)


def test_limits_are_the_papers_for_a_normal_posterior_and_stay_in_range():
    mean, raked, sd = np.array([0.4, 0.05, 0.97]), np.array([0.44, 0.0, 1.0]), 0.03
    result = benchmarked_shares(raked, mean, sd**2, (mean - 1.959964 * sd, mean + 1.959964 * sd))
    assert result.pmse[0] == pytest.approx(0.05**2)
    assert (result.lower[0], result.upper[0]) == pytest.approx((0.342, 0.538), abs=1e-5)
    assert (result.lower[1], result.upper[2]) == (0, 1)


def test_chains_extend_until_they_pass_and_fail_when_they_may_not():
    rng = np.random.default_rng(0)
    direct = multinomial(rng.dirichlet([5, 5], 30), 20, rng)
    strict = Sampling(thin=1, min_ess=1000)
    model = CompositionModel(neighbours=lattice(5, 6), sampling=strict)
    (stick,) = fit_composition(direct, model, rng).sticks
    assert stick.sweeps > strict.warmup + strict.draws
    assert stick.ess >= 1000
    assert stick.rhat <= 1.01
    with pytest.raises(ConvergenceError, match="after 900 sweeps R-hat is") as caught:
        fit_composition(direct, replace(model, sampling=replace(strict, max_sweeps=1000)), rng)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_predictive_p_values_are_quiet_under_a_true_model_and_catch_a_false_one():
    rng = np.random.default_rng(0)
    model = CompositionModel(sampling=QUICK)
    for _ in range(30):
        alpha = expit(rng.normal(-1, 0.5, 20))
        direct = multinomial(np.c_[alpha, 1 - alpha], 15, rng)
        assert np.all(np.abs(fit_composition(direct, model, rng).p_values - 0.5) < 0.49)
    shares = np.array([[0.3, 0.7]] * 40 + [[0.9, 0.1]])
    direct = direct_shares(shares, np.full(shares.shape, 0.002), [100] * 40 + [3])
    p_values = fit_composition(direct, model, rng, weights=[1] * 40 + [1000]).p_values
    assert p_values[0] < 0.1
    assert p_values.sum() == pytest.approx(1)


def test_dic_counts_parameters_and_prefers_the_true_covariate():
    rng = np.random.default_rng(0)
    alpha = expit(rng.normal(-0.5, 1.2, 60))
    truth = np.c_[alpha, 1 - alpha]
    direct = multinomial(truth, 400, rng)
    informed = fit_composition(direct, CompositionModel(truth, sampling=QUICK), rng)
    blind = fit_composition(direct, CompositionModel(sampling=QUICK), rng)
    assert 54 < blind.sticks[0].effective_parameters < 62
    assert 1 < informed.sticks[0].effective_parameters < 20
    plugged = -2 * stats.binom.logpmf(np.rint(direct.shares[:, 0] * 400), 400, alpha).sum()
    assert informed.dic == pytest.approx(plugged, abs=12)
    assert informed.dic < blind.dic - 20


def test_neighbours_reveal_a_pattern_and_help_unsampled_areas():
    rng = np.random.default_rng(0)
    alpha = expit(np.add.outer(np.linspace(-1, 1, 8), np.linspace(-1, 1, 8)).ravel())
    direct = multinomial(np.c_[alpha, 1 - alpha], 60, rng)
    hidden = np.arange(64) % 7 == 0
    direct = direct_shares(np.where(hidden[:, None], np.nan, direct.shares), direct.variance)
    spatial = fit_composition(direct, CompositionModel(neighbours=lattice(8, 8)), rng)
    plain = fit_composition(direct, CompositionModel(sampling=QUICK), rng)
    misses = [np.abs(logit(fit.mean[hidden, 0]) - logit(alpha[hidden])) for fit in (spatial, plain)]
    assert misses[0].mean() < 0.5 * misses[1].mean()
    assert spatial.sticks[0].moran_regression.p_value < 1e-6 < spatial.sticks[0].moran_model.p_value


def test_a_covariate_that_says_nothing_does_little_harm():
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([6, 3, 1], 200)
    direct = multinomial(truth, 30, rng)
    useless = rng.dirichlet([1, 1, 1], 200) * [1, 300, 1]
    fit = fit_composition(direct, CompositionModel(useless, sampling=QUICK), rng)
    assert np.mean((fit.mean - truth) ** 2) < np.mean((direct.shares - truth) ** 2)
    assert np.mean((fit.lower < truth) & (truth < fit.upper)) > 0.9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": [[1, 2], [0, 0]]}, "not all be zero .at position 1"),
        ({"covariates": [[1, -2], [1, 1]]}, "zero or more"),
        ({"covariates": [[1, 2, 3], [1, 1, 1]]}, "one column for each category"),
        ({"neighbours": np.ones((3, 3))}, "2 by 2"),
        ({"variant": "m3"}, "one of effective, m1, m2"),
    ],
)
def test_bad_arrays_are_refused(keys, message):
    direct = direct_shares([[0.2, 0.8], [0.5, 0.5]], np.full((2, 2), 0.01))
    with pytest.raises(EstimationError, match=message):
        fit_composition(direct, CompositionModel(**keys), np.random.default_rng(0))
