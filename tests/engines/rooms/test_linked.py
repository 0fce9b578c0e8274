"""Rooms with doors between them, rooms without a sensor, and thermometers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from rooms import START, at, daily, holds, in_use, one_room, room_log
from scipy.integrate import solve_ivp

import seqcal
from seqcal import Boundary, Column, Exchange, Mass, Normal, Wall, Zone

VOLUMES = {"office": 55.0, "lab": 80.0, "hall": 70.0}
AIR = {"office": 0.4, "lab": 1.1, "hall": 1.3}
PEOPLE = {"office": daily((8.5, 12, 3), (13, 17, 2)), "lab": daily((9.5, 11, 4), (14, 16.5, 5))}
IS_OPEN = {"office": daily((10, 11, 1), (14.5, 16, 1)), "lab": daily((11, 11.5, 1), (15.5, 17, 1))}
OPEN, SHUT = 0.07, 0.0015  # m³/s
HOURS = np.arange(3 * 288) / 12
TIMES = pd.DatetimeIndex(START + pd.to_timedelta(5 * np.arange(len(HOURS)), "min"), name="time")


def solved(change, start):
    return solve_ivp(change, HOURS[[0, -1]], start, t_eval=HOURS, max_step=0.04).y


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, np.shape(values))


@cache
def floor_log(airing=False):
    window = daily((9.25, 9.75, 6.0 * airing))

    def change(hour, co2):
        gains = np.array([AIR[z] * VOLUMES[z] for z in VOLUMES]) * (420 - co2)
        gains[0] += window(hour) * VOLUMES["office"] * (420 - co2[0])
        for z, name in enumerate(PEOPLE):
            carried = 3600 * (OPEN if IS_OPEN[name](hour) else SHUT) * (co2[z] - co2[2])
            gains[[z, 2]] += 18000 * PEOPLE[name](hour) - carried, carried
        return gains / list(VOLUMES.values())

    readings = pd.DataFrame(noisy(solved(change, [420.0] * 3).T, 7).round(), TIMES, list(VOLUMES))
    return readings.assign(
        **{f"door {name}": is_open(HOURS + 1e-6) for name, is_open in IS_OPEN.items()}
    )


def floor(door=lambda name: None, sensed=tuple(VOLUMES)):
    zones = {
        name: Zone(volume, seats=5, sensors={"co2": name} if name in sensed else {})
        for name, volume in VOLUMES.items()
    }
    doors = [Exchange((name, "hall"), door(name)) for name in PEOPLE]
    return seqcal.Building(zones=zones, exchanges=[Exchange(("Atm", z)) for z in zones] + doors)


def contact(name):
    return Column(f"door {name}", Normal(0.04, 0.04, 0))


def door_at(result, hour, name="office"):
    doors = result.door_flows.set_index(["door", "time"])
    return doors.loc[f"exchange[{name}--hall]", START + pd.Timedelta(hours=hour)]


@pytest.fixture(scope="module")
def unlogged():
    return seqcal.fit(floor(), floor_log())


def test_an_open_door_is_neither_outdoor_air_nor_people_in_the_hall(unlogged):
    for name, people in PEOPLE.items():
        assert in_use(unlogged, "air_changes", name).holds(AIR[name])
        hours = in_use(unlogged, "person_hours", name)
        assert hours.median == pytest.approx(people(HOURS + 1e-6).sum() / 12, rel=0.15)
    assert unlogged.tracks.query("zone == 'hall'")["occupancy"].sum() / 12 < 2


def test_only_outdoor_air_counts_for_a_standard_of_airflow(unlogged):
    rooms = unlogged.answers("5L/s")["rooms"]  # it gets 2.5 from outside, and ten times that in all
    assert rooms["office"]["verdict"]["result"] == "fails"


def test_each_door_has_its_flow_over_time(unlogged):
    for day in (0, 24, 48):
        assert (
            door_at(unlogged, day + 10.25)["open"]
            > 0.8
            > 0.2
            > door_at(unlogged, day + 9.5)["open"]
        )
        assert holds(door_at(unlogged, day + 10.25), "flow", OPEN)
        assert holds(door_at(unlogged, day + 9.5), "flow", SHUT)
    assert door_at(unlogged, 10.25)["flow"] == pytest.approx(OPEN, rel=0.35)


def test_each_room_has_its_share_of_second_hand_air(unlogged):
    used = PEOPLE["office"](HOURS + 1e-6) > 0
    door = np.where(IS_OPEN["office"](HOURS + 1e-6), OPEN, SHUT)[used].mean() * 3600
    share = in_use(unlogged, "second_hand_share", "office")
    assert share.holds(door / (door + AIR["office"] * VOLUMES["office"]))
    assert share.upper - share.lower < 0.3
    assert at(unlogged, 10.25, "office")["second_hand_share"] > 0.8
    assert in_use(seqcal.fit(one_room(), room_log()[0]), "second_hand_share") == (0, 0, 0)


def test_the_draws_of_a_linked_room_reproduce_its_log(unlogged):
    paths = unlogged.paths["office"]
    people, air, outdoor, excess, _, gain = (each.astype(float) for each in paths[1:7])
    source = people * paths.person_co2[:, None] * 3.6e9 / VOLUMES["office"] + gain
    kept = np.exp(-air / 12)
    simulated = excess.copy()
    for row in range(1, simulated.shape[1]):
        steady = source[:, row - 1] / air[:, row - 1]
        simulated[:, row] = steady + (simulated[:, row - 1] - steady) * kept[:, row - 1]
    errors = (outdoor + simulated - floor_log()["office"].to_numpy()).std(axis=1)
    assert np.median(errors) < 30


def test_the_doors_survive_a_folder(unlogged, tmp_path):
    unlogged.save(tmp_path)
    pd.testing.assert_frame_equal(
        seqcal.LogFit.load(tmp_path).door_flows, unlogged.door_flows, rtol=1e-4
    )


def test_a_contact_hides_neither_the_leak_nor_a_window():
    result = seqcal.fit(floor(contact), floor_log(airing=True))
    assert 0 < door_at(result, 9)["flow"] < 4 * SHUT
    assert at(result, 33.5, "office")["air_changes"] == pytest.approx(6.4, rel=0.35)
    gain = result.parameters.set_index("parameter").loc["exchange_gain[office--hall]"]
    assert gain["lower"] < OPEN < gain["upper"] < 3 * gain["lower"]


def test_a_stated_gain_of_a_contact_is_binding():
    result = seqcal.fit(floor(lambda name: Column(f"door {name}", 0.05)), floor_log())
    assert door_at(result, 10.5)["flow"] == pytest.approx(0.05, rel=1e-3)


def test_a_contact_without_a_gain_is_not_a_cubic_metre_a_second():
    result = seqcal.fit(floor(lambda name: Column(f"door {name}")), floor_log())
    assert door_at(result, 10.5)["flow"] == pytest.approx(OPEN, rel=0.35)


def test_a_door_is_not_known_while_a_sensor_beside_it_is_silent():
    readings = floor_log().copy()
    readings.loc["2026-03-03 06:00":"2026-03-03 20:00", "hall"] = np.nan
    result = seqcal.fit(floor(), readings)
    assert np.isnan(door_at(result, 34.5)["flow"])
    assert holds(at(result, 34.5, "office"), "occupancy", 3)


@pytest.mark.parametrize("job", ["fit", "run"])
def test_a_hall_without_a_sensor_is_not_known(job):
    building = floor(sensed=PEOPLE)
    estimator = seqcal.Estimator(building, windows=seqcal.Sliding("6h", "6h"))
    result = seqcal.fit(building, floor_log()) if job == "fit" else estimator.run(floor_log())
    assert result.tracks.query("zone == 'hall'")["occupancy"].isna().all()
    assert holds(at(result, 57.5, "office"), "occupancy", 3)


def test_a_run_follows_the_doors_and_resumes_with_them(tmp_path):
    def run(rows, **options):
        estimator = seqcal.Estimator(floor(), windows=seqcal.Sliding("4h", "3h"))
        return estimator.run(floor_log()[:rows], **options)

    whole = run(500)
    assert door_at(whole, 34.25)["open"] > 0.8 > 0.2 > door_at(whole, 33.5)["open"]
    assert not whole.door_flows.duplicated(["time", "door"]).any()
    run(300, out=tmp_path)
    pd.testing.assert_frame_equal(
        run(500, out=tmp_path, resume=True).door_flows, whole.door_flows, rtol=1e-3, atol=1e-5
    )


@cache
def two_nodes_log():
    def change(hour, co2):
        carried = 3600 * 0.1 * (co2[0] - co2[1])
        return [
            (18000 * PEOPLE["office"](hour) - carried) / 25,
            carried / 50 - 1.6 * (co2[1] - 420),
        ]

    return pd.DataFrame({"co2": noisy(solved(change, [420.0] * 2)[1], 7).round()}, TIMES)


def two_nodes(exchange=None, **rest):
    exchange = exchange or Normal(0.1, 0.04, 0.02)
    zones = {
        "desks": Zone(25, seats=4, leakage=0),
        "rest": Zone(50, sensors={"co2": "co2"}, **rest),
    }
    exchanges = [Exchange(("desks", "rest"), exchange), Exchange(("Atm", "rest"))]
    return seqcal.Building(zones=zones, exchanges=exchanges)


@pytest.mark.parametrize("job", ["fit", "run"])
def test_people_in_a_node_without_a_sensor_are_found(job):
    building = two_nodes(occupancy=0)
    estimator = seqcal.Estimator(building, windows=seqcal.Sliding("6h", "6h"))
    result = (
        seqcal.fit(building, two_nodes_log()) if job == "fit" else estimator.run(two_nodes_log())
    )
    assert at(result, 58, "desks")["occupancy"] == pytest.approx(3, rel=0.2)
    assert at(result, 58, "rest")["occupancy"] == 0
    assert holds(at(result, 58, "rest"), "air_changes", 1.6)
    assert result.answers("+300ppm")["rooms"]["desks"]["verdict"]["result"] == "fails"


def test_where_people_may_sit_in_either_node_only_their_sum_is_sharp():
    result = seqcal.fit(two_nodes(seats=4), two_nodes_log())
    desks, rest = (result.paths[name].people[:, 120].astype(float) for name in ("desks", "rest"))
    assert np.median(desks + rest) == pytest.approx(3, rel=0.2)
    assert np.quantile(desks, 0.05) < 0.6 < 2.4 < np.quantile(desks, 0.95)


def test_a_zone_that_hardly_reaches_the_sensor_is_not_known():
    result = seqcal.fit(two_nodes(0.002), two_nodes_log())
    assert np.isnan(at(result, 10, "desks")["occupancy"])


CROWD = daily((8.5, 12, 7), (13, 17, 5))


@cache
def heated_log(computers=0.0):
    powers = np.random.default_rng(1).uniform(600, 1500, 48)

    def outdoor(hour):
        return 6 + 4 * np.cos((hour - 15) * np.pi / 12)

    def change(hour, state):
        co2, room, mass = state
        stored = 350 * (room - mass)
        watts = powers[int(hour / 2)] + (75 + computers) * CROWD(hour) - stored
        watts -= 75 * (room - outdoor(hour))
        return [150 * CROWD(hour) - (co2 - 420), watts / 170, stored / 2000]

    co2, room, _ = solved(change, [420.0, 20, 20])
    columns = {"co2": noisy(co2, 8).round(), "inside": noisy(room, 0.05, 1).round(2)}
    heater = powers[(HOURS / 2 + 1e-6).astype(int)]
    return pd.DataFrame(columns | {"heater": heater, "outside": outdoor(HOURS)}, TIMES)


def heated_room():
    heat = {
        "ambient": Boundary(temperature=Column("outside")),
        "masses": {"walls": Mass()},
        "walls": [Wall(("room", "Atm")), Wall(("room", "walls"))],
    }
    sensors = {"co2": "co2", "temperature": "inside"}
    return one_room(120, heat, seats=10, sensors=sensors, heat=Column("heater"))


def counts_of(result):
    """Return how often the intervals hold the count in use, and their mean width."""
    tracks = result.tracks.set_index("time").reindex(TIMES)[288:]
    true = pd.Series(CROWD(HOURS + 1e-6), TIMES)[288:]
    lower, upper = (tracks[f"occupancy_{end}"][true > 0] for end in ("lower", "upper"))
    return true[true > 0].between(lower, upper).mean(), (upper - lower).mean()


@pytest.mark.slow
@pytest.mark.parametrize("job", ["fit", "run"])
def test_temperature_narrows_the_count(job):
    def estimate(building, **options):
        if job == "fit":
            return seqcal.fit(building, heated_log(), **options)
        windows = seqcal.Sliding("6h", "6h")
        return seqcal.Estimator(building, windows=windows, **options).run(heated_log())

    held, width = counts_of(estimate(heated_room(), sampler="laplace"))
    assert held > 0.9
    assert width < 0.8 * counts_of(estimate(one_room(120, seats=10)))[1]


@pytest.mark.slow
def test_heat_that_is_not_described_does_not_mislead():
    held, _ = counts_of(seqcal.fit(heated_room(), heated_log(computers=90), sampler="laplace"))
    assert held > 0.85
