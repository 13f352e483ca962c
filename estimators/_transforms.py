"""Scales on which an area-level model may be fitted, and the way back from them."""

from abc import ABC, abstractmethod

import numpy as np

from estimators._arrays import Floats


class Transform(ABC):
    """z = forward(y), with the moments of y when z is normal."""

    @abstractmethod
    def forward(self, values: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, values: Floats) -> Floats:
        """dz / dy."""

    @abstractmethod
    def inverse(self, values: Floats) -> Floats: ...

    @abstractmethod
    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of y."""

    def back(self, estimate: Floats, leading_mse: Floats, mse: Floats) -> tuple[Floats, Floats]:
        """The bias-corrected estimate of y, and its MSE.

        The correction uses only the variance of the area's own effect given the data: the error
        of the parameters is already in `estimate`, and would be counted twice.
        """
        corrected = self.moments(estimate, leading_mse)[0]
        mean, variance = self.moments(estimate, mse)
        return corrected, variance + (mean - corrected) ** 2


class Identity(Transform):
    def forward(self, values: Floats) -> Floats:
        return values

    def slope(self, values: Floats) -> Floats:
        return np.ones(len(values))

    def inverse(self, values: Floats) -> Floats:
        return values

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return mean, variance


class Log(Transform):
    def forward(self, values: Floats) -> Floats:
        return np.log(values)

    def slope(self, values: Floats) -> Floats:
        return 1 / values

    def inverse(self, values: Floats) -> Floats:
        return np.exp(values)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        first = np.exp(mean + variance / 2)
        return first, first**2 * np.expm1(variance)


class Arcsine(Transform):
    """z = arcsin(sqrt(y / whole)). A z outside [0, pi / 2] stands for the nearer end."""

    _NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(96)

    def __init__(self, whole: Floats) -> None:
        self.whole = whole

    def forward(self, values: Floats) -> Floats:
        return np.arcsin(np.sqrt(np.clip(values / self.whole, 0, 1)))

    def slope(self, values: Floats) -> Floats:
        return 0.5 / np.sqrt(values * (self.whole - values))

    def inverse(self, values: Floats) -> Floats:
        return self.whole * np.sin(np.clip(values, 0, np.pi / 2)) ** 2

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        # The closed form would fold a negative z back into a positive share.
        values = self.inverse(mean + np.sqrt(variance) * self._NODES[:, None])
        weights = self._WEIGHTS / self._WEIGHTS.sum()
        first = weights @ values
        return first, weights @ (values - first) ** 2
