"""Which states of a run are reused, carried forward, failed already, or to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tasks._jobs import OWN_STAGES, Job, finished_pool_key, pool_key_of, stage_key
from warehouse._database.history import released_states
from warehouse._folder import OutputFolder
from warehouse._ids import canonical
from warehouse._ingest.study import AnalysisInput, Inputs
from warehouse._keys import code_version, key_of, settings_key
from warehouse._problems import InputError, Problem, suggestion
from warehouse._run_record import Request, StateRecord
from warehouse._store import packed, save_bundle, stage_facts


@dataclass
class AnalysisPlan:
    name: str
    sound: list[Job] = field(default_factory=list)
    """Every state whose rows are sound, selected or not: the members of the pool."""
    to_fit: list[Job] = field(default_factory=list)
    """Largest first, so that no worker is left with a long job at the end."""
    records: dict[str, StateRecord] = field(default_factory=dict)
    absent: list[str] = field(default_factory=list)
    """States that were not selected and have no result to show."""


def check_selection(request: Request, inputs: Inputs) -> None:
    states = [state for analysis in inputs.analyses.values() for state in analysis.states]
    choices = [("state", request.states, states), ("analysis", request.analyses, inputs.analyses)]
    problems = [
        Problem(f"the study has no {kind} {name!r}", suggestion(name, known))
        for kind, chosen, known in choices
        for name in chosen
        if not _is_among(name, list(known))
    ]
    if problems:
        raise InputError(*problems)


def _is_among(name: str, names: Sequence[str]) -> bool:
    return not names or canonical(name) in map(canonical, names)


def make_plan(request: Request, inputs: Inputs, folder: OutputFolder) -> list[AnalysisPlan]:
    """Also writes the rows of each analysis that has work to do, for the workers."""
    number, released = released_states(folder)
    carried = {
        (state.analysis, state.state): state.model_copy(
            update={"status": "reused", "carried_from": state.carried_from or number}
        )
        for state in released
    }
    return [
        _plan_analysis(request, inputs, analysis, folder, carried)
        for analysis in inputs.analyses.values()
    ]


def _plan_analysis(
    request: Request,
    inputs: Inputs,
    analysis: AnalysisInput,
    folder: OutputFolder,
    carried: dict[tuple[str, str], StateRecord],
) -> AnalysisPlan:
    study, settings = inputs.study, analysis.settings
    plan = AnalysisPlan(settings.name)
    common = (settings_key(settings), study.seed, code_version())
    jobs, bundles = {}, {}
    for state in analysis.states:
        if not analysis.problems.get(state):
            bundles[state] = packed(analysis.state_data(state))
            key = key_of(bundles[state].key(), *common)
            jobs[state] = Job(folder, settings, state, study.seed, key, study.run.time_limit)
    plan.sound = list(jobs.values())
    pool_key = pool_key_of(plan.sound)
    for state in analysis.states:
        job, earlier = jobs.get(state), carried.get((plan.name, state))
        record = StateRecord(analysis=plan.name, state=state, input_key=job.key if job else "")
        selected = _is_among(state, request.states) and _is_among(plan.name, request.analyses)
        if job and (used := finished_pool_key(job, pool_key)) is not None:
            record.status, record.pool_key = "reused", used
        elif not selected and earlier is None:
            plan.absent.append(state)
            continue
        elif not selected and earlier and _is_stored(folder, earlier):
            record = earlier
            record.message = (
                f"Not selected, and out of date: rows of release {record.carried_from}."
            )
        elif job is None:
            record.status = "failed"
            record.message = "\n".join(map(str, analysis.problems[state]))
        else:
            record.message = _reason_to_fit(job, selected)
            plan.to_fit.append(job)
        plan.records[state] = record
    for job in plan.sound if plan.to_fit else ():
        save_bundle(folder, job.input_path, bundles[job.state])
    plan.to_fit.sort(key=lambda job: -len(bundles[job.state].frames["ids"]))
    return plan


def _is_stored(folder: OutputFolder, record: StateRecord) -> bool:
    return bool(stage_facts(folder, stage_key(record.input_key, "benchmark", record.pool_key)))


def _reason_to_fit(job: Job, selected: bool) -> str:
    stored = list(job.folder.stages.glob(f"{job.key}-*"))
    if not all(stage_facts(job.folder, stage.name) for stage in stored):
        return "A damaged stage file was rebuilt."
    if not selected:
        return "Not selected, but fitted to stay in the release: its stored result was gone."
    facts = [stage_facts(job.folder, stage_key(job.key, stage)) for stage in OWN_STAGES]
    if all(facts) and facts[-1] and facts[-1]["borrows"]:
        return "Its own fit was reused; what it borrows from other states was updated."
    return ""
