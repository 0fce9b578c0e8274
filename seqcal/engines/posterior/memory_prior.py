"""What earlier windows learned about slow parameters, as a factor on their priors."""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from seqcal.kernels.priors import LINEAR, RECIPROCAL
from seqcal.util.arrays import Floats, Ints


def rescale(theta: Floats, scales: Ints) -> tuple[Floats, Floats]:
    """Return each value on its scale (itself, its inverse or its logarithm), and the slope."""
    safe = np.where(scales == LINEAR, 1.0, theta)
    curved = np.where(scales == RECIPROCAL, 1 / safe, np.log(safe))
    slope = np.where(scales == RECIPROCAL, -1 / safe**2, 1 / safe)
    return np.where(scales == LINEAR, theta, curved), slope


@frozen(eq=False)
class MemoryPrior:
    """The Gaussian factor exp(information' u - u' matrix u / 2), in information form.

    Here u is theta on each parameter's own scale, less `centre`.
    It stands for the likelihood of past readings, so the priors and their bounds stay exact, and a
    direction that no reading informed has no weight in it.
    """

    slots: Ints  # entries of theta
    scales: Ints
    centre: Floats
    information: Floats
    matrix: Any  # sparse, compressed by rows

    def log_density(self, theta: Floats) -> float:
        u = rescale(theta[self.slots], self.scales)[0] - self.centre
        return float(u @ (self.information - 0.5 * (self.matrix @ u)))

    def quadratic(self, theta: Floats) -> tuple[Floats, Any]:
        """Return the slope and the sparse positive curvature at theta, for all of theta."""
        value, slope = rescale(theta[self.slots], self.scales)
        gradient = np.zeros(len(theta))
        gradient[self.slots] = slope * (self.information - self.matrix @ (value - self.centre))
        rows = np.repeat(np.arange(len(slope)), np.diff(self.matrix.indptr))
        columns = self.matrix.indices
        entries = self.matrix.data * slope[rows] * slope[columns]
        where = (self.slots[rows], self.slots[columns])
        return gradient, sparse.csr_array((entries, where), (len(theta), len(theta)))
