"""`seqcal simulate`, and how scenarios and samplers are found."""

import os

import pandas as pd
import pytest
from click.testing import CliRunner

import seqcal as sc
from seqcal.app.cli import main
from seqcal.app.target import load_target


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def test_the_file_holds_what_a_run_simulates(tmp_path):
    assert simulate("eight-zone", "--seed", 3, "--out", tmp_path / "new" / "a.csv").exit_code == 0
    own = load_target("eight-zone", settings={"seed": 3})
    read = load_target("eight-zone", [tmp_path / "new" / "a.csv"])
    pd.testing.assert_frame_equal(read.readings, own.readings, rtol=1e-11)
    assert own.about["simulated"]
    assert not own.readings.equals(load_target("eight-zone").readings)


@pytest.mark.skipif(os.name == "nt", reason="links need a privilege on Windows")
def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "target.csv")
    assert simulate("eight-zone", "--out", tmp_path / "link.csv").exit_code == 0
    assert len(pd.read_csv(tmp_path / "target.csv")) == 241


@pytest.mark.parametrize(
    ("scenario", "message"),
    [("eight", "mean 'eight-zone'"), ("eight-zone-3", "unknown"), ("eight-zone", "cannot write")],
)
def test_mistakes(tmp_path, scenario, message):
    result = simulate(scenario, "--out", tmp_path)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("options", "message"), [({"drawz": 500}, "mean 'draws'"), ({"draws": 1}, "draws")]
)
def test_a_samplers_options_are_checked(options, message):
    with pytest.raises(sc.InputError, match=f"sampler 'laplace'.*{message}"):
        sc.get_sampler("laplace", **options)
