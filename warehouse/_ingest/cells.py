"""Columns that remember where each value came from, so that a fault can name its row."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from warehouse._ids import area_key, canonical, classify
from warehouse._problems import Problem, listed
from warehouse._reading.table import Table
from warehouse._study.analysis import Column

Positions = NDArray[np.int64]
ABSENT = -1


@dataclass(frozen=True)
class Cells:
    """One column, lined up with the sample's rows or the areas."""

    values: pd.Series
    unreadable: pd.Series
    """The text of cells that should be numbers and are not, by position."""
    file: str
    column: str
    rows: Positions
    """The row in the file; `ABSENT` where a joined file has none for this position."""

    @classmethod
    def of(cls, table: Table, name: str, kind: str = "text") -> "Cells":
        as_number = kind == "number" or (kind == "auto" and name in table.numbers)
        values = (table.numbers if as_number else table.texts)[name]
        none = pd.Series(dtype=object, index=np.empty(0, np.int64))
        unreadable = table.unreadable.get(name, none) if as_number else none
        return cls(values, unreadable, table.file, name, table.rows)

    @property
    def is_number(self) -> bool:
        return self.values.dtype == np.float64

    def take(self, positions: Positions) -> "Cells":
        """These positions' cells, blank for `ABSENT`."""
        wanted = np.flatnonzero(np.isin(positions, self.unreadable.index))
        return replace(
            self,
            values=pd.Series(self.values.array.take(positions, allow_fill=True)),
            unreadable=self.unreadable.loc[positions[wanted]].set_axis(wanted),
            rows=np.append(self.rows, ABSENT)[positions],
        )


@dataclass(frozen=True)
class Fault:
    """Cells that break one rule."""

    cells: Cells
    positions: Positions
    message: str
    remedy: str
    quoted: pd.Series | None = None
    """Text to quote in place of `{}` in the message, by position."""

    def problem(self, positions: Positions | None = None) -> Problem:
        chosen = self.positions if positions is None else positions
        message = self.message
        if self.quoted is not None:
            texts = dict.fromkeys(self.quoted.loc[chosen].tolist())
            message = message.replace("{}", listed(map(_quote, texts)), 1)
        rows = np.unique(self.cells.rows[chosen])
        rows = rows[rows != ABSENT]
        return Problem(
            message, self.remedy, self.cells.file, tuple(rows.tolist()), self.cells.column
        )


def _quote(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(str(value)[:40])


def where(mask: object) -> Positions:
    return np.flatnonzero(np.asarray(mask))


def read_as(columns: Iterable[Column]) -> dict[str, list[str]]:
    """The `numbers`, `texts` and `either` arguments of `read_table` for these columns."""
    argument = {"number": "numbers", "auto": "either", "text": "texts", "category": "texts"}
    names: dict[str, dict[str, None]] = {"numbers": {}, "texts": {}, "either": {}}
    for column in columns:
        names[argument[column.kind]][column.name] = None
    return {key: list(found) for key, found in names.items()}


def faults_of(
    cells: Cells, rule: Column, names: pd.Series | None = None, needed: object = None
) -> list[Fault]:
    """Cells that are blank, unreadable or out of range.

    `names` identifies positions that a joined file lacks. `needed` marks where a column that may
    otherwise be blank must have a value.
    """
    blank = cells.values.isna().to_numpy(copy=True)
    blank[cells.unreadable.index] = False
    if rule.blank:
        blank &= False if needed is None else np.asarray(needed)
    absent = cells.rows == ABSENT
    faults = [
        Fault(
            cells,
            cells.unreadable.index.to_numpy(),
            "{} is not a number",
            "Correct it, or list it under `missing` if it means no value.",
            cells.unreadable,
        ),
        Fault(cells, where(blank & ~absent), "the value is missing", "Fill it in."),
        Fault(
            cells,
            where(blank & absent),
            "no row matches {}" if names is not None else "no row matches",
            "Add the row, or `recode` an id that has changed.",
            names,
        ),
    ]
    if cells.is_number:
        faults += _out_of_range(cells, rule)
    return [fault for fault in faults if len(fault.positions)]


def checked(
    cells: Cells, rule: Column, names: pd.Series | None = None, needed: object = None
) -> tuple[pd.Series, list[Fault]]:
    """The column as a model receives it, and all its faults."""
    faults = faults_of(cells, rule, names, needed)
    if cells.is_number:
        return cells.values, faults
    values = _categorised(cells.values, rule)
    if len(unknown := where(values.isna() & cells.values.notna())):
        message = f"{{}} is in none of the categories ({listed(rule.levels or ())})"
        remedy = 'Correct it, or add it to a category; the code "*" takes all other values.'
        faults.append(Fault(cells, unknown, message, remedy, cells.values))
    return values if rule.kind == "category" else values.astype("str"), faults


def _out_of_range(cells: Cells, rule: Column) -> Iterator[Fault]:
    values = cells.values
    if rule.minimum is not None:
        fault = "negative" if rule.minimum == 0 else f"below {rule.minimum:g}"
        yield Fault(cells, where(values < rule.minimum), f"{{}} is {fault}", "Correct it.", values)
    if rule.maximum is not None:
        fault = f"{{}} is above {rule.maximum:g}"
        yield Fault(cells, where(values > rule.maximum), fault, "Correct it.", values)


def _categorised(values: pd.Series, rule: Column) -> pd.Series:
    """One level for all spellings of a value: the declared level, or the commonest spelling."""
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    seen = counts.index[counts > 0].tolist()
    if rule.levels is not None:
        levels, level_of = list(rule.levels), classify(seen, rule.levels)
    else:
        spelling = {canonical(text): text for text in reversed(seen)}
        levels = [spelling[key] for key in sorted(spelling, key=natural_order)]
        level_of = {text: spelling[canonical(text)] for text in seen}
    code_of = {level: code for code, level in enumerate(levels)}
    codes = [code_of.get(level_of.get(text, ""), ABSENT) for text in values.cat.categories.tolist()]
    recoded = np.array([*codes, ABSENT])[values.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(recoded, pd.Index(levels, dtype="str")))


def natural_order(key: str) -> tuple[bool, int, str]:
    """Sorts whole numbers by value, before other text."""
    return (False, len(key), key) if key.isdigit() else (True, 0, key)


def combined(codes: Sequence[NDArray[np.integer]]) -> Positions:
    """0, 1, ... for the distinct combinations of several codes, in their order."""
    result = np.zeros(len(codes[0]), np.int64)
    for code in codes:
        spread = result * (int(code.max(initial=0)) + 2) + code.astype(np.int64) + 1
        result = pd.factorize(spread, sort=True)[0]
    return result


def first_of(groups: Positions) -> Positions:
    """The first position of each group, for groups numbered 0, 1, ..."""
    first = np.full(groups.max(initial=-1) + 1, len(groups), np.int64)
    np.minimum.at(first, groups, np.arange(len(groups)))
    return first


def keys_of(parts: Sequence[Cells], recode: dict[str, str] | None = None) -> pd.Categorical:
    """The matching key of each position's id; missing where any part of the id is blank."""
    groups = combined([part.values.cat.codes.to_numpy() for part in parts])
    first = first_of(groups)
    ids = zip(*(part.values.iloc[first].tolist() for part in parts), strict=True)
    keys = [area_key(*id_) if all(isinstance(p, str) for p in id_) else None for id_ in ids]
    recoded = [(recode or {}).get(key, key) if key else None for key in keys]
    return pd.Categorical(pd.array(recoded, dtype="str")).take(groups)


def positions_in(known: pd.Index, keys: pd.Categorical) -> Positions:
    """Where each key stands among `known`, or `ABSENT`."""
    return np.append(known.get_indexer(keys.categories), ABSENT)[keys.codes]


def spelled(parts: Sequence[Cells], positions: Positions) -> pd.Series:
    """Ids as the file spells them, by position, for messages."""
    texts = [part.values.iloc[positions].astype("str").fillna("") for part in parts]
    return texts[0].str.cat(texts[1:], sep="/") if len(texts) > 1 else texts[0]
