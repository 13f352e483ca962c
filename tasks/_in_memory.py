"""Every stage of one analysis in this process, for simulations and tests."""

from collections.abc import Sequence
from dataclasses import replace

from tasks._model import StateWork, random_stream
from tasks._models import model_for
from warehouse._stage import Stage
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis


def with_history(final: Stage, earlier: Sequence[Stage]) -> Stage:
    """The last stage, with the notes and parameters of all the state's stages."""
    stages = [*earlier, final]
    return replace(
        final,
        notes=tuple(note for stage in stages for note in stage.notes),
        parameters=tuple(parameter for stage in stages for parameter in stage.parameters),
    )


def run_in_memory(
    settings: Analysis, states: Sequence[StateData], seed: int = 1
) -> dict[str, Stage]:
    """Each state's last stage, as the flow computes it. The first failure is raised."""
    model = model_for(settings)
    works = [StateWork(model, data, seed) for data in states]
    pooled = None
    if any(work.fit.borrows for work in works):
        pooled = model.pool(works, random_stream(seed, settings.name, "pool"))
    return {
        work.data.state: with_history(
            model.benchmark(work, pooled if work.fit.borrows else None),
            [work.direct, work.covariates, work.fit],
        )
        for work in works
    }
