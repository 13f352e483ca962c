"""Change in urban land or roads in small areas, with population as the auxiliary variable.

`root_model` is the procedure of Wang, Fuller and Opsomer, "Small area estimation in the National
Resources Inventory". `gamma_model` keeps its covariates and models the change in acres, so that
a direct estimate of zero is an ordinary observation. Neither benchmarks: for the paper's ratio
adjustment, hand the result to `estimators.benchmarking.benchmark`.
"""

from estimators.urban_change._checks import GroupCheck, GroupTables, group_tables
from estimators.urban_change._covariates import (
    apportioned_population,
    scaled_covariates,
    urban_shares,
)
from estimators.urban_change._gamma import GammaFit, GammaPrior, gamma_model
from estimators.urban_change._root import RootConstants, RootFit, RootParameters, root_model
from estimators.urban_change._types import ChangeData, ChangeFit, FitScale

__all__ = [
    "ChangeData",
    "ChangeFit",
    "FitScale",
    "GammaFit",
    "GammaPrior",
    "GroupCheck",
    "GroupTables",
    "RootConstants",
    "RootFit",
    "RootParameters",
    "apportioned_population",
    "gamma_model",
    "group_tables",
    "root_model",
    "scaled_covariates",
    "urban_shares",
]
