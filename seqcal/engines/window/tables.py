"""Turn a window's draws, states and changes into the columns of the result tables."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from seqcal.core.intervals import NORMAL_HALF_WIDTH, interval
from seqcal.core.model import Output
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.engines.window.tracking import Change
from seqcal.util.arrays import Bools, Columns, Floats, Ints
from seqcal.util.text import listed

_INFORMED = 0.8  # a posterior must be narrower than this share of its prior
_NEAR_BOUND = 0.97
_MOST_NAMED = 5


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


def _prior_intervals(posterior: WindowPosterior, chosen: Ints) -> Floats:
    """Return the (chosen, 2) intervals. An initial state's is centred anew in each window."""
    space = posterior.space
    intervals = space.prior_interval[chosen]
    is_anchored = space.table.anchored[chosen]
    anchored = chosen[is_anchored]
    centre = posterior.table.mean[posterior.layout.slots[-1, anchored], None]
    reach = NORMAL_HALF_WIDTH * space.table.spread[anchored, None]
    intervals[is_anchored] = centre + reach * [-1, 1]
    return intervals


def _diagnosed_entries(posterior: WindowPosterior, chosen: Ints, sampled: Floats) -> Ints:
    """Locate each reported quantity among the diagnostics; -1 if the sampler held it fixed."""
    derived = posterior.derived(posterior.final(sampled)).values()
    moving = np.array([np.ptp(draws) > 0 for _, draws in derived], dtype=bool)
    after_theta = np.where(moving, posterior.size + np.cumsum(moving) - 1, -1)
    return np.append(posterior.layout.slots[-1, chosen], after_theta)


def summary_columns(
    names: Sequence[str], units: Sequence[str], draws: Floats, prior: Floats, logarithmic: Bools
) -> Columns:
    """Summarise independent (draws, names) as the columns of the `estimates` table."""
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


def far_from_prior(posterior: WindowPosterior, chosen: Ints, estimates: Columns) -> list[str]:
    """Name the model's parameters whose mean lies where their prior hardly reaches."""
    space = posterior.space
    mean = estimates["mean"][: len(chosen)]
    table = space.table.take(chosen)
    lowest, highest = space.prior_range[chosen].T
    # A bound is no surprise, nor is the zero of something that is often zero.
    below = (mean < lowest) & (table.lognormal | (table.lower == -np.inf))
    far = below | ((mean > highest) & (table.lognormal | (highest < table.upper * _NEAR_BOUND)))
    far &= (chosen < space.model_size) & ~table.anchored
    names = listed(list(compress(estimates["parameter"], far)), _MOST_NAMED)
    text = f"Far from the prior, so check the building, the units and that prior: {names}."
    return [text] if far.any() else []


def estimate_columns(
    posterior: WindowPosterior, chosen: Ints, sampled: Floats, values: Floats
) -> tuple[Columns, dict[str, Floats]]:
    """Summarise the chosen parameters, and what the model derives from them.

    Parameters
    ----------
    sampled : (chains, draws, size)
        The sampler's draws.
    values : (chains * draws, parameters)
        The same at the window's end.

    Returns
    -------
    The columns of the `estimates` table, and the (chains, draws) draws by name.
    """
    parameters = [posterior.space.parameters[p] for p in chosen]
    derived = posterior.derived(values)
    names = [parameter.name for parameter in parameters] + list(derived)
    draws = np.column_stack([values[:, chosen], *(each for _, each in derived.values())])
    prior = np.vstack([_prior_intervals(posterior, chosen), np.full((len(derived), 2), np.nan)])
    logarithmic = np.pad(posterior.space.table.lognormal[chosen], (0, len(derived)))
    found = posterior.diagnose(sampled)
    entries = _diagnosed_entries(posterior, chosen, sampled)
    units = [p.unit for p in parameters] + [unit for unit, _ in derived.values()]
    columns = summary_columns(names, units, draws, prior, logarithmic)
    # What is fixed has nothing to converge.
    columns["ess"] = np.where(entries >= 0, found.bulk_ess[entries], len(draws))
    columns["r_hat"] = np.where(entries >= 0, found.r_hat[entries], 1.0)
    by_chain = draws.T.reshape(len(names), *sampled.shape[:2])
    return columns, dict(zip(names, by_chain, strict=True))


def state_columns(outputs: Sequence[Output], times: Floats, wide: Mapping[str, Floats]) -> Columns:
    """Stack (times, outputs) arrays into a row for each time and output."""
    return {
        "time": np.repeat(times, len(outputs)),
        "zone": [output.zone for output in outputs] * len(times),
        "quantity": [output.quantity for output in outputs] * len(times),
        **{name: values.ravel() for name, values in wide.items()},
    }


def change_columns(space: ParameterSpace, changes: Sequence[Change]) -> Columns:
    """Give each change a row."""
    parameters = [space.parameters[change.parameter] for change in changes]
    fields = ("time", "earliest", "latest", "before", "after", "probability")
    return {
        **{name: [getattr(change, name) for change in changes] for name in fields},
        "zone": [next(iter(parameter.zones), "") for parameter in parameters],
        "parameter": [parameter.name for parameter in parameters],
    }
