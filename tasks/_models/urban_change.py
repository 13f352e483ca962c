"""The urban change model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tasks._benchmarking import (
    Aggregation,
    Target,
    benchmark_rows,
    covered_areas,
    direct_target,
    released,
    supplied_target,
    within_bounds,
)
from tasks._model import Model, StateWork
from tasks._urban_change.diagnostics import predicted_stage
from tasks._urban_change.fitting import borrowed_fit, plain_fit, pooled_stage
from tasks._urban_change.inputs import covariate_stage, direct_change
from warehouse._analyses.urban_change import UrbanChange
from warehouse._stage import Note, Stage


def _ratio_adjusted_limits(rows: pd.DataFrame, shifted: pd.DataFrame, most: np.ndarray) -> dict:
    """Limits that were set on the root scale take the same ratio as their estimate."""
    estimate = shifted["estimate"]
    ratio = (estimate / rows["model"]).where((rows["model"] > 0) & (estimate > 0))
    return {
        "lower": (rows["lower"] * ratio).fillna(0).clip(upper=estimate),
        "upper": (rows["upper"] * ratio).fillna(shifted["upper"]).clip(estimate, most),
    }


def _state_mse(errors: pd.Series, target: Target | None, reached: float) -> float:
    if target is None:
        return errors["mse"]
    if target.supplied:
        return target.variance
    # A sample with no change, or with one PSU, does not measure its own error.
    variance = target.variance if target.variance > 0 else errors["covered_mse"]
    return variance + (reached - target.value) ** 2 + max(errors["mse"] - errors["covered_mse"], 0)


class UrbanChangeModel(Model[UrbanChange]):
    def direct(self, work: StateWork) -> Stage:
        return direct_change(work.data, self.settings)

    def covariates(self, work: StateWork) -> Stage:
        return covariate_stage(work.data, self.settings, work.direct)

    def fit(self, work: StateWork) -> Stage:
        fitted = plain_fit([work], self.settings)
        if isinstance(fitted, str):
            return Stage(notes=(Note("cannot_stand_alone", fitted),), borrows=True)
        return predicted_stage(work, self.settings, fitted)

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        return pooled_stage(states, self.settings)

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        if pooled is None:
            predicted = replace(work.fit, notes=(), parameters=())
        else:
            fitted = borrowed_fit(work, self.settings, pooled)
            predicted = predicted_stage(work, self.settings, fitted)
        most = work.covariates.areas["convertible"].to_numpy(float)
        whole = Aggregation(np.ones(len(most)), np.zeros(len(most)), most)
        rows, notes = within_bounds(predicted.areas, whole)
        target, reached = self._target(work), 0.0
        if target is not None:
            shifted, shifts = benchmark_rows(rows, target, whole, "ratio", mean=False)
            notes += shifts
            if rows["method"].str.startswith("urban_change_paper").any():
                shifted = shifted.assign(**_ratio_adjusted_limits(rows, shifted, most))
            rows = shifted.assign(lower=shifted["lower"].where(rows["lower"] > 0, 0.0))
            reached = float(rows["estimate"][target.covered].sum())
        elif self.settings.benchmark:
            message = "The state has no direct figure, so its areas are not benchmarked."
            notes.append(Note("not_benchmarked", message, "warning"))
        # An error cannot exceed the range of the possible values.
        rows = rows.assign(**{name: rows[name].clip(upper=most) for name in ("model_se", "se")})
        mse = _state_mse(predicted.state.iloc[0], target, reached)
        final = released(rows, work.direct, whole, mse)
        notes = [*predicted.notes, *notes]
        return replace(predicted, areas=final.areas, state=final.state, notes=tuple(notes))

    def _target(self, work: StateWork) -> Target | None:
        settings = self.settings
        if settings.benchmark_totals:
            return supplied_target(work.data, settings.benchmark_totals)
        if not settings.benchmark:
            return None
        covered = covered_areas(work.data, work.direct, settings.benchmark_over)
        return direct_target(work.direct, covered)


MODEL = UrbanChangeModel
