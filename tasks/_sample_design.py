"""A state's sample as a design or as replicate weights, with notes on what that assumed."""

from dataclasses import replace

import numpy as np

from estimators._grouping import member, sums, uniform
from estimators.calibration import Margin
from estimators.design import Design, collapse_lone_strata, stratified_design
from estimators.replication import (
    ReplicateWeights,
    delete_a_group,
    implied_scale,
    rake_replicates,
    supplied_replicates,
)
from tasks._model import random_stream
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note
from warehouse._state_data import Sample, StateData

_SCALE_TOLERANCE = 1.6


def sample_of(data: StateData) -> Sample:
    if data.sample is None:
        raise InputError(Problem("this analysis needs a sample", "Add a [sample] table."))
    return data.sample


def margins_of(sample: Sample) -> list[Margin]:
    """The controls. A state with no rows has nothing to adjust."""
    controls = sample.controls if len(sample.weight) else ()
    return [Margin(control.cell, control.totals) for control in controls]


def stratum_labels(sample: Sample, strata: np.ndarray) -> str:
    """Name some of the sample's strata, for a message."""
    names = sample.stratum_names
    return listed(names[h].replace("\x1f", "/") if names else h + 1 for h in strata)


def declared_design(sample: Sample, finite_correction: bool = True) -> Design:
    """The strata and PSUs as the study gives them, before collapsing and controls."""
    size = sample.stratum_size if finite_correction else None
    return stratified_design(sample.weight, sample.stratum, sample.psu, size)


def collapsed(design: Design, sample: Sample) -> tuple[Design, list[Note]]:
    """The design with its strata of one PSU merged, and a note that says so."""
    lone = design.lone
    if not lone.any() or len(lone) == 1:
        return design, []
    named = stratum_labels(sample, member(design.stratum, len(lone), sample.stratum)[lone])
    message = (
        f"Strata with one sampled PSU ({named}) were collapsed with their neighbours for the "
        "variance, which overstates it somewhat."
    )
    note = Note("collapsed_strata", message, value=float(lone.sum()))
    return collapse_lone_strata(design, sample.area), [note]


def taylor_design(sample: Sample, finite_correction: bool = True) -> tuple[Design, list[Note]]:
    """The design for a Taylor variance, before controls."""
    design, notes = collapsed(declared_design(sample, finite_correction), sample)
    if sample.replicates is not None:
        message = (
            "The replicate weights are not used: this variance comes from the strata and PSUs. "
            "Check that `stratum` and `psu` describe the design."
        )
        notes.append(Note("replicates_unused", message, "warning"))
    return design, notes


def _weighted_by_area(data: StateData, design: Design) -> bool:
    """Whether the weights show that each area's total weight was fixed, not left to chance."""
    area, areas = sample_of(data).area, len(data.areas)
    psus = len(design.psu_stratum)
    weight = sums(area, areas, design.weight)
    sampled = weight > 0
    if sampled.sum() < 2 or not uniform(design.psu, psus, area).all():
        return False
    if uniform(area, areas, design.weight).all():
        rates = member(area, areas, design.weight)[sampled]
        if len(np.unique(rates)) > len(rates) / 2:
            return True
    if data.size is None:
        return False
    # By chance alone an area's weight would miss its size by about 1 / sqrt(PSUs).
    counts = np.bincount(member(design.psu, psus, area), minlength=areas)
    return bool(np.all((np.abs(weight / data.size - 1) * np.sqrt(counts))[sampled] < 0.02))


def _built(data: StateData, finite_correction: bool) -> tuple[ReplicateWeights, list[Note]]:
    sample, notes = sample_of(data), []
    options = sample.replication
    design = declared_design(sample, finite_correction)
    if len(design.population) == 1 and sample.stratum_size is None and len(data.areas) > 1:
        if _weighted_by_area(data, design):
            names = tuple(map(str, data.areas.index))
            sample = replace(sample, stratum=sample.area, stratum_names=names)
            design = declared_design(sample)
            message = (
                "No strata were given, but the weights are set area by area, so the replicates "
                "treat each area as a stratum. Give `stratum` to say otherwise."
            )
            notes.append(Note("areas_as_strata", message))
        elif not sample.controls:
            message = (
                "No strata were given, so the variance of an area's total includes the chance in "
                "its number of PSUs. If that number was fixed, give the area column as `stratum`."
            )
            notes.append(Note("no_strata", message))
    design, merged = collapsed(design, sample)
    # The groups depend on the sample alone, so every analysis and seed shares them.
    stream = random_stream(0, "groups", str(np.bincount(sample.area).tolist()))
    rng = None if sample.ordered else stream
    weights = delete_a_group(
        design, options.groups, rng=rng, area=sample.area, centre=options.centre
    )
    if 1 < len(design.psu_stratum) < options.groups:
        message = f"There are fewer PSUs than groups, so {weights.count} replicates were built."
        notes.append(Note("fewer_groups", message, value=weights.count))
    return weights, notes + merged


def _supplied(sample: Sample, table: np.ndarray) -> tuple[ReplicateWeights, list[Note]]:
    options = sample.replication
    weights = supplied_replicates(
        sample.weight,
        table,
        options.replicate_method,
        fay_rho=options.fay_rho,
        scale=options.replicate_scale,
        centre=options.centre,
    )
    message = f"{weights.count} {weights.method} replicates, with the scale {weights.scale:.6g}."
    notes = [Note("replicate_scale", message, value=weights.scale)]
    implied = implied_scale(sample.weight, table)
    if abs(np.log(implied / weights.scale)) > np.log(_SCALE_TOLERANCE):
        message = (
            f"The replicate weights vary as if their scale were about {implied:.3g}, not "
            f"{weights.scale:.3g}. Check `replicate_method`, `fay_rho` and `replicate_scale`, and "
            "that the columns are complete weights and not multipliers."
        )
        notes.append(Note("replicate_scale_doubtful", message, "warning", implied))
    return replace(weights, design=declared_design(sample, finite_correction=False)), notes


def replicate_weights(
    data: StateData, finite_correction: bool = True
) -> tuple[ReplicateWeights, list[Note]]:
    """The sample's replicates, supplied or built, with the controls applied to each."""
    sample = sample_of(data)
    if sample.replicates is None:
        weights, notes = _built(data, finite_correction)
    else:
        weights, notes = _supplied(sample, sample.replicates)
    weights = rake_replicates(weights, margins_of(sample))
    if weights.emptied_cells:
        message = (
            f"{weights.emptied_cells} control cell(s) lie in one replicate group. They keep their "
            "weights in that replicate and add no variance of their own. Merge them with others."
        )
        notes.append(Note("control_cell_emptied", message, "warning", weights.emptied_cells))
    if weights.unconverged:
        message = (
            f"Raking could not meet every control table in {weights.unconverged} replicate(s), "
            "which meet the last table only. Merge sparse cells."
        )
        notes.append(Note("replicate_raking_unconverged", message, "warning", weights.unconverged))
    return weights, notes
