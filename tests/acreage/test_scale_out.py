"""The same flow on a Dask cluster, and on a work pool with PostgreSQL behind Prefect."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.acreage.test_serve import serving
from tests.survey import (
    STATES,
    acreage,
    background,
    deployments_of,
    free_port,
    post,
    run_deployment,
    wait_until,
    write_survey,
)

BIN = Path(sys.executable).parent
COMPOSITION = """
[[analysis]]
name = "cover"
model = "composition"
variable = "use"
categories = ["forest", "crop", "other"]
"""


def test_one_worker_two_workers_a_resumed_run_and_dask_agree(tmp_path, server_env, run_flow):
    surveys = {
        name: write_survey(tmp_path / name, STATES | {"DD": 3})
        for name in ("one", "two", "resumed", "dask")
    }
    for survey in surveys.values():
        survey.study.write_text(survey.study.read_text() + COMPOSITION)
    run_flow(surveys["one"], workers=1)
    run_flow(surveys["two"], workers=2)
    sound = surveys["resumed"].change("AA", "-1")
    assert run_flow(surveys["resumed"]).outcome == "failed"
    surveys["resumed"].change("AA", sound)
    run_flow(surveys["resumed"])

    survey, address = surveys["dask"], f"tcp://127.0.0.1:{free_port()}"
    run = ["run", survey.study, "--out", survey.out, "--scheduler", address]
    (survey.folder / "tasks.py").write_text("raise RuntimeError('the user code')")
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        log = tmp_path / "scheduler.log"
        stack.enter_context(background([BIN / "dask", "scheduler", "--host", address, *local], log))
        assert "has no workers" in acreage(*run, env=server_env).stderr
        command = [BIN / "dask", "worker", address, "--host", "127.0.0.1", *local]
        command += ["--nworkers", "2", "--nthreads", "1"]
        workers = stack.enter_context(background(command, tmp_path / "log", cwd=survey.folder))
        wait_until(lambda: log.read_text().count("Register worker") >= 2, "two workers")

        original = survey.study.read_text()
        derived = 'derived.odd = { sum = "canopy", log = true }\n[[analysis]]\nname = "forest"'
        survey.edit_study('[[analysis]]\nname = "forest"', derived)
        survey.edit_study('["canopy"]', '["odd"]')
        sound = survey.set_cell("counties.csv", 2, "canopy", "0")
        failed = acreage(*run, "--analyses", "forest", env=server_env)
        assert failed.returncode == 1
        assert "AA (forest)\n  the derived column 'odd' is undefined" in failed.stderr

        survey.set_cell("counties.csv", 2, "canopy", sound)
        survey.study.write_text(original)
        result = acreage(*run, env=server_env)
        assert result.returncode == 0, result.stderr
        assert not [p for p in workers.family() if "tasks._children" in " ".join(p.cmdline())]
    for file in ("estimates.csv", "states.csv", "parameters.csv", "diagnostics.csv"):
        assert len({survey.release_files()[file] for survey in surveys.values()}) == 1


@pytest.fixture
def postgres(require):
    """The address of a new PostgreSQL cluster on loopback."""
    programs = Path(require("initdb", *Path("/usr/lib/postgresql").glob("*/bin"))).resolve().parent
    user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        call("initdb", "--auth=trust", "--username=prefect", "--encoding=UTF8", "--no-sync")
        call("pg_ctl", "start", "-l", "log", "-o", f"-p {port} -h 127.0.0.1 -k {folder}")
        try:
            yield f"prefect@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "stop", "-m", "immediate")


def test_a_work_pool_worker_runs_the_deployments_with_postgresql(
    survey, tmp_path, postgres, require, request
):
    login = ("statistician", "synthetic")
    settings = {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"postgresql+asyncpg://{postgres}",
        "PREFECT_SERVER_API_AUTH_STRING": ":".join(login),
    }
    pooled = write_survey(tmp_path / "pooled")
    (pooled.folder / "flows.py").write_text("raise RuntimeError('the user code')")
    with serving(survey, env=settings) as (url, _):
        env = {
            "PREFECT_API_URL": f"{url}/api",
            "PREFECT_API_AUTH_STRING": ":".join(login),
            "PREFECT_WORKER_QUERY_SECONDS": "1",
            "ACREAGE_STUDY": str(pooled.study),
            "ACREAGE_OUT": str(pooled.out),
        }
        assert post({"PREFECT_API_URL": f"{url}/api"}, "flows/filter").status_code == 401
        pooled.edit_study('name = "small"', 'name = "pooled"')
        command = [BIN / "prefect", "worker", "start", "--pool", "acreage", "--type", "process"]
        with background(command, tmp_path / "worker.log", env, cwd=pooled.folder):
            wait_until(lambda: post(env, "work_pools/filter").json(), "the pool")
            file = request.config.rootpath / "deploy" / "prefect.yaml"
            subprocess.run(
                [BIN / "prefect", "--no-prompt", "deploy", "--all", "--prefect-file", file],
                env=os.environ | env,
                cwd=pooled.folder,
                check=True,
            )
            form = deployments_of(env)["run"]["parameter_openapi_schema"]["properties"]
            assert form["states"]["items"]["enum"] == list(STATES)
            sound = pooled.change("BB", "-1")
            assert "BB (forest)" in run_deployment(env, "run")["message"]
            pooled.change("BB", sound)
            assert run_deployment(env, "retry failed states")["type"] == "COMPLETED"
    assert pooled.statuses() == {"AA": "reused", "BB": "fitted", "CC": "reused"}
    count = "SELECT count(*) FROM flow_run"
    recorded = subprocess.check_output(
        [require("psql"), "-At", "-c", count, f"postgresql://{postgres}"]
    )
    assert int(recorded) == 2
