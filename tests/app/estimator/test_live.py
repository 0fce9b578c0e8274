"""`Estimator.update`, and the outcomes that docs/live.md promises."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from buildings import room, room_log

import seqcal as sc
from seqcal.app import buffer

LOG = room_log(30)
DAMPED = room(ventilation=sc.Column("damper", sc.LogNormal(1e-3, 1.3)))


def by_rows(estimator, log):
    return [found for k in range(len(log)) for found in estimator.update(log.iloc[k : k + 1])]


def test_every_way_of_feeding_gives_the_same(estimator, tracking, same, tmp_path):
    expected = estimator(tracking=tracking).run(LOG)
    assert expected.windows["end"].tolist() == [660, 1020, 1380, 1740]
    assert expected.track("occupancy[office]")["mean"].iloc[-1] == pytest.approx(4, abs=0.7)
    same(estimator(tracking=tracking).update(LOG.sample(frac=1, random_state=0)), expected)
    same(by_rows(estimator(tracking=tracking), LOG), expected)
    live, found = estimator(tracking=tracking), []
    for first in range(0, 30, 5):
        live.save(tmp_path / "live.npz")
        live = estimator(tracking=tracking).restore(tmp_path / "live.npz")
        found += live.update(LOG[first : first + 5])
    same(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["laplace", "nuts"])
def test_threads_do_not_change_the_result(estimator, tracking, same, monkeypatch, sampler):
    def run(threads, seed=0):
        monkeypatch.setenv("SEQCAL_THREADS", threads)
        return estimator(tracking=tracking, sampler=sampler, seed=seed).run(LOG[:18])

    expected = run("1")
    same(run("3"), expected)
    assert not run("1", seed=1).estimates["mean"].equals(expected.estimates["mean"])


def test_an_estimator_can_be_sent_to_a_worker(estimator, tracking, same):
    original = estimator(tracking=tracking)
    copy = pickle.loads(pickle.dumps(original))
    same(copy.update(LOG[:18]), original.run(LOG[:18]))


def row(time=130.0, co2=500.0):
    return pd.DataFrame({"time": [time], "co2": [co2]})


@pytest.mark.parametrize(
    ("bad", "warning"),
    [
        (pd.DataFrame(), None),
        (LOG[:0], None),
        (row(co2=np.nan), None),
        (row(co2=None), None),
        (LOG[2:3], None),
        (row(time=120.0), "Kept the first"),
        (row(co2=0), "implausible"),
        (row(co2=3), "implausible"),
        (row(co2=4e5), "implausible"),
        (row(co2=-999), "error code"),
        (row(co2=np.inf), "error code"),
        (row(co2="unavailable"), ""),
        (row(co2="E-17?"), "number"),
        (row(time=np.nan), "Left out a row"),
        (row(time="soon"), "Left out a row"),
        (row(time=1e300), "Left out a row"),
        (row(time=20240101), None),
    ],
)
def test_a_bad_row_changes_nothing(estimator, same, bad, warning):
    live = estimator()
    assert live.update(LOG[:5]) == []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert live.update(bad) == []
    said = " ".join(str(each.message) for each in caught)
    assert said == "" if warning is None else warning in said
    same(live.update(LOG[5:12]), estimator().update(LOG[:12]))


@pytest.mark.parametrize("wrong", [85.0, 293.0, "unavailable"])
def test_one_bad_sensor_does_not_cost_the_others_reading(estimator, wrong):
    live = estimator(room(sensors={"co2": "co2", "temperature": "temperature"}))
    log = LOG[:12].assign(temperature=21 + 0.01 * np.arange(12))
    live.update(log[:11])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (found,) = live.update(log[11:].assign(temperature=wrong))
    np.testing.assert_equal(
        found.reconstruction["observed"][-2:].tolist(), [LOG["co2"][11], np.nan]
    )


def test_late_rows_serve_later_windows_only(estimator):
    live = estimator()
    (first,) = live.update(LOG[:13].drop(9))
    assert live.update(LOG[9:10]) == []
    (second,) = live.update(LOG[13:19])
    assert 540 not in first.reconstruction["time"].tolist()
    assert second.reconstruction["time"].tolist() == LOG["time"][7:19].tolist()
    with pytest.warns(UserWarning, match="Left out 3 rows from before"):
        assert live.update(LOG[:3]) == []


def test_a_repeated_time_keeps_its_first_value_however_it_arrives(estimator, same):
    log = pd.concat([LOG[:6], row(120.0, 900), LOG[6:12]], ignore_index=True)
    with pytest.warns(UserWarning, match="first"):
        same(by_rows(estimator(), log), estimator().run(log))


def test_a_callers_mistake_raises_and_loses_nothing(estimator, same):
    live = estimator()
    live.update(LOG[:11])
    with pytest.raises(sc.InputError, match="'co2'"):
        live.update(LOG[11:12].rename(columns={"co2": "humidity"}))
    with pytest.raises(sc.InputError, match=r"pd\.DataFrame\(\[row"):
        live.update(LOG.iloc[11])
    with pytest.raises(sc.InputError, match="earlier ones were plain seconds"):
        live.update(row(pd.Timestamp("2024-01-01")))
    same(live.update(LOG[11:12]), estimator().update(LOG[:12]))


THERMOMETER = room(sensors={"co2": "co2", "temperature": "temperature"})


def test_a_row_may_have_only_some_sensors(estimator, same):
    warmth = pd.DataFrame({"time": LOG["time"] + 20, "temperature": 21 + 0.01 * np.arange(30)})
    log = pd.concat([LOG[:9], warmth[:9]]).sort_values("time", ignore_index=True)
    live, found = estimator(THERMOMETER), []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for k in range(len(log)):
            found += live.update(log[k : k + 1].dropna(axis="columns"))
    same(found, estimator(THERMOMETER).run(log))


@pytest.mark.parametrize("misspelt", ["temprature", "temp", "t"])
def test_a_misspelt_column_is_not_taken_for_an_absent_sensor(estimator, misspelt):
    with pytest.raises(sc.InputError, match="'temperature'"):
        estimator(THERMOMETER).update(row().assign(**{misspelt: 21.0}))


def test_nor_is_a_column_of_quite_another_name(estimator):
    with pytest.warns(UserWarning, match="column 'Wärme', and found none for 'temperature'"):
        estimator(THERMOMETER).update(row().assign(Wärme=21.0))


def test_inputs_that_start_late_or_come_seldom(estimator, same):
    seldom = LOG[:18].assign(damper=pd.Series({6: 30.0, 12: 35.0}))
    run = estimator(DAMPED).run(seldom)
    assert run.about["notes"] == [
        "Left out the first 6 readings, which precede the first value of an input."
    ]
    same(by_rows(estimator(DAMPED), seldom), run)
    same(estimator(DAMPED).run(seldom[6:].ffill()), run)


def test_future_inputs_are_used_where_given_and_said_to_be_held_otherwise(estimator):
    building = evolve(DAMPED, ambient=sc.Boundary(co2=sc.Column("roof")))
    log = LOG[:17].assign(damper=np.where(np.arange(17) < 12, 30, 300), roof=420)

    def forecast(future):
        (found,) = estimator(building).update(log[:12], future)
        return found.forecast["mean"].to_numpy(), found.tables["windows"]["assumed"].item()

    held, said = forecast(None)
    assert said == "Held at the last known value: damper, roof."
    aired, said = forecast(log[12:])
    assert said == ""
    assert aired[0] == held[0]
    assert aired[-1] < held[-1] - 40
    assert forecast(log[["time", "damper"]])[1].endswith(": roof.")
    assert forecast(log.assign(roof=log["roof"][:13]))[1].endswith(": roof.")
    np.testing.assert_array_equal(estimator(building).run(log).forecasts["mean"], aired)
    with pytest.raises(sc.InputError, match=r"`future`.*'damper'"):
        forecast(LOG)


@pytest.mark.slow
def test_what_is_kept_does_not_grow(estimator, tracking, tmp_path):
    live, sizes = estimator(tracking=tracking, windows=sc.Sliding(8, 4)), []
    log = room_log(120)
    for first in range(0, 120, 40):
        assert len(live.update(log[first : first + 40])) >= 9
        live.save(tmp_path / "live.npz")
        sizes.append((tmp_path / "live.npz").stat().st_size)
    assert sizes[2] < 1.1 * sizes[0]


def test_nor_does_it_while_the_sensors_are_silent(estimator, monkeypatch):
    monkeypatch.setattr(buffer, "_MOST_IDLE", 100)
    live = estimator(DAMPED)
    live.update(LOG[:12].assign(damper=30))
    for hour in range(1, 9):
        live.update(
            room_log(60).assign(
                time=lambda log, h=hour: log["time"] + 3600 * h, co2=np.nan, damper=30
            )
        )
    assert len(live._session.buffer.times) <= 112
    (found,) = live.update(LOG[:6].assign(time=LOG["time"][:6] + 4e4, damper=np.nan))
    assert (found.start, found.end) == (40_000, 40_300)


def test_the_manuals_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("office.toml").write_text('[zones.office]\nvolume = 50\nsensors = { co2 = "co2" }')
    page = (Path(__file__).parents[3] / "docs" / "live.md").read_text(encoding="utf-8")
    code, messages = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], room_log(50)
    for part in (messages[:45], messages[38:]):  # the second process is sent some rows again
        exec(code, {"messages": part.to_dict("records")})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "2340.0",
        "2940.0",
    ]
