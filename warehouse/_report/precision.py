"""How precise an analysis is, beside the direct estimates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from warehouse._release.glossary import FLAGS
from warehouse._study.study import ReleaseSettings


@dataclass(frozen=True)
class Precision:
    """The medians are over the same rows: those with both CVs. Without any, `cv` is over all."""

    compared: int
    direct_cv: float
    cv: float
    variance_ratio: float
    """The median of the direct variance over the published mean squared error."""
    direct_ok: int
    """How many of the compared rows have a direct CV within the first bound."""
    published_ok: int
    """And how many a published CV."""
    flags: dict[str, int]
    """Counts over all rows."""


def precision_of(rows: pd.DataFrame, bounds: ReleaseSettings) -> Precision:
    direct_cv = rows["direct_se"] / rows["direct"].abs()
    # A sample that happens not to vary has shown no precision.
    both = np.isfinite(direct_cv) & (direct_cv > 0) & rows["cv"].notna()
    ratio = (rows["direct_se"] / rows["se"])[both] ** 2
    return Precision(
        compared=int(both.sum()),
        direct_cv=_median(direct_cv[both]),
        cv=_median(rows["cv"][both] if both.any() else rows["cv"]),
        variance_ratio=_median(ratio),
        direct_ok=int((direct_cv[both] <= bounds.caution_cv).sum()),
        published_ok=int((rows["cv"][both] <= bounds.caution_cv).sum()),
        flags={flag: int((rows["flag"] == flag).sum()) for flag in FLAGS},
    )


def _median(values: pd.Series) -> float:
    return float(values.dropna().median())
