"""Prefect's settings. They are read at its import, so they go into the environment first."""

import logging
import os


def keep_quiet() -> None:
    """Logs still reach the server; the terminal gets Acreage's own summary."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")
    logging.raiseExceptions = False  # or each log that a lost server misses prints a traceback


def use_own_server(url: str, password: str | None) -> None:
    os.environ["PREFECT_API_URL"] = f"{url}/api"
    os.environ["PREFECT_SERVER_EPHEMERAL_ENABLED"] = "false"
    if password:
        os.environ["PREFECT_API_AUTH_STRING"] = password
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1,localhost"]))
