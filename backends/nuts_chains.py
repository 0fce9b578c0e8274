"""A set of NUTS chains, and the adaptation that they share."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.core.inference.modes import Mode, precision_at
from seqcal.core.inference.reparameterisation import (
    GRADIENTS_PER_DRAW,
    crossed_kinks,
    reparameterised,
)
from seqcal.core.inference.whitening import Whitening, root_from_precision
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .nuts_integrator import GRADIENTS, STATISTICS
from .nuts_kernel import MAX_DEPTH, trajectory_memory
from .nuts_loop import Schedule, run_chain
from .nuts_proposals import NO_MODE_JUMPS, NO_RIDGE_PROPOSALS, fit_mode_jumps, fit_ridge_proposals
from .nuts_proposals_kernel import MEMORY_ROWS

_U_TURN_EVERY = 16  # draws
_SHORT_TIME = 2.3  # between 1.8 and 2.6, the ESS of a gradient hardly changes
_SHALLOWER_IF_SPARSE = 2  # doublings, as a large problem's gradients are dear
_MOST_DRAWS_FITTED = 2000
_MOST_DRAWS_IF_SPARSE = 200
_START_HALVINGS = 20
# A normal draw lies size / 2 below the mode in log density. A start may lie four times as far.
_START_DROP_PER_PARAMETER = 2
_START_DROP = 10


class Batch(NamedTuple):
    """Whitened draws and their statistics; each (chains, draws, ...)."""

    points: Floats
    statistics: Floats


def _starts(
    whitening: Whitening, rivals: list[Mode], chains: int, rng: np.random.Generator
) -> Floats:
    """Start around the best mode, and one chain at its rival, so that R-hat can see the other."""
    points = whitening.normal_points(rng, chains)
    centre = np.zeros((1, whitening.width))
    allowed_drop = _START_DROP_PER_PARAMETER * whitening.problem.size + _START_DROP
    lowest = whitening.evaluate(centre)[0] - allowed_drop
    for _ in range(_START_HALVINGS):
        poor = whitening.evaluate(points)[0] <= lowest
        if not poor.any():
            break
        points[poor] *= 0.5
    if rivals:
        points[-1] = whitening.whiten(rivals[0].theta[None])[0]
    return points


class Chains:
    """Chains that share a whitening and a step size, each with its own random generator."""

    def __init__(
        self,
        modes: list[Mode],
        count: int,
        rng: np.random.Generator,
        step: float,
        acceptance: float,
    ) -> None:
        self.whitening = modes[0].whitening.thinned()
        self.step = step
        self.target_acceptance = acceptance
        self.gradients_spent = 0
        self._positions = _starts(self.whitening, modes[1:], count, rng)
        self._rngs = rng.spawn(count)
        self._ridges = NO_RIDGE_PROPOSALS
        self._jumps = NO_MODE_JUMPS
        self._earlier_draws: list[Floats] = []

    def run(self, draws: int, *, tune: bool = False, shallower: int = 0) -> Batch:
        """Draw more from each chain. While it tunes the step size, the draws are not exact."""
        whitening = self.whitening
        chains, width = self._positions.shape
        schedule = Schedule(
            u_turn_every=_U_TURN_EVERY,
            max_depth=MAX_DEPTH - shallower - (0 if whitening.is_dense else _SHALLOWER_IF_SPARSE),
            short_time=_SHORT_TIME,
            target_acceptance=self.target_acceptance if tune else 0.0,
        )
        batch = Batch(
            points=np.zeros((chains, draws, width)),
            statistics=np.zeros((chains, draws, STATISTICS)),
        )

        def advance(chain: int) -> float:
            return run_chain(
                whitening.compiled(),
                trajectory_memory(width),
                self._ridges.replace(position=scratch(width)),
                self._jumps.replace(memory=scratch(MEMORY_ROWS, width)),
                schedule,
                self._rngs[chain],
                self._positions[chain],
                self.step,
                batch.points[chain],
                batch.statistics[chain],
            )

        steps = whitening.problem.parallel_map(advance, range(chains))
        self.step = float(np.exp(np.log(steps).mean()))
        self._positions = batch.points[:, -1].copy()
        self.gradients_spent += int(batch.statistics[..., GRADIENTS].sum())
        return batch

    def parameters(self, batch: Batch) -> Floats:
        """Map the latest batch to (chains, draws, size) parameters."""
        chains, draws, width = batch.points.shape
        theta = self.whitening.transform(batch.points.reshape(-1, width)).theta
        return theta.reshape(chains, draws, -1)

    def _straighten(self, theta: Floats) -> None:
        """Refit the coordinates and the proposals to these draws and to all given before."""
        self._earlier_draws.append(theta)
        pooled = np.vstack(self._earlier_draws)
        pooled = pooled[:: 1 + len(pooled) // _MOST_DRAWS_FITTED]
        self.gradients_spent += GRADIENTS_PER_DRAW * len(pooled)
        whitening = reparameterised(self.whitening, pooled)
        points, crossed = whitening.whiten(pooled), crossed_kinks(whitening.problem, pooled)
        ridges = fit_ridge_proposals(whitening, points, crossed)
        self._ridges, self._jumps = ridges, fit_mode_jumps(whitening, pooled, points, crossed)
        self.gradients_spent += len(pooled) if self._jumps.modes else 0
        self.whitening = whitening

    def _recurve(self, theta: Floats) -> None:
        """Whiten a large problem by the curvature amid these draws: at the mode, noise is least."""
        theta = theta[:: 1 + len(theta) // _MOST_DRAWS_IF_SPARSE]
        self.gradients_spent += len(theta)
        old = self.whitening
        precision = precision_at(
            old.problem, old.bounds, np.median(theta, axis=0), theta.std(axis=0)
        )
        new = evolve(old, root=root_from_precision(precision)[0]).thinned()
        points = new.whiten(theta)
        self.whitening = new.refined(points, new.evaluate(points)[1])

    def refine(self, batches: Sequence[Batch]) -> None:
        """Improve the coordinates with the batches that were drawn in the present ones."""
        old = self.whitening
        points = np.hstack([batch.points for batch in batches]).reshape(-1, old.width)
        positions = old.transform(self._positions).theta
        # Where gradients overflow or the chains stand still, the draws' diagnostics will tell.
        with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            if old.is_dense:
                self._straighten(old.transform(points).theta)
            else:
                self._recurve(old.transform(points).theta)
        self._positions = self.whitening.whiten(positions)
