"""Injects a fault into every Python process that has this folder on its path.

TEST_FAULT is JSON: do `action` when an audit `event` has an argument that ends with `at`. With
`once`, a path, the fault happens only while that file does not exist.
"""

import ctypes
import errno
import json
import os
import signal
import sys
from pathlib import Path

FAULT = json.loads(os.environ["TEST_FAULT"])
os.environ.setdefault("TEST_FIRST_PROCESS", str(os.getpid()))


def _inject(event, arguments):
    if event != FAULT["event"] or not any(str(a).endswith(FAULT["at"]) for a in arguments[:2]):
        return
    if "once" in FAULT:
        try:
            Path(FAULT["once"]).touch(exist_ok=False)
        except FileExistsError:
            return
    if FAULT["action"] == "kill_run":
        os.kill(int(os.environ["TEST_FIRST_PROCESS"]), signal.SIGKILL)
    if FAULT["action"] in ("kill_run", "kill_self"):
        os.kill(os.getpid(), signal.SIGKILL)
    elif FAULT["action"] == "disk_full":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    elif FAULT["action"] == "hang":
        while True:
            ctypes.PyDLL(None).sleep(600)  # compiled code that never lets go of the interpreter


sys.addaudithook(_inject)
