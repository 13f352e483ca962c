from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import block_diag

from benchmarks.accuracy._cover_sample import populations
from benchmarks.accuracy.composition import MATCHED, simulate
from estimators.errors import EstimationError
from tasks._in_memory import run_in_memory
from tasks._simulation import score
from tests.estimators.composition_maps import lattice
from warehouse._analyses.composition import Composition
from warehouse._ingest.study import ingest
from warehouse._problems import InputError
from warehouse._state_data import Sample, StateData
from warehouse._study.study import load_study

NAMES = ["crop", "grass", "wood"]
VARIANTS = ["effective", "m1", "m2"]


def make_state(psus, mix=(5, 3, 2), seed=0, state="A"):
    """Areas in a row, each a stratum with its count of two-point PSUs, and their true shares."""
    rng, psus = np.random.default_rng(seed), np.asarray(psus)
    count, names = len(psus), NAMES if len(mix) == 3 else [f"use{k}" for k in range(len(mix))]
    truth = rng.dirichlet(mix, count)
    size = rng.uniform(2e5, 6e5, count)
    area = np.arange(count).repeat(2 * psus)
    use = (rng.random((len(area), 1)) > truth.cumsum(axis=1)[area]).sum(axis=1)
    sample = Sample(
        area=area,
        weight=size[area] / (2 * psus[area]),
        psu=np.arange(len(area)) // 2,
        stratum=np.unique(area, return_inverse=True)[1],
        values=pd.DataFrame({"use": pd.Categorical.from_codes(use, names)}),
    )
    mapped = truth * rng.lognormal(0, 0.15, truth.shape) * size[:, None]
    areas = pd.DataFrame(mapped, [f"{state}{i:02}" for i in range(count)], names)
    return StateData(state, areas, size, sample, lattice(1, count)), truth


def settings(names=NAMES, **keys):
    base = {"name": "cover", "variable": "use", "categories": names, "covariates": names}
    return Composition.model_validate(base | keys)


def run(data, **keys):
    return run_in_memory(settings(list(data.areas.columns), **keys), [data])[data.state]


def wide(stage, column):
    return stage.areas[column].to_numpy().reshape(-1, len(stage.state))


def notes(stage, code):
    return [note for note in stage.notes if note.code == code]


def assert_sound(stage):
    rows = stage.areas
    np.testing.assert_allclose(wide(stage, "estimate").sum(axis=1), 1, rtol=1e-10)
    np.testing.assert_allclose(wide(stage, "model").sum(axis=1), 1, rtol=1e-10)
    shift = rows["estimate"] - rows["model"]
    np.testing.assert_allclose(rows["se"] ** 2, rows["model_se"] ** 2 + shift**2)
    for table in (rows, stage.state):
        assert (table["se"] > 0).all()
        assert table["estimate"].between(table["lower"], table["upper"]).all()
        assert (table["lower"] >= 0).all()
        assert (table["upper"] <= 1).all()
        assert (table["upper"] > table["lower"]).all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_beats_the_direct_shares_and_meets_the_state(variant):
    data, truth = make_state([20] * 30)
    stage = run(data, variant=variant)
    assert_sound(stage)
    by_use = np.bincount(data.sample.values["use"].cat.codes, data.sample.weight)
    np.testing.assert_allclose(wide(stage, "acres").sum(axis=0), by_use, rtol=1e-10)
    np.testing.assert_allclose(stage.state["estimate"], stage.state["direct"])
    np.testing.assert_allclose(stage.state["se"], stage.state["direct_se"])
    errors = [np.mean((wide(stage, name) - truth) ** 2) for name in ("estimate", "direct")]
    assert errors[0] < 0.6 * errors[1]
    assert set(stage.areas["method"]) == {f"composition {variant}"}
    assert set(stage.areas["n"]) == {40}
    assert notes(stage, "rhat")[0].value <= 1.01
    assert [note.category for note in notes(stage, "predictive_p")] == NAMES
    assert len(notes(stage, "moran_regression")) == 2
    assert ("delta_phi" in {p.parameter for p in stage.parameters}) == (variant == "m2")
    assert stage.extra["residuals"]["residual"].std() == pytest.approx(1, abs=0.25)


def test_the_order_of_listing_changes_nothing():
    data, _ = make_state([12] * 10)
    values = data.sample.values.assign(use=lambda t: t["use"].cat.reorder_categories(NAMES[::-1]))
    turned = replace(
        data, areas=data.areas[NAMES[::-1]], sample=replace(data.sample, values=values)
    )
    np.testing.assert_allclose(
        wide(run(turned), "estimate")[:, ::-1], wide(run(data), "estimate"), rtol=1e-5
    )
    assert "wood, grass, crop" in notes(run(data), "stick_order")[0].message
    assert "crop, grass, wood" in notes(run(data, order="listed"), "stick_order")[0].message


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("psus", [[15], [15, 9, 20], [1], [1, 0, 1]])
def test_tiny_states(psus, variant):
    data, truth = make_state(psus)
    stage = run(data, variant=variant)
    assert_sound(stage)
    assert notes(stage, "few_areas")
    assert np.mean((wide(stage, "lower") <= truth) & (truth <= wide(stage, "upper"))) > 0.6
    if len(psus) == 1:
        np.testing.assert_allclose(stage.areas["estimate"], stage.areas["direct"], atol=1e-12)
        assert bool(notes(stage, "variant_replaced")) == (variant != "effective")


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("order", ["auto", "listed"])
def test_a_category_with_no_rows_is_zero_but_not_certainly_so(variant, order):
    data, _ = make_state([15] * 12, mix=(5, 3, 1e-9))
    stage = run(data, variant=variant, order=order)
    assert_sound(stage)
    assert [note.category for note in notes(stage, "category_absent")] == ["wood"]
    assert not wide(stage, "estimate")[:, 2].any()
    assert wide(stage, "upper")[:, 2].max() < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_an_absent_category_mixes_quickly_in_a_small_state_without_covariates(seed):
    data, _ = make_state([2, 5, 3, 12, 10], mix=(5, 3, 1e-9), seed=seed)
    halves = block_diag([lattice(1, 2), lattice(1, 3)], format="csr")
    stage = run(replace(data, neighbours=halves) if seed % 2 else data, covariates=[])
    assert notes(stage, "sweeps")[0].value < 20_000


@pytest.mark.parametrize("variant", VARIANTS)
def test_areas_with_no_sample_one_psu_no_weight_or_no_neighbour(variant):
    data, _ = make_state([0, 1, 10, *[15] * 9])
    weight = data.sample.weight * (data.sample.area != 2)
    data = replace(data, sample=replace(data.sample, weight=weight), neighbours=lattice(1, 11, 1))
    stage = run(data, variant=variant)
    assert_sound(stage)
    assert np.isnan(wide(stage, "direct")[:, 0]).tolist()[:4] == [True, False, True, False]
    assert np.isnan(wide(stage, "direct_se")[:3]).all()
    assert [m.endswith("synthetic") for m in wide(stage, "method")[:3, 0]] == [True, False, True]
    assert wide(stage, "n")[:3, 0].tolist() == [0, 2, 20]
    assert "A11" in notes(stage, "islands")[0].message
    assert notes(stage, "zero_weight")
    assert notes(stage, "variance_not_estimable")
    # The weights add up to the sampled areas alone, and so must the raked acres.
    sampled = ~np.isnan(wide(stage, "direct")[:, 0])
    by_use = np.bincount(data.sample.values["use"].cat.codes, weight)
    np.testing.assert_allclose(wide(stage, "acres")[sampled].sum(axis=0), by_use)
    np.testing.assert_array_equal(wide(stage, "estimate")[0], wide(stage, "model")[0])


def test_no_size_no_neighbours_and_no_covariates():
    data, _ = make_state([0, *[15] * 11])
    stage = run(replace(data, size=None, neighbours=None), covariates=[])
    assert_sound(stage)
    assert stage.areas["acres"].isna().all()
    assert notes(stage, "no_size")
    assert notes(stage, "no_neighbours")
    assert stage.areas["method"].str.contains("independent effects").all()
    weight = np.bincount(data.sample.area, data.sample.weight)
    mean = np.average(wide(stage, "estimate"), axis=0, weights=weight)
    np.testing.assert_allclose(mean, stage.state["direct"])


def test_rows_of_slight_weight_add_no_certainty():
    data, _ = make_state([40] * 12)
    slight = (data.sample.area == 0) & (data.sample.psu >= 4)
    sample = replace(data.sample, weight=data.sample.weight * np.where(slight, 1e-6, 1))
    se = wide(run(replace(data, sample=sample), covariates=[], spatial=False), "model_se")
    assert se[0].mean() > 1.8 * se[1:].mean()


def test_extra_covariates_of_any_size_are_used():
    data, truth = make_state([10] * 40)
    extras = data.areas.assign(hint=1e9 * truth[:, 2], flat=7.0)
    options = settings(covariates=[], extra_covariates=["hint", "flat"])
    stage = run_in_memory(options, [replace(data, areas=extras)])["A"]
    (slope,) = (p for p in stage.parameters if (p.parameter, p.category) == ("beta[hint]", "wood"))
    assert slope.estimate > 4 * slope.se


@given(st.integers(0, 10**6), st.lists(st.integers(0, 8), max_size=6), st.integers(2, 5))
def test_any_sparse_sample_gives_sound_shares(seed, psus, categories):
    data, _ = make_state([2, *psus], mix=[0.3] * categories, seed=seed)
    assert_sound(run(data, covariates=list(data.areas.columns) if seed % 2 else []))


def test_fifteen_categories():
    data, truth = make_state([15] * 20, mix=np.geomspace(8, 0.05, 15))
    stage = run(data)
    assert_sound(stage)
    assert np.mean(np.abs(wide(stage, "estimate") - truth) < 2 * wide(stage, "se")) > 0.9


def test_without_benchmarking_the_estimate_is_the_models():
    stage = run(make_state([10] * 8)[0], benchmark=False)
    assert_sound(stage)
    assert stage.areas["estimate"].equals(stage.areas["model"])


def with_totals(data, uses, acres):
    totals = {"path": "totals.csv", "total": "acres", "category": "use", "se": "se"}
    table = pd.DataFrame({"use": uses, "acres": acres, "se": 1000.0})
    return run(replace(data, tables={"benchmark_totals": table}), benchmark_totals=totals)


def test_raking_to_the_users_totals():
    data, _ = make_state([0, *[10] * 7])
    acres = np.array([0.1, 0.6, 0.3]) * data.size.sum()
    stage = with_totals(data, ["Wood", "crop", "grass"], acres)
    assert_sound(stage)
    np.testing.assert_allclose(wide(stage, "acres").sum(axis=0), acres[[1, 2, 0]])
    np.testing.assert_allclose(stage.state["se"], 1000 / data.size.sum())
    assert not notes(stage, "benchmark_rescaled")
    assert notes(with_totals(data, NAMES, 0.9 * acres), "benchmark_rescaled")
    with pytest.raises(InputError, match=r"totals.csv.*no row for 'wood'.*category 'woods'"):
        with_totals(data, ["crop", "grass", "woods"], acres)
    with pytest.raises(InputError, match="negative"):
        with_totals(data, NAMES, [1, -1, 1])


def test_a_state_with_no_sample_borrows_from_the_others():
    empty, truth = make_state([0] * 10, seed=1, state="B")
    results = run_in_memory(settings(), [make_state([20] * 30)[0], empty])
    stage = results["B"]
    assert_sound(stage)
    assert np.abs(wide(stage, "estimate") - truth).mean() < 0.04
    assert stage.areas["method"].str.contains("pooled over states").all()
    assert not notes(results["A"], "pooled")
    with pytest.raises(EstimationError, match="no other state has one"):
        run(empty)


def test_a_fit_that_does_not_converge_fails_with_its_reason():
    with pytest.raises(
        EstimationError, match=r"did not converge.*R-hat.*most 1.000001.*max_sweeps"
    ):
        run(make_state([10] * 8)[0], max_rhat=1.000001, max_sweeps=2000)


def test_covariates_that_are_all_zero_name_the_area():
    data, _ = make_state([5] * 4)
    data.areas.iloc[2] = 0.0
    with pytest.raises(InputError, match="all zero in A02"):
        run(data)


def published(data):
    """The state with its direct figures as area columns, and the keys that name them."""
    stage = run(data)
    keys = {"variable": None, "direct": [f"p_{n}" for n in NAMES], "se": [f"s_{n}" for n in NAMES]}
    areas = data.areas.assign(q=np.bincount(data.sample.area, minlength=len(data.areas)) / 2)
    areas[keys["direct"]], areas[keys["se"]] = wide(stage, "direct"), wide(stage, "direct_se")
    return replace(data, areas=areas, sample=None), keys, stage


@pytest.mark.parametrize(
    "more", [{}, {"psus": "q"}, {"variant": "m1", "n": "q"}, {"variant": "m2", "psus": "q"}]
)
def test_area_level_input_gives_what_the_sample_gives(more):
    sampled, _ = make_state([0, *[25] * 24])
    data, keys, _ = published(sampled)
    stage = run_in_memory(settings(**keys, **more), [data])["A"]
    expected = run(sampled, variant=more.get("variant", "effective"))
    assert_sound(stage)
    np.testing.assert_allclose(stage.state["direct"], expected.state["direct"])
    distance = (stage.areas["estimate"] - expected.areas["estimate"]).abs() / expected.areas["se"]
    assert distance.mean() < 0.25
    assert bool(notes(stage, "implied_sample_sizes")) == (not more)


def test_shares_that_do_not_sum_to_one_name_their_areas():
    data, keys, _ = published(make_state([10] * 5)[0])
    data.areas.loc["A01", "p_crop"] += 0.1
    data.areas.loc["A03", "p_wood"] = np.nan
    with pytest.raises(InputError, match="do not sum to 1 in A01, A03"):
        run_in_memory(settings(**keys), [data])


def test_real_counties_gain_from_the_model_and_are_covered(shared):
    draws, failed = simulate(populations(shared / "data", ["IN", "MD"], MATCHED), 3, seed=7)
    scores = score(draws).iloc[0]
    assert not failed
    assert scores["rmse_to_direct"] < 0.45
    assert 0.92 < scores["coverage"] < 0.99


def test_wyomings_plots(shared):
    example = Path(__file__).parents[2] / "examples" / "wyoming-composition.toml"
    analysis = ingest(load_study(example, data=shared / "data")).analyses["cover"]
    assert not any(analysis.problems.values())
    (stage,) = run_in_memory(analysis.settings, [analysis.state_data(*analysis.states)]).values()
    assert_sound(stage)
    assert set(stage.areas["method"]) == {"composition effective"}

    folder = shared / "data" / "fia-wyoming"
    rows = pd.read_csv(folder / "WYcond.csv").query("COND_STATUS_CD != 5")
    rows = rows.merge(pd.read_csv(folder / "WYpltassgn.csv"), left_on="PLT_CN", right_on="CN")
    rows = rows.merge(pd.read_csv(folder / "WYstratalut.csv"), on=["ESTN_UNIT", "STRATUMCD"])
    plots = rows.groupby(["ESTN_UNIT", "STRATUMCD"])["CN"].transform("nunique")
    weight = rows["CONDPROP_UNADJ"] * rows["P1POINTCNT"] / plots
    forest = (weight * (rows["COND_STATUS_CD"] == 1)).groupby(rows["ESTN_UNIT"]).sum()
    forest /= weight.groupby(rows["ESTN_UNIT"]).sum()
    np.testing.assert_allclose(wide(stage, "direct")[:, 0], forest)
    acres = pd.read_csv(folder / "WYunitarea.csv")["ACRES"].to_numpy()
    assert wide(stage, "acres")[:, 0].sum() == pytest.approx(forest @ acres)
