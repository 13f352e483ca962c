"""County estimates from land surveys designed for state figures.

>>> result = acreage.run("study.toml", out="results")  # doctest: +SKIP
>>> result.estimates.head()  # doctest: +SKIP
"""

from acreage._api import InputError, Result, RunFailed, check, read_release, retry, run, status
from acreage._evaluate_api import Evaluation, evaluate

__version__ = "0.1.0"
__all__ = [
    "Evaluation",
    "InputError",
    "Result",
    "RunFailed",
    "check",
    "evaluate",
    "read_release",
    "retry",
    "run",
    "status",
]
