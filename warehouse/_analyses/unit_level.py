"""Settings of the unit-level model."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from warehouse._analyses._regression import FITS, Bounded
from warehouse._study.analysis import Column, coded_column
from warehouse._study.section import Codes, Names


def _same_names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    return {str(name): name for name in names} if isinstance(names, list | tuple) else names


class UnitLevelSettings(Bounded):
    """Battese, Harter and Fuller's regression of sample units, with an effect for each area."""

    model: Literal["unit_level"] = "unit_level"
    """The model to fit."""
    variable: str
    """The sample column to estimate."""
    codes: Codes = ()
    """Count rows whose `variable` has one of these values as 1, and others as 0."""
    statistic: Literal["total", "mean"] = "mean"
    """The mean of an area's units, or that times its `size`."""
    covariates: Annotated[
        dict[str, str],
        BeforeValidator(_same_names, json_schema_input_type=str | list[str] | dict[str, str]),
    ] = {}
    """`sample column = "area column with its population mean"`, or names that both tables use."""
    area_covariates: Names = ()
    """Area columns that hold for all its units. A text column becomes indicators."""
    factors: Names = ()
    """Area columns that become indicators even though their values are numbers."""
    intercept: bool = True
    """Whether the regression has a constant."""
    fit: Literal["reml", "adjusted"] = "reml"
    """How the variances are estimated. A zero area variance is refitted by "adjusted"."""
    min_areas: int = Field(5, ge=2)
    """A state with fewer sampled areas borrows from all states."""

    @property
    def area_terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.area_covariates + self.factors))

    def sample_columns(self) -> list[Column]:
        return [coded_column(self.variable, self.codes), *map(Column, self.covariates)]

    def area_columns(self) -> list[Column]:
        means = [Column(name) for name in dict.fromkeys(self.covariates.values())]
        return means + [Column(n, "text" if n in self.factors else "auto") for n in self.area_terms]

    def needs_size(self) -> bool:
        return self.statistic == "total"

    @model_validator(mode="after")
    def _regression_is_defined(self) -> Self:
        if not (self.covariates or self.area_terms or self.intercept):
            raise ValueError("give `covariates`, or leave `intercept = true`")
        if self.variable in self.covariates:
            raise ValueError(f"{self.variable!r} cannot be both `variable` and a covariate")
        if twice := {*self.covariates, *self.covariates.values()} & set(self.area_terms):
            raise ValueError(f"{min(twice)!r} is a covariate of both the units and the areas")
        return self

    def describe(self) -> str:
        names = [repr(name) for name in (*self.covariates, *self.area_terms)]
        terms = ", ".join((["an intercept"] if self.intercept else []) + names)
        return (
            f"In each state, the sample's {self.variable!r} is regressed on {terms}, with a random "
            f"effect for each area (Battese, Harter and Fuller), by {FITS[self.fit]}. The fit does "
            f"not use the sampling weights. Each area's {self.statistic} is predicted from the "
            "population means of the covariates, with a second-order mean squared error. A state "
            f"with too few sampled areas uses one fit to all states. {self.describe_benchmark()}"
        )


SETTINGS = UnitLevelSettings
