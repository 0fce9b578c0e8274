"""The closed forms of one room's CO2, against SciPy's solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from seqcal.building.mass_balance import balance_step, co2_trajectory, hours_to_reach

AIR = st.sampled_from([0.0, 1e-9]) | st.floats(0.01, 20)
SUPPLY = st.floats(0, 5000)


def solved(start, air, hours, supply, final_supply):
    def rate(t, c):
        return supply + (final_supply - supply) * t / hours - air * c

    return solve_ivp(rate, (0, hours), [start], rtol=1e-10, atol=1e-8).y[0, -1]


@given(st.lists(st.tuples(AIR, st.floats(0.01, 3), SUPPLY, SUPPLY), min_size=1, max_size=5))
def test_a_trajectory_solves_the_balance(steps):
    expected = [300.0]
    for step in steps:
        expected.append(solved(expected[-1], *step))
    found = co2_trajectory(300.0, *balance_step(*np.transpose(steps)))
    assert found == pytest.approx(expected[1:], rel=1e-4, abs=1e-3)


def test_a_level_is_reached_on_time_or_never():
    hours = hours_to_reach(100, 800, np.array([1.0, 3.0]), 2000.0)
    assert solved(100, 1.0, hours[0], 2000, 2000) == pytest.approx(800)
    assert hours[1] == np.inf
