"""The design-based models against R's survey package, from the raw school samples."""

import numpy as np
import pandas as pd
import pytest

from tests.tasks.design_cases import control, run, state
from warehouse._analyses.conservation_needs import ConservationNeeds
from warehouse._analyses.direct import Direct
from warehouse._analyses.farm_survey import FarmSurvey
from warehouse._study.sample import Replication

TEXT = dict.fromkeys(["stype", "sch_wide", "awards"], "category")
STRATIFIED = {"weight": "pw", "stratum": "stype", "stratum_size": "fpc"}
CENTRES = {"replicate_mean": "se_replicate_mean", "full_estimate": "se_full_estimate"}


@pytest.fixture(scope="module")
def read(shared):
    return lambda name, **options: pd.read_csv(shared / "reference" / f"{name}.csv", **options)


@pytest.fixture(scope="module")
def strat(read):
    return read("apistrat", dtype=TEXT).assign(all="all")


@pytest.fixture(scope="module")
def clus(read):
    return read("apiclus1_jk1", dtype=TEXT).assign(all="all")


@pytest.fixture(scope="module")
def population(read):
    return read("apipop_totals").set_index(["variable", "level"]).sort_index()


def margins(rows, population, *names):
    return tuple(control(rows[name], population.loc[name, "N"]) for name in names)


def beside(expected, build, **keys):
    """The expected rows with the direct model's. `build` makes the state for a domain column."""
    found = []
    for (statistic, variable, by), rows in expected.groupby(["statistic", "variable", "by"]):
        top, _, bottom = variable.partition("/")
        settings = Direct(
            name="a", variable=top, statistic=statistic, denominator=bottom or None, **keys
        )
        stage = run(settings, build(by))
        ours = stage.areas
        if by == "all":
            pd.testing.assert_series_equal(stage.state["direct_se"], ours["direct_se"])
        rows = rows.assign(area=rows["domain"].astype(str), category=rows["category"].fillna(""))
        found.append(rows.merge(ours, on=["area", "category"], suffixes=("_r", "")))
    table = pd.concat(found)
    assert len(table) == len(expected) > 0
    assert (table["n"] == table["n_r"]).all()
    return table


def agree(table, se):
    np.testing.assert_allclose(table["estimate"], table["estimate_r"], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(table["direct_se"], table[se], rtol=1e-6, atol=1e-9)


def clustered(clus, centre, supplied, **more):
    design = {"replicates": clus.filter(like="repw").to_numpy()} if supplied else {"psu": "dnum"}
    replication = Replication(centre=centre)
    return lambda by: state(clus, area=by, weight="pw", replication=replication, **design, **more)


@pytest.mark.parametrize("supplied", [True, False])
@pytest.mark.parametrize("centre", CENTRES)
def test_jackknife(read, clus, centre, supplied):
    table = beside(read("apiclus1_jk1_expected"), clustered(clus, centre, supplied))
    agree(table, CENTRES[centre])


@pytest.mark.parametrize("supplied", [True, False])
@pytest.mark.parametrize("centre", CENTRES)
def test_raked_jackknife(read, clus, population, centre, supplied):
    build = clustered(
        clus, centre, supplied, controls=margins(clus, population, "stype", "sch_wide")
    )
    table = beside(read("apiclus1_raked_expected"), build)
    np.testing.assert_allclose(table["estimate"], table["estimate_r"], rtol=1e-6)
    # R met the margins to 1e-10, so its zero errors are noise of that relative size.
    slack = 1e-6 * table[CENTRES[centre]] + 1e-9 * table["estimate"]
    assert ((table["direct_se"] - table[CENTRES[centre]]).abs() <= slack).all()


@pytest.mark.parametrize("supplied", [True, False])
def test_a_county_in_one_district_has_no_variance(read, clus, supplied):
    expected = read("apiclus1_jk1_sparse_domains_expected")
    table = beside(expected, clustered(clus, "replicate_mean", supplied))
    districts = clus.groupby("cnum")["dnum"].nunique()
    alone = table["domain"].map(districts) == 1
    assert table.loc[alone, "area"].nunique() == 8
    assert table.loc[alone, ["direct_se", "se", "lower", "upper"]].isna().all().all()
    assert set(table.loc[alone, "method"]) == {"direct_no_variance"}
    agree(table[~alone], "se_replicate_mean")
    assert (table["upper"] > table["lower"])[~alone].all()


def agree_where_estimable(table):
    agree(table[table["n"] > 1], "se_r")
    assert table.loc[table["n"] == 1, "se"].isna().all()


@pytest.mark.parametrize("fpc", ["yes", "no"])
def test_stratified_taylor(read, strat, fpc):
    expected = read("apistrat_taylor_expected").query("fpc == @fpc")
    keys = {"variance_method": "taylor", "finite_correction": fpc == "yes"}
    agree_where_estimable(beside(expected, lambda by: state(strat, area=by, **STRATIFIED), **keys))


@pytest.mark.parametrize("poststrata", ["sch_wide", "stype*awards"])
def test_post_stratified(read, strat, population, poststrata):
    controls = margins(strat, population, "sch_wide")
    if poststrata != "sch_wide":
        counts = read("apipop_stype_awards").set_index(["stype", "awards"])["N"]
        controls = (control(pd.MultiIndex.from_frame(strat[["stype", "awards"]]), counts),)
    table = beside(
        read("apistrat_poststratified_expected").query("poststrata == @poststrata"),
        lambda by: state(strat, area=by, controls=controls, **STRATIFIED),
        variance_method="taylor",
    )
    agree_where_estimable(table)


def test_raked_taylor(read, strat, population):
    expected = read("apistrat_raked_expected")
    design = {
        "controls": margins(strat, population, "stype", "sch_wide"),
        "replication": Replication(groups=200),
        **STRATIFIED,
    }
    taylor, jackknife = (
        beside(expected, lambda by: state(strat, area=by, **design), variance_method=method)
        for method in ("taylor", "replicate")
    )
    np.testing.assert_allclose(taylor["estimate"], taylor["estimate_r"], rtol=1e-6)
    # R takes its residuals from unweighted margin means, so the jackknife is the check here.
    np.testing.assert_allclose(taylor["direct_se"], jackknife["direct_se"], rtol=0.04, atol=1e-5)


def test_ratios(read, strat):
    expected = read("apistrat_ratio_expected").query("statistic == 'ratio'")
    build = lambda by: state(strat, area=by, **STRATIFIED)  # noqa: E731
    agree(beside(expected.assign(category=""), build, variance_method="taylor"), "se_r")


def with_totals(strat, population, by, **more):
    areas = population.loc[by]
    return state(strat, areas, area=by, size=areas["N"], **STRATIFIED, **more)


@pytest.mark.parametrize("model", ["1+api99", "1+stype+api99"])
def test_regression_weights(read, strat, population, model):
    controls = margins(strat, population, "stype") if "stype" in model else ()
    table = beside(
        read("apistrat_greg_expected").query("model == @model"),
        lambda by: with_totals(strat, population, by, controls=controls),
        calibrate={"api99": "api99_total"},
    )
    agree(table, "se_r")


def farm(estimator, variable):
    auxiliary = {"api99": "api99_total"}
    return FarmSurvey(
        name="a", variable=variable, auxiliary=auxiliary, estimator=estimator, compare=()
    )


@pytest.mark.parametrize(("estimator", "by"), [("regression", "all"), ("modified", "awards")])
def test_farm_regression_totals(read, strat, population, estimator, by):
    query = "model == '1+api99' and statistic == 'total' and by == 'all' and category.isna()"
    expected = read("apistrat_greg_expected").query(query)
    ours = run(farm(estimator, list(expected["variable"])), with_totals(strat, population, by))
    np.testing.assert_allclose(ours.state[["estimate", "se"]], expected[["estimate", "se"]], 1e-6)


def test_farm_d1(read, strat, population):
    query = "fpc == 'yes' and statistic == 'total' and variable == 'enroll' and by == 'cnum'"
    expected = read("apistrat_taylor_expected").query(query + " and n > 1").set_index("domain")
    ours = run(farm("d1", "enroll"), with_totals(strat, population, "cnum")).areas.set_index("area")
    columns = ["estimate", "se"]
    np.testing.assert_allclose(ours.loc[expected.index, columns], expected[columns], 1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        farm("quotient", "api00"),
        ConservationNeeds(name="a", variable="api00", before="api99", before_total="api99_total"),
    ],
)
def test_ratio_total(read, strat, population, settings):
    expected = read("apistrat_ratio_expected").query("statistic == 'ratio_total'")
    stage = run(settings, with_totals(strat, population, "all"))
    for ours in (stage.areas, stage.state):
        np.testing.assert_allclose(ours[["estimate", "se"]], expected[["estimate", "se"]], 1e-6)
