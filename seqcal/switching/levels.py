"""The levels that a room's occupancy can take, and the Markov chain over them and the regimes."""

import math
from typing import NamedTuple

import numpy as np

from seqcal.core.priors import Prior
from seqcal.kernels.switching_filter import Chain
from seqcal.switching.tuning import Tuning
from seqcal.util.arrays import Floats

_PROBABILITIES = np.linspace(0, 0.9999, 401)
# The number of levels grows as the root of their range, as does the error of a count.
_FEWEST = 3
_BY_ROOT = 2.6
_MOST = 24
_LEAST_SHARE = 1e-4  # of arrivals, at any level


class HeadCounts(NamedTuple):
    """Head counts from the lowest up, and the share of arrivals that land on each."""

    people: Floats
    share: Floats


NOBODY = HeadCounts(np.zeros(1), np.zeros(1))


def levels_of(prior: Prior, scale: float, counted: float) -> HeadCounts:
    """Lay whole numbers over the range of `scale` times a prior, and up to what was `counted`.

    The lowest are all there, and the higher ones lie further and further apart.
    """
    quantiles = scale * prior.quantile(_PROBABILITIES)
    lowest = math.floor(quantiles[0])
    span = max(1, round(max(quantiles[-1], counted)) - lowest)
    index = np.arange(min(span + 1, _MOST, _FEWEST + round(_BY_ROOT * math.sqrt(span))))
    bend = index * (index - 1)
    people = lowest + index + np.round((span - index[-1]) * bend / max(bend[-1], 1))
    edges = np.append((people[1:] + people[:-1]) / 2, np.inf)
    share = np.diff(np.interp(edges, quantiles, _PROBABILITIES))
    share = np.maximum(share / max(share.sum(), _LEAST_SHARE), _LEAST_SHARE)
    return HeadCounts(people, np.append(0.0, share / share.sum()))


def chain_of(
    levels: HeadCounts, tuning: Tuning, level_evidence: Floats, regime_evidence: Floats
) -> Chain:
    """Build the chain. Its walk takes Metropolis steps, so it keeps the arrivals' distribution."""
    count = len(levels.people)
    regimes = regime_evidence.shape[1]
    up, down = np.zeros((2, count))
    ratio = levels.share[2:] / levels.share[1:-1]
    up[1:-1] = np.minimum(1, ratio) / 2
    down[2:] = np.minimum(1, 1 / ratio) / 2
    odds = np.ones((regimes, count))
    odds[0] = tuning.shut_if_occupied
    odds[0, 0] = tuning.shut_if_empty
    return Chain(
        rates=[
            tuning.arrive * (count > 1),
            tuning.leave,
            tuning.redraw,
            tuning.walk,
            tuning.switch,
        ],
        levels=count,
        regimes=regimes,
        people=levels.people,
        fresh=levels.share,
        up=up,
        down=down,
        regime_share=odds / odds.sum(axis=0),
        level_evidence=level_evidence,
        regime_evidence=regime_evidence,
    )
