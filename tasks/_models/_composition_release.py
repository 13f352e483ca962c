"""From a composition's posterior to its released rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats
from estimators._survey_limits import share_limits
from estimators.composition._raking import benchmarked_shares, rake_shares
from tasks._benchmarking import area_weights, covered_areas
from tasks._models._composition_direct import by_area, cells, grid
from warehouse._analyses.composition import Composition
from warehouse._ids import canonical
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import AREA_COLUMNS, Note, Stage
from warehouse._state_data import StateData
from warehouse._study.analysis import StateTotals


@dataclass(frozen=True)
class _Target:
    """(categories,) state shares, and the areas that they stand for."""

    shares: Floats
    variance: Floats
    covered: Bools
    notes: tuple[Note, ...] = ()


def state_weights(data: StateData, settings: Composition, direct: Stage) -> tuple[Floats, Bools]:
    """Each area's part of the state, and whether the benchmark stands for it."""
    areas = by_area(direct)
    covered = covered_areas(data, areas, settings.benchmark_over)
    return area_weights(data, areas, "mean"), covered | (settings.benchmark_totals is not None)


def _supplied(data: StateData, settings: Composition, totals: StateTotals) -> _Target:
    rows = data.tables["benchmark_totals"]
    found = [canonical(name) for name in rows[totals.category]]
    wanted = {canonical(name): name for name in settings.categories}
    faults = [f"no row for {name!r}" for key, name in wanted.items() if key not in found]
    faults += [f"several rows for {name!r}" for key, name in wanted.items() if found.count(key) > 1]
    unknown = (name for name in rows[totals.category] if canonical(name) not in wanted)
    faults += [f"the unknown category {name!r}" for name in unknown]
    if faults:
        fault = f"state {data.state!r} has {listed(faults)}"
        remedy = "Give one row for each name in `categories`, with 0 where the state has none."
        raise InputError(Problem(fault, remedy, totals.path.name, column=totals.category))
    rows = rows.iloc[[found.index(key) for key in wanted]]
    amounts = rows[totals.total].to_numpy(float)
    if (amounts < 0).any() or not amounts.any():
        fault = f"the totals of state {data.state!r} are negative or all zero"
        remedy = "Give each category's acres or share."
        raise InputError(Problem(fault, remedy, totals.path.name, column=totals.total))
    whole, notes = amounts.sum(), []
    if data.size is not None and np.abs(whole / [1, 100, data.size.sum()] - 1).min() > 0.001:
        message = (
            f"The benchmark totals add up to {whole:,.6g} and the areas' sizes to "
            f"{data.size.sum():,.6g}. The totals were used as shares of their own sum."
        )
        notes.append(Note("benchmark_rescaled", message, "warning", whole))
    se = rows[totals.se].to_numpy(float) if totals.se else np.zeros(len(rows))
    everywhere = np.ones(len(data.areas), bool)
    return _Target(amounts / whole, (se / whole) ** 2, everywhere, tuple(notes))


def _target(
    data: StateData, settings: Composition, direct: Stage, covered: Bools
) -> _Target | None:
    if settings.benchmark_totals:
        return _supplied(data, settings, settings.benchmark_totals)
    shares, variance = direct.state[["direct", "variance"]].to_numpy(float).T
    if not settings.benchmark or np.isnan(shares).any():
        return None
    # A sample that never varies has not shown that the share is exact.
    return _Target(shares, np.where(variance > 0, variance, np.nan), covered)


def _state_rows(
    direct: Stage, posterior: Stage, estimate: Floats, target: _Target | None, weights: Floats
) -> pd.DataFrame:
    """The target's own error where it has one, and otherwise the posterior's."""
    mean, variance, lower, upper, outside = (
        posterior.state[name].to_numpy(float)
        for name in ("model", "variance", "lower", "upper", "uncovered_variance")
    )
    model = benchmarked_shares(estimate, mean, variance, (lower, upper))
    mse, lower, upper = model.pmse, model.lower, model.upper
    if target is not None:
        known = ~np.isnan(target.variance)
        mse = np.where(known, weights[target.covered].sum() ** 2 * target.variance + outside, mse)
        many = np.full(len(mse), 1e9)
        limits = share_limits(estimate, mse, many, many)
        spread = known & (mse > 0) & (estimate > 0) & (estimate < 1)
        reach = 1.96 * np.sqrt(mse)
        lower = np.select([spread, known], [limits.lower, estimate - reach], lower).clip(0, 1)
        upper = np.select([spread, known], [limits.upper, estimate + reach], upper).clip(0, 1)
    return pd.DataFrame(
        {
            "category": direct.state["category"],
            "direct": direct.state["direct"],
            "direct_se": np.sqrt(direct.state["variance"]),
            "estimate": estimate,
            "se": np.sqrt(mse),
            "lower": lower,
            "upper": upper,
        }
    )


def _raking_notes(data: StateData, direct: Stage, target: _Target, before: Floats) -> list[Note]:
    notes = list(target.notes)
    for name, old, new in zip(direct.state["category"], before, target.shares, strict=True):
        message = f"Raking moved the share of {name!r} from {old:.4g} to {new:.4g}."
        notes.append(Note("benchmark_shift", message, value=new - old, category=name))
    if not target.covered.all():
        message = (
            "The state's direct shares stand for its sampled areas alone. Not raked, but included "
            f"in the state's estimate: {listed(data.areas.index[~target.covered])}."
        )
        notes.append(Note("benchmark_sampled_only", message, value=float((~target.covered).sum())))
    return notes


def release(data: StateData, settings: Composition, direct: Stage, posterior: Stage) -> Stage:
    """Rake the posterior means as the settings say, and give each its PMSE and limits."""
    weights, covered = state_weights(data, settings, direct)
    mean, variance = grid(posterior, "model"), grid(posterior, "variance")
    raked, notes = mean.copy(), []
    if target := _target(data, settings, direct, covered):
        raked[covered] = rake_shares(mean[covered], weights[covered], target.shares)
        before = np.average(mean[covered], axis=0, weights=weights[covered])
        notes += _raking_notes(data, direct, target, before)
    elif settings.benchmark:
        message = "The state has no direct shares, so its areas are not raked."
        notes.append(Note("not_benchmarked", message, "warning"))
    if data.size is None:
        basis = "sampling weights" if np.nansum(grid(direct, "weight")) else "equal weights"
        message = f"The areas have no `size`: `acres` is blank, and state shares use {basis}."
        notes.append(Note("no_size", message))
    limits = grid(posterior, "lower"), grid(posterior, "upper")
    result = benchmarked_shares(raked, mean, variance, limits)
    areas = cells(
        data,
        settings,
        n=grid(direct, "n"),
        direct=grid(direct, "direct"),
        direct_se=np.sqrt(grid(direct, "variance")),
        model=mean,
        model_se=np.sqrt(variance),
        estimate=raked,
        se=np.sqrt(result.pmse),
        lower=result.lower,
        upper=result.upper,
        acres=raked * (np.nan if data.size is None else data.size[:, None]),
    ).assign(method=posterior.areas["method"].array)
    state = _state_rows(direct, posterior, (weights @ raked).clip(0, 1), target, weights)
    return Stage(areas[[*AREA_COLUMNS, "acres"]], state, notes=tuple(notes), extra=posterior.extra)
