"""The notes and parameters of the single-variable regression models."""

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators._residual_checks import Check
from warehouse._problems import listed
from warehouse._stage import Note, Parameter

AREA_NOTES = {
    "unsampled": ("info", "No direct estimate, so predicted from other areas: {}."),
    "variance_modelled": (
        "warning",
        "The sampling variance is zero, unknown or at a bound, so the variance function's is used "
        'in {}. For areas counted in full, set `zero_variances = "exact"`.',
    ),
    "variance_exact": ("info", "A sampling variance of zero is taken as a full count in {}."),
    "extrapolated": (
        "warning",
        "The sample says nothing about some covariate of {}. Its effect is taken as zero, and the "
        "MSE does not allow for that. Merge rare levels, or leave the covariate out.",
    ),
    "no_model": (
        "warning",
        "No model could be fitted for {}. Sampled areas keep their direct estimates; others get "
        "the average of those. A blank standard error cannot be estimated.",
    ),
}
"""A level and a message for each code, with `{}` where the areas are named."""

_WARN_BELOW = 0.01
_READINGS = {
    "normality": (
        "The residuals are consistent with a normal distribution.",
        "The residuals are skewed or heavy-tailed, so some intervals may be too short. "
        "Review `transform`, `effect_scale` and `smooth_variances`.",
    ),
    "outlier": (
        "The largest residual, in {area}, is no larger than chance would give.",
        "The residual of {area} is larger than chance would give. Check its data.",
    ),
    "curvature": (
        "The residuals show no curve against the fitted values.",
        "The residuals curve against the fitted values. Review the covariates and `transform`.",
    ),
    "spread": (
        "The residuals' spread shows no trend with the fitted values.",
        "The residuals' spread changes with the fitted values, so intervals are too short at one "
        "end. Review `effect_scale` and `transform`.",
    ),
}


def check_notes(checks: dict[str, Check], residuals: pd.DataFrame) -> list[Note]:
    """`residuals` has the area and residual of every row that was checked."""
    if not checks:
        return [Note("checks_skipped", "Too few areas have a residual for the model checks.")]
    worst_area = str(residuals["area"].iloc[residuals["residual"].abs().argmax()])
    notes = []
    for name, check in checks.items():
        fails = check.p_value <= _WARN_BELOW
        notes.append(
            Note(
                f"residual_{name}",
                _READINGS[name][fails].replace("{area}", worst_area),
                "warning" if fails else "info",
                check.statistic,
                check.p_value,
                area=worst_area if name == "outlier" else "",
            )
        )
    return notes


def coefficient_parameters(
    names: pd.Index, values: Floats, covariance: Floats, kept: np.ndarray
) -> tuple[list[Parameter], list[Note]]:
    errors = np.sqrt(np.diag(covariance))
    parameters = [
        Parameter(str(names[i]), float(values[i]), float(errors[i])) for i in np.flatnonzero(kept)
    ]
    if kept.all():
        return parameters, []
    message = (
        "Left out of the regression as zero, or as a combination of earlier covariates, in the "
        f"sample: {listed(names[~kept])}."
    )
    return parameters, [Note("collinear_covariates", message, value=float((~kept).sum()))]
