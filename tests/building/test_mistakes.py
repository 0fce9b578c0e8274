"""A mistake gives one message that names the file, the place and the culprit."""

import json
import re
import tomllib
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve
from buildings import room, room_log
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import seqcal as sc

ROOM = '[zones.office]\nvolume = 50\nsensors = { co2 = "co2", temperature = "temperature" }\n'
WALL = '[[walls]]\nbetween = ["office", "Atm"]\n'
OPENING = '[[openings]]\nbetween = ["Atm", "office"]\n'
EXCHANGE = OPENING.replace("openings", "exchanges")
MISTAKES = {
    ROOM + WALL.replace("office", "ofice"): "[[walls]] between ofice and Atm|mean 'office'",
    ROOM + OPENING.replace("Atm", "outside"): "[[openings]]|unknown zone 'outside'",
    ROOM.replace("volume", "volumen"): "[zones.office]|unknown key 'volumen'|mean 'volume'",
    ROOM.replace("zones", "zone"): "unknown key 'zone'|mean 'zones'",
    ROOM.replace("co2 =", "CO2 ="): "[zones.office] sensors|mean 'co2'",
    ROOM + "occupancy = { mean = 1, std = 1 }": "[zones.office] occupancy|mean 'sd'",
    ROOM + OPENING + "airflow = 0.1": "too many free flows|Atm->office",
    ROOM + f'{OPENING}airflow = {{ column = "fan" }}\n' * 2: "too many free flows|the difference",
    ROOM + OPENING * 3 + "airflow = 0.1": "too few free flows|Atm->office",
    ROOM.replace("50", "0"): "[zones.office] volume|positive, not 0",
    ROOM.replace("50", "nan"): "[zones.office] volume|nan",
    ROOM.replace("50", '"50 m3"'): "[zones.office] volume|a number, not '50 m3'",
    ROOM.replace("volume = 50", ""): "[zones.office]|'volume' is missing",
    ROOM + "capacitance = -5": "[zones.office] capacitance|positive, not -5",
    ROOM + "capacitance = { mean = -5, sd = 9 }": "capacitance must be positive|centred on -5",
    ROOM + "capacitance = { mean = 5, sd = 9, min = -1 }": "capacitance must be positive|min",
    ROOM + WALL + "resistance = 0": "[[walls]] between office and Atm: resistance|positive",
    ROOM + EXCHANGE + "airflow = -0.1": "[[exchanges]] between Atm and office|zero or more",
    ROOM + "occupancy = { mean = 1, sd = 1, min = 2, max = 2 }": "occupancy|range is empty",
    ROOM + "occupancy = { mean = 1, sd = 0 }": "[zones.office] occupancy|sd must be",
    ROOM + "capacitance = { mean = 20, sd = 5, min = 1e4 }": "capacitance|far outside",
    ROOM + "occupancy = { min = 0, max = 4 }": 'occupancy|dist = "uniform"',
    ROOM + "noise = { co2 = 0 }": "[zones.office] noise|positive",
    ROOM + "offset = { co2 = inf }": "[zones.office] offset co2|finite",
    ROOM + "[zones.hall]\nvolume = 9\nnoise = { co2 = 5 }": "[zones.hall]|no sensor",
    ROOM + "[ambient]\nco2 = 0": "[ambient] co2 is 0|420 ppm",
    ROOM + "[ambient]\nco2 = 0.04": "[ambient] co2 is 0.04|420 ppm",
    ROOM + "[ambient]\nco2 = { mean = 0, sd = 50 }": "[ambient] co2 is about 0",
    ROOM + "[ambient]\ntemperature = 293": "[ambient] temperature is 293|°C",
    ROOM + "[person]\nco2 = 0.005": "[person] co2|L/s",
    ROOM + "[parameters]\nwall = { mean = 1, sd = 1 }": "[parameters] wall is not used",
    ROOM + 'capacitance = { shared = "c" }': "[zones.office] capacitance|[parameters] 'c'",
    ROOM + "[boundaries.supply]\ntemperature = 18": "[boundaries.supply]|joins it",
    ROOM + '[ambient]\ntemperature = { column = "temperature" }': "'temperature' is both a sensor",
    ROOM + ROOM.replace("office", "hall"): "column 'co2' is given for 2 sensors",
    ROOM.replace("office", "Atm"): "'Atm'|[ambient]",
    ROOM + "[masses.slab]": "[masses.slab]|no wall",
    ROOM + "[masses.slab]\n" + EXCHANGE.replace("Atm", "slab"): "'slab' is a mass",
    ROOM + WALL.replace("[[walls]]", "[walls]"): "[walls]|[[double brackets]]",
    ROOM + WALL + WALL.replace(', "Atm"', ""): "[[walls]] #2|two names",
    "[zones.office]\nvolume = 50": "no zone has a sensor",
    "": "no zones",
    "format = 2\n" + ROOM: "format 2|upgrade",
    ROOM.replace("50", "50,5"): "not valid TOML|line 2|'volume = 50,5'|with a point",
    ROOM.replace("office", "room 1"): "line 1|the name in quotes",
    ROOM.replace(" = 50", " =\xa050"): r"line 2|=\xa050",
    ROOM + '[data]\nfiles = ["C:\\data.csv"]': "line 5|forward slashes",
    ROOM + '[data]\nfiles = ["logs\\today.csv"]': "[data] files|forward slashes",
    ROOM.replace('"co2"', "“co2”"): "line 3|straight quotes",
    ROOM + '[run]\nwindow = "2 weeks"': "[run] window|not a duration",
    ROOM + "[run]\nhorizon = 1000000": "[run] horizon|10000 steps",
    ROOM + '[run]\nsampler = "nut"': "[run] sampler|mean 'nuts'",
    ROOM + '[data]\ntimezone = "Europe/Pari"': "[data]|mean 'Europe/Paris'",
}


def refusal(result, parts):
    assert result.exit_code == 2
    assert result.stderr.count("Error: ") == 1
    assert [part for part in parts if part not in result.stderr.partition("Error: ")[2]] == []
    assert not Path("seqcal-out").exists()


@pytest.mark.parametrize(("text", "parts"), MISTAKES.items(), ids=list(MISTAKES.values()))
def test_mistakes_in_the_file(write, command, text, parts):
    write(text)
    refusal(command("run", "house.toml"), ["house.toml: ", *parts.split("|")])


@pytest.mark.parametrize(
    ("line", "parts"),
    [
        ("house.toml", "house.toml names no log|--data"),
        ("hose.toml", "'hose.toml'|mean 'house.toml'"),
        ("log.csv", "log.csv is a log|seqcal init"),
        ("eight-zones", "mean 'eight-zone'"),
        ("house.toml --data absent.csv", "absent.csv"),
        ("house.toml --data other.csv", "other.csv|'temperatur'|In house.toml|sensor of office"),
        ("house.toml --data log.csv --window 1", "window|at least 2"),
        ("house.toml --data log.csv --step 0", "step|at least 1"),
        ("house.toml --data log.csv --horizon -1", "horizon|-1"),
        ("house.toml --data log.csv --sampler laplas", "mean 'laplace'"),
        ("house.toml --data log.csv --window 9 --out log.csv", "cannot write to log.csv"),
    ],
)
def test_mistakes_on_the_command_line(write, command, line, parts):
    write(ROOM)
    room_log().assign(temperature=20.5).to_csv("log.csv", index=False)
    room_log().assign(temperatur=20.5).to_csv("other.csv", index=False)
    refusal(command("run", *line.split()), parts.split("|"))


@pytest.mark.parametrize(
    ("building", "message"),
    [
        (sc.Building(zones=[sc.Zone(30)]), "zones must be a dict"),
        (sc.Building(zones={"A": 30}), "each of the zones must be a seqcal.Zone"),
        (sc.Building(zones={"A": sc.Zone("30")}), "volume .* must be a number"),
        (evolve(room(), walls=[("office", "Atm")]), "each of the walls must be a seqcal.Wall"),
        (evolve(room(), ambient=420), "ambient must be a seqcal.Boundary"),
        (room(sensors="co2"), "sensors must be a dict"),
        (room(initial={"co2": 500}), "initial co2 must be a prior"),
        (room(noise={"co2": "5"}), "noise co2 must be a number or a prior"),
        (room(occupancy="count"), "occupancy must be a number, a prior or a Column"),
    ],
)
def test_mistakes_in_python(building, message):
    with pytest.raises(sc.InputError, match=message):
        sc.Estimator(building)


def test_two_unknowns_never_merge_under_one_name():
    zones = {name: sc.Zone(9, sensors={"co2": name}) for name in ("a", "a--b", "b--c", "c")}
    exchanges = [sc.Exchange(("a--b", "c")), sc.Exchange(("a", "b--c"))]
    with pytest.raises(sc.InputError, match=r"are both exchange\[a--b--c\]"):
        sc.Network(sc.Building(zones=zones, exchanges=exchanges))


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def places(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


MANUAL = (Path(__file__).parents[2] / "docs" / "building-file.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
KEYS = st.sampled_from(sorted({*re.findall(r"`([a-z_2]+)`", MANUAL), "dist", "shared", "column"}))
SCALARS = (
    st.sampled_from([0, -1, 3, 0.5, 1e29, 10**400, True, "", "Atm", "slab", "uniform", "2h", "\0"])
    | st.floats()
    | st.dates()
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(list(places(tomllib.loads(EXAMPLE)))), st.none() | KEYS, st.none() | VALUES)
def test_any_value_anywhere_is_taken_or_plainly_refused(write, place, other_key, value):
    tables = tomllib.loads(EXAMPLE)
    parent = reduce(getitem, place[:-1], tables)
    if value is None:
        del parent[place[-1]]
    else:
        parent[other_key if other_key and isinstance(parent, dict) else place[-1]] = value
    path = write("\n".join(f"{key} = {as_toml(item)}" for key, item in tables.items()))
    try:
        parameters, message = sc.Network(sc.load_building(path)).parameters, f"{path}: "
    except sc.InputError as error:
        parameters, message = [], str(error)
    assert message.startswith(f"{path}: ")
    assert not re.search(r"\n|object|argument|<class|While structuring|convert|math ", message)
    assert np.isfinite([parameter.prior.summary_statistics[2:] for parameter in parameters]).all()
