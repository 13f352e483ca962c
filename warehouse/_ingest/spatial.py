"""A geography's shapes, and its neighbours from a file or from those shapes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from shapely import Geometry, union_all

from warehouse._ingest.areas import Areas
from warehouse._ingest.cells import ABSENT, Cells, checked, keys_of, positions_in, where
from warehouse._ingest.findings import Findings, StateProblems
from warehouse._problems import InputError, Problem, counted, listed
from warehouse._reading.neighbours import read_neighbours
from warehouse._reading.shapes import read_shapes, touching_pairs, us_county_shapes
from warehouse._study.analysis import Column
from warehouse._study.geography import NeighbourSource

# Fewer matches than this, and the ids are taken to be something other than county FIPS codes.
_LEAST_SHARE_OF_COUNTIES = 0.9


@dataclass(frozen=True)
class Neighbours:
    weights: csr_array
    """(areas, areas) over the whole geography."""
    problems: StateProblems


def shapes_of(areas: Areas, findings: Findings) -> dict[str, Geometry]:
    """Each area's shape by key; empty where the geography has none."""
    source, keys = areas.geography.shapes, set(areas.keys)
    wanted = keys | set(areas.recode)
    if source:
        found, origin = read_shapes(source, wanted), source.path.name
        findings.files.append(source.path)
    else:
        found, origin = us_county_shapes(wanted), "The built-in map of US counties"
    parts: dict[str, list[Geometry]] = {}
    for key, shape in found.items():
        parts.setdefault(areas.recode.get(key, key), []).append(shape)
    shapes = {k: p[0] if len(p) == 1 else union_all(p) for k, p in parts.items() if k in keys}
    if not source:
        if len(shapes) < _LEAST_SHARE_OF_COUNTIES * len(keys):
            return {}
        findings.note("input", f"The ids of {areas.name} are US county codes: shapes are built in.")
    findings.unmatched(origin, sorted(set(parts) - keys), matched=len(shapes))
    if len(lacking := areas.ids[~areas.keys.isin(shapes)]):
        message = f"{origin} has no shape for {counted(len(lacking), 'area')}: {listed(lacking)}."
        findings.warn("areas_without_shape", message, len(lacking))
    return shapes


def neighbours_of(
    areas: Areas, shapes: dict[str, Geometry], findings: Findings
) -> Neighbours | None:
    problems: StateProblems = {}
    if areas.geography.neighbours:
        pairs, problems = _listed_pairs(areas, areas.geography.neighbours, findings)
    elif shapes:
        touching = np.array(touching_pairs(shapes), dtype=object).reshape(-1, 2)
        ends = [areas.keys.get_indexer(touching[:, side]) for side in (0, 1)]
        pairs = pd.DataFrame({"area": ends[0], "neighbour": ends[1], "weight": 1.0})
        findings.note("input", f"Neighbours of {areas.name} are those whose shapes touch.")
    else:
        return None
    pairs = pairs[(pairs["area"] != pairs["neighbour"]) & (pairs["weight"] > 0)]
    # A pair given one way only is mutual, with the same weight.
    mirrored = pairs.rename(columns={"area": "neighbour", "neighbour": "area"})
    pairs = pd.concat([pairs, mirrored]).drop_duplicates(["area", "neighbour"])
    ends = [pairs[side].to_numpy() for side in ("area", "neighbour")]
    count = len(areas.keys)
    weights = csr_array((pairs["weight"].to_numpy(), tuple(ends)), shape=(count, count))
    return Neighbours(weights, problems)


def _listed_pairs(
    areas: Areas, source: NeighbourSource, findings: Findings
) -> tuple[pd.DataFrame, StateProblems]:
    table = findings.record(source.path, read_neighbours(source))
    sides = {side: Cells.of(table, side) for side in ("area", "neighbour")}
    pairs = pd.DataFrame(
        {s: positions_in(areas.keys, keys_of([cells], areas.recode)) for s, cells in sides.items()}
    )
    matched = (pairs != ABSENT).all(axis=1)
    if not matched.any():
        fault = f"no pair of ids matches {areas.geography.path.name}"
        raise InputError(Problem(fault, "The first two columns must be area ids.", table.file))
    unknown = pd.concat([sides[s].values[pairs[s] == ABSENT].astype("str") for s in sides])
    findings.unmatched(table.file, unknown.dropna().unique(), matched=len(areas.keys))
    rows = where(matched)
    pairs = pairs.iloc[rows].reset_index(drop=True)
    cells = Cells.of(table, "weight", "number").take(rows)
    pairs["weight"], faults = checked(cells, Column("weight", minimum=0))
    return pairs, findings.by_state(faults, areas.state[pairs["area"]])
