"""Readings as every engine gets them: a whole log, or one window of it."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Self

import numpy as np
from attrs import evolve, field, frozen

from seqcal.core.model import ForwardModel, by_output, sensors_of
from seqcal.core.screening import levelled_mean
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError
from seqcal.util.times import Clock

TRACK_STEP = 300.0  # seconds between the rows of the tracks, in a denser log


class TooFewReadings(InputError):
    """There are too few usable readings to estimate anything."""


class SpotCounts(NamedTuple):
    """How many people were counted in a room, at these seconds."""

    times: Floats
    people: Floats


def forward_fill(values: Floats, before: Floats) -> Floats:
    """Fill each column's gaps with its latest value, starting from `before`."""
    values = np.vstack([before, values])
    rows = np.arange(len(values))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, rows), axis=0)
    return np.take_along_axis(values, latest, axis=0)[1:]


@frozen(eq=False)
class Readings:
    """Rows of a log, in SI units with ppm and °C.

    Attributes
    ----------
    times : (rows,)
        Increasing seconds.
    columns
        A (rows,) array for each column that the model reads, with NaN for no value.
    sensors
        The names of those columns that are sensors'.
    inputs
        An array for each of the model's inputs and signals, with each value held until the next.
    future
        The later times to forecast, with the inputs then and no sensor. None if there are none.
    first
        The first row of the window. Any rows before it lead up from the previous window's start.
    since
        When the previous window ended, so that later rows are new.
    counts
        Spot counts of people, by zone.
    change
        The second at which the user says that the building was changed, so that an engine need not
        take what came after for more of the same.
    """

    times: Floats
    columns: Mapping[str, Floats]
    clock: Clock = field(factory=Clock)
    sensors: Sequence[str] = field(default=(), kw_only=True)
    inputs: Mapping[str, Floats] = field(factory=dict, kw_only=True)
    future: "Readings | None" = field(default=None, kw_only=True)
    first: int = field(default=0, kw_only=True)
    since: float = field(default=-np.inf, kw_only=True)
    counts: Mapping[str, SpotCounts] = field(factory=dict, kw_only=True)
    change: float | None = field(default=None, kw_only=True)

    def corrected(self, model: ForwardModel) -> Floats:
        """Return a (rows, sensors) array, with redundant sensors averaged and scales applied."""
        rules = model.column_rules()
        corrected = []
        for name in (str(sensor.column) for sensor in sensors_of(model)):
            values = self.columns[name]
            if others := rules.redundant.get(name):
                values = levelled_mean(np.array([self.columns[n] for n in (name, *others)]))
            corrected.append(values * rules.scales.get(name, 1.0))
        return np.column_stack(corrected)

    def observed(self, model: ForwardModel) -> Floats:
        """Return what was read of each output, (rows, outputs), less any known offset.

        Redundant sensors are averaged. An output that has no sensor is NaN.
        """
        offsets = [sensor.known_offset for sensor in sensors_of(model)]
        return by_output(model, self.corrected(model) - offsets, np.nan)

    def rows(self, chosen: slice) -> Self:
        """Keep some rows, as a window of their own."""
        return evolve(
            self,
            times=self.times[chosen],
            columns={name: values[chosen] for name, values in self.columns.items()},
            inputs={name: values[chosen] for name, values in self.inputs.items()},
            first=0,
        )

    @property
    def window(self) -> Self:
        """The rows from `first` on."""
        return self.rows(slice(self.first, None)) if self.first else self

    def ahead(self, inputs: Iterable[str]) -> "Readings":
        """Return the last row and then the future, with these inputs. A forecast steps along it."""
        assert self.future is not None
        later = self.future.inputs
        held = {name: np.append(self.inputs[name][-1], later[name]) for name in inputs}
        return Readings(np.append(self.times[-1], self.future.times), {}, self.clock, inputs=held)

    def with_future(self, column: str) -> tuple[Floats, Floats]:
        """Return the times and the values of an input's column, with those of the future."""
        if self.future is None:
            return self.times, self.columns[column]
        values = np.append(self.columns[column], self.future.columns[column])
        return np.append(self.times, self.future.times), values

    def tracked(self) -> Ints:
        """List the new rows that the tracks report: one in five minutes, and the last."""
        read = np.flatnonzero(self.has_reading())
        chosen = np.diff(self.times[read] // TRACK_STEP, prepend=-np.inf) > 0
        chosen[-1] = True
        return read[chosen & (self.times[read] > self.since)]

    def has_reading(self) -> Bools:
        """Mark the rows in which any sensor was read."""
        return np.asarray(~np.isnan([self.columns[name] for name in self.sensors]).all(axis=0))

    def split(self, until: str | float | datetime) -> Self:
        """Keep the rows before a time. The later ones become the future, with the inputs alone."""
        end = self.clock.seconds_of(until, "`until`")
        if not self.times[0] < end <= self.times[-1]:
            period = self.clock.period(self.times[0], self.times[-1])
            raise InputError(f"`until` is {self.clock.text(end)}, but the log runs from {period}")
        row = int(np.searchsorted(self.times, end))
        later = self.rows(slice(row, None))
        columns = {name: later.columns[name] for name in later.inputs}
        future = evolve(later, columns=columns, sensors=(), counts={})
        return evolve(self.rows(slice(row)), future=future)
