"""Runs the flow for `run`, `retry` and `demo`, and prints how it went."""

from __future__ import annotations

import os
import shlex
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NoReturn

from acreage import _display as display
from acreage._cli import FAILED
from acreage._cluster import check_cluster
from acreage._prefect_settings import keep_quiet
from acreage._server import OwnServer, prefect_server, users_server_address
from tasks._children import CHILDREN
from tasks._faults import RunFailed, TransientFault
from tasks._workers import default_workers, task_runner
from warehouse._run_record import Request

if TYPE_CHECKING:
    from tasks._run import Run

_STAGE_TEXTS = {
    "direct": "Direct estimates",
    "covariates": "Covariates",
    "fit": "Fitting",
    "benchmark": "Benchmarking",
    "publish": "Publishing",
}


def launch(request: Request, options: Namespace) -> int:
    keep_quiet()
    with prefect_server() as server, display.progress(options.quiet) as update:
        update("Reading the inputs")
        from tasks._run import Run
        from warehouse._study.study import default_output

        out = options.out or default_output(request.study, request.data)
        with suppress(RunFailed, TransientFault), Run(request, out) as run:
            run.prepare()
            if server and not run.jobs:
                # With nothing to fit, a temporary server would only add its start-up time.
                update(_STAGE_TEXTS["publish"])
                run.publish()
            else:
                _run_flow(run, server, options, update)
    if not options.quiet:
        display.show_run(run.record, out)
        if run.release:
            display.show_release(run.release, run.folder.release)
    elif run.record.needs_retry:
        display.show_failures(run.record, out)
    return FAILED if run.record.needs_retry else 0


def _run_flow(
    run: Run, server: OwnServer | None, options: Namespace, update: Callable[..., None]
) -> None:
    update("Starting Prefect", total=4 * len(run.jobs))
    if options.scheduler:
        check_cluster(options.scheduler, run.folder.scratch)
    if server:
        server.open()
    import httpx

    try:
        if not options.scheduler:
            CHILDREN.start(min(options.workers or default_workers(), len(run.jobs)))
        from flows.study import _prepared, run_study

        if server:
            server.wait()
            server.if_lost(lambda: _abandon(run, "its process ended"))
        else:
            users_server_address()
        run.on_step = lambda stage, done: update(_STAGE_TEXTS[stage], advance=done)
        request = run.request
        flow = run_study.with_options(task_runner=task_runner(options.workers, options.scheduler))
        with _prepared(run):
            flow(
                str(request.study),
                str(run.folder.root),
                list(request.states),
                list(request.analyses),
                request.allow_partial,
                str(request.data) if request.data else None,
            )
    except httpx.HTTPError as error:
        _abandon(run, str(error))
    finally:
        CHILDREN.halt()
        if server and run.record.flow_run:
            _flush_history()
            if run.record.outcome != "interrupted":
                _await_history(run.record.flow_run)


def _abandon(run: Run, reason: str) -> NoReturn:
    """End as a killed run does. Prefect would retry each call to a lost server for a minute."""
    CHILDREN.halt()
    display.last_words(
        f"The Prefect server stopped answering ({reason}). Finished work is kept.\n"
        f"To go on: acreage retry {shlex.quote(str(run.folder.root))}"
    )
    os._exit(FAILED)


def _flush_history() -> None:
    """Send queued logs and events now: at exit Prefect would retry a stopped server for minutes."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=10)


def _await_history(flow_run: str, seconds: float = 10) -> None:
    """Let a temporary server record the last task, so that the UI can show this run later."""
    import httpx
    from prefect import get_client
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter

    deadline = time.monotonic() + seconds
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            found = client.read_task_runs(
                flow_run_filter=FlowRunFilter.model_validate({"id": {"any_": [flow_run]}}),
                task_run_filter=TaskRunFilter.model_validate(
                    {"name": {"any_": ["publish", "record"]}}
                ),
            )
            if any(task.state and task.state.is_final() for task in found):
                return
            time.sleep(0.1)
