"""Which engine estimates which part of a model, and why.

`auto` takes the first of a job's engines that supports the model, has every setting that was
stated, and leaves out nothing that the model states. An engine that is named must do the same.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import attrs
from attrs import evolve

from seqcal.app.settings import Settings, describe
from seqcal.building.model import BuildingModel
from seqcal.core.likelihoods import Kalman, ProcessNoise
from seqcal.core.model import ForwardModel, Parameter, zones_of
from seqcal.core.priors import Prior, at_least
from seqcal.core.windows import Expanding
from seqcal.engines.base import Engine, Job, engine_name, get_engine, has_hindsight
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.results.result import Method, Result
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed

_ORDER: dict[Job, tuple[str, ...]] = {
    "fit": ("rooms", "kalman", "window"),
    "run": ("rooms", "window"),
}
_NAMED = "It was asked for by name."
_RESUMED = "The run began with it."


class Part(NamedTuple):
    """A part of a model that shares no state with the rest, and its engine, with the settings."""

    model: ForwardModel
    engine: Engine
    why: str

    def methods(self, result: Result | None = None) -> list[Method]:
        """Say how it is estimated. A result may know better, as a fit's sampler is chosen late."""
        found = (result and result.methods) or self.engine.methods(self.model)
        return [evolve(method, why=method.why or self.why) for method in found]


class _Candidate(NamedTuple):
    """An engine with the settings that it has, and its objections to the others."""

    engine: Engine
    objections: list[str]


def _fields(engine: Engine) -> dict[str, "attrs.Attribute[Any]"]:
    return attrs.fields_dict(kind) if attrs.has(kind := cast(type, type(engine))) else {}


def _conflicts(engine: Engine, name: str, stated: Any) -> bool:
    """Say whether an engine was given a setting of its own that is not the stated one."""
    harmless = [describe(stated)]
    with suppress(TypeError):  # a class that has no defaults
        harmless.append(describe(getattr(type(engine)(), name)))
    return describe(getattr(engine, name)) not in harmless


def _configured(engine: Engine, settings: Settings, job: Job, has_counts: bool) -> _Candidate:
    stated = settings.for_engines()
    objections = []
    if not stated.pop("switching", True) and engine_name(engine) == "rooms":
        objections.append("`Adaptive(switching=False)` rules it out")
    if type(stated.get("likelihood")) in engine.likelihoods:
        del stated["likelihood"]
    for name in list(stated):
        if name not in _fields(engine):
            objections.append(f"it has no use for this `{name}`")
            del stated[name]
        elif engine is settings.engine and _conflicts(engine, name, stated[name]):
            objections.append(f"`{name}` is given twice, to the engine and beside it")
    if job == "fit" and has_hindsight(engine) and settings.windows is not None:
        objections.append("it fits a whole log, and has no windows")
    if (
        "forgetting" in stated
        and isinstance(settings.windows, Expanding)
        and engine_name(engine) == "window"
    ):
        objections.append("`forgetting` has no effect on expanding windows, which have no memory")
    if has_counts and "counts" not in engine.takes:
        objections.append("it has no use for spot counts")
    configured = evolve(cast(Any, engine), **stated) if stated else engine
    return _Candidate(configured.with_defaults(settings.model), objections)


def _parameters(model: ForwardModel) -> dict[str, Parameter]:
    """List all that a prior may be given for: the model's parameters, and those of its sensors."""
    spaces = (ParameterSpace(model, likelihood) for likelihood in (Kalman(), ProcessNoise()))
    return {parameter.name: parameter for space in spaces for parameter in space.parameters}


def _own_priors(model: ForwardModel, priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Keep the priors that replace one of this model's. Cut them off where physics does."""
    own = {}
    for name, parameter in _parameters(model).items() if priors else ():
        if name in priors:
            prior = evolve(parameter, prior=priors[name]).prior  # which checks its type
            if isinstance(model, BuildingModel) and parameter.prior.summary_statistics.lower >= 0:
                prior = at_least(prior, 0.0)
            if describe(prior) != describe(parameter.prior):
                own[name] = prior
    return own


class Choice:
    """The parts of a model, each with its engine.

    Parameters
    ----------
    has_counts
        Whether there are spot counts.
    exact_parts
        As for `ForwardModel.parts`.
    resumed
        The engine that each part has had so far, if a run goes on from a checkpoint.

    Attributes
    ----------
    notes
        What to tell the user once.
    """

    def __init__(
        self,
        settings: Settings,
        job: Job,
        *,
        has_counts: bool = False,
        exact_parts: bool = False,
        resumed: Sequence[str] = (),
    ) -> None:
        self._settings = settings
        self._job = job
        self._has_counts = has_counts
        self._candidates: dict[str, _Candidate] = {}
        self.notes: list[str] = []
        model = settings.model
        known = _parameters(model) if settings.priors else {}
        for name in settings.priors.keys() - known.keys():
            raise unknown("parameter", name, known, "priors")
        # A fit takes a building whole, since its engines share the work among the rooms.
        models = model.parts(exact=exact_parts) if job == "run" else [model]
        earlier: Sequence[str | None] = (
            resumed if len(resumed) == len(models) else [None] * len(models)
        )
        self.parts = [self._part(*each) for each in zip(models, earlier, strict=True)]
        self.notes += [note for part in self.parts for note in part.engine.notes(job, part.model)]
        if settings.start is not None:
            self._check_start()

    def described(self) -> dict[str, Any]:
        """Return, as plain data, the settings that must stay the same when a run is resumed."""
        settings = self._settings
        names = sorted({engine_name(part.engine) for part in self.parts})
        own = ("model", "windows", "priors", "horizon", "seed")
        described = {name: getattr(settings, name) for name in own}
        return dict(
            describe(described | {"engines": {n: self._candidates[n].engine for n in names}})
        )

    def _candidate(self, name: str, priors: Mapping[str, Prior]) -> _Candidate:
        if name not in self._candidates:
            named = self._settings.engine
            engine = named if named and engine_name(named) == name else get_engine(name)
            self._candidates[name] = _configured(
                engine, self._settings, self._job, self._has_counts
            )
        engine, objections = self._candidates[name]
        if not priors:
            return _Candidate(engine, objections)
        if "priors" not in _fields(engine):
            return _Candidate(engine, [*objections, "it has no use for `priors`"])
        with_priors = evolve(cast(Any, engine), priors={**cast(Any, engine).priors, **priors})
        return _Candidate(with_priors, objections)

    def _part(self, model: ForwardModel, resumed: str | None) -> Part:
        job = self._job
        priors = _own_priors(model, self._settings.priors)
        named = self._settings.engine and engine_name(self._settings.engine)
        usable: list[tuple[Part, list[str]]] = []
        passed_over = []
        for name in [only] if (only := named or resumed) else _ORDER[job]:
            engine, objections = self._candidate(name, priors)
            if reasons := [*engine.unsupported_in(job, model), *objections]:
                passed_over.append(f"The {name} engine cannot be used: {'; '.join(reasons)}.")
                continue
            why = _RESUMED if resumed else " ".join([*passed_over, engine.purpose])
            why = _NAMED if named else why
            if not (left_out := engine.left_out(job, model)):
                return Part(model, engine, why)
            usable.append((Part(model, engine, why), left_out))
            passed_over.append(f"The {name} engine would leave out {listed(left_out, 3)}.")
        if not usable:
            raise InputError(" ".join(passed_over))
        part, left_out = usable[0]
        if named and named != resumed and (other := self._complete_engine(model, priors)):
            raise InputError(f"{passed_over[0]} Remove that, or choose the {other} engine.")
        name = engine_name(part.engine)
        self.notes.append(
            f"The {name} engine leaves out {listed(left_out, 3)}: it has no use for that."
        )
        return part

    def _complete_engine(self, model: ForwardModel, priors: Mapping[str, Prior]) -> str | None:
        """Name a built-in engine that would use all that is stated, if there is one."""
        for name in _ORDER[self._job]:
            engine, objections = self._candidate(name, priors)
            if not (
                objections
                or engine.unsupported_in(self._job, model)
                or engine.left_out(self._job, model)
            ):
                return name
        return None

    def _check_start(self) -> None:
        afresh = [part for part in self.parts if "start" not in part.engine.takes]
        if len(afresh) == len(self.parts):
            name = engine_name(afresh[0].engine)
            raise InputError(f"The {name} engine cannot start from an earlier fit. {afresh[0].why}")
        if zones := [zone for part in afresh for zone in zones_of(part.model)]:
            self.notes.append(f"The engine of {listed(zones)} has no use for the earlier fit.")
