"""Samplers with options, and likelihoods, named in text."""

import json

import pytest
from click.testing import CliRunner
from rooms import one_room, room_log

import seqcal
from seqcal import InputError, get_sampler
from seqcal.app.cli import main

ROOM = """
[data]
files = ["log.csv"]
[zones.room]
volume = 90
sensors = { co2 = "co2" }
[run]
tracking = "paper"
sampler = "%s"
"""


def test_options_follow_the_name():
    written = get_sampler("nuts:ess=1000: chains = 2:budget=1e6:r_hat=1.02:draws=null", chains=3)
    assert written == get_sampler("nuts", ess=1000, chains=3, budget=10**6, r_hat=1.02)
    assert type(written.budget) is int


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nuts:chain=2", "unknown option 'chain'.*chains"),
        ("nuts:chains=2.5", "chains: expected a whole number, not '2.5'"),
        ("nuts:chains=true", "chains: expected a whole number"),
        ("nuts:ess=many", "ess: expected a number, not 'many'"),
        ("nuts:ess=500,chains=2", "ess: expected a number"),
        ("nuts:ess=Infinity", "ess: expected a number"),
        ("nuts:chains=1", "chains.*2"),
        ("nuts:chains", "as in nuts:ess=1000"),
        ("nuts:chains=2:chains=3", "each option once"),
        ("nutz:chains=2", "unknown sampler 'nutz'"),
    ],
)
def test_a_mistake_in_the_options_is_named(text, message):
    with pytest.raises(InputError, match=message):
        get_sampler(text)


def run(folder, sampler, *flags):
    room_log(hours=(8, 9))[0].to_csv(folder / "log.csv")
    (folder / "room.toml").write_text(ROOM % sampler)
    call = ["run", str(folder / "room.toml"), "--out", str(folder / "out"), *flags]
    return CliRunner().invoke(main, call)


@pytest.mark.parametrize(("flags", "draws"), [((), 150), (("--sampler", "laplace:draws=120"), 120)])
def test_a_building_file_and_a_flag_give_options(tmp_path, flags, draws):
    result = run(tmp_path, "laplace:draws=150", *flags)
    assert result.exit_code == 0, result.output
    settings = json.loads((tmp_path / "out/run.json").read_text())["settings"]
    assert settings["engines"]["window"]["sampler"] == {"type": "Laplace", "draws": draws}


def test_a_building_file_names_its_mistaken_option(tmp_path):
    result = run(tmp_path, "laplace:drawz=150")
    assert result.exit_code == 2
    assert "room.toml: [run] sampler:" in result.output
    assert "drawz" in result.output


def test_a_likelihood_is_taken_by_name():
    assert seqcal.Estimator(one_room(), likelihood="student-t").likelihood == seqcal.StudentT()
    with pytest.raises(InputError, match=r"unknown likelihood 'student'.*student-t"):
        seqcal.Estimator(one_room(), likelihood="student")


@pytest.mark.slow  # it compiles the filter
def test_a_flag_names_the_kalman_likelihood(tmp_path):
    result = run(tmp_path, "laplace:draws=100", "--likelihood", "kalman")
    assert result.exit_code == 0, result.output
    settings = json.loads((tmp_path / "out/run.json").read_text())["settings"]
    assert settings["engines"]["window"]["likelihood"]["type"] == "Kalman"
