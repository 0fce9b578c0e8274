"""A run's detail in report.html, in headless Chromium."""

import numpy as np
import pytest
from report.made_up import HOSTILE, made_up, tank_run, troubled

from seqcal.report import payload
from seqcal.report.page import asset
from seqcal.report.payload import PackedArray, pack
from seqcal.report.run_details import RunDetails


def test_controls_work_and_names_stay_text(opened):
    run = troubled(zones=HOSTILE)
    run.about.update(name=HOSTILE[0], notes=[HOSTILE[0]])
    run.windows.loc[7, "warnings"] = HOSTILE[0]
    with opened(run, detail=True) as page:
        assert page.locator("#zone option").all_text_contents() == HOSTILE
        assert page.inner_text("h1") == page.inner_text("#warnings") == HOSTILE[0]
        assert page.locator("script").count() == 2
        order = [page.locator(s).bounding_box()["y"] for s in ("#verdicts", "#who", "#explorer")]
        assert order == sorted(order)

        page.select_option("#zone", index=1)
        page.click("#zone-back")
        assert page.inner_text("#fits figcaption") == f"CO2 in {HOSTILE[0]} (ppm)"
        assert page.inner_text("#verdict") == "Window 7, 70 min to 109 min. Converged."
        before = page.inner_html("#fits")
        page.click("#window-back")
        assert page.inner_text("#verdict").startswith("Window 6,")
        assert page.inner_html("#fits") != before
        page.click("text=Show window 3")
        assert page.inner_text("#verdict") == "Window 3, 30 min to 69 min. NOT CONVERGED."
        assert "2 people (1.8 to 2.2)" in page.inner_text("#priors")
        page.press("#window", "ArrowRight")
        assert "2 people (1.8 to 2.2, hardly informed)" in page.inner_text("#priors")
        assert "?" in page.locator("#network text").all_text_contents()

        width = page.locator("#timeline").bounding_box()["width"]
        page.click("#timeline", position={"x": width - 20, "y": 30})
        assert page.input_value("#zone") == HOSTILE[1]
        assert page.inner_text("#verdict").startswith("Window 7,")
        page.select_option("#shade", "occupied")
        assert page.inner_text("#shade-top") == "100%"

        details = RunDetails.of(run)
        for threshold in (1000, 761.5, 910, 2000):
            page.fill("#threshold", str(threshold))
            expected = details.co2_forecast.lines(details.timeline, threshold)
            assert page.locator("#outlook li").all_text_contents() == expected
        page.fill("#threshold", "")
        assert "2000 ppm" in page.inner_text("#outlook")


def test_times_are_the_buildings_own_and_no_line_crosses_a_gap(opened):
    # Oslo's clocks go forward in the gap; the browser is in Tokyo.
    run = made_up(["office"], start="2024-03-30 08:00", zone="Europe/Oslo", gap_before=4)
    with opened(run, detail=True) as page:
        assert "2024-03-31 11:10 to 2024-03-31 11:49" in page.inner_text("#verdict")
        page.fill("#window", "0")
        assert "2024-03-30 09:00 to 2024-03-30 09:39" in page.inner_text("#verdict")
        assert page.get_attribute("#tracks .band", "d").count("M") == 2


def test_a_large_run_is_thinned_and_says_so(opened, monkeypatch):
    monkeypatch.setattr(payload, "_CURVE_BUDGET", 20_000)
    monkeypatch.setattr(payload, "_TRACK_BUDGET", 8_000)
    with opened(
        troubled(zones=[f"room {i}" for i in range(30)], windows=60, size=8), detail=True
    ) as page:
        assert "steps through 8 of the 60 windows" in page.inner_text("#thinned")
        page.click("text=Show window 5")  # kept because it misfits
        assert page.inner_text("#verdict").startswith("Window 5,")
        page.select_option("#zone", "room 29")
        assert page.inner_text("#network figcaption") == "Air paths of room 29"


def test_one_window(opened):
    with opened(made_up(["A"], 1), detail=True) as page:
        assert page.is_disabled("#window-back")
        assert page.is_disabled("#window-next")
        assert page.locator("#tracks .band").first.bounding_box()["width"] > 0


def test_a_model_that_is_no_building(opened):
    with opened(tank_run()[0]) as page:
        assert page.locator("#verdicts, #who, #co2, #network svg").count() == 0
        assert page.inner_text("#fits figcaption") == "Pressure in tank (Pa)"
        assert "level" in page.inner_text("#latest")


def test_the_browser_unpacks_what_was_packed(browser):
    rng = np.random.default_rng(0)
    values = rng.normal([[0], [101325], [-1e-7], [0]], [[1], [5], [1e-9], [1]], (4, 50))
    values[0, :3], values[3] = (0, np.nan, np.inf), np.nan
    page = browser.new_page()
    page.set_content(f'<p id="data">{pack({"block": PackedArray(values)})}</p>')
    script = (
        f"async () => {{ {asset('data.js')}; return [0, 1, 2, 3].map(i => data.block.row(i)) }}"
    )
    found = np.array(page.evaluate(script), dtype=float)
    assert found[0, 0] == 0
    assert (np.isnan(found) == ~np.isfinite(values)).all()
    for got, wanted in zip(found[:3, 3:], values[:3, 3:], strict=True):
        assert got == pytest.approx(wanted, rel=0, abs=np.ptp(wanted) / 2**10)
