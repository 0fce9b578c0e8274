"""The settings of adaptive tracking."""

from datetime import timedelta
from typing import Any

from attrs import field, frozen

from seqcal.util.errors import InputError
from seqcal.util.times import span


def _duration(value: str | timedelta) -> timedelta:
    if not isinstance(length := span(value), timedelta) or length <= timedelta(0):
        raise InputError(f"forgetting must be a positive duration such as '7d', not {value!r}")
    return length


@frozen(kw_only=True)
class Adaptive:
    """Follow jumps as they happen, and remember what is slow.

    Parameters
    ----------
    memory
        Whether windows pass on what they learned.
    forgetting
        The time after which a reading counts for half.
    sweeps
        Passes of the search over the jumps' number and times.
    switching
        Whether ordinary rooms are followed by the switching filter, in place of the sampler.
    """

    memory: bool = True
    forgetting: timedelta = field(default=timedelta(days=7), converter=_duration)
    sweeps: int = field(default=200)
    switching: bool = True

    @sweeps.validator
    def _enough(self, _: Any, value: int) -> None:
        if value < 10:
            raise InputError(f"adaptive tracking needs at least 10 sweeps, not {value}")
