import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from estimators.errors import EstimationError
from estimators.spatial_fay_herriot import spatial_fay_herriot


def case(seed, side=8, rho=0.6):
    """A shuffled lattice with one island."""
    rng = np.random.default_rng(seed)
    cells = rng.permutation(np.indices((side, side)).reshape(2, -1).T)
    links = 1.0 * (np.abs(cells[:, None] - cells).sum(axis=2) == 1)
    links[0] = links[:, 0] = 0
    n = len(links)
    w = links / np.maximum(links.sum(axis=1), 1)[:, None]
    x, d = np.c_[np.ones(n), rng.normal(size=n)], rng.uniform(0.2, 1, n)
    theta = x @ [5, 2] + np.linalg.solve(np.eye(n) - rho * w, rng.normal(size=n))
    return theta + rng.normal(0, np.sqrt(d)), d, x, w


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_grapes_match_the_reference(shared, method):
    grapes = pd.read_csv(shared / "reference/grapes.csv")
    links = pd.read_csv(shared / "reference/grapes_proximity.csv")
    expected = pd.read_csv(shared / "reference/grapes_expected.csv")
    fitted = json.loads((shared / "reference/grapes_fit.json").read_text())[f"sfh_{method.upper()}"]
    w = csr_array((links["weight"], (links["from"] - 1, links["to"] - 1)))
    x = grapes[["area", "workdays"]]
    fit = spatial_fay_herriot(grapes["grapehect"], grapes["var"], x, w, method=method)
    assert_allclose(fit.estimate, expected[f"sfh_eblup_{method}"], rtol=1e-7)
    assert_allclose(fit.mse, expected[f"sfh_mse_{method}"], rtol=1e-7)
    assert_allclose(fit.coefficients, fitted["beta"], rtol=1e-7)
    assert_allclose(np.sqrt(np.diag(fit.coefficient_covariance)), fitted["beta_se"], rtol=1e-7)
    ours = [fit.effect_variance, fit.rho, fit.log_likelihood]
    assert_allclose(ours, [fitted["refvar"], fitted["rho"], fitted["loglike"]], rtol=1e-7)


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_unsampled_areas_islands_and_scales_match_dense_kriging(seed):
    y, d, x, w = case(seed)
    scale = np.linspace(0.7, 1.5, len(y))
    y[1:6] = np.nan
    fit = spatial_fay_herriot(y, d, x, 7 * w + np.eye(len(y)), effect_scale=scale)
    s = ~np.isnan(y)
    b = np.eye(len(y)) - fit.rho * w
    g = fit.effect_variance * np.outer(scale, scale) * np.linalg.inv(b.T @ b)
    vi = np.linalg.inv(g[s][:, s] + np.diag(d[s]))
    q = np.linalg.inv(x[s].T @ vi @ x[s])
    p = vi - vi @ x[s] @ q @ x[s].T @ vi
    assert_allclose(fit.estimate, x @ q @ x[s].T @ vi @ y[s] + g[:, s] @ p @ y[s])
    assert_allclose(fit.residuals[s], p @ y[s] / np.sqrt(np.diag(p)), atol=1e-8)
    left = x - g[:, s] @ vi @ x[s]
    known = g - g[:, s] @ vi @ g[s]
    assert_allclose(fit.leading_mse, np.diag(known))
    known += left @ q @ left.T
    added = max((fit.mse - np.diag(known)).sum(), 0)
    assert fit.total_mse(np.ones(len(y))) == pytest.approx(known.sum() + added)


def test_an_unsampled_area_is_the_limit_of_a_huge_variance():
    y, d, x, w = case(1)
    d[3] = 1e12
    vague = spatial_fay_herriot(y, d, x, w, method="ml")
    y[3] = np.nan
    assert_allclose(spatial_fay_herriot(y, d, x, w, method="ml").mse, vague.mse, rtol=1e-6)


def test_an_exact_area_keeps_its_value_and_is_the_limit_of_a_tiny_variance():
    y, d, x, w = case(2)
    d[3] = 1e-7
    nearly = spatial_fay_herriot(y, d, x, w)
    d[3] = 0
    fit = spatial_fay_herriot(y, d, x, w)
    assert (fit.estimate[3], fit.mse[3]) == (y[3], 0)
    assert_allclose(fit.mse, nearly.mse, atol=1e-5)


def test_the_bootstrap_agrees_with_the_formula():
    y, d, x, w = case(3)
    y[1:4] = np.nan
    fit = spatial_fay_herriot(1e6 * y, 1e12 * d, x, w)
    assert_allclose(fit.bootstrap_mse(np.random.default_rng(0), 60), fit.mse, rtol=0.15)


def test_data_on_the_regression_give_a_zero_variance():
    _, d, x, w = case(4)
    fit = spatial_fay_herriot(x @ [5, 2] + 0.01 * np.sin(np.arange(len(d))), d, x, w)
    assert (fit.on_boundary, fit.effect_variance, fit.rho) == (True, 0, 0)
    assert_allclose(fit.estimate, fit.synthetic)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(np.zeros_like, "No area has a neighbour"), (np.negative, "not negative"), (np.diff, "shape")],
)
def test_bad_neighbours_are_refused(spoil, message):
    y, d, x, w = case(5, side=4)
    with pytest.raises(EstimationError, match=message):
        spatial_fay_herriot(y, d, x, spoil(w))
