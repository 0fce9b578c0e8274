"""A pattern of jumps with values to start from, and how it passes to the next window."""

from typing import Self

import numpy as np
from attrs import frozen

from seqcal.kernels.events import FREE, KEPT, STAY, ZERO
from seqcal.posterior.observation_model import pick
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.tracking.adaptive.jump_prior import Grid, JumpPrior
from seqcal.util.arrays import Bools, Floats, Ints


@frozen(eq=False)
class Sketch:
    """NaN, in `levels` or `values`, means no guess.

    Attributes
    ----------
    starts : (cells,)
        Seconds.
    events, levels : (channels, cells)
    values : (parameters,)
        Of what does not jump, and of kept levels.
    """

    starts: Floats
    events: Ints
    levels: Floats
    values: Floats

    @classmethod
    def of(cls, posterior: WindowPosterior, theta: Floats, grid: Grid, events: Ints) -> Self:
        """Describe a point of a posterior."""
        layout, catalogue = posterior.layout, posterior.catalogue
        values = np.full(len(catalogue.parameters), np.nan)
        values[layout.owner[::-1]] = theta[::-1]  # each parameter's first entry
        levels = pick(theta, layout.slots[grid.rows][:, catalogue.jumping].T)
        return cls(grid.starts, events.copy(), levels, values)


def first_sketch(
    catalogue: Catalogue,
    prior: JumpPrior,
    grid: Grid,
    first: Floats,
    held: Bools,
    last: Sketch | None,
) -> Sketch:
    """Go on from the last window's pattern, as far as the two overlap and `first` allows."""
    events = np.full((len(first), len(grid.rows)), STAY)
    levels, values = np.full(events.shape, np.nan), np.full(len(catalogue.parameters), np.nan)
    events[:, 0] = np.where(first[:, KEPT] > -np.inf, KEPT, np.where(prior.optional, ZERO, FREE))
    if last is not None:
        cell = np.maximum(np.searchsorted(last.starts, grid.starts, side="right") - 1, 0)
        segment, levels = (last.events != STAY).cumsum(axis=1)[:, cell], last.levels[:, cell]
        kinds = np.where(levels == 0, ZERO, FREE)
        # A short stay can fall between two cells, and zero cannot jump to zero.
        jumps = (np.diff(segment) > 0) & ((kinds[:, 1:] == FREE) | (kinds[:, :-1] == FREE))
        events[:, 1:] = np.where(jumps, kinds[:, 1:], STAY)
        events[:, 0] = np.where(prior.carried, events[:, 0], kinds[:, 0])
        values = last.values.copy()
        values[catalogue.jumping] = np.where(levels[:, 0] == 0, np.nan, levels[:, 0])
        values[catalogue.initial[catalogue.initial >= 0]] = np.nan
        # Process noise that is too large at the outset would hide a new jump.
        process = catalogue.process_noise[catalogue.process_noise >= 0]
        values[process] = np.sqrt(values[process] * catalogue.table.median[process])
    reset = held | (first[np.arange(len(first)), events[:, 0]] == -np.inf)
    reset |= ((events == ZERO) & (prior.zero == 0)[:, None])[:, 1:].any(axis=1)
    events[reset] = STAY
    events[reset, 0] = first[reset].argmax(axis=1)
    return Sketch(grid.starts, events, levels, values)
