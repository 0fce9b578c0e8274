"""The engines' checks, on a simulated room and a simulated tank, whichever an engine supports."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqcal.app.estimator import Estimator, new_session
from seqcal.app.fitting import fit
from seqcal.app.views import LogFit
from seqcal.building.mass_balance import balance_step, co2_trajectory, source_rate
from seqcal.building.network import Network
from seqcal.building.spec import Building, Zone
from seqcal.core.linear_model import LinearModel
from seqcal.core.model import ForwardModel, Output, Parameter
from seqcal.core.priors import LogNormal, Normal
from seqcal.core.windows import Sliding
from seqcal.engines.base import Engine, Job, has_hindsight
from seqcal.results.result import Result
from seqcal.util.arrays import Floats, as_floats
from seqcal.util.times import HOUR

_ROWS = 72
_SECONDS = as_floats(300 * np.arange(_ROWS))
_WINDOWS = Sliding(24, 24)
_MOST_ERROR = 0.35  # relative; only a wrong unit, sign or zone should fail


class _Tank(LinearModel):
    """A level that is fed by a measured inflow, and drains."""

    parameters = (
        Parameter("emptying", LogNormal(3600, 2), "s", slow=True),
        Parameter("first_level", Normal(50, 30), "L"),
    )
    outputs = (Output("tank", "level", "level", 1.0, "L", initial="first_level"),)
    inputs = ("inflow",)

    def coefficients(
        self, values: Mapping[str, Any], inputs: Mapping[str, Floats]
    ) -> tuple[ArrayLike, ArrayLike]:
        return [[-1 / values["emptying"]]], inputs["inflow"][:, None]


class _Case(NamedTuple):
    """A model, its readings, and a figure that a fit must find: its truth, and how to read it."""

    model: ForwardModel
    readings: pd.DataFrame
    truth: float
    found: Callable[[Result], float]


def _room() -> _Case:
    """Six people stay from the first hour to the fifth, in 60 m³ with two air changes an hour."""
    people = 6.0 * ((_SECONDS >= HOUR) & (_SECONDS < 5 * HOUR))
    supply = source_rate(people * 5e-6, 60.0)
    excess = co2_trajectory(0.0, *balance_step(2.0, np.full(_ROWS, 300 / HOUR), supply))
    co2 = 420 + np.append(0, excess[:-1]) + np.random.default_rng(0).normal(0, 5, _ROWS)
    zone = Zone(60, sensors={"co2": "co2"}, leakage=2 * 60 / HOUR)

    def found(result: Result) -> float:
        steady = result.tracks["time"].between(3 * HOUR, 4.5 * HOUR)
        return float(result.tracks["occupancy"][steady].mean())

    model = Network(Building(zones={"room": zone}))
    return _Case(model, pd.DataFrame({"time": _SECONDS, "co2": co2}), 6.0, found)


def _tank() -> _Case:
    inflow = np.where(_SECONDS % (2 * HOUR) < HOUR, 0.04, 0.0)
    level = _Tank().simulate(
        {"emptying": 2400.0, "first_level": 20.0}, _SECONDS, {"inflow": inflow}
    )
    level = level[:, 0] + np.random.default_rng(0).normal(0, 1, _ROWS)

    def found(result: Result) -> float:
        return float(result.parameters.set_index("parameter")["mean"].get("emptying", np.nan))

    readings = pd.DataFrame({"time": _SECONDS, "level": level, "inflow": inflow})
    return _Case(_Tank(), readings, 2400.0, found)


def _require(condition: object, engine: Engine, fault: str) -> None:
    if not condition:  # not `assert`, which python -O removes
        raise AssertionError(f"{type(engine).__name__} {fault}")


def _cases(engine: Engine, job: Job = "fit") -> list[_Case]:
    return [case for case in (_room(), _tank()) if not engine.unsupported_in(job, case.model)]


def _fit(engine: Engine, case: _Case, seed: int = 0) -> LogFit:
    windows = None if has_hindsight(engine) else _WINDOWS
    return fit(case.model, case.readings, engine=engine, windows=windows, seed=seed)


def _estimator(engine: Engine, case: _Case) -> Estimator:
    return Estimator(case.model, engine=engine, windows=_WINDOWS, horizon=3)


def _are_equal(ours: Sequence[Result], theirs: Sequence[Result]) -> bool:
    return len(ours) == len(theirs) and all(
        one.table(name).equals(other.table(name))
        for one, other in zip(ours, theirs, strict=True)
        for name in ("parameters", "estimates", "tracks", "forecasts")
    )


def states_its_limits(engine: Engine) -> None:
    """It lists its reasons against a model, and supports the room or the tank."""
    for case in (_room(), _tank()):
        reasons = engine.unsupported(case.model)
        listed_ = isinstance(reasons, list) and all(isinstance(each, str) for each in reasons)
        _require(listed_, engine, "must return a list of reasons from `unsupported`")
    _require(_cases(engine), engine, "supports neither a plain room nor a linear model")


def finds_the_truth(engine: Engine) -> None:
    """It counts the people of a room whose air is known, or finds how fast the tank drains.

    It does so too when every fifth reading is missing.
    """
    for case in _cases(engine):
        column = str(case.model.outputs[0].column)
        blanked = case.readings[column].mask(np.arange(_ROWS) % 5 == 3)
        for readings in (case.readings, case.readings.assign(**{column: blanked})):
            found = case.found(_fit(engine, case._replace(readings=readings)))
            near = abs(found - case.truth) <= _MOST_ERROR * case.truth
            _require(near, engine, f"found {found:.3g} where the truth is {case.truth:g}")


def same_seed(engine: Engine) -> None:
    """One seed gives one result, and another gives another."""
    for case in _cases(engine):
        first, again, other = ([_fit(engine, case, seed)] for seed in (1, 1, 2))
        _require(_are_equal(first, again), engine, "gave two results for one seed")
        _require(not _are_equal(first, other), engine, "gave one result for two seeds")


def leaves_its_state(engine: Engine) -> None:
    """A step does not change the state that it was given, so an interruption loses nothing."""
    for case in _cases(engine, "run"):
        session = new_session(_estimator(engine, case))
        times, values, _ = session.read(case.readings)
        session.buffer.add(times, values)
        later = session.planned_rows(None)
        next(session.due(later))
        first, again = ([each for each, _ in copy(session).due(later)] for _ in range(2))
        _require(_are_equal(first, again), engine, "changed the state that it was given")


def resumes(engine: Engine) -> None:
    """It goes on from a checkpoint as if it had never stopped."""
    for case in _cases(engine, "run"):
        whole, stopped = _estimator(engine, case), _estimator(engine, case)
        expected = whole.update(case.readings)[1:]
        stopped.update(case.readings[: _ROWS // 3])
        with TemporaryDirectory() as scratch:
            stopped.save(path := Path(scratch, "checkpoint.npz"))
            found = _estimator(engine, case).restore(path).update(case.readings[_ROWS // 3 :])
        _require(_are_equal(found, expected), engine, "went on differently from a checkpoint")


ENGINE_CHECKS: tuple[Callable[[Engine], None], ...] = (
    states_its_limits,
    finds_the_truth,
    same_seed,
    leaves_its_state,
    resumes,
)


def check_engine(engine: Engine) -> None:
    """Run every check in `ENGINE_CHECKS`."""
    for check in ENGINE_CHECKS:
        check(engine)
