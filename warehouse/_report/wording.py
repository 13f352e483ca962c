"""Counts and lists as they read in a sentence."""

from collections.abc import Iterable

_PLURALS = {"analysis": "analyses", "category": "categories"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else _PLURALS.get(noun, noun + 's')}"


def joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
