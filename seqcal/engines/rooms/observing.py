"""Lay a building's readings, and what is stated of a room, on the rows that the network reads."""

from collections.abc import Iterator, Mapping
from copy import copy

import numpy as np
from attrs import evolve

from seqcal.building import defaults
from seqcal.building.hours import in_hours
from seqcal.building.mass_balance import pressure_ratio, source_rate
from seqcal.building.quantities import evaluate
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.core.screening import screen_log
from seqcal.core.series import RowGrid
from seqcal.engines.rooms.description import Description, Room
from seqcal.engines.rooms.heat_inputs import HeatInputs
from seqcal.engines.rooms.observations import ROW, Facts, Observations, row_means
from seqcal.engines.rooms.sensors import Sensed, sense, thinning_of
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_KNOWN_OUTDOOR = 30.0  # ppm, the widest prior that counts as stated
_KNOWN_OFFSET = 12.0


def centre_and_spread(quantity: float | Prior | None, default: float) -> tuple[float, float]:
    """Summarise something stated. What is not has the default, and an infinite spread."""
    if isinstance(quantity, Prior):
        return quantity.summary_statistics.median, quantity.summary_statistics.spread
    return (default, np.inf) if quantity is None else (quantity, 0.0)


def _on_rows(times: Floats, values: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean reading, and its phase."""
    near = slice(*np.searchsorted(times, [starts[0], starts[-1] + ROW]))
    row = np.searchsorted(starts, times[near], "right") - 1
    into = times[near] - starts[row]
    kept = (into < ROW) & np.isfinite(values[near])
    return row_means((row * ROW + into)[kept], values[near][kept], len(starts))


class Logbook:
    """A building's log, with each zone's sensors screened and joined.

    `thinning` has the share of the true ppm that each zone's sensor reads, if a longer log told it.
    """

    def __init__(
        self,
        description: Description,
        readings: Readings,
        thinning: Mapping[str, float] | None = None,
    ) -> None:
        self.description = description
        self.readings = readings
        self.sensed: dict[str, Sensed] = {}
        for name, room in description.rooms.items():
            columns = {column: readings.columns[column] for column in room.zone.columns("co2")}
            if found := sense(readings.times, columns):
                self.sensed[name] = found
        building = description.building
        self.thinning = {name: thinning_of(building, each) for name, each in self.sensed.items()}
        self.thinning |= thinning or {}
        self._temperatures = {
            column: screen_log(
                readings.times, readings.columns[column], defaults.SCREENING["temperature"]
            ).values
            for column in {
                c
                for heat in description.heat.values()
                for each in heat.thermometers.values()
                for c in each
            }
            if np.isfinite(readings.columns[column]).any()
        }

    def with_future(self, future: Readings) -> "Logbook":
        later = copy(self)
        later.readings = evolve(self.readings, future=future)
        return later

    def rescaling(self, zone: str) -> float:
        """Return the factor from a reading as `Readings.observed` corrects it to its true ppm."""
        building = self.description.building
        return (1.0 if building.compensated else pressure_ratio(building.altitude)) / self.thinning[
            zone
        ]

    def notes(self) -> Iterator[str]:
        for name in self.sensed if self.description.building.altitude else ():
            if self.rescaling(name) != 1:
                yield (
                    f"The sensor of {name} reads outdoor air as at sea level, so it is taken to "
                    "compensate for the altitude. If it does not, state `compensated = false`."
                )

    def inputs_at(self, times: Floats) -> dict[str, Floats]:
        """Return the value that each input has at some times."""
        rows = np.searchsorted(self.readings.times, times, "right") - 1
        return {name: values[rows] for name, values in self.readings.inputs.items()}

    def held(self, column: str, starts: Floats, *, as_switch: bool = False) -> Floats:
        """Average a column over each row. It is blank before the column's first value."""
        times, values = self.readings.times, self.readings.columns[column]
        if self.readings.future is not None and column in self.readings.future.columns:
            times, values = self.readings.with_future(column)
        if (blank := np.isnan(values)).all():
            return np.full(len(starts), np.nan)
        edges = np.union1d(starts, starts + ROW)
        steps = RowGrid(edges, np.arange(len(edges)), 0.0)
        means = steps.held_means(
            times[~blank], (values[~blank] > 0).astype(float) if as_switch else values[~blank]
        )
        means = means[np.searchsorted(edges, starts) + 1]
        return np.where(starts + ROW > times[~blank][0], means, np.nan)

    def inputs(self, room: Room, starts: Floats) -> dict[str, Floats]:
        """Return the columns that a room's balance reads, as means over the rows from `starts`."""
        names = room.columns
        for name in names:
            if np.isnan(self.readings.columns[name]).all():
                raise InputError(f"column '{name}' has no readings, and the building needs it")
        future = self.readings.future
        is_given = starts <= (self.readings if future is None else future).times[-1]
        return {name: np.where(is_given, self.held(name, starts), np.nan) for name in names}

    def _heat(self, heat: HeatInputs, starts: Floats) -> dict[str, Floats]:
        series = {}
        for name, terms in heat.sums.items():
            inputs = {term.column: self.held(term.column, starts) for term in terms if term.column}
            series[name] = evaluate(terms, heat.medians, inputs) + np.zeros(len(starts))
        for name, columns in heat.thermometers.items():
            if read := [self._temperatures[c] for c in columns if c in self._temperatures]:
                series[name] = np.mean(
                    [_on_rows(self.readings.times, x, starts)[0] for x in read], axis=0
                )
        return series

    def _head_counts(
        self, room: Room, starts: Floats, wall: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        people = np.full(len(starts), np.nan)
        if all(hours := [zone.hours for zone in room.peopled_zones]):
            if not self.readings.clock.dated:
                raise InputError(f"{room.name} has `hours`, but the log's times have no dates")
            people[~np.any([in_hours(str(each), wall + ROW / 2) for each in hours], axis=0)] = 0
        if room.people is not None:
            stated = evaluate(room.people, {}, inputs) + np.zeros(len(starts))
            people = np.where(np.isnan(people), np.maximum(stated, 0), people)
        if (spot := self.readings.counts.get(room.name)) is not None:
            row = np.searchsorted(starts, spot.times, "right") - 1
            inside = (row >= 0) & (spot.times < starts[row] + ROW)
            people[row[inside]] = spot.people[inside]
        return people

    def _stated_noise(self, room: Room) -> float:
        """Return the noise of a row's mean. NaN leaves it to the readings alone."""
        stated, sensed = room.of_sensor("noise"), self.sensed[room.name]
        if stated is None or stated == defaults.NOISE["co2"]:
            return np.nan
        noise = sensed.noise(stated, np.array([0.5]))[0] if isinstance(stated, Prior) else stated
        return float(noise * min(np.median(np.diff(sensed.times)) / ROW, 1) ** 0.5)

    def observations(self, room: Room, starts: Floats) -> Observations:
        """Describe a sensed room on the rows that begin at `starts`."""
        description = self.description
        zone = room.zone
        wall = self.readings.clock.wall(starts)
        inputs = self.inputs(room, starts)
        sensed = self.sensed[room.name]
        co2, phase = _on_rows(sensed.times, sensed.values, starts)
        offset, offset_spread = centre_and_spread(room.of_sensor("offset"), 0.0)
        stated = evaluate(room.outdoor or (), description.medians, inputs) + np.zeros(len(starts))
        given = stated > 0
        outdoor = np.full(len(starts), defaults.OUTDOOR_CO2)
        if given.any():
            outdoor = np.interp(starts, starts[given], stated[given])
        series = {
            "co2": co2 / self.thinning[room.name],
            "phase": phase,
            "clipped": np.round(_on_rows(sensed.times, sensed.clipped, starts)[0]),
            "outdoor": outdoor + offset,
            "people": self._head_counts(room, starts, wall, inputs),
        }
        if heat := description.heat.get(room.name) if not room.annexes else None:
            series |= self._heat(heat, starts)
        if room.measured:
            series["signal"] = room.air_changes(room.measured, description.medians, inputs)
        for kind, column in zone.evidence.items():
            values = self.held(column, starts, as_switch=True)
            series[kind] = np.where(starts <= self.readings.times[-1], values, np.nan)
        person = [term for term in room.person if not term.column]
        exhaled = evaluate(tuple(person), description.medians, {}) or defaults.PERSON_CO2.median
        seen = sum(way.origin in self.sensed or not room.is_default(way) for way in room.doors)
        outdoor_spread = description.spread(room.outdoor or ()) * defaults.OUTDOOR_CO2
        facts = Facts(
            volume=room.volume,
            person=source_rate(exhaled, room.volume),
            person_spread=description.spread(person),
            seats=room.seats,
            seats_stated=all(each.seats is not None for each in room.peopled_zones),
            outdoor_stated=room.outdoor is not None and outdoor_spread <= _KNOWN_OUTDOOR,
            offset_stated=offset_spread <= _KNOWN_OFFSET,
            doors=seen,
            blind_doors=sum(way.origin not in self.sensed for way in room.doors),
            averaged=sensed.are_means,
            noise=self._stated_noise(room),
            heat=heat.facts if heat else None,
        )
        return Observations(facts, wall, series)
