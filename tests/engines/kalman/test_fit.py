"""`fit` of heat from end to end, on simulated and on public logs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from click.testing import CliRunner
from heated import CAPACITY, LOSS, START, assert_near, heated_log, heated_room, row
from matplotlib import pyplot
from scipy import stats

import seqcal as sc
from seqcal.app.cli import main
from seqcal.app.target import load_target
from seqcal.report.run_details import SIMULATED

pytestmark = pytest.mark.slow  # as the filter is compiled
ROOMS = Path(__file__).parents[3] / "benchmarks" / "rooms"


def command(*arguments):
    result = CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)
    return result.exit_code, result.stdout, result.stderr


def kinds(result):
    return set(result.doubts["kind"])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("fit")
    log = heated_log(days=6, push=0.05)
    return sc.fit(heated_room(), log, out, until="2025-02-07", about={"simulated": True}), out, log


def test_the_figures_are_the_simulated_ones(saved):
    result, _, _ = saved
    assert_near(result, "heat_loss", LOSS, 0.1)
    assert_near(result, "heat_capacity", CAPACITY, 0.1)
    assert_near(result, "time_constant[1]", CAPACITY / LOSS / 3600, 0.15)
    assert_near(result, "process_noise_temperature[room]", 0.05, 0.6)
    assert kinds(result) == {"heat parts"}
    assert "heat_loss_air" not in set(result.parameters["parameter"])
    assert result.residuals["standardised"].std() == pytest.approx(1, abs=0.1)


def test_forecasts_cover_the_rest_with_the_spread_of_the_process(saved):
    result, _, log = saved
    later = log["T"][log.index >= "2025-02-07"]
    assert list(result.forecasts["time"]) == list(later.index)
    assert result.forecasts["observed"].tolist() == later.tolist()
    lasting = row(result, "process_noise_temperature[room]")["mean"] * np.sqrt(6e4 / 3600 / 2)
    last = result.forecasts.iloc[-1]
    assert lasting < (last["upper"] - last["lower"]) / 3.92 < 1.6 * lasting
    assert abs(last["mean"] - last["observed"]) < 4 * lasting


def test_a_folder_opens_whole(saved, tmp_path):
    result, out, _ = saved
    loaded = sc.LogFit.load(out)
    for name in ("parameters", "forecasts", "residuals", "tracks"):
        ours, theirs = getattr(result, name), getattr(loaded, name)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, check_dtype=False)
    assert loaded.draws.keys() == set(result.parameters["parameter"])
    assert loaded.what_if_heat(set_point=21) == result.what_if_heat(set_point=21)
    posterior = loaded.to_arviz().posterior
    assert posterior["heat_loss"].shape == result.draws["heat_loss"].shape
    assert float(posterior["heat_loss"].mean()) == pytest.approx(row(result, "heat_loss")["mean"])
    summary = json.loads((out / "summary.json").read_bytes())
    assert summary["heat"]["heat_loss"]["mean"] == pytest.approx(LOSS, rel=0.05)
    assert summary["validation"]["temperature"]["readings"] == 192
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3
    assert SIMULATED in page
    assert "W/K" in loaded._repr_html_()


def test_the_plots_show_the_residuals(saved):
    result, _, _ = saved
    series = result.residuals["standardised"]
    first = sc.plots.plot_autocorrelation(result).lines[0].get_xydata()[0]
    assert first == pytest.approx([0.25, series.autocorr()], abs=0.01)
    assert sc.plots.plot_periodogram(result).lines[0].get_xydata()[-1] == pytest.approx([2, 1])
    assert sc.plots.plot_forecast(result).get_title() == "room"
    with pytest.raises(sc.InputError, match="room"):
        sc.plots.plot_forecast(result, "rom")
    pyplot.close("all")


def test_what_if_on_the_command_line(saved):
    result, out, _ = saved
    code, text, _ = command("what-if", out, "--set-point", 21, "--json")
    assert (code, json.loads(text)) == (0, {"heat": result.what_if_heat(set_point=21)})
    assert "kWh" in command("what-if", out, "--extra-air", 1)[1]
    code, _, error = command("what-if", out, "--people", 3)
    assert code == 2
    assert "for heat, give a set point" in error


def test_one_seed_gives_one_result_on_any_threads(monkeypatch):
    tables = []
    for threads in "12":
        monkeypatch.setenv("SEQCAL_THREADS", threads)
        result = sc.fit(heated_room(), heated_log(), until="2025-02-06")
        tables.append((result.parameters, result.forecasts))
    assert all(one.equals(other) for one, other in zip(*tables, strict=True))


def test_inputs_that_are_logged_late_are_found_out():
    result = sc.fit(heated_room(), heated_log(lead=1))
    assert result.about["heat"]["timing"] == "before"
    assert_near(result, "heat_loss", LOSS, 0.03)


def test_gaps_spikes_and_uneven_steps_do_not_move_the_answer():
    rng = np.random.default_rng(1)
    log = heated_log(days=8, step=300, push=0.05)
    log.loc[rng.random(len(log)) < 0.5, "T"] = np.nan
    log.iloc[[200, 201], 0] = [45.0, np.nan]
    result = sc.fit(heated_room(), log.drop(log.index[900:1300]))
    assert_near(result, "heat_loss", LOSS, 0.1)
    assert "heat misfit" not in kinds(result)
    assert len(result.about["notes"]) == 2


def test_without_a_known_power_the_scale_is_called_open():
    building = heated_room(heat=sc.Column("heater", sc.LogNormal(1, 3)))
    result = sc.fit(building, heated_log(push=0.05))
    assert "No heat of known size" in result.summary()
    assert "leave the heat loss open" in result.summary()
    assert not row(result, "heat_loss")["informed"]
    assert row(result, "heat_loss")["upper"] > 2 * row(result, "heat_loss")["lower"]
    assert_near(result, "time_constant[1]", CAPACITY / LOSS / 3600, 0.15)


def test_a_total_whose_parts_are_open_is_called_so():
    twins = {"porch": sc.Boundary(temperature=sc.Column("outdoor"))}
    walls = [sc.Wall(("room", name), sc.LogNormal(0.04, 2)) for name in ("Atm", "porch")]
    building = evolve(heated_room(leakage=0), boundaries=twins, walls=walls)
    result = sc.fit(building, heated_log(push=0.2))
    assert_near(result, "heat_loss", LOSS, 0.25)
    (text,) = result.doubts.query("kind == 'heat parts'")["text"]
    assert "heat_loss[to Atm] and heat_loss[to porch] may be far off" in text


def classroom_log():
    """A week: fabric of 40 W/K, half an air change, a window for three more, and 12 people."""
    rng = np.random.default_rng(0)
    minutes = np.arange(7 * 1440)
    hour = minutes % 1440 / 60
    people = 12 * (((hour >= 9) & (hour < 12)) | ((hour >= 13) & (hour < 16)))
    flow = 150 / 3600 * (0.5 + 3 * ((hour >= 12) & (hour < 13)))
    outdoor = np.repeat(5 - 4 * np.cos(2 * np.pi * hour[::5] / 24), 5)
    heater = np.repeat(rng.choice([200.0, 1600.0], 42), 240)
    co2, air, rows = 420.0, 19.0, []
    for k in minutes:
        rows.append((co2, air))
        co2 += 60 * (5 * people[k] - flow[k] * (co2 - 420)) / 150
        air += 60 * (heater[k] + 75 * people[k] - (40 + 1200 * flow[k]) * (air - outdoor[k])) / 4e6
    readings = rows + rng.normal(0, [8, 0.04], (len(rows), 2))
    log = pd.DataFrame(readings, START + pd.to_timedelta(minutes, unit="min"), ["co2", "T"])
    return log.assign(outdoor=outdoor, heater=heater)[::5], 1200 * flow.mean()


def test_co2_divides_the_loss_into_fabric_and_air(tmp_path):
    log, by_air = classroom_log()
    zone = sc.Zone(150, sensors={"co2": "co2", "temperature": "T"}, heat=sc.Column("heater"))
    building = evolve(heated_room(), zones={"room": zone})
    result = sc.fit(building, log, tmp_path, until="2025-02-09")
    assert_near(result, "heat_loss_air", by_air, 0.7)
    assert_near(result, "heat_loss_fabric", 40, 0.5)
    assert row(result, "heat_loss_air")["informed"]
    checked = result.answers()["validation"]
    assert checked["co2"]["readings"] == checked["temperature"]["readings"] == 288
    assert checked["co2"]["share_held"] > 0.8
    assert result.tracks["time"].max() < pd.Timestamp("2025-02-09")
    assert "leakage[room]" in result.to_arviz(air=True).posterior
    _, text, _ = command("what-if", tmp_path, "--extra-air", 1, "--json")
    assert {"co2_peak", "heat"} <= json.loads(text).keys()

    without = sc.fit(building, log.assign(T=np.nan))
    assert without.about["notes"][-1].startswith("Heat was not fitted: too few")
    assert without.answers()["rooms"]["room"]["verdict"]["result"] == "fails"


def test_a_needless_input_ties_and_a_missing_heater_loses():
    plain = heated_room()
    sunny = [sc.Column("heater"), sc.Column("sun", sc.Normal(0, 1))]
    buildings = {
        "unheated": heated_room(heat=()),
        "sunny": heated_room(heat=sunny),
        "plain": plain,
    }
    log = heated_log(days=6, push=0.05)
    log["sun"] = np.random.default_rng(0).uniform(0, 300, len(log))
    table = sc.compare_buildings(buildings, log).set_index("building")
    assert dict(table["verdict"]) == {"plain": "tie", "sunny": "tie", "unheated": "worse"}
    # The best that any model can score a reading, from the filter's steady variance.
    pushed, noise = 0.05**2 / 4, 0.03**2
    variance = noise + (pushed + np.sqrt(pushed**2 + 4 * pushed * noise)) / 2
    ideal = -stats.norm(0, np.sqrt(variance)).entropy()
    assert table["log_density"]["plain"] / 192 == pytest.approx(ideal, abs=4 * np.sqrt(0.5 / 192))
    other = heated_room(sensors={"temperature": "other"})
    with pytest.raises(sc.InputError, match="same thermometers"):
        sc.compare_buildings({"a": plain, "b": other}, log.assign(other=log["T"]))


@pytest.mark.parametrize("case", ["rc_heat_loss", "rc_kilowatts"])
def test_the_shared_cases_lose_50_watts_a_kelvin(case, shared, tmp_path):
    assert command("fit", shared / "cases" / "rooms" / f"{case}.toml", "--out", tmp_path)[0] == 0
    found = row(result := sc.LogFit.load(tmp_path), "heat_loss")
    assert 46 < found["lower"] < 50 < found["upper"] < 54
    assert_near(result, "heat_capacity", 3e6, 0.03)


def test_the_armadillo_cell_has_white_residuals(shared):
    job = load_target(str(ROOMS / "armadillo.toml"), [shared / "data" / "rooms" / "armadillo.csv"])
    heat = sc.fit(job.building, job.readings[:232]).answers()["heat"]
    assert heat["residuals"][0]["white"]
    assert 43 < heat["heat_loss"]["lower"] < heat["heat_loss"]["upper"] < 58


def test_the_twin_house_is_forecast_for_17_days(shared):
    job = load_target(str(shared / "data" / "twin_house" / "building.toml"))
    result = sc.fit(job.building, job.readings, until="2013-09-14")
    found = result.answers()["validation"]["temperature"]
    assert result.about["converged"]
    assert found["rmse"] <= 0.38
    assert 0.88 <= found["share_held"] <= 0.99
    assert "heat misfit" in kinds(result)
