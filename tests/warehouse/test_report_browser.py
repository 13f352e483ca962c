"""The report in a real browser that has no network."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.warehouse.synthetic_release import AREAS_A_STATE, HOSTILE, synthetic_release
from warehouse._report.page import write_report

NOTES = [
    {
        "analysis": HOSTILE[0], "state": state, "code": "residual_outlier",
        "level": "warning" if state == "O'Brien" else "info", "message": f"Checked {state} <!--.",
    }
    for state in HOSTILE
]  # fmt: skip


@pytest.fixture(scope="module")
def browser():
    stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        stop("the browser tests need `chromium` on PATH")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        stop("the browser tests need the package `playwright`")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a release's report. Any console message, script error or request fails the test."""
    context = browser.new_context(offline=True, viewport={"width": 1200, "height": 900})
    path, faults = tmp_path / "report.html", []

    def open_report(release):
        write_report(release, path)
        page = context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", lambda r: r.url == path.as_uri() or faults.append(r.url))
        page.goto(path.as_uri())
        return page

    yield open_report
    context.close()
    assert faults == []


def expect(locator):
    from playwright.sync_api import expect

    return expect(locator)


def panel(page, name, analysis=1):
    found = page.locator(f"#analysis-{analysis} [data-panel={name}]")
    found.scroll_into_view_if_needed()
    page.wait_for_selector(f"#analysis-{analysis} [data-panel={name}][data-drawn]")
    return found


def draw_everything(page):
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("[data-panel]:not([data-drawn])").count() == 0
    text = page.locator("main").text_content()
    assert not [word for word in ("NaN", "undefined", "Infinity", "null") if word in text]
    return " ".join(text.split())


def test_the_state_filter_narrows_maps_table_and_checks(opened):
    page = opened(synthetic_release(HOSTILE[:1], notes=NOTES))
    expect(panel(page, "maps").locator(".area")).to_have_count(2 * len(HOSTILE) * AREAS_A_STATE)
    expect(panel(page, "findings")).to_contain_text("1 of 5 states")
    page.select_option("#state", "</script>")
    expect(panel(page, "maps").locator(".area")).to_have_count(2 * AREAS_A_STATE)
    expect(panel(page, "estimates").locator("tbody td:nth-child(3)")).to_have_text(
        ["</script>"] * AREAS_A_STATE
    )
    expect(panel(page, "findings")).to_contain_text("Checked </script> <!--.")
    expect(panel(page, "findings")).to_contain_text("No check gave a warning.")


def test_hover_shows_the_area_in_the_chosen_category(opened):
    release = synthetic_release(HOSTILE[:1])
    page = opened(release)
    panel(page, "maps")
    page.select_option("[data-control=category]", "O'Brien")
    row = release.estimates.set_index(["area", "category"]).loc["00001", "O'Brien"]
    expect(panel(page, "estimates")).to_contain_text(f"{row['estimate']:,.0f}")
    panel(page, "maps").locator(".area").nth(1).hover()
    tip = page.locator("#tip")
    expect(tip).to_contain_text("<b>x</b> (00001)")
    expect(tip).to_contain_text(f"Estimate {row['estimate']:,.0f} ({row['lower']:,.0f} to ")
    panel(page, "agreement").locator("circle").nth(4).hover(force=True)
    expect(tip).to_contain_text("Doña Ana (00004)")


def test_the_cv_map_agrees_with_the_flags_at_their_bounds(opened):
    release = synthetic_release(HOSTILE[:1], HOSTILE[:1])
    cvs = np.repeat([0.1, 0.165, 0.166, 0.333, 0.334, 2, 2, 2], len(HOSTILE))
    page = opened(replace(release, estimates=release.estimates.assign(cv=cvs)))
    areas = panel(page, "maps").locator("svg").nth(1).locator(".area")
    fills = areas.evaluate_all("paths => paths.map(path => path.getAttribute('fill'))")
    assert [fills.index(fill) for fill in fills] == [0, 0, 2, 2, 4, 4, 4, 4]


def test_the_table_searches_sorts_and_pages(opened):
    release = synthetic_release(HOSTILE[:1])
    table = panel(opened(release), "estimates")
    expect(table.locator("output")).to_have_text("Rows 1 to 15 of 40")
    table.get_by_role("button", name="Next").click()
    expect(table.locator("tbody td").first).to_have_text("00015")
    table.get_by_role("searchbox").fill("BOONE dona")
    expect(table.locator("tbody td:first-child")).to_have_text(["00038"])
    table.get_by_role("searchbox").fill("nowhere")
    expect(table.locator("output")).to_have_text("No row matches")
    table.get_by_role("searchbox").fill("")
    table.get_by_label("All categories").check()
    expect(table.locator("output")).to_have_text("Rows 1 to 15 of 200")
    for _ in range(2):
        table.get_by_role("button", name="Direct").first.click()
    largest = release.estimates["direct"].max()
    expect(table.locator("tbody tr").first).to_contain_text(f"{largest:,.0f}")


def test_hostile_labels_stay_text_everywhere(opened):
    page = opened(synthetic_release(notes=NOTES))
    draw_everything(page)
    assert page.title().startswith("<b>x</b> & Doña Ana")
    assert page.locator(".analysis h2").all_text_contents() == HOSTILE
    assert page.locator("#state option").all_text_contents()[1:] == HOSTILE
    assert page.locator("#analysis-1 .heading option").all_text_contents() == HOSTILE
    names = panel(page, "estimates").locator("tbody td:nth-child(2)").all_text_contents()
    assert names[:5] == HOSTILE
    assert set(HOSTILE) <= set(panel(page, "intervals").locator("text").all_text_contents())
    assert page.locator("b:text-is('x')").count() == 0


def test_withheld_rows_show_as_withheld(opened):
    page = opened(synthetic_release(HOSTILE[:1], withhold=True))
    maps = panel(page, "maps")
    expect(maps.locator("svg").first.locator(".area[fill^=url]")).to_have_count(len(HOSTILE))
    maps.locator(".area").nth(AREAS_A_STATE - 1).hover()
    expect(page.locator("#tip")).to_contain_text("Estimate withheld")
    table = panel(page, "estimates")
    table.get_by_role("searchbox").fill("withheld")
    expect(table.locator("tbody td:text-is('withheld')")).to_have_count(len(HOSTILE))


def test_readings_state_the_figures_of_the_release(opened):
    release = synthetic_release(HOSTILE[:1])
    text = draw_everything(opened(release))
    residuals = release.extra["residuals"].query("category == '=1+1'")["residual"].dropna()
    assert f"Here {(residuals.abs() > 1.96).sum()} of 35 " in text
    assert f"here it is {np.sqrt((residuals**2).mean()):.2f}." in text
    assert "It moved the median area by 2.0%" in text
    assert "Direct20.0%0.0%71.4%" in text


def test_printing_draws_the_panels_never_scrolled_to(opened):
    page = opened(synthetic_release(HOSTILE[:2]))
    assert page.locator("#analysis-2 svg").count() == 0
    assert page.pdf().startswith(b"%PDF")
    assert page.locator("#analysis-2 svg").count() == page.locator("#analysis-1 svg").count() == 9


def test_one_state_prints_its_whole_table(opened):
    page = opened(synthetic_release(HOSTILE[:1]))
    page.select_option("#state", "O'Brien")
    table = panel(page, "estimates")
    table.get_by_label("All categories").check()
    expect(table.locator("tbody tr")).to_have_count(15)
    draw_everything(page)
    expect(table.locator("tbody tr")).to_have_count(len(HOSTILE) * AREAS_A_STATE)


def test_convergence_shows_the_worst_chains_and_their_warning(opened):
    about = {"analysis": "a", "level": "info"}
    notes = [
        about | {"state": state, "code": code, "value": value}
        for number, state in enumerate(HOSTILE)
        for code, value in (("rhat", 1 + number / 100), ("ess", 900 - 200 * number))
    ]
    notes.append(about | {"state": "Doña Ana", "code": "not_converged", "level": "warning"})
    page = opened(synthetic_release(["a"], notes=notes))
    convergence = panel(page, "convergence")
    expect(convergence).to_contain_text("is 1.0400 and the smallest effective sample size 100.")
    expect(convergence).to_contain_text("See the warnings below: Not converged.")
    expect(convergence.locator("circle")).to_have_count(len(HOSTILE))
    page.select_option("#state", "=1+1")
    expect(convergence).to_contain_text("No fit reported trouble converging.")


def test_a_compared_estimator_that_is_the_published_one_is_drawn_once(opened):
    release = synthetic_release(["a"])
    same = release.estimates[["analysis", "state", "area", "category", "estimate", "se"]]
    comparison = pd.concat([release.extra["comparison"], same.assign(estimator="eblup")])
    page = opened(replace(release, extra={"comparison": comparison}))
    expect(panel(page, "precision").locator("td:first-child")).to_have_text(
        ["Direct", "<b>x</b>", "Before benchmarking", "Published (eblup)"]
    )


def test_many_analyses_are_reached_by_a_menu(opened):
    page = opened(synthetic_release([f"a long name, number {i}" for i in range(4)], HOSTILE[:1]))
    page.select_option("#contents", label="a long name, number 2")
    expect(page.locator("#analysis-3 .map").first).to_be_in_viewport()


@pytest.mark.parametrize("value", [np.nan, 0.0, -5.0])
def test_degenerate_figures_and_no_shapes_draw_without_error(opened, value):
    release = synthetic_release(HOSTILE[:2], HOSTILE[:1])
    rows = release.estimates.query("analysis == '=1+1'")
    rows = rows.assign(**dict.fromkeys(rows.select_dtypes(float), value))
    page = opened(replace(release, estimates=rows, shapes={}, extra={}))
    text = draw_everything(page)
    assert "these areas have no shapes" in text
    assert "This release has no estimate from the analysis." in text
    expect(page.locator("#state")).to_be_hidden()
