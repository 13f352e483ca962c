"""Area shares that sum to one, by a spatial hierarchical model of their sticks.

Wang, Berg, Zhu, Sun and DeMuth (2018), "Small Area Estimation of Proportions with Constraint for
National Resources Inventory Survey". Numbers in brackets are that paper's formulas.
"""

from estimators.composition._checks import Moran
from estimators.composition._direct import DirectShares, direct_shares, replicate_shares
from estimators.composition._fit import CompositionFit, ConvergenceError, StickFit, fit_composition
from estimators.composition._options import CompositionModel, Sampling, Variant
from estimators.composition._raking import BenchmarkedShares, benchmarked_shares, rake_shares

__all__ = [
    "BenchmarkedShares",
    "CompositionFit",
    "CompositionModel",
    "ConvergenceError",
    "DirectShares",
    "Moran",
    "Sampling",
    "StickFit",
    "Variant",
    "benchmarked_shares",
    "direct_shares",
    "fit_composition",
    "rake_shares",
    "replicate_shares",
]
