"""Settings of the model `multinomial`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from warehouse._analyses._regression import FITS
from warehouse._analyses._shares import ShareInput
from warehouse._analyses.composition import Composition


class Multinomial(ShareInput):
    """Each area's shares by a multinomial logit with an independent effect for each category."""

    model: Literal["multinomial"] = "multinomial"
    """The model to fit."""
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
        if self.reference is not None and self.reference not in self.categories:
            raise ValueError(f"`reference` is {self.reference!r}, which is not in `categories`")
        if self.trials == "rows" and self.direct and not self.n:
            raise ValueError('`trials = "rows"` needs `n`')
        return self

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


def _common(settings: ShareInput) -> dict:
    return {key: getattr(settings, key) for key in ShareInput.model_fields if key != "model"}


SETTINGS = Multinomial
