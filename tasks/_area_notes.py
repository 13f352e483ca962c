"""The notes, parameters and diagnostic tables of an area-level fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators._residual_checks import Check
from warehouse._problems import listed
from warehouse._stage import Note, Parameter

if TYPE_CHECKING:
    from tasks._area_inputs import AreaInputs, Variances

_WARN_BELOW = 0.01
_READINGS = {
    "normality": (
        "The residuals are consistent with a normal distribution.",
        "The residuals are skewed or heavy-tailed, so some intervals may be too short. "
        "Try a `transform`, `effect_scale` or `smooth_variances`.",
    ),
    "outlier": (
        "The largest residual, in {area}, is no larger than chance would give.",
        "The residual of {area} is larger than chance would give. Check its data.",
    ),
    "curvature": (
        "The residuals show no curve against the fitted values.",
        "The residuals curve against the fitted values. Try a `transform` or another covariate.",
    ),
    "spread": (
        "The residuals' spread shows no trend with the fitted values.",
        "The residuals' spread changes with the fitted values, so intervals are too short at one "
        "end. Try `effect_scale`, `effect_power` or a `transform`.",
    ),
}


def check_notes(checks: dict[str, Check], worst_area: str) -> list[Note]:
    if not checks:
        return [Note("checks_skipped", "Too few areas have a residual for the model checks.")]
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


def input_notes(inputs: "AreaInputs", variances: "Variances", rows: np.ndarray) -> list[Note]:
    """What was done about the missing estimates and variances among `rows`."""
    unknown = inputs.unknown & ~np.isnan(variances.used)
    cases = [
        Note("unsampled", "No direct estimate, so predicted from other areas: {}."),
        Note(
            "variance_modelled",
            "The sampling variance is zero, unknown or at a bound, so the variance function's is "
            'used in {}. For areas counted in full, set `zero_variances = "exact"`.',
            "warning",
        ),
        Note("variance_exact", "A sampling variance of zero is taken as a full count in {}."),
    ]
    return [
        Note(case.code, case.message.replace("{}", listed(names)), case.level, len(names))
        for case, where in zip(cases, (~inputs.sampled, unknown, inputs.exact), strict=True)
        if len(names := inputs.table["area"][where & rows])
    ]


def variance_table(inputs: "AreaInputs", variances: "Variances") -> pd.DataFrame:
    table = inputs.table[["state", "area"]].assign(
        category="",
        observed=np.sqrt(inputs.column("variance")),
        modelled=np.sqrt(variances.modelled),
        used=np.sqrt(variances.used),
    )
    return table[inputs.sampled]
