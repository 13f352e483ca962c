"""The demo, from a wheel installed outside the checkout."""

import os
import subprocess
import sys
import zipfile

import pandas as pd

from acreage._demo import accuracy
from warehouse._analyses import model_names
from warehouse._study.study import load_study


def test_the_demo_runs_every_model_from_a_built_wheel(tmp_path, server_env, request):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=request.config.rootpath, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
    # The compiled files show which copy ran.
    installed = {"PYTHONPATH": str(tmp_path / "installed"), "PYTHONDONTWRITEBYTECODE": ""}
    result = subprocess.run(
        [sys.executable, "-m", "acreage", "demo"],
        cwd=tmp_path,
        env=os.environ | server_env | installed,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert list((tmp_path / "installed" / "tasks").glob("__pycache__/_jobs.*"))

    folder = tmp_path / "acreage-demo"
    study = load_study(folder / "study.toml")
    assert {analysis.model for analysis in study.analysis} == set(model_names())
    scores = accuracy(folder).set_index("analysis")
    assert list(scores.index) == [analysis.name for analysis in study.analysis]
    assert (scores["coverage"] > 0.85).all()
    assert (scores.loc[["cover", "forest", "urban", "corn"], "rmse_to_direct"] < 0.85).all()
    estimates = pd.read_parquet(folder / "release" / "estimates.parquet")
    # Where the map agrees with every point of a county, a regression leaves no error to estimate.
    lacking = estimates["method"].str.endswith("_no_variance")
    assert lacking.mean() < 0.001
    points = pd.read_csv(folder / "points.csv", dtype={"fips": str})
    agrees = (points["corn"] == points["corn_pixel"]).groupby(points["fips"]).all()
    assert (estimates.loc[lacking, "analysis"] == "corn_regression").all()
    assert agrees[estimates.loc[lacking, "area"]].all()
    assert (estimates.loc[lacking, "flag"] == "unreliable").all()
    limited = estimates[~lacking]
    assert limited["estimate"].between(limited["lower"], limited["upper"]).all()
    assert (limited["lower"] >= 0).all()
