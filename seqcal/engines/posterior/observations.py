"""The observation model: a window's readings, and what the sensors would read under theta."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from attrs import Factory, evolve, field, frozen
from scipy import sparse

from seqcal.core.likelihoods import MIXING_TIME, Dynamics, Fit
from seqcal.core.model import Simulation
from seqcal.core.priors import Prior
from seqcal.engines.posterior.parameters import Layout, ParameterSpace
from seqcal.util.arrays import Bools, Floats, Ints

# The mixing error grows with the excess. Were that not smoothed, a reading that is low by chance
# would get a smaller error, and so pull the fit down.
_SMOOTHING = MIXING_TIME
_DENSE = 300.0  # seconds between readings, beyond which they are taken to be averages

_NEGLIGIBLE = 1e-4  # share of an entry's information below which a sensor is left out
_BATCH = 2**19  # numbers that a thread simulates at a time


@frozen(slots=False, eq=False)
class Window:
    """Readings in the order of a model's outputs.

    Attributes
    ----------
    times : (rows,)
        Seconds.
    readings : (rows, outputs)
        Less any known offset. NaN where missing, and for outputs with no sensor.
    inputs
        A (rows,) array for each of the model's inputs, with no gaps.
    resolution : (outputs,)
        The step to which each sensor rounds; zero if none shows.
    baseline : (outputs,)
        What each sensor reads when its room is at rest; by default its lowest in the window.
    restarts : (rows,)
        Marks the rows before which the states may have gone anywhere, for `Kalman`.
    added_variance
        Of noise that every reading is taken to have besides its own.
    settling
        Seconds of like rows after which the compiled `Kalman` filter takes its covariance as
        settled, to save time. By default it waits until that is so to the last digits.
    """

    times: Floats
    readings: Floats
    inputs: Mapping[str, Floats]
    resolution: Floats
    baseline: Floats | None = None
    restarts: Bools = field(
        default=Factory(lambda self: np.zeros(len(self.times), bool), takes_self=True), kw_only=True
    )
    added_variance: float = field(default=0.0, kw_only=True)
    settling: float = field(default=np.inf, kw_only=True)

    def head(self, rows: int) -> "Window":
        """Return the first rows."""
        inputs = {name: values[:rows] for name, values in self.inputs.items()}
        cut = {name: getattr(self, name)[:rows] for name in ("times", "readings", "restarts")}
        return evolve(self, inputs=inputs, **cut)

    @cached_property
    def excess(self) -> Floats:
        """How far the readings lie above their baseline, smoothed; (rows, outputs)."""
        present = ~np.isnan(self.readings)
        lowest = np.fmin.reduce(self.readings) if self.baseline is None else self.baseline
        sums = np.hstack([np.nan_to_num(self.readings - lowest), present + 1e-9])
        factors = np.exp(-np.diff(self.times) / _SMOOTHING)
        before = sums.copy()
        after = sums.copy()
        for k, factor in enumerate(factors):
            before[k + 1] += factor * before[k]
            after[-k - 2] += factors[-k - 1] * after[-k - 1]
        weighted, weights = np.hsplit(before + after - sums, 2)
        # Sparse readings cannot tell mixing from people, and are mostly averages, which have less.
        averaged = min(1.0, _DENSE / float(np.median(np.diff(self.times))))
        return np.asarray(np.sqrt(averaged) * np.maximum(weighted / weights, 0))

    @cached_property
    def first(self) -> Floats:
        """Each output's earliest reading, or NaN."""
        rows = np.isnan(self.readings).argmin(axis=0)
        return np.asarray(self.readings[rows, np.arange(len(rows))])


def pick(theta: Floats, slots: Ints) -> Floats:
    """Index the last axis of theta, where slot -1 is zero."""
    picked = np.asarray(theta.take(slots, axis=-1))
    picked[..., slots < 0] = 0.0
    return picked


class ObservationModel:
    """The forward model bound to a window, with its sensors' offsets and errors.

    Attributes
    ----------
    observed, excess : (rows, sensors)
        The readings, and how far they lie above their baseline.
    known_variance : (sensors,)
        The part of a reading's variance that is not inferred.
    initial_mean, initial_sd : (outputs,)
        Of the initial states that are integrated out; zero for those in theta.
    initial_slots, state_noise_slots : (outputs,)
    noise_slots, process_slots, mixing_slots : (sensors,)
    offset_slots : (rows, sensors)
        Entries of theta, or -1.
    """

    def __init__(self, space: ParameterSpace, window: Window, layout: Layout) -> None:
        sensors = space.sensors
        self.space = space
        self.window = window
        self.layout = layout
        self.simulation = space.model.bind(
            window.times, window.inputs, layout.slots[:, : space.model_size]
        )
        # An index of -1, for no parameter, picks this last column.
        slots = np.column_stack([layout.slots, np.full(len(window.times), -1)])
        self.initial_slots: Ints = slots[0, space.initial]
        self.noise_slots: Ints = slots[0, space.noise[sensors]]
        self.state_noise_slots: Ints = slots[0, space.process_noise]
        self.process_slots: Ints = self.state_noise_slots[sensors]
        self.mixing_slots: Ints = slots[0, space.mixing[sensors]]
        self.offset_slots: Ints = slots[:, space.offset[sensors]]

        self.observed = window.readings[:, sensors]
        mixes = (self.mixing_slots >= 0).any()
        self.excess = window.excess[:, sensors] if mixes else np.zeros_like(self.observed)
        outputs = [space.outputs[i] for i in sensors]
        known = [o.floor**2 + (0 if isinstance(o.noise, Prior) else o.noise**2) for o in outputs]
        rounding = window.resolution[sensors] ** 2 / 12  # the variance of a uniform error
        self.known_variance: Floats = known + rounding + window.added_variance
        self.initial_mean, self.initial_sd = self._integrated_out()

    @cached_property
    def first_readings(self) -> Floats:
        """Each output's first reading; else the mean of those of its quantity, or NaN."""
        first = self.window.first.copy()
        read = ~np.isnan(first)
        quantities = np.array([output.quantity for output in self.space.outputs])
        for quantity in set(quantities[read]):
            alike = quantities == quantity
            first[alike & ~read] = first[alike & read].mean()
        return first

    def _integrated_out(self) -> tuple[Floats, Floats]:
        initial = self.space.initial
        table = self.space.table
        left_out = (initial >= 0) & (self.initial_slots < 0)
        anchored = table.anchored[initial] & ~np.isnan(self.first_readings)
        mean = np.where(anchored, self.first_readings, table.median[initial])
        return np.where(left_out, mean, 0.0), np.where(left_out, table.spread[initial], 0.0)

    @property
    def scale_slots(self) -> list[Ints]:
        """The entries of theta that are scales of error, by kind."""
        kinds = (self.noise_slots, self.state_noise_slots, self.mixing_slots)
        return [slots[slots >= 0] for slots in kinds]

    def noise(self, theta: Floats) -> Floats:
        """Return each sensor's noise, rounding included, for (..., size) parameters."""
        return np.asarray(np.sqrt(self.known_variance + pick(theta, self.noise_slots) ** 2))

    def dynamics(self, simulation: Simulation, theta: Floats, errors: Floats) -> Dynamics:
        """Describe a simulation at its own theta, with the process noise of this one's `errors`."""
        rates, matrix_of, _ = simulation.linear_system(theta)
        process_noise = pick(errors, self.state_noise_slots)
        initial = self.initial_mean, self.initial_sd, self.window.restarts
        return Dynamics(rates, matrix_of, process_noise, *initial, self.space.sensors)

    def predict(self, thetas: Floats) -> Floats:
        """Return what the sensors would read without noise, (draws, rows, sensors)."""
        states = self.simulation.states(thetas)
        if len(self.space.sensors) < states.shape[2]:
            states = states.take(self.space.sensors, axis=2)
        if len(shifted := np.flatnonzero((self.offset_slots >= 0).any(axis=0))):
            states[:, :, shifted] += pick(thetas, self.offset_slots[:, shifted])
        return states

    def fit(self, theta: Floats) -> Fit:
        """Set the prediction at theta beside the readings."""
        sensors = self.space.sensors
        relaxation = np.zeros((len(self.observed) - 1, len(sensors)))
        if self.space.likelihood.needs_process_noise:
            relaxation = self.simulation.relaxation(theta)[:, sensors]
        dynamics = None
        if self.space.likelihood.needs_dynamics:
            dynamics = self.dynamics(self.simulation, theta, theta)
        return Fit(
            times=self.window.times,
            observed=self.observed,
            predicted=self.predict(theta[None])[0],
            noise=self.noise(theta),
            process_noise=pick(theta, self.process_slots),
            relaxation=relaxation,
            mixing=pick(theta, self.mixing_slots) * self.excess,
            dynamics=dynamics,
        )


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
        space = observations.space
        self._owner = owner = observations.layout.owner
        self._reach = space.reach
        self._steps = steps
        occurrence = np.arange(len(owner)) - np.searchsorted(owner, owner)
        keys = space.colours[owner] * len(fit.times) + occurrence
        _, self._direction = np.unique(keys, return_inverse=True)
        moves = np.where(space.is_scale[owner], 0.0, self._steps)
        count = int(self._direction.max()) + 1
        self._changes = np.empty((count, *fit.observed.shape))
        batch = max(1, _BATCH // fit.observed.size)

        def simulate(first: int) -> None:
            chosen = self._direction == np.arange(first, min(first + batch, count))[:, None]
            change = observations.predict(theta + chosen * moves) - fit.predicted
            whitened = space.likelihood.whiten(fit, change)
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
