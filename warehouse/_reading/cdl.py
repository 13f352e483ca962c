"""County files of the Cropland Data Layer, summed into the NRI's broad uses."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from warehouse._problems import InputError, Problem, listed
from warehouse._reading.table import Table
from warehouse._reading.tables import read_header, read_table
from warehouse._study.geography import CdlSource

SQUARE_METRES_PER_ACRE = 4046.8564224
_CLASS_COLUMN = re.compile(r"(?:category|class|value)[_ ]?(\d{1,3})", re.IGNORECASE)
# The conterminous states, whose counties a national file covers.
_NATIONAL_ACRES = 1.93e9
_NATIONAL_COUNTIES = range(3000, 3200)

# Hay, fallow, orchards and Christmas trees are cropland in the NRI. The CDL cannot tell pasture
# from range, so grass and shrubs go together. Wetlands go by their cover, as they do in the NRI.
BROAD_USES = {
    "cropland": (
        *range(1, 7),
        *range(10, 15),
        *range(21, 40),
        *range(41, 62),
        *range(66, 73),
        *range(74, 78),
        *range(204, 251),
        254,
    ),
    "pasture": (62, 64, 152, 171, 176, 181),
    "forest": (63, 141, 142, 143, 190),
    "urban": (82, 121, 122, 123, 124),
    "water": (83, 92, 111),
    "other": (0, 65, 81, 87, 88, 112, 131, 195),
}
# A double-cropped field counts towards both its crops, as in NASS's own totals.
OVERLAPPING = {
    "corn": (1, 225, 226, 237, 241),
    "soybeans": (5, 26, 239, 240, 241, 254),
    "wheat": (22, 23, 24, 26, 225, 230, 234, 236, 238),
    "cotton": (2, 232, 238, 239),
    "sorghum": (4, 234, 235, 236),
    "rice": (3,),
    "hay": (36, 37),
    "grassland": (62, 171, 176, 181),
    "shrubland": (64, 152),
    "wetland": (87, 190, 195),
}


def cdl_uses(source: CdlSource) -> list[str]:
    """The names of the columns that `read_cdl` gives."""
    return [f"cdl_{use}" for use in _classes_by_use(source, ())]


def class_columns(header: Iterable[str]) -> dict[str, int]:
    """The columns of single classes. NASS's totals, such as `Corn_all`, repeat these."""
    return {name: int(found[1]) for name in header if (found := _CLASS_COLUMN.fullmatch(name))}


def read_cdl(source: CdlSource) -> Table:
    """Acres of each use in `numbers`, and the id columns in `texts`."""
    file = source.path.name
    columns = class_columns(read_header(source))
    if not columns:
        fault = "there are no CDL class columns, such as 'Category_001'"
        remedy = "Use a file from NASS's county pixel counts, or add this one under `join`."
        raise InputError(Problem(fault, remedy, file))
    if len(set(columns.values())) < len(columns):
        raise InputError(Problem("a CDL class has two columns", "Remove one.", file))
    table = read_table(source, numbers=columns, texts=source.id)
    amounts = table.numbers
    faults = dict(table.unreadable)
    for name in amounts.columns[(amounts < 0).any()]:
        negative = amounts[name][amounts[name] < 0].map("{:g}".format)
        faults[name] = pd.concat([faults.get(name), negative])
    acres_each, notes = _unit(source, amounts)
    if blanks := int(amounts.isna().sum().sum()) - sum(map(len, table.unreadable.values())):
        notes.append(f"{blanks:,} blank cells of CDL classes count as zero.")
    acres, unreadable = {}, {}
    for use, classes in _classes_by_use(source, columns.values()).items():
        names = [name for name, code in columns.items() if code in classes]
        total = amounts[names].sum(axis=1).astype(np.float64) * acres_each
        if spoiled := [faults[name] + f" (in {name})" for name in names if name in faults]:
            cells = unreadable[f"cdl_{use}"] = pd.concat(spoiled).groupby(level=0).first()
            total[cells.index] = np.nan
        # A row with nothing in it is a county without data, not one without land.
        acres[f"cdl_{use}"] = total.mask(amounts.isna().all(axis=1))
    mapped = {code for codes in (*BROAD_USES.values(), *_own(source).values()) for code in codes}
    if unknown := sorted(set(columns.values()) - mapped):
        notes.append(f"Unknown CDL classes count as cdl_other: {listed(unknown)}.")
    all_notes = (*table.notes, *notes)
    return Table(file, table.rows, pd.DataFrame(acres), table.texts, unreadable, all_notes)


def _own(source: CdlSource) -> dict[str, tuple[int, ...]]:
    return {use.removeprefix("cdl_"): codes for use, codes in source.classes.items()}


def _classes_by_use(source: CdlSource, present: Iterable[int]) -> dict[str, set[int]]:
    """A broad use that the study redefines takes its classes from the others.

    What it gives up goes to "other", so the broad uses always add up to the total.
    """
    own, file = _own(source), source.path.name
    if "total" in own:
        raise InputError(Problem("`classes` cannot redefine the total", "Rename it.", file))
    owner: dict[int, str] = {}
    for use in (use for use in own if use in BROAD_USES):
        for code in own[use]:
            if owner.setdefault(code, use) != use:
                fault = f"`classes` puts class {code} in both {owner[code]} and {use}"
                raise InputError(Problem(fault, "Keep it in one broad use.", file))
    defaults = {code: use for use, codes in BROAD_USES.items() if use not in own for code in codes}
    owner, codes = defaults | owner, set(present)
    broad = {use: {c for c in codes if owner.get(c, "other") == use} for use in BROAD_USES}
    extra = {use: set(c) for use, c in (OVERLAPPING | own).items() if use not in BROAD_USES}
    return broad | {"total": codes} | extra


def _unit(source: CdlSource, amounts: pd.DataFrame) -> tuple[float, list[str]]:
    """Acres for each unit in the file. The files of acres and of pixels look alike inside."""
    name = f"{source.path.name} {source.sheet or ''}".lower()
    metres = re.search(r"(?<![0-9])([0-9]{2})m(?![a-z])", name)
    sides = {"acres": SQUARE_METRES_PER_ACRE**0.5, "30": 30.0, "56": 56.0, "10": 10.0}
    if source.unit:
        unit = source.unit.removesuffix("m")
    elif re.search(r"acres?(?!age)", name):
        unit = "acres"
    elif "pixel" in name:
        unit = metres[1] if metres else "30"
    else:
        unit = _unit_by_size(amounts, sides, source.path.name)
    if unit == "acres":
        return 1.0, []
    return int(unit) ** 2 / SQUARE_METRES_PER_ACRE, [f"Pixels of {unit} m were converted to acres."]


def _unit_by_size(amounts: pd.DataFrame, sides: dict[str, float], file: str) -> str:
    if len(amounts) in _NATIONAL_COUNTIES:
        for unit, side in sides.items():
            acres = amounts.sum().sum() * side**2 / SQUARE_METRES_PER_ACRE
            if abs(acres / _NATIONAL_ACRES - 1) < 0.08:
                return unit
    remedy = 'Set unit = "acres", or the side of a pixel, as in unit = "30m".'
    raise InputError(Problem("the file does not say if it counts acres or pixels", remedy, file))
