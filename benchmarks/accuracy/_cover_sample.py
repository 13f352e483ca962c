"""Real counties with their NLCD cover as the truth, and synthetic segment samples of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from warehouse._reading.cdl import read_cdl
from warehouse._reading.neighbours import read_neighbours
from warehouse._state_data import Sample, StateData
from warehouse._study.geography import CdlSource, NeighbourSource

ACRES_A_SEGMENT = 20_000
POINTS_A_SEGMENT = 3
CORRELATION_IN_SEGMENT = 0.5


@dataclass(frozen=True)
class Legend:
    """Each category's NLCD classes and CDL columns, and any changes to the CDL's class map."""

    categories: Mapping[str, tuple[Sequence[str], Sequence[str]]]
    classes: Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Population:
    """A state without its sample. `data.areas` has each category's CDL acres."""

    data: StateData
    shares: pd.DataFrame

    def truth(self) -> pd.DataFrame:
        rows = self.shares.melt(var_name="category", value_name="truth", ignore_index=False)
        return rows.reset_index().assign(state=self.data.state)


def populations(data: Path, states: Sequence[str], legend: Legend) -> list[Population]:
    path = data / "cdl-county" / "CDL_Cnty_Acres_2012.csv"
    table = read_cdl(CdlSource(path=path, id=("Fips", "StPostal"), classes=dict(legend.classes)))
    ids = pd.Index(table.texts["Fips"].astype(str).str.zfill(5), name="area")
    cdl = table.numbers.set_axis(ids).assign(state=table.texts["StPostal"].array)
    nlcd = pd.read_csv(data / "nlcd-county" / "nlcd_2011.csv.gz", dtype={"FIPS": str})
    nlcd = nlcd.set_index(nlcd["FIPS"].str.zfill(5)).filter(like="pland_").fillna(0)
    source = NeighbourSource(path=data / "census-county" / "county_adjacency.txt")
    pairs = read_neighbours(source).texts.astype(str)
    found = []
    for state in states:
        own = cdl[(cdl["state"] == state) & cdl.index.isin(nlcd.index)]
        cover, covariates = {}, {}
        for name, (classes, uses) in legend.categories.items():
            cover[name] = nlcd.loc[own.index, [f"pland_{c}" for c in classes]].sum(axis=1)
            covariates[name] = own[[f"cdl_{use}" for use in uses]].sum(axis=1)
        shares = pd.DataFrame(cover).rename_axis("area")
        one, other = (own.index.get_indexer(pairs[side]) for side in ("area", "neighbour"))
        inside = (one >= 0) & (other >= 0) & (one != other)
        links = csr_array((np.ones(inside.sum()), (one[inside], other[inside])), (len(own),) * 2)
        size = pd.DataFrame(covariates).sum(axis=1).to_numpy()
        unsampled = StateData(state, pd.DataFrame(covariates), size, neighbours=links)
        found.append(Population(unsampled, shares.div(shares.sum(axis=1), axis=0)))
    return found


def sampled(
    population: Population, rng: np.random.Generator, acres_a_segment: float = ACRES_A_SEGMENT
) -> StateData:
    """A sample stratified by county, with the category of each point in the column `use`.

    A segment's own shares are Dirichlet about its county's, so its points come from a Polya urn.
    """
    size, shares = np.asarray(population.data.size), population.shares
    segments = np.maximum(np.rint(size / acres_a_segment), 2).astype(np.int64)
    county = np.repeat(np.arange(len(size)), segments)
    urn = shares.to_numpy()[county] * (1 / CORRELATION_IN_SEGMENT - 1)
    uses = np.empty((len(county), POINTS_A_SEGMENT), np.int64)
    for point in range(POINTS_A_SEGMENT):
        edges = urn.cumsum(axis=1)
        uses[:, point] = (rng.random((len(urn), 1)) * edges[:, -1:] > edges).sum(axis=1)
        urn[np.arange(len(urn)), uses[:, point]] += 1
    area = county.repeat(POINTS_A_SEGMENT)
    sample = Sample(
        area=area,
        weight=(size / segments / POINTS_A_SEGMENT)[area],
        psu=np.arange(len(county)).repeat(POINTS_A_SEGMENT),
        stratum=area,
        values=pd.DataFrame({"use": pd.Categorical.from_codes(uses.ravel(), shares.columns)}),
    )
    return replace(population.data, sample=sample)
