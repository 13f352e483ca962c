"""Cells as trimmed text."""

from collections.abc import Sequence
from datetime import datetime, time
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from warehouse._ids import classify

_INVISIBLE = str.maketrans("\u00a0\u202f\u2007", "   ", "\x00\ufeff\u200b")


def trimmed(text: str) -> str:
    return normalize("NFC", text).translate(_INVISIBLE).strip()


def folded(name: str) -> str:
    """The form in which names agree despite case and padding."""
    return " ".join(trimmed(name).casefold().split())


def text_of(value: object) -> str:
    """A typed cell as a CSV export would spell it: the id 1001.0 is `1001`."""
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def distinct(cells: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """The trimmed texts that occur, a blank being "", and each cell's position among them."""
    encoded = pc.dictionary_encode(cells, null_encoding="encode")
    values = encoded.dictionary
    if pa.types.is_integer(values.type):
        values = values.cast(pa.string())
    elif not pa.types.is_string(values.type):
        values = pa.array([text_of(value) for value in values.to_pylist()], pa.string())
    values = values.fill_null("")
    unusual = pc.invert(pc.ascii_is_printable(values))
    cleaned = pa.array([trimmed(text) for text in values.filter(unusual).to_pylist()], pa.string())
    values = pc.ascii_trim_whitespace(pc.replace_with_mask(values, unusual, cleaned))
    return values, encoded.indices.to_numpy()


def matching(values: Sequence[str], codes: Sequence[str]) -> NDArray[np.bool_]:
    """Which values a list of codes selects. Only the code "" selects a blank."""
    found = classify(values, {"listed": codes})
    return np.array([value in found if value else "" in codes for value in values], bool)


class TextColumn:
    """Collects a column batch by batch."""

    def __init__(self, missing: Sequence[str]) -> None:
        self._missing = missing
        self._batches: list[tuple[pa.Array, NDArray[np.int32]]] = []

    def add(self, cells: pa.Array) -> None:
        self._batches.append(distinct(cells))

    def finish(self) -> pd.Series:
        seen = pa.chunked_array([values for values, _ in self._batches], pa.string())
        encoded = seen.combine_chunks().dictionary_encode()
        order = pc.sort_indices(encoded.dictionary).to_numpy()
        levels = encoded.dictionary.take(order)
        is_value = pc.not_equal(levels, "").to_numpy(zero_copy_only=False)
        if self._missing:
            is_value = is_value & ~matching(levels.to_pylist(), self._missing)
        rank = np.full(len(order), -1, np.int32)
        rank[order[is_value]] = np.arange(is_value.sum())
        levels, level_of = levels.filter(is_value), rank[encoded.indices.to_numpy()]
        codes, offset = [np.empty(0, np.int32)], 0
        for values, positions in self._batches:
            codes.append(level_of[offset + positions])
            offset += len(values)
        self._batches.clear()
        categories = pd.Index(pd.array(levels, dtype="str"))
        return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), categories))
