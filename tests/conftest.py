import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings

_PREFECT_HOME = tempfile.mkdtemp(prefix="acreage-tests-")
atexit.register(shutil.rmtree, _PREFECT_HOME, ignore_errors=True)
os.environ.update(
    PREFECT_HOME=_PREFECT_HOME,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
    DO_NOT_TRACK="1",
)
for variable in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "ACREAGE_DATA"):
    os.environ.pop(variable, None)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and public data that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("the reference values and public data are not beside the checkout, in ../shared")
    return folder


@pytest.fixture(scope="session")
def require():
    """The path of a program from outside Python. Its absence skips a test, or fails it in CI."""

    def find(program, *folders):
        found = shutil.which(
            program, path=os.pathsep.join([os.environ["PATH"], *map(str, folders)])
        )
        if not found:
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"{program} is not installed")
        return found

    return find


@pytest.fixture
def survey(tmp_path):
    from tests.survey import write_survey

    return write_survey(tmp_path / "survey")


@pytest.fixture(scope="session")
def server_env():
    """The environment that points commands at one Prefect server, shared by the tests."""
    from acreage._server import OwnServer

    with patch.dict(os.environ):
        server = OwnServer("127.0.0.1", 0, temporary=False)
    try:
        server.open()
        server.wait()
        yield {"PREFECT_API_URL": f"{server.url}/api"}
    finally:
        server.stop()


@pytest.fixture
def run_flow(server_env):
    """Runs the real flow in this process, and returns the record of the run."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows.study import run_study
    from tasks._faults import RunFailed
    from tasks._workers import task_runner
    from warehouse._folder import OutputFolder
    from warehouse._run_record import read_last_run

    def run(survey, workers=1, **parameters):
        flow = run_study.with_options(task_runner=task_runner(workers, None))
        with suppress(RunFailed):
            flow(str(survey.study), str(survey.out), **parameters)
        return read_last_run(OutputFolder(survey.out))

    with temporary_settings({PREFECT_API_URL: server_env["PREFECT_API_URL"]}):
        yield run
        for worker in (APILogWorker, EventsWorker):
            worker.drain_all()
