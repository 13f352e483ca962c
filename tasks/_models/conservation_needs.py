"""The Conservation Needs Inventory: expansion or ratio estimates, then the blend."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators._grouping import member, summing, sums, uniform
from estimators._survey_limits import Limits, t_limits, typical_size, unseen_limits
from estimators.conservation_needs import (
    Inventory,
    blend,
    combined_ratio,
    expansion,
    inventory,
    squared_bias,
    variance_ratio,
)
from estimators.direct import AreaSupport
from tasks._covariates import area_column
from tasks._design_rows import (
    Figures,
    amount_limits,
    area_rows,
    cell_index,
    empty_stage,
    limit_notes,
    state_rows,
    variable_table,
)
from tasks._direct import area_note, support_notes
from tasks._model import Model, StateWork
from tasks._sample_design import declared_design, sample_of, stratum_labels
from warehouse._analyses._variables import column_for
from warehouse._analyses.conservation_needs import ConservationNeeds
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note, Parameter, Stage
from warehouse._state_data import StateData

_AREAS_FOR_OWN_BIAS = 8
_AREAS_FOR_ANY_BIAS = 3
_USUAL_ADJUSTMENT = 1.25


def _prepared(settings: ConservationNeeds, data: StateData) -> tuple[Inventory, Floats]:
    """The inventory, and each area's number of units in the frame."""
    sample, areas = sample_of(data), len(data.areas)
    design = declared_design(sample)
    strata, stratum = len(design.population), design.stratum
    # A unit's rows, such as its soil separations, share its weight; points divide it.
    unit_rows = 1 if settings.categories else np.bincount(design.psu)[design.psu]
    units = sums(stratum, strata, design.weight / unit_rows)
    if settings.mapped:
        mapped = (sample.values[settings.mapped] == "yes").to_numpy(bool)
        if not (alike := uniform(stratum, strata, mapped)).all():
            named = stratum_labels(sample, member(stratum, strata, sample.stratum)[~alike])
            fault = f"only some rows of the strata {named} are marked as mapped"
            remedy = "Mark all of a stratum's rows, or none."
            raise InputError(Problem(fault, remedy, column=settings.mapped))
        measured = member(stratum, strata, mapped)
        if not settings.categories:
            units = np.where(measured & np.isfinite(design.population), design.population, units)
        population = np.where(measured, design.sampled, design.population)
        weight = design.weight if settings.categories else np.where(mapped, 1.0, design.weight)
        design = replace(design, weight=weight, population=population)
    group = None
    if settings.collapse:
        keys = list(settings.collapse)
        group = sample.values.groupby(keys, dropna=False).ngroup().to_numpy(np.int64)
        # A stratum with no group stays alone, and so is paired in the usual way.
        group = np.where(sample.values[keys].isna().any(axis=1), len(group) + stratum, group)
    prepared = inventory(design, sample.area, areas, group, settings.collapsed_variance)
    return prepared, sums(member(stratum, strata, sample.area), areas, units)


def _support(sample: Inventory) -> AreaSupport:
    weight = sums(sample.area, len(sample.df), sample.weight)
    complete = sample.covered & (sample.sampled_units == 0)
    psus = np.maximum(sample.sampled_units, complete) * sample.covered
    return AreaSupport(weight, psus, sample.df, complete | (psus > 1), complete)


class ConservationNeedsModel(Model[ConservationNeeds]):
    def _columns(self, data: StateData, template: str | None, default: float = np.nan) -> Floats:
        """(areas, variables) values of an area setting."""
        variables = self.settings.variables
        if template is None:
            return np.full((len(data.areas), len(variables)), default)
        names = [column_for(template, variable) for variable in variables]
        return np.column_stack([area_column(data, name).to_numpy(float) for name in names])

    def _adjustment(self, data: StateData, units: Floats) -> tuple[Floats, list[Note]]:
        settings = self.settings
        if settings.land_area is None:
            return np.ones(len(units)), []
        frame = np.where(units > 0, settings.unit_size * units, np.nan)
        factor = area_column(data, settings.land_area).to_numpy(float) / frame
        unusual = (factor > _USUAL_ADJUSTMENT) | (factor < 1 / _USUAL_ADJUSTMENT)
        message = (
            "The strata of {} differ from the census land area by more than a fifth. Check "
            "`unit_size`, and that no stratum is missing from the sample."
        )
        return factor, area_note(data, "large_adjustment", unusual, message)

    def _before(self, data: StateData, variable: str, total: Floats) -> Floats:
        sample = sample_of(data)
        name = column_for(self.settings.before or "", variable)
        values = sample.values[name].to_numpy(float)
        if (lacking := np.isnan(values) & ~np.isnan(total[sample.area])).any():
            areas = listed(data.areas.index[np.unique(sample.area[lacking])])
            fault = f"the earlier amount is missing in {areas}, where an earlier total is given"
            raise InputError(Problem(fault, "Fill it in, or leave the total blank.", column=name))
        return np.nan_to_num(values)

    def direct(self, work: StateWork) -> Stage:
        """The expansion, and as `random` the ratio estimate wherever there is one."""
        data, settings, labels = work.data, self.settings, self.settings.labels
        sample = sample_of(data)
        if not sample.weight.any():
            return Stage()
        prepared, units = _prepared(settings, data)
        factor, notes = self._adjustment(data, units)
        notes += support_notes(data, _support(prepared))
        if sample.controls or sample.replicates is not None:
            message = "This model uses the design weights, without `controls` or `replicates`."
            notes.append(Note("design_weights_only", message, "warning"))
        before_total = self._columns(data, settings.before_total)
        frames = []
        for k, values in enumerate(variable_table(sample, settings).T):
            direct = expansion(prepared, values, factor)
            before = np.zeros(len(values))
            if settings.before:
                before = self._before(data, settings.variables[k], before_total[:, k])
            ratio = combined_ratio(prepared, values, before, before_total[:, k])
            updated = ~np.isnan(ratio.estimate)
            columns = {
                "direct": direct.estimate,
                "variance": direct.variance,
                "direct_bound": direct.variance_bound,
                "updated": updated,
                "random": np.where(updated, ratio.estimate, direct.estimate),
                "random_variance": np.where(updated, ratio.variance, direct.variance),
                "random_bound": np.where(updated, ratio.variance_bound, direct.variance_bound),
                "before": before_total[:, k],
                "t": ratio.t,
                "p_value": ratio.p_value,
            }
            frames.append(pd.DataFrame({**columns, "units": units, "adjustment": factor}))
            message = "The sample of {} has none of the earlier amount, so the expansion is used."
            missed = ~np.isnan(before_total[:, k]) & prepared.covered & ~updated
            notes += [
                replace(n, category=labels[k]) for n in area_note(data, "no_ratio", missed, message)
            ]
        table = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
        return Stage(areas=table.assign(**cell_index(data, labels)), notes=tuple(notes))

    def _grid(self, work: StateWork, column: str) -> np.ndarray:
        return work.direct.areas[column].to_numpy().reshape(len(work.data.areas), -1)

    def _nonrandom_variance(self, work: StateWork) -> Floats:
        data, settings = work.data, self.settings
        if settings.nonrandom_share is None:
            return self._columns(data, settings.nonrandom_variance)
        prepared, units = _prepared(settings, data)
        frame = prepared.collapsed
        if np.isfinite(frame.population).all():
            home = member(frame.stratum, len(frame.population), prepared.area)
            units = sums(home, len(units), frame.population * (frame.correction > 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            share = self._columns(data, settings.nonrandom_share)
            ratio = variance_ratio((prepared.sampled_units / units)[:, None], share)
            return np.where(np.isfinite(ratio), ratio, np.nan) * self._grid(work, "variance")

    def fit(self, work: StateWork) -> Stage:
        """The differences between the two sources, from which the bias is estimated."""
        data, settings = work.data, self.settings
        if not settings.estimates_bias or work.direct.areas.empty:
            return Stage()
        variance = self._grid(work, "random_variance") + self._nonrandom_variance(work)
        variance = variance - 2 * self._columns(data, settings.covariance, 0.0)
        difference = self._columns(data, settings.nonrandom) - self._grid(work, "random")
        columns = {
            "difference": difference,
            "variance": variance,
            "size": self._grid(work, "units"),
        }
        table = pd.DataFrame({name: grid.ravel() for name, grid in columns.items()})
        table = table.assign(category=cell_index(data, settings.labels)["category"]).dropna()
        counts = table["category"].value_counts()
        return Stage(areas=table, borrows=bool((counts < _AREAS_FOR_OWN_BIAS).any()))

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        return Stage(areas=pd.concat([w.fit.areas for w in states if not w.fit.areas.empty]))

    def _squared_bias(self, work: StateWork, pooled: Stage | None) -> tuple[Floats, Stage]:
        """(areas, variables) B^2, with its parameters and notes."""
        settings = self.settings
        if settings.bias_ratio is not None:
            return settings.bias_ratio * self._grid(work, "random_variance"), Stage()
        bias = self._columns(work.data, settings.squared_bias)
        notes, parameters = [], []
        for k, label in enumerate(settings.labels if settings.estimates_bias else ()):
            rows = work.fit.areas[work.fit.areas["category"] == label]
            if pooled is not None and 0 < len(rows) < _AREAS_FOR_OWN_BIAS:
                own, rows = len(rows), pooled.areas[pooled.areas["category"] == label]
                message = f"The bias is estimated from {len(rows)} areas of all states."
                notes += [Note("pooled_bias", message, category=label)] if len(rows) > own else []
            if len(rows) < _AREAS_FOR_ANY_BIAS:
                continue
            moment, se = squared_bias(
                *(rows[c].to_numpy() for c in ("difference", "variance", "size"))
            )
            # A moment estimate near zero would give a biased source nearly all the weight.
            used = max(moment, se)
            bias[:, k] = used * self._grid(work, "units")[:, k] ** 2
            parameters.append(Parameter("squared_bias_per_unit", used, se, label))
        return bias, Stage(parameters=tuple(parameters), notes=tuple(notes))

    def _blended(
        self, work: StateWork, pooled: Stage | None
    ) -> tuple[Floats, Floats, Floats, Stage]:
        """Estimates, their MSE and the random source's weight, with parameters and notes."""
        data, settings = work.data, self.settings
        random, variance = self._grid(work, "random"), self._grid(work, "random_variance")
        other = self._columns(data, settings.nonrandom)
        bias, found = self._squared_bias(work, pooled)
        mse = self._nonrandom_variance(work) + bias
        usable = ~np.isnan(other + mse) & (variance > 0)
        covariance = np.where(usable, self._columns(data, settings.covariance, 0.0), 0.0)
        mixed = blend(random, variance, other, mse, covariance)
        message = (
            "The non-random total of {} is not used: the blend needs a positive sampling variance, "
            "and a bias that is given or can be estimated from three areas."
        )
        unused = np.asarray((~np.isnan(other) & ~usable).any(axis=1))
        notes = (*found.notes, *area_note(data, "not_blended", unused, message))
        return (
            np.where(usable, mixed.estimate, random),
            np.where(usable, mixed.mse, variance),
            np.where(usable, mixed.random_weight, np.nan),
            replace(found, notes=notes),
        )

    def _limits(
        self, work: StateWork, prepared: Inventory, estimate: Floats, mse: Floats
    ) -> Limits:
        """Student's limits or, where no unit showed the amount or a change, limits by count."""
        settings, sample, support = self.settings, sample_of(work.data), _support(prepared)
        values = variable_table(sample, settings)
        limits = amount_limits(estimate, mse, support, values, None)
        frame, updated = prepared.collapsed, self._grid(work, "updated")
        # A mapped row may hold a whole stratum, and so says nothing of a typical unit.
        drawn = frame.correction[frame.stratum] > 0
        full = self._grid(work, "adjustment") * typical_size(values[drawn])
        if settings.before:
            change = values - sample.values[settings.columns_for(settings.before)].to_numpy(float)
            change = np.nan_to_num(change)
            full = np.where(updated, typical_size(change[drawn]), full)
            values = np.where(updated[sample.area], change, values)
        adder = summing(sample.area, len(estimate), prepared.weight * drawn)
        unseen = (adder @ np.abs(values) == 0) & (mse == 0) & ~support.complete[:, None]
        full = full * adder.sum(axis=1)[:, None]
        by_count = unseen_limits(estimate, support.psus[:, None], full, updated)
        return by_count.where(unseen, limits)

    def _state(self, work: StateWork, estimate: Floats, support: AreaSupport) -> Figures:
        def summed(column: str) -> Floats:
            return np.nansum(self._grid(work, column), axis=0, keepdims=True)

        total = np.nansum(estimate, axis=0, keepdims=True)
        # The areas' biases may all point one way, so the blend's whole shift counts as error.
        mse = summed("random_bound") + (total - summed("random")) ** 2
        sampled = (support.psus > 0) & ~support.complete
        known = np.where(support.psus[sampled].sum() == 1, np.nan, 1.0)
        df, exact = np.array(max(support.df[sampled].sum(), 1)), np.array(not sampled.any())
        nonnegative = np.asarray((variable_table(sample_of(work.data), self.settings) >= 0).all(0))
        limits = t_limits(total, known * mse, df, exact, nonnegative)
        return Figures(summed("direct"), known * summed("direct_bound"), total, limits)

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        data, settings, labels = work.data, self.settings, self.settings.labels
        if work.direct.areas.empty:
            return empty_stage(data, labels)
        prepared = _prepared(settings, data)[0]
        support = _support(prepared)
        estimate, mse, weight, found = self._blended(work, pooled)
        limits = self._limits(work, prepared, estimate, mse)
        areas = Figures(self._grid(work, "direct"), self._grid(work, "variance"), estimate, limits)
        method = np.where(self._grid(work, "updated"), "ratio", "expansion").astype(object)
        method[support.complete] = "mapped"
        method[~np.isnan(weight)] += "_blend"
        return Stage(
            areas=area_rows(data, labels, areas, method),
            state=state_rows(labels, self._state(work, estimate, support)),
            parameters=found.parameters,
            notes=(*found.notes, *limit_notes(data, areas, support.estimable)),
            extra=self._extra(work, weight, support),
        )

    def _extra(
        self, work: StateWork, weight: Floats, support: AreaSupport
    ) -> dict[str, pd.DataFrame]:
        table, extra = work.direct.areas, {}
        keys = table[["area", "category"]]
        if self.settings.before:
            extra["change_test"] = keys.assign(
                before=table["before"],
                after=table["random"],
                change=table["random"] - table["before"],
                se=np.sqrt(table["random_variance"].where(table["t"].notna())),
                t=table["t"],
                df=np.repeat(support.df, weight.shape[1]),
                p_value=table["p_value"],
            )[table["updated"]]
        if self.settings.nonrandom:
            extra["blend"] = keys.assign(
                random=table["random"],
                random_se=np.sqrt(table["random_variance"]),
                nonrandom=self._columns(work.data, self.settings.nonrandom).ravel(),
                random_weight=weight.ravel(),
            )[~np.isnan(weight.ravel())]
        return {name: frame.reset_index(drop=True) for name, frame in extra.items()}


MODEL = ConservationNeedsModel
