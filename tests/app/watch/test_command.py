"""The command's flags, and its feeds without a broker."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from brokers import LONG, Watching
from click.testing import CliRunner
from watched import ROOM, as_lines, simulated

import seqcal
from seqcal.app.cli import main
from seqcal.app.watch import growing_log
from seqcal.app.watch.growing_log import GrowingLog
from seqcal.app.watch.lines import LineFeed
from seqcal.app.watch.tally import Tally

BROKER = ["--mqtt", "mqtt://127.0.0.1:1"]  # each mistake is found before connecting


@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        (("temperature = { t", "temprature = { t"), BROKER, "Did you mean 'temperature'?"),
        (("temperature = { t", "# { t"), BROKER, "must say where 'temperature' will arrive"),
        (("home/air", "home/+"), BROKER, "[mqtt.columns] co2: the topic 'home/+' has a wildcard"),
        (('field = "co2", ', ""), BROKER, "needs a `field` too"),
        (("field", "feild"), BROKER, "Did you mean 'field'?"),
        (("[mqtt.columns]", '[calibration]\nbaseline = "1h"\n[mqtt.columns]'), [], "`offset`"),
        (None, ["--expanding"], "grow without end"),
        (None, ["--unit", "temprature=F"], "Did you mean 'temperature'?"),
        (None, ["--unit", "co2=F"], "no unit of co2"),
        (None, ["--data", "gone.csv"], "gone.csv cannot be read"),
        (None, ["--data", "office.toml"], "Error: office.toml"),
        (None, ["--silence", "15"], "not a duration"),
        (None, ["--mqtt", "127.0.0.1"], "must be mqtt://HOST:PORT"),
        (None, ["--mqtt", "mqtt://127.0.0.1:port"], "must be mqtt://HOST:PORT"),
        (None, ["--mqtt", "mqtt://me:s3cret@127.0.0.1:1"], "SEQCAL_MQTT_PASSWORD"),
        (None, ["--mqtt", "me:s3cret@127.0.0.1:1"], "must be mqtt://HOST:PORT"),
        (None, [*BROKER, "--password-file", "s3cret"], "cannot be read"),
        (None, [*BROKER, "--password-file", "office.toml"], "needs its user"),
        (None, [*BROKER, "--ca-file", "office.toml"], "must start with mqtts://"),
        (None, ["--mqtt", "mqtts://127.0.0.1:1", "--ca-file", "office.toml"], "no certificate"),
        (None, [*BROKER, "--discovery-prefix", "#"], "without wildcards"),
    ],
)
def test_a_mistake_gets_one_clear_error(change, flags, cause):
    Path("office.toml").write_text(ROOM.replace(*change) if change else ROOM)
    result = CliRunner().invoke(main, ["watch", "office.toml", *flags])
    assert result.exit_code == 2
    assert cause in result.output
    assert "s3cret" not in result.output


def test_without_paho_the_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "seqcal.app.watch.broker", raising=False)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    assert "seqcal[mqtt]" in CliRunner().invoke(main, ["watch", "office.toml", *BROKER]).output


def test_a_line_that_is_too_long_is_never_kept():
    Path("lines").write_bytes(b"1\r\n\n" + b"x" * 200_000 + b"\n2")
    with Path("lines").open("rb") as file:
        feed = LineFeed(file.fileno())
        batches = [feed.take()]
        while not batches[-1].last:
            batches.append(feed.take())
    assert [each.payload for batch in batches for each in batch.messages] == [b"1\r", None, b"2"]


class Logger:
    """Writes a log, and says which of its rows a `GrowingLog` then gives."""

    def __init__(self):
        self.earliest = -math.inf
        self.bytes_read = 0
        self._feed = GrowingLog([Path("log.csv")], self._read, lambda: self.earliest, Tally())

    def _read(self, paths):
        self.bytes_read = paths[0].stat().st_size
        return seqcal.read_log(paths)

    def write(self, text, mode="a"):
        with Path("log.csv").open(mode) as file:
            file.write(text)
        found = {}
        while (rows := self._feed.take().rows) is not None:
            found |= rows["co2"].to_dict()
        return found


def test_a_log_is_followed_as_it_grows_and_is_rotated(monkeypatch):
    monkeypatch.setattr(growing_log, "POLL", 0)
    logger = Logger()
    assert logger.write("time,co2\n") == {}
    assert logger.write("0,500\n60,510\n120,52") == {0: 500, 60: 510}
    logger.earliest = 60
    assert logger.write("00\n") == {60: 510, 120: 5200}
    assert (
        len(logger.write("".join(f"{60 * k},{500 + k % 9}\n" for k in range(3, 20_000)))) == 19_999
    )
    logger.earliest = 1_200_000
    assert logger.write("1200000,777\n") == {1_200_000: 777}
    assert logger.bytes_read < os.path.getsize("log.csv") / 2
    assert logger.write("", "w") == {}
    assert logger.write("time,co2\n1200060,780\n") == {1_200_060: 780}


def tracks_of_a_run(log, **flags):
    building = seqcal.load_building("office.toml")
    return seqcal.Estimator(building, **flags).run(log).tracks


@pytest.mark.slow
def test_json_lines_in_and_out():
    log = simulated((7, 8.99), step=2)
    lines = b"\n".join([b"not JSON", *(message.payload for message in as_lines(log))])
    command = [sys.executable, "-m", "seqcal", "watch", "office.toml"]
    done = subprocess.run(command, input=lines, capture_output=True, timeout=LONG, check=True)
    printed = pd.DataFrame(map(json.loads, done.stdout.splitlines()))
    expected = tracks_of_a_run(log)["occupancy"].tolist()
    assert printed["occupancy"].tolist() == pytest.approx(expected, nan_ok=True)
    assert b"120 accepted, 1 malformed" in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_a_growing_log_gives_what_a_run_of_it_gives(tmp_path):
    def has_printed(time):
        return f'{time}:00+00:00", "zone"' in command.log.read_text()

    log = simulated((7, 8.99), step=2)
    log[:45].to_csv("log.csv")
    with Watching(tmp_path, "office.toml", "--data", "log.csv") as command:
        command.until(lambda: has_printed("08:18"))
        log[45:].to_csv("log.csv", mode="a", header=False)
        command.until(lambda: has_printed("08:58"))
        assert command.stop() == 0
    found = seqcal.Run.load("seqcal-out").tracks
    pd.testing.assert_frame_equal(found, tracks_of_a_run("log.csv"), rtol=1e-5)
