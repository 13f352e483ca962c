"""What the Prefect UI shows of a run. No sample row appears here."""

import re
import time
from collections.abc import Iterable, Sequence
from typing import Any

from prefect.artifacts import (
    create_image_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)

from tasks._run import Run


def as_text(text: object) -> str:
    """Markdown that shows the text as it is, on one line."""
    return re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", " ".join(str(text).split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([as_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


class Progress:
    """The share of states finished, sent at most once a second."""

    def __init__(self, total: int) -> None:
        self._total, self._done, self._sent = total, 0, 0.0
        self._id: Any = create_progress_artifact(0 if total else 100, "progress", "Stages finished")

    def advance(self) -> None:
        self._done += 1
        if time.monotonic() - self._sent > 1:
            self._sent = time.monotonic()
            update_progress_artifact(self._id, 100 * self._done / self._total)

    def complete(self) -> None:
        update_progress_artifact(self._id, 100)


def show_outcome(run: Run) -> None:
    states = sorted(run.record.states, key=lambda state: state.status != "failed")
    rows = [(state.analysis, state.state, state.status, state.message) for state in states]
    table = _table(["Analysis", "State", "Status", "Reason"], rows)
    create_markdown_artifact(table, "states", "Each state's outcome, failures first")
    if run.release is None:
        return
    from warehouse._release.contents import for_the_public
    from warehouse._report.overview import headline, overview_map

    public = for_the_public(run.release)
    results = [
        (r.analysis, r.model, r.areas, percent(r.direct_cv), percent(r.cv), r.unreliable)
        for r in headline(run.release).itertuples()
    ]
    header = ["Analysis", "Model", "Areas", "Median CV, direct", "Median CV", "Unreliable"]
    create_markdown_artifact(_table(header, results), "results", "Headline results")
    place = f"{as_text(run.record.message)}\n\nThe files are in {as_text(run.folder.release)}."
    create_markdown_artifact(f"{place} Open report.html first.", "release", "Where the release is")
    if image := overview_map(public):
        create_image_artifact(image, "map", "Estimates of the first analysis")


def percent(fraction: float) -> str:
    return f"{fraction:.1%}" if fraction == fraction else "n/a"
