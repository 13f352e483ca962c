"""The measures against known errors, and the verdict that follows from them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tasks._evaluation.comparison import compare
from tasks._evaluation.quantities import Entry, Quantity
from tasks._evaluation.scores import Tally
from tasks._evaluation.trials import Outcome, Trial
from tasks._simulation import score


def figures(estimate, se):
    se = np.broadcast_to(se, estimate.shape)
    return np.stack([estimate, se, estimate - 1.96 * se, estimate + 1.96 * se], axis=1)


def pooled(estimate, se, direct, truth, noise=np.nan):
    tally = Tally(figures(estimate, se), direct, truth, np.full(len(truth), noise))
    return tally.pooled(np.ones(len(truth), bool))


def test_measures_recover_the_errors_that_were_put_in():
    rng, truth = np.random.default_rng(1), np.full(200, 50.0)
    estimate = truth + np.tile([3, -1], 100) + 2 * rng.normal(size=(100, 200))
    found = pooled(estimate, 3.0, truth + 6 * rng.normal(size=(100, 200)), truth)
    expected = {
        "rmse": 3, "relative_rmse": 0.06, "rmse_to_direct": 0.5, "bias": 1, "area_bias": 5**0.5,
        "variance_bias": 9 / 4 - 1, "mse_bias": 0, "coverage": (0.9251 + 0.9924) / 2,
    }  # fmt: skip
    for name, value in expected.items():
        assert 0 < found[f"{name}_mcse"] < 0.03
        assert abs(found[name] - value) < 3.5 * found[f"{name}_mcse"], name


def test_monte_carlo_errors_match_the_spread_of_whole_evaluations():
    rng, truth, runs = np.random.default_rng(2), np.ones(10), []
    for _ in range(150):
        # An error that a sample's areas share must not be taken for ten independent ones.
        shift = rng.normal(size=(30, 10)) + rng.normal(size=(30, 1))
        runs.append(pooled(truth + 0.5 * shift + 0.3, 0.6, truth + shift, truth))
    table = pd.DataFrame(runs)
    for name in ("rmse", "rmse_to_direct", "bias", "coverage", "variance_bias"):
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.2), name


def test_the_adjusted_ratio_is_the_one_against_the_real_areas():
    rng, fraction = np.random.default_rng(3), 0.5
    real = rng.normal(size=4000)
    stand_in = real + rng.normal(size=4000)
    direct = stand_in + np.sqrt(1 / fraction - 1) * rng.normal(size=(20, 4000))
    found = pooled(direct / 3, 1.0, direct, stand_in, fraction / (1 - fraction))
    actual = np.sqrt(np.mean((direct / 3 - real) ** 2) / np.mean((direct - real) ** 2))
    assert found["adjusted_to_direct"] == pytest.approx(actual, abs=0.03)
    assert found["rmse_to_direct"] > actual + 0.3


def test_score_pairs_rows_and_counts_a_missing_interval_as_a_miss():
    draws = pd.DataFrame(
        {
            "truth": 10.0, "estimate": [11, 8, 13], "direct": [12, 14, np.nan],
            "se": [2, np.nan, 1], "lower": [7, np.nan, 11], "upper": [15, np.nan, 15],
        },
        index=[0, 0, 1],
    )  # fmt: skip
    expected = [3, (14 / 3) ** 0.5, (14 / 3) ** 0.5 / 10, 0.5, 2 / 3, 1 / 3, -0.5]
    assert score(draws).iloc[0].tolist() == pytest.approx(expected)


def verdict(failing=(), **methods):
    """Each method is its (true, claimed) standard error, over 40 areas and 40 samples."""
    rng, areas = np.random.default_rng(4), np.arange(40)
    facts = {"truth": 5.0, "psus": areas + 2.0, "size": np.nan, "noise": 0.25}
    cells = pd.DataFrame({"state": "A", "area": areas.astype(str), "category": "", **facts})
    entries, outcomes = [], {}
    for name, (sd, se) in methods.items():
        trial = Trial(name, SimpleNamespace(model=name), "", [None], [], cells)
        entries.append(Entry(trial, areas, added=name == "added"))
        outcomes[trial] = [Outcome(f) for f in figures(5 + sd * rng.normal(size=(40, 40)), se)]
        if name in failing:
            outcomes[trial][:4] = [Outcome(np.full((4, 40), np.nan), {"A": "no fit"})] * 4
    return compare(Quantity("q", cells, entries), outcomes, is_sample=False)[1]


def test_the_least_error_wins_among_honest_methods():
    found = verdict(direct=(1, 1), good=(0.6, 0.6), boastful=(0.4, 0.2))
    assert found.method == "good"
    assert "'boastful' has less error" in found.text


def test_short_coverage_is_tolerated_only_beside_far_wider_intervals():
    found = verdict(direct=(1, 1), narrow=(0.4, 0.3))
    assert found.method == "narrow"
    assert "too narrow" in found.text
    assert verdict(direct=(1, 1), narrow=(0.95, 0.7)).method == "direct"


def test_direct_wins_when_no_model_helps():
    assert verdict(direct=(1, 1), poor=(1.5, 1.5)).method == "direct"


def test_a_tie_is_called_a_tie():
    assert "does not separate" in verdict(direct=(1, 1), one=(0.5, 0.5), two=(0.5, 0.5)).text


def test_a_tie_goes_to_the_studys_own_model():
    assert verdict(direct=(1, 1), own=(0.5, 0.5), added=(0.49, 0.49)).method == "own"
    assert verdict(direct=(1, 1), own=(0.5, 0.5), added=(0.4, 0.4)).method == "added"


def test_a_method_that_often_fails_is_ruled_out():
    found = verdict(direct=(1, 1), brittle=(0.3, 0.3), failing=["brittle"])
    assert found.method == "direct"
    assert "'brittle' is ruled out: 10% of its fits failed" in found.text


def test_nothing_is_recommended_when_nothing_covers():
    assert verdict(direct=(1, 0.5), model=(0.5, 0.2)).method is None


def test_a_weak_class_of_areas_is_named():
    sd = np.where(np.arange(40) < 30, 0.3, 1.4)
    assert "worse than direct for areas of 32 to 41 PSUs" in verdict(direct=(1, 1), m=(sd, sd)).text
