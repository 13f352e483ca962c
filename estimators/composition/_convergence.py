"""Rank-normalised split R-hat and bulk effective sample size, for many quantities at once."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from estimators._arrays import Floats

_BLOCK = 64


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each row of (quantities, draws) by the normal scores of its ranks, ties averaged."""
    count = draws.shape[1]
    order = np.argsort(draws, axis=1) + count * np.arange(len(draws))[:, None]
    ordered = draws.ravel()[order]
    fresh = np.ones(draws.shape, bool)
    fresh[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(fresh)
    length = np.diff(first, append=draws.size)
    half_ranks = 1 + np.arange(2 * count - 1) / 2
    table = ndtri((half_ranks - 0.375) / (count + 0.25)).astype(np.float32)
    scores = np.empty(draws.size, np.float32)
    scores[order.ravel()] = np.repeat(table[2 * (first % count) + length - 1], length)
    return scores.reshape(draws.shape)


def _variances(chains: np.ndarray) -> tuple[Floats, Floats]:
    """The within-chain and the overall variance of (quantities, chains, draws)."""
    length = chains.shape[2]
    within = chains.var(axis=2, ddof=1).mean(axis=1).astype(float)
    return within, within * (length - 1) / length + chains.mean(axis=2).var(axis=1, ddof=1)


def _effective_size(chains: np.ndarray, within: Floats, overall: Floats) -> Floats:
    """Geyer's initial monotone sequence, on autocorrelations pooled over the chains."""
    _, count, length = chains.shape
    padded = next_fast_len(2 * length, real=True)
    spectrum = rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = irfft(power, padded)[:, : length - length % 2] / length
    correlation = 1 - (within[:, None] - covariance) / overall[:, None]
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return count * length / np.maximum(time, 1 / np.log10(count * length))


def convergence(draws: np.ndarray) -> tuple[Floats, Floats]:
    """(quantities,) R-hat and effective sample size of (chains, draws, quantities).

    Each chain is split in two. R-hat is the larger of those of the normal scores of the draws and
    of their distances from the median. A quantity that never moves has an infinite R-hat.
    """
    chains, length, quantities = draws.shape
    half = length // 2
    rhat, size = np.empty(quantities), np.empty(quantities)
    for start in range(0, quantities, _BLOCK):
        block = slice(start, start + _BLOCK)
        rows = np.ascontiguousarray(draws[:, : 2 * half, block].reshape(2 * chains * half, -1).T)
        middle = np.sort(rows, axis=1)[:, chains * half, None]
        bulk = _normal_scores(rows).reshape(len(rows), -1, half)
        tails = _normal_scores(np.abs(rows - middle)).reshape(bulk.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            within, overall = _variances(bulk)
            tail_within, tail_overall = _variances(tails)
            rhat[block] = np.sqrt(np.maximum(overall / within, tail_overall / tail_within))
            size[block] = _effective_size(bulk, within, overall)
    return np.where(np.isnan(rhat), np.inf, rhat), np.nan_to_num(size)
