"""How whitened residuals respond to each entry of theta.

Entries whose effects cannot meet share one simulation, so the number of simulations does not grow
with the model (Curtis, Powell and Reid 1974).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from seqcal.core.likelihoods import Fit
from seqcal.posterior.observation_model import ObservationModel
from seqcal.util.arrays import Floats, Ints

_NEGLIGIBLE = 1e-4  # share of an entry's information below which a sensor is left out
_BATCH = 2**19  # numbers that a thread simulates at a time


class Sensitivity:
    """Forward differences of the predictions at theta, whitened as in `fit`."""

    def __init__(
        self,
        observations: ObservationModel,
        theta: Floats,
        fit: Fit,
        steps: Floats,
        parallel_map: Callable[[Callable[[int], None], range], object],
    ) -> None:
        catalogue = observations.catalogue
        self._owner = owner = observations.layout.owner
        self._reach = catalogue.reach
        self._steps = steps
        occurrence = np.arange(len(owner)) - np.searchsorted(owner, owner)
        keys = catalogue.colours[owner] * len(fit.times) + occurrence
        _, self._direction = np.unique(keys, return_inverse=True)
        moves = np.where(catalogue.is_scale[owner], 0.0, self._steps)
        count = int(self._direction.max()) + 1
        self._changes = np.empty((count, *fit.observed.shape))
        batch = max(1, _BATCH // fit.observed.size)

        def simulate(first: int) -> None:
            chosen = self._direction == np.arange(first, min(first + batch, count))[:, None]
            change = observations.predict(theta + chosen * moves) - fit.predicted
            whitened = catalogue.likelihood.whiten(fit, change)
            self._changes[first : first + batch] = whitened
            self._changes[first : first + batch][~np.isfinite(whitened)] = 0.0

        parallel_map(simulate, range(0, count, batch))

    def block(self, entries: Ints, sensors: Ints) -> Floats:
        """Return the dense Jacobian of these sensors' readings, (entries, rows * sensors)."""
        weight = self._reach[np.ix_(self._owner[entries], sensors)] / self._steps[entries, None]
        changes = self._changes
        if len(sensors) < changes.shape[2]:
            changes = changes.take(sensors, axis=2)
        chosen = changes[self._direction[entries]]
        chosen *= weight[:, None, :]
        return np.asarray(chosen.reshape(len(entries), changes.shape[1] * len(sensors)))

    def sparse_information(self) -> Any:
        """Return J'J, leaving out each entry's weakest sensors so that it stays sparse."""
        entries, sensors = np.nonzero(self._reach[self._owner])
        power = np.einsum("drs,drs->ds", self._changes, self._changes)[
            self._direction[entries], sensors
        ]
        kept = power > _NEGLIGIBLE * np.bincount(entries, power)[entries]
        entries = entries[kept]
        sensors = sensors[kept]
        rows, count = self._changes.shape[1:]
        values = self._changes[self._direction[entries], :, sensors] / self._steps[entries, None]
        starts = np.searchsorted(entries, np.arange(len(self._owner) + 1))
        shape = (len(self._owner), rows * count)
        jacobian = sparse.bsr_array((values[:, None, :], sensors, starts), shape)
        return (jacobian @ jacobian.T).tocsr()
