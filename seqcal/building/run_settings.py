"""The `[run]` table of a building file."""

from typing import Any

from attrs import frozen

from seqcal.building.standards import get_standard
from seqcal.core.kalman import Kalman
from seqcal.core.likelihoods import Gaussian, Likelihood, ProcessNoise, StudentT
from seqcal.core.sampler import check_sampler_name
from seqcal.core.window_policies import Sliding, horizon_span
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import parse_duration

_TRACKINGS = ("adaptive", "paper")
_LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "student-t": StudentT,
    "process-noise": ProcessNoise,
    "kalman": Kalman,
}


@frozen
class RunSettings:
    """The `[run]` table: defaults for the flags of the same names."""

    sampler: str | None = None
    tracking: str | None = None
    window: int | str | None = None
    step: int | str | None = None
    horizon: int | str | None = None
    seed: int | None = None
    expanding: bool | None = None
    likelihood: str | None = None
    forgetting: str | None = None
    standard: str | None = None


def get_likelihood(name: str) -> Likelihood:
    """Create a built-in likelihood, with its defaults."""
    if not isinstance(name, str) or name not in _LIKELIHOODS:
        raise unknown("likelihood", name, _LIKELIHOODS)
    return _LIKELIHOODS[name]()


def check_setting(key: str, value: Any) -> None:
    """Refuse a value that no run could take."""
    if key == "sampler":
        check_sampler_name(value)
    elif key == "likelihood":
        get_likelihood(value)
    elif key == "tracking" and value not in _TRACKINGS:
        raise unknown(key, value, _TRACKINGS)
    elif key in ("window", "step"):
        Sliding(**{"size" if key == "window" else key: value})
    elif key == "horizon":
        horizon_span(value)
    elif key in ("forgetting", "baseline"):
        parse_duration(value)
    elif key == "standard":
        get_standard(value)
    elif key == "seed" and value < 0:
        raise InputError(f"expected a whole number from 0 up, not {value}")
