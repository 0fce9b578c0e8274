"""The engine: a whole method of estimation, from a model and its readings to a result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, ClassVar, Literal, Self

import numpy as np
from attrs import evolve, field, frozen

from seqcal.core.likelihoods import Likelihood
from seqcal.core.model import ForwardModel, Output
from seqcal.core.readings import Readings
from seqcal.core.sampler import Sampler, sampler_name
from seqcal.results.result import Method, Result
from seqcal.util import plugins
from seqcal.util.errors import InputError

Job = Literal["fit", "run"]
"""A whole log at once, or window by window as in `run`, `update`, `watch` and `compare`."""

Progress = Callable[[str, float], None]
PROGRESS: ContextVar[Progress] = ContextVar("progress", default=lambda stage, share: None)
"""Whom a `fit` tells what it is doing, and the share of its work that is finished."""


@frozen(eq=False)
class State:
    """What an engine carries from one window to the next. It never changes; a step makes a new one.

    Parameters
    ----------
    model
        The part of the model that the engine estimates.
    carry
        Arrays, numbers and text, in any nest of lists and dicts. Checkpoints store it.
    """

    model: ForwardModel
    carry: Mapping[str, Any] = field(factory=dict)

    def to_checkpoint(self) -> Mapping[str, Any]:
        """Return what a checkpoint stores. A subclass with further fields overrides this."""
        return self.carry

    def from_checkpoint(self, stored: Mapping[str, Any]) -> Self:
        """Invert `to_checkpoint`, on the state that `Engine.init` gave."""
        return evolve(self, carry=stored)


class Engine(ABC):
    """A method of estimation. A new one writes `unsupported`, and `fit` or `update` or both.

    Write it as a frozen attrs class whose fields are the settings that it uses. A user's
    `sampler`, `likelihood`, `priors`, `tracking`, `memory`, `forgetting` or `sweeps` goes to the
    field of that name, and is refused if there is none.
    """

    exact: ClassVar[bool] = False
    """Whether its draws tend to the true posterior as the effort grows."""

    takes: ClassVar[frozenset[str]] = frozenset()
    """Which it uses of "counts" (`Readings.counts`) and "start" (the `previous` of `init`)."""

    @abstractmethod
    def unsupported(self, model: ForwardModel) -> list[str]:
        """Give the reasons for which it cannot estimate a model; none if it can."""

    def fit(self, model: ForwardModel, readings: Readings, rng: np.random.Generator) -> Result:
        """Estimate a whole log, with hindsight, and forecast `readings.future` if there is one.

        If an engine does not write this, `seqcal.fit` takes it through the log window by window.
        """
        raise NotImplementedError(f"{engine_name(self)} goes window by window; call seqcal.fit")

    def init(self, model: ForwardModel, previous: Result | None) -> State:
        """Return the state before any reading. `previous` is a fit of earlier readings, if any."""
        return State(model)

    def update(
        self, state: State, readings: Readings, rng: np.random.Generator
    ) -> tuple[State, Result]:
        """Estimate the next window, and forecast `readings.future`.

        By default the window is fitted alone, and nothing is carried.
        """
        return state, self.fit(state.model, readings.window, rng)

    # The rest serves the choice among the built-in engines, and is internal.

    purpose: ClassVar[str] = ""
    """Why `auto` chooses it."""

    likelihoods: ClassVar[tuple[type[Likelihood], ...]] = ()
    """If it has no such setting, those that describe what it does anyway."""

    def unsupported_in(self, job: Job, model: ForwardModel) -> list[str]:
        """Do as `unsupported`, for an engine that can do more in one job than in the other."""
        return self.unsupported(model)

    def left_out(self, job: Job, model: ForwardModel) -> list[str]:
        """Name what a model states and it would run without."""
        return []

    def notes(self, job: Job, model: ForwardModel) -> Iterable[str]:
        """Return what else to tell the user once."""
        return ()

    def with_defaults(self, model: ForwardModel) -> Self:
        """Fill in the settings whose defaults depend on the model."""
        return self

    def methods(self, model: ForwardModel) -> list[Method]:
        """Say how it estimates a model, unless its result says so itself."""
        return [method_of(self, model.outputs, getattr(self, "sampler", None), exact=self.exact)]


def method_of(
    engine: Engine, outputs: Sequence[Output], sampler: Any, *, exact: bool, **details: str
) -> Method:
    """Describe an engine's work on some outputs."""
    return Method(
        zones=dict.fromkeys(output.zone for output in outputs),
        quantities=dict.fromkeys(output.quantity for output in outputs),
        engine=engine_name(engine),
        sampler=sampler_name(sampler) if isinstance(sampler, Sampler) else None,
        exact=exact,
        details=details,
    )


def checked_result(engine: Engine, result: object) -> Result:
    """Hold what an engine returned, which may be a third party's, to the contract."""
    if not isinstance(result, Result):
        raise InputError(
            f"{type(engine).__name__} must return a Result, not {type(result).__name__}; "
            "`Result.from_draws` makes one"
        )
    return result


def has_hindsight(engine: Engine) -> bool:
    """Say whether an engine has a `fit` of its own."""
    return type(engine).fit is not Engine.fit


def get_engine(name: str, **options: Any) -> Engine:
    """Create an installed engine, such as `get_engine("window", tracking="paper")`.

    Wherever an engine is named, options may follow the name, as in "window:sweeps=500".
    """
    engine: Engine = plugins.create("engine", name, options)
    return engine


def engine_name(engine: Engine) -> str:
    """Return the name under which an engine is installed, or else its class's."""
    return plugins.name_of("engine", type(engine))
