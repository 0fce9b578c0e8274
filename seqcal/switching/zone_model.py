"""One sensed zone's CO2 balance, given its neighbours' readings, as the filter takes it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from attrs import evolve, frozen

from seqcal.building.quantities import Sum, total
from seqcal.kernels.record import scratch
from seqcal.kernels.switching_filter import EVENTS, EXACT, STATE, STEP, Balance, Chain, relax
from seqcal.kernels.vector import LANES
from seqcal.switching.inflows import Inflow
from seqcal.switching.levels import HeadCounts, chain_of
from seqcal.switching.tuning import Tuning
from seqcal.switching.unknowns import Unknown
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import HOUR

PPM = 1e6
_JOLT = 1000.0**2  # ppm², which frees the concentration from the balance
_FOREVER = 1e4  # hours before the first row, so that the chain starts in its steady state
_LEAST_REMOVAL = 1e-6  # an hour

Values = Mapping[str, Floats]
"""Each slow parameter's value in each lane."""


class Reading(NamedTuple):
    """A sensed zone's CO2 above its baseline's drift, (rows, 1), and the offset left in it."""

    values: Floats
    offset: Sum


class Unsensed(NamedTuple):
    """A neighbour without a sensor, whose air follows from its own inflows and known people."""

    volume: float
    inflows: list[Inflow]
    exhaled: tuple[Sum, Sum]  # people, and m³/s from each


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
    """The balance of one zone, as a function of the slow parameters.

    Attributes
    ----------
    unknowns
        The slow parameters on which it depends.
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
    unknowns: list[Unknown]
    terms: Mapping[str, Sum]
    airing: list[Sum]
    levels: HeadCounts
    inflows: list[Inflow]
    readings: Mapping[str, Reading]
    boundaries: Mapping[str, Sum]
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
        """Map (lanes, unknowns) standard coordinates to values."""
        return {each.name: each.value(z[:, i]) for i, each in enumerate(self.unknowns)}

    def own(self, name: str, values: Values) -> Any:
        """Evaluate one of `terms`."""
        return total(self.terms[name], values, self.inputs)

    def _extra_air(self, values: Values) -> Floats:
        """Return the (regimes, lanes) air changes an hour that each regime adds."""
        steps = [_lanes(total(terms, values, {})) for terms in [(), *self.airing]]
        return np.cumsum(steps, axis=0) * HOUR / self.volume

    def _corrected(self, zone: str, values: Values) -> Floats:
        reading = self.readings[zone]
        return reading.values - total(reading.offset, values, {})

    def excess(self, values: Mapping[str, Any]) -> Floats:
        """Return the CO2 above outdoor air at each row, under one set of values."""
        return np.ravel(self._corrected(self.name, values) - self.own("outdoor", values))

    def _air(self, origin: str, values: Values, outdoor: Any) -> Any:
        """Return the CO2 of a sensed zone or a boundary during each step."""
        if origin in self.readings:
            corrected = self._corrected(origin, values)
            return (corrected + _previous(corrected)) / 2
        if origin in self.boundaries:
            return total(self.boundaries[origin], values, self.inputs)
        return outdoor

    def _unsensed_air(self, zone: Unsensed, values: Values, outdoor: Any) -> Floats:
        """Simulate a neighbour. Any unsensed zone beyond it is taken to hold outdoor air."""
        people, each = (total(terms, values, self.inputs) for terms in zone.exhaled)
        removal = _lanes(_LEAST_REMOVAL, len(self))
        supply = _lanes(people * each * PPM * HOUR / zone.volume, len(self))
        for inflow in zone.inflows:
            rate = inflow.flow(values, self.inputs) * HOUR / zone.volume
            removal += rate
            supply += rate * self._air(inflow.origin, values, outdoor)
        kept = np.exp(-removal * self.rows.hours[:, None])
        air = _lanes(outdoor, len(self))
        relax(kept, (1 - kept) * supply / removal, air)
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
        source = self.own("person", values) * PPM * per_flow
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
            jolt=_JOLT * rows.free,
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
