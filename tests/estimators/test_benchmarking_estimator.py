import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from estimators.benchmarking import benchmark
from estimators.errors import EstimationError


@given(
    st.integers(0, 10_000), st.sampled_from(["ratio", "difference", "mse"]), st.floats(0.05, 0.95)
)
def test_the_shifts_solve_the_bounded_least_squares_problem(seed, method, fullness):
    rng = np.random.default_rng(seed)
    most, mse, w = rng.uniform(0.5, 3, (3, 6))
    model = most * rng.uniform(0.1, 0.9, 6)
    target = fullness * w @ most
    result = benchmark(model, mse, target, method=method, weights=w, bounds=(0, most))
    d = {"ratio": model, "difference": 1, "mse": w * mse}[method]
    best = minimize(
        lambda t: (w * (t - model) ** 2 / d).sum(),
        fullness * most,
        bounds=[(0, cap) for cap in most],
        constraints={"type": "eq", "fun": lambda t: w @ t - target},
        tol=1e-12,
    )
    assert_allclose(result.estimate, best.x, atol=1e-4)
    assert w @ result.estimate == pytest.approx(target, rel=1e-10)
    assert_allclose(result.mse, mse + (result.estimate - model) ** 2)


def test_a_ratio_that_cannot_move_zeros_gives_way_to_equal_shifts():
    result = benchmark([0, 0, 4], [1, 1, 1], 9, bounds=(0, 5))
    assert_allclose(result.estimate, [2, 2, 5])
    assert result.equal_shifts
    assert list(result.at_bound) == [False, False, True]


def test_a_ratio_of_mixed_signs_moves_every_area_towards_the_target():
    assert_allclose(benchmark([-3, 3], [1, 1], 2).estimate, [-2, 4])


def test_exact_areas_and_areas_without_weight_stay():
    result = benchmark([1, 2, 3], [0, 1, 1], 5, weights=[1, 1, 0])
    assert_allclose(result.estimate, [1, 4, 3])


def test_a_target_out_of_reach_is_refused():
    with pytest.raises(EstimationError, match="between 0 and 4, but the target is 5"):
        benchmark([1, 1], [1, 1], 5, bounds=(0, 2))
