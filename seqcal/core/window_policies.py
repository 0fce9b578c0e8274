"""Which readings are estimated next."""

from abc import ABC, abstractmethod
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np
from attrs import field, frozen

from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.times import parse_duration

Span = int | timedelta
"""A number of readings, or a duration."""
_LONGEST = 10_000  # steps of a forecast, each simulated for hundreds of draws


def span(value: int | str | timedelta | np.timedelta64) -> Span:
    """Read `40` or `"40"` as a count, and `"2h"` as a duration."""
    if isinstance(value, str):
        count = value.strip().removeprefix("-").isdecimal()
        value = int(value) if count else timedelta(seconds=parse_duration(value))
    if isinstance(value, np.timedelta64):  # which would pass for an integer
        value = timedelta(seconds=float(value / np.timedelta64(1, "s")))
    if isinstance(value, timedelta):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(
        f"expected a number of readings such as 40, or a duration such as '2h': {value!r}"
    )


def horizon_span(value: int | str | timedelta) -> Span:
    """Read how far to forecast."""
    length = span(value)
    if length <= timedelta(0) if isinstance(length, timedelta) else not 0 < length <= _LONGEST:
        raise InputError(
            f"the horizon must be a positive duration or 1 to {_LONGEST} steps, "
            f"not {span_text(length)}"
        )
    return length


def span_text(value: Span) -> str:
    """Invert `span`."""
    return f"{value.total_seconds():.15g}s" if isinstance(value, timedelta) else str(value)


def _long_enough(_: Any, attribute: Any, value: Span) -> None:
    least = 2 if attribute.name == "size" else 1
    if value <= timedelta(0) if isinstance(value, timedelta) else value < least:
        label = "window" if attribute.name == "size" else "step"
        raise InputError(
            f"the {label} must be a positive duration or at least {least} "
            f"reading{'s' * (least > 1)}, not {span_text(value)}"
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


def _next_end(times: Floats, previous: int | None, size: Span, step: Span) -> int | None:
    if previous is None and isinstance(size, int):
        end = size - 1
    elif previous is not None and isinstance(step, int):
        end = previous + step
    else:
        length = size if previous is None else step
        assert isinstance(length, timedelta)
        origin, seconds = previous or 0, length.total_seconds()
        last = int(np.searchsorted(times, times[origin] + seconds)) if len(times) else 0
        near = times[origin : last + 1]
        # A first window also covers the interval after its last reading. The tenth forgives jitter.
        slack = np.minimum(np.diff(near), seconds / 2) * (1.1 if previous is None else 0.1)
        due = np.flatnonzero(near[1:] + slack >= near[:1] + seconds)
        end = origin + 1 + int(due[0]) if len(due) else len(times)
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
class Expanding(WindowPolicy):
    """Windows that all start at the first reading: the first of `size`, then `step` longer each."""

    size: Span = field(default=40, converter=span, validator=_long_enough)
    step: Span = field(default=10, converter=span, validator=_long_enough)

    def select(self, times: Floats, previous: int | None) -> slice | None:
        end = _next_end(times, previous, self.size, self.step)
        return None if end is None else slice(0, end + 1)
