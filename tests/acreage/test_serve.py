"""`acreage serve`, operated from a real browser."""

import re
import signal
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tasks._artifacts import as_text
from tests.survey import (
    ACREAGE,
    acreage,
    await_flow_run,
    background,
    deployments_of,
    post,
    run_deployment,
    wait_until,
)


@contextmanager
def serving(survey, *options, env=None):
    """Serves from the survey's folder, then checks that a signal leaves nothing running."""
    log = survey.folder.parent / "serve.log"
    command = [ACREAGE, "serve", survey.study, "--out", survey.out, "--port", "0", *options]
    env = {"PREFECT_HOME": str(log.parent / "prefect")} | (env or {})
    with background(command, log, env, cwd=survey.folder) as process:
        wait_until(lambda: "Open" in log.read_text() or process.poll() is not None, "the server")
        address = re.search(r"Open (\S+)", log.read_text())
        assert address, log.read_text()
        yield address[1], process
        process.send_signal(signal.SIGINT)
        assert process.wait(200) == 0, log.read_text()
        wait_until(lambda: not process.family(), "every process to end", 30)
    assert "Traceback" not in log.read_text()


@pytest.fixture
def page(require):
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=require("chromium"), args=offline)
        page = browser.new_page()
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        yield page
        browser.close()


def open_artifact(page, run_page, key):
    page.goto(f"{run_page}?tab=Artifacts")
    page.get_by_role("heading", name=key, exact=True).first.click()


def test_a_run_fails_in_the_ui_and_retry_refits_the_corrected_state(survey, page):
    (survey.folder / "tasks.py").write_text("raise RuntimeError('the user code')")
    (survey.folder / "flows.py").write_text("raise RuntimeError('the user code')")
    sound = survey.change("BB", "<b>x</b>|*y*")
    with serving(survey) as (url, _):
        env = {"PREFECT_API_URL": f"{url}/api"}
        page.goto(f"{url}/v2/deployments/deployment/{deployments_of(env)['run']['id']}/run")
        page.get_by_role("button", name="Select states").click()
        for state in ("AA", "BB", "CC"):
            page.get_by_role("option", name=state).click()
        page.keyboard.press("Escape")
        page.get_by_role("button", name="Submit").click()
        [run] = wait_until(lambda: post(env, "flow_runs/filter").json(), "the run")
        assert run["parameters"]["states"] == ["AA", "BB", "CC"]
        assert await_flow_run(env, run["id"])["type"] == "FAILED"
        assert not (survey.out / "release").exists()

        run_page = f"{url}/v2/runs/flow-run/{run['id']}"
        open_artifact(page, run_page, "states")
        reason = "points.csv, row 338, column 'weight': '<b>x</b>|*y*' is not a number"
        expect(page.get_by_role("row", name="forest BB failed")).to_contain_text(reason)

        survey.change("BB", sound)
        page.goto(run_page)
        page.get_by_role("button", name="Open menu").first.click()
        page.get_by_role("menuitem", name="Retry").click()
        page.get_by_role("button", name="Retry").click()
        assert await_flow_run(env, run["id"], attempt=2)["type"] == "COMPLETED"
        assert survey.statuses() == {"AA": "reused", "BB": "fitted", "CC": "reused"}
        open_artifact(page, run_page, "release")
        expect(page.get_by_text(f"The files are in {survey.out / 'release'}")).to_be_visible()
        assert len(survey.estimates()) == 37


def test_the_retry_deployment_a_schedule_and_a_form_that_cannot_redirect(survey, tmp_path):
    with serving(survey, "--cron", "0 2 29 2 *") as (url, process):
        env = {"PREFECT_API_URL": f"{url}/api"}
        [schedule] = deployments_of(env)["run"]["schedules"]
        assert schedule["schedule"]["cron"] == "0 2 29 2 *"
        elsewhere = str(tmp_path / "elsewhere")
        redirected = run_deployment(
            env, "run", parameters={"out": elsewhere}, enforce_parameter_schema=False
        )
        assert redirected["type"] in ("FAILED", "CRASHED")

        sound = survey.change("CC", "-1")
        variables = {"env": {"ACREAGE_OUT": elsewhere, "ACREAGE_SERVED": "{}"}}
        assert "CC (forest)" in run_deployment(env, "run", job_variables=variables)["message"]
        survey.change("CC", sound)
        assert run_deployment(env, "retry failed states")["type"] == "COMPLETED"
        assert survey.statuses() == {"AA": "reused", "BB": "reused", "CC": "fitted"}
        assert not (tmp_path / "elsewhere").exists()

        taken = acreage("serve", survey.study, "--port", url.rpartition(":")[2])
        assert (taken.returncode, "another --port" in taken.stderr) == (2, True)

        # Stopping must also end a run that is under way.
        survey.change("AA")
        post(env, f"deployments/{deployments_of(env)['run']['id']}/create_flow_run")
        wait_until((survey.out / ".acreage-scratch").exists, "the run to start")
        assert len(process.family()) > 2


def test_listening_beyond_loopback_needs_a_password(survey):
    result = acreage("serve", survey.study, "--host", "0.0.0.0")
    assert result.returncode == 2
    assert "PREFECT_SERVER_API_AUTH_STRING" in result.stderr


def test_markdown_shows_text_as_it_is():
    assert as_text("a|b\n[c](d) <i>") == r"a\|b \[c\]\(d\) \<i\>"
