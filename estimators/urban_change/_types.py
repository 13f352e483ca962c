"""What both urban change models take and give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats
from estimators._regression import matrix, require, vector
from estimators.errors import EstimationError

Z95 = 1.959963984540054


@dataclass(frozen=True, init=False)
class ChangeData:
    """One row for each area, sampled or not."""

    direct: Floats
    """(areas,) D, the direct estimate of change. NaN marks an unsampled area."""
    variance: Floats
    """(areas,) its sampling variance. NaN where that cannot be estimated."""
    psus: Floats
    """(areas,) n, the number of sampled PSUs."""
    covariates: Floats
    """(areas, 2) z, as `scaled_covariates` gives it."""

    def __init__(
        self, direct: ArrayLike, variance: ArrayLike, psus: ArrayLike, covariates: ArrayLike
    ) -> None:
        change = vector(direct, "direct")
        spread, n = vector(variance, "variance", len(change)), vector(psus, "psus", len(change))
        z = matrix(covariates, "covariates", len(change))
        if z.shape[1] != 2 or not len(z):
            raise EstimationError(f"`covariates` must have shape (areas, 2), not {z.shape}.")
        require(~np.isinf(change), "`direct` must be finite, or NaN for an unsampled area")
        require(~np.isinf(spread) & ~(spread < 0), "`variance` must be zero or more, or NaN")
        require(np.isnan(change) | (np.isfinite(n) & (n > 0)), "A sampled area needs `psus` > 0")
        require(z.min(axis=1) >= 0, "`covariates` must be zero or more")
        for name, value in (("direct", change), ("variance", spread), ("psus", n)):
            object.__setattr__(self, name, value)
        object.__setattr__(self, "covariates", z)

    @property
    def sampled(self) -> Bools:
        return ~np.isnan(self.direct)

    @property
    def measured(self) -> Bools:
        """Sampled areas that have a variance."""
        return self.sampled & ~np.isnan(self.variance)

    @property
    def gain(self) -> Floats:
        """The direct estimate, with zero for a loss and for an unsampled area."""
        return np.fmax(self.direct, 0)


@dataclass(frozen=True)
class FitScale:
    """(areas,) values on the scale of the fit, which the checks compare. NaN if unsampled."""

    observed: Floats
    fitted: Floats
    """The regression's value, which every area has."""
    marginal_variance: Floats
    """The model's variance of `observed - fitted`, in an area that is no outlier."""
    direct_variance: Floats
    modelled_variance: Floats
    """What the variance model expects `direct_variance` to be."""
    sampling_variance: Floats
    """The model's sampling variance of `observed`."""
    prediction_variance: Floats


@dataclass(frozen=True)
class ChangeFit:
    """(areas,) predictions of change, before benchmarking and before any cap."""

    estimate: Floats
    mse: Floats
    lower: Floats
    """The lower 95% limit."""
    upper: Floats
    synthetic: Floats
    """The regression's estimate of change."""
    direct_weight: Floats
    """The weight of the direct estimate: the paper's alpha."""
    shared_error: Floats
    """(areas, k) loadings on errors that areas share, which `mse` includes."""
    scale: FitScale

    def total_mse(self, weights: ArrayLike) -> float:
        """The MSE of a weighted sum of the estimates."""
        w = vector(weights, "weights", len(self.mse))
        own = np.maximum(self.mse - (self.shared_error**2).sum(axis=1), 0)
        return float(w**2 @ own + ((w @ self.shared_error) ** 2).sum())
