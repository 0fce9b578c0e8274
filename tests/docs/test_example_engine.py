"""Install the engine of CONTRIBUTING.md from its own package, and use it as a user would."""

import ast
import json

import pandas as pd
import pytest
from click.testing import CliRunner
from markdown_blocks import code_blocks, example_package
from rooms import at, room_log

import seqcal
from seqcal.app.cli import main
from seqcal.testing import ENGINE_CHECKS

ROOM = """[data]
files = ["log.csv"]

[zones.room]
volume = 90
leakage = { mean = 0.025, sd = 0.001 }
sensors = { co2 = "co2" }
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    room_log(air=1.0)[0].to_csv("log.csv")
    (tmp_path / "room.toml").write_text(ROOM)
    with example_package(1, tmp_path, monkeypatch) as test:
        yield test


def call(*words):
    done = CliRunner().invoke(main, [*words, "--out", "out"])
    assert done.exit_code == 0, done.output
    return " ".join(done.output.split())


def test_it_is_short_and_uses_public_names_only():
    source = code_blocks("CONTRIBUTING.md")[2]
    assert len(source.splitlines()) < 60
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.ImportFrom)]
    (ours,) = (node for node in imports if node.module.startswith("seqcal"))
    assert ours.module == "seqcal"
    assert {alias.name for alias in ours.names} <= set(seqcal.__all__)


@pytest.mark.parametrize("check", ENGINE_CHECKS)
def test_it_passes_the_contract(installed, check):
    installed(check)


@pytest.mark.parametrize(("job", "kind"), [("fit", seqcal.LogFit), ("run", seqcal.Run)])
def test_it_gets_a_verdict_and_a_report(tmp_path, job, kind):
    said = call(job, "room.toml", "--engine", "inversion:draws=300")
    result = kind.load("out")
    assert [method["engine"] for method in result.about["methods"]] == ["inversion"]
    assert at(result, 10)["occupancy"] == pytest.approx(6, abs=1)
    assert "inversion engine" in said
    # Six people in this room reach 1140 ppm above outdoors, and the standard allows 800.
    room = json.loads((tmp_path / "out/summary.json").read_text())["rooms"]["room"]
    assert room["verdict"]["result"] == "fails"
    assert "inversion engine" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_it_is_compared_with_the_default():
    call("compare", "room.toml", "--engine", "inversion,auto")
    table = pd.read_csv("out/comparison.csv")
    assert table["engine"].tolist() == ["inversion", "rooms"]
    assert table["failure"].isna().all()


def test_it_refuses_what_it_cannot_use():
    done = CliRunner().invoke(main, ["fit", "room.toml", "--engine=inversion", "--sampler=ram"])
    assert "The inversion engine cannot be used: it has no use for this `sampler`" in done.output
