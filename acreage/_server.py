"""A Prefect server for a command: the one at PREFECT_API_URL, or else one of our own."""

import os
import secrets
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from tempfile import TemporaryFile
from threading import Thread
from urllib.parse import urlsplit

from acreage._own_packages import python_running
from acreage._prefect_settings import use_own_server
from tasks._telemetry import keep_private
from warehouse._problems import InputError, Problem

PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
_SETTINGS = {
    # Task runs are recorded from a queue; by default most are still in it when a short run ends.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_READ_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_UI_API_URL": "/api",
}
_SECONDS_TO_STOP = 60


class OwnServer:
    """Starts loading at once, but touches Prefect's database only after `open`."""

    def __init__(self, host: str, port: int, temporary: bool) -> None:
        password = os.environ.get(PASSWORD)
        settings = _SETTINGS | os.environ
        if temporary:
            password = settings[PASSWORD] = f"acreage:{secrets.token_urlsafe()}"
            settings.setdefault("PREFECT_SERVER_REGISTER_BLOCKS_ON_START", "false")
        self._log = TemporaryFile("w+")  # noqa: SIM115  (closed in `stop`)
        self._opened = self._stopping = False
        mode = "temporary" if temporary else "full"
        self.process = subprocess.Popen(
            [*python_running("acreage._server_process"), host, str(port), mode],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=settings,
            text=True,
            start_new_session=True,
        )
        port = int(self._next_line("Choose another --port or --host."))
        reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://[{reachable}]:{port}" if ":" in host else f"http://{reachable}:{port}"
        use_own_server(self.url, password)

    def _next_line(self, remedy: str) -> str:
        assert self.process.stdout
        if line := self.process.stdout.readline():
            return line
        self.process.wait()
        self._log.seek(0)
        errors = [line for line in self._log.read().splitlines() if line and line[0] != " "]
        reason = " ".join(errors[-2:]) or "no reason given"
        raise InputError(Problem(f"the Prefect server did not start ({reason})", remedy))

    def open(self) -> None:
        assert self.process.stdin
        self._opened = True
        with suppress(BrokenPipeError):
            print(file=self.process.stdin, flush=True)

    def wait(self) -> None:
        self._next_line("Check Prefect's settings, or set PREFECT_HOME to a new folder.")

    def if_lost(self, react: Callable[[], object]) -> None:
        """Call `react` from another thread should the server end before `stop`."""

        def watch() -> None:
            self.process.wait()
            if not self._stopping:
                react()

        Thread(target=watch, daemon=True).start()

    def stop(self) -> None:
        assert self.process.stdin and self.process.stdout
        self._stopping = True
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_SECONDS_TO_STOP if self._opened else 0)
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()
        self._log.close()


@contextmanager
def prefect_server(
    host: str = "127.0.0.1", port: int = 0, temporary: bool = True
) -> Iterator[OwnServer | None]:
    """Yields None where the user has a server. Call it before Prefect is imported."""
    keep_private()
    if os.environ.get("PREFECT_API_URL"):
        yield None
        return
    server = OwnServer(host, port, temporary)
    try:
        yield server
    finally:
        server.stop()


def users_server_address() -> str:
    """The address of the server at PREFECT_API_URL, once it is seen to answer."""
    import httpx
    from prefect import get_client

    parts = urlsplit(os.environ["PREFECT_API_URL"])
    address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError, ValueError) as error:
        refused = isinstance(error, httpx.HTTPStatusError) and error.response.status_code == 401
        remedy = "Start it, or unset PREFECT_API_URL to use a server of Acreage's own."
        remedy = "Set PREFECT_API_AUTH_STRING to its user:password." if refused else remedy
        fault = "wants a password" if refused else "does not answer"
        raise InputError(Problem(f"the Prefect server at {address} {fault}", remedy)) from None
    return address.rstrip("/").removesuffix("/api")
