"""What the user asks of an evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

PAPER_FRACTION = 0.2


@dataclass(frozen=True)
class Plan:
    """The options of `acreage evaluate` that bear on its figures."""

    study: Path
    data: Path | None = None
    population: Path | None = None
    repetitions: int = 100
    fraction: float | None = None
    strata: str = "auto"
    size_column: str | None = None
    equal_probability: bool = False
    states: Sequence[str] = ()
    analyses: Sequence[str] = ()
    no_comparator: bool = False
    seed: int | None = None

    @property
    def sampling_fraction(self) -> float | None:
        """None where the samples are as large as the study's own."""
        return self.fraction or (None if self.population else PAPER_FRACTION)
