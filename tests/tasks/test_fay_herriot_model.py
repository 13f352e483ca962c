from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from estimators.errors import EstimationError
from estimators.fay_herriot import fay_herriot
from tasks._in_memory import run_in_memory
from tests.tasks.area_level_cases import (
    assert_sound,
    codes,
    parameter,
    run,
    sampled_state,
    settings,
    synthetic_state,
)
from warehouse._problems import InputError
from warehouse._stage import AREA_COLUMNS, STATE_COLUMNS
from warehouse._state_data import StateData


@pytest.mark.parametrize(("fit", "suffix"), [("reml", "reml"), ("ml", "ml"), ("moment", "fh")])
def test_milk_matches_the_reference_with_default_settings(shared, fit, suffix):
    milk = pd.read_csv(shared / "reference/milk.csv", index_col="SmallArea")
    expected = pd.read_csv(shared / "reference/milk_fh_expected.csv")
    keys = {"direct": "yi", "se": "SD", "covariates": [], "factors": "MajorArea"}
    stage = run(StateData("all", milk), fit=fit, benchmark=False, **keys)
    assert_allclose(stage.areas["estimate"], expected[f"eblup_{suffix}"], rtol=1e-8)
    assert_allclose(stage.areas["se"] ** 2, expected[f"mse_{suffix}"], rtol=1e-8)
    assert (tuple(stage.areas), tuple(stage.state)) == (AREA_COLUMNS, STATE_COLUMNS)
    assert set(stage.areas["method"]) == {"fay_herriot"}


@pytest.mark.parametrize("fit", ["reml", "ml"])
def test_grapes_match_the_reference_with_default_settings(shared, fit):
    grapes = pd.read_csv(shared / "reference/grapes.csv", index_col="id")
    expected = pd.read_csv(shared / "reference/grapes_expected.csv")
    keys = {"direct": "grapehect", "variance": "var", "covariates": ["area", "workdays"]}
    rows = run(StateData("all", grapes), fit=fit, intercept=False, benchmark=False, **keys).areas
    assert_allclose(rows["estimate"], expected[f"fh_eblup_{fit}"], rtol=1e-8)
    assert_allclose(rows["se"] ** 2, expected[f"fh_mse_{fit}"], rtol=1e-8)


def test_shares_that_sum_to_one_beside_an_intercept():
    state = synthetic_state()
    state.areas["a"] = state.areas["x"] / 10
    state.areas["b"] = 1 - state.areas["a"]
    stage = run(state, covariates=["a", "b"])
    assert_allclose(stage.areas["estimate"], run(state).areas["estimate"])
    assert next(n for n in stage.notes if n.code == "collinear_covariates").message.endswith(" b.")


def test_a_text_column_is_the_same_as_a_number_coded_factor():
    state = synthetic_state()
    state.areas["code"] = np.arange(30) % 3
    state.areas["word"] = state.areas["code"].map({0: "c", 1: "a", 2: "b"})
    as_text = run(state, covariates=["x", "word"]).areas["estimate"]
    assert_allclose(run(state, factors="code").areas["estimate"], as_text)
    assert not np.allclose(run(state, covariates=["x", "code"]).areas["estimate"], as_text)


def test_a_missing_covariate_names_the_area():
    state = synthetic_state()
    state.areas.loc["A07", "x"] = np.nan
    with pytest.raises(EstimationError, match="'x' is blank in A07"):
        run(state)


def test_an_unsampled_area_gets_the_regression_and_changes_no_other():
    state = synthetic_state()
    without = run(replace(state, areas=state.areas.iloc[1:]), fit="ml").areas
    state.areas.loc["A00", ["y", "v"]] = np.nan
    stage = run(state, fit="ml")
    first = stage.areas.iloc[0]
    line = parameter(stage, "intercept").estimate
    line += parameter(stage, "x").estimate * state.areas["x"].iloc[0]
    assert first["estimate"] == pytest.approx(line)
    assert first["method"] == "fay_herriot_synthetic"
    assert first["se"] ** 2 > parameter(stage, "effect_variance").estimate
    assert_allclose(stage.areas[["estimate", "se"]][1:], without[["estimate", "se"]])


@pytest.mark.parametrize("zero", [0.0, 1e-28])
def test_a_zero_variance_is_modelled_and_others_are_left_alone(zero):
    state = synthetic_state()
    state.areas.loc["A03", "v"] = zero
    stage = run(state)
    assert_sound(stage)
    assert stage.areas["method"][3] == "fay_herriot_modelled_variance"
    used = stage.extra["variance_model"]["used"] ** 2
    assert 1 < used[3] < 6
    assert_allclose(used.drop(3), state.areas["v"].drop("A03"))
    assert "variance_modelled" in codes(stage, "warning")
    assert stage.state["se"][0] ** 2 == pytest.approx(used.sum())


def test_the_interval_reaches_zero_where_the_sample_found_nothing():
    state = synthetic_state()
    state.areas["v"] *= 100
    state.areas.loc["A03", ["y", "v"]] = 0
    rows = run(state).areas
    assert rows["estimate"][3] > 2 * rows["se"][3]
    assert list(rows.index[rows["lower"] == 0]) == [3]


def test_a_full_count_keeps_its_value_through_benchmarking():
    state = synthetic_state()
    state.areas.loc["A03", "v"] = 0
    row = run(state, zero_variances="exact", benchmark_method="difference").areas.iloc[3]
    assert (row["estimate"], row["se"]) == (pytest.approx(row["direct"]), 0)


@pytest.mark.parametrize("statistic", ["total", "mean"])
def test_an_area_in_one_psu_and_an_area_of_zero_weight(statistic):
    area = np.repeat(np.arange(12), 8)
    values = np.random.default_rng(1).gamma(4, area + 1.0)
    psu = np.maximum(np.arange(96) - 7, 0)
    state = sampled_state(area, values, psu=psu, weight=np.where(area == 5, 0, 10.0))
    stage = run(state, variable="z", statistic=statistic)
    assert_sound(stage)
    assert stage.areas["method"][0].endswith("_modelled_variance")
    assert np.isnan(stage.areas["direct_se"][0])
    assert stage.areas["method"][5].endswith("_synthetic")
    assert np.isnan(stage.areas["direct"][5])


def test_smoothing_recovers_a_variance_that_is_inverse_to_the_sample_size():
    state = synthetic_state(areas=200)
    rng = np.random.default_rng(2)
    state.areas["n"] = n = rng.integers(4, 60, 200)
    state.areas["v"] = 40 / n * rng.chisquare(6, 200) / 6
    stage = run(state, n="n", statistic="mean", smooth_variances=True)
    assert_allclose(stage.extra["variance_model"]["used"] ** 2, 40 / n, rtol=0.25)


def test_effect_scale_is_a_fit_to_rates():
    state = synthetic_state()
    rates = run(state, benchmark=False).areas
    size = np.geomspace(1e3, 1e9, 30)
    table = state.areas.assign(size=size).eval("y = y * size\nx = x * size\nv = v * size ** 2")
    keys = {"covariates": ["size", "x"], "intercept": False, "effect_scale": "size"}
    totals = run(replace(state, areas=table), benchmark=False, **keys).areas
    assert_allclose(totals[["estimate", "se"]].div(size, axis=0), rates[["estimate", "se"]])


def test_an_effect_that_follows_the_level_gives_large_areas_honest_intervals():
    rng = np.random.default_rng(7)
    x = rng.lognormal(6, 1.2, 2000)
    truth = x + np.sqrt(x) * rng.normal(size=2000)
    state = StateData("A", pd.DataFrame({"y": rng.poisson(truth), "v": truth, "x": x}))
    large = x > np.quantile(x, 0.8)

    def coverage(**keys):
        rows = run(state, smooth_variances=True, **keys).areas
        return ((rows["lower"] < truth) & (truth < rows["upper"]))[large].mean()

    assert coverage() == pytest.approx(0.95, abs=0.03)
    assert coverage(effect_by_level=False) < 0.8


def test_the_log_transform_is_nearly_unbiased_and_covers():
    rng = np.random.default_rng(3)
    x = rng.uniform(1, 50, 4000)
    truth = x * rng.lognormal(0, 0.6, 4000)
    y = truth * rng.lognormal(0, 0.3, 4000)
    table = pd.DataFrame({"y": y, "v": (0.3 * y) ** 2, "x": x})
    table.loc[:1999, "y"] = np.nan
    keys = {"transform": "log", "transform_covariates": "x", "benchmark": False}
    rows = run(StateData("A", table), **keys).areas
    assert rows["estimate"][:2000].sum() == pytest.approx(truth[:2000].sum(), rel=0.05)
    assert 0.935 < ((rows["lower"] < truth) & (truth < rows["upper"])).mean() < 0.965


@pytest.mark.parametrize("transform", ["none", "log", "arcsine"])
def test_smoothing_keeps_a_rare_use_nearly_unbiased_where_direct_variances_do_not(transform):
    rng = np.random.default_rng(6)
    x = rng.uniform(0.01, 0.15, 3000)
    y = rng.binomial(20, x) / 20
    state = StateData("A", pd.DataFrame({"y": y, "v": y * (1 - y) / 19, "x": x}))
    keys = {"statistic": "mean", "benchmark": False}
    assert run(state, **keys).state["estimate"][0] < 0.9 * x.mean()
    keys |= {"transform": transform, "transform_covariates": [] if transform == "none" else "x"}
    smoothed = run(state, smooth_variances=True, **keys).state["estimate"][0]
    assert smoothed == pytest.approx(x.mean(), rel=0.15)


def test_the_arcsine_transform_takes_zeros_and_ones_and_stays_within_them():
    rng = np.random.default_rng(4)
    x = rng.uniform(0, 1, 600)
    truth = np.sin(np.clip(np.arcsin(np.sqrt(x)) + rng.normal(0, 0.1, 600), 0, np.pi / 2)) ** 2
    y = rng.binomial(25, truth) / 25
    table = pd.DataFrame({"y": y, "v": y * (1 - y) / 24, "x": x, "n": 25})
    keys = {"transform": "arcsine", "transform_covariates": "x", "statistic": "mean", "n": "n"}
    stage = run(StateData("A", table), **keys)
    assert_sound(stage)
    rows = stage.areas
    assert y.min() == rows["lower"].min() == 0
    assert y.max() == rows["upper"].max() == 1
    assert np.std(rows["estimate"] - truth) < 0.8 * np.std(y - truth)
    assert ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean() > 0.9


@pytest.mark.parametrize(
    ("keys", "column", "message"),
    [
        ({"transform": "log", "zero_variances": "exact"}, "y", "no log in A04"),
        ({"transform": "log", "transform_covariates": "x"}, "x", "no log in A04"),
        ({"effect_scale": "x"}, "x", "not positive in A04"),
        ({"transform": "arcsine", "statistic": "mean"}, "x", "exceeds a whole share"),
    ],
)
def test_values_that_a_setting_cannot_take_name_the_area(keys, column, message):
    state = synthetic_state()
    state.areas.loc["A04", column] = 0
    with pytest.raises(InputError, match=message):
        run(state, **keys)


def test_a_zero_area_variance_is_refitted_pooled_or_kept():
    state, other = synthetic_state(), synthetic_state("B", seed=1)
    state.areas["y"] = 20 + 3 * state.areas["x"] + np.resize([0.1, -0.1], 30)
    methods = {"adjusted": "adjusted", "pool": "pooled", "keep": "zero_variance"}
    other.areas["y"] += np.resize([5, -5], 30)
    for rule, suffix in methods.items():
        stage = run(state, other, on_boundary=rule)
        assert_sound(stage)
        assert set(stage.areas["method"]) == {f"fay_herriot_{suffix}"}
        on_line = np.allclose(
            np.polyfit(state.areas["x"], stage.areas["model"], 1, full=True)[1], 0
        )
        assert on_line == (rule == "keep")


def test_a_small_state_gets_the_fit_to_all_states_and_a_large_one_does_not():
    small, large = synthetic_state("A", 3), synthetic_state("B", 40, seed=1)
    stages = run_in_memory(settings(), [small, large])
    both = pd.concat([small.areas, large.areas])
    expected = fay_herriot(both["y"], both["v"], np.c_[np.ones(43), both["x"]])
    assert_allclose(stages["A"].areas["model"], expected.estimate[:3])
    assert_allclose(stages["A"].areas["model_se"] ** 2, expected.mse[:3])
    assert stages["A"].areas["estimate"].sum() == pytest.approx(small.areas["y"].sum())
    rows = stages["A"].areas
    at_least = rows["model"] / rows["model"].sum() * np.sqrt(small.areas["v"].sum())
    cost = np.maximum(at_least, abs(rows["estimate"] - rows["model"]))
    assert_allclose(rows["se"], np.hypot(rows["model_se"], cost))
    assert set(stages["A"].areas["method"]) == {"fay_herriot_pooled"}
    assert list(stages["A"].extra["residuals"]["area"]) == list(small.areas.index)
    pd.testing.assert_frame_equal(stages["B"].areas, run(large).areas)


def test_a_state_with_no_sample_is_predicted_and_not_benchmarked():
    empty = synthetic_state("A", 10)
    empty.areas[["y", "v"]] = np.nan
    stage = run(empty, synthetic_state("B", seed=1))
    assert_sound(stage)
    assert set(stage.areas["method"]) == {"fay_herriot_pooled_synthetic"}
    assert {"not_benchmarked", "unsampled", "cannot_stand_alone"} <= codes(stage)
    with pytest.raises(EstimationError, match="No area of any state"):
        run(empty)


def test_a_state_of_zeros_keeps_its_total_and_gets_intervals():
    zeros = synthetic_state("A")
    zeros.areas[["y", "v"]] = 0.0
    stage = run(zeros, synthetic_state("B", seed=1))
    assert_sound(stage)
    assert_allclose(stage.areas["estimate"], 0, atol=1e-9)
    assert stage.state["se"][0] > 0
    alone = run(zeros)
    assert (alone.areas["estimate"] == 0).all()
    assert alone.areas["se"].isna().all()


def test_a_level_seen_only_in_an_unsampled_area_is_borrowed_or_flagged():
    state, other = synthetic_state(), synthetic_state("B", seed=1)
    state.areas["soil"] = ["sand"] + ["clay"] * 29
    other.areas["soil"] = np.resize(["sand", "clay"], 30)
    state.areas.loc["A00", "y"] = np.nan
    assert "extrapolated" not in codes(run(state, other, factors="soil"))
    assert "extrapolated" in codes(run(state, factors="soil"), "warning")


def test_when_the_pool_is_too_small_direct_estimates_stand():
    state = synthetic_state(areas=4)
    state.areas.loc["A03", "y"] = np.nan
    stage = run(state)
    assert_sound(stage)
    rows, y = stage.areas, state.areas["y"][:3]
    assert list(rows["method"]) == ["direct"] * 3 + ["average_of_sampled"]
    assert_allclose(rows["estimate"], [*y, y.mean()])
    assert_allclose(rows["se"] ** 2, [*state.areas["v"][:3], y.var() * 4 / 3])
    assert rows["upper"][3] == pytest.approx(y.mean() + 4.302653 * rows["se"][3])
    assert "no_model" in codes(stage, "warning")


def test_checks_seldom_warn_under_a_true_model():
    stages = [run(synthetic_state(areas=12 + seed % 30, seed=seed)) for seed in range(100)]
    p_values = [n.p_value for s in stages for n in s.notes if n.code.startswith("residual_")]
    assert len(p_values) == 400
    assert np.mean(np.array(p_values) <= 0.01) < 0.025
    assert 0.05 < np.mean(np.array(p_values) <= 0.1) < 0.15


@pytest.mark.parametrize("fault", ["outlier", "curvature", "spread", "normality"])
def test_each_check_finds_its_fault(fault):
    state = synthetic_state(areas=150)
    x, rng = state.areas["x"], np.random.default_rng(5)
    state.areas["y"] += {
        "outlier": 25.0 * (x.index == "A09"),
        "curvature": 0.5 * (x - 5) ** 2,
        "spread": 1.5 * x * rng.normal(size=150),
        "normality": rng.exponential(15, 150),
    }[fault]
    assert f"residual_{fault}" in codes(run(state), "warning")


@given(
    st.lists(st.sampled_from(["fine", "blank", "zero", "no variance"]), min_size=1, max_size=14),
    st.sampled_from(["reml", "ml", "moment", "adjusted"]),
    st.sampled_from(["ratio", "difference", "mse"]),
    st.sampled_from(["none", "log", "arcsine"]),
    st.booleans(),
)
def test_any_mix_of_awkward_areas_is_sound(kinds, fit, method, transform, smooth):
    kinds = np.array(["fine", "fine", *kinds])
    state = synthetic_state(areas=len(kinds), size=np.full(len(kinds), 48.0))
    state.areas.loc[kinds == "blank", "y"] = np.nan
    state.areas.loc[kinds == "zero", ["y", "v"]] = 0.0
    state.areas.loc[kinds == "no variance", "v"] = np.nan
    keys = {"fit": fit, "benchmark_method": method, "transform": transform}
    stage = run(state, cap_at_size=True, smooth_variances=smooth, **keys)
    assert_sound(stage)
    rows = stage.areas
    assert rows["lower"].min() >= 0
    assert rows["upper"].max() <= 48
    assert rows["estimate"][kinds != "blank"].sum() == pytest.approx(state.areas["y"].sum())
