import json
from dataclasses import replace

import pytest
import shapely

from tests.warehouse.synthetic_release import HOSTILE, Described, study_of, synthetic_release
from warehouse._release.geojson import write_geojson


def features(path):
    def refuse(constant):
        pytest.fail(f"{constant} is not JSON")

    return json.loads(path.read_text(encoding="utf-8"), parse_constant=refuse)["features"]


def test_one_feature_an_area_with_a_field_for_each_figure(tmp_path):
    release = synthetic_release()
    shapes = {area: shape.reverse() for area, shape in release.shapes["counties"].items()}
    del shapes["00003"]
    (path,) = write_geojson(replace(release, shapes={"counties": shapes}), tmp_path)
    assert path == tmp_path / "estimates.geojson"
    found = {feature["properties"]["area"]: feature for feature in features(path)}
    assert len(found) == 40
    for row in release.estimates.itertuples():
        fields = found[row.area]["properties"]
        prefix = "_".join(filter(None, [row.analysis, row.category]))
        assert (fields["label"], fields["state"]) == (row.label, row.state)
        assert (fields[f"{prefix}_estimate"], fields[f"{prefix}_flag"]) == (row.estimate, row.flag)
    assert found["00003"]["geometry"] is None
    outline = shapely.geometry.shape(found["00001"]["geometry"])
    assert outline.equals(shapes["00001"]) and outline.geoms[0].exterior.is_ccw


def test_withheld_figures_are_null_and_marked(tmp_path):
    (path,) = write_geojson(synthetic_release(["a", "b"], withhold=True), tmp_path)
    fields = [feature["properties"] for feature in features(path)]
    assert [(f["b_estimate"] is None, f["b_withheld"]) for f in fields[6:8]] == [
        (False, False),
        (True, True),
    ]


def test_field_names_that_would_clash_stay_apart(tmp_path):
    release = synthetic_release(["first", "x", "x_direct"])
    (path,) = write_geojson(release, tmp_path)
    fields = features(path)[0]["properties"]
    rows = release.estimates.query("area == '00000'").set_index("analysis")
    assert fields["x_direct_se"] == rows.loc["x", "direct_se"]
    assert fields["x_direct_se_2"] == rows.loc["x_direct", "se"]


def test_further_geographies_get_safe_file_names(tmp_path):
    geographies = ["bare", "counties", "../x", "X", "Doña Ana"]
    release = synthetic_release()
    analyses = [Described(name=n, areas=g) for n, g in zip(HOSTILE, geographies, strict=True)]
    shapes = dict.fromkeys(geographies, release.shapes["counties"]) | {"bare": {}}
    release = replace(release, study=study_of(analyses, geographies), shapes=shapes)
    names = ["estimates", "estimates-x", "estimates-x_2", "estimates-dona-ana"]
    assert write_geojson(release, tmp_path) == [tmp_path / f"{name}.geojson" for name in names]


def test_no_shapes_no_file(tmp_path):
    assert write_geojson(replace(synthetic_release(), shapes={}), tmp_path) == []
    assert not list(tmp_path.iterdir())


def test_gdal_reads_one_layer_of_typed_fields(tmp_path):
    pyogrio = pytest.importorskip("pyogrio")
    (path,) = write_geojson(synthetic_release(), tmp_path)
    layer = pyogrio.read_info(path)
    types = dict(zip(layer["fields"], layer["dtypes"], strict=True))
    assert (layer["geometry_type"], layer["features"]) == ("MultiPolygon", 40)
    assert (types["area"], types["Doña Ana_estimate"]) == ("object", "float64")
