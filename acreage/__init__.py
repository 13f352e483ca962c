"""County estimates from land surveys designed for state figures.

>>> result = acreage.run("study.toml", out="results")  # doctest: +SKIP
>>> result.estimates.head()  # doctest: +SKIP
"""

from acreage._api import InputError, Result, RunFailed, check, read_release, retry, run, status

__version__ = "0.1.0"
__all__ = ["InputError", "Result", "RunFailed", "check", "read_release", "retry", "run", "status"]
