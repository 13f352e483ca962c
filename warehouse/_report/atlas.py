"""Shapes laid out on an equal-area plane, with far territories as insets, as SVG paths."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import Geometry

Points = NDArray[np.float64]
Box = tuple[float, float, float, float]

# West, south, east, north. Longitudes below -180 reach over the date line.
_TERRITORIES: dict[Box, list[Box]] = {
    (-126, 24, -66, 50): [
        (-190, 50, -129, 72),  # Alaska
        (-180, 18, -154, 29),  # Hawaii
        (-172, -15, -168, -10),  # American Samoa
        (-68.5, 17, -64, 19),  # Puerto Rico and the Virgin Islands
        (-216, 13, -213, 21),  # Guam and the Northern Marianas
    ],
    (-25, 34, 45, 72): [
        (-32, 36, -24, 40.5),  # the Azores
        (-18, 30, -15, 33.5),  # Madeira
        (-19, 27, -13, 29.9),  # the Canaries
        (-63.5, 14, -60, 18.5),  # the French Antilles
        (-55, 2, -51, 6),  # French Guiana
        (44, -14, 46, -12),  # Mayotte
        (55, -22, 56, -20),  # Réunion
    ],
}
_WIDEST_INSET = 0.25
_GAP = 0.02


@dataclass(frozen=True)
class Atlas:
    """Areas on a plane whose y runs down, whose corner is 0, 0 and whose longer side is 1."""

    ids: list[str]
    shapes: NDArray[np.object_]
    north: NDArray[np.float64]
    """For each area, the radians by which north leans clockwise from straight up."""
    insets: bool


def lay_out(shapes: Mapping[str, Geometry]) -> Atlas | None:
    """None where no shape has an outline."""
    drawable = {id_: shape for id_, shape in shapes.items() if shape.area > 0}
    if not drawable:
        return None
    geometries = np.array(list(drawable.values()), dtype=object)
    points, owner = shapely.get_coordinates(geometries, return_index=True)
    # A vertex, unlike a centroid, is in the right place for an area that spans the date line.
    anchors = points[np.searchsorted(owner, np.arange(len(geometries)))]
    panel = _panels(anchors)
    north = np.zeros(len(geometries))
    mainland = np.empty((0, 2))
    left = 0.0
    for number in np.unique(panel):
        own, areas = panel[owner] == number, panel == number
        centre = _centre(points[own])
        step = _projected(anchors[areas] + [0, 0.01], centre) - _projected(anchors[areas], centre)
        north[areas] = np.arctan2(step[:, 0], -step[:, 1])
        plane = _projected(points[own], centre)
        plane -= plane.min(axis=0)
        if not len(mainland):
            points[own] = mainland = plane
        else:
            points[own] = inset = _placed(plane, mainland, left)
            left = inset[:, 0].max() + _GAP * mainland.max()
    points -= points.min(axis=0)
    placed = shapely.set_coordinates(geometries.copy(), points / points.max())
    return Atlas(list(drawable), placed, north, insets=bool(panel.any()))


def _within(points: Points, box: Box) -> NDArray[np.bool_]:
    west, south, east, north = box
    longitude, latitude = points.T
    return ((longitude - west) % 360 <= east - west) & (south <= latitude) & (latitude <= north)


def _panels(anchors: Points) -> NDArray[np.int64]:
    """0 for the main map, or else the number of the area's inset."""
    for home, territories in _TERRITORIES.items():
        panel = np.zeros(len(anchors), np.int64)
        for number, box in enumerate(territories, 1):
            panel[_within(anchors, box)] = number
        if (panel == 0).any() and _within(anchors[panel == 0], home).all():
            return panel
    return np.zeros(len(anchors), np.int64)


def _centre(points: Points) -> Points:
    """The middle of the bounding box, in radians, whichever side of the date line it is on."""
    unwrapped = points.copy()
    unwrapped[:, 0] = points[0, 0] + (points[:, 0] - points[0, 0] + 180) % 360 - 180
    return np.radians(unwrapped.min(axis=0) + unwrapped.max(axis=0)) / 2


def _projected(points: Points, centre: Points) -> Points:
    """Lambert's azimuthal equal-area projection of the unit sphere."""
    longitude, latitude = np.radians(points[:, 0]) - centre[0], np.radians(points[:, 1])
    sin, cos = np.sin(centre[1]), np.cos(centre[1])
    towards = np.cos(latitude) * np.cos(longitude)
    scale = np.sqrt(2 / np.maximum(1 + sin * np.sin(latitude) + cos * towards, 1e-9))
    x = scale * np.cos(latitude) * np.sin(longitude)
    return np.column_stack([x, scale * (sin * towards - cos * np.sin(latitude))])


def _placed(inset: Points, mainland: Points, left: float) -> Points:
    """The inset, shrunk if large, as high under the mainland as its coast allows."""
    inset = inset * min(1, _WIDEST_INSET * mainland.max() / inset.max()) + [left, 0]
    gap = _GAP * mainland.max()
    above = (mainland[:, 0] >= left - gap) & (mainland[:, 0] <= inset[:, 0].max() + gap)
    coast = mainland[above, 1].max(initial=0)
    return inset + np.array([0, max(coast + gap, mainland[:, 1].max() - inset[:, 1].max())])


def svg_paths(shapes: NDArray[np.object_], size: int, tolerance: float | Points) -> list[str]:
    """Path data on a grid of `size` whole units, true to within `tolerance` of them."""
    simple = shapely.simplify(shapes, np.asarray(tolerance) / size, preserve_topology=False)
    # An area smaller than the tolerance must not vanish.
    for tiny in np.flatnonzero(shapely.is_empty(simple)):
        simple[tiny] = max(shapely.get_parts(shapes[tiny]), key=shapely.area).envelope
    parts, area_of_part = shapely.get_parts(simple, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
    grid = np.rint(points * size).astype(np.int64)
    steps = np.diff(grid, axis=0, prepend=grid[:1]).tolist()
    starts = np.searchsorted(ring_of_point, np.arange(len(rings) + 1)).tolist()
    paths = [""] * len(shapes)
    for ring, area in enumerate(area_of_part[part_of_ring].tolist()):
        first, end = starts[ring], starts[ring + 1]
        line = ",".join(f"{x},{y}" for x, y in steps[first + 1 : end - 1] if x or y)
        if line:
            paths[area] += f"M{grid[first, 0]},{grid[first, 1]}l{line}z".replace(",-", "-")
    return paths
