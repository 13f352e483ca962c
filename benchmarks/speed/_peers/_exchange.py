"""A peer's side of the exchange: its one argument is a folder of inputs, and takes the answer."""

import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

FOLDER = Path(sys.argv[1])


def answer(package: str, seconds: ArrayLike, **arrays: ArrayLike) -> None:
    np.savez(FOLDER / "answer.npz", version=version(package), seconds=seconds, **arrays)
