"""A state's own fit, the fit to all states, and the fit of a state that borrows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from estimators._arrays import Floats
from estimators.errors import EstimationError
from estimators.urban_change import (
    ChangeData,
    GammaFit,
    GammaPrior,
    RootConstants,
    RootFit,
    RootParameters,
    gamma_model,
    root_model,
    scaled_covariates,
)
from tasks._model import StateWork
from tasks._urban_change.inputs import APPORTIONED, COVARIATES, state_change
from warehouse._analyses.urban_change import PAPER_CONSTANTS, UrbanChange
from warehouse._stage import Note, Parameter, Stage

_LEAST_GAINING_AREAS = 3
_UNKNOWN_LEVEL_CV = 1.0


@dataclass(frozen=True)
class Fitted:
    """A fit, with the data that it saw and the `method` of its rows."""

    data: ChangeData
    fit: GammaFit | RootFit
    method: str
    notes: tuple[Note, ...] = ()


def _stacked(works: Sequence[StateWork]) -> tuple[ChangeData, Floats]:
    """The estimators' data, and each area's mean weight of a PSU."""
    direct = pd.concat([work.direct.areas for work in works])
    z = np.concatenate([work.covariates.areas[COVARIATES].to_numpy(float) for work in works])
    data = ChangeData(direct["direct"], direct["variance"], direct["psus"], z)
    return data, (direct["weight"] / direct["psus"].clip(lower=1)).to_numpy(float)


def _constants(settings: UrbanChange) -> RootConstants:
    return RootConstants(**{name: getattr(settings, name) for name in PAPER_CONSTANTS})


def _gamma(data: ChangeData, weight: Floats, settings: UrbanChange, prior: GammaPrior) -> GammaFit:
    power, share = settings.effect_power, settings.outlier_share
    return gamma_model(data, weight, effect_power=power, outlier_share=share, prior=prior)


def plain_fit(works: Sequence[StateWork], settings: UrbanChange) -> Fitted | str:
    """The fit to these states alone, or the reason that there is none."""
    data, weight = _stacked(works)
    if (count := data.sampled.sum()) < settings.min_areas:
        return f"Only {count} area(s) are sampled, and `min_areas` is {settings.min_areas}."
    gaining = data.measured & (data.gain > 0) & (data.variance > 0) & data.covariates.any(axis=1)
    if settings.variant == "paper":
        gaining &= data.psus >= settings.min_psus
    if gaining.sum() < _LEAST_GAINING_AREAS:
        return f"Only {gaining.sum()} area(s) have a sampled gain with a usable variance."
    if settings.variant == "paper":
        return Fitted(data, root_model(data, _constants(settings)), "urban_change_paper")
    fit = _gamma(data, weight, settings, GammaPrior())
    return Fitted(data, fit, "urban_change_gamma")


def parameters_of(fit: GammaFit | RootFit) -> tuple[Parameter, ...]:
    if isinstance(fit, RootFit):
        found = fit.parameters
        se = np.sqrt(np.diag(found.beta_covariance))
        return (
            Parameter("beta_population", found.beta[0], se[0]),
            Parameter("beta_growth", found.beta[1], se[1]),
            Parameter("within_variance", found.within),
            Parameter("between_variance", found.between),
        )
    level, mix, cv = np.exp(fit.theta[0]), expit(fit.theta[1]), np.exp(-fit.theta[2] / 2)
    return (
        Parameter("level", level, level * fit.theta_sd[0]),
        Parameter("population_mix", mix, mix * (1 - mix) * fit.theta_sd[1]),
        Parameter("effect_cv", cv, cv * fit.theta_sd[2] / 2),
        Parameter("reference_change", fit.reference),
        Parameter("tract_size", fit.tract),
    )


def pooled_stage(works: Sequence[StateWork], settings: UrbanChange) -> Stage:
    """One row of what a borrowing state needs. `fitted` says whether there is a pooled fit."""
    sampled = [work for work in works if work.direct.state["direct"].notna().all()]
    growing = [work for work in sampled if state_change(work.direct) > 0]
    people = sum(work.covariates.areas[APPORTIONED[0]].sum() for work in sampled)
    change = sum(state_change(work.direct) for work in growing)
    row = {"change_to_population": change / people if people else 0.0, "fitted": False}
    fitted = plain_fit(growing, settings) if growing else "No state has a sampled gain."
    if isinstance(fitted, str):
        note = Note("pool_too_small", f"All states together cannot support the model. {fitted}")
        return Stage(state=pd.DataFrame([row]), notes=(note,))
    fit, extra = fitted.fit, {}
    if isinstance(fit, RootFit):
        found = fit.parameters
        row |= {"within": found.within, "between": found.between}
        extra["beta"] = pd.DataFrame(found.beta_covariance, columns=COVARIATES, index=[0, 1])
        extra["beta"]["beta"] = found.beta
    else:
        prior = fit.as_prior()
        row |= {"reference": fit.reference, "tract": fit.tract}
        extra["prior"] = pd.DataFrame({"mean": prior.mean, "sd": prior.sd})
    table = pd.DataFrame([row | {"fitted": True}])
    return Stage(state=table, parameters=parameters_of(fit), extra=extra)


def _rescaled(data: ChangeData, work: StateWork, settings: UrbanChange, to: float) -> ChangeData:
    table = work.covariates.areas
    z = scaled_covariates(table[APPORTIONED], to)
    capped = np.minimum(z, settings.convertible_cap * table[["convertible"]].to_numpy())
    # With no open land at all the estimates are capped at zero, but the fit needs a mean.
    return ChangeData(data.direct, data.variance, data.psus, capped if capped.any() else z)


def _borrowed_root(
    work: StateWork, settings: UrbanChange, pooled: Stage, data: ChangeData
) -> RootFit:
    row, table = pooled.state.iloc[0], pooled.extra["beta"]
    parameters = RootParameters(
        table["beta"].to_numpy(), table[COVARIATES].to_numpy(), row["within"], row["between"]
    )
    total, variance = state_change(work.direct), work.direct.state["variance"].iloc[0]
    cv = np.sqrt(variance) / total if total > 0 and variance > 0 else _UNKNOWN_LEVEL_CV
    return root_model(data, _constants(settings), parameters=parameters, level_cv=cv)


def borrowed_fit(work: StateWork, settings: UrbanChange, pooled: Stage) -> Fitted:
    """The fit of a state that cannot stand alone. Without a pooled fit, weak priors carry it."""
    data, weight = _stacked([work])
    row, sampled = pooled.state.iloc[0], data.sampled.any()
    existing = float(work.direct.state["existing_tract"].iloc[0])
    people = work.covariates.areas[APPORTIONED[0]].sum()
    expected = row["change_to_population"] * people
    if not sampled and not expected:
        raise EstimationError(
            "The state has no sample. Predicting it needs a population above zero, and another "
            "state with a sampled gain. Check the sample's area ids, or leave the state out."
        )
    notes = []
    if state_change(work.direct) > 0 and not data.covariates.any():
        raise EstimationError(
            "The sample shows a gain, but every area's convertible land is zero. Check the column "
            "that `convertible` names."
        )
    if not data.covariates.any():
        # Failing that, half a tract: Jeffreys's estimate from a count of zero.
        half = existing * weight[data.sampled].mean() / 2 if sampled else 1.0
        data = _rescaled(data, work, settings, expected or half)
        source = "all states' change for a like population" if expected else "half a sampled tract"
        message = f"The state has no sampled gain, so its covariates are scaled to {source}."
        notes.append(Note("level_borrowed", message, value=expected or half))
    if settings.variant == "paper" and row["fitted"]:
        fit = _borrowed_root(work, settings, pooled, data)
        return Fitted(data, fit, "urban_change_paper_pooled", tuple(notes))

    if row["fitted"]:
        mean, sd = (tuple(pooled.extra["prior"][name]) for name in ("mean", "sd"))
        prior, method = GammaPrior(mean, sd, row["reference"], row["tract"]), "pooled"
    else:
        prior, method = GammaPrior(), "weak_priors"
        message = (
            "Neither the state nor all states together have enough areas with sampled change. The "
            "estimates come from the gamma model, and lean on its weak priors. Add states to the "
            "study if you can."
        )
        notes.append(Note("weak_priors", message, "warning"))
        if not (data.gain * data.variance > 0).any():
            prior = replace(prior, tract=existing if sampled else 1.0)
            message = "New tracts are assumed to be as large as a PSU's existing urban land."
            notes += [Note("tract_size_assumed", message, value=existing)] if sampled else []
    gamma = _gamma(data, weight, settings, prior)
    return Fitted(data, gamma, f"urban_change_gamma_{method}", tuple(notes))
