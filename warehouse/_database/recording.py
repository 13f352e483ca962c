"""Adding a run, its inputs and stages, and its release to the warehouse."""

import gzip
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from warehouse._database.connection import Connection, value
from warehouse._folder import OutputFolder
from warehouse._ingest.study import Inputs
from warehouse._keys import frame_key
from warehouse._release.contents import COLUMNS, Release
from warehouse._release.files import MANIFEST, InputFile
from warehouse._run_record import RunRecord
from warehouse._store import load_stage


@dataclass(frozen=True)
class StoredStage:
    key: str
    input_key: str
    analysis: str
    state: str
    stage: str


def _append(connection: Connection, table: str, rows: pd.DataFrame) -> None:
    if len(rows):
        connection.register("new_rows", rows)
        connection.execute(f"INSERT INTO {table} BY NAME SELECT * FROM new_rows")
        connection.unregister("new_rows")


def record_run(connection: Connection, run: RunRecord, files: Sequence[InputFile] = ()) -> None:
    """Add a run unless the warehouse has it."""
    if value(connection, "SELECT count(*) FROM runs WHERE run = ?", run.id):
        return
    row = run.model_dump(exclude={"format", "id", "states", "request"})
    row |= {"run": run.id, "request": run.request.model_dump_json()}
    _append(connection, "runs", pd.DataFrame([row]))
    states = pd.DataFrame([state.model_dump() for state in run.states])
    _append(connection, "run_states", states.assign(run=run.id))
    _append(connection, "run_files", pd.DataFrame(map(asdict, files)).assign(run=run.id))


def _input_frames(inputs: Inputs) -> Iterator[tuple[str, pd.DataFrame]]:
    if inputs.sample:
        yield "sample", inputs.sample.frame()
    for name, areas in inputs.areas.items():
        own = {
            "_area": areas.ids,
            "_state": pd.Categorical.from_codes(areas.state, areas.state_names),
            "_label": areas.labels,
        }
        columns = {column: cells.values for (column, _), cells in areas.cells.items()}
        yield f"areas.{name}", pd.DataFrame(own | columns)
    for name, analysis in inputs.analyses.items():
        for table, (frame, state) in analysis.tables.items():
            names = pd.Categorical.from_codes(state, analysis.states)
            yield f"{name}.{table}", frame.assign(_state=names)
        if analysis.neighbours:
            links, ids = analysis.neighbours.weights.tocoo(), analysis.areas.ids.array
            pairs = {"area": ids[links.row], "neighbour": ids[links.col], "weight": links.data}
            yield f"{name}.neighbours", pd.DataFrame(pairs)


def record_inputs(connection: Connection, run: RunRecord, inputs: Inputs) -> None:
    """Keep the columns that were read. A table that an earlier run had is not stored again."""
    for name, frame in _input_frames(inputs):
        table = f"inputs.t_{frame_key(frame)}"
        texts = {c: "str" for c in frame if isinstance(frame[c].dtype, pd.CategoricalDtype)}
        if not value(connection, "SELECT count(*) FROM run_inputs WHERE table_name = ?", table):
            connection.register("new_rows", frame.astype(texts))
            connection.execute(f"CREATE OR REPLACE TABLE {table} AS SELECT * FROM new_rows")
            connection.unregister("new_rows")
        connection.execute("INSERT INTO run_inputs VALUES (?, ?, ?)", [run.id, name, table])


def record_stages(
    connection: Connection, folder: OutputFolder, stages: Iterable[StoredStage]
) -> None:
    """Add the stages that are on disk and not yet in the warehouse."""
    known = {key for (key,) in connection.execute("SELECT key FROM stages").fetchall()}
    added, rows = [], []
    for stored in dict.fromkeys(stages):
        if stored.key in known or (stage := load_stage(folder, stored.key)) is None:
            continue
        added.append(asdict(stored))
        parts = {"areas": stage.areas, "state": stage.state, **stage.extra}
        parts |= {
            "parameters": pd.DataFrame(map(vars, stage.parameters)),
            "notes": pd.DataFrame(map(vars, stage.notes)),
        }
        for part, frame in parts.items():
            if not frame.empty:
                lines = frame.to_json(orient="records", lines=True, double_precision=15)
                rows += [(stored.key, part, line) for line in lines.splitlines()]
    _append(connection, "stages", pd.DataFrame(added))
    _append(connection, "stage_rows", pd.DataFrame(rows, columns=["key", "part", "row"]))


def record_release(
    connection: Connection, run: RunRecord, release: Release, files: Path, fingerprint: str
) -> None:
    """Keep the tables in full, and the files exactly as published."""
    manifest = json.dumps(json.loads((files / MANIFEST).read_bytes()))
    row = [release.number, run.id, release.created, fingerprint, manifest]
    connection.execute("INSERT INTO releases VALUES (?, ?, ?, ?, ?)", row)
    for name in COLUMNS:
        _append(
            connection, f"release_{name}", release.tables()[name].assign(release=release.number)
        )
    for file in sorted(files.iterdir()):
        content = gzip.compress(file.read_bytes(), compresslevel=1)
        row = [release.number, file.name, content]
        connection.execute("INSERT INTO release_files VALUES (?, ?, ?)", row)
