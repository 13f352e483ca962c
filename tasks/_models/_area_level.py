"""The stages that the plain and the spatial Fay-Herriot model share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators._residual_checks import residual_checks
from estimators.errors import EstimationError
from estimators.fay_herriot import AreaLevelFit, FitMethod, fay_herriot
from tasks._area_inputs import AreaInputs, Variances, Working, aggregation
from tasks._area_notes import check_notes, coefficient_parameters, input_notes, variance_table
from tasks._benchmarking import Z95, finish
from tasks._covariates import covariate_table
from tasks._direct import direct_stage
from tasks._model import Model, StateWork
from tasks._without_model import without_model
from warehouse._analyses._regression import AreaLevel
from warehouse._problems import listed
from warehouse._stage import Note, Parameter, Stage

SettingsT = TypeVar("SettingsT", bound=AreaLevel)

_SPARE_AREAS = 5
_LEAST_SPARE_AREAS = 3
_LEAST_VARIANCES = 5
_LEAST_RESIDUALS = 8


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
        table = covariate_table(work.data, self.settings.terms)
        for name in table:
            if name in self.settings.factors or not pd.api.types.is_numeric_dtype(table[name]):
                table[name] = table[name].astype(str).where(table[name].notna())
            if (blank := table[name].isna().to_numpy()).any():
                raise EstimationError(
                    f"The covariate {name!r} is blank in {listed(work.data.areas.index[blank])}. "
                    "Every area needs a value, sampled or not."
                )
        return Stage(areas=table)

    def fit(self, work: StateWork) -> Stage:
        inputs = AreaInputs.of([work], self.settings)
        fitted: Fitted | str | None = self._reason_to_borrow(inputs)
        if fitted is None:
            variances = inputs.variances()
            working = inputs.working(variances)
            fitted = self.own_fit(work, working)
        if isinstance(fitted, str):
            return Stage(borrows=True, notes=(Note("cannot_stand_alone", fitted),))
        stage = _predictions(inputs, variances, fitted, [work])
        checks = _checks(inputs, working, fitted.fit, work.generator("checks"))
        notes = input_notes(inputs, variances, np.ones(len(inputs.table), bool))
        return replace(stage, notes=(*notes, *stage.notes, *checks))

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
        too_few = sampled < inputs.coefficient_count + _LEAST_SPARE_AREAS
        variances = inputs.variances(with_regression=not too_few)
        if too_few or np.isnan(variances.used[inputs.sampled]).any():
            rows, total_mse, note = without_model(inputs, variances)
            errors = _state_errors(inputs, variances, total_mse, borrowers)
            stage = Stage(rows[rows["state"].isin(errors["state"])], errors, notes=(note,))
        else:
            working = inputs.working(variances)
            fitted = self.pooled_fit(working)
            message = f"Fitted to {sampled:,} sampled areas in all {len(states)} states."
            if len(states) > 1:
                fitted = replace(fitted, method=f"{fitted.method}_pooled")
            else:
                message = f"No other state can lend, so its {sampled} areas are fitted alone."
            stage = _predictions(inputs, variances, fitted, borrowers)
            checks = [
                replace(check, message=f"Pooled fit: {check.message}", area="")
                for check in _checks(inputs, working, fitted.fit, rng)
            ]
            note = Note("pooled" if len(states) > 1 else "few_areas", message, "warning", sampled)
            stage = replace(stage, notes=(note, *stage.notes, *checks))
        own_notes = [
            (work.data.state, note.code, note.message, note.level, float(note.value))
            for work in borrowers
            for note in input_notes(
                inputs, variances, (inputs.table["state"] == work.data.state).to_numpy()
            )
        ]
        columns = ["state", "code", "message", "level", "value"]
        tables = {"variance_model": variance_table(inputs, variances), **stage.extra}
        return replace(stage, extra={**tables, "notes": pd.DataFrame(own_notes, columns=columns)})

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        def own(table: pd.DataFrame) -> pd.DataFrame:
            rows = table[table["state"] == work.data.state]
            return rows.drop(columns="state").reset_index(drop=True)

        source = pooled or work.fit
        predicted = Stage(own(source.areas), own(source.state))
        if predicted.areas["model"].isna().any():
            raise EstimationError(
                "No area of any state has a direct estimate. Check `direct` or the sample's ids."
            )
        whole = aggregation(work, self.settings)
        stage = finish(work.data, self.settings, work.direct, predicted, whole)
        extra = {name: own(table) for name, table in source.extra.items()}
        if pooled is None:
            return replace(stage, extra=extra)
        notes = [Note(**row) for row in extra.pop("notes").to_dict("records")]
        notes = [*notes, *pooled.notes, *stage.notes]
        return replace(stage, extra=extra, notes=tuple(notes), parameters=pooled.parameters)


def _predictions(
    inputs: AreaInputs, variances: Variances, fitted: Fitted, works: Sequence[StateWork]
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
    errors = _state_errors(inputs, variances, lambda w: fit.total_mse(w * slope), works)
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
    if inputs.replaced.any():
        parameters += [Parameter(f"variance power of {k}", v) for k, v in variances.powers.items()]
    if fit.extrapolated.any():
        message = (
            f"No sampled area has the covariates of {listed(ids['area'][fit.extrapolated])}. Their "
            "effect is taken as zero, and the MSE does not allow for that. Merge rare levels."
        )
        notes.append(Note("extrapolated", message, "warning", float(fit.extrapolated.sum())))
    return Stage(
        areas=rows[rows["state"].isin(errors["state"])],
        state=errors,
        parameters=tuple(parameters),
        notes=(*fitted.notes, *notes),
        extra={
            "residuals": residuals[~np.isnan(fit.residuals)],
            "variance_model": variance_table(inputs, variances),
        },
    )


def _state_errors(
    inputs: AreaInputs,
    variances: Variances,
    total_mse: Callable[[Floats], float],
    works: Sequence[StateWork],
) -> pd.DataFrame:
    """For each state, the errors that `finish` needs."""
    rows = []
    for work in works:
        weights = inputs.column("weight") * (inputs.table["state"] == work.data.state).to_numpy()
        variance = float(work.direct.state["variance"].iloc[0])
        own = inputs.sampled & (weights > 0)
        unmeasured = own & ~inputs.measured & ~inputs.exact
        if unmeasured.any() and not (inputs.settings.variable and variance > 0):
            # The direct figure's own variance is missing, or counts unknown variances as zero.
            share = weights[own] / (
                weights[own].sum() if inputs.settings.statistic == "mean" else 1
            )
            spread = np.where(unmeasured, variances.used, inputs.column("variance"))
            variance = float(share**2 @ spread[own])
        covered = weights * inputs.column("covered")
        rows.append((work.data.state, total_mse(weights), total_mse(covered), variance))
    return pd.DataFrame(rows, columns=["state", "mse", "covered_mse", "direct_variance"])


def _checks(
    inputs: AreaInputs, working: Working, fit: AreaLevelFit, rng: np.random.Generator
) -> list[Note]:
    rows = ~np.isnan(fit.residuals)
    residuals = fit.residuals[rows]
    freedom = inputs.sampled.sum() - fit.kept.sum()
    if rows.sum() < _LEAST_RESIDUALS or freedom < _SPARE_AREAS or not residuals.std() > 1e-8:
        return check_notes({}, "")
    sd = np.sqrt(fit.effect_variance * working.scale**2 + working.variance)[rows]
    checks = residual_checks(residuals, working.design[rows], fit.synthetic[rows], sd, rng)
    return check_notes(checks, str(inputs.table["area"][rows].iloc[np.abs(residuals).argmax()]))
