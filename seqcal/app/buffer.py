"""The readings that later windows still need, however they arrive."""

from itertools import compress
from typing import Any

import numpy as np
from attrs import evolve

from seqcal.core.intake import Intake
from seqcal.core.readings import Readings, forward_fill
from seqcal.core.windows import WindowPolicy
from seqcal.util.arrays import Floats, Ints
from seqcal.util.errors import InputError
from seqcal.util.text import counted
from seqcal.util.times import Clock, after_last_gap

_FEWEST_AFTER_GAP = 3  # readings that make a window
_MOST_IDLE = 50_000  # rows kept while no reading can be used


def _select(policy: WindowPolicy, times: Floats, previous_end: float) -> Ints | None:
    """Ask the policy for the window after the one that ended then."""
    previous = int(np.searchsorted(times, previous_end)) if previous_end > -np.inf else None
    if (chosen := policy.select(times, previous)) is None:
        return None
    places = np.arange(len(times))[chosen]
    if len(places) < 2 or times[places[-1]] <= previous_end:
        raise InputError(
            f"{type(policy).__name__}.select must choose at least two readings, and "
            "end after the previous window"
        )
    return places


class RowBuffer:
    """A sorted table of an intake's columns, from the last window on.

    Its arrays are replaced and never changed in place, so a shallow copy is a snapshot.

    Attributes
    ----------
    held : (inputs,)
        The inputs just before the first row.
    end
        The time of the last window's last reading.
    """

    def __init__(self, policy: WindowPolicy, intake: Intake) -> None:
        self._intake = intake
        self._needed = len(intake.inputs)
        self.policy = policy
        self.sensors = sensors = len(intake.measured)
        self.inputs = inputs = intake.held
        self.times = np.zeros(0)
        self.values = np.zeros((0, sensors + len(inputs)))
        self.held = np.full(len(inputs), np.nan)
        self.end = -np.inf

    @property
    def earliest(self) -> float:
        """The time before which a new row is of no use."""
        return float(self.times[0]) if self.end > -np.inf else -np.inf

    def add(self, times: Floats, values: Floats) -> list[str]:
        """Merge sorted rows, and return warnings. As in a log, the first value for a time stays."""
        filled = ~np.isnan(values).all(axis=1)
        late = filled & (times < self.earliest)
        times = times[filled & ~late]
        values = values[filled & ~late]

        merged = np.union1d(self.times, times)
        table = np.full((len(merged), values.shape[1]), np.nan)
        table[np.searchsorted(merged, self.times)] = self.values
        rows = np.searchsorted(merged, times)
        conflicts = int((np.abs(table[rows] - values) > 0).any(axis=1).sum())
        table[rows] = np.where(np.isnan(table[rows]), values, table[rows])
        self.times = merged
        self.values = table

        warnings = []
        if late.any():
            left_out = counted(int(late.sum()), "row")
            warnings.append(f"Left out {left_out} from before the start of the latest window.")
        if conflicts:
            repeated = counted(conflicts, "row")
            warnings.append(f"Kept the first values for the time of {repeated} given again.")
        return warnings

    def missing_inputs(self) -> list[str]:
        """Name the inputs that have had no value yet."""
        unseen = np.isnan(self.held) & np.isnan(self.values[:, self.sensors :]).all(axis=0)
        return list(compress(self.inputs[: self._needed], unseen))

    def usable(self) -> tuple[Ints, Floats]:
        """Return the rows with a reading and every needed input, and each row's held inputs."""
        inputs = forward_fill(self.values[:, self.sensors :], self.held)
        read = ~np.isnan(self.values[:, : self.sensors]).all(axis=1)
        return np.flatnonzero(read & ~np.isnan(inputs[:, : self._needed]).any(axis=1)), inputs

    def next_window(self, clock: Clock, policy: WindowPolicy | None = None) -> Readings | None:
        """Return the next window if it is complete, and let go of what came before it."""
        usable, inputs = self.usable()
        times = self.times[usable]
        end = self.end
        while True:
            if (places := _select(policy or self.policy, times, end)) is None:
                self._drop_idle(usable[-1] + 1 if len(usable) else 0, inputs)
                return None
            first, last = places[[0, -1]]
            start = max(first, after_last_gap(times[: last + 1]))
            end = times[last]
            # A window with too little after a gap is passed over, but only once a later one is
            # complete: one row with a wrong date far ahead must not end the run.
            if start == first or last - start + 1 >= _FEWEST_AFTER_GAP:
                break
        kept = slice(usable[0], usable[last] + 1)
        rows = self._intake.readings(self.times[kept], self.values[kept], inputs[kept], clock)
        rows = evolve(rows, first=int(usable[start] - usable[0]), since=self.end)
        self.end = end
        if dropped := usable[first]:
            self.held = inputs[dropped - 1]
            self._keep(slice(dropped, None))
        return rows

    def _keep(self, rows: Any) -> None:
        self.times = self.times[rows]
        self.values = self.values[rows]

    def _drop_idle(self, idle: int, inputs: Floats) -> None:
        """Bound the rows from `idle` on, which pile up while the sensors or an input are silent."""
        if len(self.times) - idle > _MOST_IDLE:
            kept = len(self.times) - _MOST_IDLE // 2
            self._keep(np.r_[:idle, kept : len(self.times)])  # a copy
            self.values[idle, self.sensors :] = inputs[kept]

    def forget_pending(self) -> None:
        """Drop the rows after the last window, so that they can be read again."""
        self._keep(self.times <= self.end)

    def state(self) -> dict[str, Any]:
        return {
            "times": self.times,
            "values": self.values,
            "held": self.held,
            "end": np.array(self.end),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.times = state["times"]
        self.values = state["values"]
        self.held = state["held"]
        self.end = float(state["end"])
