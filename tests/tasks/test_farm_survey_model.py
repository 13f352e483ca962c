from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy.sparse import csr_array

from estimators.fay_herriot import fay_herriot
from estimators.spatial_fay_herriot import spatial_fay_herriot
from tests.tasks.design_cases import codes_of, run, state
from warehouse._analyses.farm_survey import FarmSurvey
from warehouse._problems import InputError
from warehouse._stage import AREA_COLUMNS

CELLS = {"path": "cells.csv", "id": "area", "stratum": "class", "count": "farms"}
CHAIN = csr_array(np.eye(10, k=1) + np.eye(10, k=-1))


def survey():
    """Ten areas of a synthetic census, and a stratified sample that measures two crops anew."""
    rng = np.random.default_rng(5)
    farms = pd.DataFrame({"area": rng.integers(10, size=3000), "stratum": np.arange(3000) % 3})
    for crop in ("wheat", "vines"):
        farms[f"{crop}_old"] = rng.gamma(3, 5 + 5 * farms["stratum"])
        growth = rng.uniform(0.5, 1.5, 10)[farms["area"]]
        farms[crop] = farms[f"{crop}_old"] * growth * rng.gamma(20, 1 / 20, 3000)
    cells = farms.groupby(["area", "stratum"]).size().reset_index(name="farms")
    cells = cells.astype({"area": "str"}).assign(**{"class": "0" + cells["stratum"].astype("str")})
    areas = farms.groupby("area").sum().add_suffix("_total").assign(region=list("nnnnnsssss"))
    return farms[:450].assign(weight=1000 / 150, stratum_size=1000), areas, cells


def settings(**keys):
    auxiliary = {"{variable}_old": "{variable}_old_total"}
    defaults = {"variable": ["wheat", "vines"], "auxiliary": auxiliary, "cells": CELLS}
    return FarmSurvey(name="farms", **{**defaults, **keys})


def data_of(rows, areas, cells, neighbours=CHAIN):
    return state(rows, areas, tables={"cells": cells}, neighbours=neighbours)


@pytest.fixture(scope="module")
def compared():
    return run(settings(), data_of(*survey()))


def test_all_estimators_are_compared_for_each_variable(compared):
    table = compared.extra["comparison"]
    names = ["d1", "d2", "regression", "modified", "quotient", "eblup", "seblup"]
    assert table["estimator"][:7].tolist() == names
    assert len(table.dropna()) == 10 * 2 * 7
    assert set(compared.areas) == set(AREA_COLUMNS)
    assert set(compared.areas["method"]) == {"regression"}
    truth = survey()[1][["wheat_total", "vines_total"]].to_numpy().ravel()
    assert (np.abs(compared.areas["estimate"] - truth) < 4 * compared.areas["se"]).all()
    sums = compared.areas.groupby("category", sort=False)["estimate"].sum()
    np.testing.assert_allclose(compared.state["estimate"], sums)


def test_the_cv_table_summarises_the_comparison(compared):
    rows = compared.extra["comparison"].query("category == 'vines' and estimator == 'd2'")
    cv = (100 * rows["se"] / rows["estimate"]).to_numpy()
    table = compared.extra["cv_comparison"].set_index(["category", "estimator"])
    low, q1, median, q3, high = np.quantile(cv, [0, 0.25, 0.5, 0.75, 1])
    expected = [10, low, q1, median, cv.mean(), q3, high, cv.std(ddof=1)]
    assert table.loc[("vines", "d2")].tolist() == pytest.approx(expected)
    medians = table.loc["vines", "cv_median"]
    assert medians["regression"] < medians["d2"] < medians["d1"]


@pytest.mark.parametrize("name", ["eblup", "seblup"])
def test_the_model_based_estimators_are_fitted_to_d1(name):
    rows, areas, cells = survey()
    stage = run(settings(variable="wheat", estimator=name, compare=()), data_of(rows, areas, cells))
    covariates = np.column_stack([np.ones(10), areas["wheat_old_total"]])
    given = (stage.areas["direct"], stage.areas["direct_se"] ** 2, covariates)
    fit = fay_herriot(*given) if name == "eblup" else spatial_fay_herriot(*given, CHAIN)
    np.testing.assert_allclose(stage.areas["estimate"], fit.estimate, rtol=1e-6)
    np.testing.assert_allclose(stage.areas["se"] ** 2, fit.mse, rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "thin"),
    [("d2", "d2_collapsed"), ("regression", "modified"), ("quotient", "quotient_pooled")],
)
def test_fallbacks_are_named_in_the_rows(estimator, thin):
    rows, areas, cells = survey()
    few = rows[(rows["area"] == 0) & (rows["stratum"] == 0)][:2]
    rows = pd.concat([few, rows[rows["area"] > 1]])
    stage = run(settings(variable="wheat", estimator=estimator), data_of(rows, areas, cells, None))
    assert stage.areas["method"][:3].tolist() == [thin, "synthetic_no_variance", estimator]
    assert np.isnan(stage.areas["direct"][1])
    assert "not_compared" in codes_of(stage)
    assert {"collapsed_cells", "pooled_slopes"} <= codes_of(stage)


def test_regions_of_one_area_give_the_regression_estimator(compared):
    rows, areas, cells = survey()
    areas["region"] = list("abcdefghij")
    stage = run(
        settings(estimator="modified", slope_by="region", compare=()), data_of(rows, areas, cells)
    )
    np.testing.assert_allclose(stage.areas["se"], compared.areas["se"])


def test_a_negative_estimate_is_raised_to_zero():
    rows, areas, cells = survey()
    areas.loc[0, "wheat_old_total"] = -9000
    stage = run(settings(variable="wheat", compare=()), data_of(rows, areas, cells))
    assert stage.areas.loc[0, ["estimate", "lower", "method"]].tolist() == [
        0,
        0,
        "regression_floored",
    ]
    assert "floored" in codes_of(stage)


def test_classes_of_points_with_area_sizes_and_no_strata():
    cover = pd.Categorical(["crop", "wood", "wood", "wood"] * 2 + ["wood"] * 4)
    rows = pd.DataFrame({"area": list("aaaabbbbcccc"), "weight": 10.0, "cover": cover})
    keys = {"variable": "cover", "categories": ["crop", "wood"], "estimator": "d2"}
    stage = run(FarmSurvey(name="a", **keys), state(rows, size=[20, 60, 40]))
    assert stage.areas["estimate"].tolist() == [5, 15, 15, 45, 0, 40]
    assert stage.areas["se"][0] == pytest.approx(20 * np.sqrt(0.25 / 4))
    assert stage.areas["upper"][4] > 0
    assert not (stage.areas["upper"] == stage.areas["lower"]).any()
    near = run(FarmSurvey(name="a", **keys), state(rows, size=[30, 70, 50]))
    assert "sizes_disagree" in codes_of(near)
    with pytest.raises(InputError, match="one unit"):
        run(FarmSurvey(name="a", **keys), state(rows, size=[1, 2, 3]))


def test_an_estimator_that_is_only_compared_cannot_fail_the_state():
    stage = run(settings(estimator="quotient", cells=None), state(*survey()[:2]))
    assert set(stage.extra["comparison"]["estimator"]) == {"d1", "quotient", "eblup"}
    assert sum(note.code == "not_compared" for note in stage.notes) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cells: cells[1:], "more rows than the population has units for 0 in stratum 0"),
        (
            lambda cells: pd.concat([cells, cells[:1]]),
            "several rows give the cell of 0 in stratum 0",
        ),
    ],
)
def test_faults_of_the_cell_table_are_named(change, message):
    rows, areas, cells = survey()
    with pytest.raises(InputError, match=f"cells.csv.*{message}"):
        run(settings(), data_of(rows, areas, change(cells)))


def test_unsampled_strata_and_states_are_reported():
    rows, areas, cells = survey()
    only = settings(estimator="d2", compare=())
    data = data_of(rows[rows["stratum"] < 2], areas, cells)
    assert "unsampled_strata" in codes_of(run(only, data))
    empty = run(only, replace(data, sample=data_of(rows[:0], areas, cells).sample))
    assert set(empty.areas["method"]) == {"no_sample"}


@pytest.mark.parametrize("keys", [{"estimator": "quotient"}, {"compare": ["eblup"]}])
def test_an_estimator_without_its_inputs_is_refused(keys):
    with pytest.raises(ValidationError, match="needs"):
        settings(auxiliary={}, **keys)
