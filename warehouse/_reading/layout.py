"""Where the table lies among the titles, totals and footnotes of a text file or worksheet."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa

from warehouse._problems import InputError, Problem, listed
from warehouse._reading import limits
from warehouse._reading.grid import Batch, Record, batch_rows
from warehouse._reading.numbers import is_number, means_no_value
from warehouse._reading.source import TableSource
from warehouse._reading.texts import folded, trimmed

TOP_RECORDS = 120
FOOT_RECORDS = 60
_COLUMNS_JUDGED = 60
_TOTAL = re.compile(r"(grand |overall )?(totals?|sum):?", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"((data )?sources?|(foot)?notes?)\s*:|```|\x1a|[#*©]+\s|\(?[\d.,]+ (rows?|records?)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    names: list[str]
    """Up to the last named column. One without a name is `column_3`, by its position."""
    fields: int
    """The number of fields in the header, nameless ones at the end included."""
    header_row: int | None
    first_row: int
    """No record lies above this row."""
    notes: tuple[str, ...]


def is_filled(cells: Sequence[str]) -> bool:
    return any(map(str.strip, cells))


def layout_of(top: Sequence[Record], source: TableSource, headed: bool = True) -> Layout:
    file = source.path.name
    if not top:
        raise InputError(Problem("the file is empty", "Export or download it again.", file))
    if source.header_row is None:
        header = _header(top)
    elif found := [record for record in top if record.row == source.header_row]:
        header = found[0]
    else:
        fault = f"`header_row` is {source.header_row}, but that row is empty"
        raise InputError(Problem(fault, "Count rows from 1, empty ones included.", file))
    cells = [" ".join(trimmed(cell).split()) for cell in header.cells]
    width = max((i + 1 for i, cell in enumerate(cells) if cell), default=1)
    limits.check_columns(width, file)
    if not headed:
        width, cells = len(cells), [""] * len(cells)
    names = [cell or f"column_{i + 1}" for i, cell in enumerate(cells[:width])]
    titles = [record.row for record in top if record.row < header.row]
    notes = (f"Skipped as titles: {_rows(titles)}.",) if titles else ()
    return Layout(names, len(cells), header.row if headed else None, header.row + headed, notes)


def _rows(rows: Sequence[int]) -> str:
    return f"row{'s' if len(rows) > 1 else ''} {listed(rows)}"


def _header(top: Sequence[Record]) -> Record:
    """The fullest early record that has words where later ones have numbers, or else the first."""
    cells = {r.row: [cell.strip() for cell in r.cells[:_COLUMNS_JUDGED]] for r in top}
    filled = {row: sum(map(bool, texts)) for row, texts in cells.items()}
    later = [cells[record.row] for record in top[len(top) // 2 :]]
    usual = sorted(sum(map(bool, texts)) for texts in later)[len(later) // 2]
    wide = [record for record in top if filled[record.row] > usual / 2] or [top[0]]
    counts = Counter(i for texts in later for i, text in enumerate(texts) if is_number(text))
    numeric = [i for i, count in counts.items() if count >= len(later) / 2]
    best, best_size, data_rows = None, 0, 0
    for record in wide:
        texts = cells[record.row]
        over_numbers = [texts[i] for i in numeric if i < len(texts)]
        words = sum(not (means_no_value(text) or is_number(text)) for text in over_numbers)
        if not words:
            data_rows += filled[record.row] >= usual
            if data_rows > 1:
                break
            continue
        size = len(set(texts) - {""}) + (not texts[0] and all(texts[1:]))
        stands_apart = record.row - 1 not in cells and words == len(numeric)
        if size > best_size or (size == best_size and stands_apart):
            best, best_size = record, size
    if best is None:
        return next((record for record in wide if filled[record.row] >= usual - 1), wide[0])
    return best


def footer_length(
    foot: Sequence[Record], layout: Layout, source: TableSource, notes: list[str]
) -> int:
    """How many of the last records are footnotes or a row of totals."""
    end = len(foot)
    while end and _is_remark(foot[end - 1], layout):
        end -= 1
    # An area with a name and no values looks like a remark, so the first needs a further sign.
    while end < len(foot) and not _opens_footer(foot, end, layout):
        end += 1
    if end < len(foot):
        notes.append(f"Skipped as a footer: {_rows([record.row for record in foot[end:]])}.")
    if end > 2 and _is_total(foot[:end], source):
        end -= 1
        notes.append(f"Skipped as a row of totals: row {foot[end].row}.")
    return len(foot) - end


def _is_remark(record: Record, layout: Layout) -> bool:
    first, width = record.cells[0].strip(), len(layout.names)
    texts = [cell.strip() for cell in record.cells if cell.strip()]
    if _FOOTNOTE.match(first) and (len(texts) < width or not any(map(is_number, texts[1:]))):
        return True
    is_prose = " " in first and any(map(str.isalpha, first))
    is_split = 2 * len(record.cells) < width and not any(map(is_number, texts))
    return is_prose and width > 1 and (len(texts) == 1 or is_split)


def _opens_footer(foot: Sequence[Record], position: int, layout: Layout) -> bool:
    record = foot[position]
    follows_gap = position > 0 and foot[position - 1].row < record.row - 1
    is_short = len(record.cells) < len(layout.names)
    return follows_gap or is_short or bool(_FOOTNOTE.match(record.cells[0].strip()))


def _is_total(foot: Sequence[Record], source: TableSource) -> bool:
    """Whether the last record, and no other, is labelled as a total and otherwise has numbers."""
    cells = [cell.strip() for cell in foot[-1].cells]
    labels = [i for i, text in enumerate(cells) if not (means_no_value(text) or is_number(text))]
    if not labels or not _TOTAL.fullmatch(label := cells[labels[0]]):
        return False
    if not all(re.match(r"(all|total)\b", cells[i], re.IGNORECASE) for i in labels[1:]):
        return False
    others = [cell for record in foot[:-1] for cell in record.cells[labels[0] : labels[0] + 1]]
    asked_for = [code for codes in source.keep.values() for code in codes]
    return folded(label) not in map(folded, others + asked_for)


def body_of(
    records: Iterable[Record], layout: Layout, source: TableSource, notes: list[str]
) -> Iterator[Record]:
    """The records between header and footer. All must have the header's number of fields."""
    width = len(layout.names)
    misfits: list[Record] = []
    for record in _above_footer(records, layout, source, notes):
        if len(record.cells) < width or is_filled(record.cells[layout.fields :]):
            misfits.append(record if not misfits else Record(record.row, []))
        elif not misfits:
            yield record
    if misfits:
        fault = f"the number of fields is {len(misfits[0].cells)}, but the header has {width}"
        remedy = (
            "Restore the missing fields, or put quotes around values that contain the delimiter. "
            "If the table was misjudged, set `delimiter` or `header_row`."
        )
        rows = tuple(record.row for record in misfits)
        raise InputError(Problem(fault, remedy, source.path.name, rows))


def _above_footer(
    records: Iterable[Record], layout: Layout, source: TableSource, notes: list[str]
) -> Iterator[Record]:
    held: deque[Record] = deque()
    for record in records:
        if record.row >= layout.first_row:
            held.append(record)
            if len(held) > FOOT_RECORDS:
                yield held.popleft()
    foot = list(held)
    yield from foot[: len(foot) - footer_length(foot, layout, source, notes)]


def in_batches(body: Iterator[Record], positions: Sequence[int]) -> Iterator[Batch]:
    picked = ((record.row, *[record.cells[i] for i in positions]) for record in body)
    while chunk := list(islice(picked, batch_rows(4 * len(positions)))):
        rows, *columns = zip(*chunk, strict=True)
        yield Batch(np.array(rows, np.int64), [pa.array(c, pa.string()) for c in columns])
