"""Lay a building's readings, and what is stated of a room, on the rows that the network reads."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.building import defaults
from seqcal.building.hours import in_hours
from seqcal.building.mass_balance import pressure_ratio, source_rate
from seqcal.building.quantities import evaluate
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.core.series import RowGrid
from seqcal.engines.rooms.description import Description, Room
from seqcal.engines.rooms.observations import ROW, Facts, Observations, logged_rows, row_means
from seqcal.engines.rooms.sensors import Sensed, sense, thinning
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.times import longest_step

_KNOWN_OUTDOOR = 30.0  # ppm, the widest prior that counts as stated
_KNOWN_OFFSET = 12.0
_HIGHEST_BASELINE = 500.0  # ppm, above which a neighbour's lowest readings are not outdoor air


class Calibration(NamedTuple):
    """The share of the true ppm that a sensor reads, and its lowest readings in true ppm."""

    thinning: float
    lowest: float


def centre_and_spread(quantity: float | Prior | None, default: float) -> tuple[float, float]:
    """Summarise something stated. What is not has the default, and an infinite spread."""
    if isinstance(quantity, Prior):
        return quantity.summary_statistics.median, quantity.summary_statistics.spread
    return (default, np.inf) if quantity is None else (quantity, 0.0)


class Logbook:
    """A building's log, with each zone's sensors screened and joined."""

    def __init__(self, description: Description, readings: Readings) -> None:
        self.description = description
        self.readings = readings
        self.sensed: dict[str, Sensed] = {}
        for name, room in description.rooms.items():
            columns = {column: readings.columns[column] for column in room.zone.columns("co2")}
            if found := sense(readings.times, columns):
                self.sensed[name] = found

    def with_future(self, future: Readings) -> "Logbook":
        later = copy(self)
        later.readings = evolve(self.readings, future=future)
        return later

    def calibration(self, zone: str, start: float = -np.inf, end: float = np.inf) -> Calibration:
        share = thinning(self.description.building, self.sensed[zone])
        return Calibration(share, self.sensed[zone].lowest(start, end) / share)

    def calibrations(self, room: Room, start: float, end: float) -> dict[str, Calibration]:
        """Return those of a room and of its neighbours, between two times."""
        zones = [room.name, *(door.origin for door in room.doors)]
        return {zone: self.calibration(zone, start, end) for zone in zones if zone in self.sensed}

    def rescaling(self, calibration: Calibration) -> float:
        """Return the factor from a reading as `Readings.observed` corrects it to its true ppm."""
        building = self.description.building
        return (
            1.0 if building.compensated else pressure_ratio(building.altitude)
        ) / calibration.thinning

    def notes(self) -> Iterator[str]:
        for name in self.sensed if self.description.building.altitude else ():
            if self.rescaling(self.calibration(name)) != 1:
                yield (
                    f"The sensor of {name} reads outdoor air as at sea level, so it is taken to "
                    "compensate for the altitude. If it does not, state `compensated = false`."
                )

    def inputs_at(self, times: Floats) -> dict[str, Floats]:
        """Return the value that each input has at some times."""
        rows = np.searchsorted(self.readings.times, times, "right") - 1
        return {name: values[rows] for name, values in self.readings.inputs.items()}

    def _held(self, column: str, starts: Floats, *, as_switch: bool = False) -> Floats:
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
        return {name: np.where(is_given, self._held(name, starts), np.nan) for name in names}

    def _on_rows(self, zone: str, starts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's mean reading, its phase, and whether it is clipped."""
        sensed = self.sensed[zone]
        near = sensed.between(starts[0], starts[-1] + ROW)
        row = np.searchsorted(starts, sensed.times[near], "right") - 1
        into = sensed.times[near] - starts[row]
        seconds = (row * ROW + into)[into < ROW]
        co2, phase = row_means(seconds, sensed.values[near][into < ROW], len(starts))
        clipped, _ = row_means(seconds, sensed.clipped[near][into < ROW], len(starts))
        return co2, phase, np.round(clipped)

    def _head_counts(
        self, room: Room, starts: Floats, wall: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        people = np.full(len(starts), np.nan)
        if room.zone.hours is not None:
            if not self.readings.clock.dated:
                raise InputError(f"{room.name} has `hours`, but the log's times have no dates")
            people[~in_hours(room.zone.hours, wall + ROW / 2)] = 0
        if room.people is not None:
            stated = evaluate(room.people, {}, inputs) + np.zeros(len(starts))
            people = np.where(np.isnan(people), np.maximum(stated, 0), people)
        if (spot := self.readings.counts.get(room.name)) is not None:
            row = np.searchsorted(starts, spot.times, "right") - 1
            inside = (row >= 0) & (spot.times < starts[row] + ROW)
            people[row[inside]] = spot.people[inside]
        return people

    def _beyond_doors(
        self,
        room: Room,
        starts: Floats,
        inputs: Mapping[str, Floats],
        calibrations: Mapping[str, Calibration],
    ) -> dict[str, Floats]:
        """Return the CO2 that the doors bring in, and their flow if all of it is stated."""
        doors = [
            door for door in room.doors if door.origin in calibrations.keys() & self.sensed.keys()
        ]
        if not doors:
            return {}
        flows, excesses = np.zeros((2, len(doors), len(starts)))
        for i, door in enumerate(doors):
            flows[i] = room.air_changes([door], self.description.medians, inputs)
            sensed = self.sensed[door.origin]
            share, lowest = calibrations[door.origin]
            rows = self._on_rows(door.origin, starts)[0]
            read = np.isfinite(rows)
            values = np.interp(starts, starts[read], rows[read]) if read.any() else rows
            is_awaited = (starts > sensed.times[-1]) & (starts < sensed.times[-1] + longest_step(0))
            near = logged_rows(rows) | is_awaited
            excesses[i] = np.where(near, values / share - min(lowest, _HIGHEST_BASELINE), np.nan)
        weights = (np.nan_to_num(flows) + 1e-9) * np.isfinite(excesses)
        with np.errstate(invalid="ignore"):
            series = {"neighbour": np.nansum(weights * excesses, axis=0) / weights.sum(axis=0)}
        is_stated = not any(map(room.is_default, doors))
        return series | ({"door_flow": flows.sum(axis=0)} if is_stated else {})

    def _stated_noise(self, room: Room) -> float:
        """Return the noise of a row's mean. NaN leaves it to the readings alone."""
        stated, sensed = room.of_sensor("noise"), self.sensed[room.name]
        if stated is None or stated == defaults.NOISE["co2"]:
            return np.nan
        noise = sensed.noise(stated, np.array([0.5]))[0] if isinstance(stated, Prior) else stated
        return float(noise * min(np.median(np.diff(sensed.times)) / ROW, 1) ** 0.5)

    def observations(
        self, room: Room, starts: Floats, calibrations: Mapping[str, Calibration]
    ) -> Observations:
        """Describe a sensed room on the rows that begin at `starts`."""
        description = self.description
        zone = room.zone
        wall = self.readings.clock.wall(starts)
        inputs = self.inputs(room, starts)
        co2, phase, clipped = self._on_rows(room.name, starts)
        offset, offset_spread = centre_and_spread(room.of_sensor("offset"), 0.0)
        stated = evaluate(room.outdoor or (), description.medians, inputs) + np.zeros(len(starts))
        given = stated > 0
        outdoor = np.full(len(starts), defaults.OUTDOOR_CO2)
        if given.any():
            outdoor = np.interp(starts, starts[given], stated[given])
        series = {
            "co2": co2 / calibrations[room.name].thinning,
            "phase": phase,
            "clipped": clipped,
            "outdoor": outdoor + offset,
            "people": self._head_counts(room, starts, wall, inputs),
            **self._beyond_doors(room, starts, inputs, calibrations),
        }
        if "neighbour" in series:
            series["neighbour"][~logged_rows(co2)] = np.nan
        if room.measured:
            series["signal"] = room.air_changes(room.measured, description.medians, inputs)
        for kind, column in zone.evidence.items():
            values = self._held(column, starts, as_switch=True)
            series[kind] = np.where(starts <= self.readings.times[-1], values, np.nan)
        person = [term for term in room.person if not term.column]
        exhaled = evaluate(tuple(person), description.medians, {}) or defaults.PERSON_CO2.median
        usual_seats = (
            np.nan if zone.use is None else max(1, zone.volume / defaults.USES[zone.use].space)
        )
        outdoor_spread = description.spread(room.outdoor or ()) * defaults.OUTDOOR_CO2
        facts = Facts(
            volume=zone.volume,
            person=source_rate(exhaled, zone.volume),
            person_spread=description.spread(person),
            seats=usual_seats if zone.seats is None else zone.seats,
            seats_stated=zone.seats is not None,
            outdoor_stated=room.outdoor is not None and outdoor_spread <= _KNOWN_OUTDOOR,
            offset_stated=offset_spread <= _KNOWN_OFFSET,
            door_spread=description.spread(t for door in room.doors for t in door.amount)
            * ("door_flow" in series),
            averaged=self.sensed[room.name].are_means,
            noise=self._stated_noise(room),
        )
        return Observations(facts, wall, series)
