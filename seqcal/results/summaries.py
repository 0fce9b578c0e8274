"""Turn draws of parameters and of states into the columns of the result tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from seqcal.core.intervals import NORMAL_HALF_WIDTH, interval
from seqcal.core.model import Output
from seqcal.util.arrays import Bools, Columns, Floats

_INFORMED = 0.8  # a posterior must be narrower than this share of its prior
_NAMES = ("mean", "lower", "upper", "reading_lower", "reading_upper")


def bands(mean: Floats, states: Iterable[Floats], readings: Iterable[Floats]) -> Columns:
    """Name a mean, the ends of its state's interval, and those of a new reading's."""
    lower, upper = states
    ends = (np.minimum(lower, mean), np.maximum(upper, mean), *readings)
    return dict(zip(_NAMES, (mean, *ends), strict=True))


def normal_interval(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    reach = NORMAL_HALF_WIDTH * np.sqrt(np.maximum(variance, 0))
    return mean - reach, mean + reach


def state_bands(mean: Floats, states: Floats, readings: Floats) -> Columns:
    """Summarise (times, paths) draws of a state, and of new readings of it."""
    return bands(mean, interval(states.T), interval(readings.T))


def normal_bands(mean: Floats, variance: Floats, noise: float) -> Columns:
    """Describe a normal state, and readings of it with this noise."""
    return bands(mean, normal_interval(mean, variance), normal_interval(mean, variance + noise**2))


def unknown_bands(count: int) -> Columns:
    return dict.fromkeys(_NAMES, np.full(count, np.nan))


def side_by_side(outputs: Sequence[Columns]) -> Columns:
    """Turn each output's columns into (times, outputs) arrays."""
    return {name: np.column_stack([each[name] for each in outputs]) for name in outputs[0]}


def is_informed(draws: Floats, prior: Floats, logarithmic: Bools) -> Bools:
    """Mark the columns of draws that are clearly narrower than their (columns, 2) priors."""
    lower, upper = interval(draws)
    prior_width = np.ptp(prior, axis=1)
    with np.errstate(all="ignore"):
        by_factor = np.log(upper / lower) / np.log(prior[:, 1] / prior[:, 0])
        by_width = (upper - lower) / prior_width
        # A sharp peak with a thin tail, as after a possible jump, is informed too.
        by_sd = 2 * NORMAL_HALF_WIDTH * draws.std(axis=0) / prior_width
    share = np.where(logarithmic, by_factor, np.fmin(by_width, by_sd))
    return np.asarray(np.isnan(share) | (share <= _INFORMED))


def summary_columns(
    names: Sequence[str], units: Sequence[str], draws: Floats, prior: Floats, logarithmic: Bools
) -> Columns:
    """Summarise independent (draws, names) as the columns of the `parameters` table."""
    lower, upper = interval(draws)
    return {
        "parameter": list(names),
        "unit": list(units),
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "ess": np.full(len(names), float(len(draws))),
        "r_hat": np.ones(len(names)),
        "prior_lower": prior[:, 0],
        "prior_upper": prior[:, 1],
        "informed": is_informed(draws, prior, logarithmic),
    }


def state_columns(outputs: Sequence[Output], times: Floats, wide: Mapping[str, Floats]) -> Columns:
    """Stack (times, outputs) arrays into a row for each time and output."""
    return {
        "time": np.repeat(times, len(outputs)),
        "zone": [output.zone for output in outputs] * len(times),
        "quantity": [output.quantity for output in outputs] * len(times),
        **{name: values.ravel() for name, values in wide.items()},
    }
