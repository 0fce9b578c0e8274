"""A building and its log, turned into a model of each zone that has a CO2 sensor."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Self

import numpy as np

from seqcal.building import defaults
from seqcal.building.mass_balance import source_rate
from seqcal.building.quantities import Expression, evaluate
from seqcal.building.spec import Building
from seqcal.core.priors import Normal, Prior, Uniform, at_least
from seqcal.core.readings import Readings, SpotCounts, TooFewReadings
from seqcal.core.series import LONG_LOG, RowGrid
from seqcal.engines.switching import evidence
from seqcal.engines.switching.evidence import NO_COUNTS, Sensed, find_releases, lowest_nearby, sense
from seqcal.engines.switching.room_priors import RoomPriors
from seqcal.engines.switching.tuning import Tuning
from seqcal.engines.switching.zone_model import (
    NOBODY,
    Reading,
    RowFacts,
    StaticParameters,
    Unsensed,
    ZoneModel,
    scaled,
)
from seqcal.kernels.switching import AT_MOST, MISSING
from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError
from seqcal.util.text import counted, listed
from seqcal.util.times import DAY, HOUR, MINUTE

_FEWEST_READINGS = 4
_LONG_STEP = 15 * MINUTE

# The prior of a sensor's offset, in ppm.
_USUAL_OFFSET = 50.0  # a lowest reading above this may be stale air as well as an offset
_OFFSET_SD_IF_CLIPPED = 100.0
_OFFSET_SD_IF_SHORT = 60.0
_OFFSET_SD_IF_SHORT_AND_STATED = 25.0


class SwitchingModel(RoomPriors):
    """Everything that the zones' models share.

    Parameters
    ----------
    log
        The readings, with every column that the building names.
    priors
        Replacements for the defaults, by parameter name.
    """

    def __init__(
        self, building: Building, log: Readings, tuning: Tuning, priors: Mapping[str, Prior]
    ) -> None:
        super().__init__(building, tuning, priors)
        self.notes: list[str] = []
        self.clock = log.clock
        self._read(log, RowGrid.of)
        self.is_long = bool(np.ptp(self.grid.readings) >= LONG_LOG)
        self.counts = self._within_log(log.counts)
        for name, counted_here in self.counts.items():
            self.levels[name] = self._levels(name, counted_here.people.max())
        self.drift: dict[str, float] = {}  # of each baseline, at the last row
        self.readings = {name: self._reading(name) for name in self.sensed}
        self.released = {name: self._releases(name) for name in self.sensed}

    def continued(self, log: Readings) -> Self:
        """Model later readings with the same parameters, and each baseline where it last was."""
        later = copy(self)
        later.parameters = StaticParameters(self.parameters)
        later._read(log, self.grid.alike)
        later.drift = dict(self.drift)
        later.readings = {
            name: Reading(sensed.values[:, None] - self.drift[name], self.readings[name].offset)
            if name in self.readings
            else later._reading(name)
            for name, sensed in later.sensed.items()
        }
        later.released = {name: later._releases(name) for name in later.sensed}
        return later

    def without_rows(self) -> Self:
        """Keep only what `continued` needs. The rows are several times the size of the readings."""
        light = copy(self)
        del light._seconds, light._table, light.local_seconds
        del light.sensed, light.inputs, light.released
        nothing = np.zeros(0)
        light.grid = RowGrid(nothing, nothing.astype(int), self.grid.width)
        light.readings = {n: each._replace(values=nothing) for n, each in self.readings.items()}
        return light

    def _read(self, log: Readings, gridding: Callable[[Floats], RowGrid]) -> None:
        self._seconds = log.times
        self._table = log.columns
        self.grid, self.sensed = self._sense(gridding)
        self.inputs = {name: self._input(name) for name in self.resolved.inputs}
        self.local_seconds = self.clock.wall(self.grid.times)

    def _sense(self, gridding: Callable[[Floats], RowGrid]) -> tuple[RowGrid, dict[str, Sensed]]:
        columns = {name: zone.columns("co2") for name, zone in self.building.zones.items()}
        every = [column for listed_ in columns.values() for column in listed_]
        read = ~np.isnan([self._table[column] for column in every]).all(axis=0)
        sensed = {}
        if read.sum() >= _FEWEST_READINGS:
            grid = gridding(self._seconds[read])
            for name, own in columns.items():
                readings = {column: self._table[column][read] for column in own}
                if found := sense(grid, readings, self.building.altitude):
                    sensed[name] = found
        if not sensed:
            raise TooFewReadings(
                f"too few usable readings in {listed([repr(column) for column in every])}: a fit "
                f"needs at least {_FEWEST_READINGS} from a CO2 sensor that is not stuck"
            )
        return grid, sensed

    def _within_log(self, counts: Mapping[str, SpotCounts]) -> dict[str, SpotCounts]:
        """Keep the counts that were taken while the room's sensor was read."""
        grid = self.grid
        kept = {}
        for name, (times, people) in counts.items():
            if self._crowd(name) is None:
                raise InputError(f"{name} has spot counts, but its `occupancy` is stated already")
            rows = grid.row_of(times)
            ends = np.append(np.where(grid.after_gap, 0, grid.steps)[1:], 0) + grid.step
            usable = (times >= grid.labels[0]) & (times < (grid.labels + ends)[rows])
            usable &= self.sensed[name].known[rows] if name in self.sensed else False
            if usable.any():
                kept[name] = SpotCounts(times[usable], people[usable])
            if lost := int((~usable).sum()):
                self.notes.append(
                    f"Left out {counted(lost, 'count')} of {name}, for which there is no CO2 "
                    f"reading: the first at {self.clock.text(times[~usable][0])}."
                )
        return kept

    def _input(self, column: str) -> Floats:
        values = self._table[column]
        if np.isnan(values).all():
            raise InputError(f"column '{column}' has no readings, and the building needs it")
        return self.grid.held_means(self._seconds, values)[:, None]

    def _signal(self, column: str) -> Floats:
        """Return the share of each step for which a signal was on; NaN before it is first read."""
        values = self._table[column]
        if (blank := np.isnan(values)).all():
            return np.full(len(self.grid), np.nan)
        share = self.grid.held_means(self._seconds, np.where(blank, np.nan, values > 0))
        return np.where(self.grid.times < self._seconds[~blank][0], np.nan, share)

    def typical(self, terms: Expression) -> Floats:
        """Evaluate a sum at each row, with every parameter at its prior's median."""
        medians = {
            u.name: u.prior.summary_statistics.median for u in self.parameters.used_by([terms])
        }
        return np.full(len(self.grid), np.ravel(evaluate(terms, medians, self.inputs)))

    def _reading(self, name: str) -> Reading:
        """Take out the baseline's drift, and give the offset that is left a prior."""
        sensed = self.sensed[name]
        present = sensed.kind != MISSING
        excess = sensed.values - self.typical(self.outdoor)
        drift = np.zeros(len(excess))
        if self.is_long:
            lowest = lowest_nearby(self.grid, excess, present)
            drift = lowest - lowest.mean()
            doubtful = max(0.0, lowest.mean() - _USUAL_OFFSET) / 2
            mean, sd = lowest.mean() - doubtful, np.hypot(self.tuning.baseline, doubtful)
        else:
            stated = self.building.ambient.co2 is not None
            mean = min(0.0, np.quantile(excess[present], 0.1))
            sd = _OFFSET_SD_IF_SHORT_AND_STATED if stated else _OFFSET_SD_IF_SHORT
        if (sensed.kind == AT_MOST).any():
            sd = _OFFSET_SD_IF_CLIPPED
        given = self.building.zones[name].offset.get("co2")
        offset = Normal(mean, sd) if given is None else given
        drift = drift * (given is None)
        self.drift[name] = float(drift[-1])
        values = sensed.values - drift
        return Reading(values[:, None], self.parameters.add(f"offset_co2[{name}]", offset, "ppm"))

    def _releases(self, name: str) -> Bools:
        sensed = self.sensed[name]
        exhaled = source_rate(self.typical(self.person[name]), self.building.zones[name].volume)
        most = self.levels[name].people[-1] + self.typical(self.known_people(name)).max()
        usable = sensed.known & ~self.unbridged(name)
        for inflow in self.inflows[name]:  # air that comes in can raise it too
            if inflow.origin in self.sensed:
                usable &= sensed.values > self.sensed[inflow.origin].values
            elif inflow.origin in self.boundaries:
                usable &= sensed.values > self.typical(self.boundaries[inflow.origin])
            elif not most:
                usable[:] = False
        return find_releases(sensed.values, usable, most * exhaled * self.grid.steps / HOUR)

    def unbridged(self, name: str) -> Bools:
        """Mark the steps that start where nothing is known: the first, and those after gaps."""
        known = self.sensed[name].known
        return np.asarray(self.grid.after_gap | ~np.append(False, known[:-1]))

    def may_be_averaged(self, name: str) -> bool:
        """Say whether a zone's readings look like means over long steps, as hourly statistics."""
        if self.grid.step < _LONG_STEP or self.resolved.inputs:
            return False
        values = self._table[self.building.zones[name].columns("co2")[0]]
        values = values[~np.isnan(values)]
        return bool((values % 1 != 0).sum() > len(values) / 2)  # a sensor gives whole ppm

    def may_switch(self, name: str) -> bool:
        """Say whether a zone's air may change unrecorded: some is inferred, and none measured."""
        inflows = self.inflows[name]
        if self.levels[name] is NOBODY and any(self._is_unsensed(i.origin) for i in inflows):
            return False  # regimes would only stand in for the unseen neighbour's people
        terms = [term for inflow in inflows for term in inflow.amount]
        return any(term.parameter for term in terms) and not any(term.column for term in terms)

    def regime_choices(self, name: str) -> range:
        """List the numbers of regimes to try."""
        most = len(self.tuning.airing) + 1
        if "window" in self.building.zones[name].evidence:
            return range(2, most + 1)
        return range(1, (most if self.may_switch(name) else 1) + 1)

    def _add(self, name: str, default: float | Prior, unit: str) -> Expression:
        return self.parameters.add(name, self.priors.get(name, default), unit)

    def _terms(self, name: str) -> dict[str, Expression]:
        tuning = self.tuning
        zone = self.building.zones[name]
        noise = zone.noise.get("co2", defaults.NOISE["co2"])
        inferred = self.levels[name] is not NOBODY
        cycles = self.is_long and self.building.ambient.co2 is None and tuning.daily
        daily = Normal(0, tuning.daily) if cycles else 0.0
        own = {
            "noise": (
                "noise_co2",
                at_least(noise, 0) if isinstance(noise, Prior) else noise,
                "ppm",
            ),
            "diffusion": ("process_noise_co2", tuning.diffusion, "ppm/√h"),
            "lag": ("sensor_lag", tuning.lag, "h"),
            "roughness": ("roughness", Uniform(0, 1), ""),
            "cosine": ("outdoor_cosine", daily, "ppm"),
            "sine": ("outdoor_sine", daily, "ppm"),
        }
        if any(self._is_unsensed(inflow.origin) for inflow in self.inflows[name]):
            own["unseen"] = (
                "unseen_co2",
                defaults.UNSEEN_CO2 if inferred else defaults.UNSEEN_CO2_IF_PEOPLE_KNOWN,
                "ppm",
            )
        terms = {
            key: self._add(f"{label}[{name}]", quantity, unit)
            for key, (label, quantity, unit) in own.items()
        }
        people = self.known_people(name)
        return terms | {"outdoor": self.outdoor, "people": people, "person": self.person[name]}

    def _is_unsensed(self, name: str) -> bool:
        return name in self.building.zones and name not in self.sensed

    def _unsensed(self, name: str) -> Unsensed:
        people = self.known_people(name)
        exhaled = (people, self.person[name] if people else ())
        return Unsensed(self.building.zones[name].volume, self.inflows[name], exhaled)

    def _rows(self, name: str, regimes: int) -> RowFacts:
        grid = self.grid
        sensed = self.sensed[name]
        signals = {
            kind: self._signal(column)
            for kind, column in self.building.zones[name].evidence.items()
        }
        released = self.released[name]
        around = np.convolve(released, np.ones(3), "same") > 0  # it starts and ends inside a step
        angle = 2 * np.pi * self.local_seconds / DAY
        return RowFacts(
            hours=grid.steps / HOUR,
            kind=sensed.kind,
            free=(self.unbridged(name) & sensed.known) | around,
            daily=np.column_stack([np.cos(angle), np.sin(angle)]),
            level_evidence=evidence.level_evidence(
                grid,
                self.levels[name].people,
                evidence.presence_log_odds(grid, signals),
                self.counts.get(name, NO_COUNTS),
            ),
            regime_evidence=evidence.regime_evidence(grid, regimes, signals.get("window")),
        )

    def model(self, name: str, regimes: int) -> ZoneModel:
        """Build a sensed zone's model with this many regimes of ventilation."""
        volume = self.building.zones[name].volume
        terms = self._terms(name)
        airing = [
            scaled(self.parameters.add(f"airing[{name}#{i + 2}]", prior, "1/h"), volume / HOUR)
            for i, prior in enumerate(self.tuning.airing[: regimes - 1])
        ]
        origins = [inflow.origin for inflow in self.inflows[name]]
        unsensed = {zone: self._unsensed(zone) for zone in origins if self._is_unsensed(zone)}
        inflows = [inflow for zone in (name, *unsensed) for inflow in self.inflows[zone]]
        places = dict.fromkeys([name, *(inflow.origin for inflow in inflows)])
        readings = {zone: self.readings[zone] for zone in places if zone in self.readings}
        boundaries = {place: self.boundaries[place] for place in places if place in self.boundaries}
        sums = [
            *(inflow.amount for inflow in inflows),
            *airing,
            *terms.values(),
            *(reading.offset for reading in readings.values()),
            *boundaries.values(),
            *(part for zone in unsensed.values() for part in zone.exhaled),
        ]
        return ZoneModel(
            name=name,
            volume=volume,
            tuning=self.tuning,
            parameters=self.parameters.used_by(sums),
            terms=terms,
            airing=airing,
            levels=self.levels[name],
            inflows=self.inflows[name],
            readings=readings,
            boundaries=boundaries,
            unsensed=unsensed,
            inputs={t.column: self.inputs[t.column] for terms in sums for t in terms if t.column},
            rows=self._rows(name, regimes),
        )
