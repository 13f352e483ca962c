"""A small synthetic survey on disk, and ways to run commands on it."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

ACREAGE = str(Path(sys.executable).with_name("acreage"))
STATES = {"AA": 14, "BB": 12, "CC": 11}
STUDY = """
name = "small"

[sample]
path = "points.csv"
weight = "weight"
psu = "segment"
stratum = "id"

[areas.counties]
path = "counties.csv"
id = "id"
state = "state"
size = "acres"
label = "name"

[[analysis]]
name = "forest"
model = "fay_herriot"
variable = "forest"
covariates = ["canopy"]
"""


@dataclass(frozen=True)
class Survey:
    folder: Path

    @property
    def study(self):
        return self.folder / "study.toml"

    @property
    def out(self):
        return self.folder / "out"

    def table(self, name):
        return pd.read_csv(self.folder / name, dtype=str, keep_default_na=False)

    def save(self, name, frame):
        frame.to_csv(self.folder / name, index=False)

    def set_cell(self, name, row, column, text):
        """`row` counts as an editor does. Returns the text that was there."""
        frame = self.table(name)
        old, frame.loc[row - 2, column] = frame.loc[row - 2, column], text
        self.save(name, frame)
        return old

    def first_point_of(self, state):
        return int(np.flatnonzero(self.table("points.csv")["state"] == state)[0]) + 2

    def change(self, state, weight="9000"):
        return self.set_cell("points.csv", self.first_point_of(state), "weight", weight)

    def edit_study(self, old, new):
        text = self.study.read_text()
        assert old in text
        self.study.write_text(text.replace(old, new))

    def statuses(self):
        listed = json.loads(acreage("status", self.out, "--json").stdout)
        return {entry["state"]: entry["status"] for entry in listed}

    def release_files(self):
        return {file.name: file.read_bytes() for file in (self.out / "release").iterdir()}

    def estimates(self):
        return pd.read_parquet(self.out / "release" / "estimates.parquet")


def write_survey(folder, states=STATES):
    rng = np.random.default_rng(7)
    counties = pd.DataFrame(
        [
            {"id": f"0{90 + s}{c:03}", "state": state, "name": f"County {s}-{c}"}
            for s, (state, count) in enumerate(states.items())
            for c in range(count)
        ]
    )
    counties["acres"] = rng.integers(200, 500, len(counties)) * 1000
    share = rng.uniform(0.25, 0.7, len(counties))
    counties["canopy"] = (counties["acres"] * (share + rng.normal(0, 0.08, len(share)))).round()
    segments, points = 12, 2
    area = np.repeat(np.arange(len(counties)), segments * points)
    sample = counties.loc[area, ["id", "state"]].assign(
        segment=np.arange(len(area)) // points,
        weight=(counties["acres"].to_numpy()[area] / (segments * points)).round(2),
        forest=(rng.random(len(area)) < share[area]).astype(int),
    )
    sample["use"] = np.where(sample["forest"], "forest", rng.choice(["crop", "other"], len(area)))
    folder.mkdir(parents=True, exist_ok=True)
    survey = Survey(folder)
    survey.save("counties.csv", counties)
    survey.save("points.csv", sample)
    survey.study.write_text(STUDY)
    return survey


def acreage(*arguments, env=None, cwd=None, timeout=400):
    return subprocess.run(
        [ACREAGE, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=timeout,
    )
