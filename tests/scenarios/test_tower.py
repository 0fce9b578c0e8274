"""Large buildings: the generated scenario, and the sparse algebra that it needs."""

import numpy as np
import pytest

import seqcal
from seqcal import Estimator, Gaussian, InputError, Network
from seqcal.core.inference.modes import find_local_mode
from seqcal.engines.posterior import window_posterior as posterior_module
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.scenarios.tower import tower


@pytest.mark.parametrize("count", [2, 7, 100])
def test_a_tower_has_as_many_zones_as_its_name_says(count):
    assert len(seqcal.get_scenario(f"tower-{count}").building.zones) == count


def test_some_rooms_have_no_sensors():
    sensed = [bool(zone.sensors) for zone in tower(100).building.zones.values()]
    assert 70 < sum(sensed) < 95


def test_an_impossible_tower_is_refused():
    with pytest.raises(InputError, match="2 to 5000 zones"):
        seqcal.get_scenario("tower-1")


def test_simulations_for_the_curvature_do_not_grow_with_the_building():
    small, large = (
        ParameterSpace(Network(tower(n).building), Gaussian()).colours.max() for n in (80, 400)
    )
    assert large < 1.3 * small


def test_sparse_curvature_gives_the_dense_answer(monkeypatch):
    scenario = tower(40, unsensed=0, stay=(1e6, 2e6), minutes=39)
    readings = scenario.simulate().to_numpy()
    window = Window(scenario.times, readings, {}, np.zeros(readings.shape[1]))
    problem = WindowPosterior(ParameterSpace(Network(scenario.building), Gaussian()), window)
    thin = find_local_mode(problem, problem.initial)
    monkeypatch.setattr(posterior_module, "LARGEST_DENSE", 10_000)
    monkeypatch.setattr(Network, "reach", seqcal.ForwardModel.reach)
    problem = WindowPosterior(ParameterSpace(Network(scenario.building), Gaussian()), window)
    full = find_local_mode(problem, thin.theta, thin.sd)
    assert (thin.whitening.is_dense, full.whitening.is_dense) == (False, True)
    assert (np.abs(thin.theta - full.theta) < 0.25 * full.sd).all()
    assert np.median(np.abs(thin.sd / full.sd - 1)) < 0.12  # the sparse sd comes from 64 draws


def test_a_building_of_several_blocks_finds_its_people():
    scenario = tower(30, minutes=49)
    estimate = Estimator(scenario.building, sampler="laplace", horizon=2).update(
        scenario.simulate()
    )[-1]
    truth = scenario.true_values(estimate.end)
    rooms = [
        f"occupancy[{n}]" for n, z in scenario.building.zones.items() if z.sensors and n[0] == "R"
    ]
    misses = estimate.parameters.loc[rooms, "mean"] - [truth[name] for name in rooms]
    assert np.sqrt((misses**2).mean()) < 0.5
