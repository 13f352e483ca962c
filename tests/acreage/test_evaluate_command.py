"""`acreage evaluate` and `acreage.evaluate`, end to end on a small synthetic study."""

import json
import os
import shutil

import pandas as pd
import pytest

from acreage import InputError
from acreage._evaluate_api import evaluate
from tests.survey import acreage
from tests.tasks.evaluation_cases import analysis, write_study

HOSTILE = "</script><b>[red]fit"
MEAN = 'variable = "forest"\nstatistic = "mean"'
GIVEN = analysis("given", "fay_herriot", 'direct = "canopy"', 'variance = "known"')
ANALYSES = [
    analysis(HOSTILE, "fay_herriot", MEAN, 'covariates = ["canopy"]', "smooth_variances = true"),
    analysis("blind", "fay_herriot", MEAN, "smooth_variances = true"),
    # Its covariates are all zero in one county, which fails that county's state.
    analysis(
        "brittle", "multinomial", 'variable = "forest"', "categories = [1, 0]",
        'covariates = ["gap", "gap"]',
    ),
    GIVEN,
]  # fmt: skip


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluated")
    write_study(folder, *ANALYSES, segments=60)
    counties = pd.read_csv(folder / "counties.csv")
    counties.assign(gap=range(len(counties))).to_csv(folder / "counties.csv", index=False)
    done = acreage("evaluate", folder / "study.toml", "--repetitions=8", "--workers=1")
    assert done.returncode == 0, done.stderr
    return folder, done


def test_the_model_with_the_good_covariate_has_the_least_error(finished):
    out = finished[0] / "study-evaluation"
    summary = pd.read_csv(out / "summary.csv").query("quantity == 'mean of forest'")
    ratio = summary.set_index("method")["rmse_to_direct"]
    assert ratio[HOSTILE] < ratio["blind"] < ratio["direct"] == 1
    verdict = json.loads((out / "evaluation.json").read_text())["verdicts"][0]
    assert verdict["text"] in finished[1].stdout
    assert repr(HOSTILE) in verdict["text"]
    areas = pd.read_csv(out / "areas.csv").query(
        "quantity == 'mean of forest' and method == 'blind'"
    )
    rmse = summary.set_index("method")["rmse"]["blind"]
    assert len(areas) == 23
    assert (areas["rmse"] ** 2).mean() == pytest.approx(rmse**2)


def test_failures_skips_and_limits_are_reported(finished):
    folder, done = finished
    failures = pd.read_csv(folder / "study-evaluation" / "failures.csv")
    assert failures[["method", "state"]].to_numpy().tolist() == [["brittle", "AA"]] * 8
    assert "8 of the fits of 'brittle' failed" in done.stderr
    assert "'brittle' is ruled out: 50% of its fits failed" in done.stdout
    assert "'given' is skipped: its direct estimates come from area columns" in done.stdout
    assert "noisier than the real areas" in done.stdout


def test_python_with_more_workers_writes_the_same_files(finished):
    folder = finished[0]
    result = evaluate(folder / "study.toml", folder / "again", repetitions=8, workers=2)
    files = [f for f in (folder / "study-evaluation").iterdir() if f.suffix in (".csv", ".html")]
    assert len(files) == 7
    for file in files:
        assert (result.folder / file.name).read_bytes() == file.read_bytes(), file.name
    assert list(result.skipped) == ["given"]
    assert result.verdicts["quantity"].tolist() == ["mean of forest", "shares of forest"]
    assert result.areas["category"].unique().tolist() == ["", "1", "0"]


def test_the_page_draws_offline_and_names_stay_text(finished):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs `chromium` on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        faults = []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto((finished[0] / "study-evaluation" / "evaluation.html").as_uri())
        page.select_option("#quantity-2 [name=category]", "0")
        page.select_option("#quantity-1 [name=measure]", "size")
        assert page.locator(".charts svg").count() == 12
        assert HOSTILE in page.locator("#quantity-1 svg").first.text_content()
        assert page.locator("main b").count() == 0
    assert not faults


def test_a_study_with_no_sample_to_draw_from_is_refused(tmp_path):
    write_study(tmp_path, GIVEN)
    with pytest.raises(InputError, match="no sample feeds given"):
        evaluate(tmp_path / "study.toml")


def test_a_users_own_files_are_not_overwritten(tmp_path):
    (tmp_path / "areas.csv").write_text("mine")
    done = acreage("evaluate", tmp_path / "study.toml", "--out", tmp_path)
    assert done.returncode == 2
    assert "areas.csv would be overwritten" in done.stderr
    assert (tmp_path / "areas.csv").read_text() == "mine"
