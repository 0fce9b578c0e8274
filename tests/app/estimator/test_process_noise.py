"""A user's AR(1) model, against the Kalman filter's closed form."""

import numpy as np
import pandas as pd
import pytest

import seqcal
from seqcal import LogNormal, Normal, Output, Parameter

STEP, PUSH, NOISE = 3600.0, 1.0, 0.05


class Autoregression(seqcal.ForwardModel):
    parameters = (Parameter("start", Normal(0, 3)),)

    def __init__(self, factor, initial="start"):
        self.factor, self.initial = factor, initial

    @property
    def outputs(self):
        # The push of a continuous process that gains PUSH² in each step.
        rate = -np.log(abs(self.factor))
        size = LogNormal(PUSH * np.sqrt(2 * rate / (1 - self.factor**2)), 1.01)
        return (Output("x", "level", "x", NOISE, initial=self.initial, process_noise=size),)

    def simulate(self, values, times, inputs):
        return values["start"] * self.factor ** np.arange(len(times))[:, None]


def readings(factor, rows=40):
    rng = np.random.default_rng(0)
    x = np.zeros(rows)
    for k in range(1, rows):
        x[k] = factor * x[k - 1] + PUSH * rng.standard_normal()
    return pd.DataFrame({"time": STEP * np.arange(rows), "x": x + NOISE * rng.normal(size=rows)})


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.3, 0.75, 0.95])
def test_forecast_bands_fade_as_the_model_does(factor):
    log = readings(factor)
    sampler = seqcal.get_sampler("laplace", draws=400)
    (estimate,) = seqcal.Estimator(Autoregression(factor), sampler=sampler).update(log)
    ahead = np.arange(1, 41)
    sd = PUSH * np.sqrt((1 - factor ** (2 * ahead)) / (1 - factor**2))
    forecast = estimate.forecast
    # A half-width from 400 draws has a standard error of 5%.
    np.testing.assert_allclose((forecast["upper"] - forecast["lower"]) / 2, 1.96 * sd, rtol=0.2)
    np.testing.assert_allclose(forecast["mean"], log["x"].iloc[-1] * factor**ahead, atol=0.1)


@pytest.mark.parametrize(
    ("initial", "options", "said"),
    [
        ("start", {"tracking": "paper"}, "not used by the Gaussian likelihood"),
        ("start", {"likelihood": seqcal.StudentT()}, "not used by the StudentT likelihood"),
        (None, {}, "never fades"),
    ],
)
def test_process_noise_is_never_ignored_in_silence(initial, options, said):
    estimator = seqcal.Estimator(Autoregression(0.75, initial), sampler="laplace", **options)
    with pytest.warns(UserWarning, match=said):
        estimator.update(readings(0.75, 5))
