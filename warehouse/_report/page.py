"""`report.html`: the words are written here, and the charts are drawn in the reader's browser."""

import json
import math
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from warehouse._problems import counted
from warehouse._release.contents import Release
from warehouse._release.glossary import COLUMN_MEANINGS, edition, flag_meanings, withheld
from warehouse._report.findings import Concern, Finding, concerns_of, findings_of, states_left_out
from warehouse._report.methods import methods_of
from warehouse._report.payload import payload_of
from warehouse._report.precision import Precision, precision_of
from warehouse._study.analysis import Analysis

_PACKAGE = files(__package__)
_LIBRARIES = ["d3.min.js", "plot.umd.min.js"]
_SCRIPTS = ["common.js", "maps.js", "charts.js", "checks.js", "tables.js", "main.js"]


@dataclass(frozen=True)
class Chapter:
    """What the page says of one analysis."""

    name: str
    model: str
    geography: str
    rows: int
    areas: int
    unsampled: int
    states: int
    categories: list[str]
    withheld: int
    precision: Precision
    concerns: list[Concern]
    findings: list[Finding]
    methods: list[str]


def write_report(release: Release, path: Path) -> None:
    """Write one file that needs no other, and no network."""
    chapters = [_chapter(release, analysis) for analysis in release.study.analysis]
    data = payload_of(release, {chapter.name: chapter.findings for chapter in chapters})
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "share": _share, "whole": "{:,}".format}
    licences = sorted(f.name for f in (_PACKAGE / "vendor").iterdir() if "LICENSE" in f.name)
    page = environment.get_template("report.html.jinja").render(
        study=release.study,
        edition=edition(release),
        chapters=chapters,
        states=release.estimates["state"].unique().tolist(),
        left_out=states_left_out(release),
        input_findings=findings_of(release, ""),
        flags=flag_meanings(release.study.release),
        columns=COLUMN_MEANINGS,
        # With no "<" in it, no label can end the script element or open a comment.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=_read("assets", "report.css"),
        libraries=[_read("vendor", name) for name in _LIBRARIES],
        script="\n".join(_read("assets", name) for name in _SCRIPTS),
        licences={name.split(".")[0]: _read("vendor", name) for name in licences},
    )
    path.write_text(page, encoding="utf-8", newline="\n")


def _read(folder: str, name: str) -> str:
    return (_PACKAGE / folder / name).read_text(encoding="utf-8")


def _share(fraction: float) -> str:
    return f"{fraction:.1%}" if math.isfinite(fraction) else "none"


def _chapter(release: Release, analysis: Analysis) -> Chapter:
    own = release.estimates["analysis"] == analysis.name
    rows, blanked = release.estimates[own], withheld(release)[own]
    sampled = rows["direct"].notna() | (blanked & (rows["n"].fillna(1) > 0))
    return Chapter(
        name=analysis.name,
        model=analysis.model,
        geography=release.study.geography_of(analysis),
        rows=len(rows),
        areas=rows["area"].nunique(),
        unsampled=rows["area"].nunique() - rows.loc[sampled, "area"].nunique(),
        states=rows["state"].nunique(),
        categories=rows["category"].unique().tolist(),
        withheld=int(blanked.sum()),
        precision=precision_of(rows, release.study.release),
        concerns=concerns_of(release, analysis.name),
        findings=findings_of(release, analysis.name),
        methods=methods_of(release, analysis),
    )
