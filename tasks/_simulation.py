"""Repeated sampling against a known truth: the code behind `evaluate` and the accuracy figures."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from warehouse._stage import Stage

_CELL = ["state", "area", "category"]


def against_truth(results: Mapping[str, Stage], truth: pd.DataFrame) -> pd.DataFrame:
    """One sample's released rows beside `truth`, a table of state, area, category and truth."""
    rows = pd.concat([stage.areas.assign(state=state) for state, stage in results.items()])
    return rows.merge(truth, on=_CELL, validate="one_to_one")


def score(draws: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """Accuracy over the stacked `against_truth` tables of many samples, in groups.

    `rmse_to_direct` compares the two on the rows that have a direct estimate. `relative_rmse` is
    the RMSE over the mean absolute truth. `mse_bias` is the mean estimated MSE over the true MSE,
    less 1. A row with no interval counts as not covered.
    """
    error = draws["estimate"] - draws["truth"]
    direct_error = draws["direct"] - draws["truth"]
    slack = 1e-12 * (1 + draws["truth"].abs())
    terms = pd.DataFrame(
        {
            "error": error,
            "squared": error**2,
            "paired": (error**2).where(direct_error.notna()),
            "direct": (direct_error**2).where(error.notna()),
            "truth": draws["truth"].abs(),
            "claimed": draws["se"] ** 2,
            "with_claim": (error**2).where(draws["se"].notna()),
            "covered": draws["truth"].between(draws["lower"] - slack, draws["upper"] + slack),
        }
    ).reset_index(drop=True)
    keys = [draws[name].reset_index(drop=True) for name in by] or np.zeros(len(terms))
    groups = terms.groupby(keys, observed=True)
    mean = groups.mean()
    scores = pd.DataFrame(
        {
            "estimates": groups["error"].count(),
            "rmse": np.sqrt(mean["squared"]),
            "relative_rmse": np.sqrt(mean["squared"]) / mean["truth"],
            "rmse_to_direct": np.sqrt(mean["paired"] / mean["direct"]),
            "bias": mean["error"],
            "coverage": mean["covered"],
            "mse_bias": mean["claimed"] / mean["with_claim"] - 1,
        }
    )
    return scores.reset_index(drop=not by)
