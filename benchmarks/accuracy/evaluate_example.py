"""`acreage evaluate` on real data, and a check of what a sample as the population can show."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from acreage._evaluate_api import Evaluation, evaluate

_WYOMING = Path(__file__).parents[2] / "examples" / "wyoming-composition.toml"
_SHOWN = [
    "method", "rmse", "rmse_to_direct", "rmse_to_direct_mcse", "adjusted_to_direct",
    "coverage", "interior_coverage", "variance_bias", "mse_bias", "failed",
]  # fmt: skip
_SWISS = """
name = "swiss"
[sample]
path = "uses.csv"
weight = "hectares"
psu = "COM"
[areas.cantons]
path = "cantons.csv"
id = "CT"
size = "HApoly"
derived.density = { sum = "POPTOT", per = "HApoly", log = true }
[[analysis]]
name = "composition"
model = "composition"
variable = "use"
categories = ["wood", "cultivated", "alp", "built", "other"]
extra_covariates = ["density"]
spatial = false
"""
_ROMANIA = """
name = "romania"
[sample]
path = "sample.csv"
equal_weights = true
[areas.regions]
path = "regions.csv"
id = "region"
[[analysis]]
name = "multinomial"
model = "multinomial"
variable = "LC1"
categories = { cropland = "B*", woodland = "C*", grassland = "E*", other = "*" }
"""
_SURVEY_FRACTION, _SUBSAMPLE_FRACTION, _SURVEYS = 0.15, 0.3, 10


def _overall(evaluation: Evaluation) -> pd.DataFrame:
    rows = evaluation.summary.loc[evaluation.summary["category"] == "", _SHOWN]
    return rows.dropna(axis=1, how="all")


def _swiss(data: Path, folder: Path, repetitions: int) -> Evaluation:
    """Every municipality's hectares by use: a census, so the truths are the real ones."""
    census = pd.read_csv(data / "swiss-municipalities" / "swissmunicipalities.csv")
    uses = census[["CT", "COM"]].assign(
        wood=census["Surfacesbois"],
        cultivated=census["Surfacescult"],
        alp=census["Alp"],
        built=census["Airbat"] + census["Airind"],
    )
    uses["other"] = (census["HApoly"] - uses.iloc[:, 2:].sum(axis=1)).clip(lower=0)
    uses.melt(["CT", "COM"], None, "use", "hectares").to_csv(folder / "uses.csv", index=False)
    census.groupby("CT")[["HApoly", "POPTOT"]].sum().to_csv(folder / "cantons.csv")
    (study := folder / "swiss.toml").write_text(_SWISS)
    return evaluate(study, population=folder / "uses.csv", fraction=0.2, repetitions=repetitions)


def _stand_ins(data: Path, folder: Path, repetitions: int) -> pd.DataFrame:
    """LUCAS points as a population, against surveys drawn from them that stand in for it."""
    lucas = data / "lucas"
    points = pd.read_csv(
        lucas / "RO_2012_20200213.CSV.csv.gz", usecols=["POINT_ID", "LC1"], dtype=str
    )
    regions = pd.read_csv(lucas / "point_to_nuts3.csv.gz", dtype=str).query("NUTS0 == 'RO'")
    points = points.merge(regions.rename(columns={"NUTS3_2016": "region"}), validate="one_to_one")
    points = points[["region", "LC1"]].dropna()
    points.to_csv(folder / "points.csv", index=False)
    points[["region"]].drop_duplicates().to_csv(folder / "regions.csv", index=False)
    (study := folder / "romania.toml").write_text(_ROMANIA)
    fraction = _SURVEY_FRACTION * _SUBSAMPLE_FRACTION
    real = evaluate(
        study, population=folder / "points.csv", fraction=fraction, repetitions=repetitions
    )
    rng, found = np.random.default_rng(2012), []
    for _ in range(_SURVEYS):
        survey = points.groupby("region").sample(frac=_SURVEY_FRACTION, random_state=rng)
        survey.to_csv(folder / "sample.csv", index=False)
        few = max(2, repetitions // 5)
        found.append(evaluate(study, fraction=_SUBSAMPLE_FRACTION, repetitions=few))
    true, each = _overall(real).iloc[-1], pd.DataFrame([_overall(e).iloc[-1] for e in found])
    rows = [
        ("RMSE to direct", true["rmse_to_direct"], each["rmse_to_direct"]),
        ("the same, adjusted", true["rmse_to_direct"], each["adjusted_to_direct"]),
        ("coverage", true["coverage"], each["coverage"]),
        ("interior coverage", true["interior_coverage"], each["interior_coverage"]),
    ]
    return pd.DataFrame(
        [(name, value, seen.mean(), seen.std()) for name, value, seen in rows],
        columns=["multinomial", "on the population", "mean over surveys", "sd over surveys"],
    )


def run(data: Path, repetitions: int = 100) -> dict[str, pd.DataFrame]:
    repetitions = max(2, repetitions)
    with TemporaryDirectory() as name:
        folder = Path(name)
        swiss, stand_ins = _swiss(data, folder, repetitions), _stand_ins(data, folder, repetitions)
        wyoming = evaluate(_WYOMING, folder / "wyoming", data=data, repetitions=repetitions)
    return {
        "Wyoming, the sample as the population": _overall(wyoming),
        "Swiss cantons, a census as the population": _overall(swiss),
        "Verdicts": pd.concat([wyoming.verdicts, swiss.verdicts])[["quantity", "text"]],
        "Romania, surveys that stand in for their population": stand_ins,
    }
