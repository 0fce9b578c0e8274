"""Where the priors of a building's parameters lie, and how wide they are."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from seqcal.building.quantities import Term
from seqcal.building.resolved import ResolvedBuilding
from seqcal.core.priors import Prior

_MOST_SPREAD = 1.2  # of the logarithm of a stated quantity, in the population
_ONE_SD = np.array([0.16, 0.84])


class StatedValues:
    """A building's parameters by name. `priors` replace the building's own."""

    def __init__(self, resolved: ResolvedBuilding, priors: Mapping[str, Prior]) -> None:
        self.units = {each.name: each.unit for each in resolved.parameters}
        self.priors = {each.name: each.prior for each in resolved.parameters} | dict(priors)
        self.medians = {name: each.summary_statistics.median for name, each in self.priors.items()}

    def spread(self, terms: Iterable[Term]) -> float:
        """Return about the sd of the logarithm of a positive quantity."""
        ends = [self.priors[t.parameter].quantile(_ONE_SD) for t in terms if t.parameter]
        ratios = [high / max(low, 1e-9 * high) for low, high in ends]
        return min(math.log(max(ratios, default=1.0)) / 2, _MOST_SPREAD)
