"""The sizes past which an input is refused."""

from warehouse._problems import InputError, Problem

MAX_ROWS = 50_000_000
MAX_COLUMNS = 20_000
MAX_REPLICATES = 1_000
MAX_CELLS = 3_000_000_000
"""Rows of a file times the columns that a study reads from it."""
MAX_LINE_BYTES = 2_000_000
MAX_UNPACKED_BYTES = 200 * 10**9
MAX_EXPANSION = 500
"""Unpacked over packed size, for anything that unpacks to more than `SMALL_BYTES`."""
SMALL_BYTES = 100 * 10**6
MAX_IN_MEMORY_BYTES = 2 * 10**9
"""For formats that are loaded whole: workbooks, GeoJSON and TopoJSON."""
MAX_SHEET_CELLS = 200_000_000


def refuse_over(count: int, limit: int, what: str, file: str, remedy: str) -> None:
    if count > limit:
        raise InputError(Problem(f"the file is over the limit of {limit:,} {what}", remedy, file))


def check_columns(count: int, file: str) -> None:
    refuse_over(count, MAX_COLUMNS, "columns", file, "Export only the columns that you need.")


def check_rows(rows: int, columns_read: int, file: str) -> None:
    remedy = "Split it by state, and run a study for each part."
    refuse_over(rows, MAX_ROWS, "rows", file, remedy)
    refuse_over(rows * columns_read, MAX_CELLS, "cells to read", file, remedy)


def check_unpacked(unpacked: int, packed: int, file: str) -> None:
    refuse_over(unpacked, MAX_UNPACKED_BYTES, "bytes unpacked", file, "Split it by state.")
    if unpacked > SMALL_BYTES:
        remedy = "If it really is a table, unpack it first."
        refuse_over(unpacked // max(packed, 1), MAX_EXPANSION, "times its size", file, remedy)
