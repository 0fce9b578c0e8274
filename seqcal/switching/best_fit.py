"""Choose each zone's number of regimes, and find the most probable parameters of all zones."""

from collections.abc import Callable, Sequence
from itertools import cycle, islice, product
from typing import NamedTuple

import numpy as np
from attrs import evolve
from scipy.cluster.hierarchy import DisjointSet

from seqcal.building.quantities import total
from seqcal.switching.habits import FEWEST_DAYS, level_shares, usual_levels, with_habits
from seqcal.switching.levels import NOBODY
from seqcal.switching.posing import PosedLog
from seqcal.switching.ridges import along_ridges
from seqcal.switching.search import Objective, Point, Summit, maximise, maximise_from_best
from seqcal.switching.unknowns import Unknown
from seqcal.switching.zone_model import Values, ZoneModel
from seqcal.util.arrays import Floats
from seqcal.util.halton import halton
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
_HABIT_ROUNDS = 2
_LITTLE_USE = 5.0  # person-hours, so that two nearly empty tracks count as alike
_OTHER_SCALE = 1.4  # times the people


class BestFit(NamedTuple):
    """The zones' models, and their parameters' mode.

    `unsettled` lists the zones whose search did not come to rest, and `open_scale` those whose
    readings are explained about as well by quite another number of people.
    """

    models: list[ZoneModel]
    point: Point
    unsettled: list[str]
    open_scale: list[str]


def _excerpt(model: ZoneModel) -> ZoneModel:
    if len(model) <= _MOST_ROWS:
        return model
    length = _MOST_ROWS // _STRETCHES
    firsts = np.linspace(0, len(model) - length, _STRETCHES).astype(int)
    return model.excerpt((firsts[:, None] + np.arange(length)).ravel())


def flow_unknowns(model: ZoneModel) -> list[Unknown]:
    """List the parameters of the air that enters a zone, leaving out its regimes'."""
    names = {term.parameter for inflow in model.inflows for term in inflow.amount}
    return [unknown for unknown in model.unknowns if unknown.name in names]


def _first_starts(model: ZoneModel, free: Sequence[str], count: int) -> list[Point]:
    """Spread starts over the flows and their directions, a person's CO2 and the sensor's offset."""
    flows = [unknown for unknown in flow_unknowns(model) if unknown.name in free]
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
        for unknown, sign in zip(either_way, signs, strict=True):
            size = _FIRST_FLOW * unknown.prior.summary_statistics.spread
            start[unknown.name] = unknown.standard(sign * size)
        starts.append(start)
    return starts


class _Candidate(NamedTuple):
    model: ZoneModel
    optimum: Summit


def _search(
    posed: PosedLog, model: ZoneModel, found: Point, starts: Sequence[Point] = ()
) -> _Candidate:
    """Fit one zone, holding what its neighbours have `found`. A cheap one gets more starts."""
    others = [reading for zone, reading in model.readings.items() if zone != model.name]
    held = {term.parameter for reading in others for term in reading.offset} | found.keys()
    free = [unknown.name for unknown in model.unknowns if unknown.name not in held]
    excerpt = _excerpt(model)
    cost = len(posed.sensed) * (len(excerpt) * model.states + _OVERHEAD)
    count = int(np.clip(posed.tuning.effort / cost, 1, _MOST_STARTS))
    starts = [*starts, *_first_starts(model, free, count)]
    return _Candidate(model, maximise_from_best(Objective([excerpt], free, found), starts))


def _gain(candidate: _Candidate, best: _Candidate) -> float:
    return candidate.optimum.log_posterior - best.optimum.log_posterior


def _with_lower_base(best: _Candidate) -> Point:
    flows = [u.name for u in flow_unknowns(best.model) if not u.directed]
    return {name: z + _LOWER_BASE * (name in flows) for name, z in best.optimum.point.items()}


def _with_one_fewer(posed: PosedLog, candidate: _Candidate) -> Point:
    """Leave out the second regime. Where there is a third, it takes that one's place."""
    point = candidate.optimum.point
    steps = posed.unknowns.used_by(candidate.model.airing)
    top = sum(float(step.value(point[step.name])) for step in steps)
    return {**point, steps[0].name: steps[0].standard(top)}


def _values(model: ZoneModel, point: Point) -> Values:
    z = np.array([point.get(unknown.name, 0.0) for unknown in model.unknowns])
    return model.values(z[None])


def _regime_flows(candidate: _Candidate) -> Floats:
    model = candidate.model
    values = _values(model, candidate.optimum.point)
    flow = sum(np.mean(inflow.flow(values, model.inputs)) for inflow in model.inflows)
    return np.cumsum([flow, *(np.mean(total(terms, values, {})) for terms in model.airing)])


def _regimes_differ(candidate: _Candidate) -> bool:
    """Say whether each regime brings clearly more air than the one before."""
    flows = _regime_flows(candidate)
    return bool((flows[1:] > _DISTINCT * flows[:-1]).all())


def _with_shut_regime(posed: PosedLog, best: _Candidate, larger: ZoneModel) -> list[Point]:
    """Start a further regime far below the others, which keep their sizes, as in a shut room."""
    flows = [unknown.name for unknown in flow_unknowns(best.model) if not unknown.directed]
    shut = {**best.optimum.point, **dict.fromkeys(flows, _SHUT)}
    lowest = _regime_flows(best._replace(optimum=best.optimum._replace(point=shut)))[0]
    steps = np.diff(_regime_flows(best), prepend=lowest) * HOUR / larger.volume
    if steps[0] <= 0:
        return []
    pairs = zip(posed.unknowns.used_by(larger.airing), steps, strict=True)
    return [shut | {unknown.name: unknown.standard(step) for unknown, step in pairs}]


def _at_fast_decays(posed: PosedLog, best: _Candidate, larger: ZoneModel) -> list[Point]:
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
    added = posed.unknowns.used_by(larger.airing)[-1]
    return [{**best.optimum.point, added.name: added.standard(rate - highest)}]


def _fit_alone(posed: PosedLog, name: str, found: Point) -> _Candidate:
    """Add regimes for as long as each makes the readings more probable."""
    fewest, *more = posed.regime_choices(name)
    best = _search(posed, posed.model(name, fewest), found)
    if posed.may_be_averaged(name):
        averaged = _search(posed, evolve(best.model, averaged=True), found)
        best = averaged if _gain(averaged, best) > 0 else best
    for regimes in more if posed.tuning.counts_regimes or posed.levels[name] is NOBODY else ():
        model = evolve(posed.model(name, regimes), averaged=best.model.averaged)
        starts = [_with_lower_base(best), *_at_fast_decays(posed, best, model)]
        starts += _with_shut_regime(posed, best, model)
        candidate = _search(posed, model, found, starts)
        if _gain(candidate, best) > _NEEDED:
            # The gain may be that of a better mode, which fewer regimes could have too.
            objective = Objective([_excerpt(best.model)], best.optimum.point, found)
            start = _with_one_fewer(posed, candidate)
            again = _Candidate(best.model, maximise(objective, start, _RETRIAL_ITERATIONS))
            best = again if _gain(again, best) > 0 else best
        if _gain(candidate, best) < _NEEDED or not _regimes_differ(candidate):
            break
        best = candidate
    return best


def _groups(posed: PosedLog) -> list[list[str]]:
    """Group the zones that share a parameter. In each, those with the fewest flows come first."""
    joined = DisjointSet(posed.sensed)
    first_user: dict[str, str] = {}
    flows = {}
    for name in posed.sensed:
        model = posed.model(name, 1)
        flows[name] = len(flow_unknowns(model))
        for unknown in model.unknowns:
            joined.merge(name, first_user.setdefault(unknown.name, name))
    groups: dict[str, list[str]] = {}
    for name in sorted(posed.sensed, key=lambda name: flows[name]):
        groups.setdefault(joined[name], []).append(name)
    return list(groups.values())


def _habitual(posed: PosedLog, model: ZoneModel, point: Point) -> ZoneModel:
    """Learn a zone's habits from a first reading of its log, and add them to its evidence."""
    if model.levels is NOBODY:
        return model
    shares = level_shares(model, point, posed.sensed[model.name].known)
    chances, overall = usual_levels(posed.local_seconds, shares)
    return with_habits(model, chances / overall)


def _main_flows(posed: PosedLog, model: ZoneModel) -> list[Unknown]:
    """List the flows whose ridges are worth following, in a zone that shares no parameter."""
    if model.levels is NOBODY or not posed.tuning.follows_ridges:
        return []
    flows = [*flow_unknowns(model), *posed.unknowns.used_by(model.airing[:1])]
    return [flow for flow in flows if not flow.directed]


def _person_hours(posed: PosedLog, model: ZoneModel, point: Point) -> float:
    """Return the use of a zone over the whole log, as typical people would have it."""
    shares = level_shares(model, point, posed.sensed[model.name].known)
    each = np.mean(model.own("person", _values(model, point)))
    typical = posed.typical(model.terms["person"]).mean()
    hours = np.where(model.rows.free, 0.0, model.rows.hours)  # a gap counts for nothing
    return float(shares @ model.levels.people @ hours * each / typical)


def _is_scale_open(posed: PosedLog, model: ZoneModel, summits: list[Summit]) -> bool:
    """Say whether the best of some points has a rival with far more or far fewer people."""
    if len(summits) < 2:
        return False
    use, *others = (_person_hours(posed, model, each.point) + _LITTLE_USE for each in summits)
    return max(others) > _OTHER_SCALE * use or use > _OTHER_SCALE * min(others)


def _fit_group(posed: PosedLog, names: list[str], done: Callable[[], None]) -> BestFit:
    point: dict[str, float] = {}
    plain = []
    for name in names:
        model, optimum = _fit_alone(posed, name, point)
        plain.append(model)
        point |= optimum.point
        done()
    models = plain
    has_habits = posed.tuning.habit and np.ptp(posed.grid.times) >= FEWEST_DAYS * DAY
    flows = _main_flows(posed, plain[0]) if len(names) == 1 else []
    summits: list[Summit] = []
    # Habits make a crowd's coming and going cheaper, which can favour a mode with more people.
    for _ in range(_HABIT_ROUNDS if has_habits else 1):
        if flows:
            summits = along_ridges(_excerpt(models[0]), flows, point)
            point |= summits[0].point
        if has_habits:
            models = [_habitual(posed, model, point) for model in plain]
    optimum = maximise(Objective(models, point, {}), point)
    is_open = _is_scale_open(posed, models[0], summits)
    for _ in names:
        done()
    return BestFit(
        models, optimum.point, [] if optimum.settled else names, names if is_open else []
    )


def find_best_fit(posed: PosedLog, done: Callable[[], None]) -> BestFit:
    """Search. `done` is called twice for each sensed zone."""
    fits = thread_map(lambda names: _fit_group(posed, names, done), _groups(posed))
    models = {model.name: model for fit in fits for model in fit.models}
    return BestFit(
        [models[name] for name in posed.sensed],
        {name: z for fit in fits for name, z in fit.point.items()},
        [name for fit in fits for name in fit.unsettled],
        [name for fit in fits for name in fit.open_scale],
    )
