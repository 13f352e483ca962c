"""The choices that a composition fit takes."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from estimators.errors import EstimationError

Variant = Literal["effective", "m1", "m2"]


@dataclass(frozen=True)
class Sampling:
    """How long the chains run, and what they must pass."""

    chains: int = 4
    warmup: int = 400
    """Sweeps of each chain that tune it and are thrown away."""
    draws: int = 500
    """Kept from each chain, however long it grows."""
    thin: int = 3
    """Sweeps for each kept draw at first. It doubles until the chains pass."""
    max_sweeps: int = 200_000
    """Of each chain. A fit that would need more fails."""
    max_rhat: float = 1.01
    min_ess: float = 400

    def __post_init__(self) -> None:
        if self.chains < 2 or self.draws < 20 or self.thin < 1 or self.warmup < 1:
            raise EstimationError("Sampling needs 2 chains, 20 draws, and thin and warmup of 1 up.")


@dataclass(frozen=True)
class CompositionModel:
    """What is known of the areas apart from the sample, and how to use it."""

    covariates: ArrayLike | None = None
    """(areas, categories) amounts of each category by another source, all in one unit."""
    extra_covariates: ArrayLike | None = None
    """(areas, columns) further predictors for every stick. They are standardised."""
    neighbours: Any = None
    """(areas, areas) sparse or dense weights. Without them the area effects are independent."""
    variant: Variant = "effective"
    zero_share: ArrayLike = 1e-4
    """What M1 and M2 put in place of a direct share of zero: a number, or (areas,)."""
    sampling: Sampling = field(default_factory=Sampling)
