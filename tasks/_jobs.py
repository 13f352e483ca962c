"""The plain functions behind the tasks: compute a stage unless it is stored, and store it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from estimators.errors import EstimationError
from tasks._faults import TransientFault
from tasks._in_memory import with_history
from tasks._model import StateWork, random_stream
from tasks._models import model_for
from warehouse._folder import OutputFolder
from warehouse._keys import key_of
from warehouse._problems import InputError
from warehouse._stage import AREA_COLUMNS, Note, Stage
from warehouse._state_data import StateData
from warehouse._store import load_bundle, load_stage, save_stage, stage_facts, unpacked
from warehouse._study.analysis import Analysis

OWN_STAGES = ("direct", "covariates", "fit")


def stage_key(input_key: str, stage: str, pool_key: str = "") -> str:
    return f"{input_key}-{stage}" + (f"-{pool_key}" if pool_key else "")


@dataclass(frozen=True)
class Job:
    """One state of one analysis. Tasks get this, and never rows."""

    folder: OutputFolder
    settings: Analysis
    state: str
    seed: int
    key: str
    time_limit: float

    @property
    def input_path(self) -> Path:
        return self.folder.scratch / self.key


def pool_key_of(jobs: Sequence[Job]) -> str:
    return key_of(sorted(job.key for job in jobs))


def _computed(compute: Callable[[], Stage]) -> Stage:
    """A stage, with any warning from the numerical libraries recorded and not printed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        stage = compute()
    texts = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, RuntimeWarning))
    notes = (Note("numerical", f"A numerical library reported: {text}.") for text in texts)
    return replace(stage, notes=(*stage.notes, *notes))


class _StoredWork(StateWork):
    """A state's work, whose input and finished stages come from the output folder."""

    def __init__(self, job: Job) -> None:
        self.job, self.model, self.seed = job, model_for(job.settings), job.seed
        self.has_failed = False

    @cached_property
    def data(self) -> StateData:  # type: ignore[override]
        if (bundle := load_bundle(self.job.input_path)) is None:
            raise TransientFault(
                f"The worker cannot read {self.job.input_path}. "
                "Every worker must see the output folder at the same path."
            )
        return unpacked(bundle)

    def stored(self, key: str, compute: Callable[[], Stage]) -> Stage:
        # Always through the disk, so a fresh run and a resumed one see the very same tables.
        if (stage := load_stage(self.job.folder, key)) is None:
            save_stage(self.job.folder, key, _computed(compute))
            stage = load_stage(self.job.folder, key)
        if stage is None:
            raise TransientFault(f"The stage {key} was damaged as soon as it was written.")
        return stage

    def _stage(self, name: str) -> Stage:
        try:
            return self.stored(
                stage_key(self.job.key, name), lambda: getattr(self.model, name)(self)
            )
        except (EstimationError, InputError):
            self.has_failed = True
            raise


def compute_stage(job: Job, stage: str) -> bool:
    """Make sure of one of `OWN_STAGES`. Returns whether it asks for the pooled stage."""
    return bool(getattr(_StoredWork(job), stage).borrows)


def compute_pool(jobs: Sequence[Job]) -> str:
    """Pool over the states, less any whose own stages turn out to fail. Returns the pool's key."""
    works = [_StoredWork(job) for job in jobs]
    while True:
        key, first = pool_key_of([work.job for work in works]), works[0]
        rng = random_stream(first.seed, first.job.settings.name, "pool")
        try:
            first.stored(stage_key(key, "pool"), lambda: first.model.pool(works, rng))  # noqa: B023
        except (EstimationError, InputError):
            sound = [work for work in works if not work.has_failed]
            if len(sound) in (0, len(works)):
                raise
            works = sound
        else:
            return key


def compute_result(job: Job, pool_key: str) -> None:
    """The state's last stage, with the notes and parameters of those before."""
    work = _StoredWork(job)

    def final() -> Stage:
        pooled = load_stage(job.folder, stage_key(pool_key, "pool")) if pool_key else None
        if pool_key and pooled is None:
            raise TransientFault("The pooled stage was damaged during the run.")
        stage = work.model.benchmark(work, pooled)
        _check_rows(stage, work.data)
        return with_history(stage, [work.direct, work.covariates, work.fit])

    work.stored(stage_key(job.key, "benchmark", pool_key), final)


def _check_rows(stage: Stage, data: StateData) -> None:
    """No model may drop or repeat an area."""
    rows = stage.areas[list(AREA_COLUMNS)]
    expected = len(data.areas) * rows["category"].nunique()
    distinct = len(rows.drop_duplicates(["area", "category"]))
    if not (len(rows) == distinct == expected and set(rows["area"]) == set(data.areas.index)):
        raise AssertionError("the model did not give one row for each area and category")


def finished_pool_key(job: Job, pool_key: str) -> str | None:
    """If all the state's stages are stored and sound: `pool_key` if it borrows, and else ""."""
    facts = [stage_facts(job.folder, stage_key(job.key, stage)) for stage in OWN_STAGES]
    if None in facts:
        return None
    used = pool_key if facts[-1] and facts[-1]["borrows"] else ""
    keys = [stage_key(job.key, "benchmark", used), *([stage_key(used, "pool")] if used else [])]
    return used if all(stage_facts(job.folder, key) for key in keys) else None
