from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.stats import binomtest, sem, t

from tasks._direct import direct_stage, replicated
from tests.tasks.design_cases import codes_of, control, run, state
from warehouse._analyses.direct import Direct
from warehouse._stage import AREA_COLUMNS, STATE_COLUMNS
from warehouse._state_data import StateData
from warehouse._study.analysis import DirectInput

USES = ["crop", "forest", "urban"]
both_methods = pytest.mark.parametrize("method", ["replicate", "taylor"])


class Input(DirectInput):
    model: str = "test"

    def describe(self):
        return ""


def points(seed=0, per_area=12):
    rng = np.random.default_rng(seed)
    area = np.repeat(["a", "b", "c"], per_area)
    use = pd.Categorical(rng.choice(USES[:2], len(area)), USES)
    amounts = {"y": rng.gamma(2, size=len(area)), "x": rng.gamma(9, size=len(area))}
    return pd.DataFrame({"area": area, "stratum": area, "weight": 10.0, "use": use, **amounts})


def direct(data, variable="use", statistic="proportion", method=None, **keys):
    keys = {"variable": variable, "statistic": statistic, "variance_method": method, **keys}
    return run(Direct(name="a", **keys), data)


@both_methods
def test_a_mean_has_students_limits(method):
    rows = points(per_area=8)
    stage = direct(state(rows), "y", "mean", method)
    y = rows["y"][:8]
    limits = t.interval(0.95, 7, y.mean(), sem(y))
    assert stage.areas.loc[0, ["lower", "upper"]].tolist() == pytest.approx(limits)
    assert set(stage.areas) == set(AREA_COLUMNS)
    assert set(stage.state) == set(STATE_COLUMNS)


@both_methods
@pytest.mark.parametrize(("statistic", "scale"), [("proportion", 1), ("total", 120)])
def test_shares_of_0_and_1_and_an_empty_category_get_wilson_limits(method, statistic, scale):
    rows = points()
    rows.loc[rows["area"] == "a", "use"] = "crop"
    stage = direct(state(rows), statistic=statistic, method=method)
    a = stage.areas[stage.areas["area"] == "a"].set_index("category")
    for category, count in {"crop": 12, "forest": 0, "urban": 0}.items():
        expected = scale * np.array(binomtest(count, 12).proportion_ci(method="wilson"))
        assert a.loc[category, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-12)
    assert (a["se"] > 0).all()
    assert set(a["method"]) == {"direct_count_limits"}
    assert stage.state["upper"].iloc[2] > stage.state["estimate"].iloc[2] == 0
    assert {"empty_category", "count_limits"} <= codes_of(stage)


@both_methods
def test_an_amount_that_does_not_vary_is_not_taken_as_exact(method):
    rows = points()
    rows["y"] = rows["y"].where(rows["area"] == "c", rows["area"].map({"a": 0.0, "b": 0.1}))
    rows["flag"] = (rows["area"] == "a") * 1.0
    stage = direct(state(rows), ["y", "flag"], "mean", method)
    table = stage.areas.set_index(["area", "category"])
    assert table.loc[("a", "y"), "upper"] > 0
    assert np.isnan(table.loc[("b", "y"), "se"])
    assert table.loc[("a", "flag"), "lower"] < 1
    assert "no_variation" in codes_of(stage)


@both_methods
def test_a_census_is_exact(method):
    stage = direct(state(points().assign(weight=1.0, stratum_size=12)), method=method)
    assert (stage.areas["se"] == 0).all()
    assert (stage.state["lower"] == stage.state["upper"]).all()


@both_methods
def test_areas_in_one_psu_of_no_weight_and_without_rows(method):
    rows = points().assign(psu=np.arange(36))
    rows.loc[rows["area"] == "a", "psu"] = 0
    rows.loc[rows["area"] == "b", "weight"] = 0.0
    stage = direct(state(rows, list("abcd")), "y", "total", method)
    table = stage.areas.set_index("area")
    assert table["method"].tolist() == ["direct_no_variance", "no_sample", "direct", "no_sample"]
    assert table["n"].tolist() == [12, 12, 12, 0]
    assert table.loc[["a", "b", "d"], ["se", "lower", "upper"]].isna().all().all()
    assert stage.state["estimate"][0] == pytest.approx(rows["y"] @ rows["weight"])
    assert {"zero_weight", "variance_not_estimable"} <= codes_of(stage)


@pytest.mark.parametrize("factors", [[0, 1.5, 1.5], [1.5, 0.5, 1.5]])
def test_an_area_in_one_supplied_group_has_no_variance(factors):
    rows = points()
    table = np.array([np.roll(factors, max(row - 11, 0)) for row in range(36)]) * 10
    stage = direct(state(rows, replicates=table), "y", "mean")
    assert stage.areas["se"].isna().tolist() == [True, False, False]
    assert "variance_not_estimable" in codes_of(stage)


@both_methods
def test_strata_of_one_row_are_collapsed_in_pairs(method):
    rows = points(per_area=4).assign(stratum=np.arange(12))
    stage = direct(state(rows), "y", "total", method)
    gaps = 10 * np.diff(rows["y"].to_numpy().reshape(3, 2, 2))
    np.testing.assert_allclose(stage.areas["se"] ** 2, (gaps**2).sum(axis=(1, 2)))
    assert "collapsed_strata" in codes_of(stage)
    assert ("fewer_groups" in codes_of(stage)) == (method == "replicate")


@both_methods
@pytest.mark.parametrize(
    "keys", [{}, {"variable": "y", "statistic": "total"}, {"variable": "y", "statistic": "mean"}]
)
def test_a_state_with_no_rows_is_blank(method, keys):
    stage = direct(state(points()[:0], ["a", "b"]), method=method, **keys)
    assert set(stage.areas["method"]) == {"no_sample"}
    assert stage.state["estimate"].isna().all()
    assert "no_sample" in codes_of(stage)


def test_controls_apply_and_an_emptied_cell_is_reported():
    rows = points().drop(columns="stratum").assign(cell=[0] + [1] * 35)
    controls = (control(rows["cell"], pd.Series([50.0, 700.0])),)
    stage = direct(state(rows, controls=controls), statistic="total")
    assert stage.state["estimate"].sum() == pytest.approx(750)
    assert stage.areas["se"].notna().all()
    assert "control_cell_emptied" in codes_of(stage)


def test_a_controlled_category_is_exact_for_the_state():
    rows = points()
    controls = (control(rows["use"].astype(str), pd.Series({"crop": 100.0, "forest": 300.0})),)
    stage = direct(state(rows, controls=controls))
    assert stage.state["estimate"][:2].tolist() == pytest.approx([0.25, 0.75])
    assert stage.state["se"][:2].tolist() == [0, 0]


@pytest.mark.parametrize("shown_by", ["rates", "sizes"])
def test_weights_set_area_by_area_make_the_areas_strata(shown_by):
    rows, size = points(), [120, 120, 120]
    if shown_by == "rates":
        rows, size = rows.assign(weight=np.repeat([5.0, 7.0, 9.0], 12)), None
    declared = direct(state(rows), "y", "total")
    inferred = direct(state(rows.drop(columns="stratum"), size=size), "y", "total")
    np.testing.assert_allclose(inferred.areas["se"], declared.areas["se"])
    assert "areas_as_strata" in codes_of(inferred)
    assert "no_strata" in codes_of(direct(state(points().drop(columns="stratum"))))


def test_replicates_of_another_method_are_doubted():
    half_samples = 20.0 * np.random.default_rng(0).integers(2, size=(36, 16))
    assert "replicate_scale_doubtful" in codes_of(direct(state(points(), replicates=half_samples)))


def test_many_variables_text_and_amounts_together():
    rows = points().assign(use=lambda frame: frame["use"].astype("str"))
    stage = direct(state(rows), ["y", "x", "use"], "total")
    assert stage.areas["category"][:4].tolist() == ["y", "x", "use=crop", "use=forest"]
    alone = direct(state(rows), "x", "total").areas
    np.testing.assert_allclose(stage.areas.query("category == 'x'")["se"], alone["se"])


def test_codes_give_one_share_with_its_acres():
    rows = points()
    rows["use"] = pd.Categorical(np.where(rows["use"] == "crop", "in", "out"), ["in", "out"])
    stage = direct(state(rows, size=[100, 200, 300]), codes="crop")
    shares = (rows["use"] == "in").groupby(rows["area"]).mean()
    np.testing.assert_allclose(stage.areas["acres"], shares * [100, 200, 300])
    assert set(stage.areas["category"]) == {""}


@both_methods
def test_a_ratio_with_nothing_below_the_line(method):
    rows = points()
    rows.loc[rows["area"] == "a", "x"] = 0.0
    stage = direct(state(rows), "y", "ratio", method, denominator="x")
    assert stage.areas["estimate"].isna().tolist() == [True, False, False]
    assert "zero_denominator" in codes_of(stage)


@given(
    st.integers(0, 10_000),
    st.integers(1, 40),
    st.sampled_from(["proportion", "total"]),
    st.sampled_from(["replicate", "taylor"]),
)
def test_limits_hold_the_estimate_and_never_have_zero_width(seed, count, statistic, method):
    rng = np.random.default_rng(seed)
    rows = points(seed, 14).sample(count, random_state=rng)
    psu = rng.integers(20, size=count)
    rows = rows.assign(
        psu=psu, stratum=psu % rng.integers(1, 9), weight=rng.integers(3, size=count)
    )
    stage = direct(state(rows, list("abc")), statistic=statistic, method=method)
    for table in (stage.areas.dropna(subset="se"), stage.state.dropna(subset="se")):
        assert (table["upper"] - table["lower"] > 1e-6).all()
        assert (table["lower"] >= 0).all()
        assert table["estimate"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"statistic": "ratio"},
        {"denominator": "x"},
        {"statistic": "mean", "categories": ["a"]},
        {"codes": [1], "categories": ["a"]},
        {"calibrate": {"x": "t"}, "variance_method": "replicate"},
        {"variable": ["y", "y"]},
    ],
)
def test_contradictory_settings_are_refused(keys):
    with pytest.raises(ValidationError):
        Direct(**{"name": "a", "variable": "y", **keys})


def test_the_shared_stage_and_replicate_totals_agree_with_the_model():
    data = state(points(), list("abcd"))
    model = direct(data, "y", "total")
    stage = direct_stage(data, Input(name="a", variable="y"))
    np.testing.assert_allclose(stage.areas["variance"], model.areas["se"] ** 2)
    assert stage.areas[["psus", "weight"]].iloc[0].tolist() == [12, 120]
    assert stage.state["variance"][0] == pytest.approx(model.state["se"][0] ** 2)
    totals = replicated(data)
    variance = totals.area_variance(totals.category_totals("use"))
    by_use = direct(data, statistic="total").areas
    np.testing.assert_allclose(variance.ravel(), by_use["direct_se"] ** 2)


def test_the_shared_stage_from_area_columns():
    areas = pd.DataFrame({"y": [10, np.nan, 30], "cv": [10, np.nan, 20]}, index=list("abc"))
    data = StateData("S", areas)
    total = direct_stage(data, Input(name="a", direct="y", cv_percent="cv"))
    np.testing.assert_allclose(total.areas["variance"], [1, np.nan, 36])
    assert total.state.loc[0, ["direct", "variance"]].tolist() == pytest.approx([40, 37])
    settings = Input(name="a", direct="y", se="cv", statistic="mean")
    mean = direct_stage(replace(data, size=np.array([3.0, 5.0, 1.0])), settings)
    assert mean.state.loc[0, ["direct", "variance"]].tolist() == pytest.approx([15, 81.25])
