"""A model that is no building gets what a building gets."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import median_filter

import seqcal as sc


class Tank(sc.ForwardModel):
    parameters = (
        sc.Parameter("inflow", sc.Normal(0, 0.1), slow=True),
        sc.Parameter("start", sc.Normal(50, 50)),
    )
    outputs = (sc.Output("tank", "level", "level", 0.5, "L", initial="start"),)

    def simulate(self, values, times, inputs):
        return (values["start"] + values["inflow"] * (times - times[0]))[:, None]


def tank_log(rows=60):
    times = 60.0 * np.arange(rows)
    noise = np.random.default_rng(0).normal(0, 0.5, rows)
    return pd.DataFrame({"time": times, "level": 20 + 0.01 * times + noise})


def estimator(**changes):
    settings = {"sampler": "laplace", "windows": sc.Sliding(30, 10), "horizon": 10}
    return sc.Estimator(Tank(), **settings | changes)


def test_a_spike_is_left_out():
    log = tank_log(30)
    log.loc[25, "level"] = 400
    (estimate,) = estimator().update(log)
    assert "Left out spikes in level." in estimate.warnings
    inflow = estimate.parameters.loc["inflow"]
    assert inflow["mean"] == pytest.approx(0.01, abs=4 * inflow["sd"])


def test_a_frozen_sensor_is_left_out():
    log = tank_log(30)
    log.loc[15:, "level"] = log.loc[15, "level"]
    (estimate,) = estimator().update(log)
    assert "Left out frozen readings of level." in estimate.warnings
    inflow = estimate.parameters.loc["inflow"]
    assert inflow["mean"] == pytest.approx(0.01, abs=4 * inflow["sd"])


def test_a_coarse_sensor_may_repeat_itself():
    log = tank_log(30).assign(level=[20.0] * 5 + [21.0] * 25)
    (estimate,) = estimator().update(log)
    assert not any("Left out" in warning for warning in estimate.warnings)


@pytest.mark.slow
def test_errors_are_given_for_its_own_quantity_and_stored(tmp_path):
    in_memory = estimator().run(tank_log())
    stored = estimator().run(tank_log(), tmp_path)
    first = in_memory.reconstructions.query("window == 0")
    rmse = np.sqrt(((first["mean"] - first["observed"]) ** 2).mean())
    assert in_memory.windows["nrmse_level"][0] == pytest.approx(100 * rmse / first["mean"].mean())
    assert in_memory.windows["forecast_nrmse_level"].notna().tolist() == [True] * 3 + [False]
    pair = (run.windows.drop(columns="seconds") for run in (stored, in_memory))
    pd.testing.assert_frame_equal(*pair, rtol=1e-6)


def test_a_comparison_scores_its_forecasts():
    comparison = sc.compare(estimator(), tank_log(), ["laplace"])
    assert 0.5 < comparison.table.loc["laplace", "forecast_nrmse_level"] < 3
    assert "level %" in comparison.summary()


def test_spikes_are_measured_from_the_running_median():
    from seqcal.core.screening import ScreeningRules, find_spikes

    values = np.random.default_rng(1).standard_cauchy(200)
    limit = 6 * np.quantile(np.abs(np.diff(values)), 0.75)
    expected = np.abs(values - median_filter(values, 5, mode="mirror")) > limit
    assert expected.any()
    assert (find_spikes(60.0 * np.arange(200), values, ScreeningRules(spike=1.0)) == expected).all()


class Cooling(sc.ForwardModel):
    """No output names its `initial`, and `simulate` works only if a constant is a float."""

    parameters = (sc.Parameter("rate", sc.LogNormal(1e-3, 2)),)
    outputs = (sc.Output("cup", "excess", "level", 0.5, "K"),)

    def simulate(self, values, times, inputs):
        return 50 * np.exp(-float(values["rate"]) * times)[:, None]


def test_a_constant_is_a_float_in_forecasts_too(tracking):
    times = 60.0 * np.arange(20)
    log = pd.DataFrame({"time": times, "level": 50 * np.exp(-times / 1200)})
    settings = {"sampler": "laplace", "windows": sc.Sliding(20), "tracking": tracking}
    (estimate,) = sc.Estimator(Cooling(), horizon=5, **settings).update(log)
    forecast = estimate.forecast
    assert forecast["mean"].tolist() == pytest.approx(50 * np.exp(-forecast["time"] / 1200), 0.01)


@pytest.mark.parametrize("kind", [tuple, list, np.array, lambda gains: np.repeat(gains, 200)])
def test_a_checkpoint_of_a_model_with_other_fields_is_refused(kind, tmp_path):
    def with_gains(*gains):
        (model := Tank()).gains = kind(gains)
        return sc.Estimator(model, sampler="laplace")

    with_gains(1.0, 2.0).save(path := tmp_path / "state.npz")
    with_gains(1.0, 2.0).restore(path)
    with pytest.raises(sc.InputError, match=r"model\.gains.* instead of"):
        with_gains(10.0, 2.0).restore(path)


@pytest.mark.slow
def test_an_interrupted_update_loses_no_estimate(tracking, same):
    class Interrupted(type(sc.get_sampler("laplace"))):
        def sample(self, problem, rng, carry):
            if next(interruptions, False):
                raise KeyboardInterrupt
            return super().sample(problem, rng, carry)

    interruptions = iter([False, False, True])
    log = tank_log(70)
    live = estimator(sampler=Interrupted(), tracking=tracking)
    with pytest.raises(KeyboardInterrupt):
        live.update(log)
    found = live.update(log[:0])
    assert [estimate.window for estimate in found] == [0, 1, 2, 3, 4]
    same(found, estimator(tracking=tracking).update(log))
