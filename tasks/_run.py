"""One run, from reading the inputs to publishing, without Prefect."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from threading import Lock
from types import TracebackType

from tasks._faults import TransientFault
from tasks._jobs import OWN_STAGES, Job, stage_key
from tasks._plan import AnalysisPlan, check_selection, make_plan
from warehouse._database.connection import Connection, value, writing
from warehouse._database.history import latest_release, write_stored_release
from warehouse._database.recording import (
    StoredStage,
    record_inputs,
    record_release,
    record_run,
    record_stages,
)
from warehouse._folder import OutputFolder
from warehouse._ingest.study import ingest
from warehouse._keys import key_of, layout_version, settings_key
from warehouse._problems import InputError, Problem, listed
from warehouse._release.contents import Contribution, Release, assemble
from warehouse._release.files import describe_files, is_intact, put_in_place, write_files
from warehouse._run_record import Request, RunRecord, StateRecord, now, read_last_run
from warehouse._stage import Note, Stage
from warehouse._store import load_stage
from warehouse._study.study import load_study


class Run:
    """Use it as a context manager: leaving it records how the run ended and frees the folder."""

    def __init__(self, request: Request, out: Path, lock_wait: float = 10) -> None:
        self.request = request
        self.folder = OutputFolder(out.resolve())
        self.plans: list[AnalysisPlan] = []
        self.on_step: Callable[[str, int], None] = lambda stage, done: None
        """For progress displays: the stage under way, and how many tasks have just ended."""
        self.release: Release | None = None
        self._lock_wait = lock_wait
        self._held = ExitStack()
        self._changing = Lock()
        self._earlier: RunRecord | None = None

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> None:
        with self._held, self._changing:
            if not self.plans:
                return
            if self.record.outcome == "running":
                self.record.finished = now()
                self.record.interrupt()
                if isinstance(error, Exception):
                    self.record.outcome = "failed"
                    self.record.message = f"Nothing was published. {error}"
            # On a full disk the error that ended the run is the one to show.
            with suppress(*([OSError] if error else [])):
                self.record.save(self.folder)
            self.plans = []

    def prepare(self) -> None:
        """Read and check the inputs, take the folder, and decide what must be fitted."""
        if self.plans:
            return
        request, started = self.request, time.time()
        self.inputs = ingest(load_study(request.study, request.data))
        check_selection(request, self.inputs)
        paths = [request.study, *self.inputs.files]
        self.files = describe_files(paths, request.study, request.data)
        if changed := [path.name for path in paths if started < path.stat().st_mtime < time.time()]:
            fault = f"{listed(changed)} changed while being read"
            raise InputError(Problem(fault, "Run again once the files are saved."))
        self._held.close()
        self._held.enter_context(self.folder.held(self._lock_wait))
        with suppress(InputError):
            self._earlier = read_last_run(self.folder)
            if self._earlier.outcome == "running":
                self._earlier.interrupt()
        plans = make_plan(request, self.inputs, self.folder)
        states = [record for plan in plans for record in plan.records.values()]
        self.record = RunRecord(request=request, name=self.inputs.study.name, states=states)
        self.record.save(self.folder)
        self.plans = plans

    @property
    def jobs(self) -> list[Job]:
        return [job for plan in self.plans for job in plan.to_fit]

    @property
    def may_release(self) -> bool:
        failed = len(self.record.failed)
        return failed < len(self.record.states) and (self.request.allow_partial or not failed)

    def record_of(self, job: Job) -> StateRecord:
        return next(p.records[job.state] for p in self.plans if p.name == job.settings.name)

    def finish(self, job: Job, pool_key: str) -> None:
        with self._changing:
            record = self.record_of(job)
            record.status, record.pool_key = "fitted", pool_key
            self.record.save(self.folder)

    def fail(self, job: Job, message: str) -> None:
        with self._changing:
            record = self.record_of(job)
            record.status, record.message = "failed", message
            self.record.save(self.folder)

    def publish(self) -> None:
        """Record the run in the warehouse and, unless failed states forbid it, release."""
        record = self.record.model_copy(update={"finished": now()})
        included = [state for state in record.states if state.status != "failed"]
        draft = self.folder.scratch / f"release-{time.monotonic_ns()}"
        with writing(self.folder) as connection:
            if self._earlier:
                record_run(connection, self._earlier)
            record_inputs(connection, record, self.inputs)
            record_stages(connection, self.folder, _stages_of(record.states))
            if self.may_release:
                self._release(connection, record, included, draft)
            else:
                record.outcome, record.message = "failed", "Nothing was published."
            record_run(connection, record, self.files)
        # The warehouse goes first: should the run die here, the next restores the files from it.
        if draft.exists() and (aside := put_in_place(self.folder, draft)):
            record.message += f" Files added to or edited in the old release are in {aside}."
        self.record = record

    def _release(
        self, connection: Connection, record: RunRecord, included: list[StateRecord], draft: Path
    ) -> None:
        latest = latest_release(connection)
        fingerprint = key_of(
            [
                (s.analysis, s.state, s.input_key, s.pool_key, bool(s.carried_from))
                for s in included
            ],
            [(s.analysis, s.state) for s in record.failed],
            [file.sha256 for file in self.files],
            settings_key(self.inputs.study),
            layout_version(),
        )
        release = assemble(self.inputs, list(self._contributions(record.states)))
        query = "SELECT fingerprint FROM releases WHERE release = ?"
        if fingerprint == value(connection, query, latest):
            record.outcome, record.release = "unchanged", latest
            record.message = f"Nothing has changed: release {latest} stands."
            self.release = replace(release, number=latest)
            if not is_intact(self.folder.release, latest):
                write_stored_release(connection, latest, draft)
                record.message += " Its files were restored from the warehouse."
        else:
            record.outcome, record.release = "published", latest + 1
            record.message = f"Published release {latest + 1}"
            record.message += ", without the failed states." if record.failed else "."
            self.release = replace(release, number=latest + 1, created=now())
            write_files(self.release, record, self.files, draft)
            record_release(connection, record, self.release, draft, fingerprint)
        if absent := [f"{state} ({plan.name})" for plan in self.plans for state in plan.absent]:
            record.message += f" Not selected, and never yet fitted: {listed(absent)}."

    def _contributions(self, states: list[StateRecord]) -> Iterator[Contribution]:
        for plan in self.plans:
            own = [state for state in states if state.analysis == plan.name]
            pools = dict.fromkeys(s.pool_key for s in own if s.pool_key and not s.carried_from)
            for pooled in (self._stage(stage_key(key, "pool")) for key in pools):
                yield Contribution(
                    plan.name, "", Stage(parameters=pooled.parameters, notes=pooled.notes)
                )
            left_out = dict.fromkeys(plan.absent, "it was not selected")
            left_out |= {s.state: "it failed" for s in own if s.status == "failed"}
            for state, reason in left_out.items():
                note = Note(
                    "state_left_out", f"The state is not in this release: {reason}.", "warning"
                )
                yield Contribution(plan.name, state, Stage(notes=(note,)))
            for record in (state for state in own if state.status != "failed"):
                stage = self._stage(stage_key(record.input_key, "benchmark", record.pool_key))
                if record.carried_from:
                    message = (
                        f"These rows come from release {record.carried_from}. The state was not "
                        "selected, though its input, its settings or the code has since changed."
                    )
                    note = Note("carried_forward", message, "warning")
                    stage = replace(stage, notes=(*stage.notes, note))
                yield Contribution(plan.name, record.state, stage)

    def _stage(self, key: str) -> Stage:
        if (stage := load_stage(self.folder, key)) is None:
            raise TransientFault(
                f"The stage {key} was damaged during the run; retry to rebuild it."
            )
        return stage


def _stages_of(states: list[StateRecord]) -> Iterator[StoredStage]:
    for record in states:
        key, pool = record.input_key, record.pool_key
        for stage in (*OWN_STAGES, "benchmark") if key else ():
            name = stage_key(key, stage, pool if stage == "benchmark" else "")
            yield StoredStage(name, key, record.analysis, record.state, stage)
        if pool:
            yield StoredStage(stage_key(pool, "pool"), pool, record.analysis, "", "pool")
