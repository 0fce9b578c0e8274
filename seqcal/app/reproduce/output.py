"""Do the experiments, and write their runs, tables, figures and index page."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import pandas as pd
from jinja2 import Environment
from matplotlib.figure import Figure

from seqcal.app.executors import as_finished
from seqcal.app.reproduce import figures
from seqcal.app.reproduce import findings as scores
from seqcal.app.reproduce.experiments import PANELS, SAMPLERS, SCENARIOS, Effort, perform, plan
from seqcal.app.reproduce.findings import findings
from seqcal.app.views import Run
from seqcal.building.scenario import Scenario, get_scenario
from seqcal.util.files import claimed, replacing

INDEX = "index.html"
_TRACKED = [
    [f"occupancy[{zone}]" for zone in "AEF"],
    [f"airflow[Atm->{zone}]" for zone in "ABCDE"],
    ["capacitance"],
    [f"resistance[{wall}]" for wall in ("A--Atm", "B--Atm", "F--Atm", "H1--H2")],
]
_RIG = "Simulated stand-in for the rig"


def reproduce(
    out: Path,
    effort: Effort,
    executor: Executor,
    seed: int = 0,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> pd.DataFrame:
    """Fill the folder `out`, and return the findings. Progress is counted in windows."""
    tasks = plan(effort, seed)
    done = 0
    points = []
    total = sum(len(task.starts) for task in tasks)
    runs: dict[str, dict[str, Run]] = {}
    with claimed(out):
        # An interrupted call must not leave an earlier index to speak for newer files.
        (out / INDEX).unlink(missing_ok=True)
        on_progress(done, total)
        for finished in as_finished(executor, perform, tasks):
            task = tasks[finished.index]
            run = finished.result()
            if task.experiment == "sweep":
                points.append(scores.sweep_row(task, run))
                _write_table(out / "sweep_runs.csv", scores.sweep_table(points))
            else:
                runs.setdefault(task.experiment, {})[task.sampler] = run
                run.save(out / f"{task.experiment}-{task.sampler}")
            on_progress(done := done + len(task.starts), total)
        return _present(out, effort, seed, runs, scores.sweep_table(points))


def _write_table(path: Path, table: pd.DataFrame) -> None:
    with replacing(path) as file:
        table.to_csv(file, index=False, float_format="%.8g", lineterminator="\n")


def _present(
    out: Path, effort: Effort, seed: int, runs: Mapping[str, figures.Runs], sweep: pd.DataFrame
) -> pd.DataFrame:
    scenarios = {name: get_scenario(SCENARIOS[name]) for name in runs}
    errors = pd.concat(
        [scores.rig_errors(runs["rig"][s]).assign(sampler=s) for s in SAMPLERS], ignore_index=True
    )
    tables = {
        "findings": findings(runs, scenarios, sweep, errors),
        "sweep": scores.sweep_means(sweep),
        "sweep_runs": sweep,
        "rig_nrmse": errors,
        **{f"{n}_simulated_readings": scenarios[n].simulate(seed).reset_index() for n in PANELS},
    }
    for name, table in tables.items():
        _write_table(out / f"{name}.csv", table)
    pictures = {}
    for name, figure in _figures(runs, scenarios, tables):
        with replacing(out / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=110)
        pictures[f"{name}.png"] = figure.get_suptitle()
    template = files("seqcal.app.reproduce").joinpath(INDEX).read_text(encoding="utf-8")
    page = Environment(autoescape=True).from_string(template)
    text = page.render(
        version=version("seqcal"),
        effort=effort,
        seed=seed,
        note=scenarios["rig"].note,
        findings=tables["findings"],
        pictures=pictures,
        tables=[f"{name}.csv" for name in tables],
        runs=[f"{name}-{sampler}" for name in sorted(runs) for sampler in SAMPLERS],
    )
    with replacing(out / INDEX) as file:
        file.write(text.encode())
    return tables["findings"]


def _figures(
    runs: Mapping[str, figures.Runs],
    scenarios: Mapping[str, Scenario],
    tables: Mapping[str, pd.DataFrame],
) -> Iterator[tuple[str, Figure]]:
    """Draw the figures in the paper's order."""

    def opening(name: str, label: str, zones: str) -> Iterator[tuple[str, Figure]]:
        readings = tables[f"{name}_simulated_readings"]
        title = f"{label}: readings as logged, and true states"
        yield f"{name}_data", figures.data(title, scenarios[name], readings, zones)
        for quantity, words in (("co2", "CO2"), ("temperature", "temperature")):
            title = f"{label}: {words} in moving windows, and forecasts with 95% bands"
            drawn = (runs[name], scenarios[name], PANELS[name], zones, quantity)
            yield f"{name}_windows_{quantity}", figures.panels(title, *drawn)

    def tracks(name: str, title: str, groups: list[list[str]]) -> tuple[str, Figure]:
        return f"{name}_tracks", figures.tracks(title, runs[name], scenarios[name], groups)

    yield from opening("benchmark", "Simulated benchmark", "AEF")
    yield tracks("benchmark", "Simulated benchmark: parameters, with 95% bands", _TRACKED)
    noise = [[f"noise_co2[{zone}]" for zone in "AEF"]]
    yield tracks("noise", "Simulated benchmark, wide priors: inferred CO2 noise", noise)
    title = "Simulated benchmark, wide priors: forecast of minutes 80-120 against the true states"
    yield "sweep", figures.sweep(title, tables["sweep"])
    yield from opening("rig", _RIG, "ADEF")
    title = f"{_RIG}: equivalent occupancy and airflow, with 95% bands"
    yield tracks("rig", title, [["occupancy"], _TRACKED[1]])
    title = f"{_RIG}: error of 80-sample forecasts"
    yield "rig_nrmse", figures.rig_errors(title, tables["rig_nrmse"], scenarios["rig"])
