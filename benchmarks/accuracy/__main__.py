"""Reruns the accuracy simulations, and prints their tables as Markdown."""

import os
import pkgutil
import sys
import time
from argparse import ArgumentParser
from importlib import import_module
from pathlib import Path

# As in a run's workers: one thread, so that sums add up in one order.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

from acreage._cli import positive
from benchmarks._tables import markdown


def simulations() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def main() -> None:
    known = simulations()
    parser = ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(known)}")
    add(
        "--data", type=Path, default=os.environ.get("ACREAGE_DATA") or None, metavar="DIR",
        help="the folder of public data (default: $ACREAGE_DATA)",
    )  # fmt: skip
    add("--repetitions", type=positive, metavar="N", help="default: each simulation's own")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no simulation {unknown[0]!r}. Choose from {', '.join(known)}.")
    if options.data is None or not options.data.is_dir():
        parser.error("give --data the folder of public data")
    given = {"repetitions": options.repetitions} if options.repetitions else {}
    for name in options.names or known:
        start = time.monotonic()
        try:
            tables = import_module(f"{__package__}.{name}").run(options.data.resolve(), **given)
        except FileNotFoundError as error:
            parser.error(f"{name} needs a file that is missing: {error.filename or error}")
        print(f"## {name}\n")
        for title, table in tables.items():
            print(f"### {title}\n\n{markdown(table)}\n", flush=True)
        print(f"{name} took {time.monotonic() - start:,.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
