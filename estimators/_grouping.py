"""Group-wise operations that need no sort."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csc_array

from estimators._arrays import Bools, Floats, Ints


def numbered(ids: ArrayLike) -> tuple[Ints, int]:
    """Number distinct ids 0, 1, ... in their sorted order, and count them."""
    ids = np.asarray(ids)
    if not len(ids):
        return np.zeros(0, np.int64), 0
    if ids.dtype.kind == "i" and ids.min() >= 0 and ids.max() < 8 * len(ids):
        present = np.zeros(int(ids.max()) + 1, bool)
        present[ids] = True
        if present.all():
            return ids.astype(np.int64, copy=False), len(present)
        return (np.cumsum(present) - 1)[ids], int(present.sum())
    distinct, number = np.unique(ids, return_inverse=True)
    return number, len(distinct)


def member(group: Ints, groups: int, values: NDArray[Any]) -> NDArray[Any]:
    """One of each group's values, or zero for an empty group."""
    chosen = np.zeros(groups, values.dtype)
    chosen[group] = values
    return chosen


def uniform(group: Ints, groups: int, values: NDArray[Any]) -> Bools:
    """Whether all of a group's values are equal."""
    alike = np.ones(groups, bool)
    alike[group[member(group, groups, values)[group] != values]] = False
    return alike


def distinct_count(group: Ints, groups: int, item: Ints) -> Ints:
    """The number of different items in each group."""
    if not len(item):
        return np.zeros(groups, np.int64)
    owner = np.full(int(item.max()) + 1, groups)
    owner[item] = group
    shared = owner[item] != group
    others = np.unique(item[shared] * groups + group[shared]) % groups
    return np.bincount(owner, minlength=groups + 1)[:groups] + np.bincount(others, minlength=groups)


def sums(group: Ints, groups: int, values: NDArray[Any]) -> Floats:
    """Each group's sum of (rows,) values."""
    return np.bincount(group, values, groups).astype(float, copy=False)


def summing(group: Ints, groups: int, weight: Floats | None = None) -> csc_array:
    """The (groups, rows) matrix that takes weighted sums."""
    rows = len(group)
    entries = np.ones(rows) if weight is None else weight
    return csc_array((entries, group, np.arange(rows + 1)), shape=(groups, rows))
