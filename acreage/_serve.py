"""`acreage serve`: a server, the deployments of each study, and a runner for their runs."""

from __future__ import annotations

import asyncio
import ipaddress
import json
import os
import signal
from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING

from acreage import _display as display
from acreage import deployed
from acreage._cluster import check_cluster
from acreage._prefect_settings import keep_quiet
from acreage._server import PASSWORD, OwnServer, prefect_server, users_server_address
from warehouse._problems import InputError, Problem

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment

    from flows._served import ServedStudy

_POLL_SECONDS = 2


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def serve_studies(options: Namespace) -> bool:
    """Serve until interrupted. Returns False if the server ended first."""
    if not _is_loopback(options.host) and not all(os.environ.get(PASSWORD, "").partition(":")):
        fault = f"listening on {options.host} would let anyone on the network start runs"
        raise InputError(Problem(fault, f"Set {PASSWORD} to user:password first."))
    keep_quiet()
    with prefect_server(options.host, options.port, temporary=False) as server:
        studies = _served_studies(options)
        for served in studies.values() if options.scheduler else ():
            served.out.mkdir(parents=True, exist_ok=True)
            check_cluster(options.scheduler, served.out)
        os.environ[deployed._SERVED] = json.dumps(
            {key: served.model_dump(mode="json") for key, served in studies.items()}
        )
        deployments = [made for key in studies for made in _deployments(key, options)]
        if server:
            server.open()
            server.wait()
        lines = [f"{served.name} publishes to {served.out}" for served in studies.values()]
        lines.append(f"Open {server.url if server else users_server_address()} (Ctrl-C stops)")
        return asyncio.run(_run_deployments(deployments, server, lines))


def _served_studies(options: Namespace) -> dict[str, ServedStudy]:
    from flows._served import ServedStudy
    from warehouse._keys import key_of
    from warehouse._study.study import default_output

    paths = list(dict.fromkeys(path.resolve() for path in options.studies))
    data = options.data and options.data.resolve()
    studies: dict[str, ServedStudy] = {}
    for path in paths:
        out = options.out if len(paths) == 1 or not options.out else options.out / path.stem
        out = (out or default_output(path, data)).resolve()
        served = deployed._with_choices(
            ServedStudy(
                study=path, out=out, data=data, workers=options.workers, scheduler=options.scheduler
            )
        )
        for other in studies.values():
            if served.name == other.name or served.out == other.out:
                fault = f"it has the name or the output folder of {other.study}"
                raise InputError(Problem(fault, "Give each study its own.", str(path)))
        studies[key_of(str(path), str(out))[:12]] = served
    return studies


def _deployments(key: str, options: Namespace) -> list[RunnerDeployment]:
    from prefect.deployments.runner import EntrypointType, RunnerDeployment
    from prefect.schedules import Cron

    def deployment(action: str, name: str, cron: str | None) -> RunnerDeployment:
        flow = getattr(deployed, f"{action}_{key}")
        return RunnerDeployment.from_flow(
            flow,
            name,
            schedules=[Cron(cron, timezone=options.timezone)] if cron else [],
            description=flow.description.partition("\n")[0],
            entrypoint_type=EntrypointType.MODULE_PATH,
        )

    try:
        run = deployment("run", "run", options.cron)
    except ValueError:
        fault = f"the schedule {options.cron!r} in the time zone {options.timezone!r} is not valid"
        remedy = 'Give five cron fields, as in "0 2 * * 1", and a zone such as America/Chicago.'
        raise InputError(Problem(fault, remedy)) from None
    return [run, deployment("retry", "retry failed states", None)]


async def _run_deployments(
    deployments: list[RunnerDeployment], server: OwnServer | None, greeting: list[str]
) -> bool:
    from prefect.runner import Runner

    runner = Runner(name="acreage", query_seconds=_POLL_SECONDS, prefetch_seconds=0)
    for deployment in deployments:
        await runner.aadd_deployment(deployment)
    running = asyncio.create_task(runner.start(webserver=False))
    while not (runner.started or running.done()):
        await asyncio.sleep(0.05)
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    for line in greeting:
        display.say(line)
    while not (
        stopping.is_set() or running.done() or (server and server.process.poll() is not None)
    ):
        await asyncio.sleep(0.2)
    if not running.done():
        with suppress(Exception):  # cancelling its runs needs the server, which may be gone
            await runner.astop()
    with suppress(*([Exception] if stopping.is_set() else [])):
        await running
    display.say("Stopped." if stopping.is_set() else "The Prefect server ended unexpectedly.")
    return stopping.is_set()
