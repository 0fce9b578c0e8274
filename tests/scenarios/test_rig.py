import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from click.testing import CliRunner
from scipy.optimize import curve_fit

import seqcal as sq
from seqcal.app.cli import main
from seqcal.app.target import load_target
from seqcal.core.windows import EndingAt

ROOMS = ["A", "B", "C", "D", "E", "F", "H1", "H2"]


@pytest.fixture(scope="module")
def rig():
    return sq.get_scenario("scaled-rig")


def test_protocol_and_priors_are_the_papers(rig):
    assert rig.times.tolist() == list(range(0, 4201, 10))
    assert rig.times[rig.truth["occupancy[F]"] == 1][[0, -1]].tolist() == [600, 2390]
    assert (rig.settings, rig.baseline) == ({"window": 40, "step": 6, "horizon": 80}, "10min")
    priors = {p.name: p.prior for p in sq.Network(rig.building).parameters}
    assert priors["occupancy[A]"] == sq.Normal(1, 1, 0, 1)
    assert priors["occupancy[F]"] == sq.Normal(1, 1, 0, 2)
    assert priors["occupancy[H1]"] == sq.Normal(0, 0.3, 0, 0.3)
    assert priors["airflow[Atm->E]"] == sq.Normal(0, 5e-5, -1e-4, 1e-4)
    assert priors["resistance[E--F]"] == sq.Normal(0.5, 2, 0.05, 8)
    assert priors["capacitance[H2]"] == sq.Normal(3000, 2000, 500, 15000)
    truth = rig.true_values(1000)
    for name in truth.keys() & priors.keys():
        assert priors[name].lower <= truth[name] <= priors[name].upper
    assert min(truth["airflow[Atm->E]"], truth["airflow[Atm->F]"]) > 0  # the fans blow inwards


def test_f_follows_its_mass_balance_but_mixes_imperfectly(rig):
    states = rig.simulate(noise_free=True)
    ideal = sq.Network(rig.building).simulate(rig.truth, rig.times, rig.inputs)[:, 5]
    assert states["co2_F"][660] - 450 < 0.6 * (ideal[66] - 450)
    # All that was dosed, 750 mL at 5000 ppm, has left F or is still in it.
    flow, volume = rig.true_values(1000)["airflow[Atm->F]"], 7.5e-3
    left = flow * np.trapezoid(states["co2_F"] - states["co2_ambient"], rig.times)
    stored = volume * (states["co2_F"].iloc[-1] - states["co2_F"].iloc[0])
    assert left + stored == pytest.approx(750e-6 * 5000, rel=0.005)


def test_sensors_lag_and_have_offsets(rig):
    states = rig.simulate(noise_free=True)
    readings = evolve(rig, noise={"co2": 0, "temperature": 0}).simulate(3)
    offsets = (readings - states).iloc[0]
    for quantity, bound, lag in (("co2", 40, 20), ("temperature", 0.2, 30)):
        sizes = offsets.filter(like=quantity).abs()
        assert len(sizes) == 9
        assert 0 < sizes.min() < bound / 2 < sizes.max() < bound
        read = (readings - offsets)[f"{quantity}_F"].to_numpy()
        behind = states[f"{quantity}_F"].to_numpy() - read
        (found,), _ = curve_fit(lambda slope, tau: tau * slope, np.gradient(read, 10.0), behind)
        assert found == pytest.approx(lag, rel=0.05)
    pd.testing.assert_frame_equal(rig.simulate(3), rig.simulate(3))
    assert not rig.simulate(3).equals(rig.simulate(4))


@pytest.mark.parametrize("tracking", ["paper", "adaptive"])
@pytest.mark.slow
def test_the_source_is_found_in_f_while_it_is_on(tracking):
    job = load_target(
        "scaled-rig", settings={"sampler": "laplace", "tracking": tracking, "seed": 1}
    )
    windows = EndingAt(40, (1100.0, 1490.0, 2900.0))
    run = job.estimator(windows=windows).run(job.readings, about=job.about)
    assert run.track("occupancy[F]")["mean"].tolist() == pytest.approx([1, 1, 0], abs=0.2)
    assert max(run.track(f"occupancy[{z}]")["mean"].max() for z in ROOMS if z != "F") < 0.15
    assert run.about["simulated"]
    assert "simulated stand-in" in run.summary()


def test_a_real_log_runs_unchanged_and_is_not_called_simulated(rig, tmp_path):
    path = tmp_path / "rig.csv"
    result = CliRunner().invoke(main, ["simulate", "scaled-rig", "--out", path])
    assert "simulated stand-in" in result.output
    log = pd.read_csv(path)
    log["time"] = pd.Timestamp("2025-05-06 14:00") + pd.to_timedelta(log["time"], "s")
    log.round(dict.fromkeys(log.columns[1:], 2)).to_csv(path, index=False)
    job = load_target("scaled-rig", [path], {"sampler": "laplace", "tracking": "paper"})
    run = job.estimator().run(job.readings[80:120], about=job.about)
    assert run.track("occupancy[F]")["mean"].iloc[0] == pytest.approx(1, abs=0.2)
    assert not run.about["simulated"]
    assert "stand-in" not in run.summary()
    level = log.filter(like="co2")[:60].mean()
    expected = level - level.drop("co2_ambient").mean()
    assert job.building.zones["B"].offset["co2"] == pytest.approx(expected["co2_B"], abs=0.01)
    assert job.building.ambient.co2.offset == pytest.approx(expected["co2_ambient"], abs=0.01)
