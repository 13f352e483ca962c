"""The flows behind a study's deployments. Paths are fixed by the operator, never by the form."""

from pathlib import Path
from typing import Annotated

from prefect import Flow, flow
from pydantic import BaseModel, WithJsonSchema

from flows.study import _execute
from tasks._run import Run
from tasks._workers import task_runner
from warehouse._folder import OutputFolder
from warehouse._run_record import Request, read_last_run

# A run that finds its folder in use waits its turn.
_LOCK_WAIT = 6 * 3600


class ServedStudy(BaseModel, frozen=True):
    study: Path
    out: Path
    data: Path | None = None
    workers: int | None = None
    scheduler: str | None = None
    name: str = "study"
    states: tuple[str, ...] = ()
    """The form's choices. A run checks its selection against the files as they then are."""
    analyses: tuple[str, ...] = ()

    def run(self, request: Request) -> int | None:
        fixed = request.model_copy(update={"study": self.study, "data": self.data})
        return _execute(Run(fixed, self.out, _LOCK_WAIT))


def _choices(names: tuple[str, ...]) -> object:
    schema = {"type": "string", "enum": list(names)} if names else {"type": "string"}
    return list[Annotated[str, WithJsonSchema(schema)]]


def run_flow(served: ServedStudy) -> Flow:
    def run(
        states: list[str] = [],  # noqa: B006  (the form shows the default)
        analyses: list[str] = [],  # noqa: B006
        allow_partial: bool = False,
    ) -> int | None:
        """Fit the study and publish it. States whose input has not changed are reused.

        Args:
            states: Leave empty for all. States that you do not choose stay in the release.
            analyses: Leave empty for all. Analyses that you do not choose stay in the release.
            allow_partial: Publish the other states even if some fail. When off, a failed state
                leaves the last release as it is.
        """
        return served.run(
            Request(
                study=served.study,
                states=tuple(states),
                analyses=tuple(analyses),
                allow_partial=allow_partial,
            )
        )

    run.__annotations__.update(states=_choices(served.states), analyses=_choices(served.analyses))
    runner = task_runner(served.workers, served.scheduler)
    return flow(name=served.name, task_runner=runner)(run)


def retry_flow(served: ServedStudy) -> Flow:
    def retry(allow_partial: bool = False) -> int | None:
        """Read the corrected files, refit the states that failed in the last run, and publish.

        Args:
            allow_partial: Publish the other states even if some fail again.
        """
        last = read_last_run(OutputFolder(served.out))
        if not last.needs_retry:
            return last.release
        partial = allow_partial or last.request.allow_partial
        return served.run(last.request.model_copy(update={"allow_partial": partial}))

    runner = task_runner(served.workers, served.scheduler)
    return flow(name=served.name, task_runner=runner)(retry)
