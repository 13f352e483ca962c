"""A table of area columns, reduced to one record for each id."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from warehouse._ingest.cells import (
    ABSENT,
    Cells,
    Fault,
    Positions,
    first_of,
    keys_of,
    positions_in,
    read_as,
    spelled,
    where,
)
from warehouse._ingest.findings import Findings
from warehouse._problems import InputError, listed
from warehouse._reading.cdl import read_cdl
from warehouse._reading.table import Table
from warehouse._study.analysis import Column
from warehouse._study.geography import AreaTable, CdlSource, Crosswalk


@dataclass(frozen=True)
class KeyedTable:
    """The rows of a file, each with the key of the area it belongs to."""

    source: AreaTable
    table: Table
    ids: list[Cells]
    keys: pd.Categorical

    def cells(self, column: Column) -> Cells:
        return Cells.of(self.table, self.source.columns.get(column.name, column.name), column.kind)

    def duplicates(self, record: Positions) -> list[Fault]:
        """Rows that share a record, given each row's record, where the source does not add up."""
        shared = where(pd.Series(record).duplicated(keep=False) & (record != ABSENT))
        if self.source.sum or not len(shared):
            return []
        remedy = "Keep one row for each id: select with `keep`, or add up with `sum = true`."
        names = spelled(self.ids, shared)
        return [Fault(self.ids[0], shared, "the id {} is repeated", remedy, names)]


def read_keyed(
    source: AreaTable, columns: Sequence[Column], recode: dict[str, str], findings: Findings
) -> KeyedTable:
    if isinstance(source, CdlSource):
        table = findings.record(source.path, read_cdl(source))
    else:
        in_file = [replace(c, name=source.columns.get(c.name, c.name)) for c in columns]
        id_columns = [Column(name, "text") for name in source.id]
        table = findings.read(source, **read_as(id_columns + in_file))
    ids = [Cells.of(table, name) for name in source.id]
    return KeyedTable(source, table, ids, keys_of(ids, recode))


def through(
    keyed: KeyedTable, crosswalk: Crosswalk, recode: dict[str, str], findings: Findings
) -> KeyedTable:
    """Give each row of smaller units the key of the area that holds it."""
    table = findings.read(crosswalk, texts=list(dict.fromkeys(crosswalk.id + crosswalk.area)))
    ids = [Cells.of(table, name) for name in crosswalk.id]
    areas = keys_of([Cells.of(table, name) for name in crosswalk.area], recode)
    links = pd.DataFrame({"unit": keys_of(ids, recode), "area": areas}).dropna().drop_duplicates()
    split = links.index[links["unit"].duplicated(keep=False)].to_numpy()
    if len(split):
        fault = "{} lies in more than one area"
        remedy = "Select one year or definition with `keep`."
        raise InputError(Fault(ids[0], split, fault, remedy, spelled(ids, split)).problem())
    units = pd.Index(links["unit"].astype("str"))
    link = positions_in(units, keyed.keys)
    lacking = np.setdiff1d(np.arange(len(units)), link)
    if len(lacking):
        names = listed(spelled(ids, links.index[lacking].to_numpy()))
        findings.warn(
            "units_not_in_join",
            f"{keyed.table.file} has no row for {len(lacking):,} of the units in {table.file}, "
            f"which add nothing to their areas: {names}.",
            len(lacking),
        )
    source = keyed.source.model_copy(update={"sum": True})
    return replace(keyed, source=source, keys=links["area"].array.take(link, allow_fill=True))


def one_per_record(
    keyed: KeyedTable, column: Column, record: Positions, count: int, findings: Findings
) -> tuple[Cells, list[Fault]]:
    """A column for `count` records, given each row's record. Faults refer to the file's rows."""
    source, cells = keyed.source, keyed.cells(column)
    # Unmatched rows go to a spare record at the end.
    groups = np.where(record == ABSENT, count, record)
    first = first_of(np.append(groups, count))[:count]
    first[first >= len(groups)] = ABSENT
    fill = source.fill if cells.is_number else None
    if fill is not None:
        blank = cells.values.isna() & ~cells.values.index.isin(cells.unreadable.index)
        cells = replace(cells, values=cells.values.mask(blank, fill))
        if filled := int((blank & (record != ABSENT)).sum() + (first == ABSENT).sum()):
            message = f"{cells.file}: {fill:g} stands in for {filled:,} missing {cells.column!r}."
            findings.warn("filled", message, filled)
    result = cells.take(first)
    result, faults = (
        _added_up(cells, result, groups, column, source) if source.sum else (result, [])
    )
    if fill is not None:
        result = replace(result, values=result.values.mask(first == ABSENT, fill))
    return result, faults


def _added_up(
    cells: Cells, firsts: Cells, groups: Positions, column: Column, source: AreaTable
) -> tuple[Cells, list[Fault]]:
    count = len(firsts.rows)
    grouped = cells.values.groupby(groups)
    faults = []
    if cells.is_number and not {column.name, cells.column} & set(source.repeated):
        values = grouped.sum(skipna=False)
    else:
        values = grouped.first()
        differing = where((grouped.transform("nunique") > 1) & (groups < count))
        remedy = "Make them agree, or select rows with `keep`."
        faults.append(Fault(cells, differing, "rows of one area differ", remedy))
    bad = cells.unreadable[groups[cells.unreadable.index] < count]
    faults.append(Fault(cells, bad.index.to_numpy(), "{} is not a number", "Correct it.", bad))
    result = replace(firsts, values=values.reindex(range(count)), unreadable=bad.iloc[:0])
    return result, [fault for fault in faults if len(fault.positions)]
