"""Replicate weights, supplied or built, and the variance formula that all of them share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import member, numbered, summing, sums
from estimators.calibration import Margin, _checked, _crossed, _raked, _raking_factors
from estimators.design import Design
from estimators.errors import EstimationError

Method = Literal["jk1", "paired", "brr", "fay", "sdr"]
Centre = Literal["replicate_mean", "full_estimate"]

_ROWS_INSPECTED = 2000
# A standard error this small beside its estimate is rounding error, or raking's tolerance.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class _Table:
    """Replicate weights held in full."""

    weights: Floats

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    def totals(self, cell: Ints, cells: int, values: Floats | None) -> Floats:
        adder = summing(cell, cells, values)
        if self.weights.flags.c_contiguous:
            return adder @ self.weights
        # Columns of a data frame: one product with them all would copy the table.
        return np.array([adder @ column for column in self.weights.T]).T

    def matrix(self) -> Floats:
        return self.weights

    def adjusted(self, cell: Ints, factors: Floats) -> "_Table":
        return _Table(self.weights * factors[cell])

    def restored(self, cell: Ints, where: Bools, weight: Floats) -> "_Table":
        return _Table(np.where(where[cell], weight[:, None], self.weights))

    def alike(self, these: Ints, those: Ints, weight: Floats) -> Bools:
        """Whether every replicate treats each pair of rows the same."""
        first = self.weights[these] / weight[these, None]
        second = self.weights[those] / weight[those, None]
        return np.asarray(np.all(np.abs(first - second) <= 1e-6, axis=1))


@dataclass(frozen=True)
class _Groups:
    """Delete-a-group weights as factors for blocks of rows: strata, crossed with control cells.

    Row i weighs base[i] * (kept[block[i], r] - cut[block[i], r] * (group[i] == r)) in replicate r.
    """

    base: Floats
    block: Ints
    group: Ints
    kept: Floats
    cut: Floats

    @property
    def count(self) -> int:
        return self.kept.shape[1]

    def totals(self, cell: Ints, cells: int, values: Floats | None) -> Floats:
        amounts = self.base if values is None else self.base * values
        if len(self.kept) == 1:
            kept = sums(cell, cells, amounts)[:, None] * self.kept
        else:
            adder = coo_array((amounts, (cell, self.block)), shape=(cells, len(self.kept)))
            kept = (adder @ self.kept).reshape(cells, self.count)
        removed = amounts * self.cut.ravel()[self.block * self.count + self.group]
        cut = sums(cell * self.count + self.group, kept.size, removed).reshape(kept.shape)
        totals = kept - cut
        # A cell that the replicate empties must be exactly zero.
        totals[np.abs(totals) <= 1e-12 * np.abs(cut)] = 0.0
        return totals

    def matrix(self) -> Floats:
        factors = self.kept[self.block]
        factors[np.arange(len(factors)), self.group] -= self.cut[self.block, self.group]
        return self.base[:, None] * factors

    def _split(self, cell: Ints, cells: int) -> tuple["_Groups", Ints]:
        """The same weights with no block in two cells, and each block's cell."""
        block, blocks = numbered(self.block * cells + cell)
        old = member(block, blocks, self.block)
        split = replace(self, block=block, kept=self.kept[old], cut=self.cut[old])
        return split, member(block, blocks, cell)

    def adjusted(self, cell: Ints, factors: Floats) -> "_Groups":
        split, home = self._split(cell, len(factors))
        return replace(split, kept=split.kept * factors[home], cut=split.cut * factors[home])

    def restored(self, cell: Ints, where: Bools, weight: Floats) -> "_Groups":
        split, home = self._split(cell, len(where))
        kept, cut = np.where(where[home], 1.0, split.kept), np.where(where[home], 0.0, split.cut)
        return replace(split, kept=kept, cut=cut)

    def alike(self, these: Ints, those: Ints, weight: Floats) -> Bools:
        return self.group[these] == self.group[those]


@dataclass(frozen=True)
class ReplicateWeights:
    """Make one with `supplied_replicates` or `delete_a_group`."""

    weight: Floats
    """(rows,) the full-sample weights."""
    _store: _Table | _Groups
    method: Method
    scale: float
    centre: Centre = "replicate_mean"
    design: Design | None = None
    """The strata and PSUs, where they are known."""
    emptied_cells: int = 0
    """Control cells that some replicate left without weight."""
    unconverged: int = 0
    """Replicates whose raking did not meet every margin."""

    @property
    def count(self) -> int:
        """The number of replicates."""
        return self._store.count

    def totals(self, cell: Ints, cells: int, values: Floats | None = None) -> Floats:
        """(cells, 1 + replicates) totals of (rows,) `values`, or of the weights, in each `cell`.

        Column 0 is the full sample's. Any function of such totals can go to `variance`.
        """
        if len(cell) and not 0 <= cell.min() <= cell.max() < cells:
            raise EstimationError(f"Number the cells from 0 to {cells - 1}.")
        totals = np.zeros((cells, 1 + self.count))
        if len(cell):
            totals[:, 0] = sums(
                cell, cells, self.weight if values is None else self.weight * values
            )
            totals[:, 1:] = self._store.totals(cell, cells, values)
        if not np.isfinite(totals).all():
            raise EstimationError("A weight, replicate weight or value is missing. Fill it in.")
        return totals

    def variance(self, estimates: Floats) -> Floats:
        """(...) variances from (..., 1 + replicates) estimates: scale * sum_r (t_r - centre)^2.

        A replicate in which the estimate is undefined makes a jackknife variance NaN. The other
        methods use the remaining replicates, scaled up to the full number.
        """
        full = estimates[..., 0]
        with np.errstate(invalid="ignore", divide="ignore"):
            deviations = estimates[..., 1:] - full[..., None]
            defined = np.isfinite(deviations)
            used = defined.sum(axis=-1)
            deviations[~defined] = 0.0
            squares = np.einsum("...r,...r->...", deviations, deviations)
            if self.centre == "replicate_mean":
                squares = squares - deviations.sum(axis=-1) ** 2 / used
            variance = self.scale * squares * self.count / used
        variance = np.where(variance > (_ROUNDING * full) ** 2, variance, 0.0)
        needed = self.count if self.method in ("jk1", "paired") else 2
        return np.where(used >= needed, variance, np.nan)

    def matrix(self) -> Floats:
        """(rows, replicates) complete weights, for export. No estimator needs them."""
        return self._store.matrix()

    def in_one_group(self, area: Ints, areas: int) -> Bools:
        """(areas,) whether the replicates treat all of an area's rows as one unit."""
        live = np.flatnonzero(self.weight > 0)
        # Two rows tell most areas apart, which spares a pass over all the replicate weights.
        first, last = np.full((2, areas), -1)
        own = area if len(live) == len(area) else area[live]
        first[own[::-1]], last[own] = live[::-1], live
        together = last >= 0
        together[together] = self._store.alike(first[together], last[together], self.weight)
        if together.any():
            rows = live[together[own]]
            together[area[rows[~self._store.alike(rows, first[area[rows]], self.weight)]]] = False
        return together


def implied_scale(weight: Floats, replicates: Floats) -> float:
    """The scale at which each row's own square counts once: 1 / mean_i sum_r (w_ir / w_i - 1)^2.

    Every method's scale is near this for its own weights. NaN where the replicates do not vary.
    """
    rows = np.flatnonzero(weight > 0)
    rows = rows[:: 1 + len(rows) // _ROWS_INSPECTED]
    squares = np.sum((replicates[rows] / weight[rows, None] - 1) ** 2, axis=1)
    # Rows taken with certainty never move.
    moved = squares[squares > 0.05 * squares.max(initial=0.0)]
    return float(1 / moved.mean()) if len(moved) else float("nan")


def supplied_replicates(
    weight: ArrayLike,
    replicates: ArrayLike,
    method: Method = "jk1",
    *,
    fay_rho: float = 0.5,
    scale: float | None = None,
    centre: Centre = "replicate_mean",
) -> ReplicateWeights:
    """Wrap (rows,) weights and (rows, R) complete replicate weights.

    Unless given, the scale is (R - 1) / R for "jk1", 1 / R for "brr", 1 / (R (1 - rho)^2) for
    "fay" and 4 / R for "sdr". For "paired" it is 1 where each pair has one replicate and 1 / 2
    where both of its PSUs are deleted in turn, which the weights themselves show.
    """
    weights, table = np.asarray(weight, dtype=float), np.asarray(replicates, dtype=float)
    if table.ndim != 2 or len(table) != len(weights) or table.shape[1] < 2:
        raise EstimationError("Give two or more replicate weights for each row.")
    count = table.shape[1]
    scales = {
        "jk1": (count - 1) / count,
        "paired": 0.5 if method == "paired" and implied_scale(weights, table) < 0.7 else 1.0,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - fay_rho) ** 2),
        "sdr": 4 / count,
    }
    if method not in scales:
        raise EstimationError(f"Unknown replicate method {method!r}. Use {', '.join(scales)}.")
    scale = scales[method] if scale is None else scale
    return ReplicateWeights(weights, _Table(table), method, scale, centre)


def _dealt(design: Design, groups: int, rng: np.random.Generator | None, area: Ints | None) -> Ints:
    """Each PSU's group, dealt in turn through one stratum after another."""
    psus, strata = len(design.psu_stratum), len(design.population)
    order = np.arange(psus) if rng is None else rng.permutation(psus)
    if strata > 1:
        rank = np.arange(strata)
        if area is not None:
            rank[np.argsort(member(design.stratum, strata, area), kind="stable")] = rank.copy()
        keys = np.sort(rank[design.psu_stratum[order]] * psus + np.arange(psus))
        order = order[keys % psus]
    group = np.empty(psus, np.int64)
    group[order] = np.resize(np.arange(groups), psus)
    return group


def delete_a_group(
    design: Design,
    groups: int = 29,
    *,
    rng: np.random.Generator | None = None,
    area: Ints | None = None,
    centre: Centre = "replicate_mean",
) -> ReplicateWeights:
    """Build a delete-a-group jackknife of G replicates, or of one a PSU where there are fewer.

    PSUs are dealt into groups stratum by stratum: at random given `rng`, which is right for random
    samples, and otherwise in the order of their ids, which imitates a systematic sample. Given the
    (rows,) `area`, an area's strata are dealt one after another, so that its PSUs spread evenly.

    In a stratum of n >= G PSUs, m of them in group r, replicate r gives those m the factor 0 and
    the rest n / (n - m). With n < G that would overstate the variance, so the factors are
    1 - (n - 1) z and 1 + z, with z^2 = G / ((G - 1) n (n - 1)): the extended delete-a-group
    jackknife. Each factor's distance from 1 shrinks by the root of the finite correction.
    """
    count = max(2, min(groups, len(design.psu_stratum)))
    psu_group = _dealt(design, count, rng, area)
    strata = len(design.population)
    deleted = np.bincount(design.psu_stratum * count + psu_group, minlength=strata * count)
    deleted = deleted.reshape(strata, count)
    n = design.sampled[:, None].astype(float)
    root = np.sqrt(design.correction)[:, None]
    step = deleted * root * np.sqrt(count / ((count - 1) * n * np.maximum(n - 1, 1)))
    large, lone = design.sampled >= count, design.sampled == 1
    step[large] = root[large] / (n[large] - deleted[large])
    kept, cut = 1 + deleted * step, n * step
    kept[lone], cut[lone] = 1 + root[lone] / (count - 1), root[lone] * count / (count - 1)
    store = _Groups(design.weight, design.stratum, psu_group[design.psu], kept, cut)
    return ReplicateWeights(design.weight, store, "jk1", (count - 1) / count, centre, design)


def rake_replicates(weights: ReplicateWeights, margins: Sequence[Margin]) -> ReplicateWeights:
    """Ratio-adjust the full sample and every replicate to one margin, or rake them to several.

    Where a replicate empties a control cell, the cell's rows keep their full-sample weights in
    it. The totals are then met, and that cell adds no variance of its own.
    """
    if not margins:
        return weights
    margins = _checked(margins, weights.weight)
    full = _raked(weights.weight, margins)
    joint, cells, crossed = _crossed(margins)
    store, emptied = weights._store, 0
    table = store.totals(joint, cells, None)
    restore = np.zeros(table.shape, bool)
    for margin in crossed:
        remaining = summing(margin.cell, len(margin.totals)) @ table
        empty = (remaining <= 0) & (margin.totals[:, None] > 0)
        emptied += int(empty.any(axis=1).sum())
        restore |= empty[margin.cell]
    if emptied:
        store = store.restored(joint, restore, weights.weight)
        table = store.totals(joint, cells, None)
    factors, converged = _raking_factors(table, crossed)
    return replace(
        weights,
        weight=full,
        _store=store.adjusted(joint, factors),
        emptied_cells=emptied,
        unconverged=int(np.sum(~converged)),
    )
