"""Jackknife shares by svy."""

import polars as pl
import svy

from benchmarks.speed._peers._exchange import FOLDER, answer
from benchmarks.speed._timing import warm_seconds

# One call for all areas runs out of memory. Batches of 10 to 30 are the fastest.
AREAS_A_CALL = 20

points = pl.read_parquet(FOLDER / "points.parquet")
count = sum(name.startswith("rep") for name in points.columns)


def shares(batch: pl.DataFrame) -> pl.DataFrame:
    replicates = svy.JackknifeWgts(prefix="rep", n_reps=count, kind="jk1")
    sample = svy.Sample(batch, svy.Design(wgt="weight", rep_wgts=replicates))
    return sample.estimation.prop("use", by="area", method="replication").to_polars()


def estimate() -> pl.DataFrame:
    batches = points.with_columns(batch=pl.col("area") // AREAS_A_CALL).partition_by("batch")
    return pl.concat(shares(batch) for batch in batches)


seconds, result = warm_seconds(estimate)
table = result.cast({"area": pl.Int64, "use": pl.Int64}).sort("area", "use")
answer("svy", seconds, share=table["est"], se=table["se"])
