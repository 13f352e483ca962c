"""Reusable child processes that do the tasks' computing.

A crash or a kill costs one task and not the pool, and a hung compiled loop can be stopped. The
children are plain interpreters: unlike `multiprocessing`, they never import the user's script.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, BinaryIO, TypeVar

from tasks._faults import StateFault, TransientFault

T = TypeVar("T")

# One thread each: the children already fill the cores, and sums then add up in one order.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
_START = (
    "import sys; sys.path.insert(0, sys.argv[1]); import estimators, tasks, warehouse; "
    "del sys.path[0]; from tasks._children import _serve; _serve()"
)
# Linux ends a child when the thread that started it ends, so one lasting thread starts them all.
_STARTER = ThreadPoolExecutor(1, thread_name_prefix="acreage-starter")


class _Child:
    def __init__(self) -> None:
        self.process = _STARTER.submit(
            subprocess.Popen,
            [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[1])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the parent, which then ends its children
        ).result()

    def ask(self, request: object, time_limit: float) -> tuple[Exception | None, Any]:
        process, expired = self.process, threading.Event()
        assert process.stdin and process.stdout

        def expire() -> None:
            expired.set()
            process.kill()

        timer = threading.Timer(min(time_limit, threading.TIMEOUT_MAX), expire)
        timer.daemon = True
        timer.start()
        try:
            pickle.dump(pickle.dumps(request), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.end()
            if expired.is_set():
                raise StateFault(
                    f"Stopped at the time limit of {time_limit:g} s. "
                    "Raise `time_limit` in the study's [run] table."
                ) from None
            raise TransientFault(
                f"The worker process died (exit status {process.returncode}). "
                "If memory ran out, use fewer workers."
            ) from None
        finally:
            timer.cancel()

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()  # type: ignore[union-attr]


class Children:
    """Lends each calling thread an idle child, starting one when there is none."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Child] = []
        self._busy: set[_Child] = set()
        self._halted = False

    def start(self, count: int) -> None:
        """Start children ahead of need, so that their imports overlap other waiting."""
        with self._lock:
            self._halted = False
            self._idle += [_Child() for _ in range(count - len(self._idle))]

    def call(self, function: Callable[..., T], *arguments: object, time_limit: float) -> T:
        """`function(*arguments)` in a child. All three must be picklable."""
        with self._lock:
            if self._halted:
                raise StateFault("The run ended before this state finished.")
            child = self._idle.pop() if self._idle else _Child()
            self._busy.add(child)
        answered = False
        try:
            fault, result = child.ask((function, arguments), time_limit)
            answered = True
        finally:
            with self._lock:
                self._busy.discard(child)
                if answered and not self._halted:
                    self._idle.append(child)
                else:
                    child.end()
        if fault:
            raise fault
        return result

    def end_idle(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().end()

    def halt(self) -> None:
        """End all children, and refuse further work until the next `start`."""
        with self._lock:
            self._halted = True
            for child in self._busy:
                child.process.kill()
        self.end_idle()


CHILDREN = Children()


def in_child(function: Callable[..., T], *arguments: object, time_limit: float) -> T:
    """Tasks call this and not `CHILDREN`, which Dask would try to pickle along with them."""
    return CHILDREN.call(function, *arguments, time_limit=time_limit)


def end_idle_children() -> None:
    """For a Dask worker, whose busy children may be serving another run."""
    CHILDREN.end_idle()


def _serve() -> None:
    """The child's loop. It ends when the parent's end of the pipe closes, however that happens."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # Compiled code that holds the interpreter would keep the pipe from being noticed.
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, requests), daemon=True).start()
    import tasks._jobs  # noqa: F401  (warms up while the parent is still busy)

    while True:
        answers.write(pickle.dumps(_answer(requests.get())))
        answers.flush()


def _listen(pipe: BinaryIO, requests: "SimpleQueue[bytes]") -> None:
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        os._exit(0)


def _answer(request: bytes) -> tuple[Exception | None, Any]:
    from estimators.errors import EstimationError
    from warehouse._problems import InputError

    try:
        function, arguments = pickle.loads(request)
        return None, function(*arguments)
    except (EstimationError, InputError, StateFault) as error:
        return StateFault(str(error)), None
    except (OSError, MemoryError, TransientFault) as error:
        return TransientFault(f"{type(error).__name__}: {error}"), None
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        fault = StateFault(
            f"Acreage itself failed ({type(error).__name__}: {error}, at "
            f"{Path(place.filename).name}:{place.lineno}). Please report it with the study file."
        )
        fault.add_note(traceback.format_exc())
        return fault, None
