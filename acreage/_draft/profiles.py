"""What each of the user's files holds."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acreage._draft import vocabulary as words
from acreage._draft.vocabulary import fitting, plain
from warehouse._ids import area_key
from warehouse._problems import InputError
from warehouse._reading.cdl import class_columns, read_cdl
from warehouse._reading.features import holds_features
from warehouse._reading.neighbours import names_pairs
from warehouse._reading.numbers import AmbiguousMark
from warehouse._reading.packing import SeveralTables, content_of
from warehouse._reading.source import TableSource
from warehouse._reading.tables import find_column, read_header, read_table
from warehouse._study.geography import CdlSource

Id = tuple[str, ...]
_MOST_COLUMNS = 200
_LEAST_REPLICATES = 4
_NEIGHBOURS_FILE = re.compile(r"adjac|neighb|proxim|contig", re.IGNORECASE)
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")


@dataclass(frozen=True)
class Estimate:
    """A column of direct estimates, and the key and column that give its precision."""

    column: str
    key: str
    spread: str
    is_guess: bool = False


@dataclass(eq=False)
class Profile:
    """A table, with the rows that `keep` and `drop` leave."""

    path: Path
    header: list[str]
    texts: pd.DataFrame
    numbers: pd.DataFrame
    """The columns in which every value is a number."""
    options: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """Study keys that reading it needs, each with a remark."""
    renamed: dict[str, str] = field(default_factory=dict)
    is_cdl: bool = False
    joined: list[tuple["Profile", str]] = field(default_factory=list)
    """Tables whose columns were added to this one's, each with the shared key."""
    _keys: dict[Id, pd.Series] = field(default_factory=dict)
    _known: dict[Id, set[str]] = field(default_factory=dict)

    def keys(self, id_: Id) -> pd.Series:
        """Each row's area key; missing where its id is blank."""
        if id_ not in self._keys:
            ids = self.texts[list(id_)].dropna()
            group = ids.groupby(list(id_), observed=True, sort=False).ngroup().to_numpy()
            distinct = ids.drop_duplicates().itertuples(index=False)
            keys = np.array([area_key(*parts) for parts in distinct], object)
            self._keys[id_] = pd.Series(keys[group], ids.index).reindex(self.texts.index)
        return self._keys[id_]

    def known(self, id_: Id) -> set[str]:
        if id_ not in self._known:
            self._known[id_] = set(self.keys(id_).dropna().unique())
        return self._known[id_]

    def is_unique(self, id_: Id) -> bool:
        return len(self.known(id_)) == self.keys(id_).count()

    def absorb(self, other: "Profile", key: str) -> None:
        """Add the columns of a table that has one row for each value of `key`."""
        theirs = other.keys((key,)).dropna()
        rows = theirs.index[pd.Index(theirs).get_indexer(self.keys((key,)))]
        new = [name for name in other.texts if not find_column(name, list(self.texts))]
        numbers = other.numbers.loc[rows, [name for name in new if name in other.numbers]]
        self.texts = self.texts.join(other.texts.loc[rows, new].set_axis(self.texts.index))
        self.numbers = self.numbers.join(numbers.set_axis(self.numbers.index))
        self.joined.append((other, key))

    def holder_of(self, column: str) -> "Profile":
        tables = [self, *(table for table, _ in self.joined)]
        return next(table for table in tables if column in table.header)

    def restrict(self, key: str, column: str, codes: Sequence[str], remark: str) -> None:
        """Add a condition to `keep` or `drop`. The codes are spelled as in the file."""
        conditions, earlier = self.options.get(key, ({}, ""))
        merged = [*conditions.get(column, []), *codes] if key == "drop" else list(codes)
        remarks = earlier if remark in earlier else f"{earlier} {remark}".strip()
        self.options[key] = (conditions | {column: merged}, remarks)
        values = self.texts[column]
        listed = values.isin(codes) | (values.isna() & ("" in codes))
        stays = listed if key == "keep" else ~listed
        self.texts, self.numbers = self.texts[stays], self.numbers[stays]
        self._keys.clear()
        self._known.clear()

    def first(self, patterns: tuple[re.Pattern[str], ...], numeric: bool = False) -> str | None:
        """The best-named column that has no blanks."""
        frame = self.numbers if numeric else self.texts
        return next((n for n in fitting(frame, patterns) if frame[n].notna().all()), None)

    def ids(self) -> list[Id]:
        """Columns that could identify areas, the likeliest first."""
        whole = [name for name in self.numbers if (self.numbers[name].dropna() % 1 == 0).all()]
        usable = [
            name
            for name in self.texts
            if (name in whole or name not in self.numbers) and self.texts[name].notna().mean() > 0.5
        ]
        states = [name for name in fitting(whole, words.STATE_CODE) if name in usable]
        counties = [n for n in fitting(whole, words.COUNTY_CODE) if self.numbers[n].max() < 1000]
        singles = fitting(usable, words.AREA) + usable
        found: list[Id] = [(name,) for name in fitting(usable, words.AREA[:1])]
        found += [(s, c) for s in states[:1] for c in counties[:1] if c in usable]
        return list(dict.fromkeys(found + [(name,) for name in singles]))

    @cached_property
    def is_nri(self) -> bool:
        return _is_nri(self.header)

    @cached_property
    def replicates(self) -> dict[str, list[str]]:
        return _replicate_families(self.header)

    @cached_property
    def weight(self) -> str | None:
        stems = [find_column(stem, list(self.numbers)) for stem in self.replicates]
        return next(filter(None, [*stems, *fitting(self.numbers, words.WEIGHT)]), None)

    @cached_property
    def estimates(self) -> list[Estimate]:
        found: dict[str, Estimate] = {}
        spreads = {
            name: (key, match[1] or match[2] or "")
            for key, marks in words.SPREADS.items()
            for name in self.numbers
            if (match := re.fullmatch(rf"(?:(.+)_)?(?:{marks})|(?:{marks})_(.+)", plain(name)))
            and self.numbers[name].min() >= 0
        }
        amounts = [name for name in self.numbers if name not in spreads]
        for spread, (key, stem) in spreads.items():
            stem = "" if stem in ("pct", "percent") else stem
            named = [n for n in amounts if plain(n) == stem] or [
                n for n in amounts if stem and stem in plain(n).split("_")
            ]
            named = named if stem else fitting(amounts, words.DIRECT)
            guesses = [] if stem or found else self._likeliest(amounts, spread)
            for column in (named or guesses)[:1]:
                found.setdefault(column, Estimate(column, key, spread, is_guess=not named))
        return list(found.values())

    def _likeliest(self, amounts: Sequence[str], spread: str) -> list[str]:
        """Standard errors mostly rise with their estimates."""
        others = fitting(amounts, words.NOT_A_MEASURE + words.AREA + words.COUNT)
        return by_correlation(
            self.numbers[[n for n in amounts if n not in others]], self.numbers[spread]
        )


def by_correlation(columns: pd.DataFrame, target: pd.Series) -> list[str]:
    """The columns that vary, from the most to the least correlated with the target."""
    columns = columns.loc[:, columns.nunique() > 1]
    if target.nunique() < 3:
        return list(columns)
    paired = columns.reindex(target.dropna().index)
    with np.errstate(all="ignore"):
        strength = paired.loc[:, paired.count() > 2].corrwith(target).abs()
    return list(strength.reindex(columns.columns).sort_values(ascending=False, kind="stable").index)


@dataclass
class Files:
    tables: list[Profile] = field(default_factory=list)
    neighbours: list[TableSource] = field(default_factory=list)
    shapes: list[Path] = field(default_factory=list)
    unread: list[InputError] = field(default_factory=list)


def profile_files(paths: Sequence[Path]) -> Files:
    files = Files()
    for path in dict.fromkeys(paths):
        # A path that is wrong is the user's slip, not a file to pass over.
        if not path.is_file():
            content_of(path)
        if path.suffix.lower() in _SHAPEFILE_PARTS and path.with_suffix(".shp") in paths:
            continue
        _add(files, path, None)
    if files.tables and not any(t.is_cdl or fitting(t.numbers, words.SIZE) for t in files.tables):
        files.tables += _sized_features(files.shapes)
    return files


def _sized_features(shapes: Sequence[Path]) -> list[Profile]:
    """Boundary files whose properties can serve as the table of areas."""
    found = []
    for source in (TableSource(path=path) for path in shapes):
        # What is wrong with a boundary file is reported when its shapes are tried.
        with suppress(InputError):
            if fitting(header := read_header(source), words.SIZE):
                found.append(_profile(source, header))
    return found


def _add(files: Files, path: Path, sheet: str | None) -> None:
    try:
        content = content_of(path, sheet)
        name = content.member or path.name
        if holds_features(content):
            files.shapes.append(path)
            return
        source = TableSource(path=path, sheet=sheet)
        header = read_header(source)
        if names_pairs(header) or (_NEIGHBOURS_FILE.search(sheet or name) and len(header) < 6):
            files.neighbours.append(source)
        elif len((table := _profile(source, header)).texts):
            files.tables.append(table)
    except SeveralTables as several:
        for choice in several.choices if sheet is None else ():
            _add(files, path, choice)
        files.unread += [several] if sheet else []
    except InputError as error:
        files.unread.append(error)


def _profile(source: TableSource, header: list[str]) -> Profile:
    options: dict[str, tuple[Any, str]] = {"sheet": (source.sheet, "")}
    if len(class_columns(header)) > 1:
        return _cdl_profile(source, header, options)
    names = _worth_reading(header)
    try:
        table = read_table(source, texts=names, either=names)
    except AmbiguousMark:
        options["decimal"] = (".", 'CHECK: use "," if 1,234 here is a little over one.')
        table = read_table(source.model_copy(update={"decimal": "."}), texts=names, either=names)
    # A stray word in a column of numbers is for `acreage check` to report.
    coded = [n for n, cells in table.unreadable.items() if len(cells) > 1 + len(table.rows) / 100]
    numbers = table.numbers.drop(columns=coded).dropna(axis=1, how="all")
    profile = Profile(source.path, header, table.texts, numbers, options)
    if {"Data Item", "Value", "State ANSI", "County ANSI", "Year"} <= set(names):
        _select_quick_stats(profile)
    return profile


def _cdl_profile(
    source: TableSource, header: list[str], options: dict[str, tuple[Any, str]]
) -> Profile:
    names = [n for n in header if n not in class_columns(header) and not n.endswith("_all")]
    cdl = CdlSource(path=source.path, sheet=source.sheet, id=tuple(names or header[:1]))
    try:
        table = read_cdl(cdl)
    except InputError:
        table = read_cdl(cdl.model_copy(update={"unit": "acres"}))
        options["unit"] = ("acres", 'CHECK: use "30m" if the file counts 30 m pixels.')
    return Profile(source.path, header, table.texts, table.numbers, options, is_cdl=True)


def _is_nri(header: Sequence[str]) -> bool:
    names = set(map(plain, header))
    return {"xfact", "fips"} <= names and any(re.fullmatch(r"broad\d\d", n) for n in names)


def _worth_reading(header: Sequence[str]) -> list[str]:
    """The NRI's point file has over a thousand columns, and replicates tell nothing new."""
    if _is_nri(header):
        return [name for name in header if plain(name) in ("fips", "state", "xfact")]
    skipped = {name for family in _replicate_families(header).values() for name in family}
    folded = [name.casefold() for name in header]
    single = [name for name in header if folded.count(name.casefold()) == 1]
    return [name for name in single if name not in skipped][:_MOST_COLUMNS]


def _replicate_families(header: Sequence[str]) -> dict[str, list[str]]:
    families = defaultdict(list)
    for name in header:
        match = re.fullmatch(r"(.*\D)\d+", name)
        if match and re.search(r"rep|wt|wgt|weight|jk|brr|^w\d?r?_?$", match[1], re.IGNORECASE):
            families[match[1]].append(name)
    return {stem: names for stem, names in families.items() if len(names) >= _LEAST_REPLICATES}


def _select_quick_stats(profile: Profile) -> None:
    """An export is a long table. Keep one figure for each county."""
    if profile.texts["County ANSI"].isna().all():
        return
    if profile.texts["County ANSI"].isna().any():
        profile.restrict("drop", "County ANSI", [""], "Rows for states and combined counties.")
    remark = "CHECK: one item and year of the Quick Stats export."
    for column in ("Data Item", "Domain", "Year", "Program", "Period", "Domain Category"):
        values = profile.texts.get(column, pd.Series()).dropna().astype("str")
        if values.nunique() > 1:
            totals = [value for value in values.unique() if value in ("TOTAL", "YEAR")]
            chosen = values.max() if column == "Year" else [*totals, values.mode()[0]][0]
            profile.restrict("keep", column, [chosen], remark)
    if "Value" in profile.numbers:
        profile.renamed["Value"] = plain(profile.texts["Data Item"].iloc[0])
    spread = profile.numbers.get("CV (%)")
    if spread is None or "Value" not in profile.numbers:
        return
    by_state = spread.groupby(profile.texts["State ANSI"], observed=True)
    # The Census repeats each state's CV for all its counties, so it is no county's precision.
    if by_state.nunique().max() < 2:
        profile.numbers = profile.numbers.drop(columns="CV (%)")
    elif (lacking := spread.isna() & profile.numbers["Value"].notna()).any():
        marks = profile.texts["CV (%)"][lacking].astype("str").fillna("").unique().tolist()
        profile.restrict("drop", "CV (%)", marks, "Counties without a CV count as unsampled.")
