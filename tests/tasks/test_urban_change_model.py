from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydantic import ValidationError

from estimators.errors import EstimationError
from estimators.urban_change import ChangeData, RootConstants, root_model
from tasks._in_memory import run_in_memory
from warehouse._analyses.urban_change import UrbanChange
from warehouse._ingest.study import ingest
from warehouse._problems import InputError
from warehouse._stage import AREA_COLUMNS, STATE_COLUMNS
from warehouse._state_data import Sample, StateData
from warehouse._study.study import load_study

both = pytest.mark.parametrize("variant", ["gamma", "paper"])
KEYS = {"name": "urban", "before": "before", "after": "after", "population": ["p0", "p1"]}


def state(name="A", psus=(30,) * 20, seed=0):
    """A synthetic sample of 160-acre segments, each standing for 30."""
    rng, count = np.random.default_rng(seed), len(psus)
    people = rng.lognormal(10, 0.8, count).round()
    grown = (people * rng.uniform(0.98, 1.3, count)).round()
    areas = pd.DataFrame({"p0": people, "p1": grown}, [f"{name}{i:02}" for i in range(count)])
    area = np.repeat(np.arange(count), psus)
    before = 80 * rng.beta(0.3, 2, len(area))
    gains = rng.random(len(area)) < people[area] / 2e5
    values = pd.DataFrame(
        {"before": before, "after": before + gains * rng.uniform(1, 20, len(area))}
    )
    sample = Sample(area, np.full(len(area), 30.0), np.arange(len(area)), area, values)
    return StateData(name, areas, np.maximum(psus, 1) * 30 * 160.0, sample)


def with_change(data, rows, amount):
    values = data.sample.values
    values.loc[rows, "after"] = values.loc[rows, "before"] + amount
    return data


def run(*states, **keys):
    return run_in_memory(UrbanChange(**KEYS | keys), states)[states[0].state]


def codes(stage, level=None):
    return {note.code for note in stage.notes if level in (None, note.level)}


def covariates(stage):
    return stage.extra["urban_covariates"]


def assert_sound(stage):
    assert (tuple(stage.areas), tuple(stage.state)) == (AREA_COLUMNS, STATE_COLUMNS)
    for rows in (stage.areas, stage.state):
        assert np.isfinite(rows[["estimate", "se", "lower", "upper"]]).all(axis=None)
        assert (rows["lower"] >= 0).all()
        assert rows["estimate"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9).all()
    assert stage.areas["estimate"].sum() == pytest.approx(stage.state["estimate"][0])


@both
def test_an_ordinary_state_adds_up_and_has_both_tables(variant):
    data = state(psus=(30,) * 44)
    stage = run(data, variant=variant)
    assert_sound(stage)
    rows, values = stage.areas, data.sample.values
    direct = 30 * (values["after"] - values["before"]).groupby(data.sample.area).sum()
    assert_allclose(rows["direct"], direct)
    assert_allclose(rows["estimate"], rows["model"] * direct.sum() / rows["model"].sum())
    assert_allclose(rows["se"], np.hypot(rows["model_se"], rows["estimate"] - rows["model"]))
    assert set(rows["method"]) == {f"urban_change_{variant}"}
    assert_allclose(
        covariates(stage)[["population_covariate", "growth_covariate"]].sum(), direct.sum()
    )
    for model in ("mean", "variance"):
        table = stage.extra[f"urban_{model}_groups"]
        assert (len(table), table["areas"].sum()) == (10, 44)
        (test,) = (note for note in stage.notes if note.code == f"{model}_model_chi_square")
        assert test.value == pytest.approx((table["t"] ** 2).sum())
        assert_allclose(
            [n.value for n in stage.notes if n.code == f"{model}_model_group"], table["t"]
        )
    assert "efficiency" in codes(stage)
    assert len(stage.extra["residuals"]) == len(stage.extra["variance_model"]) == 44
    assert not codes(stage, "warning")


def test_the_papers_constants_reach_the_estimator_and_its_limits_take_the_ratio():
    constants = {"power": 0.5, "effect_psu_power": 0.3, "variance_psu_power": 0.4}
    constants |= {"variance_adjustment": 1.1, "min_variance_ratio": 0.5, "min_psus": 25}
    psus = np.arange(20, 40)
    stage = run(state(psus=psus), variant="paper", **constants)
    rows, z = stage.areas, covariates(stage)[["population_covariate", "growth_covariate"]]
    data = ChangeData(rows["direct"], rows["direct_se"] ** 2, psus, z)
    fit = root_model(data, RootConstants(**constants))
    ratio = rows["direct"].sum() / fit.estimate.sum()
    assert_allclose(rows["model_se"] ** 2, fit.mse)
    assert_allclose(
        rows[["estimate", "lower", "upper"]].T,
        ratio * np.array([fit.estimate, fit.lower, fit.upper]),
    )
    assert "variance_ratio_bounded" in codes(stage)


@both
def test_without_benchmarking_the_estimate_is_the_models(variant):
    rows = run(state(), variant=variant, benchmark=False).areas
    assert_allclose(rows[["estimate", "se"]], rows[["model", "model_se"]])


def test_a_supplied_total_replaces_the_direct_one():
    data = replace(state(), tables={"benchmark_totals": pd.DataFrame({"t": [9e4], "s": [50.0]})})
    stage = run(data, benchmark_totals={"path": "totals.csv", "total": "t", "se": "s"})
    assert_sound(stage)
    assert_allclose(stage.state[["estimate", "se"]], [[9e4, 50]])


def test_an_outlier_is_named():
    data = state()
    least = data.areas["p0"].argmin()
    stage = run(with_change(data, data.sample.area == least, np.arange(30.0)))
    assert [note.area for note in stage.notes if note.code == "outlier"] == [f"A{least:02}"]


def test_leaving_county_out_makes_each_area_its_own():
    data = state()
    data.areas["county"] = data.areas.index
    pd.testing.assert_frame_equal(run(data).areas, run(data, county="county").areas)


def in_parts(**keys):
    data = state(**keys)
    data.areas["county"] = [f"{i // 2:0{1 + i % 2}}" for i in range(len(data.areas))]
    data.areas[["p0", "p1"]] = data.areas[["p0", "p1"]].to_numpy()[::2].repeat(2, axis=0)
    return data


def test_parts_share_their_countys_population_by_urban_land():
    data = in_parts(psus=(30, 10, 30, 10, 30, 0) + (30,) * 14)
    area, values = data.sample.area, data.sample.values
    values.loc[np.isin(area, [0, 1, 3])] = 0.0
    stage = run(data, county="county", variant="paper")
    assert_sound(stage)
    urban = values["before"].groupby(area).sum()
    expected = [0.75, 0.25, 1, 0, 30 / 31, 1 / 31, urban[6] / (urban[6] + urban[7])]
    assert_allclose(covariates(stage)["urban_share"][:7], expected)
    assert_allclose(covariates(stage)["population"][:7], expected * data.areas["p0"][:7])
    assert "county_without_urban_land" in codes(stage)
    assert stage.extra["urban_mean_groups"]["modelled"][0] == stage.areas["estimate"][3] == 0
    assert run(data, county="county").areas["estimate"][3] > 0


def test_parts_that_disagree_on_the_population_are_named():
    data = in_parts()
    data.areas.loc["A05", "p1"] += 1
    with pytest.raises(InputError, match=r"'p1'.*different populations: A04, A05"):
        run(data, county="county")


@both
def test_unsampled_and_one_psu_areas(variant):
    stage = run(state(psus=(0, 1) + (30,) * 18), variant=variant)
    assert_sound(stage)
    rows = stage.areas
    assert list(rows["method"][:2]) == [
        f"urban_change_{variant}{end}" for end in ("_synthetic", "")
    ]
    assert rows["direct_se"][:2].isna().all()
    assert (rows["se"][:2] > 0).all()
    without_outliers = {"outlier_share": 0} if variant == "gamma" else {}
    plain = run(state(psus=(0, 1) + (30,) * 18), variant=variant, **without_outliers)
    assert plain.areas["estimate"][0] == pytest.approx(covariates(plain)["synthetic"][0])
    assert rows["estimate"][1:].sum() == pytest.approx(rows["direct"].sum())


@both
def test_a_loss_is_fitted_as_zero_and_counts_in_the_total(variant):
    data = state()
    data.sample.values.loc[0, "before"] = 50
    with_change(with_change(data, data.sample.area == 0, 0), 0, -10)
    stage = run(data, variant=variant)
    assert_sound(stage)
    assert stage.areas["direct"][0] == pytest.approx(-300)
    assert stage.areas["estimate"].sum() == pytest.approx(stage.areas["direct"].sum())
    assert "negative_direct" in codes(stage)


@both
def test_swapped_dates_warn_and_give_no_negative_estimate(variant):
    stage = run(state(), before="after", after="before", variant=variant)
    assert_sound(stage)
    assert {"losses_common", "no_growth", "benchmark_out_of_reach"} <= codes(stage, "warning")
    assert_allclose(stage.areas["estimate"], 0, atol=1e-9)


@both
@pytest.mark.parametrize("others", [0, 1])
def test_a_state_with_no_growth_gets_zeros_with_upper_limits(variant, others):
    still = with_change(state(), slice(None), 0)
    stage = run(still, *[state("B", seed=1)] * others, variant=variant)
    assert_sound(stage)
    assert_allclose(stage.areas["estimate"], 0, atol=1e-9)
    assert (stage.areas["upper"] > 0).all()
    # One sampled tract would have counted for about 300 acres.
    assert stage.state["upper"][0] > 300
    method = f"urban_change_{variant}_pooled" if others else "urban_change_gamma_weak_priors"
    assert set(stage.areas["method"]) == {method}


@both
def test_a_tiny_state_borrows_and_a_large_one_does_not(variant):
    tiny, large = state("A", (40,) * 3), state("B", seed=1)
    stages = run_in_memory(UrbanChange(**KEYS, variant=variant), [tiny, large])
    assert_sound(stages["A"])
    assert set(stages["A"].areas["method"]) == {f"urban_change_{variant}_pooled"}
    assert stages["A"].areas["estimate"].sum() == pytest.approx(stages["A"].areas["direct"].sum())
    pd.testing.assert_frame_equal(stages["B"].areas, run(large, variant=variant).areas)
    other = run(tiny, state("B", seed=2), variant=variant)
    assert not np.allclose(other.areas["se"], stages["A"].areas["se"])
    alone = run(tiny, variant=variant)
    assert_sound(alone)
    assert set(alone.areas["method"]) == {"urban_change_gamma_weak_priors"}
    assert "weak_priors" in codes(alone, "warning")


@both
def test_a_state_with_no_sample_gets_the_pools_change_for_each_person(variant):
    empty, other = state("A", (0,) * 4), state("B", seed=1)
    stage = run(empty, other, variant=variant)
    assert_sound(stage)
    crowding = 1e6 if variant == "gamma" else np.inf
    own, others = ((1 / (1 / s.areas["p0"] + 1 / crowding)).sum() for s in (empty, other))
    (note,) = (note for note in stage.notes if note.code == "level_borrowed")
    assert note.value == pytest.approx(run(other).state["direct"][0] * own / others)
    assert stage.state["se"][0] > 0.5 * stage.state["estimate"][0]
    assert "not_benchmarked" in codes(stage, "warning")
    with pytest.raises(EstimationError, match="no sample"):
        run(empty, variant=variant)


@both
def test_collinear_covariates(variant):
    data = state()
    data.areas["p1"] = 1.1 * data.areas["p0"]
    stage = run(data, variant=variant)
    assert_sound(stage)
    assert ("collinear_covariates" in codes(stage)) == (variant == "paper")


@both
def test_nothing_exceeds_the_convertible_land(variant):
    data = state()
    top = run(data).areas["direct"].argmax()
    data.areas["free"] = np.where(np.arange(20) == top, 100.0, 1e5)
    stage = run(data, convertible="free", variant=variant)
    assert_sound(stage)
    assert stage.areas["upper"][top] == 100
    assert covariates(stage)["population_covariate"][top] == 50
    assert stage.areas["estimate"].sum() == pytest.approx(stage.areas["direct"].sum())
    assert {"direct_above_convertible", "covariate_capped"} <= codes(stage)
    data.areas["free"] = 0.0
    with pytest.raises(EstimationError, match="convertible land is zero"):
        run(data, convertible="free", variant=variant)


def test_convertible_land_is_derived_only_in_the_unit_of_the_change():
    data = state()
    urban = 30 * data.sample.values["before"].groupby(data.sample.area).sum()
    assert_allclose(covariates(run(data))["convertible"], data.size - urban)
    for size in (None, data.size / 160):
        assert "convertible_unknown" in codes(run(replace(data, size=size)))
    shares = replace(data.sample, weight=data.sample.weight * 160, values=data.sample.values / 160)
    as_shares = run(replace(data, sample=shares))
    assert_allclose(covariates(as_shares)["convertible"], data.size - urban)
    assert_allclose(as_shares.areas["estimate"], run(data).areas["estimate"], rtol=1e-5)


@both
def test_a_fully_observed_area_keeps_its_value(variant):
    data = state()
    first = data.sample.area == 0
    sample = replace(
        data.sample, weight=np.where(first, 1.0, 30), stratum_size=np.where(first, 30.0, 900)
    )
    row = run(with_change(replace(data, sample=sample), 0, 7), variant=variant).areas.iloc[0]
    assert (row["method"], row["se"]) == ("direct", 0)
    assert_allclose(row[["estimate", "lower", "upper"]].astype(float), row["direct"])


def test_roads_from_land_use_codes_in_a_study_file(tmp_path):
    data, rng = state(), np.random.default_rng(5)
    first = rng.choice([1, 8, 10], 600, p=[0.8, 0.1, 0.1])
    second = np.where((first == 1) & (rng.random(600) < 0.06), 8, first)
    ids = data.areas.index[data.sample.area]
    points = pd.DataFrame({"id": ids, "w": 100, "use92": first, "use97": second})
    points.to_csv(tmp_path / "points.csv", index=False)
    data.areas.to_csv(tmp_path / "areas.csv", index_label="id")
    (tmp_path / "study.toml").write_text(
        """
        name = "roads"
        sample = { path = "points.csv", weight = "w", stratum = "id" }
        areas.counties = { path = "areas.csv", id = "id" }
        [[analysis]]
        name = "roads"
        model = "urban_change"
        before = "use92"
        after = "use97"
        codes = [8]
        unconvertible = [10]
        population = ["p0", "p1"]
        """
    )
    analysis = ingest(load_study(tmp_path / "study.toml")).analyses["roads"]
    states = [analysis.state_data(name) for name in analysis.states]
    (stage,) = run_in_memory(analysis.settings, states).values()
    assert_sound(stage)
    assert stage.state["estimate"][0] == pytest.approx(100 * (first != second).sum())
    assert_allclose(
        covariates(stage)["convertible"], 100 * np.bincount(data.sample.area, first == 1)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"after": "before"}, "different columns"),
        ({"population": ["p0", "p0"]}, "different columns"),
        ({"power": 0.5}, '`power` needs `variant = "paper"`'),
        ({"variant": "paper", "effect_power": 2}, '`effect_power` needs `variant = "gamma"`'),
        ({"unconvertible": [9]}, "needs `codes`"),
        ({"codes": [7], "unconvertible": ["07"]}, "is in both"),
    ],
)
def test_keys_that_disagree_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        UrbanChange(**KEYS | keys)


@given(
    st.lists(st.sampled_from([0, 1, 2, 3, 40]), min_size=1, max_size=14),
    st.sampled_from(["gamma", "paper"]),
    st.sampled_from(["as drawn", "none", "even", "no people", "no urban land"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_mix_of_awkward_areas_is_sound(psus, variant, change, alone, seed):
    data = state(psus=[1, *psus], seed=seed)
    if change in ("none", "even"):
        with_change(data, slice(None), 5.0 * (change == "even"))
    elif change == "no people":
        data.areas[["p0", "p1"]] = 0.0
    elif change == "no urban land":
        data.sample.values[["before", "after"]] = 0.0
    stage = run(data, *[state("B")] * (not alone), variant=variant)
    assert_sound(stage)
    rows = stage.areas.dropna(subset="direct")
    assert rows["estimate"].sum() == pytest.approx(rows["direct"].sum(), abs=1e-6)
    assert (stage.areas["upper"] <= data.size).all()
    assert (stage.areas["se"] > 0).all()
