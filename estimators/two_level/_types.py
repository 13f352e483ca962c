"""What the two-level estimators take and give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats
from estimators.errors import EstimationError


@dataclass(frozen=True)
class Areas:
    """The m areas of one state."""

    direct: Floats
    """(m,) direct estimates, NaN where an area is unsampled."""
    variance: Floats
    """(m,) their sampling variances. Zero makes a direct estimate exact."""
    x: Floats
    """(m, p) covariates, with any intercept; for the log-normal model, on the log scale."""
    scale: Floats
    """(m,) positive multipliers of sigma_h^2: size ** alpha, or log-normal size ** (alpha - 2)."""
    weight: Floats | None = None
    """(m,) the state's figure is the sum of weight * value. By default it is the plain sum."""

    def __post_init__(self) -> None:
        for name in ("direct", "variance", "x", "scale", "weight"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        columns = (self.direct, self.variance, self.scale, self.state_weight)
        if self.x.ndim != 2 or any(column.shape != self.x.shape[:1] for column in columns):
            raise EstimationError("`x` must be (areas, covariates) and the other arrays (areas,).")
        faults = {
            "`direct` is infinite": np.isinf(self.direct),
            "`variance` is missing, negative or infinite": self.sampled
            & ~(np.isfinite(self.variance) & (self.variance >= 0)),
            "`x` is missing or infinite": ~np.isfinite(self.x).all(axis=1),
            "`scale` is not positive and finite": ~(np.isfinite(self.scale) & (self.scale > 0)),
            "`weight` is missing or infinite": ~np.isfinite(self.state_weight),
        }
        for fault, rows in faults.items():
            if rows.any():
                raise EstimationError(f"{fault} at position {rows.argmax()}. Correct that area.")

    @cached_property
    def sampled(self) -> Bools:
        return ~np.isnan(self.direct)

    @cached_property
    def state_weight(self) -> Floats:
        return np.ones(len(self.x)) if self.weight is None else self.weight

    def sampled_only(self) -> "Areas":
        rows = self.sampled
        if rows.all():
            return self
        return Areas(self.direct[rows], self.variance[rows], self.x[rows], self.scale[rows])


@dataclass(frozen=True)
class Structure:
    """The structural model (1), and how its conditional distribution (10) is found."""

    lognormal: bool = False
    """The linear model is for log Y. The sampling error stays normal on the scale of Y."""
    impute: bool = False
    """Use fractional imputation for the normal model too. The log-normal one always does."""
    imputations: int = 90
    """Imputed values for each area, rounded up to a multiple of 9."""

    def effect(self, effect_variance: ArrayLike, scale: Floats) -> Floats:
        """(..., m) variances on the scale of the linear model, for (...) values of sigma_h^2.

        sigma_h^2 * scale is the variance of a normal value and the squared CV of a log-normal one.
        """
        product = np.multiply.outer(effect_variance, scale)
        return np.log1p(product) if self.lognormal else product


@dataclass(frozen=True)
class StateFit:
    """Level 1: maximum likelihood from one state's n sampled areas."""

    coefficients: Floats
    """(p,) one solution, where the state's covariates are of rank below p."""
    covariance: Floats
    """(p, p) their block of the inverse observed information; NaN where the rank is below p."""
    effect_variance: float
    effect_variance_se: float
    """NaN where the variance was given or is on the boundary."""
    on_boundary: bool
    """The likelihood is greatest at no effect variance. A negligible one is reported."""
    degrees_of_freedom: int
    converged: bool
    fitted: Floats
    """(n,) x'beta."""
    information: Floats
    """(n,) with `coupling`, the information on beta in any basis: X'(diag(this) - kk')X."""
    coupling: Floats
    """(n,) k, what estimating the effect variance takes from that information."""


@dataclass(frozen=True)
class StatePosterior:
    """One state's parameters given all states: a mixture over G values of its effect variance."""

    probability: Floats
    """(G,)"""
    effect_variance: Floats
    """(G,)"""
    coefficients: Floats
    """(G, p) the mean (13) of beta."""
    root: Floats
    """(G, p, rank) R, where RR' is the covariance of beta."""


@dataclass(frozen=True)
class Pooled:
    """Level 2: beta_h ~ N(mean, between), and what follows for each state."""

    mean: Floats
    """(p,)"""
    mean_covariance: Floats
    """(p, p)"""
    between: Floats
    """(p, p) Sigma; NaN with one sampled state."""
    states: tuple[StatePosterior, ...]
    degrees_of_freedom: int
    """Sampled areas less the rank of their covariates."""
    converged: bool


@dataclass(frozen=True)
class Prediction:
    """Best predictions (14) for one state's m areas and for their sum."""

    estimate: Floats
    """(m,)"""
    mspe: Floats
    """(m,)"""
    total: float
    total_mspe: float
    synthetic: Floats
    """(m,) the prediction from the covariates alone."""
    direct_weight: Floats
    """(m,) c of (6), and zero for an unsampled area."""
    residual: Floats
    """(m,) standardised; NaN where the area is unsampled or fitted exactly."""


@dataclass(frozen=True)
class BootstrapMspe:
    """Mean squared prediction errors by parametric bootstrap, state by state."""

    areas: tuple[Floats, ...]
    totals: Floats
    unconverged: int
    """Replicates whose fit stopped short. They are counted in the means."""
