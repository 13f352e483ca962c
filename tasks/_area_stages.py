"""Stages of a single-variable model whose fit may cover one state or many.

Such a fit's tables have a `state` column, from which each state takes its own rows at the end.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats
from estimators.errors import EstimationError
from tasks._area_inputs import AreaInputs
from tasks._area_notes import AREA_NOTES
from tasks._benchmarking import Aggregation, finish
from tasks._covariates import covariate_table
from tasks._model import StateWork
from tasks._without_model import without_model
from warehouse._analyses._regression import Bounded
from warehouse._problems import listed
from warehouse._stage import Note, Stage
from warehouse._state_data import StateData


def complete_covariates(
    data: StateData, names: Sequence[str], factors: Sequence[str]
) -> pd.DataFrame:
    """The covariate table, with factors as text and no blank."""
    table = covariate_table(data, names)
    for name in names:
        if (blank := table[name].isna().to_numpy()).any():
            raise EstimationError(
                f"The covariate {name!r} is blank in {listed(data.areas.index[blank])}. "
                "Every area needs a value, sampled or not."
            )
        if name in factors or not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = table[name].astype(str)
    return table


def state_errors(
    inputs: AreaInputs,
    modelled: Floats,
    total_mse: Callable[[Floats], float],
    works: Sequence[StateWork],
) -> pd.DataFrame:
    """For each state, the errors that `finish` needs. `modelled` stands in for lost variances."""
    rows = []
    for work in works:
        weights = inputs.column("weight") * inputs.rows_of(work)
        variance = float(work.direct.state["variance"].iloc[0])
        own = inputs.sampled & (weights > 0)
        unmeasured = own & ~inputs.measured & ~inputs.exact
        if unmeasured.any() and not (inputs.settings.variable and variance > 0):
            # The direct figure's own variance is missing, or counts unknown variances as zero.
            whole = weights[own].sum() if inputs.settings.statistic == "mean" else 1
            spread = np.where(unmeasured, modelled, inputs.column("variance"))
            variance = float((weights[own] / whole) ** 2 @ spread[own])
        covered = weights * inputs.column("covered")
        rows.append((work.data.state, total_mse(weights), total_mse(covered), variance))
    return pd.DataFrame(rows, columns=["state", "mse", "covered_mse", "direct_variance"])


def notes_by_state(
    inputs: AreaInputs, works: Sequence[StateWork], cases: Mapping[str, Bools]
) -> pd.DataFrame:
    """For each code of `AREA_NOTES`, a note in every state that has such areas."""
    rows = []
    for work in works:
        for code, where in cases.items():
            if len(names := inputs.table["area"][where & inputs.rows_of(work)]):
                level, text = AREA_NOTES[code]
                message = text.replace("{}", listed(names))
                rows.append((work.data.state, code, message, level, float(len(names))))
    return pd.DataFrame(rows, columns=["state", "code", "message", "level", "value"])


def unmodelled_stage(inputs: AreaInputs, works: Sequence[StateWork], cause: str) -> Stage:
    """The pooled stage when even all states together cannot support the model."""
    variances = inputs.variances(with_regression=False)
    rows, total_mse = without_model(inputs, variances)
    errors = state_errors(inputs, variances.used, total_mse, works)
    cases = {
        "no_model": np.ones(len(rows), bool),
        "unsampled": ~inputs.sampled,
        "variance_modelled": inputs.unknown & ~inputs.measured & ~np.isnan(variances.used),
    }
    return Stage(
        areas=rows[rows["state"].isin(errors["state"])],
        state=errors,
        notes=(Note("pool_too_small", f"All states together cannot support the model. {cause}"),),
        extra={"notes": notes_by_state(inputs, works, cases)},
    )


def final_stage(work: StateWork, settings: Bounded, fitted: Stage, whole: Aggregation) -> Stage:
    """The state's rows of its own or the pooled fit, bounded and benchmarked."""

    def own(table: pd.DataFrame) -> pd.DataFrame:
        rows = table[table["state"] == work.data.state]
        return rows.drop(columns="state").reset_index(drop=True)

    rows = own(fitted.areas)
    predicted = Stage(rows, own(fitted.state), borrows=rows["method"].str.contains("_pooled").any())
    if predicted.areas["model"].isna().any():
        raise EstimationError(
            "No area of any state has a direct estimate. Check `direct` or the sample's ids."
        )
    stage = finish(work.data, settings, work.direct, predicted, whole)
    # A sample that found none of a thing cannot rule out that there is none, whatever the model.
    areas = stage.areas
    none_found = (areas["direct"] == 0) & ~(areas["direct_se"] > 0) & (areas["se"] > 0)
    areas.loc[none_found & (whole.least == 0), "lower"] = 0.0
    extra = {name: own(table) for name, table in fitted.extra.items()}
    notes = [Note(**row) for row in extra.pop("notes").to_dict("records")]
    return replace(stage, extra=extra, notes=(*notes, *stage.notes))
