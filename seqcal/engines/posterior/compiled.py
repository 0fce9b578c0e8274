"""Pack a window's priors and its posterior for the compiled kernels."""

import math
import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqcal.core.likelihoods import Gaussian, ProcessNoise, StudentT, mixing_steps
from seqcal.core.model import LinearSystem
from seqcal.core.priors import LOG_ROOT_TWO_PI, PriorTable
from seqcal.engines.posterior.memory_prior import MemoryPrior
from seqcal.engines.posterior.observations import ObservationModel
from seqcal.kernels import noise
from seqcal.kernels.density import Density, evaluate
from seqcal.kernels.kalman import Filter, FilterShape, new_filter
from seqcal.kernels.posterior import (
    Errors,
    FilterPosterior,
    NetworkPosterior,
    Posterior,
    filter_posterior,
    log_posterior,
    network_posterior,
)
from seqcal.kernels.priors import Priors
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import LANES, padded
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

# Looked up by exact type, because a subclass may mean something else.
KINDS = {Gaussian: noise.GAUSSIAN, StudentT: noise.STUDENT, ProcessNoise: noise.PROCESS}
_VARIANCES = ("variance", "diffusion", "mixing")

_PRODUCTS_A_ROW = 5
_PRODUCTS_A_MATRIX = 100
_PRODUCT_OVERHEAD = 30  # in operations on vectors, as is the next
_UNIT_COST = 2e4
_DIFFERENCE_STEP = 1e-6  # of a model's coefficients, relative
_SMALLEST_DIFFERENCED = 1e-3  # the size assumed of a parameter near zero, in its prior's spreads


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
        persistence, seepage, stirring = mixing_steps(
            observations.window.times, observations.excess
        )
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
            "seepage": seepage,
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


class _OwnMemory(NamedTuple):
    """One thread's records. The density is None for a model in Python."""

    posterior: FilterPosterior
    density: Density | None


class CompiledKalman:
    """Everything but the custom priors. A model in Python gives its coefficients at each call."""

    def __init__(
        self,
        observations: ObservationModel,
        table: PriorTable,
        memory: MemoryPrior,
        anchors: Anchors,
    ) -> None:
        self._observations = observations
        self._table = table
        self._simulation = simulation = observations.simulation
        self._priors = packed_priors(table, memory, anchors, anchors.sensors)
        self._local = threading.local()
        steps = np.diff(observations.window.times)
        supply_of = np.arange(len(steps))
        if simulation.compiled is not None:
            supply_of = simulation.compiled.piece_of_step
        self._shape = FilterShape(
            states=len(observations.initial_slots),
            observed=observations.observed,
            sensors=observations.space.sensors,
            steps=steps,
            matrix_of=simulation.linear_system(table.median).matrix_of,
            supply_of=supply_of,
            restarts=observations.window.restarts,
            settling=observations.window.settling,
        )
        shifted = np.flatnonzero((observations.offset_slots >= 0).any(axis=0))
        self._errors = Errors(
            readings=observations.observed,
            known_variance=observations.known_variance,
            noise_slot=observations.noise_slots,
            process_slot=observations.state_noise_slots,
            process_unit=1 / HOUR,
            initial_slot=observations.initial_slots,
            offsets=len(shifted),
            offset_sensor=shifted,
            offset_slot=observations.offset_slots[:, shifted].T,
        )

    @property
    def cost(self) -> float:
        """As `Problem.cost`, from a rough count of the matrix products."""
        shape = self._shape
        products = len(shape.observed) * _PRODUCTS_A_ROW
        products += (shape.matrix_of.max(initial=0) + 1) * _PRODUCTS_A_MATRIX
        each = _PRODUCT_OVERHEAD + shape.states**2 * padded(shape.states) / LANES
        return max(1.0, float(products * each / _UNIT_COST))

    def _allocate(self) -> _OwnMemory:
        f = new_filter(self._shape)
        n = self._shape.states
        f.start[:n] = self._observations.initial_mean
        f.start_covariance[:, :n] = np.diag(self._observations.initial_sd**2)
        priors = self._priors.replace(shift=scratch(self._priors.remembered))
        posterior = FilterPosterior(filter=f, errors=self._errors, priors=priors)
        if (system := self._simulation.compiled) is None:
            return _OwnMemory(posterior, None)
        matrices = system.matrices(f.rates, f.supply, f.rates_bar, f.supply_bar)
        record = NetworkPosterior(matrices=matrices, posterior=posterior)
        function = network_posterior().address
        density = Density(function=function, context=record.address, size=priors.size)
        return _OwnMemory(posterior, density.keeping(record))

    @property
    def _own(self) -> _OwnMemory:
        if not hasattr(self._local, "memory"):
            self._local.memory = self._allocate()
        memory: _OwnMemory = self._local.memory
        return memory

    def density(self) -> Density:
        """Return the density of a compiled model, for this thread."""
        density = self._own.density
        assert density is not None
        return density

    def evaluate(self, theta: Floats, gradient: Floats | None = None) -> float:
        """Return the log density, and write its gradient if there is an array for it."""
        posterior, density = self._own
        wanted = gradient is not None
        out = theta if gradient is None else gradient
        if density is not None:
            return evaluate(density.function, density.context, theta, out, int(wanted))
        f = posterior.filter
        system = self._simulation.linear_system(theta)
        f.rates[..., : f.d.n] = system.rates
        f.supply[:, : f.d.n] = system.supply
        value = filter_posterior(posterior, theta, out, wanted)
        if wanted and value > -math.inf:
            out += self._through_coefficients(theta, system, f)
        return value

    def _through_coefficients(self, theta: Floats, system: LinearSystem, f: Filter) -> Floats:
        """Carry the filter's exact adjoints to theta, by differences of A and b alone."""
        table = self._table
        sizes = np.maximum(np.abs(theta), _SMALLEST_DIFFERENCED * table.spread * ~table.lognormal)
        steps = _DIFFERENCE_STEP * sizes
        steps[theta + steps > table.upper] *= -1
        slopes = np.zeros(len(theta))
        for i in np.setdiff1d(self._simulation.slots, [-1, *self._observations.initial_slots]):
            moved = theta.copy()
            moved[i] += steps[i]
            other = self._simulation.linear_system(moved)
            slopes[i] = ((other.rates - system.rates) * f.rates_bar[..., : f.d.n]).sum()
            slopes[i] += ((other.supply - system.supply) * f.supply_bar[:, : f.d.n]).sum()
        return np.asarray(slopes / steps)

    def filtered(self, theta: Floats) -> Filter | None:
        """Filter at theta; None if that fails. This thread's next call overwrites the result."""
        possible = self.evaluate(np.ascontiguousarray(theta)) > -math.inf
        return self._own.posterior.filter if possible else None

    def _innovations(self, theta: Floats) -> Floats:
        """Return each reading's innovation and precision, (2, readings); NaN if there are none."""
        present = ~np.isnan(self._shape.observed)
        if (f := self.filtered(theta)) is None:
            return np.full((2, present.sum()), np.nan)
        return np.array([f.innovation[present], f.precision[f.owner][present]])

    def information(self, theta: Floats, steps: Floats) -> Floats:
        """Return the readings' Fisher information (Harvey 1989, section 3.4.6), by differences."""
        innovation, precision = self._innovations(theta)
        steps = np.where(theta + steps > self._table.upper, -steps, steps)
        jacobian = np.empty((len(theta), 2, len(innovation)))
        for i, moved in enumerate(theta + np.diag(steps)):
            other_innovation, other_precision = self._innovations(moved)
            jacobian[i, 0] = (other_innovation - innovation) * np.sqrt(precision)
            jacobian[i, 1] = (other_precision / precision - 1) / math.sqrt(2)
        rows = np.nan_to_num(jacobian.reshape(len(theta), -1) / steps[:, None], copy=False)
        return np.asarray(rows @ rows.T)
