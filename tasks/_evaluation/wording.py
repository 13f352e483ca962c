"""An evaluation's figures as text, for the terminal and the page."""

import math
from typing import Any

import pandas as pd

from tasks._evaluation.evaluation import Evaluation

_NONE = "n/a"
_DETAILS = ["Bias", "Area bias", "Interval score", "Variance bias"]


def amount(value: float) -> str:
    if not math.isfinite(value):
        return _NONE
    if value == 0:
        return "0"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _shown(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else _NONE


def _with_error(row: Any, name: str, form: str) -> str:
    text, error = _shown(row[name], form), row[f"{name}_mcse"]
    return f"{text} ±{error:{form}}" if error > 0 else text


def method_table(rows: pd.DataFrame, brief: bool = False) -> pd.DataFrame:
    """Rows of `summary` as text. A column with nothing to say is left out."""
    differs = ((rows["interior_coverage"] - rows["coverage"]).abs() > 0.0005).any()
    texts = [
        {
            "Method": row["method"],
            "Category": row["category"],
            "RMSE": amount(row["rmse"]),
            "Relative RMSE": _shown(row["relative_rmse"], ".1%"),
            "RMSE to direct": _with_error(row, "rmse_to_direct", ".3f"),
            "Adjusted": _shown(row["adjusted_to_direct"], ".2f"),
            "Bias": amount(row["bias"] * (abs(row["bias"]) > 1e-9 * row["rmse"])),
            "Area bias": amount(row["area_bias"]),
            "Coverage": _with_error(row, "coverage", ".1%"),
            "Interior coverage": _shown(row["interior_coverage"], ".1%") if differs else "",
            "Interval score": amount(row["interval_score"]),
            "Variance bias": _shown(row["variance_bias"], "+.0%"),
            "MSE bias": _shown(row["mse_bias"], "+.0%"),
            "No estimate": f"{row['missing']:.1%}" if row["missing"] else "",
            "Failed fits": f"{row['failed']:,} of {row['fits']:,}" if row.get("failed") else "",
        }
        for row in rows.to_dict("records")
    ]
    table = pd.DataFrame(texts).drop(columns=_DETAILS if brief else [])
    return table.loc[:, ~table.isin(["", _NONE]).all()]


def size_table(sizes: pd.DataFrame, coverage: str) -> pd.DataFrame:
    """One quantity's RMSE to direct and coverage, with a column for each class of sample size."""
    texts: dict[str, dict[str, str]] = {}
    for row in sizes[(sizes["measure"] == "psus") & (sizes["category"] == "")].to_dict("records"):
        figures = f"{_shown(row['rmse_to_direct'], '.2f')}, {_shown(row[coverage], '.0%')}"
        heading = f"{class_label(row['least'], row['most'])} PSUs"
        texts.setdefault(row["method"], {"Method": row["method"]})[heading] = figures
    return pd.DataFrame(texts.values())


def class_label(least: float, most: float) -> str:
    ends = (f"{end:,.0f}" if end >= 100 else f"{end:.3g}" for end in (least, most))
    return " to ".join(dict.fromkeys(ends))


def failure_sentences(evaluation: Evaluation) -> list[str]:
    """For each method that failed, the count and the commonest reason."""
    groups = evaluation.tables["failures"].groupby("method", sort=False)["message"]
    return [
        f"{len(reasons):,} of the fits of {method!r} failed, most often with: {reasons.mode()[0]}"
        for method, reasons in groups
    ]


def skipped_sentences(evaluation: Evaluation) -> list[str]:
    return [f"{name!r} is skipped: {reason}." for name, reason in evaluation.skipped.items()]
