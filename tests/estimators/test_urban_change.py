import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

from estimators.errors import EstimationError
from estimators.urban_change import (
    ChangeData,
    GammaPrior,
    GroupCheck,
    RootConstants,
    apportioned_population,
    gamma_model,
    group_tables,
    root_model,
    scaled_covariates,
    urban_shares,
)

TRACT = 300.0


def counted(areas=60, seed=0, outliers=False):
    """Data from the gamma model itself, and the true changes."""
    rng = np.random.default_rng(seed)
    z = rng.lognormal(6, 1.2, (areas, 1)) * rng.lognormal(0, 0.6, (areas, 2))
    mean = z @ [0.4, 0.6]
    shape = 3 * (mean / 2000) ** 0.4
    truth = rng.gamma(shape, mean / shape)
    if outliers:
        wide = rng.gamma(0.3, (mean + 2 * z.mean()) / 0.3)
        truth = np.where(rng.random(areas) < 0.1, wide, truth)
    direct = TRACT * rng.poisson(truth / TRACT)
    return ChangeData(direct, TRACT * direct, rng.integers(1, 150, areas), z), truth


def changed(data, **fields):
    return ChangeData(**vars(data) | fields)


def test_shares_follow_urban_land_and_fill_its_gaps():
    urban = [30, 10, 0, 0, 0, 20, np.nan, np.nan]
    land = [1, 1, 1, 100, 300, 200, 50, 7]
    shares = urban_shares(urban, list("aaabbccd"), land)
    assert_allclose(shares, [0.75, 0.25, 0, 0.25, 0.75, 0.8, 0.2, 1])
    assert_allclose(urban_shares([40, 0], [1, 1], [1, 1], trust=0.5), [0.75, 0.25])


def test_covariates_have_the_floor_the_ratios_and_the_cap():
    people = apportioned_population([0.75, 0.25, 1], [800, 800, 200], [996, 996, 150], floor=4)
    assert_allclose(people, [[600, 147], [200, 49], [200, 4]])
    z = scaled_covariates(people, 100, [140, np.inf, 30])
    assert_allclose(z, [[60, 70], [20, 24.5], [15, 2]])


def test_crowding_halves_both_covariates_at_its_own_population():
    people = apportioned_population([1, 0.5], [1000, 3000], [1200, 3800], crowding=1000)
    assert_allclose(people, [[500, 100], [375, 100]])


def printed_procedure(data):
    """The paper's equations, one by one, with its constants written out."""
    n, Y, x = data.psus, data.direct**0.375, data.covariates**0.375
    H = sum(n[i] ** -0.25 * np.outer(x[i], x[i]) for i in range(len(n)))
    beta = np.linalg.solve(H, (n**-0.25 * Y) @ x)
    y_hat = x @ beta
    star = (data.direct + y_hat ** (1 / 0.375)) / 2
    star = np.maximum(star, star.mean() / 100)
    v_e = 0.96 * star**-1.25 * 0.375**2 * data.variance
    delta = n > 2
    within = np.sum(n**0.25 * v_e * delta) / delta.sum()
    between = np.sum(n**-0.75 * ((y_hat - Y) ** 2 - v_e) * n * delta) / np.sum(n * delta)
    ratio = max(between / within, 0.008)
    alpha = ratio / (ratio + 1 / n)
    y = alpha * Y + (1 - alpha) * y_hat
    meat = (x.T * (n**-0.25 * (Y - y_hat)) ** 2) @ x * len(n) / (len(n) - 2)
    v_beta = np.linalg.inv(H) @ meat @ np.linalg.inv(H)
    v = (1 - alpha) ** 2 * np.einsum("ij,jk,ik->i", x, v_beta, x)
    if between > 0:
        v += n**0.75 * ((1 - alpha) ** 2 * between + alpha**2 / n * within)
    else:
        v += alpha**2 * n**-0.25 * within
    return {
        "estimate": y ** (1 / 0.375),
        "mse": star**1.25 * 0.375**-2 * v / 0.96,
        "lower": np.maximum(y - 1.959964 * np.sqrt(v), 0) ** (1 / 0.375),
        "upper": (y + 1.959964 * np.sqrt(v)) ** (1 / 0.375),
        "direct_weight": alpha,
    }


@pytest.mark.parametrize(("noise", "sign"), [(0.3, 1), (30, -1)])
def test_the_root_model_is_the_printed_procedure(noise, sign):
    data = counted()[0]
    data = changed(data, variance=noise * data.variance)
    fit = root_model(data)
    assert np.sign(fit.parameters.between) == sign
    for name, expected in printed_procedure(data).items():
        assert_allclose(getattr(fit, name), expected, rtol=1e-5, err_msg=name)


def test_at_the_bound_125_segments_get_half_the_weight():
    data = counted()[0]
    fit = root_model(changed(data, variance=30 * data.variance, psus=np.full(60, 125)))
    assert_allclose(fit.direct_weight, 0.5)


def test_the_chi_square_of_the_papers_tables():
    t = np.array([1.36, 1.25, 1.37, -2.14, -0.65, -0.14, -1.22, 0.53, 0.43, 0.10])
    first = GroupCheck(t, t, t, t, t)
    assert (first.chi_square, first.df) == (pytest.approx(12.27, abs=0.02), 10)
    t = np.array([np.nan, 0.02, 0.37, -2.04, -0.14, 0.33, -0.86, 0.90, 1.34, 2.38])
    second = GroupCheck(t, t, t, t, t)
    assert (second.chi_square, second.df) == (pytest.approx(13.44, abs=0.02), 9)
    assert second.p_value == pytest.approx(stats.chi2.sf(second.chi_square, 9))


def test_the_tables_group_163_areas_as_the_paper_does():
    data = counted(163)[0]
    data = changed(data, covariates=data.covariates * (np.arange(163) >= 21)[:, None])
    fit = root_model(data)
    tables = group_tables(data, fit)
    assert sorted(tables.mean.areas) == [15] * 2 + [16] * 7 + [21]
    assert (tables.mean.df, tables.variance.df) == (10, 9)
    top = np.argsort(fit.synthetic)[-int(tables.mean.areas[-1]) :]
    gap = data.direct[top] ** 0.375 - fit.synthetic[top] ** 0.375
    assert tables.mean.t[-1] == pytest.approx(gap.mean() / np.sqrt(np.mean(gap**2) / len(top)))
    second = tables.variance
    assert second.areas @ second.observed == pytest.approx(second.areas @ second.modelled)
    assert_allclose(tables.efficiency[1:], (second.modelled / tables.prediction_se)[1:])


def test_collinear_covariates_fit_as_one():
    data = counted()[0]
    z = data.covariates[:, 0]
    twice = root_model(changed(data, covariates=np.c_[z, 3 * z]))
    once = root_model(changed(data, covariates=np.c_[0 * z, z]))
    assert twice.parameters.beta[1] == once.parameters.beta[0] == 0
    assert_allclose([twice.estimate, twice.mse], [once.estimate, once.mse])


def test_a_negative_prediction_is_zero():
    z = np.c_[np.linspace(100, 900, 20), np.tile([10.0, 200], 10)]
    direct = (2 * z[:, 0] ** 0.375 - z[:, 1] ** 0.375) ** (1 / 0.375)
    z[0], direct[0] = (0, 500), np.nan
    fit = root_model(ChangeData(direct, 50 * direct, np.full(20, 9), z))
    assert_allclose(fit.parameters.beta, [2, -1])
    assert list(fit.negative) == [True] + [False] * 19
    assert fit.estimate[0] == fit.lower[0] == 0


def test_a_loss_does_not_swamp_the_within_component():
    data = counted()[0]
    least = data.covariates.sum(axis=1).argmin()
    direct, variance = data.direct.copy(), data.variance.copy()
    direct[least], variance[least] = -TRACT, TRACT**2
    lost = root_model(changed(data, direct=direct, variance=variance))
    assert lost.parameters.within < 1.25 * root_model(data).parameters.within
    assert_allclose(lost.parameters.beta, root_model(data).parameters.beta)


def test_the_gamma_posterior_matches_importance_sampling_from_the_prior():
    data = counted(12, seed=3)[0]
    fit = gamma_model(data, np.ones(12))
    rng = np.random.default_rng(0)
    level, mix, shape = rng.normal((0, 0, 1), (1, 1.4, 1), (100_000, 3)).T[:, :, None]
    z = data.covariates
    mean = np.exp(level) * (expit(mix) * z[:, 0] + expit(-mix) * z[:, 1])
    a, counts = np.exp(shape) * (mean / fit.reference) ** 0.4, np.rint(data.direct / TRACT)
    outlier = rng.random(mean.shape) < 0.1
    mean, a = mean + outlier * 2 * np.exp(level) * z.mean(), np.where(outlier, 0.3, a)
    mass = softmax(stats.nbinom.logpmf(counts, a, a / (a + mean / TRACT)).sum(axis=1))
    given = stats.gamma(a + counts, scale=1 / (a / mean + 1 / TRACT))
    draws, within = given.mean(), mass @ given.var()
    assert_allclose(fit.outlier_probability, mass @ outlier, atol=0.01)
    assert fit.tract == pytest.approx(TRACT)
    assert_allclose(fit.estimate, mass @ draws, rtol=0.03)
    assert_allclose(fit.mse, within + mass @ (draws - mass @ draws) ** 2, rtol=0.1)
    total = draws.sum(axis=1)
    expected = within.sum() + mass @ (total - mass @ total) ** 2
    assert fit.total_mse(np.ones(12)) == pytest.approx(expected, rel=0.03)


def test_under_its_own_model_the_gamma_fit_covers_and_its_check_keeps_its_level():
    covered, errors, p_values = [], [], []
    for seed in range(150):
        data, truth = counted(40, seed, outliers=True)
        fit = gamma_model(data, np.ones(40))
        covered.append((fit.lower <= truth) & (truth <= fit.upper))
        errors.append([(fit.estimate - truth) ** 2, fit.mse, (data.direct - truth) ** 2])
        p_values.append(group_tables(data, fit).mean.p_value)
    actual, claimed, direct = np.mean(errors, axis=(0, 2))
    assert 0.94 < np.mean(covered) < 0.98
    assert claimed == pytest.approx(actual, rel=0.12)
    assert actual < 0.9 * direct
    assert np.mean(np.array(p_values) < 0.05) < 0.06
    assert np.mean(np.array(p_values) < 0.01) < 0.01


def test_the_mean_check_keeps_its_level_when_nearly_all_direct_estimates_are_zero():
    p_values = []
    for seed in range(100):
        data, truth = counted(60, seed, outliers=True)
        direct = 6000.0 * np.random.default_rng(seed).poisson(truth / 6000)
        sparse = changed(data, direct=direct, variance=6000 * direct)
        p_values.append(group_tables(sparse, gamma_model(sparse, np.ones(60))).mean.p_value)
    assert min(p_values) > 0.01


def test_the_mean_check_finds_a_wrong_regression():
    data = counted(200)[0]
    middle = np.abs(np.log(data.covariates.mean(axis=1)) - 6.5) < 0.3
    wrong = changed(data, direct=data.direct * (1 + 5 * middle))
    wrong = changed(wrong, variance=TRACT * wrong.direct)
    assert group_tables(wrong, gamma_model(wrong, np.ones(200))).mean.p_value < 0.01


def test_a_large_gain_where_few_people_live_is_believed():
    data = counted()[0]
    least = data.covariates.sum(axis=1).argmin()
    direct = np.where(np.arange(60) == least, 30 * TRACT, data.direct)
    data = changed(data, direct=direct, variance=TRACT * direct)
    fit, light = (gamma_model(data, np.ones(60), outlier_share=share) for share in (0.1, 0))
    assert fit.outlier_probability[least] > 0.99
    assert fit.estimate[least] > 0.9 * direct[least] > 1.5 * light.estimate[least]


def test_a_precise_direct_estimate_is_kept():
    data = counted()[0]
    fit = gamma_model(changed(data, variance=1e-6 * data.direct), np.ones(60))
    assert_allclose(fit.estimate, data.direct, atol=0.01)


def test_a_prior_lends_its_tract_to_a_sample_with_no_change():
    data = changed(counted(5)[0], direct=np.zeros(5), variance=np.zeros(5))
    with pytest.raises(EstimationError, match="size of a tract"):
        gamma_model(data, np.ones(5))
    coarse, fine = (gamma_model(data, np.ones(5), prior=GammaPrior(tract=t)) for t in (300, 3))
    assert (coarse.upper > 5 * fine.upper).all()
    assert not coarse.lower.any()


@given(st.integers(0, 500), st.sampled_from([1e-6, 0.4047, 1e7]), st.booleans())
def test_neither_the_unit_nor_the_order_matters(seed, unit, paper):
    def model(data):
        return root_model(data) if paper else gamma_model(data, np.ones(25))

    data, order = counted(25, seed)[0], np.random.default_rng(seed).permutation(25)
    fields = unit * data.direct, unit**2 * data.variance, data.psus, unit * data.covariates
    first, second = model(data), model(ChangeData(*(field[order] for field in fields)))
    assert_allclose(second.estimate / unit, first.estimate[order], rtol=1e-4)
    assert_allclose(second.mse / unit**2, first.mse[order], rtol=1e-4)
    assert ((first.lower <= first.estimate) & (first.estimate <= first.upper)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: changed(d, variance=-d.variance), "`variance` must be zero or more"),
        (lambda d: changed(d, psus=0 * d.psus), "needs `psus`"),
        (lambda d: changed(d, covariates=d.covariates[:, 0]), "shape"),
        (lambda d: changed(d, covariates=-d.covariates), "`covariates` must be zero or more"),
        (lambda d: root_model(changed(d, direct=0 * d.direct)), "a gain in one"),
        (lambda d: root_model(d, RootConstants(min_psus=999)), "999 or more PSUs"),
        (lambda d: RootConstants(power=0), "`power` above 0"),
        (lambda d: gamma_model(d, np.zeros(60)), "psu_weight"),
        (lambda d: scaled_covariates(d.covariates, -1), "`change`"),
    ],
)
def test_bad_arrays_are_refused(call, message):
    with pytest.raises(EstimationError, match=message):
        call(counted()[0])
