"""`seqcal watch` as a process, against a real Mosquitto on loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
from itertools import cycle
from pathlib import Path

import pandas as pd
import psutil
import pytest
from brokers import HOST, MOSQUITTO, Mosquitto, Peer, Watching, until
from click.testing import CliRunner
from markdown_blocks import code_blocks
from watched import ROOM, as_messages, simulated

import seqcal
from seqcal.app.cli import main
from seqcal.app.watch.address import BrokerAddress, Topics
from seqcal.app.watch.broker import BrokerLink

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(MOSQUITTO is None, reason="Mosquitto is not installed"),
    pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch"),
]
STATUS = "seqcal/Office/status"
STATE = "seqcal/Office/room/state"
DAY = simulated((0, 23.99), step=2)
PASSWORD = "correct horse"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def run_of_the_day(tmp_path_factory):
    """The tracks.csv of `seqcal run`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("run"))
        patch.setattr(seqcal.Run, "write_views", lambda run, out: None)
        Path("office.toml").write_text(ROOM)
        DAY.to_csv("day.csv")
        result = CliRunner().invoke(main, ["run", "office.toml", "--data", "day.csv"])
        assert result.exit_code == 0, result.output
        return Path("seqcal-out/tracks.csv").resolve()


def has_reached(peer, row):
    return lambda: pd.Timestamp(json.loads(peer.last(STATE) or '{"time": null}')["time"]) == row


def assert_published(states, tracks):
    expected = pd.read_csv(tracks)
    assert expected["occupancy"].max() > 4
    found = pd.DataFrame(states)[expected.columns].astype(expected.dtypes)
    pd.testing.assert_frame_equal(found, expected)
    pd.testing.assert_frame_equal(pd.read_csv("seqcal-out/tracks.csv"), expected)


def test_a_replayed_day_gives_the_estimates_of_a_run(tmp_path, broker, run_of_the_day):
    with (
        Peer(broker, ["seqcal/#", "homeassistant/#"]) as peer,
        Watching(tmp_path, "office.toml", "--mqtt", broker.url) as command,
    ):
        command.until(lambda: peer.last(STATUS) == "online")
        peer.publish([("home/air", "x" * 1_000_000), ("home/air", "{")])
        peer.publish(as_messages(DAY))
        command.until(has_reached(peer, DAY.index[-1]))
        assert command.stop() == 0
        until(lambda: peer.last(STATUS) == "offline")
    assert_published(peer.objects(STATE), run_of_the_day)
    counts = {name: n for name, n in peer.objects("seqcal/Office/counts")[-1].items() if n}
    assert counts == {"accepted": DAY.size, "oversized": 1, "malformed": 1}
    assert peer.heard["seqcal/Office/room/availability"] == ["offline", "online"]
    with Peer(broker, ["#"], name="latecomer") as latecomer:
        until(lambda: latecomer.heard.keys() == peer.heard.keys())  # all is retained
    assert sum(topic.endswith("/config") for topic in peer.heard) == 7


def test_a_restart_of_the_broker_and_a_kill_lose_nothing(tmp_path, broker, run_of_the_day):
    messages = list(as_messages(DAY))
    arguments = ["office.toml", "--mqtt", broker.url]
    # Each cut lies between the two readings of a row.
    with Peer(broker) as peer:
        with Watching(tmp_path, *arguments) as command:
            command.until(lambda: peer.last(STATUS) == "online")
            peer.publish(messages[:399], retain=True)
            command.until(has_reached(peer, DAY.index[189]))
            broker.stop()
            broker.start()
            peer.publish(messages[399:899], retain=True)
            command.until(lambda: len(peer.heard[STATE]) > 120)
            command.kill()  # in the middle of its work
        until(lambda: peer.last(STATUS) == "offline")
        peer.publish(messages[899:1199], retain=True)
        with Watching(tmp_path, *arguments) as command:
            command.until(lambda: peer.last(STATUS) == "online")
            peer.publish(messages[1180:], retain=True)  # a sensor repeats itself
            command.until(has_reached(peer, DAY.index[-1]))
            assert command.stop() == 0
        until(lambda: peer.last(STATUS) == "offline")
    received = pd.read_csv("seqcal-out/received.csv", index_col="time", parse_dates=True)
    assert received.stack().dropna().to_dict() == DAY.stack().to_dict()
    assert received.count().sum() == DAY.size
    counts = peer.objects("seqcal/Office/counts")[-1]
    assert counts["accepted"] == DAY.size
    assert counts["repeated"] >= 19
    # A state whose confirmation was cut off comes again, and is then the same.
    assert_published(map(json.loads, dict.fromkeys(peer.heard[STATE])), run_of_the_day)


def test_the_guides_room_comes_and_goes_with_its_sensor(tmp_path, broker):
    Path("office.toml").write_text(code_blocks("docs/watch.md", "toml")[0], encoding="utf-8")
    quick = ["--window", "6", "--step", "9999", "--min-interval", "1ms", "--silence", "2s"]
    flags = ["--mqtt", broker.url, "--mqtt-version", "3.1.1", "--no-discovery", *quick]
    availability = "seqcal/Home/office/availability"
    values = cycle([430, 433, 428, 431])

    def is_online_after_a_reading():
        peer.publish([("zigbee2mqtt/office_air", {"co2": next(values), "linkquality": 87})])
        return "online" in peer.heard[availability]

    with Peer(broker, ["#"]) as peer, Watching(tmp_path, "office.toml", *flags) as command:
        command.until(lambda: peer.last("seqcal/Home/status") == "online")
        command.until(is_online_after_a_reading)
        command.until(lambda: peer.last(availability) == "offline")
    states = peer.objects("seqcal/Home/office/state")
    assert states[0]["available"]
    assert (states[-1]["available"], states[-1]["occupancy"]) == (False, None)
    assert not [topic for topic in peer.heard if topic.startswith("homeassistant")]


@pytest.fixture
def guarded(tmp_path):
    """A broker that needs TLS and a password. Its certificate names its address alone."""
    tools = [shutil.which(name) for name in ("openssl", "mosquitto_passwd")]
    if not all(tools):
        pytest.skip("openssl or mosquitto_passwd is not installed")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    files = f"-keyout key.pem -out cert.pem -addext subjectAltName=IP:{HOST}"
    subprocess.run([tools[0], *request.split(), *files.split()], check=True, capture_output=True)
    subprocess.run([tools[1], "-c", "-b", "users", "me", PASSWORD], check=True)
    files = {"certfile": "cert.pem", "keyfile": "key.pem", "password_file": "users"}
    with Mosquitto(tmp_path, [f"{key} {tmp_path / name}" for key, name in files.items()]) as broker:
        yield broker


@pytest.mark.parametrize(
    ("host", "password", "authority", "cause"),
    [
        (HOST, PASSWORD, [], "cannot be trusted: self.signed"),
        ("localhost", PASSWORD, ["--ca-file", "cert.pem"], "cannot be trusted: Hostname mismatch"),
        (HOST, "wrong horse", ["--ca-file", "cert.pem"], "Not authorized. Check the user"),
    ],
)
def test_a_broker_is_verified_and_may_refuse(guarded, host, password, authority, cause):
    arguments = ["watch", "office.toml", "--mqtt", f"mqtts://me@{host}:{guarded.port}", *authority]
    result = CliRunner().invoke(main, arguments, env={"SEQCAL_MQTT_PASSWORD": password})
    assert result.exit_code == 2
    assert re.search(cause, result.output), result.output
    assert "horse" not in result.output


def test_the_password_shows_nowhere(tmp_path, guarded):
    def log_in(client):
        client.username_pw_set("me", PASSWORD)
        client.tls_set("cert.pem")

    Path("secret").write_text(PASSWORD + os.linesep)
    url = f"mqtts://me@{HOST}:{guarded.port}"
    flags = ["--mqtt", url, "--ca-file", "cert.pem", "--password-file", "secret"]
    with (
        Peer(guarded, ["#"], prepare=log_in) as peer,
        Watching(tmp_path, "office.toml", *flags) as command,
    ):
        command.until(lambda: peer.last(STATUS) == "online")
        shown = [*psutil.Process(command.pid).cmdline(), str(peer.heard)]
        assert command.stop() == 0
    shown += [str(path.read_bytes()) for path in [command.log, *Path("seqcal-out").iterdir()]]
    assert not [text for text in shown if PASSWORD in text]


def test_a_message_that_was_not_stored_is_delivered_again(broker):
    def connect_and_take(payload, expected):
        link = BrokerLink(BrokerAddress.of(broker.url), Topics("Office"), ["home/air"])
        link.open()
        until(lambda: link.ready)
        peer.publish([("home/air", payload)])
        messages = []
        until(lambda: messages.extend(link.take().messages) or len(messages) >= expected)
        link.close()
        return [(message.payload, message.resent) for message in messages]

    with Peer(broker) as peer:
        assert connect_and_take("1", 1) == [(b"1", False)]
        assert connect_and_take("2", 2) == [(b"1", True), (b"2", False)]


def test_a_topic_on_which_nothing_arrives_is_named(broker, caplog, monkeypatch):
    link = BrokerLink(BrokerAddress.of(broker.url), Topics("Office"), ["home/air", "home/ari"])
    link.open()
    until(lambda: link.ready)
    with Peer(broker) as peer:
        peer.publish([("home/air", "612")])
    until(lambda: link.take().messages)
    for name in ("PATIENCE", "_DOUBT_TOPICS_AFTER"):
        monkeypatch.setattr(f"seqcal.app.watch.broker.{name}", 0)
    link.take()
    link.close()
    assert "Nothing has arrived yet on home/ari." in caplog.messages
