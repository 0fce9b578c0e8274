"""The search along the ridges on which people trade off against air, and the doubt it raises."""

import pandas as pd
from rooms import daily, one_room, room_log

import seqcal

NAMEPLATE = 4800 / 3600 / 100  # m³/s for each per cent of the teaching room's damper


def test_a_steady_crowd_leaves_the_scale_open_and_its_decay_settles_it():
    """Hourly readings of a room with much air show little but steady states."""
    crowd = daily((8, 16, 12))
    coarse, _ = room_log(crowd, 9.0, volume=120, hours=(5, 20), step=60, noise=15)
    result = seqcal.fit(one_room(120, seats=40), coarse)
    assert "open scale" in result.doubts["kind"].tolist()
    assert "Far more or far fewer people" in result.summary()
    fine, _ = room_log(crowd, 1.5, volume=120, hours=(5, 20))
    assert seqcal.fit(one_room(120, seats=40), fine).doubts.empty


def test_a_real_room_whose_damper_is_not_settled_by_a_week_says_so(shared):
    """Its first week gives about half the gain of all ten days, each with a narrow interval."""
    readings = pd.read_csv(
        shared / "data/rooms/teaching_room.csv", index_col=0, parse_dates=True
    ).head(7 * 48)
    damper = seqcal.Column("dpos", seqcal.Normal(NAMEPLATE, NAMEPLATE, 0))
    building = seqcal.Building(
        zones={"room": seqcal.Zone(486.5, seats=84, sensors={"co2": "CO2"})},
        exchanges=[seqcal.Exchange(("Atm", "room"), damper)],
    )
    assert seqcal.fit(building, readings).doubts["kind"].tolist() == ["open scale"]
