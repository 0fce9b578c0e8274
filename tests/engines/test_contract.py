"""The built-in engines pass the contract, and engines with a fault fail it."""

import numpy as np
import pytest
from attrs import evolve, frozen
from rooms import one_room, room_log

from seqcal import Engine, Estimator, InputError, Network, Result, fit, get_engine, get_sampler
from seqcal.testing import ENGINE_CHECKS, check_engine

FEW_DRAWS = get_sampler("laplace:draws=200")  # the contract's tank is in plain Python
BUILT_IN = [
    pytest.param(get_engine("rooms"), id="rooms"),
    pytest.param(
        evolve(get_engine("window"), sampler=FEW_DRAWS), id="window", marks=pytest.mark.slow
    ),
    pytest.param(get_engine("kalman"), id="kalman", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("check", ENGINE_CHECKS)
@pytest.mark.parametrize("engine", BUILT_IN)
def test_a_built_in_engine_passes(engine, check):
    check(engine)


@frozen
class Guess(Engine):
    """Says that there are about so many people."""

    people: float = 6.0

    def unsupported(self, model):
        return [] if isinstance(model, Network) else ["it is for rooms"]

    def fit(self, model, readings, rng):
        draws = self.people + rng.random((len(readings.times), 20))
        return Result.from_draws(model, readings, paths={"occupancy[room]": draws})


class Vague(Guess):
    def unsupported(self, model):
        return None


class Unseeded(Guess):
    def fit(self, model, readings, rng):
        return super().fit(model, readings, np.random.default_rng())


class Meddling(Guess):
    def update(self, state, readings, rng):
        state.carry["seen"] = state.carry.get("seen", 0) + 1
        return state, Guess(6 + state.carry["seen"] / 100).fit(state.model, readings.window, rng)


class Forgetful(Guess):
    """Keeps what it has seen where no checkpoint looks."""

    def update(self, state, readings, rng):
        seen = getattr(state.carry, "seen", 0) + 1
        carry = type("Hidden", (dict,), {"seen": seen})()
        result = Guess(6 + seen / 100).fit(state.model, readings.window, rng)
        return evolve(state, carry=carry), result


@pytest.mark.parametrize(
    ("engine", "fault"),
    [
        (Vague(), "must return a list of reasons"),
        (Guess(12), "where the truth is 6"),
        (Unseeded(), "two results for one seed"),
        (Meddling(), "changed the state"),
        (Forgetful(), "went on differently from a checkpoint"),
    ],
)
def test_an_engine_with_a_fault_fails(engine, fault):
    with pytest.raises(AssertionError, match=fault):
        check_engine(engine)


def test_the_same_engine_without_a_fault_passes():
    check_engine(Guess())


class Idle(Engine):
    def unsupported(self, model):
        return []


class Tabular(Idle):
    def fit(self, model, readings, rng):
        return {"tracks": []}


class Misshapen(Idle):
    def fit(self, model, readings, rng):
        return Result.from_draws(model, readings, paths={"occupancy[room]": np.ones((3, 20))})


class Misnamed(Idle):
    def fit(self, model, readings, rng):
        draws = np.ones((len(readings.times), 20))
        return Result.from_draws(model, readings, paths={"ocupancy[room]": draws})


@pytest.mark.parametrize(
    ("engine", "message"),
    [
        (Idle(), "must write `fit` or `update`"),
        (Tabular(), "must return a Result, not dict"),
        (Misshapen(), r"'occupancy\[room\]' has shape \(3, 20\)"),
        (Misnamed(), r"Did you mean 'occupancy\[room\]'"),
        ("roms", "Did you mean 'rooms'"),
        ("window:sweep=5", "sweeps"),
    ],
)
def test_an_author_s_mistake_is_named(engine, message):
    readings, _ = room_log(hours=(7, 11))
    with pytest.raises(InputError, match=message):
        fit(one_room(), readings, engine=engine)
    with pytest.raises(InputError, match=message):
        Estimator(one_room(), engine=engine).run(readings)
