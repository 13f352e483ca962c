"""Settings of the model `composition`."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from warehouse._analyses._shares import ShareInput

_LIKELIHOODS = {
    "effective": "Each direct stick was taken as a binomial proportion, at an effective sample "
    "size from the area's number of PSUs and a design effect pooled over the state.",
    "m1": "Each direct stick was taken as beta distributed, with its dispersion fixed by its "
    "estimated variance (model M1).",
    "m2": "Each direct stick was taken as beta distributed and its estimated variance as scaled "
    "chi-square, with a log-normal model for the dispersion (model M2).",
}


class Composition(ShareInput):
    """Each area's shares of categories that together make up the whole."""

    model: Literal["composition"] = "composition"
    """The model to fit."""
    variant: Literal["effective", "m1", "m2"] = "effective"
    """The likelihood. "m1" and "m2" are the paper's, and suffer where direct shares are zero."""
    spatial: bool = True
    """False makes the area effects independent, even where there are neighbours."""
    order: Literal["auto", "listed"] = "auto"
    """The order of the sticks: the state's rarest category first, or as `categories` lists them."""
    zero_amount: PositiveFloat = 50.0
    """What M1 and M2 put in place of a direct estimate of zero, in the unit of `size`."""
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
    def _can_be_met(self) -> Self:
        if self.direct and self.variant == "m2" and not self.psus:
            raise ValueError('`variant = "m2"` needs `psus`, the variances\' degrees of freedom')
        if self.min_ess > self.chains * self.draws / 2:
            raise ValueError("`min_ess` may be at most half of `chains` * `draws`: raise `draws`")
        return self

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
