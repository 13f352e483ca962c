"""An evaluation's folder: CSV tables, a record of what was asked, and one offline page."""

import json
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from tasks._evaluation import wording
from tasks._evaluation.evaluation import Evaluation
from tasks._evaluation.plan import Plan
from warehouse._keys import code_version
from warehouse._problems import InputError, Problem, listed

PAGE, RECORD = "evaluation.html", "evaluation.json"
_TABLES = ("summary", "sizes", "areas", "states", "failures", "warnings")
_REPORT = files("warehouse._report")


def claim_folder(out: Path) -> None:
    """Refuse, before any work, to overwrite files that no evaluation wrote."""
    names = [PAGE, *(f"{name}.csv" for name in _TABLES)]
    taken = [name for name in names if (out / name).exists() and not (out / RECORD).exists()]
    if taken or out.is_file():
        fault = f"{listed(taken) or 'this file'} would be overwritten"
        raise InputError(Problem(fault, "Name another folder with --out.", str(out)))


def write_evaluation(evaluation: Evaluation, plan: Plan, out: Path) -> None:
    page = _page(evaluation)
    options = {k: v.name if isinstance(v, Path) else v for k, v in asdict(plan).items()}
    record = {
        "name": evaluation.name,
        "options": options | {"seed": evaluation.seed, "fraction": plan.sampling_fraction},
        "code_version": code_version(),
        "design": evaluation.design,
        "verdicts": [{"quantity": name, **asdict(v)} for name, v in evaluation.verdicts.items()],
        "caveats": evaluation.caveats,
        "skipped": evaluation.skipped,
    }
    out.mkdir(parents=True, exist_ok=True)
    (out / RECORD).write_text(json.dumps(record, indent=1), encoding="utf-8")
    for name in _TABLES:
        evaluation.tables[name].to_csv(out / f"{name}.csv", index=False, lineterminator="\n")
    (out / PAGE).write_text(page, encoding="utf-8", newline="\n")


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _spreads(areas: pd.DataFrame) -> pd.DataFrame:
    """Five points and the mean of the areas' errors, which keeps a national page small."""
    rows = pd.concat([areas.assign(category=""), areas[areas["category"] != ""]])
    errors = rows.melt(["method", "category"], ["rmse", "relative_rmse"], "measure").dropna()
    groups = errors.groupby(["measure", "method", "category"], sort=False)["value"]
    points = {"low": 0.05, "q1": 0.25, "median": 0.5, "q3": 0.75, "high": 0.95}
    columns = {name: groups.quantile(point) for name, point in points.items()}
    return pd.DataFrame(columns | {"mean": groups.mean()}).reset_index()


def _chapter(evaluation: Evaluation, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the template prints of one quantity, and what the script draws."""
    own = {key: table[table["quantity"] == name] for key, table in evaluation.tables.items()}
    summary, sizes, states = own["summary"], own["sizes"], own["states"]
    categories = [label for label in summary["category"].unique() if label]
    by_category = [summary[summary["category"] == label] for label in categories]
    by_category = [rows.assign(failed=0) for rows in by_category]
    printed = {
        "name": name,
        "verdict": evaluation.verdicts[name],
        "categories": categories,
        "has_size": (sizes["measure"] == "size").any(),
        "overall": wording.method_table(summary[summary["category"] == ""]),
        "by_category": wording.method_table(pd.concat(by_category)) if categories else None,
        "states": wording.method_table(states[states["category"] == ""]),
        "warnings": own["warnings"].drop(columns="quantity").rename(columns=str.capitalize),
    }
    labels = [wording.class_label(*ends) for ends in sizes[["least", "most"]].to_numpy()]
    drawn = {
        "methods": summary["method"].unique().tolist(),
        "coverage": evaluation.verdicts[name].coverage,
        "spreads": _records(_spreads(own["areas"])),
        "sizes": _records(sizes.assign(label=labels)),
    }
    return printed, drawn


def _page(evaluation: Evaluation) -> str:
    def shared(folder: str, name: str) -> str:
        return (_REPORT / folder / name).read_text(encoding="utf-8")

    printed, drawn = zip(*(_chapter(evaluation, n) for n in evaluation.verdicts), strict=True)
    data = {"bounds": [], "quantities": drawn}
    environment = Environment(
        loader=PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = (files(__package__) / "page" / "charts.js").read_text(encoding="utf-8")
    licences = sorted(f.name for f in (_REPORT / "vendor").iterdir() if "LICENSE" in f.name)
    return environment.get_template("evaluation.html.jinja").render(
        evaluation=evaluation,
        chapters=printed,
        problems=wording.failure_sentences(evaluation) + wording.skipped_sentences(evaluation),
        # With no "<" in it, no label can end the script element or open a comment.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=shared("assets", "report.css"),
        libraries=[shared("vendor", name) for name in ("d3.min.js", "plot.umd.min.js")],
        script=f"{shared('assets', 'common.js')}\n{script}",
        licences={name.split(".")[0]: shared("vendor", name) for name in licences},
    )
