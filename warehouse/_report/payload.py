"""The data that the report's script draws, in columns and without needless digits."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from warehouse._release.contents import Release
from warehouse._release.glossary import withheld
from warehouse._report.atlas import lay_out, svg_paths
from warehouse._report.findings import Finding
from warehouse._study.analysis import Analysis

_GRID = 40_000
_PIXELS = 900  # across one state, beyond which no detail can be seen
_DIGITS = 7
_DRAWN = {
    "residuals": ["fitted", "residual"],
    "variance_model": ["observed", "modelled"],
    "comparison": ["estimator", "estimate", "se"],
}


def payload_of(release: Release, findings: dict[str, list[Finding]]) -> dict[str, Any]:
    study = release.study
    geographies = dict.fromkeys(map(study.geography_of, study.analysis))
    return {
        "bounds": [study.release.caution_cv, study.release.unreliable_cv],
        "maps": [_map(release, name) for name in geographies],
        "analyses": [
            _analysis(release, analysis)
            | {
                "map": list(geographies).index(study.geography_of(analysis)),
                "findings": [vars(finding) for finding in findings[analysis.name]],
            }
            for analysis in study.analysis
        ],
    }


def _analysis(release: Release, analysis: Analysis) -> dict[str, Any]:
    def own(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["analysis"] == analysis.name].drop(columns="analysis")

    chains = release.diagnostics[release.diagnostics["code"].isin(["rhat", "ess"])]
    extra = {
        name: _columns(own(table).reindex(columns=["state", "area", "category", *columns]))
        for name, columns in _DRAWN.items()
        if (table := release.extra.get(name)) is not None
    }
    rows = own(release.estimates.assign(withheld=withheld(release).astype(int)))
    rows["label"] = rows["label"].mask(rows["label"] == rows["area"], "")
    return {
        "name": analysis.name,
        "rows": _columns(rows),
        "states": _columns(own(release.states)),
        "parameters": _columns(own(release.parameters)),
        "chains": _columns(own(chains)[["state", "code", "value"]]),
        **extra,
    }


def _columns(table: pd.DataFrame) -> dict[str, Any]:
    """Numbers as lists with nulls; text as its distinct `levels` and each row's `codes`."""
    columns: dict[str, Any] = {}
    for name, values in table.items():
        if name != "category" and pd.api.types.is_numeric_dtype(values):
            columns[str(name)] = _rounded(values.to_numpy(float, na_value=np.nan))
        else:
            codes, levels = pd.factorize(values.astype("str").fillna(""))
            columns[str(name)] = {"levels": levels.tolist(), "codes": codes.tolist()}
    return columns


def _rounded(values: np.ndarray) -> list[float | None]:
    """To `_DIGITS` significant digits, but never coarser than whole units."""
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    magnitude = np.floor(np.log10(np.abs(values).clip(1e-15)))
    scale = 10 ** np.maximum(_DIGITS - 1 - magnitude, 0)
    rounded = np.rint(values * scale) / scale
    cells = rounded.astype(object)
    whole = (rounded % 1 == 0) & (magnitude < 15)
    cells[whole] = rounded[whole].astype(np.int64)
    cells[~known] = None
    return cells.tolist()


def _map(release: Release, geography: str) -> dict[str, Any] | None:
    study = release.study
    if (atlas := lay_out(release.shapes.get(geography, {}))) is None:
        return None
    names = [a.name for a in study.analysis if study.geography_of(a) == geography]
    rows = release.estimates[release.estimates["analysis"].isin(names)].drop_duplicates("area")
    states = rows.set_index("area")["state"].reindex(atlas.ids).fillna("").to_numpy(object)
    points, owner = shapely.get_coordinates(atlas.shapes, return_index=True)
    tolerance, views = np.ones(len(states)), []
    codes, levels = pd.factorize(states)
    for code, state in enumerate(levels):
        # A state on its own is turned so that north is up.
        lean = atlas.north[codes == code]
        turn = -(lean.min() + lean.max()) / 2 if len(levels) > 1 else 0.0
        turned = (points[codes[owner] == code] @ [1, 1j]) * np.exp(1j * turn) * _GRID
        x, y = turned.real, turned.imag
        box = [x.min(), y.min(), np.ptp(x), np.ptp(y)]
        views.append({"state": state, "turn": np.degrees(turn), "box": np.round(box).tolist()})
        tolerance[codes == code] = max(box[2:]) / _PIXELS
    return {
        "areas": _columns(
            pd.DataFrame(
                {
                    "area": atlas.ids,
                    "state": states,
                    "path": svg_paths(atlas.shapes, _GRID, tolerance),
                }
            )
        ),
        "whole": {"turn": 0, "box": [0, 0, *np.ceil(points.max(axis=0) * _GRID).tolist()]},
        "views": views,
        "insets": atlas.insets,
    }
