"""Inputs that trip other packages get the right answer, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tasks._covariates import area_column, design_matrix
from tasks._in_memory import run_in_memory
from warehouse._folder import OutputFolder
from warehouse._ids import area_key, canonical, classify
from warehouse._ingest.study import ingest
from warehouse._problems import InputError
from warehouse._store import load_bundle, packed, save_bundle, unpacked
from warehouse._study.study import load_study


def analysis_of(survey):
    return next(iter(ingest(load_study(survey.study)).analyses.values()))


def problems_of(survey):
    found = analysis_of(survey).problems
    return {state: "\n".join(map(str, problems)) for state, problems in found.items() if problems}


def keys_of(survey):
    analysis = analysis_of(survey)
    return [packed(analysis.state_data(state)).key() for state in analysis.states]


def notes_of(survey):
    return "\n".join(note.message for note in ingest(load_study(survey.study)).notes)


def add_to_areas(survey, text):
    survey.edit_study('label = "name"', f'label = "name"\n{text}')


def add_to_sample(survey, text):
    survey.edit_study('psu = "segment"', f'psu = "segment"\n{text}')


@pytest.mark.parametrize(
    ("file", "row", "column", "text", "state", "message"),
    [
        ("points.csv", 400, "weight", "-1", "BB", "-1 is negative"),
        ("points.csv", 400, "weight", "heavy", "BB", "'heavy' is not a number"),
        ("points.csv", 2, "forest", "", "AA", "the value is missing"),
        ("points.csv", 2, "segment", "", "AA", "the value is missing"),
        ("points.csv", 889, "id", "092999", "CC", "the area '092999' is not in counties.csv"),
        ("counties.csv", 17, "canopy", "", "BB", "the value is missing"),
        ("counties.csv", 17, "canopy", "1O0", "BB", "'1O0' is not a number"),
        ("counties.csv", 3, "acres", "0", "AA", "the size is zero"),
    ],
)
def test_a_bad_cell_is_named_and_fails_its_state(survey, file, row, column, text, state, message):
    survey.set_cell(file, row, column, text)
    problems = problems_of(survey)
    assert list(problems) == [state]
    assert f"{file}, row {row}, column {column!r}: {message}" in problems[state]


def test_an_unknown_area_of_no_known_state_stops_the_run_with_all_other_problems(survey):
    survey.set_cell("points.csv", 5, "id", "12345")
    survey.change("BB", "-1")
    survey.save("points.csv", survey.table("points.csv").drop(columns="state"))
    with pytest.raises(InputError, match=r"(?s)row 5, column 'id': the area '12345'.*negative"):
        analysis_of(survey)


def test_faults_in_several_files_are_listed_at_once(survey):
    survey.edit_study('"canopy"', '"canopi"')
    survey.edit_study('weight = "weight"', 'weight = "wieght"')
    with pytest.raises(InputError, match=r"(?s)Did you mean 'canopy'.*Did you mean 'weight'"):
        analysis_of(survey)


def test_a_state_that_differs_by_a_full_stop_is_pointed_out(survey):
    survey.set_cell("counties.csv", 4, "state", "AA.")
    assert "these count as different: 'AA.' and 'AA'" in notes_of(survey)


def test_duplicate_ids_name_both_rows(survey):
    counties = survey.table("counties.csv")
    survey.save("counties.csv", pd.concat([counties, counties[:1].assign(id="90000")]))
    assert "rows 2, 39, column 'id': the id '090000', '90000' is rep" in problems_of(survey)["AA"]


def test_spelling_of_ids_and_order_of_areas_change_nothing(survey):
    before = keys_of(survey)
    points = survey.table("points.csv")
    points.loc[::3, "id"] = points["id"].str.lstrip("0")
    points.loc[1::3, "id"] = points["id"] + " "
    points.loc[::2, "segment"] = "00" + points["segment"]
    survey.save("points.csv", points)
    survey.save("counties.csv", survey.table("counties.csv").sample(frac=1, random_state=1))
    assert keys_of(survey) == before


def test_order_of_sample_rows_does_not_change_the_estimates(survey):
    def estimates():
        analysis = analysis_of(survey)
        return run_in_memory(analysis.settings, [analysis.state_data("BB")])["BB"].areas

    before = estimates()
    survey.save("points.csv", survey.table("points.csv").sample(frac=1, random_state=1))
    pd.testing.assert_frame_equal(estimates(), before, rtol=1e-8)


def test_an_area_with_no_sample_is_kept(survey):
    points = survey.table("points.csv")
    survey.save("points.csv", points[points["id"] != "090003"])
    analysis = analysis_of(survey)
    rows = run_in_memory(analysis.settings, [analysis.state_data("AA")])["AA"].areas
    row = rows.set_index("area").loc["090003"]
    assert (row["n"], np.isnan(row["direct"]), row["se"] > 0) == (0, True, True)


def with_replicates(survey):
    points = survey.table("points.csv")
    for number in (10, 2, 1):
        points[f"rep{number}"] = points["weight"].astype(float) * number
    survey.save("points.csv", points)
    add_to_sample(survey, 'replicates = "REP*"\nweight_scale = 100')
    return points


def test_replicates_are_ordered_and_scaled_with_the_weight(survey):
    points = with_replicates(survey)
    sample = analysis_of(survey).state_data("AA").sample
    assert sample.weight[0] == pytest.approx(100 * float(points["weight"][0]))
    np.testing.assert_allclose(sample.replicates, np.outer(sample.weight, [1, 2, 10]))


@pytest.mark.parametrize(("text", "message"), [("", "is missing"), ("x", "'x' is not a number")])
def test_a_blank_or_text_replicate_column_stops_the_run(survey, text, message):
    survey.save("points.csv", with_replicates(survey).assign(rep2=text))
    with pytest.raises(InputError, match=f"column 'rep2': .*{message}"):
        analysis_of(survey)


def test_a_replicate_pattern_that_catches_another_column_is_refused(survey):
    survey.save("points.csv", with_replicates(survey).assign(reported=3))
    with pytest.raises(InputError, match="selects reported"):
        analysis_of(survey)


def test_area_level_input_checks_variances_only_where_there_is_an_estimate(survey):
    survey.save("counties.csv", survey.table("counties.csv").assign(y="5", v="2"))
    survey.edit_study('variable = "forest"', 'direct = "y"\nvariance = "v"')
    for row, column, text in [(2, "v", "-2"), (17, "v", ""), (38, "v", ""), (38, "y", "")]:
        survey.set_cell("counties.csv", row, column, text)
    problems = problems_of(survey)
    assert "row 2, column 'v': -2 is negative" in problems.pop("AA")
    assert "row 17, column 'v': the value is missing" in problems.pop("BB")
    assert not problems


def test_categories_match_in_any_case_and_strangers_are_named(survey):
    survey.edit_study('model = "fay_herriot"', 'model = "direct"\nstatistic = "proportion"')
    levels = 'categories = { wood = "FOR*", open = ["crop", "other"], ice = [] }'
    survey.edit_study('"forest"\ncovariates = ["canopy"]', f'"use"\n{levels}')
    survey.set_cell("points.csv", 400, "use", "lava")
    assert "row 400, column 'use': 'lava' is in none of the" in problems_of(survey)["BB"]
    use = analysis_of(survey).state_data("AA").sample.values["use"]
    forest = int(survey.table("points.csv")["forest"][: len(use)].astype(int).sum())
    assert use.value_counts().to_dict() == {"wood": forest, "open": len(use) - forest, "ice": 0}


def test_a_long_table_is_filtered_recoded_and_summed_and_strays_are_reported(survey):
    rows = [(id_, 2012, n) for id_ in survey.table("counties.csv")["id"][1:] for n in (1, 2)]
    rows += [("777", 2012, 10), ("090001", 2007, 99), ("555", 2012, 4), ("090002", 2012, "(D)")]
    survey.save("long.csv", pd.DataFrame(rows, columns=["code", "year", "Value"]))
    add_to_areas(
        survey,
        'recode = { "090001" = "777" }\njoin = [{ path = "long.csv", id = "code", sum = true, '
        'fill = 0, keep = { year = 2012 }, columns = { base = "value" } }]',
    )
    survey.edit_study('["canopy"]', '["base"]')
    assert list(analysis_of(survey).state_data("AA").areas["base"][:4]) == [0, 13, 3, 3]
    assert "no area matches 1 id, left unused: 555" in notes_of(survey)
    assert "has no row for 1 area: 090000" in notes_of(survey)

    survey.edit_study("fill = 0, ", "")
    problem = problems_of(survey)["AA"]
    assert "no row matches '090000'" in problem
    assert "column 'value': the value is missing" in problem


def test_merged_areas_add_up_and_keep_the_new_id_and_its_label(survey):
    counties = survey.table("counties.csv")
    add_to_areas(survey, 'sum = true\nrecode = { "090001" = ["090000"] }')
    analysis = analysis_of(survey)
    data = analysis.state_data("AA")
    assert (data.areas.index[0], analysis.areas.labels[0]) == ("090001", "County 0-1")
    assert data.size[0] == counties["acres"][:2].astype(float).sum()
    assert (data.sample.area == 0).sum() == 48


def test_smaller_units_are_summed_through_a_crosswalk(survey):
    ids = survey.table("counties.csv")["id"]
    links = pd.DataFrame({"tract": range(2 * len(ids)), "county": np.repeat(ids, 2)})
    survey.save("links.csv", links)
    survey.save("tracts.csv", links[["tract"]].assign(people=links["tract"] * 10))
    through = 'through = { path = "links.csv", id = "tract", area = "county" }'
    add_to_areas(survey, f'join = [{{ path = "tracts.csv", id = "tract", {through} }}]')
    survey.edit_study('["canopy"]', '["people"]')
    assert list(analysis_of(survey).state_data("AA").areas["people"][:3]) == [10, 50, 90]


def test_ids_in_two_columns_match_ids_in_one(survey):
    counties = survey.table("counties.csv")
    counties["st"], counties["co"] = divmod(counties.pop("id").astype(int), 1000)
    survey.save("counties.csv", counties)
    survey.edit_study('id = "id"', 'id = ["st", "co"]\nsample_id = "id"')
    data = analysis_of(survey).state_data("BB")
    assert list(data.areas.index[[0, 10]]) == ["91000", "91010"]
    assert list(np.bincount(data.sample.area)) == [24] * 12


def test_neighbours_are_mirrored_and_kept_within_the_state(survey):
    pairs = [(90000, 90001, 2), (90001, 90001, 1), (90002, 91000, 1), (90003, 404, 1)]
    survey.save("touching.csv", pd.DataFrame(pairs, columns=["from", "to", "weight"]))
    add_to_areas(survey, 'neighbours = "touching.csv"')
    survey.edit_study('"fay_herriot"', '"spatial_fay_herriot"')
    expected = np.zeros((14, 14))
    expected[0, 1] = expected[1, 0] = 2
    np.testing.assert_array_equal(
        analysis_of(survey).state_data("AA").neighbours.toarray(), expected
    )
    assert "no area matches 1 id, left unused: 404" in notes_of(survey)


def test_expansion_and_controls_reach_the_model_and_survive_the_disk(survey, tmp_path):
    survey.save("frame.csv", survey.table("counties.csv")[["id"]].assign(units=600))
    add_to_sample(
        survey,
        'expand = true\nstratum_size = "units"\njoin = [{ path = "frame.csv", id = "id" }]\n'
        'controls = [{ path = "counties.csv", id = "id", total = "acres" }]',
    )
    survey.edit_study('weight = "weight"\n', "")
    data = analysis_of(survey).state_data("CC")
    assert set(data.sample.weight) == {600 / 12}
    [control] = data.sample.controls
    np.testing.assert_array_equal(control.totals[control.cell], data.size[data.sample.area])

    folder = OutputFolder(tmp_path / "out")
    with folder.held(0):
        save_bundle(folder, folder.scratch / "rows", packed(data))
        restored = unpacked(load_bundle(folder.scratch / "rows"))
    assert packed(restored).key() == packed(data).key()

    survey.set_cell("frame.csv", 2, "units", "5")
    assert "frame.csv, row 2, column 'units': the stratum size 5" in problems_of(survey)["AA"]


def test_derived_ratios_are_capped_and_text_becomes_indicators(survey):
    add_to_areas(survey, 'derived.cover = { sum = "canopy", per = "acres", scale = 100, cap = 50 }')
    survey.edit_study('["canopy"]', '["cover"]')
    counties = survey.table("counties.csv")[:14].astype({"canopy": float, "acres": float})
    expected = np.minimum(100 * counties["canopy"] / counties["acres"], 50)
    assert 0 < (expected == 50).sum() < 14
    np.testing.assert_allclose(area_column(analysis_of(survey).state_data("AA"), "cover"), expected)
    table = pd.DataFrame({"soil": ["b", "a", "c"]})
    assert list(design_matrix(table, intercept=True)) == ["intercept", "soil=b", "soil=c"]
    assert design_matrix(table, intercept=False).sum(axis=1).tolist() == [1, 1, 1]


@given(st.integers(0, 99), st.integers(0, 999), st.integers(0, 3), st.sampled_from(["", " ", ".0"]))
def test_a_fips_code_has_one_key_however_it_is_spelled(state, county, zeros, ending):
    whole = f"{'0' * zeros}{state}{county:03}{ending}"
    assert area_key(whole) == area_key(str(state), f"{'0' * zeros}{county}")


@given(st.lists(st.tuples(*[st.text("01a-", min_size=1, max_size=4)] * 2), min_size=2, max_size=9))
def test_different_two_part_ids_never_share_a_key(ids):
    assert len({area_key(*id_) for id_ in ids}) == len({tuple(map(canonical, id_)) for id_ in ids})


def test_listed_codes_win_over_patterns():
    levels = {"rest": ["*"], "crop": ["B*", "07"], "odd": ["[x]?*"]}
    assert classify(["7", "b11"], levels) == {"7": "crop", "b11": "rest"}
    assert classify(["[x]?1", "x1", "B2"], {k: levels[k] for k in ("crop", "odd")}) == {
        "[x]?1": "odd",
        "B2": "crop",
    }


def thin_one_segment(survey):
    points = survey.table("points.csv").drop(index=0)
    survey.save("points.csv", points.assign(rep1=points["weight"], rep2="8"))


def test_averaged_rows_share_their_psus_weight_and_replicate_weights(survey):
    thin_one_segment(survey)
    add_to_sample(survey, 'psu_rows = "average"\nreplicates = "rep*"')
    sample = analysis_of(survey).state_data("AA").sample
    points = survey.table("points.csv").query("state == 'AA'")
    given = points.astype({"weight": float, "segment": int}).groupby("segment")["weight"].first()
    np.testing.assert_allclose(np.bincount(sample.psu, sample.weight), given)
    np.testing.assert_allclose(sample.replicates[:, 0], sample.weight)
    assert sample.replicates[:3, 1].tolist() == [8, 4, 4]


def test_expanding_psus_of_unequal_rows_warns_until_the_study_says_how_they_count(survey):
    survey.save("points.csv", survey.table("points.csv").assign(units=600))
    survey.edit_study('weight = "weight"', 'expand = true\nstratum_size = "units"')
    assert "psu_rows" not in notes_of(survey)
    thin_one_segment(survey)
    assert "PSUs have 1 to 2 rows" in notes_of(survey)
    add_to_sample(survey, 'psu_rows = "add"')
    assert "psu_rows" not in notes_of(survey)
    assert set(analysis_of(survey).state_data("AA").sample.weight) == {50}
    survey.edit_study('"add"', '"average"')
    assert analysis_of(survey).state_data("AA").sample.weight.sum() == 14 * 600


def test_a_join_that_drops_unmatched_rows_equals_a_sample_without_them(survey):
    points = survey.table("points.csv")
    current = points[points["segment"].astype(int) % 3 > 0]
    survey.save("points.csv", current)
    expected = keys_of(survey)
    survey.save("points.csv", points.drop(columns="weight"))
    survey.save("plots.csv", current[["segment", "weight"]].drop_duplicates())
    add_to_sample(survey, 'join = [{ path = "plots.csv", id = "segment", drop_unmatched = true }]')
    assert keys_of(survey) == expected
    assert "592 of 888 rows are left after `drop_unmatched` on plots.csv" in notes_of(survey)

    survey.set_cell("points.csv", 400, "segment", "")
    assert "points.csv, row 400, column 'segment'" in problems_of(survey)["BB"]
    assert "set `drop_unmatched" not in problems_of(survey)["BB"]
    survey.save("points.csv", points.assign(segment="x"))
    with pytest.raises(InputError, match="no row's id is in plots"):
        analysis_of(survey)


@pytest.mark.parametrize("drop_later", ["false", "true"])
def test_an_unmatched_join_is_one_problem_whatever_depends_on_it(survey, drop_later):
    points = survey.table("points.csv")
    plots = points[["segment", "id"]].drop_duplicates().rename(columns={"id": "zone"})
    zones = points[["id", "weight", "forest"]].drop_duplicates("id")
    survey.save("plots.csv", plots[plots["segment"] != "200"])
    survey.save("zones.csv", zones[1:] if drop_later == "true" else zones)
    survey.save("points.csv", points.drop(columns=["weight", "forest"]))
    add_to_sample(
        survey,
        'join = [{ path = "plots.csv", id = "segment" }, '
        f'{{ path = "zones.csv", id = "id", on = "zone", drop_unmatched = {drop_later} }}]',
    )
    assert problems_of(survey) == {
        "BB": "points.csv, rows 402, 403, column 'segment': '200' has no row in plots.csv. Add the "
        "row there, correct the id, or set `drop_unmatched = true` on the join."
    }
