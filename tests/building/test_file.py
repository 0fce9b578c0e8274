"""What a building file means."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqcal as sc
from seqcal.building.file import read_building_file

MANUAL = (Path(__file__).parents[2] / "docs" / "building-file.md").read_text(encoding="utf-8")
ROOM = '[zones.office]\nvolume = 50\nsensors = { co2 = "co2" }\n'


def example(page):
    return re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]


def names(building):
    return {parameter.name for parameter in sc.Network(building).parameters}


def simulated_log(building, truth, **inputs):
    """Simulate a building at its priors' medians, but for `truth`."""
    model, times = sc.Network(building), 60.0 * np.arange(40)
    values = {p.name: p.prior.summary_statistics.median for p in model.parameters} | truth
    inputs = {name: np.linspace(*ends, len(times)) for name, ends in inputs.items()}
    noise = {"co2": 3, "temperature": 0.03}
    return sc.Scenario(
        building=building, times=times, truth=values, noise=noise, inputs=inputs
    ).simulate()


def test_the_manuals_example_runs(write, command):
    path = write(example(MANUAL))
    log = simulated_log(sc.load_building(path), {}, outside=(5, 7), sun=(0, 200), fan_m3h=(90, 150))
    log.to_csv(path.parent / "studio.csv")
    result = command("run", "house.toml", "--sampler", "laplace", "--tracking", "paper")
    assert result.exit_code == 0, result.output
    run = sc.Run.load("seqcal-out")
    assert run.windows["end"].tolist() == [29 * 60, 39 * 60]
    assert run.about["name"] == "Studio and stairs"
    assert run.about["notes"] == []
    reported = {"shared[partition]", "heat_gain[studio#2]", "co2[Atm]", "resistance[studio--slab]"}
    assert reported <= set(run.estimates["parameter"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", 2.0),
        ("{ mean = 1, sd = 2, max = 4 }", sc.Normal(1, 2, upper=4)),
        ('{ dist = "Truncated-Normal", mean = 1, sd = 2, min = 0 }', sc.Normal(1, 2, 0)),
        ('{ dist = "log-normal", median = 2, factor = 3, max = 9 }', sc.LogNormal(2, 3, upper=9)),
        ('{ dist = "lognormal", mean = 2, sd = 1 }', sc.LogNormal.from_moments(2, 1)),
        ('{ dist = "uniform", min = 0, max = 4 }', sc.Uniform(0, 4)),
        ('{ column = "n", gain = { mean = 1, sd = 1 } }', sc.Column("n", sc.Normal(1, 1))),
    ],
)
def test_forms_of_a_quantity(write, text, expected):
    assert (
        sc.load_building(write(f"{ROOM}occupancy = {text}")).zones["office"].occupancy == expected
    )


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_encodings(write, encoding, ending):
    text = ROOM.replace("office", '"Büro"').replace("\n", ending)
    assert list(sc.load_building(write(text.encode(encoding))).zones) == ["Büro"]


def test_an_old_code_page_is_harmless_in_comments_only(write):
    assert list(sc.load_building(write(f"# m³\n{ROOM}".encode("cp1252"))).zones) == ["office"]
    with pytest.raises(sc.InputError, match="line 1 is not UTF-8"):
        sc.load_building(write(ROOM.replace("office", '"Büro"').encode("cp1252")))


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1252", "Büro"),
        ("latin-1", "séjour"),
        ("cp1251", "Офис"),
        ("shift_jis", "会議室表"),  # whose last byte is a backslash
        ("gbk", "办公室"),
        ("big5", "會議室"),
        ("euc_kr", "회의실"),
    ],
)
def test_a_legacy_encoding_is_named_as_the_cause(write, encoding, word):
    commented = f'# {word} "\n' + ROOM.replace("50", f"50  # {word}")
    assert list(sc.load_building(write(commented.encode(encoding))).zones) == ["office"]
    for old, new, line in [
        ("office", word, 2),
        ("office", f'"{word}"', 2),
        ('"co2"', f'"#1 {word}"', 4),
        ('"co2"', f"'''\n# {word}'''", 5),
        ("volume", word, 3),
    ]:
        with pytest.raises(sc.InputError, match=f"line {line} is not UTF-8"):
            sc.load_building(write(commented.replace(old, new).encode(encoding)))
    with pytest.raises(sc.InputError, match=r"not valid TOML.*decimals with a point"):
        sc.load_building(write(commented.replace("50", "50,5").encode(encoding)))


@pytest.mark.parametrize("encoding", ["iso2022_jp", "utf-16-le", "utf-16-be"])
def test_so_is_one_whose_bytes_pass_for_utf_8(write, encoding):
    with pytest.raises(sc.InputError, match="line 1 is not UTF-8"):
        sc.load_building(write(f"# あ\n{ROOM}".encode(encoding)))


def test_logs_are_found_beside_the_file(write):
    path = write(f'{ROOM}[data]\nfiles = "log.csv"\ntimezone = "UTC"')
    file = read_building_file(path)
    assert (file.files, file.reading.timezone) == ((path.parent / "log.csv",), "UTC")


def test_flags_override_the_files_settings(write, command):
    path = write(f'{ROOM}[run]\nsampler = "laplace"\ntracking = "paper"\nwindow = 5\nstep = 50')
    pd.DataFrame({"time": 60 * np.arange(9), "co2": 500 + np.arange(9) ** 2}).to_csv("log.csv")
    assert command("run", str(path), "--data", "log.csv", "--window", "8min").exit_code == 0
    run = sc.Run.load("seqcal-out")
    assert (run.about["sampler"], run.about["tracking"]) == ("laplace", "paper")
    assert run.windows[["start", "end"]].to_numpy().tolist() == [[0, 420]]


DOOR, WINDOW = sc.Exchange(("A", "B")), sc.Exchange(("Atm", "A"))
THROUGH = [sc.Opening(("Atm", "A")), sc.Opening(("A", "Atm"))]


@pytest.mark.parametrize(
    ("links", "leaking"),
    [
        ({}, "AB"),
        ({"exchanges": [DOOR]}, "AB"),
        ({"exchanges": [DOOR, WINDOW]}, ""),
        ({"exchanges": [DOOR, sc.Exchange(("Atm", "A"), sc.Column("damper"))]}, "AB"),
        ({"openings": THROUGH}, "B"),
        ({"openings": THROUGH[:1]}, "AB"),
        ({"openings": [*THROUGH, sc.Opening(("A", "B"))]}, "B"),
        ({"openings": [sc.Opening(("A", "B")), sc.Opening(("B", "A"))]}, "AB"),
    ],
)
def test_no_room_is_airtight_by_accident(links, leaking):
    zones = {"A": sc.Zone(30, sensors={"co2": "co2"}), "B": sc.Zone(30)}
    found = {name for name in names(sc.Building(zones=zones, **links)) if "leakage" in name}
    assert found == {f"leakage[{zone}]" for zone in leaking}


def test_a_sealed_room_has_no_outside():
    building = sc.Building(zones={"A": sc.Zone(30, sensors={"co2": "co2"}, leakage=0)})
    assert names(building) == {"occupancy[A]", "person_co2", "initial_co2[A]"}
