"""No search can run away, and each hears Ctrl-C."""

import signal
import sys
import threading
import time

import numpy as np
import pytest

import seqcal
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior

SCENARIO = seqcal.get_scenario("eight-zone-wide")


def posterior(**options):
    space = ParameterSpace(seqcal.Network(SCENARIO.building, **options), seqcal.Gaussian())
    window = Window(SCENARIO.times[:40], SCENARIO.simulate(0).to_numpy()[:40], {}, np.zeros(16))
    return WindowPosterior(space, window)


@pytest.fixture
def _ctrl_c():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_ctrl_c")
@pytest.mark.skipif(sys.platform == "win32", reason="a signal cannot be sent to one thread")
@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.parametrize(
    ("name", "endless", "brief"),
    [("nuts", {"warm_up": 30_000}, {}), ("ram", {"steps": 30_000_000}, {"steps": 1000})],
)
def test_ctrl_c_ends_a_compiled_loop_and_spoils_no_later_one(
    monkeypatch, threads, name, endless, brief
):
    monkeypatch.setenv("SEQCAL_THREADS", threads)
    problem = posterior()

    def draws(options):
        return (
            seqcal.get_sampler(name, **options).sample(problem, np.random.default_rng(0), {}).draws
        )

    before = draws(brief)
    interrupt = (threading.main_thread().ident, signal.SIGINT)
    threading.Timer(0.7, signal.pthread_kill, interrupt).start()
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        draws(endless)
    assert time.monotonic() - began < 60  # which is far less than the loop would take
    np.testing.assert_array_equal(draws(brief), before)


def test_a_point_far_stiffer_than_the_priors_is_impossible_rather_than_endless():
    sparse, dense = posterior(path="sparse"), posterior(path="dense")
    capacitance = sparse.names.index("capacitance[A]")
    for factor, is_possible in ((0.05, True), (1e-6, False)):
        theta = sparse.initial.copy()
        theta[capacitance] *= factor
        states = [each.observations.predict(theta[None]) for each in (sparse, dense)]
        assert np.isfinite(states[1]).all()
        assert np.allclose(*states) if is_possible else np.isnan(states[0]).all()
