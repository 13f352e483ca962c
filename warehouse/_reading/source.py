"""The study keys that say where a table is and how to read it."""

from typing import Literal

from pydantic import PositiveInt

from warehouse._study.section import Codes, Section, StudyPath


class TableSource(Section):
    """A table in a file. Only `path` is needed unless a message asks for another key."""

    path: StudyPath
    """The file, relative to the study file."""
    sheet: str | None = None
    """The worksheet of a workbook, or the member of a zip archive."""
    encoding: str | None = None
    """The text encoding, such as "cp1252"."""
    delimiter: str | None = None
    """The character between fields."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other mark is then a thousands separator."""
    header_row: PositiveInt | None = None
    """The row that holds the column names, counting from 1."""
    missing: Codes = ()
    """More values that mean "no value"."""
    keep: dict[str, Codes] = {}
    """Read only rows whose column has one of these values."""
    drop: dict[str, Codes] = {}
    """Leave out rows whose column has one of these values."""
