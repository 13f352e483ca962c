"""Error and coverage of the Fay-Herriot and unit-level models, with real figures as the truth."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy._cover_sample import Legend, Population, populations, sampled
from tasks._in_memory import run_in_memory
from tasks._model import StateWork, random_stream
from tasks._models import model_for
from tasks._simulation import against_truth, score
from warehouse._analyses import settings_class
from warehouse._state_data import Sample, StateData

SEED = 90_311
STATES = ("CO", "DE", "GA", "IA", "PA", "RI")
ACRES_A_PLOT = 6_000
UNSAMPLED_SHARE = 0.1
SWISS_SAMPLING_FRACTION = 0.1
LEGEND = Legend(
    {
        "forest": (["df", "ef", "mf"], ["forest"]),
        "cropland": (["crops"], ["cropland"]),
        "developed": (["ldev", "hdev"], ["urban"]),
        "rest": (["wat", "bare", "shrub", "grass", "pas", "wet"], ["pasture", "water", "other"]),
    },
    {},
)
USES = ("forest", "cropland", "developed")

_ARCSINE = {"transform": "arcsine", "transform_covariates": "cdl", "smooth_variances": True}
VARIANTS: dict[str, dict[str, Any]] = {
    "direct variances": {"smooth_variances": False},
    "smoothed, one effect variance": {"smooth_variances": True, "effect_by_level": False},
    "smoothed": {"smooth_variances": True},
    "arcsine, smoothed": _ARCSINE,
    "spatial, arcsine, smoothed": _ARCSINE | {"model": "spatial_fay_herriot"},
}

Draw = Callable[[Population, str, np.random.Generator], StateData]


def _with_covariates(data: StateData, use: str, **columns: np.ndarray) -> StateData:
    areas = pd.DataFrame({"cdl": data.areas[use], **columns})
    return replace(data, areas=areas)


def segments(population: Population, use: str, rng: np.random.Generator) -> StateData:
    """Clustered points, stratified by county, with a random tenth of the counties left out."""
    data = sampled(population, rng)
    assert data.sample is not None
    sample = data.sample
    rows = (rng.random(len(data.areas)) >= UNSAMPLED_SHARE)[sample.area]
    kept = Sample(
        area=sample.area[rows],
        weight=sample.weight[rows],
        psu=np.unique(sample.psu[rows], return_inverse=True)[1],
        stratum=np.unique(sample.stratum[rows], return_inverse=True)[1],
        values=pd.DataFrame({"hit": (sample.values["use"][rows] == use).to_numpy(float)}),
    )
    return _with_covariates(replace(data, sample=kept), use)


def plots(population: Population, use: str, rng: np.random.Generator) -> StateData:
    """County totals and variances from plots that fall at random over the whole state."""
    data = population.data
    size = np.asarray(data.size)
    count = round(size.sum() / ACRES_A_PLOT)
    n = rng.multinomial(count, size / size.sum())
    share = rng.binomial(n, population.shares[use].to_numpy()) / count
    direct = np.where(n > 0, size.sum() * share, np.nan)
    variance = size.sum() ** 2 * share * (1 - share) / (count - 1)
    return _with_covariates(data, use, direct=direct, variance=variance)


DESIGNS: dict[str, tuple[Draw, dict[str, Any]]] = {
    "segments": (segments, {"variable": "hit"}),
    "plots": (plots, {"direct": "direct", "variance": "variance", "benchmark_over": "all"}),
}


def county_draws(
    data: Path, design: str, variants: Mapping[str, dict[str, Any]], repetitions: int, seed: int
) -> pd.DataFrame:
    """Released rows beside the truth, for every use, variant and sample."""
    draw, source = DESIGNS[design]
    states = populations(data, STATES, LEGEND)
    tables = []
    for use in USES:
        truth = pd.concat(
            (p.shares[use] * p.data.size).reset_index(name="truth").assign(state=p.data.state)
            for p in states
        ).assign(category="")
        for repetition in range(repetitions):
            rng = random_stream(seed, design, use, str(repetition))
            drawn = [draw(population, use, rng) for population in states]
            for name, variant in variants.items():
                keys = {"name": use, "model": "fay_herriot", "covariates": "cdl"} | source | variant
                results = run_in_memory(settings_class(keys["model"])(**keys), drawn, repetition)
                tables.append(against_truth(results, truth).assign(use=use, settings=name))
    return pd.concat(tables, ignore_index=True)


def _swiss_draws(data: Path, repetitions: int) -> pd.DataFrame:
    """Cantons' mean built-up and wooded hectares, from simple random samples of municipalities."""
    towns = pd.read_csv(next((data / "swiss-municipalities").glob("*.csv")))
    covariates = ["POPTOT", "HApoly"]
    cantons = towns.groupby(towns["CT"].astype(str).rename("area"))
    means, size = cantons.mean(numeric_only=True), cantons.size().to_numpy(float)
    area, count = cantons.ngroup().to_numpy(), round(len(towns) * SWISS_SAMPLING_FRACTION)
    tables = []
    for repetition in range(repetitions):
        rows = random_stream(SEED, "swiss", str(repetition)).choice(len(towns), count, False)
        values = towns.iloc[rows].reset_index(drop=True)
        weight = np.full(count, len(towns) / count)
        sample = Sample(area[rows], weight, np.arange(count), np.zeros(count, np.int64), values)
        for use, column in {"built-up": "Airbat", "wood": "Surfacesbois"}.items():
            keys: dict[str, Any] = {"variable": column, "covariates": covariates}
            settings = settings_class("unit_level")(name=use, model="unit_level", **keys)
            results = run_in_memory(settings, [StateData("CH", means, size, sample)], repetition)
            truth = means[column].reset_index(name="truth").assign(state="CH", category="")
            tables.append(against_truth(results, truth).assign(use=use))
    return pd.concat(tables, ignore_index=True)


def _false_alarms(repetitions: int) -> pd.DataFrame:
    """How often each model check warns when the Fay-Herriot model is true."""
    keys: dict[str, Any] = {"direct": "y", "variance": "v", "covariates": "x"}
    settings = settings_class("fay_herriot")(name="true", model="fay_herriot", **keys)
    rng = random_stream(SEED, "false alarms")
    rows: list[dict[str, Any]] = []
    for areas in np.repeat([12, 100], repetitions):
        x, v = rng.uniform(0, 10, areas), rng.lognormal(0, 1, areas)
        table = pd.DataFrame({"x": x, "v": v, "y": rng.normal(20 + x, np.sqrt(1 + v))})
        notes = StateWork(model_for(settings), StateData("true", table), len(rows)).fit.notes
        checks = [note for note in notes if note.code.startswith("residual_")]
        rows.append({"areas": areas} | {note.code: note.level == "warning" for note in checks})
    return pd.DataFrame(rows).groupby("areas", as_index=False).mean()


def run(data: Path, repetitions: int = 20) -> dict[str, pd.DataFrame]:
    shown = ["rmse_to_direct", "coverage", "mse_bias"]
    tables = {}
    every = []
    for design in DESIGNS:
        draws = county_draws(data, design, VARIANTS, repetitions, SEED)
        by = ["use", "settings"]
        tables[f"Fay-Herriot county acres from {design}"] = score(draws, by)[by + shown]
        every.append(draws)
    rows = pd.concat(every, ignore_index=True)
    cases = {
        "unsampled": rows["direct"].isna(),
        "in a state that borrows": rows["method"].str.contains("pooled"),
        "direct estimate of zero": rows["direct"] == 0,
    }
    hard = pd.concat([rows[where].assign(counties=name) for name, where in cases.items()])
    by = ["counties", "settings"]
    tables["Fay-Herriot in hard counties"] = score(hard, by)[by + shown]
    swiss = score(_swiss_draws(data, 5 * repetitions), ["use"])
    tables["Unit-level model for Swiss cantons"] = swiss[["use", *shown]]
    tables["Share of true Fay-Herriot models that a check warns of"] = _false_alarms(
        25 * repetitions
    )
    return tables
