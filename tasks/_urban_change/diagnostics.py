"""A fit's rows, its notes, and the paper's Tables 1 and 2."""

import numpy as np
import pandas as pd

from estimators.urban_change import GroupCheck, GroupTables, RootFit, group_tables
from tasks._benchmarking import covered_areas
from tasks._model import StateWork
from tasks._urban_change.fitting import Fitted, parameters_of
from tasks._urban_change.inputs import COVARIATES, areas_note
from warehouse._analyses.urban_change import UrbanChange
from warehouse._stage import Note, Stage

_WARN_BELOW = 0.01
_OUTLIER = 0.9


def _area_notes(names: pd.Index, fitted: Fitted, settings: UrbanChange) -> list[Note]:
    data, fit = fitted.data, fitted.fit
    notes = areas_note(
        "unsampled",
        "There is no sample in {}, so the regression stands alone.",
        names[~data.sampled],
    ) + areas_note(
        "negative_direct",
        "The direct change is a loss in {}. It is fitted as zero, and counts in the state's total.",
        names[data.direct < 0],
    )
    if data.sampled.any() and not np.nansum(data.direct) > 0:
        message = "The state's sample shows no net growth. Quote the areas' upper limits."
        notes.append(Note("no_growth", message, "warning", float(np.nansum(data.direct))))
    if not isinstance(fit, RootFit):
        message = "Population does not explain the change in {}, so the sample has more weight."
        return notes + areas_note("outlier", message, names[fit.outlier_probability > _OUTLIER])
    found = fit.parameters
    ratio = found.between / found.within
    if ratio < settings.min_variance_ratio:
        message = (
            f"The ratio of the variance components, {ratio:.3g}, was raised to "
            f"{settings.min_variance_ratio:g} in the weights."
        )
        message += " The variances count the between-area component as zero." if ratio <= 0 else ""
        notes.append(Note("variance_ratio_bounded", message, value=ratio))
    for name, beta, spread in zip(COVARIATES, found.beta, found.beta_covariance, strict=True):
        if beta == 0 and not spread.any():
            message = f"Left out as zero, or as a multiple of the other covariate: {name}."
            notes.append(Note("collinear_covariates", message))
    message = "The prediction for {} was below zero on the transformed scale, and is set to zero."
    return notes + areas_note("negative_prediction", message, names[fit.negative])


def _test_note(model: str, check: GroupCheck, may_warn: bool) -> Note:
    code = f"{model}_model_chi_square"
    if check.df < 2:
        return Note(code, f"There are too few groups of areas to test the {model} model.")
    message = (
        f"The squared t statistics of the {model} model add up to {check.chi_square:.2f}, on "
        f"{check.df} degrees of freedom."
    )
    warn = may_warn and check.p_value < _WARN_BELOW
    message += " Population does not explain the change of some groups well." if warn else ""
    return Note(code, message, "warning" if warn else "info", check.chi_square, check.p_value)


def _group_frame(check: GroupCheck) -> pd.DataFrame:
    table = pd.DataFrame(vars(check)).astype({"areas": int})
    table.insert(0, "group", table.index + 1)
    return table


def _checks(tables: GroupTables, paper: bool) -> tuple[list[Note], dict[str, pd.DataFrame]]:
    means = _group_frame(tables.mean)
    variances = _group_frame(tables.variance).assign(
        prediction_se=tables.prediction_se, efficiency=tables.efficiency
    )
    # Only the gamma model's mean test keeps its level when many direct estimates are zero.
    notes = [_test_note("mean", tables.mean, not paper)]
    notes.append(_test_note("variance", tables.variance, False))
    if np.isfinite(tables.r_squared):
        message = f"The regression's R-squared is {tables.r_squared:.2f}, on the scale of the fit."
        notes.append(Note("r_squared", message, value=tables.r_squared))
    for model, what, table in (
        ("mean", "change", means),
        ("variance", "standard error", variances),
    ):
        for row in table[table["areas"] > 0].to_dict("records"):
            message = (
                f"Group {row['group']} ({row['areas']} areas, {row['mean_psus']:.1f} PSUs each): "
                f"the direct {what} is {row['observed']:,.5g} and the model's "
                f"{row['modelled']:,.5g}."
            )
            message += f" t is {row['t']:.2f}." if np.isfinite(row["t"]) else ""
            notes.append(Note(f"{model}_model_group", message, value=row["t"]))
    for row in variances.dropna(subset="efficiency").to_dict("records"):
        message = (
            f"Group {row['group']}: the direct estimator's standard error is "
            f"{row['efficiency']:.2f} times the predictor's, {row['prediction_se']:,.5g}."
        )
        notes.append(Note("efficiency", message, value=row["efficiency"]))
    return notes, {"urban_mean_groups": means, "urban_variance_groups": variances}


def predicted_stage(work: StateWork, settings: UrbanChange, fitted: Fitted) -> Stage:
    """The model's rows before bounds and benchmarking, with all that explains them."""
    data, fit, names = fitted.data, fitted.fit, work.data.areas.index
    rows = pd.DataFrame(
        {
            "area": names,
            "model": fit.estimate,
            "model_se": np.sqrt(fit.mse),
            "lower": fit.lower,
            "upper": fit.upper,
            "method": np.where(data.sampled, fitted.method, f"{fitted.method}_synthetic"),
        }
    )
    # An area whose every PSU was observed needs no model.
    complete = work.direct.areas["complete"].to_numpy(bool)
    for name in ("model", "lower", "upper"):
        rows[name] = rows[name].mask(complete, data.gain)
    rows.loc[complete, ["model_se", "method"]] = 0.0, "direct"
    covered = covered_areas(work.data, work.direct, settings.benchmark_over)
    errors = {"mse": fit.total_mse(~complete), "covered_mse": fit.total_mse(covered & ~complete)}
    explained = work.covariates.areas.replace(np.inf, np.nan)
    explained[COVARIATES] = data.covariates
    explained = explained.assign(synthetic=fit.synthetic, direct_weight=fit.direct_weight)
    notes = [*fitted.notes, *_area_notes(names, fitted, settings)]
    extra: dict[str, pd.DataFrame] = {}
    if data.sampled.any():
        scale, cells = fit.scale, pd.DataFrame({"area": names, "category": ""})
        tables = group_tables(data, fit, settings.check_groups)
        checks, extra = _checks(tables, isinstance(fit, RootFit))
        notes += checks
        explained["group"] = np.where(data.sampled, tables.group + 1, np.nan)
        residual = (scale.observed - scale.fitted) / np.sqrt(scale.marginal_variance)
        residuals = cells.assign(fitted=scale.fitted, residual=residual)
        extra["residuals"] = residuals[data.sampled].reset_index(drop=True)
        spreads = cells.assign(
            observed=np.sqrt(scale.direct_variance), modelled=np.sqrt(scale.modelled_variance)
        )
        extra["variance_model"] = spreads[data.sampled].reset_index(drop=True)
    extra["urban_covariates"] = explained
    return Stage(rows, pd.DataFrame([errors]), parameters_of(fit), tuple(notes), extra)
