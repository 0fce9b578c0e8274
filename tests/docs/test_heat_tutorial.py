"""Follow docs/heat.md on the simulated cottage, whose true figures are in its script."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from heated import assert_near
from markdown_blocks import ROOT, code_blocks, run_blocks
from matplotlib import pyplot

import seqcal
from seqcal.app.cli import main

PAGE = "docs/heat.md"


@pytest.mark.slow
def test_the_heat_tutorial_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    (text,) = code_blocks(PAGE, "toml")
    files = {
        "cottage": text,
        "no_mass": re.sub(r'\[masses.walls\]|\[\[walls\]\]\n.*"walls".*', "", text),
        "no_sun": re.sub(r".*Sun.*\n", "", text),
    }
    for name, content in files.items():
        Path(f"{name}.toml").write_text(content, encoding="utf-8")
    fitting, what_if, comparing = (shlex.split(line)[1:] for line in code_blocks(PAGE, "sh"))

    def shown(arguments):
        outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    assert "residuals are white" in shown(fitting)
    result = seqcal.LogFit.load("cottage")
    assert_near(result, "heat_loss", 130, 0.25)
    assert_near(result, "heat_capacity", 16.2e6, 0.2)
    assert_near(result, "solar_aperture", 3, 0.2)
    assert result.answers()["validation"]["temperature"]["share_held"] > 0.85

    heat = json.loads(shown([*what_if, "--json"]))["heat"]
    assert heat["energy"]["lower"] > heat["logged_energy"]
    assert 20.5 < heat["comfort"]["mean_temperature"]["mean"] < 21.1

    assert shown([*comparing, "--out", "table.csv"]).startswith("cottage wins")
    assert pd.read_csv("table.csv")["verdict"].tolist() == ["winner", "worse", "worse"]
    assert run_blocks(PAGE)["result"].answers()["heat"] == result.answers()["heat"]
    pyplot.close("all")
