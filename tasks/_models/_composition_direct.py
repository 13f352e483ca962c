"""The composition's direct stage, from the sample or from area columns."""

import numpy as np
import pandas as pd

from estimators._arrays import Floats, Ints
from estimators._grouping import member, numbered, sums
from estimators.composition._direct import (
    ROUNDED_SUM,
    DirectShares,
    direct_shares,
    replicate_shares,
    stick_order,
)
from tasks._covariates import area_column, covariate_table
from tasks._direct import Replicated, area_note, replicated
from warehouse._analyses.composition import Composition
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note, Stage
from warehouse._state_data import StateData


def cells(data: StateData, settings: Composition, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each area and category, from arrays that broadcast to (areas, categories)."""
    shape = len(data.areas), len(settings.categories)
    return pd.DataFrame(
        {
            "area": data.areas.index.repeat(shape[1]),
            "category": list(settings.categories) * shape[0],
            **{name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()},
        }
    )


def grid(stage: Stage, column: str) -> Floats:
    """A column of `cells` as (areas, categories)."""
    return stage.areas[column].to_numpy(float).reshape(-1, len(stage.state))


def by_area(direct: Stage) -> Stage:
    """The first category's rows, which say what the sample holds of each area."""
    return Stage(areas=direct.areas.iloc[:: len(direct.state)])


def shares_of(direct: Stage) -> DirectShares:
    order = np.argsort(direct.state["stick"].to_numpy())
    return DirectShares(
        grid(direct, "direct"),
        grid(direct, "variance"),
        grid(direct, "psus")[:, 0],
        grid(direct, "equivalent_psus")[:, 0],
        order,
        grid(direct, "stick_variance")[:, order[:-1]],
    )


def order_of(settings: Composition, shares: Floats, psus: Floats) -> Ints:
    """Ties go by name, so that the order of listing changes nothing."""
    if settings.order == "listed":
        return np.arange(len(settings.categories))
    by_name = np.argsort(list(settings.categories))
    return by_name[stick_order(shares[:, by_name], psus)]


def _equivalent_psus(sample: Replicated) -> Floats:
    """Kish's count, which a PSU of little weight raises little."""
    areas, rows = len(sample.n), sample.sample
    part, parts = numbered(rows.psu * areas + rows.area)
    squares = sums(part, parts, sample.weights.weight) ** 2
    spread = sums(member(part, parts, rows.area), areas, squares)
    return sample.support.weight**2 / np.where(spread > 0, spread, 1.0)


def _stage(
    data: StateData, settings: Composition, direct: DirectShares, areas: dict, state: dict
) -> tuple[pd.DataFrame, pd.DataFrame]:
    stick_variance = np.full(direct.shares.shape, np.nan)
    stick_variance[:, direct.order[:-1]] = direct.stick_variance
    areas = areas | {"psus": direct.psus, "equivalent_psus": direct.equivalent_psus}
    rows = cells(
        data,
        settings,
        direct=direct.shares,
        variance=direct.variance,
        stick_variance=stick_variance,
        **{name: values[:, None] for name, values in areas.items()},
    )
    stick = np.argsort(direct.order)
    return rows, pd.DataFrame({"category": list(settings.categories), "stick": stick, **state})


def from_sample(data: StateData, settings: Composition, variable: str) -> Stage:
    sample = replicated(data)
    totals, psus = sample.category_totals(variable), sample.support.psus.astype(float)
    with np.errstate(invalid="ignore"):
        order = order_of(settings, totals[..., 0] / sample.support.weight[:, None], psus)
        overall = totals.sum(axis=0) / totals.sum(axis=(0, 1))
    direct = replicate_shares(totals, sample.area_variance, psus, _equivalent_psus(sample), order)
    variance = sample.variance(overall) if psus.sum() > 1 else np.nan
    areas = {"n": sample.n.astype(float), "weight": sample.support.weight}
    state = {"direct": overall[:, 0], "variance": variance}
    return Stage(*_stage(data, settings, direct, areas, state), notes=sample.notes)


def _checked_rows(data: StateData, settings: Composition, shares: Floats, psus: Floats) -> None:
    sampled, ids = ~np.isnan(shares).all(axis=1), data.areas.index
    problems = []
    if (broken := sampled & ~(np.abs(shares.sum(axis=1) - 1) <= ROUNDED_SUM)).any():
        fault = f"the shares {listed(settings.direct)} do not sum to 1 in {listed(ids[broken])}"
        remedy = "Give every category's share, 0 included, or leave all blank for no sample."
        problems.append(Problem(fault, remedy))
    if (empty := sampled & (psus <= 0)).any():
        fault = f"there are shares but no sample in {listed(ids[empty])}"
        remedy = "Give the count, or leave the shares blank."
        problems.append(Problem(fault, remedy, column=settings.psus or settings.n))
    if problems:
        raise InputError(*problems)


def from_areas(data: StateData, settings: Composition) -> Stage:
    def table(names: tuple[str, ...]) -> Floats:
        return covariate_table(data, names)[list(names)].to_numpy(float)

    def column(name: str | None) -> Floats:
        return area_column(data, name).to_numpy(float) if name else np.full(len(data.areas), np.nan)

    shares, counted = table(settings.direct), settings.psus or settings.n
    variance = table(settings.variance) if settings.variance else table(settings.se) ** 2
    _checked_rows(data, settings, shares, column(counted))
    psus = direct_shares(shares, variance, column(counted) if counted else None).psus
    direct = direct_shares(shares, variance, psus, order_of(settings, shares, psus))
    sampled = direct.sampled
    message = "A variance is blank in {}, which leaves it out of the design effect."
    blank = sampled & np.isnan(variance).any(axis=1)
    notes = area_note(data, "variance_not_estimable", blank, message)
    if not counted:
        message = "No sample sizes were given, so each is the one that the area's variances imply."
        notes.append(Note("implied_sample_sizes", message))
        message = "The variances of {} imply no sample size, so the state's median stands in."
        unknown = sampled & ~(direct.variance.sum(axis=1) > 0)
        notes += area_note(data, "median_sample_size", unknown, message)
    state: dict = {"direct": np.nan, "variance": np.nan}
    if sampled.any():
        weight = np.ones(sampled.sum()) if data.size is None else data.size[sampled]
        weight = weight / weight.sum()
        state["direct"] = weight @ direct.shares[sampled]
        state["variance"] = weight**2 @ direct.variance[sampled]
    n = np.where(sampled | (settings.n is None), column(settings.n), 0.0)
    areas = {"n": n, "weight": column(None)}
    return Stage(*_stage(data, settings, direct, areas, state), notes=tuple(notes))
