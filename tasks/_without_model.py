"""What can be said of areas when even all states together cannot support a model."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from estimators._arrays import Floats
from tasks._area_inputs import AreaInputs, Variances
from tasks._benchmarking import Z95


def without_model(
    inputs: AreaInputs, variances: Variances
) -> tuple[pd.DataFrame, Callable[[Floats], float]]:
    """Rows, and the MSE of their weighted sums.

    A sampled area keeps its direct estimate. An unsampled one gets the sampled areas' average (by
    unit of size, for a total) with the prediction interval of one more draw from among them.
    """
    sampled, direct = inputs.sampled, inputs.column("direct")
    count = int(sampled.sum())
    size = inputs.column("size")
    by_size = inputs.settings.statistic == "total" and not np.isnan(size).any()
    unit = size if by_size else np.ones(len(size))
    own = np.where(inputs.measured, inputs.column("variance"), variances.used)
    rates = (direct / unit)[sampled]
    scatter = np.nan
    if count > 1:
        # A few estimates can agree by chance, but not more closely than they are measured.
        scatter = float(np.fmax(rates.var(ddof=1), (own / unit**2)[sampled].mean())) or np.nan
    average = rates.mean() if count else np.nan
    model = np.where(sampled, direct, average * unit)
    se = np.sqrt(np.where(sampled, own, scatter * (1 + 1 / max(count, 1)) * unit**2))
    reach = se * np.where(sampled, Z95, stdtrit(count - 1, 0.975))
    method = np.where(inputs.unknown & ~inputs.measured & ~np.isnan(own), "_modelled_variance", "")
    rows = inputs.table[["state", "area"]].assign(
        model=model,
        model_se=se,
        lower=model - reach,
        upper=model + reach,
        method=np.where(sampled, np.char.add("direct", method), "average_of_sampled"),
    )

    def total_mse(weights: Floats) -> float:
        counted, predicted = sampled & (weights != 0), ~sampled & (weights != 0)
        mse = weights[counted] ** 2 @ own[counted]
        if predicted.any() and count:
            units = (weights * unit)[predicted]
            shared = units.sum() / count
            mse += scatter * (units @ units + count * shared**2)
            mse += 2 * shared * (weights * own / unit)[counted].sum()
        return float(mse)

    return rows, total_mse
