"""The population covariates of Wang, Fuller and Opsomer, section 3.1."""

import numpy as np
from numpy.typing import ArrayLike

from estimators._arrays import Floats
from estimators._regression import matrix, require, vector
from estimators.errors import EstimationError


def urban_shares(
    urban: ArrayLike, county: ArrayLike, land: ArrayLike, *, trust: ArrayLike = 1.0
) -> Floats:
    """(areas,) each area's share of its county's urban land at the first date, U_kl / U_k.

    An unsampled part is taken to be as urban as the sampled parts of its county. A county with no
    urban land in the sample is shared out by `land`.

    Args:
        urban: (areas,) direct estimates of urban land; NaN for an unsampled area.
        county: (areas,) county labels.
        land: (areas,) positive sizes, in any unit.
        trust: a number or (areas,): the weight of an area's own estimate against the figure that
            its county's urban density would give it. The paper's is 1.
    """
    own = vector(urban, "urban")
    size = vector(land, "land", len(own))
    group = np.unique(np.asarray(county), return_inverse=True)[1]
    vector(group, "county", len(own))
    require(~np.isinf(own) & ~(own < 0), "`urban` must be zero or more, or NaN")
    require(np.isfinite(size) & (size > 0), "`land` must be positive")
    sampled = ~np.isnan(own)
    weight = np.where(sampled, trust, 0.0)
    require((weight >= 0) & (weight <= 1), "`trust` must be between 0 and 1")
    own = np.nan_to_num(own)
    seen, seen_land = np.bincount(group, own)[group], np.bincount(group, size * sampled)[group]
    even = size * seen / np.where(seen > 0, seen_land, 1)
    amount = np.where(seen > 0, weight * own + (1 - weight) * even, size)
    return amount / np.bincount(group, amount)[group]


def apportioned_population(
    share: ArrayLike,
    before: ArrayLike,
    after: ArrayLike,
    *,
    floor: float = 1.0,
    crowding: float = np.inf,
) -> Floats:
    """(areas, 2) z-tilde: share * P_before, and share * max(P_after - P_before, floor).

    The arguments are (areas,), and the populations are those of the area's whole county.
    Crowded counties build on less land for each person, so both columns are divided by
    1 + P_before / crowding. The paper has no such term.
    """
    part = vector(share, "share")
    first, last = vector(before, "before", len(part)), vector(after, "after", len(part))
    for name, values in (("share", part), ("before", first), ("after", last)):
        require(np.isfinite(values) & (values >= 0), f"`{name}` must be zero or more")
    if not 0 < floor < np.inf:
        raise EstimationError(f"`floor` must be positive, not {floor}.")
    if not crowding > 0:
        raise EstimationError(f"`crowding` must be positive, not {crowding}.")
    people = np.column_stack([first, np.maximum(last - first, floor)])
    return (part / (1 + first / crowding))[:, None] * people


def scaled_covariates(
    apportioned: ArrayLike, change: float, convertible: ArrayLike = np.inf, *, cap: float = 0.5
) -> Floats:
    """(areas, 2) z_j = min(R_j z-tilde_j, cap * C), where R_j = change / sum(z-tilde_j).

    Args:
        apportioned: (areas, 2) z-tilde for all the areas of a state.
        change: the state's total change, zero or more.
        convertible: a number or (areas,): C, the land that could still become urban.
    """
    people = np.asarray(apportioned, dtype=float)
    people = matrix(people, "apportioned", len(people))
    free = np.broadcast_to(np.asarray(convertible, dtype=float), len(people))
    require(people.min(axis=1) >= 0, "`apportioned` must be zero or more")
    require(free >= 0, "`convertible` must be zero or more")
    if not (0 <= change < np.inf and cap > 0):
        raise EstimationError("`change` must be zero or more, and `cap` positive.")
    totals = people.sum(axis=0)
    return np.minimum(people * (change / np.where(totals > 0, totals, 1)), cap * free[:, None])
