"""Worksheets of Excel and OpenDocument workbooks."""

import posixpath
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile, is_zipfile

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetVisibleEnum,
)

from warehouse._problems import InputError, Problem, suggestion
from warehouse._reading import limits
from warehouse._reading.grid import Batch, Grid, Record
from warehouse._reading.layout import TOP_RECORDS, body_of, in_batches, is_filled, layout_of
from warehouse._reading.numbers import EITHER, Notation, marks_shown
from warehouse._reading.packing import Content, SeveralTables, damaged
from warehouse._reading.source import TableSource
from warehouse._reading.texts import folded, text_of

_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FAULTY_CELL = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?:'
    rb'[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]+)</v>'
    rb'|(?![^>]* t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>)'
)


@dataclass(frozen=True)
class _Sheet:
    cells: CalamineSheet
    faults: dict[int, dict[int, str]]
    """Errors and uncalculated formulas, by row and column. Calamine reads them as blanks."""

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        if self.cells.start is None:
            return
        left = self.cells.start[1]
        for row, values in enumerate(self.cells.iter_rows(), 1):
            for column, text in self.faults.get(row, {}).items():
                if left < column <= left + len(values):
                    values[column - left - 1] = text
            yield row, values


class WorkbookGrid(Grid):
    def __init__(self, content: Content, source: TableSource, headed: bool) -> None:
        self.source = source
        names_member = content.member and folded(source.sheet or "") in folded(content.member)
        status = content.path.stat()
        version = (status.st_mtime_ns, status.st_size)
        self.sheet = _sheet(content, None if names_member else source.sheet, version)
        top_rows = islice(self.sheet.rows(), 10 * TOP_RECORDS)
        shown = marks_shown(v for _, values in top_rows for v in values if isinstance(v, str))
        self.decimal = source.decimal or ("," if shown[","] > shown["."] + shown[EITHER] else ".")
        self.top = list(islice(self._records(), TOP_RECORDS + (source.header_row or 0)))
        self.layout = layout_of(self.top, source, headed)
        self.names, self.header_row = self.layout.names, self.layout.header_row
        self.notation = Notation(content.file, self.decimal, missing=source.missing)

    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        notes += [f"Read from sheet {self.sheet.cells.name!r}.", *self.layout.notes]
        if self.decimal == "," and not self.source.decimal:
            notes.append("Commas in numbers stored as text were read as decimal marks.")
        return in_batches(body_of(self._records(), self.layout, self.source, notes), positions)

    def _records(self) -> Iterator[Record]:
        for row, values in self.sheet.rows():
            if is_filled(cells := [self._text(value) for value in values]):
                yield Record(row, cells)

    def _text(self, value: object) -> str:
        # True numbers must survive the reading of numbers that were typed as text.
        if self.decimal == "," and isinstance(value, float):
            return text_of(value).replace(".", ",")
        return text_of(value)


@lru_cache(maxsize=2)
def _sheet(content: Content, name: str | None, version: tuple[int, int]) -> _Sheet:
    """Cached, since a sheet can only be parsed whole, and its header is asked for first."""
    with content.on_disk() as path:
        try:
            _check_size(path, content.file)
            with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
                cells = _chosen(workbook, name, content.file)
            return _Sheet(cells, _faulty_cells(path, cells.name))
        except PasswordError:
            remedy = "Save a copy without one."
            fault = "the workbook has a password"
            raise InputError(Problem(fault, remedy, content.file)) from None
        except (CalamineError, BadZipFile, OSError, zlib.error, ElementTree.ParseError) as error:
            raise damaged(content.file, error) from error


def _faulty_cells(path: Path, sheet: str) -> dict[int, dict[int, str]]:
    if not is_zipfile(path):
        return {}
    with ZipFile(path) as archive:
        try:
            listing = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            (entry,) = (e for e in listing.iterfind(".//{*}sheet") if e.get("name") == sheet)
            (link,) = (value for key, value in entry.items() if key.endswith("}id"))
            (target,) = (e.attrib["Target"] for e in links if e.get("Id") == link)
            xml = archive.read(posixpath.join("xl", target).lstrip("/"))
        except (KeyError, ValueError):  # not xlsx
            return {}
    faults: dict[int, dict[int, str]] = {}
    if b't="e"' in xml or b"<f" in xml:
        for letters, row, error in _FAULTY_CELL.findall(xml):
            text = error.decode() or "a formula without a saved value"
            faults.setdefault(int(row), {})[_column_number(letters)] = text
    return faults


def _column_number(letters: bytes) -> int:
    return sum(26**i * (letter - ord("A") + 1) for i, letter in enumerate(reversed(letters)))


def _chosen(workbook: CalamineWorkbook, name: str | None, file: str) -> CalamineSheet:
    if name is not None:
        for known in workbook.sheet_names:
            if folded(known) == folded(name):
                return workbook.get_sheet_by_name(known)
        hint = suggestion(name, workbook.sheet_names)
        raise InputError(Problem(f"there is no sheet {name!r}", hint, file))
    shown = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    sheets = [workbook.get_sheet_by_name(known) for known in shown or workbook.sheet_names]
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1]
    if len(tables) > 1:
        raise SeveralTables.among([sheet.name for sheet in tables], "sheet", file)
    if not sheets:
        raise InputError(Problem("the workbook has no sheets", "Export it again.", file))
    return tables[0] if tables else max(sheets, key=lambda sheet: sheet.height)


def _check_size(path: Path, file: str) -> None:
    if not is_zipfile(path):
        return
    remedy = "Save the sheet as CSV."
    with ZipFile(path) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
        limits.refuse_over(unpacked, limits.MAX_IN_MEMORY_BYTES, "bytes unpacked", file, remedy)
        # One stray cell in the far corner would have the whole grid allocated.
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                with archive.open(name) as part:
                    extent = _EXTENT.search(part.read(4096))
                if extent:
                    cells = _column_number(extent[1]) * int(extent[2])
                    limits.refuse_over(cells, limits.MAX_SHEET_CELLS, "sheet cells", file, remedy)
