"""Text in any encoding and with any line ends, as UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Iterator

from warehouse._problems import InputError, Problem
from warehouse._reading import limits
from warehouse._reading.packing import Content

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Western text has no long runs of accented letters, and no unassigned bytes.
_NOT_WESTERN = re.compile(
    rb"[\x80-\x9f\xa1-\xff]{4}|[\x81\x83\x8d\x8f\x90\x9d]"
    rb"|(?<![A-Za-z\x80-\xff])[\xb0-\xff]{3}(?![A-Za-z\x80-\xff])"
)
# A sign of a DOS or Macintosh code page. The Census adjacency file has one, so it is only noted.
_SYMBOL_IN_WORD = re.compile(rb"[a-z][\x80-\x89\x8b\x96\xa1-\xac\xae-\xb1][a-z]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")


class Decoder:
    """One pass over a text file."""

    def __init__(self, content: Content, encoding: str | None) -> None:
        self.content = content
        self.encoding = _marked(content.start()) or _known(encoding, content.file)
        self.guess: str | None = None
        self.lines = 0
        """The number of lines before the block last handed out; at the end, in the file."""
        self._doubt = ""
        self._line_ends: set[str] = set()

    @property
    def is_verbatim(self) -> bool:
        """Whether the file itself is UTF-8 with one kind of line end."""
        is_utf8 = (self.encoding or self.guess) in (None, "utf-8", "utf-8-sig")
        is_uniform = self._line_ends in ({"lf"}, {"crlf"})
        return is_utf8 and is_uniform and not self.content.is_packed

    def notes(self) -> list[str]:
        if self.guess != "cp1252":
            return []
        return [
            f"The text is not UTF-8 and was read as cp1252{self._doubt}; `encoding` sets another."
        ]

    def blocks(self, size: int = 1 << 22) -> Iterator[bytes]:
        """Whole lines, each ending in a line feed."""
        rest = b""
        for chunk in self._chunks(size):
            data = rest + chunk
            # A carriage return at the very end may be half of a line end.
            end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
            rest = data[end:]
            remedy = "Check that it is a table with one record a line."
            limit = limits.MAX_LINE_BYTES
            limits.refuse_over(len(rest), limit, "bytes in a line", self.content.file, remedy)
            if end:
                block = self._in_utf8(self._with_line_feeds(data[:end]))
                yield block
                self.lines += block.count(b"\n")
        if rest:
            block = self._in_utf8(self._with_line_feeds(rest)).removesuffix(b"\n") + b"\n"
            yield block
            self.lines += block.count(b"\n")

    def whole(self) -> str:
        data = bytearray()
        for chunk in self._chunks(1 << 22):
            data += chunk
            remedy = "Simplify it, or save it as a GeoPackage."
            limit = limits.MAX_IN_MEMORY_BYTES
            limits.refuse_over(len(data), limit, "bytes", self.content.file, remedy)
        return self._in_utf8(bytes(data)).decode()

    def _chunks(self, size: int) -> Iterator[bytes]:
        if self.encoding is None:
            yield from self.content.chunks(size)
            return
        decoder = codecs.getincrementaldecoder(self.encoding)()
        try:
            for chunk in self.content.chunks(size):
                yield decoder.decode(chunk).encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeDecodeError as error:
            fault = f"the text is not valid {self.encoding.removesuffix('-sig')}"
            raise self._undecodable(fault, error.object, error.start) from None
        except UnicodeError:
            raise self._undecodable(f"the text is not valid {self.encoding}", b"", 0) from None

    def _with_line_feeds(self, block: bytes) -> bytes:
        if b"\r" not in block:
            self._line_ends.update(["lf"] if b"\n" in block else [])
            return block
        plain = block.replace(b"\r\n", b"\n")
        is_crlf = b"\r" not in plain and len(block) - len(plain) == plain.count(b"\n")
        self._line_ends.add("crlf" if is_crlf else "other")
        return plain.replace(b"\r", b"\n")

    def _in_utf8(self, block: bytes) -> bytes:
        if self.encoding or block.isascii():
            return block
        mixed = "the text mixes UTF-8 with another encoding"
        try:
            block.decode()
        except UnicodeDecodeError as error:
            if odd := _NOT_WESTERN.search(_UTF8_LETTER.sub(lambda m: b"?" * len(m[0]), block)):
                fault = "the text is neither UTF-8 nor Western European"
                raise self._undecodable(fault, block, odd.start()) from None
            if self.guess == "utf-8" or _UTF8_LETTER.search(block):
                raise self._undecodable(mixed, block, error.start) from None
            self.guess = "cp1252"
            if not self._doubt and (odd := _SYMBOL_IN_WORD.search(block)):
                row = self.lines + block.count(b"\n", 0, odd.start()) + 1
                self._doubt = f", which puts a symbol inside a word in row {row}"
            return block.decode("cp1252").encode()
        if self.guess == "cp1252":
            raise self._undecodable(mixed, block, len(re.split(rb"[\x80-\xff]", block)[0]))
        self.guess = "utf-8"
        return block

    def _undecodable(self, fault: str, block: bytes, offset: int) -> InputError:
        row = self.lines + block.count(b"\n", 0, offset) + 1
        remedy = 'Save it as UTF-8, or name its encoding, as in encoding = "cp1251".'
        return InputError(Problem(fault, remedy, self.content.file, (row,)))


def _marked(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _known(encoding: str | None, file: str) -> str | None:
    if encoding is None:
        return None
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        remedy = 'Use a name such as "utf-8", "cp1252" or "utf-16".'
        raise InputError(Problem(f"there is no encoding {encoding!r}", remedy, file)) from None
    return codecs.lookup(encoding).name
