"""No lost or half-written release and no stale lock, whatever ends a run."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import pandas as pd
import pytest

from tests.survey import (
    ACREAGE,
    STATES,
    Survey,
    acreage,
    background,
    outcomes,
    wait_until,
    write_survey,
)
from warehouse._database.history import list_releases
from warehouse._folder import OutputFolder
from warehouse._release.files import is_intact
from warehouse._run_record import read_last_run


def fault(action, at, event="os.rename", **more):
    folders = [str(Path(__file__).parents[1] / "faults"), os.environ.get("PYTHONPATH")]
    return {
        "PYTHONPATH": os.pathsep.join(filter(None, folders)),
        "TEST_FAULT": json.dumps({"action": action, "at": at, "event": event, **more}),
    }


def run_arguments(survey):
    return ["run", survey.study, "--out", survey.out, "--workers", "1"]


@pytest.fixture
def published(survey, run_flow):
    """A survey with one release, whose input has since changed."""
    run_flow(survey)
    survey.change("BB")
    return survey


def test_a_killed_worker_is_retried_by_itself(survey, server_env, tmp_path):
    killed = tmp_path / "killed"
    env = server_env | fault("kill_self", "-fit", once=str(killed))
    result = acreage(*run_arguments(survey), env=env)
    assert result.returncode == 0, result.stderr
    assert killed.exists()
    assert len(survey.estimates()) == 37


def test_the_time_limit_stops_compiled_code_and_is_not_retried(published, server_env, tmp_path):
    before = published.release_files()
    published.edit_study("[sample]", "[run]\ntime_limit = 15\n[sample]")
    env = server_env | fault("hang", "-fit", once=str(tmp_path / "hung"))
    result = acreage(*run_arguments(published), env=env)
    assert result.returncode == 1
    assert "BB (forest)\n  Stopped at the time limit of 15 s" in result.stderr
    assert published.release_files() == before


def test_a_run_killed_at_each_stage_resumes_to_the_same_estimates(tmp_path, server_env, run_flow):
    survey = write_survey(tmp_path / "killed", STATES | {"DD": 2})
    folder = OutputFolder(survey.out)
    run_flow(survey)
    before = survey.release_files()
    survey.change("BB")
    moments = [
        ("os.rename", "last_run.json"),
        *(("os.rename", f"-{stage}") for stage in ("direct", "covariates", "fit", "pool")),
        ("os.rename", "-benchmark"),
        ("open", "report.html"),
        ("os.rename", "warehouse.duckdb"),
        ("ctypes.dlsym", "renameat2"),
    ]
    for event, at in moments:
        env = server_env | fault("kill_run", at, event)
        with background([ACREAGE, *run_arguments(survey)], tmp_path / "log", env) as process:
            assert process.wait() == -signal.SIGKILL, (at, (tmp_path / "log").read_text())
            wait_until(lambda: not process.family(), "the workers to end")
        assert survey.release_files() == before
        assert not folder.is_busy()
        assert list(list_releases(folder)["release"]) == ([1, 2] if at == "renameat2" else [1])
    assert read_last_run(folder).outcome == "interrupted"

    assert acreage("retry", survey.out, env=server_env).returncode == 0
    assert is_intact(folder.release, 2)
    assert not folder.scratch.exists()
    clean = Survey(tmp_path / "clean")
    shutil.copytree(survey.folder, clean.folder, ignore=shutil.ignore_patterns("out"))
    run_flow(clean, workers=2)
    assert survey.release_files()["estimates.csv"] == clean.release_files()["estimates.csv"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_leaves_no_process_or_lock(published, tmp_path, run_flow, stop):
    before, hung = published.release_files(), tmp_path / "hung"
    env = fault("hang", "-fit", once=str(hung)) | {"PREFECT_HOME": str(tmp_path / "prefect")}
    log = tmp_path / "log"
    with background([ACREAGE, *run_arguments(published)], log, env) as process:
        wait_until(hung.exists, "the fit to start")
        assert published.statuses()["BB"] == "pending"
        if stop == signal.SIGINT:
            second = acreage(*run_arguments(published))
            assert second.returncode == 2
            assert "another run is using this folder" in second.stderr
        process.send_signal(stop)
        assert process.wait(200) == (130 if stop == signal.SIGINT else -stop)
        wait_until(lambda: not process.family(), "the server and the workers to end")
    assert "Traceback" not in log.read_text()
    assert published.release_files() == before
    assert published.statuses() == {"AA": "reused", "BB": "failed", "CC": "reused"}
    assert outcomes(run_flow(published)) == {"AA": "reused", "BB": "fitted", "CC": "reused"}


def test_a_run_whose_server_is_killed_ends_and_says_how_to_go_on(published, tmp_path, run_flow):
    before, hung, log = published.release_files(), tmp_path / "hung", tmp_path / "log"
    env = fault("hang", "-fit", once=str(hung)) | {"PREFECT_HOME": str(tmp_path / "prefect")}
    with background([ACREAGE, *run_arguments(published)], log, env) as process:
        wait_until(hung.exists, "the fit to start")
        [server] = [p for p in process.family() if "_server_process" in " ".join(p.cmdline())]
        server.kill()
        assert process.wait(200) == 1
        wait_until(lambda: not process.family(), "the workers to end")
    assert "stopped answering" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert published.release_files() == before
    assert outcomes(run_flow(published)) == {"AA": "reused", "BB": "fitted", "CC": "reused"}


@pytest.mark.parametrize("at", ["0.parquet", "report.html"])
def test_a_full_disk_keeps_the_last_release(published, server_env, run_flow, at):
    before = published.release_files()
    published.edit_study("[sample]", "[run]\nretries = 0\n[sample]")
    env = server_env | fault("disk_full", at, "open")
    result = acreage(*run_arguments(published), env=env)
    assert result.returncode == 1
    assert "No space left" in result.stderr
    assert "Traceback" not in result.stderr
    assert published.release_files() == before
    assert run_flow(published).release == 2


def test_a_write_that_fails_inside_duckdb_leaves_no_warehouse(survey, server_env, run_flow):
    result = subprocess.run(
        [ACREAGE, *map(str, run_arguments(survey))],
        env=os.environ | server_env,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_200_000, 1_200_000)),
    )
    assert result.returncode == 1
    assert "warehouse.duckdb" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (survey.out / "release").exists()
    assert not (survey.out / "warehouse.duckdb").exists()
    assert set(outcomes(run_flow(survey)).values()) == {"reused"}


@pytest.mark.parametrize("read_only", [True, False])
def test_an_analyst_holding_the_warehouse_blocks_nothing(published, run_flow, read_only):
    folder = OutputFolder(published.out)
    script = f"""
import duckdb, sys
connection = duckdb.connect(sys.argv[1], read_only={read_only})
if not {read_only}:
    connection.execute("CREATE TABLE mine AS SELECT 42 AS answer")
print(flush=True)
input()
print(connection.execute("SELECT max(release) FROM releases").fetchall())
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, folder.warehouse], **pipes) as analyst:
        analyst.stdout.readline()
        assert len(list_releases(folder)) == 1
        assert run_flow(published).release == 2
        assert analyst.communicate("\n")[0].strip() == "[(1,)]"
    with duckdb.connect(folder.warehouse, read_only=True) as connection:
        stored = connection.execute("SELECT estimate FROM estimates").df()["estimate"]
        pd.testing.assert_series_equal(stored, published.estimates()["estimate"])
        if not read_only:
            assert connection.execute("FROM mine").fetchall() == [(42,)]
