"""Opening the warehouse. Writers work on a copy, so no reader ever blocks or sees them."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from warehouse._folder import OutputFolder, flush
from warehouse._problems import InputError, Problem

MIGRATIONS = sorted((Path(__file__).parent / "migrations").glob("*.sql"))
_CONFIG: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "python_enable_replacements": False,
}


def _log_of(database: Path) -> Path:
    return database.with_name(f"{database.name}.wal")


def _copy(source: Path, folder: Path) -> Path:
    """Copy the database with its log, which holds what an analyst wrote and has not closed."""
    copy = folder / source.name
    for part in (copy, _log_of(copy)):
        part.unlink(missing_ok=True)
        if (original := source.with_name(part.name)).exists() and source.exists():
            shutil.copyfile(original, part)
    return copy


def value(connection: Connection, query: str, *parameters: object) -> Any:
    rows = connection.execute(query, parameters).fetchall()
    return rows[0][0] if rows else None


def _version(connection: Connection, original: Path) -> int:
    tables = {name for (name,) in connection.execute("SHOW TABLES").fetchall()}
    if tables and "schema_version" not in tables:
        fault = "this database is not an Acreage warehouse"
        raise InputError(Problem(fault, "Move it, or choose another folder.", str(original)))
    version = value(connection, "SELECT max(version) FROM schema_version") if tables else 0
    if version > len(MIGRATIONS):
        fault = f"the warehouse has format {version}, and this Acreage knows {len(MIGRATIONS)}"
        raise InputError(Problem(fault, "Upgrade Acreage.", str(original)))
    return version


@contextmanager
def _migrated(copy: Path, original: Path) -> Iterator[Connection]:
    try:
        connection = duckdb.connect(copy, config=_CONFIG)
    except duckdb.Error as error:
        if not original.exists():
            raise OSError(str(error)) from error
        fault = f"the warehouse cannot be opened ({str(error).replace(str(copy), original.name)})"
        remedy = "Restore it from a backup, or move it away to start a new history."
        raise InputError(Problem(fault, remedy, str(original))) from None
    with connection:
        connection.execute("SET enable_progress_bar = false")
        version = _version(connection, original)
        connection.execute("CREATE TABLE IF NOT EXISTS schema_version (version INTEGER NOT NULL)")
        for number, migration in enumerate(MIGRATIONS[version:], version + 1):
            connection.execute(migration.read_text())
            connection.execute("INSERT INTO schema_version VALUES (?)", [number])
        yield connection


@contextmanager
def reading(folder: OutputFolder) -> Iterator[Connection]:
    """A connection at the current format. A locked or older warehouse is read through a copy."""
    if not folder.warehouse.is_file():
        remedy = "Give the --out folder of an earlier `acreage run`."
        raise InputError(Problem("there is no warehouse here", remedy, str(folder.root)))
    with ExitStack() as stack:
        try:
            connection = duckdb.connect(folder.warehouse, read_only=True, config=_CONFIG)
            current = _version(stack.enter_context(connection), folder.warehouse) == len(MIGRATIONS)
        except duckdb.Error:
            current = False
        if not current:
            copy = _copy(folder.warehouse, Path(stack.enter_context(TemporaryDirectory())))
            connection = stack.enter_context(_migrated(copy, folder.warehouse))
        yield connection


@contextmanager
def writing(folder: OutputFolder, compact: bool = False) -> Iterator[Connection]:
    """Changes replace the warehouse at once on success, and otherwise not at all.

    The caller holds the folder. `compact` rewrites the file, to give back deleted rows' space.
    """
    draft = _copy(folder.warehouse, folder.scratch)
    try:
        with _migrated(draft, folder.warehouse) as connection:
            connection.begin()
            yield connection
            connection.commit()
            connection.execute("CHECKPOINT")
            if compact:
                draft = folder.scratch / "compacted.duckdb"
                literal = str(draft).replace("'", "''")
                connection.execute(f"ATTACH '{literal}' AS compacted")
                connection.execute("COPY FROM DATABASE warehouse TO compacted")
                connection.execute("CHECKPOINT compacted")
    except (duckdb.IOException, duckdb.FatalException, duckdb.TransactionException) as error:
        raise OSError(str(error)) from error
    flush(draft)
    # The copy has taken in the log, which must not be replayed on it again.
    _log_of(folder.warehouse).unlink(missing_ok=True)
    draft.replace(folder.warehouse)
