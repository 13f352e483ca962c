"""From the states' tables to the estimator's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats
from estimators._regression import independent_columns
from estimators._variance_function import variance_function
from estimators.two_level import Areas, Structure
from tasks._benchmarking import area_weights, sampled_areas
from tasks._covariates import area_column, covariate_table, design_matrix
from tasks._model import StateWork
from warehouse._analyses.two_level import TwoLevelSettings, Variant
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Stage

_COVARIATE = "x:"  # keeps the user's column names apart from ours
_OWN_VARIANCES = 3
"""With fewer known variances, a state takes its variance function from the whole study."""


def covariate_stage(work: StateWork, settings: TwoLevelSettings) -> Stage:
    data = work.data
    table = covariate_table(data, settings.terms)
    scale = np.full(len(table), np.nan)
    if settings.effect_scale:
        scale = area_column(data, settings.effect_scale).to_numpy(float)
    rules = [(settings.effect_scale, scale, "`effect_scale` must be zero or more.")]
    if settings.has_lognormal:
        remedy = "The log-normal model takes its logarithm: correct it, or list it in `unlogged`."
        rules += [(name, table[name].to_numpy(), remedy) for name in _logged(table, settings)]
    problems = [
        Problem(f"it is negative in {listed(data.areas.index[values < 0])}", remedy, column=name)
        for name, values, remedy in rules
        if (values < 0).any()
    ]
    if problems:
        raise InputError(*problems)
    columns = {
        "area": data.areas.index.array,
        "scale": scale,
        "size": np.nan if data.size is None else data.size,
        "weight": area_weights(data, work.direct, settings.statistic),
    }
    return Stage(pd.DataFrame(columns | {f"{_COVARIATE}{k}": v for k, v in table.items()}))


def _logged(table: pd.DataFrame, settings: TwoLevelSettings) -> list[str]:
    numeric = [name for name in settings.terms if pd.api.types.is_numeric_dtype(table[name])]
    return [name for name in numeric if name not in settings.unlogged]


@dataclass(frozen=True)
class StateRows:
    """What the model reads of one state. Arrays have one entry an area."""

    name: str
    direct: Floats
    variance: Floats
    known: Bools
    """Whether a direct estimate has a variance that can be used as it is."""
    n: Floats
    scale: Floats
    size: Floats
    weight: Floats
    covariates: pd.DataFrame

    @classmethod
    def of(cls, work: StateWork, settings: TwoLevelSettings) -> "StateRows":
        given, table = work.direct.areas, work.covariates.areas
        direct = np.where(sampled_areas(work.direct), given["direct"].to_numpy(float), np.nan)
        variance = given["variance"].to_numpy(float)
        usable = variance >= 0 if settings.zero_variances == "exact" else variance > 0
        covariates = {name: table[_COVARIATE + name] for name in settings.terms}
        return cls(
            work.data.state,
            direct,
            variance,
            usable & ~np.isnan(direct),
            given["n"].to_numpy(float),
            table["scale"].to_numpy(float),
            table["size"].to_numpy(float),
            table["weight"].to_numpy(float),
            pd.DataFrame(covariates, index=table.index),
        )

    @property
    def sampled(self) -> Bools:
        return ~np.isnan(self.direct)

    @property
    def median(self) -> float:
        return float(np.median(self.direct[self.sampled])) if self.sampled.any() else np.nan

    def is_minor(self, settings: TwoLevelSettings) -> bool:
        return self.median <= settings.major_crop


@dataclass(frozen=True)
class Design:
    """The states' arrays, with the same columns in each."""

    terms: tuple[str, ...]
    states: tuple[Areas, ...]
    structure: Structure
    dropped: dict[str, bool]
    """Terms that the earlier ones determine in the sampled areas, and whether in all areas."""


def _floored_scales(states: Sequence[StateRows], floor: float) -> list[Floats]:
    overall = np.concatenate([rows.scale for rows in states]).mean()
    if not overall > 0:
        return [np.ones(len(rows.scale)) for rows in states]
    return [np.maximum(rows.scale, floor * (rows.scale.mean() or overall)) for rows in states]


def _log_with_zeros(values: Floats, everywhere: Floats) -> Floats:
    """A zero counts as half the least positive value in its state, or else in the study."""
    least = next((v[v > 0].min() for v in (values, everywhere) if v.any()), 2.0)
    return np.log(np.where(values > 0, values, least / 2))


def _covariates(
    states: Sequence[StateRows], variant: Variant, settings: TwoLevelSettings
) -> pd.DataFrame:
    table = pd.concat([rows.covariates for rows in states], ignore_index=True)
    logged = _logged(table, settings) if variant.lognormal else []
    for name in logged:
        everywhere = table[name].to_numpy(float)
        table[name] = np.concatenate(
            [_log_with_zeros(rows.covariates[name].to_numpy(float), everywhere) for rows in states]
        )
    matrix = design_matrix(table, settings.intercept)
    return matrix.rename(columns={name: f"log({name})" for name in logged})


def _variances(
    states: Sequence[StateRows], scales: Sequence[Floats], settings: TwoLevelSettings
) -> list[Floats]:
    """Known variances, with a variance function's for the rest; NaN where none can be fitted."""
    state = np.repeat(np.arange(len(states)), [len(rows.direct) for rows in states])
    given, known, sampled, n, size = (
        np.concatenate([getattr(rows, name) for rows in states])
        for name in ("variance", "known", "sampled", "n", "size")
    )
    mean = settings.statistic == "mean"
    candidates = [(n, -1.0 if mean else 0.0), (np.concatenate(scales), 0.0 if mean else 1.0)]
    candidates += [] if settings.effect_scale else [(size, 0.0 if mean else 1.0)]
    usable = [(values, power) for values, power in candidates if (values[sampled] > 0).all()]
    predictors = np.column_stack([values for values, _ in usable])
    prior = np.array([power for _, power in usable])
    variance, informative = np.where(known, given, np.nan), known & (given > 0)
    for h in np.unique(state[sampled & ~known]):
        own = informative & (state == h)
        source = own if own.sum() >= _OWN_VARIANCES else informative
        if source.any():
            wanted = sampled & ~known & (state == h)
            function = variance_function(given[source], predictors[source], prior)
            variance[wanted] = function(predictors[wanted])
    return [variance[state == h] for h in range(len(states))]


def design_of(states: Sequence[StateRows], variant: Variant, settings: TwoLevelSettings) -> Design:
    """The arrays of one state alone, or of all. An area that can get no variance is unsampled."""
    scales = _floored_scales(states, settings.scale_floor)
    variances = _variances(states, scales, settings)
    matrix = _covariates(states, variant, settings)
    x = matrix.to_numpy(float)
    kept = independent_columns(x[~np.isnan(np.concatenate(variances))])
    distinct = independent_columns(x)
    blocks = np.split(x[:, kept], np.cumsum([len(rows.direct) for rows in states])[:-1])
    # A log-normal value's variance is already proportional to its square.
    power = variant.alpha - 2 if variant.lognormal else variant.alpha
    return Design(
        terms=tuple(matrix.columns[kept]),
        states=tuple(
            Areas(np.where(np.isnan(v), np.nan, rows.direct), v, z, s**power, rows.weight)
            for rows, v, z, s in zip(states, variances, blocks, scales, strict=True)
        ),
        structure=structure_of(variant, settings),
        dropped={matrix.columns[j]: not distinct[j] for j in np.flatnonzero(~kept)},
    )


def structure_of(variant: Variant, settings: TwoLevelSettings) -> Structure:
    return Structure(variant.lognormal, settings.e_step == "imputation", settings.imputations)
