"""Which file plays which part in a study, and how their ids meet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from acreage._draft import vocabulary as words
from acreage._draft.profiles import Id, Profile
from acreage._draft.vocabulary import fitting, plain
from warehouse._ids import area_key
from warehouse._reading.shapes import us_counties

_LEAST_OVERLAP = 0.6
_IDS_TRIED = 8


@dataclass(frozen=True)
class Keyed:
    """A table and the columns that name its areas."""

    table: Profile
    id: Id

    @property
    def keys(self) -> pd.Series:
        return self.table.keys(self.id)

    @property
    def known(self) -> set[str]:
        return self.table.known(self.id)


@dataclass
class Plan:
    areas: Keyed
    data: Keyed
    """The sample, or else the first table of direct estimates."""
    sample: Keyed | None
    joins: list[Keyed]
    """Area tables beside `areas`. A CDL file may be both."""
    recode: dict[str, list[str]] = field(default_factory=dict)
    state: str | None = None
    unused: list[Profile] = field(default_factory=list)

    def keys_of(self, keyed: Keyed) -> pd.Series:
        """Each row's key after `recode`."""
        new_of = {area_key(old): area_key(new) for new, olds in self.recode.items() for old in olds}
        return keyed.keys.map(new_of).fillna(keyed.keys) if new_of else keyed.keys

    def is_summed(self, keyed: Keyed) -> bool:
        return bool(self.keys_of(keyed).dropna().duplicated().any())

    def area_tables(self) -> list[Keyed]:
        own = [] if self.sample and self.areas.table is self.sample.table else [self.areas]
        return list(dict.fromkeys(own + self.joins))


def plan_study(tables: Sequence[Profile]) -> Plan | None:
    """None where no table has anything like an area id."""
    sample = _sample_among(tables)
    others = [table for table in tables if table is not sample]
    if sample:
        others = [table for table in others if not _joins_sample(sample, table)]
    for table in others:
        _one_row_an_area(table)
    lead = sample or next((table for table in others if table.estimates), None) or others[0]
    others = [table for table in others if table is not lead]
    if (data := _keyed_lead(lead, others, is_sample=lead is sample)) is None:
        return None
    matched = [found for table in others if (found := _matched(data, table))]
    cdl = [keyed for keyed in (data, *matched) if keyed.table.is_cdl]
    matched = [keyed for keyed in matched if keyed not in cdl[1:]]
    area_level = matched if sample else [data, *matched]
    areas = max(area_level, key=lambda keyed: _merit(keyed, data), default=data)
    joins = [keyed for keyed in area_level if keyed is not areas or keyed.table.is_cdl]
    plan = Plan(areas, data, data if sample else None, joins)
    used = [keyed.table for keyed in (data, *matched)] + [table for table, _ in lead.joined]
    plan.unused = [table for table in tables if table not in used]
    if _is_fips(areas.known):
        _tidy_counties(plan)
    _limit_to_states_with_data(plan)
    return plan


def _sample_among(tables: Sequence[Profile]) -> Profile | None:
    weighted = [t for t in tables if t.is_nri or t.replicates or (t.weight and not t.estimates)]
    if weighted or any(table.estimates for table in tables):
        return max(weighted, key=lambda t: (t.is_nri, len(t.texts)), default=None)
    # Without weights, a sample shows by having many rows in each area, and not one a year.
    repeating = [
        table
        for table in tables
        if (ids := _named_ids(table))
        and not table.is_cdl
        and table.keys(ids[0]).nunique() < len(table.texts) / 2
        and not _year_that_separates(table, ids[0])
    ]
    return max(repeating, key=lambda t: (bool(t.first(words.VARIABLE)), len(t.texts)), default=None)


def _joins_sample(sample: Profile, table: Profile) -> bool:
    """Absorb a table that describes the sample's rows or PSUs, and not its areas."""
    for name in table.texts.columns.intersection(sample.texts.columns):
        if fitting([name], words.AREA[:-1]) or not fitting([name], words.ROW_ID):
            continue
        ours = sample.keys((name,))
        is_fine = 5 * ours.nunique() >= len(ours) or bool(fitting([name], words.PSU))
        if is_fine and table.is_unique((name,)) and ours.isin(table.known((name,))).all():
            sample.absorb(table, name)
            return True
    return False


def _is_named(id_: Id) -> bool:
    return len(id_) > 1 or bool(fitting(id_, words.AREA))


def _named_ids(table: Profile) -> list[Id]:
    return list(filter(_is_named, table.ids()))


def _year_that_separates(table: Profile, id_: Id) -> str | None:
    for year in fitting(table.numbers, words.YEAR):
        pairs = pd.DataFrame({"key": table.keys(id_), "year": table.numbers[year]}).dropna()
        if len(pairs) and not pairs.duplicated().any():
            return year
    return None


def _one_row_an_area(table: Profile) -> None:
    for id_ in _named_ids(table)[:1]:
        if not table.is_unique(id_) and (year := _year_that_separates(table, id_)):
            latest = table.texts[year][table.numbers[year].idxmax()]
            table.restrict("keep", year, [latest], "CHECK: the latest year.")


def _keyed_lead(lead: Profile, others: Sequence[Profile], is_sample: bool) -> Keyed | None:
    """The id that most other tables share, or else the best named."""
    ids = lead.ids()
    if is_sample:
        design = fitting(lead.texts, words.PSU + words.WEIGHT)
        ids = [i for i in ids if i[0] not in design and not lead.is_unique(i)] or _named_ids(lead)
    else:
        ids = [id_ for id_ in ids if lead.is_unique(id_)] or _named_ids(lead)
    options = [Keyed(lead, id_) for id_ in ids[:_IDS_TRIED]]
    options = [keyed for keyed in options if len(keyed.known) > 1] or options
    return max(options, key=lambda k: sum(bool(_matched(k, t)) for t in others), default=None)


def _matched(data: Keyed, table: Profile) -> Keyed | None:
    """The table with the id that best matches the data's, if it has one row for each."""
    known, best, most = data.known, None, 0
    is_fips = _is_fips(known)
    for id_ in table.ids():
        # Small whole numbers match by chance, so these need names that agree.
        is_namesake = list(map(plain, id_)) == list(map(plain, data.id))
        is_telling = len(id_) == 1 and (id_[0] not in table.numbers or is_fips)
        if not (is_namesake or is_telling or (_is_named(id_) and _is_named(data.id))):
            continue
        keyed = Keyed(table, id_)
        shared = len(known & keyed.known)
        enough = shared >= _LEAST_OVERLAP * min(len(known), len(keyed.known))
        if enough and shared > most and table.is_unique(id_):
            best, most = keyed, shared
    return best


def _merit(keyed: Keyed, data: Keyed) -> tuple[bool, ...]:
    """What makes a table the list of areas."""
    table = keyed.table
    return (
        len(keyed.known & data.known) >= 0.95 * len(data.known),
        size_of(table) is not None,
        keyed == data,
        not table.renamed,
        not table.is_cdl,
        table.first(words.STATE) is not None,
    )


def size_of(table: Profile) -> str | None:
    if table.is_cdl:
        return "cdl_total"
    estimated = {estimate.column for estimate in table.estimates}
    sizes = [name for name in fitting(table.numbers, words.SIZE) if name not in estimated]
    return next((name for name in sizes if (table.numbers[name] > 0).all()), None)


def _is_fips(keys: Iterable[str]) -> bool:
    codes = pd.Series(list(keys), dtype="str").str.zfill(5)
    return bool(codes.isin(us_counties()["fips"]).mean() > 0.8)


def _tidy_counties(plan: Plan) -> None:
    areas, sample = plan.areas, plan.sample
    if not plan.area_tables():
        return
    summaries = areas.keys.astype("str").str.zfill(5).str.endswith("000")
    _drop(areas, summaries, "Rows for states and the nation.")
    tables = [*plan.area_tables(), *([sample] if sample else [])]
    changes = dict(words.RENAMED_COUNTIES)
    if sample and sample.table.is_nri:
        # Codes that the sample does use were not merged in it.
        changes |= {
            new: [old for old in olds if area_key(old) not in sample.known or new == "56029"]
            for new, olds in words.NRI_COUNTIES.items()
            if area_key(new) in sample.known and (new != "56029" or "56047" in sample.known)
        }
    known = [keyed.known for keyed in tables]
    for new, olds in changes.items():
        olds = [old for old in olds if any(area_key(old) in keys for keys in known)]
        differ = any(area_key(old) not in keys for old in olds for keys in known)
        group = set(map(area_key, [new, *olds]))
        # Standard errors cannot be added up.
        clashes = any(len(group & k.known) > 1 for k in plan.area_tables() if k.table.estimates)
        if differ and group & known[0] and not clashes:
            plan.recode[new] = olds
    if sample:
        needed = [areas, *(join for join in plan.joins if join.table.is_cdl)]
        states = set.intersection(*({key[:-3] for key in keyed.known} for keyed in needed))
        # The NRI's Caribbean codes are groups of municipios, not the Census Bureau's.
        states -= {"72"} if sample.table.is_nri else set()
        outside = sample.keys.notna() & ~sample.keys.str[:-3].isin(states)
        remark = "CHECK: states whose counties the other files lack."
        _drop(sample, outside, remark, column=sample.table.first(words.STATE))


def _drop(keyed: Keyed, rows: pd.Series, remark: str, column: str | None = None) -> None:
    if rows.any() and not rows.all():
        values = keyed.table.texts[column or keyed.id[0]]
        if values[rows].isin(values[~rows]).all():
            values = keyed.table.texts[keyed.id[-1]]
        codes = sorted(set(values[rows]) - set(values[~rows]))
        if codes and values.name in keyed.table.header:
            keyed.table.restrict("drop", str(values.name), codes, remark)


def _limit_to_states_with_data(plan: Plan) -> None:
    areas, table, data = plan.areas, plan.areas.table, plan.data
    if areas.keys.isna().any() and not (plan.sample and plan.sample.table is table):
        for column in areas.id:
            if table.texts[column].isna().any():
                table.restrict("drop", column, [""], "CHECK: rows without an id.")
    state = table.first(words.STATE)
    if state is None or areas.id == (state,) or state not in table.holder_of(areas.id[0]).header:
        return
    states = table.texts[state]
    if states.groupby(plan.keys_of(areas)).nunique().max() > 1:
        return
    plan.state = state
    observed = plan.keys_of(data)
    if not plan.sample and data.table.estimates:
        observed = observed[data.table.numbers[data.table.estimates[0].column].notna()]
    with_data = sorted(set(states[plan.keys_of(areas).isin(observed)]))
    if without := sorted(set(states) - set(with_data)):
        key, codes = ("keep", with_data) if len(with_data) < len(without) else ("drop", without)
        table.restrict(key, state, codes, f"Only the states in {data.table.path.name}.")
    remaining = set(plan.keys_of(areas))
    plan.recode = {new: olds for new, olds in plan.recode.items() if area_key(new) in remaining}
