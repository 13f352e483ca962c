"""What columns are usually called, and what is known of well-known files."""

import re
from collections.abc import Iterable


def _named(*patterns: str) -> tuple[re.Pattern[str], ...]:
    """Patterns for `plain` names, the surest first."""
    return tuple(map(re.compile, patterns))


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def rank(name: str, patterns: Iterable[re.Pattern[str]]) -> int | None:
    return next((i for i, p in enumerate(patterns) if p.fullmatch(plain(name))), None)


def fitting(names: Iterable[str], patterns: tuple[re.Pattern[str], ...]) -> list[str]:
    ranks = {name: found for name in names if (found := rank(name, patterns)) is not None}
    return sorted(ranks, key=lambda name: ranks[name])


AREA = _named(
    r"fips|geoid\d*|(county|cnty|stco)_?(fips|geoid)|fips_?code",
    r"nuts_?3.*|nuts_id",
    r"(small_?)?area(_?(id|code))?|(county|cnty|co)(_?(id|code|cd|fp|ansi|num|index))?|cnum|domain"
    r"|estn_unit|com(mune)?|municipality",
    r"nuts_?2.*|(district|region|province|division|unit)(_?(id|code))?",
    r"id|code",
)
STATE_CODE = _named(r"state_?(fp\d*|cd|fips|ansi|code)?")
COUNTY_CODE = _named(r"county_?(fp\d*|cd|fips|ansi|code)?")
STATE = _named(
    r"usps|st_?postal|stusps|st|state_?(abbr|postal)",
    r"state(_?name)?",
    r"state_?(fp\d*|cd|fips|ansi|code)|nuts_?0|cntr_code|country",
)
LABEL = _named(r"(county|area)_?name", r"name|nom|label|namelsad", r"county|.*_descr")
SIZE = _named(
    r"(total_|land_|county_)?acres|size",
    r"aland_sqmi",
    r"area_km2|(area_)?(ha|hectares)|hapoly|population_size",
)
ACRES_IN = {"aland_sqmi": 640}
WEIGHT = _named(
    r"xfact|expns|pwgtp|nweight|pw|(final|sampl(e|ing)|survey|design|person)_?(weight|wgt|wt)",
    r"weights?|wgt|wt|w|expansion(_factor)?",
)
PSU = _named(r"psu(_?id)?|segment(_?id)?|cluster(_?id)?", r"plt_cn|plot_id")
ROW_ID = _named(r".*id|(.*_)?cn|point|plot|segment|psu|farm")
STRATUM = _named(r"strat(um|a)(_?(id|cd))?")
COUNT = _named(r"n|ni|n_?obs|sample_size", r"n_?(plots|points|segments|sample).*")
YEAR = _named(r"(.*_)?year|yr")
DIRECT = _named(r"direct(_estimate)?|estimate|est|y|yi|value", r"total|mean")
VARIABLE = _named(
    r"(land_?)?(use|cover)(_?\d*)|lc1|class|category",
    r"(cond|plot)_status_cd|y|.*(acres|forest|crop|corn|soy|urban).*",
)
NOT_A_MEASURE = _named(
    r"(.*_)?(id|code|cd|cn|year|date|lat|lon|long|latitude|longitude)|.*(code|cd|ansi|fp|fips)"
    r"|intpt.*|polyid|.num|column_\d+|region|division"
)
SPREADS = {"variance": "var|variance|vardir", "se": "se|sd|std_?err(or)?", "cv_percent": "cv|rse"}
AVERAGE = re.compile(r"mean|share|prop|pct|percent|rate|per_|_acre$|yield")

NRI_USES = {
    "cropland": [1, 2],
    "pasture": [3, 4],
    "forest": [5],
    "urban": [7, 8],
    "water": [9, 10],
    "other": [6, 11, 12],
}
RENAMED_COUNTIES = {
    "02158": ["02270"],
    "12086": ["12025"],
    "46102": ["46113"],
    "51005": ["51560"],
    "51019": ["51515"],
    "51083": ["51780"],
}
# Appendix I of the 2017 NRI file layout. Its 56047 is made of parts of two Wyoming counties.
NRI_COUNTIES = {
    "08001": ["08031"],
    "29189": ["29510"],
    "51003": ["51540"],
    "51005": ["51560", "51580"],
    "51015": ["51790", "51820"],
    "51019": ["51515"],
    "51035": ["51640"],
    "51041": ["51570"],
    "51059": ["51013", "51510", "51600", "51610"],
    "51069": ["51840"],
    "51081": ["51595"],
    "51083": ["51780"],
    "51089": ["51690"],
    "51095": ["51830"],
    "51121": ["51750"],
    "51143": ["51590"],
    "51149": ["51670", "51730"],
    "51153": ["51683", "51685"],
    "51161": ["51770", "51775"],
    "51163": ["51530", "51678"],
    "51165": ["51660"],
    "51175": ["51620"],
    "51177": ["51630"],
    "51191": ["51520"],
    "51195": ["51720"],
    "51199": ["51650", "51700", "51735"],
    "56029": ["56039", "56047"],
}
