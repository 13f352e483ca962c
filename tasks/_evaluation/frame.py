"""A state's population of PSUs, the design laid over it, and samples drawn by that design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats, Ints
from estimators._grouping import member, numbered, sums
from estimators.pivotal import inclusion_probabilities, pivotal_sample
from tasks._sample_design import sample_of
from warehouse._state_data import Control, Sample, StateData


@dataclass(frozen=True)
class Frame:
    """Arrays have one entry for each of the population's PSUs."""

    probability: Floats
    stratum: Ints
    """The strata that the models are told of. PSUs that are always drawn stand apart."""

    @property
    def stratum_size(self) -> Floats:
        """(strata,) n^2 / sum(pi^2), which makes 1 - n / N Hartley and Rao's finite correction."""
        count = np.bincount(self.stratum, self.probability).round()
        squares = np.bincount(self.stratum, self.probability**2)
        return (count**2 / np.where(squares > 0, squares, 1.0)).round(8)


def rows_of(sample: Sample, rows: Bools) -> Sample:
    """Some rows, numbered afresh. As in a study, a control cell with no rows drops out."""
    controls = []
    for control in sample.controls:
        used, cell = np.unique(control.cell[rows], return_inverse=True)
        controls.append(Control(cell, control.totals[used]))
    kept, stratum = np.unique(sample.stratum[rows], return_inverse=True)
    psu, psus = numbered(sample.psu[rows])
    return replace(
        sample,
        area=sample.area[rows],
        weight=sample.weight[rows],
        psu=numbered(stratum * psus + psu)[0],
        stratum=stratum,
        stratum_names=tuple(sample.stratum_names[h] for h in kept) if sample.stratum_names else (),
        stratum_size=None if sample.stratum_size is None else sample.stratum_size[rows],
        values=sample.values[rows].reset_index(drop=True),
        replicates=None,
        controls=tuple(controls),
    )


def psu_strata(data: StateData, kind: str) -> tuple[Ints, list[str]]:
    """Each PSU's stratum, and the strata's names. A PSU in several areas goes with the first."""
    sample = sample_of(data)
    psus = int(sample.psu.max(initial=-1)) + 1
    if kind == "areas":
        home = np.full(psus, len(data.areas))
        np.minimum.at(home, sample.psu, sample.area)
        used, stratum = np.unique(home, return_inverse=True)
        return stratum, data.areas.index[used].tolist()
    if kind == "study" and sample.stratum_names:
        return member(sample.psu, psus, sample.stratum), list(sample.stratum_names)
    return np.zeros(psus, np.int64), [""]


def sample_sizes(data: StateData, kind: str) -> dict[str, int]:
    """The number of PSUs in each stratum of a real sample."""
    stratum, names = psu_strata(data, kind)
    return dict(zip(names, np.bincount(stratum, minlength=len(names)).tolist(), strict=True))


def frame_of(
    data: StateData, kind: str, wanted: float | Mapping[str, int], size: Floats, always: Bools
) -> Frame:
    """`wanted` is a fraction of each stratum's PSUs, but at least two, or else their numbers.

    `size` and `always` give each PSU's measure of size, and whether it is in every sample.
    """
    stratum, names = psu_strata(data, kind)
    available = sums(stratum, len(names), ~always)
    if isinstance(wanted, Mapping):
        count = np.array([wanted.get(name, 0) for name in names]) - np.bincount(stratum, always)
    else:
        count = np.maximum(np.floor(wanted * available + 0.5), 2)
    probability = inclusion_probabilities(size * ~always, count.clip(0, available), stratum)
    probability[always] = 1
    own = psu_strata(data, "study")[0]
    apart = np.where(always, 2 + own, probability == 1)
    return Frame(probability, numbered(stratum * (apart.max() + 1) + apart)[0])


def stratum_name(stratum: int) -> str:
    return str(stratum + 1)


def drawn(data: StateData, frame: Frame, rng: np.random.Generator) -> StateData:
    """One sample of the population `data`, with every row of each PSU drawn."""
    whole, sizes = sample_of(data), frame.stratum_size
    chosen = pivotal_sample(frame.probability, rng, frame.stratum, shuffle=not whole.ordered)
    stratum = frame.stratum[whole.psu]
    designed = replace(
        whole,
        weight=whole.weight / np.where(chosen, frame.probability, 1.0)[whole.psu],
        stratum=stratum,
        stratum_names=tuple(map(stratum_name, range(len(sizes)))),
        stratum_size=sizes[stratum],
    )
    return replace(data, sample=rows_of(designed, chosen[whole.psu]))


def area_facts(data: StateData, frame: Frame) -> pd.DataFrame:
    """By area: the expected number of PSUs drawn, the size, and `noise`.

    Where the population is itself a sample, `noise` is the variance of its direct estimate over
    the variance that drawing from it adds, if PSUs vary alike: f / (1 - f) for equal chances f. It
    is infinite in an area that is always drawn whole.
    """
    sample, areas = sample_of(data), len(data.areas)
    part, parts = numbered(sample.psu * areas + sample.area)
    area, chance = (
        member(part, parts, sample.area),
        frame.probability[member(part, parts, sample.psu)],
    )
    squares = sums(part, parts, sample.weight) ** 2
    with np.errstate(divide="ignore"):
        noise = sums(area, areas, squares) / sums(area, areas, squares * (1 / chance - 1))
    size = np.nan if data.size is None else data.size
    facts = {"psus": sums(area, areas, chance).round(6), "size": size, "noise": noise}
    return pd.DataFrame(facts, index=data.areas.index)
