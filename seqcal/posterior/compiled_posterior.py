"""Pack a window's posterior for the compiled kernel."""

from typing import TYPE_CHECKING

import numpy as np

from seqcal.building.network import CompiledSimulation
from seqcal.core.likelihoods import Gaussian, ProcessNoise, StudentT, mixing_steps
from seqcal.core.priors import LOG_ROOT_TWO_PI
from seqcal.kernels import noise
from seqcal.kernels.density import Density
from seqcal.kernels.posterior import Posterior, Priors, log_posterior
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Floats, Ints

if TYPE_CHECKING:
    from seqcal.posterior.window_posterior import WindowPosterior

# Looked up by exact type, because a subclass may mean something else.
KINDS = {Gaussian: noise.GAUSSIAN, StudentT: noise.STUDENT, ProcessNoise: noise.PROCESS}
_VARIANCES = ("variance", "diffusion", "mixing")


class CompiledPosterior:
    """Everything but the custom priors."""

    def __init__(self, posterior: "WindowPosterior", simulation: CompiledSimulation) -> None:
        catalogue, table, carried = posterior.catalogue, posterior.table, posterior.carried
        self._simulation, likelihood = simulation, catalogue.likelihood
        columns = simulation.columns[catalogue.sensors]
        rows, width = simulation.system.rows, simulation.system.wiring.width

        def spread(values: Floats | Ints, fill: float) -> Floats:
            wide = scratch(*values.shape[:-1], width)
            wide[...] = fill
            wide[..., columns] = values
            return wide

        present = spread(~np.isnan(posterior.observed) * 1.0, 0)
        shifted = (posterior.offset_slots >= 0).any(axis=0)
        persistence, stirring = mixing_steps(posterior.window.times, posterior.excess)
        student = likelihood if isinstance(likelihood, StudentT) else None
        self._noise = {
            "kind": KINDS[type(likelihood)],
            "degrees": student.degrees if student else 0.0,
            "observed": spread(np.nan_to_num(posterior.observed), 0),
            "present": present,
            "count": present.sum(axis=0),
            "known_variance": spread(posterior.known_variance, 1),
            "noise_slot": spread(posterior.noise_slots, -1).astype(np.int64),
            "process_slot": spread(posterior.process_slots, -1).astype(np.int64),
            "mixing_slot": spread(posterior.mixing_slots, -1).astype(np.int64),
            "persistence": persistence,
            "stirring": spread(stirring, 0),
            "offsets": shifted.sum(),
            "offset_column": columns[shifted],
            "offset_slot": posterior.offset_slots[:, shifted].T,
        }
        self._shapes = {
            "residual": (rows, width),
            **{f"{name}{bar}": (width,) for name in _VARIANCES for bar in ("", "_bar")},
            "filtered": (rows, noise.TAPED, LANES),
            "decay": (simulation.system.pieces, 2, LANES),
            "lanes": (2, LANES),
        }
        each = student.log_normaliser if student else LOG_ROOT_TWO_PI
        lognormals, anchors = np.flatnonzero(table.lognormal), posterior.anchors
        self._priors = Priors(
            size=posterior.size,
            constant=-table.log_normaliser.sum() - each * present.sum(),
            lower=table.lower,
            upper=table.upper,
            mean=table.mean,
            precision=table.precision * ~table.lognormal,
            lognormals=len(lognormals),
            lognormal_slot=lognormals,
            lognormal_mean=table.mean[lognormals],
            lognormal_precision=table.precision[lognormals],
            anchors=len(anchors),
            anchor_slot=anchors,
            anchor_column=columns[posterior.anchor_sensors],
            anchor_value=table.mean[anchors],
            carried=len(carried.slots),
            carried_slot=carried.slots,
            carried_scale=carried.scales,
            carried_centre=carried.centre,
            carried_pull=carried.pull,
            carried_row=carried.matrix.indptr,
            carried_column=carried.matrix.indices,
            carried_matrix=carried.matrix.data,
            shift=scratch(0),
        )

    def density(self) -> Density:
        """Return the density, with working memory for one thread."""
        memory = {name: scratch(*shape) for name, shape in self._shapes.items()}
        record = Posterior(
            system=self._simulation.fresh_system(),
            noise=noise.Noise(**self._noise, **memory),
            priors=self._priors.replace(shift=scratch(self._priors.carried)),
        )
        function, size = log_posterior().address, self._priors.size
        return Density(function=function, context=record.address, size=size).keeping(record)
