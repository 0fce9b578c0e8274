"""The estimator: a model, an engine and a window policy, put together."""

import os
import warnings
from collections.abc import Callable, Mapping
from copy import copy
from pathlib import Path
from typing import Any

import pandas as pd
from attrs import Factory, evolve, field, fields, frozen

from seqcal.app.replay import replay
from seqcal.app.session import Session
from seqcal.app.settings import AUTO, Settings, as_model, as_tracking, default_windows
from seqcal.app.views import Estimate, LogFit, Run
from seqcal.building.judging import with_standard
from seqcal.core.intake import Source
from seqcal.core.likelihoods import Likelihood, as_likelihood
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.sampler import Sampler, as_optional_sampler
from seqcal.core.windows import WindowPolicy, horizon_span
from seqcal.engines.base import Engine
from seqcal.engines.window.tracking import Adaptive
from seqcal.results import checkpoint
from seqcal.results.migrations import migrate_checkpoint
from seqcal.util.times import Span


def _start(start: LogFit | str | os.PathLike[str] | None) -> LogFit | None:
    return LogFit.load(start) if isinstance(start, str | os.PathLike) else start


@frozen(eq=False)
class Estimator:
    """Estimates a model window by window, from a whole log (`run`) or live (`update`).

    Parameters
    ----------
    model
        A building, or any forward model.
    engine
        "auto", an installed engine's name or an instance. "auto" chooses for each part of the
        model, among the engines that have every setting given here, and says why in `methods`.
    sampler
        An installed sampler's name, with any options as in "nuts:ess=1000"; or an instance. By
        default the engine's own: "nuts" for `window`. The `rooms` engine needs one only for heat.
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

    model: ForwardModel = field(converter=as_model)
    engine: str | Engine = field(default=AUTO, kw_only=True)
    sampler: Sampler | None = field(default=None, converter=as_optional_sampler, kw_only=True)
    windows: WindowPolicy = field(
        default=Factory(lambda self: default_windows(self.model), takes_self=True), kw_only=True
    )
    tracking: str | Adaptive = field(default="adaptive", converter=as_tracking, kw_only=True)
    likelihood: Likelihood | None = field(default=None, converter=as_likelihood, kw_only=True)
    priors: Mapping[str, Prior] = field(factory=dict, kw_only=True)
    horizon: Span = field(default=40, converter=horizon_span, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    start: LogFit | None = field(default=None, converter=_start, kw_only=True)
    _session: Session = field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_session", new_session(self))

    def run(
        self,
        readings: Source,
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
        session = new_session(self)
        about = with_standard(about or {}, standard, session.settings.model.run_metadata())
        folder = None if out is None else Path(out)
        notify = on_window or (lambda estimate: None)
        return replay(session, readings, folder, resume, notify, about)

    def update(self, readings: Source, future: pd.DataFrame | None = None) -> list[Estimate]:
        """Take new readings, and return the estimates that are now due.

        If it is interrupted, the readings are kept and the next call returns all those estimates.

        Parameters
        ----------
        readings
            Any number of rows, in any order, with all of the model's columns or only some. An
            estimate that was returned is never revised.
        future
            Planned or predicted inputs for the forecasts. Without it they are held.
        """
        times, values, notes = self._session.read(readings, live=True)
        planned = self._session.planned_rows(future)
        for note in notes + self._session.buffer.add(times, values):
            warnings.warn(note, stacklevel=2)
        advanced = copy(self._session)
        estimates = [estimate for estimate, _ in advanced.due(planned)]
        object.__setattr__(self, "_session", advanced)
        return estimates

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint of what `update` has seen so far, atomically."""
        checkpoint.save(Path(path), self._session.state())

    def restore(self, path: str | os.PathLike[str]) -> "Estimator":
        """Return an estimator that goes on from a checkpoint with the same model and settings."""
        restored = evolve(self)
        restored._session.restore(migrate_checkpoint(checkpoint.load(Path(path))), Path(path))
        return restored


def arguments_of(estimator: Estimator) -> dict[str, Any]:
    """Return the arguments that would make an estimator again."""
    return {each.name: getattr(estimator, each.name) for each in fields(Estimator) if each.init}


def new_session(estimator: Estimator) -> Session:
    """Return a session with an estimator's settings that has seen no readings."""
    return Session(Settings(**arguments_of(estimator)))
