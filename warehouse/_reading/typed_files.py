"""Formats whose columns have types: Parquet, SAS, Stata and SPSS. Rows count from 1."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from warehouse._problems import InputError, Problem
from warehouse._reading import limits
from warehouse._reading.grid import Batch, Grid, batch_rows
from warehouse._reading.numbers import Notation
from warehouse._reading.packing import Content, damaged
from warehouse._reading.source import TableSource
from warehouse._reading.texts import trimmed

_STATISTICAL = {
    rb"\x00{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "read_xport",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "read_dta",
    rb"\$FL[23]": "read_sav",
}
# These libraries find a chunk by reading from the start, so chunks are large.
_STATISTICAL_CHUNK_CELLS = 20_000_000


def statistical_reader(start: bytes) -> str | None:
    """The pyreadstat function for a file that starts with these bytes."""
    return next((name for mark, name in _STATISTICAL.items() if re.match(mark, start)), None)


def _simple(cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    textual = (
        pa.types.is_large_string,
        pa.types.is_string_view,
        pa.types.is_null,
        pa.types.is_decimal,
    )
    return cells.cast(pa.string()) if any(test(cells.type) for test in textual) else cells


class ParquetGrid(Grid):
    def __init__(self, content: Content, source: TableSource) -> None:
        self.content = content
        with self._opened() as parquet:
            self._stored = parquet.schema_arrow.names
        limits.check_columns(len(self._stored), content.file)
        self.names = [trimmed(name) for name in self._stored]
        self.notation = Notation(content.file, source.decimal, ".", missing=source.missing)

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            with self.content.on_disk() as path, pq.ParquetFile(path) as parquet:
                yield parquet
        except (pa.ArrowException, OSError) as error:
            raise damaged(self.content.file, error) from error

    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        names, done = [self._stored[i] for i in positions], 0
        with self._opened() as parquet:
            limits.check_rows(parquet.metadata.num_rows, len(names), self.content.file)
            for name in names:
                if pa.types.is_nested(parquet.schema_arrow.field(name).type):
                    fault, remedy = "the cells are lists or records", "Export it as plain columns."
                    raise InputError(Problem(fault, remedy, self.content.file, column=name))
            for batch in parquet.iter_batches(batch_rows(len(names)), columns=names):
                rows = np.arange(done, done + len(batch)) + 1
                columns = [_simple(batch.column(name)) for name in names]
                yield Batch(rows, columns, parquet.metadata.num_rows)
                done += len(batch)


class StatisticalGrid(Grid):
    def __init__(self, content: Content, source: TableSource, reader: str) -> None:
        self.content, self.source, self._reader = content, source, reader
        with content.on_disk() as path:
            # The format does not count its rows, so only its 80-byte records show a cut.
            if reader == "read_xport" and path.stat().st_size % 80:
                raise damaged(content.file, EOFError("it ends in the middle of a record"))
            self._details = self._read(path, metadataonly=True)[1]
        self.names = list(self._details.column_names)
        limits.check_columns(len(self.names), content.file)
        self.notation = Notation(content.file, source.decimal, ".", missing=source.missing)

    def _read(self, path: Path, **options: Any) -> tuple[Any, Any]:
        import pyreadstat

        read = getattr(pyreadstat, self._reader)
        try:
            return read(str(path), encoding=self.source.encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                fault = "its text is not in the encoding that was expected"
                remedy = 'Name the encoding, as in encoding = "cp1252".'
                raise InputError(Problem(fault, remedy, self.content.file)) from error
            raise damaged(self.content.file, error) from error

    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        names, done = [self.names[i] for i in positions], 0
        limits.check_rows(self._details.number_rows or 0, len(names), self.content.file)
        for name in names:
            if name in self._details.variable_value_labels:
                notes.append(f"Column {name!r} has value labels; its codes were read.")
        size = _STATISTICAL_CHUNK_CELLS // max(len(names), 10)
        with self.content.on_disk() as path:
            while True:
                frame, _ = self._read(path, usecols=names, row_offset=done, row_limit=size)
                if len(frame):
                    columns = pa.Table.from_pandas(frame[names], preserve_index=False).columns
                    rows = np.arange(done, done + len(frame)) + 1
                    yield Batch(rows, [_simple(column.combine_chunks()) for column in columns])
                done += len(frame)
                if len(frame) < size:
                    return
