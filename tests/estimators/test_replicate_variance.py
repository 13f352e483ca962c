import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard

from estimators import direct
from estimators.calibration import Margin, calibrate, rake
from estimators.design import collapse_lone_strata, stratified_design, taylor_variance
from estimators.errors import EstimationError
from estimators.replication import (
    delete_a_group,
    implied_scale,
    rake_replicates,
    supplied_replicates,
)

PUBLIC_FILES = [
    ("nhanes2jk_subset.csv", "finalwgt", "jkw_", "paired", 1 / 2, "height", "weight"),
    ("lou_pums_microdata.csv", "PWGTP", r"PWGTP\d", "sdr", 4 / 80, "AGE", "SEX"),
    ("recs_2015_subset.csv.gz", "NWEIGHT", "BRRWT", "fay", 4 / 96, "DOLLAREL", "Division"),
]


@pytest.mark.parametrize("centre", ["replicate_mean", "full_estimate"])
@pytest.mark.parametrize("case", PUBLIC_FILES, ids=lambda case: case[3])
def test_public_files_against_a_loop_over_replicates(shared, case, centre):
    file, weight, pattern, method, scale, variable, by = case
    rows = pd.read_csv(shared / "data" / "replicate-weights" / file)
    table, w, y = rows.filter(regex=pattern).to_numpy(float), rows[weight], rows[variable]
    area, names = pd.factorize(rows[by] > 70 if by == "weight" else rows[by])
    weights = supplied_replicates(w, table, method, centre=centre)
    assert weights.scale == pytest.approx(scale)
    assert implied_scale(weights.weight, table) == pytest.approx(scale, rel=0.35)
    y, w = y.to_numpy(), w.to_numpy()
    for estimator, call in [(direct.totals, np.dot), (direct.means, lambda v, u: v @ u / u.sum())]:
        result = estimator(weights, area, len(names), y)
        for d in range(len(names)):
            own = area == d
            full = call(y[own], w[own])
            each = np.array([call(y[own], column[own]) for column in table.T])
            middle = each.mean() if centre == "replicate_mean" else full
            assert result.estimate[d, 0] == pytest.approx(full, rel=1e-12)
            assert result.variance[d, 0] == pytest.approx(
                scale * ((each - middle) ** 2).sum(), 1e-9
            )


@pytest.mark.parametrize("method", ["paired", "paired twice", "brr", "fay"])
def test_half_sample_methods_give_the_paired_variance_of_a_total(method):
    y = np.random.default_rng(1).gamma(2, size=14)
    side = np.tile([1, -1], 7)[:, None]
    pair = np.repeat(np.eye(7), 2, axis=0) * side
    signs = np.repeat(hadamard(8)[1:], 2, axis=0) * side
    shift = {"paired": pair, "paired twice": np.hstack([pair, -pair]), "brr": signs}
    table = 5 * (1 + shift.get(method, 0.7 * signs))
    weights = supplied_replicates(
        np.full(14, 5), table, method.split()[0], fay_rho=0.3, centre="full_estimate"
    )
    result = direct.totals(weights, np.zeros(14, int), 1, y)
    assert result.variance[0, 0] == pytest.approx(25 * np.sum((y[::2] - y[1::2]) ** 2))
    # Rows 0 and 2 are in different pairs, and some half-samples leave out both.
    area = np.isin(np.arange(14), [0, 2]).astype(int)
    assert direct.means(weights, area, 2, y).variance[1, 0] > 0


def random_sample(seed, rows=90):
    rng = np.random.default_rng(seed)
    psu = rng.integers(40, size=rows)
    stratum = rng.integers(rng.integers(1, 12), size=40)[psu]
    design = stratified_design(rng.uniform(1, 9, rows), stratum, psu, np.full(rows, 200))
    return rng, design, rng.integers(5, size=rows)


@given(st.integers(0, 10_000), st.integers(2, 50), st.integers(0, 2))
def test_factored_replicates_equal_the_full_table_and_meet_the_controls(seed, groups, controls):
    rng, design, area = random_sample(seed)
    margins = [Margin(rng.integers(2, size=90), np.array([200.0, 300.0])) for _ in range(controls)]
    built = delete_a_group(collapse_lone_strata(design, area), groups, rng=rng, area=area)
    assert built.matrix().min() >= 0
    ours = rake_replicates(built, margins)
    table = rake_replicates(supplied_replicates(built.weight, built.matrix()), margins).matrix()
    np.testing.assert_allclose(ours.matrix(), table, rtol=1e-9, atol=1e-9)
    y = rng.normal(size=90)
    by_hand = [y[area == d] @ table[area == d] for d in range(5)]
    np.testing.assert_allclose(ours.totals(area, 5, y)[:, 1:], by_hand, atol=1e-8)
    for margin in margins:
        np.testing.assert_allclose(ours.totals(margin.cell, 2) / margin.totals[:, None], 1, 1e-9)


@given(st.integers(0, 10_000))
def test_one_replicate_for_each_psu_gives_the_taylor_variance_of_totals(seed):
    rng, design, area = random_sample(seed)
    design, y = collapse_lone_strata(design), rng.gamma(2, size=(90, 2))
    jackknife = direct.totals(delete_a_group(design, 40, rng=rng), area, 5, y)
    taylor = direct.totals(design, area, 5, y)
    np.testing.assert_allclose(jackknife.variance, taylor.variance, rtol=1e-9)
    np.testing.assert_allclose(jackknife.overall.variance, taylor.overall.variance, rtol=1e-9)


@given(st.integers(0, 10_000), st.booleans())
def test_shares_are_means_of_indicators(seed, replicate):
    rng, design, area = random_sample(seed)
    weights = delete_a_group(design, rng=rng) if replicate else design
    category = rng.integers(3, size=90)
    shares = direct.shares(weights, area, 6, category, 4)
    means = direct.means(weights, area, 6, np.eye(4)[category])
    np.testing.assert_allclose(shares.estimate, means.estimate, atol=1e-12)
    np.testing.assert_allclose(shares.variance, means.variance, atol=1e-12)
    np.testing.assert_allclose(shares.estimate[:5].sum(axis=1), 1)
    assert np.isnan(shares.estimate[5]).all()


@given(st.integers(0, 10_000), st.booleans())
def test_the_overall_figures_are_those_of_one_area(seed, replicate):
    rng, design, area = random_sample(seed)
    weights, y = delete_a_group(design, rng=rng) if replicate else design, rng.normal(size=90)
    overall, one = direct.means(weights, area, 5, y).overall, direct.means(weights, 0 * area, 1, y)
    np.testing.assert_allclose(overall.variance, one.variance)
    for name, value in vars(one.support).items():
        np.testing.assert_allclose(getattr(overall.support, name), value)


def test_a_table_in_either_memory_order_gives_one_answer():
    rng, design, area = random_sample(3)
    table = delete_a_group(design, rng=rng).matrix()
    first, second = (
        supplied_replicates(design.weight, t).totals(area, 5)
        for t in (np.ascontiguousarray(table), np.asfortranarray(table))
    )
    np.testing.assert_allclose(first, second)


@pytest.mark.parametrize("stratified", [True, False])
@pytest.mark.parametrize("per_area", [12, 70])
def test_built_replicates_are_nearly_unbiased_in_repeated_samples(stratified, per_area):
    rng = np.random.default_rng(per_area)
    areas, units = 10, 4000
    home = np.repeat(np.arange(areas), units)
    # A trend within each area, as land has: dealing in sorted order would hide it.
    has = rng.random(areas * units) < np.tile(np.linspace(0.1, 0.9, units), areas)
    draws = []
    for _ in range(300):
        stratum = None
        chosen = np.sort(rng.integers(areas * units, size=areas * per_area))
        if stratified:
            stratum = np.repeat(np.arange(areas * 2), per_area // 2)
            chosen = np.sort(stratum * units // 2 + rng.integers(units // 2, size=len(stratum)))
        area = home[chosen]
        design = stratified_design(np.full(len(area), units / per_area), stratum)
        weights = delete_a_group(design, rng=rng, area=area)
        results = [f(weights, area, areas, has[chosen]) for f in (direct.totals, direct.means)]
        draws.append([(r.estimate, r.variance) for r in results])
    draws = np.array(draws)
    ratio = np.nanmean(draws[:, :, 1], axis=(0, 2, 3)) / draws[:, :, 0].var(axis=0).mean(
        axis=(1, 2)
    )
    # The jackknife of a mean over a chance number n of rows is high by about 1 / (n - 1).
    expected = [1, 1 if stratified else per_area / (per_area - 2)]
    np.testing.assert_allclose(ratio, expected, atol=0.08)


def test_a_control_cell_emptied_by_a_replicate_keeps_its_weights():
    design = stratified_design(np.ones(8), psu=[0, 0, 1, 1, 2, 2, 3, 3])
    margin = Margin(np.array([0, 0, 1, 1, 1, 1, 1, 1]), np.array([10.0, 30.0]))
    built = delete_a_group(design)
    for weights in (built, supplied_replicates(built.weight, built.matrix())):
        raked = rake_replicates(weights, [margin])
        assert raked.emptied_cells == 1
        np.testing.assert_allclose(raked.matrix()[:2], 5)
        np.testing.assert_allclose(raked.matrix().sum(axis=0), 40)


def test_a_replicate_that_cannot_be_raked_is_counted():
    first, second = np.array([0, 0, 0, 1, 1]), np.array([0, 0, 1, 1, 1])
    margins = [Margin(first, np.array([6.0, 4.0])), Margin(second, np.array([4.0, 6.0]))]
    raked = rake_replicates(delete_a_group(stratified_design(np.ones(5))), margins)
    assert raked.unconverged == 1
    assert np.isfinite(raked.matrix()).all()


def test_adjusted_weights_match_r(shared):
    folder = shared / "reference"
    rows, clus = (pd.read_csv(folder / f"{n}.csv") for n in ("apistrat", "apiclus1_jk1"))
    known = pd.read_csv(folder / "apipop_totals.csv").set_index(["variable", "level"]).sort_index()

    def margin(frame, name):
        counts = known.loc[name, "N"]
        return Margin(counts.index.get_indexer(frame[name]), counts.to_numpy(float))

    design = stratified_design(rows["pw"], rows["stype"])
    api99, total = rows[["api99"]].to_numpy(float), known.loc["all", "api99_total"].to_numpy()
    ours = {
        "w_post_sch_wide": rake(design, [margin(rows, "sch_wide")]),
        "w_rake": rake(design, [margin(rows, "stype"), margin(rows, "sch_wide")]),
        "w_greg_stype_api99": calibrate(design, api99, total, [margin(rows, "stype")]),
    }
    expected = pd.read_csv(folder / "apistrat_weights_expected.csv")
    for name, adjusted in ours.items():
        np.testing.assert_allclose(adjusted.weight, expected[name], rtol=1e-8)
    raked = rake_replicates(
        supplied_replicates(clus["pw"], clus.filter(like="repw")),
        [margin(clus, "stype"), margin(clus, "sch_wide")],
    )
    expected = pd.read_csv(folder / "apiclus1_raked_weights_expected.csv").drop(columns="snum")
    np.testing.assert_allclose(np.column_stack([raked.weight, raked.matrix()]), expected, 1e-8)


def test_lone_strata_are_collapsed_within_their_area_first():
    stratum = np.array([0, 1, 2, 3, 3, 4, 5, 6])
    area = np.array([0, 1, 0, 1, 1, 2, 3, 4])
    size = np.array([9, 9, 9, 9, 9, 9, 9, 1])
    merged = collapse_lone_strata(stratified_design(np.ones(8), stratum, stratum_size=size), area)
    assert pd.factorize(merged.stratum)[0].tolist() == [0, 1, 0, 1, 1, 2, 2, 3]


def test_a_last_lone_stratum_counts_its_whole_total_as_variance():
    design = stratified_design([2, 2, 3], [0, 0, 1])
    assert taylor_variance(design, np.array([[1.0], [4.0], [5.0]])) == pytest.approx([36 + 225])


def test_psu_ids_need_be_unique_only_within_strata():
    design = stratified_design(np.ones(4), ["a", "a", "b", "b"], [1, 2, 1, 2])
    assert design.sampled.tolist() == [2, 2]


ONES = stratified_design(np.ones(3))
CELL = np.array([0, 0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stratified_design([1, -1]), "negative"),
        (lambda: stratified_design([1, 1], [0]), "one entry"),
        (lambda: stratified_design([1, 1], stratum_size=[0.1, 0.1]), "sampling fraction"),
        (lambda: stratified_design([1, 1], stratum_size=[5, 6]), "varies"),
        (lambda: supplied_replicates([1, 1], [[1], [1]]), "two or more"),
        (lambda: supplied_replicates([1], [[1, np.nan]]).totals(CELL[:1], 1), "missing"),
        (lambda: supplied_replicates([1], [[1, 1]], "jk2"), "Unknown"),
        (lambda: direct.totals(ONES, [0, 1, 2], 2, [1, 1, 1]), "from 0 to 1"),
        (lambda: direct.totals(ONES, CELL, 2, [1, np.nan, 1]), "finite"),
        (lambda: direct.shares(ONES, CELL, 2, [0, -1, 1], 2), "category"),
        (lambda: rake(ONES, [Margin(CELL, np.ones(3))]), "no sampled weight"),
        (lambda: rake(ONES, [Margin(CELL, np.ones(2)), Margin(CELL, np.full(2, 2))]), "adds up"),
        (
            lambda: rake(ONES, [Margin(CELL, np.array(t)) for t in ([1.0, 3.0], [3.0, 1.0])]),
            "cannot meet",
        ),
        (lambda: calibrate(ONES, np.zeros((3, 1)), np.ones(1)), "zero throughout"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(EstimationError, match=message):
        call()
