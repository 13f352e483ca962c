"""The unit-level model of Battese, Harter and Fuller."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators._residual_checks import residual_checks
from estimators.errors import EstimationError
from estimators.unit_level import UnitLevelFit, unit_level
from tasks._area_inputs import AreaInputs, aggregation
from tasks._area_notes import check_notes, coefficient_parameters
from tasks._area_stages import (
    complete_covariates,
    final_stage,
    notes_by_state,
    state_errors,
    unmodelled_stage,
)
from tasks._benchmarking import covered_areas
from tasks._covariates import design_matrix
from tasks._direct import area_note, direct_stage, sample_amounts
from tasks._model import Model, StateWork
from tasks._sample_design import sample_of
from warehouse._analyses.fay_herriot import FayHerriotSettings
from warehouse._analyses.unit_level import UnitLevelSettings
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note, Parameter, Stage

_UNEQUAL_WEIGHTS = 0.25
"""The coefficient of variation of weights within areas above which the user is told."""


class UnitLevelModel(Model[UnitLevelSettings]):
    @cached_property
    def _by_area(self) -> FayHerriotSettings:
        """The same variable and bounds, for the steps that the area-level models share."""
        shared = {"name", "variable", "codes", "statistic", "benchmark_over", "nonnegative"}
        keys = self.settings.model_dump(include=shared | {"maximum", "cap_at_size"})
        return FayHerriotSettings(**keys)

    def direct(self, work: StateWork) -> Stage:
        """A total is the size times the mean, as the model's is, whatever the weights add up to."""
        data = work.data
        stage = direct_stage(data, self._by_area.model_copy(update={"statistic": "mean"}))
        sample = sample_of(data)
        units = np.bincount(sample.area[sample.weight > 0], minlength=len(data.areas))
        if data.size is not None and (over := units > data.size).any():
            fault = f"more units are sampled than `size` allows in {listed(data.areas.index[over])}"
            raise InputError(Problem(fault, "Give the number of population units as `size`."))
        if self.settings.statistic == "mean" or data.size is None:
            return stage
        covered = covered_areas(data, stage, self.settings.benchmark_over)
        areas, state = _times(stage.areas, data.size), _times(stage.state, data.size[covered].sum())
        return replace(stage, areas=areas, state=state)

    def covariates(self, work: StateWork) -> Stage:
        settings = self.settings
        names = [*dict.fromkeys(settings.covariates.values()), *settings.area_terms]
        return Stage(areas=complete_covariates(work.data, names, settings.factors))

    def fit(self, work: StateWork) -> Stage:
        sample = sample_of(work.data)
        used = sample.weight > 0
        weight = pd.Series(sample.weight[used])
        notes = []
        spread = (weight / weight.groupby(sample.area[used]).transform("mean")).std()
        if spread > _UNEQUAL_WEIGHTS:
            message = (
                "Weights vary within areas, and the fit does not use them. Include the covariates "
                "that the design used, or use an area-level model."
            )
            notes.append(Note("weights_not_used", message, "warning", float(spread)))
        rows = np.bincount(sample.area[used], minlength=len(work.data.areas))
        notes += area_note(
            work.data,
            "clustered_units",
            rows > work.direct.areas["psus"].to_numpy(),
            "Rows share a PSU in {}, but the fit takes them as independent, so its MSE may be too "
            "small. Give one row for each PSU, or use an area-level model.",
        )
        sampled, needed = int((rows > 0).sum()), self.settings.min_areas
        reason = f"The state has {sampled} sampled areas, and needs {needed} to be fitted alone."
        if sampled >= needed:
            try:
                stage = self._predicted([work], [work], work.generator("checks"))
            except EstimationError as error:
                reason = str(error)
            else:
                return replace(stage, notes=(*notes, *stage.notes))
        return Stage(borrows=True, notes=(*notes, Note("cannot_stand_alone", reason)))

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        states = sorted(states, key=lambda work: work.data.state)
        borrowers = [work for work in states if work.fit.borrows]
        try:
            return self._predicted(states, borrowers, rng)
        except EstimationError as error:
            inputs = AreaInputs.of(states, self._by_area)
            return unmodelled_stage(inputs, borrowers, str(error))

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        return final_stage(
            work, self.settings, pooled or work.fit, aggregation(work, self._by_area)
        )

    def _design(self, works: Sequence[StateWork]) -> tuple[Floats, Floats, Floats, pd.DataFrame]:
        """Values, covariates and areas of the units that have weight, and the population means."""
        settings = self.settings
        counts = [len(work.data.areas) for work in works]
        table = pd.concat([work.covariates.areas for work in works], ignore_index=True)
        table = table.reindex(range(sum(counts)))
        means = design_matrix(table[list(settings.area_terms)], settings.intercept)
        samples = [sample_of(work.data) for work in works]
        offsets = np.cumsum([0, *counts[:-1]])
        used = np.concatenate([sample.weight > 0 for sample in samples])
        area = np.concatenate([s.area + at for s, at in zip(samples, offsets, strict=True)])[used]
        values = np.concatenate([sample_amounts(s, settings.variable) for s in samples])[used]
        own = np.vstack([s.values[list(settings.covariates)].to_numpy(float) for s in samples])
        units = np.hstack([means.to_numpy(float)[area], own[used]])
        known = table[list(settings.covariates.values())].set_axis(
            list(settings.covariates), axis=1
        )
        return values, units, area, pd.concat([means, known], axis=1)

    def _predicted(
        self, works: Sequence[StateWork], wanted: Sequence[StateWork], rng: np.random.Generator
    ) -> Stage:
        inputs = AreaInputs.of(works, self._by_area)
        values, units, area, means = self._design(works)
        size = inputs.column("size")
        population = None if np.isnan(size).any() else size
        estimator = partial(unit_level, values, units, area, means, population_size=population)
        fit, method, notes = estimator(method=self.settings.fit), "unit_level", []
        if fit.on_boundary:
            fit, method = estimator(method="adjusted"), "unit_level_adjusted"
            message = "The area variance is estimated as zero, and refitted by adjusted likelihood."
            notes.append(Note("variance_on_boundary", message))
        method += "_pooled" if len(works) > 1 else ""
        scale = size if self.settings.statistic == "total" else np.ones(len(size))
        ids = inputs.table[["state", "area"]]
        rows = ids.assign(
            model=scale * fit.estimate,
            model_se=scale * np.sqrt(fit.mse),
            method=np.where(inputs.sampled, method, f"{method}_synthetic"),
        )
        count = np.bincount(area.astype(int), minlength=len(size))
        mean_variance = fit.error_variance / np.maximum(count, 1)
        errors = state_errors(
            inputs, scale**2 * mean_variance, lambda w: fit.total_mse(w * scale), wanted
        )
        parameters, dropped = coefficient_parameters(
            means.columns, fit.coefficients, fit.coefficient_covariance, fit.kept
        )
        sample_means = pd.DataFrame(units).groupby(area).mean().reindex(ids.index).to_numpy()
        checked = ~np.isnan(fit.residuals)
        checks = residual_checks(
            fit.residuals[checked],
            sample_means[checked],
            fit.synthetic[checked],
            np.sqrt(fit.effect_variance + mean_variance)[checked],
            rng,
        )
        residuals = ids.assign(category="", fitted=scale * fit.synthetic, residual=fit.residuals)
        cases = {"unsampled": ~inputs.sampled, "extrapolated": fit.extrapolated}
        return Stage(
            areas=rows[rows["state"].isin(errors["state"])],
            state=errors,
            parameters=(*parameters, *_variances(fit)),
            notes=(*notes, *dropped, *check_notes(checks, residuals[checked])),
            extra={
                "residuals": residuals[checked],
                "notes": notes_by_state(inputs, wanted, cases),
            },
        )


def _times(table: pd.DataFrame, size: Floats | float) -> pd.DataFrame:
    return table.assign(direct=table["direct"] * size, variance=table["variance"] * size**2)


def _variances(fit: UnitLevelFit) -> list[Parameter]:
    effect_se, error_se = np.sqrt(np.diag(fit.variance_covariance)).tolist()
    return [
        Parameter("effect_variance", fit.effect_variance, effect_se),
        Parameter("error_variance", fit.error_variance, error_se),
    ]


MODEL = UnitLevelModel
