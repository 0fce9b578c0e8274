"""The estimator: a model, priors, a likelihood, a sampler and a window policy, put together."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from attrs import Factory, evolve, field, frozen

from seqcal.app.intake import Intake
from seqcal.app.partial_rows import completed
from seqcal.app.replay import replay
from seqcal.app.session import Session
from seqcal.app.settings import Settings
from seqcal.app.step import Step
from seqcal.building.columns import is_room_sized
from seqcal.building.file_settings import get_likelihood
from seqcal.building.model import BuildingModel
from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.building.standards import with_standard
from seqcal.core.likelihoods import Gaussian, Likelihood, ProcessNoise
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.sampler import Sampler, get_sampler
from seqcal.core.windows import Sliding, SuitedSliding, WindowPolicy, horizon_span
from seqcal.engines.switching.choice import is_ordinary, unused_by_windows
from seqcal.engines.switching.engine import RoomStep
from seqcal.engines.window.engine import WindowStep, checked_catalogues
from seqcal.engines.window.settings import Adaptive
from seqcal.logs.rows import Readings
from seqcal.results import checkpoint
from seqcal.results.estimate import Estimate
from seqcal.results.log_fit import LogFit
from seqcal.results.run import Run
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import Span


def _model(model: Building | ForwardModel) -> ForwardModel:
    return Network(model) if isinstance(model, Building) else model


def _sampler(sampler: str | Sampler) -> Sampler:
    return get_sampler(sampler) if isinstance(sampler, str) else sampler


def _likelihood(likelihood: str | Likelihood | None) -> Likelihood | None:
    return get_likelihood(likelihood) if isinstance(likelihood, str) else likelihood


def _tracking(tracking: str | Adaptive) -> str | Adaptive:
    if tracking not in ("paper", "adaptive") and not isinstance(tracking, Adaptive):
        raise unknown("tracking", tracking, ["paper", "adaptive"])
    return Adaptive() if tracking == "adaptive" else tracking


def _default_windows(estimator: "Estimator") -> WindowPolicy:
    model = estimator.model
    has_rooms = isinstance(model, BuildingModel) and is_room_sized(model.building)
    return SuitedSliding() if has_rooms else Sliding()


def _start(start: LogFit | str | os.PathLike[str] | None) -> LogFit | None:
    return LogFit.load(start) if isinstance(start, str | os.PathLike) else start


def _steps(settings: Settings, intake: Intake) -> list[Step]:
    """Give each part of the model the step that suits it."""
    steps: list[Step] = []
    for space in checked_catalogues(settings):
        if is_ordinary(space.model, settings):
            steps.append(RoomStep(space, settings, intake))
        else:
            steps.append(WindowStep(space, settings, intake))
            steps[-1].notes += unused_by_windows(space.model, settings)
    return steps


@frozen(eq=False)
class Estimator:
    """Estimates a model window by window, from a whole log (`run`) or live (`update`).

    Parameters
    ----------
    model
        A building, or any forward model.
    sampler
        An installed sampler's name, with any options as in "nuts:ess=1000"; or an instance.
    windows
        Which readings make up each window. For rooms, the default suits the log's rate.
    tracking
        "adaptive" (or an `Adaptive` with other settings) follows jumps and remembers what is slow.
        "paper" holds parameters constant in a window and gives every window the same priors.
    likelihood
        "gaussian", "student-t", "process-noise", "kalman", or an instance. By default process noise
        under adaptive tracking, if something jumps or an output declares any; else Gaussian.
    priors
        Replacements for the model's own, by parameter name.
    horizon
        How far each window forecasts: a number of steps, or a duration such as "2h".
    seed
        One seed gives one result, whatever the number of threads.
    start
        A `fit` of earlier readings, or its folder. Ordinary rooms then start with what it learned.
    """

    model: ForwardModel = field(converter=_model)
    sampler: Sampler = field(factory=lambda: get_sampler("nuts"), converter=_sampler, kw_only=True)
    windows: WindowPolicy = field(default=Factory(_default_windows, takes_self=True), kw_only=True)
    tracking: str | Adaptive = field(default="adaptive", converter=_tracking, kw_only=True)
    likelihood: Likelihood | None = field(default=None, converter=_likelihood, kw_only=True)
    priors: Mapping[str, Prior] = field(factory=dict, kw_only=True)
    horizon: Span = field(default=40, converter=horizon_span, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    start: LogFit | None = field(default=None, converter=_start, kw_only=True)
    _session: Session = field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        kinds: dict[str, type] = {
            "model": ForwardModel,
            "sampler": Sampler,
            "windows": WindowPolicy,
        }
        if self.likelihood is not None:
            kinds["likelihood"] = Likelihood
        if self.start is not None:
            kinds["start"] = LogFit
        for name, kind in kinds.items():
            if not isinstance(value := getattr(self, name), kind):
                raise InputError(f"`{name}` must be a {kind.__name__}, not {value!r}")
        if not hasattr(self.seed, "__index__") or self.seed < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {self.seed!r}")
        object.__setattr__(self, "_session", new_session(self))

    def run(
        self,
        readings: Readings,
        out: str | os.PathLike[str] | None = None,
        *,
        resume: bool = False,
        on_window: Callable[[Estimate], None] | None = None,
        about: Mapping[str, Any] | None = None,
        standard: str | None = None,
    ) -> Run:
        """Estimate every window of a log, from a fresh start.

        Each estimate uses the readings up to its window's end only. Forecasts use later inputs.

        Parameters
        ----------
        readings
            A table with a `time` column or index, or a log file.
        out
            A folder to which each window is written as soon as it is done.
        resume
            Go on after the last window in `out`.
        on_window
            Called with each window's estimate, which also has the draws.
        about
            Notes to keep in `Run.about`. With `simulated: True`, summaries and plots say so.
        standard
            What the rooms are judged against, as in `fit`.
        """
        about = with_standard(about or {}, standard)
        folder = None if out is None else Path(out)
        notify = on_window or (lambda estimate: None)
        return replay(new_session(self), readings, folder, resume, notify, about)

    def update(self, readings: Readings, future: pd.DataFrame | None = None) -> list[Estimate]:
        """Take new readings, and return the estimates that are now due.

        Parameters
        ----------
        readings
            Any number of rows, in any order, with all of the model's columns or only some. An
            estimate that was returned is never revised.
        future
            Planned or predicted inputs for the forecasts. Without it they are held.
        """
        session = self._session
        doubts: list[str] = []
        if isinstance(readings, pd.DataFrame):
            readings, doubts = completed(readings, session.intake.columns)
        times, values, notes = session.read(readings, live=True)
        planned = session.planned_rows(future)
        notes += doubts + session.buffer.add(times, values)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return list(session.due_estimates(planned))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint of what `update` has seen so far, atomically."""
        checkpoint.save(Path(path), self._session.state())

    def restore(self, path: str | os.PathLike[str]) -> "Estimator":
        """Return an estimator that goes on from a checkpoint with the same model and settings."""
        restored = evolve(self)
        restored._session.restore(checkpoint.load(Path(path)), Path(path))
        return restored


def _default_likelihood(estimator: Estimator) -> Likelihood:
    follows_jumps = isinstance(estimator.tracking, Adaptive) and not estimator.sampler.sequential
    model = estimator.model
    jumps = any(parameter.jumps for parameter in model.parameters)
    return ProcessNoise() if follows_jumps and (jumps or model.declared_noise()) else Gaussian()


def new_session(estimator: Estimator) -> Session:
    """Return a session with an estimator's settings that has seen no readings."""
    return Session(settings_of(estimator), _steps)


def settings_of(estimator: Estimator) -> Settings:
    """Return what the pipeline needs of an estimator."""
    return Settings(
        model=estimator.model,
        sampler=estimator.sampler,
        windows=estimator.windows,
        tracking=estimator.tracking,
        likelihood=estimator.likelihood or _default_likelihood(estimator),
        priors=estimator.priors,
        horizon=estimator.horizon,
        seed=estimator.seed,
        own_likelihood=estimator.likelihood is not None,
        start=estimator.start,
    )
