"""The Prefect tasks. Each is a thin wrapper; the output folder, not Prefect, holds the results."""

from collections.abc import Callable, Sequence
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from tasks._children import in_child
from tasks._faults import StateFault, TransientFault
from tasks._jobs import Job, compute_pool, compute_result, compute_stage
from tasks._run import Run


def _is_transient(task: Task, task_run: object, state: State) -> bool:
    return isinstance(state.data, TransientFault | OSError)


def _step(name: str, run_name: str) -> Callable[[Callable[..., Any]], Task]:
    return task(
        name=name,
        task_run_name=run_name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=2,
        retry_delay_seconds=[2.0**attempt for attempt in range(10)],
        retry_condition_fn=_is_transient,
    )


def _state_step(name: str) -> Callable[[Callable[..., Any]], Task]:
    return _step(name, name + " · {job.settings.name} · {job.state}")


@_step("ingest", "ingest")
def ingest(run: Run) -> None:
    run.prepare()


@_step("check", "check · {analysis} · {state}")
def reject(analysis: str, state: str, reason: str) -> None:
    """Shows a state with bad rows as a failed task in the run's graph."""
    raise StateFault(reason)


@_state_step("direct")
def direct(job: Job) -> None:
    in_child(compute_stage, job, "direct", time_limit=job.time_limit)


@_state_step("covariates")
def covariates(job: Job) -> None:
    in_child(compute_stage, job, "covariates", time_limit=job.time_limit)


@_state_step("fit")
def fit(job: Job) -> bool:
    """Returns whether the state borrows from the pool."""
    return in_child(compute_stage, job, "fit", time_limit=job.time_limit)


@_step("pool", "pool · {analysis}")
def pool(analysis: str, jobs: Sequence[Job]) -> str:
    """Returns the pool's key."""
    return in_child(compute_pool, jobs, time_limit=jobs[0].time_limit)


@_state_step("benchmark")
def benchmark(job: Job, pool_key: str) -> None:
    in_child(compute_result, job, pool_key, time_limit=job.time_limit)


@_step("publish", "publish")
def publish(run: Run) -> None:
    run.publish()
