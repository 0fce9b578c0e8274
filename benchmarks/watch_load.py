"""Whether `seqcal watch` keeps up with many simulated rooms on one core, and in how much memory.

    python benchmarks/watch_load.py [ROOMS [DAYS]]

Each room's sensor reports every minute, at a second of its own, through a Mosquitto on loopback.
The days are replayed as fast as the command takes them. It runs with its default flags.
"""

import json
import os
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil
from simulated_rooms import MINUTES, OUTDOOR, concentration, schedule, ventilation

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from brokers import Mosquitto, Peer, Watching

START = datetime(2025, 3, 3, tzinfo=UTC)
STEP = 10  # minutes that are sent at a time
LEAD = 50  # minutes by which the sensors may be ahead of the states; a first window takes 40
PERSON = 18_000  # ppm m³ an hour
LONGEST_WINDOW = 1800  # seconds


def simulate(rooms, days):
    """Return the building file, and (minutes, rooms) readings."""
    zones = ['name = "Load"']
    columns = ["[mqtt.columns]"]
    readings = []
    for k in range(rooms):
        rng = np.random.default_rng(k)
        seats = int(rng.integers(2, 31))
        volume = round(seats * rng.uniform(8, 20))
        people = schedule(rng, days, seats)
        *_, sensed = concentration(rng, people * PERSON / volume, ventilation(rng, people))
        readings.append(np.round(OUTDOOR + sensed + rng.normal(0, 8, len(sensed))))
        zones += [f"[zones.r{k}]", f"volume = {volume}", f"seats = {seats}"]
        zones.append(f'sensors = {{ co2 = "co2_{k}" }}')
        columns.append(f'co2_{k} = {{ topic = "air/{k}", field = "co2", time = "at" }}')
    return "\n".join(zones + columns), np.column_stack(readings)


def messages(readings, first):
    rooms = readings.shape[1]
    for minute in range(first, first + STEP):
        for k, co2 in enumerate(readings[minute].tolist()):
            at = START + timedelta(minutes=minute, seconds=60 * (k + 1) / rooms)
            yield f"air/{k}", {"co2": co2, "at": at.isoformat()}


class Progress:
    """Follows the last room's states, and the counts."""

    def __init__(self):
        self.status = None
        self.minute = 0
        self.counts = {}

    def note(self, topic, text):
        if topic.endswith("/state"):
            time = datetime.fromisoformat(json.loads(text)["time"])
            self.minute = (time - START) / timedelta(minutes=1)
        elif topic.endswith("/counts"):
            self.counts = json.loads(text)
        else:
            self.status = text


def replay(folder, readings, command, peer, progress):
    """Print a line for each day. Return the seconds of CPU."""
    process = psutil.Process(command.pid)
    print("day  CPU s  share of a core  slowest step, s  median MB  most MB  folder MB")
    spent = 0.0
    for day in range(len(readings) // MINUTES):
        memory = []
        cpu = [spent]
        for first in range(day * MINUTES, (day + 1) * MINUTES, STEP):
            peer.publish(messages(readings, first))
            awaited = first + STEP - (LEAD if first < LEAD else STEP)
            command.until(lambda awaited=awaited: progress.minute >= awaited, LONGEST_WINDOW)
            memory.append(process.memory_info().rss / 1e6)
            cpu.append(sum(process.cpu_times()[:2]))
        today = cpu[-1] - spent
        spent = cpu[-1]
        stored = sum(path.stat().st_size for path in (folder / "seqcal-out").rglob("*.csv")) / 1e6
        print(
            f"{day + 1:3} {today:6.0f} {today / (60 * MINUTES):16.2%} {np.diff(cpu).max():16.1f} "
            f"{np.median(memory):10.0f} {max(memory):8.0f} {stored:10.0f}",
            flush=True,
        )
    return spent


def main(rooms=100, days=7):
    building, readings = simulate(rooms, days)
    progress = Progress()
    topics = [f"seqcal/Load/{topic}" for topic in (f"r{rooms - 1}/state", "counts", "status")]
    one_thread = {**os.environ, "SEQCAL_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "load.toml").write_text(building)
        with (
            Mosquitto(folder) as broker,
            Peer(broker, topics, progress.note) as peer,
            Watching(folder, "load.toml", "--mqtt", broker.url, env=one_thread) as command,
        ):
            command.until(lambda: progress.status == "online")
            seconds = replay(folder, readings, command, peer, progress)
            command.until(lambda: sum(progress.counts.values()) >= readings.size, LONGEST_WINDOW)
            assert command.stop() == 0
    print(f"{progress.counts['accepted']:,} of {readings.size:,} simulated readings were accepted.")
    print(f"One core is {60 * len(readings) / seconds:.0f} times as fast as the sensors.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
