"""What reading a table gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True)
class Table:
    """The requested columns of a file, named as requested, after `keep` and `drop`."""

    file: str
    """The file's name, for messages."""
    rows: NDArray[np.int64]
    """The row of each record in the file, as an editor or spreadsheet counts."""
    numbers: pd.DataFrame
    """Finite float64 columns, NaN where a cell is blank, withheld or unreadable."""
    texts: pd.DataFrame
    """Categorical columns of trimmed text, missing where a cell is blank."""
    unreadable: dict[str, pd.Series]
    """For a column of `numbers`: the text of cells that are no number, by record position."""
    notes: tuple[str, ...] = ()
    """Whatever was detected, skipped or filtered out, so that the release can record it."""
