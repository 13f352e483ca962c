"""Cells as numbers, however a locale or an agency writes them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from warehouse._problems import InputError, Problem
from warehouse._reading.texts import distinct, matching, trimmed

_NO_VALUE = frozenset(("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", ".", "..", ":"))
_WITHHELD = re.compile(r"\((?:D|H|L|NA|S|X|Z)\)", re.IGNORECASE)
_TYPOGRAPHY = {0xFF00 + i: 0x20 + i for i in range(1, 0x5F)} | str.maketrans(
    "\u2212\u2013\u2019\u2009", "--' "
)
EITHER = "either"
_CELLS_FOR_EVIDENCE = 1000


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (thousands, " ", "'"))
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def number_in(text: str, decimal: str) -> float | None:
    text = text.translate(_TYPOGRAPHY)
    if not _GRAMMAR[decimal].fullmatch(text):
        return None
    value = float(text.translate(_TO_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    text = trimmed(text).translate(_TYPOGRAPHY)
    return any(grammar.fullmatch(text) for grammar in _GRAMMAR.values())


def means_no_value(text: str) -> bool:
    return text.casefold() in _NO_VALUE or bool(_WITHHELD.fullmatch(text))


def _mark_shown(text: str) -> str | None:
    """The decimal mark that a cell proves: none for `12`, and either for `1,234`."""
    text = trimmed(text).translate(_TYPOGRAPHY)
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(text)]
    return EITHER if len(marks) == 2 else next(iter(marks), None)


def marks_shown(cells: Iterable[str]) -> Counter[str]:
    return Counter(filter(None, map(_mark_shown, cells)))


class AmbiguousMark(InputError):
    """Nothing in the file says whether `1,234` is a little over one or over a thousand."""


@dataclass(frozen=True)
class Notation:
    """What is known of a file's numbers before a column is read."""

    file: str
    decimal: str | None = None
    """The decimal mark, where the study or the format settles it."""
    usual: str | None = None
    """The mark to assume when no cell shows one."""
    shown: Counter[str] = field(default_factory=Counter)
    """The marks shown at the top of the file, in all columns."""
    missing: Sequence[str] = ()

    def mark_of(self, own: Counter[str]) -> str | None:
        """The decimal mark of a column whose cells show `own`; None if it could be either."""
        if own["."] + own[","] >= own[EITHER]:
            return "," if own[","] > own["."] else "."
        points, commas = (own[mark] + self.shown[mark] for mark in ".,")
        if not points and not commas:
            return self.usual
        # One mistyped cell must not turn a column of thousands into fractions, or the reverse.
        mark, votes = (".", points) if points > commas else (",", commas)
        is_clear = votes >= 0.9 * (points + commas)
        is_ample = mark == self.usual or 20 * votes >= own[EITHER]
        return mark if is_clear and is_ample else None


class NumberColumn:
    """Collects a column batch by batch. The first batch with a mark in it settles the notation."""

    def __init__(self, name: str, notation: Notation) -> None:
        self.name = name
        self._notation = notation
        self._decimal = notation.decimal
        self._values, self._count = np.empty(0), 0
        self._unreadable: list[pd.Series] = []
        self._withheld: Counter[str] = Counter()
        self._has_thousands = False
        codes = (number_in(code, ".") for code in notation.missing)
        self._missing = [code for code in codes if code is not None]

    def reserve(self, records: int) -> None:
        """Make room at once, as growing scatters the heap. Unused room costs no memory."""
        if records > len(self._values):
            values = np.empty(max(records, 2 * len(self._values)))
            values[: self._count] = self.values()
            self._values = values

    def add(self, cells: pa.Array, rows: NDArray[np.int64]) -> None:
        if pa.types.is_string(cells.type):
            self._settle_mark(cells, rows)
        elif pa.types.is_boolean(cells.type):
            cells = cells.cast(pa.int8())
        values, unsettled = self._plain(cells)
        if len(unsettled):
            values[unsettled] = self._written_out(cells.take(unsettled), unsettled)
        if self._missing:
            values[np.isin(values, self._missing)] = np.nan
        self.reserve(self._count + len(values))
        self._values[self._count : self._count + len(values)] = values
        self._count += len(values)

    def values(self) -> NDArray[np.float64]:
        return self._values[: self._count]

    def unreadable(self) -> pd.Series:
        none = pd.Series(dtype=object, index=np.empty(0, np.int64))
        return pd.concat([none, *self._unreadable])

    def notes(self) -> list[str]:
        notes = []
        if self._withheld:
            marks = ", ".join(f"{n:,} {mark}" for mark, n in sorted(self._withheld.items()))
            notes.append(f"Withheld values in column {self.name!r} count as blank: {marks}.")
        if self._notation.decimal is None and self._decimal == ",":
            notes.append("Commas in numbers were read as decimal marks.")
        elif self._has_thousands and self._decimal == ".":
            notes.append("Commas in numbers were read as thousands separators.")
        return notes

    def _settle_mark(self, cells: pa.Array, rows: NDArray[np.int64]) -> None:
        if self._decimal or not any(_may_hold(cells, mark) for mark in (b".", b",", b"\xef")):
            return
        marked = pc.indices_nonzero(pc.match_substring_regex(cells, r"[.,\x{FF0C}\x{FF0E}]\pN"))
        marked = marked[:_CELLS_FOR_EVIDENCE]
        texts = cells.take(marked).to_pylist()
        if not (own := marks_shown(texts)):
            return
        self._decimal = self._notation.mark_of(own)
        if self._decimal is None:
            first = next(i for i, text in enumerate(texts) if _mark_shown(text) == EITHER)
            fault = f"the mark in {texts[first].strip()!r} could separate decimals or thousands"
            remedy = 'Name the decimal mark beside the path: decimal = "." or decimal = ",".'
            row = int(rows[marked[first].as_py()])
            raise AmbiguousMark(Problem(fault, remedy, self._notation.file, (row,), self.name))

    def _plain(self, cells: pa.Array) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """The cells that need no interpretation, and the positions of the others."""
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            numbers = cells.cast(pa.float64(), safe=False)
        elif pa.types.is_string(cells.type):
            numbers = _plain_numbers(cells, self._decimal or ".")
        else:
            numbers = pa.nulls(len(cells), pa.float64())
        values = numbers.to_numpy(zero_copy_only=False, writable=True)
        unsettled = ~np.isfinite(values)
        if cells.null_count:
            unsettled &= cells.is_valid().to_numpy(zero_copy_only=False)
        return values, np.flatnonzero(unsettled)

    def _written_out(self, cells: pa.Array, positions: NDArray[np.int64]) -> NDArray[np.float64]:
        found, which = distinct(cells)
        texts = found.to_pylist()
        values = np.array([number_in(text, self._decimal or ".") for text in texts], np.float64)
        counts = np.bincount(which, minlength=len(texts))
        is_bad = np.isnan(values)
        if self._notation.missing:
            declared = matching(texts, self._notation.missing)
            values[declared], is_bad[declared] = np.nan, False
        self._has_thousands |= any("," in texts[i] for i in np.flatnonzero(~np.isnan(values)))
        for i in np.flatnonzero(is_bad):
            is_bad[i] = not means_no_value(texts[i])
            if _WITHHELD.fullmatch(texts[i]):
                self._withheld[texts[i].upper()] += int(counts[i])
        if len(bad := np.flatnonzero(is_bad[which])):
            index = self._count + positions[bad]
            spelled = np.array(texts, object)[which[bad]]
            self._unreadable.append(pd.Series(spelled, index, dtype=object))
        return values[which]


def _may_hold(cells: pa.Array, mark: bytes) -> bool:
    """A test on the cells' raw bytes, far quicker than one on each cell."""
    data = cells.buffers()[2]
    return data is not None and mark in data.to_pybytes()


def _plain_numbers(cells: pa.Array, decimal: str) -> pa.Array:
    """Numbers without separators or typography, and null for all other cells."""
    if decimal == ",":
        if _may_hold(cells, b"."):
            cells = pc.if_else(pc.match_substring(cells, "."), None, cells)
        cells = pc.replace_substring(cells, ",", ".")
    try:
        # A cast is slow to fail on many cells, so a few go first.
        cells[:200].cast(pa.float64())
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        cells = pc.ascii_trim_whitespace(cells)
        is_plain = pc.match_substring_regex(cells, r"^-?\d+(\.\d+)?([eE][+-]?\d+)?$")
        return pc.if_else(is_plain, cells, None).cast(pa.float64())
