"""The direct and covariate stages of the urban change model."""

import numpy as np
import pandas as pd

from estimators._arrays import Floats, Ints
from estimators.urban_change import apportioned_population, scaled_covariates, urban_shares
from tasks._covariates import area_column
from tasks._direct import Replicated, replicated, sample_amounts
from warehouse._analyses.urban_change import UrbanChange
from warehouse._ids import canonical
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note, Stage
from warehouse._state_data import StateData

APPORTIONED = ["population", "population_growth"]
COVARIATES = ["population_covariate", "growth_covariate"]
_COUNTY_PSUS = 3.0
_COMMON_LOSS = 0.25


def areas_note(code: str, message: str, names: pd.Index, warn: bool = False) -> list[Note]:
    """One note that lists the areas at `{}`; none if there are none."""
    if not len(names):
        return []
    text, area = message.replace("{}", listed(names)), str(names[0]) if len(names) == 1 else ""
    return [Note(code, text, "warning" if warn else "info", len(names), area=area)]


def _existing_tract(design: Replicated, amounts: Floats) -> float:
    """c of the gamma model, were new urban land as lumpy as that which is there already."""
    weight, psu = design.weights.weight, design.sample.psu
    if not weight.any():
        return np.nan
    held = np.bincount(psu, weight * (amounts if weight @ amounts > 0 else 1))
    return float(held @ held / (held @ np.bincount(psu, weight)))


def _weights_add_to(size: Floats, weight: Floats) -> bool:
    sampled = weight > 0
    return bool(sampled.any() and 0.8 < weight.sum() / size[sampled].sum() < 1.25)


def _are_shares(greatest: float, data: StateData, weight: Floats) -> bool:
    """Whether the amounts are shares of a row, so that the weights are in the unit of land."""
    if data.size is not None and _weights_add_to(data.size, weight):
        return bool(greatest <= 1)
    return bool(greatest == 1)


def direct_change(data: StateData, settings: UrbanChange) -> Stage:
    """As `direct_stage` for the change, with the first date's `urban` and `unconvertible` land."""
    design = replicated(data)
    sample, weight = design.sample, design.weights.weight
    before, after = (sample_amounts(sample, name) for name in (settings.before, settings.after))
    change = design.totals(after - before)
    sampled = design.support.weight > 0
    fixed = np.zeros(len(before))
    if settings.unconvertible:
        fixed = (sample.values[settings.before] == "unconvertible").to_numpy(float)

    def total(values: Floats) -> Floats:
        return np.where(sampled, np.bincount(sample.area, weight * values, len(sampled)), np.nan)

    areas = {
        "area": data.areas.index,
        "category": "",
        "n": design.n.astype(float),
        "psus": design.support.psus.astype(float),
        "weight": design.support.weight,
        "direct": np.where(sampled, change[:, 0], np.nan),
        "variance": np.where(sampled, design.area_variance(change), np.nan),
        "complete": design.support.complete & sampled,
        "urban": total(before),
        "unconvertible": total(fixed),
    }
    whole = change.sum(axis=0, keepdims=True)
    several = len(np.unique(sample.psu[weight > 0])) > 1
    greatest = np.maximum(before, after).max(initial=0)
    state = {
        "category": "",
        "direct": whole[0, 0] if sampled.any() else np.nan,
        "variance": design.variance(whole)[0] if several else np.nan,
        "existing_tract": _existing_tract(design, after),
        "weights_are_land": bool(settings.codes)
        or _are_shares(greatest, data, design.support.weight),
    }
    notes = list(design.notes)
    gained, lost = (weight @ np.maximum(sign * (after - before), 0) for sign in (1, -1))
    if lost > _COMMON_LOSS * gained:
        message = (
            f"The sample shows losses of {lost:,.6g} beside gains of {gained:,.6g}, but the model "
            "holds that losses are rare. Check the order of `before` and `after`, or estimate the "
            "net change with `fay_herriot`."
        )
        notes.append(Note("losses_common", message, "warning", float(lost)))
    if sampled.any() and not greatest:
        message = "No sample row is urban at either date. Check `before`, `after` and `codes`."
        notes.append(Note("no_urban_land", message, "warning"))
    return Stage(pd.DataFrame(areas), pd.DataFrame([state]), notes=tuple(notes))


def _counties(data: StateData, settings: UrbanChange) -> Ints:
    if settings.county is None:
        return np.arange(len(data.areas))
    labels = area_column(data, settings.county).astype(str)
    return pd.factorize(labels.map(canonical))[0]


def _amounts(data: StateData, name: str) -> Floats:
    values = area_column(data, name).to_numpy(float)
    if (faulty := ~(values >= 0)).any():
        fault = f"the value is blank or negative for {listed(data.areas.index[faulty])}"
        raise InputError(Problem(fault, "Every area needs a value of zero or more.", column=name))
    return values


def _population(data: StateData, name: str, county: Ints) -> Floats:
    values = _amounts(data, name)
    differs = pd.Series(values).groupby(county).transform("nunique").to_numpy() > 1
    if differs.any():
        fault = (
            f"parts of one county have different populations: {listed(data.areas.index[differs])}"
        )
        remedy = "Give each part its whole county's, or leave `county` out to use the parts' own."
        raise InputError(Problem(fault, remedy, column=name))
    return values


def _land(data: StateData, weight: Floats) -> Floats:
    """Sizes that compare the parts of a county, in any unit."""
    if data.size is not None:
        return data.size
    return np.where(weight > 0, weight, weight[weight > 0].min() if weight.any() else 1.0)


def _derived_convertible(data: StateData, direct: Stage) -> tuple[Floats, Note]:
    """The land that was not urban at the first date; infinite where the land is unknown."""
    weight, psus = (direct.areas[name].to_numpy(float) for name in ("weight", "psus"))
    taken = (direct.areas["urban"] + direct.areas["unconvertible"]).to_numpy(float)
    sampled = weight > 0
    size = np.full(len(weight), np.nan) if data.size is None else data.size
    if direct.state["weights_are_land"].iloc[0]:
        # Weights are in the unit of the change, which `size` need not be.
        rate = weight.sum() / size[sampled].sum() if sampled.any() else np.nan
        land, source = np.where(sampled, weight, size * rate), "sum of weights"
    elif size.sum() >= np.nansum(taken) and not _weights_add_to(size, weight):
        # A size that the weights add up to counts segments, not land.
        land, source = size, "`size`"
    else:
        message = (
            "The areas' land is not known in the unit of the change, so neither covariates nor "
            "estimates are capped. Give `convertible`, or a `size` in that unit."
        )
        return np.full(len(weight), np.inf), Note("convertible_unknown", message)
    # A small sample that is all urban does not show that no open land is left.
    free = np.maximum(land - np.nan_to_num(taken), land / (psus + 1))
    # The sample's own gain is land that was open.
    free = np.fmax(free, direct.areas["direct"].to_numpy(float))
    message = f"Convertible land is the area's {source}, less the sample's land that is taken."
    return np.where(np.isnan(land), np.inf, free), Note("convertible_derived", message)


def state_change(direct: Stage) -> float:
    """The total that scales the covariates: the direct one or, without net growth, the gains."""
    total = float(direct.state["direct"].iloc[0])
    return total if total > 0 else float(direct.areas["direct"].clip(lower=0).sum())


def covariate_stage(data: StateData, settings: UrbanChange, direct: Stage) -> Stage:
    """Each area's urban share, `APPORTIONED` population, convertible land and `COVARIATES`."""
    names, county = data.areas.index, _counties(data, settings)
    first, last = (_population(data, name, county) for name in settings.population)
    urban, weight, psus = (direct.areas[c].to_numpy(float) for c in ("urban", "weight", "psus"))
    trust = 1.0 if settings.variant == "paper" else psus / (psus + _COUNTY_PSUS)
    share = urban_shares(urban, county, _land(data, weight), trust=trust)
    crowding = np.inf if settings.variant == "paper" else settings.crowding
    people = apportioned_population(
        share, first, last, floor=settings.population_floor, crowding=crowding
    )

    divided = np.bincount(county)[county] > 1
    notes = areas_note(
        "county_without_urban_land",
        "The sample has no urban land in the county of {}, so its population is shared by size.",
        names[divided & (np.bincount(county, np.nan_to_num(urban))[county] == 0)],
    ) + areas_note(
        "population_floor",
        f"Population growth was raised to {settings.population_floor:g} for {{}}.",
        names[last - first < settings.population_floor],
    )
    if settings.convertible:
        free = _amounts(data, settings.convertible)
        notes += areas_note(
            "direct_above_convertible",
            "The direct change exceeds the convertible land in {}. Check the unit of the column.",
            names[direct.areas["direct"].to_numpy() > free],
            warn=True,
        )
    else:
        free, source = _derived_convertible(data, direct)
        notes.append(source)
    change = state_change(direct)
    z = scaled_covariates(people, change, free, cap=settings.convertible_cap)
    notes += areas_note(
        "covariate_capped",
        "A covariate was capped by the convertible land in {}.",
        names[(z < scaled_covariates(people, change)).any(axis=1)],
    )
    table = pd.DataFrame({"area": names, "urban_share": share, "convertible": free})
    table[APPORTIONED], table[COVARIATES] = people, z
    return Stage(table, notes=tuple(notes))
