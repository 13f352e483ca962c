"""One method on one population: its truth, and its estimates from one sample."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators.errors import EstimationError
from tasks._benchmarking import Z95
from tasks._evaluation.frame import Frame, drawn
from tasks._in_memory import with_history
from tasks._model import StateWork, random_stream
from tasks._models import model_for
from warehouse._analyses.composition import Composition
from warehouse._analyses.direct import Direct
from warehouse._analyses.farm_survey import FarmSurvey
from warehouse._analyses.multinomial import Multinomial
from warehouse._analyses.unit_level import UnitLevelSettings
from warehouse._problems import InputError
from warehouse._stage import Stage
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis, DirectInput

CELL = ["state", "area", "category"]
FIGURES = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Trial:
    name: str
    settings: Analysis
    geography: str
    states: list[StateData]
    frames: list[Frame]
    cells: pd.DataFrame
    """State, area, category, truth and the `area_facts`. A state's own row has a blank area."""
    restated: tuple[str, ...] = ()
    """The known totals that were recomputed from a sample that stands in for the population."""
    direct_only: bool = False
    """Stop at the model's direct stage, and give it normal limits."""


@dataclass
class Outcome:
    """What a trial made of one sample."""

    figures: Floats
    """(FIGURES, cells), NaN where there is none."""
    failures: dict[str, str] = field(default_factory=dict)
    """The reason, by state."""
    warnings: list[str] = field(default_factory=list)
    """A code for each state whose fit had that warning."""


def direct_counterpart(settings: Analysis) -> Direct | None:
    """The model `direct` for the same quantity, where it has one."""
    keys: dict[str, object]
    if isinstance(settings, Direct):
        return settings.model_copy(update={"calibrate": {}})
    if isinstance(settings, Composition | Multinomial):
        keys = {"categories": settings.categories, "statistic": "proportion"}
    elif isinstance(settings, FarmSurvey):
        keys = {"categories": settings.categories, "variance_method": "taylor"}
    elif isinstance(settings, DirectInput) or (
        isinstance(settings, UnitLevelSettings) and settings.statistic == "mean"
    ):
        keys = {"codes": settings.codes, "statistic": settings.statistic}
    else:
        return None
    return Direct.model_validate({"name": settings.name, "variable": settings.variable, **keys})


def _rows(stage: Stage, state: str) -> pd.DataFrame:
    """The areas' rows and the state's. A stage with no state figure is one of totals."""
    whole = stage.state
    if whole.empty:
        by_category = stage.areas.groupby("category", sort=False)[["direct", "variance"]]
        whole = by_category.sum(min_count=1).reset_index()
    return pd.concat([stage.areas, whole.assign(area="")], ignore_index=True).assign(state=state)


def truth_of(settings: Analysis, data: StateData) -> pd.DataFrame:
    """State, area, category and truth: the direct estimates from every row of the population."""
    work = StateWork(model_for(direct_counterpart(settings) or settings), data, 0)
    return _rows(work.direct, data.state)[[*CELL, "direct"]].rename(columns={"direct": "truth"})


def _with_normal_limits(rows: pd.DataFrame) -> pd.DataFrame:
    direct, se = rows["direct"], np.sqrt(rows["variance"])
    return rows.assign(estimate=direct, se=se, lower=direct - Z95 * se, upper=direct + Z95 * se)


@contextmanager
def _failing(outcome: Outcome, *states: str) -> Iterator[None]:
    try:
        yield
    except (EstimationError, InputError) as error:
        outcome.failures |= dict.fromkeys(states, str(error))
    except Exception as error:
        reason = f"Acreage itself failed ({type(error).__name__}: {error}). Please report it."
        outcome.failures |= dict.fromkeys(states, reason)


def _last_stages(trial: Trial, works: list[StateWork], outcome: Outcome) -> dict[str, Stage]:
    """As in a run, a failed state leaves the others to finish and to be pooled."""
    stages, borrowers, pooled = {}, [], None
    for work in works:
        with _failing(outcome, work.data.state):
            stages[work.data.state] = work.direct
            if not trial.direct_only and work.fit.borrows:
                borrowers.append(work.data.state)
    sound = [work for work in works if work.data.state not in outcome.failures]
    if borrowers:
        with _failing(outcome, *borrowers):
            stream = random_stream(sound[0].seed, trial.settings.name, "pool")
            pooled = sound[0].model.pool(sound, stream)
    for work in () if trial.direct_only else sound:
        if (state := work.data.state) not in outcome.failures:
            with _failing(outcome, state):
                last = work.model.benchmark(work, pooled if state in borrowers else None)
                stages[state] = with_history(last, [work.direct, work.covariates, work.fit])
    return {state: stage for state, stage in stages.items() if state not in outcome.failures}


def blank_outcome(trial: Trial) -> Outcome:
    return Outcome(np.full((len(FIGURES), len(trial.cells)), np.nan))


def run_once(trial: Trial, seed: int, repetition: int) -> Outcome:
    """The sample depends on the seed, the repetition and the state, so all methods share it."""
    model, outcome = model_for(trial.settings), blank_outcome(trial)
    fit_seed = int(random_stream(seed, "evaluate", str(repetition)).integers(2**62))
    works = [
        StateWork(model, drawn(data, frame, random_stream(fit_seed, data.state)), fit_seed)
        for data, frame in zip(trial.states, trial.frames, strict=True)
    ]
    if stages := _last_stages(trial, works, outcome):
        rows = pd.concat([_rows(stage, state) for state, stage in stages.items()])
        rows = _with_normal_limits(rows) if trial.direct_only else rows
        found = trial.cells[CELL].merge(rows, "left", CELL, validate="one_to_one")
        outcome.figures = found[list(FIGURES)].to_numpy(float).T
    for stage in stages.values():
        outcome.warnings += sorted({note.code for note in stage.notes if note.level == "warning"})
    return outcome


@lru_cache(maxsize=1)
def _saved(path: Path) -> Trial:
    return pickle.loads(path.read_bytes())


def run_saved(path: Path, seed: int, repetition: int) -> Outcome:
    """For a worker, which reads a trial once for all its repetitions."""
    return run_once(_saved(path), seed, repetition)
