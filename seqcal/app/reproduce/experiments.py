"""The paper's experiments, as independent runs that any executor can take."""

from collections.abc import Iterator, Mapping
from typing import Any

from attrs import evolve, field, frozen

from seqcal.app.estimator import Estimator
from seqcal.app.target import load_target
from seqcal.app.views import Run
from seqcal.building.scenario import Scenario, get_scenario
from seqcal.core.sampler import get_sampler
from seqcal.core.windows import EndingAt

SAMPLERS = ("ram-paper", "nuts")
SCENARIOS = {
    "benchmark": "eight-zone",
    "noise": "eight-zone-wide",
    "sweep": "eight-zone-wide",
    "rig": "scaled-rig",
}
NOISES = ((5.0, 0.1), (10.0, 0.2), (15.0, 0.3), (20.0, 0.4))  # ppm and K
WINDOW = 40
# The first rows of the windows that the paper draws.
PANELS = {"benchmark": (11, 51, 91, 101, 121), "rig": (18, 120, 186, 264)}
# The sweep's windows end at minute 80, and forecast up to the move at minute 120.
SWEEP_END = 80
SWEEP_HORIZON = 40
HEADLINE_WINDOW = 60
HEADLINE_SEEDS = 5
_HORIZONS = {"benchmark": 80, "noise": 1, "sweep": SWEEP_HORIZON, "rig": 80}
# The default budget suits a live run. Here every window is to converge, however long it takes.
_OPTIONS = {"nuts": {"budget": 20_000_000}}


@frozen(kw_only=True)
class Effort:
    """How finely the experiments are done.

    Attributes
    ----------
    benchmark_step, rig_step
        Rows between windows. The windows that the paper draws are always added.
    sweep_windows, sweep_seeds
        The sweep's window sizes, and how many sets of readings each of its points averages.
    warm_windows
        How many windows, ten rows apart, `ram-paper` goes through before the one that is scored.
    """

    name: str
    benchmark_step: int
    rig_step: int
    sweep_windows: tuple[int, ...]
    sweep_seeds: int
    warm_windows: int


FULL = Effort(
    name="full",
    benchmark_step=10,
    rig_step=6,
    sweep_windows=(10, 20, 30, 40, 50, 60),
    sweep_seeds=2,
    warm_windows=2,
)
QUICK = Effort(
    name="quick",
    benchmark_step=40,
    rig_step=36,
    sweep_windows=(10, 30, 60),
    sweep_seeds=1,
    warm_windows=1,
)


@frozen(kw_only=True)
class ExperimentRun:
    """One run in paper tracking. `starts` are its windows' first rows; `noise` is as in NOISES."""

    experiment: str
    sampler: str
    starts: tuple[int, ...]
    window: int = WINDOW
    seed: int = 0
    noise: tuple[float, float] | None = None
    options: Mapping[str, Any] = field(factory=dict)

    def scenario(self) -> Scenario:
        scenario = get_scenario(SCENARIOS[self.experiment])
        if self.noise is None:
            return scenario
        return evolve(scenario, noise={"co2": self.noise[0], "temperature": self.noise[1]})


def _starts(experiment: str, first: int, step: int) -> tuple[int, ...]:
    rows = len(get_scenario(SCENARIOS[experiment]).times)
    drawn = PANELS.get(experiment, PANELS["benchmark"])
    return tuple(sorted({*range(first, rows - WINDOW + 1, step), *drawn}))


def _tasks(effort: Effort, sampler: str, seed: int) -> Iterator[ExperimentRun]:
    task = ExperimentRun(
        experiment="rig",
        sampler=sampler,
        starts=_starts("rig", 0, effort.rig_step),
        seed=seed,
        options=_OPTIONS.get(sampler, {}),
    )
    yield task
    for experiment in ("benchmark", "noise"):
        starts = _starts(experiment, 1, effort.benchmark_step)
        yield evolve(task, experiment=experiment, starts=starts)
    # Only a sampler that has not converged depends on where the earlier windows left it.
    earlier = effort.warm_windows if sampler == "ram-paper" else 0
    for window in effort.sweep_windows:
        scored = SWEEP_END + 1 - window
        starts = tuple(range(scored - 10 * earlier, scored + 1, 10))
        point = evolve(task, experiment="sweep", window=window, starts=starts)
        for noise in NOISES:
            headline = (window, noise) == (HEADLINE_WINDOW, NOISES[0])
            for more in range(max(effort.sweep_seeds, HEADLINE_SEEDS * headline)):
                yield evolve(point, noise=noise, seed=seed + more)


def plan(effort: Effort, seed: int = 0) -> list[ExperimentRun]:
    """List every run, the longest first so that no worker is left with one at the end."""
    tasks = [task for sampler in SAMPLERS for task in _tasks(effort, sampler, seed)]
    return sorted(tasks, key=lambda task: -len(task.starts))


def perform(task: ExperimentRun) -> Run:
    """Simulate the readings, calibrate them if the scenario says so, and estimate."""
    job = load_target(SCENARIOS[task.experiment], (), {"seed": task.seed})
    scenario = task.scenario()
    readings = job.readings if task.noise is None else scenario.simulate(task.seed)
    ends = tuple(float(scenario.times[start + task.window - 1]) for start in task.starts)
    estimator = Estimator(
        job.building,
        sampler=get_sampler(task.sampler, **task.options),
        windows=EndingAt(task.window, ends),
        tracking="paper",
        horizon=_HORIZONS[task.experiment],
        seed=task.seed,
    )
    return estimator.run(readings, about=job.about)
