"""Turn a window's draws into its rows of the `estimates` table."""

from typing import Any

import numpy as np

from seqcal.core.sampler import Samples
from seqcal.pipeline.predictive import interval
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.util.arrays import Floats, Ints

_INFORMED = 0.8  # a posterior must be narrower than this share of its prior
Columns = dict[str, Any]


def tabulate(
    chosen: Ints, posterior: WindowPosterior, samples: Samples, values: Floats
) -> tuple[Columns, dict[str, Floats]]:
    """Summarise (draws, parameters) values. Return the columns, and the draws by name."""
    catalogue = posterior.catalogue
    derived = posterior.derived(values)
    names = [catalogue.parameters[p].name for p in chosen] + list(derived)
    units = [catalogue.parameters[p].unit for p in chosen] + [u for u, _ in derived.values()]
    draws = np.column_stack([values[:, chosen], *(d for _, d in derived.values())])
    # What the sampler held fixed has nothing to converge: it takes the last, neutral entry.
    ess, r_hat = posterior.diagnose(samples.draws)
    sampled = posterior.derived(posterior.final(samples.draws)).values()
    moving = np.array([np.ptp(d) > 0 for _, d in sampled], dtype=bool)
    slots = posterior.layout.slots[-1, chosen]
    entries = np.append(slots, np.where(moving, posterior.size + np.cumsum(moving) - 1, -1))
    lower, upper = interval(draws)
    prior = np.full((len(names), 2), np.nan)
    prior[: len(chosen)] = catalogue.prior_interval[chosen]
    initial = np.flatnonzero(catalogue.table.anchored[chosen])
    reach = 1.96 * catalogue.table.spread[chosen[initial], None] * [-1, 1]
    prior[initial] = posterior.table.mean[slots[initial], None] + reach
    logarithmic = np.append(catalogue.table.lognormal[chosen], np.zeros(len(derived), bool))
    with np.errstate(all="ignore"):
        narrowed = np.where(
            logarithmic,
            np.log(upper / lower) / np.log(prior[:, 1] / prior[:, 0]),
            (upper - lower) / (prior[:, 1] - prior[:, 0]),
        )
        # A sharp peak with a thin tail, as after a possible jump, is informed too.
        shrunk = np.where(logarithmic, np.nan, 3.92 * draws.std(axis=0) / np.ptp(prior, axis=1))
    columns = {
        "parameter": names,
        "unit": units,
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "ess": np.append(ess, len(draws))[entries],
        "r_hat": np.append(r_hat, 1.0)[entries],
        "prior_lower": prior[:, 0],
        "prior_upper": prior[:, 1],
        "informed": ~(np.fmin(narrowed, shrunk) > _INFORMED),
    }
    return columns, dict(
        zip(names, draws.T.reshape(len(names), *samples.draws.shape[:2]), strict=True)
    )
