"""Makes what an analysis knows of the population true of the one that is simulated.

A regression estimator given the real totals of its auxiliary variables aims at the real
population, not at the sample that stands in for it, and would be scored against the wrong truth.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators._grouping import sums
from tasks._covariates import area_column
from tasks._evaluation.frame import Frame, stratum_name
from tasks._model import StateWork
from tasks._models import model_for
from tasks._sample_design import sample_of
from warehouse._analyses._variables import column_for
from warehouse._analyses.conservation_needs import ConservationNeeds
from warehouse._analyses.direct import Direct
from warehouse._analyses.farm_survey import CellSizes, FarmSurvey
from warehouse._analyses.unit_level import UnitLevelSettings
from warehouse._ingest.cells import natural_order
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis, StateTotals

_SAME_UNIT = 1.25


def for_simulation(settings: Analysis, data: StateData, own_strata: bool) -> Analysis:
    """The settings, less what refers to the real sample's strata or is computed only to show."""
    if isinstance(settings, FarmSurvey):
        cells = None
        if settings.cells or data.size is not None:
            cells = CellSizes(path=Path("cells"), id=("area",), stratum=("stratum",), count="count")
        update = {"estimator": settings.published, "compare": (), "cells": cells}
        return settings.model_copy(update=update)
    if isinstance(settings, ConservationNeeds) and not own_strata:
        return settings.model_copy(update={"collapse": ()})
    return settings


def with_design_tables(settings: Analysis, data: StateData, frame: Frame) -> StateData:
    """Unit counts for the simulation's strata, and categories that stay when a sample lacks one."""
    sample = sample_of(data)
    if isinstance(settings, FarmSurvey) and settings.cells:
        rows = {"area": data.areas.index[sample.area], "stratum": frame.stratum[sample.psu]}
        cells = pd.DataFrame(rows).assign(count=sample.weight).groupby(list(rows)).sum().round(9)
        cells = cells.reset_index().assign(stratum=lambda t: t["stratum"].map(stratum_name))
        return replace(data, tables={**data.tables, "cells": cells})
    if isinstance(settings, Direct):
        levels = {
            name: pd.CategoricalDtype(sorted(column.unique(), key=natural_order))
            for name, column in sample.values.items()
            if isinstance(column.dtype, pd.StringDtype)
        }
        return replace(data, sample=replace(sample, values=sample.values.astype(levels)))
    return data


def _area_totals(data: StateData, column: str | None = None) -> Floats:
    sample = sample_of(data)
    values = 1.0 if column is None else sample.values[column].to_numpy(float)
    return sums(sample.area, len(data.areas), sample.weight * values)


def _earlier_totals(settings: ConservationNeeds, data: StateData) -> dict[str, Floats]:
    """The earlier amounts, expanded as the inventory expands, wherever a total was given."""
    sample, columns = sample_of(data), {}
    direct = StateWork(model_for(settings), data, 0).direct.areas
    adjustment = direct["adjustment"].to_numpy()[:: len(settings.variables)]
    weight = sample.weight
    if settings.mapped and not settings.categories:
        weight = np.where(sample.values[settings.mapped] == "yes", 1.0, weight)
    for variable in settings.variables:
        before = sample.values[column_for(settings.before or "", variable)].fillna(0).to_numpy()
        name = column_for(settings.before_total or "", variable)
        total = adjustment * sums(sample.area, len(data.areas), weight * before)
        columns[name] = np.where(area_column(data, name).isna(), np.nan, total)
    return columns


def _known_columns(settings: Analysis, data: StateData) -> dict[str, Floats]:
    if isinstance(settings, Direct):
        return {total: _area_totals(data, name) for name, total in settings.calibrate.items()}
    if isinstance(settings, FarmSurvey):
        return {
            column_for(total, variable): _area_totals(data, column_for(name, variable))
            for name, total in settings.auxiliary.items()
            for variable in settings.variables
        }
    if isinstance(settings, UnitLevelSettings):
        weight = _area_totals(data)
        return {mean: _area_totals(data, n) / weight for n, mean in settings.covariates.items()}
    if isinstance(settings, ConservationNeeds) and settings.before:
        return _earlier_totals(settings, data)
    return {}


def with_own_totals(settings: Analysis, data: StateData) -> tuple[StateData, list[str]]:
    """The data with the population's own totals, and the names of those that the model leans on."""
    columns = _known_columns(settings, data)
    names, size, weight = list(columns), data.size, _area_totals(data)
    if size is not None and 1 / _SAME_UNIT < weight.sum() / size.sum() < _SAME_UNIT:
        if settings.needs_size() and not np.allclose(size, weight, rtol=0.01):
            names.append("size")
        size = weight
    if isinstance(settings, FarmSurvey) and settings.published == "d2":
        names.append("cells")
    derived = {name: rule for name, rule in data.derived.items() if name not in columns}
    areas = data.areas.copy()
    for name, values in columns.items():
        areas[name] = values
    return replace(data, areas=areas, size=size, derived=derived), names


def with_own_benchmark(totals: StateTotals, data: StateData, truth: pd.DataFrame) -> StateData:
    """`truth` has the state's category and truth, which become its exact benchmark."""
    table = pd.DataFrame({totals.total: truth["truth"].to_numpy()})
    if totals.category:
        table[totals.category] = truth["category"].to_numpy()
    if totals.se:
        table[totals.se] = 0.0
    return replace(data, tables={**data.tables, "benchmark_totals": table})
