"""Weights that meet known totals: post-stratification, raking and linear calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import member, numbered, summing, sums
from estimators.design import Design, _solve_normal
from estimators.errors import EstimationError

_TOLERANCE = 1e-12
_SWEEPS = 2000
_ROUNDED_TOTALS = 1e-5


@dataclass(frozen=True)
class Margin:
    """Known totals of the weights."""

    cell: Ints
    """(rows,) each row's position in `totals`."""
    totals: Floats
    """(cells,)"""


def _checked(margins: Sequence[Margin], weight: Floats) -> list[Margin]:
    """The margins, made to share one grand total where they differ by rounding alone."""
    grand = margins[0].totals.sum()
    checked = []
    for number, margin in enumerate(margins, 1):
        empty = (sums(margin.cell, len(margin.totals), weight) == 0) & (margin.totals > 0)
        if empty.any():
            raise EstimationError(
                f"Control table {number} has {empty.sum()} cell(s) with a positive total and no "
                f"sampled weight, the first with the total {margin.totals[empty][0]:,.10g}. "
                "Merge each with a similar cell."
            )
        total = margin.totals.sum()
        if abs(total - grand) > _ROUNDED_TOTALS * grand:
            raise EstimationError(
                f"Control table {number} adds up to {total:,.10g} and table 1 to {grand:,.10g}, "
                "so no weights can meet both. Make their sums agree."
            )
        checked.append(Margin(margin.cell, margin.totals * (grand / total if total else 1.0)))
    return checked


def _crossed(margins: Sequence[Margin]) -> tuple[Ints, int, list[Margin]]:
    """Each row's cell of the margins' cross-table, the cell count, and the margins over cells."""
    joint, count = numbered(margins[0].cell)
    for margin in margins[1:]:
        joint, count = numbered(joint * len(margin.totals) + margin.cell)
    return joint, count, [Margin(member(joint, count, m.cell), m.totals) for m in margins]


def _raking_factors(table: Floats, margins: Sequence[Margin]) -> tuple[Floats, Bools]:
    """Rake each column of (cells, sets) weight totals. Gives factors, and which sets converged."""
    factors = np.ones_like(table)
    adders = [summing(margin.cell, len(margin.totals)) for margin in margins]
    for _ in range(_SWEEPS):
        worst = np.zeros(table.shape[1])
        for margin, adder in zip(margins, adders, strict=True):
            current = adder @ (table * factors)
            target = margin.totals[:, None]
            ratio = np.divide(target, current, out=np.ones_like(current), where=current > 0)
            factors *= ratio[margin.cell]
            missed = np.where((current <= 0) & (target > 0), 1.0, np.abs(ratio - 1))
            worst = np.maximum(worst, missed.max(axis=0))
        # Margins that cannot all be met drive factors apart without bound.
        if worst.max() < _TOLERANCE or factors.max() > 1e100:
            break
    return factors, worst < 1e-8


def _raked(weight: Floats, margins: Sequence[Margin]) -> Floats:
    joint, count, crossed = _crossed(margins)
    factors, converged = _raking_factors(sums(joint, count, weight)[:, None], crossed)
    if not converged[0]:
        raise EstimationError(
            "Raking cannot meet all the control tables with this sample. Merge sparse cells, or "
            "leave a table out."
        )
    return weight * factors[joint, 0]


def _indicators(margins: Sequence[Margin]) -> list[csr_array]:
    return [summing(margin.cell, len(margin.totals)).T for margin in margins]


def rake(design: Design, margins: Sequence[Margin]) -> Design:
    """Post-stratify to one margin, or rake to several by iterative proportional fitting."""
    if not margins:
        return design
    return replace(
        design,
        weight=_raked(design.weight, _checked(margins, design.weight)),
        calibration=csr_array(hstack(_indicators(margins))),
        base_weight=design.weight,
    )


def calibrate(
    design: Design, auxiliary: Floats, totals: Floats, margins: Sequence[Margin] = ()
) -> Design:
    """Regression (GREG) weights for (rows, p) `auxiliary` with (p,) known totals, and margins.

    w = d (1 + x' (sum d x x')^-1 (X - sum d x)). There is no intercept unless a margin or a column
    of ones supplies it. The weights are unbounded and can be negative.
    """
    margins = _checked(margins, design.weight) if margins else []
    known = csr_array(hstack([*_indicators(margins), csr_array(auxiliary)]))
    targets = np.concatenate([*(margin.totals for margin in margins), totals])
    cross_products = (known.T @ diags_array(design.weight) @ known).toarray()
    step = _solve_normal(cross_products, (targets - design.weight @ known)[:, None])[:, 0]
    weight = design.weight * (1 + known @ step)
    magnitude = np.abs(targets) + design.weight @ abs(known)
    if np.any(np.abs(weight @ known - targets) > 1e-7 * magnitude):
        raise EstimationError(
            "No weights meet all the known totals: an auxiliary variable is zero throughout the "
            "sample, or is a combination of others whose totals disagree with it. Leave it out."
        )
    return replace(design, weight=weight, calibration=known, base_weight=design.weight)
