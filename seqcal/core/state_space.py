"""A window's model one step at a time, for filters."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from seqcal.util.arrays import Bools, Floats

if TYPE_CHECKING:
    from seqcal.posterior.window_posterior import WindowPosterior


class StateSpace:
    """The states are the model's outputs; `theta[initial_slots]` is the state at a step's start.

    Every window of a filter's run has the same entries of theta.

    Attributes
    ----------
    times : (rows,)
        Seconds.
    inputs : (rows, inputs)
        Each row holds until the next.
    observed : (rows, sensors)
        NaN where missing.
    sensors : (sensors,)
        The state that each sensor reads.
    initial_slots : (states,)
    noise_slots, offset_slots : (sensors,)
        Entries of theta, or -1.
    known_variance : (sensors,)
        A reading's variance is this plus the square of its entry in `noise_slots`.
    prior_mean, prior_sd : (size,)
        Of the normal that has each prior's median and the width of its central 68% interval.
    anchored : (size,)
        Marks the states whose prior is made from the first reading, and so must not be added to it.
    jump_interval : (size,)
        Typical seconds between an entry's jumps; infinite for one that is constant.
    drift : (size,)
        How far an entry wanders in a day.
    """

    def __init__(self, posterior: "WindowPosterior") -> None:
        catalogue, window = posterior.catalogue, posterior.window
        parameters = [catalogue.parameters[p] for p in posterior.layout.owner]
        self._model, self._slots = catalogue.model, posterior.simulation.slots[[0, 0]]
        self.times, self.observed = window.times, posterior.observed
        columns = [window.inputs[name] for name in self._model.inputs]
        self.inputs: Floats = np.reshape(columns, (len(columns), len(self.times))).T
        self.sensors, self.initial_slots = catalogue.sensors, posterior.initial_slots
        self.noise_slots, self.offset_slots = posterior.noise_slots, posterior.offset_slots[0]
        self.known_variance = posterior.known_variance
        table = posterior.table
        self.prior_mean = table.median
        self.prior_sd = table.spread / np.where(table.anchored, 1.0, ndtri(0.84))
        self.anchored: Bools = np.isin(np.arange(posterior.size), posterior.anchors)
        self.jump_interval = np.array([p.jumps.every if p.jumps else np.inf for p in parameters])
        self.drift = np.array([p.drift for p in parameters])

    def step(
        self, thetas: Floats, start: float, end: float, inputs: Floats
    ) -> tuple[Floats, Floats]:
        """Move (points, size) values of theta from time `start` to `end`.

        `inputs` is a row of `self.inputs`, or of an earlier window's. Return the (points, states)
        states, and the (states, size) Jacobian at the first point.
        """
        held = {name: np.full(2, x) for name, x in zip(self._model.inputs, inputs, strict=True)}
        simulation = self._model.bind(np.array([start, end]), held, self._slots)
        return simulation.states(thetas)[:, 1], simulation.final_jacobian(thetas[0])
