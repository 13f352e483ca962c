from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, diags_array

from tests.tasks.area_level_cases import assert_sound, codes, run, synthetic_state
from warehouse._state_data import StateData

SPATIAL = {"model": "spatial_fay_herriot"}


def chain(seed=0, areas=40, rho=0.7):
    """Areas in a row, the first cut off, with autoregressive effects."""
    links = np.r_[0, np.ones(areas - 2)]
    neighbours = csr_array(diags_array([links, links], offsets=[-1, 1]))
    state = synthetic_state(areas=areas, seed=seed, neighbours=neighbours)
    w = neighbours.toarray() / np.maximum(neighbours.sum(axis=1), 1)[:, None]
    effect = state.areas["truth"] - 20 - 3 * state.areas["x"]
    state.areas["y"] += np.linalg.solve(np.eye(areas) - rho * w, effect) - effect
    return state


@pytest.mark.parametrize("fit", ["reml", "ml"])
def test_grapes_match_the_reference_with_default_settings(shared, fit):
    grapes = pd.read_csv(shared / "reference/grapes.csv", index_col="id")
    links = pd.read_csv(shared / "reference/grapes_proximity.csv")
    expected = pd.read_csv(shared / "reference/grapes_expected.csv")
    neighbours = csr_array((links["weight"], (links["from"] - 1, links["to"] - 1)))
    keys = {"direct": "grapehect", "variance": "var", "covariates": ["area", "workdays"]}
    state = StateData("all", grapes, neighbours=neighbours)
    rows = run(state, fit=fit, intercept=False, benchmark=False, **SPATIAL, **keys).areas
    assert_allclose(rows["estimate"], expected[f"sfh_eblup_{fit}"], rtol=1e-7)
    assert_allclose(rows["se"] ** 2, expected[f"sfh_mse_{fit}"], rtol=1e-7)


def test_an_unsampled_area_gains_from_neighbours_and_an_island_does_not():
    state = chain()
    state.areas.loc[["A00", "A20"], "y"] = np.nan
    stage = run(state, **SPATIAL)
    assert_sound(stage)
    assert stage.areas["method"][20] == "spatial_fay_herriot_synthetic"
    assert stage.areas["se"][20] < run(state).areas["se"][20]
    assert next(note for note in stage.notes if note.code == "islands").message.endswith("A00.")


@pytest.mark.parametrize("neighbours", [None, csr_array((40, 40))])
def test_a_state_without_neighbours_gets_the_plain_model_and_says_so(neighbours):
    state = replace(chain(), neighbours=neighbours)
    stage = run(state, **SPATIAL)
    pd.testing.assert_frame_equal(stage.areas, run(state).areas)
    assert "not_spatial" in codes(stage, "warning")


def test_a_small_state_borrows_the_plain_pooled_fit():
    stage = run(chain(areas=4), synthetic_state("B"), **SPATIAL)
    assert set(stage.areas["method"]) == {"fay_herriot_pooled"}


def test_the_bootstrap_is_seeded_and_changes_only_the_errors():
    keys = SPATIAL | {"mse": "bootstrap", "bootstrap_replicates": 20}
    analytic, first, second = (run(chain(), **k).areas for k in (SPATIAL, keys, keys))
    pd.testing.assert_frame_equal(first, second)
    assert_allclose(first["estimate"], analytic["estimate"])
    assert 0.001 < abs(first["se"] / analytic["se"] - 1).max() < 0.2


def test_checks_seldom_warn_under_a_true_spatial_model():
    stages = [run(chain(seed), **SPATIAL) for seed in range(40)]
    levels = [n.level for s in stages for n in s.notes if n.code.startswith("residual_")]
    assert len(levels) == 160
    assert levels.count("warning") <= 5
