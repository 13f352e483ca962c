import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from estimators._transforms import Arcsine, Log
from estimators.errors import EstimationError
from estimators.fay_herriot import fay_herriot

METHODS = ["reml", "ml", "moment", "adjusted"]
seeds = st.integers(0, 10_000)


def case(seed, areas=15, spread=1.0):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(areas), rng.normal(size=areas)]
    d = rng.lognormal(0, spread, areas)
    theta = x @ [5, 2] + rng.normal(size=areas)
    return theta + rng.normal(0, np.sqrt(d)), d, x, theta


@pytest.mark.parametrize(("method", "name"), [("reml", "REML"), ("ml", "ML"), ("moment", "FH")])
def test_milk_parameters_match_the_reference(shared, method, name):
    milk = pd.read_csv(shared / "reference/milk.csv")
    expected = json.loads((shared / "reference/milk_fh_fit.json").read_text())[name]
    x = np.c_[np.ones(43), pd.get_dummies(milk["MajorArea"], drop_first=True)]
    fit = fay_herriot(milk["yi"], milk["SD"] ** 2, x, method=method)
    assert_allclose(fit.coefficients, expected["beta"], rtol=1e-8)
    assert_allclose(np.sqrt(np.diag(fit.coefficient_covariance)), expected["beta_se"], rtol=1e-8)
    assert_allclose(fit.effect_variance, expected["refvar"], rtol=1e-8)
    assert_allclose(fit.log_likelihood, expected["loglike"], rtol=1e-8)


@given(seeds, st.sampled_from(["reml", "ml", "adjusted"]))
def test_no_variance_on_a_fine_grid_has_a_higher_likelihood(seed, method):
    y, d, x, _ = case(seed, areas=9, spread=3)

    def likelihood(a):
        w = 1 / (a + d)
        gram = x.T * w @ x
        r = y - x @ np.linalg.solve(gram, x.T * w @ y)
        value = np.log(w).sum() - w @ r**2 - (method != "ml") * np.linalg.slogdet(gram)[1]
        return value + (2 * np.log(a) if method == "adjusted" else 0)

    best = max(map(likelihood, np.geomspace(1e-5, 1e4, 120)))
    assert likelihood(fay_herriot(y, d, x, method=method).effect_variance) >= best - 1e-9


@given(seeds, st.sampled_from(METHODS), st.sampled_from([1e-9, 1.0, 1e9]))
def test_units_order_and_repeated_columns_change_nothing(seed, method, unit):
    y, d, x, _ = case(seed)
    fit = fay_herriot(y, d, x, method=method)
    order = np.random.default_rng(seed).permutation(len(y))
    wide = np.c_[x * [1e-3, 1e9], x.sum(axis=1), np.zeros(len(y))]
    other = fay_herriot(unit * y[order], unit**2 * d[order], wide[order], method=method)
    assert_allclose(other.estimate / unit, fit.estimate[order], rtol=1e-7)
    assert_allclose(other.mse / unit**2, fit.mse[order], rtol=1e-7)
    assert list(other.kept) == [True, True, False, False]


def test_ml_adds_its_downward_bias_to_an_unsampled_areas_mse():
    y, d, x, _ = case(1, areas=25)
    y[0] = np.nan
    fit = fay_herriot(y, d, x, method="ml")
    w, known = 1 / (fit.effect_variance + d[1:]), x[1:]
    q = np.linalg.inv(known.T * w @ known)
    bias = -np.trace(q @ (known.T * w**2 @ known)) / (w @ w)
    assert bias < 0
    assert fit.mse[0] == pytest.approx(fit.effect_variance + x[0] @ q @ x[0] - bias)


@pytest.mark.parametrize("method", METHODS)
def test_the_mse_is_nearly_unbiased_for_sampled_and_unsampled_areas_and_totals(method):
    claimed, actual = np.zeros(3), np.zeros(3)
    for seed in range(400):
        y, d, x, theta = case(seed, areas=40, spread=0.5)
        y[:10] = np.nan
        fit = fay_herriot(y, d, x, method=method)
        error = fit.estimate - theta
        claimed += fit.mse[:10].mean(), fit.mse[10:].mean(), fit.total_mse(np.ones(40))
        actual += np.mean(error[:10] ** 2), np.mean(error[10:] ** 2), error.sum() ** 2
    assert_allclose(claimed[1], actual[1], rtol=0.1)
    assert_allclose(claimed, actual, rtol=0.3 if method == "adjusted" else 0.15)


@given(seeds, st.sampled_from(METHODS), st.integers(1, 15))
def test_exact_areas_keep_their_values(seed, method, count):
    y, d, x, _ = case(seed)
    d[:count] = 0
    fit = fay_herriot(y, d, x, method=method)
    assert_allclose(fit.estimate[:count], y[:count])
    assert (fit.mse[:count] == 0).all()
    assert (fit.mse[count:] > 0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variance": [1, -1, 1, 1]}, "position 1"),
        ({"variance": [1, 1, np.nan, 1]}, "position 2"),
        ({"variance": [1, 1]}, r"shape \(4,\)"),
        ({"covariates": [1, 1, 1, np.nan]}, "position 3"),
        ({"covariates": np.eye(4)}, "cannot support 4 coefficients"),
        ({"direct": [np.nan] * 4}, "No area has a direct estimate"),
        ({"effect_scale": [0, 1, 1, 1]}, "must be positive"),
        ({"method": "REML"}, "must be one of"),
        ({"method": "adjusted", "direct": [1, 2, 3, np.nan]}, "three more"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    arrays = {"direct": [1, 2, 4, 8], "variance": np.ones(4), "covariates": np.ones(4)}
    with pytest.raises(EstimationError, match=message):
        fay_herriot(**arrays | change)


@pytest.mark.parametrize("transform", [Log(), Arcsine(np.full(3, 50.0))])
def test_back_transformed_moments_match_simulation(transform):
    mean, variance = np.array([0.05, 0.7, 1.5]), np.array([0.02, 0.1, 0.05])
    noise = np.random.default_rng(0).normal(size=(200_000, 3))
    draws = transform.inverse(mean + np.sqrt(variance) * noise)
    assert_allclose(transform.moments(mean, variance), [draws.mean(0), draws.var(0)], rtol=0.02)
