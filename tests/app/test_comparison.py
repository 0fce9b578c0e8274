import json
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from markdown_blocks import run_blocks

import seqcal
from seqcal import Building, Estimator, InputError, Normal, Sliding, Zone, compare
from seqcal.app.cli import main
from seqcal.app.compare.scores import SamplerRun, SamplerTask, run_sampler, score
from seqcal.backends.laplace import Laplace

ZONE = Zone(40, sensors={"co2": "co2"}, occupancy=Normal(1, 2, 0, 6), leakage=0.02)
ROOM = Building(
    name="=Room $1$",
    zones={"a": ZONE},
    ambient=seqcal.Boundary(co2=420),
    person=seqcal.Person(co2=5e-6),
)
SCENARIO = seqcal.Scenario(
    building=ROOM,
    times=60.0 * np.arange(70),
    truth={"occupancy[a]": 2.0, "initial_co2[a]": 450.0},
    noise={"co2": 5.0},
    note="Made up.",
)
READINGS = SCENARIO.simulate(1)
SETTINGS = {"tracking": "paper", "windows": Sliding(20, 20), "horizon": 10}
TIMED = ["seconds", "ess_per_second"]


class Broken(Laplace):
    def sample(self, problem, rng, carry):
        raise RuntimeError("no\nluck")


def compared(samplers, **options):
    return compare(Estimator(ROOM, **SETTINGS), READINGS, samplers, **options)


def test_figures_are_those_of_a_plain_run():
    result = compared(["laplace", "ekf"], truth=SCENARIO)
    run = Estimator(ROOM, sampler="laplace", **SETTINGS).run(READINGS)
    row = result.table.loc["laplace"]
    assert (row["windows"], row["converged"], row["exact"]) == (3, 3, False)
    assert row["forecast_nrmse_co2"] == pytest.approx(run.windows["forecast_nrmse_co2"].mean())
    assert row["max_r_hat"] == run.estimates["r_hat"].max()
    tracks = [(run.track("occupancy[a]"), 2), (run.track("noise_co2[a]"), 5)]
    assert row["coverage"] == np.mean([(t["lower"] < x) & (x < t["upper"]) for t, x in tracks])
    for text in ("simulated data", "Made up.", "Approximate: laplace, ekf"):
        assert text in result.summary()


class Shifted(Laplace):
    def sample(self, problem, rng, carry):
        samples = super().sample(problem, rng, carry)
        samples.draws[..., problem.names.index("occupancy[a]")] += 1
        return samples


def test_agreement_is_judged_against_the_exact_sampler_without_a_truth():
    result = compared({"wrong": Shifted(), "nuts": "nuts", "again": "nuts:chains=3"})
    shares = result.table["agreement"]
    assert np.isnan(shares["nuts"])
    assert shares["again"] == 1
    assert shares["wrong"] <= 2 / 3
    assert "again agrees with nuts" in result.summary()
    assert "wrong does not agree with nuts. They differ most in occupancy[a]" in result.summary()
    assert "may all be wrong" not in result.summary()


def test_agreement_among_approximate_samplers_is_not_taken_for_truth():
    assert "may all be wrong" in compared(["laplace", "laplace:draws=3000"]).summary()
    assert "agree" not in " ".join(compared(["laplace"]).about["notes"]).lower()


def test_scores_follow_their_definitions():
    estimates = pd.DataFrame(
        [("empty", 0.3, 0.01, 1), ("near", 1.3, 1.01, 2), ("in", 1.4, 0.5, 2), ("other", 9, 8, 10)],
        columns=["parameter", "mean", "lower", "upper"],
    ).assign(end=60.0, prior_lower=0, prior_upper=8)
    found = score(estimates, lambda end: {"empty": 0, "near": 1, "in": 1}, {"empty": (0, 9)})
    assert found["coverage"] == pytest.approx(2 / 3)
    assert found["parameter_error"] == pytest.approx(np.sqrt((0.09 + 0.09 + 0.16) / 3) / 2)
    with pytest.raises(InputError, match="names none"):
        score(estimates, lambda end: {"typo": 1}, {})


def test_windows_that_compile_are_left_out_of_the_times():
    calls = []

    class Compiling(Laplace):
        def sample(self, problem, rng, carry):
            calls.append(problem.window.times[0])
            if len(calls) in (1, 3):
                numba.njit(lambda: 0)()
            return super().sample(problem, rng, carry)

    outcome = run_sampler(
        SamplerTask({"model": ROOM, **SETTINGS, "sampler": Compiling()}, READINGS)
    )
    assert calls == [0, 0, 1200, 2400]
    assert outcome.compiled == [False, True, False]
    windows = outcome.windows.assign(seconds=[1, 100, 3], min_ess=600, max_r_hat=[1, np.nan, 1])
    outcome = SamplerRun(outcome.about, outcome.estimates, windows, outcome.compiled)
    row = outcome.measures(Estimator(ROOM), None)
    assert (row["seconds"], row["ess_per_second"], row["max_r_hat"]) == (2, 400, np.inf)


def test_a_failure_is_named_and_the_rest_is_saved_as_text(tmp_path):
    short = seqcal.get_sampler("ram-paper", steps=100)
    result = compared({"=bad": Broken(), "good": "laplace", "short": short})
    for text in ("=bad could not run: RuntimeError: no luck", "left empty", "relied on: short"):
        assert text in result.summary()
    result.save(tmp_path)
    table = pd.read_csv(tmp_path / "comparison.csv", index_col="sampler")
    assert list(table.index) == ["'=bad", "good", "short"]
    assert table["seconds"].notna().tolist() == [False, True, True]
    assert table[["parameter_error", "coverage"]].isna().all(axis=None)
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "comparison.json").read_text())["format"] == 1


def test_an_executor_changes_only_the_times():
    samplers = ["laplace", Broken(), "ekf"]
    with ThreadPoolExecutor(2) as executor:
        parallel = compared(samplers, truth=SCENARIO, executor=executor)
    serial = compared(samplers, truth=SCENARIO)
    pd.testing.assert_frame_equal(*(c.table.drop(columns=TIMED) for c in (parallel, serial)))
    assert "shared cores" in parallel.summary()
    assert "shared cores" not in serial.summary()


@pytest.mark.parametrize(
    ("samplers", "message"),
    [
        (["laplace", "nutz"], "Did you mean 'nuts'"),
        (["ekf", "ekf"], "listed twice"),
        ([], "no sampler"),
        ([Broken()], "Broken could not run"),
    ],
)
def test_mistakes_in_the_list(samplers, message):
    with pytest.raises(InputError, match=message):
        compared(samplers)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "room.toml").write_text('[zones.a]\nvolume = 40\nsensors = { co2 = "co2" }\n')
    READINGS.to_csv(tmp_path / "log.csv")
    start = ["compare", tmp_path / "room.toml", "--data", tmp_path / "log.csv"]
    start += ["--tracking", "paper", "--step", "30", "--out", tmp_path / "out"]
    return lambda *more: CliRunner().invoke(main, [str(word) for word in (*start, *more)])


@pytest.mark.slow
def test_command_in_worker_processes_goes_on_past_a_refusal(command, tmp_path):
    result = command("--samplers", "ekf, laplace", "--likelihood", "student-t", "--workers", 2)
    assert result.exit_code == 0, result.output
    for text in ("ekf could not run", "EKF is a filter", "truth is not known", "shared cores"):
        assert text in result.stdout
    table = pd.read_csv(tmp_path / "out/comparison.csv", index_col="sampler")
    assert table.loc["laplace", "windows"] == 2
    assert not table["simulated"].any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--samplers", "ekf,laplace", "--window", "1"], "at least 2 readings"),
        (["--samplers", "lapace"], "Did you mean 'laplace'"),
        (["--samplers", ","], "no sampler"),
    ],
)
def test_command_ends_a_mistake_with_one_message(command, flags, message):
    result = command(*flags)
    assert result.exit_code == 2
    assert result.stderr.count(message) == 1


def test_command_refuses_a_folder_that_is_a_file(command, tmp_path):
    result = command("--samplers", "ekf", "--out", tmp_path / "log.csv")
    assert result.exit_code == 2
    assert "cannot write" in result.stderr


def test_the_documented_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = run_blocks("docs/samplers.md")["result"].table
    assert (table["coverage"] > 0.7).all()
    assert pd.read_csv("comparison/comparison.csv")["simulated"].all()
