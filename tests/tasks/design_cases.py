"""Hand-built states for the design-based models."""

import numpy as np
import pandas as pd

from tasks._in_memory import run_in_memory
from warehouse._state_data import Control, Sample, StateData


def state(rows, areas=None, *, area="area", size=None, name="S", **design):
    """A state from a frame of rows. `design` names its columns, or gives `Sample` fields."""
    if areas is None:
        areas = sorted(rows[area].unique())
    if not isinstance(areas, pd.DataFrame):
        areas = pd.DataFrame(index=pd.Index(areas))
    areas = areas.set_axis(areas.index.astype(str))

    def codes(key, default):
        column = design.pop(key, key)
        return pd.factorize(rows[column], sort=True) if column in rows else (default, ())

    stratum, names = codes("stratum", np.zeros(len(rows), np.int64))
    psu = codes("psu", np.arange(len(rows)))[0]
    stratum_size = design.pop("stratum_size", "stratum_size")
    tables, neighbours = design.pop("tables", {}), design.pop("neighbours", None)
    sample = Sample(
        area=areas.index.get_indexer(rows[area].astype(str)),
        weight=rows[design.pop("weight", "weight")].to_numpy(float),
        psu=psu,
        stratum=stratum,
        values=rows.reset_index(drop=True),
        stratum_names=tuple(str(name).lower() for name in names),
        stratum_size=rows[stratum_size].to_numpy(float) if stratum_size in rows else None,
        **design,
    )
    size = None if size is None else np.asarray(size, float)
    return StateData(name, areas, size, sample, neighbours, tables=tables)


def control(cells, totals):
    """`totals` is a series indexed by the values of `cells`."""
    return Control(totals.index.get_indexer(cells), totals.to_numpy(float))


def run(settings, data):
    return run_in_memory(settings, [data])[data.state]


def codes_of(stage):
    return {note.code for note in stage.notes}
