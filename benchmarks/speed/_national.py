"""Synthetic point samples for whole runs: of real counties, or of a grid in one state."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks.accuracy._cover_sample import POINTS_A_SEGMENT, Legend, Population, populations
from benchmarks.accuracy._cover_sample import sampled as sampled_cover
from benchmarks.accuracy._urban_sample import counties as urban_counties
from benchmarks.accuracy.composition import MATCHED
from warehouse._state_data import StateData

_SEED = 1982
_NLCD_CLASSES = (
    "wat", "ldev", "hdev", "bare", "df", "ef", "mf", "shrub", "grass", "pas", "crops", "wet",
)  # fmt: skip
_TWELVE = Legend({name: ([name], ["cropland"]) for name in _NLCD_CLASSES}, {})
_MAP_ERROR = 0.3
_HEAD = """\
name = "synthetic"

[sample]
path = "points.csv"
weight = "weight"
psu = "segment"
stratum = "{id}"

[areas.areas]
path = "areas.csv"
id = "{id}"
state = "state"
size = "acres"
{neighbours}
[[analysis]]
name = "cover"
model = "composition"
variable = "use"
categories = {names}
covariates = {names}
"""
_URBAN = """
[[analysis]]
name = "urban"
model = "urban_change"
before = "urban_before"
after = "urban_after"
population = ["pop2001", "pop2011"]
"""


def _misread(population: Population, rng: np.random.Generator) -> Population:
    """With a synthetic map as its covariates, for categories that no real map has."""
    error = rng.lognormal(0, _MAP_ERROR, population.shares.shape)
    acres = (population.shares * error).mul(population.data.size, axis=0).round()
    return replace(population, data=replace(population.data, areas=acres))


def conterminous(data: Path, twelve: bool) -> list[Population]:
    """The 48 states, with the NLCD as truth. Five categories have the CDL as covariates."""
    states = sorted(set(urban_counties(data)["state"]) - {"DC"})
    found = populations(data, states, MATCHED)
    if not twelve:
        return found
    rng = np.random.default_rng(_SEED)
    return [
        _misread(replace(five, shares=fine.shares), rng)
        for five, fine in zip(found, populations(data, states, _TWELVE), strict=True)
    ]


def _tables(states: Sequence[Population], acres_a_segment: float) -> tuple[pd.DataFrame, ...]:
    areas, points = [], []
    for population in states:
        # Seeded by the state, so that it has the same rows alone as in the nation.
        rng = np.random.default_rng([_SEED, *population.data.state.encode()])
        data = sampled_cover(population, rng, acres_a_segment)
        assert data.sample
        areas.append(data.areas.assign(state=data.state, acres=data.size))
        columns = {"state": data.state, "area": data.areas.index[data.sample.area]}
        columns |= {"segment": data.sample.psu, "weight": data.sample.weight.round(2)}
        points.append(data.sample.values.assign(**columns))
    return pd.concat(areas).reset_index(), pd.concat(points, ignore_index=True)


def acres_a_segment(states: Sequence[Population], points: int) -> float:
    return sum(float(np.sum(state.data.size)) for state in states) * POINTS_A_SEGMENT / points


def write_counties(
    folder: Path, states: Sequence[Population], density: float, urban: Path | None = None
) -> Path:
    """Returns the study. `urban`, the folder of public data, adds an analysis of urban change."""
    areas, points = _tables(states, density)
    text = _HEAD.format(id="fips", neighbours="", names=list(states[0].shares.columns))
    if urban:
        known = urban_counties(urban).rename(index="{:05d}".format)
        known = known.reindex(areas["area"]).fillna(known.median(numeric_only=True))
        areas[["pop2001", "pop2011"]] = known[["pop2001", "pop2011"]].to_numpy()
        place = pd.Index(areas["area"]).get_indexer(points["area"])
        gain = (known["gain"].to_numpy() / areas["acres"].to_numpy())[place]
        chance = np.random.default_rng(_SEED).random(len(points)) - known["share"].to_numpy()[place]
        points["urban_before"], points["urban_after"] = 1 * (chance < 0), 1 * (chance < gain)
        text += _URBAN
    fips = {"area": "fips"}
    return _write(folder, text, areas.rename(columns=fips), points.rename(columns=fips))


def write_grid(folder: Path, rows: int, columns: int, points: int) -> Path:
    """One state of equal areas on a grid, with five categories. Returns the study."""
    rng, names = np.random.default_rng(_SEED), list("abcde")
    ids = pd.Index([f"g{cell}" for cell in range(rows * columns)], name="area")
    shares = softmax(rng.normal([1.5, 1, 0.5, 0, -1], 0.6, (len(ids), len(names))), axis=1)
    bare = StateData("grid", pd.DataFrame(index=ids), np.full(len(ids), 5e5))
    states = [_misread(Population(bare, pd.DataFrame(shares, ids, names)), rng)]
    text = _HEAD.format(id="area", neighbours='neighbours = "neighbours.csv"\n', names=names)
    study = _write(folder, text, *_tables(states, acres_a_segment(states, points)))
    grid = ids.to_numpy().reshape(rows, columns)
    pairs = {
        "area": np.r_[grid[1:].ravel(), grid[:, 1:].ravel()],
        "neighbour": np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()],
    }
    pd.DataFrame(pairs).to_csv(folder / "neighbours.csv", index=False)
    return study


def _write(folder: Path, study: str, areas: pd.DataFrame, points: pd.DataFrame) -> Path:
    folder.mkdir()
    areas.to_csv(folder / "areas.csv", index=False)
    points.to_csv(folder / "points.csv", index=False)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"
