"""Run the switching filter: for a zone's likelihood, and for draws of its hidden paths."""

import numpy as np
from numpy.typing import NDArray

from seqcal.engines.switching.zone_model import ZoneModel
from seqcal.kernels.record import scratch
from seqcal.kernels.switching import STATE, Balance, Paths, draw_rows, filter_rows
from seqcal.kernels.vector import LANES, padded
from seqcal.util.arrays import Floats
from seqcal.util.threads import thread_map

_STRETCH = 1024  # rows whose history is held at once
_WORTH_THREADS = 20_000  # rows times states

States = NDArray[np.uint8]


def _first_moments(balance: Balance) -> Floats:
    """Start every state at the first reading. The first step frees both."""
    moments = scratch(balance.chain.regimes * balance.chain.levels, 3, LANES)
    moments[:] = balance.observed[0] ** np.arange(3)[:, None] / len(moments)
    return moments


def _one_batch(model: ZoneModel, z: Floats) -> Floats:
    balance, stretch = model.balance(model.values(z))
    likelihood = np.empty((len(model), LANES))
    history = scratch(1, model.states, STATE)
    filter_rows(balance, 0, len(model), _first_moments(balance), likelihood, history)
    return np.log(likelihood * stretch)


def log_likelihoods(model: ZoneModel, z: Floats) -> Floats:
    """Return (rows, points): each reading's, given those before, at (points, parameters)."""
    filled = np.resize(z, (padded(len(z)), z.shape[1]))
    batches = np.split(filled, len(filled) // LANES)
    if len(model) * model.states < _WORTH_THREADS:
        results = [_one_batch(model, batch) for batch in batches]
    else:
        results = thread_map(lambda batch: _one_batch(model, batch), batches)
    return np.hstack(results)[:, : len(z)]


def draw_states(
    model: ZoneModel, z: Floats, count: int, rng: np.random.Generator, latest: Floats | None = None
) -> States:
    """Draw (rows, count) states, as regime * levels + level. Path p has row p % 8 of `z`.

    Only the start of each stretch is kept on the way forward, so memory stays small. If `latest`
    is given, only that many last rows are drawn, and it is filled with their concentrations.
    """
    balance, _ = model.balance(model.values(z))
    rows = len(model)
    likelihood = np.empty((rows, LANES))
    history = scratch(min(rows, _STRETCH), model.states, STATE)
    skipped = 0 if latest is None else rows - len(latest)
    firsts = range(skipped, rows, _STRETCH)
    starts = [_first_moments(balance)]
    filter_rows(balance, 0, skipped, starts[0], likelihood, history[:1])
    for first in firsts[:-1]:
        starts.append(starts[-1].copy())
        filter_rows(balance, first, first + _STRETCH, starts[-1], likelihood, history[:1])
    paths = Paths(
        count=count,
        state=np.zeros(count),
        concentration=np.zeros(count),
        ahead=scratch(4, LANES),
        level_chance=scratch(model.chain.levels, LANES),
        regime_chance=scratch(model.chain.regimes, LANES),
        cumulative=scratch(model.states, LANES),
    )
    states = np.zeros((rows, count), np.uint8)
    for first, moments in zip(firsts[::-1], starts[::-1], strict=True):
        last = min(first + _STRETCH, rows)
        filter_rows(balance, first, last, moments, likelihood, history)
        drawn = np.empty((last - first, count), np.int64)
        chance = rng.random(drawn.shape), rng.standard_normal(drawn.shape)
        concentrations = np.empty(drawn.shape)
        draw_rows(balance, paths, first, rows, history, *chance, drawn, concentrations)
        states[first:last] = drawn
        if latest is not None:
            latest[first - skipped : last - skipped] = concentrations
    return states
