"""One quantity's tables, from its methods' outcomes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from estimators._arrays import Bools
from tasks._evaluation.quantities import Quantity
from tasks._evaluation.scores import Tally, size_classes
from tasks._evaluation.trials import CELL, Outcome, Trial
from tasks._evaluation.verdict import Verdict, verdict_of


def scored_cells(cells: pd.DataFrame, is_sample: bool) -> Bools:
    """A sample's area that is always drawn whole would flatter the direct estimator."""
    whole = np.isinf(cells["noise"]) & is_sample
    return ((cells["area"] != "") & cells["truth"].notna() & ~whole).to_numpy()


def _by_category(cells: pd.DataFrame, among: Bools) -> Iterator[tuple[str, Bools]]:
    """All categories together, under a blank name, and then each of several."""
    labels = cells.loc[among, "category"].unique().tolist()
    if labels:
        yield "", among
    for label in labels if len(labels) > 1 else ():
        yield label, among & (cells["category"] == label).to_numpy()


def compare(
    quantity: Quantity, outcomes: dict[Trial, list[Outcome]], is_sample: bool
) -> tuple[dict[str, pd.DataFrame], Verdict]:
    """The tables summary, sizes, states and areas, and what to publish."""
    cells, truth = quantity.cells, quantity.cells["truth"].to_numpy(float)
    scored, states = scored_cells(cells, is_sample), (cells["area"] == "").to_numpy()
    classes = [found for m in ("psus", "size") for found in size_classes(cells, scored, m)]
    groups = [("summary", {}, scored), *(("sizes", *c) for c in classes), ("states", {}, states)]
    rows, areas, squared, direct = defaultdict(list), [], {}, None
    for entry in quantity.entries:
        trial, own = entry.trial, outcomes[entry.trial]
        figures = np.array([outcome.figures[:, entry.positions] for outcome in own])
        direct = figures[:, 0] if direct is None else direct
        adjustable = scored & is_sample & (not trial.restated)
        tally = Tally(figures, direct, truth, np.where(adjustable, cells["noise"], np.nan))
        names = {"quantity": quantity.name, "method": trial.name}
        about = {
            "model": "direct" if trial.direct_only else trial.settings.model,
            "added": entry.added,
            "fits": len(own) * len(trial.states),
            "failed": sum(len(outcome.failures) for outcome in own),
        }
        for table, keys, among in groups:
            for category, inside in _by_category(cells, among):
                count = len(cells.loc[inside, ["state", "area"]].drop_duplicates())
                row = {**names, "category": category, **(about if table == "summary" else keys)}
                row["states" if table == "states" else "areas"] = count
                rows[table].append(row | tally.pooled(inside))
        by_cell = cells[[*CELL, "psus", "size", "truth"]].join(tally.by_cell())[scored]
        areas.append(pd.DataFrame(names, by_cell.index).join(by_cell))
        squared[trial.name] = (figures[:, 0] - truth)[:, scored] ** 2
    tables = {name: pd.DataFrame(found) for name, found in rows.items()}
    tables["areas"] = pd.concat(areas)
    return tables, verdict_of(tables["summary"], tables["sizes"], squared, is_sample)
