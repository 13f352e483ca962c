"""The model `multinomial`: the composition's inputs and raking around a multinomial logit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators.composition._direct import design_effects
from estimators.errors import EstimationError
from estimators.multinomial import MultinomialFit, multinomial
from tasks._benchmarking import Z95
from tasks._direct import area_note
from tasks._model import Model, StateWork
from tasks._models._composition_direct import cells, grid, shares_of
from tasks._models._composition_release import release, state_weights
from tasks._models.composition import MODEL as COMPOSITION
from warehouse._analyses.multinomial import Multinomial
from warehouse._stage import Note, Parameter, Stage


class MultinomialModel(Model[Multinomial]):
    @cached_property
    def _shared(self) -> COMPOSITION:
        return COMPOSITION(self.settings.as_composition())

    def direct(self, work: StateWork) -> Stage:
        return self._shared.direct(work)

    def covariates(self, work: StateWork) -> Stage:
        return self._shared.covariates(work)

    def _counts(self, work: StateWork) -> Floats:
        """(areas, categories) direct shares times each area's number of trials."""
        direct = shares_of(work.direct)
        shares = np.nan_to_num(direct.shares)
        if self.settings.trials == "rows" or not shares.any():
            return shares * np.nan_to_num(grid(work.direct, "n"))
        effect = np.average(design_effects(direct), weights=shares.sum(axis=0))
        return shares * direct.equivalent_psus[:, None] / effect

    def _fitted(self, works: Sequence[StateWork]) -> MultinomialFit:
        settings, names = self.settings, list(self.settings.categories)
        table = pd.concat([work.covariates.areas for work in works])
        amounts, extra = (
            table[list(columns)].to_numpy(float) if columns else None
            for columns in (settings.covariates, settings.extra_covariates)
        )
        counts = np.concatenate([self._counts(work) for work in works])
        # Ties go by name, so that the order of listing changes nothing.
        largest = max(zip(counts.sum(axis=0).round(9), names, strict=True))[1]
        reference = names.index(settings.reference or largest)
        return multinomial(counts, amounts, extra, reference=reference, method=settings.fit)

    def _parameters(self, fit: MultinomialFit) -> Stage:
        settings, names = self.settings, list(self.settings.categories)
        reference = names.pop(fit.reference)
        terms = ["intercept", *["log_ratio"] * bool(settings.covariates)]
        terms += [*settings.extra_covariates, "area_variance"]
        values = np.column_stack([fit.coefficients, fit.effect_variance]).tolist()
        errors = np.column_stack([fit.coefficient_se, fit.effect_variance_se]).tolist()
        parameters = tuple(
            Parameter(term, values[k][j], errors[k][j], name)
            for k, name in enumerate(names)
            for j, term in enumerate(terms)
        )
        notes = [Note("reference_category", f"The logits compare with {reference!r}.")]
        message = 'The area variance is zero, so limits may be too close. Use `fit = "adjusted"`.'
        notes += [
            Note("zero_area_variance", message, "warning", category=names[k])
            for k in np.flatnonzero(fit.effect_variance == 0)
        ]
        return Stage(parameters=parameters, notes=tuple(notes))

    def _prediction(self, work: StateWork, fit: MultinomialFit, start: int, method: str) -> Stage:
        """The rows of a state whose areas begin at `start` in the fit."""
        data, settings = work.data, self._shared.settings
        own = slice(start, start + len(data.areas))
        weights, covered = state_weights(data, settings, work.direct)
        placed = np.zeros((2, len(fit.shares)))
        placed[:, own] = weights, weights * ~covered
        mean, variance = weights @ fit.shares[own], fit.mean_mse(placed[0])
        sampled = shares_of(work.direct).sampled
        areas = cells(
            data,
            settings,
            model=fit.shares[own],
            variance=fit.mse[own],
            lower=fit.lower[own],
            upper=fit.upper[own],
            method=np.where(sampled, method, f"{method}, synthetic")[:, None],
        )
        state = {
            "model": mean,
            "variance": variance,
            "lower": (mean - Z95 * np.sqrt(variance)).clip(0, 1),
            "upper": (mean + Z95 * np.sqrt(variance)).clip(0, 1),
            "uncovered_variance": fit.mean_mse(placed[1]),
        }
        return Stage(areas, pd.DataFrame(state))

    def fit(self, work: StateWork) -> Stage:
        if shares_of(work.direct).sampled.sum() < self.settings.min_areas:
            return Stage(borrows=True)
        fit = self._fitted([work])
        rows = self._prediction(work, fit, 0, "multinomial")
        return replace(self._parameters(fit), areas=rows.areas, state=rows.state)

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        """One fit to the areas of all states, which predicts those of the states that borrow."""
        if not any(shares_of(work.direct).sampled.any() for work in states):
            return Stage()
        fit = self._fitted(states)
        method = "multinomial, pooled over states" if len(states) > 1 else "multinomial"
        starts = np.cumsum([0, *(len(work.data.areas) for work in states)])
        rows = {
            work.data.state: self._prediction(work, fit, start, method)
            for work, start in zip(states, starts, strict=False)
            if work.fit.borrows
        }
        return replace(
            self._parameters(fit),
            areas=pd.concat([stage.areas.assign(state=name) for name, stage in rows.items()]),
            state=pd.concat([stage.state.assign(state=name) for name, stage in rows.items()]),
        )

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        data, direct, fit, notes = work.data, shares_of(work.direct), work.fit, []
        if fit.borrows:
            if pooled is None or pooled.areas.empty:
                raise EstimationError(
                    "No state has a sample to fit. Check the area ids and the weights."
                )
            fit = Stage(
                *(rows[rows["state"] == data.state] for rows in (pooled.areas, pooled.state))
            )
            message = "The state has few sampled areas, so one fit to all states' areas is used."
            notes.append(Note("pooled", message, "warning", float(direct.sampled.sum())))
        message = "There is no sample in {}, so the shares come from the covariates."
        notes += area_note(data, "unsampled_areas", ~direct.sampled, message)
        for name in work.direct.state.loc[work.direct.state["direct"] == 0, "category"]:
            message = f"No sample row is in {name!r}: `model` and `upper` rest on the prior."
            notes.append(Note("category_absent", message, "warning", category=name))
        final = release(data, self._shared.settings, work.direct, fit)
        return replace(final, notes=(*notes, *final.notes))


MODEL = MultinomialModel
