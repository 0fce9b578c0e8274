"""Run the examples of CONTRIBUTING.md and docs/extending.md."""

import numpy as np
import pytest
from attrs import evolve
from markdown_blocks import code_blocks, example_package, run_blocks
from scipy import stats

import seqcal
from seqcal.testing import CHECKS
from seqcal.util import plugins

SAMPLERS = {
    "emcee": {"steps": 250, "walkers": 12},
    "laplace": {"draws": 500},
    "nuts": {"chains": 2, "warm_up": 40, "draws": 100, "ess": 50, "r_hat": 1.1},
    "ram": {"steps": 1500, "chains": 2},
    "ram-paper": {"steps": 9000, "chains": 1},
}


@pytest.fixture(scope="module")
def page():
    return run_blocks("docs/extending.md")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    with example_package(0, tmp_path, monkeypatch) as test:
        yield test


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_the_example_sampler_passes_the_contract(installed, check):
    installed(check)


def test_the_example_sampler_is_found_by_name_and_runs_a_model(installed, page):
    assert "slice" in plugins.names("sampler")
    sampler = seqcal.get_sampler("slice", draws=50, chains=1)
    settings = {"sampler": sampler, "windows": seqcal.Sliding(12), "tracking": "paper"}
    run = seqcal.Estimator(page["Barrel"](), **settings).run(page["readings"].iloc[:12])
    assert run.about["sampler"] == "slice"
    roof = run.track("roof").iloc[0]
    assert abs(roof["mean"] - 12) < 3 * roof["sd"] < 2


def test_the_page_recovers_its_truth(page):
    for run in (page["run"], page["hourly"]):
        for name in ("roof", "emptying"):
            last = run.track(name).iloc[-1]
            assert abs(last["mean"] - page["truth"][name]) < 3 * last["sd"] < 0.3 * last["mean"]
    assert page["hourly"].windows[["start", "end"]].to_numpy().tolist() == [[0, 3600], [3600, 7200]]


@pytest.fixture(scope="module")
def exact(page):
    """Mean and sd of the first hour's posterior, by quadrature and SciPy's densities."""
    roof, emptying, first = grid = np.meshgrid(
        np.linspace(10.5, 13.5, 41), np.linspace(1900, 3000, 41), np.linspace(16, 24, 41)
    )
    density = stats.expon(scale=10).logpdf(roof) + stats.norm(50, 50).logpdf(first)
    density += stats.lognorm(np.log(2), scale=3600).logpdf(emptying)
    level = first
    for row in page["readings"].iloc[:13].itertuples():
        density += stats.logistic.logpdf(row.level, level, np.sqrt(3) / np.pi)
        level = level + (roof * row.rain * emptying - level) * -np.expm1(-300 / emptying)
    weights = np.exp(density - density.max())
    mean = np.array([np.average(x, weights=weights) for x in grid])
    return mean, np.sqrt([np.average(x**2, weights=weights) for x in grid] - mean**2)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_plain_python_parts_work_with_every_sampler(page, exact, name):
    sampler = seqcal.get_sampler(name, **SAMPLERS[name])
    estimator = evolve(page["estimator"], sampler=sampler, tracking="paper")
    table = estimator.update(page["readings"].iloc[:13])[0].parameters
    (mean, sd), allowed = exact, 4 / np.sqrt(table["ess"]) + 0.15 * (not sampler.exact)
    assert allowed.max() < 0.5
    assert ((table["mean"] - mean).abs() / sd < allowed).all()
    assert ((table["sd"] / sd - 1).abs() < allowed).all()


def test_the_filter_takes_all_but_the_likelihood(page):
    with pytest.raises(seqcal.InputError, match=r"EKF .* Logistic"):
        evolve(page["estimator"], sampler="ekf")
    run = evolve(page["estimator"], sampler="ekf", likelihood=None).run(page["readings"])
    last = run.track("roof").iloc[-1]
    assert abs(last["mean"] - 12) < 3 * last["sd"] < 3


def test_the_filter_refuses_a_model_that_does_not_name_its_states(page):
    class Stateless(page["Barrel"]):
        outputs = (seqcal.Output("barrel", "level", "level", 1.0),)

    with pytest.raises(seqcal.InputError, match=r"EKF .* Stateless"):
        seqcal.Estimator(Stateless(), sampler="ekf")


def test_blocks_are_found_in_lists_and_inside_longer_fences(tmp_path):
    text = "- item\n  ```python\n  a = 1\n  ```\n````text\n```python\nb\n```\n````\n```sh\nc\n```\n"
    (tmp_path / "page.md").write_text(text)
    assert code_blocks(tmp_path / "page.md") == ["a = 1\n"]
