"""The posterior of a whole log, with the timing of its inputs chosen by the readings."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from attrs import evolve

from seqcal.core.inference.modes import Mode, feasible_start, find_local_mode
from seqcal.core.likelihoods import Kalman
from seqcal.core.priors import Prior
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.posterior.compiled import CompiledKalman
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.kernels.kalman import Filter
from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError
from seqcal.util.threads import thread_map

# How far towards its next value an input lies between two readings.
TIMINGS = {"held": 0.0, "between": 0.5, "before": 1.0}
_CLEARLY_BETTER = 5.0  # in log density, for inputs not to be held as the building file says


class Innovations(NamedTuple):
    """Each (rows, sensors): a reading less what was expected just before it, and the sd of that."""

    errors: Floats
    sd: Floats

    @property
    def standardised(self) -> Floats:
        return self.errors / self.sd


class BatchPosterior(WindowPosterior):
    """Every parameter is constant, and the initial states are integrated out."""

    def __init__(self, space: ParameterSpace, window: Window, guess: Floats | None = None) -> None:
        layout = space.layout(len(window.times), initial=False)
        super().__init__(space, window, layout, guess=guess)
        self._mode: Mode | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.space, self.window, self.initial)

    def over(self, window: Window) -> Self:
        """Build the posterior of the same parameters on other rows."""
        return type(self)(self.space, window)

    @cached_property
    def is_noise(self) -> Bools:
        """Marks the entries of theta that are scales of error."""
        return np.asarray(self.space.is_scale[self.layout.owner])

    @property
    def mode(self) -> Mode:
        """The maximum that lies uphill from the first guess."""
        if self._mode is None:  # `cached_property` would let one thread search at a time
            start = feasible_start(self, self.initial, np.random.default_rng(0))
            self._mode = find_local_mode(self, start)
        return self._mode

    def filtered(self, theta: Floats) -> Filter:
        """Run the filter. This thread's next call overwrites the result."""
        found = cast(CompiledKalman, self.packed).filtered(theta)
        if found is None:
            raise InputError("the model gives no finite states; check its priors and the units")
        return found

    def innovations(self, theta: Floats) -> Innovations:
        f = self.filtered(theta)
        precision = f.precision[f.owner]
        return Innovations(f.innovation.copy(), np.where(precision > 0, precision, np.nan) ** -0.5)

    def with_readings(self, kept: Bools) -> Self:
        """Leave out the readings of the other rows."""
        readings = np.where(kept[:, None], self.window.readings, np.nan)
        return self.over(evolve(self.window, readings=readings))


def choose_input_timing(log: ModelData, priors: Mapping[str, Prior]) -> tuple[BatchPosterior, str]:
    """Return the posterior, with its mode as the first guess, and the name of its timing.

    Loggers differ: a value may hold from its time on, be a mean around it, or sum up the time
    before it. The wrong reading shifts every cause against its effect.
    """
    space = ParameterSpace(log.model, Kalman(), priors)
    names = list(TIMINGS) if log.has_regular_inputs else ["held"]
    posteriors = [BatchPosterior(space, log.window(TIMINGS[name])) for name in names]
    heights = np.array(thread_map(lambda each: each.log_density(each.mode.theta), posteriors))
    heights[0] += _CLEARLY_BETTER
    chosen = posteriors[best := int(heights.argmax())]
    chosen.initial = chosen.mode.theta
    return chosen, names[best]
