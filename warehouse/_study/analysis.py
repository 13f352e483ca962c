"""What every `[[analysis]]` has, and how it tells ingestion which columns it needs."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from warehouse._ids import canonical
from warehouse._reading.source import TableSource
from warehouse._study.section import Codes, Names, Section


@dataclass(frozen=True)
class Column:
    """A column that an analysis reads. Rows that break its rules fail their state, by row number.

    A "number" arrives as float64 and "text" as strings. "auto" is a number when most cells are
    numbers and text otherwise. A "category" arrives as a pandas Categorical whose categories are
    the keys of `levels` in order or, without `levels`, every value in the file.
    """

    name: str
    kind: Literal["number", "text", "auto", "category"] = "number"
    blank: bool = False
    minimum: float | None = None
    maximum: float | None = None
    levels: Mapping[str, Sequence[str]] | None = None
    required_with: str | None = None
    """A blank is a fault wherever this other column has a value."""


@dataclass(frozen=True)
class SideTable:
    """A further table of an analysis, handed to each state with only that state's rows.

    With `by="area"`, `id` names area id columns and the rows gain an `area` column. With
    `by="state"`, `id` names the state column, or nothing where the study is one unit.
    """

    source: TableSource
    by: Literal["state", "area"]
    id: tuple[str, ...]
    columns: tuple[Column, ...]


class Analysis(Section):
    """The base of every model's settings class."""

    name: str = Field(min_length=1)
    """Names the analysis in the release."""
    model: str
    """The model to fit."""
    areas: str | None = None
    """The geography, where the study has several."""
    replicates: Names = ()
    """Replicate weight columns for this analysis, in place of the sample's."""

    def sample_columns(self) -> list[Column]:
        """Columns of the sample. An analysis that names none gets no sample."""
        return []

    def area_columns(self) -> list[Column]:
        """Columns of the areas table, its joins, the CDL or `derived`."""
        return []

    def side_tables(self) -> dict[str, SideTable]:
        return {}

    def uses_neighbours(self) -> bool:
        return False

    def uses_replicates(self) -> bool:
        """Whether its sampling variances come from replicate weights, for the methods paragraph."""
        return True

    def needs_size(self) -> bool:
        """Whether the geography must have `size`."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """A plain-text methods paragraph that states these settings."""


def _named_levels(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    if len({str(code) for code in value}) < len(value):
        raise ValueError("a category is listed twice")
    return {str(code): [code] for code in value}


def _disjoint(levels: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    owner: dict[str, str] = {}
    for level, codes in levels.items():
        for code in codes:
            if owner.setdefault(canonical(code), level) != level:
                raise ValueError(f"{code!r} is in both {owner[canonical(code)]!r} and {level!r}")
    return levels


Categories = Annotated[
    dict[str, Codes],
    BeforeValidator(_named_levels, json_schema_input_type=list[str | int] | dict[str, Codes]),
    AfterValidator(_disjoint),
]
"""A list of values, or a table `name = [codes]`. Pass it as a column's `levels`."""


class StateTotals(TableSource):
    """Totals to benchmark to, one row for each state, or for each state and category."""

    state: str | None = None
    """The state column. Leave it out where the study is one unit."""
    total: str
    """The figure that the state's areas must add up, or average, to."""
    se: str | None = None
    """Its standard error. Without it the figure counts as exact."""
    category: str | None = None
    """The category column, for a composition."""


class Benchmarked(Analysis):
    """Settings of a model whose areas can be made to agree with a state figure."""

    benchmark: bool = True
    """False leaves `estimate` equal to `model`."""
    benchmark_totals: StateTotals | None = None
    """State figures to use in place of the direct ones."""

    def side_tables(self) -> dict[str, SideTable]:
        totals = self.benchmark_totals
        if totals is None:
            return {}
        columns = [Column(totals.total)]
        columns += [Column(totals.se, minimum=0)] if totals.se else []
        columns += [Column(totals.category, "text")] if totals.category else []
        state = (totals.state,) if totals.state else ()
        return {"benchmark_totals": SideTable(totals, "state", state, tuple(columns))}

    @model_validator(mode="after")
    def _totals_are_used(self) -> Self:
        if self.benchmark_totals and not self.benchmark:
            raise ValueError("`benchmark_totals` needs `benchmark = true`")
        return self


class DirectInput(Analysis):
    """Settings of a model for one direct estimate an area, given or computed from the sample."""

    direct: str | None = None
    """The area column of direct estimates. A blank marks an unsampled area."""
    variance: str | None = None
    """The area column of their sampling variances."""
    se: str | None = None
    """Or of their standard errors."""
    cv_percent: str | None = None
    """Or of their coefficients of variation, in percent."""
    n: str | None = None
    """The area column of sample sizes, with `direct`."""
    variable: str | None = None
    """The sample column to estimate from, in place of `direct`."""
    codes: Codes = ()
    """Count rows whose `variable` has one of these values as 1, and others as 0."""
    statistic: Literal["total", "mean"] = "total"
    """What the estimates are. A state's mean weights its areas by size."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        spreads = sum(column is not None for column in (self.variance, self.se, self.cv_percent))
        if (self.direct is None) == (self.variable is None):
            raise ValueError("give either `direct` (an area column) or `variable` (a sample one)")
        if self.direct and spreads != 1:
            raise ValueError("`direct` needs exactly one of `variance`, `se` and `cv_percent`")
        if self.variable and (spreads or self.n):
            raise ValueError(
                "`variance`, `se`, `cv_percent` and `n` go with `direct`, not `variable`"
            )
        if self.direct and self.codes:
            raise ValueError("`codes` goes with `variable`, not `direct`")
        return self

    def sample_columns(self) -> list[Column]:
        if self.variable is None:
            return []
        return [coded_column(self.variable, self.codes)]

    def area_columns(self) -> list[Column]:
        spread = self.variance or self.se or self.cv_percent
        if self.direct is None or spread is None:
            return []
        counts = [Column(self.n, blank=True, minimum=0)] if self.n else []
        return [
            Column(self.direct, blank=True),
            Column(spread, blank=True, minimum=0, required_with=self.direct),
            *counts,
        ]


def coded_column(name: str, codes: Sequence[str]) -> Column:
    """An amount or, given codes, a category with the levels "in" and "out"."""
    return Column(name, "category", levels={"in": codes, "out": ["*"]}) if codes else Column(name)
