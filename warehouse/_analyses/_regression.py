"""Settings that the Fay-Herriot models and the unit-level model share."""

from typing import Literal, Self

from pydantic import Field, model_validator

from warehouse._study.analysis import Benchmarked, Column, DirectInput
from warehouse._study.section import Names

FITS = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "moment": "Fay and Herriot's moment equation",
    "adjusted": "adjusted restricted likelihood",
}
_SHIFTS = {
    "ratio": "in proportion to the estimates",
    "difference": "by equal amounts",
    "mse": "in proportion to their mean squared errors",
}


class Bounded(Benchmarked):
    """Settings of a single variable's bounds and benchmarking."""

    benchmark_method: Literal["ratio", "difference", "mse"] = "ratio"
    """Share the gap in proportion to the estimates, equally, or in proportion to their MSEs."""
    benchmark_over: Literal["auto", "sampled", "all"] = "auto"
    """The areas that the state's direct figure stands for. "auto" reads it from the design."""
    nonnegative: bool | None = None
    """Keep estimates and limits at zero or more. By default, unless the state's data go below."""
    maximum: float | None = Field(None, gt=0)
    """The greatest possible value, such as 1 for a share or 100 for a percentage."""
    cap_at_size: bool = False
    """Keep an area's total within its `size`."""

    def needs_size(self) -> bool:
        return self.cap_at_size

    def describe_benchmark(self) -> str:
        bounds = ["not negative"] if self.nonnegative else []
        if self.nonnegative is None:
            bounds.append("not negative where the data are not")
        if self.maximum is not None:
            bounds.append(f"at most {self.maximum:g}")
        if self.cap_at_size:
            bounds.append("at most the area's size")
        text = f"Estimates and limits are {' and '.join(bounds)}. " if bounds else ""
        if not self.benchmark:
            return text + "They are not benchmarked."
        target = "supplied" if self.benchmark_totals else "direct"
        return (
            f"{text}Areas are shifted {_SHIFTS[self.benchmark_method]} to agree with the state's "
            f"{target} figure, and the squared shift is added to the mean squared error."
        )

    @model_validator(mode="after")
    def _bounds_fit_the_statistic(self) -> Self:
        if self.cap_at_size and getattr(self, "statistic", "total") != "total":
            raise ValueError('`cap_at_size` goes with `statistic = "total"`; use `maximum`')
        if self.benchmark_totals and self.benchmark_totals.category:
            raise ValueError("this model has no categories: remove `benchmark_totals.category`")
        if self.benchmark_totals and self.benchmark_over != "auto":
            raise ValueError("`benchmark_totals` stand for all areas: remove `benchmark_over`")
        return self


class AreaLevel(DirectInput, Bounded):
    """Settings of the plain and the spatial Fay-Herriot model."""

    covariates: Names = ()
    """Area columns. A text column becomes indicators."""
    factors: Names = ()
    """Area columns that become indicators even though their values are numbers."""
    intercept: bool = True
    """Whether the regression has a constant."""
    transform: Literal["none", "log", "arcsine"] = "none"
    """The scale of the fit. "arcsine" is for a share, or for a total that is part of `size`."""
    transform_covariates: Names = ()
    """Those `covariates` that measure what the variable does, and take its transform too."""
    effect_scale: str | None = None
    """A positive area column. The effect's variance is proportional to a power of it."""
    effect_power: float = Field(2.0, ge=0, le=4)
    """That power: 2 makes the effect's standard deviation proportional to the column."""
    effect_by_level: bool | None = None
    """Make the effect's variance proportional to the regression's value, for a variable that is
    never negative. By default, with smoothed variances and no `effect_scale` or `transform`."""
    smooth_variances: bool | None = None
    """Replace all sampling variances by a variance function's. By default, only a sample's."""
    zero_variances: Literal["model", "exact"] = "model"
    """Whether a sampling variance of zero is unknown, and so modelled, or marks a full count."""
    min_areas: int | None = Field(None, ge=2)
    """A state with fewer sampled areas borrows. By default, five more than the coefficients."""

    @property
    def smooths(self) -> bool:
        return self.direct is None if self.smooth_variances is None else self.smooth_variances

    @property
    def scales_by_level(self) -> bool:
        default = self.smooths and not self.effect_scale and self.transform == "none"
        return default if self.effect_by_level is None else self.effect_by_level

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.covariates + self.factors))

    def area_columns(self) -> list[Column]:
        numbers = {*self.transform_covariates, self.effect_scale}
        columns = [
            Column(
                name, "text" if name in self.factors else "number" if name in numbers else "auto"
            )
            for name in self.terms
        ]
        if self.effect_scale and self.effect_scale not in self.terms:
            columns.append(Column(self.effect_scale, minimum=0))
        return super().area_columns() + columns

    def needs_size(self) -> bool:
        share_of_size = self.transform == "arcsine" and self.statistic == "total"
        return self.cap_at_size or (share_of_size and self.maximum is None)

    @model_validator(mode="after")
    def _regression_is_defined(self) -> Self:
        if not (self.terms or self.intercept):
            raise ValueError("give `covariates`, or leave `intercept = true`")
        if self.direct in self.terms:
            raise ValueError(f"{self.direct!r} cannot be both `direct` and a covariate")
        if self.effect_scale in self.factors:
            raise ValueError(f"{self.effect_scale!r} cannot be both `effect_scale` and a factor")
        if self.effect_power != 2 and not self.effect_scale:
            raise ValueError("`effect_power` needs `effect_scale`")
        if self.effect_by_level and (self.effect_scale or self.transform != "none"):
            raise ValueError("`effect_by_level` goes with neither `effect_scale` nor `transform`")
        if self.transform_covariates and self.transform == "none":
            raise ValueError("`transform_covariates` needs a `transform`")
        if not set(self.transform_covariates) <= set(self.covariates) - set(self.factors):
            raise ValueError("`transform_covariates` must be among the numeric `covariates`")
        if self.transform != "none" and self.nonnegative is False:
            raise ValueError("a `transform` is for a variable that is never negative")
        return self

    def describe_regression(self) -> str:
        source = repr(self.direct) if self.direct else f"the {self.statistic} of {self.variable!r}"
        terms = (["an intercept"] if self.intercept else []) + [repr(name) for name in self.terms]
        text = f"Direct estimates ({source}) are regressed on {', '.join(terms)}. "
        if self.transform != "none":
            text += (
                f"The fit is on the {self.transform} scale, and returns with a bias correction. "
            )
        if self.effect_scale:
            text += (
                f"The area effect's variance is proportional to {self.effect_scale!r} to the "
                f"power {self.effect_power:g}. "
            )
        if self.scales_by_level:
            text += (
                "Where the variable is never negative, the area effect's variance is proportional "
                "to the regression's value. "
            )
        which = "All" if self.smooths else "Unknown"
        return (
            f"{text}{which} sampling variances come from a generalised variance function. "
            "A state with too few sampled areas uses one fit to all states. "
        )
