"""The stages that the plain and the spatial Fay-Herriot model share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from estimators._residual_checks import residual_checks
from estimators.fay_herriot import AreaLevelFit, FitMethod, fay_herriot
from tasks._area_inputs import AreaInputs, Variances, Working, aggregation
from tasks._area_notes import check_notes, coefficient_parameters
from tasks._area_stages import (
    complete_covariates,
    final_stage,
    notes_by_state,
    state_errors,
    unmodelled_stage,
)
from tasks._benchmarking import Z95
from tasks._direct import direct_stage
from tasks._model import Model, StateWork
from warehouse._analyses._regression import AreaLevel
from warehouse._problems import listed
from warehouse._stage import Note, Parameter, Stage

SettingsT = TypeVar("SettingsT", bound=AreaLevel)

_SPARE_AREAS = 5
_LEAST_SPARE_AREAS = 3
_LEAST_VARIANCES = 5


@dataclass(frozen=True)
class Fitted:
    """An estimator's result, and how the release should name it."""

    fit: AreaLevelFit
    method: str
    notes: tuple[Note, ...] = ()
    parameters: tuple[Parameter, ...] = ()


def plain_fit(working: Working, method: FitMethod, keep_zero: bool = False) -> Fitted:
    """The Fay-Herriot fit, made again by adjusted likelihood if the area variance is zero."""
    arrays = working.direct, working.variance, working.design
    fit = fay_herriot(*arrays, method=method, effect_scale=working.scale)
    if not fit.on_boundary:
        return Fitted(fit, "fay_herriot")
    message = "The area variance is estimated as zero, which gives direct estimates no weight."
    if keep_zero:
        note = Note("variance_on_boundary", f"{message} Intervals may be too short.", "warning")
        return Fitted(fit, "fay_herriot_zero_variance", (note,))
    note = Note("variance_on_boundary", f"{message} It is refitted by adjusted likelihood.")
    fit = fay_herriot(*arrays, method="adjusted", effect_scale=working.scale)
    return Fitted(fit, "fay_herriot_adjusted", (note,))


class AreaLevelModel(Model[SettingsT]):
    """A state is fitted alone if it can be, else with all states, else left to its sample."""

    @abstractmethod
    def own_fit(self, work: StateWork, working: Working) -> Fitted | str:
        """The state's own fit, or the reason why it must borrow after all."""

    @abstractmethod
    def pooled_fit(self, working: Working) -> Fitted:
        """One fit to the areas of all states."""

    def direct(self, work: StateWork) -> Stage:
        return direct_stage(work.data, self.settings)

    def covariates(self, work: StateWork) -> Stage:
        return Stage(complete_covariates(work.data, self.settings.terms, self.settings.factors))

    def fit(self, work: StateWork) -> Stage:
        inputs = AreaInputs.of([work], self.settings)
        fitted: Fitted | str | None = self._reason_to_borrow(inputs)
        if fitted is None:
            variances = inputs.variances()
            fitted = self.own_fit(work, inputs.working(variances))
        if isinstance(fitted, str):
            return Stage(borrows=True, notes=(Note("cannot_stand_alone", fitted),))
        return _predictions(inputs, variances, fitted, [work], work.generator("checks"))

    def _reason_to_borrow(self, inputs: AreaInputs) -> str | None:
        sampled, count = int(inputs.sampled.sum()), inputs.coefficient_count
        needed = max(self.settings.min_areas or count + _SPARE_AREAS, count + _LEAST_SPARE_AREAS)
        if sampled < needed:
            return f"The state has {sampled} sampled areas, and needs {needed} to be fitted alone."
        if inputs.replaced.any() and inputs.measured.sum() < _LEAST_VARIANCES:
            return (
                f"Only {inputs.measured.sum()} of the state's areas have a positive sampling "
                "variance, too few to model the others."
            )
        if (beyond := inputs.extrapolated).any():
            names = listed(inputs.table["area"][beyond])
            return f"The state's sampled areas say nothing about the covariates of {names}."
        return None

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        states = sorted(states, key=lambda work: work.data.state)
        borrowers = [work for work in states if work.fit.borrows]
        inputs = AreaInputs.of(states, self.settings)
        sampled = int(inputs.sampled.sum())
        needed = inputs.coefficient_count + _LEAST_SPARE_AREAS
        if sampled < needed:
            cause = f"They have {sampled} sampled areas, and it needs {needed}."
            return unmodelled_stage(inputs, borrowers, cause)
        if inputs.replaced.any() and not inputs.measured.any():
            return unmodelled_stage(inputs, borrowers, "No area has a positive sampling variance.")
        variances = inputs.variances()
        fitted = self.pooled_fit(inputs.working(variances))
        message = f"No other state can lend, so the {sampled} sampled areas are fitted alone."
        note = Note("few_areas", message, "warning", sampled)
        if len(states) > 1:
            names = listed(work.data.state for work in borrowers)
            message = (
                f"One fit to {sampled:,} sampled areas in {len(states)} states serves {names}."
            )
            note = Note("pooled", message, value=sampled)
            fitted = replace(fitted, method=f"{fitted.method}_pooled")
        stage = _predictions(inputs, variances, fitted, borrowers, rng)
        return replace(stage, notes=(note, *stage.notes))

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        return final_stage(
            work, self.settings, pooled or work.fit, aggregation(work, self.settings)
        )


def _predictions(
    inputs: AreaInputs,
    variances: Variances,
    fitted: Fitted,
    works: Sequence[StateWork],
    rng: np.random.Generator,
) -> Stage:
    """The fit on the variable's own scale, for the given states."""
    fit, transform = fitted.fit, inputs.transform
    model, mse = transform.back(fit.estimate, fit.leading_mse, fit.mse)
    reach = Z95 * np.sqrt(fit.mse)
    slope = np.sqrt(np.divide(mse, fit.mse, out=np.zeros(len(mse)), where=fit.mse > 0))
    method = np.where(inputs.unknown, f"{fitted.method}_modelled_variance", fitted.method)
    ids = inputs.table[["state", "area"]]
    rows = ids.assign(
        model=model,
        model_se=np.sqrt(mse),
        lower=transform.inverse(fit.estimate - reach),
        upper=transform.inverse(fit.estimate + reach),
        method=np.where(inputs.sampled, method, f"{fitted.method}_synthetic"),
    )
    errors = state_errors(inputs, variances.used, lambda w: fit.total_mse(w * slope), works)
    residuals = ids.assign(
        category="", fitted=transform.inverse(fit.synthetic), residual=fit.residuals
    )
    parameters, notes = coefficient_parameters(
        inputs.design.columns, fit.coefficients, fit.coefficient_covariance, fit.kept
    )
    parameters += [
        Parameter("effect_variance", fit.effect_variance, fit.effect_variance_se),
        *fitted.parameters,
        Parameter("log_likelihood", fit.log_likelihood),
    ]
    if variances.effect_level is not None:
        message = "The area effect's variance is `effect_variance` times the regression's value."
        notes.append(Note("effect_by_level", message))
    if inputs.replaced.any():
        parameters += [Parameter(f"variance power of {k}", v) for k, v in variances.powers.items()]
    working, checked = inputs.working(variances), ~np.isnan(fit.residuals)
    sd = np.sqrt(fit.effect_variance * working.scale**2 + working.variance)
    checks = residual_checks(
        fit.residuals[checked], working.design[checked], fit.synthetic[checked], sd[checked], rng
    )
    variance_model = ids.assign(
        category="",
        observed=np.sqrt(inputs.column("variance")),
        modelled=np.sqrt(variances.modelled),
        used=np.sqrt(variances.used),
    )
    cases = {
        "unsampled": ~inputs.sampled,
        "variance_modelled": inputs.unknown,
        "variance_exact": inputs.exact,
        "extrapolated": fit.extrapolated,
    }
    return Stage(
        areas=rows[rows["state"].isin(errors["state"])],
        state=errors,
        parameters=tuple(parameters),
        notes=(*fitted.notes, *notes, *check_notes(checks, residuals[checked])),
        extra={
            "residuals": residuals[checked],
            "variance_model": variance_model[inputs.sampled],
            "notes": notes_by_state(inputs, works, cases),
        },
    )
