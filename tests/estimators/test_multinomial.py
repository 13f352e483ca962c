import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from estimators.errors import EstimationError
from estimators.multinomial import multinomial


def simulated(rng, areas, trials, sd=(0.5, 0.8)):
    x = rng.normal(size=areas)
    logits = np.column_stack([-0.5 + 0.7 * x, -1 - 0.4 * x]) + rng.normal(size=(areas, 2)) * sd
    shares = softmax(np.column_stack([logits, np.zeros(areas)]), axis=1)
    return rng.multinomial(trials, shares).astype(float), x, shares


@pytest.mark.parametrize("method", ["reml", "adjusted"])
def test_the_fit_solves_both_problems_as_a_general_optimiser_does(method):
    counts, x, _ = simulated(np.random.default_rng(1), 14, 30)
    x = (x - x.mean()) / x.std()
    fit = multinomial(counts, covariates=x, reference=2, method=method)
    design = np.vstack([np.kron(np.eye(2), [1, value]) for value in x])

    def logits(theta):
        return np.column_stack([(design @ theta[:4] + theta[4:]).reshape(-1, 2), np.zeros(14)])

    def penalised(theta):
        effects = np.sum(theta[4:].reshape(-1, 2) ** 2 / fit.effect_variance)
        likelihood = np.sum(counts * log_softmax(logits(theta), axis=1))
        return (effects + theta[:4] @ theta[:4] / 100) / 2 - likelihood

    mode = minimize(penalised, np.zeros(32), jac="3-point", tol=1e-9).x
    shares = softmax(logits(mode), axis=1)
    assert fit.shares == pytest.approx(shares, abs=1e-6)
    assert fit.coefficients.ravel() == pytest.approx(mode[:4], abs=1e-5)

    noise = np.linalg.inv(block_diag(*(30 * (np.diag(p) - np.outer(p, p)) for p in shares[:, :2])))
    response = logits(mode)[:, :2].ravel() + noise @ (counts - 30 * shares)[:, :2].ravel()

    def restricted(log_phi):
        covariance = noise + np.diag(np.tile(np.exp(log_phi), 14)) + 100 * design @ design.T
        loss = np.linalg.slogdet(covariance)[1] + response @ np.linalg.solve(covariance, response)
        return loss + (method == "adjusted") * np.sum(np.exp(log_phi / 2) - log_phi)

    best = minimize(restricted, np.zeros(2), jac="3-point").x
    assert fit.effect_variance == pytest.approx(np.exp(best), rel=1e-3)


def test_errors_and_limits_hold_under_the_model():
    rng, found = np.random.default_rng(2), []
    trials = np.tile([0, 8, 20, 60], 15)
    for _ in range(60):
        counts, x, shares = simulated(rng, 60, trials)
        fit = multinomial(counts, covariates=x, reference=2)
        covered = (fit.lower <= shares) & (shares <= fit.upper)
        mean_error = np.sum((fit.shares - shares).mean(axis=0) ** 2)
        claimed = fit.mean_mse(np.full(60, 1 / 60)).sum()
        squared = np.mean((fit.shares - shares) ** 2)
        found.append([covered.mean(), fit.mse.mean(), squared, claimed, mean_error])
    coverage, mse, squared, claimed, mean_error = np.mean(found, axis=0)
    assert coverage == pytest.approx(0.95, abs=0.015)
    assert mse / squared == pytest.approx(1, abs=0.12)
    assert claimed / mean_error == pytest.approx(1, abs=0.3)


def test_units_and_the_order_of_categories_change_nothing():
    rng = np.random.default_rng(3)
    counts, x, shares = simulated(rng, 25, 15)
    amounts, order = shares * rng.lognormal(0, 0.3, shares.shape), [2, 0, 1]
    one = multinomial(counts, amounts, x)
    other = multinomial(counts[:, order], 1e6 * amounts[:, order], 1e9 * x + 3e9)
    assert other.shares == pytest.approx(one.shares[:, order], abs=1e-6)
    assert other.mse == pytest.approx(one.mse[:, order], rel=1e-4)
    assert other.coefficients[:, 2] * 1e9 == pytest.approx(one.coefficients[:, 2], rel=1e-4)


@given(
    st.integers(0, 10**6), st.integers(1, 20), st.integers(2, 6), st.sampled_from([1, 5, 400]),
    st.sampled_from(["adjusted", "reml"]),
)  # fmt: skip
def test_sparse_counts_still_give_shares_within_their_limits(seed, areas, width, trials, method):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(rng.uniform(0.02, 2, width), areas)
    covariates = np.ones((areas, 1)) * [1, 0]
    fit = multinomial(rng.multinomial(trials, shares), shares + 0.01, covariates, method=method)
    assert fit.shares.sum(axis=1) == pytest.approx(1)
    assert np.all((fit.lower <= fit.shares) & (fit.shares <= fit.upper) & (fit.mse >= 0))


def test_counts_that_say_nothing_are_refused():
    with pytest.raises(EstimationError, match="No area has a sample"):
        multinomial(np.zeros((4, 3)))
    with pytest.raises(EstimationError, match="zero or more"):
        multinomial([[1, -1], [2, 3]])
