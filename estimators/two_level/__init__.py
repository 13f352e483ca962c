"""The two-level Fay-Herriot model: areas within states.

    direct_hi ~ N(Y_hi, v_hi)                                  sampling error
    Y_hi ~ N(x_hi'beta_h, scale_hi sigma_h^2), or              level 1
    log Y_hi ~ N(x_hi'beta_h, log(1 + scale_hi sigma_h^2))
    beta_h ~ N(beta, Sigma)                                    level 2

    pooled = pool_likelihoods(states)   # or pool_fits(states), the paper's estimator
    predictions = [predict(a, p) for a, p in zip(states, pooled.states)]

Equation numbers are those of Kim, Wang and Zhu, "Area level model approach to small or large area
estimation incorporating auxiliary information".
"""

from estimators.two_level._between import pool_fits
from estimators.two_level._integrated import pool_likelihoods
from estimators.two_level._prediction import bootstrap_mspe, predict
from estimators.two_level._types import (
    Areas,
    BootstrapMspe,
    Pooled,
    Prediction,
    StateFit,
    StatePosterior,
    Structure,
)
from estimators.two_level._variances import DecoupledVariances, decouple_variances
from estimators.two_level._within import fit_state

__all__ = [
    "Areas",
    "BootstrapMspe",
    "DecoupledVariances",
    "Pooled",
    "Prediction",
    "StateFit",
    "StatePosterior",
    "Structure",
    "bootstrap_mspe",
    "decouple_variances",
    "fit_state",
    "pool_fits",
    "pool_likelihoods",
    "predict",
]
