import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from click.testing import CliRunner
from matplotlib.figure import Figure

import seqcal as sq
from seqcal.app import executors
from seqcal.app.cli import main
from seqcal.app.reproduce import experiments, output
from seqcal.app.reproduce import findings as scores
from seqcal.app.reproduce.experiments import FULL, NOISES, QUICK, ExperimentRun, perform, plan

CHEAP = {"draws": 100}


@pytest.mark.parametrize("effort", [QUICK, FULL])
def test_every_experiment_is_planned_for_both_samplers(effort):
    for sampler in ("ram-paper", "nuts"):
        tasks = [task for task in plan(effort, seed=3) if task.sampler == sampler]
        whole = {task.experiment: task.starts for task in tasks if task.experiment != "sweep"}
        assert {11, 51, 91, 101, 121} <= {*whole["benchmark"]} == {*whole["noise"]}
        assert {6 * minute for minute in (3, 20, 31, 44)} <= {*whole["rig"]}
        sweep = [task for task in tasks if task.experiment == "sweep"]
        assert {task.starts[-1] + task.window - 1 for task in sweep} == {80}
        assert min(task.starts[0] for task in sweep) >= 0
        assert {(t.window, t.noise) for t in sweep} >= {(w, n) for w in (10, 60) for n in NOISES}
        assert [t.seed for t in sweep if (t.window, t.noise) == (60, (5, 0.1))] == [3, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ("window", "noise", "most"),
    [(10, (20.0, 0.4), (19, 8)), (60, (20.0, 0.4), (5, 1.3)), (60, (5.0, 0.1), (0.8, 0.3))],
)
def test_nuts_forecasts_beat_the_papers(shared, window, noise, most):
    settings = {"window": window, "noise": noise, "options": {"ess": 100, "budget": 60_000}}
    task = ExperimentRun(experiment="sweep", sampler="nuts", starts=(81 - window,), **settings)
    run = perform(task)
    row = scores.sweep_row(task, run)
    truth = pd.read_csv(shared / "reference" / "eight_zone_truth.csv", index_col="time")
    assert run.forecasts["time"].unique().tolist() == list(range(81 * 60, 120 * 60 + 1, 60))
    for quantity, limit in zip(("co2", "temperature"), most, strict=True):
        rows = run.forecasts[run.forecasts["quantity"] == quantity]
        errors = [r.mean - truth.at[r.time, f"{quantity}_{r.zone}"] for r in rows.itertuples()]
        expected = 100 * np.sqrt(np.mean(np.square(errors))) / rows["mean"].mean()
        assert row[f"nrmse_{quantity}"] == pytest.approx(expected, rel=1e-4)
        assert expected < limit


@pytest.mark.slow
def test_nuts_converges_on_a_window_of_the_rig_whose_flows_may_go_either_way():
    task = ExperimentRun(experiment="rig", sampler="nuts", starts=(354,), options={"budget": 10**6})
    assert perform(task).windows["converged"].all()


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    """Run the command on few windows, with laplace in the place of both samplers."""
    out, titles = tmp_path_factory.mktemp("paper"), []
    few = evolve(QUICK, benchmark_step=999, rig_step=40, sweep_windows=(60,), warm_windows=0)
    done = {}

    def cheaply(task):
        task = evolve(task, sampler="laplace", options=CHEAP)
        if repr(task) not in done:
            done[repr(task)] = perform(task)
        return done[repr(task)]

    @contextmanager
    def one_thread(*_):
        with ThreadPoolExecutor(1) as executor:
            yield executor

    def note_title(figure, file, **_):  # rendering would take longer than all the rest
        titles.append(figure.get_suptitle())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "QUICK", few)
        patch.setattr(output, "perform", cheaply)
        patch.setattr(executors, "open_executor", one_thread)
        patch.setattr(Figure, "savefig", note_title)
        patch.setattr(sq.Run, "write_views", lambda _, out: (out / "report.html").touch())
        arguments = ["reproduce", "--quick", "--out", out]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return out, result.output, titles


@pytest.mark.slow
def test_the_index_links_to_everything_and_all_is_called_simulated(reproduced):
    out, printed, titles = reproduced
    page = (out / "index.html").read_text(encoding="utf-8")
    linked = {link for link in re.findall('href="(.*?)"', page) if not link.startswith("data:")}
    written = [*out.glob("*.png"), *out.glob("*.csv"), *out.glob("*/report.html")]
    assert linked == {path.relative_to(out).as_posix() for path in written}
    assert len(titles) == 11
    assert all(title.startswith("Simulated") for title in titles)
    assert "simulated stand-in" in page
    assert "stand-in" in printed
    assert "simulated stand-in" in sq.Run.load(out / "rig-nuts").about["notes"][0]


@pytest.mark.slow
def test_the_findings_come_from_the_windows_in_each_phase(reproduced):
    out = reproduced[0]
    findings = pd.read_csv(out / "findings.csv", index_col="finding", dtype=str)["nuts"]
    dosing = sq.Run.load(out / "rig-nuts").track("occupancy[F]").loc[990:2400, "mean"]
    found = findings["Stand-in rig: equivalent occupancy of F while dosing"]
    assert found == f"{dosing.min():.2f} to {dosing.max():.2f}"
    assert float(findings["Benchmark: people in F after the move"]) == pytest.approx(4, abs=0.2)
    runs = pd.read_csv(out / "sweep_runs.csv").query("sampler == 'nuts' and noise_co2 == 5")
    assert len(runs) == 5
    assert findings.filter(like="5 seeds").iloc[0] == f"{runs['nrmse_co2'].mean():.2f}"


@pytest.mark.slow
def test_the_rigs_error_peaks_where_the_horizon_crosses_a_switch(reproduced):
    errors = pd.read_csv(reproduced[0] / "rig_nrmse.csv", index_col="end")
    errors = errors[errors["sampler"] == "nuts"]
    assert errors.index.max() == 3190  # later horizons outrun the readings
    for column in ("nrmse_co2", "nrmse_temperature"):
        assert errors[column][[570, 2390]].min() > 1.5 * errors[column][[1590, 3190]].max()


def test_mistakes_end_before_any_work(tmp_path):
    (tmp_path / "file").write_text("kept")
    for arguments, message in (
        (["--out", tmp_path / "file"], "cannot write"),
        (["--out", tmp_path, "--workers", "0"], "--workers"),
    ):
        result = CliRunner().invoke(main, ["reproduce", *arguments])
        assert result.exit_code == 2
        assert message in result.output
    assert (tmp_path / "file").read_text() == "kept"
