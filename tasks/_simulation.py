"""Repeated sampling against a known truth: the code behind `evaluate` and the accuracy figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from warehouse._stage import Stage

_CELL = ["state", "area", "category"]


def against_truth(results: Mapping[str, Stage], truth: pd.DataFrame) -> pd.DataFrame:
    """One sample's released rows beside `truth`, a table of state, area, category and truth."""
    rows = pd.concat([stage.areas.assign(state=state) for state, stage in results.items()])
    return rows.merge(truth, on=_CELL, validate="one_to_one")


def error_terms(draws: Any) -> dict[str, Any]:
    """What each row adds to the measures; NaN where it adds nothing.

    `draws` maps estimate, se, lower, upper, direct and truth to arrays that broadcast together.
    """
    truth = draws["truth"]
    error, direct_error = draws["estimate"] - truth, draws["direct"] - truth
    slack = 1e-12 * (1 + np.abs(truth))
    return {
        "error": error,
        "squared": error**2,
        "paired": np.where(np.isnan(direct_error), np.nan, error**2),
        "direct": np.where(np.isnan(error), np.nan, direct_error**2),
        "truth": np.abs(truth),
        "claimed": draws["se"] ** 2,
        "with_claim": np.where(np.isnan(draws["se"]), np.nan, error**2),
        "covered": (draws["lower"] - slack <= truth) & (truth <= draws["upper"] + slack),
    }


def measures(mean: Any) -> dict[str, Any]:
    """The measures that `score` describes, from the means of `error_terms`."""
    return {
        "rmse": np.sqrt(mean["squared"]),
        "relative_rmse": np.sqrt(mean["squared"]) / mean["truth"],
        "rmse_to_direct": np.sqrt(mean["paired"] / mean["direct"]),
        "bias": mean["error"],
        "coverage": mean["covered"],
        "mse_bias": mean["claimed"] / mean["with_claim"] - 1,
    }


def score(draws: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """Accuracy over the stacked `against_truth` tables of many samples, in groups.

    `rmse_to_direct` compares the two on the rows that have a direct estimate. `relative_rmse` is
    the RMSE over the mean absolute truth. `mse_bias` is the mean estimated MSE over the true MSE,
    less 1. A row with no interval counts as not covered.
    """
    draws = draws.reset_index(drop=True)
    terms = pd.DataFrame(error_terms(draws))
    groups = terms.groupby([draws[name] for name in by] or np.zeros(len(terms)), observed=True)
    scores = pd.DataFrame({"estimates": groups["error"].count(), **measures(groups.mean())})
    return scores.reset_index(drop=not by)
