"""A state's tables as the arrays of the farm survey estimators."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from estimators._arrays import Floats, Ints
from estimators._grouping import member
from estimators.design import Design
from estimators.errors import EstimationError
from tasks._covariates import area_column, covariate_table, design_matrix
from tasks._sample_design import declared_design, sample_of
from warehouse._analyses._variables import column_for
from warehouse._analyses.farm_survey import CellSizes, FarmSurvey
from warehouse._ids import area_key
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note
from warehouse._state_data import StateData


@dataclass(frozen=True)
class FarmInputs:
    settings: FarmSurvey
    data: StateData
    design: Design
    """With lone strata collapsed and controls applied."""

    @property
    def area(self) -> Ints:
        return sample_of(self.data).area

    @cached_property
    def declared(self) -> Design:
        return declared_design(sample_of(self.data))

    @cached_property
    def _strata(self) -> list[str]:
        """The key of each of the declared design's strata."""
        sample, design = sample_of(self.data), self.declared
        names = sample.stratum_names
        own = member(design.stratum, len(design.population), sample.stratum)
        return [names[h] if names else "" for h in own]

    @cached_property
    def cell_size(self) -> Floats | None:
        """(strata, areas) N_hd: the sampled strata in their order, then any others."""
        if self.settings.cells is not None:
            return self._read_cells(self.settings.cells)
        if self.data.size is None or len(self._strata) > 1:
            return None
        return self.data.size[None, :]

    def _read_cells(self, source: CellSizes) -> Floats:
        table, areas, file = self.data.tables["cells"], self.data.areas.index, source.path.name
        if not sample_of(self.data).stratum_names:
            remedy = "Give the sample's `stratum`, or leave `cells` out and give the areas' `size`."
            raise InputError(Problem("the sample has no strata to match", remedy, file))
        ids = zip(*(table[name].tolist() for name in source.stratum), strict=True)
        code, distinct = pd.factorize(pd.Series(list(ids), dtype=object))
        keys = [area_key(*map(str, id_)) for id_ in distinct]
        strata = pd.Index(list(dict.fromkeys([*self._strata, *keys])))
        cell = strata.get_indexer(keys)[code] * len(areas) + areas.get_indexer(table["area"])

        def named(cells: Ints) -> str:
            places = (divmod(int(c), len(areas)) for c in np.unique(cells))
            return listed(f"{areas[d]} in stratum {strata[h]}" for h, d in places).replace(
                "\x1f", "/"
            )

        if (twice := pd.Series(cell).duplicated().to_numpy()).any():
            fault = f"several rows give the cell of {named(cell[twice])}"
            raise InputError(Problem(fault, "Keep one row for each area and stratum.", file))
        size = np.zeros(len(strata) * len(areas))
        size[cell] = table[source.count]
        rows = np.bincount(self.declared.stratum * len(areas) + self.area, minlength=len(size))
        counted = np.isfinite(self.declared.population).all()
        if len(short := np.flatnonzero((rows > size) if counted else (rows > 0) & (size == 0))):
            fault = f"the sample has more rows than the population has units for {named(short)}"
            raise InputError(Problem(fault, "Add or correct the count.", file, column=source.count))
        return size.reshape(len(strata), len(areas))

    @property
    def units(self) -> Floats | None:
        """(areas,) N_d."""
        return self.data.size if self.cell_size is None else self.cell_size.sum(axis=0)

    def notes(self) -> list[Note]:
        """Warn where the known counts are not in the unit of the weights, or lack sample."""
        notes, units, weight = [], self.units, self.design.weight.sum()
        counted = {"d2"} if self.cell_size is not None else set()
        counted |= {"regression", "modified"} if self.settings.intercept else set()
        used = counted.intersection(self.settings.candidates)
        if used and units is not None and abs((ratio := units.sum() / weight) - 1) > 0.1:
            fault = (
                f"The weights add up to {weight:,.0f} but the areas' counts or sizes to "
                f"{units.sum():,.0f}."
            )
            remedy = "They must be in one unit: check `weight_scale`, `size` and `cells`."
            if self.settings.published in used and not 0.5 < ratio < 2:
                raise InputError(Problem(fault, remedy))
            notes.append(Note("sizes_disagree", f"{fault} {remedy}", "warning", ratio))
        if self.cell_size is not None and (missed := self.cell_size[len(self._strata) :]).any():
            message = (
                f"{missed.any(axis=1).sum():,} strata with {missed.sum():,.0f} units have no "
                "sample. D1 leaves them out, and D2 gives them their area's mean."
            )
            notes.append(Note("unsampled_strata", message, "warning", float(missed.sum())))
        return notes

    def auxiliary(self, variable: str, intercept: bool) -> tuple[Floats, Floats]:
        """(rows, p) values and (areas, p) totals, the intercept last."""
        values = sample_of(self.data).values
        pairs = self.settings.auxiliary.items()
        rows = [values[column_for(name, variable)].to_numpy(float) for name, _ in pairs]
        totals = [area_column(self.data, column_for(t, variable)).to_numpy(float) for _, t in pairs]
        if intercept:
            if self.units is None:
                raise EstimationError(
                    "An intercept needs each area's number of units. Give `cells` or the areas' "
                    "`size`, or set `intercept = false`."
                )
            rows, totals = [*rows, np.ones(len(self.area))], [*totals, self.units]
        return np.column_stack(rows), np.column_stack(totals)

    @cached_property
    def regions(self) -> Ints | None:
        name = self.settings.slope_by
        return None if name is None else pd.factorize(self.data.areas[name])[0]

    def covariates(self, variable: str) -> Floats:
        names = [column_for(name, variable) for name in self.settings.area_covariates]
        table = covariate_table(self.data, names)
        return design_matrix(table, self.settings.intercept).to_numpy(float)
