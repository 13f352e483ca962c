"""The farm survey estimators side by side, for many variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimators import farm_survey
from estimators._arrays import Floats
from estimators._survey_limits import Limits, t_limits
from estimators.calibration import rake
from estimators.direct import AreaSupport, area_support
from estimators.errors import EstimationError
from estimators.farm_survey import DomainTotals
from estimators.fay_herriot import fay_herriot
from estimators.spatial_fay_herriot import spatial_fay_herriot
from tasks._design_rows import (
    Figures,
    amount_limits,
    area_rows,
    cell_index,
    empty_stage,
    kept_nonnegative,
    limit_notes,
    state_rows,
    variable_table,
)
from tasks._direct import area_note, support_notes
from tasks._farm_inputs import FarmInputs
from tasks._model import Model, StateWork
from tasks._sample_design import margins_of, sample_of, taylor_design
from warehouse._analyses.farm_survey import FarmSurvey
from warehouse._problems import listed
from warehouse._stage import Note, Stage
from warehouse._state_data import StateData

_MODEL_BASED = ("eblup", "seblup")
_BORROWED = {
    "d2": ("d2_collapsed", "collapsed_cells", "stratum cells without sample were collapsed"),
    "regression": ("modified", "pooled_slopes", "the sample is too thin for slopes of its own"),
    "modified": ("modified", "pooled_slopes", "the region is too thin for slopes of its own"),
    "quotient": ("quotient_pooled", "pooled_slopes", "the sample is too thin for its own ratio"),
    "eblup": ("synthetic", "synthetic", "no direct estimate with a variance exists"),
    "seblup": ("synthetic", "synthetic", "no direct estimate with a variance exists"),
}


@dataclass(frozen=True)
class _Results:
    """One estimator's (areas, variables) results, and (1, variables) for the state."""

    estimate: Floats
    variance: Floats
    borrowed: np.ndarray
    total: Floats
    total_variance: Floats

    @classmethod
    def of(cls, each: Sequence[DomainTotals]) -> "_Results":
        columns = zip(*(vars(result).values() for result in each), strict=True)
        return cls(*(np.column_stack(column) for column in columns))


def _design_based(name: str, inputs: FarmInputs, variable: str, values: Floats) -> DomainTotals:
    design, area, settings = inputs.design, inputs.area, inputs.settings
    if name == "d1":
        return farm_survey.d1(design, area, len(inputs.data.areas), values)
    if name == "d2":
        if inputs.cell_size is None:
            raise EstimationError("D2 needs `cells`, the unit counts by area and stratum.")
        return farm_survey.d2(inputs.declared, area, values, inputs.cell_size, settings.d2_variance)
    if name == "quotient":
        rows, totals = inputs.auxiliary(variable, intercept=False)
        return farm_survey.quotient(
            design, area, values, rows[:, 0], totals[:, 0], leverage=settings.leverage
        )
    known = inputs.auxiliary(variable, settings.intercept)
    if name == "regression":
        return farm_survey.regression(design, area, values, *known, leverage=settings.leverage)
    return farm_survey.modified(
        design, area, values, *known, group=inputs.regions, leverage=settings.leverage
    )


def _model_based(
    name: str, inputs: FarmInputs, variable: str, direct: Floats, variance: Floats
) -> tuple[DomainTotals, bool]:
    """The fit to the D1 estimates, and whether its area variance is zero."""
    unknown = np.isnan(variance)
    arguments = (np.where(unknown, np.nan, direct), variance, inputs.covariates(variable))
    neighbours = inputs.data.neighbours
    if name == "seblup" and (neighbours is None or not neighbours.nnz):
        raise EstimationError("The SEBLUP needs the geography's `neighbours` or `shapes`.")
    fit = (
        fay_herriot(*arguments) if name == "eblup" else spatial_fay_herriot(*arguments, neighbours)
    )
    total, total_mse = float(fit.estimate.sum()), fit.total_mse(np.ones(len(direct)))
    return DomainTotals(fit.estimate, fit.mse, unknown, total, total_mse), fit.on_boundary


def cv_comparison(comparison: pd.DataFrame) -> pd.DataFrame:
    """The paper's Table 1 for each variable: the spread over areas of each estimator's CV."""
    cv = 100 * comparison["se"] / comparison["estimate"].abs().where(comparison["estimate"] != 0)
    groups = cv.groupby([comparison["category"], comparison["estimator"]], sort=False)
    return pd.DataFrame(
        {
            "areas": groups.count(),
            "cv_min": groups.min(),
            "cv_q1": groups.quantile(0.25),
            "cv_median": groups.median(),
            "cv_mean": groups.mean(),
            "cv_q3": groups.quantile(0.75),
            "cv_max": groups.max(),
            "cv_sd": groups.std(),
        }
    ).reset_index()


class _Comparison:
    """Runs the estimators on one state's sample, and gathers their notes."""

    def __init__(self, settings: FarmSurvey, data: StateData) -> None:
        sample = sample_of(data)
        design, self.notes = taylor_design(sample)
        self.settings, self.data = settings, data
        self.inputs = FarmInputs(settings, data, rake(design, margins_of(sample)))
        self.values = variable_table(sample, settings)
        self.support = area_support(self.inputs.design, sample.area, len(data.areas))
        self.notes += support_notes(data, self.support) + self.inputs.notes()
        self.results: dict[str, _Results] = {}
        for name in settings.candidates:
            try:
                self.results[name] = self._run(name)
            except EstimationError as error:
                if name in ("d1", settings.published):
                    raise
                self._left_out(name, str(error))

    def _left_out(self, name: str, reason: str) -> None:
        note = Note("not_compared", f"{name} is not compared. {reason}")
        self.notes.append(note if self.settings.compare is None else replace(note, level="warning"))

    def _run(self, name: str) -> _Results:
        variables = self.settings.variables
        if name in _MODEL_BASED:
            results = _Results.of(self._fits(name))
        else:
            pairs = zip(variables, self.values.T, strict=True)
            results = _Results.of([_design_based(name, self.inputs, *pair) for pair in pairs])
        if name in _BORROWED:
            _, code, reason = _BORROWED[name]
            where = np.asarray(results.borrowed.any(axis=1))
            notes = area_note(self.data, code, where, f"For {name} in {{}}, {reason}.")
            published = name == self.settings.published
            self.notes += [note if published else replace(note, level="info") for note in notes]
        return results

    def _fits(self, name: str) -> list[DomainTotals]:
        direct, variance = self.results["d1"].estimate, self.limits("d1").se ** 2
        fits, flat, failures = [], [], {}
        for k, variable in enumerate(self.settings.variables):
            try:
                fit, zero = _model_based(name, self.inputs, variable, direct[:, k], variance[:, k])
                flat += [variable] if zero else []
            except EstimationError as error:
                if name == self.settings.published:
                    raise EstimationError(f"{name} of {variable}: {error}") from error
                blank = np.full(len(direct), np.nan)
                fit = DomainTotals(blank, blank, np.zeros(len(blank), bool), np.nan, np.nan)
                failures[variable] = str(error)
            fits.append(fit)
        if len(failures) == len(fits):
            raise EstimationError(next(iter(failures.values())))
        if failures:
            self._left_out(f"{name} of {listed(failures)}", next(iter(failures.values())))
        if flat:
            message = (
                f"The {name} of {listed(flat)} puts the area variance at zero, so it is the "
                "regression's prediction alone and its errors may be too small."
            )
            note = Note("zero_area_variance", message, value=len(flat))
            self.notes.append(
                replace(note, level="warning") if name == self.settings.published else note
            )
        return fits

    def _limits(
        self, name: str, estimate: Floats, variance: Floats, support: AreaSupport
    ) -> Limits:
        if name in _MODEL_BASED:
            nonnegative = np.asarray((self.values >= 0).all(axis=0))
            return t_limits(
                estimate, variance, np.array(np.inf), support.complete[:, None], nonnegative
            )
        if name == "regression":
            support = replace(support, df=np.maximum(support.df - len(self.settings.auxiliary), 1))
        return amount_limits(estimate, variance, support, self.values, support.weight)

    def limits(self, name: str) -> Limits:
        results = self.results[name]
        return self._limits(name, results.estimate, results.variance, self.support)

    def table(self, labels: Sequence[str]) -> pd.DataFrame:
        index = cell_index(self.data, labels)
        frames = [
            pd.DataFrame(
                {
                    **index,
                    "estimator": name,
                    "estimate": results.estimate.ravel(),
                    "se": self.limits(name).se.ravel(),
                }
            )
            for name, results in self.results.items()
        ]
        table = pd.concat(frames)
        return table.sort_index(kind="stable").reset_index(drop=True)

    def stage(self) -> Stage:
        data, name, labels = self.data, self.settings.published, self.settings.labels
        direct, results = self.results["d1"], self.results[name]
        estimate, notes = kept_nonnegative(data, results.estimate, self.values)
        limits = self._limits(name, estimate, results.variance, self.support)
        areas = Figures(direct.estimate, direct.variance, estimate, limits)
        method = np.where(results.borrowed, _BORROWED.get(name, (name,))[0], name).astype(object)
        method[self.support.psus == 0] = "synthetic"
        method[estimate > results.estimate] += "_floored"
        total = np.nansum(estimate, axis=0, keepdims=True)
        whole = area_support(self.inputs.design, np.zeros_like(self.inputs.area), 1)
        state_limits = self._limits(name, total, results.total_variance, whole)
        comparison = self.table(labels)
        return Stage(
            areas=area_rows(data, labels, areas, method),
            state=state_rows(
                labels, Figures(direct.total, direct.total_variance, total, state_limits)
            ),
            notes=(*self.notes, *notes, *limit_notes(data, areas, self.support.estimable)),
            extra={"comparison": comparison, "cv_comparison": cv_comparison(comparison)},
        )


class FarmSurveyModel(Model[FarmSurvey]):
    def direct(self, work: StateWork) -> Stage:
        if not sample_of(work.data).weight.any():
            return empty_stage(work.data, self.settings.labels)
        return _Comparison(self.settings, work.data).stage()

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        return replace(work.direct, notes=())


MODEL = FarmSurveyModel
