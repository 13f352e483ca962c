import tomllib

import numpy as np
import pandas as pd
import pytest

from acreage._draft import draft_study
from warehouse._ingest.study import ingest
from warehouse._problems import InputError
from warehouse._reading.shapes import us_counties
from warehouse._study.study import load_study


def drafted(folder, *files):
    """The draft's keys, once it has passed the checks of `acreage check`."""
    text = draft_study(files, folder)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    inputs = ingest(load_study(folder / "study.toml"))
    assert not [p for a in inputs.analyses.values() for found in a.problems.values() for p in found]
    return tomllib.loads(text)


def saved(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_a_sample_with_its_companions(tmp_path, rng):
    ids = [f"R{i}" for i in range(12)]
    points, uses = np.arange(120), ["crop", 'say "x"\\', "forest"]
    replicates = {f"rep{i}": rng.uniform(1, 2, 120) for i in range(1, 6)}
    data = tmp_path / "my data"
    data.mkdir()
    files = [
        saved(data / "areas.csv", code=ids, state=["A", "B"] * 6, name=ids, acres=range(5, 17)),
        saved(data / "more.csv", zone=ids, people=rng.uniform(size=12)),
        saved(data / "links.csv", area=ids[:-1], neighbour=ids[1:]),
        saved(data / "uses.csv", point_id=points[::-1], use=rng.choice(uses, 120)),
        saved(
            data / "points.csv",
            point_id=points,
            region=np.repeat(ids[:10], 12),
            segment=points // 3,
            wgt=2.5,
            **replicates,
        ),
    ]
    study = drafted(tmp_path, *files)
    assert study["sample"] == {
        "path": "my data/points.csv",
        "weight": "wgt",
        "psu": "segment",
        "replicates": "rep[0-9]*",
        "replicate_method": "jk1",
        "join": [{"path": "my data/uses.csv", "id": "point_id"}],
    }
    assert study["areas"]["main"] == {
        "path": "my data/areas.csv",
        "id": "code",
        "sample_id": "region",
        "state": "state",
        "size": "acres",
        "label": "name",
        "neighbours": "my data/links.csv",
        "join": [{"path": "my data/more.csv", "id": "zone"}],
    }
    assert study["analysis"][1]["categories"] == sorted(uses)


def test_direct_estimates_in_a_workbook(tmp_path, rng):
    ids, canopy = range(101, 131), rng.uniform(1e3, 1e4, 30)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        estimates = {"county": ids, "forest_acres": canopy * 1.1, "forest_se": 50.5}
        pd.DataFrame(estimates).to_excel(book, sheet_name="direct", index=False)
        yearly = {
            "county": [*ids] * 2,
            "year": np.repeat([2012, 2017], 30),
            "canopy": [*canopy] * 2,
        }
        pd.DataFrame(yearly).to_excel(book, sheet_name="cover", index=False)
    study = drafted(tmp_path, tmp_path / "book.xlsx")
    (analysis,) = study["analysis"]
    assert (analysis["direct"], analysis["se"]) == ("forest_acres", "forest_se")
    assert (analysis["statistic"], analysis["covariates"]) == ("total", ["canopy"])
    (join,) = study["areas"]["counties"]["join"]
    assert (join["sheet"], join["keep"]) == ("cover", {"year": ["2017"]})


def test_the_nri_layout_with_a_cdl_file(tmp_path, rng):
    counties = us_counties().query("state in ['CO', 'IA', 'WY']")
    sampled = [f for f in counties["fips"] if f[:2] != "19" and f != "08031"] + ["56047", "15001"]
    fips = np.repeat(sampled, 3)
    columns = {f"broad{year}": rng.integers(1, 13, len(fips)) for year in ("97", "17")}
    columns |= {f"w{k}r{i}": 9 for k in (1, 2) for i in range(1, 30)}
    points = saved(tmp_path / "nri.csv", state=[f[:2] for f in fips], fips=fips, xfact=9, **columns)
    classes = {f"Category_{code:03}": 10 for code in (1, 111, 121, 131, 141, 176)}
    cdl = saved(
        tmp_path / "acres.csv", StPostal=counties["state"], Fips=counties["fips"], **classes
    )
    study = drafted(tmp_path, points, cdl)
    assert study["sample"]["weight_scale"] == 100
    assert study["sample"]["replicates"] == "w2r[0-9]*"
    assert study["sample"]["drop"] == {"state": ["15"]}
    assert study["areas"]["counties"]["drop"] == {"StPostal": ["IA"]}
    assert study["areas"]["counties"]["recode"] == {"08001": ["08031"], "56029": ["56039", "56047"]}
    cover = study["analysis"][1]
    assert cover["variable"] == "broad17"
    assert cover["covariates"] == [f"cdl_{use}" for use in cover["categories"]]
    assert drafted(tmp_path, points)["areas"]["counties"]["path"] == "nri.csv"


def test_files_that_cannot_be_used_are_named(tmp_path):
    table = saved(tmp_path / "t.csv", id=range(9), y=range(9), se=1)
    (tmp_path / "page.csv").write_text("<html>")
    assert "not read. page.csv" in draft_study([table, tmp_path / "page.csv"], tmp_path)
    with pytest.raises(InputError, match="web page"):
        draft_study([tmp_path / "page.csv"], tmp_path)
    with pytest.raises(InputError, match="no such file"):
        draft_study([table, tmp_path / "absent.csv"], tmp_path)


def test_public_downloads(shared, tmp_path):
    names = [
        "nass-quickstats/AcresPlanted.csv",
        "nass-quickstats/soybeansharvested.csv",
        "cdl-county/CDL_Cnty_Acres_2017.csv",
        "census-county/2019_Gaz_counties_national.txt",
        "census-county/county_adjacency.txt",
        "census-county/counties-10m.json",
    ]
    study = drafted(tmp_path, *(shared / "data" / name for name in names))
    counties, (analysis,) = study["areas"]["counties"], study["analysis"]
    assert (counties["id"], counties["state"], counties["size_scale"]) == ("GEOID", "USPS", 640)
    assert counties["recode"]["46102"] == ["46113"]
    assert counties["neighbours"].endswith("adjacency.txt") and counties["shapes"].endswith(".json")
    assert analysis["direct"] == "soybeans_acres_planted"
    assert analysis["covariates"] == ["cdl_soybeans"]
