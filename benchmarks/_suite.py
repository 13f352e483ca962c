"""What both commands share: finding a package's modules, running them and printing their tables."""

import os
import pkgutil
import sys
import time
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from benchmarks._markdown import markdown


def absolute(text: str) -> Path:
    # Not `resolve`, which would follow a virtual environment's python out of it.
    return Path(text).absolute()


class Suite:
    """Each public module of `package` has a `run` that returns tables by title."""

    def __init__(self, package: str, description: str | None) -> None:
        self.package = package
        modules = pkgutil.iter_modules(import_module(package).__path__)
        self.known = sorted(module.name for module in modules if not module.name.startswith("_"))
        self.parser = ArgumentParser(prog=f"python -m {package}", description=description)
        add = self.parser.add_argument
        add("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(self.known)}")
        add(
            "--data", type=absolute, default=os.environ.get("ACREAGE_DATA") or None, metavar="DIR",
            help="the folder of public data (default: $ACREAGE_DATA)",
        )  # fmt: skip

    def run(self, names: Sequence[str], *arguments: object, **keywords: object) -> None:
        if unknown := [name for name in names if name not in self.known]:
            self.parser.error(f"there is no {unknown[0]!r}. Choose from {', '.join(self.known)}.")
        for name in names or self.known:
            start = time.monotonic()
            try:
                tables = import_module(f"{self.package}.{name}").run(*arguments, **keywords)
            except FileNotFoundError as error:
                self.parser.error(f"{name} cannot run: {error}")
            print(f"## {name}\n")
            for title, table in tables.items():
                print(f"### {title}\n\n{markdown(table)}\n", flush=True)
            print(f"{name} took {time.monotonic() - start:,.0f} s", file=sys.stderr)
