"""Bring the uncertainty about the jumps into the sampler's draws, and list the jumps."""

from collections.abc import Iterator

import numpy as np

from seqcal.core.priors import truncated_quantile
from seqcal.kernels.events import STAY, ZERO
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.tracking.adaptive.jump_prior import Grid, JumpPrior
from seqcal.tracking.adaptive.patterns import Patterns
from seqcal.tracking.constant import Change
from seqcal.util.arrays import Floats, Ints

_NEAR = 4  # cells within which two patterns' jumps are the same change
_SIGHTED = 0.15
_ROUNDING = 1e-12  # of a level that is exactly zero


def blend(
    values: Floats,
    posterior: WindowPosterior,
    theta: Floats,
    patterns: Patterns,
    prior: JumpPrior,
    rng: np.random.Generator,
) -> None:
    """Give each of the (draws, parameters) values a pattern, and move it as that pattern implies.

    The sampler has drawn under the most probable pattern. A level that another pattern lacks, or
    starts elsewhere, is drawn afresh from the linear model.
    """
    catalogue, block, reduced = posterior.catalogue, patterns.block, patterns.reduced
    table, owner = catalogue.table, posterior.layout.owner
    sample = rng.permutation(len(values)) % (len(patterns.steps) - 1)
    rows = np.flatnonzero(block.owned[owner[reduced.static]])
    entries = reduced.static[rows]
    static, logarithmic = owner[entries], posterior.logarithmic[entries]
    shifts = ((patterns.steps[-1] - patterns.steps) @ reduced.response[rows].T)[sample]
    factors = np.exp(np.clip(shifts / np.where(logarithmic, theta[entries], np.inf), -2, 2))
    moved = np.where(logarithmic, values[:, static] * factors, values[:, static] + shifts)
    values[:, static] = _reflected(moved, table.lower[static], table.upper[static])

    channels, (cell, kind), ends = (
        catalogue.jumping[block.channels],
        patterns.last,
        patterns.paths[..., -1],
    )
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


def sightings(
    patterns: Patterns, grid: Grid, parameters: Ints, prior: JumpPrior
) -> Iterator[Change]:
    """Yield each cluster of jumps in one direction that enough of the patterns have."""
    jumped, paths = patterns.events[:-1, :, 1:] != STAY, patterns.paths[:-1]
    count = len(paths)
    for c in np.flatnonzero(jumped.any(axis=2).mean(axis=0) >= _SIGHTED):
        channel = patterns.block.channels[c]
        bounds = min(0.0, prior.lower[channel]), prior.upper[channel]
        samples, cells = np.nonzero(jumped[:, c])
        before, after = (np.clip(paths[samples, c, cells + k], *bounds).round(12) for k in (0, 1))
        for waiting in (after > before, after < before):
            while waiting.sum() >= _SIGHTED * count:
                counts = np.bincount(cells[waiting], minlength=5)
                peak = np.convolve(counts, [1, 2, 3, 2, 1], "same").argmax()
                near = np.flatnonzero(waiting & (np.abs(cells - peak) <= _NEAR))
                near = near[np.argsort(np.abs(cells[near] - peak), kind="stable")]
                near = near[np.unique(samples[near], return_index=True)[1]]
                waiting[near] = False
                if len(near) >= _SIGHTED * count:
                    times = np.quantile(
                        grid.starts[cells[near] + 1], [0.5, 0.025, 0.975], method="nearest"
                    )
                    sizes = float(before[near].mean()), float(after[near].mean())
                    yield Change(
                        int(parameters[channel]), *times.tolist(), *sizes, len(near) / count
                    )  # type: ignore[call-arg]
