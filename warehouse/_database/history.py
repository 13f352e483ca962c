"""Looking back: listing, exporting and comparing releases, and pruning old stages."""

import gzip
import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from warehouse._database.connection import Connection, reading, value, writing
from warehouse._folder import OutputFolder
from warehouse._problems import InputError, Problem, listed
from warehouse._run_record import StateRecord, read_last_run


def list_releases(folder: OutputFolder) -> pd.DataFrame:
    with reading(folder) as connection:
        return connection.execute(
            """
            SELECT release, created, run,
                count(*) FILTER (status = 'fitted') AS fitted,
                count(*) FILTER (status = 'reused') AS reused,
                count(*) FILTER (status = 'failed') AS failed,
                (SELECT count(*) FROM release_estimates e WHERE e.release = r.release) AS estimates
            FROM releases r JOIN run_states USING (run)
            GROUP BY release, created, run ORDER BY release
            """
        ).df()


def latest_release(connection: Connection) -> int:
    """0 where there is none."""
    return value(connection, "SELECT coalesce(max(release), 0) FROM releases")


def released_states(folder: OutputFolder) -> tuple[int, list[StateRecord]]:
    """The latest release's number, and the states that are in it."""
    if not folder.warehouse.exists():
        return 0, []
    with reading(folder) as connection:
        number = latest_release(connection)
        lineage = _manifest(connection, number)["states"] if number else []
    return number, [StateRecord(**state) for state in lineage if state["status"] != "failed"]


def _manifest(connection: Connection, number: int) -> dict[str, Any]:
    text = value(connection, "SELECT manifest FROM releases WHERE release = ?", number)
    if text is None:
        known = connection.execute("SELECT release FROM releases ORDER BY 1 DESC").fetchall()
        remedy = f"There are {listed(n for (n,) in known)}." if known else "None is published yet."
        raise InputError(Problem(f"there is no release {number}", remedy))
    return json.loads(text)


def write_stored_release(connection: Connection, number: int, target: Path) -> None:
    _manifest(connection, number)
    target.mkdir(parents=True, exist_ok=True)
    query = "SELECT name, gzip FROM release_files WHERE release = ?"
    for name, content in connection.execute(query, [number]).fetchall():
        (target / Path(name).name).write_bytes(gzip.decompress(content))


def export_release(folder: OutputFolder, number: int, target: Path) -> None:
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(Problem("this is not an empty folder", "Name a new one.", str(target)))
    with reading(folder) as connection:
        write_stored_release(connection, number, target)


@dataclass(frozen=True)
class Changes:
    old: int
    new: int
    causes: list[str]
    """Input files, settings and packages that differ."""
    rows: pd.DataFrame
    """The estimates that were added, removed or changed."""


def _leaves(node: Any, path: str) -> dict[str, Any]:
    if isinstance(node, list) and node and isinstance(node[0], dict):
        node = {str(item.get("name", number)): item for number, item in enumerate(node, 1)}
    if not isinstance(node, dict):
        return {path: node}
    return {
        k: v for name, child in node.items() for k, v in _leaves(child, f"{path}.{name}").items()
    }


def _causes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    files = [{(file["path"], file["sha256"]) for file in m["inputs"]} for m in (old, new)]
    causes = [f"input {path}" for path in sorted({path for path, _ in files[0] ^ files[1]})]
    for part in ("settings", "packages", "code_version"):
        before, after = _leaves(old[part], part), _leaves(new[part], part)
        causes += [
            f"{key}: {before.get(key)!r} to {after.get(key)!r}"
            for key in before | after
            if before.get(key) != after.get(key)
        ]
    return causes


def compare_releases(folder: OutputFolder, old: int | None, new: int | None) -> Changes:
    """By default, the latest release against the one before it."""
    with reading(folder) as connection:
        new = latest_release(connection) if new is None else new
        old = new - 1 if old is None else old
        causes = _causes(_manifest(connection, old), _manifest(connection, new))
        rows = connection.execute(
            """
            SELECT analysis, state, area, category,
                CASE WHEN o.release IS NULL THEN 'added' WHEN n.release IS NULL THEN 'removed'
                    ELSE 'changed' END AS change,
                o.estimate AS old_estimate, n.estimate AS new_estimate,
                o.se AS old_se, n.se AS new_se, o.flag AS old_flag, n.flag AS new_flag,
                (n.estimate - o.estimate) / nullif(o.se, 0) AS shift_in_se
            FROM (FROM release_estimates WHERE release = ?) o
            FULL JOIN (FROM release_estimates WHERE release = ?) n
                USING (analysis, state, area, category)
            WHERE (o.estimate, o.se, o.lower, o.upper, o.flag)
                IS DISTINCT FROM (n.estimate, n.se, n.lower, n.upper, n.flag)
            ORDER BY analysis, state, area, category
            """,
            [old, new],
        ).df()
    return Changes(old, new, causes, rows)


def prune(folder: OutputFolder, keep: int) -> int:
    """Drop stages and inputs that neither the last run nor the last `keep` releases use.

    Every release, with its files and its lineage, stays. Returns the number of stages removed.
    """
    if keep < 1:
        raise InputError(Problem("the latest release's stages must stay", "Keep at least 1."))
    read_last_run(folder)  # refuses a folder that is no output folder, before touching it
    with folder.held(wait=0):
        last = read_last_run(folder)
        with writing(folder, compact=True) as connection:
            query = "SELECT run FROM releases ORDER BY release DESC LIMIT ?"
            runs = [last.id, *(run for (run,) in connection.execute(query, [keep]).fetchall())]
            _delete_unused(connection, runs)
            kept = {key for (key,) in connection.execute("SELECT key FROM stages").fetchall()}
        # The stages of a killed run are on disk only.
        unfinished = tuple(key for s in last.states for key in (s.input_key, s.pool_key) if key)
        removed = [
            stage
            for stage in folder.stages.iterdir()
            if re.fullmatch(r"[0-9a-f]{32}-[0-9a-z-]+", stage.name)
            and stage.name not in kept
            and not (
                last.outcome in ("running", "interrupted") and stage.name.startswith(unfinished)
            )
        ]
        for stage in removed:
            shutil.rmtree(stage)
    return len(removed)


def _delete_unused(connection: Connection, runs: list[str]) -> None:
    connection.execute(
        """
        DELETE FROM stages WHERE input_key NOT IN (
            SELECT unnest([input_key, pool_key]) FROM run_states WHERE list_contains(?, run))
        """,
        [runs],
    )
    connection.execute("DELETE FROM stage_rows WHERE key NOT IN (SELECT key FROM stages)")
    connection.execute(
        """
        DELETE FROM run_inputs WHERE table_name NOT IN (
            SELECT table_name FROM run_inputs WHERE list_contains(?, run))
        """,
        [runs],
    )
    unused = connection.execute(
        """
        SELECT table_name FROM duckdb_tables()
        WHERE schema_name = 'inputs' AND regexp_full_match(table_name, 't_[0-9a-f]{32}')
            AND 'inputs.' || table_name NOT IN (SELECT table_name FROM run_inputs)
        """
    )
    for (table,) in unused.fetchall():
        connection.execute(f"DROP TABLE inputs.{table}")
