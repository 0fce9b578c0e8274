"""A posterior in whitened coordinates, as a `Problem` that any sampler can take."""

from typing import Any

from seqcal.core.problem import Problem
from seqcal.inference.whitening import Whitening
from seqcal.util.arrays import Floats


class WhitenedProblem(Problem):
    """It has no bounds, and a standard normal stands in for its prior."""

    def __init__(self, whitening: Whitening) -> None:
        names = [f"whitened[{i}]" for i in range(whitening.problem.size)]
        super().__init__(names, self.log_density, self._slope)
        self._whitening = whitening

    def __reduce__(self) -> Any:
        return type(self), (self._whitening,)

    def gradient(self, theta: Floats) -> tuple[float, Floats]:
        point = self._whitening.padded(self._checked(theta, dimensions=1)[None])
        (value,), (gradient,) = self._whitening.evaluate(point)
        return float(value), gradient[: self.size]

    def log_density(self, theta: Floats) -> float:
        return float(self.log_densities(self._checked(theta, dimensions=1)[None])[0])

    def _slope(self, theta: Floats) -> Floats:
        return self.gradient(theta)[1]

    def log_densities(self, thetas: Floats) -> Floats:
        whitening = self._whitening
        mapped = whitening.transform(whitening.padded(self._checked(thetas, dimensions=2)))
        return whitening.problem.log_densities(mapped.theta) + mapped.log_jacobian
