"""What becomes of a message, as devices send them."""

import json
import math
from datetime import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rooms import one_room

import seqcal
from seqcal.app.watch.feed import Message
from seqcal.app.watch.inbox import Inbox, decode, find, number
from seqcal.app.watch.tally import Tally
from seqcal.building.file import Subscription
from seqcal.core.intake import Intake

NOON = datetime.fromisoformat("2026-07-01T12:00Z").timestamp()
INTAKE = Intake(
    seqcal.Network(one_room(sensors={"co2": "co2", "temperature": "t"}, evidence={"window": "w"}))
)
TIMED = {"field": "v", "time": "at"}


class Feed:
    """An inbox whose columns arrive on topics of their own names, bare unless stated."""

    def __init__(self, reading=None, **columns):
        wanted = {c: Subscription(**{"topic": c, **columns.get(c, {})}) for c in INTAKE.columns}
        options = seqcal.ReadOptions(**{"timezone": "UTC", **(reading or {})})
        self.tally = Tally()
        self.inbox = Inbox(INTAKE, wanted, options, 1.0, self.tally)

    def send(self, topic, payload, after=0.0, earliest=-math.inf, **flags):
        text = json.dumps(payload) if isinstance(payload, dict) else payload
        payload = text.encode() if isinstance(text, str) else text
        self.inbox.admit(Message(topic, payload, NOON + after, **flags), earliest)

    def rows(self, after=math.inf):
        """Return what is released, by seconds from noon."""
        rows = self.inbox.release(NOON + after)
        found = () if rows is None else rows.iterrows()
        return {round(t.timestamp() - NOON, 3): row.dropna().to_dict() for t, row in found}

    @property
    def counts(self):
        return {name: n for name, n in self.tally.counts.items() if n}


def test_tasmota_nests_its_values_and_gives_local_time():
    time = {"topic": "tele/office/SENSOR", "time": "Time"}
    feed = Feed(
        {"timezone": "Europe/Paris"},
        co2={"field": "SCD40.CarbonDioxide", **time},
        t={"field": "SCD40.Temperature", **time},
    )
    sensor = {"CarbonDioxide": 612, "Temperature": 21.4, "Humidity": 40.1}
    feed.send(time["topic"], {"Time": "2026-07-01T13:59:58", "SCD40": sensor, "TempUnit": "C"})
    assert feed.rows() == {-2: {"co2": 612, "t": 21.4}}


def test_a_zigbee_contact_is_true_while_closed_and_ends_in_its_last_state():
    feed = Feed(w={"field": "contact", "time": "last_seen", "invert": True})
    for after, contact in [(0, True), (30, False), (60, False), (60.2, True)]:
        seen = round(1000 * (NOON + after))
        feed.send("w", {"battery": 97, "contact": contact, "last_seen": seen}, after)
    assert feed.rows() == {0: {"w": 0}, 30: {"w": 1}, 60: {"w": 0}}


def test_bare_values_that_arrive_together_share_a_row():
    feed = Feed()
    for topic, payload, after in [("co2", "612", 0), ("t", b" 21.5\0", 0.02), ("w", "ON", 7)]:
        feed.send(topic, payload, after)
    assert feed.rows() == {0: {"co2": 612, "t": 21.5}, 7: {"w": 1}}


@pytest.mark.parametrize(
    ("payload", "outcome", "said"),
    [
        ("unavailable", "blank", None),
        ("nan", "blank", None),
        ("NaN", "blank", None),
        ("null", "blank", None),
        ("", "blank", None),
        (None, "oversized", "more than 16,384 bytes"),
        (b"\xff\xfe", "malformed", "not UTF-8"),
        ("6,12", "malformed", "'6,12' is not a number"),
        ("1e999", "malformed", "not a number"),
        ("[" * 9000, "malformed", "not a number"),
        ("[" * 900 + "]" * 900, "malformed", "needs a `field`"),
        ('{"co2": 612}', "malformed", "needs a `field`"),
        ("0", "implausible", "0 ppm"),
        ("65535", "implausible", "65535 ppm"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_used_is_counted_and_dropped(caplog, payload, outcome, said):
    feed = Feed()
    feed.send("co2", payload)
    assert (feed.rows(), feed.counts) == ({}, {outcome: 1})
    assert said in caplog.text if said else not caplog.text


@pytest.mark.parametrize(
    ("message", "outcome", "said"),
    [
        ({"value": 612}, "malformed", "has none of 'v'"),
        ('{"v": 612', "malformed", "is not JSON"),
        ({"v": 612}, "malformed", "has no 'at'"),
        ({"v": 612, "at": "noon"}, "malformed", "'noon' is no time"),
        ({"v": 612, "at": None}, "malformed", "None is no time"),
        ({"v": 612, "at": "1970-01-01T00:00:12"}, "malformed", "has not been set"),
        ({"v": 612, "at": 86}, "malformed", "others are dates"),
        ({"v": 612, "at": "2026-07-01T14:00:00"}, "ahead", "2 h from now. Check"),
        ({"v": 612, "at": "2026-07-01T12:00:00+02:00"}, "late", "`timezone`"),
    ],
)
def test_so_is_a_reading_without_a_usable_time(caplog, message, outcome, said):
    feed = Feed(co2=TIMED)
    feed.send("co2", message, earliest=NOON - 2400)
    assert (feed.rows(), feed.counts) == ({}, {outcome: 1})
    assert said in caplog.text


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-07-01T11:59:00Z",
        "2026-07-01 06:59-05:00",
        NOON - 60,
        f"{NOON - 60}",
        (NOON - 60) * 1e9,
    ],
)
def test_forms_of_a_time(stamp):
    feed = Feed(co2=TIMED)
    feed.send("co2", {"v": 612, "at": stamp})
    assert list(feed.rows()) == [-60]


def test_the_hour_that_comes_twice_is_told_by_the_arrival():
    feed = Feed({"timezone": "Europe/Paris"}, co2=TIMED)
    first = datetime.fromisoformat("2026-10-25T02:30+02:00").timestamp() - NOON
    for after in (first, first + 3600):
        feed.send("co2", {"v": 612, "at": "2026-10-25T02:30:00"}, after)
    assert list(feed.rows()) == [first, first + 3600]


def test_the_range_is_that_of_the_stated_unit():
    stated, unstated = Feed({"units": {"t": "F"}}), Feed()
    for feed in (stated, unstated):
        feed.send("t", "71.6")
    assert unstated.counts == {"implausible": 1}
    rows = stated.inbox.release(math.inf)
    assert INTAKE.read(rows, live=True).values[0, 1] == pytest.approx(22)


def test_no_column_takes_a_value_that_would_overflow():
    feed = Feed()
    feed.send("w", "1e308")
    assert feed.counts == {"implausible": 1}


def test_a_flood_is_thinned_and_logged_a_few_times(caplog):
    feed = Feed()
    for k in range(200):
        feed.send("co2", str(500 + k), k / 1000)
    assert feed.rows() == {0: {"co2": 699}}
    assert feed.counts == {"accepted": 1, "too_frequent": 199}
    assert len(caplog.records) == 3


def test_a_timed_reading_is_used_once_and_not_too_often():
    feed = Feed(co2=TIMED)
    for value, time in [(600, -60), (600, -60), (700, -60), (610, -59.7), (590, -120)]:
        feed.send("co2", {"v": value, "at": NOON + time})
    assert feed.rows() == {-120: {"co2": 590}, -60: {"co2": 600}}
    assert feed.counts == {"accepted": 2, "repeated": 2, "too_frequent": 1}


def test_a_bare_value_is_a_repeat_only_if_the_broker_says_that_it_may_be():
    feed = Feed()
    feed.send("co2", "600", 0, retained=True)
    feed.send("co2", "600", 10, retained=True)
    feed.send("co2", "600", 20, packet=7)
    feed.send("co2", "600", 30, packet=7, resent=True)
    feed.send("co2", "600", 40, packet=8, resent=True)
    feed.send("co2", "610", 50, retained=True)
    assert list(feed.rows()) == [0, 20, 40, 50]


def test_a_row_waits_for_the_other_sensors_but_not_for_long():
    feed = Feed(co2=TIMED, t=TIMED, w=TIMED)
    feed.send("co2", {"v": 600, "at": NOON - 60})
    feed.send("co2", {"v": 610, "at": NOON})
    feed.send("w", {"v": 0, "at": NOON})
    assert feed.rows(1) == {}
    feed.send("t", {"v": 21, "at": NOON - 60}, 2)
    assert feed.rows(2) == {-60: {"co2": 600, "t": 21}}
    assert feed.rows(6) == {0: {"co2": 610, "w": 0}}


def test_an_interval_averages_as_the_reader_of_logs_does():
    feed = Feed({"interval": "1min"}, co2=TIMED)
    times = pd.to_datetime(NOON - 300, unit="s", utc=True) + pd.to_timedelta(range(0, 301, 25), "s")
    log = pd.DataFrame({"co2": [500.0 + k**2 for k in range(len(times))]}, times.rename("time"))
    for time, value in log["co2"].items():
        feed.send("co2", {"v": value, "at": time.isoformat()})
    expected = seqcal.read_log(log, seqcal.ReadOptions(interval="1min")).table["co2"]
    assert feed.inbox.release(math.inf)["co2"].to_dict() == pytest.approx(expected.to_dict())


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=25)
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2), max_leaves=3)
STAMPS = JSON | st.datetimes().map(datetime.isoformat)


@given(st.binary(max_size=30) | st.fixed_dictionaries({"v": JSON | st.just(20), "at": STAMPS}))
def test_any_message_has_exactly_one_outcome(payload):
    for feed in (Feed(), Feed({"timezone": None}, co2=TIMED, t=TIMED, w=TIMED)):
        feed.send("t", payload)
        assert sum(feed.counts.values()) == 1
        rows = feed.inbox.release(math.inf)
        assert (rows is not None) == ("accepted" in feed.counts)


@given(st.lists(st.text(max_size=4), min_size=1, max_size=3), st.floats(-1e9, 1e9))
def test_a_number_is_found_under_any_keys(keys, value):
    content = value
    for key in reversed(keys):
        content = {key: content}
    assert number(find(decode(json.dumps(content).encode()), ".".join(keys))) == value
