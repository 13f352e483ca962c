"""Checks, before any work is sent, that a Dask cluster can do it."""

from importlib.util import find_spec
from pathlib import Path

from acreage._own_packages import claim
from warehouse._problems import InputError, Problem, listed


def _worker_facts(folder: str) -> tuple[str, bool]:
    from warehouse._keys import code_version

    return code_version(), Path(folder).is_dir()


def check_cluster(address: str, shared_folder: Path) -> None:
    if find_spec("prefect_dask") is None:
        remedy = 'Install the extra: pip install ".[dask]" in Acreage\'s folder.'
        raise InputError(Problem("--scheduler needs prefect-dask", remedy))
    from distributed import Client

    from warehouse._keys import code_version

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        fault = f"no Dask scheduler answers at {address}"
        raise InputError(Problem(fault, "Give its address, as in tcp://HOST:8786.")) from None
    with client:
        try:
            client.run(claim)
            facts = client.run(_worker_facts, str(shared_folder))
        except ImportError as error:
            fault = f"a Dask worker cannot import Acreage ({error})"
            raise InputError(Problem(fault, "Install it, with the dask extra, on each.")) from None
    problems = []
    if not facts:
        problems.append(Problem(f"the scheduler at {address} has no workers", "Start some."))
    if other := [name for name, (code, _) in facts.items() if code != code_version()]:
        fault = f"the workers {listed(other)} have other versions of Acreage or its libraries"
        problems.append(Problem(fault, "Install all from one constraints file, and restart them."))
    if blind := [name for name, (_, sees) in facts.items() if not sees]:
        fault = f"the workers {listed(blind)} cannot see {shared_folder}"
        problems.append(Problem(fault, "Mount the output folder at that path on each."))
    if problems:
        raise InputError(*problems)
