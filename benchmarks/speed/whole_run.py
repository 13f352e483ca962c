"""Whole runs of the command, from CSV files to the report, on synthetic samples."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.speed._national import acres_a_segment, conterminous, write_counties, write_grid
from benchmarks.speed._options import Options

_POINTS = 1_000_000
_WORKERS = "2"
_SECONDS_BETWEEN_LOOKS = 0.25


@dataclass(frozen=True)
class _Cost:
    seconds: float
    peak_gb: float
    """The most that all the command's processes held at once, the Prefect server included."""


def _memory(root: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_info().rss
    return total


def _measured(folder: Path, *arguments: object, module: str = "acreage") -> _Cost:
    settings = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    start, peak = time.monotonic(), 0
    process = subprocess.Popen(
        command, env=settings | {"PREFECT_HOME": str(folder / "prefect")}, stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        peak = max(peak, _memory(psutil.Process(process.pid)))
        time.sleep(0.02 if time.monotonic() - start < 3 else _SECONDS_BETWEEN_LOOKS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return _Cost(time.monotonic() - start, peak / 1e9)


def _table(costs: dict[str, _Cost]) -> pd.DataFrame:
    table = pd.DataFrame([{"run": name, **vars(cost)} for name, cost in costs.items()])
    return table.assign(times_the_first=table["seconds"] / table["seconds"].iloc[0])


def _estimates(out: Path) -> pd.DataFrame:
    return pd.read_parquet(out / "release" / "estimates.parquet")


def run(options: Options) -> dict[str, pd.DataFrame]:
    if options.data is None:
        raise FileNotFoundError("give --data the folder of public data")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def fitted(study: Path, out: str = "out") -> _Cost:
            return _measured(
                folder, "run", study, "--out", study.parent / out, "--workers", _WORKERS
            )

        def plain(study: Path) -> _Cost:
            module, out = "benchmarks.speed._without_prefect", study.parent / "plain"
            cost = _measured(folder, study, out, _WORKERS, module=module)
            pd.testing.assert_frame_equal(_estimates(out), _estimates(study.parent / "out"))
            return cost

        states = conterminous(options.data, twelve=False)
        density = acres_a_segment(states, _POINTS)
        iowa = write_counties(folder / "iowa", [s for s in states if s.data.state == "IA"], density)
        nation = write_counties(folder / "nation", states, density)
        twelve = conterminous(options.data, twelve=True)
        larger = write_counties(folder / "larger", twelve, density, urban=options.data)
        fitted(iowa, "warm")  # compiles the sampler and makes Prefect's database
        counties = {
            "Iowa": fitted(iowa),
            "48 states": fitted(nation),
            "48 states, 12 categories and urban change": fitted(larger),
            "48 states again, nothing changed": fitted(nation),
            "Iowa without Prefect": plain(iowa),
            "48 states without Prefect": plain(nation),
            "`acreage check`, Iowa": _measured(folder, "check", iowa),
            "`acreage check`, 48 states": _measured(folder, "check", nation),
            "`acreage --help`": _measured(folder, "--help"),
        }
        grids = {
            f"{rows * columns:,} areas, {points:,} points": write_grid(
                folder / f"grid-{rows}-{points}", rows, columns, points
            )
            for rows, columns, points in (
                (15, 20, _POINTS // 10), (15, 20, _POINTS), (50, 60, _POINTS)
            )
        }  # fmt: skip
        one_state = {name: fitted(study) for name, study in grids.items()}
        one_state |= {f"{name}, without Prefect": plain(study) for name, study in grids.items()}
    return {"Whole runs": _table(counties), "One state on a grid": _table(one_state)}
