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

import pandas as pd

from acreage._cli import positive


def simulations() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        whole = abs(value) >= 1000 or (value.is_integer() and abs(value) > 1)
        return f"{value:,.0f}" if whole else f"{value:#.3g}".rstrip(".")
    return str(value).replace("|", "\\|").replace("\n", " ")


def markdown(table: pd.DataFrame) -> str:
    """Numbers go to the right, to three digits. An index is shown where it holds labels."""
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index()
    rule = ["---:" if pd.api.types.is_numeric_dtype(kind) else "---" for kind in table.dtypes]
    rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
    header = [_cell(name) for name in table.columns]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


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
