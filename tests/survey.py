"""A small synthetic survey on disk, and ways to run commands on it."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import httpx
import numpy as np
import pandas as pd
import psutil

ACREAGE = str(Path(sys.executable).with_name("acreage"))
STATES = {"AA": 14, "BB": 12, "CC": 11}
STUDY = """
name = "small"

[sample]
path = "points.csv"
weight = "weight"
psu = "segment"
stratum = "id"

[areas.counties]
path = "counties.csv"
id = "id"
state = "state"
size = "acres"
label = "name"

[[analysis]]
name = "forest"
model = "fay_herriot"
variable = "forest"
covariates = ["canopy"]
"""


@dataclass(frozen=True)
class Survey:
    folder: Path

    @property
    def study(self):
        return self.folder / "study.toml"

    @property
    def out(self):
        return self.folder / "out"

    def table(self, name):
        return pd.read_csv(self.folder / name, dtype=str, keep_default_na=False)

    def save(self, name, frame):
        frame.to_csv(self.folder / name, index=False)

    def set_cell(self, name, row, column, text):
        """`row` counts as an editor does. Returns the text that was there."""
        frame = self.table(name)
        old, frame.loc[row - 2, column] = frame.loc[row - 2, column], text
        self.save(name, frame)
        return old

    def first_point_of(self, state):
        return int(np.flatnonzero(self.table("points.csv")["state"] == state)[0]) + 2

    def change(self, state, weight="9000"):
        return self.set_cell("points.csv", self.first_point_of(state), "weight", weight)

    def edit_study(self, old, new):
        text = self.study.read_text()
        assert old in text
        self.study.write_text(text.replace(old, new))

    def statuses(self):
        listed = json.loads(acreage("status", self.out, "--json").stdout)
        return {entry["state"]: entry["status"] for entry in listed}

    def release_files(self):
        return {file.name: file.read_bytes() for file in (self.out / "release").iterdir()}

    def estimates(self):
        return pd.read_parquet(self.out / "release" / "estimates.parquet")


def write_survey(folder, states=STATES):
    rng = np.random.default_rng(7)
    counties = pd.DataFrame(
        [
            {"id": f"0{90 + s}{c:03}", "state": state, "name": f"County {s}-{c}"}
            for s, (state, count) in enumerate(states.items())
            for c in range(count)
        ]
    )
    counties["acres"] = rng.integers(200, 500, len(counties)) * 1000
    share = rng.uniform(0.25, 0.7, len(counties))
    counties["canopy"] = (counties["acres"] * (share + rng.normal(0, 0.08, len(share)))).round()
    segments, points = 12, 2
    area = np.repeat(np.arange(len(counties)), segments * points)
    sample = counties.loc[area, ["id", "state"]].assign(
        segment=np.arange(len(area)) // points,
        weight=(counties["acres"].to_numpy()[area] / (segments * points)).round(2),
        forest=(rng.random(len(area)) < share[area]).astype(int),
    )
    sample["use"] = np.where(sample["forest"], "forest", rng.choice(["crop", "other"], len(area)))
    folder.mkdir(parents=True, exist_ok=True)
    survey = Survey(folder)
    survey.save("counties.csv", counties)
    survey.save("points.csv", sample)
    survey.study.write_text(STUDY)
    return survey


def outcomes(record):
    return {state.state: state.status for state in record.states}


def wait_until(condition, what, seconds=240):
    """Polls until the condition gives something true. The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def marked_processes(mark):
    """Live processes that inherited TEST_MARK=mark, wherever their parents went."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TEST_MARK") == mark and process.status() != "zombie":
                found.append(process)
    return found


def post(env, path, body=None):
    """Calls the API of the test's own Prefect server."""
    url = f"{env['PREFECT_API_URL']}/{path}"
    login = env.get("PREFECT_API_AUTH_STRING")
    auth = tuple(login.split(":")) if login else None
    return httpx.post(url, json=body or {}, auth=auth, timeout=120, trust_env=False)


def deployments_of(env):
    """By name. One on a work pool hides a served one of the same name."""
    found = sorted(post(env, "deployments/filter").json(), key=lambda d: bool(d["work_pool_name"]))
    return {deployment["name"]: deployment for deployment in found}


def await_flow_run(env, run_id, attempt=1):
    def ended():
        [run] = post(env, "flow_runs/filter", {"flow_runs": {"id": {"any_": [run_id]}}}).json()
        is_over = run["state_type"] in ("COMPLETED", "FAILED", "CRASHED")
        return is_over and (run["run_count"] >= attempt or run["state_type"] == "CRASHED") and run

    return wait_until(ended, "the flow run to end")["state"]


def run_deployment(env, name, **body):
    path = f"deployments/{deployments_of(env)[name]['id']}/create_flow_run"
    return await_flow_run(env, post(env, path, body).raise_for_status().json()["id"])


@contextmanager
def background(command, log, env=None, cwd=None):
    """A process whose output goes to `log`. It and all that it starts are ended afterwards."""
    mark = uuid4().hex
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | {"TEST_MARK": mark} | (env or {}),
            cwd=cwd,
            # A shell that runs the tests in the background ignores Ctrl-C, and we would inherit it.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    process.family = lambda: marked_processes(mark)
    try:
        yield process
    finally:
        for member in process.family():
            with suppress(psutil.Error):
                member.kill()
        process.wait()


def acreage(*arguments, env=None, cwd=None, timeout=400):
    return subprocess.run(
        [ACREAGE, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=timeout,
    )
