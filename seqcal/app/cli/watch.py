"""`seqcal watch`."""

import logging
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import (
    POSITIVE,
    log_options,
    method_options,
    out_option,
    setting_options,
    standard_option,
)
from seqcal.app.cli.progress import compile_notice
from seqcal.util.errors import InputError


@contextmanager
def _stop_signals() -> Iterator[Callable[[], bool]]:
    """Turn SIGTERM and Ctrl-C into a request to stop. A second Ctrl-C does not wait."""
    received: list[int] = []

    def note(number: int, _: Any) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, earlier[signal.SIGINT])

    earlier: dict[int, Any] = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT)}
    for number in earlier:
        signal.signal(number, note)
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def _logging_to_standard_error() -> Iterator[None]:
    logger = logging.getLogger("seqcal.watch")
    handler = logging.StreamHandler(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _prefix(prefix: str) -> str:
    if not prefix.strip("/") or not prefix.isprintable() or set(prefix) & set("+#"):
        raise InputError(f"--discovery-prefix must be a topic without wildcards, not {prefix!r}")
    return prefix.rstrip("/")


@click.command
@click.argument("building", type=Path)
@click.option("--mqtt", metavar="URL", help="The broker: mqtt://HOST:PORT or mqtts://USER@HOST.")
@click.option("--password-file", type=Path, metavar="FILE", help="Else $SEQCAL_MQTT_PASSWORD.")
@click.option("--ca-file", type=Path, metavar="FILE", help="The authority that signed the broker.")
@click.option("--mqtt-version", type=click.Choice(["5", "3.1.1"]), default="5", show_default=True)
@click.option(
    "--discovery-prefix",
    metavar="TOPIC",
    default="homeassistant",
    show_default=True,
    help="Where Home Assistant looks for new entities.",
)
@click.option("--no-discovery", is_flag=True, help="Announce nothing to Home Assistant.")
@click.option(
    "--data",
    multiple=True,
    metavar="FILE",
    help="A growing log to follow; may be repeated. - is JSON Lines on standard input.",
)
@out_option("The output folder, which a restart goes on from.", "seqcal-out")
@click.option("--afresh", is_flag=True, help="Set the folder's results aside, and do not go on.")
@click.option("--start", type=Path, metavar="DIR", help="Start from a fit of earlier readings.")
@click.option(
    "--threshold",
    type=POSITIVE,
    metavar="PPM",
    default=1000,
    help="The CO2 that the minutes count down to.  [default: 1000]",
)
@click.option(
    "--silence",
    metavar="DURATION",
    help="So long without a reading makes a room unavailable.  [default: 15min, or 3 readings]",
)
@click.option(
    "--min-interval",
    metavar="DURATION",
    default="1s",
    show_default=True,
    help="A sensor's readings that are closer are dropped.",
)
@click.option(
    "--max-size",
    type=POSITIVE,
    metavar="MB",
    default=200,
    help="At this size, tables move to DIR/older.  [default: 200]",
)
@method_options
@setting_options
@standard_option
@log_options
def watch(
    building: Path,
    mqtt: str | None,
    password_file: Path | None,
    ca_file: Path | None,
    mqtt_version: str,
    discovery_prefix: str,
    no_discovery: bool,
    data: tuple[str, ...],
    out: Path,
    afresh: bool,
    start: Path | None,
    threshold: float,
    silence: str | None,
    min_interval: str,
    max_size: float,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Estimate a building live, until it is stopped.

    With --mqtt, the readings arrive on the topics under [mqtt.columns] in the BUILDING file, and
    each room is published to seqcal/NAME/ZONE/state and to Home Assistant. Without it, the file's
    logs are followed, or else JSON Lines are read from standard input, and JSON Lines are printed.

    Windows are those of `run`, and the horizon is an hour by default.
    """
    # First, so that a stop during the slow imports is a clean one too.
    with _stop_signals() as stopping, _logging_to_standard_error(), compile_notice():
        from seqcal.app.watch import service
        from seqcal.app.watch.address import BrokerAddress
        from seqcal.util.times import parse_duration

        broker = None
        if mqtt is not None:
            broker = BrokerAddress.of(mqtt, password_file, ca_file, mqtt_version)
        elif password_file or ca_file:
            raise InputError("--password-file and --ca-file are for a broker; name it with --mqtt")
        options = service.WatchOptions(
            out=out,
            broker=broker,
            data=data,
            settings=settings,
            reading=reading,
            start=start,
            afresh=afresh,
            threshold=threshold,
            silence=None if silence is None else parse_duration(silence),
            spacing=parse_duration(min_interval),
            most_bytes=max_size * 1e6,
            discovery=None if no_discovery else _prefix(discovery_prefix),
        )
        service.watch(building, options, stopping)
