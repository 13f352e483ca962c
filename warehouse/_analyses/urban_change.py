"""Settings of the urban change model."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from warehouse._ids import canonical
from warehouse._study.analysis import Benchmarked, Column
from warehouse._study.section import Codes

GAMMA_CONSTANTS = ("crowding", "effect_power", "outlier_share")
PAPER_CONSTANTS = (
    "power", "effect_psu_power", "variance_psu_power",
    "variance_adjustment", "min_variance_ratio", "min_psus",
)  # fmt: skip


class UrbanChange(Benchmarked):
    """The gain in urban land, or in roads, between two dates."""

    model: Literal["urban_change"] = "urban_change"
    """The model to fit."""
    before: str
    """The sample column at the first date: an amount or, with `codes`, a land use."""
    after: str
    """The same at the second date."""
    codes: Codes = ()
    """The land uses that count as urban, or as road."""
    unconvertible: Codes = ()
    """Other uses that cannot be built on, such as water, where `convertible` is derived."""
    county: str | None = None
    """The area column with the county, where areas are parts of counties."""
    population: tuple[str, str]
    """The area columns with the whole county's population at the two dates."""
    convertible: str | None = None
    """The area column with the land that could be converted. Derived from the sample otherwise."""
    variant: Literal["gamma", "paper"] = "gamma"
    """The gamma model in acres, or Wang, Fuller and Opsomer's procedure on the root scale."""
    population_floor: PositiveFloat = 1.0
    """The least population growth of a county. It stands in for a loss."""
    convertible_cap: float = Field(0.5, gt=0, le=1)
    """A covariate is at most this share of the convertible land."""
    min_areas: int = Field(10, ge=3)
    """A state with fewer sampled areas borrows from a fit to all states."""
    check_groups: int = Field(10, ge=2, le=100)
    """The number of groups in the checks of the mean and variance models."""
    benchmark_over: Literal["auto", "sampled", "all"] = "auto"
    """The areas that the state's direct figure stands for. "auto" reads it from the design."""
    crowding: PositiveFloat = 1e6
    """For "gamma": the county population at which a person takes half as much new land."""
    effect_power: float = Field(1.6, ge=1, le=2)
    """For "gamma": the variance of an area's change is proportional to this power of its mean."""
    outlier_share: float = Field(0.1, ge=0, le=0.5)
    """For "gamma": the prior probability that population does not explain an area's change."""
    power: float = Field(0.375, ge=0.1, le=1)
    """For "paper": the power transform of the change and the covariates."""
    effect_psu_power: float = Field(0.375, ge=0, le=1)
    """For "paper": the area effect is multiplied by the number of PSUs to this power."""
    variance_psu_power: float = Field(0.25, ge=0, le=1)
    """For "paper": the sampling variance is divided by the number of PSUs to this power."""
    variance_adjustment: PositiveFloat = 0.96
    """For "paper": the empirical factor that takes a variance to the transformed scale."""
    min_variance_ratio: float = Field(0.008, ge=0)
    """For "paper": the lower bound on the between-area over the within-area component."""
    min_psus: int = Field(3, ge=2)
    """For "paper": areas with fewer PSUs do not enter the variance components."""

    def sample_columns(self) -> list[Column]:
        if not self.codes:
            return [Column(name, minimum=0) for name in (self.before, self.after)]
        fixed = {"unconvertible": self.unconvertible} if self.unconvertible else {}
        levels = {"in": self.codes, **fixed, "out": ("*",)}
        return [Column(name, "category", levels=levels) for name in (self.before, self.after)]

    def area_columns(self) -> list[Column]:
        numbers = [*self.population, *([self.convertible] if self.convertible else [])]
        county = [Column(self.county, "text")] if self.county else []
        return [Column(name, minimum=0) for name in numbers] + county

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.before == self.after:
            raise ValueError("`before` and `after` must be different columns")
        named = [column.name for column in self.area_columns()]
        if len(set(named)) < len(named):
            raise ValueError("`population`, `county` and `convertible` must be different columns")
        if self.unconvertible and (self.convertible or not self.codes):
            raise ValueError("`unconvertible` needs `codes`, and no `convertible` column")
        if both := set(map(canonical, self.codes)) & set(map(canonical, self.unconvertible)):
            raise ValueError(f"{min(both)!r} is in both `codes` and `unconvertible`")
        other = "paper" if self.variant == "gamma" else "gamma"
        for key in PAPER_CONSTANTS if other == "paper" else GAMMA_CONSTANTS:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'`{key}` needs `variant = "{other}"`')
        if self.benchmark_totals and self.benchmark_totals.category:
            raise ValueError("this model has no categories: remove `benchmark_totals.category`")
        if self.benchmark_totals and self.benchmark_over != "auto":
            raise ValueError("`benchmark_totals` stand for all areas: remove `benchmark_over`")
        return self

    def describe(self) -> str:
        uses = f" (codes {', '.join(self.codes)})" if self.codes else ""
        parts = ", shared among a county's parts by their urban land," if self.county else ""
        free = repr(self.convertible) if self.convertible else "derived from the sample"
        text = (
            f"The change from {self.before!r} to {self.after!r}{uses} is predicted from population "
            f"({self.population[0]!r}) and its growth (to {self.population[1]!r}, and at least "
            f"{self.population_floor:g}). Both covariates{parts} are scaled to the state's change "
            f"and capped at {self.convertible_cap:g} of the convertible land ({free}). "
        )
        if self.variant == "paper":
            text += (
                f"The procedure is Wang, Fuller and Opsomer's: a power transform ({self.power:g}), "
                "weighted least squares, moment estimates of two variance components whose ratio "
                f"is at least {self.min_variance_ratio:g}, and limits set on the transformed "
                "scale. "
            )
        else:
            text += (
                f"Before scaling, both are divided by 1 + population / {self.crowding:,.0f}. "
                "An area's change has a gamma distribution about the regression, with a variance "
                f"proportional to the mean to the power {self.effect_power:g}, and its direct "
                "estimate has a variance proportional to the change. With prior probability "
                f"{self.outlier_share:g} an area is an outlier, whose change population does not "
                "explain. Estimates are posterior "
                "means, and their errors include the uncertainty of the parameters. "
            )
        text += (
            "A direct loss is fitted as zero, and estimates lie between zero and the convertible "
            f"land. A state with fewer than {self.min_areas} sampled areas, or with almost no "
            "sampled change, borrows from a fit to all states. "
        )
        if not self.benchmark:
            return text + "The estimates are not benchmarked."
        target = "supplied" if self.benchmark_totals else "direct"
        return (
            f"{text}Areas are ratio-adjusted to the state's {target} figure, and the squared "
            "shift is added to the mean squared error."
        )


SETTINGS = UrbanChange
