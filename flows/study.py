"""The flow of a study:

ingest -> per state: direct -> covariates -> fit -> pool -> per state: benchmark -> publish
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from prefect import Task, flow, runtime
from prefect.futures import PrefectFuture
from prefect.states import State
from prefect.task_runners import ThreadPoolTaskRunner

from tasks import _steps as steps
from tasks._artifacts import Progress, show_outcome
from tasks._faults import RunFailed
from tasks._jobs import OWN_STAGES, Job
from tasks._plan import AnalysisPlan
from tasks._run import Run
from tasks._workers import default_workers, workers_for_run
from warehouse._run_record import Request

# The command line reads the inputs while the server starts, and hands that run over here.
_PREPARED: ContextVar[Run | None] = ContextVar("prepared_run", default=None)


@flow(name="acreage", task_runner=ThreadPoolTaskRunner(max_workers=default_workers()))
def run_study(
    study: str,
    out: str,
    states: list[str] | None = None,
    analyses: list[str] | None = None,
    allow_partial: bool = False,
    data: str | None = None,
) -> int | None:
    """Fit a study and publish it. Returns the release's number.

    Args:
        study: The study file.
        out: The output folder.
        states: The states to fit; all by default.
        analyses: The analyses to fit; all by default.
        allow_partial: Publish the other states when some fail.
        data: The folder that `{data}` stands for in the study's paths.
    """
    request = Request(
        study=Path(study).resolve(),
        data=Path(data).resolve() if data else None,
        states=tuple(states or ()),
        analyses=tuple(analyses or ()),
        allow_partial=allow_partial,
    )
    return _execute(_prepared_or_new(request, Path(out)))


def _prepared_or_new(request: Request, out: Path) -> Run:
    # Kept out of the flow's body, which Dask pickles along with every global that it names.
    return _PREPARED.get() or Run(request, out)


@contextmanager
def _prepared(run: Run) -> Iterator[None]:
    token = _PREPARED.set(run)
    try:
        yield
    finally:
        _PREPARED.reset(token)


def _execute(run: Run) -> int | None:
    """The body of every flow that runs a study."""
    with run, workers_for_run():
        ingested = steps.ingest(run, return_state=True)
        ingested.result()
        run.record.flow_run = runtime.flow_run.id
        finished = _Graph(run, ingested).fit_all()
        run.on_step("publish", 0)
        publish = steps.publish.with_options(
            retries=run.inputs.study.run.retries,
            task_run_name="publish" if run.may_release else "record",
        )
        publish(run, wait_for=finished or [ingested])
    show_outcome(run)
    if failed := run.record.failed:
        names = ", ".join(f"{state.state} ({state.analysis})" for state in failed)
        raise RunFailed(f"Failed: {names}. {run.record.message} {failed[0].message}")
    return run.record.release


class _Graph:
    """Submits the tasks of the states that need fitting, and notes how each ends."""

    def __init__(self, run: Run, ingested: State) -> None:
        self.run, self.ingested = run, ingested
        self.progress = Progress(len(run.jobs) * (len(OWN_STAGES) + 1))
        self.tasks: dict[str, Task] = {
            name: getattr(steps, name).with_options(retries=run.inputs.study.run.retries)
            for name in (*OWN_STAGES, "pool", "benchmark")
        }
        self.latest: dict[str, Any] = {job.key: ingested for job in run.jobs}
        """Each state's latest future."""

    def fit_all(self) -> list[State]:
        """Returns the states of the benchmark tasks that completed."""
        run = self.run
        for bad in run.record.failed:
            arguments = (bad.analysis, bad.state, bad.message)
            steps.reject(*arguments, wait_for=[self.ingested], return_state=True)
        # Stage by stage, so that no worker sits waiting for the task before its own.
        own = [(name, job, self._submit(name, job)) for name in OWN_STAGES for job in run.jobs]
        for name, job, future in own:
            self._await(name, job, future)
        pool_keys = {key: pool for plan in run.plans for key, pool in self._benchmark(plan).items()}
        for job in run.jobs:
            if self._await("benchmark", job, self.latest[job.key]):
                run.finish(job, pool_keys[job.key])
        self.progress.complete()
        fitted = [job for job in run.jobs if run.record_of(job).status == "fitted"]
        return [self.latest[job.key].state for job in fitted]

    def _submit(self, name: str, job: Job, *arguments: object, after: tuple = ()) -> PrefectFuture:
        upstream = [self.latest[job.key], *after]
        self.latest[job.key] = self.tasks[name].submit(job, *arguments, wait_for=upstream)
        return self.latest[job.key]

    def _await(self, name: str, job: Job, future: PrefectFuture) -> bool:
        """Whether the state is still sound after this task."""
        self.run.on_step(name, 0)
        if self._is_sound(job) and (reason := _failure_of(future)):
            self.run.fail(job, reason)
        self.progress.advance()
        self.run.on_step(name, 1)
        return self._is_sound(job)

    def _is_sound(self, job: Job) -> bool:
        return self.run.record_of(job).status != "failed"

    def _benchmark(self, plan: AnalysisPlan) -> dict[str, str]:
        """Pool if any state borrows, then submit the last stage. Returns each job's pool key."""
        fitted = [job for job in plan.to_fit if self._is_sound(job)]
        borrowers = [job for job in fitted if self.latest[job.key].result()]
        pool_keys = {job.key: "" for job in fitted if job not in borrowers}
        if borrowers:
            members = [job for job in plan.sound if job in fitted or job not in plan.to_fit]
            fits = [self.latest[job.key] for job in fitted]
            pool = self.tasks["pool"].submit(plan.name, members, wait_for=fits)
        for job in fitted:
            if job.key in pool_keys:
                self._submit("benchmark", job, "")
        for job in borrowers:
            if reason := _failure_of(pool):
                self.run.fail(job, f"The fit pooled over states failed. {reason}")
            else:
                pool_keys[job.key] = pool.result()
                self._submit("benchmark", job, pool.result(), after=(pool,))
        return pool_keys


def _failure_of(future: PrefectFuture) -> str | None:
    try:
        future.result()
    except Exception as error:
        return str(error) or type(error).__name__
    return None
