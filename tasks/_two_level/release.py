"""One state's predictions as released rows, tables and notes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from estimators._arrays import Bools, Floats
from estimators.two_level import Areas, Prediction, StatePosterior, Structure, predict
from tasks._benchmarking import (
    Z95,
    Aggregation,
    benchmark_rows,
    covered_areas,
    direct_target,
    released,
    supplied_target,
    within_bounds,
)
from tasks._model import StateWork
from tasks._two_level.inputs import StateRows, structure_of
from tasks._two_level.packing import record_from, unpacked
from warehouse._analyses.two_level import TwoLevelSettings
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note, Parameter, Stage

_DISAGREEMENT = 3.0
"""In standard errors of the direct figure, which exceed those of the difference."""


@dataclass(frozen=True)
class StateResult:
    """What level 2 handed to one state, and the predictions that follow."""

    work: StateWork
    settings: TwoLevelSettings
    rows: StateRows
    handed: dict[str, Any]
    areas: Areas
    posterior: StatePosterior
    structure: Structure
    prediction: Prediction

    @classmethod
    def of(cls, work: StateWork, pooled: Stage, settings: TwoLevelSettings) -> "StateResult":
        rows, handed = StateRows.of(work, settings), unpacked(pooled.areas, work.data.state)
        areas, posterior = record_from(Areas, handed), record_from(StatePosterior, handed)
        structure = structure_of(settings.variant(rows.is_minor(settings)), settings)
        prediction = predict(areas, posterior, structure)
        if settings.mse == "bootstrap":
            prediction = replace(prediction, mspe=handed["mspe"], total_mspe=handed["total_mspe"])
        return cls(work, settings, rows, handed, areas, posterior, structure, prediction)

    def part(self, chosen: Bools) -> Prediction:
        """The prediction whose total is over the chosen areas alone."""
        areas = replace(self.areas, weight=self.rows.weight * chosen)
        return predict(areas, self.posterior, self.structure)

    def names(self, chosen: Bools) -> str:
        return listed(self.work.data.areas.index[chosen])


def _methods(result: StateResult) -> list[str]:
    handed, rows = result.handed, result.rows
    flags = {
        "two_level": True,
        "ml": result.settings.fit == "ml",
        "lognormal": result.structure.lognormal,
        "one_state": handed["alone"],
        "pooled_variance": handed.get("pooled_variance"),
        "unconverged": not handed["converged"],
    }
    name = "_".join(flag for flag, holds in flags.items() if holds)
    kinds = [~result.areas.sampled, ~rows.known, rows.variance == 0]
    endings = np.select(kinds, ["_synthetic", "_modelled_variance", "_exact"], "")
    return [name + ending for ending in endings]


def _model_rows(result: StateResult) -> pd.DataFrame:
    estimate, mspe = result.prediction.estimate, result.prediction.mspe
    columns = {"area": result.work.data.areas.index, "model": estimate, "model_se": np.sqrt(mspe)}
    if result.structure.lognormal:
        # The limits are those of the log-normal distribution with this mean and variance.
        spread = np.log1p(np.divide(mspe, estimate**2, out=np.zeros_like(mspe), where=mspe > 0))
        columns["lower"] = estimate * np.exp(-spread / 2 - Z95 * np.sqrt(spread))
        columns["upper"] = estimate * np.exp(-spread / 2 + Z95 * np.sqrt(spread))
    return pd.DataFrame(columns | {"method": _methods(result)})


def _aggregation(result: StateResult) -> Aggregation:
    settings, rows = result.settings, result.rows
    nonnegative = settings.nonnegative
    if nonnegative is None:
        seen = rows.sampled.any() or result.handed["study_nonnegative"]
        nonnegative = result.structure.lognormal or (seen and not (rows.direct < 0).any())
    most = np.full(len(rows.direct), settings.maximum or np.inf)
    if settings.cap_at_size:
        most = np.minimum(most, rows.size)
    return Aggregation(rows.weight, np.full(len(most), 0.0 if nonnegative else -np.inf), most)


def _benchmarked(
    result: StateResult, rows: pd.DataFrame, whole: Aggregation
) -> tuple[pd.DataFrame, float, list[Note]]:
    """The shifted rows, and the MSE of the state figure that they add up to."""
    settings, work = result.settings, result.work
    if settings.benchmark_totals:
        target = supplied_target(work.data, settings.benchmark_totals)
    else:
        covered = covered_areas(work.data, work.direct, settings.benchmark_over)
        if (found := direct_target(work.direct, covered)) is None:
            note = Note("not_benchmarked", "The state has no direct figure to meet.", "warning")
            return rows, result.prediction.total_mspe, [note]
        target = found
    mean = settings.statistic == "mean"
    shifted, notes = benchmark_rows(rows, target, whole, settings.benchmark_method, mean)
    if np.isnan(target.variance):
        shift = whole.weights @ (shifted["estimate"] - shifted["model"]).to_numpy()
        return shifted, result.prediction.total_mspe + shift**2, notes
    share = whole.weights[target.covered].sum() if mean else 1.0
    return shifted, share**2 * target.variance + result.part(~target.covered).total_mspe, notes


def _agreement(result: StateResult, estimate: Floats) -> list[Note]:
    """Compare the model with the direct figure, over the areas that the latter stands for."""
    work = result.work
    covered = covered_areas(work.data, work.direct, result.settings.benchmark_over)
    target = direct_target(work.direct, covered)
    weight = result.rows.weight * covered
    if target is None or not target.variance > 0 or not weight.any():
        return []
    figure = weight @ estimate / (weight.sum() if result.settings.statistic == "mean" else 1)
    z = float((figure - target.value) / np.sqrt(target.variance))
    message = f"The model's state figure lies {z:+.1f} standard errors from the direct one."
    if abs(z) <= _DISAGREEMENT:
        return [Note("state_agreement", message, value=z)]
    message += " Check the covariates and variances, or set `benchmark = true`."
    return [Note("state_agreement", message, "warning", z, float(2 * ndtr(-abs(z))))]


def _notes(result: StateResult) -> list[Note]:
    rows, handed, settings = result.rows, result.handed, result.settings
    floor = settings.scale_floor * rows.scale.mean()
    logged = rows.covariates.drop(columns=list(settings.unlogged)).select_dtypes("number")
    lognormal = result.structure.lognormal
    by_area = {
        "synthetic": (~result.areas.sampled, "The covariates alone predict {}."),
        "variance_modelled": (
            result.areas.sampled & ~rows.known,
            "A variance function stands in for the zero or unknown sampling variance of {}.",
        ),
        "scale_floored": (
            (rows.scale < floor) | (rows.scale == 0),
            "`effect_scale` is raised to its floor in {}.",
        ),
        "zero_covariate": (
            (logged.to_numpy() == 0).any(axis=1) & lognormal,
            "A covariate of zero counts as half the least positive value in {}.",
        ),
    }
    notes = [
        Note(code, message.format(result.names(chosen)), value=float(chosen.sum()))
        for code, (chosen, message) in by_area.items()
        if chosen.any()
    ]
    information = {
        "variances_decoupled": (
            handed["decoupled"],
            "Sampling variances follow their estimates' errors, which would bias totals down. "
            "The model uses them rescaled to the regression's predictions.",
        ),
        "one_state": (handed["alone"], "Only one state is sampled, so level 2 adds nothing."),
        "pooled_variance": (
            handed.get("pooled_variance"),
            "The state has no more sampled areas than coefficients, and takes the other states' "
            "mean area variance.",
        ),
    }
    warnings = {
        "variance_on_boundary": (
            handed.get("on_boundary"),
            "The area variance is estimated as zero, so standard errors are too small. "
            'Use `fit = "integrated"` for intervals.',
        ),
        "not_converged": (not handed["converged"], "The fit stopped short of its optimum."),
        "state_unsampled": (
            not result.areas.sampled.any(),
            "The state has no direct estimate, and is predicted from the other states.",
        ),
    }
    notes += [Note(code, text) for code, (holds, text) in information.items() if holds]
    return notes + [Note(code, text, "warning") for code, (on, text) in warnings.items() if on]


def _parameters(result: StateResult) -> list[Parameter]:
    posterior = result.posterior
    probability = posterior.probability
    mean = probability @ posterior.coefficients
    spread = (posterior.root**2).sum(axis=-1) + (posterior.coefficients - mean) ** 2
    errors = np.sqrt(probability @ spread)
    terms = [name.removeprefix("term:") for name in result.handed if name.startswith("term:")]
    variance = float(probability @ posterior.effect_variance)
    se = float(np.sqrt(probability @ (posterior.effect_variance - variance) ** 2))
    return [
        *(Parameter(f"beta[{term}]", mean[j], errors[j]) for j, term in enumerate(terms)),
        Parameter("area_variance", variance, se if len(probability) > 1 else np.nan),
    ]


def _official(result: StateResult) -> float:
    source, data = result.settings.official_totals, result.work.data
    if source is None:
        return np.nan
    figures = data.tables["official_totals"][source.total]
    if len(figures) > 1:
        fault = f"state {data.state!r} has {len(figures)} official totals"
        remedy = "Select one row for each state with `keep`."
        raise InputError(Problem(fault, remedy, source.path.name, column=source.state))
    return float(figures.iloc[0]) if len(figures) else np.nan


def _tables(result: StateResult, state: pd.Series) -> dict[str, pd.DataFrame]:
    rows, settings, prediction = result.rows, result.settings, result.prediction
    sampled, ids = result.areas.sampled, result.work.data.areas.index
    crop = "minor" if rows.is_minor(settings) else "major"
    summary = {
        "official": _official(result),
        **{name: state[name] for name in ("direct", "direct_se", "estimate", "se")},
        "mean_c": prediction.direct_weight[sampled].mean() if sampled.any() else np.nan,
        "median_direct": rows.median,
        "crop": crop if settings.statistic == "total" and sampled.any() else "",
    }

    def by_area(chosen: Bools, **columns: Floats) -> pd.DataFrame:
        values = {name: column[chosen] for name, column in columns.items()}
        return pd.DataFrame({"area": ids[chosen], "category": "", **values})

    fitted, residual = prediction.synthetic, prediction.residual
    tables = {
        "two_level_states": pd.DataFrame([summary]),
        "residuals": by_area(~np.isnan(residual), fitted=fitted, residual=residual),
    }
    if (result.areas.variance != rows.variance)[sampled].any():
        observed, modelled = np.sqrt(rows.variance), np.sqrt(result.areas.variance)
        tables["variance_model"] = by_area(sampled, observed=observed, modelled=modelled)
    return tables


def release(result: StateResult) -> Stage:
    whole = _aggregation(result)
    rows, notes = within_bounds(_model_rows(result), whole)
    notes += _agreement(result, rows["model"].to_numpy())
    state_mse = result.prediction.total_mspe
    if result.settings.benchmark:
        rows, state_mse, shifts = _benchmarked(result, rows, whole)
        notes += shifts
    stage = released(rows, result.work.direct, whole, state_mse)
    return replace(
        stage,
        parameters=tuple(_parameters(result)),
        notes=(*_notes(result), *notes),
        extra=_tables(result, stage.state.iloc[0]),
    )
