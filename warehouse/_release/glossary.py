"""What the released columns and flags mean, in the words that every file for people uses."""

import pandas as pd

from warehouse._release.contents import Release
from warehouse._study.study import ReleaseSettings

FLAGS = ("ok", "caution", "unreliable")
COLUMN_MEANINGS = {
    "state": "The group of areas that is fitted and benchmarked together.",
    "area": "The area's id, as the areas table spells it.",
    "label": "The area's name.",
    "category": "The category, where the analysis has several.",
    "n": "The number of sample rows in the area.",
    "estimate": "The figure to publish: the model's estimate, after any benchmarking.",
    "se": "The root of the estimate's mean squared error.",
    "lower": "The lower 95% limit.",
    "upper": "The upper 95% limit.",
    "cv": "The coefficient of variation: se over the absolute estimate.",
    "flag": "The reliability of the estimate, judged by its CV.",
    "acres": "The estimated share times the area's size.",
    "direct": "The estimate from the area's own sample alone. Blank for an unsampled area.",
    "direct_se": "Its standard error. Blank where the sample cannot give one.",
    "model": "The model's estimate before benchmarking.",
    "model_se": "The root of its mean squared error.",
    "method": "What produced the row, fallbacks included.",
}


def percent(fraction: float) -> str:
    """A bound as the study gives it: 0.165 is "16.5%" and 0.3 is "30%"."""
    return f"{100 * fraction:.6g}%"


def flag_meanings(bounds: ReleaseSettings) -> dict[str, str]:
    caution, unreliable = percent(bounds.caution_cv), percent(bounds.unreliable_cv)
    fate = "Its figures are withheld." if bounds.withhold_unreliable else "Do not use it alone."
    return {
        "ok": f"The CV is at most {caution}.",
        "caution": f"The CV is over {caution} and at most {unreliable}. Quote it with its limits.",
        "unreliable": f"The CV is over {unreliable}, or there is none. {fate}",
    }


def withheld(release: Release) -> pd.Series:
    """Which estimates were blanked for the public, as opposed to never made."""
    rows = release.estimates
    blanked = (rows["flag"] == "unreliable") & rows["estimate"].isna()
    return blanked & release.study.release.withhold_unreliable


def edition(release: Release) -> str:
    """Such as "Release 3, 2026-05-01 14:30 UTC"; empty for a release that has neither."""
    parts = [f"Release {release.number}"] if release.number else []
    if release.created:
        parts.append(f"{pd.Timestamp(release.created):%Y-%m-%d %H:%M} UTC")
    return ", ".join(parts)
