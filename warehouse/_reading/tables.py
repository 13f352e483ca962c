"""Reads the columns that a study asks for from a table in any format."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading import limits
from warehouse._reading.delimited import DelimitedGrid
from warehouse._reading.features import holds_features
from warehouse._reading.filters import RowFilter
from warehouse._reading.grid import Batch, Grid, Irregular
from warehouse._reading.numbers import NumberColumn
from warehouse._reading.packing import content_of
from warehouse._reading.properties import PropertiesGrid
from warehouse._reading.source import TableSource
from warehouse._reading.table import Table
from warehouse._reading.texts import TextColumn, folded
from warehouse._reading.typed_files import ParquetGrid, StatisticalGrid, statistical_reader
from warehouse._reading.workbooks import WorkbookGrid


@dataclass(frozen=True)
class Request:
    """Column names, by how they are to be read."""

    numbers: Sequence[str] = ()
    texts: Sequence[str] = ()
    either: Sequence[str] = ()


def read_header(source: TableSource) -> list[str]:
    """The column names, trimmed. Of a text file, only the top is read."""
    return list(open_grid(source).names)


def find_column(name: str, header: Sequence[str]) -> str | None:
    """The header's spelling of a name: the exact one, or else one of another case or padding."""
    positions = _positions_of(name, header)
    return header[positions[0]] if positions else None


def read_table(
    source: TableSource,
    *,
    numbers: Iterable[str] = (),
    texts: Iterable[str] = (),
    either: Iterable[str] = (),
) -> Table:
    """Read these columns. One in `either` is a number column if most of its values are numbers."""
    return read_grid(open_grid(source), source, Request([*numbers], [*texts], [*either]))


def open_grid(source: TableSource, headed: bool = True) -> Grid:
    """Without `headed`, the first row of a text file or worksheet is a record like the others."""
    content = content_of(source.path, source.sheet)
    start = content.start()
    if holds_features(content):
        return PropertiesGrid(source)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return WorkbookGrid(content, source, headed)
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return ParquetGrid(content, source)
    if reader := statistical_reader(start):
        return StatisticalGrid(content, source, reader)
    return DelimitedGrid(content, source, headed)


def read_grid(grid: Grid, source: TableSource, request: Request) -> Table:
    wanted = [*request.numbers, *request.texts, *request.either, *source.keep, *source.drop]
    located = _locate(wanted, grid, source.path.name)
    positions = sorted(set(located.values())) or [0]
    slots = {name: positions.index(position) for name, position in located.items()}
    try:
        table = _Collector(grid, source, request, slots)
        return table.collect(grid.quick_batches(positions, table.notes))
    except Irregular:
        pass
    table = _Collector(grid, source, request, slots)
    return table.collect(grid.batches(positions, table.notes))


def _positions_of(name: str, header: Sequence[str]) -> list[int]:
    if name in header:
        return [i for i, known in enumerate(header) if known == name]
    loose = folded(name)
    return [i for i, known in enumerate(header) if folded(known) == loose]


def _locate(names: Sequence[str], grid: Grid, file: str) -> dict[str, int]:
    found = {name: _positions_of(name, grid.names) for name in names}
    problems = []
    for name, positions in found.items():
        if not positions:
            problems.append(Problem(f"there is no column {name!r}", _hint(name, grid), file))
        elif len(positions) > 1:
            fault = f"columns {listed(i + 1 for i in positions)} are all named {name!r}"
            problems.append(Problem(fault, "Rename all but one.", file))
    if problems:
        raise InputError(*problems)
    return {name: positions[0] for name, positions in found.items()}


def _hint(name: str, grid: Grid) -> str:
    for record in grid.top:
        if record.row != grid.header_row and _positions_of(name, record.cells):
            return f"If row {record.row} holds the column names, set header_row = {record.row}."
    return suggestion(name, grid.names)


class _Collector:
    """Builds a `Table` from batches."""

    def __init__(
        self, grid: Grid, source: TableSource, request: Request, slots: dict[str, int]
    ) -> None:
        self.notes: list[str] = []
        self._file, self._request, self._slots = source.path.name, request, slots
        self._filter = RowFilter(source)
        self._numbers = {
            name: NumberColumn(name, grid.notation) for name in (*request.numbers, *request.either)
        }
        self._texts = {n: TextColumn(source.missing) for n in (*request.texts, *request.either)}

    def collect(self, batches: Iterator[Batch]) -> Table:
        rows, seen = [np.empty(0, np.int64)], 0
        for batch in batches:
            seen += len(batch.rows)
            limits.check_rows(seen, len(batch.columns), self._file)
            rows.append(self._add(batch))
        pa.default_memory_pool().release_unused()
        self.notes += self._filter.finish()
        for name in dict.fromkeys(self._request.either):
            self._choose_kind(name)
        for column in self._numbers.values():
            self.notes += column.notes()
        index = pd.RangeIndex(sum(map(len, rows)))
        faults = {name: column.unreadable() for name, column in self._numbers.items()}
        return Table(
            self._file,
            np.concatenate(rows),
            pd.DataFrame({n: c.values() for n, c in self._numbers.items()}, index, copy=False),
            pd.DataFrame({n: c.finish() for n, c in self._texts.items()}, index, copy=False),
            {name: cells for name, cells in faults.items() if len(cells)},
            tuple(dict.fromkeys(self.notes)),
        )

    def _add(self, batch: Batch) -> NDArray[np.int64]:
        rows = batch.rows
        cells = {name: batch.columns[slot] for name, slot in self._slots.items()}
        stays = self._filter.passes(cells)
        if stays is not None:
            mask = pa.array(stays)
            rows, cells = rows[stays], {name: c.filter(mask) for name, c in cells.items()}
        for name, numbers in self._numbers.items():
            numbers.reserve(batch.total if stays is None else 0)
            numbers.add(cells[name], rows)
        for name, texts in self._texts.items():
            texts.add(cells[name])
        return rows

    def _choose_kind(self, name: str) -> None:
        column = self._numbers[name]
        words = len(column.unreadable())
        is_numeric = not words or np.isfinite(column.values()).sum() > words
        if is_numeric and name not in self._request.texts:
            del self._texts[name]
        elif not is_numeric and name not in self._request.numbers:
            del self._numbers[name]
