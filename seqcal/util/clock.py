"""Times are seconds inside; this maps them to and from the readings' own."""

from datetime import UTC, datetime, timedelta
from typing import Any, Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.times import parse_zone

_EPOCH = datetime(1970, 1, 1)


@frozen
class Clock:
    """Plain seconds, or dates (counted from 1970) in a time zone if that is known."""

    dated: bool = False
    zone: str | None = None

    @classmethod
    def of(cls, index: "pd.Index[Any]") -> Self:
        if not isinstance(index, pd.DatetimeIndex):
            return cls()
        if index.tz is None:
            return cls(True)
        name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        return cls(True, name or index[0].isoformat()[-6:].replace("+00:00", "UTC"))

    def describe(self) -> str:
        if not self.dated:
            return "plain seconds"
        return f"dates with{'' if self.zone else 'out'} a time zone"

    def seconds(self, index: "pd.Index[Any]") -> Floats:
        if isinstance(index, pd.DatetimeIndex):
            return np.asarray(index.as_unit("us").astype("int64").to_numpy() / 1e6)
        return np.asarray(index, dtype=float)

    def seconds_of(self, time: str | float | datetime, label: str) -> float:
        """Read a time that the user gave. Without an offset, it is in this clock's zone."""
        try:
            if not self.dated:
                return float(time)  # type: ignore[arg-type]
            stamp = datetime.fromisoformat(time.strip()) if isinstance(time, str) else time
            if not isinstance(stamp, datetime):
                stamp = datetime.fromisoformat(str(stamp))  # a date, or one of NumPy's
        except (TypeError, ValueError):
            form = "a time such as 2025-03-14 or 2025-03-14T18:00" if self.dated else "in seconds"
            raise InputError(f"{label} must be {form}, as the log is, not {time!r}") from None
        if self.zone is None:
            if stamp.tzinfo is not None:
                raise InputError(f"{label} has a time zone and the log has none; leave it out")
            return (stamp - _EPOCH).total_seconds()
        return stamp.replace(tzinfo=stamp.tzinfo or parse_zone(self.zone)).timestamp()

    def times(self, seconds: Any) -> "pd.Index[Any]":
        if not self.dated:
            plain: pd.Index[Any] = pd.Index(np.asarray(seconds, dtype=float))
            return plain
        stamps = pd.DatetimeIndex(np.round(np.asarray(seconds) * 1e6).astype("datetime64[us]"))
        return stamps.tz_localize("UTC").tz_convert(parse_zone(self.zone)) if self.zone else stamps

    def moment(self, seconds: float) -> datetime | float:
        """Return one of `times`, without the cost of an index."""
        if not self.dated:
            return seconds
        naive = _EPOCH + timedelta(microseconds=round(seconds * 1e6))
        return naive.replace(tzinfo=UTC).astimezone(parse_zone(self.zone)) if self.zone else naive

    def wall(self, seconds: Floats) -> Floats:
        """Turn seconds into those that a clock on the wall shows."""
        times: Any = self.times(seconds) if self.zone else None
        return seconds if times is None else self.seconds(times.tz_localize(None))

    def text(self, seconds: float) -> str:
        """Write a time as a person would."""
        if not self.dated:
            return f"{seconds:.10g} s"
        return str(self.times([seconds])[0].strftime("%Y-%m-%d %H:%M"))

    def period(self, first: float, last: float) -> str:
        """Write a stretch of time, without repeating its day."""
        one = self.text(first)
        other = self.text(last)
        day = one.partition(" ")[0] + " " if self.dated else ""
        return one if one == other else f"{one} to {other.removeprefix(day)}"

    def parse(self, text: "pd.Series[Any]") -> "pd.Series[Any]":
        """Read back what `format_times` wrote."""
        if not self.dated:
            return text.astype(float)
        stamps = pd.to_datetime(text, format="ISO8601", utc=bool(self.zone)).dt.as_unit("us")
        return stamps.dt.tz_convert(parse_zone(self.zone)) if self.zone else stamps


def time_text(time: Any) -> str:
    """Write seconds as a number, and a date in ISO 8601."""
    return time.isoformat() if isinstance(time, datetime) else f"{time:.15g}"


def format_times(times: "pd.Series[Any]") -> Any:
    """Write each time as `time_text` does."""
    codes, unique = pd.factorize(times)
    return np.array([time_text(time) for time in unique], dtype=object)[codes]
