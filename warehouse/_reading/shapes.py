"""Area boundaries from a file or the built-in map of US counties, and which of them touch."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import shapely
from shapely import Geometry

from warehouse._ids import area_key
from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading.features import Layer, read_layers, shapes_in_degrees
from warehouse._reading.tables import find_column
from warehouse._study.geography import ShapeSource

# About a metre, in degrees: borders that were rounded or reprojected no longer coincide exactly.
_TOUCHING_DEGREES = 1e-5
_STATE_PROPERTIES = ("state", "statefp", "statefp10", "statefp20", "state_fips", "statecd")


def read_shapes(source: ShapeSource, keys: Collection[str]) -> dict[str, Geometry]:
    """Every feature's polygons by area key. `keys` picks the layer and the id property."""
    file, known = source.path.name, set(keys)
    layers = [layer for layer in read_layers(source) if any(map(_has_area, layer.shapes))]
    if not layers:
        raise InputError(Problem("there are no polygons", "Give the areas' boundaries.", file))
    options = [
        (layer, names, _keys_of(layer, names))
        for layer in layers
        for names in _id_choices(layer, source.id)
    ]
    if not options:
        present = [name for layer in layers for name in layer.properties]
        absent = next((name for name in source.id if not find_column(name, present)), "id")
        fault = f"the shapes have no property {absent!r}"
        raise InputError(Problem(fault, suggestion(absent, present), file))
    matches = [len(known.intersection(found)) for _, _, found in options]
    best = [option for option, n in zip(options, matches, strict=True) if n == max(matches)]
    layer, names, found = best[0]
    if not max(matches):
        fault = f"no property has the areas' ids, such as {listed(sorted(known)[:3])}"
        examples = [f"{name} ({values[0]})" for name, values in layer.properties.items()]
        remedy = f"Set `id` to the properties that make up the id. There are {listed(examples)}."
        raise InputError(Problem(fault, remedy, file))
    for rival, rival_names, rival_keys in best[1:]:
        if rival is not layer:
            fault = f"layers {layer.name!r} and {rival.name!r} both have the areas' ids"
            raise InputError(Problem(fault, "Choose one with `layer`.", file))
        if any(
            a != b and (a in known or b in known) for a, b in zip(found, rival_keys, strict=True)
        ):
            fault = f"{listed(names)} and {listed(rival_names)} could both be the area id"
            remedy = f'Choose one: shapes = {{ path = "{file}", id = "{names[0]}" }}.'
            raise InputError(Problem(fault, remedy, file))
    return _merged(found, shapes_in_degrees(layer, file))


def _has_area(shape: Geometry | None) -> bool:
    return shape is not None and shapely.get_dimensions(shape) == 2 and not shape.is_empty


def _id_choices(layer: Layer, stated: Sequence[str]) -> Iterator[tuple[str, ...]]:
    names = list(layer.properties)
    if stated:
        found = tuple(filter(None, (find_column(name, names) for name in stated)))
        yield from [found] if len(found) == len(stated) else []
        return
    yield from ((name,) for name in names)
    for state in (name for name in names if name.lower() in _STATE_PROPERTIES):
        yield from ((state, name) for name in names if name.lower().startswith(("co", "cnty")))


def _keys_of(layer: Layer, names: Sequence[str]) -> list[str]:
    ids = zip(*(layer.properties[name] for name in names), strict=True)
    return [area_key(*parts) if all(parts) else "" for parts in ids]


def _merged(keys: Sequence[str], shapes: Sequence[Geometry | None]) -> dict[str, Geometry]:
    """One valid shape for each key: an area may come as several features."""
    parts = defaultdict(list)
    for key, shape in zip(keys, shapes, strict=True):
        if key and _has_area(shape):
            parts[key].append(_valid(shape))
    merged = {key: p[0] if len(p) == 1 else shapely.union_all(p) for key, p in parts.items()}
    return {key: shape for key, shape in merged.items() if not shape.is_empty}


def _valid(shape: Geometry) -> Geometry:
    west, _, east, _ = shape.bounds
    if east - west > 350:
        shape = shapely.multipolygons(_cut_at_antimeridian(shape))
    if shape.is_valid and shape.geom_type != "GeometryCollection":
        return shape
    repaired = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    return shapely.union_all([part for part in shapely.get_parts(repaired) if _has_area(part)])


def _cut_at_antimeridian(shape: Geometry) -> list[Geometry]:
    """Polygons whose edges jump from 180 east to 180 west would otherwise circle the globe."""
    pieces = []
    for part in filter(_has_area, shapely.get_parts(shape)):
        if np.abs(np.diff(shapely.get_coordinates(part)[:, 0])).max() < 350:
            pieces.append(part)
            continue
        whole = shapely.transform(part, lambda x, y: (x % 360, y), interleaved=False).buffer(0)
        pieces.append(whole & shapely.box(0, -90, 180, 90))
        pieces.append(shapely.transform(whole & shapely.box(180, -90, 360, 90), _one_turn_west))
    return list(filter(_has_area, shapely.get_parts(pieces)))


def _one_turn_west(points: np.ndarray) -> np.ndarray:
    return points - (360, 0)


@cache
def _atlas() -> pd.DataFrame:
    with (files(__package__) / "data" / "us_counties.parquet").open("rb") as stream:
        atlas = pq.ParquetFile(stream).read().to_pandas()
    return atlas.set_axis([area_key(fips) for fips in atlas["fips"]])


def us_counties() -> pd.DataFrame:
    """`fips`, `name` and `state` (the postal code) of the counties on the built-in map."""
    return _atlas()[["fips", "name", "state"]].reset_index(drop=True)


def us_county_shapes(keys: Collection[str]) -> dict[str, Geometry]:
    """The shapes of those keys that are county FIPS codes."""
    found = _atlas()[_atlas().index.isin(list(keys))]
    return dict(zip(found.index, shapely.from_wkb(found["shape"].to_numpy()), strict=True))


def touching_pairs(shapes: Mapping[str, Geometry]) -> list[tuple[str, str]]:
    """Each pair that shares a border or a corner, once, in sorted order."""
    keys = sorted(shapes)
    if not keys:
        return []
    geometries = np.array([shapes[key] for key in keys], object)
    tree = shapely.STRtree(geometries)
    first, second = tree.query(geometries, "dwithin", distance=_TOUCHING_DEGREES)
    return sorted((keys[i], keys[j]) for i, j in zip(first, second, strict=True) if i < j)
