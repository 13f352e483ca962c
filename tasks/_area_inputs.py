"""The areas of one state, or of many, made ready for an area-level estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats
from estimators._regression import beyond_the_sample, independent_columns
from estimators._transforms import Arcsine, Identity, Log, Transform
from estimators._variance_function import VarianceFunction, variance_function
from estimators.fay_herriot import fay_herriot
from tasks._benchmarking import Aggregation, area_weights, bounds, covered_areas, sampled_areas
from tasks._covariates import area_column, design_matrix
from tasks._direct import sample_amounts
from tasks._model import StateWork
from warehouse._analyses._regression import AreaLevel
from warehouse._problems import InputError, Problem, listed

_ROUNDING = 1e-10
"""A standard error below this share of its estimate is a zero with rounding noise."""
_LEAST_HEADROOM = 0.03
"""A share's variance is modelled as if the share were at least this far below 1."""
_PASSES = 3


def aggregation(work: StateWork, settings: AreaLevel) -> Aggregation:
    data = work.data
    observed = work.direct.areas["direct"].to_numpy(float)
    if data.sample is not None and settings.variable:
        observed = sample_amounts(data.sample, settings.variable)
    least, most = bounds(data, settings, observed)
    if settings.transform != "none":
        least = np.zeros(len(least))
    if settings.statistic == "mean" and settings.codes:
        most = np.minimum(most, 1)
    if settings.transform == "arcsine" and np.isinf(most).all():
        most = (
            np.ones(len(most)) if settings.statistic == "mean" or data.size is None else data.size
        )
    return Aggregation(area_weights(data, work.direct, settings.statistic), least, most)


def _refuse(table: pd.DataFrame, where: pd.Series, fault: str, remedy: str, column: str) -> None:
    if where.any():
        raise InputError(
            Problem(f"{fault} in {listed(table['area'][where])}", remedy, column=column)
        )


def _state_table(work: StateWork, settings: AreaLevel) -> pd.DataFrame:
    data, direct = work.data, work.direct.areas
    whole = aggregation(work, settings)
    sampled = sampled_areas(work.direct)
    table = pd.DataFrame(
        {
            "state": data.state,
            "area": data.areas.index,
            "direct": direct["direct"].where(sampled),
            "variance": direct["variance"].where(sampled),
            "count": direct["psus"].fillna(direct["n"]),
            "expansion": direct["weight"] / direct["psus"].where(sampled),
            "size": np.nan if data.size is None else data.size,
            "scale": 1.0,
            "weight": whole.weights,
            "least": whole.least,
            "most": whole.most,
            "covered": covered_areas(data, work.direct, settings.benchmark_over),
        }
    )
    if settings.effect_scale:
        table["scale"] = area_column(data, settings.effect_scale).to_numpy(float)
        remedy = "Choose a column that is always positive, or derive one with a `floor`."
        fault = "`effect_scale` is not positive"
        _refuse(table, ~(table["scale"] > 0), fault, remedy, settings.effect_scale)
        table["scale"] **= settings.effect_power / 2
    column = settings.direct or settings.variable or ""
    if settings.transform != "none":
        remedy = "Use no transform for a variable that can be negative."
        _refuse(table, table["direct"] < 0, "the direct estimate is negative", remedy, column)
    if settings.transform == "log" and settings.zero_variances == "exact":
        remedy = 'Use another transform, or `zero_variances = "model"`.'
        _refuse(table, table["direct"] == 0, "an exact zero has no log", remedy, column)
    if settings.transform == "arcsine" and settings.statistic == "mean":
        remedy = "Give `maximum`: 100 for percentages."
        above = table["direct"] > table["most"] * (1 + _ROUNDING)
        _refuse(table, above, "the direct estimate exceeds a whole share", remedy, column)
    return table


@dataclass(frozen=True)
class Working:
    """What the estimator is given, on the scale of the fit."""

    direct: Floats
    variance: Floats
    design: Floats
    scale: Floats


@dataclass(frozen=True)
class Variances:
    """Sampling variances on the variable's own scale."""

    used: Floats
    level: Floats
    """The value of the variable at which each holds."""
    modelled: Floats
    powers: dict[str, float]
    effect_level: Floats | None = None
    """What the area effect's variance is proportional to, in place of `effect_scale`."""


@dataclass(frozen=True)
class AreaInputs:
    """One row for each area of the states, in their order."""

    settings: AreaLevel
    table: pd.DataFrame
    covariates: pd.DataFrame

    @classmethod
    def of(cls, works: Sequence[StateWork], settings: AreaLevel) -> "AreaInputs":
        table = pd.concat([_state_table(work, settings) for work in works], ignore_index=True)
        if not settings.terms:
            return cls(settings, table, pd.DataFrame(index=table.index))
        covariates = pd.concat([work.covariates.areas for work in works], ignore_index=True)
        return cls(settings, table, covariates)

    def rows_of(self, work: StateWork) -> Bools:
        return (self.table["state"] == work.data.state).to_numpy()

    def column(self, name: str) -> Floats:
        return self.table[name].to_numpy(float)

    @cached_property
    def transform(self) -> Transform:
        if self.settings.transform == "arcsine":
            return Arcsine(self.column("most"))
        return Log() if self.settings.transform == "log" else Identity()

    @cached_property
    def design(self) -> pd.DataFrame:
        covariates = self.covariates.copy()
        for name in self.settings.transform_covariates:
            if self.settings.transform == "log":
                remedy = "Derive a column with a positive `floor`."
                _refuse(self.table, covariates[name] <= 0, "the covariate has no log", remedy, name)
            covariates[name] = self.transform.forward(covariates[name].to_numpy(float))
        return design_matrix(covariates, self.settings.intercept)

    @cached_property
    def sampled(self) -> Bools:
        return ~np.isnan(self.column("direct"))

    @cached_property
    def measured(self) -> Bools:
        """Areas with a positive sampling variance."""
        direct = self.column("direct")
        positive = self.column("variance") > (_ROUNDING * direct) ** 2
        return positive if self.settings.transform == "none" else positive & (direct > 0)

    @cached_property
    def exact(self) -> Bools:
        is_zero = self.column("variance") <= (_ROUNDING * self.column("direct")) ** 2
        return is_zero & (self.settings.zero_variances == "exact")

    @cached_property
    def unknown(self) -> Bools:
        """Sampled areas whose own variance is of no use to the fit."""
        usable = self.measured
        if self.settings.transform == "arcsine":
            usable = usable & (self.column("direct") < self.column("most"))
        return self.sampled & ~usable & ~self.exact

    @cached_property
    def replaced(self) -> Bools:
        return self.sampled & ~self.exact if self.settings.smooths else self.unknown

    @cached_property
    def _kept(self) -> Bools:
        return independent_columns(self.design.to_numpy()[self.sampled])

    @property
    def coefficient_count(self) -> int:
        return int(self._kept.sum())

    @property
    def extrapolated(self) -> Bools:
        design = self.design.to_numpy()
        return ~self.sampled & beyond_the_sample(design, design[self.sampled], self._kept)

    def working(self, variances: Variances) -> Working:
        direct, level = self.column("direct"), variances.level
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = self.transform.slope(level)
            # Along the tangent at `level`, an estimate stays unbiased even if it is zero.
            beside = np.where(self.replaced, slope * (direct - level), 0)
            variance = variances.used * slope**2
        return Working(
            self.transform.forward(level) + beside,
            np.where(self.exact, 0, variance),
            self.design.to_numpy(),
            self.column("scale") if variances.effect_level is None else variances.effect_level**0.5,
        )

    def _predictors(self, level: Floats) -> dict[str, tuple[Floats, float]]:
        """What a sampling variance depends on, each with the power that a proportion would give."""
        is_total = self.settings.statistic == "total"
        by_weight = is_total and self.settings.variable is not None
        candidates = {"size": (self.column("size"), 0.0)}
        if by_weight:
            candidates["weight per PSU"] = (self.column("expansion"), 1.0)
        else:
            candidates["sample size"] = (self.column("count").clip(1), 0.0 if is_total else -1.0)
        if self._has_level:
            candidates["level"] = (level, 1.0)
            most = self.column("most")
            if np.isfinite(most).all():
                candidates["headroom"] = ((1 - level / most).clip(_LEAST_HEADROOM), 1.0)
        return {
            name: pair for name, pair in candidates.items() if (pair[0][self.sampled] > 0).all()
        }

    @cached_property
    def _has_level(self) -> bool:
        direct = self.column("direct")
        return bool((self.column("least") == 0).all() and (direct[self.measured] > 0).any())

    def _level(self, values: Floats) -> Floats:
        """Keep clear of the bounds, where a modelled variance would vanish."""
        if not self._has_level:
            return values
        direct = self.column("direct")
        floor = direct[self.measured & (direct > 0)].min() / 2
        return np.minimum(np.maximum(values, floor), (1 - _LEAST_HEADROOM) * self.column("most"))

    def _modelled(self, level: Floats, function: VarianceFunction) -> Variances:
        predictors = self._predictors(level)
        modelled = np.where(self.sampled, function(_stacked(predictors, len(level))), np.nan)
        return Variances(
            used=np.where(self.replaced, modelled, self.column("variance")),
            level=np.where(self.replaced, level, self.column("direct")),
            modelled=modelled,
            powers=dict(zip(predictors, function.powers.tolist(), strict=True)),
        )

    def variances(self, with_regression: bool = True) -> Variances:
        """The direct variances, with the variance function's in place of the `replaced` ones."""
        direct = self.column("direct")
        if not self.measured.any():
            used = np.where(self.exact, 0, np.nan)
            return Variances(used, direct, np.full(len(direct), np.nan), {})
        level = self._level(direct)
        predictors = self._predictors(level)
        function = variance_function(
            self.column("variance")[self.measured],
            _stacked(predictors, len(level))[self.measured],
            np.array([power for _, power in predictors.values()]),
        )
        result = self._modelled(level, function)
        by_level = self.settings.scales_by_level
        if not (with_regression and self._has_level and (by_level or self.replaced.any())):
            return result
        # A variance taken at the direct estimate is small just when that estimate is too low,
        # which would weight it too much. So take it at the EBLUP, or halfway if that is nearer
        # to the regression.
        for _ in range(_PASSES):
            trial = self.working(result)
            fit = fay_herriot(trial.direct, trial.variance, trial.design, effect_scale=trial.scale)
            synthetic = self._level(self.transform.inverse(fit.synthetic))
            own = np.minimum(fit.direct_weight, 0.5)
            level = self._level(own * direct + (1 - own) * synthetic)
            effect_level = synthetic if by_level else None
            result = replace(self._modelled(level, function), effect_level=effect_level)
        return result


def _stacked(predictors: dict[str, tuple[Floats, float]], count: int) -> Floats:
    return np.array([values for values, _ in predictors.values()]).reshape(-1, count).T
