"""Effective draws of M2 a CPU second, on the reference counties, against PyMC with nutpie."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.speed._comparison import Missing, Timed, python_peer
from benchmarks.speed._options import Options
from benchmarks.speed._timing import warm_seconds
from estimators._arrays import Floats
from estimators.composition import CompositionModel, Sampling, direct_shares, fit_composition
from estimators.composition._convergence import convergence

_CHAINS, _DRAWS = 4, 5_000
# Posterior means must agree within this many posterior standard deviations.
_TOLERANCE = 0.15


def _shares(sticks: Floats) -> Floats:
    first, second = sticks[..., 0], sticks[..., 1]
    return np.stack([first, (1 - first) * second, (1 - first) * (1 - second)], axis=-1)


def _inputs(reference: Path) -> dict[str, Floats]:
    table = pd.read_csv(reference / "gd_input.csv", index_col="fips")
    pairs = pd.read_csv(reference / "gd_neighbours.csv")
    adjacency = np.zeros((len(table), len(table)))
    adjacency[tuple(table.index.get_indexer(pairs[end]) for end in ("fips", "neighbour"))] = 1
    names = {"x": "x", "z": "z", "variance": "var_z"}
    sticks = {key: table[[f"{name}1", f"{name}2"]].to_numpy() for key, name in names.items()}
    return sticks | {"psus": table["psus"].to_numpy(), "adjacency": adjacency + adjacency.T}


def _acreage(given: dict[str, Floats]) -> Timed:
    """The whole fit: warm-up, convergence checks and summaries are all on the clock."""
    shares = _shares(given["z"])
    direct = direct_shares(shares, np.full(shares.shape, 0.01), given["psus"], order=[0, 1, 2])
    direct = replace(direct, stick_variance=given["variance"])
    model = CompositionModel(
        _shares(expit(given["x"])),
        neighbours=given["adjacency"],
        variant="m2",
        sampling=Sampling(chains=_CHAINS, draws=_DRAWS),
    )
    seconds, fit = warm_seconds(lambda: fit_composition(direct, model, np.random.default_rng(1)))
    return Timed("Acreage", seconds, {"shares": fit.draws})


def _nutpie(python: Path | None, given: dict[str, Floats]) -> Timed | Missing:
    with tempfile.TemporaryDirectory() as name:
        np.savez(Path(name, "inputs.npz"), **given, draws=_DRAWS)
        peer = python_peer(python, "nutpie", "pymc_m2", Path(name))
    if isinstance(peer, Missing):
        return peer
    return Timed(peer.name, peer.seconds, {"shares": _shares(peer.answer["alpha"])})


def run(options: Options) -> dict[str, pd.DataFrame]:
    if options.reference is None:
        raise FileNotFoundError("give --reference the folder that holds gd_input.csv")
    given = _inputs(options.reference)
    ours = _acreage(given)
    expected = ours.answer["shares"].reshape(_CHAINS * _DRAWS, -1)
    rows: list[dict[str, object]] = []
    for program in (ours, _nutpie(options.peers, given)):
        if isinstance(program, Missing):
            rows.append({**program.row()})
            continue
        draws = program.answer["shares"].reshape(_CHAINS, _DRAWS, -1)
        gap = np.max(np.abs(draws.mean(axis=(0, 1)) - expected.mean(axis=0)) / expected.std(axis=0))
        if not gap <= _TOLERANCE:
            raise AssertionError(f"{program.name} differs by {gap:.2f} standard deviations.")
        worst = convergence(draws)[1].min()
        rows.append(
            {
                "program": program.name,
                "CPU seconds": program.seconds,
                "worst effective size": worst,
                "a second": worst / program.seconds,
                "largest difference, in sd": np.nan if program is ours else gap,
            }
        )
    table = pd.DataFrame(rows)
    table.insert(4, "Acreage's is, times", table["a second"].iloc[0] / table["a second"])
    return {f"99 counties, 3 categories, {_CHAINS} chains of {_DRAWS:,} draws": table}
