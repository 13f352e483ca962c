"""The composition model against NLCD 2011 county shares, with the 2012 CDL as its covariate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy._cover_sample import Legend, Population, populations, sampled
from estimators.errors import EstimationError
from tasks._in_memory import run_in_memory
from tasks._simulation import against_truth, score
from warehouse._analyses.composition import Composition

STATES = ("CA", "CO", "DE", "GA", "IA", "KS", "MN", "NV", "PA", "RI", "VT", "WA")
SEED = 20_120

_FOREST, _DEVELOPED, _OTHER = ("df", "ef", "mf"), ("ldev", "hdev"), ("bare", "wet")
_FIVE = {
    "cropland": (["crops"], ["cropland"]),
    "grass and shrub": (["pas", "grass", "shrub"], ["pasture"]),
    "forest": (_FOREST, ["forest"]),
    "developed": (_DEVELOPED, ["urban"]),
    "other": (_OTHER, ["other"]),
}
# The NLCD counts hay as grass and woody wetland as wetland.
_AS_NLCD = {"pasture": (36, 37, 62, 64, 152, 171, 176, 181), "forest": (63, 141, 142, 143)}
MATCHED = Legend(_FIVE, _AS_NLCD)
# The NLCD's counties reach out into the sea and the Great Lakes, and the CDL's do not.
WITH_WATER = Legend(_FIVE | {"other": (("wat", *_OTHER), ["water", "other"])}, _AS_NLCD)
UNMATCHED = Legend(_FIVE, {})
PASTURE_APART = Legend(
    {
        "cropland": (["crops"], ["cropland"]),
        "pasture": (["pas"], ["grassland", "hay"]),
        "rangeland": (["grass", "shrub"], ["shrubland"]),
        "forest": (_FOREST, ["forest"]),
        "other": (_DEVELOPED + _OTHER, ["urban", "other"]),
    },
    _AS_NLCD,
)


def simulate(
    states: Sequence[Population], repetitions: int, seed: int = SEED, **keys: Any
) -> tuple[pd.DataFrame, int]:
    """The released rows of many samples beside the truth, and the number of fits that failed."""
    names = list(states[0].shares.columns)
    study = {"name": "cover", "variable": "use", "categories": names, "covariates": names}
    settings = Composition.model_validate(study | keys)
    rows, failed = [], 0
    for position, population in enumerate(states):
        truth = population.truth()
        for repetition in range(repetitions):
            data = sampled(population, np.random.default_rng([seed, position, repetition]))
            try:
                results = run_in_memory(settings, [data], seed + repetition)
            except EstimationError:
                failed += 1
            else:
                rows.append(against_truth(results, truth))
    return pd.concat(rows, ignore_index=True), failed


def _brief(draws: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    return score(draws, by)[[*by, "rmse", "rmse_to_direct", "coverage", "mse_bias"]]


def run(data: Path, repetitions: int = 24) -> dict[str, pd.DataFrame]:
    """The default model in full, and other settings on the first eighth of the same samples."""
    matched, few = populations(data, STATES, MATCHED), max(1, repetitions // 8)
    draws, failed = simulate(matched, repetitions)
    others = {
        "default": simulate(matched, few),
        "not raked": simulate(matched, few, benchmark=False),
        "no spatial effect": simulate(matched, few, spatial=False),
        "no covariates": simulate(matched, few, covariates=[]),
        "open water included": simulate(populations(data, STATES, WITH_WATER), few),
        "CDL classes not matched": simulate(populations(data, STATES, UNMATCHED), few),
        "pasture apart": simulate(populations(data, STATES, PASTURE_APART), few),
        "M1": simulate(matched, few, variant="m1"),
        "M2": simulate(matched, few, variant="m2"),
    }
    compared = [_brief(rows).assign(failed=count) for rows, count in others.values()]
    cells = _brief(draws, ["state", "category"])
    worst = pd.concat([cells.nlargest(3, "rmse_to_direct"), cells.nsmallest(3, "coverage")])
    return {
        "Composition, all states": _brief(draws).assign(failed=failed),
        "Composition by state": _brief(draws, ["state"]),
        "Composition by category": _brief(draws, ["category"]),
        "Composition, worst categories within states": worst.drop_duplicates(),
        "Composition, other settings": pd.concat(compared)
        .set_axis(pd.Index(list(others), name="setting"))
        .reset_index(),
    }
