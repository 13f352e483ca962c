"""A file's bytes, out of their gzip, bzip2, xz or zip wrapping."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile, ZipFile

from warehouse._problems import InputError, Problem, listed, suggestion
from warehouse._reading import limits

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENTATION = re.compile(r"read_?me|licen[cs]e|notice|metadata", re.IGNORECASE)
SHAPE_SUFFIXES = (".shp", ".gpkg", ".geojson", ".topojson", ".json")
_TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".parquet"),
    *(".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", *SHAPE_SUFFIXES[:-1]),
)


class SeveralTables(InputError):
    """A workbook or archive has several tables, and the study names none."""

    choices: Sequence[str] = ()

    @classmethod
    def among(cls, choices: Sequence[str], key: str, file: str) -> "SeveralTables":
        fault = f"the file holds several tables: {listed(map(repr, choices))}"
        error = cls(Problem(fault, f'Choose one, as in {key} = "{choices[0]}".', file))
        error.choices = choices
        return error


@dataclass(frozen=True)
class Content:
    """A plain file, a compressed file, or one member of a zip archive."""

    path: Path
    member: str | None = None
    decompress: Callable[..., Any] | None = None

    @property
    def file(self) -> str:
        return self.path.name

    @property
    def is_packed(self) -> bool:
        return bool(self.member or self.decompress)

    def chunks(self, size: int = 1 << 22) -> Iterator[bytes]:
        with _readable(self.path), ExitStack() as stack:
            packed, unpacked = self.path.stat().st_size, 0
            if self.member:
                archive = stack.enter_context(ZipFile(self.path))
                limits.check_unpacked(archive.getinfo(self.member).file_size, packed, self.file)
                stream = stack.enter_context(archive.open(self.member))
            else:
                stream = stack.enter_context((self.decompress or open)(self.path, "rb"))
            while chunk := stream.read(size):
                unpacked += len(chunk)
                limits.check_unpacked(unpacked, packed, self.file)
                yield chunk

    def start(self) -> bytes:
        return next(self.chunks(1024), b"")

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A plain file with these bytes, for libraries that must seek."""
        if not self.is_packed:
            yield self.path
            return
        name = "unpacked" + PurePosixPath(self.member or self.path.stem).suffix
        with scratch_copy(self.chunks(), name, self.file) as copy:
            yield copy


@contextmanager
def scratch_copy(chunks: Iterator[bytes], name: str, file: str) -> Iterator[Path]:
    """The chunks in a file that only this user can read, removed afterwards."""
    with TemporaryDirectory(prefix="acreage-") as folder:
        copy = Path(folder, name)
        try:
            with copy.open("wb") as stream:
                stream.writelines(chunks)
        except OSError as error:
            fault = f"a working copy cannot be written ({error.strerror})"
            remedy = "Point TMPDIR at a folder with enough room."
            raise InputError(Problem(fault, remedy, file)) from error
        yield copy


def content_of(
    path: Path, member: str | None = None, suffixes: Sequence[str] = _TABLE_SUFFIXES
) -> Content:
    """Look at the first bytes, since names mislead. `suffixes` find the member of an archive."""
    start = Content(path).start()
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, start):
            return Content(path, decompress=decompress)
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Content(path)
    with _readable(path), ZipFile(path) as archive:
        names = archive.namelist()
    if _WORKBOOK_PARTS & set(names):
        return Content(path)
    return Content(path, _member(names, member, suffixes, path.name))


def _member(names: list[str], wanted: str | None, suffixes: Sequence[str], file: str) -> str:
    # macOS adds a hidden twin of every file.
    names = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    fitting = [n for n in names if n.lower().endswith(tuple(suffixes))] or names
    if wanted:
        named = [n for n in names if n == wanted] or [
            n
            for n in fitting
            if wanted.casefold() in (PurePosixPath(n.casefold()).name, Path(n.casefold()).stem)
        ]
        # With a zipped workbook, the name is that of a worksheet.
        if not named and not (len(fitting) == 1 and fitting[0].lower().endswith(".xlsx")):
            fault = f"the archive has no member {wanted!r}"
            raise InputError(Problem(fault, suggestion(wanted, names), file))
        fitting = named or fitting
    if len(fitting) > 1:
        fitting = [n for n in fitting if not _DOCUMENTATION.search(n)] or fitting
    if not fitting:
        raise InputError(Problem("the archive is empty", "Download it again.", file))
    if len(fitting) > 1:
        raise SeveralTables.among(fitting, "layer" if suffixes == SHAPE_SUFFIXES else "sheet", file)
    return fitting[0]


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        if path.exists() and not path.is_file():
            fault = "this is a folder" if path.is_dir() else "this is not an ordinary file"
            raise InputError(Problem(fault, "Give the path of a file.", str(path)))
        yield
    except (FileNotFoundError, NotADirectoryError):
        beside = [other.name for other in path.parent.glob("*")]
        remedy = suggestion(path.name, beside) or "Paths are relative to the study file."
        raise InputError(Problem("there is no such file", remedy, str(path))) from None
    except PermissionError:
        remedy = "Close it in other programs, and check its permissions."
        raise InputError(Problem("the file cannot be opened", remedy, str(path))) from None
    except (OSError, EOFError, BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise damaged(path.name, error) from error
    except RuntimeError as error:
        fault = "the archive has a password, or a compression method that is not supported"
        raise InputError(Problem(fault, "Unpack it first.", path.name)) from error


def damaged(file: str, error: BaseException) -> InputError:
    cause = str(error).strip().partition("\n")[0][:120]
    fault = f"the file is damaged or incomplete ({cause})"
    return InputError(Problem(fault, "Download or export it again.", file))
