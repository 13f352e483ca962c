"""An evaluation from start to finish."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tasks._evaluation.comparison import compare, scored_cells
from tasks._evaluation.plan import Plan
from tasks._evaluation.quantities import Quantity, quantities_of, trials_of
from tasks._evaluation.reading import Population, read_populations, selected
from tasks._evaluation.running import run_trials
from tasks._evaluation.trials import Outcome, Trial
from tasks._evaluation.verdict import Verdict
from warehouse._problems import InputError, Problem, counted, listed
from warehouse._study.study import load_study

_STRATA = {
    "study": "in the study's strata",
    "areas": "with areas as strata",
    "none": "unstratified",
}


@dataclass(frozen=True)
class Evaluation:
    name: str
    seed: int
    design: list[str]
    """A sentence for each geography."""
    verdicts: dict[str, Verdict]
    """By quantity."""
    caveats: list[str]
    skipped: dict[str, str]
    """The reason, by analysis."""
    tables: dict[str, pd.DataFrame]


def _design(population: Population, plan: Plan) -> str:
    chances = np.concatenate([frame.probability for frame in population.frames])
    areas = sum(len(data.areas) for data in population.analyses[0][1])
    source = plan.population.name if plan.population else "the study's sample"
    rule = f"probability proportional to {plan.size_column or 'their weight'}"
    return (
        f"{counted(plan.repetitions, 'sample')} of {chances.sum():,.0f} PSUs were drawn from the "
        f"{len(chances):,} of {source}, over {counted(areas, 'area')} ({population.geography}): "
        f"pivotal sampling, {_STRATA[population.strata]}, with "
        f"{'equal probability' if plan.equal_probability else rule}."
    )


def _caveats(populations: list[Population], trials: list[Trial], plan: Plan) -> list[str]:
    caveats = [remark for population in populations for remark in population.remarks]
    if plan.population:
        caveats.append(
            "The figures hold for this population and design. Nonresponse, measurement error and "
            "gaps in the frame are not simulated."
        )
        return caveats
    chances = np.concatenate([f.probability for p in populations for f in p.frames])
    caveats += [
        f"Each sample is {chances.mean():.0%} of the real one. Errors are larger than those you "
        "will publish, and a model gains more over the direct estimator than it will there.",
        "The truths are the real sample's direct estimates, which are noisier than the real areas. "
        "That counts against models, most of all the smoothest, and affects coverage. The adjusted "
        "ratio to direct allows for it, approximately.",
        "Monte Carlo errors show what more repetitions would change, not what another real sample "
        "would. A bias of the survey itself is in the truths too, and cannot show.",
    ]
    whole = (trial.cells.loc[np.isinf(trial.cells["noise"]), "area"] for trial in trials)
    if names := list(dict.fromkeys(area for areas in whole for area in areas)):
        caveats.append(f"Areas that are always drawn whole are not scored: {listed(names)}.")
    return caveats + [
        f"For {trial.name!r}, what is known of the population ({listed(trial.restated)}) was "
        "recomputed from the sample that stands in for it, and counts as exact."
        for trial in trials
        if trial.restated
    ]


def _mishaps(
    quantities: list[Quantity], outcomes: dict[Trial, list[Outcome]]
) -> dict[str, pd.DataFrame]:
    failures, warnings, seen = [], [], set()
    for quantity in quantities:
        for trial in (entry.trial for entry in quantity.entries if entry.trial not in seen):
            seen.add(trial)
            names, own = (quantity.name, trial.name), outcomes[trial]
            failures += [
                (*names, state, repetition, message)
                for repetition, outcome in enumerate(own, 1)
                for state, message in outcome.failures.items()
            ]
            codes = Counter(code for outcome in own for code in outcome.warnings)
            warnings += [(*names, *found, len(own) * len(trial.states)) for found in codes.items()]
    keys = ["quantity", "method"]
    return {
        "failures": pd.DataFrame(failures, columns=[*keys, "state", "repetition", "message"]),
        "warnings": pd.DataFrame(warnings, columns=[*keys, "code", "warned", "fits"]),
    }


def evaluate(plan: Plan, workers: int, progress: Callable[..., None]) -> Evaluation:
    """`progress` takes a text, and `total` or `advance`."""
    progress("Reading the population")
    study = load_study(plan.study, plan.data)
    study = study if plan.seed is None else study.model_copy(update={"seed": plan.seed})
    analyses, skipped = selected(study, plan)
    populations, trials, is_sample = (
        read_populations(study, analyses, plan),
        [],
        not plan.population,
    )
    for population in populations:
        found, reasons = trials_of(population, plan)
        trials += found
        skipped |= reasons
    quantities = quantities_of(trials, not plan.no_comparator)
    quantities = [q for q in quantities if scored_cells(q.cells, is_sample).any()]
    used = list(dict.fromkeys(entry.trial for q in quantities for entry in q.entries))
    for name in [a.name for a in analyses if all(trial.name != a.name for trial in used)]:
        skipped.setdefault(name, "none of its areas has both a truth and a sample that varies")
    if not quantities:
        remedy = "Check it with `acreage run`, or change --fraction, --strata or --states."
        raise InputError(*(Problem(f"{n!r} is skipped: {r}", remedy) for n, r in skipped.items()))

    text = f"Fitting {counted(len(used), 'method')} to {counted(plan.repetitions, 'sample')}"
    progress(text, total=len(used) * plan.repetitions)
    outcomes = run_trials(used, study, plan.repetitions, workers, lambda: progress(text, advance=1))
    compared = {quantity.name: compare(quantity, outcomes, is_sample) for quantity in quantities}
    tables = {
        name: pd.concat([own[name] for own, _ in compared.values()], ignore_index=True)
        for name in ("summary", "sizes", "areas", "states")
    }
    return Evaluation(
        study.name,
        study.seed,
        [_design(population, plan) for population in populations],
        {name: verdict for name, (_, verdict) in compared.items()},
        _caveats(populations, trials, plan),
        skipped,
        tables | _mishaps(quantities, outcomes),
    )
