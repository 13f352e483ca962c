"""The two-level model against census crop acres by agricultural district.

Truth is the 2017 Census of Agriculture. Only the survey is simulated: a district's estimate is
gamma-distributed about its acres, with a CV of 8% at a million acres and a variance proportional
to the acres. That is the June Area Survey's precision in Table 1 of Kim, Wang and Zhu.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tasks._in_memory import run_in_memory
from tasks._model import random_stream
from tasks._simulation import against_truth, score
from warehouse._analyses.two_level import TwoLevelSettings
from warehouse._stage import Stage
from warehouse._state_data import StateData

SEED = 20170601
VARIANCE_PER_ACRE = 0.08**2 * 1_000_000
VARIANCE_FREEDOM = 20
PAPER_STATES = (17, 18, 19, 20, 21, 26, 27, 29, 31, 38, 39, 46, 55)
CENSUS_FILES = {"soybeans": "soybeansharvested.csv", "corn": "corngrainharvested.csv"}
# FSA splits some counties between offices, and FSA and the CDL keep some old codes.
CENSUS_COUNTY = {
    19156: 19155, 27112: 27111, 27120: 27119, 27138: 27137, 29193: 29186, 39094: 39095,
    46113: 46102,
}  # fmt: skip


def districts(data: Path, crop: str, cdl_year: int = 2017) -> pd.DataFrame:
    """Census acres, FSA base acres and CDL acres of every district that grows the crop."""
    census = pd.concat(
        pd.read_csv(data / "nass-quickstats" / file, dtype=str).assign(crop=name)
        for name, file in CENSUS_FILES.items()
    ).dropna(subset="County ANSI")
    census["district"] = census["State ANSI"] + census["Ag District Code"]
    census["county"] = (census["State ANSI"] + census["County ANSI"]).astype(int)
    district_of = census.drop_duplicates("county").set_index("county")["district"]

    def by_district(acres: pd.Series, county: pd.Series) -> pd.Series:
        return acres.groupby(county.replace(CENSUS_COUNTY).map(district_of).to_numpy()).sum()

    census = census[(census["crop"] == crop) & (census["Year"] == "2017")]
    published = pd.to_numeric(census["Value"].str.replace(",", ""), errors="coerce")
    fsa = pd.read_csv(data / "fsa-base-acres" / "fsaCountyBaseAcres.csv.gz", low_memory=False)
    fsa = fsa[(fsa["crop"] == crop) & (fsa["program_year"] == 2015)]
    cdl = pd.read_csv(data / "cdl-county" / f"CDL_Cnty_Acres_{cdl_year}.csv")
    columns = {
        "truth": by_district(published, census["county"]),
        "fsa": by_district(fsa["base_acres"], 1000 * fsa["state_code"] + fsa["county_code"]),
        "cdl": by_district(cdl[f"{crop.title()}_all"], cdl["Fips"]),
    }
    table = pd.DataFrame(columns).fillna(0.0).astype(float).query("truth > 0")
    return table.assign(state=table.index.str[:2]).rename_axis("area")


@dataclass(frozen=True)
class Trial:
    label: str
    population: pd.DataFrame
    keys: dict[str, Any] = field(default_factory=dict)
    estimated_variances: bool = False
    states_alone: bool = False


def _survey(trial: Trial, rng: np.random.Generator) -> list[StateData]:
    truth = trial.population["truth"].to_numpy()
    direct = rng.gamma(truth / VARIANCE_PER_ACRE, VARIANCE_PER_ACRE)
    noise = rng.chisquare(VARIANCE_FREEDOM, len(truth)) / VARIANCE_FREEDOM
    variance = VARIANCE_PER_ACRE * (direct * noise if trial.estimated_variances else truth)
    seen = trial.population.drop(columns="truth").assign(direct=direct, variance=variance)
    return [StateData(str(state), rows) for state, rows in seen.groupby("state")]


def measure(trial: Trial, repetitions: int) -> dict[str, Any]:
    """Trials of one population see the same surveys."""
    settings = TwoLevelSettings(
        name="crop",
        direct="direct",
        variance="variance",
        covariates=("fsa", "cdl"),
        effect_scale="fsa",
        **trial.keys,
    )
    truth = trial.population[["state", "truth"]].reset_index().assign(category="")
    totals = truth.groupby("state")["truth"].sum()
    areas, states = [], []
    for repetition in range(repetitions):
        survey = _survey(trial, random_stream(SEED, str(repetition)))
        results: dict[str, Stage] = {}
        for study in [[state] for state in survey] if trial.states_alone else [survey]:
            results |= run_in_memory(settings, study, seed=repetition)
        areas.append(against_truth(results, truth))
        rows = pd.concat([stage.state for stage in results.values()])
        states.append(rows.assign(truth=totals[list(results)].to_numpy()))
    by_area, by_state = (score(pd.concat(draws)).iloc[0] for draws in (areas, states))
    return {
        "trial": trial.label,
        "surveys": repetitions,
        "district RMSE / direct": by_area["rmse_to_direct"],
        "district coverage": by_area["coverage"],
        "state RMSE / direct": by_state["rmse_to_direct"],
        "state coverage": by_state["coverage"],
        "state bias, %": 100 * by_state["bias"] / totals.mean(),
    }


def _paper_states(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["state"].astype(int).isin(PAPER_STATES)]


def run(data: Path, repetitions: int = 100) -> dict[str, pd.DataFrame]:
    """`repetitions` surveys for the main table, and a third as many for the others."""
    everywhere = districts(data, "soybeans")
    soybeans, corn = _paper_states(everywhere), _paper_states(districts(data, "corn"))
    by_state = everywhere.groupby("state")["truth"]
    minor = everywhere[
        (by_state.transform("median") <= 150_000) & (by_state.transform("sum") > 100_000)
    ]
    paper = {"fit": "ml"}
    main = [
        Trial("soybeans, default", soybeans),
        Trial("soybeans, ml", soybeans, paper),
        Trial("corn, default", corn),
        Trial("corn, ml", corn, paper),
    ]
    harder = [
        Trial("CDL of 2012", _paper_states(districts(data, "soybeans", 2012))),
        Trial("each state alone", soybeans, states_alone=True),
        Trial("estimated variances", soybeans, estimated_variances=True),
        Trial("the same, not decoupled", soybeans, {"decouple_variances": False}, True),
    ]
    minor_crop = [
        Trial("normal, alpha = 1", minor),
        Trial("normal, alpha = 2", minor, {"alpha": 2}),
        Trial("log-normal", minor, {"structure": "lognormal"}),
    ]
    fewer = max(repetitions // 3, 1)
    tables = {
        "Census acres by district in 13 states": (main, repetitions),
        "Soybeans under harder conditions": (harder, fewer),
        "Soybeans where they are a minor crop": (minor_crop, fewer),
    }
    return {
        title: pd.DataFrame([measure(trial, count) for trial in trials])
        for title, (trials, count) in tables.items()
    }
