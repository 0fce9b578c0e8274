"""Which readings are estimated next."""

from abc import ABC, abstractmethod
from datetime import timedelta
from typing import Any

import numpy as np
from attrs import field, frozen

from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.text import counted
from seqcal.util.times import Span, span, span_text

_LONGEST_HORIZON = 10_000  # steps of a forecast, each simulated for hundreds of draws
_JITTER = 0.1  # share of an interval by which a reading may come early
DENSE_LOG = 30.0  # seconds between readings, below which forty of them say little about a room
DENSE_SPANS = timedelta(minutes=40), timedelta(minutes=10)
_LONGEST_STEP = timedelta(minutes=50)  # a longer one could pass over a whole meeting
_LONGEST_WINDOW = 6 * 3600.0
_FEWEST_IF_SPARSE = 8
_FIRST_READINGS = 6  # from which a log's rate is judged


def horizon_span(value: int | str | timedelta) -> Span:
    """Read how far to forecast."""
    length = span(value)
    if not (0 < length <= _LONGEST_HORIZON if isinstance(length, int) else length > timedelta(0)):
        raise InputError(
            f"the horizon must be a positive duration or 1 to {_LONGEST_HORIZON} steps, "
            f"not {span_text(length)}"
        )
    return length


def _long_enough(_: Any, attribute: Any, value: Span) -> None:
    least = 2 if attribute.name == "size" else 1
    if value <= timedelta(0) if isinstance(value, timedelta) else value < least:
        label = "window" if attribute.name == "size" else "step"
        raise InputError(
            f"the {label} must be a positive duration or at least {counted(least, 'reading')}, "
            f"not {span_text(value)}"
        )


class WindowPolicy(ABC):
    """Chooses windows. A new policy needs `select`."""

    @abstractmethod
    def select(self, times: Floats, previous: int | None) -> slice | None:
        """Choose the next window, or return None to wait for more readings.

        Parameters
        ----------
        times
            Seconds of the readings from the start of the previous window on. The choice must not
            depend on those after the window's end.
        previous
            Index in `times` of the previous window's last reading; None before the first window.
        """


def _end_after(times: Floats, origin: int, duration: timedelta, first_window: bool) -> int:
    """Find the reading that completes a duration from `origin`; `len(times)` if none does yet."""
    if not len(times):
        return 0
    seconds = duration.total_seconds()
    beyond = int(np.searchsorted(times, times[origin] + seconds))
    near = times[origin : beyond + 1]
    # A first window also covers the interval after its last reading.
    intervals = _JITTER + 1 if first_window else _JITTER
    slack = intervals * np.minimum(np.diff(near), seconds / 2)
    due = np.flatnonzero(near[1:] + slack >= near[0] + seconds)
    return origin + 1 + int(due[0]) if len(due) else len(times)


def _next_end(times: Floats, previous: int | None, size: Span, step: Span) -> int | None:
    """Return the index of the next window's last reading, or None if it has not come yet."""
    length = size if previous is None else step
    if isinstance(length, timedelta):
        end = _end_after(times, previous or 0, length, first_window=previous is None)
    else:
        end = length - 1 if previous is None else previous + length
    return end if end < len(times) else None


@frozen
class Sliding(WindowPolicy):
    """Windows of one `size` that end `step` apart; each a count or a duration such as "2h"."""

    size: Span = field(default=40, converter=span, validator=_long_enough)
    step: Span = field(default=10, converter=span, validator=_long_enough)

    def select(self, times: Floats, previous: int | None) -> slice | None:
        if (end := _next_end(times, previous, self.size, self.step)) is None:
            return None
        if isinstance(self.size, int):
            return slice(max(0, end + 1 - self.size), end + 1)
        start = np.searchsorted(times, times[end] - self.size.total_seconds(), side="right")
        return slice(min(int(start), end - 1), end + 1)


@frozen
class SuitedSliding(Sliding):
    """Sliding windows in which the log's rate decides whatever is not named in `stated`.

    Readings that are seconds apart get durations. Others are counted, unless that takes too long.
    """

    stated: tuple[str, ...] = ()

    def select(self, times: Floats, previous: int | None) -> slice | None:
        if previous is not None:
            known = times[: previous + 1]
        else:
            needed = min(_FIRST_READINGS, self.size) if isinstance(self.size, int) else 2
            if len(known := times[:needed]) < needed:
                return None
        interval = float(np.median(np.diff(known))) if len(known) > 1 else DENSE_LOG
        size, step = DENSE_SPANS if interval < DENSE_LOG else (self.size, self.step)
        if "size" in self.stated:
            size = self.size
        elif isinstance(size, int):
            size = min(size, max(_FEWEST_IF_SPARSE, round(_LONGEST_WINDOW / interval)))
        steps = [self.step] if "step" in self.stated else [step, _LONGEST_STEP]
        windows = filter(None, (Sliding(size, each).select(times, previous) for each in steps))
        return min(windows, key=lambda window: window.stop, default=None)


@frozen
class Expanding(WindowPolicy):
    """Windows that all start at the first reading: the first of `size`, then `step` longer each."""

    size: Span = field(default=40, converter=span, validator=_long_enough)
    step: Span = field(default=10, converter=span, validator=_long_enough)

    def select(self, times: Floats, previous: int | None) -> slice | None:
        end = _next_end(times, previous, self.size, self.step)
        return None if end is None else slice(0, end + 1)


@frozen
class EndingAt(WindowPolicy):
    """Windows of `size` readings that end at the given times, in increasing seconds."""

    size: int
    ends: tuple[float, ...]

    def select(self, times: Floats, previous: int | None) -> slice | None:
        later = [end for end in self.ends if previous is None or end > times[previous]]
        if not later or (last := int(np.searchsorted(times, later[0]))) == len(times):
            return None
        return slice(max(0, last + 1 - self.size), last + 1)
