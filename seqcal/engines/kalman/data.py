"""A model's readings and inputs, and the rows at which they are fitted and forecast."""

import math
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from seqcal.app.intake import Intake
from seqcal.core.column_rules import ScreeningRules
from seqcal.core.model import ForwardModel
from seqcal.core.screening import Screen, find_spikes
from seqcal.core.series import RowGrid, TimeSeries
from seqcal.engines.posterior.observations import Window
from seqcal.engines.switching.model import LogRows, TooFewReadings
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
_FROZEN_READINGS = 12
_WORTH_A_NOTE = 0.005  # share of the time


def _frozen(series: TimeSeries, rules: ScreeningRules) -> Bools:
    """Mark the runs of one value that last too long to be readings."""
    first = np.flatnonzero(np.diff(series.values, prepend=np.nan) != 0)
    length = np.diff(first, append=len(series.times))
    seconds = series.times[first + length - 1] - series.times[first]
    return np.repeat((seconds >= rules.frozen_after) & (length >= _FROZEN_READINGS), length)


class ModelData:
    """Readings from `until` on are only ever set beside forecasts.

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
        self,
        model: ForwardModel,
        log: LogRows,
        until: float = math.inf,
        found: Mapping[str, TimeSeries] | None = None,
    ) -> None:
        self.model = model
        self.clock = log.clock
        self.until = until
        self.notes: list[str] = []
        self._found = dict(found or {})
        intake = Intake(model)
        self.sensors = intake.sensors
        self._sensed = [output.column is not None for output in model.outputs]
        readings = intake.fused(np.column_stack([log.columns[name] for name in intake.measured]))
        readings -= [sensor.known_offset for sensor in self.sensors]
        self._readings = [TimeSeries.of(log.seconds, column) for column in readings.T]
        earlier = log.seconds < until
        self._fitted = [
            self._screened(s, TimeSeries.of(log.seconds[earlier], column[earlier]))
            for s, column in enumerate(readings.T)
        ]
        self._check_readings()
        screen = Screen(model, self.sensors, active=False)
        self._resolution = screen.apply(log.seconds[earlier], readings[earlier]).resolution
        self._inputs = {name: _input(log, name) for name in model.inputs if name not in self._found}
        series = [*self._readings, *self._inputs.values()]
        self._logged = np.unique(np.concatenate([each.times for each in series]))
        self.times, self._reach = self._fitted_rows()
        if until < math.inf and not len(self.later_times):
            columns = listed([repr(name) for name in self._inputs])
            self.notes.append(f"Nothing is forecast, as one of {columns} has ended by then.")

    def _screened(self, s: int, series: TimeSeries) -> TimeSeries:
        sensor = self.sensors[s]
        if not len(series.times):
            self.notes.append(f"'{sensor.column}' has no readings to fit.")
            return series
        rules = self.model.screening_rules(sensor)
        spikes = find_spikes(*series, rules.spike)
        frozen = _frozen(series, rules)
        for marked, noun in ((spikes, "lone spike"), (frozen, "frozen reading")):
            if marked.any():
                first = self.clock.text(series.times[marked][0])
                count = counted(int(marked.sum()), noun)
                self.notes.append(f"Left out {count} of '{sensor.column}', the first at {first}.")
        return TimeSeries.of(series.times, np.where(spikes | frozen, np.nan, series.values))

    def _check_readings(self) -> None:
        if max(len(series.times) for series in self._fitted) < FEWEST_READINGS:
            columns = listed([repr(sensor.column) for sensor in self.sensors])
            when = f" before {self.clock.text(self.until)}" if self.until < math.inf else ""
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
        """The times to forecast: those of the log from `until` on, thinned if they are dense."""
        times = self.with_inputs(self._logged[self._logged >= self.until])
        if len(times) < 2:
            return times
        times = RowGrid.of(times).labels
        return np.asarray(times[:: math.ceil(len(times) / _MOST_FORECAST_ROWS)])

    def _by_output(self, columns: Floats, fill: float) -> Floats:
        wide = np.full((*columns.shape[:-1], len(self._sensed)), fill)
        wide[..., self._sensed] = columns
        return wide

    @property
    def readings(self) -> Floats:
        """The (rows, outputs) readings that are fitted."""
        columns = [series.near(self.times, self._reach) for series in self._fitted]
        return self._by_output(np.column_stack(columns), np.nan)

    @cached_property
    def later_readings(self) -> Floats:
        """The same at the `later_times`."""
        columns = [series.near(self.later_times, self._reach) for series in self._readings]
        return self._by_output(np.column_stack(columns), np.nan)

    @property
    def has_regular_inputs(self) -> bool:
        return any(series.is_regular and np.ptp(series.values) for series in self._inputs.values())

    def window(self, lead: float, *, later: bool = False) -> Window:
        """Return the rows that are fitted, and if asked the later ones, without their readings."""
        times = self.times
        readings = self.readings
        if later:
            times = np.append(times, self.later_times)
            readings = np.vstack([readings, np.full_like(self.later_readings, np.nan)])
        inputs = {name: series.held(times, lead) for name, series in self._inputs.items()}
        inputs |= {name: series.held(times) for name, series in self._found.items()}
        restarts = np.append(False, self._silent_between(times[:-1], times[1:]))
        resolution = self._by_output(self._resolution, 0.0)
        return Window(times, readings, inputs, resolution, restarts=restarts)


def _input(log: LogRows, name: str) -> TimeSeries:
    series = TimeSeries.of(log.seconds, log.columns[name])
    if not len(series.times):
        raise InputError(f"column '{name}' has no readings, and the model needs it")
    return series
