"""Thousands of diagnostics, grouped by code, and the few things that need a reader's attention."""

import re
from dataclasses import dataclass

import pandas as pd

from warehouse._problems import listed
from warehouse._release.contents import Release
from warehouse._release.glossary import percent, withheld
from warehouse._report.precision import precision_of
from warehouse._report.wording import counted

LEFT_OUT = "state_left_out"
_CONVERGENCE = re.compile(r"converg|r_?hat|effective_draws|mixing")
_NOTE_COLUMNS = ["state", "area", "category", "level", "message"]


@dataclass(frozen=True)
class Finding:
    """All the notes of one analysis that share a code."""

    code: str
    title: str
    warns: bool
    convergence: bool
    extent: str
    """Such as "3 of 48 states"."""
    example: str
    """The gravest note, with its place."""
    notes: list[list[str]]
    """State, area, category, level and message; the gravest first."""


@dataclass(frozen=True)
class Concern:
    """A line under "What needs attention"."""

    title: str
    text: str
    grave: bool = False


def findings_of(release: Release, analysis: str) -> list[Finding]:
    """Warnings first, the most widespread leading. The analysis "" is the input."""
    notes = release.diagnostics[release.diagnostics["analysis"] == analysis]
    states = release.estimates.loc[release.estimates["analysis"] == analysis, "state"].nunique()
    notes = notes[notes["code"] != LEFT_OUT].sort_values(
        ["level", "p_value"], ascending=[False, True], kind="stable"
    )
    groups = sorted(
        notes.groupby("code"),
        key=lambda group: -group[1].loc[group[1]["level"] == "warning", "state"].nunique(),
    )
    return [_finding(str(code), group, states) for code, group in groups]


def _finding(code: str, notes: pd.DataFrame, states: int) -> Finding:
    warnings = notes[notes["level"] == "warning"]
    shown = warnings if len(warnings) else notes
    named = shown.loc[shown["state"] != "", "state"].nunique()
    if states > 1 and named:
        extent = f"{named:,} of {counted(states, 'state')}"
    else:
        extent = counted(len(shown), "warning" if len(warnings) else "note")
    first = shown.iloc[0]
    place = [first["state"] if states > 1 else "", first["area"], first["category"]]
    where = ", ".join(filter(None, place))
    return Finding(
        code=code,
        title=code.replace("_", " ").capitalize(),
        warns=not warnings.empty,
        convergence=bool(_CONVERGENCE.search(code)),
        extent=extent,
        example=f"{where}: {first['message']}" if where else first["message"],
        notes=notes[_NOTE_COLUMNS].to_numpy().tolist(),
    )


def states_left_out(release: Release) -> list[Concern]:
    notes = release.diagnostics[release.diagnostics["code"] == LEFT_OUT]
    concerns = []
    for analysis, group in notes.groupby("analysis", sort=False):
        states = list(dict.fromkeys(filter(None, group["state"])))
        title = f"{counted(len(states) or len(group), 'state')} left out"
        title += f" of {analysis}" if analysis else ""
        names = f"{listed(states)}. " if states else ""
        concerns.append(Concern(title, f"{names}{group['message'].iloc[0]}", grave=True))
    return concerns


def concerns_of(release: Release, analysis: str) -> list[Concern]:
    """What the estimates themselves show, whatever the model noted."""
    own = release.estimates["analysis"] == analysis
    rows, bounds = release.estimates[own], release.study.release
    found, concerns = precision_of(rows, bounds), []
    if unreliable := found.flags["unreliable"]:
        fate = "withheld as unreliable" if withheld(release)[own].any() else "unreliable"
        text = f"Their CV is over {percent(bounds.unreliable_cv)}, or they have none."
        for column in ("category", "state"):
            if rows[column].nunique() > 1:
                counts = rows.loc[rows["flag"] == "unreliable", column].value_counts()
                text += f" The {column} with most is {counts.index[0]} ({counts.iloc[0]:,})."
        concerns.append(Concern(f"{unreliable:,} of {counted(len(rows), 'estimate')} {fate}", text))
    if negative := int((rows["estimate"] < 0).sum()) * (not (rows["direct"] < 0).any()):
        text = "No direct estimate is below zero."
        concerns.append(Concern(counted(negative, "negative estimate"), text))
    if found.cv > 1.05 * found.direct_cv:
        text = f"The median CV is {found.cv:.1%}, against {found.direct_cv:.1%}."
        concerns.append(Concern("Less precise than the direct estimates", text))
    return concerns
