"""Follow docs/your-own-building.md, on logs that are simulated here without seqcal's model."""

import contextlib
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from markdown_blocks import code_blocks, run_blocks

import seqcal
from seqcal.app.cli import main

PAGE = "docs/your-own-building.md"
DAY = pd.Timestamp("2025-03-18")


def people(hour):
    return 6 * ((hour > 9) & (hour <= 10.5)) + 3 * ((hour > 13) & (hour <= 14.5))


def simulate_logs():
    """Write the page's two logs: nine hours, by Euler steps of five seconds."""
    rng, rows = np.random.default_rng(0), []
    co2, office, air, mass = 430.0, 900.0, 20.0, 20.0
    for hour in 7 + np.arange(108) / 12:
        damper, valve = 60 if 10 <= hour < 12 else 40, 50 if hour < 12 else 20
        outdoor, sun = round(2 + hour / 2, 1), round(300 * np.sin(np.pi * (hour - 7) / 11))
        rows.append([hour, co2, air, damper, outdoor, sun, valve, 18, office])
        present, fan, leak = people(hour + 0.01), 0.0009 * damper, 0.006
        for _ in range(60):
            stored = 600 * (air - mass)
            lost = (40 + 1200 * leak) * (air - outdoor) + 1200 * fan * (air - 18)
            air += 5 * (75 * present + 1.2 * sun + 12 * valve - stored - lost) / 6e5
            mass += 5 * stored / 7e6
            co2 += 5 * (5 * present - (fan + leak) * (co2 - 430)) / 120
            office -= 5 * leak / 2 * (office - 430) / 60
    sensors, plant = ["CO2 (ppm)", "Temperature (°C)"], ["damper", "outdoor", "sun", "valve"]
    table = pd.DataFrame(rows, columns=["hour", *sensors, *plant, "supply", "office_co2"])
    table.index = (DAY + pd.to_timedelta(table.pop("hour"), unit="h")).dt.round("min")
    for column in ("CO2 (ppm)", "office_co2"):
        table[column] = (table[column] + rng.normal(0, 8, len(table))).round().astype(int)
    table[sensors[1]] = (table[sensors[1]] + rng.normal(0, 0.04, len(table))).round(1)
    options = {"index_label": "Time", "date_format": "%Y-%m-%d %H:%M"}
    table[sensors].to_csv("logger.csv", **options)
    table.drop(columns=sensors).to_csv("plant.csv", **options)


def shell(line):
    command, _, file = line.partition(">")
    program, *arguments = shlex.split(command)
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert (program, result.exit_code) == ("seqcal", 0), result.output
    if file:
        Path(file.strip()).write_text(result.stdout, encoding="utf-8")
    return result.stdout


def edit(block):
    """Put a block into building.toml as the page tells its reader to."""
    path = Path("building.toml")
    tables = re.split(r"^(?=\[)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    for new in re.split(r"^(?=\[)", block, flags=re.MULTILINE)[1:]:
        header, _, keys = new.partition("\n")
        at = next((i for i, old in enumerate(tables) if old.startswith(header)), None)
        if at is None or header == "[[walls]]":
            tables.append(f"\n{new}")
            continue
        for key in re.findall(r"^\w+ =", keys, re.MULTILINE):
            tables[at] = re.sub(rf"^{key}.*\n", "", tables[at], flags=re.MULTILINE)
        tables[at] += keys
    path.write_text("".join(tables), encoding="utf-8")


def assert_follows_the_people(run):
    track = run.track("occupancy[room]")
    truth = people((track.index - DAY) / pd.Timedelta("1h"))
    # What one person gives off is known to 20%, and a new room may be aired in a way not yet seen.
    np.testing.assert_allclose(track["mean"], truth, atol=2)
    assert (track["lower"] <= truth).all()
    assert (truth <= track["upper"]).all()
    assert {0, 3} <= set(truth)


@pytest.mark.slow
def test_the_tutorial_from_top_to_bottom(tmp_path):
    init, first_run, second_run = code_blocks(PAGE, "sh")
    volume, *refinements = code_blocks(PAGE, "toml")
    with contextlib.chdir(tmp_path):
        simulate_logs()
        assert Path("logger.csv").read_text("utf-8").startswith(code_blocks(PAGE, "csv")[0])

        shell(init)
        edit(volume)
        summary = shell(first_run)
        assert "report.html" in summary
        first = seqcal.Run.load("results")
        assert_follows_the_people(first)

        for block in refinements:  # the reader may stop after any of them
            edit(block)
            seqcal.Estimator(seqcal.load_building("building.toml"))
        shell(second_run)
        assert seqcal.Run.load("results/previous").estimates.equals(first.estimates)
        second = seqcal.Run.load("results")
        assert_follows_the_people(second)
        for name, truth in {"exchange_gain[supply--room]": 0.0009, "shared[leak]": 0.006}.items():
            last = second.track(name).iloc[-1]
            assert last["mean"] == pytest.approx(truth, abs=0.1 * truth + last["sd"])
            assert last["informed"]

        variables = run_blocks(PAGE)
        assert_follows_the_people(variables["run"])
        assert set(variables["refined"].rooms["zone"]) == {"room", "office"}
        assert Path("report.html").is_file()
