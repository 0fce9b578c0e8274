"""Robust Adaptive Metropolis, as the paper runs it and as it runs best."""

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators
from scipy import linalg

from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples, side_by_side
from seqcal.inference.mode_search import feasible_start, find_modes, rivalry
from seqcal.inference.whitening import Frame, diagonal_factor
from seqcal.kernels.record import scratch
from seqcal.kernels.whitened_density import Bounds
from seqcal.util.arrays import Floats

from .ram_kernel import WORK_ROWS, walk

_KEPT = 2500  # draws of each chain; neighbouring steps say almost the same


@frozen(kw_only=True)
class _Walker(Sampler):
    exact: ClassVar[bool] = True

    steps: int = field(default=100_000, validator=validators.ge(100))
    chains: int = field(default=4, validator=validators.ge(1))

    def _walk(
        self, frame: Frame, proposal: Floats, age: int, burn_in: int, rng: np.random.Generator
    ) -> Samples:
        """Run the chains from the frame's centre. `proposal` is a lower Cholesky factor."""
        problem, thin = frame.problem, max(1, (self.steps - burn_in) // _KEPT)
        draws = np.empty((self.chains, len(range(burn_in, self.steps, thin)), problem.size))
        rngs = rng.spawn(self.chains)

        def chain(c: int) -> float:
            factor, memory = scratch(frame.width, frame.width), scratch(WORK_ROWS, frame.width)
            factor[: problem.size, : problem.size] = proposal.T
            return walk(
                frame.target(), rngs[c], factor, age, self.steps, burn_in, thin, draws[c], memory
            )

        acceptance = np.mean(side_by_side(problem, chain, range(self.chains)))
        draws = np.clip(draws, problem.lower, problem.upper)
        return Samples(draws, statistics={"acceptance": float(acceptance)})


@frozen(kw_only=True)
class PaperRAM(_Walker):
    """As published: half of the `steps` discarded, a diagonal proposal of 1% of the first guess,
    and each window started at the last one's mean. It seldom converges on the benchmark.
    """

    chains: int = field(default=2, validator=validators.ge(1))

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        names = np.frombuffer("\n".join(problem.names).encode(), dtype=np.uint8)
        start = problem.initial
        # A parameter that starts at zero would never move.
        proposal = 0.01 * np.where(
            np.abs(start) > 1e-2 * problem.scale, np.abs(start), problem.scale
        )
        if np.array_equal(carry.get("names", ()), names):
            start, proposal = problem.inside(carry["mean"]), carry["proposal"]
        start, none = feasible_start(problem, start, rng), np.zeros(problem.size)
        raw = Bounds(
            size=problem.size, origin=none, far=none, softness=none + 1, span=none, tail=none
        )
        frame = Frame(problem, raw, start, diagonal_factor(proposal))
        samples = self._walk(frame, np.diag(proposal), 0, self.steps // 2, rng)
        return evolve(
            samples,
            carry={
                "mean": samples.draws.mean(axis=(0, 1)),
                "proposal": proposal,
                "names": names.astype(np.float64),
            },
        )


@frozen(kw_only=True)
class RAM(_Walker):
    """Started at the mode, with the curvature there as its proposal, on unconstrained parameters.

    Each of the `chains` takes `steps` steps, of which the first tenth is discarded.
    """

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        modes = find_modes(problem, rng)
        frame = modes[0].frame
        root = frame.locate(np.eye(problem.size, frame.width))[0] - frame.centre
        upper = linalg.qr(root, mode="r")[0]
        proposal = 2.38 / np.sqrt(problem.size) * upper.T * np.sign(upper.diagonal())
        # The first steps' large gain would throw a good proposal away, so the chain starts older.
        age = int((10 * problem.size) ** 1.5)
        samples = self._walk(frame, proposal, age, self.steps // 10, rng)
        return evolve(samples, warnings=[rivalry(problem, modes)] if len(modes) > 1 else [])
