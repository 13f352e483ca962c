"""Bias of the design-based estimators and of their variances, on real finite populations."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators._arrays import Ints
from tasks._in_memory import run_in_memory
from tasks._simulation import against_truth, score
from warehouse._analyses.conservation_needs import ConservationNeeds
from warehouse._analyses.direct import Direct
from warehouse._analyses.farm_survey import FarmSurvey
from warehouse._state_data import Control, Sample, StateData
from warehouse._study.analysis import Analysis

SEED = 20261
STATE = "population"


def _truth(values: pd.DataFrame) -> pd.DataFrame:
    """From a table of areas by categories."""
    long = values.rename_axis(index="area", columns="category").stack().rename("truth")
    return long.reset_index().assign(state=STATE)


def _rows(settings: Analysis, data: StateData, truth: pd.DataFrame, **labels: Any) -> pd.DataFrame:
    rows = against_truth(run_in_memory(settings, [data]), truth)
    # Limits by count stand in for a variance estimate of zero, and it is the estimate we judge.
    rows.loc[rows["method"].str.endswith("count_limits"), "se"] = 0.0
    return rows.assign(**labels)


def _summary(draws: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Medians and means over areas, so that a few large areas do not decide a row."""
    draws = draws.dropna(subset="estimate").astype(dict.fromkeys(by, "object"))
    for name in by:
        draws[name] = pd.Categorical(draws[name], draws[name].unique())
    cells = score(draws, [*by, "area", "category"])
    cells = cells[cells["rmse"] > 0]
    cells["relative_bias"] = cells["bias"] * cells["relative_rmse"] / cells["rmse"]
    cells["absolute_bias"] = cells["relative_bias"].abs()
    groups = cells.groupby(by, observed=True)
    table = {
        "bias %": 100 * groups["relative_bias"].mean(),
        "absolute bias %": 100 * groups["absolute_bias"].mean(),
        "RMSE %": 100 * groups["relative_rmse"].mean(),
        "variance bias %": 100 * groups["mse_bias"].mean(),
        "coverage %": 100 * groups["coverage"].mean(),
    }
    return pd.DataFrame(table).round(1).reset_index()


def _pick(rng: np.random.Generator, stratum: Ints, counts: Ints, again: bool = False) -> Ints:
    """A simple random sample from each stratum, in the population's order."""
    members = pd.Series(stratum).groupby(stratum).indices
    return np.concatenate([np.sort(rng.choice(members[h], n, again)) for h, n in enumerate(counts)])


def _point_samples(
    points: pd.DataFrame, per_area: int, rng: np.random.Generator
) -> Iterator[tuple[str, Sample]]:
    area = points["area"].to_numpy()
    sizes = np.bincount(area)
    place = points.groupby("area").cumcount().to_numpy() / sizes[area]

    def draw(stratum: Ints, each: int) -> Sample:
        population = np.bincount(stratum)
        rows = _pick(rng, stratum, np.full(len(population), each), again=True)
        weight = population[stratum[rows]] / each
        return Sample(area[rows], weight, np.arange(len(rows)), stratum[rows], points.iloc[rows])

    pairs = per_area // 2
    yield "strata of 2 within areas", draw(area * pairs + (place * pairs).astype(int), 2)
    by_area = draw(area, per_area)
    yield "each area a stratum", by_area
    yield "the same, dealt in order", replace(by_area, ordered=True)
    yield "the same, strata not given", replace(by_area, stratum=np.zeros_like(by_area.stratum))
    yield "4 strata across areas", draw((place * 4).astype(int), per_area * len(sizes) // 4)
    simple = draw(np.zeros_like(area), per_area * len(sizes))
    yield "no strata", simple
    yield "no strata, dealt in order", replace(simple, ordered=True)
    present, cell = np.unique(simple.area, return_inverse=True)
    controls = (Control(cell, sizes[present].astype(float)),)
    yield "no strata, area controls", replace(simple, controls=controls)


def replicates(data: Path, repetitions: int) -> pd.DataFrame:
    """Italy's LUCAS points of 2009 as the population, and its regions as areas."""
    points = pd.read_csv(data / "lucas" / "IT_2009_20200213.CSV.csv.gz", low_memory=False)
    points = points.dropna(subset=["NUTS2", "LC1"]).sort_values(["NUTS2", "TH_LAT"])
    points = points[points.groupby("NUTS2")["LC1"].transform("size") >= 500]
    area, names = pd.factorize(points["NUTS2"])
    classes = ["cropland", "woodland", "other"]
    cover = points["LC1"].str[0].map({"B": "cropland", "C": "woodland"}).fillna("other")
    points = pd.DataFrame({"area": area, "cover": pd.Categorical(cover, classes)})
    totals = pd.crosstab(names[area], cover.to_numpy())
    truths = {"total": _truth(totals), "proportion": _truth(totals.div(totals.sum(axis=1), axis=0))}
    rng, draws = np.random.default_rng([SEED, 1]), []
    for per_area in (16, 80):
        for _ in range(repetitions):
            for design, sample in _point_samples(points, per_area, rng):
                state = StateData(STATE, pd.DataFrame(index=names), sample=sample)
                for statistic, truth in truths.items():
                    settings = Direct(name="cover", variable="cover", statistic=statistic)
                    rows = _rows(settings, state, truth, design=design, statistic=statistic)
                    draws.append(rows.assign(points=per_area))
    table = _summary(pd.concat(draws), ["design", "points", "statistic"])
    wide = table.pivot(index=["design", "points"], columns="statistic")
    wide = wide[["variance bias %", "coverage %"]]
    return wide.set_axis([f"{kind}: {what}" for what, kind in wide.columns], axis=1).reset_index()


def farm_survey(data: Path, repetitions: int) -> pd.DataFrame:
    """Swiss municipalities as farms, in eight size classes, with cantons as areas."""
    farms = pd.read_csv(data / "swiss-municipalities" / "swissmunicipalities.csv")
    farms = farms[farms.groupby("CT")["CT"].transform("size") >= 40].reset_index(drop=True)
    # Each variable's auxiliary is the known quantity that a statistician would choose for it.
    known = {"Surfacesbois": "HApoly", "Surfacescult": "HApoly", "Airbat": "POPTOT"}
    farms = farms.assign(**{f"{name}_x": farms[x] for name, x in known.items()})
    area, names = pd.factorize(farms["CT"].astype("str"))
    stratum = pd.qcut(farms["HApoly"], 8, labels=False).to_numpy()
    population = np.bincount(stratum)
    counts = np.rint(population * np.linspace(0.15, 0.45, 8)).astype(int)
    areas = farms.groupby(names[area]).sum(numeric_only=True).loc[names]
    cells = pd.DataFrame({"area": names[area], "class": stratum.astype(str)}).value_counts()
    common: dict[str, Any] = {
        "name": "land",
        "variable": list(known),
        "auxiliary": {"{variable}_x": "{variable}_x"},
        "cells": {"path": "cells.csv", "id": "area", "stratum": "class", "count": "count"},
        "compare": (),
    }
    estimators = ["d1", "d2", "regression", "modified", "quotient", "eblup"]
    methods = {name: FarmSurvey(**common, estimator=name) for name in estimators}
    methods["d2, printed variance"] = FarmSurvey(**common, estimator="d2", d2_variance="printed")
    for name in ("regression", "quotient"):
        methods[f"{name}, no leverage"] = FarmSurvey(**common, estimator=name, leverage=False)
    truth, rng, draws = _truth(areas[list(known)]), np.random.default_rng([SEED, 2]), []
    for _ in range(repetitions):
        rows = _pick(rng, stratum, counts)
        sample = Sample(
            area[rows],
            (population / counts)[stratum[rows]],
            np.arange(len(rows)),
            stratum[rows],
            farms.iloc[rows],
            tuple(map(str, range(8))),
            population[stratum[rows]].astype(float),
        )
        state = StateData(STATE, areas, sample=sample, tables={"cells": cells.reset_index()})
        draws += [_rows(method, state, truth, estimator=name) for name, method in methods.items()]
    table = pd.concat(draws)
    expected = pd.Series((counts / population)[stratum]).groupby(names[area]).sum()
    table["sample"] = np.where(table["area"].map(expected) < 50, "under 50", "50 or more")
    return _summary(table, ["sample", "estimator"])


def _vaud_units(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Complete 25-hectare squares in strata of about 50, and 15 km squares as counties."""
    pixels = pd.read_parquet(data / "corine-vaud" / "vaud_pixels.parquet")
    x, y = ((pixels[axis] // 500).astype(int) for axis in "xy")
    pixels = pd.DataFrame(
        {
            "county": (x // 30).astype("str") + "-" + (y // 30).astype("str"),
            "strip": y // 5,
            "x": x,
            "y": y,
            "land": 1.0,
            "before": (pixels["clc2000"] == 1) * 1.0,
            "amount": (pixels["clc2012"] == 1) * 1.0,
        }
    )
    counties = pixels.groupby("county")[["land", "before", "amount"]].sum()
    counties = counties[counties["land"] >= 12_500]
    units = pixels.groupby(["county", "strip", "x", "y"], as_index=False).sum()
    units = units[(units["land"] == 25) & units["county"].isin(counties.index)]
    strip = units.groupby(["county", "strip"])
    length = strip["land"].transform("size")
    part = strip.cumcount() * np.maximum(np.rint(length / 50), 1) // length
    units["stratum"] = units.groupby(["county", "strip", part]).ngroup()
    units["area"] = counties.index.get_indexer(units["county"])
    return units.reset_index(drop=True), counties


def _swiss_units(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Municipalities as units of equal size with their real share of woodland, in strata of 12."""
    towns = pd.read_csv(data / "swiss-municipalities" / "swissmunicipalities.csv")
    towns = towns[towns.groupby("CT")["CT"].transform("size") >= 100].sort_values("COM")
    wooded = 25 * towns["Surfacesbois"] / towns["HApoly"]
    units = pd.DataFrame({"county": towns["CT"].astype("str"), "land": 25.0, "amount": wooded})
    by_county = units.groupby("county")
    counties = by_county[["land", "amount"]].sum()
    units["stratum"] = units.groupby(["county", by_county.cumcount() // 12]).ngroup()
    units["area"] = counties.index.get_indexer(units["county"])
    return units.reset_index(drop=True), counties


def _inventory_sample(units: pd.DataFrame, mapped: np.ndarray, rng: np.random.Generator) -> Sample:
    stratum = units["stratum"].to_numpy()
    size = np.bincount(stratum)
    counts = np.where(mapped, size, 1)
    rows = _pick(rng, stratum, counts)
    own = stratum[rows]
    chosen = units.iloc[rows]
    weight, area = (size / counts)[own], chosen["area"].to_numpy()
    return Sample(area, weight, np.arange(len(rows)), own, chosen, (), size[own].astype(float))


def _inventories(units: pd.DataFrame, counties: pd.DataFrame, repetitions: int) -> pd.DataFrame:
    strata = np.arange(units["stratum"].max() + 1)
    common: dict[str, Any] = {
        "name": "cni",
        "variable": "amount",
        "land_area": "land",
        "unit_size": 25,
    }
    blend: dict[str, Any] = {"nonrandom": "plans", "nonrandom_share": "share"}
    methods = {
        "expansion": ConservationNeeds(**common),
        "expansion, pooled variance": ConservationNeeds(**common, collapsed_variance="pooled"),
        "a third of strata mapped": ConservationNeeds(**common),
        "blend, bias estimated": ConservationNeeds(**common, **blend),
        "blend, bias known": ConservationNeeds(**common, **blend, squared_bias="bias"),
    }
    if "before" in units:
        methods["combined ratio"] = ConservationNeeds(
            **common, before="before", before_total="before"
        )
    # The non-random source is synthetic: units above the median are mapped half as often.
    chance = np.where(units["amount"] > units["amount"].median(), 0.15, 0.3)
    expected = (units["amount"] * chance).groupby(units["county"]).sum()
    expected /= (units["land"] * chance).groupby(units["county"]).sum()
    counties["bias"] = (expected * counties["land"] - counties["amount"]) ** 2
    truth = _truth(counties[["amount"]].set_axis([""], axis=1))
    rng, draws = np.random.default_rng([SEED, 3]), []
    for _ in range(repetitions):
        plans = units[rng.random(len(units)) < chance].groupby("county")[["amount", "land"]].sum()
        share = plans["land"] / counties["land"]
        areas = counties.assign(plans=plans["amount"] / share, share=share)
        plain = _inventory_sample(units, strata < 0, rng)
        mapped = _inventory_sample(units, strata % 6 < 2, rng)
        for name, method in methods.items():
            state = StateData(STATE, areas, sample=mapped if "mapped" in name else plain)
            draws.append(_rows(method, state, truth, estimator=name))
    return _summary(pd.concat(draws), ["estimator"])


def conservation_needs(data: Path, repetitions: int) -> pd.DataFrame:
    """One unit a stratum, for a common land use and for a rare, clustered one."""
    populations = {"Swiss woodland": _swiss_units(data), "Vaud urban land": _vaud_units(data)}
    tables = {name: _inventories(*frames, repetitions) for name, frames in populations.items()}
    return pd.concat(tables, names=["population"]).reset_index(level=0).reset_index(drop=True)


def run(data: Path, repetitions: int = 400) -> dict[str, pd.DataFrame]:
    return {
        "Built replicates: LUCAS Italy": replicates(data, repetitions),
        "Farm survey estimators: Swiss municipalities": farm_survey(data, repetitions),
        "Conservation Needs estimators: Switzerland": conservation_needs(data, repetitions),
    }
