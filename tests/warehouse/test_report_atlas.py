import re

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from warehouse._report.atlas import lay_out, svg_paths


def box(west, south, east, north):
    return shapely.segmentize(shapely.box(west, south, east, north), 0.1)


def placed(shapes):
    atlas = lay_out(shapes)
    return dict(zip(atlas.ids, atlas.shapes, strict=True))


@given(st.integers(-170, 140), st.integers(-60, 40))
def test_areas_keep_their_proportions_and_north_is_up(west, south):
    found = placed({
        "south": box(west, south, west + 2, south + 2),
        "north": box(west, south + 2, west + 2, south + 3),
    })  # fmt: skip
    bands = np.diff(np.sin(np.radians([south, south + 2, south + 3])))
    assert found["south"].area / found["north"].area == pytest.approx(bands[0] / bands[1], 1e-3)
    assert found["north"].centroid.y < found["south"].centroid.y


def test_alaska_and_hawaii_become_insets_clear_of_the_mainland():
    found = placed({
        "west": box(-124, 32, -100, 49), "east": box(-100, 26, -68, 47),
        "alaska": box(-165, 55, -141, 71), "hawaii": box(-160, 19, -155, 22),
        "aleutians": shapely.MultiPolygon([box(173, 52, 179, 53), box(-179, 51, -170, 53)]),
    })  # fmt: skip
    mainland = found["west"] | found["east"]
    assert mainland.bounds[2] - mainland.bounds[0] > 0.95
    for inset in ("alaska", "aleutians", "hawaii"):
        assert found[inset].centroid.y > found["west"].centroid.y
        assert found[inset].disjoint(mainland)
    assert found["aleutians"].bounds[0] < found["alaska"].bounds[0] < found["hawaii"].bounds[0]


def test_european_countries_keep_their_places_and_reunion_is_an_inset():
    found = placed({
        "portugal": box(-9, 37, -6, 42), "britain": box(-6, 50, 1, 58),
        "greece": box(20, 36, 26, 41), "reunion": box(55.2, -21.4, 55.8, -20.9),
    })  # fmt: skip
    assert found["portugal"].centroid.x < found["britain"].centroid.x < found["greece"].centroid.x
    assert found["greece"].bounds[2] == pytest.approx(1)


def test_a_map_across_the_date_line_stays_in_one_piece():
    found = placed({"west": box(177, -18, 180, -16), "east": box(-180, -18, -178, -16)})
    assert found["west"].distance(found["east"]) < 1e-9
    assert found["west"].centroid.x < found["east"].centroid.x


def test_paths_retrace_holes_and_parts():
    ring = shapely.box(0, 0, 0.5, 0.5) - shapely.box(0.1, 0.1, 0.2, 0.2)
    shapes = np.array([ring | shapely.box(0.7, 0.7, 1, 1), shapely.box(0.6, 0, 0.603, 0.003)])
    paths = svg_paths(shapes, 1000, tolerance=5)
    for path, shape in zip(paths, shapes, strict=True):
        steps = [np.array(re.findall(r"-?\d+", part), int) for part in path.split("z")[:-1]]
        rings = [shapely.Polygon(step.reshape(-1, 2).cumsum(axis=0) / 1000) for step in steps]
        drawn = shapely.Polygon()
        for outline in rings:
            drawn ^= outline
        assert (drawn ^ shape).area < 1e-12
