"""Turns analyses into trials, and groups the trials that estimate the same thing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimators._arrays import Ints
from estimators.errors import EstimationError
from tasks._evaluation.frame import area_facts
from tasks._evaluation.known_totals import (
    for_simulation,
    with_design_tables,
    with_own_benchmark,
    with_own_totals,
)
from tasks._evaluation.plan import Plan
from tasks._evaluation.reading import Population
from tasks._evaluation.trials import Trial, direct_counterpart, truth_of
from warehouse._analyses.composition import Composition
from warehouse._analyses.direct import Direct
from warehouse._analyses.multinomial import Multinomial
from warehouse._problems import InputError
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis


@dataclass(frozen=True)
class Entry:
    """A trial's part in a comparison."""

    trial: Trial
    positions: Ints
    """Where the quantity's cells are among the trial's."""
    added: bool = False
    """Whether the evaluation brought it in, and the study does not have it."""


@dataclass(frozen=True)
class Quantity:
    """One variable, or the categories of one, and the methods that estimate it."""

    name: str
    cells: pd.DataFrame
    entries: list[Entry]
    """The direct estimator first."""


def _trial(
    population: Population, settings: Analysis, states: list[StateData], plan: Plan
) -> Trial:
    settings = for_simulation(settings, states[0], population.strata == "study")
    prepared, tables, restated = [], [], []
    for data, frame in zip(states, population.frames, strict=True):
        data = with_design_tables(settings, data, frame)
        if plan.population is None:
            data, names = with_own_totals(settings, data)
            restated += names
        truth = truth_of(settings, data)
        if plan.population is None and (totals := getattr(settings, "benchmark_totals", None)):
            data = with_own_benchmark(totals, data, truth[truth["area"] == ""])
            restated.append("benchmark_totals")
        prepared.append(data)
        tables.append(truth.join(area_facts(data, frame), on="area"))
    cells = pd.concat(tables, ignore_index=True)
    place = (population.geography, prepared, population.frames)
    return Trial(settings.name, settings, *place, cells, tuple(dict.fromkeys(restated)))


def trials_of(population: Population, plan: Plan) -> tuple[list[Trial], dict[str, str]]:
    """The trials, and the reason for each analysis that has no truth."""
    trials, skipped = [], {}
    for settings, states in population.analyses:
        try:
            trials.append(_trial(population, settings, states, plan))
        except (EstimationError, InputError) as error:
            skipped[settings.name] = f"the whole population gives no truth: {error}".rstrip(".")
    return trials, skipped


def _variables(trial: Trial) -> Iterator[tuple[str, list[str]]]:
    """A name and categories for each variable. Variables differ in unit, so none are pooled."""
    settings, labels = trial.settings, trial.cells["category"].unique().tolist()
    variable = getattr(settings, "variable", None) or settings.name
    names = [variable] if isinstance(variable, str) else list(variable)
    statistic = getattr(settings, "statistic", "total")
    if statistic == "proportion" or isinstance(settings, Composition | Multinomial):
        statistic = "shares"
    codes = f" = {', '.join(found)}" if (found := getattr(settings, "codes", ())) else ""
    for name in names:
        title = f"{statistic} of {name}{codes}"
        if before := not hasattr(settings, "variable") and getattr(settings, "before", None):
            title = f"change from {before} to {getattr(settings, 'after', '')}"
        own = [k for k in labels if len(names) == 1 or k == name or k.startswith(f"{name}=")]
        yield title, own


def _positions(cells: pd.DataFrame, trial: Trial) -> Ints | None:
    """Where the trial has these cells' truths, under whatever category; None if it lacks any."""
    positions, own = np.zeros(len(cells), np.int64), trial.cells
    others = own.groupby("category", sort=False).indices
    truth, own_truth = cells["truth"].to_numpy(), own["truth"].to_numpy()
    for label, rows in cells.groupby("category", sort=False).indices.items():
        same = [
            other
            for other, found in others.items()
            if len(found) == len(rows)
            and np.allclose(own_truth[found], truth[rows], rtol=1e-9, atol=1e-14, equal_nan=True)
        ]
        # Any two things that never occur have the same truth, which shows nothing.
        if label not in same and not (same and truth[rows].any()):
            return None
        positions[rows] = others.pop(label if label in same else same[0])
    return positions


def _unused(name: str, taken: list[str]) -> str:
    return _unused(f"{name} (added)", taken) if name in taken else name


class _Additions:
    """The direct estimator and the comparator, made once for each trial that needs them."""

    def __init__(self, taken: list[str]) -> None:
        self._names = {name: _unused(name, taken) for name in ("direct", "multinomial")}
        self._made: dict[tuple[Trial, str], Trial] = {}

    def _entry(self, entry: Entry, kind: str, settings: Analysis | None) -> Entry:
        source = entry.trial
        trial = replace(source, name=self._names[kind], settings=settings or source.settings)
        if kind == "direct":
            trial = replace(trial, restated=(), direct_only=settings is None)
        return Entry(self._made.setdefault((source, kind), trial), entry.positions, added=True)

    def direct(self, entries: list[Entry]) -> Entry:
        for entry in entries:
            if isinstance(entry.trial.settings, Direct) and not entry.trial.settings.calibrate:
                return entry
        for entry in entries:
            if counterpart := direct_counterpart(entry.trial.settings):
                return self._entry(entry, "direct", counterpart)
        return self._entry(entries[0], "direct", None)

    def comparator(self, entries: list[Entry]) -> list[Entry]:
        if not any(isinstance(entry.trial.settings, Multinomial) for entry in entries):
            for entry in entries:
                if isinstance(settings := entry.trial.settings, Composition):
                    like = Multinomial.like(settings, self._names["multinomial"])
                    return [self._entry(entry, "multinomial", like)]
        return []


def quantities_of(trials: list[Trial], comparator: bool) -> list[Quantity]:
    """Analyses estimate the same thing when their truths agree, however their keys put it."""
    quantities: list[Quantity] = []
    additions, seen = _Additions([trial.name for trial in trials]), set()
    several = len({trial.geography for trial in trials}) > 1
    for trial in trials:
        for name, categories in _variables(trial):
            cells = trial.cells[trial.cells["category"].isin(categories)].reset_index(drop=True)
            found = [(t, _positions(cells, t)) for t in trials if t.geography == trial.geography]
            entries = [Entry(t, positions) for t, positions in found if positions is not None]
            if (key := (entries[0].trial, np.sort(entries[0].positions).tobytes())) in seen:
                continue
            seen.add(key)
            name += f" by {trial.geography}" * several
            name += f" ({trial.name})" * any(quantity.name == name for quantity in quantities)
            direct = additions.direct(entries)
            entries = [direct, *(entry for entry in entries if entry is not direct)]
            entries += additions.comparator(entries) if comparator else []
            quantities.append(Quantity(name, cells, entries))
    return quantities
