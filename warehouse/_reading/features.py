"""The features of a boundary file: their properties and polygons."""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile

import numpy as np
import shapely
from shapely import Geometry

from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading import topojson
from warehouse._reading.decoding import Decoder
from warehouse._reading.packing import SHAPE_SUFFIXES, Content, content_of, damaged
from warehouse._reading.texts import folded, text_of, trimmed
from warehouse._study.geography import ShapeSource

_GEOGRAPHIC = re.compile(r"CRS84|CRS83|\b(4326|4269|4258)$", re.IGNORECASE)


@dataclass(frozen=True)
class Layer:
    name: str
    properties: dict[str, list[str]]
    """Trimmed text, one entry a feature. A feature's own id is the property `id`."""
    shapes: list[Geometry | None]
    """In the file's own coordinates."""
    crs: str | None = None


def holds_features(content: Content) -> bool:
    name = (content.member or content.file).lower().removesuffix(".gz")
    return name.endswith(SHAPE_SUFFIXES)


def read_layers(source: ShapeSource) -> list[Layer]:
    """The layer that the study names, or else every layer."""
    content = content_of(source.path, source.layer, SHAPE_SUFFIXES)
    wanted = None if content.member else source.layer
    start = content.start()
    if start.startswith((b"\x00\x00\x27\x0a", b"SQLite format 3")):
        return list(_gdal_layers(content, wanted))
    if content.path.suffix.lower() in (".dbf", ".shx", ".prj"):
        raise InputError(Problem("this is a part of a shapefile", "Name the .shp.", content.file))
    document = _json(content)
    try:
        return list(_json_layers(document, wanted, content.file))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        remedy = "Give GeoJSON, TopoJSON, a shapefile or a GeoPackage."
        fault = f"this is not valid GeoJSON or TopoJSON ({type(error).__name__}: {error})"
        raise InputError(Problem(fault, remedy, content.file)) from error


def _json(content: Content) -> Any:
    remedy = "Give GeoJSON, TopoJSON, a shapefile or a GeoPackage."
    try:
        return json.loads(Decoder(content, None).whole(), strict=False)
    except json.JSONDecodeError as error:
        fault = f"this is not valid JSON ({error.msg.lower()}, at character {error.colno})"
        raise InputError(Problem(fault, remedy, content.file, (error.lineno,))) from None
    except (RecursionError, ValueError):
        raise InputError(Problem("this is not valid JSON", remedy, content.file)) from None


def _chosen(names: Sequence[str], wanted: str | None, file: str) -> Sequence[str]:
    if wanted is None:
        return names
    if not (found := [name for name in names if folded(name) == folded(wanted)]):
        raise InputError(Problem(f"there is no layer {wanted!r}", suggestion(wanted, names), file))
    return found


def _json_layers(document: Any, wanted: str | None, file: str) -> Iterator[Layer]:
    if document["type"] == "Topology":
        for name in _chosen(list(document["objects"]), wanted, file):
            yield _layer(name, topojson.features_of(document, name))
    else:
        features = [document] if document["type"] == "Feature" else document["features"]
        crs = ((document.get("crs") or {}).get("properties") or {}).get("name")
        yield replace(_layer("", features), crs=crs and str(crs))


def _layer(name: str, features: list[dict[str, Any]]) -> Layer:
    records = [{"id": f.get("id")} | (f.get("properties") or {}) for f in features]
    names = dict.fromkeys(key for record in records for key in record)
    properties = {key: [trimmed(text_of(record.get(key))) for record in records] for key in names}
    properties = {key: values for key, values in properties.items() if any(values)}
    return Layer(name, properties, [_polygons(feature.get("geometry")) for feature in features])


def _polygons(geometry: dict[str, Any] | None) -> Geometry | None:
    parts = []
    for rings in _ring_lists(geometry or {}):
        # Simplification leaves rings of fewer than three corners.
        if len(rings) and len(rings[0]) > 3:
            shell, *holes = (np.asarray(r, np.float64)[:, :2] for r in rings if len(r) > 3)
            if not all(np.isfinite(ring).all() for ring in (shell, *holes)):
                raise ValueError("a coordinate is not a number")
            parts.append(shapely.Polygon(shell, holes))
    return shapely.multipolygons(parts) if len(parts) > 1 else next(iter(parts), None)


def _ring_lists(geometry: dict[str, Any]) -> list[Any]:
    match geometry.get("type"):
        case "Polygon":
            return [geometry["coordinates"]]
        case "MultiPolygon":
            return list(geometry["coordinates"])
        case "GeometryCollection":
            return [rings for member in geometry["geometries"] for rings in _ring_lists(member)]
    return []


def _gdal_layers(content: Content, wanted: str | None) -> Iterator[Layer]:
    try:
        import pyogrio
    except ImportError:
        fault = "shapefiles and GeoPackages need the `gis` extra"
        remedy = 'Run pip install "acreage[gis]", or save the shapes as GeoJSON.'
        raise InputError(Problem(fault, remedy, content.file)) from None
    with TemporaryDirectory(prefix="acreage-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = _with_companions(content, Path(folder))
        try:
            names = [name for name, kind in pyogrio.list_layers(path) if kind]
            for name in _chosen(names, wanted, content.file):
                meta, _, shapes, fields = pyogrio.raw.read(path, layer=name, force_2d=True)
                texts = [[trimmed(text_of(v)) for v in values.tolist()] for values in fields]
                properties = dict(zip(meta["fields"].tolist(), texts, strict=True))
                geometries = list(shapely.from_wkb(shapes, on_invalid="fix"))
                yield Layer(name, properties, geometries, meta["crs"])
        except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
            raise damaged(content.file, error) from error


def _with_companions(content: Content, folder: Path) -> Path:
    """The file on disk, with the other parts of a shapefile beside it."""
    is_shapefile = content.start().startswith(b"\x00\x00\x27\x0a")
    path = content.path.resolve()
    if content.is_packed:
        path = folder / ("shapes.shp" if is_shapefile else "shapes.gpkg")
        parts = {path: content}
        if content.member and is_shapefile:
            with ZipFile(content.path) as archive:
                members = {name.lower(): name for name in archive.namelist()}
            for suffix in (".dbf", ".shx", ".prj", ".cpg"):
                if member := members.get(content.member.lower()[:-4] + suffix):
                    parts[path.with_suffix(suffix)] = Content(content.path, member)
        for target, part in parts.items():
            with target.open("wb") as stream:
                stream.writelines(part.chunks())
    lacking = [
        suffix
        for suffix in ((".dbf", ".shx") if is_shapefile else ())
        if not (path.with_suffix(suffix).exists() or path.with_suffix(suffix.upper()).exists())
    ]
    if lacking:
        remedy = "Keep all parts of a shapefile in one folder or zip archive."
        raise InputError(
            Problem(f"the shapefile lacks its {listed(lacking)}", remedy, content.file)
        )
    return path


def shapes_in_degrees(layer: Layer, file: str) -> list[Geometry | None]:
    shapes, crs = np.array(layer.shapes, object), layer.crs
    if crs and not _GEOGRAPHIC.search(crs):
        shapes = _unprojected(shapes, crs, file)
    x, y = np.abs(shapely.get_coordinates(shapes)).max(axis=0, initial=0)
    if not (x <= 360 and y <= 90.001):
        fault = "the coordinates are not longitude and latitude, and their projection is not given"
        remedy = "Save the shapes in WGS 84 (EPSG:4326), or supply the shapefile's .prj."
        raise InputError(Problem(fault, remedy, file))
    return list(shapes)


def _unprojected(shapes: Any, crs: str, file: str) -> Any:
    remedy = "Save the shapes in WGS 84 (EPSG:4326)"
    try:
        import pyproj
    except ImportError:
        if np.abs(shapely.get_coordinates(shapes)).max(initial=0) <= 180:
            return shapes
        remedy += ', or run pip install "acreage[gis]".'
        raise InputError(Problem("the coordinates are projected", remedy, file)) from None
    try:
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        fault = f"the projection {crs[:60]!r} is unknown"
        raise InputError(Problem(fault, f"{remedy}.", file)) from None
    return shapely.transform(shapes, transformer.transform, interleaved=False)
