import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy.stats import binomtest, t

from tasks._in_memory import run_in_memory
from tests.tasks.design_cases import codes_of, run, state
from warehouse._analyses.conservation_needs import ConservationNeeds
from warehouse._problems import InputError
from warehouse._stage import AREA_COLUMNS

SHARE = {"nonrandom": "plans", "nonrandom_share": "share"}


def units(counties=2, seed=0):
    """One unit from each of a county's six strata of 50."""
    rng = np.random.default_rng(seed)
    count = 6 * counties
    rows = pd.DataFrame({"area": np.arange(count) // 6, "stratum": np.arange(count)})
    rows = rows.assign(weight=50.0, stratum_size=50, then=rng.uniform(20, 60, count))
    return rows.assign(crop=rows["then"] * rng.uniform(0.7, 0.9, count))


def paired_variance(values):
    return 50 * 49 * np.sum(np.diff(np.reshape(values, (-1, 2))) ** 2)


def estimate(rows, areas=None, **keys):
    settings = ConservationNeeds(**{"name": "cni", "variable": "crop", **keys})
    return run(settings, state(rows, None if areas is None else pd.DataFrame(areas)))


def test_the_expansion_is_adjusted_to_census_land_area():
    rows = units()
    stage = estimate(rows, {"land": [28_500, 60_000, 100]}, land_area="land")
    crop = rows["crop"][:6].to_numpy()
    assert stage.areas["estimate"][0] == pytest.approx(0.95 * 50 * crop.sum())
    assert stage.areas["se"][0] ** 2 == pytest.approx(0.95**2 * paired_variance(crop))
    reach = stage.areas["upper"][0] - stage.areas["estimate"][0]
    assert reach == pytest.approx(t.ppf(0.975, 3) * stage.areas["se"][0])
    assert stage.areas["method"].tolist() == ["expansion", "expansion", "no_sample"]
    assert stage.state["se"][0] ** 2 == pytest.approx((stage.areas["se"] ** 2).sum())
    assert [note.area for note in stage.notes if note.code == "large_adjustment"] == ["1"]
    assert set(stage.areas) == set(AREA_COLUMNS)


@pytest.mark.parametrize("weight", [1.0, 50.0])
def test_mapped_strata_count_as_measured_and_towards_the_frame(weight):
    rows = units(3).assign(done=["yes"] * 2 + [None] * 4 + ["yes"] * 11 + ["no"])
    rows.loc[rows["done"] == "yes", ["crop", "weight"]] = 1500.0, weight
    stage = estimate(rows, {"land": [30_000] * 3}, land_area="land", mapped="done")
    rest = rows["crop"][2:6].to_numpy()
    assert stage.areas["estimate"][:2].tolist() == pytest.approx([3000 + 50 * rest.sum(), 9000])
    np.testing.assert_allclose(stage.areas["se"] ** 2, [paired_variance(rest), 0, np.nan])
    assert stage.areas["method"].tolist() == ["expansion", "mapped", "expansion_no_variance"]
    assert stage.state["se"][0] > stage.areas["se"][0]


def test_strata_are_grouped_by_a_column_and_the_rest_in_pairs():
    rows = units(1).assign(soil=["a", "b", "a", "b", None, None])
    stage = estimate(rows, collapse="soil")
    expected = paired_variance(rows["crop"].to_numpy()[[0, 2, 1, 3, 4, 5]])
    assert stage.areas["se"][0] ** 2 == pytest.approx(expected)


def test_an_earlier_survey_gives_the_ratio_estimate_and_a_test_of_change():
    rows = units(3)
    rows.loc[6:11, "then"], rows.loc[12:, "then"] = np.nan, 0.0
    stage = estimate(rows, {"old": [12_000, np.nan, 500]}, before="then", before_total="old")
    y, x = rows["crop"][:6].to_numpy(), rows["then"][:6].to_numpy()
    ratio = y.sum() / x.sum()
    se = 12_000 / (50 * x.sum()) * np.sqrt(paired_variance(y - ratio * x))
    statistic = (ratio - 1) * 12_000 / se
    test = stage.extra["change_test"]
    expected = [ratio * 12_000, se, statistic, 3, 2 * t.cdf(statistic, 3)]
    assert test[["after", "se", "t", "df", "p_value"]].to_numpy().ravel() == pytest.approx(expected)
    assert stage.areas["method"].tolist() == ["ratio", "expansion", "expansion"]
    assert "no_ratio" in codes_of(stage)
    with pytest.raises(InputError, match="earlier amount is missing in 1"):
        estimate(rows, {"old": [1, 1, 1]}, before="then", before_total="old")


def test_a_sample_with_no_change_does_not_claim_an_exact_total():
    rows = units(1).assign(crop=lambda frame: frame["then"])
    stage = estimate(rows, {"old": [12_000]}, before="then", before_total="old")
    assert stage.areas["method"][0] == "ratio_no_variance"
    assert stage.extra["change_test"]["p_value"].isna().all()


def test_no_change_in_one_county_gets_limits_from_the_changes_in_others():
    rows = units()
    rows.loc[:5, "crop"] = rows["then"]
    stage = estimate(rows, {"old": [12_000, 12_000]}, before="then", before_total="old")
    share = binomtest(0, 6).proportion_ci(method="wilson").high
    reach = share * 300 * (rows["then"] - rows["crop"])[6:].mean()
    limits = stage.areas.loc[0, ["lower", "upper"]].tolist()
    assert limits == pytest.approx([12_000 - reach, 12_000 + reach])
    assert stage.areas["method"].tolist() == ["ratio_count_limits", "ratio"]


def test_the_blend_takes_the_weight_in_the_papers_table():
    areas = {"plans": [11_000, np.nan], "share": [0.1, np.nan]}
    stage = estimate(units(), areas, **SHARE, bias_ratio=1)
    weight = stage.extra["blend"]["random_weight"].item()
    first = stage.areas.iloc[0]
    assert weight == pytest.approx(0.54, abs=0.005)
    assert first["estimate"] == pytest.approx(weight * first["direct"] + (1 - weight) * 11_000)
    assert first["se"] ** 2 == pytest.approx(weight * first["direct_se"] ** 2)
    assert stage.areas["method"].tolist() == ["expansion_blend", "expansion"]


def test_a_given_variance_bias_and_covariance():
    areas = {"plans": [11_000], "v": [4e4], "b2": [9e4], "c": [1e4]}
    keys = {"nonrandom_variance": "v", "squared_bias": "b2", "covariance": "c"}
    stage = estimate(units(1), areas, nonrandom="plans", **keys)
    expected = 12e4 / (stage.areas["direct_se"][0] ** 2 + 11e4)
    assert stage.extra["blend"]["random_weight"].item() == pytest.approx(expected)


def test_a_small_state_borrows_its_bias_from_all_states():
    def with_plans(name, counties):
        areas = pd.DataFrame({"plans": [9600 + 3000.0] * counties, "share": 0.3})
        return state(units(counties, counties), areas, name=name)

    settings = ConservationNeeds(name="cni", variable="crop", **SHARE)
    results = run_in_memory(settings, [with_plans("large", 60), with_plans("small", 2)])
    for stage in results.values():
        assert np.sqrt(stage.parameters[0].estimate) == pytest.approx(3000 / 300, rel=0.15)
    assert ["pooled_bias" in codes_of(stage) for stage in results.values()] == [False, True]
    alone = run(settings, with_plans("small", 2))
    assert "not_blended" in codes_of(alone)
    assert alone.areas["estimate"].tolist() == alone.areas["direct"].tolist()


def test_many_variables_agree_with_each_alone():
    rows = units().assign(then_0=lambda f: f["crop"] + 3, crop_0=lambda f: f["then"])
    areas = {"crop_all": [9000, 9500], "then_all": [7000, np.nan]}
    keys = {"before": "{variable}_0", "before_total": "{variable}_all"}
    both = estimate(rows, areas, variable=["crop", "then"], **keys).areas
    for name in ("crop", "then"):
        alone = estimate(rows, areas, variable=name, **keys).areas
        ours = both[both["category"] == name]
        np.testing.assert_allclose(ours[["estimate", "se"]], alone[["estimate", "se"]])


def test_a_state_with_no_rows_is_blank():
    stage = estimate(units()[:0], {"plans": [1.0], "share": [0.2]}, **SHARE)
    assert stage.areas["method"].tolist() == ["no_sample"]


@pytest.mark.parametrize(
    "keys",
    [
        {"before": "x"},
        {"bias_ratio": 0},
        {"nonrandom": "plans"},
        {**SHARE, "bias_ratio": 1, "squared_bias": "b"},
        {**SHARE, "variable": ["a", "b"]},
    ],
)
def test_incomplete_settings_are_refused(keys):
    with pytest.raises(ValidationError):
        ConservationNeeds(**{"name": "a", "variable": "y", **keys})
