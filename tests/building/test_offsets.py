import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import seqcal as sq
from seqcal.app.cli import main
from seqcal.app.target import load_target

TIMES = pd.Index(60.0 * np.arange(30), name="time")
MEASURED = sq.Boundary(co2=sq.Column("outdoor"))
FILE = """
[ambient]
co2 = { column = "outdoor" }
[person]
co2 = 5e-6
[zones.a]
volume = 30
sensors = { co2 = "a" }
leakage = 0.03
[zones.b]
volume = 30
sensors = { co2 = "b" }
leakage = 0.03
[data]
files = ["log.csv"]
[run]
sampler = "laplace"
tracking = "paper"
window = 10
[calibration]
baseline = "10min"
"""


def building(ambient=MEASURED, **offsets):
    zones = {
        name: sq.Zone(
            30, sensors={"co2": name}, offset={"co2": offsets[name]} if name in offsets else {}
        )
        for name in "abc"
    }
    return sq.Building(zones=zones, ambient=ambient)


def log(**levels):
    """Means of exactly `levels` for ten minutes; then room a fills up."""
    levels = {"a": 430, "b": 400, "c": 460, "outdoor": 390} | levels
    table = pd.DataFrame({c: v + (-1.0) ** np.arange(30) for c, v in levels.items()}, TIMES)
    table.loc[600:, "a"] += 10 * np.arange(1, 21)
    return table


def offsets(calibrated):
    return [zone.offset["co2"] for zone in calibrated.zones.values()]


@pytest.mark.parametrize("baseline", ["10min", 10, pd.Timedelta(minutes=10)])
def test_offsets_are_deviations_from_the_grand_mean(baseline):
    calibrated = sq.calibrate(building(), log(), baseline)
    assert offsets(calibrated) == pytest.approx([0, -30, 30])
    assert calibrated.ambient == MEASURED  # outdoor air need not equal the rooms'


@given(st.lists(st.floats(-60, 60), min_size=3, max_size=3))
def test_any_offsets_are_found_up_to_their_mean(errors):
    readings = log(**{name: 500 + error for name, error in zip("abc", errors, strict=True)})
    found = offsets(sq.calibrate(building(), readings, "10min"))
    assert found == pytest.approx(errors - np.mean(errors), abs=1e-6)


def test_each_quantity_has_its_own_mean_and_masses_count():
    house = sq.Building(
        zones={"a": sq.Zone(30, sensors={"co2": "a", "temperature": "air"})},
        masses={"slab": sq.Mass(sensors={"temperature": "floor"})},
        walls=[sq.Wall(("a", "slab"))],
    )
    calibrated = sq.calibrate(house, log(air=20.5, floor=20.1), "10min")
    assert calibrated.zones["a"].offset == pytest.approx({"co2": 0, "temperature": 0.2})
    assert calibrated.masses["slab"].offset == pytest.approx({"temperature": -0.2})


def test_a_known_offset_is_a_reference_and_a_prior_stays_out():
    prior = sq.Normal(0, 50)
    calibrated = sq.calibrate(building(b=-10.0, c=prior), log(), "10min")
    assert offsets(calibrated) == [pytest.approx(20), -10, prior]


def test_an_ambient_given_as_a_number_is_a_reference():
    calibrated = sq.calibrate(building(sq.Boundary(co2=420)), log(), "10min", ambient=["co2"])
    assert offsets(calibrated) == pytest.approx([10, -20, 40])


@pytest.mark.parametrize("model", [sq.Network, sq.SciPyNetwork])
@pytest.mark.parametrize("gain", [1.0, 1.1])
def test_a_measured_ambient_is_brought_to_the_rooms_level(model, gain):
    house = building(sq.Boundary(co2=sq.Column("outdoor", gain)))
    house = evolve(house, person=sq.Person(co2=5e-6))
    calibrated = sq.calibrate(house, log(), "10min", ambient=["co2"])
    assert offsets(calibrated) == pytest.approx([0, -30, 30])
    assert sq.calibrate(calibrated, log(), "10min", ambient=["co2"]) == calibrated
    levels = {"occupancy": 0.0, "leakage": 1.0, "initial_co2": 900.0}
    values = {f"{kind}[{zone}]": level for kind, level in levels.items() for zone in "abc"}
    states = model(calibrated).simulate(values, TIMES.to_numpy(), {"outdoor": np.full(30, 390.0)})
    assert states[-1] == pytest.approx(430)


def test_the_baseline_starts_with_the_rooms_readings_and_skips_gaps():
    readings = pd.concat([pd.DataFrame({"outdoor": 800.0}, TIMES - 1800), log()])
    readings.loc[[120, 180], "b"] = np.nan
    readings.index = pd.Timestamp("2024-03-01 08:00") + pd.to_timedelta(readings.index, "s")
    calibrated = sq.calibrate(building(), readings, "10min", ambient=["co2"])
    assert offsets(calibrated) == pytest.approx([0, -30, 30])
    assert calibrated.ambient.co2.offset == pytest.approx(-40)


def test_a_baseline_in_which_rooms_differed_is_doubted():
    with pytest.warns(UserWarning, match=r"large for a sensor's error \(a \+200 ppm\)"):
        sq.calibrate(building(), log(a=730), "10min")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": "2h"}, "end before the log does"),
        ({"baseline": 0}, "must be positive"),
        ({"baseline": "soon"}, "soon"),
        ({"ambient": ["c02"]}, "Did you mean 'co2'"),
        ({"ambient": True}, "must be a list"),
        ({"readings": log().assign(b=log()["b"][600.0:])}, "'b' has no readings in the"),
        ({"readings": log().drop(columns="c")}, "'c'"),
        ({"building": building(sq.Boundary(sq.Column("outdoor", sq.Normal(1, 0.1))))}, "gain"),
    ],
)
def test_mistakes_are_named(change, message):
    given = {"building": building(), "readings": log(), "baseline": "10min", "ambient": ["co2"]}
    with pytest.raises(sq.InputError, match=message):
        sq.calibrate(**given | change)


def written(folder, text=FILE, rows=30):
    log(a=470, b=430, outdoor=370).iloc[:rows].to_csv(folder / "log.csv")
    (folder / "house.toml").write_text(text)
    return str(folder / "house.toml")


def test_an_ambient_sensors_offset_passes_for_people_unless_it_is_calibrated(tmp_path):
    found = []
    for extra in ("", 'ambient = ["co2"]'):
        job = load_target(written(tmp_path, FILE + extra))
        assert offsets(job.building) == pytest.approx([20, -20])
        run = job.estimator().run(job.readings.iloc[:10], about=job.about)
        assert "a +20 ppm, b -20 ppm" in " ".join(run.about["notes"])
        assert run.reconstructions.groupby("zone")["observed"].mean().tolist() == [450, 450]
        found.append(run.track("occupancy[b]")["mean"].iloc[0])
    assert found == pytest.approx([80e-6 * 0.03 / 5e-6, 0], abs=0.05)


def test_a_file_with_too_short_a_log_is_named(tmp_path):
    result = CliRunner().invoke(main, ["run", written(tmp_path, rows=10), "--out", tmp_path])
    assert result.exit_code == 2
    assert "house.toml: [calibration]" in result.output


def test_a_run_resumes_on_a_grown_log_but_not_with_another_baseline(tmp_path, monkeypatch):
    monkeypatch.setattr(sq.Run, "write_views", lambda *_: None)

    def run(rows, out, first=0):
        target = written(tmp_path, FILE + 'ambient = ["co2"]', rows)
        pd.read_csv(tmp_path / "log.csv")[first:].to_csv(tmp_path / "log.csv", index=False)
        job = load_target(target)
        return job.estimator().run(job.readings, tmp_path / out, resume=True, about=job.about)

    run(20, "grown")
    pd.testing.assert_frame_equal(run(30, "grown").estimates, run(30, "whole").estimates)
    with pytest.raises(sq.InputError, match=r"cannot resume.*offset"):
        run(30, "grown", first=5)
