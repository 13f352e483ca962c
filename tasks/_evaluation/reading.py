"""Reads a study's sample, or a file like it, as the population, and lays the design over it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from estimators._arrays import Bools, Floats
from estimators.calibration import rake
from estimators.errors import EstimationError
from tasks._evaluation.frame import Frame, frame_of, rows_of, sample_sizes
from tasks._evaluation.plan import Plan
from tasks._sample_design import declared_design, margins_of, sample_of
from warehouse._analyses.conservation_needs import ConservationNeeds
from warehouse._analyses.direct import Direct
from warehouse._ids import canonical
from warehouse._ingest.study import AnalysisInput, Inputs, ingest
from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading.source import TableSource
from warehouse._reading.tables import find_column, read_header
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis
from warehouse._study.sample import SampleSource
from warehouse._study.study import Study

_SIZE_READER = "\x1fsize of "
_TOLERATED_EXCESS = 1.25


@dataclass(frozen=True)
class Population:
    """One geography's population."""

    geography: str
    analyses: list[tuple[Analysis, list[StateData]]]
    frames: list[Frame]
    """One for each state, as each analysis has one `StateData`."""
    strata: str
    remarks: list[str]


def _among(name: str, chosen: Sequence[str]) -> bool:
    return not chosen or canonical(name) in map(canonical, chosen)


def _check_names(kind: str, chosen: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in chosen if not _among(name, known)]:
        raise InputError(
            *(Problem(f"the study has no {kind} {n!r}", suggestion(n, known)) for n in unknown)
        )


def selected(study: Study, plan: Plan) -> tuple[list[Analysis], dict[str, str]]:
    """The analyses to evaluate, and the reason for each that cannot be."""
    _check_names("analysis", plan.analyses, [analysis.name for analysis in study.analysis])
    chosen = [analysis for analysis in study.analysis if _among(analysis.name, plan.analyses)]
    reason = "its direct estimates come from area columns, which a new sample would not change"
    skipped = {analysis.name: reason for analysis in chosen if not analysis.sample_columns()}
    if len(skipped) == len(chosen):
        fault = f"there is nothing to evaluate: no sample feeds {listed(skipped)}"
        remedy = "Give a [sample], and an analysis with `variable` in place of `direct`."
        raise InputError(Problem(fault, remedy, plan.study.name))
    return [analysis for analysis in chosen if analysis.name not in skipped], skipped


def _population_source(source: SampleSource, path: Path) -> SampleSource:
    """The sample's keys for another file, which may lack the columns of the weights."""
    update: dict[str, object] = {"path": path, "equal_weights": False}
    if path.suffixes != source.path.suffixes:
        update |= dict.fromkeys(
            TableSource.model_fields.keys() - {"path", "missing", "keep", "drop"}
        )
    source = source.model_copy(update=update)
    header = [name for table in (source, *source.join) for name in read_header(table)]
    if not find_column(source.weight or "", header):
        source = source.model_copy(update={"weight": None, "weight_scale": 1.0})
    if not find_column(source.stratum_size or "", header):
        source = source.model_copy(update={"stratum_size": None, "expand": False})
    if not (source.weight or source.expand):
        source = source.model_copy(update={"psu_rows": None})
    return source


def _ingested(study: Study, source: SampleSource, analyses: list[Analysis], plan: Plan) -> Inputs:
    """The inputs, free of faults in the chosen states. Each sample gets replicates of its own."""
    update = {
        "sample": source.model_copy(update={"replicates": ()}),
        "analysis": tuple(analysis.model_copy(update={"replicates": ()}) for analysis in analyses),
    }
    inputs = ingest(study.model_copy(update=update))
    _check_names("state", plan.states, [s for a in inputs.analyses.values() for s in a.states])
    if problems := [
        problem
        for analysis in inputs.analyses.values()
        for state, found in analysis.problems.items()
        for problem in found
        if _among(state, plan.states)
    ]:
        raise InputError(*dict.fromkeys(problems))
    return inputs


def _as_population(data: StateData) -> StateData:
    """The rows that weigh something, with controls applied, and the areas that have such rows."""
    sample = rows_of(sample_of(data), sample_of(data).weight > 0)
    try:
        weight = rake(declared_design(sample, False), margins_of(sample)).weight
    except EstimationError as error:
        raise InputError(Problem(f"state {data.state}: {error}", "")) from None
    kept, area = np.unique(sample.area, return_inverse=True)
    areas = data.areas.iloc[kept]
    return replace(
        data,
        areas=areas,
        size=None if data.size is None else data.size[kept],
        sample=replace(sample, area=area, weight=weight),
        neighbours=None if data.neighbours is None else data.neighbours[kept][:, kept],
        tables={
            name: table[table["area"].isin(areas.index)] if "area" in table else table
            for name, table in data.tables.items()
        },
    )


def _psu_sizes(data: StateData, plan: Plan) -> Floats:
    sample = sample_of(data)
    if plan.size_column is None:
        weight = np.bincount(sample.psu, sample.weight).astype(float)
        return np.ones(len(weight)) if plan.equal_probability else weight
    size = np.bincount(sample.psu, sample.values[plan.size_column].to_numpy(float)).astype(float)
    if never := int(np.sum(size <= 0)):
        fault = f"{never:,} PSUs in state {data.state} have no positive size, so cannot be drawn"
        remedy = "Give --size-column a column that is positive in every PSU."
        raise InputError(Problem(fault, remedy, column=plan.size_column))
    return size


def _mapped(analyses: list[tuple[Analysis, list[StateData]]], position: int) -> Bools:
    """The PSUs of completely mapped strata, which are measured and not sampled."""
    psu = sample_of(analyses[0][1][position]).psu
    always = np.zeros(psu.max() + 1, bool)
    for settings, states in analyses:
        if isinstance(settings, ConservationNeeds) and settings.mapped:
            always[psu[sample_of(states[position]).values[settings.mapped] == "yes"]] = True
    return always


def _frames(
    states: list[StateData], always: list[Bools], real: list[StateData], plan: Plan
) -> tuple[str, list[Frame]]:
    """The finest strata in which two PSUs each do not much exceed the fraction asked for."""
    fraction, declared = plan.sampling_fraction, bool(sample_of(states[0]).stratum_names)
    if plan.strata == "study" and not declared:
        remedy = "Give the sample's `stratum`, or use --strata areas."
        raise InputError(Problem("the study has no strata", remedy, plan.study.name))
    kinds = [plan.strata]
    if plan.strata == "auto":
        kinds = ["study"] * declared + ["areas"] * bool(fraction) + ["none"]
    sizes = [_psu_sizes(data, plan) for data in states]
    for kind in kinds:
        frames = [
            frame_of(data, kind, fraction or sample_sizes(real[i], kind), sizes[i], always[i])
            for i, data in enumerate(states)
        ]
        chances = np.concatenate([f.probability[~a] for f, a in zip(frames, always, strict=True)])
        if fraction is None or chances.sum() <= _TOLERATED_EXCESS * fraction * len(chances):
            break
    if not np.any((chances > 0) & (chances < 1)):
        fault = "every sample would be the same: each stratum is drawn whole or not at all"
        remedy = "Give a smaller --fraction or wider --strata, or a larger --population."
        raise InputError(Problem(fault, remedy))
    return kind, frames


def _remarks(given: list[StateData], states: list[StateData], real: list[StateData]) -> list[str]:
    remarks = []
    kept = {area for data in states for area in data.areas.index}
    if empty := [area for data in given for area in data.areas.index if area not in kept]:
        remarks.append(f"Areas with no rows have no truth, and are left out: {listed(empty)}.")
    if real:
        own, other = (sum(sample_of(data).weight.sum() for data in d) for d in (states, real))
        if not other / _TOLERATED_EXCESS < own < other * _TOLERATED_EXCESS:
            remarks.append(
                f"The population's weights add up to {own:,.0f} and the sample's to {other:,.0f}. "
                "Check that a population row's weight is what that row alone stands for."
            )
    return remarks


def _population(
    geography: str, inputs: list[AnalysisInput], real: Inputs | None, plan: Plan
) -> Population | None:
    names = [state for state in inputs[0].states if _among(state, plan.states)]
    given = [inputs[0].state_data(state) for state in names]
    names = [data.state for data in given if sample_of(data).weight.any()]
    if not names:
        return None
    analyses = [(a.settings, [_as_population(a.state_data(s)) for s in names]) for a in inputs]
    always = [_mapped(analyses, position) for position in range(len(names))]
    states = analyses.pop()[1] if plan.size_column else analyses[0][1]
    samples = [real.analyses[inputs[0].settings.name].state_data(s) for s in names] if real else []
    strata, frames = _frames(states, always, samples, plan)
    return Population(geography, analyses, frames, strata, _remarks(given, states, samples))


def read_populations(study: Study, analyses: list[Analysis], plan: Plan) -> list[Population]:
    assert study.sample is not None
    source, geographies = study.sample, list(dict.fromkeys(map(study.geography_of, analyses)))
    real = None if plan.sampling_fraction else _ingested(study, source, analyses, plan)
    if plan.population:
        source = _population_source(source, plan.population)
    if column := plan.size_column:
        # An analysis of the column has it read and checked as any other is. It is never run.
        analyses = analyses + [
            Direct(name=_SIZE_READER + name, areas=name, variable=(column,), statistic="mean")
            for name in geographies
        ]
    inputs = _ingested(study, source, analyses, plan).analyses.values()
    found = (
        _population(name, [a for a in inputs if a.areas.name == name], real, plan)
        for name in geographies
    )
    if not (populations := [population for population in found if population]):
        raise InputError(Problem("the chosen states have no rows", "Choose others with --states."))
    return populations
