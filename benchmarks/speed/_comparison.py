"""Runs a peer in a process of its own, checks its answer and tables the times."""

import os
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from estimators._arrays import Floats

PEERS = Path(__file__).parent / "_peers"
# The other thread limits are inherited from the command.
_ONE_THREAD = {
    "POLARS_MAX_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


@dataclass(frozen=True)
class Timed:
    name: str
    seconds: float
    answer: Mapping[str, Floats]


@dataclass(frozen=True)
class Missing:
    """A peer that is not installed. It keeps its row in the table."""

    name: str
    remedy: str

    def row(self) -> dict[str, str]:
        return {"program": f"{self.name}: NOT MEASURED, {self.remedy}"}


def python_peer(python: Path | None, package: str, script: str, folder: Path) -> Timed | Missing:
    """Run one of `PEERS` on the inputs in `folder`. A peer that is there and fails is an error."""
    if python is None:
        return Missing(package, "give --peers")
    probe = [python, "-c", f"import importlib.metadata as m; m.version({package!r})"]
    if subprocess.run(probe, capture_output=True).returncode:
        return Missing(package, "install peers.txt")
    subprocess.run(
        [python, "-m", f"{__package__}.{PEERS.name}.{script}", folder],
        cwd=PEERS.parents[2],
        env=os.environ | _ONE_THREAD,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    with np.load(folder / "answer.npz") as file:
        answer = dict(file)
    return Timed(f"{package} {answer.pop('version')}", float(answer.pop("seconds")), answer)


def difference(ours: Timed, peer: Timed, tolerance: float) -> float:
    """The largest relative difference between the answers, which must be within `tolerance`."""
    largest = 0.0
    for name, values in ours.answer.items():
        mine, theirs = np.ravel(values), np.ravel(peer.answer[name])
        if mine.shape != theirs.shape:
            raise AssertionError(f"{peer.name} gives {theirs.size} of {name}, not {mine.size}.")
        # A value near zero is judged against the typical one.
        gap = np.max(np.abs(mine - theirs) / np.maximum(np.abs(mine), np.median(np.abs(mine))))
        if not gap <= tolerance:
            raise AssertionError(f"{peer.name} differs from Acreage in {name}, by {gap:.1e}.")
        largest = max(largest, float(gap))
    return largest


def compared(ours: Timed, peers: Sequence[Timed | Missing], tolerance: float) -> pd.DataFrame:
    rows: list[Mapping[str, object]] = [{"program": ours.name, "CPU seconds": ours.seconds}]
    for peer in peers:
        if isinstance(peer, Missing):
            rows.append(peer.row())
            continue
        rows.append(
            {
                "program": peer.name,
                "CPU seconds": peer.seconds,
                "times Acreage's": peer.seconds / ours.seconds,
                "largest relative difference": f"{difference(ours, peer, tolerance):.0e}",
            }
        )
    return pd.DataFrame(rows)
