"""Fay-Herriot by REML with its MSE, on synthetic areas, against svy-sae and samplics."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed._comparison import Timed, compared, python_peer
from benchmarks.speed._options import Options
from benchmarks.speed._timing import warm_seconds
from estimators.fay_herriot import FayHerriotFit, fay_herriot

_AREAS = 3_143
_SLOPES = {"x1": 2.0, "x2": -1.0, "x3": 0.5}
# The peers stop their search at a change of 1e-4.
_TOLERANCE = 1e-4


def _areas(rng: np.random.Generator) -> pd.DataFrame:
    covariates = pd.DataFrame({name: rng.normal(size=_AREAS) for name in _SLOPES})
    variance = rng.lognormal(0, 0.8, _AREAS)
    truth = 10 + covariates @ pd.Series(_SLOPES) + rng.normal(size=_AREAS)
    direct = rng.normal(truth, np.sqrt(variance))
    return covariates.assign(area=np.arange(_AREAS), direct=direct, variance=variance)


def _acreage(areas: pd.DataFrame) -> Timed:
    def fit() -> FayHerriotFit:
        covariates = np.column_stack([np.ones(len(areas)), *(areas[name] for name in _SLOPES)])
        return fay_herriot(areas["direct"], areas["variance"], covariates)

    seconds, result = warm_seconds(fit)
    return Timed("Acreage", seconds, {"estimate": result.estimate, "mse": result.mse})


def run(options: Options) -> dict[str, pd.DataFrame]:
    areas = _areas(np.random.default_rng(1))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        areas.to_parquet(folder / "areas.parquet")
        peers = [
            python_peer(options.peers, "svy-sae", "svy_sae_fit", folder),
            python_peer(options.peers, "samplics", "samplics_fit", folder),
        ]
    title = f"{_AREAS:,} areas, an intercept and {len(_SLOPES)} covariates"
    return {title: compared(_acreage(areas), peers, _TOLERANCE)}
