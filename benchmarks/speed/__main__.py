"""Reruns the speed benchmarks, and prints their tables as Markdown."""

import os
import pkgutil
import sys
import time
from argparse import ArgumentParser
from importlib import import_module
from pathlib import Path

# One thread on every side: the peers' processes inherit these.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
os.environ.update(dict.fromkeys(_THREADS, "1"))

from benchmarks._tables import markdown  # noqa: E402
from benchmarks.speed._options import Options  # noqa: E402


def benchmarks() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def _path(text: str) -> Path:
    # Not `resolve`, which would follow a virtual environment's python out of it.
    return Path(text).absolute()


def main() -> None:
    known = benchmarks()
    parser = ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(known)}")
    add(
        "--data", type=_path, default=os.environ.get("ACREAGE_DATA") or None, metavar="DIR",
        help="the folder of public data (default: $ACREAGE_DATA)",
    )  # fmt: skip
    add("--reference", type=_path, metavar="DIR", help="the folder that holds gd_input.csv")
    add("--peers", type=_path, metavar="PYTHON", help="a Python with the packages of peers.txt")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"there is no benchmark {unknown[0]!r}. Choose from {', '.join(known)}.")
    options = Options(given.data, given.reference, given.peers)
    for name, path in vars(options).items():
        if path is not None and not path.exists():
            parser.error(f"--{name}: {path} does not exist")
    for name in given.names or known:
        start = time.monotonic()
        try:
            tables = import_module(f"{__package__}.{name}").run(options)
        except FileNotFoundError as error:
            parser.error(f"{name} cannot run: {error}")
        print(f"## {name}\n")
        for title, table in tables.items():
            print(f"### {title}\n\n{markdown(table)}\n", flush=True)
        print(f"{name} took {time.monotonic() - start:,.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
