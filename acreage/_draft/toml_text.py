"""Commented TOML."""

import json
import re
import textwrap
from collections.abc import Mapping

_WIDTH = 100


def _literal(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_literal(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    # JSON's strings, numbers and booleans are also TOML's, apart from this one character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) else _literal(name)


class TomlText:
    def __init__(self) -> None:
        self._lines: list[str] = []

    def comment(self, text: str) -> None:
        printable = "".join(c if c.isprintable() else " " for c in text)
        self._lines += [f"# {line}" for line in textwrap.wrap(printable, _WIDTH - 2)]

    def table(self, heading: str, remark: str = "") -> None:
        self._lines += ["", heading]
        self.comment(remark)

    def set(self, key: str, value: object, remark: str = "") -> None:
        """Nothing is written for a value that is None or empty."""
        if value is None or value in ((), [], {}):
            return
        if isinstance(value, tuple) and len(value) == 1:
            (value,) = value
        line = f"{_key(key)} = {_literal(value)}"
        if remark and remark.isprintable() and len(line) + len(remark) + 4 <= _WIDTH:
            self._lines.append(f"{line}  # {remark}")
        else:
            self.comment(remark)
            self._lines.append(line)

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"
