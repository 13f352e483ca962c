"""The `keep` and `drop` keys."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading.source import TableSource
from warehouse._reading.texts import distinct, matching


@dataclass
class _Rule:
    key: str
    column: str
    codes: Sequence[str]
    verdicts: dict[str, bool] = field(default_factory=dict)
    """Whether the codes select each value seen so far."""

    def passes(self, cells: pa.Array) -> NDArray[np.bool_]:
        found, which = distinct(cells)
        values = found.to_pylist()
        new = [value for value in values if value not in self.verdicts]
        self.verdicts.update(zip(new, matching(new, self.codes).tolist(), strict=True))
        selected = np.array([self.verdicts[value] for value in values], bool)[which]
        return selected if self.key == "keep" else ~selected

    def unused_codes(self) -> list[str]:
        selected = [value for value, verdict in self.verdicts.items() if verdict]
        return [code for code in self.codes if not matching(selected, [code]).any()]


class RowFilter:
    def __init__(self, source: TableSource) -> None:
        self._file = source.path.name
        self._rules = [_Rule("keep", *rule) for rule in source.keep.items()]
        self._rules += [_Rule("drop", *rule) for rule in source.drop.items()]
        self._seen = self._kept = 0

    def passes(self, cells: dict[str, pa.Array]) -> NDArray[np.bool_] | None:
        """Which records of a batch stay, or None where there are no rules."""
        if not self._rules:
            return None
        stays = np.logical_and.reduce([rule.passes(cells[rule.column]) for rule in self._rules])
        self._seen += len(stays)
        self._kept += int(stays.sum())
        return stays

    def finish(self) -> list[str]:
        """Notes on what was left out. Leaving out everything is an error."""
        if not self._seen:
            return []
        keys = " and ".join(dict.fromkeys(f"`{rule.key}`" for rule in self._rules))
        if not self._kept:
            raise InputError(self._why_none(keys))
        notes = [f"{self._kept:,} of {self._seen:,} rows are left after {keys}."]
        for rule in self._rules:
            if unused := rule.unused_codes():
                values = listed(map(repr, unused))
                notes.append(f"`{rule.key}` lists {values}, but no row has that {rule.column!r}.")
        return notes

    def _why_none(self, keys: str) -> Problem:
        for rule in self._rules:
            if rule.key == "keep" and rule.codes and not any(rule.verdicts.values()):
                fault = f"`keep` asks for {listed(map(repr, rule.codes))}, which no row has"
                hint = suggestion(rule.codes[0], sorted(filter(None, rule.verdicts))[:5000])
                return Problem(fault, hint, self._file, column=rule.column)
        return Problem(f"no row is left after {keys}", "Loosen the conditions.", self._file)
