"""Which method to publish, and what speaks against it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators._arrays import Floats
from tasks._evaluation.scores import blocks_of, leaving_out, monte_carlo_error
from warehouse._problems import listed

_SOUND_COVERAGE, _LEAST_COVERAGE = 0.90, 0.80
_MOST_FAILED = 0.05
_FEW_REPETITIONS = 20
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Verdict:
    method: str | None
    """None where no method is fit to publish."""
    text: str
    coverage: str
    """The column of coverages that it went by."""


def _relative_errors(squared: dict[str, Floats]) -> dict[str, Floats]:
    """Each method's RMSE, up to a constant, on the estimates that all of them made."""
    common = ~np.any([np.isnan(values) for values in squared.values()], axis=0)
    blocks = blocks_of(len(common))
    return {
        name: np.sqrt(leaving_out(np.array([values[b][common[b]].sum() for b in blocks])).clip(0))
        for name, values in squared.items()
    }


def _excess(best: str, other: str, errors: dict[str, Floats]) -> tuple[float, float] | None:
    """How much higher the other's RMSE is, with its error; None where that is a tie."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = errors[other] / errors[best]
        margin = monte_carlo_error(ratio)
    return (ratio[0] - 1, margin) if ratio[0] - 1 > np.fmax(2 * margin, _NEGLIGIBLE) else None


def _against(best: str, other: str, errors: dict[str, Floats]) -> str:
    if found := _excess(best, other, errors):
        return f"The next best, {other!r}, has an RMSE {found[0]:.0%} (±{found[1]:.1%}) higher."
    return f"This simulation does not separate it from {other!r}."


def _weak_spots(best: str, summary: pd.DataFrame, sizes: pd.DataFrame) -> list[str]:
    sizes = sizes[(sizes["measure"] == "psus") & (sizes["category"] == "")]
    places = [f"areas of {a:.3g} to {b:.3g} PSUs" for a, b in sizes[["least", "most"]].to_numpy()]
    categories = summary[summary["category"] != ""]
    parts = [categories.assign(place=categories["category"].map(repr))]
    parts += [sizes.assign(place=places)] if sizes["size_class"].nunique() > 1 else []
    rows = pd.concat(parts).query("method == @best")
    worse = rows["rmse_to_direct"] - 2 * rows["rmse_to_direct_mcse"] > 1 + _NEGLIGIBLE
    short = rows["coverage"] + 2 * rows["coverage_mcse"] < _SOUND_COVERAGE
    sentences = []
    if worse.any():
        sentences.append(f"It is worse than direct for {listed(rows.loc[worse, 'place'])}.")
    # Where coverage is short as a whole, the verdict has said so already.
    if short.any() and not short.all():
        found = (f"{r.place} ({r.coverage:.0%})" for r in rows[short].itertuples())
        sentences.append(f"Its intervals cover too seldom for {listed(found)}.")
    return sentences


def _reservations(best: str, overall: pd.DataFrame, usable: list[str]) -> list[str]:
    sentences, own = [], overall.loc[best]
    adjusted = overall.loc[usable, "adjusted_to_direct"].dropna()
    if best in adjusted and adjusted.min() < adjusted[best] - 0.05:
        sentences.append(
            f"Allowing for the noise in the truths, {adjusted.idxmin()!r} would have less error "
            f"({adjusted.min():.2f} of direct against {adjusted[best]:.2f})."
        )
    if own["missing"] > overall["missing"].min() + 0.005:
        sentences.append(f"It leaves {own['missing']:.1%} of the figures without an estimate.")
    if own["added"]:
        sentences.append(f'To release {best!r}, add an analysis with model = "{own["model"]}".')
    return sentences


def _judged_coverage(summary: pd.DataFrame, is_sample: bool) -> str:
    """A sample's zero is often chance, and no fault of an interval that starts above it."""
    gap = (summary["interior_coverage"] - summary["coverage"]).abs()
    return "interior_coverage" if is_sample and (gap > 0.0005).any() else "coverage"


def _with_usable_intervals(overall: pd.DataFrame) -> list[str]:
    """Somewhat short coverage is no reason to prefer intervals that are far wider."""
    sound = overall["coverage"] >= _SOUND_COVERAGE
    to_beat = np.min(overall.loc[sound, "interval_score"].to_numpy(), initial=np.inf)
    tolerable = (overall["coverage"] >= _LEAST_COVERAGE) & (overall["interval_score"] < to_beat)
    return overall.index[sound | tolerable].tolist()


def verdict_of(
    summary: pd.DataFrame, sizes: pd.DataFrame, squared: dict[str, Floats], is_sample: bool
) -> Verdict:
    """The least RMSE among the methods that seldom fail and whose intervals cover.

    `squared` has each method's (repetitions, cells) squared errors, the direct estimator first.
    """
    column = _judged_coverage(summary, is_sample)
    truths = "the truths" if column == "coverage" else "the truths other than 0 and 1"
    summary, sizes = (
        table.assign(coverage=table[column], coverage_mcse=table[f"{column}_mcse"])
        for table in (summary, sizes)
    )
    overall, direct = summary[summary["category"] == ""].set_index("method"), next(iter(squared))
    failed = overall["failed"] / overall["fits"]
    usable = overall.index[(failed <= _MOST_FAILED) & (overall["estimates"] > 0)].tolist()
    failing = [
        f"{name!r} is ruled out: {share:.0%} of its fits failed."
        for name, share in failed[failed > _MOST_FAILED].items()
    ]
    if not usable:
        return Verdict(None, " ".join(["No method can be recommended.", *failing]), column)
    errors = _relative_errors({name: squared[name] for name in usable})
    ranked = sorted(usable, key=lambda name: errors[name][0])
    honest = _with_usable_intervals(overall.loc[ranked])
    # A tie is no reason to change the study.
    if overall["added"][honest[:2]].tolist() == [True, False] and not _excess(
        honest[0], honest[1], errors
    ):
        honest[:2] = honest[1], honest[0]
    best = (honest or ranked)[0]
    own = overall.loc[best]
    facts = f"its 95% intervals cover {own['coverage']:.1%} of {truths}."
    if best != direct and np.isfinite(own["rmse_to_direct"]):
        facts = f"its RMSE is {own['rmse_to_direct']:.2f} of the direct estimator's, and {facts}"
    if honest:
        sentences = [f"Publish {best!r}: {facts}"]
        if own["coverage"] < _SOUND_COVERAGE:
            sentences.append(
                "That is too seldom, so warn readers that they are too narrow. Counting width and "
                "misses together, no method that covers has better intervals."
            )
        sentences += [_against(best, other, errors) for other in honest[1:2]]
        sentences += [
            f"{name!r} has less error ({errors[name][0] / errors[best][0]:.2f} of that), but its "
            f"intervals cover only {overall['coverage'][name]:.1%}."
            for name in ranked[: ranked.index(best)]
            if name not in honest
        ]
    else:
        opening = f"No method's intervals cover {_LEAST_COVERAGE:.0%}, so none is recommended."
        sentences = [f"{opening} {best!r} has the least error: {facts}"]
    sentences += _weak_spots(best, summary, sizes) + _reservations(best, overall, usable) + failing
    if len(squared[direct]) < _FEW_REPETITIONS:
        sentences.append(f"With under {_FEW_REPETITIONS} samples, take this as a first look.")
    return Verdict(best if honest else None, " ".join(sentences), column)
