"""From a single variable's model estimates to its released rows: bounds, target and shifts."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats
from estimators.benchmarking import BenchmarkMethod, benchmark
from estimators.errors import EstimationError
from warehouse._analyses._regression import Bounded
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import AREA_COLUMNS, Note, Stage
from warehouse._state_data import Sample, StateData
from warehouse._study.analysis import StateTotals

Z95 = 1.959963984540054


@dataclass(frozen=True)
class Target:
    """A state figure, and the areas that it stands for."""

    value: float
    variance: float
    """NaN where it is not known."""
    covered: Bools
    supplied: bool = False
    least_cost: float = 0.0
    """Benchmarking costs at least what closing a gap of this size would."""


@dataclass(frozen=True)
class Aggregation:
    """How a state's areas make up its figure, and the values that each can take."""

    weights: Floats
    least: Floats
    most: Floats


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def area_weights(data: StateData, direct: Stage, statistic: str) -> Floats:
    """Ones for totals. For means, shares of the size, or else of the sampling weights, or equal."""
    if statistic == "total":
        return np.ones(len(data.areas))
    sizes = data.size
    if sizes is None:
        sizes = np.nan_to_num(direct.areas["weight"].to_numpy(float))
    return sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))


def bounds(data: StateData, settings: Bounded, observed: Floats) -> tuple[Floats, Floats]:
    """Each area's least and greatest value. `observed` shows whether the variable has a sign."""
    nonnegative = settings.nonnegative
    if nonnegative is None:
        nonnegative = not (observed < 0).any()
    most = np.full(len(data.areas), settings.maximum or np.inf)
    if settings.cap_at_size and data.size is not None:
        most = np.minimum(most, data.size)
    return np.full(len(data.areas), 0 if nonnegative else -np.inf, dtype=float), most


def sampled_areas(direct: Stage) -> Bools:
    """Areas with a direct estimate. Rows that all weigh nothing are no sample."""
    return (direct.areas["direct"].notna() & (direct.areas["weight"] != 0)).to_numpy()


def _within_areas(cell: np.ndarray, sample: Sample) -> bool:
    used = sample.weight > 0
    areas_of_cell = pd.Series(sample.area[used]).groupby(cell[used]).nunique()
    return len(areas_of_cell) > 1 and bool((areas_of_cell == 1).all())


def _stands_for_unsampled(data: StateData, direct: Stage) -> bool:
    """Whether the sample's weights represent the areas in which no row happened to fall.

    They do when the design ignores area boundaries. They do not when each area is expanded
    separately: by its own strata or control totals, or with weights that add up to its size.
    """
    sample = data.sample
    if sample is None:
        return False
    weight = direct.areas["weight"].to_numpy(float).sum()
    if data.size is not None:
        to_all = abs(weight / data.size.sum() - 1)
        to_sampled = abs(weight / data.size[sampled_areas(direct)].sum() - 1)
        if min(to_all, to_sampled) < 1e-3:
            return bool(to_all < to_sampled)
    if sample.controls:
        return not any(_within_areas(control.cell, sample) for control in sample.controls)
    return not _within_areas(sample.stratum, sample)


def covered_areas(
    data: StateData, direct: Stage, over: Literal["auto", "sampled", "all"] = "auto"
) -> Bools:
    """The areas that the state's direct figure stands for."""
    sampled = sampled_areas(direct)
    if sampled.all() or not sampled.any() or over == "sampled":
        return sampled
    return sampled | (over == "all" or _stands_for_unsampled(data, direct))


def direct_target(direct: Stage, covered: Bools) -> Target | None:
    """The state's direct figure, unless it has none."""
    row = direct.state.iloc[0]
    if np.isnan(row["direct"]) or not covered.any():
        return None
    return Target(float(row["direct"]), float(row["variance"]), covered)


def supplied_target(data: StateData, totals: StateTotals) -> Target:
    """The user's figure for the whole state."""
    rows = data.tables["benchmark_totals"]
    if len(rows) != 1:
        raise InputError(
            Problem(
                f"state {data.state!r} has {len(rows)} rows of benchmark totals",
                "Give exactly one row for each state.",
                file=totals.path.name,
                column=totals.state,
            )
        )
    se = float(rows[totals.se].iloc[0]) if totals.se else 0.0
    return Target(float(rows[totals.total].iloc[0]), se**2, np.ones(len(data.areas), bool), True)


def within_bounds(rows: pd.DataFrame, whole: Aggregation) -> tuple[pd.DataFrame, list[Note]]:
    """Clip `model` to the bounds, and start `estimate` and `se` from it.

    `rows` has area, model and model_se, and may have the model's own lower and upper limits.
    """
    model, se = rows["model"].to_numpy(float), rows["model_se"].to_numpy(float)
    clipped = np.clip(model, whole.least, whole.most)
    limits = {}
    for name, sign, outer in (("lower", -1, np.minimum), ("upper", 1, np.maximum)):
        limit = rows[name].to_numpy(float) if name in rows else model + sign * Z95 * se
        # The limits move with a clipped estimate, or both could end up on the bound.
        limits[name] = np.clip(outer(limit, model) + clipped - model, whole.least, whole.most)
    notes = []
    if (moved := clipped != model).any():
        message = f"The model's estimate was moved to its bound in {listed(rows['area'][moved])}."
        notes.append(Note("bounded", message, value=float(moved.sum())))
    return rows.assign(model=clipped, estimate=clipped, se=se, **limits), notes


def benchmark_rows(
    rows: pd.DataFrame, target: Target, whole: Aggregation, method: BenchmarkMethod, mean: bool
) -> tuple[pd.DataFrame, list[Note]]:
    """Shift the rows that `within_bounds` gives to the target. `mean` says that it is one."""
    weights = whole.weights * target.covered
    weights = weights / weights.sum() if mean else weights
    model, mse = rows["model"].to_numpy(float), rows["model_se"].to_numpy(float) ** 2
    used = weights > 0
    lowest, highest = weights[used] @ whole.least[used], weights[used] @ whole.most[used]
    value = target.value if target.supplied else float(np.clip(target.value, lowest, highest))
    notes = []
    if not np.isclose(value, target.value, rtol=1e-10, atol=0):
        message = (
            f"The state's direct figure, {_figure(target.value)}, lies beyond the areas' bounds. "
            f"They are benchmarked to {_figure(value)}, the nearest that they can reach."
        )
        notes.append(Note("benchmark_out_of_reach", message, "warning", target.value))
    if method == "mse" and np.isnan(mse).any():
        method = "ratio"
        message = "Some areas have no MSE, so benchmarking is by ratio."
        notes.append(Note("benchmark_by_ratio", message, "warning"))
    try:
        result = benchmark(
            model, mse, value, method=method, weights=weights, bounds=(whole.least, whole.most)
        )
    except EstimationError as error:
        raise EstimationError(f"`benchmark_totals` cannot be met. {error}") from error
    before = float(weights @ model)
    message = f"Benchmarking moved the areas' figure from {_figure(before)} to {_figure(value)}."
    notes.append(Note("benchmark_shift", message, value=value - before))
    if result.at_bound.any():
        message = f"Benchmarking stopped at the bound in {listed(rows['area'][result.at_bound])}."
        notes.append(Note("benchmark_at_bound", message, value=float(result.at_bound.sum())))
    if result.equal_shifts:
        message = f"Shifts by {method!r} could not close the gap, so equal shifts closed the rest."
        notes.append(Note("benchmark_equal_shifts", message, "warning"))
    if not target.covered.all():
        message = (
            "The state's direct figure stands for its sampled areas alone. Not benchmarked, but "
            f"included in the state's estimate: {listed(rows['area'][~target.covered])}."
        )
        notes.append(Note("benchmark_sampled_only", message, value=float((~target.covered).sum())))

    shift = result.estimate - model
    if 1e-9 * target.least_cost < abs(value - before) < target.least_cost:
        shift *= target.least_cost / (value - before)
    # Each arm of the interval grows as the standard error does, so a skewed one stays skewed.
    cost = Z95 * shift
    reach = Z95 * np.sqrt(mse)
    below = np.where(rows["lower"] <= whole.least, reach, 0).clip(model - rows["lower"].to_numpy())
    above = np.where(rows["upper"] >= whole.most, reach, 0).clip(rows["upper"].to_numpy() - model)
    shifted = rows.assign(
        estimate=result.estimate,
        se=np.sqrt(mse + shift**2),
        lower=np.maximum(result.estimate - np.hypot(below, cost), whole.least),
        upper=np.minimum(result.estimate + np.hypot(above, cost), whole.most),
    )
    return shifted, notes


def released(rows: pd.DataFrame, direct: Stage, whole: Aggregation, state_mse: float) -> Stage:
    """The final tables, from rows that `within_bounds` or `benchmark_rows` gave."""
    sampled = sampled_areas(direct)
    areas = rows.assign(
        category="",
        n=direct.areas["n"].array,
        direct=np.where(sampled, direct.areas["direct"], np.nan),
        direct_se=np.sqrt(np.where(sampled, direct.areas["variance"], np.nan)),
    )
    used = whole.weights > 0
    estimate, se = float(whole.weights @ areas["estimate"].to_numpy()), np.sqrt(state_mse)
    state = {
        "category": "",
        "direct": direct.state["direct"].iloc[0],
        "direct_se": np.sqrt(direct.state["variance"].iloc[0]),
        "estimate": estimate,
        "se": se,
        "lower": np.maximum(estimate - Z95 * se, whole.weights[used] @ whole.least[used]),
        "upper": np.minimum(estimate + Z95 * se, whole.weights[used] @ whole.most[used]),
    }
    return Stage(areas[list(AREA_COLUMNS)], pd.DataFrame([state]))


def finish(
    data: StateData, settings: Bounded, direct: Stage, predicted: Stage, whole: Aggregation
) -> Stage:
    """The released stage of a single variable, benchmarked as the settings say.

    `direct` is as `direct_stage` gives it. `predicted.areas` has area, model, model_se, method and
    perhaps lower and upper. `predicted.state` has the MSE of the model's state figure, `mse`; that
    of its part in the `covered_areas`, `covered_mse`; and the direct figure's, `direct_variance`.
    `predicted.borrows` says that the model's parameters come from other states.
    """
    rows, notes = within_bounds(predicted.areas, whole)
    errors = predicted.state.iloc[0]
    state_mse = errors["mse"]
    target = None
    if settings.benchmark_totals:
        target = supplied_target(data, settings.benchmark_totals)
        state_mse = target.variance
    elif settings.benchmark:
        target = direct_target(direct, covered_areas(data, direct, settings.benchmark_over))
        if target is None:
            message = "The state has no direct figure, so its areas are not benchmarked."
            notes.append(Note("not_benchmarked", message, "warning"))
        else:
            state_mse = errors["direct_variance"]
            if predicted.borrows:
                # A model from other states may be off by as much as the direct figure is, and in
                # the same direction, so a small gap between them proves little.
                target = replace(target, least_cost=float(np.sqrt(state_mse)))
    mean = getattr(settings, "statistic", "total") == "mean"
    if target is not None:
        rows, shifts = benchmark_rows(rows, target, whole, settings.benchmark_method, mean)
        notes += shifts
        if not target.covered.all():
            # The direct figure replaces the model's in the covered part, and so does its error.
            share = whole.weights[target.covered].sum() if mean else 1
            state_mse = share**2 * state_mse + np.maximum(errors["mse"] - errors["covered_mse"], 0)
    return replace(released(rows, direct, whole, state_mse), notes=tuple(notes))
