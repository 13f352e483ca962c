"""Lists of neighbouring areas."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from warehouse._problems import InputError, Problem, listed
from warehouse._reading.grid import Grid
from warehouse._reading.numbers import is_number, means_no_value
from warehouse._reading.table import Table
from warehouse._reading.tables import Request, open_grid, read_grid
from warehouse._study.geography import NeighbourSource

_NEIGHBOUR = re.compile(r"neigh|adj|^(to|j|nbr|nb|target|dest.*)$|^to[_ ]|[_ ]to$", re.IGNORECASE)
_WEIGHT = re.compile(r"weight|proximity|^(w|wt|wgt|w_?ij)$", re.IGNORECASE)
_ID = re.compile(r"fips|geoid|nuts|code|(?<![a-z])id(?![a-z])", re.IGNORECASE)
_AREA = re.compile(r"(from|i|source|origin|focal|area|county|region|district)[_ ]?(\d|a|b)?", re.I)
_LABEL = re.compile(r"name|label|^column_1$", re.IGNORECASE)


@dataclass(frozen=True)
class _Columns:
    area: str
    neighbour: str
    weight: str | None = None
    in_blocks: bool = False
    """An area is named on the first of its rows only."""


def read_neighbours(source: NeighbourSource) -> Table:
    """`area` and `neighbour` in `texts` and `weight` in `numbers`, one record for each pair."""
    grid, notes = open_grid(source), []
    if source.header_row is None and not _has_header(grid):
        grid = open_grid(source, headed=False)
        columns = _by_position(grid, source.path.name)
    else:
        columns = _by_name(grid.names, source.path.name)
        used = (columns.area, columns.neighbour, columns.weight)
        unused = [name for name in grid.names if name not in used and not _LABEL.search(name)]
        if unused and not columns.weight:
            names = listed(map(repr, unused))
            notes.append(f"All pairs weigh 1: no column is named 'weight'. Not used: {names}.")
    weights = [columns.weight] if columns.weight else []
    table = read_grid(grid, source, Request(weights, [columns.area, columns.neighbour]))
    area, neighbour = table.texts[columns.area], table.texts[columns.neighbour]
    if columns.in_blocks:
        area = area.ffill()
    if len(nameless := table.rows[(area.isna() & neighbour.notna()).to_numpy()]):
        rows = tuple(nameless.tolist())
        raise InputError(Problem("the area's id is missing", "Fill it in.", table.file, rows))
    unreadable = {"weight": table.unreadable[weights[0]]} if table.unreadable else {}
    weight = np.ones(len(area))
    if columns.weight and (unreadable or table.numbers[columns.weight].notna().any()):
        weight = table.numbers[columns.weight].to_numpy()
    return Table(
        table.file,
        table.rows,
        pd.DataFrame({"weight": weight}),
        pd.DataFrame({"area": area, "neighbour": neighbour}),
        unreadable,
        (*table.notes, *notes),
    )


def names_pairs(header: Sequence[str]) -> bool:
    """Whether column names are plainly those of a list of neighbours."""
    return 2 <= len(header) <= 6 and any(_NEIGHBOUR.search(name) for name in header)


def _has_header(grid: Grid) -> bool:
    """In doubt there is none: names read as ids match no area and are reported, not lost."""
    if grid.header_row is None:
        return True
    if any(map(is_number, grid.names)) and len(grid.names) <= 4:
        return False
    below = [record.cells for record in grid.top if record.row > grid.header_row]
    for i, name in enumerate(grid.names):
        cells = [cells[i].strip() for cells in below if i < len(cells) and cells[i].strip()]
        is_word = not (is_number(name) or means_no_value(name) or name == f"column_{i + 1}")
        if is_word and cells and sum(map(is_number, cells)) > len(cells) / 2:
            return True
    if any(map(is_number, grid.names)):
        return True
    values = {cell.strip() for cells in below for cell in cells}
    return not values & set(grid.names) and any(
        _NEIGHBOUR.search(name) or _ID.search(name) or _AREA.fullmatch(name) for name in grid.names
    )


def _by_position(grid: Grid, file: str) -> _Columns:
    body = [record.cells for record in grid.top]
    width = max(i + 1 for cells in body for i, cell in enumerate(cells) if cell.strip())
    names = grid.names[:width]
    if len(names) == 4 and any(len(cells) > 2 and cells[2].strip()[:1].isalpha() for cells in body):
        return _Columns(names[1], names[3], in_blocks=True)
    if len(names) not in (2, 3):
        raise _not_pairs(len(names), file)
    return _Columns(names[0], names[1], names[2] if len(names) == 3 else None)


def _by_name(header: Sequence[str], file: str) -> _Columns:
    weight = next((name for name in header if _WEIGHT.search(name)), None)
    names = [name for name in header if name != weight]
    if len(names) < 2 or sum(map(is_number, names)) > 2:
        raise _not_pairs(len(header), file)
    unlabelled = [name for name in names if not _LABEL.search(name)]
    names = unlabelled if len(unlabelled) > 1 else names
    coded = [name for name in names if _ID.search(name)]
    known = [n for n in names if n in coded or _NEIGHBOUR.search(n) or _AREA.fullmatch(n)]
    first, second = next(found for found in (coded, known, names) if len(found) > 1)[:2]
    if _NEIGHBOUR.search(first) and not _NEIGHBOUR.search(second):
        first, second = second, first
    return _Columns(first, second, weight)


def _not_pairs(width: int, file: str) -> InputError:
    fault = f"a table of {width} column{'s' * (width != 1)} is not a list of neighbours"
    remedy = "Give one row for each pair: two ids, and optionally a weight."
    return InputError(Problem(fault, remedy, file))
