"""Level 2: what all the states say about each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estimators._regression import independent_columns
from estimators.errors import EstimationError
from estimators.two_level import (
    Areas,
    Pooled,
    StateFit,
    bootstrap_mspe,
    decouple_variances,
    fit_state,
    pool_fits,
    pool_likelihoods,
    predict,
)
from tasks._model import StateWork
from tasks._two_level.inputs import Design, StateRows, design_of
from tasks._two_level.packing import fields_of, packed, record_from, unpacked
from warehouse._analyses.two_level import TwoLevelSettings, Variant
from warehouse._stage import Note, Parameter, Stage

_DECOUPLING_PASSES = 2


def fingerprint(areas: Areas, variant: Variant) -> np.ndarray:
    """What a level 1 fit rests on. Of the covariates only the span matters, seen in its rank."""
    rank = independent_columns(areas.x[areas.sampled]).sum()
    return np.concatenate([variant, [rank], areas.variance, areas.scale])


@dataclass
class _VariantFit:
    """Level 2 of one structural model, from all states."""

    settings: TwoLevelSettings
    variant: Variant
    design: Design
    level_one: Sequence[dict[str, Any]]
    notes: list[Note] = field(default_factory=list)
    parameters: list[Parameter] = field(default_factory=list)
    fits: list[StateFit] = field(default_factory=list)

    def _own_fit(self, areas: Areas, stored: dict[str, Any]) -> StateFit:
        # The stored fit stands unless other states supplied a variance or a scale.
        if np.array_equal(stored["inputs"], fingerprint(areas, self.variant), equal_nan=True):
            return record_from(StateFit, stored)
        return fit_state(areas, self.design.structure)

    def pool(self) -> Pooled:
        states, structure = self.design.states, self.design.structure
        if self.settings.fit == "integrated":
            return pool_likelihoods(states, structure)
        self.fits = [self._own_fit(*pair) for pair in zip(states, self.level_one, strict=True)]
        return pool_fits(states, structure, self.fits)

    def decoupled(self, pooled: Pooled, rows: Sequence[StateRows]) -> Pooled:
        """Refit with variances at the predicted values, if they follow the observed ones."""
        # Modelled variances neither count as evidence nor change.
        given = [
            replace(areas, direct=np.where(state.known, areas.direct, np.nan))
            for areas, state in zip(self.design.states, rows, strict=True)
        ]
        for _ in range(_DECOUPLING_PASSES):
            pairs = zip(self.design.states, pooled.states, strict=True)
            found = decouple_variances(given, [predict(*p, self.design.structure) for p in pairs])
            if not found.applied:
                break
            parts = zip(self.design.states, found.variances, strict=True)
            states = tuple(replace(areas, variance=variance) for areas, variance in parts)
            self.design = replace(self.design, states=states)
            pooled = self.pool()
            self.parameters = [Parameter("variance_power", found.power, found.power_se)]
        return pooled

    def describe(self, pooled: Pooled) -> None:
        terms, errors = self.design.terms, np.sqrt(np.diag(pooled.mean_covariance))
        for j, term in enumerate(terms):
            self.parameters.append(Parameter(f"mean[{term}]", pooled.mean[j], errors[j]))
        if not np.isnan(pooled.between).all():
            self.parameters += [
                Parameter(f"between[{terms[j]}, {terms[k]}]", pooled.between[j, k])
                for j, k in zip(*np.triu_indices(len(terms)), strict=True)
            ]
        for term, everywhere in self.design.dropped.items():
            message = f"The term {term!r} is left out: the earlier terms determine it"
            if not everywhere:
                message += " in the sampled areas. Other areas' errors make no allowance for it"
            self.notes.append(Note("term_dropped", f"{message}.", "warning"))
        if not pooled.degrees_of_freedom:
            message = (
                "There are no more sampled areas than coefficients, so the data say nothing of the "
                "area variance. Add states, or use fewer covariates."
            )
            self.notes.append(Note("no_degrees_of_freedom", message, "warning"))


def _fit_variant(
    fit: _VariantFit, rows: Sequence[StateRows], rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Everything that each state needs for its predictions."""
    settings = fit.settings
    pooled = fit.pool()
    if settings.decouples:
        pooled = fit.decoupled(pooled, rows)
    shared = {
        "decoupled": bool(fit.parameters),
        "converged": pooled.converged,
        "study_nonnegative": not any((state.direct < 0).any() for state in rows),
        "alone": np.isnan(pooled.between).all(),
    }
    fit.describe(pooled)
    states = fit.design.states
    handed = [
        fields_of(areas) | fields_of(posterior) | shared
        for areas, posterior in zip(states, pooled.states, strict=True)
    ]
    for arrays, own in zip(handed, fit.fits, strict=False):
        arrays["pooled_variance"] = not own.degrees_of_freedom
        arrays["on_boundary"] = bool(own.on_boundary and own.degrees_of_freedom)
    if settings.mse == "bootstrap":
        refit = pool_likelihoods if settings.fit == "integrated" else pool_fits
        found = bootstrap_mspe(states, refit, rng, fit.design.structure, settings.bootstrap)
        for arrays, areas, total in zip(handed, found.areas, found.totals, strict=True):
            arrays |= {"mspe": areas, "total_mspe": total}
        if found.unconverged:
            message = f"{found.unconverged} of {settings.bootstrap} refits stopped short."
            fit.notes.append(Note("bootstrap_unconverged", message, "warning", found.unconverged))
    return handed


def pool_states(
    works: Sequence[StateWork], settings: TwoLevelSettings, rng: np.random.Generator
) -> Stage:
    """Fit each structural model in use to all states. A state then takes its own crop's."""
    works = sorted(works, key=lambda work: work.data.state)  # the bootstrap draws in this order
    rows = [StateRows.of(work, settings) for work in works]
    if not any(state.known.any() for state in rows):
        raise EstimationError(
            "No area of any state has both a direct estimate and a positive sampling variance. "
            'Supply them or, for full counts, set `zero_variances = "exact"`.'
        )
    level_one = [unpacked(w.fit.areas, w.data.state) for w in works if settings.fit == "ml"]
    variants = [settings.variant(state.is_minor(settings)) for state in rows]
    by_state, notes, parameters = {}, [], []
    for variant in sorted(set(variants)):
        fit = _VariantFit(settings, variant, design_of(rows, variant, settings), level_one)
        for state, own, arrays in zip(rows, variants, _fit_variant(fit, rows, rng), strict=True):
            if own == variant:
                # An array's name is the one text that the packed table keeps.
                terms = {f"term:{term}": j for j, term in enumerate(fit.design.terms)}
                by_state[state.name] = arrays | terms
        prefix = "" if variant == settings.variant(minor=False) else "minor_"
        parameters += [replace(p, parameter=prefix + p.parameter) for p in fit.parameters]
        notes += fit.notes
    unique = {note.message: note for note in notes}
    return Stage(packed(by_state), parameters=tuple(parameters), notes=tuple(unique.values()))
