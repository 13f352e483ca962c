"""How ids and codes from different files are matched."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from unicodedata import normalize

_WHOLE_NUMBER = re.compile(r"([0-9]+)(?:[.,]0{1,2})?")


def canonical(text: str) -> str:
    """The form in which two spellings of an id agree: `01001`, `1001 ` and `1001.0` are one."""
    folded = " ".join(normalize("NFKC", text).casefold().split())
    whole = _WHOLE_NUMBER.fullmatch(folded)
    return (whole[1].lstrip("0") or "0") if whole else folded


def is_state_and_county(parts: Sequence[str]) -> bool:
    """Whether canonical id parts can be packed as a FIPS code is: the second has three digits."""
    return len(parts) == 2 and all(p.isascii() and p.isdigit() for p in parts) and len(parts[1]) < 4


def area_key(*parts: str) -> str:
    """The matching key of an id in one or more columns. `56`, `1` has the key of `56001`."""
    keys = [canonical(part) for part in parts]
    if is_state_and_county(keys):
        return canonical(keys[0] + keys[1].zfill(3))
    return "\x1f".join(keys)


def _folded(text: str) -> str:
    return " ".join(normalize("NFKC", text).casefold().split())


def classify(values: Iterable[str], levels: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Give each value the level that lists it, or else the first level whose pattern fits it."""
    exact = {canonical(code): level for level, codes in levels.items() for code in codes}
    patterns = [
        (re.sub(r"[\[?]", r"[\g<0>]", _folded(code)), level)
        for level, codes in levels.items()
        for code in codes
        if "*" in code
    ]
    found = {}
    for value in values:
        fitting = (level for pattern, level in patterns if fnmatchcase(_folded(value), pattern))
        level = exact.get(canonical(value)) or next(fitting, None)
        if level is not None:
            found[value] = level
    return found
