"""Names for sheets, files and fields, which programs compare without regard to case."""

from collections.abc import Iterable


class UniqueNames:
    """Hands out each name once, numbering repeats: `forest`, `forest_2`."""

    def __init__(self, taken: Iterable[str] = (), limit: int = 1000) -> None:
        self._taken = {name.casefold() for name in taken}
        self._limit = limit

    def claim(self, wanted: str) -> str:
        name, repeat = self._cut(wanted, ""), 1
        while name.casefold() in self._taken:
            repeat += 1
            name = self._cut(wanted, f"_{repeat}")
        self._taken.add(name.casefold())
        return name

    def _cut(self, name: str, suffix: str) -> str:
        # Excel counts UTF-16 units, of which an emoji has two.
        kept = name.encode("utf-16-le")[: 2 * (self._limit - len(suffix))]
        return kept.decode("utf-16-le", errors="ignore") + suffix
