"""Put a building file, a feed and an outlet together, and keep them going."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from attrs import evolve, field, frozen

from seqcal.app.estimator import new_session
from seqcal.app.session import Session
from seqcal.app.target import Target, overridden
from seqcal.app.watch.address import BrokerAddress, Topics
from seqcal.app.watch.feed import Feed, Outlet
from seqcal.app.watch.growing_log import GrowingLog
from seqcal.app.watch.inbox import Inbox, line_subscriptions
from seqcal.app.watch.lines import LineFeed, LineOutlet
from seqcal.app.watch.publisher import PREFIX, Publisher
from seqcal.app.watch.states import Silence
from seqcal.app.watch.store import WatchFolder
from seqcal.app.watch.tally import Tally, logger
from seqcal.app.watch.watcher import Watcher
from seqcal.building.columns import is_room_sized
from seqcal.building.file import BuildingFile, Subscription, read_building_file
from seqcal.building.judging import OVERRIDES, stated_record, with_standard
from seqcal.core.intake import Intake
from seqcal.logs import ReadOptions, read_log
from seqcal.report.run_details import THRESHOLD
from seqcal.util.errors import InputError, unknown
from seqcal.util.files import claimed
from seqcal.util.text import counted, listed

if TYPE_CHECKING:
    from seqcal.app.watch.broker import BrokerLink

_HORIZON = "1h"  # a count of readings would mean another time for every sensor
_MODEL_HORIZON = 40  # readings, for a scale model
_DEFAULT_WINDOWS = (
    "As in `run`, a first estimate takes about 40 readings, and each later one 10. For quicker "
    "ones, try --window 15min --step 5min."
)
_MANY_SENSORS = 20  # beyond which a row for each message would fill the memory with blanks
_INTERVAL_IF_MANY = "1min"
_LAST_DELIVERY = 5.0  # seconds for which a stop waits for the outlet


@frozen(kw_only=True)
class WatchOptions:
    """The flags of `seqcal watch`. Durations are in seconds.

    Attributes
    ----------
    data
        Logs to follow, or "-" alone for standard input.
    settings, reading
        Fields of `RunSettings` and of `ReadOptions` that override the building file's.
    """

    out: Path
    broker: BrokerAddress | None = None
    data: Sequence[str] = ()
    settings: Mapping[str, Any] = field(factory=dict)
    reading: Mapping[str, Any] = field(factory=dict)
    start: Path | None = None
    afresh: bool = False
    threshold: float = THRESHOLD
    silence: float | None = None
    spacing: float = 1.0
    most_bytes: float = 200e6
    discovery: str | None = PREFIX


def _session(file: BuildingFile, path: Path, options: WatchOptions) -> Session:
    run, _ = overridden(file.run, options.settings)
    if run.expanding:
        raise InputError("expanding windows grow without end, so `watch` cannot use them")
    if file.calibration is not None:
        raise InputError(
            f"{path}: [calibration] needs the start of a finished log. For `watch`, remove it and "
            "give each zone the `offset` that `run` found."
        )
    if run.window is None and run.step is None:
        logger.info("%s", _DEFAULT_WINDOWS)
    if run.horizon is None:
        run = evolve(run, horizon=_HORIZON if is_room_sized(file.building) else _MODEL_HORIZON)
    target = Target(file.building, pd.DataFrame(), run, {})
    return new_session(target.estimator(start=options.start))


def _subscriptions(file: BuildingFile, path: Path, intake: Intake) -> Mapping[str, Subscription]:
    """Check that `[mqtt.columns]` has the columns that the building reads, and no others."""
    given = file.mqtt.columns
    for column in given:
        if column not in intake.columns:
            raise unknown("column", column, intake.columns, f"{path}: [mqtt.columns]")
    if missing := [column for column in intake.columns if column not in given]:
        raise InputError(
            f"{path}: [mqtt.columns] must say where {listed([repr(name) for name in missing])} "
            f'will arrive, as in "{missing[0]}" = {{ topic = "home/air", field = "value" }}'
        )
    return given


def _logs(file: BuildingFile, options: WatchOptions) -> list[Path]:
    """List the logs to follow. There are none if the readings come as messages."""
    if "-" in options.data:
        if len(options.data) > 1:
            raise InputError("--data - reads standard input, and cannot be joined with logs")
        return []
    if options.data or options.broker is not None:
        return [Path(name) for name in options.data]
    return list(file.files)


def _message_reading(file: BuildingFile, intake: Intake, reading: ReadOptions) -> ReadOptions:
    many = len(intake.measured) > _MANY_SENSORS and is_room_sized(file.building)
    if many and reading.interval is None:
        logger.info("With so many sensors, readings are averaged over %s.", _INTERVAL_IF_MANY)
        return evolve(reading, interval=_INTERVAL_IF_MANY)
    return reading


def _link(address: BrokerAddress, topics: Topics, wanted: set[str]) -> "BrokerLink":
    try:
        from seqcal.app.watch.broker import BrokerLink
    except ImportError as error:
        if not (error.name or "").startswith("paho"):
            raise
        raise InputError(
            "--mqtt needs paho-mqtt 2.1 or later: pip install 'seqcal[mqtt]'"
        ) from None
    return BrokerLink(address, topics, wanted)


def serve(watcher: Watcher, feed: Feed, outlet: Outlet, stopping: Callable[[], bool]) -> None:
    """Pass readings in and states out until the feed ends, or `stopping` says so."""
    while not stopping():
        batch = feed.take()
        watcher.take(batch)
        feed.acknowledge()
        for _ in watcher.estimate():
            watcher.publish(outlet)
            watcher.save_if_due()
            if stopping():
                break
        watcher.publish(outlet)
        watcher.save_if_due()
        if batch.last:
            break
    deadline = time.monotonic() + _LAST_DELIVERY
    while len(watcher.outbox) and time.monotonic() < deadline:
        time.sleep(0.01)
        watcher.publish(outlet)
    watcher.save()


def watch(path: Path, options: WatchOptions, stopping: Callable[[], bool]) -> None:
    """Do the work of `seqcal watch` for a building file."""
    file = read_building_file(path)
    building = file.building
    session = _session(file, path, options)
    intake = session.intake
    reading = file.reading.overridden(options.reading)
    tally = Tally()
    logs = _logs(file, options)
    subscribes = options.broker is not None and not options.data

    inbox = None
    if not logs:
        wanted = (
            _subscriptions(file, path, intake)
            if subscribes
            else line_subscriptions(intake, reading)
        )
        reading = _message_reading(file, intake, reading)
        inbox = Inbox(intake, wanted, reading, options.spacing, tally)
    topics = Topics(building.name)
    link = None
    if options.broker is not None:
        own = {each.topic for each in file.mqtt.columns.values()} if subscribes else set()
        link = _link(options.broker, topics, own)
    standard = options.settings.get("standard") or file.run.standard
    origin = {"target": str(path), "data": [str(log) for log in logs]}
    flagged = {OVERRIDES: True} if options.settings.get("standard") else {}
    about = with_standard(origin | flagged, standard, stated_record(file.building))
    silence = Silence(building, intake.measured, options.silence)
    store = WatchFolder(options.out, options.most_bytes)
    watcher = Watcher(session, inbox, silence, store, tally, options.threshold, about)

    with claimed(options.out), ExitStack() as stack:
        feed: Feed
        if logs:
            columns = dict.fromkeys(intake.columns)
            quantities = intake.rules.quantities
            read = partial(read_log, options=reading, quantities=quantities, columns=columns)
            feed = GrowingLog(logs, read, lambda: session.buffer.earliest, tally)
            logger.info("Following %s.", listed([str(log) for log in logs]))
        elif link is not None and subscribes:
            feed = link
        else:
            feed = LineFeed(sys.stdin.fileno())
            logger.info("Reading JSON Lines from standard input.")
        watcher.open(options.afresh)
        if link is None:
            serve(watcher, feed, LineOutlet(sys.stdout), stopping)
        else:
            link.open()
            stack.callback(link.close)
            publisher = Publisher(link, topics, list(building.zones), options.discovery)
            serve(watcher, feed, publisher, stopping)
            publisher.send_counts(tally.counts)
    logger.info("Stopped after %s. Readings: %s.", counted(session.windows_done, "window"), tally)
