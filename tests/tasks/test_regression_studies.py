"""The regression models from study files and raw inputs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tasks._in_memory import run_in_memory
from warehouse._ingest.study import ingest
from warehouse._study.study import load_study

EXAMPLES = Path(__file__).parents[2] / "examples"
MILK = """
[areas.all]
path = "{data}/milk.csv"
id = "SmallArea"
[[analysis]]
model = "fay_herriot"
direct = "yi"
se = "SD"
factors = ["MajorArea"]
"""
GRAPES = """
[areas.all]
path = "{data}/grapes.csv"
id = "id"
neighbours = "{data}/grapes_proximity.csv"
[[analysis]]
model = "spatial_fay_herriot"
direct = "grapehect"
variance = "var"
covariates = ["area", "workdays"]
intercept = false
"""
CORN = """
[sample]
path = "{data}/cornsoybean.csv"
equal_weights = true
[areas.all]
path = "{data}/cornsoybean_counties.csv"
id = "CountyIndex"
sample_id = "County"
size = "PopnSegments"
[[analysis]]
model = "unit_level"
variable = "CornHec"
covariates = { CornPix = "MeanCornPixPerSeg", SoyBeansPix = "MeanSoyBeansPixPerSeg" }
"""


def released(path, data):
    (analysis,) = ingest(load_study(path, data=data)).analyses.values()
    assert not any(analysis.problems.values())
    states = [analysis.state_data(state) for state in analysis.states]
    stages = run_in_memory(analysis.settings, states)
    return pd.concat(stages[s.state].areas.assign(state=s.state, size=s.size) for s in states)


@pytest.mark.parametrize(
    ("study", "file", "column"),
    [
        (MILK, "milk_fh_expected.csv", "eblup_reml"),
        (GRAPES, "grapes_expected.csv", "sfh_eblup_reml"),
        (CORN, "cornsoybean_bhf_expected.csv", "eblup_CornHec"),
    ],
    ids=["milk", "grapes", "corn"],
)
def test_reference_studies(shared, tmp_path, study, file, column):
    path = tmp_path / "study.toml"
    path.write_text(f'name = "reference"\n{study}name = "a"\nbenchmark = false\n')
    rows = released(path, shared / "reference")
    expected = pd.read_csv(shared / "reference" / file, index_col=0)[column]
    assert_allclose(rows["estimate"], expected[rows["area"].astype(int)], rtol=1e-6)


def test_the_fia_example_gives_every_county_a_possible_figure(shared):
    rows = released(EXAMPLES / "fia-forest.toml", shared / "data")
    assert (len(rows), rows["state"].nunique(), rows["direct"].isna().sum()) == (3107, 48, 150)
    assert np.all(np.diff(rows[["lower", "estimate", "upper", "size"]], prepend=0) >= 0)
    assert (rows["se"] > 0).all()
    totals = rows.groupby("state")[["direct", "estimate"]].sum()
    assert_allclose(totals["estimate"], totals["direct"])
    assert (rows["se"] / rows["estimate"]).median() < (rows["direct_se"] / rows["direct"]).median()


def test_the_wyoming_example_agrees_with_a_stratified_expansion_by_hand(shared):
    folder = shared / "data/fia-wyoming"
    cells = ["ESTN_UNIT", "STRATUMCD"]
    parts = pd.read_csv(folder / "WYcond.csv").query("COND_STATUS_CD != 5")
    parts = parts.merge(pd.read_csv(folder / "WYpltassgn.csv"), left_on="PLT_CN", right_on="CN")
    parts = parts.merge(pd.read_csv(folder / "WYstratalut.csv"), on=cells)
    plots = parts.groupby(cells)["PLT_CN"].transform("nunique")
    weight = parts["CONDPROP_UNADJ"] * parts["P1POINTCNT"] / plots
    county = parts["ESTN_UNIT"]
    share = (weight * (parts["COND_STATUS_CD"] == 1)).groupby(county).sum()
    share /= weight.groupby(county).sum()
    rows = released(EXAMPLES / "wyoming-forest.toml", shared / "data")
    assert_allclose(rows["direct"] / rows["size"], share)
    assert rows["estimate"].sum() == pytest.approx(rows["direct"].sum())
