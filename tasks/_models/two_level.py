"""The two-level Fay-Herriot model: level 1 in each state, level 2 across them, then prediction."""

from collections.abc import Sequence

import numpy as np

from estimators.two_level import fit_state
from tasks._direct import direct_stage
from tasks._model import Model, StateWork
from tasks._two_level.inputs import StateRows, covariate_stage, design_of
from tasks._two_level.packing import fields_of, packed
from tasks._two_level.pooling import fingerprint, pool_states
from tasks._two_level.release import StateResult, release
from warehouse._analyses.two_level import TwoLevelSettings
from warehouse._stage import Note, Parameter, Stage


class TwoLevel(Model[TwoLevelSettings]):
    def direct(self, work: StateWork) -> Stage:
        return direct_stage(work.data, self.settings)

    def covariates(self, work: StateWork) -> Stage:
        return covariate_stage(work, self.settings)

    def fit(self, work: StateWork) -> Stage:
        rows = StateRows.of(work, self.settings)
        variant = self.settings.variant(rows.is_minor(self.settings))
        design = design_of([rows], variant, self.settings)
        fit = fit_state(design.states[0], design.structure)
        parameters = []
        if fit.degrees_of_freedom:
            variances = np.diag(fit.covariance)
            errors = np.sqrt(np.where(variances > 0, variances, np.nan))
            parameters = [
                Parameter(f"own_beta[{term}]", fit.coefficients[j], errors[j])
                for j, term in enumerate(design.terms)
            ]
            parameters += [
                Parameter("own_area_variance", fit.effect_variance, fit.effect_variance_se)
            ]
        notes = []
        if not fit.converged:
            message = "The fit to this state's areas alone stopped short of its optimum."
            notes.append(Note("own_fit_not_converged", message, "warning"))
        arrays = fields_of(fit) | {"inputs": fingerprint(design.states[0], variant)}
        table = packed({rows.name: arrays})
        return Stage(table, parameters=tuple(parameters), notes=tuple(notes), borrows=True)

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        return pool_states(states, self.settings, rng)

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        assert pooled is not None, "every state borrows"
        return release(StateResult.of(work, pooled, self.settings))


MODEL = TwoLevel
