"""The properties of a boundary file as a table, with one row for each feature."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from warehouse._problems import InputError, Problem
from warehouse._reading.features import read_layers
from warehouse._reading.grid import Batch, Grid
from warehouse._reading.numbers import Notation
from warehouse._reading.packing import SeveralTables
from warehouse._reading.source import TableSource
from warehouse._study.geography import ShapeSource


class PropertiesGrid(Grid):
    def __init__(self, source: TableSource) -> None:
        file = source.path.name
        found = read_layers(ShapeSource(path=source.path, layer=source.sheet))
        layers = [layer for layer in found if layer.properties]
        if not layers:
            raise InputError(Problem("the features have no properties", "Give a table.", file))
        if len(layers) > 1:
            raise SeveralTables.among([layer.name for layer in layers], "sheet", file)
        self._columns = list(layers[0].properties.values())
        self.names = list(layers[0].properties)
        self.notation = Notation(file, ".", missing=source.missing)

    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        columns = [pa.array(self._columns[i], pa.string()) for i in positions]
        yield Batch(np.arange(len(self._columns[0])) + 1, columns)
