"""Delimited text. DuckDB reads regular files; the `csv` module reads or explains the others."""

import csv
import glob
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from warehouse._problems import InputError, Problem
from warehouse._reading import limits
from warehouse._reading.decoding import Decoder
from warehouse._reading.grid import Batch, Grid, Irregular, Record, batch_rows
from warehouse._reading.layout import (
    FOOT_RECORDS,
    TOP_RECORDS,
    body_of,
    footer_length,
    in_batches,
    is_filled,
    layout_of,
)
from warehouse._reading.numbers import Notation, marks_shown
from warehouse._reading.packing import Content, scratch_copy
from warehouse._reading.source import TableSource

QUICK_FROM_BYTES = 200_000
"""Below this size, starting DuckDB takes longer than reading the file."""
# In the order of preference: the commas of names and numbers can be as regular as a delimiter.
_DELIMITERS = "\t|;,"
_SPELLED = {"\\t": "\t", "tab": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
# Fed to the reader after the last line: an open quote would swallow it.
_END = "\ue000\ue001\ue002"
_DUCKDB = {"autoinstall_known_extensions": False, "autoload_known_extensions": False, "threads": 1}


@dataclass
class _Survey:
    """What one pass over the bytes tells."""

    lines: int = 0
    empty: list[int] = field(default_factory=list)
    foot: deque[tuple[int, bytes]] = field(default_factory=lambda: deque(maxlen=2))
    """The last blocks, each with the number of lines before it."""


class DelimitedGrid(Grid):
    def __init__(self, content: Content, source: TableSource, headed: bool) -> None:
        self.content, self.source = content, source
        wanted = TOP_RECORDS + (source.header_row or 0)
        decoder = Decoder(content, source.encoding)
        if decoder.encoding in (None, "utf-8-sig"):
            _refuse_other_formats(content.start(), content.file)
        lines = list(islice(_lines(decoder, 1 << 16), wanted))
        self.delimiter = _stated_delimiter(source, lines) or _likeliest_delimiter(lines)
        self.top = _leniently(lines, self.delimiter)
        self.layout = layout_of(self.top, source, headed)
        self.names, self.header_row = self.layout.names, self.layout.header_row
        body = (record for record in self.top if record.row >= self.layout.first_row)
        shown = marks_shown(cell for record in body for cell in record.cells[:200])
        usual = "." if self.delimiter in ", " else None
        self.notation = Notation(content.file, source.decimal, usual, shown, source.missing)

    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        decoder = Decoder(self.content, self.source.encoding)
        notes += self.layout.notes
        records = self._records(_lines(decoder, 1 << 20))
        yield from in_batches(body_of(records, self.layout, self.source, notes), positions)
        notes += decoder.notes()

    def _records(self, lines: Iterable[str]) -> Iterator[Record]:
        skipped = self.layout.first_row - 1
        reader = _reader(chain(islice(lines, skipped, None), [_END]), self.delimiter)
        row = skipped + 1
        with suppress(csv.Error):
            for cells in reader:
                if cells == [_END]:
                    return
                following = skipped + reader.line_num + 1
                if following > row + 1 and self._swallows_records(cells):
                    break
                if is_filled(cells):
                    yield Record(row, cells)
                row = following
        remedy = 'Close it, or remove it. A quote inside quotes is written twice: "".'
        raise InputError(Problem("a quote is never closed", remedy, self.content.file, (row,)))

    def _swallows_records(self, cells: list[str]) -> bool:
        """Whether a value that spans lines is really several records after a stray quote."""
        least = max(len(self.names) - 1, 2)
        spanning = [cell for cell in cells if "\n" in cell]
        return any(c.endswith(_END) or c.count(self.delimiter) >= least for c in spanning)

    def quick_batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        is_small = self.content.path.stat().st_size < QUICK_FROM_BYTES
        if is_small or self.delimiter == " " or not self.delimiter.isascii():
            raise Irregular
        decoder = Decoder(self.content, self.source.encoding)
        survey = self._survey(decoder, len(positions))
        notes += self.layout.notes
        is_record = np.ones(survey.lines + 1, bool)
        is_record[: self.layout.first_row] = is_record[survey.empty] = False
        foot = self._foot(survey)
        footer = foot[len(foot) - footer_length(foot, self.layout, self.source, notes) :]
        is_record[[record.row for record in footer]] = False
        rows = np.flatnonzero(is_record)
        is_clean = self.header_row == 1 and len(rows) == survey.lines - 1 and decoder.is_verbatim
        with ExitStack() as stack:
            path = self.content.path
            if not is_clean:
                copy = scratch_copy(self._only(is_record), "table.csv", self.content.file)
                path = stack.enter_context(copy)
            done = 0
            for batch in self._from_duckdb(path, is_clean, positions):
                if done + len(batch) > len(rows):
                    raise Irregular
                yield Batch(rows[done : done + len(batch)], batch.columns, len(rows))
                done += len(batch)
        # Fewer records than lines: some value spans lines, so the row numbers were wrong.
        if done != len(rows):
            raise Irregular
        notes += decoder.notes()

    def _survey(self, decoder: Decoder, columns_read: int) -> _Survey:
        survey, delimiter = _Survey(), re.escape(self.delimiter.encode())
        blank = rb'(?:" *")?(?:(?!%b)[ \t\f\v]|\xc2\xa0)*+' % delimiter
        empty_line = re.compile(rb"\n%b(?:%b%b)*+(?=\n)" % (blank, delimiter, blank))
        padded_quote = re.compile(rb'"(?:(?<=[\n%b] ")|(?<=  "))' % delimiter)
        for block in decoder.blocks():
            limits.check_rows(decoder.lines - 1, columns_read, self.content.file)
            text, row, counted = b"\n" + block, decoder.lines, 0
            if b'"' in text and b' "' in text and padded_quote.search(text):
                raise Irregular
            for match in empty_line.finditer(text):
                row += text.count(b"\n", counted, match.start() + 1)
                counted = match.start() + 1
                survey.empty.append(row)
            survey.foot.append((decoder.lines, block))
        survey.lines = decoder.lines
        return survey

    def _foot(self, survey: _Survey) -> list[Record]:
        lines = b"".join(block for _, block in survey.foot).split(b"\n")[:-1]
        foot: list[Record] = []
        rows = range(survey.lines, self.layout.first_row - 1, -1)
        for row, line in zip(rows, reversed(lines), strict=False):
            if line.count(b'"') % 2:
                raise Irregular
            foot += [Record(row, r.cells) for r in _leniently([line.decode()], self.delimiter)]
            if len(foot) == FOOT_RECORDS:
                break
        return foot[::-1]

    def _only(self, is_record: NDArray[np.bool_]) -> Iterator[bytes]:
        decoder = Decoder(self.content, self.source.encoding)
        for block in decoder.blocks():
            kept = is_record[decoder.lines + 1 :][: block.count(b"\n")]
            if kept.all():
                yield block
            else:
                lines = zip(block.split(b"\n"), kept.tolist(), strict=False)
                yield b"".join(line + b"\n" for line, keep in lines if keep)

    def _from_duckdb(
        self, path: Path, has_header: bool, positions: Sequence[int]
    ) -> Iterator[pa.RecordBatch]:
        columns = ", ".join(f"c{i}: 'VARCHAR'" for i in range(self.layout.fields))
        query = f"""
            SELECT {", ".join(f"c{i}" for i in positions) or "c0"}
            FROM read_csv(
                ?, delim = ?, header = ?, columns = {{{columns}}}, quote = '"', escape = '"',
                auto_detect = false, strict_mode = true, compression = 'none',
                hive_partitioning = false, buffer_size = {4 * limits.MAX_LINE_BYTES}
            )"""
        arguments = [glob.escape(str(path.resolve())), self.delimiter, has_header]
        try:
            with duckdb.connect(config=dict(_DUCKDB)) as connection:
                connection.execute("SET enable_progress_bar = false")
                result = connection.sql(query, params=arguments)
                yield from result.to_arrow_reader(batch_rows(len(positions)))
        except (duckdb.Error, pa.ArrowException, OSError, UnicodeError) as error:
            raise Irregular from error


def _lines(decoder: Decoder, block_size: int) -> Iterator[str]:
    for block in decoder.blocks(block_size):
        yield from (line + "\n" for line in block.decode().split("\n")[:-1])


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))
    if delimiter == " ":
        lines = (line.strip() + "\n" if line != _END else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _leniently(lines: Sequence[str], delimiter: str) -> list[Record]:
    reader, records, row = _reader(lines, delimiter), [], 1
    with suppress(csv.Error):
        for cells in reader:
            if is_filled(cells):
                records.append(Record(row, cells))
            row = reader.line_num + 1
    return records


def _stated_delimiter(source: TableSource, lines: Sequence[str]) -> str | None:
    if source.delimiter is None:
        for_excel = re.fullmatch(r'"?sep=([^"\w])"?\n', lines[0], re.IGNORECASE) if lines else None
        return for_excel[1] if for_excel else None
    delimiter = _SPELLED.get(source.delimiter.lower(), source.delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        fault = f"{source.delimiter!r} cannot be the delimiter"
        raise InputError(Problem(fault, 'Give one character, or "tab".', source.path.name))
    return delimiter


def _likeliest_delimiter(lines: Sequence[str]) -> str:
    """The one that splits the most lines into the same number of fields."""

    def regular_lines(delimiter: str) -> int:
        widths = Counter(len(record.cells) for record in _leniently(lines, delimiter))
        return max((count for width, count in widths.items() if width > 1), default=0)

    counts = {delimiter: regular_lines(delimiter) for delimiter in _DELIMITERS}
    best = max(counts, key=lambda delimiter: counts[delimiter])
    if not counts[best] and regular_lines(" ") == sum(bool(line.strip()) for line in lines) > 1:
        return " "
    return best if counts[best] > 1 or counts[best] > counts[","] else ","


def _refuse_other_formats(opening: bytes, file: str) -> None:
    start = opening.decode("utf-8-sig", "replace").lstrip()
    remedy = "Export the table as CSV, xlsx or Parquet."
    if start.startswith("version https://git-lfs"):
        fault, remedy = "this is a Git LFS pointer", "Fetch the file itself with `git lfs pull`."
    elif re.match(r"<(!doctype|html|\?xml|table)", start, re.IGNORECASE):
        fault = "this is a web page or XML, not a table"
    elif re.match(r'(\[\s*)?\{\s*"', start):
        fault = "this is JSON, not a table"
    elif start.startswith("%PDF") or len(set(re.findall(r"[\x01-\x08\x0e-\x19]", start))) > 3:
        fault = "this is not a table in a known format"
    else:
        return
    raise InputError(Problem(fault, remedy, file))
