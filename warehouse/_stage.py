"""What a stage of a model hands on, and the columns of the released tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

AREA_COLUMNS = (
    "area", "category", "n", "direct", "direct_se", "model", "model_se",
    "estimate", "se", "lower", "upper", "method",
)  # fmt: skip
STATE_COLUMNS = ("category", "direct", "direct_se", "estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class Parameter:
    """A row of `parameters.csv`."""

    parameter: str
    estimate: float
    se: float = float("nan")
    category: str = ""


@dataclass(frozen=True)
class Note:
    """A row of `diagnostics.csv`: a model check or a coded warning, with its plain reading."""

    code: str
    message: str
    level: Literal["info", "warning"] = "info"
    value: float = float("nan")
    p_value: float = float("nan")
    category: str = ""
    area: str = ""


@dataclass(frozen=True)
class Stage:
    """The output of one stage. Tables go to Parquet: column names are text, indexes are lost.

    The last stage's `areas` has `AREA_COLUMNS` (and `acres` for shares), one row for each area
    and category, and its `state` has `STATE_COLUMNS`. `category` is "" for a single variable.
    Its `extra` tables are released as `NAME.csv`. The report draws these where it finds them:

    - `residuals`: area, category, fitted, residual (standardised)
    - `variance_model`: area, category, observed, modelled (both standard errors)
    - `comparison`: area, category, estimator, estimate, se

    The notes and parameters of all a state's stages are released, so none is copied forward.
    """

    areas: pd.DataFrame = field(default_factory=pd.DataFrame)
    state: pd.DataFrame = field(default_factory=pd.DataFrame)
    parameters: tuple[Parameter, ...] = ()
    notes: tuple[Note, ...] = ()
    extra: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    borrows: bool = False
    """Set by a fit whose state needs the pooled stage."""
