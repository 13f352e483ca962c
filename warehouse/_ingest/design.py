"""The sample's design, checked and split by the states of one geography."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from warehouse._ids import area_key
from warehouse._ingest.areas import Areas
from warehouse._ingest.cells import (
    ABSENT,
    Cells,
    Fault,
    Positions,
    combined,
    faults_of,
    first_of,
    keys_of,
    positions_in,
    spelled,
    where,
)
from warehouse._ingest.findings import Findings, StateProblems
from warehouse._ingest.sample_table import SampleTable, matched_records, root_faults
from warehouse._problems import counted, listed
from warehouse._state_data import Control, Sample
from warehouse._study.analysis import Column
from warehouse._study.sample import ControlTotals, Replication, SampleSource


def design_columns(source: SampleSource) -> list[Column]:
    amounts = [Column(name, minimum=0) for name in (source.weight, source.stratum_size) if name]
    return amounts + [Column(name, "text") for name in source.psu + source.stratum + source.order]


def replicate_rule(source: SampleSource, name: str) -> Column:
    # Successive-difference weights are published with negative values; the others never are.
    return Column(name, minimum=None if source.replicate_method == "sdr" else 0)


@dataclass(frozen=True)
class Design:
    """The whole sample, with the area and state of each row."""

    table: SampleTable
    whole: Sample
    state: Positions
    rows_of_state: dict[int, Positions]
    problems: StateProblems

    def of_state(
        self, state: int, areas: Positions, values: dict[str, pd.Series], replicates: Sequence[str]
    ) -> Sample:
        """One state's rows, numbered afresh so that no other state's rows leave a trace."""
        rows = self.rows_of_state.get(state, np.empty(0, np.int64))
        whole, source = self.whole, self.table.source
        stratum = combined([whole.stratum[rows]])
        psu = combined([whole.psu[rows]])
        leading = rows[first_of(stratum)]
        ids = [cells.values.iloc[leading].tolist() for cells in self.table.texts(source.stratum)]
        weights = None
        if replicates:
            columns = [self.table.cells[name, "number"].values.to_numpy() for name in replicates]
            weights = np.stack([column[rows] for column in columns]).T * source.weight_scale
            if source.psu_rows == "average":
                weights /= _rows_in_psu(psu)[:, None]
        return replace(
            whole,
            area=np.searchsorted(areas, whole.area[rows]),
            weight=whole.weight[rows],
            psu=psu,
            stratum=stratum,
            stratum_names=tuple(area_key(*id_) for id_ in zip(*ids, strict=True)),
            stratum_size=None if whole.stratum_size is None else whole.stratum_size[rows],
            values=pd.DataFrame({name: column.array[rows] for name, column in values.items()}),
            replicates=weights,
            controls=tuple(_own_cells(control, rows) for control in whole.controls),
        )


def _rows_in_psu(psu: Positions) -> Positions:
    return np.bincount(psu)[psu]


def _own_cells(control: Control, rows: Positions) -> Control:
    used, cell = np.unique(control.cell[rows], return_inverse=True)
    return Control(cell, control.totals[used])


def read_design(table: SampleTable, areas: Areas, findings: Findings) -> Design:
    source = table.source
    area, state, faults = _located(table, areas)
    for rule in design_columns(source):
        faults += faults_of(table.cells[rule.name, rule.kind], rule)
    for cells in table.texts(source.stratum):
        findings.lookalikes(cells)
    stratum = combined([state, *map(_ranks, table.texts(source.stratum))])
    psu = _psus(table, stratum, area)
    weight = np.full(len(area), source.weight_scale)
    if source.weight:
        weight *= table.cells[source.weight, "number"].values.to_numpy()
    if source.psu_rows == "average":
        weight /= _rows_in_psu(psu)
    elif source.expand and not (source.weight or source.psu_rows):
        _warn_of_unequal_psus(table, psu, findings)
    stratum_size = None
    if source.stratum_size:
        sizes = table.cells[source.stratum_size, "number"]
        stratum_size = sizes.values.to_numpy()
        sampled = np.bincount(stratum[first_of(psu)])[stratum]
        faults += _stratum_size_faults(sizes, stratum, sampled)
        if source.expand:
            weight *= stratum_size / sampled
    controls = [_control(table, totals, state, faults, findings) for totals in source.controls]
    if source.equal_weights:
        units = "PSUs" if source.psu_rows == "average" else "rows"
        message = f"{table.file}: all {units} are assumed to have equal weight."
        findings.warn("equal_weights", message, len(area))
    replication = Replication(**{key: getattr(source, key) for key in Replication.model_fields})
    whole = Sample(
        area,
        weight,
        psu,
        stratum,
        pd.DataFrame(),
        stratum_size=stratum_size,
        controls=tuple(controls),
        replication=replication,
        ordered=bool(source.order),
    )
    problems = findings.by_state(root_faults(table.unmatched + faults), state)
    return Design(table, whole, state, pd.Series(state).groupby(state).indices, problems)


def _warn_of_unequal_psus(table: SampleTable, psu: Positions, findings: Findings) -> None:
    rows = np.bincount(psu)
    if rows.min() < rows.max():
        message = (
            f"{table.file}: PSUs have {rows.min():,} to {rows.max():,} rows, and each row has its "
            'PSU\'s whole weight. Set `psu_rows = "average"` if the rows are a subsample, such as '
            'points in a plot, or `psu_rows = "add"` if they add up to it, such as farms.'
        )
        findings.warn("unequal_psus", message, int(rows.max()))


def _located(table: SampleTable, areas: Areas) -> tuple[Positions, Positions, list[Fault]]:
    """Each row's area and state. A row of no known area belongs to the state that it names."""
    geography = areas.geography
    ids = table.texts(geography.sample_id or geography.id)
    keys = keys_of(ids, areas.recode)
    area = positions_in(areas.keys, keys)
    state = np.append(areas.state, ABSENT)[area]
    if (geography.state, "text") in table.cells:
        named = areas.states_of(table.cells[str(geography.state), "text"])
        state = np.where(area == ABSENT, named, state)
    elif len(areas.state_names) == 1:
        state[:] = 0
    faults = [fault for part in ids for fault in faults_of(part, Column(part.column, "text"))]
    unknown = where((area == ABSENT) & keys.notna())
    message = f"the area {{}} is not in {geography.path.name}"
    remedy = "Add the area there, `recode` its id, or leave the rows out with `drop`."
    return area, state, [*faults, Fault(ids[0], unknown, message, remedy, spelled(ids, unknown))]


def _ranks(cells: Cells) -> Positions:
    """Order values as numbers where they are numbers. Spellings of one value share a rank."""
    texts = pd.Series(cells.values.cat.categories, dtype="str").str.normalize("NFKC").str.lower()
    texts = texts.str.replace(r"\s+", " ", regex=True)
    texts = texts.str.replace(r"^0*([0-9]+)(\.0{1,2})?$", r"\1", regex=True)
    is_number = texts.str.fullmatch(r"[-+]?[0-9]*\.?[0-9]+")
    numbers = texts.where(is_number, "inf").astype("float64[pyarrow]").to_numpy(float)
    ranks = combined([pd.factorize(numbers, sort=True)[0], pd.factorize(texts, sort=True)[0]])
    return np.append(ranks, ABSENT)[cells.values.cat.codes.to_numpy()]


def _psus(table: SampleTable, stratum: Positions, area: Positions) -> Positions:
    """Number the PSUs by stratum, then by `order` or area, then by id."""
    source = table.source
    ids = [_ranks(cells) for cells in table.texts(source.psu)] or [np.arange(len(area))]
    unit = combined([stratum, *ids])
    places = [_ranks(cells) for cells in table.texts(source.order)] or [area]
    # A PSU that straddles areas takes its least place, whatever the order of the file.
    least = np.full(unit.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(least, unit, combined(places))
    return combined([stratum[first_of(unit)], least, np.arange(len(least))])[unit]


def _stratum_size_faults(sizes: Cells, stratum: Positions, sampled: Positions) -> list[Fault]:
    varying = sizes.values.groupby(stratum).transform("nunique") > 1
    return [
        Fault(sizes, where(varying), "rows of one stratum differ", "Give a stratum one size."),
        Fault(
            sizes,
            where(sizes.values < sampled),
            "the stratum size {} is less than the number of PSUs sampled",
            "Give the number of PSUs in the population, and check `psu` and `stratum`.",
            sizes.values,
        ),
    ]


def _control(
    sample: SampleTable,
    source: ControlTotals,
    state: Positions,
    faults: list[Fault],
    findings: Findings,
) -> Control:
    """Each row's control cell. Faults of the totals are added to `faults`."""
    table, cell = matched_records(sample, source, [Column(source.total)], findings)
    totals = Cells.of(table, source.total, "number")
    by_row = totals.take(cell)
    faults += faults_of(by_row, Column(source.total, blank=True), needed=cell != ABSENT)
    faults.append(
        Fault(by_row, where(by_row.values <= 0), "the total is not positive", "Correct it.")
    )
    located = pd.Series(state).where((state != ABSENT) & (cell != ABSENT))
    crossing = where(located.groupby(cell).transform("nunique") > 1)
    remedy = "Give totals within states, or leave `state` out of the geography."
    faults.append(Fault(by_row, crossing, "the control cell spans several states", remedy))
    empty = np.setdiff1d(where(totals.values > 0), cell)
    if len(empty):
        names = listed(spelled([Cells.of(table, name) for name in source.id], empty))
        message = (
            f"{table.file}: no sample, and so no estimate, covers {counted(len(empty), 'cell')}"
        )
        findings.warn("empty_control_cells", f"{message}: {names}.", len(empty))
    return Control(cell, totals.values.to_numpy())
