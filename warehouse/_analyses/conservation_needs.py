"""Settings of `model = "conservation_needs"`."""

from typing import Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from warehouse._analyses._variables import ManyTotals, column_for
from warehouse._study.analysis import Column
from warehouse._study.section import Names

MAPPED = {"yes": ("1", "true", "yes", "y"), "no": ("0", "false", "no", "n")}


class ConservationNeeds(ManyTotals):
    """County totals from one unit a stratum, helped by earlier mapping where there is any."""

    model: Literal["conservation_needs"] = "conservation_needs"
    """The model to fit."""
    land_area: str | None = None
    """The area column of census land area, to which the expansion is adjusted."""
    unit_size: PositiveFloat = 100.0
    """The land area of one sampling unit: a weight of 1 stands for this much `land_area`."""
    collapse: Names = ()
    """Sample columns that group similar strata for the variance. By default, consecutive pairs."""
    collapsed_variance: Literal["expanded", "pooled"] = "expanded"
    """The "pooled" form does not count differences in the strata's sizes as variance."""
    mapped: str | None = None
    """A sample column that is 1 on rows that hold a completely mapped stratum's amounts."""
    nonrandom: str | None = None
    """The area column of totals from non-random mapping, to blend in. Blank where there is none."""
    nonrandom_variance: str | None = None
    """The area column of their variances."""
    nonrandom_share: str | None = None
    """Or of the share of the area so mapped, from which the paper derives the variance."""
    covariance: str | None = None
    """The area column of covariances between the two sources. By default, zero."""
    squared_bias: str | None = None
    """The area column of the non-random total's squared bias. By default it is estimated."""
    bias_ratio: NonNegativeFloat | None = None
    """Or the squared bias as a multiple of the sample's variance, as in the paper's table."""
    before: str | None = None
    """The sample column of each unit's amount at an earlier complete survey."""
    before_total: str | None = None
    """The area column of that survey's totals. Blank where there was none."""

    @model_validator(mode="after")
    def _sources_are_complete(self) -> Self:
        if (self.before is None) != (self.before_total is None):
            raise ValueError("`before` and `before_total` go together")
        spreads = [self.nonrandom_variance, self.nonrandom_share]
        biases = [self.squared_bias, self.bias_ratio]
        if self.nonrandom is None:
            if any(key is not None for key in [*spreads, *biases, self.covariance]):
                raise ValueError("the keys of the blend need `nonrandom`")
        elif spreads.count(None) != 1:
            raise ValueError("`nonrandom` needs one of `nonrandom_variance` and `nonrandom_share`")
        if None not in biases:
            raise ValueError("give `squared_bias` or `bias_ratio`, not both")
        for key in ("nonrandom", "before", "before_total"):
            template = getattr(self, key)
            if template and len(self.columns_for(template)) < len(self.variables):
                raise ValueError(f'with several variables, `{key}` needs "{{variable}}" in it')
        return self

    @property
    def estimates_bias(self) -> bool:
        return bool(self.nonrandom) and self.squared_bias is None and self.bias_ratio is None

    def sample_columns(self) -> list[Column]:
        columns = super().sample_columns()
        columns += [Column(name, "text", blank=True) for name in self.collapse]
        columns += [Column(name, blank=True, minimum=0) for name in self.columns_for(self.before)]
        if self.mapped:
            columns.append(Column(self.mapped, "category", blank=True, levels=MAPPED))
        return columns

    def area_columns(self) -> list[Column]:
        columns = [Column(self.land_area, minimum=0)] if self.land_area else []
        totals = self.columns_for(self.before_total, self.nonrandom)
        columns += [Column(name, blank=True) for name in totals]
        companions = (
            (self.nonrandom_variance, 0, None),
            (self.nonrandom_share, 0, 1),
            (self.squared_bias, 0, None),
            (self.covariance, None, None),
        )
        for template, least, most in companions:
            for variable in self.variables if template and self.nonrandom else ():
                name, source = (column_for(t or "", variable) for t in (template, self.nonrandom))
                columns.append(Column(name, "number", True, least, most, required_with=source))
        return columns

    def uses_replicates(self) -> bool:
        return False

    def describe(self) -> str:
        text = (
            f"Area totals of {', '.join(self.variables)} were expanded from the stratified sample, "
            "following Dowd and Cassady"
        )
        text += f", and adjusted to the land area in {self.land_area}. " if self.land_area else ". "
        if self.mapped:
            text += "Completely mapped strata count as measured and add no variance. "
        if self.before:
            text += (
                "Where an earlier complete survey exists, the combined ratio estimator updates its "
                "total and tests the change. "
            )
        if self.nonrandom:
            bias = "estimated across areas" if self.estimates_bias else "given by the study"
            text += (
                f"Non-random mapping ({self.nonrandom}) was blended in with the weights of least "
                f"mean squared error, its squared bias being {bias}. "
            )
        return text + "Strata of one unit were collapsed for the variance, which overstates it."


SETTINGS = ConservationNeeds
