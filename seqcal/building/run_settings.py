"""The `[run]` table of a building file."""

from typing import Any

from attrs import frozen

from seqcal.building.standards import get_standard
from seqcal.core.kalman import Kalman
from seqcal.core.likelihoods import Gaussian, ProcessNoise, StudentT
from seqcal.core.window_policies import Sliding, horizon_span
from seqcal.util import plugins
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import parse_duration

LIKELIHOODS = {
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


def check_setting(key: str, value: Any) -> None:
    """Refuse a value that no run could take."""
    if key in ("sampler", "tracking", "likelihood"):
        choices = {"tracking": ["adaptive", "paper"], "likelihood": list(LIKELIHOODS)}
        if value not in (known := choices.get(key) or plugins.names("sampler")):
            raise unknown(key, value, known)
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
