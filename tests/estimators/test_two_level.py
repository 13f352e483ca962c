import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.linalg import block_diag

from estimators.errors import EstimationError
from estimators.two_level import (
    Areas,
    StatePosterior,
    Structure,
    bootstrap_mspe,
    decouple_variances,
    fit_state,
    pool_fits,
    pool_likelihoods,
    predict,
)
from estimators.two_level._conditional import conditional, impute
from estimators.two_level._integrated import _scaling

NORMAL, IMPUTED, LOGNORMAL = Structure(), Structure(impute=True), Structure(lognormal=True)
POOLS = [pool_fits, pool_likelihoods]


def draw(rng, counts, effect=2.0, lognormal=False):
    """States from the model, and their true values."""
    states, truths = [], []
    for m in counts:
        x = np.column_stack([np.ones(m), rng.normal(size=m)])
        scale = rng.uniform(0.5, 2, m)
        if lognormal:
            beta = rng.normal([3, 1], 0.1)
            truth = np.exp(rng.normal(x @ beta, np.sqrt(np.log1p(0.05 * effect * scale))))
            variance = 2 * np.exp(x @ beta)
        else:
            truth = rng.normal(x @ rng.normal([10, 2], [1.5, 1]), np.sqrt(effect * scale))
            variance = rng.uniform(0.5, 2, m)
        states.append(Areas(rng.normal(truth, np.sqrt(variance)), variance, x, scale))
        truths.append(truth)
    return states, truths


def predictions(states, pool, structure=NORMAL):
    pooled = pool(states, structure)
    assert pooled.converged
    return [predict(a, p, structure) for a, p in zip(states, pooled.states, strict=True)]


def hessian(function, at, step=1e-3):
    moves = step * np.eye(len(at))

    def second(a, b):
        corners = function(at + a + b) + function(at - a - b)
        return (corners - function(at + a - b) - function(at - a + b)) / (4 * step**2)

    return np.array([[second(a, b) for b in moves] for a in moves])


@pytest.mark.parametrize("structure", [NORMAL, IMPUTED])
def test_level_one_is_the_reference_ml_fit_of_the_milk_data(shared, structure):
    milk = pd.read_csv(shared / "reference/milk.csv")
    expected = json.loads((shared / "reference/milk_fh_fit.json").read_text())["ML"]
    x = np.column_stack([np.ones(43), *(milk["MajorArea"] == k for k in (2, 3, 4))])
    areas = Areas(milk["yi"], milk["SD"] ** 2, x, np.ones(43))
    fit = fit_state(areas, structure)
    assert_allclose(fit.effect_variance, expected["refvar"], rtol=1e-6)
    assert_allclose(fit.coefficients, expected["beta"], rtol=1e-6)
    eblup = pd.read_csv(shared / "reference/milk_fh_expected.csv")["eblup_ml"]
    assert_allclose(predictions([areas], pool_fits, structure)[0].estimate, eblup, rtol=1e-6)


@pytest.mark.parametrize("structure", [IMPUTED, LOGNORMAL])
def test_level_one_is_the_limit_of_the_papers_em_algorithm(structure):
    (areas,), _ = draw(np.random.default_rng(1), [30], 4.0, structure.lognormal)
    areas = replace(areas, scale=np.ones(30))
    beta, effect = np.array([3.0, 0.0]), 1.0
    for _ in range(250):
        linear = areas.x @ beta
        imputed = impute(areas, linear, np.full(30, effect), structure)
        values = linear[:, None] + imputed.effects
        beta = np.linalg.lstsq(areas.x, imputed.expect(values))[0]
        effect = imputed.expect((values - (areas.x @ beta)[:, None]) ** 2).mean()
    fit = fit_state(areas, structure)
    assert_allclose(fit.coefficients, beta, rtol=1e-4)
    assert_allclose(structure.effect(fit.effect_variance, np.ones(1)), effect, rtol=1e-4)


@pytest.mark.parametrize("structure", [NORMAL, IMPUTED, LOGNORMAL])
def test_information_is_the_curvature_of_the_likelihood(structure):
    (areas,), _ = draw(np.random.default_rng(2), [25], 4.0, structure.lognormal)
    normal_scores = np.linspace(-8, 8, 4001)[:, None]

    def log_likelihood(theta):
        sd = np.sqrt(structure.effect(np.exp(theta[2]), areas.scale))
        value = areas.x @ theta[:2] + sd * normal_scores
        value = np.exp(value) if structure.lognormal else value
        exponent = normal_scores**2 + (areas.direct - value) ** 2 / areas.variance
        return np.log(np.exp(-exponent / 2).sum(axis=0)).sum()

    fit = fit_state(areas, structure)
    theta = np.append(fit.coefficients, np.log(fit.effect_variance))
    assert np.abs(optimize.approx_fprime(theta, log_likelihood)).max() < 1e-3
    covariance = np.linalg.inv(-hessian(log_likelihood, theta))
    assert_allclose(fit.covariance, covariance[:2, :2], rtol=2e-3)
    assert_allclose(fit.effect_variance_se / fit.effect_variance, covariance[2, 2] ** 0.5, 2e-3)


@pytest.mark.parametrize(
    ("direct", "variance", "linear", "effect"),
    [(50, 100, 4, 0.1), (0, 400, 3, 1.0), (-10, 100, 2, 0.3), (300, 900, 2, 0.3), (9, 1e4, 1, 2)],
)
def test_imputed_lognormal_moments_match_integration(direct, variance, linear, effect):
    def moment(power):
        def integrand(t):
            exponent = (t - linear) ** 2 / effect + (direct - np.exp(t)) ** 2 / variance
            return np.exp(power * t - exponent / 2) / (2 * np.pi * np.sqrt(effect * variance))

        return integrate.quad(integrand, -12, 9, points=range(-3, 8), epsabs=0)[0]

    areas = Areas([direct], [variance], [[1]], [1])
    found = conditional(areas, np.array([float(linear)]), np.array([effect]), LOGNORMAL)
    mean = moment(1) / moment(0)
    assert_allclose(found.log_likelihood, np.log(moment(0)), atol=1e-3)
    assert_allclose(found.mean, mean, rtol=1e-3)
    assert_allclose(found.variance, moment(2) / moment(0) - mean**2, rtol=1e-2)


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("effect", [0.0, 2.0])
def test_imputation_agrees_with_the_closed_form(pool, effect):
    states, _ = draw(np.random.default_rng(3), [9] * 8, effect)
    for a, b in zip(predictions(states, pool), predictions(states, pool, IMPUTED), strict=True):
        assert_allclose(b.estimate, a.estimate, rtol=1e-3)
        assert_allclose(b.mspe, a.mspe, rtol=5e-3)


def test_the_papers_level_two_is_its_em_limit_and_equation_16():
    states, _ = draw(np.random.default_rng(4), [20] * 10)
    fits = [fit_state(areas) for areas in states]
    own = np.array([fit.coefficients for fit in fits])
    precision = np.linalg.inv([fit.covariance for fit in fits])
    mean, between = own.mean(axis=0), np.eye(2)
    for _ in range(500):
        prior = np.linalg.inv(between)
        spread = np.linalg.inv(precision + prior)
        best = (spread @ (precision @ own[..., None] + (prior @ mean)[:, None]))[..., 0]
        mean = best.mean(axis=0)
        between = np.cov(best.T, bias=True) + spread.mean(axis=0)
    pooled = pool_fits(states)
    assert_allclose(pooled.mean, mean, rtol=1e-5)
    assert_allclose(pooled.between, between, rtol=1e-4)
    for h, areas in enumerate(states):
        effect = fits[h].effect_variance * areas.scale
        c = effect / (effect + areas.variance)
        q = areas.x @ spread[h] @ areas.x.T
        found = predict(areas, pooled.states[h])
        assert_allclose(found.estimate, c * areas.direct + (1 - c) * (areas.x @ best[h]), 1e-5)
        assert_allclose(found.total_mspe, c @ areas.variance + (1 - c) @ q @ (1 - c), 1e-4)
        assert_allclose(found.direct_weight, c)


def kriging(states, effects, between):
    """The log restricted likelihood, BLUP and error covariance from the full matrices."""
    x, y, v = (np.concatenate([getattr(a, n) for a in states]) for n in ("x", "direct", "variance"))
    pairs = zip(states, effects, strict=True)
    g = block_diag(*(a.x @ between @ a.x.T + np.diag(e * a.scale) for a, e in pairs))
    inverse = np.linalg.inv(g + np.diag(v))
    information = x.T @ inverse @ x
    p = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    value = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1] - y @ p @ y
    return value / 2, y - v * (p @ y), np.diag(v) - v[:, None] * p * v


@pytest.mark.parametrize(("counts", "tolerance"), [([7], 1e-6), ([6, 4], 0.01)])
def test_the_integrated_fit_matches_a_sum_over_every_variance(counts, tolerance):
    states, _ = draw(np.random.default_rng(5), counts)
    between = np.nan_to_num(pool_likelihoods(states).between)
    prior = _scaling(states, NORMAL)[2]
    weights, means, totals = [], [], []
    for cell in np.ndindex(*[len(prior.values)] * len(counts)):
        value, mean, covariance = kriging(states, prior.values[list(cell)], between)
        chance = np.exp(prior.log_pair) @ prior.given_pair[:, list(cell)].prod(axis=1)
        weights.append(chance * np.exp(value))
        means.append(mean[: counts[0]])
        totals.append(covariance[: counts[0], : counts[0]].sum())
    mean = np.average(means, axis=0, weights=weights)
    mspe = np.average(totals + (means - mean).sum(axis=1) ** 2, weights=weights)
    found = predictions(states, pool_likelihoods)[0]
    assert_allclose(found.estimate, mean, rtol=tolerance)
    assert_allclose(found.total_mspe, mspe, rtol=3 * tolerance)


@pytest.mark.parametrize("structure", [NORMAL, LOGNORMAL])
def test_default_intervals_cover_under_the_model(structure):
    rng, areas, totals, residuals = np.random.default_rng(6), [], [], []
    for _ in range(15):
        states, truths = draw(rng, [9] * 10 + [1, 2, 3, 3], 0.7, structure.lognormal)
        for h in range(0, 10, 3):
            states[h] = replace(states[h], direct=np.append(np.nan, states[h].direct[1:]))
        for found, truth in zip(
            predictions(states, pool_likelihoods, structure), truths, strict=True
        ):
            areas += list((found.estimate - truth) ** 2 / found.mspe)
            totals.append((found.total - truth.sum()) ** 2 / found.total_mspe)
            residuals += list(found.residual)
    assert 0.92 < np.mean(np.array(areas) < 1.96**2) < 0.98
    assert 0.90 < np.mean(np.array(totals) < 1.96**2) < 0.99
    assert np.nanstd(residuals) == pytest.approx(1, abs=0.1)


def test_the_level_two_parameters_are_recovered():
    pooled = pool_likelihoods(draw(np.random.default_rng(7), [12] * 150)[0])
    assert_allclose(pooled.mean, [10, 2], atol=0.35)
    assert_allclose(pooled.between, [[2.25, 0], [0, 1]], atol=0.55)
    variances = [state.probability @ state.effect_variance for state in pooled.states]
    assert np.median(variances) == pytest.approx(2, rel=0.2)


def test_the_bootstrap_agrees_with_the_formula_where_variances_are_well_known():
    states, _ = draw(np.random.default_rng(8), [25] * 5)
    states[0] = replace(states[0], direct=np.append(np.nan, states[0].direct[1:]))
    analytic = predictions(states, pool_likelihoods)
    found = bootstrap_mspe(states, pool_likelihoods, np.random.default_rng(9), replicates=60)
    ratios = np.concatenate(found.areas) / np.concatenate([p.mspe for p in analytic])
    assert ratios.mean() == pytest.approx(1, abs=0.07)
    assert ratios[0] == pytest.approx(1, abs=0.5)
    assert found.totals.sum() == pytest.approx(sum(p.total_mspe for p in analytic), rel=0.25)
    assert found.unconverged == 0


def test_an_unsampled_lognormal_area_gets_the_mean_and_variance_of_its_distribution():
    known = StatePosterior(np.ones(1), np.array([0.3]), np.array([[2.0]]), np.zeros((1, 1, 1)))
    found = predict(Areas([np.nan], [np.nan], [[1]], [2]), known, LOGNORMAL)
    expected = stats.lognorm(np.sqrt(np.log(1.6)), scale=np.exp(2))
    assert_allclose([found.total, found.total_mspe], [expected.mean(), expected.var()])


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from(POOLS), st.sampled_from([1e-6, 1e9]))
def test_units_and_near_collinearity_change_nothing(seed, pool, unit):
    states, _ = draw(np.random.default_rng(seed), [9, 9, 12, 3, 1])
    mixing = np.array([[1e5, 1], [0, 1e-5]])
    changed = [
        Areas(a.direct * unit, a.variance * unit**2, a.x @ mixing, a.scale * 7) for a in states
    ]
    for a, b in zip(predictions(states, pool), predictions(changed, pool), strict=True):
        assert_allclose(b.estimate / unit, a.estimate, atol=2e-3)
        assert_allclose(b.mspe / unit**2, a.mspe, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("pool", POOLS)
def test_a_repeated_column_and_an_unsampled_state_change_nothing(pool):
    states, _ = draw(np.random.default_rng(10), [9] * 5 + [2])
    states[-1] = replace(states[-1], direct=np.full(2, np.nan))
    doubled = [replace(a, x=np.column_stack([a.x, a.x[:, 1]])) for a in states]
    for a, b in zip(predictions(states[:-1], pool), predictions(doubled, pool), strict=False):
        assert_allclose(b.estimate, a.estimate, atol=1e-3)
    pooled = pool(states)
    assert_allclose(predict(states[-1], pooled.states[-1]).estimate, states[-1].x @ pooled.mean)


def test_with_as_many_coefficients_as_areas_the_direct_estimates_stand():
    states, _ = draw(np.random.default_rng(11), [2])
    (found,) = predictions(states, pool_likelihoods)
    assert_allclose(found.estimate, states[0].direct)
    assert_allclose(found.mspe, states[0].variance)
    assert np.isnan(found.residual).all()
    with pytest.raises(EstimationError, match="fewer covariates"):
        pool_fits(states)


@pytest.mark.parametrize("pool", POOLS)
def test_an_exact_estimate_is_kept(pool):
    states, _ = draw(np.random.default_rng(12), [9] * 4)
    states[0] = replace(states[0], variance=np.append(0, states[0].variance[1:]))
    found = predictions(states, pool)[0]
    assert (found.estimate[0], found.mspe[0]) == (states[0].direct[0], 0)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_decoupling_finds_how_variances_follow_their_estimates(power):
    rng = np.random.default_rng(13)
    truth = np.exp(rng.normal(10, 1, 400))
    direct = truth * rng.gamma(25, 1 / 25, 400)
    true_variance = truth**2 / 25 * rng.chisquare(20, 400) / 20
    variance = true_variance * (direct / truth) ** power
    areas = Areas(direct, variance, truth[:, None], np.ones(400))
    known = StatePosterior(np.ones(1), np.ones(1), np.ones((1, 1)), np.zeros((1, 1, 1)))
    found = decouple_variances([areas], [predict(areas, known)])
    assert found.power == pytest.approx(power, abs=0.25)
    assert found.applied == (power > 0)
    assert_allclose(found.variances[0], true_variance, rtol=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variance": [1, -1]}, "`variance` .* position 1"),
        ({"scale": [0, 1]}, "`scale` .* position 0"),
        ({"x": [[1], [np.nan]]}, "`x` .* position 1"),
        ({"direct": [1, np.inf]}, "`direct` .* position 1"),
        ({"x": [1, 1]}, "must be"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(EstimationError, match=message):
        replace(Areas([1, 2], [1, 1], [[1], [1]], [1, 1]), **change)
