"""What every format offers: column names, and batches of cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from warehouse._reading.numbers import Notation

BATCH_CELLS = 1_000_000


class Record(NamedTuple):
    """A row that is not empty."""

    row: int
    cells: list[str]


@dataclass(frozen=True)
class Batch:
    rows: NDArray[np.int64]
    columns: Sequence[pa.Array]
    """One array for each position asked for: strings, or the format's own types."""
    total: int = 0
    """The number of records in all batches, where it is known."""


class Irregular(Exception):
    """The quick reader met something that only the careful one can explain."""


class Grid(ABC):
    """An opened table."""

    names: list[str]
    notation: Notation
    top: Sequence[Record] = ()
    """The first records, titles and header included, where the format has such things."""
    header_row: int | None = None

    @abstractmethod
    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        """These columns of every record. What was skipped or assumed is added to `notes`."""

    def quick_batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        """The same, but it may give up at any point by raising `Irregular`."""
        return self.batches(positions, notes)


def batch_rows(columns: int) -> int:
    return max(2048, BATCH_CELLS // max(columns, 10))
