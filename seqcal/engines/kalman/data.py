"""A model's readings and inputs, and the rows at which they are fitted and forecast."""

import math
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from seqcal.core.model import ForwardModel, Output, by_output, sensors_of
from seqcal.core.readings import Readings, TooFewReadings
from seqcal.core.screening import find_frozen, find_resolution, find_spikes
from seqcal.core.series import TimeSeries, thinned_times
from seqcal.engines.posterior.observations import Window
from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError
from seqcal.util.text import counted, listed
from seqcal.util.times import HOUR, MINUTE, gaps_in

FEWEST_READINGS = 12
# A log is thinned to about so many rows, but to a step of no more than an hour. A dense one is
# thinned to ten minutes, as a network of few nodes cannot follow what is faster.
_ROWS = 1500
_LONGEST_STEP = HOUR
_SHORTEST_STEP = 10 * MINUTE
_ROWS_IF_SHORT = 300
_NEARLY = 0.05  # of a step
_SPARE_ROWS = 2  # for each reading, up to which every time of the log is a row
_MOST_FORECAST_ROWS = 20_000
_WORTH_A_NOTE = 0.005  # share of the time


class ModelData:
    """A whole log, screened and thinned, with its inputs lined up.

    Parameters
    ----------
    found
        Inputs that are not in the log. Each value holds until the next.

    Attributes
    ----------
    times
        Of the rows that are fitted.
    notes
        On what was left out.
    """

    def __init__(
        self, model: ForwardModel, log: Readings, found: Mapping[str, TimeSeries] | None = None
    ) -> None:
        self.model = model
        self.clock = log.clock
        self.notes: list[str] = []
        self.sensors = sensors_of(model)
        self._found = dict(found or {})
        self._future = np.zeros(0) if log.future is None else log.future.times
        readings = log.corrected(model) - [sensor.known_offset for sensor in self.sensors]
        read = [TimeSeries.of(log.times, column) for column in readings.T]
        self._fitted = [self._screened(*each) for each in zip(self.sensors, read, strict=True)]
        self._check_readings()
        pairs = zip(self.sensors, read, strict=True)
        self._resolution = np.array(
            [find_resolution(x.values, s.typical_noise)[0] for s, x in pairs]
        )
        self._inputs = {name: _input(log, name) for name in model.inputs if name not in self._found}
        times = [each.times for each in (*read, *self._inputs.values())]
        self._logged = np.unique(np.concatenate([*times, self._future]))
        self.times, self._reach = self._fitted_rows()
        if len(self._future) and not len(self.later_times):
            columns = listed([repr(name) for name in self._inputs])
            self.notes.append(f"Nothing is forecast, as one of {columns} has ended by then.")

    def _screened(self, sensor: Output, series: TimeSeries) -> TimeSeries:
        if not len(series.times):
            self.notes.append(f"'{sensor.column}' has no readings to fit.")
            return series
        rules = self.model.screening_rules(sensor)
        spikes = find_spikes(*series, rules)
        frozen = find_frozen(*series, rules)
        for marked, noun in ((spikes, "lone spike"), (frozen, "frozen reading")):
            if marked.any():
                first = self.clock.text(series.times[marked][0])
                count = counted(int(marked.sum()), noun)
                self.notes.append(f"Left out {count} of '{sensor.column}', the first at {first}.")
        return TimeSeries.of(series.times, np.where(spikes | frozen, np.nan, series.values))

    def _check_readings(self) -> None:
        if max(len(series.times) for series in self._fitted) < FEWEST_READINGS:
            columns = listed([repr(sensor.column) for sensor in self.sensors])
            when = f" before {self.clock.text(self._future[0])}" if len(self._future) else ""
            raise TooFewReadings(
                f"too few usable readings in {columns}{when}: a fit needs at least "
                f"{FEWEST_READINGS} from a sensor that is not stuck"
            )

    @cached_property
    def _silences(self) -> Floats:
        """The (count, 2) stretches in which some input is not known."""
        after = np.flatnonzero(gaps_in(self._logged))
        whole = np.column_stack([self._logged[after - 1], self._logged[after]])
        return np.vstack([whole, *(series.silences() for series in self._inputs.values())])

    def _silent_between(self, starts: Floats, ends: Floats) -> Bools:
        """Mark the stretches that overlap a silence."""
        begun = np.searchsorted(np.sort(self._silences[:, 0]), ends, "left")
        over = np.searchsorted(np.sort(self._silences[:, 1]), starts, "right")
        return np.asarray(begun > over)

    def with_inputs(self, times: Floats) -> Floats:
        """Keep the times at which every input is known."""
        return np.asarray(times[~self._silent_between(times, times)])

    def _fitted_rows(self) -> tuple[Floats, float]:
        """Return their times, and how far from its row a reading may lie."""
        densest = max(self._fitted, key=lambda series: len(series.times))
        first = min(series.times[0] for series in self._fitted if len(series.times))
        last = max(series.times[-1] for series in self._fitted if len(series.times))
        span = densest.interval * len(densest.times)
        step = max(min(span / _ROWS, _LONGEST_STEP), min(span / _ROWS_IF_SHORT, _SHORTEST_STEP))
        stride = max(1, math.ceil(step / densest.interval - _NEARLY))
        times = self._logged[(self._logged >= first) & (self._logged <= last)]
        reach = 0.0
        if stride > 1 or len(times) > _SPARE_ROWS * (1 + (last - first) / densest.interval):
            step = stride * densest.interval
            times = np.arange(last, first - _NEARLY * step, -step)[::-1]
            reach = step / 2
        if len(known := self.with_inputs(times)) < FEWEST_READINGS:
            columns = listed([repr(name) for name in self._inputs])
            raise TooFewReadings(f"too few readings were taken while {columns} were all logged")
        covered = np.diff(known)[~self._silent_between(known[:-1], known[1:])].sum()
        if (lost := 1 - covered / np.ptp(times)) >= _WORTH_A_NOTE:
            self.notes.append(
                f"For {lost:.0%} of the time an input or the whole log is missing. That time is "
                "left out, and the model starts afresh after it."
            )
        return known, reach

    def at(self, times: Floats, like: Self | None = None) -> Self:
        """Fit some of the rows alone; or some of those of another model on the same log."""
        moved = copy(self)
        moved.times = times
        moved._reach = (like or self)._reach
        return moved

    @property
    def step(self) -> float:
        """The usual seconds between the rows that are fitted."""
        return float(np.median(np.diff(self.times)))

    @cached_property
    def later_times(self) -> Floats:
        """The times to forecast: those at which the inputs are known, thinned if they are dense."""
        return thinned_times(self.with_inputs(self._future), _MOST_FORECAST_ROWS)

    @property
    def readings(self) -> Floats:
        """The (rows, outputs) readings that are fitted."""
        columns = [series.near(self.times, self._reach) for series in self._fitted]
        return by_output(self.model, np.column_stack(columns), np.nan)

    @property
    def has_regular_inputs(self) -> bool:
        return any(series.is_regular and np.ptp(series.values) for series in self._inputs.values())

    def window(self, lead: float, *, later: bool = False) -> Window:
        """Return the rows that are fitted, and if asked the later ones, without their readings."""
        times = self.times
        readings = self.readings
        if later:
            times = np.append(times, self.later_times)
            readings = np.vstack(
                [readings, np.full((len(self.later_times), readings.shape[1]), np.nan)]
            )
        inputs = {name: series.held(times, lead) for name, series in self._inputs.items()}
        inputs |= {name: series.held(times) for name, series in self._found.items()}
        restarts = np.append(False, self._silent_between(times[:-1], times[1:]))
        resolution = by_output(self.model, self._resolution, 0.0)
        return Window(times, readings, inputs, resolution, restarts=restarts)


def _input(log: Readings, name: str) -> TimeSeries:
    series = TimeSeries.of(*log.with_future(name))
    if not len(series.times):
        raise InputError(f"column '{name}' has no readings, and the model needs it")
    return series
