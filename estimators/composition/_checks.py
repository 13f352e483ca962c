"""Checks of a fitted stick: deviance, replicated data and spatial pattern."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betaln, expit, gammaln, log_expit, ndtr

from estimators._arrays import Floats
from estimators.composition._chains import Stick
from estimators.composition._kernel import BINOMIAL


@dataclass(frozen=True)
class Moran:
    """Moran's I, and the chance of one as large were the values shuffled among the areas."""

    statistic: float
    p_value: float


def moran(values: Floats, adjacency: csr_array) -> Moran:
    """By the normal approximation. NaN values are left out, and under 8 areas give NaN."""
    known = np.flatnonzero(np.isfinite(values))
    weights, n = adjacency[known][:, known], len(known)
    if n < 8 or not weights.nnz or np.ptp(values[known]) < 1e-12:
        return Moran(np.nan, np.nan)
    centred = values[known] - values[known].mean()
    squares = centred @ centred
    s0, s1, s2 = weights.sum(), 2 * np.sum(weights.data**2), 4 * np.sum(weights.sum(axis=1) ** 2)
    statistic = n / s0 * (centred @ (weights @ centred)) / squares
    kurtosis = n * np.sum(centred**4) / squares**2
    second = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    second -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = second / ((n - 1) * (n - 2) * (n - 3) * s0**2) - 1 / (n - 1) ** 2
    if variance < 1e-12:
        return Moran(float(statistic), np.nan)
    return Moran(float(statistic), float(ndtr(-(statistic + 1 / (n - 1)) / np.sqrt(variance))))


def deviance(stick: Stick, eta: Floats, phi: Floats) -> Floats:
    """-2 log density of z for (..., areas) logits and dispersions. It leaves out (11)."""
    seen = stick.trials > 0
    z, eta = stick.z[seen], eta[..., seen]
    if stick.family == BINOMIAL:
        n = stick.trials[seen]
        ways = gammaln(n + 1) - gammaln(n * z + 1) - gammaln(n * (1 - z) + 1)
        return -2 * np.sum(ways + n * (z * eta + log_expit(-eta)), axis=-1)
    a, b = expit(eta) * phi[..., seen], expit(-eta) * phi[..., seen]
    return -2 * np.sum((a - 1) * np.log(z) + (b - 1) * np.log1p(-z) - betaln(a, b), axis=-1)


def replicate_z(
    stick: Stick, alpha: Floats, phi: Floats, trials: Floats, rng: np.random.Generator
) -> Floats:
    """(draws, areas) z as a new sample would give it. `trials` are that sample's."""
    if stick.family == BINOMIAL:
        whole = np.maximum(np.rint(trials), 1).astype(np.int64)
        return rng.binomial(whole, alpha) / whole
    return rng.beta(np.maximum(alpha * phi, 1e-12), np.maximum((1 - alpha) * phi, 1e-12))


def sampling_variance(stick: Stick, alpha: Floats, phi: Floats) -> Floats:
    """(areas,) the variance of z that the model takes; NaN where z was not observed."""
    size = stick.trials if stick.family == BINOMIAL else phi + 1
    return alpha * (1 - alpha) / np.where(stick.trials > 0, size, np.nan)
