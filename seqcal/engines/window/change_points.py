"""The posterior over change points, and Bayesian model averaging of the draws over it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import evolve

from seqcal.core.intervals import ENDS
from seqcal.core.model import RATE_SHAPE
from seqcal.core.priors import truncated_quantile
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.engines.window.jump_prior import Grid, JumpPrior
from seqcal.engines.window.linearisation import Block, Reduced
from seqcal.engines.window.reversible_jump import (
    MOST_LEVELS,
    UNIFORMS,
    Channels,
    Levels,
    Search,
    sweep,
)
from seqcal.engines.window.tracking import Change
from seqcal.kernels.events import STAY, ZERO
from seqcal.util.arrays import Bools, Floats, Ints

_MOVES = 120  # for each zone in a sweep
_BURN_IN, _POLISH = 30, 8

_NEAR = 4  # cells within which two patterns' jumps are the same change
_LEAST_SHARE = 0.15
_ROUNDING = 1e-12  # of a level that is exactly zero


class ChangePointPosterior:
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
            information_matrix=reduced.information_matrix,
            information=reduced.information,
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
        self._spread = np.zeros_like(reduced.information_matrix)

    def _run(
        self, rng: np.random.Generator, sweeps: int, moves: int = _MOVES, *, greedy: bool = False
    ) -> tuple[Ints, Floats, Floats, Floats]:
        count, cells = self._search.events.shape
        events = np.zeros((sweeps, count, cells), np.int64)
        steps = np.zeros((sweeps, count * (cells + 2)))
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
        # Only the search reads the matrix, which is large.
        self.reduced = evolve(self.reduced, information_matrix=np.zeros((0, 0)))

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
        scatter = weights @ self._spread @ weights.T + (values - mean).T @ (values - mean)
        return mean, scatter / count


def average_over_change_points(
    values: Floats,
    posterior: WindowPosterior,
    theta: Floats,
    patterns: ChangePointPosterior,
    prior: JumpPrior,
    rng: np.random.Generator,
) -> None:
    """Give each of the (draws, parameters) values a pattern, and move it as that pattern implies.

    The sampler has drawn under the most probable pattern. A level that another pattern lacks, or
    starts elsewhere, is drawn afresh from the linear model.
    """
    space, block, reduced = posterior.space, patterns.block, patterns.reduced
    table, owner = space.table, posterior.layout.owner
    sample = rng.permutation(len(values)) % (len(patterns.steps) - 1)
    rows = np.flatnonzero(block.owned[owner[reduced.static]])
    entries = reduced.static[rows]
    static, logarithmic = owner[entries], posterior.logarithmic[entries]
    shifts = ((patterns.steps[-1] - patterns.steps) @ reduced.response[rows].T)[sample]
    factors = np.exp(np.clip(shifts / np.where(logarithmic, theta[entries], np.inf), -2, 2))
    moved = np.where(logarithmic, values[:, static] * factors, values[:, static] + shifts)
    values[:, static] = _reflected(moved, table.lower[static], table.upper[static])

    channels = space.jumping[block.channels]
    cell, kind = patterns.last
    ends = patterns.paths[..., -1]
    lower, upper = prior.lower[block.channels], prior.upper[block.channels]
    levels = _reflected(values[:, channels] + (ends - ends[-1])[sample], lower, upper)
    empty, same = (kind == ZERO)[sample], ((cell == cell[-1]) & (kind == kind[-1]))[sample]
    draw, c = np.nonzero(~same & ~empty)
    normal = ends[sample[draw], c], patterns.end_sd[sample[draw], c], lower[c], upper[c]
    levels[draw, c] = truncated_quantile(rng.uniform(1e-9, 1 - 1e-9, len(c)), *normal)
    values[:, channels] = np.where(empty, 0.0, levels)


def shift_levels(
    values: Floats, jumping: Ints, channels: Ints, levels: Floats, prior: JumpPrior
) -> None:
    """Move one cell's (draws, parameters) values as the patterns' `levels` in it imply."""
    own = levels[np.arange(len(values)) % (len(levels) - 1)]
    moved = values[:, jumping[channels]] + own - levels[-1]
    moved = _reflected(moved, prior.lower[channels], prior.upper[channels])
    values[:, jumping[channels]] = np.where(np.abs(own) < _ROUNDING, 0.0, moved)


def _reflected(values: Floats, lower: Floats, upper: Floats) -> Floats:
    values = np.where(values < lower, 2 * lower - values, values)
    return np.clip(np.where(values > upper, 2 * upper - values, values), lower, upper)


def detected_changes(
    patterns: ChangePointPosterior, grid: Grid, parameters: Ints, prior: JumpPrior
) -> Iterator[Change]:
    """Yield each cluster of jumps in one direction that enough of the patterns have."""
    jumped, paths = patterns.events[:-1, :, 1:] != STAY, patterns.paths[:-1]
    count = len(paths)
    for c in np.flatnonzero(jumped.any(axis=2).mean(axis=0) >= _LEAST_SHARE):
        channel = patterns.block.channels[c]
        bounds = min(0.0, prior.lower[channel]), prior.upper[channel]
        samples, cells = np.nonzero(jumped[:, c])
        before, after = (np.clip(paths[samples, c, cells + k], *bounds).round(12) for k in (0, 1))
        for waiting in (after > before, after < before):
            while waiting.sum() >= _LEAST_SHARE * count:
                counts = np.bincount(cells[waiting], minlength=5)
                peak = np.convolve(counts, [1, 2, 3, 2, 1], "same").argmax()
                near = np.flatnonzero(waiting & (np.abs(cells - peak) <= _NEAR))
                near = near[np.argsort(np.abs(cells[near] - peak), kind="stable")]
                near = near[np.unique(samples[near], return_index=True)[1]]
                waiting[near] = False
                if len(near) >= _LEAST_SHARE * count:
                    starts = grid.starts[cells[near] + 1]
                    time, earliest, latest = np.quantile(starts, [0.5, *ENDS], method="nearest")
                    sizes = before[near].mean(), after[near].mean(), len(near) / count
                    yield Change(int(parameters[channel]), time, earliest, latest, *sizes)
