"""The design-based models from study files and raw tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tasks._in_memory import run_in_memory
from warehouse._ingest.study import ingest
from warehouse._study.study import load_study

EXAMPLES = Path(__file__).parents[2] / "examples"


def results(path, data=None):
    """The last stage of each analysis of a study that has one state."""
    found = {}
    for name, analysis in ingest(load_study(path, data=data)).analyses.items():
        assert not any(analysis.problems.values())
        (state,) = analysis.states
        found[name] = run_in_memory(analysis.settings, [analysis.state_data(state)])[state]
    return found


def written(folder, study, **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text.replace(" ", "\n") + "\n")
    (folder / "study.toml").write_text(f'name = "test"\n{study}')
    return folder / "study.toml"


def test_the_raked_jackknife(shared, tmp_path):
    study = """
[sample]
path = "{data}/apiclus1_jk1.csv"
weight = "pw"
replicates = "repw*"
[[sample.controls]]
path = "{data}/apipop_totals.csv"
keep = { variable = "stype" }
id = "level"
on = "stype"
total = "N"
[[sample.controls]]
path = "{data}/apipop_totals.csv"
keep = { variable = "sch_wide" }
id = "level"
on = "sch_wide"
total = "N"
[areas.types]
path = "types.csv"
id = "stype"
[[analysis]]
name = "score"
model = "direct"
variable = "api00"
statistic = "mean"
[[analysis]]
name = "totals"
model = "direct"
variable = ["enroll", "awards"]
"""
    found = results(written(tmp_path, study, types="stype E H M"), shared / "reference")
    expected = pd.read_csv(shared / "reference" / "apiclus1_raked_expected.csv")
    for name, variable in {"score": "api00", "totals": "enroll"}.items():
        row = expected[(expected["variable"] == variable) & (expected["by"] == "all")].iloc[0]
        ours = found[name].state.loc[0, ["estimate", "se"]].tolist()
        assert ours == pytest.approx([row["estimate"], row["se_replicate_mean"]], rel=1e-6)
    assert found["totals"].state["category"].tolist() == ["enroll", "awards=No", "awards=Yes"]


def test_a_farm_survey_with_cell_counts(tmp_path):
    study = """
[sample]
path = "farms.csv"
stratum = ["kind", "class"]
stratum_size = "N"
expand = true
[areas.regions]
path = "regions.csv"
id = "region"
[[analysis]]
name = "farms"
model = "farm_survey"
variable = "uaa"
estimator = "d2"
auxiliary = { census = "census_total" }
cells = { path = "cells.csv", id = "nuts", stratum = ["k", "c"], count = "farms" }
"""
    path = written(
        tmp_path,
        study,
        farms="region,kind,class,N,uaa,census a,Dairy,1,40,2,1 a,Dairy,1,40,4,5 b,Dairy,1,40,6,6 "
        "b,Dairy,1,40,8,7 a,Dairy,2,9,20,22 a,Dairy,2,9,30,28 b,Dairy,2,9,40,41",
        regions="region,census_total a,240 b,190",
        cells="nuts,k,c,farms A,dairy,01,30 B,dairy,01,10 A,dairy,02,6 B,dairy,02,3",
    )
    stage = results(path)["farms"]
    assert stage.areas["estimate"].tolist() == pytest.approx([30 * 3 + 6 * 25, 10 * 7 + 3 * 40])
    assert stage.areas["direct"].tolist() == pytest.approx([60 + 150, 140 + 120])
    assert "quotient" in set(stage.extra["cv_comparison"]["estimator"])


def test_an_inventory_with_all_three_situations(tmp_path):
    study = """
[sample]
path = "units.csv"
stratum = ["county", "stratum"]
stratum_size = "N"
expand = true
[areas.counties]
path = "counties.csv"
id = "county"
[[analysis]]
name = "cropland"
model = "conservation_needs"
variable = "crop"
land_area = "land"
mapped = "mapped"
nonrandom = "plans"
nonrandom_share = "share"
bias_ratio = 1
before = "then"
before_total = "old"
"""
    path = written(
        tmp_path,
        study,
        units="county,stratum,N,crop,mapped,then a,1,50,10,, a,2,50,30,, a,3,50,900,Yes, "
        "b,1,50,20,0, b,2,50,40,0, c,1,50,18,,20 c,2,50,30,,40",
        counties="county,land,plans,share,old a,14250,,, b,10000,4000,0.5, c,10000,,,3500",
    )
    stage = results(path)["cropland"]
    weight = (1 + 1 / 49) / (2 + 1 / 49)
    expected = [0.95 * 2900, weight * 3000 + (1 - weight) * 4000, 0.8 * 3500]
    assert stage.areas["estimate"].tolist() == pytest.approx(expected)
    assert stage.areas["method"].tolist() == ["expansion", "expansion_blend", "ratio"]


def test_the_portugal_example(shared):
    found = results(EXAMPLES / "lucas-portugal.toml", shared / "data")
    folder = shared / "data" / "lucas"
    points = pd.read_csv(folder / "PT_2012_20200213.csv").dropna(subset="LC1")
    regions = pd.read_csv(folder / "point_to_nuts3.csv.gz").query("NUTS0 == 'PT'")
    region = points["POINT_ID"].astype(int).map(regions.set_index("POINT_ID")["NUTS3_2016"])
    expected = points["LC1"].str.startswith("C").groupby(region).mean()
    cover, extent = (
        found[name].areas.query("category == 'woodland'").set_index("area").loc[expected.index]
        for name in ("cover", "extent")
    )
    assert len(found["cover"].areas) == 23 * 6
    np.testing.assert_allclose(cover["estimate"], expected)
    np.testing.assert_allclose(extent["estimate"], cover["acres"])
    compared = set(found["extent"].extra["cv_comparison"]["estimator"])
    assert compared == {"d1", "d2", "eblup", "seblup"}
