"""The answers in report.html, in headless Chromium."""

import pytest
from known_fit import known_fit, known_tracks
from report.made_up import HOSTILE

from seqcal.answers.summary import Answers
from seqcal.answers.what_if import what_if
from seqcal.report import sentences

PHONE = 360


def pieces(page, selector):
    return page.locator(f".room:visible {selector}").first.get_attribute("d").count("M")


def span(page):
    return page.inner_text(".room:visible .span")


@pytest.mark.parametrize("standard", ["en16798-ii", "ashrae62.1-classroom"])
def test_the_pages_what_ifs_are_pythons(opened, standard):
    result = known_fit(known_tracks(spread=1.3), person_co2=5.13e-6)
    answers = Answers.of(result, standard)

    def lines(**question):
        found = what_if(answers, **question)
        return sentences.gathering(found.gathering, found.people, found.minutes, answers.standard)

    with opened(result, standard=standard, width=PHONE) as page:
        assert page.locator(".gathering li").all_text_contents() == lines()
        replay = sentences.replay(what_if(answers).replay, answers.rooms[0])
        assert page.inner_text(".replay") == replay
        page.select_option("[name=regime]", label="Another rate")
        for people, air, minutes in [
            (1, 3, 45),
            (12, 0, 20),
            (45, 1.1, 90),
            (15, 2.3, 300),
            (90, 5, 60),
        ]:
            for name, value in {"people": people, "air": air, "minutes": minutes}.items():
                page.fill(f"[name={name}]", str(value))
            expected = lines(people=people, air_changes=air, duration=f"{minutes}min")
            assert page.locator(".gathering li").all_text_contents() == expected
        page.fill("[name=people]", "-2")
        assert page.inner_text(".gathering").startswith("People: ")


def test_the_replayed_line_peaks_where_python_says(opened):
    result = known_fit()
    with opened(result) as page:
        page.select_option("[name=extra]", "2.0")
        read, replayed, nought = page.evaluate(
            """[".line:not(.limit, .replayed)", ".line.replayed", ".grid"].map(
                (style) => document.querySelector(`.panels ${style}`).getBBox().y)"""
        )
    peak = result.answers()["rooms"]["room"]["co2_peak"] * (nought - replayed) / (nought - read)
    assert peak == pytest.approx(
        result.what_if(extra_air=2)["replay"]["co2_peak"]["mean"], rel=0.01
    )


@pytest.mark.slow
def test_a_year_zooms_by_keyboard_and_by_mouse_and_no_line_crosses_its_gap(opened):
    tracks = known_tracks(hours=(0, 24 * 365), step=30, noise=8).drop(range(5000, 7000))
    with opened(known_fit(tracks)) as page:
        assert page.inner_text("main section >> nth=0").count("room fails EN 16798-1") == 1
        assert pieces(page, ".line:not(.limit, .replayed)") == pieces(page, ".band") == 2
        assert span(page).startswith("2026-03-02 00:00 to 2027-03-02 00:00")
        for key in ("Tab", "Tab", "Enter"):
            page.keyboard.press(key)
        assert span(page).startswith("2026-06-01 06:00 to 2026-11-30 18:00")
        page.press("[data-zoom=peak]", "Space")
        day = span(page)[:10]
        assert span(page).startswith(f"{day} 00:00 to")
        box = page.locator(".panels svg").first.bounding_box()
        page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 20)
        page.mouse.up()
        assert span(page).startswith(f"{day} 09:")


def test_many_rooms_keep_their_names_as_text_and_are_all_printed(opened):
    names = [*HOSTILE, "a very long name without a break " + "x" * 60]
    rooms = [known_tracks(air=0.5 + i, zone=name, step=15) for i, name in enumerate(names)]
    with opened(known_fit(*rooms[::-1], name=HOSTILE[0]), width=PHONE) as page:
        assert page.locator("script").count() == 2
        assert page.locator("#room option").all_text_contents() == names
        assert page.locator(".room:visible").count() == 1
        page.press("[data-room='6']", "Enter")
        assert page.inner_text(".room:visible h2 >> nth=0") == f"Over time in {names[6]}"
        page.press("#room", "ArrowUp")
        assert page.inner_text(".room:visible h2 >> nth=0") == f"Over time in {names[5]}"
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        page.emulate_media(media="print")
        assert page.locator(".panels svg:visible").count() == 3 * len(names)
        assert page.locator("button:visible, input:visible, #detail:visible").count() == 0
