"""What the user states is binding, and moves people and air together."""

import numpy as np
import pandas as pd
import pytest
from rooms import at, daily, holds, in_use, one_room, room_log
from scipy.stats import norm

import seqcal
from seqcal import Boundary, Column, Exchange, LogNormal, Normal, Uniform

# Eight people in two air changes an hour. The CO2 never moves, so it fixes only their ratio.
STEADY = room_log(daily(otherwise=8), 2.0, volume=120, hours=(10, 15), start=1020)[0]
AN_HOUR = 120 / 3600  # m³/s


def vented(airflow, volume=120, **zone):
    return one_room(volume, {"exchanges": [Exchange(("Atm", "room"), airflow)]}, **zone)


def assert_on_the_ridge(result, air):
    assert in_use(result, "air_changes").median == pytest.approx(air, rel=0.3)
    assert at(result, 12)["occupancy"] == pytest.approx(4 * air, rel=0.3)


class EitherRate(seqcal.Prior):
    """Half or two and a half air changes an hour, and nothing between."""

    def log_density(self, value):
        return np.log(norm.pdf(value / AN_HOUR, [0.5, 2.5], [0.02, 0.1]).mean() / AN_HOUR)

    def quantile(self, probability):
        p = np.clip(probability, 1e-6, 1 - 1e-6)
        return (
            AN_HOUR
            * np.where(p < 0.5, 0.5, 2.5)
            * (1 + 0.04 * norm.ppf(np.clip(2 * p % 1, 1e-6, 1)))
        )


@pytest.mark.parametrize("air", [0.75, 5])
def test_a_prior_on_the_flow_moves_the_people(air):
    assert_on_the_ridge(seqcal.fit(vented(LogNormal(air * AN_HOUR, 1.1)), STEADY), air)


@pytest.mark.parametrize("key", ["exchange[Atm--room]", "leakage[room]"])
def test_a_prior_of_any_shape_is_used(key):
    readings, _ = room_log(air=1.1, volume=120, hours=(0, 48))
    building = vented(None) if key.startswith("exchange") else one_room(120)
    result = seqcal.fit(building, readings, priors={key: EitherRate()})
    assert result.methods[0].engine == "rooms"
    rates = result.draws[key] / AN_HOUR
    assert not ((rates > 0.6) & (rates < 2)).any()


def test_a_flow_that_the_readings_speak_against_is_used_and_named():
    readings, _ = room_log(air=0.8, volume=120, hours=(0, 48))
    result = seqcal.fit(vented(Uniform(6 * AN_HOUR, 7 * AN_HOUR)), readings)
    assert 5 < in_use(result, "air_changes").median < 7.5
    assert "far from prior" in result.doubts["kind"].tolist()


def test_a_prior_on_the_occupancy_chooses_an_engine_that_uses_it():
    building = one_room(120, occupancy=Uniform(5, 8))
    with pytest.raises(seqcal.InputError, match="prior of the `occupancy`"):
        seqcal.fit(building, STEADY, engine="rooms")
    assert seqcal.fit(building, STEADY, sampler="laplace").methods[0].engine == "window"


def test_seats_bound_the_people_and_so_the_air():
    result = seqcal.fit(one_room(120, seats=3), STEADY)
    assert result.tracks["occupancy_upper"].max() <= 4
    assert in_use(result, "air_changes").upper < 1.7


def test_the_use_says_how_full_a_room_is():
    lecture, home = (seqcal.fit(one_room(120, use=use), STEADY) for use in ("lecture", "home"))
    assert at(lecture, 12)["occupancy"] > 2 * at(home, 12)["occupancy"]
    assert in_use(lecture, "air_changes").median > 2 * in_use(home, "air_changes").median


@pytest.mark.parametrize("people", [3, 20])
def test_head_counts_move_the_air(people):
    counts = pd.DataFrame({"people": people}, STEADY.index[[10, 40]])
    result = seqcal.fit(one_room(120), STEADY, counts=counts)
    assert_on_the_ridge(result, people / 4)


def test_nobody_is_there_outside_the_hours_and_a_rise_then_is_named():
    readings, _ = room_log(daily((8, 12, 6), (19, 21, 5)), hours=(0, 48))
    result = seqcal.fit(one_room(hours="Mon-Fri 07:30-13:00"), readings)
    hour = result.tracks["time"].dt.hour
    assert not result.tracks["occupied"][(hour < 7) | (hour >= 13)].any()
    assert at(result, 10)["occupancy"] == pytest.approx(6, rel=0.15)
    assert "outside the stated hours" in " ".join(result.summary().split())
    with pytest.raises(seqcal.InputError, match="no dates"):
        seqcal.fit(
            one_room(hours="8-12"),
            readings.set_axis(300 * np.arange(len(readings))).rename_axis("time"),
        )


def test_stated_outdoor_air_moves_what_counts_as_people_s():
    town = seqcal.fit(one_room(120, {"ambient": Boundary(co2=620)}, offset={"co2": 0}), STEADY)
    assert (town.tracks[["outdoor_co2_lower", "outdoor_co2_upper"]] == 620).all(axis=None)
    assert in_use(town, "litres_per_person").median == pytest.approx(5e3 / 400, rel=0.15)


@pytest.mark.parametrize(("compensated", "stated"), [(False, None), (True, None), (True, True)])
def test_in_thin_air_a_person_s_co2_takes_more_room(compensated, stated):
    ratio = 0.7845  # the standard atmosphere at 2000 m
    readings = room_log(each=5 / ratio, hours=(0, 48))[0] * (1 if compensated else ratio)
    result = seqcal.fit(
        one_room(building={"altitude": 2000, "compensated": stated}), readings.round()
    )
    assert in_use(result, "person_hours").median == pytest.approx(57, rel=0.1)
    assert any("compensate" in note for note in result.about["notes"]) == (
        compensated and not stated
    )


def test_a_logged_fan_does_not_turn_the_windows_off():
    windows = daily((10, 10.5, 5), (14, 14.5, 5), otherwise=0.4)
    readings, _ = room_log(
        daily((8, 16, 8)), lambda h: windows(h) + 1.2 * (h >= 72), volume=120, hours=(0, 144)
    )
    readings["fan"] = 1.0 * (readings.index >= "2026-03-05")
    result = seqcal.fit(vented(Column("fan", Normal(0.05, 0.1, 0))), readings)
    gain = result.parameters.set_index("parameter").loc["exchange_gain[Atm--room]"]
    assert gain["lower"] < 1.2 * AN_HOUR < gain["upper"]
    assert at(result, 89)["air_changes"] == pytest.approx(1.6, rel=0.15)  # the fan and the leaks
    assert result.doubts.empty
    assert holds(at(result, 34.0833), "air_changes", 5)
    assert at(result, 34.0833)["air_changes_lower"] > 2.5


def test_a_damper_that_moves_no_air_is_named():
    fan = daily((7, 16, 1.0))
    readings, truth = room_log(daily((8, 16, 6)), lambda h: 0.12 + 3 * fan(h), hours=(0, 96))
    readings["damper"] = 100.0 * (truth["air"] > 1)
    readings.loc["2026-03-03 16:00":"2026-03-04 07:00", "damper"] = 100.0
    result = seqcal.fit(vented(Column("damper", Normal(7e-4, 7e-4, 0)), 90), readings)
    assert at(result, 44)["occupied"] < 0.3
    assert at(result, 44)["air_changes_upper"] < 0.4
    assert at(result, 50)["air_changes"] < 0.6
    assert "'damper' says that air was supplied" in " ".join(result.summary().split())
