"""The No-U-Turn sampler, whitened at the mode, drawing until it has converged.

This file adapts the chains and decides how long to run, and `nuts_kernel` makes the draws.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import evolve, field, frozen, validators

from seqcal.core.convergence import TOLERATED_DIVERGENCES, ChainStatistics, Criterion
from seqcal.core.inference.modes import Mode, find_modes, precision_at, rival_warnings
from seqcal.core.inference.reparameterisation import (
    GRADIENTS_PER_DRAW,
    crossed_kinks,
    reparameterised,
)
from seqcal.core.inference.whitening import Whitening, root_from_precision
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .nuts_kernel import (
    ACCEPTANCE,
    DIVERGED,
    GRADIENTS,
    MAX_DEPTH,
    STATISTICS,
    Schedule,
    run_chain,
    trajectory_memory,
)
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

# Warm-up.
_SHORTEST_WARM_UP = 20
_LATER_WARM_UP = 2 / 3  # share for a window that inherits a step size
_FULL_WARM_UP_ESS = 300  # a smaller aim gets a shorter warm-up
_CARRIED_STEP = (0.05, 1.0)  # so that one odd window cannot spoil the next

# The first batch is a multiple of the ESS aimed at. More R-hats need more draws to pass together.
_FEWEST_DRAWS = 50
_PILOTS = 4  # the first batch starts with this part of itself, to see trouble early
_GROWTH = 0.25  # of the draws so far, in each later batch
_DRAWS_PER_ESS = (2.5, 6.5)
_DRAWS_PER_ESS_PER_LOG_SIZE = 1.3

# Gradients.
_BUDGET = 6e6  # at a cost of one
_SMALLEST_BUDGET = 5e4
_JUDGED_AFTER = 1 / 6  # share of the budget after which progress is extrapolated
_HOPELESS_BUDGETS = 3

# Retuning between batches, when chains diverge or mix slowly.
_RETUNINGS = 8
_RESTARTS = 4  # the first retunings, after which the draws so far may count as warm-up
_WORTH_KEEPING = 0.25  # share of the ESS aimed at
_SLOW_ESS_PER_DRAW = 0.07
_HIGHEST_ACCEPTANCE = 0.92
_RELAXATION = 1.5  # factor on the rejection rate, from one window to the next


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


def _raised(acceptance: float) -> float:
    """Halve the rejection rate, which shortens the steps."""
    return max(acceptance, min(_HIGHEST_ACCEPTANCE, (1 + acceptance) / 2))


def _is_diverging(statistics: Floats) -> bool:
    return bool(statistics[..., DIVERGED].mean() > TOLERATED_DIVERGENCES)


def _least_ess(found: ChainStatistics) -> float:
    """Count a chain that never moved as no progress."""
    return float(np.nan_to_num(found.least_ess))


def _is_hopeless(
    found: ChainStatistics, criterion: Criterion, statistics: Floats, budget: int
) -> bool:
    spent = float(statistics[..., GRADIENTS].sum())
    if spent <= _JUDGED_AFTER * budget:
        return False
    return _least_ess(found) / spent * _HOPELESS_BUDGETS * budget <= criterion.ess


def _is_slow(found: ChainStatistics, draws: Floats, chains: Chains) -> bool:
    """Among a large problem's parameters some are always slow, and retuning would not help them."""
    fewest = _SLOW_ESS_PER_DRAW * draws.shape[1] * draws.shape[0]
    return bool(chains.whitening.is_dense and _least_ess(found) <= fewest)


@frozen(kw_only=True)
class NUTS(Sampler):
    """Hamiltonian Monte Carlo that needs no tuning, with No-U-Turn and short trajectories.

    Parameters
    ----------
    chains
        Run side by side on threads.
    warm_up
        Draws of each chain that refine the metric; about as many again tune the step. Later
        windows use two thirds.
    draws
        Of each chain before convergence is first checked.
    r_hat, ess
        Drawing stops once both are met: 1.01 and 400, or 1.05 and 100 above 500 parameters.
        `ess` applies to the bulk and to the tails.
    budget
        Drawing also stops, with a warning, once this many gradients are spent. By default
        six million for a window like the benchmark's, and fewer as they grow dearer. It stops
        sooner if its progress shows that three budgets would not do.
    acceptance
        What the step is tuned to. It is raised if chains diverge or mix slowly. If more than 1% of
        the trajectories still diverge, the window has not converged.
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

    def _warmed_up(self, modes: list[Mode], rng: np.random.Generator, carry: Carry) -> Chains:
        """Tune the step, refine the whitening, and tune again; each with longer trajectories."""
        size = modes[0].whitening.problem.size
        share = min(1, self.criterion(size).ess / _FULL_WARM_UP_ESS)
        if carry:
            share *= _LATER_WARM_UP
            step = float(carry["step"][0])
            acceptance = float(carry["acceptance"][0])
        else:
            step = size**-0.25  # the optimal scaling of HMC on a standard normal
            acceptance = self.acceptance
        chains = Chains(modes, self.chains, rng, step, acceptance)
        length = max(_SHORTEST_WARM_UP, int(self.warm_up * share))
        chains.run(2 * length // 5, tune=True, shallower=3)
        chains.refine([chains.run(length, tune=True, shallower=2)])
        chains.run(2 * length // 3, tune=True, shallower=1)
        return chains

    def _first_batch(self, size: int) -> int:
        per_ess = np.clip(1 + _DRAWS_PER_ESS_PER_LOG_SIZE * np.log(size), *_DRAWS_PER_ESS)
        return max(_FEWEST_DRAWS, int(per_ess * self.criterion(size).ess / self.chains))

    def _retune(self, chains: Chains, batches: list[Batch]) -> None:
        """The draws so far show the posterior's shape better than the warm-up did."""
        chains.target_acceptance = _raised(chains.target_acceptance)
        chains.refine(batches)
        chains.run(self.warm_up // 2, tune=True)

    def _draw(self, problem: Problem, chains: Chains, budget: int) -> tuple[Floats, Floats]:
        """Add batches until the draws will do, or cannot. Return them, and their statistics."""
        criterion = self.criterion(problem.size)
        draws = np.empty((self.chains, 0, problem.size))
        statistics = np.empty((self.chains, 0, STATISTICS))
        first_length = self.draws or self._first_batch(problem.size)
        length = max(1, first_length // _PILOTS)
        since_retuning: list[Batch] = []
        retunings = 0
        while True:
            spent_before = chains.gradients_spent
            batch = chains.run(length)
            since_retuning.append(batch)
            draws = np.hstack([draws, chains.parameters(batch)])
            statistics = np.hstack([statistics, batch.statistics])
            found = problem.diagnose(draws)
            may_restart = retunings < _RESTARTS
            diverging = may_restart and _is_diverging(statistics)
            if draws.shape[1] >= first_length and criterion.met(found) and not diverging:
                break

            cost_of_draw = (chains.gradients_spent - spent_before) / length
            affordable = int((budget - chains.gradients_spent) / cost_of_draw)
            too_few = affordable <= draws.shape[1] // 4  # to change the verdict
            if too_few or _is_hopeless(found, criterion, statistics, budget):
                break

            fresh = sum(each.points.shape[1] for each in since_retuning)
            due = retunings < _RETUNINGS and 2 * fresh >= draws.shape[1]
            if diverging or (due and _is_slow(found, draws, chains)):
                self._retune(chains, since_retuning)
                since_retuning = []
                retunings += 1
                # Diverging or stuck chains are biased, and would long outweigh better draws.
                stuck = may_restart and _least_ess(found) < _WORTH_KEEPING * criterion.ess
                if diverging or stuck:
                    draws = draws[:, :0]
                    statistics = statistics[:, :0]
            wanted = max(first_length - draws.shape[1], int(_GROWTH * draws.shape[1]) + 1)
            length = min(wanted, affordable)
        return draws, statistics

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        modes = find_modes(problem, rng)
        chains = self._warmed_up(modes, rng, carry)
        budget = self.budget or int(max(_BUDGET / problem.cost, _SMALLEST_BUDGET))
        draws, statistics = self._draw(problem, chains, budget)

        warnings = rival_warnings(problem, modes)
        if not self.criterion(problem.size).met(problem.diagnose(draws)):
            warnings.append(f"NUTS did not converge within its budget of {budget:,} gradients.")
        acceptance = max(self.acceptance, 1 - _RELAXATION * (1 - chains.target_acceptance))
        return Samples(
            draws,
            carry={
                "step": np.array([np.clip(chains.step, *_CARRIED_STEP)]),
                "acceptance": np.array([acceptance]),
            },
            warnings=warnings,
            failed=_is_diverging(statistics),
            statistics={
                "acceptance": float(statistics[..., ACCEPTANCE].mean()),
                "divergences": int(statistics[..., DIVERGED].sum()),
                "gradients": chains.gradients_spent,
                "step": chains.step,
            },
        )
