"""The model `composition`: shares of categories in each area."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from estimators.composition import (
    CompositionFit,
    CompositionModel,
    ConvergenceError,
    DirectShares,
    Sampling,
    direct_shares,
    fit_composition,
)
from estimators.errors import EstimationError
from tasks._covariates import covariate_table
from tasks._model import Model, StateWork
from tasks._models._composition_direct import (
    cells,
    from_areas,
    from_sample,
    grid,
    order_of,
    shares_of,
)
from tasks._models._composition_notes import (
    convergence_notes,
    notes_of,
    parameters_of,
    report_tables,
)
from tasks._models._composition_release import release, state_weights
from warehouse._analyses.composition import Composition
from warehouse._problems import InputError, Problem, listed
from warehouse._stage import Note, Stage
from warehouse._state_data import StateData

_SUMMARIES = ("model", "variance", "lower", "upper")
_LARGEST_ZERO_SHARE = 1e-3


def _summaries(fit: CompositionFit) -> dict[str, Floats]:
    return dict(zip(_SUMMARIES, (fit.mean, fit.variance, fit.lower, fit.upper), strict=True))


class CompositionStages(Model[Composition]):
    def direct(self, work: StateWork) -> Stage:
        if self.settings.variable is None:
            return from_areas(work.data, self.settings)
        return from_sample(work.data, self.settings, self.settings.variable)

    def covariates(self, work: StateWork) -> Stage:
        names = self.settings.covariates
        table = covariate_table(work.data, [*names, *self.settings.extra_covariates])
        amounts = table[list(names)].to_numpy(float)
        if names and (bad := (amounts < 0).any(axis=1) | ~amounts.any(axis=1)).any():
            areas = listed(work.data.areas.index[bad])
            fault = f"the covariates {listed(names)} are negative or all zero in {areas}"
            raise InputError(Problem(fault, "Give the amount of each category in every area."))
        return Stage(areas=table)

    def _model(self, covariates: pd.DataFrame) -> CompositionModel:
        def columns(names: tuple[str, ...]) -> Floats | None:
            return covariates[list(names)].to_numpy(float) if names else None

        settings = self.settings
        limits = ("chains", "warmup", "draws", "max_sweeps", "max_rhat", "min_ess")
        return CompositionModel(
            columns(settings.covariates),
            columns(settings.extra_covariates),
            sampling=Sampling(**{name: getattr(settings, name) for name in limits}),
        )

    def _named(self, error: ConvergenceError, areas: Sequence[str]) -> EstimationError:
        category = list(self.settings.categories)[error.category]
        place = "its parameters" if error.area is None else f"area {areas[error.area]}"
        other = "" if self.settings.variant == "effective" else ', use `variant = "effective"`'
        return EstimationError(
            f"The chains for {category!r} did not converge, worst in {place}: {error.reason}. "
            f"Raise `max_sweeps` and `draws`{other}, or merge the category with another."
        )

    def _spatial_notes(self, data: StateData) -> list[Note]:
        if not self.settings.spatial:
            return []
        if data.neighbours is None or not data.neighbours.count_nonzero():
            message = "No two areas are known to be neighbours, so their effects are independent."
            return [Note("no_neighbours", message)]
        alone = data.areas.index[data.neighbours.sum(axis=1) == 0]
        message = f"With no neighbour in the state, the effect is independent in {listed(alone)}."
        return [Note("islands", message, value=len(alone))] if len(alone) else []

    def _methods(self, direct: DirectShares, fit: CompositionFit) -> np.ndarray:
        """(areas, 1): the likelihoods that were used, and whether the area had a sample."""
        used = sorted({stick.variant for stick in fit.sticks}, reverse=True)
        method = f"composition {'+'.join(used)}"
        if "rho" not in fit.sticks[0].parameters:
            method += ", independent effects"
        return np.where(direct.sampled, method, f"{method}, synthetic")[:, None]

    def fit(self, work: StateWork) -> Stage:
        data, settings, direct = work.data, self.settings, shares_of(work.direct)
        if not direct.sampled.any():
            return Stage(borrows=True)
        model = replace(
            self._model(work.covariates.areas),
            neighbours=data.neighbours if settings.spatial else None,
            variant=settings.variant,
        )
        if data.size is not None:
            zero_share = np.minimum(settings.zero_amount / data.size, _LARGEST_ZERO_SHARE)
            model = replace(model, zero_share=zero_share)
        weights, covered = state_weights(data, settings, work.direct)
        checked = weights if settings.direct else grid(work.direct, "weight")[:, 0]
        try:
            fit = fit_composition(direct, model, work.generator("fit"), checked)
        except ConvergenceError as error:
            raise self._named(error, data.areas.index) from None
        parts = np.array([weights, weights * ~covered], np.float32)
        whole, uncovered = (parts @ fit.draws).swapaxes(0, 1).astype(float)
        mean, (lower, upper) = weights @ fit.mean, np.quantile(whole, [0.025, 0.975], axis=0)
        state = {
            "model": mean,
            "variance": whole.var(axis=0, ddof=1),
            "lower": lower,
            "upper": upper,
            "uncovered_variance": uncovered.var(axis=0, ddof=1),
        }
        return Stage(
            cells(data, settings, **_summaries(fit), method=self._methods(direct, fit)),
            pd.DataFrame(state),
            parameters_of(fit, settings),
            (*self._spatial_notes(data), *notes_of(data, settings, direct, fit)),
            report_tables(data, settings, direct, fit),
        )

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        """One fit to the areas of all states, which predicts those of states with no sample."""
        shares, variance, psus = (
            np.concatenate([grid(work.direct, name) for work in states])
            for name in ("direct", "variance", "equivalent_psus")
        )
        if not psus.any():
            return Stage()
        order = order_of(self.settings, shares, psus[:, 0])
        model = self._model(pd.concat([work.covariates.areas for work in states]))
        try:
            fit = fit_composition(direct_shares(shares, variance, psus[:, 0], order), model, rng)
        except ConvergenceError as error:
            raise self._named(error, [a for w in states for a in w.data.areas.index]) from None
        state = np.concatenate([[work.data.state] * len(work.direct.areas) for work in states])
        rows = pd.DataFrame({name: values.ravel() for name, values in _summaries(fit).items()})
        wanted = np.isin(state, [work.data.state for work in states if work.fit.borrows])
        return Stage(
            rows.assign(state=state)[wanted],
            parameters=parameters_of(fit, self.settings),
            notes=tuple(convergence_notes(fit)),
        )

    def _borrowed(self, work: StateWork, pooled: Stage | None) -> Stage:
        if pooled is None or pooled.areas.empty:
            raise EstimationError(
                "The state has no sample, and no other state has one to borrow from. Check the "
                "area ids and weights, or leave the state out."
            )
        rows = pooled.areas[pooled.areas["state"] == work.data.state]
        weights = state_weights(work.data, self.settings, work.direct)[0]
        values = {name: rows[name].to_numpy().reshape(len(weights), -1) for name in _SUMMARIES}
        # The pooled fit cannot tell how alike a state's areas are, so their errors add up in full.
        state = {name: weights @ values[name] for name in _SUMMARIES}
        state["variance"] = (weights @ np.sqrt(values["variance"])) ** 2
        return Stage(
            rows.assign(method="composition effective, pooled over states, synthetic"),
            pd.DataFrame(state).assign(uncovered_variance=0.0),
        )

    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        if not work.fit.borrows:
            return release(work.data, self.settings, work.direct, work.fit)
        final = release(work.data, self.settings, work.direct, self._borrowed(work, pooled))
        message = "The state has no sample. Its shares come from one fit to all states' areas."
        return replace(final, notes=(Note("pooled", message, "warning"), *final.notes))


MODEL = CompositionStages
