"""Real counties with their NLCD gain of developed land, spread over synthetic segments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from estimators._arrays import Floats, Ints
from warehouse._state_data import Sample, StateData

SEGMENT_ACRES = 160
_CORRELATION_IN_SEGMENT = 0.4
_SQUARE_METRES_AN_ACRE = 4046.8564224


@dataclass(frozen=True)
class Scenario:
    """How the gain lies on the ground, and how it is sampled."""

    acres_a_segment: float = 5_000
    tract_acres: float = 10
    """The mean of the exponential sizes in which land is developed."""
    points: int = 0
    """Observe this many points in a segment, and not its acres."""
    parts: bool = False
    """Cut each county into one to three areas."""


@dataclass(frozen=True)
class Population:
    """Every segment of a state, sorted by area. `data` has no sample."""

    data: StateData
    segments: Ints
    before: Floats
    after: Floats
    scenario: Scenario

    def truth(self) -> pd.DataFrame:
        gain = np.add.reduceat(self.after - self.before, self.segments.cumsum() - self.segments)
        cells = {"state": self.data.state, "area": self.data.areas.index, "category": ""}
        return pd.DataFrame({**cells, "truth": gain})


def counties(data: Path) -> pd.DataFrame:
    """State, segments, developed share in 2001, acres gained by 2011, and both populations."""

    def developed(year: int) -> pd.Series:
        cover = pd.read_csv(data / "nlcd-county" / f"nlcd_{year}.csv.gz", index_col="FIPS")
        return cover[["pland_ldev", "pland_hdev"]].sum(axis=1) / 100

    census = data / "census-county"
    places = pd.read_csv(
        census / "2010-Gaz_counties_national.txt", sep="\t", encoding="latin1", index_col="GEOID"
    )
    people = pd.read_csv(census / "county_population.csv", encoding="latin1", index_col="fips")
    acres = (places["ALAND"] + places["AWATER"]) / _SQUARE_METRES_AN_ACRE
    first = developed(2001)
    columns = {
        "state": places["USPS"],
        "segments": (acres / SEGMENT_ACRES).round(),
        "share": first,
        "gain": (developed(2011) - first) * acres,
        "pop2001": people["pop2001"],
        "pop2011": people["pop2011"],
    }
    return pd.DataFrame(columns).dropna().astype({"segments": int})


def _county(
    segments: int, share: float, gain: float, tract: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Segments' developed acres at both dates. Tracts fall where town meets open land."""
    spread = 1 / _CORRELATION_IN_SEGMENT - 1
    before = SEGMENT_ACRES * rng.beta(share * spread, (1 - share) * spread, segments)
    fringe = before * (SEGMENT_ACRES - before)
    after = before.copy()
    while (left := gain - (after - before).sum()) > 1e-6:
        tracts = rng.exponential(1, max(1, round(left / tract)))
        chance = fringe * (after < SEGMENT_ACRES)
        where = rng.choice(segments, len(tracts), p=chance / chance.sum())
        added = np.bincount(where, tracts * left / tracts.sum(), segments)
        after = np.minimum(after + added, SEGMENT_ACRES)
    return before, after


def _population(
    state: str, table: pd.DataFrame, scenario: Scenario, rng: np.random.Generator
) -> Population:
    rows, befores, afters = [], [], []
    for fips, county in table.to_dict("index").items():
        count = county["segments"]
        before, after = _county(count, county["share"], county["gain"], scenario.tract_acres, rng)
        sizes = np.array([count])
        if scenario.parts:
            # Sorting on a blurred rank makes some parts more urban than others.
            order = np.argsort(before.argsort().argsort() / count + rng.normal(0, 0.5, count))
            before, after = before[order], after[order]
            sizes = rng.multinomial(count, rng.dirichlet(np.ones(rng.integers(1, 4))))
        befores.append(before)
        afters.append(after)
        for part, size in enumerate(sizes[sizes > 0]):
            rows.append((f"{fips}-{part}", str(fips), county["pop2001"], county["pop2011"], size))
    areas = pd.DataFrame(rows, columns=["area", "county", "pop2001", "pop2011", "segments"])
    segments = areas.pop("segments").to_numpy(np.int64)
    data = StateData(state, areas.set_index("area"), segments * float(SEGMENT_ACRES))
    return Population(data, segments, np.concatenate(befores), np.concatenate(afters), scenario)


def populations(
    table: pd.DataFrame, states: Sequence[str], scenario: Scenario, seed: int
) -> list[Population]:
    rng = np.random.default_rng(seed)
    return [_population(state, table[table["state"] == state], scenario, rng) for state in states]


def sampled(population: Population, rng: np.random.Generator) -> StateData:
    """A simple random sample of segments in each area, with the columns `before` and `after`."""
    scenario, segments = population.scenario, population.segments
    counts = np.rint(segments * SEGMENT_ACRES / scenario.acres_a_segment).astype(np.int64).clip(1)
    drawn = [rng.choice(N, n, replace=False) for N, n in zip(segments, counts, strict=True)]
    area = np.repeat(np.arange(len(counts)), counts)
    chosen = np.concatenate(drawn) + (segments.cumsum() - segments)[area]
    psu, weight = np.arange(len(area)), (segments / counts)[area]
    values = np.c_[population.before[chosen], population.after[chosen]]
    if scenario.points:
        psu, area, weight, values = (
            column.repeat(scenario.points, axis=0) for column in (psu, area, weight, values)
        )
        values = 1.0 * (rng.uniform(0, SEGMENT_ACRES, (len(psu), 1)) < values)
        weight = weight * SEGMENT_ACRES / scenario.points
    frame = pd.DataFrame(values, columns=["before", "after"])
    return replace(population.data, sample=Sample(area, weight, psu, area, frame))
