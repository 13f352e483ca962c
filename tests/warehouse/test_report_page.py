"""What the report says in words, and the overview beside it."""

import html
import re
from dataclasses import replace
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely

from tests.warehouse.synthetic_release import (
    HOSTILE,
    Described,
    study_of,
    synthetic_release,
)
from warehouse._analyses.direct import Direct
from warehouse._report.methods import methods_of
from warehouse._report.overview import headline, overview_map
from warehouse._report.page import write_report
from warehouse._study.analysis import Column


@pytest.fixture
def attention(tmp_path):
    def lines(release):
        write_report(release, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        block = re.search(r'id="attention">(.*?)</section>', page, re.S)[1]
        items = re.findall(r"<(?:li|p)\b.*?</(?:li|p)>", block, re.S)
        return [" ".join(html.unescape(re.sub("<.*?>", "", item)).split()) for item in items]

    return lines


def test_thousands_of_notes_make_one_line_of_attention(attention):
    states = [f"S{number}" for number in range(48)]
    notes = [
        {
            "analysis": "forest", "state": state, "area": str(area), "code": "poor_fit",
            "level": "warning" if number < 3 else "info", "p_value": 1 / (2 + number + area),
            "message": "It fits badly.",
        }
        for number, state in enumerate(states)
        for area in range(60)
    ]  # fmt: skip
    unreliable, warning = attention(synthetic_release(["forest"], states, notes=notes))
    assert unreliable.startswith("240 of 1,920 estimates unreliable.")
    assert warning == "Poor fit (3 of 48 states). For example, S2, 59: It fits badly. (p = 0.016)"


def test_every_kind_of_warning_is_named_however_many(attention):
    notes = [
        {"analysis": "a", "state": "O'Brien", "code": f"fault_{kind}", "level": "warning"}
        for kind in "abcdefgh"
    ]
    lines = attention(synthetic_release(["a"], notes=notes))
    assert len(lines) == 5
    assert all(f"fault {kind} (1 of 5 states)" in " ".join(lines).lower() for kind in "abcdefgh")


def test_a_state_left_out_comes_first(attention):
    note = {"analysis": "a", "state": "../x", "code": "state_left_out", "message": "It failed."}
    lines = attention(synthetic_release(["a"], notes=[note | {"level": "warning"}]))
    assert lines[0] == "1 state left out of a. ../x: It failed."
    assert len(lines) == 2


def test_a_sound_release_says_so_and_a_worse_model_does_not(attention):
    release = synthetic_release(["a"])
    sound = release.estimates.query("flag == 'ok'")
    assert attention(replace(release, estimates=sound))[0].startswith("Nothing.")
    worse = sound.assign(direct_se=0.05 * sound["direct"])
    assert attention(replace(release, estimates=worse)) == [
        "Less precise than the direct estimates. The median CV is 10.0%, against 5.0%."
    ]


def test_large_benchmarking_shifts_need_attention(attention):
    release = synthetic_release(["a"])
    rows = release.estimates.query("flag == 'ok'")
    rows = rows.assign(model=rows["model"].mask(rows["state"] == "O'Brien", rows["estimate"] / 2))
    (line,) = attention(replace(release, estimates=rows))
    assert line.startswith("Large benchmarking shifts. 25 estimates moved by more than")
    assert line.endswith("By state: O'Brien (25).")


@pytest.mark.parametrize("variance_method", ["replicate", "taylor"])
def test_methods_speak_of_replicates_only_where_they_are_used(variance_method):
    analysis = Direct(name="a", variable="acres", variance_method=variance_method)
    study = study_of([analysis], sample={"path": "points.csv", "weight": "w", "groups": 12})
    text = " ".join(methods_of(replace(synthetic_release(["a"]), study=study), analysis))
    assert ("12 delete-a-group" in text) == (variance_method == "replicate")


def test_methods_state_the_design_and_count_the_methods():
    class FromSample(Described):
        def sample_columns(self):
            return [Column("use")]

    analysis = FromSample(name="a", replicates="w2r*")
    sample = {
        "path": "points.csv", "weight": "xfact", "weight_scale": 100, "psu": "segment",
        "replicates": "w1r*", "replicate_method": "fay", "fay_rho": 0.3,
        "psu_rows": "average", "join": [{"path": "plots.csv", "id": "id", "drop_unmatched": True}],
    }  # fmt: skip
    study = study_of([analysis], sample=sample, seed=7, release={"caution_cv": 0.125})
    text = " ".join(methods_of(replace(synthetic_release(["a"]), study=study), analysis))
    assert text.startswith(analysis.describe())
    for fact in (
        "xfact, multiplied by 100", "given by segment", "w2r*", "coefficient 0.3", "over 12.5%",
        "“eblup” for 175 and “synthetic” for 25", "seed is 7",
        "divided by the number of rows", "no match in plots.csv",
    ):  # fmt: skip
        assert fact in text
    assert "w1r" not in text


def test_headline_compares_cvs_on_the_same_rows():
    release = synthetic_release(["a", "b"])
    rows = release.estimates
    # Only rows flagged caution keep a direct CV; over all rows the median CV is 0.1.
    rows.loc[(rows["flag"] == "ok") & (rows.index % 5 == 0), "direct"] = 0.0
    rows.loc[(rows["flag"] == "ok") & (rows.index % 5 > 0), "direct_se"] = 0.0
    found = headline(replace(release, estimates=rows)).set_index("analysis")
    assert found.loc["a"].to_dict() == pytest.approx({
        "model": "synthetic", "areas": 40, "direct_cv": 0.4, "cv": 0.2,
        "ok": 125, "caution": 50, "unreliable": 25,
    })  # fmt: skip
    assert found.loc["b", "ok"] == 25


def test_the_overview_map_is_an_image_with_its_title_as_text():
    release = synthetic_release(HOSTILE[1:], withhold=True)
    kind, content = overview_map(release).split(",", 1)
    assert kind == "data:image/svg+xml"
    assert not set(content) & set(" ()<>\"'#")
    texts = list(ElementTree.fromstring(unquote(content)).itertext())
    assert texts[0] == "<b>x</b>: =1+1"
    assert texts[-1] == "Withheld or not estimated"
    assert overview_map(replace(release, shapes={"counties": {}})) is None


def test_the_overview_map_of_3200_ragged_areas_is_small():
    release = synthetic_release(["a"], [str(state) for state in range(400)])
    points = np.random.default_rng(1).uniform([-120, 30], [-75, 48], (3200, 2))
    shapes = shapely.buffer(shapely.points(points), 0.3)
    by_id = {f"{position:05}": shape for position, shape in enumerate(shapes)}
    image = overview_map(replace(release, shapes={"counties": by_id}))
    assert len(image) < 150_000
    assert image.count("z") >= 3200
