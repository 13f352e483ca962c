"""Samples of fixed size with unequal probabilities, by the pivotal method.

Deville and Tille's method, as used by Wang, Berg, Zhu, Sun and DeMuth (2018), section 4.
"""

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import numbered, sums
from estimators._regression import require, vector
from estimators.errors import EstimationError

_SETTLED = 1e-9


def _strata(stratum: ArrayLike | None, units: int) -> tuple[Ints, int]:
    if stratum is None:
        return np.zeros(units, np.int64), 1
    if np.shape(stratum) != (units,):
        raise EstimationError("Give `stratum` one entry for each unit.")
    return numbered(stratum)


def inclusion_probabilities(
    size: ArrayLike, count: ArrayLike, stratum: ArrayLike | None = None
) -> Floats:
    """(units,) pi_j = min(1, c_h size_j), with c_h such that stratum h's add up to its count.

    Args:
        size: (units,) measures of size. A unit of size zero is never drawn.
        count: the number to draw in every stratum, or (strata,) numbers in the order of the ids.
        stratum: (units,) ids. Without them there is one stratum.
    """
    sizes = vector(size, "size")
    require(np.isfinite(sizes) & (sizes >= 0), "A size must be finite and zero or more")
    group, groups = _strata(stratum, len(sizes))
    wanted = vector(np.full(groups, count) if np.ndim(count) == 0 else count, "count", groups)
    possible = (wanted >= 0) & (wanted <= sums(group, groups, sizes > 0))
    require(possible, "A count must lie between 0 and the stratum's units of positive size")
    certain = np.zeros(len(sizes), bool)
    while True:
        rest = sums(group, groups, sizes * ~certain)
        rate = (wanted - sums(group, groups, certain)) / np.where(rest > 0, rest, 1.0)
        probability = np.where(certain, 1.0, rate[group] * sizes)
        reached = probability >= 1 - _SETTLED
        if np.array_equal(reached, certain):
            return probability
        certain = reached


def pivotal_sample(
    probability: ArrayLike,
    rng: np.random.Generator,
    stratum: ArrayLike | None = None,
    *,
    shuffle: bool = True,
) -> Bools:
    """(units,) whether each is drawn, which happens with exactly its `probability`.

    Two undecided units of a stratum, with a and b, meet. If a + b < 1, the first takes a + b with
    probability a / (a + b), or else the second does, and the other is out. Otherwise the first is
    drawn with probability (1 - b) / (2 - a - b), or else the second is, and the other keeps
    a + b - 1. The undecided one meets the next. A stratum whose probabilities add up to a whole
    number gives exactly that many units, and any other one of the two nearest whole numbers.

    Units meet in random order. With `shuffle=False` they meet in the order given, which spreads
    the sample along it as systematic sampling does.
    """
    chance = vector(probability, "probability")
    require((chance >= 0) & (chance <= 1), "A probability must lie between 0 and 1")
    group, _ = _strata(stratum, len(chance))
    drawn = chance >= 1 - _SETTLED
    order = np.flatnonzero(~drawn & (chance > 0))
    order = rng.permutation(order) if shuffle else order
    order = order[np.argsort(group[order], kind="stable")]
    for units in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        drawn[units[_duels(chance[units].tolist(), rng.random(len(units) + 1).tolist())]] = True
    return drawn


def _duels(chances: list[float], uniforms: list[float]) -> list[int]:
    """The positions that win, within one stratum."""
    winners, holder, held = [], 0, 0.0
    for unit, (own, uniform) in enumerate(zip(chances, uniforms, strict=False)):
        both = held + own
        if both < 1:
            holder, held = (holder if uniform * both < held else unit), both
        elif uniform * (2 - both) < 1 - own:
            winners.append(holder)
            holder, held = unit, both - 1
        else:
            winners.append(unit)
            held = both - 1
    # Rounding leaves a trace over 0 or under 1 where the sum is a whole number.
    if held > 1 - 1e3 * _SETTLED or (held > 1e3 * _SETTLED and uniforms[-1] < held):
        winners.append(holder)
    return winners
