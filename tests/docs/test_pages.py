"""The pages' links lead somewhere, and their examples run."""

import re
import shutil
import tomllib
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from click.testing import CliRunner
from markdown_blocks import ROOT, code_blocks, run_blocks
from markdown_it import MarkdownIt

import seqcal
from seqcal.app.cli import main
from seqcal.building import defaults

PAGES = [
    p.relative_to(ROOT).as_posix() for p in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
]
RUN_ELSEWHERE = {
    "CONTRIBUTING.md": "docs/test_extending.py",
    "docs/building-file.md": "building/test_file.py",
    "docs/extending.md": "docs/test_extending.py",
    "docs/heat.md": "docs/test_heat_tutorial.py",
    "docs/live.md": "app/estimator/test_live.py",
    "docs/samplers.md": "app/test_comparison.py",
    "docs/your-own-building.md": "docs/test_tutorial.py",
}
OFFICE = '[zones.office]\nvolume = 50\nsensors = { co2 = "co2" }\n'


def parse(path):
    return MarkdownIt().enable("table").parse(path.read_text(encoding="utf-8"))


def anchors(path):
    """Name the headings as GitHub does."""
    tokens = parse(path)
    titles = (tokens[i + 1].content for i, t in enumerate(tokens) if t.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(path):
    children = (child for token in parse(path) for child in token.children or ())
    for link in filter(None, (c.attrs.get("href") or c.attrs.get("src") for c in children)):
        if not re.match(r"\w+:", link):
            file, _, anchor = unquote(link).partition("#")
            target = path.parent / file if file else path
            if not target.exists() or (anchor and anchor not in anchors(target)):
                yield link


def pages_with(language):
    return [
        page
        for page in PAGES
        if page not in RUN_ELSEWHERE and any(t.info == language for t in parse(ROOT / page))
    ]


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    assert list(broken_links(ROOT / page)) == []


def test_a_broken_link_is_found(tmp_path):
    text = "# A `b`, c\n[1](#a-b-c) [2](#a) [3](page.md#a-b-c) ![4](gone.png) `[5](code)`"
    (tmp_path / "page.md").write_text(text)
    assert list(broken_links(tmp_path / "page.md")) == ["#a", "gone.png"]


def test_the_pages_left_out_here_are_run_elsewhere():
    for page, test in RUN_ELSEWHERE.items():
        assert Path(page).name in (ROOT / "tests" / test).read_text(encoding="utf-8"), page


def co2_log(rows=40):
    return "time,co2\n" + "".join(f"{60 * k},{500 + 3 * k + k * k % 7}\n" for k in range(rows))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def batch_example(page):
    Path("buildings").mkdir()
    Path("buildings/log.csv").write_text(co2_log())
    Path("buildings/office.toml").write_text(f'[data]\nfiles = ["log.csv"]\n{OFFICE}')
    assert run_blocks(page)["summary"]["status"].tolist() == ["done"]


def logs_example(page):
    times = pd.date_range("2025-03-18 08:00", periods=3, freq="5min", name="time")
    pd.DataFrame({"co2": [500, 510, 520]}, times).to_csv("hall.csv")
    pd.DataFrame({"Temp (°F)": [50, 59, 68]}, times).to_excel("outdoor.xlsx")
    table = run_blocks(page)["log"].table
    assert table.iloc[-1].tolist() == pytest.approx([520, 20])
    assert str(table.index.tz) == "Europe/Paris"


def calibration_example(page):
    zones = {name: seqcal.Zone(50, sensors={"co2": name}) for name in ("office", "hall")}
    Path("log.csv").write_text(
        "time,office,hall\n" + "".join(f"{60 * k},440,410\n" for k in range(20))
    )
    building = seqcal.Building(zones=zones, ambient=seqcal.Boundary(co2=420))
    variables = {"seqcal": seqcal, "building": building, "readings": "log.csv"}
    for block in code_blocks(page):
        exec(block, variables)
    assert variables["building"].zones["office"].offset == pytest.approx({"co2": 20})


def results_example(page):
    scenario = seqcal.get_scenario("eight-zone-wide")
    estimator = seqcal.Estimator(scenario.building, sampler="ekf", windows=seqcal.Sliding(4, 2))
    estimator.run(scenario.simulate().iloc[:22], "seqcal-out", about={"simulated": True})
    run_blocks(page)
    assert all(Path(name).is_file() for name in ("again.html", "copy/run.json", "move.png"))


def answers_example(page):
    shutil.copytree(ROOT / "examples", "examples")
    found = run_blocks(page)["result"].answers()["rooms"]["class"]
    assert found["verdict"]["result"] == "fails"
    for regime, simulated in zip(found["regimes"], [1.2, 7], strict=True):
        assert regime["air_changes"]["median"] == pytest.approx(simulated, rel=0.15)
    export = Path("examples/simulated_classroom.csv").read_text(encoding="utf-8")
    assert export.startswith(code_blocks("README.md", "csv")[0])


@pytest.mark.slow
def test_the_survey_of_the_school_is_as_its_page_says():
    page = "docs/survey.md"
    shutil.copytree(ROOT / "examples", "examples")
    assert code_blocks(page, "csv") == [Path("examples/simulated_school/rooms.csv").read_text()]
    draft, survey = (block.partition(">")[0].split()[1:] for block in code_blocks(page, "sh"))
    assert CliRunner().invoke(main, draft).stdout.count("\n") == 6
    assert CliRunner().invoke(main, survey).exit_code == 0
    table = pd.read_csv("seqcal-survey/survey.csv", index_col="room")
    verdicts = {
        "Year 2": "fails",
        "Music room": "fails",
        "Staff room": "unclear",
        "Year 4": "meets",
    }
    assert table["verdict"][:4].to_dict() == verdicts
    assert table.loc["Year 4", "air_changes_ratio"] == pytest.approx(3.3, rel=0.15)
    assert table["saving_kwh"].notna().all()


def fit_example(page):
    shutil.copytree(ROOT / "examples", "examples")
    result = run_blocks(page)["result"]
    assert result.tracks["time"].max() < result.forecasts["time"].min()
    assert result.answers()["validation"]["co2"]["share_held"] > 0.85


# These examples start from the reader's own files. Any other page's must run as it stands.
WITH_FILES = {
    "docs/answers.md": answers_example,
    "docs/batch.md": batch_example,
    "docs/fit.md": fit_example,
    "docs/logs.md": logs_example,
    "docs/paper.md": calibration_example,
    "docs/results.md": results_example,
}


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page):
    WITH_FILES.get(page, run_blocks)(page)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_toml_examples_load(page):
    """Each is a building file, or part of one."""
    for block in code_blocks(page, "toml"):
        whole = block if "zones" in tomllib.loads(block) else f"{block}\n{OFFICE}"
        Path("building.toml").write_text(whole, encoding="utf-8")
        assert seqcal.Estimator(seqcal.load_building("building.toml")).model.parameters


def spelled(prior, scale=1.0, power=1):
    if isinstance(prior, seqcal.LogNormal):
        return f"{scale * prior.median**power:g} ×/÷ {prior.factor:g}"
    return f"{prior.mean:g} ± {prior.sd:g}"


def test_the_table_of_defaults_gives_the_values_in_use():
    def jumps(of):
        return f"Every {of.every / 3600:g} h" + f"; to zero {of.zero:.0%}" * (of.zero > 0)

    expected = {
        "CO2 from one person": spelled(defaults.PERSON_CO2, 1e6),
        "Heat from one person": f"{defaults.PERSON_HEAT:g} W",
        "Occupancy, with `seats`": f"0 ± {defaults.occupancy(1000, 100).sd / 100:g} × seats",
        "Occupancy, without": f"0 ± *V*/{1200 / defaults.occupancy(1200, None).sd:g}",
        "Outdoor CO2": spelled(defaults.AMBIENT["co2"]),
        "Outdoor temperature": spelled(defaults.AMBIENT["temperature"]),
        "Exchange": spelled(defaults.exchange(3600)),
        "Leakage, ventilated": spelled(defaults.leakage(3600)),
        "Ventilation": spelled(defaults.ventilation(3600)),
        "Net airflow": spelled(defaults.airflow(3600)),
        "Capacitance, beside a mass": spelled(defaults.capacitance(1, True), 1e-3),
        "Capacitance, alone": spelled(defaults.capacitance(1, False), 1e-3),
        "Capacitance of a mass": spelled(defaults.mass_capacitance(1), 1e-3),
        "Conductance to a boundary": spelled(defaults.outer_resistance(1), power=-1),
        "Conductance between zones": spelled(defaults.inner_resistance(1), power=-1),
        "Conductance to a mass": spelled(defaults.mass_resistance(1), power=-1),
        "Unlogged heat": spelled(defaults.unlogged_heat(1)),
        "CO2 noise": spelled(defaults.NOISE["co2"]),
        "Temperature noise": spelled(defaults.NOISE["temperature"]),
        "Least noise": "{co2:g} ppm and {temperature:g} K".format(**defaults.NOISE_FLOOR),
        "Recalibration": spelled(defaults.RECALIBRATION["co2"]),
        "CO2 process noise": spelled(defaults.PROCESS_NOISE["co2"]),
        "Temperature process noise": spelled(defaults.PROCESS_NOISE["temperature"]),
        "The same, undescribed": spelled(defaults.UNDESCRIBED_HEAT),
        "Mixing": spelled(defaults.MIXING["co2"]),
        "Occupancy jumps": jumps(defaults.OCCUPANCY_JUMPS),
        "Airflow jumps": jumps(defaults.AIRFLOW_JUMPS),
        "Exchange jumps": jumps(defaults.EXCHANGE_JUMPS),
        "Unlogged heat jumps": jumps(defaults.heat_jumps(False)),
        "The same, described": jumps(defaults.heat_jumps(True)),
        "Drift of a boundary": "{co2:g} ppm and {temperature:g} K".format(**defaults.AMBIENT_DRIFT),
    }
    page = (ROOT / "docs" / "defaults.md").read_text(encoding="utf-8")
    cells = dict(re.findall(r"^\| (.*?) \| (.*?) \|", page, re.MULTILINE))
    assert {
        row: text
        for row, text in expected.items()
        if not re.match(rf"{re.escape(text)}(?![\d.])", cells[row])
    } == {}
