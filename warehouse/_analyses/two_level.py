"""Settings of the two-level Fay-Herriot model."""

from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from warehouse._analyses._regression import Bounded
from warehouse._reading.source import TableSource
from warehouse._study.analysis import Column, DirectInput, SideTable
from warehouse._study.section import Names


class OfficialTotals(TableSource):
    """Published state figures, shown beside the estimates and used for nothing else."""

    state: str | None = None
    """The state column. Leave it out where the study is one unit."""
    total: str
    """The column with the figure."""


class Variant(NamedTuple):
    """The structural model of the major crops, or of the minor ones."""

    lognormal: bool
    alpha: float


class TwoLevelSettings(DirectInput, Bounded):
    """A regression for each state's areas, whose coefficients borrow from the other states."""

    model: Literal["two_level"] = "two_level"
    """The model to fit."""
    benchmark: bool = False
    """Shift the areas to a state figure. Off by default: the state total is the model's target."""
    covariates: Names = ()
    """Area columns. A text column becomes indicators."""
    factors: Names = ()
    """Area columns that become indicators even though their values are numbers."""
    intercept: bool = True
    """Whether the regression has a constant."""
    effect_scale: str | None = None
    """An area column. The area effect's variance is proportional to it, to the power `alpha`."""
    alpha: float = Field(1.0, ge=0, le=4)
    """That power."""
    scale_floor: float = Field(0.01, gt=0, le=1)
    """`effect_scale` counts as at least this share of its mean in the state."""
    fit: Literal["integrated", "ml"] = "integrated"
    """The default allows for unknown variances. "ml" is the paper's, with short intervals."""
    structure: Literal["normal", "lognormal"] = "normal"
    """The distribution of the true values. "lognormal" regresses on the covariates' logarithms."""
    unlogged: Names = ()
    """Those `covariates` that the log-normal model takes as they are."""
    major_crop: float = Field(150_000, ge=0)
    """A state's crop is major when the median of its areas' direct totals is above this."""
    minor_structure: Literal["normal", "lognormal"] | None = None
    """In place of `structure` where the crop is minor."""
    minor_alpha: float | None = Field(None, ge=0, le=4)
    """In place of `alpha` where the crop is minor. The paper suggests 2."""
    e_step: Literal["closed_form", "imputation"] = "closed_form"
    """How the normal model is computed. The log-normal one always uses fractional imputation."""
    imputations: int = Field(90, ge=72, le=900)
    """Imputed values for each area."""
    mse: Literal["analytic", "bootstrap"] = "analytic"
    """Mean squared prediction errors by formula, or by parametric bootstrap of both levels."""
    bootstrap: int = Field(200, ge=20, le=10_000)
    """The number of bootstrap replicates."""
    zero_variances: Literal["model", "exact"] = "model"
    """Whether a sampling variance of zero is unknown, and so modelled, or marks a full count."""
    decouple_variances: bool | None = None
    """Correct variances that follow their estimate's error. By default, in the integrated fit."""
    official_totals: OfficialTotals | None = None
    """Published state figures for the table of states."""

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.covariates + self.factors))

    @property
    def decouples(self) -> bool:
        default = self.fit == "integrated"
        return default if self.decouple_variances is None else self.decouple_variances

    @property
    def has_lognormal(self) -> bool:
        return "lognormal" in (self.structure, self.minor_structure)

    def variant(self, minor: bool) -> Variant:
        structure = self.minor_structure if minor and self.minor_structure else self.structure
        alpha = self.minor_alpha if minor and self.minor_alpha is not None else self.alpha
        return Variant(structure == "lognormal", alpha)

    def area_columns(self) -> list[Column]:
        columns = [
            Column(name, "text" if name in self.factors else "auto")
            for name in self.terms
            if name != self.effect_scale
        ]
        columns += [Column(self.effect_scale, minimum=0)] if self.effect_scale else []
        return super().area_columns() + columns

    def side_tables(self) -> dict[str, SideTable]:
        tables = super().side_tables()
        if official := self.official_totals:
            state = (official.state,) if official.state else ()
            columns = (Column(official.total, blank=True),)
            tables["official_totals"] = SideTable(official, "state", state, columns)
        return tables

    @model_validator(mode="after")
    def _model_is_defined(self) -> Self:
        if not (self.terms or self.intercept):
            raise ValueError("give `covariates`, or leave `intercept = true`")
        if self.direct is not None and self.direct in (*self.terms, self.effect_scale):
            raise ValueError(f"{self.direct!r} is `direct`, so the model cannot also rest on it")
        if self.effect_scale in self.factors:
            raise ValueError(f"{self.effect_scale!r} cannot be both `effect_scale` and a factor")
        if (self.alpha != 1 or self.minor_alpha is not None) and not self.effect_scale:
            raise ValueError("`alpha` and `minor_alpha` need `effect_scale`")
        if (self.minor_structure or self.minor_alpha is not None) and self.statistic != "total":
            raise ValueError('major and minor crops go with `statistic = "total"`')
        if self.unlogged and not (self.has_lognormal and set(self.unlogged) <= set(self.terms)):
            raise ValueError("`unlogged` names `covariates` of a log-normal model")
        if self.has_lognormal and (self.zero_variances == "exact" or self.nonnegative is False):
            raise ValueError(
                'the log-normal model goes with neither `zero_variances = "exact"` nor '
                "`nonnegative = false`"
            )
        return self

    def _describe_variant(self, variant: Variant) -> str:
        kept = f" except {', '.join(map(repr, self.unlogged))}" if self.unlogged else ""
        kind = f"log-normal, on the logarithms of the numeric covariates{kept}"
        spread = f"one {'CV' if variant.lognormal else 'variance'} for each state"
        if self.effect_scale:
            spread = (
                f"a variance that grows as {self.effect_scale!r} to the power {variant.alpha:g}"
            )
        return f"{kind if variant.lognormal else 'normal'}, with {spread}"

    def describe(self) -> str:
        source = repr(self.direct) if self.direct else f"the {self.statistic} of {self.variable!r}"
        terms = (["an intercept"] if self.intercept else []) + [repr(name) for name in self.terms]
        major, minor = self.variant(minor=False), self.variant(minor=True)
        sentences = [
            f"A two-level Fay-Herriot model relates direct estimates ({source}) to "
            f"{', '.join(terms)}. Each state has its own coefficients, drawn from one normal "
            f"distribution. True values are {self._describe_variant(major)}."
        ]
        if minor != major:
            sentences.append(
                f"In a state whose median area has at most {self.major_crop:,.0f}, they are "
                f"{self._describe_variant(minor)}."
            )
        sentences.append(
            "The states' area variances share a log-normal distribution and are integrated out."
            if self.fit == "integrated"
            else "Both levels are fitted by maximum likelihood and their estimates are taken as "
            "known, so intervals tend to be too short."
        )
        if self.has_lognormal or self.e_step == "imputation":
            sentences.append(f"Fractional imputation uses {self.imputations} values an area.")
        if self.decouples:
            sentences.append(
                "Sampling variances that clearly follow their estimate's error are rescaled to "
                "the predicted value."
            )
        sentences.append(
            f"Mean squared prediction errors come from {self.bootstrap} bootstrap replicates."
            if self.mse == "bootstrap"
            else "Mean squared prediction errors include the error of the coefficients."
        )
        return " ".join([*sentences, self.describe_benchmark()])


SETTINGS = TwoLevelSettings
