"""A generalised variance function: sampling variances as a product of powers."""

from dataclasses import dataclass

import numpy as np

from estimators._arrays import Floats

_PRIOR_WEIGHT = 1.0
"""The scatter of a log variance (about 0.5) over the doubt about a power (about 0.5), squared."""


@dataclass(frozen=True)
class VarianceFunction:
    """D = exp(constant) * prod(predictor ** power)."""

    constant: float
    powers: Floats

    def __call__(self, predictors: Floats) -> Floats:
        return np.exp(self.constant + np.log(predictors) @ self.powers)


def variance_function(variance: Floats, predictors: Floats, prior: Floats) -> VarianceFunction:
    """Regress (areas,) positive variances on (areas, k) positive predictors, both in logs.

    A ridge draws the powers towards the (k,) `prior` that sampling theory suggests, so a handful
    of areas, or collinear predictors, still give a sensible function. The constant makes the
    mean ratio of observed to modelled variance 1, which removes the bias of fitting in logs.
    """
    logs = np.log(predictors)
    centred = logs - logs.mean(axis=0)
    rest = np.log(variance) - logs @ prior
    ridge = centred.T @ centred + _PRIOR_WEIGHT * np.eye(len(prior))
    powers = prior + np.linalg.solve(ridge, centred.T @ (rest - rest.mean()))
    return VarianceFunction(float(np.log(np.mean(variance / np.exp(logs @ powers)))), powers)
