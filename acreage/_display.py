"""What the commands print. Markup is off throughout, so users' text stays text."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from warehouse._problems import Problem, counted, listed
from warehouse._run_record import RunRecord

if TYPE_CHECKING:
    import pandas as pd

    from warehouse._database.history import Changes
    from warehouse._ingest.study import Inputs
    from warehouse._release.contents import Release

_console = partial(Console, markup=False, highlight=False, emoji=False)
_OUT, _ERR = _console(), _console(stderr=True)
_LARGEST_SHIFTS = 10


def _printable(text: object) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text))


def say(text: str, style: str | None = None) -> None:
    _OUT.print(_printable(text), style=style, soft_wrap=True)


def complain(text: str) -> None:
    _ERR.print(_printable(text), style="red", soft_wrap=True)


def last_words(text: str) -> None:
    """For an exit that skips the progress display's own tidying."""
    complain(text)
    _ERR.show_cursor()


def show_problems(problems: Sequence[Problem]) -> None:
    if len(problems) == 1:
        complain(str(problems[0]))
    else:
        complain("\n".join([f"{len(problems)} problems:", *(f"- {p}" for p in problems)]))


def show_rows(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*(_printable(f"{c:,.6g}" if isinstance(c, float) else c) for c in row))
    # A pipe has no width, and rich would squeeze the table into 80 columns.
    (_OUT if _OUT.is_terminal else _console(width=200)).print(table)


def show_table(frame: pd.DataFrame, empty: str = "") -> None:
    if frame.empty:
        say(empty)
    else:
        show_rows(list(frame.columns), frame.itertuples(index=False))


def show_inputs(inputs: Inputs) -> None:
    rows = [
        (
            name,
            a.settings.model,
            len(a.states),
            len(a.areas.ids),
            len(a.design.state) if a.design else "",
        )
        for name, a in inputs.analyses.items()
    ]
    show_rows(["analysis", "model", "states", "areas", "sample rows"], rows)
    for note in inputs.notes:
        is_warning = note.level == "warning"
        say(
            f"{'Warning' if is_warning else 'Note'}: {note.message}",
            "yellow" if is_warning else None,
        )


@contextmanager
def progress(quiet: bool) -> Iterator[Callable[..., None]]:
    """Yields `update(text, total=, advance=)`. Away from a terminal, prints each new text once."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    live = _ERR.is_terminal and not quiet
    seen: set[str] = set()
    with Progress(
        *columns, TimeElapsedColumn(), console=_ERR, transient=True, disable=not live
    ) as bar:
        task = bar.add_task("", total=None)

        def update(text: str, total: int | None = None, advance: int = 0) -> None:
            bar.update(task, description=text, total=total, advance=advance)
            if not (live or quiet or text in seen):
                seen.add(text)
                say(f"{text}...")

        yield update


def show_run(run: RunRecord, out: Path) -> None:
    counts: dict[str, Counter[str]] = {}
    for state in run.states:
        counts.setdefault(state.analysis, Counter())[state.status] += 1
    statuses = ["fitted", "reused", "failed", *(["pending"] if run.outcome == "running" else [])]
    rows = [(name, *(count[status] for status in statuses)) for name, count in counts.items()]
    show_rows(["analysis", *(f"states {status}" for status in statuses)], rows)
    for message, names in _by_message(run, failed=False).items():
        say(f"{names}: {message}")
    if run.needs_retry:
        show_failures(run, out)
    else:
        say(run.message, "green")


def _by_message(run: RunRecord, failed: bool) -> dict[str, str]:
    """Each distinct message, with the states and analyses that have it."""
    groups: dict[str, dict[str, list[str]]] = {}
    for state in run.states:
        if state.message and (state.status == "failed") == failed:
            groups.setdefault(state.message, {}).setdefault(state.state, []).append(state.analysis)
    return {
        message: listed(f"{state} ({listed(analyses)})" for state, analyses in states.items())
        for message, states in groups.items()
    }


def show_failures(run: RunRecord, out: Path) -> None:
    for message, names in _by_message(run, failed=True).items():
        complain(f"Failed: {names}\n  " + message.replace("\n", "\n  "))
    complain(f"{run.message}\nWhen the cause is fixed: acreage retry {shlex.quote(str(out))}")


def show_release(release: Release, folder: Path) -> None:
    from warehouse._report.overview import headline

    summary = headline(release)
    for column in ("direct_cv", "cv"):
        summary[column] = summary[column].map("{:.1%}".format).replace("nan%", "n/a")
    names = {"direct_cv": "direct CV", "cv": "model CV"}
    say("\nMedian CVs, and estimates by flag:")
    show_table(summary.drop(columns="model").rename(columns=names))
    if warnings := int((release.diagnostics["level"] == "warning").sum()):
        say(f"The report sums up {counted(warnings, 'warning')} from diagnostics.csv.", "yellow")
    say(f"Open {folder / 'report.html'}")


def show_changes(changes: Changes) -> None:
    say(f"Release {changes.old} to release {changes.new}")
    for cause in changes.causes:
        say(f"Differs: {cause}")
    rows = changes.rows
    counts = rows.groupby(["analysis", "state", "change"]).size().reset_index(name="estimates")
    show_table(counts, empty="No estimate changed.")
    largest = rows.loc[rows["shift_in_se"].abs().dropna().nlargest(_LARGEST_SHIFTS).index]
    if len(largest):
        say("The largest shifts, in standard errors of the old estimate:")
        names = ["analysis", "area", "category", "old_estimate", "new_estimate", "shift_in_se"]
        show_table(largest[names])
