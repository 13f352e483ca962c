"""Settings of the model `multinomial`."""

from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from warehouse._analyses._regression import FITS
from warehouse._analyses.composition import Composition
from warehouse._study.analysis import Benchmarked, Categories, Column
from warehouse._study.section import Names


class Multinomial(Benchmarked):
    """Each area's shares by a multinomial logit with an independent effect for each category."""

    model: Literal["multinomial"] = "multinomial"
    """The model to fit."""
    categories: Categories = Field(min_length=2)
    """The categories: a list of the values of `variable`, or a table `name = [codes]`."""
    variable: str | None = None
    """The sample column that holds each row's category."""
    direct: Names = ()
    """Or area columns of direct shares, one for each category. Blanks mark an unsampled area."""
    variance: Names = ()
    """The area columns of their sampling variances."""
    se: Names = ()
    """Or of their standard errors."""
    psus: str | None = None
    """With `direct`: the area column of numbers of PSUs."""
    n: str | None = None
    """With `direct`: the area column of sample sizes."""
    covariates: Names = ()
    """Area columns with another source's amount of each category, in order and in one unit."""
    extra_covariates: Names = ()
    """Further number columns, which predict every category."""
    benchmark_over: Literal["auto", "sampled", "all"] = "auto"
    """The areas that the state's direct shares stand for. "auto" reads it from the design."""
    reference: str | None = None
    """The category that the others are compared with. By default, the state's largest."""
    trials: Literal["effective", "rows"] = "effective"
    """An area's number of trials: its PSUs over a design effect, or its sample rows."""
    fit: Literal["adjusted", "reml"] = "adjusted"
    """How the effects' variances are estimated. "adjusted" keeps them away from zero."""
    min_areas: int = Field(8, ge=1)
    """A state with fewer sampled areas borrows from all states."""

    def as_composition(self) -> Composition:
        """The same inputs and benchmark, for the steps that the two models share."""
        return Composition(**_common(self), spatial=False)

    @classmethod
    def like(cls, composition: Composition, name: str) -> Self:
        """This model on a composition's inputs."""
        return cls(**_common(composition) | {"name": name})

    @model_validator(mode="after")
    def _is_defined(self) -> Self:
        try:
            self.as_composition()
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        if self.reference is not None and self.reference not in self.categories:
            raise ValueError(f"`reference` is {self.reference!r}, which is not in `categories`")
        if self.trials == "rows" and self.direct and not self.n:
            raise ValueError('`trials = "rows"` needs `n`')
        return self

    def sample_columns(self) -> list[Column]:
        return self.as_composition().sample_columns()

    def area_columns(self) -> list[Column]:
        return self.as_composition().area_columns()

    def describe(self) -> str:
        ratios = [f"the same log ratio of {', '.join(self.covariates)}"] if self.covariates else []
        predictors = "".join(f"{name}, " for name in (*ratios, *self.extra_covariates))
        trials = "sample rows" if self.trials == "rows" else "PSUs over a pooled design effect"
        target = "supplied" if self.benchmark_totals else "direct"
        return (
            f"The shares of {', '.join(self.categories)} were estimated state by state with a "
            "multinomial logit mixed model. Each category's log ratio to "
            f"{self.reference or 'the largest'} had an intercept, {predictors}and an independent "
            f"area effect. An area's number of trials was its {trials}. The fit was by penalised "
            f"quasi-likelihood and {FITS[self.fit]}. "
        ) + (
            f"Shares were raked to the {target} state shares, and the squared shift was added to "
            "the mean squared error."
            if self.benchmark
            else "The shares were not benchmarked."
        )


def _common(settings: Composition | Multinomial) -> dict:
    keys = Composition.model_fields.keys() & Multinomial.model_fields.keys() - {"model"}
    return {key: getattr(settings, key) for key in keys}


SETTINGS = Multinomial
