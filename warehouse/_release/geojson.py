"""The estimates on their shapes, for a GIS."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd
import shapely
from shapely import Geometry

from warehouse._release.contents import Release
from warehouse._release.glossary import withheld
from warehouse._release.unique_names import UniqueNames

_FIELDS = ["estimate", "se", "lower", "upper", "cv", "flag", "acres", "direct", "direct_se"]
_DEGREE_DECIMALS = 6  # about 10 cm


def write_geojson(release: Release, folder: Path) -> list[Path]:
    """Write one file for each geography with shapes, and return their paths."""
    study, paths = release.study, list[Path]()
    estimates = release.estimates.assign(withheld=withheld(release))
    stems = UniqueNames(limit=80)
    for geography in study.areas:
        names = [a.name for a in study.analysis if study.geography_of(a) == geography]
        rows = estimates[estimates["analysis"].isin(names)]
        if not (shapes := release.shapes.get(geography)) or rows.empty:
            continue
        stem = stems.claim(f"estimates-{_slug(geography)}" if paths else "estimates")
        paths.append(folder / f"{stem}.geojson")
        _write_features(_one_row_an_area(rows), shapes, paths[-1])
    return paths


def _slug(name: str) -> str:
    plain = normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "-", plain.lower()).strip("-") or "areas"


def _one_row_an_area(rows: pd.DataFrame) -> pd.DataFrame:
    areas = rows.drop_duplicates("area").set_index("area", drop=False)[["area", "label", "state"]]
    prefixes, parts = UniqueNames(), [areas]
    for (analysis, category), cells in rows.groupby(["analysis", "category"], sort=False):
        prefix = prefixes.claim(f"{analysis}_{category}" if category else str(analysis))
        fields = [f for f in _FIELDS if f != "acres" or cells["acres"].notna().any()]
        fields += ["withheld"] if rows["withheld"].any() else []
        parts.append(cells.set_index("area")[fields].add_prefix(f"{prefix}_"))
    table = pd.concat(parts, axis=1)
    # The analyses "x" and "x_direct" would otherwise both have a field "x_direct_se".
    return table.set_axis(list(map(UniqueNames().claim, table.columns)), axis=1)


def _write_features(table: pd.DataFrame, shapes: Mapping[str, Geometry], path: Path) -> None:
    geometries = np.array([_multipart(shapes.get(area)) for area in table.index], dtype=object)
    rounded = shapely.transform(geometries, lambda points: points.round(_DEGREE_DECIMALS))
    outlines = shapely.to_geojson(shapely.orient_polygons(rounded))
    table = table.replace([np.inf, -np.inf], np.nan)
    names = list(table.columns)
    features = []
    for cells, outline in zip(table.to_numpy(object, na_value=None), outlines, strict=True):
        fields = json.dumps(
            dict(zip(names, cells, strict=True)), ensure_ascii=False, separators=(",", ":")
        )
        features.append(
            f'{{"type":"Feature","properties":{fields},"geometry":{outline or "null"}}}'
        )
    body = ",\n".join(features)
    path.write_text(f'{{"type":"FeatureCollection","features":[\n{body}\n]}}\n', encoding="utf-8")


def _multipart(shape: Geometry | None) -> Geometry | None:
    """A layer of one geometry type loads as one layer, and converts to any format."""
    return shapely.MultiPolygon([shape]) if isinstance(shape, shapely.Polygon) else shape
