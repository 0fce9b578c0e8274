"""Pack a window's priors and its posterior for the compiled kernels."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqcal.core.likelihoods import Gaussian, ProcessNoise, StudentT, mixing_steps
from seqcal.core.priors import LOG_ROOT_TWO_PI, PriorTable
from seqcal.engines.posterior.memory_prior import MemoryPrior
from seqcal.engines.posterior.observations import ObservationModel
from seqcal.kernels import noise
from seqcal.kernels.density import Density, evaluate
from seqcal.kernels.posterior import Posterior, log_posterior
from seqcal.kernels.priors import Priors
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Floats, Ints

# Looked up by exact type, because a subclass may mean something else.
KINDS = {Gaussian: noise.GAUSSIAN, StudentT: noise.STUDENT, ProcessNoise: noise.PROCESS}
_VARIANCES = ("variance", "diffusion", "mixing")


class Anchors(NamedTuple):
    """Initial states that are normal around a sensor's first reading, with that sensor's noise."""

    slots: Ints
    sensors: Ints


def packed_priors(
    table: PriorTable,
    memory: MemoryPrior,
    anchors: Anchors,
    anchor_columns: Ints,
    constant: float = 0.0,
) -> Priors:
    """`anchor_columns` are where the kernel keeps each anchor's variance. `constant` is added."""
    lognormals = np.flatnonzero(table.lognormal)
    return Priors(
        size=len(table.lower),
        constant=constant - table.log_normaliser.sum(),
        lower=table.lower,
        upper=table.upper,
        mean=table.mean,
        precision=np.where(table.lognormal, 0.0, table.precision),
        lognormals=len(lognormals),
        lognormal_slot=lognormals,
        lognormal_mean=table.mean[lognormals],
        lognormal_precision=table.precision[lognormals],
        anchors=len(anchors.slots),
        anchor_slot=anchors.slots,
        anchor_column=anchor_columns,
        anchor_value=table.mean[anchors.slots],
        remembered=len(memory.slots),
        memory_slot=memory.slots,
        memory_scale=memory.scales,
        memory_centre=memory.centre,
        memory_information=memory.information,
        memory_row=memory.matrix.indptr,
        memory_column=memory.matrix.indices,
        memory_matrix=memory.matrix.data,
        shift=scratch(0),
    )


class CompiledPosterior:
    """Everything but the custom priors."""

    def __init__(
        self,
        observations: ObservationModel,
        table: PriorTable,
        memory: MemoryPrior,
        anchors: Anchors,
    ) -> None:
        assert observations.simulation.compiled is not None
        self._system = observations.simulation.compiled
        likelihood = observations.space.likelihood
        columns = self._system.columns[observations.space.sensors]
        rows = self._system.system.rows
        width = self._system.system.wiring.width

        def widen(values: Floats | Ints, fill: float) -> Floats:
            wide = scratch(*values.shape[:-1], width)
            wide[...] = fill
            wide[..., columns] = values
            return wide

        present = widen(~np.isnan(observations.observed) * 1.0, 0)
        shifted = (observations.offset_slots >= 0).any(axis=0)
        persistence, stirring = mixing_steps(observations.window.times, observations.excess)
        student = likelihood if isinstance(likelihood, StudentT) else None
        self._noise = {
            "kind": KINDS[type(likelihood)],
            "degrees": student.degrees if student else 0.0,
            "observed": widen(np.nan_to_num(observations.observed), 0),
            "present": present,
            "count": present.sum(axis=0),
            "known_variance": widen(observations.known_variance, 1),
            "noise_slot": widen(observations.noise_slots, -1).astype(np.int64),
            "process_slot": widen(observations.process_slots, -1).astype(np.int64),
            "mixing_slot": widen(observations.mixing_slots, -1).astype(np.int64),
            "persistence": persistence,
            "stirring": widen(stirring, 0),
            "offsets": shifted.sum(),
            "offset_column": columns[shifted],
            "offset_slot": observations.offset_slots[:, shifted].T,
        }
        self._shapes = {
            "residual": (rows, width),
            **{f"{name}{bar}": (width,) for name in _VARIANCES for bar in ("", "_bar")},
            "filtered": (rows, noise.TAPED, LANES),
            "decay": (self._system.system.pieces, 2, LANES),
            "lanes": (LANES,),
        }
        each = student.log_normaliser if student else LOG_ROOT_TWO_PI
        constant = -each * present.sum()
        self._priors = packed_priors(table, memory, anchors, columns[anchors.sensors], constant)

    @cached_property
    def _shared(self) -> Density:
        """Threads may share it, because `evaluate` holds the GIL."""
        return self.density()

    def evaluate(self, theta: Floats, gradient: Floats | None = None) -> float:
        """Return the log density, and write its gradient if there is an array for it."""
        density = self._shared
        out = theta if gradient is None else gradient
        return evaluate(density.function, density.context, theta, out, int(gradient is not None))

    def density(self) -> Density:
        """Return the density, with working memory for one thread."""
        memory = {name: scratch(*shape) for name, shape in self._shapes.items()}
        record = Posterior(
            system=self._system.with_own_memory(),
            noise=noise.Noise(**self._noise, **memory),
            priors=self._priors.replace(shift=scratch(self._priors.remembered)),
        )
        function = log_posterior().address
        density = Density(function=function, context=record.address, size=self._priors.size)
        return density.keeping(record)
