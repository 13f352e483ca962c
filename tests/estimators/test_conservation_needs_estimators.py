import itertools
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.conservation_needs import (
    blend,
    combined_ratio,
    expansion,
    inventory,
    squared_bias,
    variance_ratio,
)
from estimators.design import stratified_design
from estimators.errors import EstimationError


def one_a_stratum(sizes, area=None, **options):
    area = np.zeros(len(sizes), int) if area is None else np.asarray(area)
    design = stratified_design(sizes, np.arange(len(sizes)), stratum_size=sizes)
    return inventory(design, area, area.max() + 1, **options)


def test_the_lambda_table(shared):
    text = (shared / "papers" / "dowd-cassady-conservation-needs.txt").read_text()
    lines = re.findall(r"^2% - (\d+)%(.*)$", text, re.MULTILINE)
    table = np.array([cells.split() for _, cells in lines], float)
    ratio = variance_ratio(0.02, [[int(share) / 100] for share, _ in lines])
    assert table.shape == (8, 6)
    # The last column is headed 4 but was computed with 3.5.
    ours = blend(0, 1, 0, ratio + np.array([0, 0.5, 1, 2, 3, 3.5])).random_weight
    np.testing.assert_allclose(ours, table, atol=0.01)
    assert (blend(0, 1, 0, ratio + 4).random_weight > table[:, -1:] + 0.015).all()


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.floats(-0.95, 0.95))
def test_no_weight_has_less_error_than_the_blends(first, second, correlation):
    cross = correlation * np.sqrt(first * second)
    w = np.linspace(0, 1, 2001)
    errors = w**2 * first + (1 - w) ** 2 * second + 2 * w * (1 - w) * cross
    assert blend(0, first, 0, second, cross).mse == pytest.approx(errors.min(), rel=1e-4)


@pytest.mark.parametrize("form", ["expanded", "pooled"])
def test_equal_strata_give_the_printed_variance(form):
    x = np.array([10.0, 30, 5, 45, 70])
    result = expansion(one_a_stratum(np.full(5, 50.0), form=form), x, 0.9)
    printed = 100 * 98 / 2 * x[:2].var(ddof=1) + 150 * 147 / 3 * x[2:].var(ddof=1)
    assert result.estimate[0] == pytest.approx(0.9 * 50 * x.sum())
    assert result.variance[0] == pytest.approx(0.81 * printed)


def test_over_all_samples_the_expansion_is_unbiased_and_its_variance_has_the_known_bias():
    rng = np.random.default_rng(0)
    strata = [rng.gamma(2, 10 + h, size) for h, size in enumerate([3, 6, 5, 4])]
    sample = one_a_stratum(np.array([len(units) for units in strata], float))
    results = [expansion(sample, np.array(x)) for x in itertools.product(*strata)]
    estimates = np.array([result.estimate[0] for result in results])
    assert estimates.mean() == pytest.approx(sum(units.sum() for units in strata))
    spread = np.reshape([len(units) ** 2 * units.var() for units in strata], (2, 2)).sum(axis=1)
    gap = np.diff(np.reshape([units.sum() for units in strata], (2, 2))).ravel()
    assert estimates.var() == pytest.approx(spread.sum())
    expected = (1 - 2 / 9) * (spread + gap**2).sum()
    assert np.mean([result.variance[0] for result in results]) == pytest.approx(expected)


def test_the_pooled_form_is_nearly_unbiased_for_like_strata_of_unlike_size():
    rng = np.random.default_rng(1)
    sizes = np.tile([20.0, 60.0], 4000)
    x, area = rng.gamma(9, 5, len(sizes)), np.arange(len(sizes)) // 8
    true = 4 * (20 * 19 + 60 * 59) * 9 * 25
    pooled, expanded = (
        expansion(one_a_stratum(sizes, area, form=form), x).variance.mean() / true
        for form in ("pooled", "expanded")
    )
    assert pooled == pytest.approx(1, abs=0.06)
    assert expanded > 3


def test_mapped_strata_add_their_total_and_no_variance():
    design = stratified_design([1, 1, 40, 40], [0, 0, 1, 2], stratum_size=[2, 2, 40, 40])
    result = expansion(inventory(design, np.zeros(4, int), 1), np.array([7.0, 90, 10, 20]))
    assert result.estimate[0] == 97 + 1200
    assert result.variance[0] == pytest.approx(40 * 39 * 10**2)


def test_given_groups_replace_the_pairs_and_never_cross_areas():
    sample = one_a_stratum(np.full(7, 10.0), [0, 0, 0, 0, 1, 1, 2], group=np.arange(7) % 2)
    result = expansion(sample, np.array([1.0, 10, 2, 13, 4, 9, 5]))
    np.testing.assert_allclose(result.variance, [90 * (1 + 9), 90 * 25, np.nan])
    assert sample.df[:2].tolist() == [2, 1]


def changed_counties(change, counties=3000):
    rng = np.random.default_rng(2)
    before = rng.gamma(6, 8, (counties * 20, 50))
    after = before * rng.gamma(50, change / 50, before.shape)
    area = np.arange(len(before)) // 20
    totals = [np.bincount(area, amounts.sum(axis=1)) for amounts in (before, after)]
    sample = one_a_stratum(np.full(len(area), 50.0), area)
    return combined_ratio(sample, after[:, 0], before[:, 0], totals[0]), totals[1]


def test_the_ratio_estimator_and_its_test_in_repeated_samples():
    result, truth = changed_counties(1.0)
    error = result.estimate - truth
    assert abs(error.mean()) < 0.06 * error.std()
    assert result.variance.mean() / error.var() == pytest.approx(1, abs=0.08)
    assert np.mean(result.p_value < 0.05) == pytest.approx(0.05, abs=0.015)
    assert np.mean(changed_counties(0.85, 200)[0].p_value < 0.05) > 0.9


def test_the_moment_estimate_recovers_the_squared_bias():
    rng = np.random.default_rng(3)
    size = rng.uniform(500, 2000, 4000)
    estimate, se = squared_bias(3 * size + rng.normal(0, 2 * size), 4 * size**2, size)
    assert abs(estimate - 9) < 3 * se < 1


def test_bad_input_is_named():
    with pytest.raises(EstimationError, match="several areas"):
        inventory(stratified_design([5, 5]), np.array([0, 1]), 2)
    with pytest.raises(EstimationError, match="covariance"):
        blend(1, 1, 1, 1, 2)
