"""A posterior in whitened coordinates, as a `Problem` that any sampler can take."""

import threading
from typing import Any

import numpy as np

from seqcal.core.problem import Problem
from seqcal.inference.whitening import Whitening
from seqcal.kernels.whitened_density import evaluate_rows
from seqcal.util.arrays import Floats


class WhitenedProblem(Problem):
    """It has no bounds, and a standard normal stands in for its prior."""

    def __init__(self, whitening: Whitening) -> None:
        names = [f"whitened[{i}]" for i in range(whitening.problem.size)]
        super().__init__(names, self.log_density, self._slope)
        self._whitening = whitening
        self._local = threading.local()

    def __reduce__(self) -> Any:
        return type(self), (self._whitening,)

    def _evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        whitening = self._whitening
        if not hasattr(self._local, "density"):  # which costs ten gradients to build
            self._local.density = whitening.compiled()
        values = np.empty(len(points))
        gradients = np.zeros((len(points), whitening.width))
        evaluate_rows(self._local.density, whitening.padded(points), values, gradients)
        whitening.problem.raise_pending()
        return values, gradients[:, : self.size]

    def gradient(self, theta: Floats) -> tuple[float, Floats]:
        values, gradients = self._evaluate(self._checked(theta, dimensions=1)[None])
        return float(values[0]), gradients[0]

    def log_density(self, theta: Floats) -> float:
        return self.gradient(theta)[0]

    def _slope(self, theta: Floats) -> Floats:
        return self.gradient(theta)[1]

    def log_densities(self, thetas: Floats) -> Floats:
        return self._evaluate(self._checked(thetas, dimensions=2))[0]
