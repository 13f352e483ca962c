"""CPU time and size of the report, workbook and GeoJSON of the national forest study."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.speed._options import Options
from tasks._in_memory import run_in_memory
from warehouse._ingest.study import ingest
from warehouse._release.contents import Contribution, Release, assemble
from warehouse._release.geojson import write_geojson
from warehouse._release.workbook import write_workbook
from warehouse._report.page import write_report
from warehouse._study.study import load_study

STUDY = Path(__file__).parents[2] / "examples" / "fia-forest.toml"
WRITERS = {
    "report.html": write_report,
    "estimates.xlsx": write_workbook,
    "estimates.geojson": lambda release, path: write_geojson(release, path.parent),
}


def national_release(data: Path) -> Release:
    inputs = ingest(load_study(STUDY, data=data))
    parts = []
    for name, analysis in inputs.analyses.items():
        states = [analysis.state_data(state) for state in analysis.states]
        stages = run_in_memory(analysis.settings, states, inputs.study.seed)
        parts += [Contribution(name, state, stage) for state, stage in stages.items()]
    return assemble(inputs, parts)


def repeated(release: Release, categories: int) -> Release:
    """The same rows under several category names: the size of a national composition."""

    def copies(table: pd.DataFrame) -> pd.DataFrame:
        named = [table.assign(category=f"use {k}") for k in range(categories)]
        return pd.concat(named, ignore_index=True)

    extra = {name: copies(table) for name, table in release.extra.items()}
    return replace(release, estimates=copies(release.estimates), extra=extra)


def run(options: Options) -> dict[str, pd.DataFrame]:
    if options.data is None:
        raise FileNotFoundError("give --data the folder of public data")
    national, rows = national_release(options.data), []
    with tempfile.TemporaryDirectory() as folder:
        for release in (national, repeated(national, 12)):
            for name, write in WRITERS.items():
                path, start = Path(folder, name), time.process_time()
                write(release, path)
                seconds, megabytes = time.process_time() - start, path.stat().st_size / 1e6
                rows.append((len(release.estimates), name, seconds, megabytes))
    return {"Release files": pd.DataFrame(rows, columns=["rows", "file", "CPU seconds", "MB"])}
