"""The commands and the Python interface, as a user meets them."""

import json
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import pandas as pd
import pytest

import acreage as api
from tests.survey import acreage, free_port


def test_one_bad_row_fails_its_state_and_the_retry_refits_only_that(survey, tmp_path):
    env = {"PREFECT_HOME": str(tmp_path / "prefect")}
    row, sound = survey.first_point_of("BB"), survey.change("BB", "-5")
    result = acreage("run", survey.study, "--out", survey.out, env=env)
    assert result.returncode == 1
    assert f"points.csv, row {row}, column 'weight': -5 is negative" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (survey.out / "release").exists()
    assert survey.statuses() == {"AA": "fitted", "BB": "failed", "CC": "fitted"}
    with closing(sqlite3.connect(tmp_path / "prefect" / "prefect.db")) as history:
        tasks = dict(history.execute("SELECT name, state_type FROM task_run"))
    assert tasks["check · forest · BB"] == "FAILED"
    assert tasks["fit · forest · CC"] == "COMPLETED"
    assert len(tasks) == 2 * 4 + 3

    survey.change("BB", sound)
    assert acreage("retry", survey.out, env=env).returncode == 0
    assert survey.statuses() == {"AA": "reused", "BB": "fitted", "CC": "reused"}
    assert list(survey.estimates()["area"]) == list(survey.table("counties.csv")["id"])
    assert "nothing to retry" in acreage("retry", survey.out).stdout
    assert "Nothing has changed" in acreage("run", survey.study, "--out", survey.out).stdout


def test_a_script_beside_its_own_tasks_and_flows_gets_tables(survey, server_env):
    for name in ("flows", "estimators"):
        (survey.folder / name).mkdir()
        (survey.folder / name / "__init__.py").write_text("raise RuntimeError('the user code')")
    (survey.folder / "tasks.py").write_text("MINE = True")
    (survey.folder / "script.py").write_text(
        "import tasks, acreage\n"
        "result = acreage.run('study.toml', 'out')\n"
        "print(tasks.MINE, len(result.estimates), result.release)"
    )
    env = os.environ | server_env

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=survey.folder, env=env, capture_output=True, text=True)

    ran = python("script.py")
    assert ran.stdout == "True 37 1\n", ran.stderr
    assert "No problems found" in python("-m", "acreage", "check", "study.toml").stdout


def test_the_python_interface_raises_and_retries(survey, server_env, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", server_env["PREFECT_API_URL"])
    sound = survey.change("CC", "")
    with pytest.raises(api.InputError, match="column 'weight': the value is missing"):
        api.check(survey.study)
    with pytest.raises(api.RunFailed, match=r"CC \(forest\)"):
        api.run(survey.study, survey.out, states=["AA", "CC"], workers=1)
    partial = api.retry(survey.out, allow_partial=True)
    assert set(partial.estimates["state"]) == {"AA"}
    assert list(api.status(survey.out)["status"]) == ["reused", "failed"]
    survey.change("CC", sound)
    result = api.retry(survey.out)
    totals = result.estimates.groupby("state")["estimate"].sum()
    pd.testing.assert_series_equal(totals, result.states.set_index("state")["estimate"])
    assert list(totals.index) == ["AA", "CC"]


def test_mistakes_exit_2_without_a_traceback_or_an_output_folder(survey):
    run = ["run", survey.study, "--out", survey.out]
    (survey.folder / "theirs" / "release").mkdir(parents=True)
    mistakes = {
        "cannot be read": ["run", survey.folder / "nowhere.toml", "--out", survey.out],
        "no state 'ZZ'": [*run, "--states", "ZZ"],
        "whole number": [*run, "--workers", "0"],
        "no run is recorded": ["retry", survey.out],
        "no warehouse": ["releases", survey.out],
        "not an empty folder": ["demo", survey.folder],
        "no record of": ["run", survey.study, "--out", survey.folder / "theirs"],
        "cannot be written": ["run", survey.study, "--out", survey.folder / "points.csv"],
        "exists": ["init", survey.folder / "points.csv", "--out", survey.study],
    }
    for message, arguments in mistakes.items():
        result = acreage(*arguments)
        assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr
        assert message in result.stderr
    assert not survey.out.exists()


def test_a_server_that_does_not_answer_is_named(survey):
    url = f"http://127.0.0.1:{free_port()}/api"
    result = acreage("run", survey.study, "--out", survey.out, env={"PREFECT_API_URL": url})
    assert result.returncode == 2
    assert f"{url} does not answer" in result.stderr


def test_help_and_check_import_neither_prefect_nor_numba(survey):
    def imported(*arguments):
        lines = acreage(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.splitlines()
        return {line.rpartition("|")[2].strip() for line in lines}

    assert not imported("--help") & {"prefect", "numba", "pandas", "numpy"}
    checking = imported("check", survey.study)
    assert "pandas" in checking
    assert not checking & {"prefect", "numba"}


def test_telemetry_is_off_by_default():
    script = (
        "import flows.study, prefect.settings; s = prefect.settings.get_current_settings(); "
        "print(s.server.analytics_enabled, s.cloud.enable_orchestration_telemetry)"
    )
    bare = {k: v for k, v in os.environ.items() if not re.search("TELEMETRY|ANALYTICS", k)}
    assert subprocess.check_output([sys.executable, "-c", script], env=bare) == b"False False\n"


def test_init_drafts_a_study_that_passes_check_and_has_a_schema(survey):
    drafted = survey.folder / "drafted.toml"
    files = [survey.folder / name for name in ("points.csv", "counties.csv")]
    assert acreage("init", *files, "--out", drafted).returncode == 0
    checked = acreage("check", drafted)
    assert checked.returncode == 0, checked.stderr
    schema = json.loads((survey.folder / "acreage.schema.json").read_text())
    assert schema == json.loads(acreage("schema").stdout)
