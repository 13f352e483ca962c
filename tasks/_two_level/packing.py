"""Arrays of any shape as one long table, which is what a stage can hand on."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

RecordT = TypeVar("RecordT")


def packed(by_state: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """One row for each cell of each state's named arrays."""
    arrays = [
        (state, name, np.asarray(values, dtype=float))
        for state, named in by_state.items()
        for name, values in named.items()
    ]
    # A leading cell keeps a row for an empty array.
    counts = [values.size + 1 for *_, values in arrays]
    keys = {
        "owner": [state for state, *_ in arrays],
        "array": [name for _, name, _ in arrays],
        "shape": [" ".join(map(str, values.shape)) for *_, values in arrays],
    }
    table = {key: pd.array(texts, dtype="str").repeat(counts) for key, texts in keys.items()}
    cells = np.concatenate([np.append(0.0, values) for *_, values in arrays])
    return pd.DataFrame(table | {"value": cells})


def unpacked(table: pd.DataFrame, state: str) -> dict[str, Any]:
    """One state's arrays, and floats for those that were single numbers."""
    own = table[table["owner"] == state]
    values, names, shapes = own["value"].to_numpy(), own["array"].array, own["shape"].array
    arrays, start = {}, 0
    while start < len(values):
        shape = tuple(map(int, shapes[start].split()))
        end = start + 1 + int(np.prod(shape))
        arrays[names[start]] = values[start + 1 : end].reshape(shape)[()]
        start = end
    return arrays


def fields_of(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def record_from(kind: type[RecordT], arrays: Mapping[str, Any]) -> RecordT:
    return kind(**{field.name: arrays[field.name] for field in fields(kind)})  # type: ignore[arg-type]
