"""Rank-normalised split R-hat and bulk effective sample size, for many quantities at once."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from estimators._arrays import Floats

_DRAWS_AT_ONCE = 64_000


class _NormalScores:
    """Replaces each row of (quantities, draws) by the normal scores of its ranks."""

    def __init__(self, count: int) -> None:
        ranks = np.arange(1, count + 1)
        self.scores = ndtri((ranks - 0.375) / (count + 0.25)).astype(np.float32)
        # Ties are broken in an order that has nothing to do with chain or time.
        self.position = np.argsort(np.arange(count) ** 2 * 2**0.5 % 1)
        self.label = np.argsort(self.position)

    def __call__(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores, and each row's (quantities, 1) median."""
        # One sort of keys that hold both value and place is much faster than argsort.
        bits = draws.view(np.int32)
        keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64) << 32
        keys |= self.label
        keys.sort(axis=1)
        keys &= 0xFFFFFFFF
        places = self.position.take(keys)
        places += draws.shape[1] * np.arange(len(draws))[:, None]
        scores = np.empty(draws.size, np.float32)
        scores[places] = self.scores
        middle = draws.take(places[:, [draws.shape[1] // 2 - 1, draws.shape[1] // 2]])
        return scores.reshape(draws.shape), middle.mean(axis=1, keepdims=True)


def _variances(chains: np.ndarray) -> tuple[Floats, Floats]:
    """The within-chain and the overall variance of (quantities, chains, draws)."""
    length = chains.shape[2]
    means = chains.mean(axis=2).astype(float)
    squares = np.einsum("qcd,qcd->qc", chains, chains) / length - means**2
    within = squares.mean(axis=1)
    return within * length / (length - 1), within + means.var(axis=1, ddof=1)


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
    normal_scores = _NormalScores(2 * chains * half)
    width = max(1, _DRAWS_AT_ONCE // (chains * length))
    for start in range(0, quantities, width):
        block = slice(start, start + width)
        rows = draws[:, : 2 * half, block].reshape(2 * chains * half, -1).T
        rows = np.ascontiguousarray(rows, np.float32)
        bulk, median = normal_scores(rows)
        bulk = bulk.reshape(len(rows), -1, half)
        tails = normal_scores(np.abs(rows - median))[0].reshape(bulk.shape)
        (within, overall), (tail_within, tail_overall) = _variances(bulk), _variances(tails)
        moves = np.isfinite(rows).all(axis=1) & (rows != median).any(axis=1)
        larger = np.sqrt(np.maximum(overall / within, tail_overall / tail_within))
        rhat[block] = np.where(moves, larger, np.inf)
        size[block] = np.where(moves, _effective_size(bulk, within, overall), 0.0)
    return rhat, size
