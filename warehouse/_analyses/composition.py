"""Settings of the model `composition`."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from warehouse._study.analysis import Benchmarked, Categories, Column
from warehouse._study.section import Names

_LIKELIHOODS = {
    "effective": "Each direct stick was taken as a binomial proportion, at an effective sample "
    "size from the area's number of PSUs and a design effect pooled over the state.",
    "m1": "Each direct stick was taken as beta distributed, with its dispersion fixed by its "
    "estimated variance (model M1).",
    "m2": "Each direct stick was taken as beta distributed and its estimated variance as scaled "
    "chi-square, with a log-normal model for the dispersion (model M2).",
}


class Composition(Benchmarked):
    """Each area's shares of categories that together make up the whole."""

    model: Literal["composition"] = "composition"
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
    """With `direct`: the area column of numbers of PSUs. M2 needs it."""
    n: str | None = None
    """With `direct`: the area column of sample sizes."""
    covariates: Names = ()
    """Area columns with another source's amount of each category, in order and in one unit."""
    extra_covariates: Names = ()
    """Further number columns, which predict every category."""
    variant: Literal["effective", "m1", "m2"] = "effective"
    """The likelihood. "m1" and "m2" are the paper's, and suffer where direct shares are zero."""
    spatial: bool = True
    """False makes the area effects independent, even where there are neighbours."""
    order: Literal["auto", "listed"] = "auto"
    """The order of the sticks: the state's rarest category first, or as `categories` lists them."""
    zero_amount: PositiveFloat = 50.0
    """What M1 and M2 put in place of a direct estimate of zero, in the unit of `size`."""
    benchmark_over: Literal["auto", "sampled", "all"] = "auto"
    """The areas that the state's direct shares stand for. "auto" reads it from the design."""
    chains: int = Field(4, ge=2, le=32)
    """The number of Markov chains."""
    warmup: int = Field(400, ge=120)
    """The sweeps of each chain that tune it and are thrown away."""
    draws: int = Field(500, ge=100, le=100_000)
    """The draws kept from each chain. A chain that must run longer is thinned more."""
    max_sweeps: int = Field(200_000, ge=500)
    """The length to which a chain may be extended before its state fails."""
    max_rhat: float = Field(1.01, gt=1)
    """The largest rank-normalised R-hat that passes, for any area or parameter."""
    min_ess: float = Field(400, ge=0)
    """The smallest effective sample size that passes."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.direct) == (self.variable is not None):
            raise ValueError("give either `variable` (a sample column) or `direct` (area columns)")
        if self.direct and bool(self.variance) == bool(self.se):
            raise ValueError("`direct` needs exactly one of `variance` and `se`")
        if self.variable and (self.variance or self.se or self.psus or self.n):
            raise ValueError("`variance`, `se`, `psus` and `n` go with `direct`, not `variable`")
        if self.direct and self.variant == "m2" and not self.psus:
            raise ValueError('`variant = "m2"` needs `psus`, the variances\' degrees of freedom')
        return self

    @model_validator(mode="after")
    def _one_column_a_category(self) -> Self:
        for key in ("direct", "variance", "se", "covariates"):
            if len(getattr(self, key)) not in (0, len(self.categories)):
                raise ValueError(
                    f"`{key}` needs {len(self.categories)} columns, one for each category in "
                    f"order, and has {len(getattr(self, key))}"
                )
        return self

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.benchmark_totals and not self.benchmark_totals.category:
            raise ValueError("`benchmark_totals` needs `category`, the column that names each one")
        if self.benchmark_totals and self.benchmark_over != "auto":
            raise ValueError("`benchmark_totals` stand for all areas: remove `benchmark_over`")
        if self.min_ess > self.chains * self.draws / 2:
            raise ValueError("`min_ess` may be at most half of `chains` * `draws`: raise `draws`")
        return self

    def sample_columns(self) -> list[Column]:
        return [Column(self.variable, "category", levels=self.categories)] if self.variable else []

    def area_columns(self) -> list[Column]:
        columns = [Column(name, minimum=0) for name in self.covariates]
        columns += [Column(name) for name in self.extra_covariates]
        columns += [Column(name, blank=True, minimum=0, maximum=1) for name in self.direct]
        columns += [Column(name, blank=True, minimum=0) for name in self.variance or self.se]
        for name in filter(None, (self.psus, self.n)):
            columns.append(Column(name, blank=True, minimum=0, required_with=self.direct[0]))
        return list({(column.name, column.blank): column for column in columns}.values())

    def uses_neighbours(self) -> bool:
        return self.spatial

    def describe(self) -> str:
        predictors = [f"the same logit of {', '.join(self.covariates)}"] if self.covariates else []
        predictors += self.extra_covariates
        effect = "an independent area effect"
        if self.spatial:
            effect = "an area effect, conditionally autoregressive where neighbours are known"
        target = "supplied" if self.benchmark_totals else "direct"
        sentences = [
            f"The shares of {', '.join(self.categories)} were estimated state by state with a "
            "hierarchical Bayesian model after Wang, Berg, Zhu, Sun and DeMuth (2018).",
            "The shares were broken into sticks, each a category's part of what the earlier ones "
            f"leave, {'rarest first' if self.order == 'auto' else 'in that order'}.",
            f"A stick's logit had an intercept, {''.join(f'{p}, ' for p in predictors)}and "
            f"{effect}.",
            _LIKELIHOODS[self.variant],
            f"{self.chains} Markov chains ran until every R-hat was at most {self.max_rhat} and "
            f"every effective sample size at least {self.min_ess:g}.",
            f"Posterior means were raked to sum to one in each area and to the {target} state "
            "shares, and the squared shift was added to the posterior variance."
            if self.benchmark
            else "The estimates are posterior means and were not benchmarked.",
        ]
        return " ".join(sentences)


SETTINGS = Composition
