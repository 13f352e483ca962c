"""A release at a glance: one small map and one short table."""

import re
from html import escape
from urllib.parse import quote

import numpy as np
import pandas as pd
import shapely

from warehouse._release.contents import Release
from warehouse._release.glossary import FLAGS
from warehouse._report.atlas import Atlas, lay_out, svg_paths
from warehouse._report.precision import precision_of

_MOST_BYTES = 150_000
_GRIDS = (900, 700, 500, 350)
_WIDTH = 720
_COLOURS = ("#f7fcb9", "#d9f0a3", "#addd8e", "#78c679", "#31a354", "#006837")  # ColorBrewer YlGn
_NO_FIGURE = "#d9dde0"


def headline(release: Release) -> pd.DataFrame:
    """One row for each analysis. CVs are fractions: medians over the rows that have both."""
    lines = []
    for analysis in release.study.analysis:
        rows = release.estimates[release.estimates["analysis"] == analysis.name]
        found = precision_of(rows, release.study.release)
        about = [analysis.name, analysis.model, rows["area"].nunique()]
        lines.append([*about, found.direct_cv, found.cv, *found.flags.values()])
    return pd.DataFrame(lines, columns=["analysis", "model", "areas", "direct_cv", "cv", *FLAGS])


def overview_map(release: Release) -> str | None:
    """The first analysis that has shapes, in its first category, as an SVG data URI.

    None where there are no shapes, or so many that no map of them is under 150 KB.
    """
    for analysis in release.study.analysis:
        rows = release.estimates[release.estimates["analysis"] == analysis.name]
        shapes = release.shapes.get(release.study.geography_of(analysis), {})
        if len(rows) and (atlas := lay_out(shapes)):
            category = rows["category"].iloc[0]
            values = rows[rows["category"] == category].set_index("area")["estimate"]
            title = f"{analysis.name}: {category}" if category else analysis.name
            images = (_image(atlas, values.reindex(atlas.ids), title, grid) for grid in _GRIDS)
            return next((image for image in images if len(image) < _MOST_BYTES), None)
    return None


def _image(atlas: Atlas, values: pd.Series, title: str, grid: int) -> str:
    shares = np.linspace(0, 1, len(_COLOURS) + 1)[1:-1]
    breaks = sorted({float(f"{q:.2g}") for q in values.quantile(shares).dropna()})
    breaks = [value for value in breaks if values.min() < value <= values.max()]
    picked = np.linspace(0, len(_COLOURS) - 1, len(breaks) + 1).round().astype(int)
    colours = np.array(_COLOURS)[picked]
    fills = np.where(values.isna(), _NO_FIGURE, colours[np.searchsorted(breaks, values, "right")])
    paths = pd.Series(svg_paths(atlas.shapes, grid, tolerance=0.8)).groupby(fills).agg("".join)
    right, bottom = shapely.total_bounds(atlas.shapes)[2:]
    side = min(_WIDTH - 20, 480 / bottom)
    foot = round(50 + side * bottom)
    # Where areas are many, an outline in their own colour closes the gaps that rounding leaves.
    many = len(values) > 500
    land = "".join(
        f"<path fill='{fill}' stroke='{fill if many else 'white'}' d='{path}'/>"
        for fill, path in paths.items()
    )
    key = "".join(
        f"<path fill='{colour}' d='M{10 + 80 * i},{foot}h80v10h-80z'/>"
        for i, colour in enumerate(colours)
    ) + "".join(
        f"<text x='{10 + 80 * i}' y='{foot + 25}' text-anchor='middle'>{value:,.10g}</text>"
        for i, value in enumerate(breaks, 1)
    )
    if values.isna().any():
        key += f"<path fill='{_NO_FIGURE}' d='M520,{foot}h20v10h-20z'/>"
        key += f"<text x='546' y='{foot + 10}'>Withheld or not estimated</text>"
    heading = escape(re.sub(r"[\x00-\x1f]", " ", title[:80]))
    svg = (
        f"<svg xmlns='http://www.w3.org/2000/svg' width='{_WIDTH}' height='{foot + 35}' "
        f"viewBox='0 0 {_WIDTH} {foot + 35}' font-family='sans-serif' font-size='12'>"
        "<rect width='100%' height='100%' fill='white'/>"
        f"<text x='10' y='24' font-size='16' font-weight='bold'>{heading}</text>"
        f"<g transform='translate({(_WIDTH - side * right) / 2:.0f},38) scale({side / grid:.4f})' "
        f"fill-rule='evenodd' stroke-width='0.6' stroke-linejoin='round'>{land}</g>{key}</svg>"
    )
    return f"data:image/svg+xml,{quote(svg, safe=',=/:')}"
