"""Each model's truth, the samples drawn, and which analyses are compared."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tasks._direct import replicated
from tasks._evaluation.frame import drawn
from tasks._evaluation.quantities import quantities_of
from tasks._evaluation.trials import run_once
from tests.tasks.evaluation_cases import HEAD, USES, analysis, prepared, write_study
from warehouse._problems import InputError

FOREST, Y = 'variable = "forest"', 'variable = "y"'
CHANGE = 'before = "before"\nafter = "after"\npopulation = ["pop1", "pop2"]'
SHORT_CHAINS = "chains = 2\ndraws = 100\nwarmup = 120\nmax_rhat = 9\nmin_ess = 0"
PLAIN = analysis("plain", "direct", FOREST)
# By name: the model, its keys, and its truth from each county's weighted totals.
EVERY_MODEL = {
    "total": ("fay_herriot", FOREST, lambda t: t["forest"]),
    "mean": ("fay_herriot", f'{FOREST}\nstatistic = "mean"', lambda t: t["forest"] / t["one"]),
    "coded": ("spatial_fay_herriot", 'variable = "use"\ncodes = "crop"', lambda t: t["crop"]),
    "levels": ("two_level", FOREST, lambda t: t["forest"]),
    "unit": ("unit_level", f'{FOREST}\nstatistic = "total"', lambda t: t["forest"]),
    "urban": ("urban_change", CHANGE, lambda t: t["after"] - t["before"]),
    "ratio": (
        "direct", f'{FOREST}\nstatistic = "ratio"\ndenominator = "x"',
        lambda t: t["forest"] / t["x"],
    ),
    "text": ("direct", 'variable = "use"', lambda t: t[["crop", "forest", "other"]]),
    "farms": ("farm_survey", 'variable = ["y", "after"]', lambda t: t[["y", "after"]]),
    "needs": ("conservation_needs", Y, lambda t: t["y"]),
    "cover": (
        "composition", f"{USES}\n{SHORT_CHAINS}",
        lambda t: t[["forest", "crop", "other"]].div(t["one"], axis=0),
    ),
    "logit": ("multinomial", USES, lambda t: t[["forest", "crop", "other"]].div(t["one"], axis=0)),
}  # fmt: skip


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    folder = tmp_path_factory.mktemp("every-model")
    pd.DataFrame(
        {"a": [f"c{i:02}" for i in range(23)], "b": [f"c{i:02}" for i in range(1, 24)]}
    ).to_csv(folder / "next.csv", index=False)
    analyses = [analysis(name, *spec[:2]) for name, spec in EVERY_MODEL.items()]
    points = write_study(folder, *analyses, head=HEAD + 'neighbours = "next.csv"\n')
    values = points.assign(one=1, crop=points["use"] == "crop", other=points["use"] == "other")
    values = values.drop(columns=["id", "use"]).mul(points["weight"], axis=0)
    return prepared(folder)[1], values.groupby(points["id"]).sum()


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_the_truth_is_the_populations_and_the_model_aims_at_it(everything, name):
    trial, totals = everything[0][name], everything[1]
    formula, is_area = EVERY_MODEL[name][2], (trial.cells["area"] != "").to_numpy()
    truth = trial.cells["truth"].to_numpy()
    assert truth[is_area] == pytest.approx(formula(totals).to_numpy().ravel())
    states = totals.groupby(totals.index >= "c12").sum()
    assert truth[~is_area] == pytest.approx(formula(states).to_numpy().ravel())
    outcome = run_once(trial, 1, 0)
    assert not outcome.failures
    assert np.isfinite(outcome.figures[0]).all()
    assert outcome.figures[0].sum() == pytest.approx(truth.sum(), rel=0.35)


def test_analyses_are_compared_when_their_truths_agree(everything):
    found = quantities_of(list(everything[0].values()), comparator=True)
    methods = {q.name: [entry.trial.name for entry in q.entries] for q in found}
    assert methods["total of forest"] == ["text", "total", "levels", "unit"]
    assert methods["mean of forest"] == ["direct", "mean", "cover", "logit"]
    assert methods["shares of use"] == ["direct", "cover", "logit"]
    assert methods["total of y"] == ["direct", "farms", "needs"]
    assert methods["total of after"] == ["direct", "farms"]
    assert methods["change from before to after"] == ["direct", "urban"]
    for quantity in found:
        for entry in quantity.entries:
            own = entry.trial.cells["truth"].to_numpy()[entry.positions]
            assert own == pytest.approx(quantity.cells["truth"].to_numpy())


def test_a_composition_gets_the_papers_comparator(everything):
    cover = replace(everything[0]["cover"], name="direct")
    (quantity,) = quantities_of([cover], comparator=True)
    assert [(e.trial.name, e.trial.settings.model, e.added) for e in quantity.entries] == [
        ("direct (added)", "direct", True),
        ("direct", "composition", False),
        ("multinomial", "multinomial", True),
    ]


@pytest.mark.parametrize(
    "keys",
    [
        ("farm_survey", Y, 'auxiliary = { x = "known" }'),
        ("farm_survey", Y, 'auxiliary = { x = "known" }', 'estimator = "quotient"'),
        ("conservation_needs", Y, 'before = "x"', 'before_total = "known"', 'land_area = "acres"'),
    ],
)
def test_known_totals_become_those_of_the_stand_in(tmp_path, keys):
    # y is 3 x, so a ratio or regression is exact, but only with the population's own total of x.
    write_study(tmp_path, analysis("exact", *keys))
    trial = prepared(tmp_path)[1]["exact"]
    assert "known" in trial.restated
    assert run_once(trial, 1, 0).figures[0] == pytest.approx(trial.cells["truth"].to_numpy())


def test_supplied_benchmarks_become_those_of_the_stand_in(tmp_path):
    (tmp_path / "totals.csv").write_text("state,total\nAA,5\nBB,5\n")
    totals = 'benchmark_totals = { path = "totals.csv", state = "state", total = "total" }'
    write_study(tmp_path, analysis("fixed", "fay_herriot", FOREST, totals))
    trial = prepared(tmp_path)[1]["fixed"]
    states = (trial.cells["area"] == "").to_numpy()
    estimates = run_once(trial, 1, 0).figures[0]
    assert estimates[states] == pytest.approx(trial.cells["truth"].to_numpy()[states])


@pytest.mark.parametrize("options", [{}, {"equal_probability": True}, {"size_column": "x"}])
def test_samples_hold_whole_psus_and_expand_to_the_population(tmp_path, options):
    points = write_study(tmp_path, PLAIN).query("id < 'c12'")
    population, _ = prepared(tmp_path, states=["aa"], **options)
    (data,), (frame,) = population.analyses[0][1], population.frames
    size = points.groupby("segment")["x" if "size_column" in options else "weight"].sum()
    size = size * 0 + 1 if "equal_probability" in options else size
    assert frame.probability == pytest.approx(
        6 * size / size.groupby(size.index // 30).transform("sum")
    )
    rng = np.random.default_rng(5)
    samples = [drawn(data, frame, rng).sample for _ in range(150)]
    assert {tuple(np.bincount(sample.area)) for sample in samples} == {(12,) * 12}
    assert {tuple(np.bincount(sample.psu)) for sample in samples} == {(2,) * 72}
    totals = np.array([sample.weight @ sample.values["forest"] for sample in samples])
    assert abs(totals.mean() - points["weight"] @ points["forest"]) < 3 * totals.std() / 150**0.5


@pytest.mark.parametrize(
    ("stratum", "segments", "chosen"),
    [('"id"', 30, "study"), ('"segment"', 30, "areas"), ('"id"', 4, "none")],
)
def test_strata_too_small_to_sample_give_way_to_wider_ones(tmp_path, stratum, segments, chosen):
    head = HEAD.replace('stratum = "id"', f"stratum = {stratum}")
    write_study(tmp_path, PLAIN, head=head, segments=segments)
    population, _ = prepared(tmp_path)
    assert population.strata == chosen
    assert population.frames[0].probability.mean() == pytest.approx(0.2, abs=0.01)


def test_a_population_file_is_sampled_as_the_study_was(tmp_path):
    points = write_study(tmp_path, PLAIN)
    points.drop(columns="weight").to_csv(tmp_path / "census.csv", index=False)
    small = points[(points["segment"] % 30 < 5) & (points["id"] != "c03")].assign(weight=6)
    small.to_csv(tmp_path / "points.csv", index=False)
    population, trials = prepared(tmp_path, population=tmp_path / "census.csv")
    cells = trials["plain"].cells.query("area != ''")
    assert cells["truth"].tolist() == points.groupby("id")["forest"].sum().tolist()
    assert cells["psus"].tolist() == [5, 5, 5, 0] + [5] * 19
    assert population.remarks == ["Areas with no rows have no truth, and are left out: c23."]
    assert np.flatnonzero(np.isnan(run_once(trials["plain"], 1, 0).figures[0])).tolist() == [3]


def test_the_direct_variance_is_unbiased_at_a_large_fraction(tmp_path):
    # Without the finite correction it would be more than twice too large.
    write_study(tmp_path, analysis("amount", "direct", Y, 'statistic = "mean"'), segments=40)
    trial = prepared(tmp_path, fraction=0.6, states=["AA"])[1]["amount"]
    estimate, se = np.stack([run_once(trial, 1, r).figures[:2, :12] for r in range(50)], axis=1)
    assert np.mean(se**2) / estimate.var(axis=0, ddof=1).mean() == pytest.approx(1, abs=0.2)


def test_controls_weight_the_truth_and_every_sample(tmp_path):
    controls = 'controls = [{ path = "counties.csv", id = "id", total = "acres" }]\n[areas'
    points = write_study(tmp_path, PLAIN, head=HEAD.replace("[areas", controls))
    acres = pd.read_csv(tmp_path / "counties.csv")["acres"].to_numpy()[:12]
    trial = prepared(tmp_path, states=["AA"], equal_probability=True)[1]["plain"]
    sums = points.assign(forest=points.eval("forest * weight")).groupby("id").sum()[:12]
    expected = acres * (sums["forest"] / sums["weight"]).to_numpy()
    assert trial.cells["truth"][:12].to_numpy() == pytest.approx(expected)
    sample = drawn(trial.states[0], trial.frames[0], np.random.default_rng(1))
    assert replicated(sample).support.weight == pytest.approx(acres)


def test_mapped_strata_are_in_every_sample(tmp_path):
    head = HEAD.replace('stratum = "id"', 'stratum = ["id", "mapped"]')
    keys = analysis("needs", "conservation_needs", Y, 'mapped = "mapped"')
    points = write_study(tmp_path, keys, head=head)
    points = points.assign(mapped=(points["segment"] % 30 == 0).astype(int))
    points.to_csv(tmp_path / "points.csv", index=False)
    trial = prepared(tmp_path, states=["AA"])[1]["needs"]
    assert np.flatnonzero(trial.frames[0].probability == 1).size == 12
    expanded = points["y"] * points["weight"].where(points["mapped"] == 0, 1)
    expected = expanded.groupby(points["id"]).sum()[:12].to_numpy()
    assert trial.cells["truth"][:12].to_numpy() == pytest.approx(expected)
    assert not run_once(trial, 1, 0).failures


def test_unit_counts_follow_the_simulations_strata(tmp_path):
    # D2 of a constant is the number of units, which only the right counts reproduce.
    head = HEAD.replace('psu = "segment"\nstratum = "id"', 'stratum = "band"')
    cells = 'cells = { path = "cells.csv", id = "id", stratum = "band", count = "units" }'
    points = write_study(
        tmp_path, analysis("d2", "farm_survey", 'variable = "one"', cells), head=head
    )
    points = points.assign(one=1, band=points["segment"] % 3)
    points.to_csv(tmp_path / "points.csv", index=False)
    counts = points[["id", "band"]].drop_duplicates().assign(units=1e5)
    counts.to_csv(tmp_path / "cells.csv", index=False)
    trial = prepared(tmp_path, fraction=0.6)[1]["d2"]
    assert run_once(trial, 1, 0).figures[0] == pytest.approx(trial.cells["truth"].to_numpy())


def test_a_failed_state_leaves_the_other(tmp_path):
    keys = ["categories = { forest = 1, open = 0 }", 'covariates = ["canopy", "canopy"]']
    write_study(tmp_path, analysis("logit", "multinomial", FOREST, *keys))
    counties = pd.read_csv(tmp_path / "counties.csv")
    counties.loc[0, "canopy"] = 0
    counties.to_csv(tmp_path / "counties.csv", index=False)
    trial = prepared(tmp_path)[1]["logit"]
    outcome = run_once(trial, 1, 0)
    assert list(outcome.failures) == ["AA"]
    assert "c00" in outcome.failures["AA"]
    assert np.array_equal(np.isnan(outcome.figures[0]), trial.cells["state"] == "AA")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": ["CC"]}, "no state 'CC'"),
        ({"analyses": ["plane"]}, "Did you mean 'plain'"),
        ({"size_column": "forest"}, "no positive size"),
        ({"size_column": "wieght"}, "Did you mean 'weight'"),
        ({"fraction": 0.999}, "every sample would be the same"),
    ],
)
def test_a_design_that_cannot_be_drawn_is_explained(tmp_path, options, message):
    write_study(tmp_path, PLAIN)
    with pytest.raises(InputError, match=message):
        prepared(tmp_path, **options)
