"""What the command line gives every benchmark."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    """A benchmark that needs one which is None raises FileNotFoundError, saying what to give."""

    data: Path | None = None
    """The folder of public data."""
    reference: Path | None = None
    """The folder of reference inputs and results."""
    peers: Path | None = None
    """A Python that has the packages of peers.txt."""
