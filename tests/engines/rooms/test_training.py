"""`seqcal train`, for a few steps."""

import numpy as np
import pytest
from click.testing import CliRunner
from rooms import at, one_room, room_log

import seqcal
from seqcal.app.cli import main
from seqcal.engines.rooms.weights import Weights

pytestmark = pytest.mark.slow


@pytest.fixture
def training(monkeypatch):
    training = pytest.importorskip("seqcal.engines.rooms.training", reason="needs seqcal[train]")
    monkeypatch.setattr(training, "_DAYS", (1,))  # so that it is compiled once
    monkeypatch.setattr(training, "_A_STEP", {1: 8})
    monkeypatch.setattr(training, "_SAVE_EVERY", 20)
    monkeypatch.setattr(training, "_WARM_UP", 5)
    return training


def test_training_learns_and_goes_on_as_if_it_had_never_stopped(training, tmp_path):
    def stop(done, loss):
        raise KeyboardInterrupt

    losses = []
    whole = training.train(tmp_path / "whole", 80, on_progress=lambda _, loss: losses.append(loss))
    _, *of_rooms = losses  # the first twenty steps are the doors'
    assert of_rooms[-1] < of_rooms[0] - 0.3
    for _ in range(2):  # between the two networks, and amid the second
        with pytest.raises(KeyboardInterrupt):
            training.train(tmp_path / "stopped", 80, on_progress=stop)
    with pytest.raises(seqcal.InputError, match="another seed"):
        training.train(tmp_path / "stopped", 80, seed=1)
    resumed = training.train(tmp_path / "stopped", 80)
    for ours, theirs in zip(
        *(Weights.load(p).parameters.values() for p in (whole, resumed)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


def test_refined_weights_are_used_in_a_fit(training, tmp_path):
    done = CliRunner().invoke(main, ["train", "--refine", "--steps", "20", "--out", str(tmp_path)])
    engine = done.stdout.split("--engine ")[1].strip()
    ours, shipped = (seqcal.fit(one_room(), room_log()[0], engine=e) for e in (engine, "rooms"))
    assert at(ours, 9)["occupancy"] == pytest.approx(6, rel=0.2)
    assert not ours.tracks.equals(shipped.tracks)
