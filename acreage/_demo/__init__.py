"""The demo: a synthetic survey over real county shapes, with a known truth."""

from pathlib import Path

import pandas as pd

from acreage import _display as display
from acreage._demo.landscape import synthetic_tables
from warehouse._problems import InputError, Problem

_STUDY = Path(__file__).with_name("study.toml")


def write_demo(folder: Path) -> Path:
    """Write the study and its files, and return the study's path. Edited demo files are kept."""
    study, text = folder / _STUDY.name, _STUDY.read_bytes()
    is_demo = study.is_file() and study.read_bytes().startswith(text.splitlines()[0])
    if not is_demo and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(Problem("this is not an empty folder", "Name a new one.", str(folder)))
    folder.mkdir(parents=True, exist_ok=True)
    if not is_demo:
        study.write_bytes(text)
    for name, table in synthetic_tables().items():
        if not (folder / name).exists():
            draft = folder / f"{name}.part"
            table.to_csv(draft, index=False)
            draft.replace(folder / name)
    return study


def accuracy(folder: Path) -> pd.DataFrame:
    """Each analysis of the demo's release, scored against the synthetic truth."""
    from tasks._simulation import score

    truth = pd.read_csv(folder / "truth.csv", dtype={"area": str}, keep_default_na=False)
    estimates = pd.read_parquet(folder / "release" / "estimates.parquet")
    rows = estimates.merge(truth, on=["analysis", "area", "category"], validate="one_to_one")
    order = pd.Categorical(rows["analysis"], rows["analysis"].unique())
    return score(rows.assign(analysis=order), ["analysis"])


def show_accuracy(folder: Path) -> None:
    display.say("\nAgainst the synthetic truth, in this one sample:")
    display.show_rows(
        ["analysis", "RMSE / direct", "95% intervals that cover"],
        (
            (row.analysis, f"{row.rmse_to_direct:.2f}", f"{row.coverage:.0%}")
            for row in accuracy(folder).itertuples()
        ),
    )
