"""The sampler of jump patterns, against enumerating them all."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from seqcal.engines.window.change_points import ChangePointPosterior
from seqcal.engines.window.jump_prior import Grid
from seqcal.engines.window.linearisation import Block, Reduced
from seqcal.kernels.events import FREE, STAY, ZERO

CELLS, STEP, EVERY, ZERO_CHANCE, MEAN, SD = 4, 60.0, 300.0, 0.4, 0.5, 1.5


def log_prior(events):
    """A Poisson process whose rate is gamma with shape 1/2, and the chance of each level."""
    kinds = [kind for kind in events if kind != STAY]
    if any(a == b == ZERO for a, b in zip(kinds, kinds[1:], strict=False)):  # noqa: RUF007
        return -np.inf
    jumps, chances = len(kinds) - 1, {ZERO: ZERO_CHANCE, FREE: 1 - ZERO_CHANCE}
    levels = [
        chances[kind] for kind, before in zip(kinds, [FREE, *kinds], strict=False) if before == FREE
    ]
    rate = special.gammaln(0.5 + jumps) + jumps * np.log(STEP / (EVERY / 2 + CELLS * STEP))
    return rate + np.log(levels).sum()


def log_evidence(pattern, response, readings):
    columns = [np.zeros(len(readings))]
    for c, events in enumerate(pattern):
        segment = np.cumsum(np.array(events) != STAY)
        columns += [
            response[c][segment == segment[k]].sum(axis=0)
            for k in range(CELLS)
            if events[k] == FREE
        ]
    design = np.array(columns).T
    covariance = np.eye(len(readings)) + SD**2 * design @ design.T
    return stats.multivariate_normal.logpdf(readings, MEAN * design.sum(axis=1), covariance)


def test_patterns_are_visited_as_often_as_they_are_probable():
    rng = np.random.default_rng(0)
    response = rng.normal(size=(2, CELLS, 6))
    readings = response[0, 2:].sum(axis=0) + rng.normal(size=6)
    one = list(product([ZERO, FREE], *[[STAY, ZERO, FREE]] * (CELLS - 1)))
    one = [events for events in one if log_prior(events) > -np.inf]
    patterns = list(product(one, one))
    exact = special.softmax(
        [
            log_prior(a) + log_prior(b) + log_evidence((a, b), response, readings)
            for a, b in patterns
        ]
    )
    expected = np.tensordot(exact, np.array(patterns)[..., None] == [ZERO, FREE], 1)

    steps = np.zeros((2, CELLS + 2, 6))
    steps[:, :CELLS] = response[:, ::-1].cumsum(axis=1)[:, ::-1]
    steps = steps.reshape(-1, 6)
    values = {
        "every": EVERY,
        "zero": ZERO_CHANCE,
        "mean": MEAN,
        "sd": SD,
        "lower": -np.inf,
        "upper": np.inf,
    }
    values["log_constant"] = -np.log(SD) - 0.5 * (MEAN / SD) ** 2
    prior = SimpleNamespace(**{name: np.full(2, value) for name, value in values.items()})
    first = np.tile([-np.inf, np.log(ZERO_CHANCE), np.log(1 - ZERO_CHANCE), -np.inf], (2, 1))
    no, guess = np.zeros(2, bool), np.tile([FREE, STAY, STAY, STAY], (2, 1))
    for groups in ([0, 2], [0, 1, 2]):  # both channels of one zone, then of a zone each
        block = Block(None, np.arange(2), np.array(groups), None, None)
        reduced = Reduced(steps @ steps.T, steps @ readings, None, None, None, None)
        sampler = ChangePointPosterior(
            block,
            reduced,
            prior,
            Grid.over(STEP * np.arange(CELLS + 1), CELLS),
            first,
            no,
            no,
            guess,
        )
        sampler.search(rng)
        sampler.sample(rng, 10_000)
        found = (sampler.events[..., None] == [ZERO, FREE]).mean(axis=0)
        # Four standard errors, if every fourth sweep is independent.
        np.testing.assert_allclose(found, expected, atol=4 * 0.5 / np.sqrt(2500))


@pytest.mark.parametrize("rows", [2, 15, 16, 40, 200])
def test_a_jump_may_fall_in_either_of_the_last_two_steps(rows):
    cells = Grid.over(STEP * np.arange(rows), 14).rows
    assert len(cells) == min(14, rows - 1)
    assert cells[0] == 0
    assert (np.diff(cells) > 0).all()
    assert {max(0, rows - 3), rows - 2} <= {*cells}
