from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.warehouse.synthetic_release import HOSTILE, synthetic_release
from warehouse._release import workbook
from warehouse._release.unique_names import UniqueNames
from warehouse._release.workbook import write_workbook


@pytest.fixture
def written(tmp_path):
    def read_back(release):
        write_workbook(release, tmp_path / "estimates.xlsx")
        return openpyxl.load_workbook(tmp_path / "estimates.xlsx")

    return read_back


def frame(sheet):
    header, *rows = sheet.values
    return pd.DataFrame(rows, columns=header)


def test_each_analysis_has_a_sheet_with_its_figures(written):
    note = {"analysis": "cover", "level": "warning", "code": "odd", "value": np.inf}
    release = synthetic_release(["cover", "forest"], notes=[note])
    book = written(release)
    assert book.sheetnames == ["About", "cover", "forest", "States", "Parameters", "Diagnostics"]
    found, expected = frame(book["forest"]), release.estimates.query("analysis == 'forest'")
    assert found["area"].tolist() == expected["area"].tolist()
    for column in ("n", "direct", "estimate", "se", "lower", "upper", "cv"):
        np.testing.assert_allclose(found[column].astype(float), expected[column].astype(float))
    assert "category" in frame(book["cover"]) and "category" not in found
    assert frame(book["Diagnostics"]).loc[0, ["code", "value"]].tolist() == ["odd", "inf"]
    about = dict(book["About"].values)
    assert "over 16.5% and at most 33.3%" in about["caution"]
    assert about["forest"] == "Synthetic figures for forest."


def test_hostile_text_is_never_a_formula_link_or_markup(written):
    states = [*HOSTILE, "{=1+1}", "http://localhost/", "<r>a & b</r>", "007"]
    book = written(synthetic_release(states=states))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert not any(cell.hyperlink for cell in cells)
    found = frame(book["=1+1"])
    assert found["state"].unique().tolist() == states
    assert found["category"].unique().tolist() == found["label"].unique().tolist()[:5] == HOSTILE
    assert frame(book["States"])["analysis"].unique().tolist() == HOSTILE


def test_sheet_names_are_legal_distinct_and_explained(written):
    names = ["a/b", "A:B", "states", "History", "'", "x" * 40, "x" * 41, "y" * 30 + "'s", "🌽" * 20]
    book = written(synthetic_release(names, ["IA"]))
    assert book.sheetnames[1:-3] == [
        "a_b", "A_B_2", "states_2", "History_2", "Analysis",
        "x" * 31, "x" * 29 + "_2", "y" * 30 + "_", "🌽" * 15,
    ]  # fmt: skip
    assert dict(book["About"].values)["A_B_2"] == "The estimates of the analysis A:B."


@given(st.lists(st.text("aA_2ß🌽", max_size=9), max_size=12))
def test_claimed_names_are_distinct_and_short(wanted):
    names = list(map(UniqueNames(limit=6).claim, wanted))
    assert len({name.casefold() for name in names}) == len(wanted)
    assert all(len(name.encode("utf-16-le")) <= 12 for name in names)


def test_withheld_rows_say_so(written):
    found = frame(written(synthetic_release(["a"], withhold=True))["a"])
    hidden = found["flag"] == "unreliable"
    assert hidden.sum() == 25
    assert (found["estimate"] == "withheld").equals(hidden)
    assert found.loc[hidden, ["se", "lower", "upper", "model"]].isna().all(axis=None)


def test_rows_beyond_a_sheet_continue_on_the_next(written, monkeypatch):
    monkeypatch.setattr(workbook, "_ROWS_A_SHEET", 150)
    release = synthetic_release(["a"])
    book = written(replace(release, extra={}))
    areas = pd.concat([frame(book["a"]), frame(book["a_2"])])["area"]
    assert areas.tolist() == release.estimates["area"].tolist()
