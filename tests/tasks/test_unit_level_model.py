from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.tasks.area_level_cases import assert_sound, codes, parameter, run
from warehouse._problems import InputError
from warehouse._state_data import Sample, StateData

KEYS = {"model": "unit_level", "variable": "z"}


def units(name="A", counts=(6,) * 10, seed=0, effect=2.0, **fields):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(counts)), counts)
    means = rng.uniform(5, 10, len(counts))
    x = means[area] + rng.normal(size=len(area))
    z = 10 + 2 * x + rng.normal(0, effect, len(counts))[area] + rng.normal(size=len(area))
    design = {"weight": np.ones(len(area)), "psu": np.arange(len(area)), "stratum": 0 * area}
    sample = Sample(area=area, values=pd.DataFrame({"z": z, "x": x}), **design | fields)
    areas = pd.DataFrame({"x": means}, index=[f"{name}{i}" for i in range(len(counts))])
    return StateData(name, areas, np.full(len(counts), 200.0), sample)


@pytest.mark.parametrize("crop", ["CornHec", "SoyBeansHec"])
def test_iowa_crops_match_the_reference(shared, crop):
    segments = pd.read_csv(shared / "reference/cornsoybean.csv")
    counties = pd.read_csv(shared / "reference/cornsoybean_counties.csv", index_col=0)
    expected = pd.read_csv(shared / "reference/cornsoybean_bhf_expected.csv")
    area = segments["County"].to_numpy() - 1
    sample = Sample(area, np.ones(37), np.arange(37), 0 * area, segments)
    state = StateData("IA", counties, counties["PopnSegments"].to_numpy(float), sample)
    pixels = {"CornPix": "MeanCornPixPerSeg", "SoyBeansPix": "MeanSoyBeansPixPerSeg"}
    stage = run(state, model="unit_level", variable=crop, covariates=pixels, benchmark=False)
    assert_sound(stage)
    assert_allclose(stage.areas["estimate"], expected[f"eblup_{crop}_tight"], rtol=1e-9)
    assert list(stage.areas["n"]) == list(expected["sampsize"])


def test_a_total_is_the_size_times_the_mean_whatever_the_weights_add_up_to():
    state = units(counts=(6,) * 9 + (0,))
    mean, total = run(state, **KEYS), run(state, statistic="total", **KEYS)
    columns = ["direct", "direct_se", "estimate", "se"]
    assert_allclose(total.areas[columns], 200 * mean.areas[columns])
    assert_allclose(total.state[columns], 2000 * mean.state[columns])
    assert mean.state["estimate"][0] == pytest.approx(state.sample.values["z"].mean())
    assert total.areas["method"][9] == "unit_level_synthetic"


def test_rows_without_weight_are_left_out():
    state = units(weight=np.r_[np.ones(54), np.zeros(6)])
    before = run(state, **KEYS).areas
    state.sample.values.loc[54:, "z"] = 1e6
    pd.testing.assert_frame_equal(run(state, **KEYS).areas, before)
    assert before["method"][9] == "unit_level_synthetic"


def test_area_covariates_may_be_text():
    state = units(effect=0.5)
    state.areas["soil"] = ["clay", "sand"] * 5
    state.sample.values["z"] += 30 * (state.sample.area % 2)
    stage = run(state, area_covariates="soil", **KEYS)
    assert parameter(stage, "soil=sand").estimate == pytest.approx(30, abs=1.5)


def test_a_design_that_the_model_ignores_is_reported():
    assert not {"weights_not_used", "clustered_units"} & codes(run(units(), **KEYS))
    state = units(weight=np.resize([1.0, 5.0], 60), psu=np.arange(60) // 2)
    assert {"weights_not_used", "clustered_units"} <= codes(run(state, **KEYS), "warning")


@pytest.mark.parametrize("counts", [(5, 5), (1,) * 8, (0, 0, 0)])
def test_a_state_that_cannot_give_both_variances_borrows(counts):
    stage = run(units("A", counts), units("B", seed=1), **KEYS)
    assert_sound(stage)
    assert stage.areas["method"].str.startswith("unit_level_pooled").all()


def test_one_area_alone_keeps_its_direct_estimate():
    stage = run(units(counts=(8,)), **KEYS)
    assert_allclose(stage.areas[["estimate", "se"]], stage.areas[["direct", "direct_se"]])
    assert "no_model" in codes(stage, "warning")


def test_a_zero_area_variance_is_refitted():
    state = units()
    values = state.sample.values
    values["z"] = 10 + 2 * values["x"] + np.resize([1, -1], 60)
    stage = run(state, **KEYS)
    assert set(stage.areas["method"]) == {"unit_level_adjusted"}
    assert parameter(stage, "effect_variance").estimate > 0


def test_a_sample_larger_than_its_population_is_refused():
    with pytest.raises(InputError, match="than `size` allows in A0"):
        run(replace(units(), size=np.arange(5.0, 15)), **KEYS)
