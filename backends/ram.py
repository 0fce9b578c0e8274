"""Robust Adaptive Metropolis (Vihola 2012), as the paper runs it and as it runs best."""

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators
from scipy import linalg

from seqcal.core.inference.modes import feasible_start, find_modes, rival_warnings
from seqcal.core.inference.transforms import no_bounds
from seqcal.core.inference.whitening import Whitening, diagonal_root
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .ram_kernel import WORK_ROWS, walk

_KEPT = 2500  # draws of each chain; neighbouring steps say almost the same
_PAPER_PROPOSAL = 0.01  # of the first guess
_NEAR_ZERO = 1e-2  # in scales
_OPTIMAL_SCALE = 2.38  # over the root of the dimension (Roberts, Gelman and Gilks 1997)


@frozen(kw_only=True)
class _Walker(Sampler):
    exact: ClassVar[bool] = True

    steps: int = field(default=100_000, validator=validators.ge(100))
    chains: int = field(default=4, validator=validators.ge(1))

    def _walk(
        self,
        whitening: Whitening,
        proposal: Floats,
        age: int,
        burn_in: int,
        rng: np.random.Generator,
    ) -> Samples:
        """Run the chains from the whitening's centre. `proposal` is a lower Cholesky factor."""
        problem = whitening.problem
        thin = max(1, (self.steps - burn_in) // _KEPT)
        draws = np.empty((self.chains, len(range(burn_in, self.steps, thin)), problem.size))
        rngs = rng.spawn(self.chains)

        def chain(c: int) -> float:
            factor = scratch(whitening.width, whitening.width)
            memory = scratch(WORK_ROWS, whitening.width)
            factor[: problem.size, : problem.size] = proposal.T
            return walk(
                whitening.compiled(),
                rngs[c],
                factor,
                age,
                self.steps,
                burn_in,
                thin,
                draws[c],
                memory,
            )

        acceptance = np.mean(problem.parallel_map(chain, range(self.chains)))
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
        near_zero = np.abs(start) <= _NEAR_ZERO * problem.scale
        proposal = _PAPER_PROPOSAL * np.where(near_zero, problem.scale, np.abs(start))
        if np.array_equal(carry.get("names", ()), names):
            start = problem.inside(carry["mean"])
            proposal = carry["proposal"]
        start = feasible_start(problem, start, rng)
        whitening = Whitening(problem, no_bounds(problem.size), start, diagonal_root(proposal))
        samples = self._walk(whitening, np.diag(proposal), 0, self.steps // 2, rng)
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
        whitening = modes[0].whitening
        root = whitening.transform(np.eye(problem.size, whitening.width)).z - whitening.centre
        upper = linalg.qr(root, mode="r")[0]
        proposal = _OPTIMAL_SCALE / np.sqrt(problem.size) * upper.T * np.sign(upper.diagonal())
        # The first steps' large gain would throw a good proposal away, so the chain starts older.
        age = int((10 * problem.size) ** 1.5)
        samples = self._walk(whitening, proposal, age, self.steps // 10, rng)
        return evolve(samples, warnings=rival_warnings(problem, modes))
