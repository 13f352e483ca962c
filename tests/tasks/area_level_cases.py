"""Synthetic states for the tests of the Fay-Herriot models."""

import numpy as np
import pandas as pd

from tasks._in_memory import run_in_memory
from warehouse._analyses import settings_class
from warehouse._state_data import Sample, StateData


def synthetic_state(name="A", areas=30, seed=0, **fields):
    """y = 20 + 3 x + an effect of SD 2 + an error of variance v."""
    rng = np.random.default_rng(seed)
    x, v = rng.uniform(1, 10, areas), rng.uniform(1, 6, areas)
    truth = 20 + 3 * x + rng.normal(0, 2, areas)
    table = {"y": truth + rng.normal(0, np.sqrt(v)), "v": v, "x": x, "truth": truth}
    index = [f"{name}{i:02d}" for i in range(areas)]
    return StateData(name, pd.DataFrame(table, index=index), **fields)


def sampled_state(area, values, *, areas=12, weight=10.0, stratum=None, psu=None, size=None):
    rows = len(area)
    sample = Sample(
        area=np.asarray(area),
        weight=np.broadcast_to(weight, rows).astype(float),
        psu=np.arange(rows) if psu is None else psu,
        stratum=np.zeros(rows, int) if stratum is None else stratum,
        values=pd.DataFrame({"z": values}),
    )
    table = pd.DataFrame({"x": np.arange(areas) + 1.0}, index=[f"A{i:02d}" for i in range(areas)])
    return StateData("A", table, size=size, sample=sample)


def settings(model="fay_herriot", **keys):
    source = {} if "variable" in keys or "se" in keys else {"direct": "y", "variance": "v"}
    return settings_class(model)(**{"name": "t", "covariates": ["x"], **source, **keys})


def run(*states, **keys):
    """The first state's release."""
    return run_in_memory(settings(**keys), states)[states[0].state]


def codes(stage, level=None):
    return {note.code for note in stage.notes if level in (None, note.level)}


def parameter(stage, name):
    return next(row for row in stage.parameters if row.parameter == name)


def assert_sound(stage):
    rows = stage.areas
    assert np.isfinite(rows[["model", "model_se", "estimate", "se", "lower", "upper"]]).all().all()
    assert (rows["se"] > 0).all()
    assert (rows["lower"] < rows["upper"]).all()
    assert rows["estimate"].between(rows["lower"], rows["upper"]).all()
