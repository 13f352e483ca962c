"""The spatial Fay-Herriot model."""

from dataclasses import replace

import numpy as np

from estimators.errors import EstimationError
from estimators.spatial_fay_herriot import spatial_fay_herriot
from tasks._area_inputs import Working
from tasks._model import StateWork
from tasks._models._area_level import AreaLevelModel, Fitted, plain_fit
from warehouse._analyses.spatial_fay_herriot import SpatialFayHerriotSettings
from warehouse._problems import listed
from warehouse._stage import Note, Parameter

_LEAST_LINKED_AREAS = 10


class SpatialFayHerriotModel(AreaLevelModel[SpatialFayHerriotSettings]):
    def own_fit(self, work: StateWork, working: Working) -> Fitted:
        neighbours = work.data.neighbours
        linked = np.zeros(len(working.direct), bool)
        if neighbours is not None:
            linked = neighbours.sum(axis=1) > 0
        count = (linked & ~np.isnan(working.direct)).sum()
        if neighbours is None or count < _LEAST_LINKED_AREAS:
            return self._independent(
                working,
                f"{count} sampled areas have a neighbour in the state, and an autocorrelation "
                f"needs {_LEAST_LINKED_AREAS}.",
            )
        arrays = working.direct, working.variance, working.design, neighbours
        try:
            fit = spatial_fay_herriot(*arrays, method=self.settings.fit, effect_scale=working.scale)
            if fit.on_boundary:
                return self._independent(
                    working, "The spatial effects' variance is estimated as 0."
                )
            if self.settings.mse == "bootstrap":
                replicates = self.settings.bootstrap_replicates
                fit = replace(fit, mse=fit.bootstrap_mse(work.generator("bootstrap"), replicates))
        except EstimationError as error:
            return self._independent(working, str(error))
        notes = []
        if not linked.all():
            islands = work.data.areas.index[~linked]
            message = f"No neighbour in the state, so an independent effect: {listed(islands)}."
            notes.append(Note("islands", message, value=len(islands)))
        if fit.rho_at_limit:
            message = (
                f"The autocorrelation is held at its limit, {fit.rho:.2f}, where the MSE is less "
                "accurate. A covariate with a regional trend may be missing."
            )
            notes.append(Note("rho_at_limit", message, "warning", fit.rho))
        rho = Parameter("rho", fit.rho, fit.rho_se)
        return Fitted(fit, "spatial_fay_herriot", tuple(notes), (rho,))

    def pooled_fit(self, working: Working) -> Fitted:
        return self._independent(working, "The pooled fit has no neighbours.")

    def _independent(self, working: Working, reason: str) -> Fitted:
        fitted = plain_fit(working, self.settings.fit)
        message = f"{reason} The area effects are taken as independent, with the analytic MSE."
        return replace(fitted, notes=(Note("not_spatial", message, "warning"), *fitted.notes))


MODEL = SpatialFayHerriotModel
