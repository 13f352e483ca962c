"""The sample file with its joins, as columns lined up with its rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from warehouse._ingest.cells import (
    ABSENT,
    Cells,
    Fault,
    Positions,
    keys_of,
    positions_in,
    read_as,
    spelled,
    where,
)
from warehouse._ingest.findings import Findings
from warehouse._problems import InputError, Problem, counted, listed, suggestion
from warehouse._reading.limits import MAX_REPLICATES, refuse_over
from warehouse._reading.table import Table
from warehouse._reading.tables import find_column, read_header
from warehouse._study.analysis import Column
from warehouse._study.sample import MatchedTable, SampleJoin, SampleSource


@dataclass
class SampleTable:
    source: SampleSource
    rows: Positions
    """The row of each record in the sample's own file."""
    cells: dict[tuple[str, str], Cells] = field(default_factory=dict)
    unmatched: list[Fault] = field(default_factory=list)
    """Rows for which a join has no record."""

    @property
    def file(self) -> str:
        return self.source.path.name

    def texts(self, names: Sequence[str]) -> list[Cells]:
        return [self.cells[name, "text"] for name in names]

    def frame(self) -> pd.DataFrame:
        """Every column that was read, for the warehouse."""
        columns = {name: cells.values for (name, _), cells in self.cells.items()}
        return pd.DataFrame({"_row": self.rows, **columns}, copy=False)


def root_faults(faults: Iterable[Fault]) -> list[Fault]:
    """Without the blanks that an unmatched join leaves, since `unmatched` reports their cause."""
    narrowed = (
        replace(fault, positions=fault.positions[fault.cells.rows[fault.positions] != ABSENT])
        for fault in faults
    )
    return [fault for fault in narrowed if len(fault.positions)]


def replicate_columns(source: SampleSource, patterns: Sequence[str]) -> list[str]:
    """The columns that the names or patterns select, in the order of their numbers."""
    header = read_header(source)
    weight = find_column(source.weight, header) if source.weight else None
    found: list[str] = []
    for pattern in patterns:
        fitting = [h for h in header if fnmatchcase(h.strip().casefold(), pattern.casefold())]
        fitting = [name for name in fitting if name != weight]
        if not fitting:
            fault = f"no column fits the replicate pattern {pattern!r}"
            raise InputError(Problem(fault, suggestion(pattern, header), source.path.name))
        found += sorted(fitting, key=lambda name: [int(n) for n in re.findall(r"[0-9]+", name)])
    found = list(dict.fromkeys(found))
    remedy = "Narrow the `replicates` pattern."
    refuse_over(len(found), MAX_REPLICATES, "replicates", source.path.name, remedy)
    unnumbered = [name for name in found if not re.search(r"[0-9]", name) and name not in patterns]
    if len(found) == 1 or unnumbered:
        fault = f"`replicates` selects {listed(unnumbered or found)}, which is no set of replicates"
        remedy = 'Use a closer pattern, such as "rep[0-9]*", or list the columns.'
        raise InputError(Problem(fault, remedy, source.path.name))
    return found


def read_sample(
    source: SampleSource, columns: Sequence[Column], optional: Sequence[str], findings: Findings
) -> SampleTable:
    """Read the columns, each from the first file that has it, and `optional` text if present."""
    keyed = [*source.join, *source.controls]
    wanted = [*columns, *(Column(name, "text") for join in keyed for name in join.on or join.id)]
    headers = [read_header(table) for table in (source, *source.join)]
    wanted += [Column(name, "text") for name in optional if find_column(name, headers[0])]
    shares: list[list[Column]] = [[] for _ in headers]
    missing = []
    for column in wanted:
        holder = next((i for i, h in enumerate(headers) if find_column(column.name, h)), None)
        if holder is None:
            hint = suggestion(column.name, (name for header in headers for name in header))
            missing.append(Problem(f"there is no column {column.name!r}", hint, source.path.name))
        else:
            shares[holder].append(column)
    if missing:
        raise InputError(*missing)
    own = findings.read(source, **read_as(shares[0]))
    if not len(own.rows):
        raise InputError(Problem("the sample has no rows", "Check `keep` and `drop`.", own.file))
    own_cells: dict[tuple[str, str], Cells] = {
        (c.name, c.kind): Cells.of(own, c.name, c.kind) for c in shares[0]
    }
    sample = SampleTable(source, own.rows, own_cells)
    for join, share in zip(source.join, shares[1:], strict=True):
        table, record = _looked_up(sample, join, share, findings)
        remedy = "Add the row there, correct the id, or set `drop_unmatched = true` on the join."
        if join.drop_unmatched:
            record = record[_drop_unmatched(sample, join, record, findings)]
            remedy = "Add the row there, or correct the id."
        _report_unmatched(sample, join, record, remedy)
        for column in share:
            cells = Cells.of(table, column.name, column.kind)
            sample.cells[column.name, column.kind] = cells.take(record)
    return sample


def matched_records(
    sample: SampleTable, join: MatchedTable, columns: Sequence[Column], findings: Findings
) -> tuple[Table, Positions]:
    """A table with one row for each id, and the record in it that each sample row must have."""
    table, record = _looked_up(sample, join, columns, findings)
    _report_unmatched(sample, join, record, "Add the row there, or correct the id.")
    return table, record


def _looked_up(
    sample: SampleTable, join: MatchedTable, columns: Sequence[Column], findings: Findings
) -> tuple[Table, Positions]:
    table = findings.read(join, **read_as([*(Column(name, "text") for name in join.id), *columns]))
    ids = [Cells.of(table, name) for name in join.id]
    keys = pd.Series(keys_of(ids))
    if len(repeated := where(keys.duplicated(keep=False) & keys.notna())):
        remedy = "Keep one row for each id: select with `keep`, or name more `id` columns."
        fault = Fault(ids[0], repeated, "the id {} is repeated", remedy, spelled(ids, repeated))
        raise InputError(fault.problem())
    if later := [name for name in join.on or join.id if (name, "text") not in sample.cells]:
        message = f"the join needs {listed(later)} from the sample or an earlier join"
        raise InputError(Problem(message, "Reorder the joins, or set `on`.", table.file))
    own_ids = sample.texts(join.on or join.id)
    known = keys.dropna()
    found = positions_in(pd.Index(known.astype("str")), keys_of(own_ids))
    return table, pd.Series([*known.index, ABSENT]).to_numpy()[found]


def _report_unmatched(
    sample: SampleTable, join: MatchedTable, record: Positions, remedy: str
) -> None:
    if len(lacking := where(record == ABSENT)):
        ids = sample.texts(join.on or join.id)
        message = f"{{}} has no row in {join.path.name}"
        sample.unmatched.append(Fault(ids[0], lacking, message, remedy, spelled(ids, lacking)))


def _drop_unmatched(
    sample: SampleTable, join: SampleJoin, record: Positions, findings: Findings
) -> Positions:
    """Narrow the sample, and give the positions kept. A faulty row stays, to be reported."""
    keep = (record != ABSENT) | keys_of(sample.texts(join.on or join.id)).isna()
    for fault in sample.unmatched:
        keep[fault.positions] = True
    kept = where(keep)
    if not len(kept):
        message = f"no row's id is in {join.path.name}"
        raise InputError(Problem(message, "Check the join's `id`, `on` and `keep`.", sample.file))
    findings.note(
        "input",
        f"{sample.file}: {len(kept):,} of {counted(len(keep), 'row')} are left after "
        f"`drop_unmatched` on {join.path.name}.",
    )
    sample.rows = sample.rows[kept]
    sample.cells = {key: cells.take(kept) for key, cells in sample.cells.items()}
    sample.unmatched = [_renumbered(fault, kept) for fault in sample.unmatched]
    return kept


def _renumbered(fault: Fault, kept: Positions) -> Fault:
    positions = np.searchsorted(kept, fault.positions)
    quoted = None if fault.quoted is None else fault.quoted.set_axis(positions)
    return replace(fault, cells=fault.cells.take(kept), positions=positions, quoted=quoted)
