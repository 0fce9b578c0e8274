"""What a user's own code may do to a network: wrong shapes, threads, subclasses and pickles."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from buildings import room, room_log

import seqcal as sc

VALUES = {"occupancy[office]": 2.0, "exchange[Atm--office]": 0.03, "initial_co2[office]": 500.0}


def handed_problem(model, readings, **settings):
    caught = []

    class Catcher(sc.Sampler):
        exact = False

        def sample(self, problem, rng, carry):
            caught.append(problem)
            raise NotImplementedError

    with pytest.raises(NotImplementedError):
        sc.Estimator(model, sampler=Catcher(), tracking="paper", **settings).update(readings)
    return caught[0]


def eight_zones(**settings):
    scenario = sc.get_scenario("eight-zone")
    return handed_problem(scenario.building, scenario.simulate().iloc[:40], **settings)


class Laplacian(sc.Likelihood):
    def log_density(self, fit):
        return -np.nansum(np.abs(fit.residuals) / fit.noise + np.log(2 * fit.noise))


@pytest.mark.parametrize("shape", [(4, 16), (4, 73), (72,), (0, 72), (2, 2, 72)])
def test_a_step_refuses_thetas_of_another_shape(shape):
    space = eight_zones().state_space
    with pytest.raises(sc.InputError, match=r"\(points, 72\)"):
        space.step(np.ones(shape), 0.0, 60.0, space.inputs[0])


@pytest.mark.parametrize(
    ("end", "inputs", "cause"),
    [(-60.0, [], "forwards"), (np.nan, [], "forwards"), (60.0, [1.0], "inputs")],
)
def test_a_step_refuses_other_mistakes(end, inputs, cause):
    problem = eight_zones()
    with pytest.raises(sc.InputError, match=cause):
        problem.state_space.step(problem.initial[None], 0.0, end, inputs)


@pytest.mark.parametrize("kind", [sc.Network, sc.SciPyNetwork])
@pytest.mark.parametrize(
    ("times", "changes", "cause"),
    [
        ([0, 600, 300], {}, "300 follows 600"),
        ([], {}, "at least one"),
        ([0, np.nan], {}, "finite"),
        ([[0, 60]], {}, "a row"),
        ([0, 60, 120], {"occupancy[office]": [1.0, 2.0]}, "one for each"),
    ],
)
def test_simulate_refuses_what_it_cannot_compute(kind, times, changes, cause):
    with pytest.raises(sc.InputError, match=cause):
        kind(room()).simulate(VALUES | changes, times, {})


@pytest.mark.parametrize("inputs", [{}, {"fan": np.ones(2)}])
def test_simulate_needs_each_input_at_each_time(inputs):
    model = sc.Network(room(ventilation=sc.Column("fan", 0.01)))
    values = {"occupancy[office]": 2.0, "initial_co2[office]": 500.0}
    with pytest.raises(sc.InputError, match="'fan'"):
        model.simulate(values, 60.0 * np.arange(3), inputs)


class Children(sc.Network):
    """Each occupant gives off half of what the building says."""

    def simulate(self, values, times, inputs):
        halved = {**values, "occupancy[office]": values["occupancy[office]"] / 2}
        return super().simulate(halved, times, inputs)


@pytest.mark.parametrize("tracking", ["paper", "adaptive"])
@pytest.mark.slow
def test_an_overridden_simulate_is_what_is_estimated(tracking):
    building, log = room(ventilation=0.03), room_log(30, 180.0).iloc[:14]  # two adults
    sampler = sc.get_sampler("laplace", draws=100)
    (estimate,) = sc.Estimator(
        Children(building), sampler=sampler, tracking=tracking, windows=sc.Sliding(14), horizon=1
    ).update(log)
    assert estimate.parameters.loc["occupancy[office]", "mean"] == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("likelihood", [Laplacian(), sc.Gaussian()], ids=["own", "built-in"])
def test_threads_get_the_densities_that_one_thread_gets(likelihood):
    problem = eight_zones(likelihood=likelihood, windows=sc.Sliding(40, 10))
    points = problem.scatter(np.random.default_rng(0), 1500)
    alone = problem.log_densities(points)
    with ThreadPoolExecutor(4) as pool:
        for together in pool.map(lambda _: list(map(problem.log_density, points)), range(4)):
            np.testing.assert_array_equal(together, alone)


def test_an_error_is_raised_in_the_thread_that_met_it():
    def density(theta):
        if theta[0] > 0:
            raise ZeroDivisionError
        return 1.0

    problem = sc.Problem(["x"], density)

    def outcomes(x):
        found = set()
        for _ in range(2000):
            try:
                found.add(problem.log_density(np.array([x])))
            except ZeroDivisionError:
                found.add("raised")
        return found

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(outcomes, [1.0, -1.0])) == [{"raised"}, {1.0}]


def test_a_problem_can_be_pickled():
    plain = sc.Problem(["x", "y"], np.sum, lower=-1, upper=1, initial=0.25)
    for problem in (plain, eight_zones()):
        value, gradient = problem.gradient(problem.initial)
        copy = pickle.loads(pickle.dumps(problem))
        assert copy.gradient(copy.initial)[0] == value
        np.testing.assert_array_equal(copy.gradient(copy.initial)[1], gradient)
