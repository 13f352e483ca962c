"""The entry points of deployments: `acreage.deployed.run` and `acreage.deployed.retry`.

A work pool's worker names its study in the environment: ACREAGE_STUDY, and optionally ACREAGE_OUT,
ACREAGE_DATA, ACREAGE_WORKERS and ACREAGE_SCHEDULER. `acreage serve` adds entry points of its own.
"""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from acreage._own_packages import claim

if TYPE_CHECKING:
    from prefect import Flow

    from flows._served import ServedStudy

_SERVED = "ACREAGE_SERVED"


def __getattr__(name: str) -> Flow:
    action, _, key = name.partition("_")
    if action not in ("run", "retry"):
        raise AttributeError(name)
    claim()
    from flows._served import ServedStudy, retry_flow, run_flow

    if not key:
        served = _from_environment()
    elif key in (known := json.loads(os.environ.get(_SERVED, "{}"))):
        served = ServedStudy.model_validate(known[key])
    else:
        raise AttributeError(f"{name}: this deployment's study is no longer served")
    flow = (run_flow if action == "run" else retry_flow)(served)
    # Prefect derives a deployment's entry point from these.
    for target in (flow, flow.fn):
        target.__module__, target.__name__ = __name__, name
    return flow


def _with_choices(served: ServedStudy) -> ServedStudy:
    """Add the study's name, and the states and analyses for the run form."""
    from warehouse._ingest.study import state_names
    from warehouse._study.study import load_study

    study = load_study(served.study, served.data)
    analyses = tuple(analysis.name for analysis in study.analysis)
    # Prefect allows none of these in a flow's name.
    name = study.name.translate(str.maketrans("/%&><", "-----"))
    choices = {"name": name, "states": state_names(study), "analyses": analyses}
    return served.model_copy(update=choices)


def _from_environment() -> ServedStudy:
    from flows._served import ServedStudy
    from warehouse._problems import InputError, Problem
    from warehouse._study.study import default_output

    keys = ("study", "out", "data", "workers", "scheduler")
    given: dict[str, object] = {k: v for k in keys if (v := os.environ.get(f"ACREAGE_{k.upper()}"))}
    if "study" not in given:
        raise InputError(Problem("ACREAGE_STUDY is not set", "Set it to the study file's path."))
    paths = {k: Path(str(given[k])).resolve() for k in keys[:3] if k in given}
    paths["out"] = paths.get("out") or default_output(paths["study"], paths.get("data"))
    served = ServedStudy.model_validate(given | paths)
    # Faulty input must fail the run, with its message, and not the loading of the flow.
    with suppress(InputError):
        served = _with_choices(served)
    return served
