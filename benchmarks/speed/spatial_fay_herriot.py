"""The spatial Fay-Herriot model with its MSE, on synthetic data, against dense matrices."""

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.spatial import Delaunay

from benchmarks.speed._comparison import Timed, compared
from benchmarks.speed._dense_spatial import dense_spatial
from benchmarks.speed._options import Options
from benchmarks.speed._timing import warm_seconds
from estimators._arrays import Floats
from estimators.spatial_fay_herriot import spatial_fay_herriot
from warehouse._ids import area_key
from warehouse._reading.shapes import touching_pairs, us_counties, us_county_shapes

_AREAS = 1_000
_RHO = 0.6


def _counties() -> Floats:
    """The counties nearest to central Iowa, in order of FIPS code."""
    shapes = us_county_shapes([area_key(fips) for fips in us_counties()["fips"]])
    keys = pd.Index(shapes)
    distance = shapely.distance(list(shapes.values()), shapely.Point(-93.5, 42))
    keys = keys[np.sort(np.argsort(distance)[:_AREAS])]
    one, other = zip(*touching_pairs({key: shapes[key] for key in keys}), strict=True)
    links = np.zeros((_AREAS, _AREAS))
    links[keys.get_indexer(one), keys.get_indexer(other)] = 1
    return links


def _cells() -> Floats:
    """A harder map: cells on its edge have neighbours far away, which widens the band."""
    corners = Delaunay(np.random.default_rng(1).random((_AREAS, 2))).simplices
    links = np.zeros((_AREAS, _AREAS))
    links[corners, np.roll(corners, 1, axis=1)] = 1
    return links


def _compared(links: Floats) -> pd.DataFrame:
    rng, links = np.random.default_rng(1), np.maximum(links, links.T)
    w = links / links.sum(axis=1, keepdims=True)
    x = np.column_stack([np.ones(_AREAS), rng.normal(size=(_AREAS, 2))])
    variance = rng.lognormal(0, 0.8, _AREAS)
    truth = x @ [10, 2, -1] + np.linalg.solve(np.eye(_AREAS) - _RHO * w, rng.normal(size=_AREAS))
    direct, sparse = rng.normal(truth, np.sqrt(variance)), csr_array(w)
    seconds, fit = warm_seconds(lambda: spatial_fay_herriot(direct, variance, x, sparse))
    ours = Timed("Acreage", seconds, {"estimate": fit.estimate, "mse": fit.mse})
    dense = Timed("dense NumPy", *warm_seconds(lambda: dense_spatial(direct, variance, x, w)))
    return compared(ours, [dense], 1e-5)


def run(options: Options) -> dict[str, pd.DataFrame]:
    return {
        f"{_AREAS:,} counties": _compared(_counties()),
        f"{_AREAS:,} random cells": _compared(_cells()),
    }
