"""The Fay-Herriot model."""

from tasks._area_inputs import Working
from tasks._model import StateWork
from tasks._models._area_level import AreaLevelModel, Fitted, plain_fit
from warehouse._analyses.fay_herriot import FayHerriotSettings


class FayHerriotModel(AreaLevelModel[FayHerriotSettings]):
    def own_fit(self, work: StateWork, working: Working) -> Fitted | str:
        rule = self.settings.on_boundary
        fitted = plain_fit(working, self.settings.fit, keep_zero=rule != "adjusted")
        if rule == "pool" and fitted.fit.on_boundary:
            return "The state's own estimate of the area variance is zero."
        return fitted

    def pooled_fit(self, working: Working) -> Fitted:
        return plain_fit(working, self.settings.fit, self.settings.on_boundary == "keep")


MODEL = FayHerriotModel
