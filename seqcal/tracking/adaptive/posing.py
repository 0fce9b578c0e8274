"""Settle on a window's pattern of jumps: linearise, search the patterns, refit, and repeat."""

import numpy as np
from attrs import frozen

from seqcal.core.problem import LARGEST_DENSE
from seqcal.inference.local_mode import Mode, find_local_mode
from seqcal.inference.mode_search import feasible_start, find_modes
from seqcal.kernels.events import FREE, KEPT, ZERO
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import Background, WindowPosterior
from seqcal.tracking.adaptive.jump_prior import Grid, JumpPrior
from seqcal.tracking.adaptive.learning import remembered_scales
from seqcal.tracking.adaptive.linear import Block, Linearisation
from seqcal.tracking.adaptive.memory import Memory
from seqcal.tracking.adaptive.patterns import Patterns
from seqcal.tracking.adaptive.sketch import Sketch, first_sketch
from seqcal.util.arrays import Bools, Ints

_ROUNDS = 5
_WORTH_REFITTING = 1.0  # in log probability
_CELLS, _CELLS_IF_LARGE = 40, 14
_SPARSE = 600.0  # seconds between readings, beyond which a step looks like a ramp
_LATEST = 10  # steps after which a remembered state is of no use


@frozen(eq=False)
class Posed:
    """A window linearised at the mode of its best pattern, with samples of the other patterns."""

    line: Linearisation
    patterns: list[Patterns]
    grid: Grid
    sketch: Sketch
    memory: Memory


class Poser:
    """One window, given the memory that it starts from and the last window's sketch."""

    def __init__(
        self,
        catalogue: Catalogue,
        blocks: list[Block],
        prior: JumpPrior,
        scales: Ints,
        window: Window,
        memory: Memory,
        last: Sketch | None,
    ) -> None:
        self.catalogue, self.blocks, self.prior, self.scales = catalogue, blocks, prior, scales
        self.window, self.memory, self.last, times = window, memory, last, window.times
        self.grid = Grid.over(times, _CELLS if len(blocks) == 1 else _CELLS_IF_LARGE)
        step = float(np.median(np.diff(times)))
        self.kept: Bools = np.isin(catalogue.jumping, memory.parameters)
        self.held = self._stirred(step)
        self.first = prior.first(self.kept, memory.empty, times[0] - memory.seen, step)
        resting = np.where(self.kept, KEPT, ZERO)[self.held, None]
        self.first[self.held] = np.where(np.arange(4) == resting, 0, -np.inf)
        late = (times[0] - memory.end) / step
        states = enumerate(memory.states.T if late < _LATEST else ())
        self._states = {i: (mean, sd * np.sqrt(late)) for i, (mean, sd) in states if sd > 0}
        everywhere = self.grid.spread(np.full((len(self.kept), len(self.grid.rows)), FREE))
        layout = catalogue.layout(len(times), everywhere, self.kept)
        self._fine = WindowPosterior(catalogue, window, layout, Background(anchor=False))

    def _stirred(self, step: float) -> Bools:
        """Mark the offsets of sensors on which a recalibration could not be told from people."""
        catalogue, usual = self.catalogue, self.catalogue.table.median
        if self.last is not None:
            usual = np.where(np.isnan(self.last.values), usual, self.last.values)
        mixing = usual[catalogue.mixing] * self.window.excess.max(axis=0)
        stirred = (
            (catalogue.mixing >= 0) & (catalogue.noise >= 0) & (mixing > 2 * usual[catalogue.noise])
        )
        return np.isin(catalogue.jumping, catalogue.offset[stirred | (step > _SPARSE)])

    def _posterior(self, sketch: Sketch) -> WindowPosterior:
        catalogue, grid = self.catalogue, self.grid
        layout = catalogue.layout(len(grid.times), grid.spread(sketch.events), self.kept)
        guess = sketch.values[layout.owner]
        c, cell = np.nonzero(sketch.events == FREE)
        guess[layout.slots[grid.rows[cell], catalogue.jumping[c]]] = sketch.levels[c, cell]
        entry = np.searchsorted(layout.owner, np.arange(len(catalogue.parameters)))
        carried = self.memory.carried(remembered_scales(catalogue), entry, self.scales)
        background = Background(carried, anchor=False, states=self._states)
        return WindowPosterior(catalogue, self.window, layout, background, guess)

    def _search(
        self, line: Linearisation, events: Ints, rng: np.random.Generator
    ) -> list[Patterns]:
        def search(task: tuple[Block, np.random.Generator]) -> Patterns:
            block, rng = task
            state = (self.first, self.kept, self.held, events)
            patterns = Patterns(block, line.reduce(block), self.prior, self.grid, *state)
            patterns.search(rng)
            return patterns

        tasks = zip(self.blocks, rng.spawn(len(self.blocks)), strict=True)
        return line.posterior.parallel_map(search, tasks)

    def settle(self, sweeps: int, rng: np.random.Generator) -> Posed:
        """Find the most probable pattern and its mode, then sample the patterns around it."""
        catalogue, grid = self.catalogue, self.grid
        sketch = first_sketch(catalogue, self.prior, grid, self.first, self.held, self.last)
        posterior = self._posterior(sketch)
        theta, sd = feasible_start(posterior, posterior.initial, rng), 0.1 * posterior.scale
        if self.last is None:
            mode = find_modes(posterior, rng)[0]
            # Noise that has grown to explain a missed jump would hide that jump from the search.
            scales = catalogue.is_scale[posterior.layout.owner]
            theta, sd = np.where(scales, theta, mode.theta), mode.sd
        fitted: list[Ints] = []
        while True:
            line = Linearisation(posterior, theta, sd, self._fine, grid.rows)
            found = self._search(line, sketch.events, rng)
            better = Sketch.of(posterior, theta, grid, sketch.events)
            for patterns in found:
                if patterns.gain > _WORTH_REFITTING or not fitted:
                    better.events[patterns.block.channels] = patterns.events[-1]
                    better.levels[patterns.block.channels] = patterns.paths[-1]
            if len(fitted) == _ROUNDS or any((better.events == old).all() for old in fitted):
                break
            del line, found, patterns  # in a large building, they are most of the memory
            sketch, posterior = better, self._posterior(better)
            mode = _refit(posterior, rng, first=not fitted)
            theta, sd = mode.theta, mode.sd
            fitted.append(sketch.events)
        posterior.initial = theta
        tasks = zip(found, rng.spawn(len(found)), strict=True)
        posterior.parallel_map(lambda task: task[0].sample(task[1], sweeps), tasks)
        sketch = Sketch.of(posterior, theta, grid, sketch.events)
        return Posed(line, found, grid, sketch, self.memory)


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
