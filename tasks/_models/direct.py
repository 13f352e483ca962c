"""Direct estimates by area and state."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators import direct
from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import uniform
from estimators._survey_limits import Limits, count_limits, share_limits, t_limits
from estimators.calibration import Margin, calibrate, rake
from estimators.design import Design
from estimators.direct import DirectEstimates
from estimators.replication import ReplicateWeights
from tasks._covariates import area_column
from tasks._design_rows import Figures, amount_limits, area_rows, limit_notes, state_rows
from tasks._direct import area_note, sample_amounts, support_notes
from tasks._model import Model, StateWork
from tasks._sample_design import margins_of, replicate_weights, sample_of, taylor_design
from warehouse._analyses.direct import Direct
from warehouse._ingest.cells import natural_order
from warehouse._problems import listed
from warehouse._stage import Note, Stage
from warehouse._state_data import Sample, StateData


@dataclass(frozen=True)
class _Block:
    """The results for one categorical variable, or for all amounts."""

    labels: list[str]
    areas: Figures
    state: Figures
    support: direct.AreaSupport
    notes: list[Note]


def _figures(result: DirectEstimates, limits: Limits) -> Figures:
    return Figures(result.estimate, result.variance, result.estimate, limits)


def _is_controlled(sample: Sample, category: Ints) -> bool:
    """Whether the variable is itself a control, so that its totals can be exact."""
    return any(uniform(c.cell, len(c.totals), category).all() for c in sample.controls)


def _category_limits(result: DirectEstimates, as_total: bool, controlled: bool) -> Limits:
    support, estimate, variance = result.support, result.estimate, result.variance
    df, psus = support.df[:, None], support.psus[:, None].astype(float)
    weight = np.where(support.weight > 0, support.weight, np.nan)[:, None]
    scale = weight if as_total else np.ones_like(weight)
    share = estimate / scale
    limits = share_limits(share, variance / scale**2, df, psus).times(scale)
    if as_total:
        limits = count_limits(estimate, variance, df).where((variance > 0) & (share > 0), limits)
    inside = (share > 1e-9) & (share < 1 - 1e-9)
    exact: Bools = (variance == 0) & (support.complete[:, None] | (controlled & inside))
    # Negative regression weights can put a share outside [0, 1].
    plain = exact | (share < -1e-9) | (share > 1 + 1e-9)
    return t_limits(estimate, variance, df, exact, False).where(plain, limits)


def _only(figures: Figures, column: slice) -> Figures:
    limits = Limits(*(array[:, column] for array in vars(figures.limits).values()))
    estimate = figures.estimate[:, column]
    return Figures(estimate, figures.direct_variance[:, column], estimate, limits)


class DirectModel(Model[Direct]):
    def _weights(self, data: StateData) -> tuple[ReplicateWeights | Design, list[Note]]:
        settings, sample = self.settings, sample_of(data)
        if not settings.taylor:
            return replicate_weights(data, settings.finite_correction)
        design, notes = taylor_design(sample, settings.finite_correction)
        margins = margins_of(sample)
        if not settings.calibrate or not len(sample.weight):
            return rake(design, margins), notes
        if not margins and data.size is not None:
            margins = [Margin(np.zeros(len(sample.weight), np.int64), data.size.sum(keepdims=True))]
        totals = np.array([area_column(data, name).sum() for name in settings.calibrate.values()])
        auxiliary = sample.values[list(settings.calibrate)].to_numpy(float)
        design = calibrate(design, auxiliary, totals, margins)
        if negative := int(np.sum(design.weight < 0)):
            message = f"Calibration made {negative:,} weights negative. Use fewer known totals."
            notes.append(Note("negative_weights", message, "warning", negative))
        return design, notes

    def _by_category(
        self, data: StateData, weights: ReplicateWeights | Design, name: str
    ) -> _Block:
        settings, sample = self.settings, sample_of(data)
        column = sample.values[name]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(pd.CategoricalDtype(sorted(column.unique(), key=natural_order)))
        levels = [str(level) for level in column.cat.categories] or [""]
        category = column.cat.codes.to_numpy(np.int64)
        as_total = settings.statistic == "total"
        estimator = direct.category_totals if as_total else direct.shares
        result = estimator(weights, sample.area, len(data.areas), category, len(levels))
        assert result.overall is not None
        controlled = _is_controlled(sample, category)
        several = len(settings.variable) > 1
        if settings.codes:
            shown, labels = slice(0, 1), [name if several else ""]
        else:
            shown, labels = slice(None), [f"{name}={k}" if several else k for k in levels]
        areas, state = (
            _only(_figures(part, _category_limits(part, as_total, controlled)), shown)
            for part in (result, result.overall)
        )
        counts = np.bincount(category, minlength=len(levels))[shown]
        notes = []
        if len(category) and not counts.all():
            unseen = listed(label or name for label, n in zip(labels, counts, strict=True) if not n)
            message = f"No sample row is in {unseen}: the estimates are zero, with an upper limit."
            notes.append(Note("empty_category", message, "warning", float(np.sum(counts == 0))))
        return _Block(labels, areas, state, result.support, notes)

    def _amounts(
        self, data: StateData, weights: ReplicateWeights | Design, names: list[str]
    ) -> _Block:
        settings, sample = self.settings, sample_of(data)
        values = np.array([sample_amounts(sample, name) for name in names]).T
        place = (weights, sample.area, len(data.areas), values)
        notes = []
        if settings.denominator:
            denominator = sample_amounts(sample, settings.denominator)
            result = direct.ratios(*place, denominator)
            undefined = (result.support.psus > 0) & np.isnan(result.estimate[:, 0])
            message = "The denominator adds up to zero in {}, so there is no ratio."
            notes = area_note(data, "zero_denominator", undefined, message)
            values = values * np.sign(denominator)[:, None]
        else:
            result = (direct.totals if settings.statistic == "total" else direct.means)(*place)
        assert result.overall is not None
        areas = _figures(result, self._amount_limits(result, values, exact=np.zeros(1, bool)))
        known = np.isin(names, list(settings.calibrate))
        state = _figures(result.overall, self._amount_limits(result.overall, values, known))
        labels = names if len(settings.variable) > 1 else [""]
        return _Block(labels, areas, state, result.support, notes)

    def _amount_limits(self, result: DirectEstimates, values: Floats, exact: Bools) -> Limits:
        statistic, support = self.settings.statistic, result.support
        whole = {"total": support.weight, "mean": np.ones_like(support.weight)}.get(statistic)
        limits = amount_limits(result.estimate, result.variance, support, values, whole)
        binary = ((values == 0) | (values == 1)).all(axis=0) & values.any(axis=0)
        if statistic != "ratio" and binary.any():
            limits = _category_limits(result, statistic == "total", False).where(binary, limits)
        exact = exact & (result.variance == 0)
        fixed = t_limits(result.estimate, result.variance, support.df[:, None], exact, False)
        return fixed.where(exact, limits)

    def direct(self, work: StateWork) -> Stage:
        data, settings = work.data, self.settings
        values = sample_of(data).values
        weights, notes = self._weights(data)
        amounts = [
            name
            for name in settings.variable
            if settings.statistic == "ratio" or pd.api.types.is_numeric_dtype(values[name])
        ]
        blocks = [self._amounts(data, weights, amounts)] if amounts else []
        blocks += [
            self._by_category(data, weights, n) for n in settings.variable if n not in amounts
        ]
        notes += support_notes(data, blocks[0].support)
        for block in blocks:
            notes += block.notes + limit_notes(data, block.areas, block.support.estimable)
        rows = pd.concat([area_rows(data, b.labels, b.areas, "direct") for b in blocks])
        position = data.areas.index.get_indexer(rows["area"])
        if settings.statistic == "proportion":
            size = blocks[0].support.weight if data.size is None else data.size
            rows["acres"] = rows["estimate"].to_numpy() * size[position]
        return Stage(
            areas=rows.iloc[np.argsort(position, kind="stable")].reset_index(drop=True),
            state=pd.concat([state_rows(b.labels, b.state) for b in blocks], ignore_index=True),
            notes=tuple(dict.fromkeys(notes)),
        )

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        return Stage(work.direct.areas, work.direct.state)


MODEL = DirectModel
