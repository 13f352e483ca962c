"""Neighbours and shapes."""

import json
import sys
import zipfile

import numpy as np
import pytest
import shapely

from warehouse._ids import area_key
from warehouse._problems import InputError
from warehouse._reading.neighbours import read_neighbours
from warehouse._reading.shapes import read_shapes, touching_pairs, us_counties, us_county_shapes
from warehouse._study.geography import NeighbourSource, ShapeSource


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("1,2\n2,3\n", [1, 1]),
        ("1 2 0.5\n2 3 2\n", [0.5, 2]),
        ("a,b\n1,2\n2,3\n", [1, 1]),
        ("weight;to;from\n0,5;2;1\n2;3;2\n", [0.5, 2]),
        (",area,neighbour,distance\n0,1,2,30\n1,2,3,40\n", [1, 1]),
        ('"A, AL"\t1\t"B, AL"\t2\n\t2\t"C, AL"\t3\n', [1, 1]),
        (
            "County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length\n"
            "A, AL|1|B, AL|2|900\nB, AL|2|C, AL|3\t|800\n",
            [1, 1],
        ),
    ],
)
def test_forms_of_a_neighbours_file(tmp_path, text, weights):
    (tmp_path / "n.txt").write_text(text)
    table = read_neighbours(NeighbourSource(path=tmp_path / "n.txt"))
    assert table.texts.to_dict("list") == {"area": ["1", "2"], "neighbour": ["2", "3"]}
    assert table.numbers["weight"].tolist() == weights


@pytest.mark.parametrize("header", ["", "county,neighbour\n", "id1,id2\n"])
def test_a_first_pair_of_names_is_no_header(tmp_path, header):
    (tmp_path / "n.csv").write_text(f"{header}Adair,Boone\nCass,Davis\n")
    table = read_neighbours(NeighbourSource(path=tmp_path / "n.csv"))
    assert table.texts["area"].tolist() == ["Adair", "Cass"]


def test_a_matrix_is_refused(tmp_path):
    (tmp_path / "n.csv").write_text("id,1,2,3,4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,1\n4,0,0,1,0\n")
    with pytest.raises(InputError, match="one row for each pair"):
        read_neighbours(NeighbourSource(path=tmp_path / "n.csv"))


def census_pairs(shared, name):
    texts = read_neighbours(NeighbourSource(path=shared / "data/census-county" / name)).texts
    return [(area_key(a), area_key(b)) for a, b in texts.itertuples(index=False)]


def test_both_census_formats(shared):
    old = census_pairs(shared, "county_adjacency.txt")
    assert (len(old), len({area for area, _ in old})) == (22_200, 3234)
    assert set(old) == {(b, a) for a, b in old}
    new = census_pairs(shared, "county_adjacency2023.txt")
    assert (len(new), sum(a == b for a, b in new)) == (22_196, 3231)


def test_touching_counties_agree_with_the_census(shared):
    shapes = us_county_shapes([area_key(fips) for fips in us_counties()["fips"]])
    listed = census_pairs(shared, "county_adjacency.txt")
    common = set(shapes) & {area for area, _ in listed}
    census = {(a, b) for a, b in listed if a < b and {a, b} <= common}
    touching = {pair for pair in touching_pairs(shapes) if set(pair) <= common}
    # The Census Bureau's counties also meet under water.
    assert len(touching & census) > 0.98 * len(census)
    assert len(touching - census) < 0.003 * len(touching)


def test_the_built_in_map():
    counties = us_counties().set_index("fips")
    assert counties.loc["35013"].tolist() == ["Doña Ana", "NM"]
    assert (counties["state"] == "IA").sum() == 99
    shapes = us_county_shapes([*map(area_key, counties.index), "pt11"])
    assert len(shapes) == len(counties)
    assert all(shape.is_valid and shape.area > 0 for shape in shapes.values())
    assert shapes["19153"].contains(shapely.Point(-93.62, 41.59))  # Des Moines is in Polk County


def test_corners_and_rounded_borders_touch():
    boxes = {"a": (0, 0, 1, 1), "b": (1, 1, 2, 2), "c": (2.000001, 1, 3, 2), "island": (4, 4, 5, 5)}
    shapes = {key: shapely.box(*corners) for key, corners in boxes.items()}
    assert touching_pairs(shapes) == [("a", "b"), ("b", "c")]
    assert touching_pairs({}) == []


def geojson(folder, *features, **members):
    features = [
        {"type": "Feature", "properties": properties, "geometry": shape and shape.__geo_interface__}
        for properties, shape in features
    ]
    document = {"type": "FeatureCollection", "features": features, **members}
    (folder / "s.geojson").write_text(json.dumps(document))
    return ShapeSource(path=folder / "s.geojson")


LEFT, RIGHT = shapely.box(-94, 41, -93, 42), shapely.box(-93, 41, -92, 42)


def test_the_id_is_found_and_parts_are_merged(tmp_path):
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    parts = [("001", LEFT), ("001", RIGHT), ("003", bow_tie), ("005", None)]
    source = geojson(tmp_path, *(({"STATEFP": "19", "COUNTYFP": c}, s) for c, s in parts))
    shapes = read_shapes(source, ["19001"])
    assert {key: shape.area for key, shape in shapes.items()} == {"19001": 2, "19003": 2}
    with pytest.raises(InputError, match="no property has the areas' ids"):
        read_shapes(source, ["x"])


def test_rival_id_properties_need_a_choice(tmp_path):
    source = geojson(tmp_path, ({"fid": 1, "code": 2.0}, LEFT), ({"fid": 2, "code": 1.0}, RIGHT))
    with pytest.raises(InputError, match="could both be"):
        read_shapes(source, ["1", "2"])
    assert read_shapes(ShapeSource(path=source.path, id="CODE"), ["1", "2"])["2"].equals(LEFT)


def test_a_shape_across_the_antimeridian_stays_small(tmp_path):
    island = shapely.Polygon([(179, 50), (-179, 50), (-179, 51), (179, 51)])
    assert read_shapes(geojson(tmp_path, ({"id": "a"}, island)), ["a"])["a"].area == 2


def test_topojson(tmp_path):
    arcs = [[[1, 0], [0, 1]], [[1, 1], [-1, 0], [0, -1], [1, 0]], [[1, 0], [1, 0], [0, 1], [-1, 0]]]
    members = [
        {"type": "Polygon", "id": "01", "arcs": [[0, 1]]},
        {"type": "MultiPolygon", "id": "02", "arcs": [[[2, -1]]]},
    ]
    objects = {
        "nation": {"type": "Polygon", "id": "US", "arcs": [[1, 2]]},
        "parts": {"type": "GeometryCollection", "geometries": members},
    }
    transform = {"scale": [1, 1], "translate": [-94, 41]}
    topology = {"type": "Topology", "transform": transform, "arcs": arcs, "objects": objects}
    (tmp_path / "s.json").write_text(json.dumps(topology), "utf-16")
    shapes = read_shapes(ShapeSource(path=tmp_path / "s.json"), ["1", "2"])
    assert shapes["1"].equals(LEFT) and shapes["2"].equals(RIGHT)


def web_mercator(x, y):
    return 6378137 * np.radians(x), 6378137 * np.arcsinh(np.tan(np.radians(y)))


@pytest.mark.parametrize("name", ["s.shp", "s.gpkg", "s.zip"])
def test_projected_gis_files_come_back_in_degrees(tmp_path, name):
    raw = pytest.importorskip("pyogrio.raw")
    pytest.importorskip("pyproj")
    shapes = shapely.to_wkb(shapely.transform([LEFT, RIGHT], web_mercator, interleaved=False))
    path = tmp_path / name.replace("zip", "shp")
    raw.write(
        path, shapes, [np.array([1.0, 2.0])], ["code"], crs="EPSG:3857", geometry_type="Polygon"
    )
    if name == "s.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
    found = read_shapes(ShapeSource(path=tmp_path / name), ["1"])
    assert found["2"].hausdorff_distance(RIGHT) < 1e-8


def test_shapes_that_cannot_be_placed_are_refused(tmp_path, monkeypatch):
    projected = ({"id": 1}, shapely.transform(LEFT, web_mercator, interleaved=False))
    with pytest.raises(InputError, match="not longitude and latitude"):
        read_shapes(geojson(tmp_path, projected), ["1"])
    with pytest.raises(InputError, match="no polygons"):
        read_shapes(geojson(tmp_path, ({"id": 1}, shapely.Point(0, 0))), ["1"])
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(InputError, match=r"acreage\[gis\]"):
        read_shapes(geojson(tmp_path, projected, crs={"properties": {"name": "EPSG:3857"}}), ["1"])
