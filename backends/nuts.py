"""The No-U-Turn sampler, whitened at the mode, drawing until it has converged."""

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators

from seqcal.core.convergence import Criterion
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples, side_by_side
from seqcal.inference.mode_search import Mode, find_modes, rivalry
from seqcal.inference.whitening import Frame
from seqcal.util.arrays import Floats

from .nuts_hops import NONE, for_one_thread, learn_hops, shortened
from .nuts_kernel import ACCEPTANCE, DEEPEST, DIVERGED, LEAPS, WORK_ROWS, transitions

_HOPS, _HOPS_IF_SLOW = 16, 60
_LEARNED = 3000  # draws that one refinement adds
_TOLERATED_DIVERGENCES = 0.01


class _Chains:
    """Chains that share a frame and a step, each with its own random generator."""

    def __init__(
        self, frame: Frame, starts: Floats, rngs: list[np.random.Generator], step: float
    ) -> None:
        self.frame, self.ends, self.rngs, self.step = frame, starts, rngs, step
        self.leaps, self.hops, self.acceptance = 0, NONE, 0.0
        self._seen: list[Floats] = []

    def run(
        self, count: int, *, shallower: int = 0, tune: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return the points, gradients and statistics of `count` more draws of each chain."""
        chains, width = self.ends.shape
        deepest = DEEPEST - shallower - (0 if self.frame.factor.dense else 2)
        points, gradients = np.zeros((2, chains, count, width))
        statistics = np.zeros((chains, count, 3))

        def advance(c: int) -> float:
            settings = (self.ends[c], self.step, self.acceptance * tune, deepest)
            out = (points[c], gradients[c], statistics[c], np.zeros((WORK_ROWS, width)))
            return transitions(
                self.frame.target(), for_one_thread(self.hops, width), self.rngs[c], *settings, *out
            )

        steps = side_by_side(self.frame.problem, advance, range(chains))
        self.step, self.ends = float(np.exp(np.log(steps).mean())), points[:, -1].copy()
        self.leaps += int(statistics[..., LEAPS].sum())
        return points.reshape(-1, width), gradients.reshape(-1, width), statistics

    def refine(self, points: Floats, gradients: Floats, hops: int) -> None:
        """Improve the frame with these draws, and with those that earlier calls were given."""
        frame, ends = self.frame, self.frame.locate(self.ends)[1]
        try:
            self.frame = frame.refined(points, gradients)
            if frame.factor.dense and len(frame.problem.directed):
                self._seen.append(frame.locate(points[:: 1 + len(points) // _LEARNED])[1])
                self.frame = shortened(self.frame)
                self.hops = learn_hops(self.frame, np.vstack(self._seen), hops)
        except (np.linalg.LinAlgError, ValueError):
            self.frame = frame  # overflowing gradients: the draws' diagnostics will tell
        self.ends = self.frame.points(ends)


def _raised(acceptance: float) -> float:
    return max(acceptance, min(0.97, (1 + acceptance) / 2))


def _starts(modes: list[Mode], chains: int, rng: np.random.Generator) -> Floats:
    """Start around the best mode, and one chain at its rival, so that R-hat can see the other."""
    frame = modes[0].frame
    points = frame.normal(rng, chains)
    for _ in range(20):
        values = frame.evaluate(np.vstack([points, 0 * points[:1]]))[0]
        poor = ~(values[:-1] > values[-1] - 2 * frame.problem.size - 10)
        if not poor.any():
            break
        points[poor] *= 0.5
    if len(modes) > 1:
        points[-1] = frame.points(modes[1].theta[None])[0]
    return points


@frozen(kw_only=True)
class NUTS(Sampler):
    """Hamiltonian Monte Carlo that needs no tuning.

    Parameters
    ----------
    chains
        Run side by side on threads.
    warm_up
        Draws of each chain that refine the metric and the step. Later windows use two thirds.
    draws
        Of each chain before convergence is first checked.
    r_hat, ess
        Drawing stops once both are met: 1.01 and 400, or 1.05 and 100 above 500 parameters.
    budget
        Drawing also stops, with a warning, once this many gradients are spent. By default
        six million for a window like the benchmark's, and fewer as they grow dearer. It stops
        sooner if its progress shows that three budgets would not do.
    acceptance
        What the step is tuned to. It is raised if trajectories diverge.
    """

    exact: ClassVar[bool] = True

    chains: int = field(default=4, validator=validators.ge(2))
    warm_up: int = field(default=120, validator=validators.ge(20))
    draws: int | None = field(default=None, validator=validators.optional(validators.ge(10)))
    r_hat: float | None = field(default=None, validator=validators.optional(validators.gt(1)))
    ess: float | None = field(default=None, validator=validators.optional(validators.gt(0)))
    budget: int | None = field(default=None, validator=validators.optional(validators.gt(0)))
    acceptance: float = field(default=0.8, validator=[validators.gt(0), validators.lt(1)])

    def criterion(self, size: int) -> Criterion:
        default = Criterion.for_size(size)
        return evolve(default, r_hat=self.r_hat or default.r_hat, ess=self.ess or default.ess)

    def _warmed(self, modes: list[Mode], rng: np.random.Generator, carry: Carry) -> _Chains:
        frame = modes[0].frame
        step = float(carry["step"][0]) if carry else frame.problem.size**-0.25
        chains = _Chains(frame, _starts(modes, self.chains, rng), rng.spawn(self.chains), step)
        chains.acceptance = float(carry["acceptance"][0]) if carry else self.acceptance
        share = (2 / 3 if carry else 1) * min(1, self.criterion(frame.problem.size).ess / 200)
        length = max(20, int(self.warm_up * share))
        chains.run(length // 5, shallower=3, tune=True)
        chains.refine(*chains.run(length // 2, shallower=2, tune=True)[:2], _HOPS)
        chains.run(length // 3, shallower=1, tune=True)
        return chains

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        criterion, modes = self.criterion(problem.size), find_modes(problem, rng)
        budget = self.budget or int(max(6e6 / problem.cost, 5e4))
        chains = self._warmed(modes, rng, carry)
        needed = np.clip(1 + 0.8 * np.log(problem.size), 2, 4.5)  # more R-hats need more draws
        count = self.draws or max(50, int(needed * criterion.ess / self.chains))
        draws, statistics = np.empty((self.chains, 0, problem.size)), np.empty((self.chains, 0, 3))
        retunings = 0
        while True:
            before = chains.leaps
            points, gradients, latest = chains.run(count)
            cost = (chains.leaps - before) / count
            thetas = chains.frame.locate(points)[1].reshape(self.chains, count, -1)
            draws, statistics = np.hstack([draws, thetas]), np.hstack([statistics, latest])
            ess, r_hat = problem.diagnose(draws)
            diverging = latest[..., DIVERGED].mean() > _TOLERATED_DIVERGENCES
            met, affordable = criterion.met(ess, r_hat), int((budget - chains.leaps) / cost)
            hopeless = chains.leaps > budget / 6 and not (
                3 * budget * ess.min() > chains.leaps * criterion.ess
            )
            if met or hopeless or affordable < draws.shape[1] // 4:
                break
            slow = (
                not ess.min()
                > (0.1 if chains.frame.factor.dense else 0.02) * draws.shape[1] * self.chains
            )
            if (diverging and retunings < 2) or (slow and retunings < 8):
                # The draws so far show the posterior's shape better than the warm-up did.
                chains.acceptance = _raised(chains.acceptance) if diverging else chains.acceptance
                chains.refine(points, gradients, _HOPS_IF_SLOW)
                chains.run(self.warm_up // 4, tune=True)
                retunings += 1
            count = min(draws.shape[1] // 2 + 1, affordable)

        acceptance = chains.acceptance  # for the next window
        if statistics[..., DIVERGED].mean() < 0.2 * _TOLERATED_DIVERGENCES:
            acceptance = max(self.acceptance, 1 - 1.5 * (1 - acceptance))
        elif diverging:
            acceptance = _raised(acceptance)
        divergences = int(statistics[..., DIVERGED].sum())
        warnings = [rivalry(problem, modes)] if len(modes) > 1 else []
        if not met:
            warnings.append(f"NUTS did not converge within its budget of {budget:,} gradients.")
        if diverging:
            warnings.append(
                f"{divergences} of {statistics[..., DIVERGED].size} trajectories diverged, so part "
                "of the posterior may be unexplored."
            )
        return Samples(
            draws,
            carry={
                "step": np.array([np.clip(chains.step, 0.05, 1.0)]),
                "acceptance": np.array([acceptance]),
            },
            warnings=warnings,
            statistics={
                "acceptance": float(statistics[..., ACCEPTANCE].mean()),
                "divergences": divergences,
                "gradients": chains.leaps,
                "step": chains.step,
            },
        )
