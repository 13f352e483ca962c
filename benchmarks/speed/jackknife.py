"""Shares by area with jackknife errors, on a synthetic sample, against svy and R survey."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed._comparison import PEERS, Missing, Timed, compared, python_peer
from benchmarks.speed._options import Options
from benchmarks.speed._timing import warm_seconds
from estimators.direct import DirectEstimates, shares
from estimators.replication import supplied_replicates

_POINTS, _AREAS, _CATEGORIES, _REPLICATES = 800_000, 3_100, 12, 29
_COLUMNS = [f"rep{r + 1}" for r in range(_REPLICATES)]
_NO_SURVEY = 3


def _points(rng: np.random.Generator) -> pd.DataFrame:
    """In order of area, as survey files are. Areas differ in size and in their shares."""
    size = rng.uniform(0.4, 1.6, _AREAS)
    area = np.repeat(np.arange(_AREAS), rng.multinomial(_POINTS, size / size.sum()))
    bounds = rng.dirichlet(np.full(_CATEGORIES, 2.0), _AREAS).cumsum(axis=1)[:, :-1]
    use = (rng.random((_POINTS, 1)) > bounds[area]).sum(axis=1)
    weight = rng.lognormal(7.5, 0.5, _POINTS)
    kept = rng.integers(_REPLICATES, size=(_POINTS, 1)) != np.arange(_REPLICATES)
    replicates = weight[:, None] * kept * _REPLICATES / (_REPLICATES - 1)
    columns = dict(zip(_COLUMNS, replicates.T, strict=True))
    return pd.DataFrame({"area": area, "use": use, "weight": weight, **columns})


def _acreage(points: pd.DataFrame) -> Timed:
    def estimate() -> DirectEstimates:
        weights = supplied_replicates(points["weight"], points[_COLUMNS])
        return shares(weights, points["area"], _AREAS, points["use"], _CATEGORIES)

    seconds, result = warm_seconds(estimate)
    return Timed("Acreage", seconds, {"share": result.estimate, "se": np.sqrt(result.variance)})


def _r_survey(points: pd.DataFrame, folder: Path) -> Timed | Missing:
    missing = Missing("R survey", "install r-cran-survey")
    if shutil.which("Rscript") is None:
        return missing
    points.to_numpy(float).T.tofile(folder / "points.bin")
    command = ["Rscript", str(PEERS / "survey_shares.R"), str(folder), str(len(points))]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode == _NO_SURVEY:
        return missing
    done.check_returncode()
    numbers = np.fromfile(folder / "answer.bin")
    share, se = numbers[1:].reshape(_AREAS, 2, _CATEGORIES).swapaxes(0, 1)
    return Timed(f"R survey {done.stdout}", float(numbers[0]), {"share": share, "se": se})


def run(options: Options) -> dict[str, pd.DataFrame]:
    points = _points(np.random.default_rng(1))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        points.to_parquet(folder / "points.parquet")
        peers = [python_peer(options.peers, "svy", "svy_shares", folder), _r_survey(points, folder)]
    title = (
        f"{_POINTS:,} points, {_AREAS:,} areas, {_CATEGORIES} categories, {_REPLICATES} replicates"
    )
    return {title: compared(_acreage(points), peers, 1e-9)}
