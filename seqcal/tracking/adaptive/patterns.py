"""The posterior over one block's patterns of jumps."""

from functools import cached_property

import numpy as np
from attrs import evolve

from seqcal.kernels.events import STAY
from seqcal.tracking.adaptive.evidence import MOST_LEVELS, RATE_SHAPE, Channels, Levels
from seqcal.tracking.adaptive.jump_prior import Grid, JumpPrior
from seqcal.tracking.adaptive.linear import Block, Reduced
from seqcal.tracking.adaptive.moves import UNIFORMS, Search, sweep
from seqcal.util.arrays import Bools, Floats, Ints

_MOVES = 120  # for each zone in a sweep
_BURN_IN, _POLISH = 30, 8


class Patterns:
    """Samples of a block's events. Arrays over samples end with the most probable pattern.

    Attributes
    ----------
    events : (samples + 1, channels, cells)
    steps : (samples + 1, channels * (cells + 2))
        The mean of the columns' coefficients, given each pattern.
    end_sd : (samples + 1, channels)
        The standard deviation of the last level.
    gain
        How much higher the best pattern's log probability is than that of the first guess.
    """

    def __init__(
        self,
        block: Block,
        reduced: Reduced,
        prior: JumpPrior,
        grid: Grid,
        first: Floats,
        kept: Bools,
        held: Bools,
        guess: Ints,
    ) -> None:
        self.block, self.reduced, chosen = block, reduced, block.channels
        count, cells, every = len(chosen), len(grid.rows), prior.every[chosen]
        channels = Channels(
            count=count,
            cells=cells,
            gram=reduced.gram,
            pull=reduced.pull,
            kept=kept[chosen],
            first=first[chosen],
            zero=prior.zero[chosen],
            log_rate=np.where(
                held[chosen], -np.inf, -np.log(RATE_SHAPE * every + grid.lengths.sum())
            ),
            log_length=np.log(grid.lengths),
            mean=prior.mean[chosen],
            precision=prior.sd[chosen] ** -2.0,
            lower=prior.lower[chosen],
            upper=prior.upper[chosen],
            log_constant=prior.log_constant[chosen],
        )
        vectors = ("plus", "minus", "channel", "solved", "mean", "variance")
        levels = Levels(
            **{name: np.zeros(MOST_LEVELS) for name in vectors},
            **{name: np.empty(MOST_LEVELS**2) for name in ("root", "inverse")},
        )
        weights = np.split(every**-0.5, block.groups[1:-1])
        widest = np.diff(block.groups).max(initial=0) * (cells + 2)
        self._search = Search(
            channels=channels,
            levels=levels,
            groups=len(block.groups) - 1,
            group_start=block.groups,
            favour=np.concatenate([w.cumsum() / w.sum() for w in weights]),
            events=guess[chosen],
            saved=np.zeros(2 * cells),
            prior=np.zeros(count),
            known=np.empty((2 * widest + 1) * MOST_LEVELS),
            uniforms=np.zeros(_MOVES * UNIFORMS),
        )
        self._spread = np.zeros_like(reduced.gram)

    def _run(
        self, rng: np.random.Generator, sweeps: int, moves: int = _MOVES, *, greedy: bool = False
    ) -> tuple[Ints, Floats, Floats, Floats]:
        count, cells = self._search.events.shape
        events, steps = (
            np.zeros((sweeps, count, cells), np.int64),
            np.zeros((sweeps, count * (cells + 2))),
        )
        end_sd, scores = np.zeros((sweeps, count)), np.zeros(sweeps)
        sweep(self._search, rng, moves, greedy, events, steps, end_sd, scores, self._spread)
        return events, steps, end_sd, scores

    def search(self, rng: np.random.Generator) -> None:
        """Find the most probable pattern."""
        self._guess = self._run(rng, 1, 0)
        events, _, _, scores = self._run(rng, _BURN_IN)
        better = scores.max() > self._guess[3][0]
        self._search.events[:] = events[scores.argmax()] if better else self._guess[0][0]
        events, steps, end_sd, scores = self._run(rng, _POLISH, greedy=True)
        self.events, self.steps, self.end_sd = events[-1:], steps[-1:], end_sd[-1:]
        self.gain = float(scores[-1] - self._guess[3][0])

    def sample(self, rng: np.random.Generator, sweeps: int) -> None:
        """Draw patterns. The first guess counts as the most probable: the sampler is given it."""
        self._spread[:] = 0
        drawn = self._run(rng, sweeps)
        self.events, self.steps, self.end_sd, _ = (
            np.concatenate(pair) for pair in zip(drawn, self._guess, strict=True)
        )
        del self._search
        self.reduced = evolve(self.reduced, gram=np.zeros((0, 0)))  # which only the search reads

    @property
    def paths(self) -> Floats:
        """The mean level in each cell, (samples + 1, channels, cells)."""
        steps = self.steps.reshape(*self.events.shape[:2], self.events.shape[2] + 2)
        return np.asarray(steps[..., :-2].cumsum(axis=2) + steps[..., -1:])

    @cached_property
    def last(self) -> tuple[Ints, Ints]:
        """The cell and the kind of each channel's last event, (samples + 1, channels) each."""
        cell = ((self.events != STAY) * np.arange(self.events.shape[2])).max(axis=2)
        return cell, np.take_along_axis(self.events, cell[..., None], axis=2)[..., 0]

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the mean and covariance, over all patterns, of (outputs, columns) combinations."""
        values = self.steps[:-1] @ weights.T
        mean, count = values.mean(axis=0), len(values)
        return mean, (
            weights @ self._spread @ weights.T + (values - mean).T @ (values - mean)
        ) / count
