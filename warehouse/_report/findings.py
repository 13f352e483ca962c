"""Thousands of diagnostics, grouped by code, and the few things that need a reader's attention."""

import re
from dataclasses import dataclass

import pandas as pd

from warehouse._problems import counted, joined, listed
from warehouse._release.contents import Release
from warehouse._release.glossary import percent, withheld
from warehouse._report.precision import precision_of

LEFT_OUT = "state_left_out"
_CONVERGENCE = re.compile(r"converg|mixing|^(rhat|ess|sweeps)$")
_TITLES = {
    "rhat": "R-hat",
    "ess": "Effective sample size",
    "dic": "DIC",
    "predictive_p": "Posterior predictive check",
    "moran_regression": "Moran's I of the regression",
    "moran_model": "Moran's I of the model",
    "moran_not_applicable": "Moran's I not applicable",
}
_NOTE_COLUMNS = ["state", "area", "category", "level", "text"]
# Some shifts exceed a standard error by chance. More than this share is worth a look.
_MANY_SHIFTED = 0.1


@dataclass(frozen=True)
class Finding:
    """All the notes of one analysis that share a code."""

    code: str
    title: str
    warns: bool
    convergence: bool
    extent: str
    """Such as "3 of 48 states"; empty for a lone note."""
    summary: str
    """The message that all share, or else the gravest as an example."""
    notes: list[list[str]]
    """State, area, category, level, and message with any p-value; the gravest first."""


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
    # Lower is graver: a small p-value or effective sample size, or a large R-hat.
    sign = notes["code"].map({"ess": 1, "rhat": -1}).astype(float)
    comfort = notes["p_value"].fillna(sign * notes["value"])
    notes = notes.assign(comfort=comfort)[notes["code"] != LEFT_OUT]
    notes = notes.sort_values(["level", "comfort"], ascending=[False, True], kind="stable")
    notes["text"] = [
        f"{message} (p = {p:.2g})" if pd.notna(p) else message
        for message, p in zip(notes["message"], notes["p_value"], strict=True)
    ]
    groups = sorted(
        notes.groupby("code"),
        key=lambda group: -group[1].loc[group[1]["level"] == "warning", "state"].nunique(),
    )
    return [_finding(str(code), group, states) for code, group in groups]


def _finding(code: str, notes: pd.DataFrame, states: int) -> Finding:
    warnings = notes[notes["level"] == "warning"]
    shown = warnings if len(warnings) else notes
    named = list(filter(None, shown["state"].unique())) if states > 1 else []
    if named:
        extent = f"{len(named):,} of {counted(states, 'state')}"
    else:
        extent = counted(len(shown), "note") if len(shown) > 1 else ""
    first = shown.iloc[0]
    parts = [first["state"] if named else "", first["area"], first["category"]]
    place = ", ".join(part for part in parts[:1] + _unsaid(parts[1:], first["message"]) if part)
    if len(shown[["area", "category", "message"]].drop_duplicates()) > 1:
        opening = f"For example, {place}: " if place else "For example: "
        summary = opening + first["text"]
    elif len(named) > 1:
        summary = f"{listed(named)}: " * (len(named) < states) + first["message"]
    else:
        summary = f"{place}: " * bool(place) + first["text"]
    return Finding(
        code=code,
        title=_TITLES.get(code, code.replace("_", " ").capitalize()),
        warns=not warnings.empty,
        convergence=bool(_CONVERGENCE.search(code)),
        extent=extent,
        summary=summary,
        notes=notes[_NOTE_COLUMNS].to_numpy().tolist(),
    )


def _unsaid(names: list[str], message: str) -> list[str]:
    return [name for name in names if not re.search(rf"\b{re.escape(name)}\b", message)]


def states_left_out(release: Release) -> list[Concern]:
    """One line for each set of states that is missing for the same reason."""
    notes = release.diagnostics[release.diagnostics["code"] == LEFT_OUT]
    analyses: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for (analysis, message), group in notes.groupby(["analysis", "message"], sort=False):
        analyses.setdefault((str(message), tuple(group["state"])), []).append(str(analysis))
    return [
        Concern(
            f"{counted(len(states), 'state')} left out of {joined(names)}",
            f"{listed(states)}: {message}",
            grave=True,
        )
        for (message, states), names in analyses.items()
    ]


def concerns_of(release: Release, analysis: str) -> list[Concern]:
    """What the estimates themselves show, whatever the model noted."""
    own = release.estimates["analysis"] == analysis
    rows, bounds = release.estimates[own], release.study.release
    found, concerns = precision_of(rows, bounds), []
    if unreliable := found.flags["unreliable"]:
        fate = "withheld as unreliable" if withheld(release)[own].any() else "unreliable"
        text = f"The CV is over {percent(bounds.unreliable_cv)} or unknown."
        text += _where_most(rows, rows["flag"] == "unreliable")
        concerns.append(Concern(f"{unreliable:,} of {counted(len(rows), 'estimate')} {fate}", text))
    shifted = (rows["estimate"] - rows["model"]).abs() > rows["model_se"]
    if shifted.sum() > _MANY_SHIFTED * rows["estimate"].count():
        text = (
            f"{counted(shifted.sum(), 'estimate')} moved by more than the model's standard error."
        )
        concerns.append(Concern("Large benchmarking shifts", text + _where_most(rows, shifted)))
    if negative := int((rows["estimate"] < 0).sum()) * (not (rows["direct"] < 0).any()):
        text = "No direct estimate is below zero."
        concerns.append(Concern(counted(negative, "negative estimate"), text))
    # Over unlike categories the medians alone can mislead, so most rows must be worse too.
    if found.cv > 1.05 * found.direct_cv and found.variance_ratio < 1:
        text = f"The median CV is {found.cv:.1%}, against {found.direct_cv:.1%}."
        concerns.append(Concern("Less precise than the direct estimates", text))
    return concerns


def _where_most(rows: pd.DataFrame, affected: pd.Series) -> str:
    text = ""
    for column in ("category", "state"):
        if rows[column].nunique() > 1:
            counts = rows.loc[affected, column].value_counts()
            leaders = ", ".join(f"{name} ({count:,})" for name, count in counts.head(3).items())
            text += f" {'Most by' if len(counts) > 3 else 'By'} {column}: {leaders}."
    return text
