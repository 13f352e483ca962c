"""The failure, reuse and release rules, through the real flow."""

import json

import duckdb
import pandas as pd
import pytest

from tests.survey import STATES, acreage, outcomes, write_survey
from warehouse._database.history import compare_releases, export_release, list_releases, prune
from warehouse._folder import OutputFolder
from warehouse._problems import InputError


def query(survey, sql):
    with duckdb.connect(survey.out / "warehouse.duckdb", read_only=True) as connection:
        return connection.execute(sql).fetchall()


def of_state(estimates, state):
    return estimates[estimates["state"] == state].reset_index(drop=True)


def test_a_fix_that_shifts_every_later_row_refits_one_state(survey, run_flow):
    run_flow(survey)
    before = survey.estimates()
    survey.save("points.csv", survey.table("points.csv").drop(index=0))
    record = run_flow(survey)
    assert outcomes(record) == {"AA": "fitted", "BB": "reused", "CC": "reused"}
    pd.testing.assert_frame_equal(of_state(before, "CC"), of_state(survey.estimates(), "CC"))
    assert not of_state(before, "AA").equals(of_state(survey.estimates(), "AA"))

    assert run_flow(survey).outcome == "unchanged"
    survey.edit_study('name = "small"', 'name = "small"\nseed = 2')
    assert set(outcomes(run_flow(survey)).values()) == {"fitted"}


def test_a_small_state_follows_the_pool_and_a_selection_does_not_change_it(tmp_path, run_flow):
    survey = write_survey(tmp_path / "all", STATES | {"DD": 2})
    run_flow(survey)
    alone = write_survey(tmp_path / "alone", STATES | {"DD": 2})
    record = run_flow(alone, states=["dd"])
    pd.testing.assert_frame_equal(of_state(survey.estimates(), "DD"), alone.estimates())
    assert "never yet fitted: AA" in record.message

    survey.change("BB")
    expected = {"AA": "reused", "BB": "fitted", "CC": "reused", "DD": "fitted"}
    assert outcomes(run_flow(survey)) == expected


def test_unselected_states_stay_in_the_release_and_stale_ones_say_so(survey, run_flow):
    run_flow(survey)
    before = survey.estimates()
    survey.change("AA")
    survey.change("BB")
    run_flow(survey, states=["AA"])
    after = survey.estimates()
    assert list(after["area"]) == list(before["area"])
    pd.testing.assert_frame_equal(of_state(before, "BB"), of_state(after, "BB"))
    assert query(survey, "SELECT state FROM diagnostics WHERE code = 'carried_forward'") == [
        ("BB",)
    ]

    assert outcomes(run_flow(survey)) == {"AA": "reused", "BB": "fitted", "CC": "reused"}
    assert query(survey, "SELECT state FROM diagnostics WHERE code = 'carried_forward'") == []
    with pytest.raises(InputError, match=r"no state 'AAA'\. Did you mean 'AA'"):
        run_flow(survey, states=["AAA"])


def test_a_failed_state_blocks_the_release_unless_partial_is_allowed(survey, run_flow):
    run_flow(survey)
    published = survey.release_files()
    survey.change("BB", "oops")
    assert run_flow(survey).outcome == "failed"
    assert survey.release_files() == published

    assert run_flow(survey, allow_partial=True).release == 2
    assert set(survey.estimates()["state"]) == {"AA", "CC"}
    assert json.loads(survey.release_files()["manifest.json"])["partial"]
    assert query(survey, "SELECT state FROM diagnostics WHERE code = 'state_left_out'") == [("BB",)]
    assert not any(b"oops" in content for content in survey.release_files().values())


def test_a_fault_in_the_fit_fails_that_state_alone(survey, run_flow):
    survey.edit_study('["canopy"]', '["per_acre"]')
    derived = '[areas.counties.derived]\nper_acre = { sum = "acres", per = "canopy" }\n'
    survey.edit_study("[[analysis]]", f"{derived}[[analysis]]")
    survey.set_cell("counties.csv", 2, "canopy", "0")
    record = run_flow(survey)
    assert outcomes(record) == {"AA": "failed", "BB": "fitted", "CC": "fitted"}
    assert "'per_acre' is undefined for 090000" in record.failed[0].message


@pytest.mark.parametrize("stage", ["direct/0.parquet", "fit/contents.json", "benchmark/0.parquet"])
def test_a_damaged_stage_file_is_rebuilt(survey, run_flow, stage):
    key = run_flow(survey).states[1].input_key
    published = survey.release_files()
    file = survey.out / "stages" / f"{key}-{stage}"
    sound = file.read_bytes()
    file.write_bytes(sound[:100] + bytes([sound[100] ^ 1]) + sound[101:])
    record = run_flow(survey)
    assert outcomes(record) == {"AA": "reused", "BB": "fitted", "CC": "reused"}
    assert "damaged" in record.states[1].message
    assert file.read_bytes() == sound
    assert survey.release_files() == published


def test_history_lists_exports_compares_and_prunes(survey, run_flow, tmp_path):
    folder = OutputFolder(survey.out)
    run_flow(survey)
    first = survey.release_files()
    (folder.release / "notes.txt").write_text("mine")
    survey.change("CC")
    run_flow(survey)
    assert (survey.out / "set-aside" / "release-1" / "notes.txt").read_text() == "mine"
    counts = list_releases(folder)[["release", "fitted", "reused", "estimates"]]
    assert counts.to_numpy().tolist() == [[1, 3, 0, 37], [2, 1, 2, 37]]

    changes = compare_releases(folder, None, None)
    assert changes.causes == ["input points.csv"]
    assert set(changes.rows["state"]) == {"CC"}
    assert "input points.csv" in acreage("diff", survey.out).stdout

    assert query(survey, "SELECT count(*) FROM duckdb_tables() WHERE schema_name = 'inputs'") == [
        (3,)
    ]
    assert prune(folder, keep=1) == 4
    assert query(survey, "SELECT count(*) FROM duckdb_tables() WHERE schema_name = 'inputs'") == [
        (2,)
    ]
    assert query(survey, "SELECT count(*) FROM stages") == [(12,)]
    export_release(folder, 1, tmp_path / "old")
    assert {file.name: file.read_bytes() for file in (tmp_path / "old").iterdir()} == first
    with pytest.raises(InputError, match="not an empty folder"):
        export_release(folder, 1, tmp_path / "old")
    with pytest.raises(InputError, match="no release 9"):
        export_release(folder, 9, tmp_path / "none")

    second = survey.release_files()
    (folder.release / "states.csv").unlink()
    assert set(outcomes(run_flow(survey)).values()) == {"reused"}
    assert survey.release_files() == second


def test_the_warehouse_keeps_inputs_and_stages(survey, run_flow):
    run_flow(survey)
    points = survey.table("points.csv").astype({"weight": float, "forest": float})
    [(table,)] = query(survey, "SELECT table_name FROM run_inputs WHERE input = 'sample'")
    [(rows, weight)] = query(survey, f"SELECT count(*), sum(weight) FROM {table}")
    assert (rows, weight) == (len(points), pytest.approx(points["weight"].sum()))
    [(total,)] = query(
        survey,
        """SELECT sum((row ->> 'direct')::DOUBLE) FROM stage_rows JOIN stages USING (key)
        WHERE stage = 'direct' AND part = 'areas'""",
    )
    assert total == pytest.approx(points["weight"] @ points["forest"])
    assert query(survey, "SELECT sum(estimate) FROM estimates") == [(pytest.approx(total),)]


def test_withheld_rows_leave_the_files_and_stay_in_the_warehouse(survey, run_flow):
    bounds = "[release]\nwithhold_unreliable = true\ncaution_cv = 0.1\nunreliable_cv = 0.15\n"
    survey.edit_study("[sample]", f"{bounds}[sample]")
    run_flow(survey)
    estimates = survey.estimates()
    withheld = estimates["cv"] > 0.15
    assert 0 < withheld.sum() < len(estimates)
    assert list(estimates["flag"] == "unreliable") == list(withheld)
    assert list(estimates["flag"] == "ok") == list(estimates["cv"] <= 0.1)
    assert estimates.loc[withheld, "direct":"upper"].isna().all(axis=None)
    residuals = pd.read_csv(survey.out / "release" / "residuals.csv", dtype={"area": str})
    assert set(residuals["area"]) == set(estimates["area"][~withheld])
    assert query(survey, "SELECT count(estimate) FROM estimates") == [(len(estimates),)]


def test_users_text_stays_text_and_inside_the_folder(tmp_path, run_flow):
    states = {"../x": 12, "{a}": 12, "O'Brien'); --": 12}
    survey = write_survey(tmp_path / "deep" / "it's [here]", states)
    labels = ["=1+1", "<b>x</b>", "O'Brien", "Doña Ana", "NA"]
    for row, label in enumerate(labels, 2):
        survey.set_cell("counties.csv", row, "name", label)
    survey.edit_study('name = "forest"', 'name = "../{f}"')
    assert outcomes(run_flow(survey)) == dict.fromkeys(states, "fitted")
    csv = pd.read_csv(survey.out / "release" / "estimates.csv", keep_default_na=False)
    assert list(csv["label"][:5]) == labels
    assert [label for (label,) in query(survey, "SELECT label FROM estimates LIMIT 5")] == labels
    assert prune(OutputFolder(survey.out), 1) == 0
    outside = {p.name for p in tmp_path.rglob("*") if p.is_file() and survey.out not in p.parents}
    assert outside == {"counties.csv", "points.csv", "study.toml"}
