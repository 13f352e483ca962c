"""Where tasks run: threads with a child process each, or a Dask cluster."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tasks._children import CHILDREN, end_idle_children

# Each child holds the numerical libraries, about 200 MB.
_MOST_BY_DEFAULT = 8


def default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_BY_DEFAULT)


def task_runner(workers: int | None, scheduler: str | None) -> Any:
    if scheduler:
        from prefect_dask import DaskTaskRunner

        return DaskTaskRunner(address=scheduler)
    from prefect.task_runners import ThreadPoolTaskRunner

    return ThreadPoolTaskRunner(max_workers=workers or default_workers())


@contextmanager
def workers_for_run() -> Iterator[None]:
    """Within a flow: leave no child process behind, however the run ends."""
    from prefect.context import FlowRunContext

    context = FlowRunContext.get()
    cluster = getattr(context.task_runner, "client", None) if context else None
    CHILDREN.start(0)
    try:
        yield
    finally:
        CHILDREN.halt()
        if cluster:
            cluster.run(end_idle_children, on_error="ignore")
