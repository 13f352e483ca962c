from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.accuracy.two_level import PAPER_STATES, Trial, districts, measure
from estimators.errors import EstimationError
from estimators.two_level import Areas, Structure, pool_fits, pool_likelihoods, predict
from tasks._in_memory import run_in_memory
from tasks._model import StateWork
from tasks._models import model_for
from tasks._two_level.packing import packed, unpacked
from warehouse._analyses.two_level import TwoLevelSettings
from warehouse._ingest.study import ingest
from warehouse._problems import InputError
from warehouse._stage import AREA_COLUMNS, STATE_COLUMNS
from warehouse._state_data import Sample, StateData
from warehouse._study.study import load_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "quickstats-soybeans.toml"


def crop(**keys):
    defaults = {"direct": "y", "variance": "v", "covariates": ["fsa", "cdl"], "effect_scale": "fsa"}
    return TwoLevelSettings(name="crop", **defaults | keys)


def study(counts=(9, 9, 8, 7), seed=0, acres=8e5):
    rng, states = np.random.default_rng(seed), []
    for h, (m, size) in enumerate(zip(counts, np.broadcast_to(acres, len(counts)), strict=True)):
        fsa = size * rng.uniform(0.3, 1.7, m)
        truth = rng.normal(1.1, 0.03) * fsa + rng.normal(0, np.sqrt(2000 * fsa))
        truth = np.maximum(truth, 0.2 * fsa)
        columns = {
            "y": rng.gamma(truth / 6400, 6400),
            "v": 6400 * truth,
            "fsa": fsa,
            "cdl": fsa * rng.normal(1.1, 0.01, m),
            "truth": truth,
        }
        states.append(StateData(f"S{h}", pd.DataFrame(columns, [f"{h}-{i}" for i in range(m)])))
    return states


def codes(stage, level=None):
    return {note.code for note in stage.notes if level in (None, note.level)}


def pooled_stage(analysis, states):
    model = model_for(analysis)
    return model.pool([StateWork(model, data, 1) for data in states], np.random.default_rng(0))


def assert_sound(stage):
    rows = stage.areas
    assert tuple(rows) == AREA_COLUMNS and tuple(stage.state) == STATE_COLUMNS
    assert np.isfinite(rows[["estimate", "se", "lower", "upper"]].to_numpy()).all()
    assert (rows["lower"] >= 0).all() and rows["estimate"].between(
        rows["lower"], rows["upper"]
    ).all()
    assert_allclose(stage.state["estimate"], rows["estimate"].sum())


@pytest.mark.parametrize(("fit", "pool"), [("integrated", pool_likelihoods), ("ml", pool_fits)])
@pytest.mark.parametrize("structure", ["normal", "lognormal"])
def test_released_rows_are_the_estimators_predictions(fit, pool, structure):
    states, lognormal = study((9, 9, 8, 2)), structure == "lognormal"
    arrays = []
    for table in (data.areas for data in states):
        x = table[["fsa", "cdl"]].to_numpy()
        x = np.column_stack([np.ones(len(x)), np.log(x) if lognormal else x])
        arrays.append(Areas(table["y"], table["v"], x, table["fsa"] ** (1.5 - 2 * lognormal)))
    pooled = pool(arrays, Structure(lognormal))
    results = run_in_memory(crop(fit=fit, structure=structure, alpha=1.5), states)
    for stage, areas, posterior in zip(results.values(), arrays, pooled.states, strict=True):
        expected = predict(areas, posterior, Structure(lognormal))
        assert_sound(stage)
        assert_allclose(stage.areas["estimate"], expected.estimate, rtol=1e-5)
        assert_allclose(stage.areas["se"] ** 2, expected.mspe, rtol=1e-3)
        assert_allclose(stage.extra["residuals"]["residual"], expected.residual, atol=1e-3)
        row = stage.extra["two_level_states"].iloc[0]
        assert_allclose(
            row[["direct", "direct_se", "estimate", "se", "mean_c"]].astype(float),
            [
                areas.direct.sum(),
                np.sqrt(areas.variance.sum()),
                expected.total,
                np.sqrt(expected.total_mspe),
                expected.direct_weight.mean(),
            ],
            rtol=1e-3,
        )
    assert ("pooled_variance" in results["S3"].areas["method"][0]) == (fit == "ml")


def test_the_papers_fit_warns_when_it_finds_no_area_variance():
    states = study()
    states[0].areas["y"] = 1.1 * states[0].areas["fsa"]
    paper, default = (run_in_memory(crop(fit=fit), states)["S0"] for fit in ("ml", "integrated"))
    assert "variance_on_boundary" in codes(paper, "warning")
    assert paper.extra["two_level_states"]["mean_c"][0] < 1e-3
    assert not codes(default, "warning")
    assert default.extra["two_level_states"]["mean_c"][0] > 0.02


@pytest.mark.parametrize("fit", ["integrated", "ml"])
def test_minor_crops_take_their_own_model(fit):
    states = study(acres=[8e5, 8e5, 4e4, 2e4])
    mixed = run_in_memory(crop(fit=fit, minor_structure="lognormal", minor_alpha=2), states)
    major = run_in_memory(crop(fit=fit), states)
    minor = run_in_memory(crop(fit=fit, structure="lognormal", alpha=2), states)
    for name, kind, alike in [("S0", "major", major), ("S3", "minor", minor)]:
        assert mixed[name].extra["two_level_states"]["crop"][0] == kind
        pd.testing.assert_frame_equal(mixed[name].areas, alike[name].areas)
    assert "lognormal" in mixed["S3"].areas["method"][0]


@pytest.mark.parametrize("structure", ["normal", "lognormal"])
def test_unsampled_areas_zeros_and_small_states_are_estimated_and_named(structure):
    states = study((9, 9, 9, 3, 2, 1))
    first = states[0].areas
    first.loc["0-0", ["y", "v"]] = np.nan
    first.loc["0-1", ["y", "v", "fsa", "cdl"]] = 0.0
    states[4].areas[["y", "v"]] = np.nan
    states[5].areas[["y", "v", "fsa", "cdl"]] = 0.0
    results = run_in_memory(crop(structure=structure), states)
    for stage in results.values():
        assert_sound(stage)
        assert (stage.areas["se"] > 0).all()
    rows = results["S0"].areas
    assert rows["method"][0].endswith("_synthetic")
    assert rows["method"][1].endswith("_modelled_variance")
    assert rows["estimate"][0] == pytest.approx(first["truth"].iloc[0], rel=0.25)
    assert {"synthetic", "variance_modelled", "scale_floored"} <= codes(results["S0"])
    assert ("zero_covariate" in codes(results["S0"])) == (structure == "lognormal")
    assert "state_unsampled" in codes(results["S4"], "warning")
    assert_allclose(results["S4"].areas["estimate"], states[4].areas["truth"], rtol=0.3)


@settings(max_examples=12)
@given(st.integers(0, 999), st.lists(st.integers(1, 5), min_size=1, max_size=3), st.booleans())
def test_any_small_study_gives_sound_rows(seed, counts, lognormal):
    analysis = crop(structure="lognormal" if lognormal else "normal")
    for stage in run_in_memory(analysis, study(counts, seed, acres=5e4)).values():
        assert_sound(stage)
        assert ("one_state" in stage.areas["method"][0]) == (len(counts) == 1)
        assert "not_converged" not in codes(stage)


def test_a_study_too_small_for_its_terms_says_so():
    notes = pooled_stage(crop(), study([2])).notes
    assert [note.code for note in notes] == ["term_dropped", "no_degrees_of_freedom"]
    assert "'cdl'" in notes[0].message


def test_text_levels_line_up_across_states():
    states = study()
    for h, data in enumerate(states):
        data.areas["soil"] = np.resize(["clay", "loam"] if h else ["loam", "sand"], len(data.areas))
        for level in ("loam", "sand"):
            data.areas[level] = (data.areas["soil"] == level).astype(float)
    for fit in ("integrated", "ml"):
        text = run_in_memory(crop(fit=fit, covariates=["fsa", "soil"]), states)
        coded = run_in_memory(crop(fit=fit, covariates=["fsa", "loam", "sand"]), states)
        assert_allclose(text["S0"].areas["estimate"], coded["S0"].areas["estimate"], rtol=1e-5)
    assert "beta[soil=sand]" in {p.parameter for p in text["S1"].parameters}


def test_order_changes_nothing_and_the_seed_only_the_bootstrap():
    states, analysis = study((6, 6, 6)), crop(mse="bootstrap", bootstrap=20, fit="ml")
    first = run_in_memory(analysis, states)["S1"].areas
    pd.testing.assert_frame_equal(first, run_in_memory(analysis, states[::-1])["S1"].areas)
    shuffled = [replace(data, areas=data.areas[::-1]) for data in states]
    other = run_in_memory(analysis, shuffled, seed=2)["S1"].areas[::-1]
    assert_allclose(other["estimate"], first["estimate"], rtol=1e-6)
    assert not np.allclose(other["se"], first["se"], rtol=0.01)


def test_benchmarking_is_off_by_default_and_meets_either_target():
    states = study()
    plain = run_in_memory(crop(), states)["S0"]
    assert (plain.areas["estimate"] == plain.areas["model"]).all()
    assert plain.state["se"][0] < plain.state["direct_se"][0]
    state = run_in_memory(crop(benchmark=True), states)["S0"].state
    assert_allclose(state[["estimate", "se"]], state[["direct", "direct_se"]])
    figures = pd.DataFrame({"board": [7e6]})
    tables = {"benchmark_totals": figures, "official_totals": figures}
    source = {"path": "board.csv", "state": "state", "total": "board"}
    analysis = crop(benchmark=True, benchmark_totals=source, official_totals=source)
    stage = run_in_memory(analysis, [replace(data, tables=tables) for data in states])["S0"]
    assert_allclose(
        stage.extra["two_level_states"][["official", "estimate", "se"]], [[7e6, 7e6, 0]]
    )


def test_a_mean_from_the_sample_is_weighted_by_size():
    rng, states = np.random.default_rng(1), []
    for name in "AB":
        x, area = rng.uniform(1, 5, 6), np.repeat(np.arange(5), 30)
        values = pd.DataFrame({"z": x[area] + rng.normal(size=150)})
        sample = Sample(area, np.ones(150), np.arange(150), np.zeros(150, int), values)
        states.append(StateData(name, pd.DataFrame({"x": x}, list("abcdef")), x * 10, sample))
    analysis = TwoLevelSettings(name="z", variable="z", statistic="mean", covariates="x")
    stage = run_in_memory(analysis, states)["B"]
    assert list(stage.areas["n"]) == [30] * 5 + [0]
    assert_allclose(stage.areas["estimate"], x, atol=0.5)
    assert_allclose(stage.state["estimate"], np.average(stage.areas["estimate"], weights=x))


def test_estimated_variances_do_not_bias_the_total():
    states = study([150] * 4, acres=6e4)
    for data in states:
        data.areas["v"] = 6400 * data.areas["y"]
    direct = sum(data.areas["y"].sum() for data in states)
    for decouple, least, most in [(None, 0.98, 1.02), (False, 0.85, 0.95)]:
        results = run_in_memory(crop(decouple_variances=decouple), states)
        assert least < sum(s.state["estimate"][0] for s in results.values()) / direct < most
        assert ("variances_decoupled" in codes(results["S0"])) == (decouple is None)


def test_a_true_model_draws_no_warning_and_keeps_its_variances():
    for seed in range(8):
        for stage in run_in_memory(crop(), study([9] * 6, seed)).values():
            assert not codes(stage, "warning") and "variances_decoupled" not in codes(stage)


def test_a_state_far_from_its_direct_figure_is_flagged():
    states = study([9] * 4)
    states[0].areas["y"] *= -1
    stage = run_in_memory(crop(nonnegative=True), states)["S0"]
    assert {"state_agreement"} == codes(stage, "warning") and "bounded" in codes(stage)


def test_input_that_cannot_be_used_is_named():
    states = study()
    states[1].areas.loc["1-2", "cdl"] = -1.0
    with pytest.raises(InputError, match=r"'cdl': it is negative in 1-2\..*`unlogged`"):
        run_in_memory(crop(structure="lognormal"), states)
    assert_sound(run_in_memory(crop(structure="lognormal", unlogged="cdl"), states)["S1"])
    for data in states:
        data.areas["v"] = 0.0
    with pytest.raises(EstimationError, match="zero_variances"):
        run_in_memory(crop(), states)
    rows = run_in_memory(crop(zero_variances="exact"), states)["S0"].areas
    assert (rows["estimate"] == rows["direct"]).all() and (rows["se"] == 0).all()


def test_packed_arrays_survive_parquet(tmp_path):
    arrays = {"cube": np.arange(6.0).reshape(1, 2, 3), "none": np.zeros((0, 2)), "one": np.nan}
    packed({"A": {"cube": [9]}, "B": arrays}).to_parquet(tmp_path / "stage.parquet")
    np.testing.assert_equal(unpacked(pd.read_parquet(tmp_path / "stage.parquet"), "B"), arrays)


def test_the_quick_stats_example_reads_the_files_as_the_simulation_does(shared):
    analysis = ingest(load_study(EXAMPLE, data=shared / "data")).analyses["soybeans"]
    assert not any(analysis.problems.values()) and len(analysis.states) == 13
    states = [analysis.state_data(name) for name in analysis.states]
    read = pd.concat(data.areas for data in states).dropna()
    expected = districts(shared / "data", "soybeans").loc[read.index]
    assert len(read) == 112
    assert_allclose(read[["acres", "fsa", "cdl"]], expected[["truth", "fsa", "cdl"]], 0.01, 600)
    for stage in run_in_memory(analysis.settings, states).values():
        assert_sound(stage)


def test_census_soybeans_are_estimated_better_than_directly_and_covered(shared):
    population = districts(shared / "data", "soybeans")
    population = population[population["state"].astype(int).isin(PAPER_STATES)]
    found = measure(Trial("soybeans", population), repetitions=12)
    assert found["district RMSE / direct"] <= 0.70
    assert found["state RMSE / direct"] <= 0.90
    assert found["state coverage"] >= 0.90
