"""The readings of one window, arranged for a model."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from attrs import Factory, evolve, field, frozen

from seqcal.core.likelihoods import MIXING_TIME
from seqcal.util.arrays import Bools, Floats

# The mixing error grows with the excess. Were that not smoothed, a reading that is low by chance
# would get a smaller error, and so pull the fit down.
_SMOOTHING = 2.5 * MIXING_TIME
_DENSE = 300.0  # seconds between readings, beyond which they are taken to be averages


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
