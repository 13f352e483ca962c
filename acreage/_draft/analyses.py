"""First analyses for a drafted study."""

import re
from collections.abc import Sequence

import pandas as pd

from acreage._draft import vocabulary as words
from acreage._draft.plan import Keyed, Plan, size_of
from acreage._draft.profiles import Estimate, Profile, by_correlation
from acreage._draft.toml_text import TomlText
from acreage._draft.vocabulary import fitting, plain
from warehouse._problems import listed

_MOST_ANALYSES = 6
_MOST_CATEGORIES = 8
_MOST_COVARIATES = 3
_AREAS_FOR_EACH_COVARIATE = 8


def write_analyses(text: TomlText, plan: Plan) -> None:
    covariates = _complete_covariates(plan)
    estimates = [(k, estimate) for k in plan.area_tables() for estimate in k.table.estimates]
    if plan.sample and plan.sample.table.is_nri:
        _for_the_nri(text, plan.sample.table, covariates)
    elif plan.sample:
        _for_a_sample(text, plan, plan.sample, covariates)
    elif not estimates:
        text.table(
            "[[analysis]]", "CHECK: no file has a sample, or estimates with their precision."
        )
        text.set("name", "estimates")
        text.set("model", "fay_herriot")
        text.set("direct", "ESTIMATE_COLUMN")
        text.set("se", "STANDARD_ERROR_COLUMN", "or `variance`")
        text.comment(f"Number columns: {listed(covariates)}.")
    for keyed, estimate in estimates[:_MOST_ANALYSES]:
        _for_an_estimate(text, plan, keyed, estimate, covariates)


def name_in_study(table: Profile, column: str) -> str:
    return table.renamed.get(column, column)


def _complete_covariates(plan: Plan) -> pd.DataFrame:
    """Number columns that have a value for every area and are not themselves survey results."""
    keys = plan.keys_of(plan.areas).dropna().unique()
    columns = {}
    for keyed in plan.area_tables():
        table = keyed.table
        unfit = fitting(table.numbers, words.NOT_A_MEASURE + words.COUNT + words.STATE)
        unfit += [*keyed.id, *fitting(table.numbers, words.AREA[:1])]
        unfit += [name for e in table.estimates for name in (e.column, e.spread)]
        marks = "|".join(words.SPREADS.values())
        unfit += [name for name in table.numbers if re.fullmatch(marks, plain(name))]
        unfit += [name for name, values in table.numbers.items() if _looks_coded(values)]
        measures = table.numbers.drop(columns=unfit, errors="ignore")
        by_area = measures.groupby(plan.keys_of(keyed)).sum(skipna=False).reindex(keys)
        for name, values in by_area.dropna(axis=1).items():
            columns[name_in_study(table, str(name))] = values
    return pd.DataFrame(columns)


def _looks_coded(values: pd.Series) -> bool:
    return bool(values.isin(range(10)).all() and 2 < values.nunique() < len(values) / 4)


def _write_covariates(text: TomlText, covariates: pd.DataFrame, direct: pd.Series) -> None:
    ranked = by_correlation(covariates, direct)
    room = min(_MOST_COVARIATES, max(1, direct.count() // _AREAS_FOR_EACH_COVARIATE))
    if not ranked:
        text.comment("No number column covers every area. With `covariates`, the model gains more.")
    elif len(ranked) <= room:
        text.set("covariates", ranked, "CHECK: they must not come from this survey.")
    else:
        remark = f"CHECK: the one most correlated with the estimates. Next: {listed(ranked[1:])}."
        text.set("covariates", ranked[:1], remark)


def _for_an_estimate(
    text: TomlText, plan: Plan, keyed: Keyed, estimate: Estimate, covariates: pd.DataFrame
) -> None:
    table = keyed.table
    name, values = name_in_study(table, estimate.column), table.numbers[estimate.column]
    text.table("[[analysis]]")
    text.set("name", name)
    text.set("model", "fay_herriot", '"spatial_fay_herriot" also borrows from neighbours')
    text.set("direct", name, "CHECK: a guess." if estimate.is_guess else "")
    remark = "CHECK: it must be in percent." if estimate.key == "cv_percent" else ""
    text.set(estimate.key, name_in_study(table, estimate.spread), remark)
    count = table.first(words.COUNT[1:], numeric=True) or table.first(words.COUNT, numeric=True)
    text.set("n", count and name_in_study(table, count))
    is_total = not words.AVERAGE.search(plain(name)) and (
        values.median() > 100 or "total" in plain(name) or "acres" in plain(name)
    )
    text.set("statistic", "total" if is_total else "mean", 'CHECK: "total" or "mean".')
    if not is_total and not size_of(plan.areas.table):
        text.set("benchmark", False, "A state's mean needs the areas' `size`.")
    _write_covariates(text, covariates, values.groupby(plan.keys_of(keyed)).first())


def _for_the_nri(text: TomlText, sample: Profile, covariates: pd.DataFrame) -> None:
    years = {
        name: int(name[-2:]) for name in sample.header if re.fullmatch(r"broad\d\d", plain(name))
    }
    years = {name: year + (1900 if year > 81 else 2000) for name, year in years.items()}
    latest = max(years, key=lambda name: years[name])
    for name, model in (("design", "direct"), ("cover", "composition")):
        text.table("[[analysis]]")
        text.set("name", f"{name}-{years[latest]}")
        text.set("model", model)
        text.set("variable", latest, "For 1982 to 1997, use the replicates w1r*.")
        remark = "Federal land and CRP are in other; rural transportation is in urban."
        text.set("categories", words.NRI_USES, remark)
        if model == "composition":
            _write_cdl_covariates(text, list(words.NRI_USES), covariates)


def nri_replicates(sample: Profile) -> str | None:
    """The stem of the replicates for the latest year: `w1r` up to 1997, and `w2r` after."""
    has_later_year = any(re.fullmatch(r"broad[0-7]\d", plain(name)) for name in sample.header)
    stems = {stem.lower(): stem for stem in sample.replicates}
    return stems.get("w2r" if has_later_year else "w1r")


def _write_cdl_covariates(text: TomlText, uses: Sequence[str], covariates: pd.DataFrame) -> None:
    spelled = {plain(name): name for name in covariates}
    found = [
        spelled.get(f"cdl_{plain(use)}")
        or next((spelled[n] for n in spelled if plain(use) in n.split("_")), None)
        for use in uses
    ]
    if all(found) and not any(use.isdigit() for use in uses) and len(set(found)) == len(found):
        text.set("covariates", found, "CHECK: one for each category, of the same year.")
    else:
        text.comment("Add `covariates`, one area column for each category, as from a CDL file.")


def _for_a_sample(text: TomlText, plan: Plan, sample: Keyed, covariates: pd.DataFrame) -> None:
    table = sample.table
    design = words.NOT_A_MEASURE + words.WEIGHT + words.PSU + words.STRATUM + words.STATE
    taken = {*sample.id, table.weight, *fitting(table.texts, design + words.AREA + words.LABEL)}
    complete = [name for name in table.texts if table.texts[name].notna().all()]
    varying = [name for name in complete if table.texts[name].nunique() > 1]
    usable = [n for n in varying if n in table.numbers or table.texts[n].nunique() <= 100]
    named = [name for name in fitting(usable, words.VARIABLE) if name not in sample.id]
    choices = list(dict.fromkeys(named + [name for name in usable if name not in taken]))
    variable = choices[0] if choices else "VARIABLE_COLUMN"
    is_coded = bool(fitting([variable], words.VARIABLE[:1] + words.NOT_A_MEASURE))
    is_amount = variable in table.numbers and not is_coded
    statistic = "proportion" if not is_amount else "total" if table.weight else "mean"
    remark = f"CHECK: others are {listed(choices[1:])}." if choices[1:] else "CHECK"
    text.table("[[analysis]]", "Estimates from each area's own sample, for comparison.")
    text.set("name", "design")
    text.set("model", "direct")
    text.set("variable", variable, remark)
    text.set("statistic", statistic)
    if not choices:
        return
    if is_amount:
        amounts = table.numbers[variable] * (table.numbers[table.weight] if table.weight else 1)
        text.table("[[analysis]]")
        text.set("name", "model")
        text.set("model", "fay_herriot")
        text.set("variable", variable)
        text.set("statistic", statistic)
        by_area = amounts.groupby(plan.keys_of(sample)).agg("sum" if table.weight else "mean")
        _write_covariates(text, covariates, by_area)
        return
    spellings = table.texts[variable].drop_duplicates().astype("str")
    categories = sorted(spellings.groupby(table.keys((variable,))).first())
    if not 1 < len(categories) <= _MOST_CATEGORIES:
        text.comment("For a composition, group the values: categories = { name = [codes], ... }.")
        return
    text.table("[[analysis]]")
    text.set("name", "model")
    text.set("model", "composition")
    text.set("variable", variable)
    text.set("categories", categories)
    _write_cdl_covariates(text, categories, covariates)
