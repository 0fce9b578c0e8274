"""A linear fit's parameters and what derives from them, as draws and as a table."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqcal.core.intervals import interval
from seqcal.core.model import Derived
from seqcal.greybox.linear_fit import LinearFit
from seqcal.pipeline.tabulate import far_from_prior, summary_columns
from seqcal.posterior.parameters import Catalogue
from seqcal.results.tables import PARAMETERS
from seqcal.switching.doubts import Caveat
from seqcal.util.arrays import Columns, Floats

Derivation = Callable[[Mapping[str, Floats], Mapping[str, float]], Derived]

_PRIOR_DRAWS = 1000
_FIXED = 1e-9  # relative range of a figure that no parameter moves


class Summary(NamedTuple):
    """The rows of `parameters.csv`, the (chains, draws) of each, and doubts about them."""

    table: pd.DataFrame
    draws: dict[str, Floats]
    caveats: list[Caveat]


def _prior_draws(fit: LinearFit, rng: np.random.Generator) -> Floats:
    """Draw from the model's own priors: what an earlier stage has learnt counts as informed."""
    catalogue = fit.posterior.catalogue
    parameters = Catalogue(catalogue.model, catalogue.likelihood).parameters
    priors = [parameters[p].prior for p in fit.posterior.layout.owner]
    return np.column_stack([prior.quantile(rng.random(_PRIOR_DRAWS)) for prior in priors])


def _derived_columns(
    fit: LinearFit, thetas: Floats, derive: Derivation, rng: np.random.Generator
) -> Iterator[tuple[Columns, Floats]]:
    """Yield each derived figure's row and draws. Its prior is that of the parameters."""
    before = derive(fit.by_name(_prior_draws(fit, rng)), fit.mean_inputs)
    for name, (unit, draws) in derive(fit.by_name(thetas), fit.mean_inputs).items():
        prior = np.array(interval(before[name][1]) if name in before else [np.nan, np.nan])
        positive = np.array([prior[0] > 0 and draws.min() > 0])
        row = summary_columns([name], [unit], draws[:, None], prior[None], positive)
        row["informed"] |= np.ptp(draws) <= _FIXED * np.abs(draws).max()
        yield row, draws


def summarise(fit: LinearFit, derive: Derivation, rng: np.random.Generator) -> Summary:
    """Put the derived figures first."""
    posterior = fit.posterior
    catalogue = posterior.catalogue
    owners = posterior.layout.owner
    thetas = fit.thetas.reshape(-1, posterior.size)
    units = [catalogue.parameters[p].unit for p in owners]
    priors = catalogue.prior_interval[owners]
    own = summary_columns(posterior.names, units, thetas, priors, posterior.table.lognormal)
    derived = list(_derived_columns(fit, thetas, derive, rng))
    table = pd.concat([pd.DataFrame(rows)[PARAMETERS] for rows, _ in [*derived, (own, thetas)]])
    columns = [*(draws for _, draws in derived), *thetas.T]
    shaped = [each.reshape(fit.thetas.shape[:2]) for each in columns]
    far = [Caveat("far from prior", "", text) for text in far_from_prior(posterior, owners, own)]
    draws = dict(zip(table["parameter"], shaped, strict=True))
    return Summary(table.reset_index(drop=True), draws, far)
