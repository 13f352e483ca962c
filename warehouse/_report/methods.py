"""The methods paragraphs: the settings, the sample design and what really produced the rows."""

import pandas as pd

from warehouse._problems import counted, joined
from warehouse._release.contents import Release
from warehouse._release.glossary import percent
from warehouse._study.analysis import Analysis
from warehouse._study.sample import SampleSource

_REPLICATES = {
    "jk1": "delete-a-group jackknife",
    "paired": "paired jackknife",
    "brr": "balanced repeated replication",
    "fay": "Fay's balanced repeated replication",
    "sdr": "successive-difference replication",
}
_CENTRES = {"replicate_mean": "the mean of the replicates", "full_estimate": "the full estimate"}


def methods_of(release: Release, analysis: Analysis) -> list[str]:
    """Plain-text paragraphs."""
    study = release.study
    rows = release.estimates[release.estimates["analysis"] == analysis.name]
    geography = study.areas[study.geography_of(analysis)]
    tables = [geography, *geography.join, *filter(None, [geography.cdl])]
    source = f"The areas' data are from {joined(dict.fromkeys(t.path.name for t in tables))}."
    if study.sample and analysis.sample_columns():
        source += f" {_design(study.sample)}"
        if analysis.uses_replicates():
            source += f" {_replication(study.sample, analysis)}"
    bounds = study.release
    flags = (
        f"Limits are 95% limits. A CV over {percent(bounds.caution_cv)} is flagged caution, and "
        f"one over {percent(bounds.unreliable_cv)} unreliable"
        f"{', with its figures withheld' if bounds.withhold_unreliable else ''}. "
        f"The seed is {study.seed}."
    )
    return [analysis.describe(), source, f"{_produced(rows)} {flags}"]


def _design(sample: SampleSource) -> str:
    sentences = [f"The sample is {sample.path.name}."]
    weight = f"the column {sample.weight}" if sample.weight else "assumed equal"
    if sample.expand:
        expansion = f"the stratum's size ({sample.stratum_size}) over its number of sampled units"
        weight = f"{weight} times {expansion}" if sample.weight else expansion
    scale = f", multiplied by {sample.weight_scale:,g}" if sample.weight_scale != 1 else ""
    sentences.append(f"Weights are {weight}{scale}.")
    if sample.psu_rows == "average":
        sentences.append("Each is divided by the number of rows in its primary sampling unit.")
    if selecting := [join.path.name for join in sample.join if join.drop_unmatched]:
        sentences.append(f"Rows with no match in {joined(selecting)} are left out.")
    units = f"are given by {joined(sample.psu)}" if sample.psu else "are the rows"
    strata = f"strata by {joined(sample.stratum)}" if sample.stratum else "there are no strata"
    sentences.append(f"Primary sampling units {units}, and {strata}.")
    if sample.controls:
        how = "raked" if len(sample.controls) > 1 else "ratio-adjusted"
        files = joined(control.path.name for control in sample.controls)
        sentences.append(f"The weights are {how} to the totals in {files}.")
    return " ".join(sentences)


def _replication(sample: SampleSource, analysis: Analysis) -> str:
    if supplied := analysis.replicates or sample.replicates:
        kind = _REPLICATES[sample.replicate_method]
        kind += f", coefficient {sample.fay_rho:g}" if sample.replicate_method == "fay" else ""
        kind += f", scale {sample.replicate_scale:g}" if sample.replicate_scale else ""
        replicates = f"the supplied weights {joined(supplied)} ({kind})"
    else:
        replicates = f"up to {sample.groups} delete-a-group jackknife replicates in each state"
    adjusted = ", each adjusted to those totals" if sample.controls else ""
    return f"Sampling variances use {replicates}{adjusted}, centred on {_CENTRES[sample.centre]}."


def _produced(rows: pd.DataFrame) -> str:
    if rows.empty:
        return "This release has no estimate from the analysis."
    counts = rows["method"].value_counts()
    if len(counts) == 1:
        return f"The method of all {counted(len(rows), 'estimate')} is “{counts.index[0]}”."
    shares = joined(f"“{method}” for {count:,}" for method, count in counts.items())
    return f"Of the {counted(len(rows), 'estimate')}, the method is {shares}."
