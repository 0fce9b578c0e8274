"""Turn a window's draws, states and changes into the columns of the result tables."""

from collections.abc import Sequence

import numpy as np

from seqcal.core.intervals import NORMAL_HALF_WIDTH
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.engines.window.tracking import Change
from seqcal.results.summaries import summary_columns
from seqcal.util.arrays import Columns, Floats, Ints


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


def change_columns(space: ParameterSpace, changes: Sequence[Change]) -> Columns:
    """Give each change a row."""
    parameters = [space.parameters[change.parameter] for change in changes]
    fields = ("time", "earliest", "latest", "before", "after", "probability")
    return {
        **{name: [getattr(change, name) for change in changes] for name in fields},
        "zone": [next(iter(parameter.zones), "") for parameter in parameters],
        "parameter": [parameter.name for parameter in parameters],
    }
