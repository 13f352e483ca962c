"""Reads all of a study's files, checks them, and hands out each state's rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from shapely import Geometry

from warehouse._ingest.areas import Areas, read_areas, source_columns
from warehouse._ingest.cells import (
    ABSENT,
    Cells,
    Fault,
    Positions,
    checked,
    keys_of,
    positions_in,
    read_as,
    spelled,
    where,
)
from warehouse._ingest.design import Design, design_columns, read_design, replicate_rule
from warehouse._ingest.findings import Findings, StateProblems
from warehouse._ingest.sample_table import SampleTable, read_sample, replicate_columns, root_faults
from warehouse._ingest.spatial import Neighbours, neighbours_of, shapes_of
from warehouse._problems import InputError, Problem
from warehouse._stage import Note
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis, Column, SideTable
from warehouse._study.sample import SampleSource
from warehouse._study.study import Study


@dataclass
class AnalysisInput:
    """One analysis's checked columns, over all states."""

    settings: Analysis
    areas: Areas
    neighbours: Neighbours | None = None
    design: Design | None = None
    replicates: Sequence[str] = ()
    area_values: dict[str, pd.Series] = field(default_factory=dict)
    sample_values: dict[str, pd.Series] = field(default_factory=dict)
    tables: dict[str, tuple[pd.DataFrame, Positions]] = field(default_factory=dict)
    problems: dict[str, list[Problem]] = field(default_factory=lambda: defaultdict(list))
    """Faults in a state's rows, by the state's name."""

    @property
    def states(self) -> list[str]:
        return self.areas.state_names

    def add_problems(self, found: StateProblems) -> None:
        for state, problems in found.items():
            known = self.problems[self.states[state]]
            known.extend(problem for problem in dict.fromkeys(problems) if problem not in known)

    def state_data(self, name: str) -> StateData:
        state = self.states.index(name)
        own = where(self.areas.state == state)
        columns = {column: values.array[own] for column, values in self.area_values.items()}
        asked = {column.name for column in self.settings.area_columns()}
        sample = None
        if self.design:
            sample = self.design.of_state(state, own, self.sample_values, self.replicates)
        return StateData(
            name,
            pd.DataFrame(columns, index=pd.Index(self.areas.ids.array[own], name="area")),
            None if self.areas.size is None else self.areas.size[own],
            sample,
            self.neighbours.weights[own][:, own] if self.neighbours else None,
            {column: rule for column, rule in self.areas.derived.items() if column in asked},
            {
                table: frame[states == state].reset_index(drop=True)
                for table, (frame, states) in self.tables.items()
            },
        )


@dataclass(frozen=True)
class Inputs:
    study: Study
    analyses: dict[str, AnalysisInput]
    areas: dict[str, Areas]
    shapes: dict[str, dict[str, Geometry]]
    """By geography, then by area id as published."""
    sample: SampleTable | None
    notes: tuple[Note, ...]
    files: tuple[Path, ...]


def ingest(study: Study) -> Inputs:
    """Faults of whole files are raised, with all others found; a state's own are only recorded."""
    findings = Findings()
    areas: dict[str, Areas] = {}
    shapes: dict[str, dict[str, Geometry]] = {}
    neighbours: dict[str, Neighbours | None] = {}
    for name in dict.fromkeys(map(study.geography_of, study.analysis)):
        users = [a for a in study.analysis if study.geography_of(a) == name]
        columns = [column for analysis in users for column in analysis.area_columns()]
        with findings.carrying_on():
            areas[name] = read_areas(name, study.areas[name], columns, findings)
            shapes[name] = shapes_of(areas[name], findings)
            if any(analysis.uses_neighbours() for analysis in users):
                neighbours[name] = neighbours_of(areas[name], shapes[name], findings)
    sample = None
    replicates: dict[str, list[str]] = {}
    if study.sample and any(analysis.sample_columns() for analysis in study.analysis):
        with findings.carrying_on():
            sample, replicates = _read_sample(study, study.sample, findings)
    analyses: dict[str, AnalysisInput] = {}
    designs: dict[str, Design] = {}
    for settings in study.analysis:
        if (name := study.geography_of(settings)) not in areas:
            continue
        analysis = analyses[settings.name] = AnalysisInput(settings, areas[name])
        _check_areas(analysis, findings)
        if settings.uses_neighbours() and (found := neighbours.get(name)):
            analysis.neighbours = found
            analysis.add_problems(found.problems)
        for key, side in settings.side_tables().items():
            with findings.carrying_on():
                analysis.tables[key] = _side_table(analysis, side, findings)
        if sample and settings.sample_columns():
            with findings.carrying_on():
                designs[name] = designs.get(name) or read_design(sample, areas[name], findings)
                _check_sample(analysis, designs[name], replicates[settings.name], findings)
    if findings.fatal:
        local = [p for a in analyses.values() for found in a.problems.values() for p in found]
        raise InputError(*dict.fromkeys(findings.fatal + local))
    by_id = {
        name: {id_: found[key] for key, id_ in _ids(areas[name]) if key in found}
        for name, found in shapes.items()
    }
    notes = {(note.code, note.message): note for note in findings.notes}
    files = tuple(dict.fromkeys(findings.files))
    return Inputs(study, analyses, areas, by_id, sample, tuple(notes.values()), files)


def state_names(study: Study) -> tuple[str, ...]:
    """The study's states, read from its areas tables alone."""
    names = []
    for name in dict.fromkeys(map(study.geography_of, study.analysis)):
        bare = {"join": (), "cdl": None, "size": None, "label": None}
        geography = study.areas[name].model_copy(update=bare)
        names += read_areas(name, geography, [], Findings()).state_names
    return tuple(dict.fromkeys(names))


def _ids(areas: Areas) -> list[tuple[str, str]]:
    return list(zip(areas.keys.tolist(), areas.ids.tolist(), strict=True))


def _read_sample(
    study: Study, source: SampleSource, findings: Findings
) -> tuple[SampleTable, dict[str, list[str]]]:
    columns, states, replicates = design_columns(source), [], {}
    for analysis in study.analysis:
        if not analysis.sample_columns():
            continue
        geography = study.areas[study.geography_of(analysis)]
        patterns = analysis.replicates or source.replicates
        replicates[analysis.name] = replicate_columns(source, patterns) if patterns else []
        columns += [Column(name, "text") for name in geography.sample_id or geography.id]
        columns += analysis.sample_columns() + [Column(n) for n in replicates[analysis.name]]
        states += [geography.state] if geography.state else []
    return read_sample(source, columns, states, findings), replicates


def _checked_columns(
    rules: Sequence[Column], cells: dict[tuple[str, str], Cells], names: pd.Series | None = None
) -> tuple[dict[str, pd.Series], list[Fault]]:
    values: dict[str, pd.Series] = {}
    faults = []
    for rule in rules:
        partners = [c for (name, _), c in cells.items() if name == rule.required_with]
        needed = partners[0].values.notna() if partners else None
        column, found = checked(cells[rule.name, rule.kind], rule, names, needed)
        values.setdefault(rule.name, column)
        faults += found
    return values, faults


def _check_areas(analysis: AnalysisInput, findings: Findings) -> None:
    areas = analysis.areas
    rules = source_columns(analysis.settings.area_columns(), areas.derived)
    # A column is lacking only where its file had a fatal fault, which is already recorded.
    rules = [rule for rule in rules if (rule.name, rule.kind) in areas.cells]
    analysis.area_values, faults = _checked_columns(rules, areas.cells, areas.ids)
    analysis.add_problems(areas.problems)
    analysis.add_problems(findings.by_state(faults, areas.state))
    for rule in rules:
        analysis.add_problems(areas.column_problems[rule.name])


def _check_sample(
    analysis: AnalysisInput, design: Design, replicates: Sequence[str], findings: Findings
) -> None:
    table = design.table
    analysis.design, analysis.replicates = design, replicates
    analysis.sample_values, faults = _checked_columns(
        analysis.settings.sample_columns(), table.cells
    )
    rules = [replicate_rule(table.source, name) for name in replicates]
    faults += _checked_columns(rules, table.cells)[1]
    analysis.add_problems(design.problems)
    analysis.add_problems(findings.by_state(root_faults(faults), design.state))


def _side_table(
    analysis: AnalysisInput, side: SideTable, findings: Findings
) -> tuple[pd.DataFrame, Positions]:
    """The table's rows that belong to a known state, and that state for each."""
    areas = analysis.areas
    id_columns = [Column(name, "text") for name in side.id]
    table = findings.read(side.source, **read_as([*id_columns, *side.columns]))
    ids = [Cells.of(table, name) for name in side.id]
    area = None
    if side.by == "area":
        area = positions_in(areas.keys, keys_of(ids, areas.recode))
        state = np.append(areas.state, ABSENT)[area]
    elif ids:
        state = areas.states_of(ids[0])
    elif len(areas.state_names) == 1:
        state = np.zeros(len(table.rows), np.int64)
    else:
        fault = f"analysis {analysis.settings.name!r} does not say which column is the state"
        raise InputError(Problem(fault, "Add the key `state` beside its path.", table.file))
    if (state == ABSENT).any():
        unmatched = spelled(ids, where(state == ABSENT)).unique()
        findings.unmatched(table.file, unmatched, int((state != ABSENT).sum()), side.by)
    rows = where(state != ABSENT)
    cells: dict[tuple[str, str], Cells] = {
        (c.name, c.kind): Cells.of(table, c.name, c.kind).take(rows) for c in side.columns
    }
    values, faults = _checked_columns(side.columns, cells)
    analysis.add_problems(findings.by_state(faults, state[rows]))
    if area is not None:
        values["area"] = pd.Series(areas.ids.array[area[rows]])
    return pd.DataFrame(values), state[rows]
