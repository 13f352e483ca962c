"""One geography: its areas, their states, and the columns that its analyses ask for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from warehouse._ids import area_key, canonical, is_state_and_county
from warehouse._ingest.cells import (
    ABSENT,
    Cells,
    Fault,
    Positions,
    checked,
    faults_of,
    first_of,
    keys_of,
    natural_order,
    positions_in,
    spelled,
    where,
)
from warehouse._ingest.findings import Findings, StateProblems
from warehouse._ingest.keyed import KeyedTable, one_per_record, read_keyed, through
from warehouse._problems import InputError, Problem, counted, listed, suggestion
from warehouse._reading.cdl import cdl_uses
from warehouse._reading.tables import find_column, read_header
from warehouse._study.analysis import Column
from warehouse._study.geography import AreaJoin, AreaTable, CdlSource, Derived, Geography

ONE_UNIT = "all"


@dataclass
class Areas:
    """The areas in the order of their keys. Arrays have one entry an area."""

    name: str
    geography: Geography
    keys: pd.Index
    ids: pd.Series
    state: Positions
    state_names: list[str]
    recode: dict[str, str]
    derived: dict[str, Derived]
    labels: pd.Series = field(default_factory=pd.Series)
    size: np.ndarray | None = None
    cells: dict[tuple[str, str], Cells] = field(default_factory=dict)
    column_problems: dict[str, StateProblems] = field(default_factory=dict)
    """Faults met in adding a column up; they concern only the analyses that use it."""
    problems: StateProblems = field(default_factory=lambda: defaultdict(list))
    """Faults that concern every analysis."""

    def states_of(self, cells: Cells) -> Positions:
        """The position among the states of each value of a state column, or `ABSENT`."""
        return positions_in(pd.Index([canonical(s) for s in self.state_names]), keys_of([cells]))

    def add_problems(self, found: StateProblems) -> None:
        for state, problems in found.items():
            self.problems[state].extend(problems)


def derived_columns(geography: Geography) -> dict[str, Derived]:
    uses = cdl_uses(geography.cdl) if geography.cdl else []
    shares = {f"{use}_share": Derived(sum=(use,), per=("cdl_total",)) for use in uses}
    return shares | geography.derived


def source_columns(columns: Sequence[Column], derived: dict[str, Derived]) -> list[Column]:
    """The columns to read from files: a derived column is replaced by its sources."""
    plain = [column for column in columns if column.name not in derived]
    return plain + [
        Column(name, blank=column.blank)
        for column in columns
        if (rule := derived.get(column.name))
        for name in rule.sum + rule.per
    ]


def read_areas(
    name: str, geography: Geography, columns: Sequence[Column], findings: Findings
) -> Areas:
    recode = {
        area_key(old): area_key(new) for new, olds in geography.recode.items() for old in olds
    }
    derived = derived_columns(geography)
    joins = [*geography.join, *([geography.cdl] if geography.cdl else [])]
    wanted = source_columns(columns, derived)
    wanted += [Column(geography.size)] if geography.size else []
    wanted += [Column(text, "text") for join in joins for text in join.on]
    label = [Column(geography.label, "text")] if geography.label else []
    shares = _shared_out(wanted + label, [geography, *joins], derived, findings)
    state = [Column(geography.state, "text")] if geography.state else []
    own = read_keyed(geography, shares[0] + state, recode, findings)
    areas = _skeleton(name, geography, own, recode, findings)
    _attach(areas, own, [c for c in shares[0] if c in wanted], areas.keys, findings)
    for join, share in zip(joins, shares[1:], strict=True):
        with findings.carrying_on():
            _join(areas, join, share, findings)
    if label and label[0] in shares[0]:
        areas.labels = own.cells(label[0]).values.iloc[_leading_rows(areas.keys, own)]
    elif label and (label[0].name, "text") in areas.cells:
        areas.labels = areas.cells[label[0].name, "text"].values
    else:
        areas.labels = areas.ids
    areas.labels = areas.labels.astype("str").reset_index(drop=True).fillna(areas.ids)
    if geography.size and (size := areas.cells.get((geography.size, "number"))):
        values, faults = checked(size, Column(geography.size, minimum=0), areas.ids)
        zero = Fault(
            size, where(values == 0), "the size is zero", "Correct it, or `drop` the area."
        )
        areas.add_problems(findings.by_state([*faults, zero], areas.state))
        areas.add_problems(areas.column_problems.get(geography.size, {}))
        areas.size = values.to_numpy() * geography.size_scale
    return areas


def _shared_out(
    columns: Sequence[Column],
    sources: Sequence[AreaTable],
    derived: dict[str, Derived],
    findings: Findings,
) -> list[list[Column]]:
    """Which file supplies each column: one that renames to it, the areas table, or one join."""
    headers = []
    problems: list[Problem] = []
    for source in sources:
        try:
            header = cdl_uses(source) if isinstance(source, CdlSource) else read_header(source)
        except InputError as error:
            problems += error.problems
        else:
            renamed = {find_column(old, header) for old in source.columns.values()}
            kept = source.id if source is sources[0] else ()
            headers.append([name for name in header if name not in renamed or name in kept])
    if problems:
        raise InputError(*problems)
    shares: list[list[Column]] = [[] for _ in sources]
    for column in columns:
        holders = [i for i, source in enumerate(sources) if column.name in source.columns]
        holders = holders or [i for i, h in enumerate(headers) if find_column(column.name, h)]
        files = [sources[i].path.name for i in holders]
        if not holders:
            known = [*derived, *(n for h in headers for n in h)]
            known += [n for source in sources for n in source.columns]
            others = " here or in the joined files" if len(sources) > 1 else ""
            fault = f"there is no column {column.name!r}{others}"
            problems.append(Problem(fault, suggestion(column.name, known), sources[0].path.name))
        elif len(holders) > 1 and holders[0] != 0:
            remedy = 'Rename it in one join: columns = { new = "old" }.'
            problems.append(Problem(f"column {column.name!r} is in {listed(files)}", remedy))
        else:
            shares[holders[0]].append(column)
            if len(holders) > 1:
                message = f"Column {column.name!r} is in {listed(files)}; {files[0]} supplies it."
                findings.note("input", message)
    if problems:
        raise InputError(*problems)
    return shares


def _leading_rows(keys: pd.Index, own: KeyedTable) -> Positions:
    """The row that speaks for each area: the first whose id was not recoded, or else the first."""
    recoded = positions_in(keys, keys_of(own.ids)) == ABSENT
    record = positions_in(keys, own.keys)
    order = np.argsort(recoded, kind="stable")
    order = order[record[order] != ABSENT]
    return order[first_of(record[order])]


def _skeleton(
    name: str, geography: Geography, own: KeyedTable, recode: dict[str, str], findings: Findings
) -> Areas:
    keys = pd.Index(sorted(own.keys.categories, key=natural_order), dtype="str")
    if keys.empty:
        raise InputError(Problem("there are no areas", "Check `keep` and `id`.", own.table.file))
    leading = _leading_rows(keys, own)
    faults = [fault for part in own.ids for fault in faults_of(part, Column(part.column, "text"))]
    row_state, state_names = np.zeros(len(own.keys), np.int64), [ONE_UNIT]
    record = positions_in(keys, own.keys)
    if geography.state:
        cells = own.cells(Column(geography.state, "text"))
        states, blanks = checked(cells, Column(geography.state, "category"))
        findings.lookalikes(cells)
        if blanks:
            raise InputError(*(fault.problem() for fault in blanks))
        row_state, state_names = states.cat.codes.to_numpy(np.int64), list(states.cat.categories)
        strays = where((row_state != row_state[leading][record]) & (record != ABSENT))
        remedy = "Give `id` the state's column too, if ids repeat from state to state."
        if len(strays):
            names = spelled(own.ids, strays)
            fault = Fault(cells, strays, "the id {} is also in another state", remedy, names)
            raise InputError(fault.problem())
    ids = _published_ids(geography, own, leading)
    derived = derived_columns(geography)
    areas = Areas(name, geography, keys, ids, row_state[leading], state_names, recode, derived)
    areas.add_problems(findings.by_state(faults + own.duplicates(record), row_state))
    return areas


def _published_ids(geography: Geography, own: KeyedTable, leading: Positions) -> pd.Series:
    """Ids as spelled. Parts are run together where their widths keep them apart."""
    parts = [part.values.iloc[leading].astype("str").tolist() for part in own.ids]
    ids = list(zip(*parts, strict=True))
    if len(parts) == 1 or all(len(set(map(len, part))) == 1 for part in parts):
        texts = ["".join(id_) for id_ in ids]
    elif all(is_state_and_county([canonical(part) for part in id_]) for id_ in ids):
        texts = [area_key(*id_).zfill(5) for id_ in ids]
    else:
        texts = ["/".join(id_) for id_ in ids]
    new_id = {area_key(old): new for new, olds in geography.recode.items() for old in olds}
    return pd.Series([new_id.get(area_key(*i), t) for i, t in zip(ids, texts, strict=True)])


def _join(areas: Areas, join: AreaJoin, columns: Sequence[Column], findings: Findings) -> None:
    keyed = read_keyed(join, columns, areas.recode, findings)
    if join.through:
        keyed = through(keyed, join.through, areas.recode, findings)
    targets = areas.keys
    if join.on:
        if later := [name for name in join.on if (name, "text") not in areas.cells]:
            fault = f"`on` names {listed(later)}, which no earlier table has"
            raise InputError(Problem(fault, "Reorder the joins.", keyed.table.file))
        parts = [areas.cells[name, "text"] for name in join.on]
        targets = pd.Index(keys_of(parts, areas.recode).astype("str"))
    record = _attach(areas, keyed, columns, targets, findings)
    unmatched = spelled(keyed.ids, where(record == ABSENT)).unique()
    file, own_file = keyed.table.file, areas.geography.path.name
    if (record == ABSENT).all():
        fault = f"no id matches {own_file}: compare {listed(unmatched)} with {listed(areas.ids)}"
        raise InputError(Problem(fault, "Check `id` for both tables.", file))
    findings.unmatched(file, unmatched, matched=len(targets))
    lacking = areas.ids[~targets.isin(keyed.keys.dropna().unique())]
    if len(lacking):
        message = f"{file} has no row for {counted(len(lacking), 'area')}: {listed(lacking)}."
        findings.warn("areas_not_in_join", message, len(lacking))


def _attach(
    areas: Areas,
    keyed: KeyedTable,
    columns: Sequence[Column],
    targets: pd.Index,
    findings: Findings,
) -> Positions:
    """Line a table's columns up with the areas, whose keys in it are `targets`."""
    records = targets.dropna().unique()
    record, of_area = positions_in(records, keyed.keys), records.get_indexer(targets)
    record_state = np.full(len(records) + 1, ABSENT)
    record_state[of_area[of_area != ABSENT]] = areas.state[of_area != ABSENT]
    if keyed.source is not areas.geography:
        areas.add_problems(findings.by_state(keyed.duplicates(record), record_state[record]))
    for name, kind in dict.fromkeys((column.name, column.kind) for column in columns):
        cells, faults = one_per_record(keyed, Column(name, kind), record, len(records), findings)
        areas.cells[name, kind] = cells.take(of_area)
        areas.column_problems[name] = findings.by_state(faults, record_state[record])
    return record
