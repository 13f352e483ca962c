"""The one clock of Acreage and its Python peers, so it imports the standard library only."""

import statistics
import time
from collections.abc import Callable
from typing import TypeVar

Answer = TypeVar("Answer")

_LEAST_CALLS = 3
_LEAST_SECONDS = 2.0


def warm_seconds(call: Callable[[], Answer]) -> tuple[float, Answer]:
    """The median CPU seconds of a call, all threads counted, after one that is not timed."""
    answer = call()
    seconds: list[float] = []
    while len(seconds) < _LEAST_CALLS or sum(seconds) < _LEAST_SECONDS:
        start = time.process_time()
        answer = call()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), answer
