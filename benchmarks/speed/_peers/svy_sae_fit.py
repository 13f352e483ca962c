"""Fay-Herriot by svy-sae."""

import polars as pl
from svy_sae.core.containers import SAEResults
from svy_sae.models import AreaLevel

from benchmarks.speed._peers._exchange import FOLDER, answer
from benchmarks.speed._timing import warm_seconds

areas = pl.read_parquet(FOLDER / "areas.parquet")
covariates = [name for name in areas.columns if name.startswith("x")]


def fit() -> SAEResults:
    return AreaLevel(areas).fh(
        "direct", x=covariates, area="area", variance="variance", method="reml", mse="analytical"
    )


seconds, result = warm_seconds(fit)
rows = sorted(result.prediction, key=lambda row: int(row.area))
answer("svy-sae", seconds, estimate=[row.pred for row in rows], mse=[row.mse for row in rows])
