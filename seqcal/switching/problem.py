"""The posterior of the slow parameters, with every hidden track summed out."""

from functools import cached_property
from typing import Any

import numpy as np

from seqcal.core.priors import Normal
from seqcal.core.problem import LARGEST_DENSE, Problem
from seqcal.switching.best_fit import BestFit
from seqcal.switching.search import Objective
from seqcal.util.arrays import Floats

_STATE_ROWS_A_UNIT_OF_COST = 100  # that take as long as a gradient of the eight-zone benchmark


class SlowProblem(Problem):
    """What a sampler sees of a whole log. Its coordinates are standard: each prior is N(0, 1)."""

    def __init__(self, best: BestFit) -> None:
        self._objective = Objective(best.models, best.point, {})
        initial = list(best.point.values())
        names = self._objective.names
        priors = [Normal(0, 1)] * len(names)
        super().__init__(names, self._value, self._slope, initial=initial, priors=priors)
        self.starts_at_mode = True
        self.cost = sum(len(m) * m.states for m in best.models) / _STATE_ROWS_A_UNIT_OF_COST

    def _value(self, z: Floats) -> float:
        return float(self._objective.at(z[None])[0])

    def _slope(self, z: Floats) -> Floats:
        return self._objective.slope(z)[1]

    def log_densities(self, thetas: Floats) -> Floats:
        return self._objective.at(self._checked(thetas, dimensions=2))

    @cached_property
    def _curvature(self) -> Any:
        curvature = self._objective.curvature(np.asarray(self.initial))
        return curvature.toarray() if self.size <= LARGEST_DENSE else curvature

    def information(self, theta: Floats) -> Any:
        """Return the curvature at the mode, wherever theta is."""
        return self._curvature
