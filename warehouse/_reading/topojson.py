"""TopoJSON, decoded into GeoJSON's geometry objects."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def features_of(topology: dict[str, Any], layer: str) -> list[dict[str, Any]]:
    arcs = [np.array([point[:2] for point in arc], np.float64) for arc in topology["arcs"]]
    if transform := topology.get("transform"):
        scale, shift = np.array(transform["scale"]), np.array(transform["translate"])
        arcs = [arc.cumsum(axis=0) * scale + shift for arc in arcs]
    collection = topology["objects"][layer]
    return [
        {
            "id": member.get("id"),
            "properties": member.get("properties"),
            "geometry": _geometry(member, arcs),
        }
        for member in collection.get("geometries", [collection])
    ]


def _geometry(member: dict[str, Any], arcs: list[NDArray[np.float64]]) -> dict[str, Any] | None:
    if member.get("type") not in ("Polygon", "MultiPolygon"):
        return None
    polygons = [member["arcs"]] if member["type"] == "Polygon" else member["arcs"]
    coordinates = [[_ring(ring, arcs) for ring in polygon] for polygon in polygons]
    return {"type": "MultiPolygon", "coordinates": coordinates}


def _ring(indices: list[int], arcs: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    # A negative index is the complement of an arc that runs backwards. Arcs share their ends.
    pieces = [arcs[i] if i >= 0 else arcs[~i][::-1] for i in indices]
    return np.concatenate([pieces[0], *(piece[1:] for piece in pieces[1:])])
