"""Settings of the spatial Fay-Herriot model."""

from typing import Literal

from pydantic import Field

from warehouse._analyses._regression import FITS, AreaLevel


class SpatialFayHerriotSettings(AreaLevel):
    """A Fay-Herriot model in which neighbouring areas have correlated effects."""

    model: Literal["spatial_fay_herriot"] = "spatial_fay_herriot"
    """The model to fit."""
    fit: Literal["reml", "ml"] = "reml"
    """How the variance and the autocorrelation of the area effects are estimated."""
    mse: Literal["analytic", "bootstrap"] = "analytic"
    """The second-order formula, or a parametric bootstrap."""
    bootstrap_replicates: int = Field(200, ge=20, le=10_000)
    """The number of refits for `mse = "bootstrap"`."""

    def uses_neighbours(self) -> bool:
        return True

    def describe(self) -> str:
        mse = "second-order"
        if self.mse == "bootstrap":
            mse = f"from a parametric bootstrap of {self.bootstrap_replicates} replicates"
        return (
            "A Fay-Herriot model with simultaneously autoregressive area effects, on "
            f"row-standardised neighbour weights, is fitted in each state by {FITS[self.fit]}. "
            f"{self.describe_regression()}That fit, and the fit of a state that cannot support an "
            f"autocorrelation, has independent effects. Mean squared errors are {mse}, and an "
            f"unsampled area is predicted from its covariates and neighbours. "
            f"{self.describe_benchmark()}"
        )


SETTINGS = SpatialFayHerriotSettings
