"""The prior over where parameters jump in a window, and where they may go after it."""

import numpy as np
from attrs import frozen

from seqcal.core.model import RATE_SHAPE
from seqcal.core.priors import normal_like, normal_log_mass
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.kernels.events import FREE, KEPT, STAY, ZERO
from seqcal.util.arrays import Bools, Floats, Ints

_FINE_CELLS = 2
_UNSEEN_STEPS = 5  # a jump this late in the last window may have gone unnoticed there


class JumpPrior:
    """One entry for each channel, which is a parameter that may jump."""

    def __init__(self, space: ParameterSpace) -> None:
        self.parameters = [space.parameters[p] for p in space.jumping]
        jumps = [parameter.jumps for parameter in self.parameters if parameter.jumps]
        self.every = np.array([j.every for j in jumps])
        self.carried: Bools = np.array([j.carried for j in jumps], dtype=bool)
        self.passing: Bools = np.array([j.passing for j in jumps], dtype=bool)
        self.optional = space.optional[space.jumping]
        normals = [normal_like(parameter.prior) for parameter in self.parameters]
        table = np.array([(n.mean, n.sd, n.lower, n.upper) for n in normals]).reshape(-1, 4)
        self.mean, self.sd, self.lower, self.upper = table.T
        # A level can only be zero if its prior allows that.
        self.zero = np.array([j.zero for j in jumps]) * ((self.lower <= 0) & (self.upper >= 0))
        masses = [normal_log_mass((a - m) / s, (b - m) / s) for m, s, a, b in table]
        self.log_constant = -np.log(self.sd) - 0.5 * (self.mean / self.sd) ** 2 - np.array(masses)

    def first(self, kept: Bools, empty: Floats, since: Floats, step: float) -> Floats:
        """Return the (channels, 4) log probability of each kind of event in the first cell.

        `empty` is the probability that each was zero when last seen, `since` seconds ago.
        """
        stayed = np.exp(-(since + _UNSEEN_STEPS * step) / self.every)
        chance = np.zeros((len(kept), 4))
        chance[:, KEPT] = kept * stayed
        remembered = np.where(np.isnan(empty), self.zero, empty)
        chance[:, ZERO] = (self.zero > 0) * (self.zero + stayed * (remembered - self.zero)) * ~kept
        resting = self.carried & self.optional & ~kept
        chance[resting, ZERO] = np.where(np.isfinite(since), stayed, 1.0)[resting]
        chance[:, FREE] = np.maximum(1 - chance.sum(axis=1), 0)
        with np.errstate(divide="ignore"):
            return np.log(chance)

    def futures(
        self, now: Floats, jumps: Floats, span: float, times: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw (draws, channels, rows) paths from `now`, given `jumps` in `span` seconds."""
        rates = (RATE_SHAPE + jumps) / (RATE_SHAPE * self.every + span)
        paths, steps = np.repeat(now[:, :, None], len(times), axis=2), np.diff(times)
        for c, parameter in enumerate(self.parameters):
            chance = -np.expm1(-rates[c] * steps)[:, None]
            rows, draws = np.nonzero(rng.random((len(steps), len(now))) < chance)
            levels = parameter.prior.quantile(rng.uniform(1e-3, 1 - 1e-3, len(rows)))
            empties = rng.random(len(rows)) < self.zero[c]
            for row, draw, level, empty in zip(rows, draws, levels, empties, strict=True):
                paths[draw, c, row:] = 0.0 if empty and paths[draw, c, row] else level
        return paths


@frozen(eq=False)
class Grid:
    """The rows of a window at which jumps may fall. A cell runs from one of them to the next."""

    times: Floats
    rows: Ints

    @classmethod
    def over(cls, times: Floats, most: int) -> "Grid":
        """The last cells are single steps, or the latest jumps would look early and small."""
        steps = len(times) - 1
        if steps <= most:
            return cls(times, np.arange(steps))
        coarse = steps - _FINE_CELLS
        wanted = np.linspace(0, coarse, most - _FINE_CELLS, endpoint=False)
        return cls(times, np.append(np.round(wanted).astype(np.int64), np.arange(coarse, steps)))

    @property
    def starts(self) -> Floats:
        return self.times[self.rows]

    @property
    def lengths(self) -> Floats:
        return np.diff(self.starts, append=self.times[-1])

    def spread(self, events: Ints) -> Ints:
        """Turn events by cell into events by row."""
        by_row = np.full((len(events), len(self.times)), STAY)
        by_row[:, self.rows] = events
        return by_row
