"""What the sensors would read in one window, as a function of theta."""

from functools import cached_property

import numpy as np

from seqcal.core.likelihoods import Dynamics, Fit
from seqcal.core.model import Simulation
from seqcal.core.priors import Prior
from seqcal.posterior.parameters import Catalogue, Layout
from seqcal.posterior.window_data import Window
from seqcal.util.arrays import Floats, Ints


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

    def __init__(self, catalogue: Catalogue, window: Window, layout: Layout) -> None:
        sensors = catalogue.sensors
        self.catalogue = catalogue
        self.window = window
        self.layout = layout
        self.simulation = catalogue.model.bind(
            window.times, window.inputs, layout.slots[:, : catalogue.model_size]
        )
        # The catalogue's -1, for no parameter, picks this last column.
        slots = np.column_stack([layout.slots, np.full(len(window.times), -1)])
        self.initial_slots: Ints = slots[0, catalogue.initial]
        self.noise_slots: Ints = slots[0, catalogue.noise[sensors]]
        self.state_noise_slots: Ints = slots[0, catalogue.process_noise]
        self.process_slots: Ints = self.state_noise_slots[sensors]
        self.mixing_slots: Ints = slots[0, catalogue.mixing[sensors]]
        self.offset_slots: Ints = slots[:, catalogue.offset[sensors]]

        self.observed = window.readings[:, sensors]
        mixes = (self.mixing_slots >= 0).any()
        self.excess = window.excess[:, sensors] if mixes else np.zeros_like(self.observed)
        outputs = [catalogue.outputs[i] for i in sensors]
        known = [o.floor**2 + (0 if isinstance(o.noise, Prior) else o.noise**2) for o in outputs]
        rounding = window.resolution[sensors] ** 2 / 12  # the variance of a uniform error
        self.known_variance: Floats = known + rounding + window.added_variance
        self.initial_mean, self.initial_sd = self._integrated_out()

    @cached_property
    def first_readings(self) -> Floats:
        """Each output's first reading; else the mean of those of its quantity, or NaN."""
        first = self.window.first.copy()
        read = ~np.isnan(first)
        quantities = np.array([output.quantity for output in self.catalogue.outputs])
        for quantity in set(quantities[read]):
            alike = quantities == quantity
            first[alike & ~read] = first[alike & read].mean()
        return first

    def _integrated_out(self) -> tuple[Floats, Floats]:
        initial = self.catalogue.initial
        table = self.catalogue.table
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
        return Dynamics(rates, matrix_of, process_noise, *initial, self.catalogue.sensors)

    def predict(self, thetas: Floats) -> Floats:
        """Return what the sensors would read without noise, (draws, rows, sensors)."""
        states = self.simulation.states(thetas)
        if len(self.catalogue.sensors) < states.shape[2]:
            states = states.take(self.catalogue.sensors, axis=2)
        if len(shifted := np.flatnonzero((self.offset_slots >= 0).any(axis=0))):
            states[:, :, shifted] += pick(thetas, self.offset_slots[:, shifted])
        return states

    def fit(self, theta: Floats) -> Fit:
        """Set the prediction at theta beside the readings."""
        sensors = self.catalogue.sensors
        relaxation = np.zeros((len(self.observed) - 1, len(sensors)))
        if self.catalogue.likelihood.needs_process_noise:
            relaxation = self.simulation.relaxation(theta)[:, sensors]
        dynamics = None
        if self.catalogue.likelihood.needs_dynamics:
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
