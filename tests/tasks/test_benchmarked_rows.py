import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators.errors import EstimationError
from tests.tasks.area_level_cases import assert_sound, codes, run, sampled_state, synthetic_state
from warehouse._problems import InputError

TOTALS = {"path": "totals.csv", "total": "total", "se": "se"}


def with_totals(*totals, **fields):
    table = pd.DataFrame({"total": totals, "se": 7.0})
    return synthetic_state(tables={"benchmark_totals": table}, **fields)


@pytest.mark.parametrize("method", ["ratio", "difference", "mse"])
def test_a_supplied_total_is_met_by_all_areas_and_paid_for(method):
    state = with_totals(1200.0)
    state.areas.loc["A00", "y"] = np.nan
    stage = run(state, benchmark_totals=TOTALS, benchmark_method=method)
    rows = stage.areas
    shift = rows["estimate"] - rows["model"]
    basis = {"ratio": rows["model"], "difference": 1, "mse": rows["model_se"] ** 2}[method]
    assert_allclose(shift / basis, (shift / basis).mean())
    assert_allclose(rows["se"] ** 2, rows["model_se"] ** 2 + shift**2)
    assert_allclose(rows["upper"] - rows["estimate"], 1.959964 * rows["se"], rtol=1e-6)
    assert_allclose(stage.state[["estimate", "se"]], [[1200, 7]])


@pytest.mark.parametrize("totals", [(), (1.0, 2.0)])
def test_a_state_needs_exactly_one_supplied_total(totals):
    with pytest.raises(InputError, match=r"totals\.csv.*exactly one row"):
        run(with_totals(*totals), benchmark_totals=TOTALS)


def test_a_total_beyond_the_bounds_fails_if_supplied_and_warns_if_direct():
    state = with_totals(1200.0, size=np.full(30, 25.0))
    with pytest.raises(EstimationError, match="between 0 and 750"):
        run(state, benchmark_totals=TOTALS, cap_at_size=True)
    stage = run(state, cap_at_size=True)
    assert_allclose(stage.areas["estimate"], 25)
    assert "benchmark_out_of_reach" in codes(stage, "warning")


def test_amounts_are_never_negative_unless_the_variable_is_signed():
    state = synthetic_state()
    state.areas.loc["A00", ["y", "x"]] = np.nan, -20
    stage = run(state, benchmark=False)
    assert_sound(stage)
    assert (stage.areas.loc[0, ["model", "estimate", "lower"]] == 0).all()
    assert run(state, nonnegative=False).areas["estimate"][0] < 0
    state.areas["y"] -= 30
    assert run(state).areas["estimate"][0] < 0


def test_a_sum_of_area_estimates_leaves_out_the_unsampled_unless_told_otherwise():
    state = synthetic_state()
    state.areas.loc["A00":"A04", "y"] = np.nan
    total = state.areas["y"].sum()
    stage = run(state)
    assert stage.areas["estimate"][5:].sum() == pytest.approx(total)
    assert stage.state["estimate"][0] == pytest.approx(total + stage.areas["model"][:5].sum())
    assert "benchmark_sampled_only" in codes(stage)
    assert run(state, benchmark_over="all").state["estimate"][0] == pytest.approx(total)


def test_the_state_error_with_unsampled_areas_is_the_expansion_estimators():
    state = synthetic_state(areas=400)
    state.areas["v"] = 30.0
    state.areas.iloc[200:, 0] = np.nan
    stage = run(state, covariates=[])
    y = state.areas["y"].dropna()
    assert stage.state["estimate"][0] == pytest.approx(2 * y.sum())
    assert stage.state["se"][0] ** 2 == pytest.approx(200 * (4 * 30 + 2 * (y.var() - 30)))


@pytest.mark.parametrize(
    ("design", "covers_all"),
    [("across areas", True), ("strata", False), ("own sizes", False), ("state's size", True)],
)
def test_a_sample_total_covers_unsampled_areas_only_if_the_design_does(design, covers_all):
    area = np.repeat(np.arange(11), 8)
    values = np.random.default_rng(0).gamma(4, area + 1.0)
    size = {"own sizes": np.full(12, 80.0), "state's size": np.full(12, 880 / 12)}.get(design)
    state = sampled_state(area, values, stratum=area if design == "strata" else None, size=size)
    estimates = run(state, variable="z").areas["estimate"]
    assert estimates[11] > 0
    assert estimates[: 12 if covers_all else 11].sum() == pytest.approx(10 * values.sum())


def test_means_are_benchmarked_by_size():
    size = np.arange(1.0, 31)
    state = synthetic_state(size=size)
    state.areas.loc["A29", "y"] = np.nan
    stage = run(state, statistic="mean")
    estimates = stage.areas["estimate"]
    direct = np.average(state.areas["y"][:29], weights=size[:29])
    assert np.average(estimates[:29], weights=size[:29]) == pytest.approx(direct)
    assert stage.state["estimate"][0] == pytest.approx(np.average(estimates, weights=size))
