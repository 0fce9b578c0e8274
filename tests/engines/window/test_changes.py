"""Following jumps, on simulated readings."""

import numpy as np
import pytest
from attrs import evolve

import seqcal
from seqcal import Estimator, Sliding
from seqcal.scenarios.tower import tower

WIDE = seqcal.get_scenario("eight-zone-wide")


def errors(run, scenario, kind):
    table = run.estimates[run.estimates["parameter"].str.startswith(kind)]
    truths = {end: scenario.true_values(end) for end in table["end"].unique()}
    true = np.array([truths[e][p] for e, p in zip(table["end"], table["parameter"], strict=True)])
    return table.assign(
        error=table["mean"] - true, held=(table["lower"] <= true) & (true <= table["upper"])
    )


@pytest.fixture(scope="module")
def move():
    """Windows end at minutes 85, 105, 125 and 145; everyone moves at minute 120."""
    return Estimator(WIDE.building, windows=Sliding(40, 20), seed=1).run(
        WIDE.simulate(1).iloc[46:146]
    )


def test_occupancy_is_right_five_minutes_after_the_move(move):
    assert move.windows["end"].tolist() == [5100, 6300, 7500, 8700]
    assert move.windows["converged"].all()
    assert not move.windows["misfit"].any()
    table = errors(move, WIDE, "occupancy")
    assert table["error"].abs().max() < 0.5
    assert (table["lower"] >= 0).all()


def test_the_move_is_listed_once_for_each_room(move):
    changes = move.changes.set_index("parameter").sort_index()
    assert list(changes.index) == [f"occupancy[{zone}]" for zone in "ABCDF"]
    assert list(changes["zone"]) == list("ABCDF")
    assert changes["time"].between(7140, 7260).all()
    assert (changes["probability"] > 0.9).all()
    np.testing.assert_allclose(changes["after"], [0, 0, 0, 0, 4], atol=0.3)


def test_forecast_bands_allow_for_people_coming(move):
    forecast = move.forecasts.query("window == 0 and zone == 'E' and quantity == 'co2'").iloc[-1]
    truth = WIDE.simulate(noise_free=True).loc[forecast["time"], "co2_E"]
    assert forecast["mean"] == pytest.approx(truth, abs=20)
    # One person adds 5 ppm a minute to this empty room; nobody can leave it.
    assert forecast["upper"] - forecast["mean"] > 100 > forecast["mean"] - forecast["lower"]


def test_a_fresh_change_has_a_wide_interval():
    scenario = tower(2, minutes=60)
    room = next(name for name in scenario.truth if name.startswith("occupancy"))
    scenario = evolve(scenario, truth={**scenario.truth, room: 2.0 * (scenario.times >= 2100)})
    estimator = Estimator(scenario.building, windows=Sliding(40, 20))
    track = estimator.run(scenario.simulate()).track(room)
    width = (track["upper"] - track["lower"]).to_numpy()
    assert width[0] > 1.3 * width[1]
    assert track["lower"].iloc[0] < 2 < track["upper"].iloc[0]
    assert track["mean"].iloc[1] == pytest.approx(2, abs=0.3)


def test_an_opened_window_is_a_change_of_airflow():
    flow = np.where(WIDE.times < 4200, 0.01, 0.03)
    scenario = evolve(WIDE, truth={**WIDE.truth, "airflow[Atm->A]": flow})
    estimator = Estimator(WIDE.building, sampler="laplace", windows=Sliding(40, 40))
    run = estimator.run(scenario.simulate().iloc[:120])
    (change,) = run.changes.itertuples()
    assert change.parameter == "airflow[Atm->A]"
    assert change.time == pytest.approx(4200, abs=60)
    assert run.track("airflow[Atm->A]")["mean"].iloc[-1] == pytest.approx(0.03, abs=0.002)
    # 81 intervals at 95% hold 77 ± 2 if independent.
    assert errors(run, scenario, ("resistance", "capacitance"))["held"].sum() >= 71


@pytest.mark.slow
def test_frequent_changes_beat_the_papers_scheme_and_the_filter():
    scenario = tower(3, unsensed=0, stay=(600, 1800), minutes=140, seed=3)

    def rmse(**settings):
        run = Estimator(scenario.building, horizon=1, **settings).run(scenario.simulate())
        return np.sqrt((errors(run, scenario, "occupancy")["error"] ** 2).mean())

    adaptive = rmse(sampler="laplace")
    assert adaptive < 0.5 * rmse(sampler="laplace", tracking="paper")
    assert adaptive < rmse(sampler="ekf")
