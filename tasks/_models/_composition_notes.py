"""A composition fit as parameters, notes and the report's tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from estimators.composition import CompositionFit, DirectShares, StickFit
from tasks._direct import area_note
from warehouse._analyses.composition import Composition
from warehouse._problems import listed
from warehouse._stage import Note, Parameter
from warehouse._state_data import StateData

_EXTREME_P = 0.01


def parameters_of(fit: CompositionFit, settings: Composition) -> tuple[Parameter, ...]:
    """Posterior means and standard deviations. A stick goes by the category that it breaks off."""
    names = list(settings.categories)
    terms = ["intercept", *["covariate"][: len(settings.covariates)], *settings.extra_covariates]
    labels = {
        f"{letter}[{j}]": f"{letter}[{term}]"
        for letter in ("beta", "gamma")
        for j, term in enumerate(terms)
    }
    rows = []
    for stick in fit.sticks:
        category = names[stick.category]
        for name, draws in stick.parameters.items():
            mean, sd = float(draws.mean()), float(draws.std(ddof=1))
            rows.append(Parameter(labels.get(name, name), mean, sd, category))
        rows.append(Parameter("design_effect", stick.design_effect, category=category))
    return tuple(rows)


def convergence_notes(fit: CompositionFit) -> list[Note]:
    rhat, ess = max(s.rhat for s in fit.sticks), min(s.ess for s in fit.sticks)
    sweeps = max(stick.sweeps for stick in fit.sticks)
    return [
        Note("rhat", f"The largest R-hat of any area or parameter is {rhat:.4f}.", value=rhat),
        Note("ess", f"The smallest effective sample size is {ess:,.0f}.", value=ess),
        Note("sweeps", f"The longest chains ran for {sweeps:,} sweeps.", value=sweeps),
    ]


def _stick_notes(data: StateData, stick: StickFit, variant: str, name: str) -> Iterator[Note]:
    if stick.variant != variant:
        message = (
            f"Under three areas have a usable variance for {name!r}, too few for "
            f"{variant.upper()}, so its stick has the effective likelihood."
        )
        yield Note("variant_replaced", message, "warning", category=name)
    if stick.imputed.any():
        message = (
            f"The stick of {name!r} is 0 or 1 or has no variance in "
            f"{listed(data.areas.index[stick.imputed])}. Zeros were replaced, and the dispersion "
            'comes from the design effect. `variant = "effective"` needs neither.'
        )
        yield Note("zeros_replaced", message, "warning", stick.imputed.sum(), category=name)
    for code, result, source in (
        ("moran_regression", stick.moran_regression, "the regression"),
        ("moran_model", stick.moran_model, "the whole model"),
    ):
        if np.isfinite(result.statistic):
            message = (
                f"Moran's I of what {source} leaves of {name!r} is {result.statistic:.2f}. A small "
                "p-value means that neighbours' residuals are alike."
            )
            yield Note(code, message, "info", result.statistic, result.p_value, name)


def _predictive_note(name: str, p_value: float) -> Note:
    message = f"{p_value:.0%} of samples drawn from the model give the state more {name!r}."
    if _EXTREME_P <= p_value <= 1 - _EXTREME_P:
        return Note("predictive_p", message, p_value=p_value, category=name)
    message += " The model does not reproduce the direct share: check `variant` and the weights."
    return Note("predictive_p", message, "warning", p_value=p_value, category=name)


def notes_of(
    data: StateData, settings: Composition, direct: DirectShares, fit: CompositionFit
) -> list[Note]:
    names = list(settings.categories)
    order = ", ".join(names[k] for k in direct.order)
    notes = [Note("stick_order", f"The sticks were broken in the order {order}.")]
    notes += convergence_notes(fit)
    freedom = sum(stick.effective_parameters for stick in fit.sticks)
    message = f"DIC is {fit.dic:,.1f}, with {freedom:,.1f} effective parameters."
    notes.append(Note("dic", message, value=fit.dic))
    notes += map(_predictive_note, names, fit.p_values.tolist())
    for stick in fit.sticks:
        notes += _stick_notes(data, stick, settings.variant, names[stick.category])
    if not any(np.isfinite(stick.moran_regression.statistic) for stick in fit.sticks):
        message = "Moran's I needs neighbours and eight sampled areas whose residuals differ."
        notes.append(Note("moran_not_applicable", message))
    for k in np.flatnonzero(np.nansum(direct.shares, axis=0) == 0):
        message = (
            f"The state's sample has no {names[k]!r}. Raking to the direct shares makes it zero "
            "everywhere; `model` and `upper` say how much there may be."
        )
        notes.append(Note("category_absent", message, "warning", category=names[k]))
    message = "There is no sample in {}, so the shares come from the covariates and any neighbours."
    notes += area_note(data, "unsampled_areas", ~direct.sampled, message)
    if direct.sampled.sum() < 8:
        message = "With under eight sampled areas, the priors weigh on the parameters."
        notes.append(Note("few_areas", message, value=float(direct.sampled.sum())))
    return notes


def report_tables(
    data: StateData, settings: Composition, direct: DirectShares, fit: CompositionFit
) -> dict[str, pd.DataFrame]:
    """Residuals and standard errors on the scale of the sticks."""
    names = np.array(list(settings.categories))
    sticks = pd.DataFrame(
        {
            "area": np.tile(data.areas.index.to_numpy(), len(fit.sticks)),
            "category": names[direct.order[:-1]].repeat(len(data.areas)),
            "fitted": np.concatenate([stick.fitted for stick in fit.sticks]),
            "residual": np.concatenate([stick.residual for stick in fit.sticks]),
            "observed": np.sqrt(direct.stick_variance.T.ravel()),
            "modelled": np.sqrt(np.concatenate([stick.sampling_variance for stick in fit.sticks])),
        }
    )
    return {
        "residuals": sticks[["area", "category", "fitted", "residual"]].dropna(),
        "variance_model": sticks[["area", "category", "observed", "modelled"]].dropna(),
    }
