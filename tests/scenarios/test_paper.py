"""The benchmark's posteriors and the paper's findings, on the reference readings."""

import pandas as pd
import pytest

import seqcal as sq
from seqcal.core.windows import EndingAt


@pytest.fixture(scope="module")
def readings(shared):
    return pd.read_csv(shared / "reference" / "eight_zone_readings.csv", index_col="time")


def estimate(scenario, readings, sampler, starts, seed=0):
    windows = EndingAt(40, tuple(60.0 * (start + 39) for start in starts))
    building = sq.get_scenario(scenario).building
    settings = {"sampler": sampler, "windows": windows, "tracking": "paper", "seed": seed}
    return sq.Estimator(building, horizon=1, **settings).run(readings)


def against_reference(shared, readings, sampler, start, seed=0):
    """Return each mean's error in reference sds, and each sd over the reference's."""
    name = f"posterior_rows_{start}_{start + 39}.csv"
    reference = pd.read_csv(shared / "reference" / name, index_col="parameter")
    run = estimate("eight-zone", readings, sampler, [start], seed)
    ours = run.estimates.set_index("parameter").loc[reference.index]
    assert len(ours) == 72
    return (ours["mean"] - reference["mean"]).abs() / reference["sd"], ours["sd"] / reference["sd"]


@pytest.mark.slow
@pytest.mark.parametrize(("start", "seed"), [(11, 1), (121, 2)])
def test_ram_agrees_with_the_reference(shared, readings, start, seed):
    errors, _ = against_reference(shared, readings, "ram", start, seed)
    errors = errors.filter(regex="^(occupancy|airflow)")
    assert len(errors) == 13
    assert errors.max() < 0.5


@pytest.mark.parametrize("start", [11, 101, 121])
def test_nuts_agrees_with_the_reference(shared, readings, start):
    errors, ratios = against_reference(shared, readings, "nuts", start)
    assert errors.max() < 0.25
    assert (ratios - 1).abs().max() < 0.2


def test_ram_finds_the_people_before_and_after_the_move():
    readings = sq.get_scenario("eight-zone").simulate(0)
    run = estimate("eight-zone", readings, sq.get_sampler("ram", steps=20_000), [10, 130])
    people = run.rooms.pivot(index="window", columns="zone", values="occupancy")
    assert list(people) == ["A", "B", "C", "D", "E", "F", "H1", "H2"]
    assert people.loc[0].tolist() == pytest.approx([1, 1, 1, 1, 0, 0, 0, 0], abs=0.2)
    assert people.loc[1].tolist() == pytest.approx([0, 0, 0, 0, 0, 4, 0, 0], abs=0.2)


def test_the_noise_in_f_rises_across_the_move_and_recovers():
    readings = sq.get_scenario("eight-zone-wide").simulate(0)
    run = estimate("eight-zone-wide", readings, sq.get_sampler("ram", steps=20_000), [20, 100, 130])
    before, across, after = run.track("noise_co2[F]")["mean"]
    # Forty readings give a standard deviation to 11%.
    assert [before, after] == pytest.approx([5, 5], rel=0.35)
    assert across > 3 * max(before, after)
    assert run.windows["misfit"].tolist() == [False, True, False]
