"""A simulated room as a live feed, and a watcher that a test drives batch by batch."""

import json
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from rooms import room_log

from seqcal.app.watch import service
from seqcal.app.watch.feed import Batch, Message

ROOM = """name = "Office"

[zones.room]
volume = 90
sensors = { co2 = "co2", temperature = "temperature" }

[mqtt.columns]
co2 = { topic = "home/air", field = "co2", time = "at" }
temperature = { topic = "home/warmth", field = "celsius", time = "at" }
"""
NOW = pd.Timestamp("2026-03-03", tz="UTC").timestamp()  # after the simulated day


def simulated(hours, step=5):
    """Return a log of the room, in which six people come at eight."""
    log, _ = room_log(hours=hours, step=step)
    return log.assign(temperature=(20 + log["co2"] / 1000).round(1)).tz_localize("UTC")


def as_messages(log):
    """Yield a topic and a payload for each reading."""
    for time, row in log.iterrows():
        yield "home/air", {"co2": row["co2"], "at": time.isoformat()}
        yield "home/warmth", {"celsius": row["temperature"], "at": time.isoformat()}


def as_lines(log):
    """Return a message of standard input for each reading."""
    return [
        Message("standard input", json.dumps({"time": time.isoformat(), name: value}).encode(), NOW)
        for (time, name), value in log.stack().dropna().items()
    ]


def in_batches(messages, size):
    return [Batch(NOW, messages[k : k + size]) for k in range(0, len(messages), size)]


class Killed(BaseException):
    """Ends a watcher as a kill does: nothing more is written."""


class Script:
    """Stands in for standard input and output. After its batches it ends, or is `killed`."""

    idle = True

    def __init__(self, batches, killed=False):
        self.states = []
        self._batches = [*batches] if killed else [*batches, Batch(NOW, last=True)]

    def take(self):
        if not self._batches:
            raise Killed
        return self._batches.pop(0)

    def acknowledge(self):
        pass

    def send(self, states):
        self.states += json.loads(json.dumps(states, allow_nan=False))

    def show(self, latest, counts):
        self.counts = dict(counts)

    def play(self, out="out", building="office.toml", **options):
        """Watch a building file, with these fields of `WatchOptions`."""
        with (
            patch("sys.stdin"),
            patch("time.time", lambda: NOW),
            patch.multiple(service, LineFeed=lambda _: self, LineOutlet=lambda _: self),
            suppress(Killed),
        ):
            flags = service.WatchOptions(out=Path(out), data=["-"], **options)
            service.watch(Path(building), flags, lambda: False)
        return self
