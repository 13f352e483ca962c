"""A synthetic release on a grid of square areas, with labels that break careless writers."""

import numpy as np
import pandas as pd
import shapely

from warehouse._release.contents import COLUMNS, Release, for_the_public
from warehouse._study.analysis import Analysis
from warehouse._study.study import Study

HOSTILE = ["=1+1", "<b>x</b>", "</script>", "O'Brien", "Doña Ana"]
AREAS_A_STATE = 8


class Described(Analysis):
    model: str = "synthetic"

    def describe(self):
        return f"Synthetic figures for {self.name}."


def study_of(analyses, geographies=("counties",), **keys):
    areas = {name: {"path": "areas.csv", "id": "id"} for name in geographies}
    study = Study.model_validate({"name": "<b>x</b> & Doña Ana", "areas": areas, **keys})
    return study.model_copy(update={"analysis": tuple(analyses)})


def table(name, rows):
    """A released table from dicts, with what does not apply filled in as `assemble` fills it."""
    frame = pd.DataFrame(rows).reindex(columns=COLUMNS[name])
    texts = {"analysis", "state", "area", "category", "flag", "method", "label"}
    texts |= {"parameter", "level", "code", "message"}
    for column in frame:
        if column in texts:
            frame[column] = frame[column].astype("str").fillna("")
        else:
            frame[column] = frame[column].astype("Int64" if column == "n" else float)
    return frame


def estimates_of(analysis, categories, states):
    """In each state the last area is unsampled and unreliable, and the two before need caution."""
    rng = np.random.default_rng(1)
    rows = []
    for position in range(len(states) * AREAS_A_STATE):
        state, own = divmod(position, AREAS_A_STATE)
        for category in categories:
            estimate = rng.uniform(10_000, 90_000)
            cv, flag = ([(0.1, "ok")] * 5 + [(0.2, "caution")] * 2 + [(0.5, "unreliable")])[own]
            se = cv * estimate
            direct = np.nan if flag == "unreliable" else estimate * rng.uniform(0.8, 1.2)
            rows.append({
                "analysis": analysis, "state": states[state], "area": f"{position:05}",
                "label": [*HOSTILE, "Ames", "Boone", "Cass"][own], "category": category,
                "n": 0 if flag == "unreliable" else 20, "direct": direct,
                "direct_se": 2 * cv * direct, "model": estimate / 1.02, "model_se": 0.99 * se,
                "estimate": estimate, "se": se, "lower": estimate - 1.96 * se,
                "upper": estimate + 1.96 * se, "cv": cv, "flag": flag,
                "method": "synthetic" if flag == "unreliable" else "eblup",
            })  # fmt: skip
    return rows


def synthetic_release(names=HOSTILE, states=HOSTILE, withhold=False, notes=()):
    """The first analysis has the hostile categories, and the others have none."""
    rows = [
        row
        for position, name in enumerate(names)
        for row in estimates_of(name, [""] if position else HOSTILE, states)
    ]
    estimates = table("estimates", rows)
    cells = estimates[["analysis", "state", "area", "category"]]
    totals = estimates.groupby(["analysis", "state", "category"], sort=False, as_index=False)
    parameters = [
        {"analysis": name, "state": state, "parameter": "<b>x</b>", "estimate": 1.5}
        for name in names
        for state in states
    ]
    extra = {
        "residuals": cells.assign(
            fitted=estimates["model"],
            residual=(estimates["direct"] - estimates["model"]) / estimates["se"],
        ),
        "variance_model": cells.assign(observed=estimates["direct_se"], modelled=estimates["se"]),
        "comparison": cells.assign(
            estimator="<b>x</b>", estimate=estimates["model"], se=1.5 * estimates["se"]
        ),
    }
    shapes = {}
    for position in range(len(states) * AREAS_A_STATE):
        north, east = divmod(position, AREAS_A_STATE)
        shapes[f"{position:05}"] = shapely.box(east - 98, north + 30, east - 97, north + 31)
    study = study_of(
        [Described(name=name) for name in names], release={"withhold_unreliable": withhold}
    )
    release = Release(
        study,
        estimates,
        table("states", totals[["direct", "estimate"]].sum()),
        table("parameters", parameters),
        table("diagnostics", list(notes)),
        extra,
        {"counties": shapes},
        number=3,
        created="2026-05-01T14:30:00+00:00",
    )
    return for_the_public(release)
