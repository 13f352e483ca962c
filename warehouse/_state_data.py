"""All that a model may know of one state: its own checked rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from warehouse._study.geography import Derived
from warehouse._study.sample import Replication


@dataclass(frozen=True)
class Control:
    """Known totals of the weights."""

    cell: NDArray[np.int64]
    """(rows,) each row's position in `totals`."""
    totals: NDArray[np.float64]


@dataclass(frozen=True)
class Sample:
    """One state's sample, which may have no rows. Arrays have one entry a row."""

    area: NDArray[np.int64]
    """The position in `StateData.areas`."""
    weight: NDArray[np.float64]
    """Scaled and never negative, before any adjustment to `controls`."""
    psu: NDArray[np.int64]
    """0, 1, ... over the state, numbered by stratum and then in geographic order."""
    stratum: NDArray[np.int64]
    """0, 1, ... in the order of the strata's ids."""
    values: pd.DataFrame
    """The analysis's `sample_columns`."""
    stratum_names: tuple[str, ...] = ()
    """For each stratum, `warehouse._ids.area_key` of its id. Empty without strata."""
    stratum_size: NDArray[np.float64] | None = None
    """The number of PSUs in the population of the row's stratum."""
    replicates: NDArray[np.float64] | None = None
    """(rows, replicates) supplied complete weights, scaled."""
    controls: tuple[Control, ...] = ()
    replication: Replication = field(default_factory=Replication)
    ordered: bool = False
    """Whether the study gives the order of the PSUs, as for a systematic sample."""


@dataclass(frozen=True)
class StateData:
    """One state's input for one analysis."""

    state: str
    areas: pd.DataFrame
    """The analysis's `area_columns`, indexed by area id; sources stand in for derived columns."""
    size: NDArray[np.float64] | None = None
    """(areas,) positive sizes, where the geography has them."""
    sample: Sample | None = None
    neighbours: csr_array | None = None
    """(areas, areas) weights within the state: symmetric in pattern, zero on the diagonal."""
    derived: Mapping[str, Derived] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The state's rows of the analysis's `side_tables`."""
