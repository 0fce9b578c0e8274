"""The posterior of a whole log, with the timing of its inputs chosen by the readings."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from attrs import evolve

from seqcal.core.kalman import Kalman
from seqcal.core.priors import Prior
from seqcal.greybox.model_log import ModelLog
from seqcal.inference.local_mode import Mode, find_local_mode
from seqcal.inference.mode_search import feasible_start
from seqcal.kernels.kalman_memory import Filter
from seqcal.posterior.compiled_kalman import CompiledKalman
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import WindowPosterior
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


class LogPosterior(WindowPosterior):
    """Every parameter is constant, and the initial states are integrated out."""

    def __init__(self, catalogue: Catalogue, window: Window, guess: Floats | None = None) -> None:
        layout = catalogue.layout(len(window.times), initial=False)
        super().__init__(catalogue, window, layout, guess=guess)
        self._mode: Mode | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.catalogue, self.window, self.initial)

    def over(self, window: Window) -> Self:
        """Pose the same unknowns on other rows."""
        return type(self)(self.catalogue, window)

    @cached_property
    def is_noise(self) -> Bools:
        """Marks the entries of theta that are scales of error."""
        return np.asarray(self.catalogue.is_scale[self.layout.owner])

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


def pose(log: ModelLog, priors: Mapping[str, Prior]) -> tuple[LogPosterior, str]:
    """Return the posterior, with its mode as the first guess, and the name of its timing.

    Loggers differ: a value may hold from its time on, be a mean around it, or sum up the time
    before it. The wrong reading shifts every cause against its effect.
    """
    catalogue = Catalogue(log.model, Kalman(), priors)
    names = list(TIMINGS) if log.has_regular_inputs else ["held"]
    posteriors = [LogPosterior(catalogue, log.window(TIMINGS[name])) for name in names]
    heights = np.array(thread_map(lambda each: each.log_density(each.mode.theta), posteriors))
    heights[0] += _CLEARLY_BETTER
    chosen = posteriors[best := int(heights.argmax())]
    chosen.initial = chosen.mode.theta
    return chosen, names[best]
