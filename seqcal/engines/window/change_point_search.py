"""Find a window's most probable change points: linearise, search, refit, and repeat."""

from typing import Self

import numpy as np
from attrs import frozen

from seqcal.core.inference.modes import Mode, feasible_start, find_local_mode, find_modes
from seqcal.core.problem import LARGEST_DENSE
from seqcal.engines.posterior.observations import Window, pick
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import Background, WindowPosterior
from seqcal.engines.window.arrival_cost import ArrivalCost, remembered_scales
from seqcal.engines.window.change_points import ChangePointPosterior
from seqcal.engines.window.jump_prior import Grid, JumpPrior
from seqcal.engines.window.linearisation import Block, Linearisation
from seqcal.kernels.events import FREE, KEPT, STAY, ZERO
from seqcal.util.arrays import Bools, Floats, Ints

_ROUNDS = 5
_WORTH_REFITTING = 1.0  # in log probability
_FAR_BETTER = 10.0  # likewise
_CELLS, _CELLS_IF_LARGE = 40, 14
_SPARSE = 600.0  # seconds between readings, beyond which a step looks like a ramp
_LATEST = 10  # steps after which a remembered state is of no use


@frozen(eq=False)
class WarmStart:
    """A pattern of jumps, with values to start a search from. NaN means no guess.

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
        layout, space = posterior.layout, posterior.space
        values = np.full(len(space.parameters), np.nan)
        values[layout.owner[::-1]] = theta[::-1]  # each parameter's first entry
        levels = pick(theta, layout.slots[grid.rows][:, space.jumping].T)
        return cls(grid.starts, events.copy(), levels, values)


def next_warm_start(
    space: ParameterSpace,
    prior: JumpPrior,
    grid: Grid,
    first: Floats,
    held: Bools,
    last: WarmStart | None,
) -> WarmStart:
    """Go on from the last window's pattern, as far as the two overlap and `first` allows."""
    events = np.full((len(first), len(grid.rows)), STAY)
    levels, values = np.full(events.shape, np.nan), np.full(len(space.parameters), np.nan)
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
        values[space.jumping] = np.where(levels[:, 0] == 0, np.nan, levels[:, 0])
        values[space.initial[space.initial >= 0]] = np.nan
        # Process noise that is too large at the outset would hide a new jump.
        process = space.process_noise[space.process_noise >= 0]
        values[process] = np.sqrt(values[process] * space.table.median[process])
    reset = held | (first[np.arange(len(first)), events[:, 0]] == -np.inf)
    reset |= ((events == ZERO) & (prior.zero == 0)[:, None])[:, 1:].any(axis=1)
    events[reset] = STAY
    events[reset, 0] = first[reset].argmax(axis=1)
    return WarmStart(grid.starts, events, levels, values)


@frozen(eq=False)
class SearchOutcome:
    """A window linearised at the mode of its best pattern, with samples of the other patterns.

    The search `ran_out` if it had to stop while it was still finding far better patterns.
    """

    linearisation: Linearisation
    patterns: list[ChangePointPosterior]
    grid: Grid
    warm_start: WarmStart
    memory: ArrivalCost
    ran_out: bool


class ChangePointSearch:
    """One window, given its arrival cost and the previous window's warm start."""

    def __init__(
        self,
        space: ParameterSpace,
        blocks: list[Block],
        prior: JumpPrior,
        scales: Ints,
        window: Window,
        memory: ArrivalCost,
        last: WarmStart | None,
    ) -> None:
        self.space, self.blocks, self.prior, self.scales = space, blocks, prior, scales
        self.window, self.memory, self.last, times = window, memory, last, window.times
        self.grid = Grid.over(times, _CELLS if len(blocks) == 1 else _CELLS_IF_LARGE)
        step = float(np.median(np.diff(times)))
        self.kept: Bools = np.isin(space.jumping, memory.parameters)
        self.held = self._unidentified_offsets(step)
        self.first = prior.first(self.kept, memory.empty, times[0] - memory.seen, step)
        resting = np.where(self.kept, KEPT, ZERO)[self.held, None]
        self.first[self.held] = np.where(np.arange(4) == resting, 0, -np.inf)
        late = (times[0] - memory.end) / step
        states = enumerate(memory.states.T if late < _LATEST else ())
        self._states = {i: (mean, sd * np.sqrt(late)) for i, (mean, sd) in states if sd > 0}
        everywhere = self.grid.spread(np.full((len(self.kept), len(self.grid.rows)), FREE))
        layout = space.layout(len(times), everywhere, self.kept)
        self._fine = WindowPosterior(space, window, layout, Background(anchor=False))

    def _unidentified_offsets(self, step: float) -> Bools:
        """Mark the offsets of sensors on which a recalibration could not be told from people."""
        space, usual = self.space, self.space.table.median
        if self.last is not None:
            usual = np.where(np.isnan(self.last.values), usual, self.last.values)
        mixing = usual[space.mixing] * self.window.excess.max(axis=0)
        poorly_mixed = (space.mixing >= 0) & (space.noise >= 0) & (mixing > 2 * usual[space.noise])
        return np.isin(space.jumping, space.offset[poorly_mixed | (step > _SPARSE)])

    def _posterior(self, warm_start: WarmStart) -> WindowPosterior:
        space, grid = self.space, self.grid
        layout = space.layout(len(grid.times), grid.spread(warm_start.events), self.kept)
        guess = warm_start.values[layout.owner]
        c, cell = np.nonzero(warm_start.events == FREE)
        guess[layout.slots[grid.rows[cell], space.jumping[c]]] = warm_start.levels[c, cell]
        entry = np.searchsorted(layout.owner, np.arange(len(space.parameters)))
        carried = self.memory.carried(remembered_scales(space), entry, self.scales)
        background = Background(carried, anchor=False, states=self._states)
        return WindowPosterior(space, self.window, layout, background, guess)

    def _search(
        self, linearisation: Linearisation, events: Ints, rng: np.random.Generator
    ) -> list[ChangePointPosterior]:
        def search(task: tuple[Block, np.random.Generator]) -> ChangePointPosterior:
            block, rng = task
            state = (self.first, self.kept, self.held, events)
            patterns = ChangePointPosterior(
                block, linearisation.reduce(block), self.prior, self.grid, *state
            )
            patterns.search(rng)
            return patterns

        tasks = zip(self.blocks, rng.spawn(len(self.blocks)), strict=True)
        return linearisation.posterior.parallel_map(search, tasks)

    def run(self, sweeps: int, rng: np.random.Generator) -> SearchOutcome:
        """Find the most probable pattern and its mode, then sample the patterns around it."""
        space, grid = self.space, self.grid
        warm_start = next_warm_start(space, self.prior, grid, self.first, self.held, self.last)
        posterior = self._posterior(warm_start)
        theta, sd = feasible_start(posterior, posterior.initial, rng), 0.1 * posterior.scale
        if self.last is None:
            mode = find_modes(posterior, rng)[0]
            # Noise that has grown to explain a missed jump would hide that jump from the search.
            scales = space.is_scale[posterior.layout.owner]
            theta, sd = np.where(scales, theta, mode.theta), mode.sd
        fitted: list[Ints] = []
        while True:
            linearisation = Linearisation(posterior, theta, sd, self._fine, grid.rows)
            found = self._search(linearisation, warm_start.events, rng)
            better = WarmStart.of(posterior, theta, grid, warm_start.events)
            for patterns in found:
                if patterns.gain > _WORTH_REFITTING or not fitted:
                    better.events[patterns.block.channels] = patterns.events[-1]
                    better.levels[patterns.block.channels] = patterns.paths[-1]
            is_repeated = any((better.events == old).all() for old in fitted)
            if is_repeated or len(fitted) == _ROUNDS:
                break
            del linearisation, found, patterns  # in a large building, they are most of the memory
            warm_start, posterior = better, self._posterior(better)
            mode = _refit(posterior, rng, first=not fitted)
            theta, sd = mode.theta, mode.sd
            fitted.append(warm_start.events)
        posterior.initial = theta
        tasks = zip(found, rng.spawn(len(found)), strict=True)
        posterior.parallel_map(lambda task: task[0].sample(task[1], sweeps), tasks)
        warm_start = WarmStart.of(posterior, theta, grid, warm_start.events)
        ran_out = not is_repeated and any(patterns.gain > _FAR_BETTER for patterns in found)
        return SearchOutcome(linearisation, found, grid, warm_start, self.memory, ran_out)


def _refit(posterior: WindowPosterior, rng: np.random.Generator, *, first: bool) -> Mode:
    """Climb to the mode, trying other directions for any flow that is new."""
    starts = posterior.layout.start[posterior.directed]
    small = posterior.size <= LARGEST_DENSE
    if small and (starts >= (0 if first else 1)).any():
        modes = posterior.found_modes = find_modes(posterior, rng)
        return modes[0]
    mode = find_local_mode(posterior, feasible_start(posterior, posterior.initial, rng))
    if mode.settled and not (small or len(starts)):  # the sampler would try no other start
        posterior.found_modes = [mode]
    return mode
