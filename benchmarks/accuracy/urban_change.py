"""The urban change model against the developed land that the NLCD shows gained in 2001-2011."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy._urban_sample import Population, Scenario, counties, populations, sampled
from tasks._in_memory import run_in_memory
from tasks._simulation import against_truth, score
from warehouse._analyses.urban_change import UrbanChange

STATES = ("CA", "CO", "DE", "GA", "IA", "KS", "NV", "OR", "PA", "RI", "UT", "VT")
UNSEEN_STATES = ("AR", "IN", "KY", "LA", "MA", "MD", "ME", "MT", "ND", "NY", "OK", "WY")
"""States that played no part in the choice of the model or its constants."""
SEED = 31_100
SCENARIOS = {
    "parts of counties": Scenario(parts=True),
    "three points a segment": Scenario(points=3),
    "tracts of 3 acres": Scenario(tract_acres=3),
    "tracts of 30 acres": Scenario(tract_acres=30),
    "a segment to 20,000 acres": Scenario(acres_a_segment=20_000),
}
_VARIANTS: dict[str, dict[str, Any]] = {"gamma": {}, "paper": {"variant": "paper"}}
_SETTINGS: dict[str, dict[str, Any]] = {
    "gamma": {},
    "gamma, not benchmarked": {"benchmark": False},
    "gamma, outlier_share = 0": {"outlier_share": 0},
    "gamma, no crowding": {"crowding": 1e12},
    "paper, not benchmarked": {"variant": "paper", "benchmark": False},
}
_SAMPLES_A_POPULATION = 5
_STUDY = {
    "name": "urban",
    "before": "before",
    "after": "after",
    "county": "county",
    "population": ("pop2001", "pop2011"),
}


def simulate(
    table: pd.DataFrame,
    scenario: Scenario,
    repetitions: int,
    variants: Mapping[str, Mapping[str, Any]] = _VARIANTS,
    states: Sequence[str] = STATES,
    seed: int = SEED,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Released rows beside the truth, and the p-values of the checks, on shared samples."""
    rows, checks = [], []
    ground: list[Population] = []
    for repetition in range(repetitions):
        if repetition % _SAMPLES_A_POPULATION == 0:
            ground = populations(table, states, scenario, seed + repetition)
            truth = pd.concat([population.truth() for population in ground])
        rng = np.random.default_rng([seed, repetition, 1])
        samples = [sampled(population, rng) for population in ground]
        for variant, keys in variants.items():
            results = run_in_memory(UrbanChange.model_validate({**_STUDY, **keys}), samples)
            rows.append(against_truth(results, truth).assign(variant=variant))
            notes = (note for stage in results.values() for note in stage.notes)
            checks += [(variant, n.code, n.p_value) for n in notes if np.isfinite(n.p_value)]
    tests = pd.DataFrame(checks, columns=["variant", "check", "p_value"])
    return pd.concat(rows, ignore_index=True), tests


def _brief(draws: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    keys = [*by, "variant"]
    return score(draws, keys)[[*keys, "rmse", "rmse_to_direct", "coverage", "mse_bias"]]


def run(data: Path, repetitions: int = 40) -> dict[str, pd.DataFrame]:
    """Both variants in the main design, and in other designs with fewer samples."""
    table, few = counties(data), max(1, repetitions // 8)
    draws, checks = simulate(table, Scenario(), repetitions)
    sizes = ["under 100", "100 to 1,000", "1,000 to 10,000", "over 10,000"]
    draws["acres gained"] = pd.cut(draws["truth"], [-np.inf, 1e2, 1e3, 1e4, np.inf], labels=sizes)
    others = [simulate(table, s, few)[0].assign(design=name) for name, s in SCENARIOS.items()]
    unseen = simulate(table, Scenario(), 2 * few, states=UNSEEN_STATES)[0]
    checks["below 0.05"] = checks["p_value"] < 0.05
    rejected = checks.groupby(["variant", "check"])["below 0.05"].mean()
    zeros = (draws["direct"] == 0).mean()
    return {
        "Urban change, all states": _brief(draws).assign(direct_zeros=zeros),
        "Urban change, unseen states": _brief(unseen),
        "Urban change by state": _brief(draws, ["state"]),
        "Urban change by true gain": _brief(draws, ["acres gained"]),
        "Urban change, other designs": _brief(pd.concat(others), ["design"]),
        "Urban change, other settings": _brief(simulate(table, Scenario(), few, _SETTINGS)[0]),
        "Urban change, p-values of the checks": rejected.reset_index(),
    }
