"""Worksheets of Excel and OpenDocument workbooks."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile, is_zipfile

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetVisibleEnum

from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading import limits
from warehouse._reading.grid import Batch, Grid, Record
from warehouse._reading.layout import TOP_RECORDS, body_of, in_batches, is_filled, layout_of
from warehouse._reading.numbers import Notation
from warehouse._reading.packing import Content, damaged
from warehouse._reading.source import TableSource
from warehouse._reading.texts import folded, text_of

_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


class WorkbookGrid(Grid):
    def __init__(self, content: Content, source: TableSource, headed: bool) -> None:
        self.source = source
        names_member = content.member and folded(source.sheet or "") in folded(content.member)
        status = content.path.stat()
        version = (status.st_mtime_ns, status.st_size)
        self.sheet = _sheet(content, None if names_member else source.sheet, version)
        self.top = list(islice(self._records(), TOP_RECORDS + (source.header_row or 0)))
        self.layout = layout_of(self.top, source, headed)
        self.names, self.header_row = self.layout.names, self.layout.header_row
        self.notation = Notation(content.file, source.decimal or ".", missing=source.missing)

    def batches(self, positions: Sequence[int], notes: list[str]) -> Iterator[Batch]:
        notes += [f"Read from sheet {self.sheet.name!r}.", *self.layout.notes]
        return in_batches(body_of(self._records(), self.layout, self.source, notes), positions)

    def _records(self) -> Iterator[Record]:
        if self.sheet.start is None:
            return
        for row, values in enumerate(self.sheet.iter_rows(), 1):
            if is_filled(cells := [self._text(value) for value in values]):
                yield Record(row, cells)

    def _text(self, value: object) -> str:
        # True numbers must survive the reading of numbers that were typed as text.
        if self.source.decimal == "," and isinstance(value, float):
            return text_of(value).replace(".", ",")
        return text_of(value)


@lru_cache(maxsize=2)
def _sheet(content: Content, name: str | None, version: tuple[int, int]) -> Any:
    """Cached, since a sheet can only be parsed whole, and its header is asked for first."""
    with content.on_disk() as path:
        try:
            _check_size(path, content.file)
            with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
                return _chosen(workbook, name, content.file)
        except PasswordError:
            remedy = "Save a copy without one."
            raise InputError(Problem("the workbook has a password", remedy, content.file)) from None
        except (CalamineError, BadZipFile, OSError) as error:
            raise damaged(content.file, error) from error


def _chosen(workbook: CalamineWorkbook, name: str | None, file: str) -> Any:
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
        fault = f"several sheets hold tables: {listed(repr(sheet.name) for sheet in tables)}"
        raise InputError(Problem(fault, f'Choose one, as in sheet = "{tables[0].name}".', file))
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
                    width = sum(26**i * (c - 64) for i, c in enumerate(reversed(extent[1])))
                    cells = width * int(extent[2])
                    limits.refuse_over(cells, limits.MAX_SHEET_CELLS, "sheet cells", file, remedy)
