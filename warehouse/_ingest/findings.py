"""Where ingestion collects what it notices, so that all of it is reported at once."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from warehouse._ids import canonical
from warehouse._ingest.cells import ABSENT, Cells, Fault, Positions
from warehouse._problems import InputError, Problem, counted, listed
from warehouse._reading.source import TableSource
from warehouse._reading.table import Table
from warehouse._reading.tables import read_table
from warehouse._stage import Note

StateProblems = dict[int, list[Problem]]


@dataclass
class Findings:
    fatal: list[Problem] = field(default_factory=list)
    """Faults of a file as a whole, which stop the run."""
    notes: list[Note] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)

    def read(self, source: TableSource, **columns: list[str]) -> Table:
        return self.record(source.path, read_table(source, **columns))

    def record(self, path: Path, table: Table) -> Table:
        self.files.append(path)
        for text in table.notes:
            self.note("input", text if table.file in text else f"{table.file}: {text}")
        return table

    def note(self, code: str, message: str) -> None:
        self.notes.append(Note(code, message))

    def warn(self, code: str, message: str, count: int) -> None:
        self.notes.append(Note(code, message, "warning", value=count))

    def unmatched(self, file: str, ids: Collection[str], matched: int, what: str = "area") -> None:
        """Report a file's unused ids. Where most are unused, it plainly covers a wider region."""
        if len(ids):
            message = (
                f"{file}: no {what} matches {counted(len(ids), 'id')}, left unused: {listed(ids)}."
            )
            level: Literal["info", "warning"] = "info" if len(ids) > matched else "warning"
            self.notes.append(Note("unmatched_ids", message, level, value=len(ids)))

    def lookalikes(self, cells: Cells) -> None:
        """Warn of values that differ only by marks at their ends, as `IA.` does from `IA`."""
        keys = {canonical(text): text for text in cells.values.cat.categories.tolist()}
        bare = {text: canonical(key.strip(".,;:'\"*")) for key, text in keys.items()}
        if odd := [t for t, key in bare.items() if key in keys and keys[key] != t]:
            pairs = listed(f"{text!r} and {keys[bare[text]]!r}" for text in odd)
            message = f"{cells.file}, column {cells.column!r}: these count as different: {pairs}."
            self.warn("lookalike_values", message, len(odd))

    @contextmanager
    def carrying_on(self) -> Iterator[None]:
        """Keep a fatal fault and go on to the next file."""
        try:
            yield
        except InputError as error:
            self.fatal.extend(error.problems)

    def by_state(self, faults: Iterable[Fault], state: Positions) -> StateProblems:
        """Share faults out to states. One in no known state, or in every row, is the file's."""
        problems: StateProblems = defaultdict(list)
        for fault in faults:
            if len(fault.positions) == len(state) > 1:
                self.fatal.append(fault.problem())
                continue
            owners = state[fault.positions]
            for owner in np.unique(owners).tolist():
                found = self.fatal if owner == ABSENT else problems[owner]
                found.append(fault.problem(fault.positions[owners == owner]))
        return problems
