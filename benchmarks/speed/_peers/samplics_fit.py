"""Fay-Herriot by samplics."""

import numpy as np
import polars as pl
from samplics.sae import EblupAreaModel
from samplics.utils.types import FitMethod

from benchmarks.speed._peers._exchange import FOLDER, answer
from benchmarks.speed._timing import warm_seconds

areas = pl.read_parquet(FOLDER / "areas.parquet")
ids, direct = areas["area"].to_numpy(), areas["direct"].to_numpy()
se, covariates = np.sqrt(areas["variance"].to_numpy()), areas.select("^x.*$").to_numpy()


def fit() -> EblupAreaModel:
    model = EblupAreaModel(FitMethod.reml)
    model.fit(direct, covariates, ids, se)
    model.predict(covariates, ids)
    return model


seconds, result = warm_seconds(fit)
estimate, mse = ([values[area] for area in ids] for values in (result.area_est, result.area_mse))
answer("samplics", seconds, estimate=estimate, mse=mse)
