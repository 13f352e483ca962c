"""Settings of the Fay-Herriot model."""

from typing import Literal

from warehouse._analyses._regression import FITS, AreaLevel


class FayHerriotSettings(AreaLevel):
    """Shrinks each area's direct estimate towards a regression on area covariates."""

    model: Literal["fay_herriot"] = "fay_herriot"
    """The model to fit."""
    fit: Literal["reml", "ml", "moment", "adjusted"] = "reml"
    """How the variance of the area effect is estimated."""
    on_boundary: Literal["adjusted", "pool", "keep"] = "adjusted"
    """When that estimate is zero: refit by adjusted likelihood, borrow from all states, or keep."""

    def describe(self) -> str:
        boundary = {
            "adjusted": "is refitted by adjusted likelihood",
            "pool": "uses one fit to all states",
            "keep": "gets synthetic estimates",
        }[self.on_boundary]
        return (
            f"A Fay-Herriot model is fitted in each state by {FITS[self.fit]}. "
            f"{self.describe_regression()}A state whose area variance is estimated as zero "
            f"{boundary}. Mean squared errors are second-order, and an unsampled area gets the "
            f"regression's prediction. {self.describe_benchmark()}"
        )


SETTINGS = FayHerriotSettings
