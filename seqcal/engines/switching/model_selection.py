"""Choose each zone's number of regimes, and find the MAP estimate of all zones together."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import cycle, islice, product
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve
from scipy.cluster.hierarchy import DisjointSet

from seqcal.building.quantities import evaluate
from seqcal.core.diagnostic import NOT_CONVERGED, Diagnostic
from seqcal.core.priors import Normal
from seqcal.core.problem import LARGEST_DENSE, Problem
from seqcal.core.sampler import Sampler, Samples, checked_sample, judge_draws
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.objective import (
    MapEstimate,
    Objective,
    Point,
    along_ridges,
    maximise,
    maximise_from_best,
)
from seqcal.engines.switching.weekly_prior import (
    FEWEST_DAYS,
    level_shares,
    usual_levels,
    with_weekly_prior,
)
from seqcal.engines.switching.zone_model import NOBODY, StaticParameter, Values, ZoneModel
from seqcal.util.arrays import Floats
from seqcal.util.halton import halton
from seqcal.util.text import listed
from seqcal.util.threads import thread_map
from seqcal.util.times import DAY, HOUR

# A long log is searched on some stretches first, which cover its seasons.
_MOST_ROWS = 6000
_STRETCHES = 8
_NEEDED = 2.0  # in log posterior, for another regime; one that fits a single pause by chance gets 1
_DISTINCT = 1.25  # the least ratio of two regimes
_RETRIAL_ITERATIONS = 10
_MOST_SIGN_PATTERNS = 8
_FIRST_FLOW = 0.3  # of the prior's spread, in either direction
_SCATTER = 1.8  # in standard coordinates
_OVERHEAD = 5000  # of a search, in states of a row
_MOST_STARTS = 18
_LOWER_BASE = -0.7  # by which the lowest regime may fall when another is added
_SHUT = -1.0  # in standard coordinates
_FASTER = 1.5  # times the air of the highest regime, from which a decay calls for another
_CLEAR_EXCESS = 150.0  # ppm, at which a step's decay stands out from the noise
_FEWEST_DECAYS = 3
_WEEKLY_PRIOR_ROUNDS = 2
_LITTLE_USE = 5.0  # person-hours, so that two nearly empty tracks count as alike
_OTHER_SCALE = 1.4  # times the people

_STATE_ROWS_A_UNIT_OF_COST = 100  # that take as long as a gradient of the eight-zone benchmark


class SelectedModel(NamedTuple):
    """The zones' models, and their parameters' mode.

    `unconverged` lists the zones whose search did not converge. In the `weakly_identified` ones,
    quite another number of people explains the readings about as well.
    """

    models: list[ZoneModel]
    point: Point
    unconverged: list[str]
    weakly_identified: list[str]


def _excerpt(model: ZoneModel) -> ZoneModel:
    if len(model) <= _MOST_ROWS:
        return model
    length = _MOST_ROWS // _STRETCHES
    firsts = np.linspace(0, len(model) - length, _STRETCHES).astype(int)
    return model.excerpt((firsts[:, None] + np.arange(length)).ravel())


def flow_parameters(model: ZoneModel) -> list[StaticParameter]:
    """List the parameters of the air that enters a zone, leaving out its regimes'."""
    names = {term.parameter for inflow in model.inflows for term in inflow.amount}
    return [parameter for parameter in model.parameters if parameter.name in names]


def _first_starts(model: ZoneModel, free: Sequence[str], count: int) -> list[Point]:
    """Spread starts over the flows and their directions, a person's CO2 and the sensor's offset."""
    flows = [parameter for parameter in flow_parameters(model) if parameter.name in free]
    either_way = [u for u in flows if u.directed and u.prior.summary_statistics.lower < 0]
    sums = [*model.airing, model.terms["person"], model.readings[model.name].offset]
    scattered = [u.name for u in flows if u not in either_way]
    scattered += [name for terms in sums for t in terms if (name := t.parameter or "") in free]
    patterns = list(islice(product((1, -1), repeat=len(either_way)), _MOST_SIGN_PATTERNS))
    spread = halton(max(count, len(patterns)), len(scattered))
    spread[0] = 0.5
    starts: list[Point] = []
    for shares, signs in zip(spread, cycle(patterns)):
        start = dict(zip(scattered, _SCATTER * (2 * shares - 1), strict=True))
        for parameter, sign in zip(either_way, signs, strict=True):
            size = _FIRST_FLOW * parameter.prior.summary_statistics.spread
            start[parameter.name] = parameter.standard(sign * size)
        starts.append(start)
    return starts


class _Candidate(NamedTuple):
    model: ZoneModel
    optimum: MapEstimate


def _search(
    rooms: SwitchingModel, model: ZoneModel, found: Point, starts: Sequence[Point] = ()
) -> _Candidate:
    """Fit one zone, holding what its neighbours have `found`. A cheap one gets more starts."""
    others = [reading for zone, reading in model.readings.items() if zone != model.name]
    held = {term.parameter for reading in others for term in reading.offset} | found.keys()
    free = [parameter.name for parameter in model.parameters if parameter.name not in held]
    excerpt = _excerpt(model)
    cost = len(rooms.sensed) * (len(excerpt) * model.states + _OVERHEAD)
    count = int(np.clip(rooms.tuning.effort / cost, 1, _MOST_STARTS))
    starts = [*starts, *_first_starts(model, free, count)]
    return _Candidate(model, maximise_from_best(Objective([excerpt], free, found), starts))


def _gain(candidate: _Candidate, best: _Candidate) -> float:
    return candidate.optimum.log_posterior - best.optimum.log_posterior


def _with_lower_base(best: _Candidate) -> Point:
    flows = [u.name for u in flow_parameters(best.model) if not u.directed]
    return {name: z + _LOWER_BASE * (name in flows) for name, z in best.optimum.point.items()}


def _with_one_fewer(rooms: SwitchingModel, candidate: _Candidate) -> Point:
    """Leave out the second regime. Where there is a third, it takes that one's place."""
    point = candidate.optimum.point
    steps = rooms.parameters.used_by(candidate.model.airing)
    top = sum(float(step.value(point[step.name])) for step in steps)
    return {**point, steps[0].name: steps[0].standard(top)}


def _values(model: ZoneModel, point: Point) -> Values:
    z = np.array([point.get(parameter.name, 0.0) for parameter in model.parameters])
    return model.values(z[None])


def _regime_flows(candidate: _Candidate) -> Floats:
    model = candidate.model
    values = _values(model, candidate.optimum.point)
    flow = sum(np.mean(inflow.flow(values, model.inputs)) for inflow in model.inflows)
    return np.cumsum([flow, *(np.mean(evaluate(terms, values, {})) for terms in model.airing)])


def _regimes_differ(candidate: _Candidate) -> bool:
    """Say whether each regime brings clearly more air than the one before."""
    flows = _regime_flows(candidate)
    return bool((flows[1:] > _DISTINCT * flows[:-1]).all())


def _with_shut_regime(rooms: SwitchingModel, best: _Candidate, larger: ZoneModel) -> list[Point]:
    """Start a further regime far below the others, which keep their sizes, as in a shut room."""
    flows = [parameter.name for parameter in flow_parameters(best.model) if not parameter.directed]
    shut = {**best.optimum.point, **dict.fromkeys(flows, _SHUT)}
    lowest = _regime_flows(best._replace(optimum=best.optimum._replace(point=shut)))[0]
    steps = np.diff(_regime_flows(best), prepend=lowest) * HOUR / larger.volume
    if steps[0] <= 0:
        return []
    pairs = zip(rooms.parameters.used_by(larger.airing), steps, strict=True)
    return [shut | {parameter.name: parameter.standard(step) for parameter, step in pairs}]


def _at_fast_decays(rooms: SwitchingModel, best: _Candidate, larger: ZoneModel) -> list[Point]:
    """Start a further regime at the decays that are too fast for the others, if there are some.

    Brief airing otherwise passes for outliers, which give a search no slope to follow.
    """
    model = best.model
    excess = model.excess(_values(model, best.optimum.point))
    highest = _regime_flows(best)[-1] * HOUR / model.volume
    steps = (np.minimum(excess[:-1], excess[1:]) > _CLEAR_EXCESS) & ~model.rows.free[1:]
    rates = np.log(excess[:-1][steps] / excess[1:][steps]) / model.rows.hours[1:][steps]
    if len(fast := rates[rates > _FASTER * highest]) < _FEWEST_DECAYS:
        return []
    # The fastest matter most, and noise alone makes many of the slower ones.
    rate = np.average(fast, weights=(fast - highest) ** 2)
    added = rooms.parameters.used_by(larger.airing)[-1]
    return [{**best.optimum.point, added.name: added.standard(rate - highest)}]


def _fit_alone(rooms: SwitchingModel, name: str, found: Point) -> _Candidate:
    """Add regimes for as long as each makes the readings more probable."""
    fewest, *more = rooms.regime_choices(name)
    best = _search(rooms, rooms.model(name, fewest), found)
    if rooms.may_be_averaged(name):
        averaged = _search(rooms, evolve(best.model, averaged=True), found)
        best = averaged if _gain(averaged, best) > 0 else best
    for regimes in more if rooms.tuning.counts_regimes or rooms.levels[name] is NOBODY else ():
        model = evolve(rooms.model(name, regimes), averaged=best.model.averaged)
        starts = [_with_lower_base(best), *_at_fast_decays(rooms, best, model)]
        starts += _with_shut_regime(rooms, best, model)
        candidate = _search(rooms, model, found, starts)
        if _gain(candidate, best) > _NEEDED:
            # The gain may be that of a better mode, which fewer regimes could have too.
            objective = Objective([_excerpt(best.model)], best.optimum.point, found)
            start = _with_one_fewer(rooms, candidate)
            again = _Candidate(best.model, maximise(objective, start, _RETRIAL_ITERATIONS))
            best = again if _gain(again, best) > 0 else best
        if _gain(candidate, best) < _NEEDED or not _regimes_differ(candidate):
            break
        best = candidate
    return best


def _groups(rooms: SwitchingModel) -> list[list[str]]:
    """Group the zones that share a parameter. In each, those with the fewest flows come first."""
    joined = DisjointSet(rooms.sensed)
    first_user: dict[str, str] = {}
    flows = {}
    for name in rooms.sensed:
        model = rooms.model(name, 1)
        flows[name] = len(flow_parameters(model))
        for parameter in model.parameters:
            joined.merge(name, first_user.setdefault(parameter.name, name))
    groups: dict[str, list[str]] = {}
    for name in sorted(rooms.sensed, key=lambda name: flows[name]):
        groups.setdefault(joined[name], []).append(name)
    return list(groups.values())


def _with_weekly_prior(rooms: SwitchingModel, model: ZoneModel, point: Point) -> ZoneModel:
    """Learn a zone's habits from a first reading of its log, and add them to its evidence."""
    if model.levels is NOBODY:
        return model
    shares = level_shares(model, point, rooms.sensed[model.name].known)
    chances, overall = usual_levels(rooms.local_seconds, shares)
    return with_weekly_prior(model, chances / overall)


def _main_flows(rooms: SwitchingModel, model: ZoneModel) -> list[StaticParameter]:
    """List the flows whose ridges are worth following, in a zone that shares no parameter."""
    if model.levels is NOBODY or not rooms.tuning.follows_ridges:
        return []
    flows = [*flow_parameters(model), *rooms.parameters.used_by(model.airing[:1])]
    return [flow for flow in flows if not flow.directed]


def _person_hours(rooms: SwitchingModel, model: ZoneModel, point: Point) -> float:
    """Return the use of a zone over the whole log, as typical people would have it."""
    shares = level_shares(model, point, rooms.sensed[model.name].known)
    each = np.mean(model.own("person", _values(model, point)))
    typical = rooms.typical(model.terms["person"]).mean()
    hours = np.where(model.rows.free, 0.0, model.rows.hours)  # a gap counts for nothing
    return float(shares @ model.levels.people @ hours * each / typical)


def _is_weakly_identified(
    rooms: SwitchingModel, model: ZoneModel, estimates: list[MapEstimate]
) -> bool:
    """Say whether the best of some points has a rival with far more or far fewer people."""
    if len(estimates) < 2:
        return False
    use, *others = (_person_hours(rooms, model, each.point) + _LITTLE_USE for each in estimates)
    return max(others) > _OTHER_SCALE * use or use > _OTHER_SCALE * min(others)


def _fit_group(rooms: SwitchingModel, names: list[str], done: Callable[[], None]) -> SelectedModel:
    point: dict[str, float] = {}
    plain = []
    for name in names:
        model, optimum = _fit_alone(rooms, name, point)
        plain.append(model)
        point |= optimum.point
        done()
    models = plain
    uses_weekly_prior = rooms.tuning.weekly_weight and np.ptp(rooms.grid.times) >= FEWEST_DAYS * DAY
    flows = _main_flows(rooms, plain[0]) if len(names) == 1 else []
    estimates: list[MapEstimate] = []
    # Habits make a crowd's coming and going cheaper, which can favour a mode with more people.
    for _ in range(_WEEKLY_PRIOR_ROUNDS if uses_weekly_prior else 1):
        if flows:
            estimates = along_ridges(_excerpt(models[0]), flows, point)
            point |= estimates[0].point
        if uses_weekly_prior:
            models = [_with_weekly_prior(rooms, model, point) for model in plain]
    optimum = maximise(Objective(models, point, {}), point)
    is_open = _is_weakly_identified(rooms, models[0], estimates)
    for _ in names:
        done()
    return SelectedModel(
        models, optimum.point, [] if optimum.converged else names, names if is_open else []
    )


def select_model(rooms: SwitchingModel, done: Callable[[], None]) -> SelectedModel:
    """Search. `done` is called twice for each sensed zone."""
    fits = thread_map(lambda names: _fit_group(rooms, names, done), _groups(rooms))
    models = {model.name: model for fit in fits for model in fit.models}
    return SelectedModel(
        [models[name] for name in rooms.sensed],
        {name: z for fit in fits for name, z in fit.point.items()},
        [name for fit in fits for name in fit.unconverged],
        [name for fit in fits for name in fit.weakly_identified],
    )


class StaticProblem(Problem):
    """What a sampler sees of a whole log. Its coordinates are standard: each prior is N(0, 1)."""

    def __init__(self, best: SelectedModel) -> None:
        self._objective = Objective(best.models, best.point, {})
        initial = list(best.point.values())
        names = self._objective.names
        priors = [Normal(0, 1)] * len(names)
        super().__init__(names, self._value, self._slope, initial=initial, priors=priors)
        self.starts_at_mode = True
        self.cost = sum(len(m) * m.states for m in best.models) / _STATE_ROWS_A_UNIT_OF_COST

    def _value(self, z: Floats) -> float:
        return float(self._objective.at(z[None])[0])

    def _slope(self, z: Floats) -> Floats:
        return self._objective.slope(z)[1]

    def log_densities(self, thetas: Floats) -> Floats:
        return self._objective.at(self._checked(thetas, dimensions=2))

    @cached_property
    def _curvature(self) -> Any:
        curvature = self._objective.curvature(np.asarray(self.initial))
        return curvature.toarray() if self.size <= LARGEST_DENSE else curvature

    def information(self, theta: Floats) -> Any:
        """Return the curvature at the mode, wherever theta is."""
        return self._curvature


def draw_static(
    best: SelectedModel, sampler: Sampler, rng: np.random.Generator
) -> tuple[Samples, list[Diagnostic]]:
    """Draw the static parameters, in standard coordinates, and judge the draws and the search."""
    problem = StaticProblem(best)
    samples = checked_sample(sampler, problem, rng, {})
    diagnostics = judge_draws(sampler, problem, samples)
    if best.unconverged:
        text = f"Not converged: the search did not settle for {listed(best.unconverged)}."
        diagnostics.append(Diagnostic(NOT_CONVERGED, text))
    return samples, diagnostics
