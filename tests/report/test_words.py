import csv
import os
import re

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from report.made_up import HOSTILE, made_up, tank_run, troubled, uninform

from seqcal import Diagnostic, InputError, Run
from seqcal.app.cli import main
from seqcal.report.phrases import interval
from seqcal.report.run_details import RunDetails
from seqcal.results.migrations import with_tracks_from_windows
from seqcal.results.tables import make_table
from seqcal.util.times import Clock


def said(run):
    return " ".join(run.summary().split())


def with_moves(run, *moves):
    """Let every window that spans a move, (minute, before, after), see it in zone A."""
    rows = [
        {"window": w.window, "before": before, "after": after, "probability": 0.95}
        | dict.fromkeys(["time", "earliest", "latest"], 60.0 * minute)
        | {"zone": "A", "parameter": "occupancy[A]"}
        for minute, before, after in moves
        for w in run.windows.itertuples()
        if w.start < 60 * minute < w.end
    ]
    return run.with_tables(
        changes=make_table("changes", pd.DataFrame(rows).to_dict("list"), Clock())
    )


def detail(run, tmp_path):
    """Return the text of the page, which has the statistician's detail too."""
    run.report(path := tmp_path / "report.html")
    return " ".join(re.sub(r"<[^>]*>", "", path.read_text(encoding="utf-8")).split())


def test_a_run_without_tracks_is_answered_from_its_windows():
    text = said(made_up())
    assert "The readings are simulated" in text
    assert "A 50 to 80 min: about 2 people (probability 90%)" in text
    assert "B 50 to 80 min: about 3 people" in text
    assert "2.4 air changes an hour (1.8 to 3), or " in text
    assert "Its air comes only through other rooms." in text


def test_changes_are_listed_in_the_detail(tmp_path):
    text = detail(with_moves(made_up(), (53, 0.0, 2.0), (84, 2.0, 0.0)), tmp_path)
    assert "53 min: Occupancy of A went from 0 to 2 people (probability 95%)" in text


def test_no_stay_spans_a_gap(tmp_path):
    run = made_up(start="2024-01-08 08:00", gap_before=4)
    assert "A 2024-01-08 08:50 to 09:09: about 2 people" in said(run)
    assert "2024-01-09 08:40 to 09:20: about 2 people" in said(run)
    assert "No window covers 2024-01-08 09:09 to 2024-01-09 08:40" in detail(run, tmp_path)


def test_windows_spaced_out_on_purpose_are_no_gaps(tmp_path):
    assert "Gaps" not in detail(made_up(size=5), tmp_path)
    assert "Gaps" in detail(made_up(size=5, gap_before=4), tmp_path)


def test_what_was_not_informed_is_no_answer(tmp_path):
    run = uninform(with_moves(made_up(), (53, 0.0, 2.0)), "occupancy[A]")
    text = said(uninform(run, "airflow[Atm->A]"))
    assert "whether A meets EN 16798-1 category II: the readings do not tell when" in text
    assert "The log does not show its ventilation." in text
    assert "2 people" not in text
    assert run.answers()["rooms"]["A"]["occupied_hours"] is None
    assert "Occupancy of A rose, by how much is not known" in detail(run, tmp_path)


def test_doubts_name_their_windows_and_come_with_an_alarm_ahead_of_the_answers(tmp_path):
    run = troubled()
    run.windows.loc[[0, 1, 2, 6], "pareto_k"] = 0.9
    run.windows.loc[7, "assumed"] = "Held: damper."
    spikes = Diagnostic("spikes", "Left out spikes in co2_B.", window=7)
    run = evolve(run, diagnostics=[*run.diagnostics, spikes])
    text = said(run)
    assert text.index("Do not rely on this yet. Not converged") < text.index("Verdict")
    assert "The model misfits the readings in 1 of 8 time windows" in text
    assert not any(word in text for word in ("Pareto", "R-hat", "leakage", "Nothing stands out"))
    text = detail(run, tmp_path)
    assert "did not converge in 1 of 8 windows (no. 3)" in text
    assert "readings of co2_A in 1 of 8 windows (no. 5)" in text
    assert "rough in 4 of 8 windows (no. 0–2, 6)" in text
    assert "(no. 7): Left out spikes in co2_B." in text
    assert text.count("Held: damper.") == 2  # beside the forecast, and among the doubts


@pytest.mark.parametrize(
    ("threshold", "expected"),
    [  # 500 + 2 minutes, from minute 109 to 149, with a band of 21
        (700, "A is above 700 ppm (718 ppm), and is forecast to stay above it until 149 min."),
        (761, "A is forecast to pass 761 ppm at 131 min, possibly from 121 min."),
        (810, "Until 149 min, A is forecast below 810 ppm, but could pass it from 145 min."),
        (1000, "A is forecast to stay below 1000 ppm until 149 min."),
    ],
)
def test_co2_crossings(threshold, expected):
    details = RunDetails.of(made_up(["A"]))
    assert details.co2_forecast.lines(details.timeline, threshold) == [expected]


def test_without_co2_there_are_parameters_and_no_verdicts():
    run = made_up()
    run.about["units"] = {"temperature": "°C"}
    run = run.with_tables(reconstructions=run.reconstructions.query("quantity != 'co2'"))
    run = with_tracks_from_windows(run)
    text = said(run)
    assert "Estimates in the last window" in text
    assert not any(words in text for words in ("Verdict", "a person", "ppm"))
    assert run.answers()["rooms"] == {}
    with pytest.raises(InputError, match="needs a room with CO2"):
        run.what_if()


def test_a_failed_forecast_is_not_called_safe():
    run = made_up(["A"])
    run.forecasts["mean"] = np.nan
    assert RunDetails.of(run).co2() == ["A has no usable forecast."]


def test_a_large_building_fits_the_terminal():
    lines = made_up([f"room {i}" for i in range(200)], 4, size=4).summary().splitlines()
    assert len(lines) < 75
    assert max(map(len, lines)) <= 100


def test_names_stay_text_in_the_terminal_the_notebook_and_the_csv_files(tmp_path):
    run = made_up([*HOSTILE, "\x1b[2Jbell"], 3, size=4)
    assert "\x1b" not in run.summary()
    assert "<script>" not in run._repr_html_()
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in run._repr_html_()
    run.save(tmp_path)
    for name in ("rooms", "forecasts", "reconstructions"):
        with (tmp_path / f"{name}.csv").open(encoding="utf-8-sig") as file:
            cells = {row["zone"] for row in csv.DictReader(file)}
        assert "'=1+1" in cells
        assert not any(cell.startswith("=") for cell in cells)
    assert Run.load(tmp_path).summary() == run.summary()


def test_a_model_that_is_no_building(tmp_path):
    run, estimates = tank_run()
    text = said(run)
    assert "level 10133" in text
    assert not re.search(r"\b(room|CO2|air)\b", text)
    assert "<td>Pa</td>" in run._repr_html_()
    assert "<b>Window 2</b>, 10 s to 29 s" in estimates[-1]._repr_html_()


@pytest.mark.parametrize("finished", [0, 2])
def test_report_command_rebuilds_an_interrupted_run(tmp_path, finished):
    made_up(["A"], 3, start="2024-01-08", zone="Europe/Oslo", size=4).save(tmp_path)
    for name in ("report.html", "tracks.png"):
        (tmp_path / name).unlink()
    lines = (tmp_path / "windows.csv").read_bytes().splitlines(keepends=True)
    os.truncate(tmp_path / "windows.csv", len(b"".join(lines[: 1 + finished])) + 9)
    result = CliRunner().invoke(main, ["report", str(tmp_path)])
    expected = "2024-01-08 01:00 to 01:13" if finished else "No window is finished"
    assert result.exit_code == 0
    assert expected in result.output
    assert expected in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "tracks.png").read_bytes().startswith(b"\x89PNG")


def test_a_wrong_folder_is_one_message(tmp_path):
    result = CliRunner().invoke(main, ["report", str(tmp_path / "none")])
    assert result.exit_code == 2
    assert "not a seqcal output folder" in result.output
    with pytest.raises(InputError, match=r"cannot write .*none"):
        made_up().report(tmp_path / "none" / "report.html")


@given(st.floats(1e-6, 1e6), st.floats(1e-5, 0.9))
def test_an_interval_keeps_its_ends_apart(mean, share):
    lower, upper = mean * (1 - share), mean * (1 + share)
    shown = [float(end) for end in interval(mean, lower, upper)[1].split(" to ")]
    assert shown == pytest.approx([lower, upper], abs=0.3 * (upper - lower))
