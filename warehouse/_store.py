"""Stages and state inputs on disk, as the Parquet that workers exchange."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import csr_array

from warehouse._folder import OutputFolder
from warehouse._keys import frame_key, key_of
from warehouse._stage import Note, Parameter, Stage
from warehouse._state_data import Control, Sample, StateData
from warehouse._study.geography import Derived
from warehouse._study.sample import Replication

_INDEX = "contents.json"


@dataclass(frozen=True)
class Bundle:
    """Named tables, and the facts about them that are not tables."""

    frames: Mapping[str, pd.DataFrame]
    facts: dict[str, Any]

    def key(self) -> str:
        return key_of({name: frame_key(f) for name, f in self.frames.items()}, self.facts)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _parquet(frame: pd.DataFrame) -> bytes:
    sink = pa.BufferOutputStream()
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    pq.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
    return sink.getvalue().to_pybytes()


def save_bundle(folder: OutputFolder, target: Path, bundle: Bundle) -> None:
    """The target appears whole or not at all. Checksums, not syncs, guard against a power cut."""
    draft = folder.scratch / uuid4().hex
    draft.mkdir()
    tables = []
    for number, (name, frame) in enumerate(bundle.frames.items()):
        content = _parquet(frame)
        (draft / f"{number}.parquet").write_bytes(content)
        tables.append((name, _checksum(content)))
    index = {"tables": tables, "facts": bundle.facts}
    (draft / _INDEX).write_text(json.dumps({"checksum": key_of(index), "index": index}))
    shutil.rmtree(target, ignore_errors=True)
    draft.rename(target)


def _verified(target: Path) -> tuple[dict[str, bytes], dict[str, Any]] | None:
    """A bundle's files and facts, or None where it is absent or damaged."""
    try:
        stored = json.loads((target / _INDEX).read_bytes())
        index = stored["index"]
        if stored["checksum"] != key_of(index):
            return None
        files = {}
        for number, (name, checksum) in enumerate(index["tables"]):
            files[name] = (target / f"{number}.parquet").read_bytes()
            if _checksum(files[name]) != checksum:
                return None
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    return files, index["facts"]


def load_bundle(target: Path) -> Bundle | None:
    if (verified := _verified(target)) is None:
        return None
    files, facts = verified
    tables = {
        n: pq.ParquetFile(pa.BufferReader(c)).read(use_threads=False) for n, c in files.items()
    }
    return Bundle({name: t.to_pandas(use_threads=False) for name, t in tables.items()}, facts)


def stage_facts(folder: OutputFolder, key: str) -> dict[str, Any] | None:
    """The facts of a stage, such as `borrows`, if it is stored and sound."""
    verified = _verified(folder.stages / key)
    return verified[1] if verified else None


def _plain(record: Note | Parameter) -> dict[str, Any]:
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in asdict(record).items()}


def save_stage(folder: OutputFolder, key: str, stage: Stage) -> None:
    frames = {"areas": stage.areas, "state": stage.state}
    frames = {name: frame for name, frame in frames.items() if len(frame.columns)}
    frames |= {f"extra.{name}": frame for name, frame in stage.extra.items()}
    facts = {
        "parameters": list(map(_plain, stage.parameters)),
        "notes": list(map(_plain, stage.notes)),
        "borrows": bool(stage.borrows),
        # Parquet keeps no row count for a table without columns.
        "rows": len(stage.areas),
    }
    save_bundle(folder, folder.stages / key, Bundle(frames, facts))


def load_stage(folder: OutputFolder, key: str) -> Stage | None:
    if (bundle := load_bundle(folder.stages / key)) is None:
        return None
    frames, facts = bundle.frames, bundle.facts
    return Stage(
        frames["areas"] if "areas" in frames else pd.DataFrame(index=range(facts["rows"])),
        frames["state"] if "state" in frames else pd.DataFrame(),
        tuple(Parameter(**parameter) for parameter in facts["parameters"]),
        tuple(Note(**note) for note in facts["notes"]),
        _within(frames, "extra."),
        facts["borrows"],
    )


def _within(frames: Mapping[str, pd.DataFrame], prefix: str) -> dict[str, pd.DataFrame]:
    return {name.removeprefix(prefix): f for name, f in frames.items() if name.startswith(prefix)}


def packed(data: StateData) -> Bundle:
    """A state's input as tables. Its key is the key of the state's own rows."""
    frames = {"ids": data.areas.index.to_frame(index=False, name="area")}
    frames |= {f"table.{name}": frame for name, frame in data.tables.items()}
    facts: dict[str, Any] = {
        "state": data.state,
        "derived": {name: rule.model_dump() for name, rule in data.derived.items()},
    }
    if len(data.areas.columns):
        frames["areas"] = data.areas
    if data.size is not None:
        frames["ids"]["size"] = data.size
    if data.neighbours is not None:
        links = data.neighbours.sorted_indices().tocoo()
        ends = {"row": links.row.astype(np.int64), "col": links.col.astype(np.int64)}
        frames["neighbours"] = pd.DataFrame({**ends, "weight": links.data})
    if sample := data.sample:
        design = {name: getattr(sample, name) for name in ("area", "weight", "psu", "stratum")}
        if sample.stratum_size is not None:
            design["stratum_size"] = sample.stratum_size
        design |= {f"control{k}": control.cell for k, control in enumerate(sample.controls)}
        frames |= {"design": pd.DataFrame(design), "values": sample.values}
        if sample.replicates is not None:
            frames["replicates"] = pd.DataFrame({"by_column": sample.replicates.ravel("F")})
        facts |= {
            "stratum_names": sample.stratum_names,
            "controls": [control.totals.tolist() for control in sample.controls],
            "ordered": sample.ordered,
            "replication": sample.replication.model_dump(),
            "replicates": None if sample.replicates is None else sample.replicates.shape[1],
        }
    # Parquet forgets the categories that no row has.
    facts["levels"] = [
        (table, name, column.cat.categories.tolist())
        for table, frame in frames.items()
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    ]
    return Bundle(frames, facts)


def unpacked(bundle: Bundle) -> StateData:
    frames, facts = bundle.frames, bundle.facts
    for table, name, levels in facts["levels"]:
        column = frames[table][name].astype("category")
        frames[table][name] = column.cat.set_categories(pd.Index(levels, dtype="str"))
    ids = pd.Index(frames["ids"]["area"])
    neighbours = None
    if (links := frames.get("neighbours")) is not None:
        ends = (_array(links, "row"), _array(links, "col"))
        neighbours = csr_array((_array(links, "weight"), ends), shape=(len(ids), len(ids)))
    return StateData(
        facts["state"],
        frames["areas"].set_axis(ids) if "areas" in frames else pd.DataFrame(index=ids),
        _array(frames["ids"], "size"),
        _sample(frames, facts) if "design" in frames else None,
        neighbours,
        {name: Derived(**rule) for name, rule in facts["derived"].items()},
        _within(frames, "table."),
    )


def _array(frame: pd.DataFrame, name: str) -> Any:
    return frame[name].to_numpy(copy=True) if name in frame else None


def _sample(frames: Mapping[str, pd.DataFrame], facts: dict[str, Any]) -> Sample:
    design, replicates = frames["design"], None
    if count := facts["replicates"]:
        replicates = _array(frames["replicates"], "by_column").reshape(count, len(design)).T
    return Sample(
        _array(design, "area"),
        _array(design, "weight"),
        _array(design, "psu"),
        _array(design, "stratum"),
        frames["values"],
        tuple(facts["stratum_names"]),
        _array(design, "stratum_size"),
        replicates,
        tuple(
            Control(_array(design, f"control{k}"), np.array(totals, float))
            for k, totals in enumerate(facts["controls"])
        ),
        Replication(**facts["replication"]),
        facts["ordered"],
    )
