"""The compiled network against its twin, an ODE solver, and the laws that it must keep."""

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from buildings import BOTH, integrate, random_case, room
from click.testing import CliRunner
from numpy.testing import assert_allclose

import seqcal as sc
from seqcal.app.cli import main

PATHS = ["dense", "sparse"]
# The kernels work on vectors of eight numbers, so sizes around 8 and 16 take different code.
SIZES = [(1, 0), (2, 1), (4, 0), (4, 1), (7, 0), (7, 2), (8, 0), (9, 0), (15, 1), (16, 1), (17, 3)]


def models(building):
    return [sc.SciPyNetwork(building), *(sc.Network(building, path=p) for p in [*PATHS, None])]


def test_the_benchmark_equals_its_reference(shared, tmp_path):
    out = tmp_path / "truth.csv"
    result = CliRunner().invoke(main, ["simulate", "eight-zone", "--noise-free", "--out", out])
    assert result.exit_code == 0
    assert "simulated" in result.output
    expected = pd.read_csv(shared / "reference" / "eight_zone_truth.csv")
    pd.testing.assert_frame_equal(pd.read_csv(out), expected, check_dtype=False, rtol=0, atol=1e-6)


@pytest.mark.parametrize("quantities", [BOTH, ("co2",), ("temperature",)], ids="+".join)
@pytest.mark.parametrize(("zones", "masses"), SIZES)
def test_random_networks_follow_an_ode_solver(zones, masses, quantities):
    case = random_case([zones, masses, len(quantities[-1])], zones, masses, quantities)
    expected = integrate(case)
    for model in models(case.building):
        assert [(output.zone, output.quantity) for output in model.outputs] == case.keys
        assert_allclose(model.simulate(case.values, case.times, case.inputs), expected, rtol=1e-8)


@pytest.mark.parametrize("zones", [2, 9])
def test_a_zone_of_one_litre_is_exact(zones):
    case = random_case(zones, zones, rows=4, tiny=1e-3)
    expected = integrate(case, "LSODA")
    for model in models(case.building):
        assert_allclose(model.simulate(case.values, case.times, case.inputs), expected, rtol=1e-7)


@pytest.mark.parametrize("zones", [3, 10])
def test_a_step_of_a_month_ends_in_the_steady_state(zones):
    case = random_case(zones, zones, rows=2)
    size = len(case.keys)
    offset = case.rates(np.zeros(size), 0)
    steady = np.linalg.solve(case.rates(np.eye(size), 0) - offset[:, None], -offset)
    for model in models(case.building):
        states = model.simulate(case.values, np.array([0, 3e6]), case.inputs)
        assert_allclose(states[-1], steady, rtol=1e-7)


@pytest.mark.parametrize("zones", [2, 5, 9, 17])
def test_a_closed_building_keeps_all_co2_and_heat(zones):
    case = random_case(zones, zones, 2, closed=True)
    for model in models(case.building):
        changes = np.diff(model.simulate(case.values, case.times, case.inputs), axis=0)
        for k, step in enumerate(np.diff(case.times)):
            for quantity in BOTH:
                own = [(i, key) for i, key in enumerate(case.keys) if key[1] == quantity]
                stored = sum(case.store(key, k) * changes[k, i] for i, key in own)
                given = step * sum(case.source(key, k) for _, key in own)
                assert stored == pytest.approx(given, rel=1e-7)


def test_dependent_flows_are_reported_with_their_signs():
    case = random_case(3, 6)
    model = sc.Network(case.building)
    for k in (0, len(case.times) - 1):
        held = {name: series[k] for name, series in case.inputs.items()}
        assert_allclose(model.flows(case.values, held), case.flows[:, k], atol=1e-14)


@pytest.mark.parametrize("flow", [0.02, -0.02, 0.0])
def test_only_the_room_downstream_gets_the_co2(flow):
    zones = {z: sc.Zone(40, sensors={"co2": z}, occupancy=0) for z in "AB"}
    ends = [("Atm", "A"), ("A", "B"), ("B", "Atm")]
    openings = [sc.Opening(ends[0], sc.Normal(0, 1)), *map(sc.Opening, ends[1:])]
    building = sc.Building(zones=zones, openings=openings, ambient=sc.Boundary(co2=400))
    values = {"airflow[Atm->A]": flow, "initial_co2[A]": 1400, "initial_co2[B]": 1400}
    times = np.arange(0, 3000.0, 500)
    turnover = abs(flow) / 40 * times
    first, second = np.exp(-turnover), (1 + turnover) * np.exp(-turnover)
    expected = 400 + 1000 * np.column_stack([first, second] if flow > 0 else [second, first])
    for model in models(building):
        assert_allclose(model.simulate(values, times, {}), expected, rtol=1e-10)


def test_a_parameter_may_change_at_any_row():
    times, people = 60.0 * np.arange(6), np.array([0, 0, 3, 3, 1, 99.0])
    expected = [500.0]
    for count in people[:-1]:
        steady = 420 + 5 * count / 0.02
        expected.append(steady + (expected[-1] - steady) * np.exp(-0.02 * 60 / 50))
    values = {"occupancy[office]": people, "exchange[Atm--office]": 0.02}
    for model in models(room()):
        states = model.simulate({**values, "initial_co2[office]": 500}, times, {})
        assert_allclose(states[:, 0], expected, rtol=1e-11)


@pytest.mark.parametrize("path", PATHS)
def test_a_parameter_that_is_no_number_leaves_no_earlier_states_behind(path):
    case = random_case(1, 9, quantities=("temperature",))
    model = sc.Network(case.building, path=path)
    names = [parameter.name for parameter in model.parameters]
    slots = np.tile(np.arange(len(names)), (len(case.times), 1))
    thetas = np.array([[case.values[name] for name in names]] * 2)
    thetas[1, np.char.startswith(names, "capacitance")] = np.nan
    sound, spoiled = model.bind(case.times, case.inputs, slots).states(thetas)
    assert np.isfinite(sound).all()
    assert np.isnan(spoiled[-1]).any()


def test_values_are_checked_by_name():
    model, times = sc.Network(room()), np.arange(3.0)
    with pytest.raises(sc.InputError, match=r"Did you mean 'occupancy\[office\]'"):
        model.simulate({"occupancy[ofice]": 1}, times, {})
    with pytest.raises(sc.InputError, match=r"no value is given for exchange\[Atm--office\]"):
        model.simulate({"occupancy[office]": 1, "initial_co2[office]": 400}, times, {})


def test_only_outside_air_counts_as_fresh():
    building = evolve(
        room(occupancy=4),
        zones={"office": room(occupancy=4).zones["office"], "hall": sc.Zone(100, occupancy=0)},
        openings=[
            sc.Opening(("Atm", "office"), -0.05),
            sc.Opening(("office", "hall")),
            sc.Opening(("hall", "Atm")),
        ],
    )
    values = {"exchange[Atm--office]": np.full(50, 0.02)}
    figures = sc.Network(building).extra_tables(values, {})["rooms"]
    assert_allclose(figures["air_changes"], [0.02 * 3600 / 50, 0.05 * 3600 / 100])
    assert_allclose(figures["total_air_changes"], [0.07 * 3600 / 50, 0.05 * 3600 / 100])
    assert_allclose(figures["litres_per_person"], [5, np.nan])
    assert_allclose(figures["occupied"], [1, 0])
