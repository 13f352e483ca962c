"""Faults in a user's input, each with its place and its remedy."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

_LISTED = 5
_PLURALS = {"analysis": "analyses", "category": "categories"}


def listed(items: Iterable[object]) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else _PLURALS.get(noun, noun + 's')}"


def joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    spelled = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name.casefold(), spelled, n=1)
    if nearest:
        return f"Did you mean {spelled[nearest[0]]!r}?"
    return f"Choose from {listed(spelled.values())}." if spelled else ""


@dataclass(frozen=True)
class Problem:
    """One fault. `rows` count as an editor or spreadsheet does: the first line is row 1."""

    message: str
    remedy: str
    file: str | None = None
    rows: tuple[int, ...] = ()
    column: str | None = None

    def __str__(self) -> str:
        place = [self.file] if self.file else []
        if self.rows:
            place.append(f"row{'s' if len(self.rows) > 1 else ''} {listed(self.rows)}")
        if self.column:
            place.append(f"column {self.column!r}")
        prefix = f"{', '.join(place)}: " if place else ""
        return f"{prefix}{self.message.rstrip('.')}. {self.remedy}".strip()


class InputError(Exception):
    """Input that the user must correct. Trying again unchanged cannot help."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)
