"""Benchmarking of shares to both of their constraints."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtri, softmax

from estimators._arrays import Floats
from estimators._regression import matrix, require, vector
from estimators.errors import EstimationError

_Z95 = float(ndtri(0.975))
_STEPS = 200


@dataclass(frozen=True)
class BenchmarkedShares:
    """(areas, categories) each."""

    estimate: Floats
    pmse: Floats
    lower: Floats
    upper: Floats


def rake_shares(shares: ArrayLike, weights: ArrayLike, target: ArrayLike) -> Floats:
    """The shares p_ik a_i b_k whose rows sum to 1 (13) and whose weighted mean is `target` (14).

    This is the limit of iterative proportional fitting, reached by Newton's method on log b.

    Args:
        shares: (areas, categories) positive shares.
        weights: (areas,) sizes. An area of weight zero takes the same b as the others.
        target: (categories,) state shares that sum to 1. A zero makes its category zero.
    """
    w, goal = vector(weights, "weights"), vector(target, "target")
    p = matrix(shares, "shares", len(w))
    if p.shape[1] != len(goal) or not (np.all(goal >= 0) and abs(goal.sum() - 1) < 1e-6):
        raise EstimationError("`target` needs one share for each category, with a sum of 1.")
    require(np.min(p, axis=1) > 0, "`shares` must be positive")
    require(np.isfinite(w) & (w >= 0) & w.any(), "`weights` must be zero or more, and not all zero")
    present = goal > 0
    w, goal, logs = w / w.sum(), goal[present] / goal.sum(), np.log(p[:, present])

    def loss(logs: Floats, step: Floats) -> float:
        return float(w @ logsumexp(logs + step, axis=1) - goal @ step)

    for _ in range(_STEPS):
        # A proportional step first: it is safe however far away the target is.
        logs = logs + np.log(goal / (w @ softmax(logs, axis=1)))
        raked = softmax(logs, axis=1)
        reached = w @ raked
        if np.all(np.abs(reached - goal) <= 1e-12 * goal + 1e-15):
            result = np.zeros(p.shape)
            result[:, present] = raked
            return result
        curvature = np.diag(reached) - (raked.T * w) @ raked
        step = np.linalg.lstsq(curvature, goal - reached, rcond=1e-13)[0]
        step /= max(1.0, np.abs(step).max() / 2)
        now = loss(logs, 0 * step)
        while loss(logs, step) > now + 1e-13 * (1 + abs(now)):
            step /= 2
        logs = logs + step
    raise EstimationError("Raking did not converge. Check the state shares against the areas'.")


def benchmarked_shares(
    raked: Floats, mean: Floats, variance: Floats, limits: tuple[Floats, Floats]
) -> BenchmarkedShares:
    """The error of raked shares, from the posterior's mean, variance and 95% limits.

    PMSE = variance + shift^2 (15). Each arm of the posterior interval grows in the same way, to
    sqrt(arm^2 + (1.96 shift)^2), and is laid off from the raked share within [0, 1]. For a normal
    posterior these are the paper's limits, raked +- 1.96 sqrt(PMSE).
    """
    shift = raked - mean
    lower = raked - np.hypot(mean - limits[0], _Z95 * shift)
    upper = raked + np.hypot(limits[1] - mean, _Z95 * shift)
    return BenchmarkedShares(raked, variance + shift**2, lower.clip(0, 1), upper.clip(0, 1))
