"""What a run was asked to do and what became of each state: `last_run.json`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Literal
from uuid import uuid4

from pydantic import BaseModel, Field, ValidationError

from warehouse._folder import OutputFolder
from warehouse._problems import InputError, Problem


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Request(BaseModel, frozen=True):
    study: Path
    data: Path | None = None
    states: tuple[str, ...] = ()
    """Empty for all."""
    analyses: tuple[str, ...] = ()
    allow_partial: bool = False


class StateRecord(BaseModel):
    analysis: str
    state: str
    status: Literal["pending", "fitted", "reused", "failed"] = "pending"
    message: str = ""
    input_key: str = ""
    """Stands for the state's rows, the settings, the seed and the code."""
    pool_key: str = ""
    """Empty where the state borrows nothing."""
    carried_from: int | None = None
    """The release whose rows stand, out of date, for a state that was not selected."""


class RunRecord(BaseModel):
    format: Literal[1] = 1
    id: str = Field(default_factory=lambda: uuid4().hex[:12])
    request: Request
    name: str
    started: str = Field(default_factory=now)
    finished: str | None = None
    outcome: Literal["running", "published", "unchanged", "failed", "interrupted"] = "running"
    message: str = ""
    release: int | None = None
    flow_run: str | None = None
    states: list[StateRecord] = []

    @property
    def failed(self) -> list[StateRecord]:
        return [state for state in self.states if state.status == "failed"]

    @property
    def needs_retry(self) -> bool:
        return bool(self.failed) or self.outcome in ("failed", "interrupted")

    def interrupt(self) -> None:
        self.outcome = "interrupted"
        self.message = "The run was interrupted. Finished states are kept."
        self.abandon_pending()

    def abandon_pending(self) -> None:
        for state in self.states:
            if state.status == "pending":
                state.status, state.message = "failed", "The run ended before this state finished."

    def save(self, folder: OutputFolder) -> None:
        folder.write_whole(folder.last_run, self.model_dump_json(indent=1).encode())


def read_last_run(folder: OutputFolder) -> RunRecord:
    """The last run. One that says it is running, and holds no lock, was killed."""
    busy = folder.last_run.exists() and folder.is_busy()
    try:
        record = RunRecord.model_validate_json(folder.last_run.read_bytes())
    except OSError:
        remedy = "Give the --out folder of an earlier `acreage run`."
        raise InputError(Problem("no run is recorded here", remedy, str(folder.root))) from None
    except ValidationError:
        fault = "the record of the last run is damaged, or from a newer Acreage"
        remedy = "Start `acreage run` again; it reuses the states that are finished."
        raise InputError(Problem(fault, remedy, str(folder.last_run))) from None
    if record.outcome == "running" and not busy:
        record.interrupt()
    return record
