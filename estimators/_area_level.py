"""The checked input that the area-level estimators share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats
from estimators._regression import beyond_the_sample, matrix, orthonormalising, require, vector
from estimators.errors import EstimationError


@dataclass(frozen=True)
class AreaData:
    """Areas divided by their effect scale, so that every area effect has the same variance."""

    direct: Floats
    """(areas,) zero where unsampled."""
    variance: Floats
    """(areas,) zero where unsampled."""
    basis: Floats
    """(areas, rank) well-conditioned combinations of the covariates."""
    change: Floats
    """(p, rank) turns coefficients of `basis` into coefficients of the covariates."""
    scale: Floats
    sampled: Bools
    kept: Bools
    extrapolated: Bools


def area_data(
    direct: ArrayLike, variance: ArrayLike, covariates: ArrayLike, effect_scale: ArrayLike | None
) -> AreaData:
    y = vector(direct, "direct")
    spread = vector(variance, "variance", len(y))
    design = matrix(covariates, "covariates", len(y))
    scale = np.ones(len(y))
    if effect_scale is not None:
        scale = vector(effect_scale, "effect_scale", len(y))
        require(np.isfinite(scale) & (scale > 0), "`effect_scale` must be positive")
    sampled = ~np.isnan(y)
    require(~np.isinf(y), "`direct` must be finite, or NaN for an unsampled area")
    require(
        ~sampled | (np.isfinite(spread) & (spread >= 0)),
        "A sampled area needs a finite `variance` of zero or more",
    )
    if not sampled.any():
        raise EstimationError("No area has a direct estimate, so there is nothing to fit.")
    y = np.where(sampled, y, 0) / scale
    spread = np.where(sampled, spread, 0) / scale**2
    scaled = design / scale[:, None]
    typical = float(np.median(spread[sampled])) or float(spread.max()) or 1.0
    change = orthonormalising(scaled[sampled] / np.sqrt(spread[sampled] + typical)[:, None])
    kept = np.count_nonzero(change, axis=1) > 0
    if sampled.sum() <= kept.sum():
        raise EstimationError(
            f"{sampled.sum()} sampled areas cannot support {kept.sum()} coefficients and a "
            "variance. Use fewer covariates or more areas."
        )
    extrapolated = ~sampled & beyond_the_sample(design, design[sampled], kept)
    return AreaData(y, spread, scaled @ change, change, scale, sampled, kept, extrapolated)
