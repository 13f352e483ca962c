"""Covariate construction: derived columns, and indicators for text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from warehouse._problems import InputError, Problem, listed
from warehouse._state_data import StateData

INTERCEPT = "intercept"


def area_column(data: StateData, name: str) -> pd.Series:
    """An area column by name, built from its sources where the study derives it."""
    rule = data.derived.get(name)
    if rule is None:
        return data.areas[name]
    sources = data.areas[list(dict.fromkeys(rule.sum + rule.per))]
    with np.errstate(divide="ignore", invalid="ignore"):
        values = rule.scale * sources[list(rule.sum)].sum(axis=1, skipna=False)
        if rule.per:
            values = values / sources[list(rule.per)].sum(axis=1, skipna=False)
        values = values.clip(rule.floor, rule.cap)
        if rule.log:
            values = np.log(values)
    undefined = ~np.isfinite(values) & sources.notna().all(axis=1)
    if undefined.any():
        raise InputError(
            Problem(
                f"the derived column {name!r} is undefined for {listed(values.index[undefined])}",
                "Avoid a zero divisor, and give a positive `floor` before `log`.",
            )
        )
    return values.rename(name)


def covariate_table(data: StateData, names: Sequence[str]) -> pd.DataFrame:
    """The named columns in the order of the areas, text still as text."""
    columns = {name: area_column(data, name).array for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data.areas)))


def design_matrix(table: pd.DataFrame, intercept: bool) -> pd.DataFrame:
    """Numbers as they are, and text as indicators `column=value` against the first value."""
    columns = {INTERCEPT: np.ones(len(table))} if intercept else {}
    has_baseline = intercept
    for name, values in table.items():
        if pd.api.types.is_numeric_dtype(values):
            label = f"{name} (column)" if name in columns else str(name)
            columns[label] = values.to_numpy(float)
            continue
        for level in sorted(values.unique())[1 if has_baseline else 0 :]:
            columns[f"{name}={level}"] = (values == level).to_numpy(float)
        has_baseline = True
    return pd.DataFrame(columns, index=table.index)
