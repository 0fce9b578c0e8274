"""A window's model one step at a time, for filters."""

import math

import numpy as np
from attrs import define

from seqcal.core.model import ForwardModel
from seqcal.util.arrays import Bools, Floats, Ints, as_floats
from seqcal.util.errors import InputError


@define(eq=False, kw_only=True, repr=False, slots=False)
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

    times: Floats
    inputs: Floats
    observed: Floats
    sensors: Ints
    initial_slots: Ints
    noise_slots: Ints
    offset_slots: Ints
    known_variance: Floats
    prior_mean: Floats
    prior_sd: Floats
    anchored: Bools
    jump_interval: Floats
    drift: Floats
    _model: ForwardModel
    _slots: Ints  # the entry of theta that each of the model's parameters takes

    def step(
        self, thetas: Floats, start: float, end: float, inputs: Floats
    ) -> tuple[Floats, Floats]:
        """Move (points, size) values of theta from time `start` to `end`.

        `inputs` is a row of `self.inputs`, or of an earlier window's. Return the (points, states)
        states, and the (states, size) Jacobian at the first point.
        """
        thetas = as_floats(thetas)
        size = len(self.prior_mean)
        names = self._model.inputs
        if thetas.ndim != 2 or thetas.shape[1] != size or not len(thetas):
            raise InputError(
                f"`thetas` must have shape (points, {size}), not {thetas.shape}: each row is a "
                "whole theta, with the states at `initial_slots`"
            )
        if np.shape(inputs) != (len(names),):
            raise InputError(f"`inputs` must have shape ({len(names)},), not {np.shape(inputs)}")
        if not -math.inf < start <= end < math.inf:
            raise InputError(f"a step must go forwards in time, not from {start} to {end}")
        held = {name: np.full(2, value) for name, value in zip(names, inputs, strict=True)}
        times = np.array([start, end], dtype=float)
        simulation = self._model.bind(times, held, np.tile(self._slots, (2, 1)))
        return simulation.states(thetas)[:, 1], simulation.final_jacobian(thetas[0])
