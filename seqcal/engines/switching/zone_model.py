"""One sensed zone as a switching state-space model, given its neighbours' readings."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike
from scipy.special import ndtr

from seqcal.building.mass_balance import balance_step, source_rate
from seqcal.building.quantities import Expression, Term, evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.core.intervals import ENDS
from seqcal.core.priors import Prior
from seqcal.engines.switching.tuning import Tuning
from seqcal.kernels.record import scratch
from seqcal.kernels.switching import EVENTS, EXACT, STATE, STEP, Balance, Chain, relax
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import HOUR

FARTHEST = 7.0  # standard deviations, beyond which a probability rounds too coarsely
_NODES = np.linspace(-FARTHEST, FARTHEST, 560)  # an even count, so that no kink lies at zero

_PROBABILITIES = np.linspace(0, 0.9999, 401)
# The number of levels grows as the root of their range, as does the error of a count.
_FEWEST = 3
_BY_ROOT = 2.6
_MOST = 24
_LEAST_SHARE = 1e-4  # of arrivals, at any level

_DIFFUSE_VARIANCE = 1000.0**2  # ppm², which frees the concentration from the balance
_FOREVER = 1e4  # hours before the first row, so that the chain starts in its steady state

Values = Mapping[str, Floats]
"""Each static parameter's value in each lane."""


@frozen(eq=False, slots=False)
class StaticParameter:
    """A static parameter. A `directed` one may have a separate mode for each sign."""

    name: str
    prior: Prior
    unit: str = ""
    directed: bool = False

    @cached_property
    def _quantiles(self) -> Floats:
        return self.prior.quantile(ndtr(_NODES))

    @cached_property
    def prior_interval(self) -> Floats:
        return self.prior.quantile(ENDS)

    def value(self, z: ArrayLike) -> Floats:
        """Map standard coordinates to the parameter's own, through its prior's quantiles."""
        return np.asarray(np.interp(np.asarray(z, float), _NODES, self._quantiles))

    def standard(self, value: float) -> float:
        """Invert `value`."""
        return float(np.interp(value, self._quantiles, _NODES))


class StaticParameters(dict[str, StaticParameter]):
    """The static parameters of a building, by name."""

    def add(self, name: str, quantity: float | Prior, unit: str = "") -> Expression:
        """Return a quantity as a sum of terms, and note it if it is to be inferred."""
        if not isinstance(quantity, Prior):
            return (Term(float(quantity)),)
        self.setdefault(name, StaticParameter(name, quantity, unit))
        return (Term(1.0, name),)

    def used_by(self, sums: Iterable[Expression]) -> list[StaticParameter]:
        names = (term.parameter for terms in sums for term in terms if term.parameter)
        return [self[name] for name in dict.fromkeys(names)]


class Inflow(NamedTuple):
    """Air from a zone or a boundary, in m³/s. It flows only while the sum is positive."""

    origin: str
    amount: Expression

    def flow(self, values: Mapping[str, Any], inputs: Mapping[str, Any]) -> Any:
        return np.maximum(evaluate(self.amount, values, inputs), 0.0)


def scaled(terms: Expression, factor: float) -> Expression:
    return tuple(evolve(term, weight=factor * term.weight) for term in terms)


def _merged(terms: Expression) -> Expression:
    weights: dict[tuple[str | None, str | None], float] = defaultdict(float)
    for term in terms:
        weights[term.parameter, term.column] += term.weight
    return tuple(Term(weight, *factors) for factors, weight in weights.items() if weight)


def _can_be_positive(terms: Expression, lowest: Mapping[str, float]) -> bool:
    return any(
        term.weight > 0 or term.column or (term.parameter and lowest[term.parameter] < 0)
        for term in terms
    )


def inflows_of(resolved: ResolvedBuilding) -> dict[str, list[Inflow]]:
    """List each zone's inflows. Those through dependent openings follow from mass balance."""
    amounts = [link.amount for link in resolved.openings]
    for to, origin, sign in resolved.topology.transfers:
        amounts[to] = _merged(amounts[to] + scaled(amounts[origin], sign))
    ways = [
        (link.ends, amount, scaled(amount, -1))
        for link, amount in zip(resolved.openings, amounts, strict=True)
    ]
    ways += [(link.ends, link.amount, link.amount) for link in resolved.exchanges]
    lowest = {each.name: each.prior.summary_statistics.lower for each in resolved.parameters}
    inflows: dict[str, list[Inflow]] = {name: [] for name in resolved.building.zones}
    for ends, forward, backward in ways:
        for (source, zone), amount in ((ends, forward), (ends[::-1], backward)):
            if zone in inflows and _can_be_positive(amount, lowest):
                inflows[zone].append(Inflow(source, amount))
    return inflows


class HeadCounts(NamedTuple):
    """Head counts from the lowest up, and the share of arrivals that land on each."""

    people: Floats
    share: Floats


NOBODY = HeadCounts(np.zeros(1), np.zeros(1))


def levels_of(prior: Prior, scale: float, counted: float) -> HeadCounts:
    """Lay whole numbers over the range of `scale` times a prior, and up to what was `counted`.

    The lowest are all there, and the higher ones lie further and further apart.
    """
    quantiles = scale * prior.quantile(_PROBABILITIES)
    lowest = math.floor(quantiles[0])
    span = max(1, round(max(quantiles[-1], counted)) - lowest)
    index = np.arange(min(span + 1, _MOST, _FEWEST + round(_BY_ROOT * math.sqrt(span))))
    bend = index * (index - 1)
    people = lowest + index + np.round((span - index[-1]) * bend / max(bend[-1], 1))
    edges = np.append((people[1:] + people[:-1]) / 2, np.inf)
    share = np.diff(np.interp(edges, quantiles, _PROBABILITIES))
    share = np.maximum(share / max(share.sum(), _LEAST_SHARE), _LEAST_SHARE)
    return HeadCounts(people, np.append(0.0, share / share.sum()))


def chain_of(
    levels: HeadCounts, tuning: Tuning, level_evidence: Floats, regime_evidence: Floats
) -> Chain:
    """Build the chain. Its walk takes Metropolis steps, so it keeps the arrivals' distribution."""
    count = len(levels.people)
    regimes = regime_evidence.shape[1]
    up, down = np.zeros((2, count))
    ratio = levels.share[2:] / levels.share[1:-1]
    up[1:-1] = np.minimum(1, ratio) / 2
    down[2:] = np.minimum(1, 1 / ratio) / 2
    odds = np.ones((regimes, count))
    odds[0] = tuning.shut_if_occupied
    odds[0, 0] = tuning.shut_if_empty
    return Chain(
        rates=[
            tuning.arrive * (count > 1),
            tuning.leave,
            tuning.redraw,
            tuning.walk,
            tuning.switch,
        ],
        levels=count,
        regimes=regimes,
        people=levels.people,
        fresh=levels.share,
        up=up,
        down=down,
        regime_share=odds / odds.sum(axis=0),
        level_evidence=level_evidence,
        regime_evidence=regime_evidence,
    )


class Reading(NamedTuple):
    """A sensed zone's CO2 above its baseline's drift, (rows, 1), and the offset left in it."""

    values: Floats
    offset: Expression


class Unsensed(NamedTuple):
    """A neighbour without a sensor, whose air follows from its own inflows and known people."""

    volume: float
    inflows: list[Inflow]
    exhaled: tuple[Expression, Expression]  # people, and m³/s from each


class RowFacts(NamedTuple):
    """What differs from row to row. Series that enter sums are (rows, 1)."""

    hours: Floats
    kind: Ints
    free: Bools  # steps over which the balance does not hold
    daily: Floats  # (rows, 2) the cosine and sine of the time of day
    level_evidence: Floats
    regime_evidence: Floats


def _lanes(value: Any, rows: int | None = None) -> Floats:
    full = np.empty(LANES if rows is None else (rows, LANES))
    full[:] = value
    return full


def _previous(series: Floats) -> Floats:
    return np.concatenate([series[:1], series[:-1]])


@frozen(eq=False, slots=False, kw_only=True)
class ZoneModel:
    """The balance of one zone, as a function of the static parameters.

    Attributes
    ----------
    parameters
        The static parameters on which it depends.
    terms
        Its own quantities, known or inferred, by name.
    airing
        What each regime adds to the one before, in m³/s.
    readings, boundaries, unsensed
        The air that it and its inflows' origins hold.
    averaged
        Whether each reading is a mean over the step that begins at its time.
    """

    name: str
    volume: float
    tuning: Tuning
    parameters: list[StaticParameter]
    terms: Mapping[str, Expression]
    airing: list[Expression]
    levels: HeadCounts
    inflows: list[Inflow]
    readings: Mapping[str, Reading]
    boundaries: Mapping[str, Expression]
    unsensed: Mapping[str, Unsensed]
    inputs: Mapping[str, Floats]
    rows: RowFacts
    averaged: bool = False

    def __len__(self) -> int:
        return len(self.rows.hours)

    @cached_property
    def chain(self) -> Chain:
        rows = self.rows
        return chain_of(self.levels, self.tuning, rows.level_evidence, rows.regime_evidence)

    @property
    def states(self) -> int:
        return self.chain.levels * self.chain.regimes

    def excerpt(self, chosen: Ints) -> Self:
        """Keep only these rows."""
        rows = RowFacts._make(series[chosen] for series in self.rows)
        return evolve(
            self,
            rows=rows._replace(free=rows.free | (np.diff(chosen, prepend=-2) > 1)),
            readings={n: r._replace(values=r.values[chosen]) for n, r in self.readings.items()},
            inputs={name: series[chosen] for name, series in self.inputs.items()},
        )

    def values(self, z: Floats) -> Values:
        """Map (lanes, parameters) standard coordinates to values."""
        return {each.name: each.value(z[:, i]) for i, each in enumerate(self.parameters)}

    def own(self, name: str, values: Values) -> Any:
        """Evaluate one of `terms`."""
        return evaluate(self.terms[name], values, self.inputs)

    def _extra_air(self, values: Values) -> Floats:
        """Return the (regimes, lanes) air changes an hour that each regime adds."""
        steps = [_lanes(evaluate(terms, values, {})) for terms in [(), *self.airing]]
        return np.cumsum(steps, axis=0) * HOUR / self.volume

    def _corrected(self, zone: str, values: Values) -> Floats:
        reading = self.readings[zone]
        return reading.values - evaluate(reading.offset, values, {})

    def excess(self, values: Mapping[str, Any]) -> Floats:
        """Return the CO2 above outdoor air at each row, under one set of values."""
        return np.ravel(self._corrected(self.name, values) - self.own("outdoor", values))

    def _air(self, origin: str, values: Values, outdoor: Any) -> Any:
        """Return the CO2 of a sensed zone or a boundary during each step."""
        if origin in self.readings:
            corrected = self._corrected(origin, values)
            return (corrected + _previous(corrected)) / 2
        if origin in self.boundaries:
            return evaluate(self.boundaries[origin], values, self.inputs)
        return outdoor

    def _unsensed_air(self, zone: Unsensed, values: Values, outdoor: Any) -> Floats:
        """Simulate a neighbour. Any unsensed zone beyond it is taken to hold outdoor air."""
        people, each = (evaluate(terms, values, self.inputs) for terms in zone.exhaled)
        removal = np.zeros((len(self), LANES))
        supply = _lanes(source_rate(people * each, zone.volume), len(self))
        for inflow in zone.inflows:
            rate = inflow.flow(values, self.inputs) * HOUR / zone.volume
            removal += rate
            supply += rate * self._air(inflow.origin, values, outdoor)
        air = _lanes(outdoor, len(self))
        relax(*balance_step(removal, self.rows.hours[:, None], supply), air)
        return (air + _previous(air)) / 2

    def _sharpened(self, values: Values) -> tuple[Floats, Floats]:
        """Undo the sensor's first-order lag. Also return the stretch that this gives a reading."""
        rows = self.rows
        corrected = self._corrected(self.name, values)
        exact = rows.kind == EXACT
        follows = exact & _previous(exact) & ~rows.free
        lead = (follows / rows.hours)[:, None] * self.own("lag", values)
        return corrected + lead * (corrected - _previous(corrected)), 1 + lead

    def balance(self, values: Values) -> tuple[Balance, Floats]:
        """Return the filter's arguments, and the factor that makes a likelihood a reading's."""
        rows = self.rows
        count = len(self)
        per_flow = HOUR / self.volume
        source = source_rate(self.own("person", values), self.volume)
        cycle = rows.daily @ np.array([_lanes(self.own(k, values)) for k in ("cosine", "sine")])
        outdoor = self.own("outdoor", values) + cycle
        removal = np.zeros((count, LANES))
        supply = _lanes(self.own("people", values) * source, count)
        diffusion = _lanes(self.own("diffusion", values) ** 2, count)
        noise = self.own("noise", values) ** 2
        for inflow in self.inflows:
            rate = inflow.flow(values, self.inputs) * per_flow
            removal += rate
            if inflow.origin in self.unsensed:
                supply += rate * self._unsensed_air(self.unsensed[inflow.origin], values, outdoor)
                diffusion += (rate * self.own("unseen", values)) ** 2
            elif inflow.origin in self.readings:
                supply += rate * self._air(inflow.origin, values, outdoor)
                diffusion += rate**2 * noise * rows.hours[:, None]  # the neighbour's sensor
            else:
                supply += rate * (self._air(inflow.origin, values, outdoor) + cycle)
        observed, stretch = self._sharpened(values)
        roughness = self.own("roughness", values)
        balance = Balance(
            chain=self.chain,
            averaged=self.averaged,
            elapsed=np.append(_FOREVER, rows.hours[1:]),
            hours=np.where(rows.free, 0.0, rows.hours),
            added_variance=_DIFFUSE_VARIANCE * rows.free,
            kind=rows.kind,
            observed=_lanes(observed, count),
            noise=_lanes(noise * (stretch**2 + (stretch - 1) ** 2), count),
            diffusion=diffusion,
            removal=removal,
            supply=supply,
            outdoor=outdoor,
            airing=self._extra_air(values),
            source=_lanes(source),
            mixing=_lanes(roughness * self.tuning.mixing),
            scatter=_lanes(roughness * self.tuning.scatter),
            draught=_lanes(roughness * self.tuning.draught),
            chances=scratch(EVENTS),
            step=scratch(self.chain.regimes, STEP),
            mixed=scratch(self.states, STATE),
        )
        return balance, stretch
