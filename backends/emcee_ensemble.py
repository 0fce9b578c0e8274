"""emcee's ensemble of walkers, started around the mode and run until it has converged.

The package is described by Foreman-Mackey et al. (2013, arXiv:1202.3665).
"""

from typing import ClassVar

import emcee
import numpy as np
from attrs import field, frozen, validators

from seqcal.core.inference.modes import Mode, find_modes, rival_warnings
from seqcal.core.inference.whitening import Whitening
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_KEPT = 1000  # draws of each walker
_LENGTHS = 50  # autocorrelation times, below which their estimate is itself unreliable
_FIRST_ROUND = 500  # steps


def _log_densities(whitening: Whitening, points: Floats) -> Floats:
    """Evaluate any number of (count, size) whitened points. emcee would stop at a NaN."""
    padded = np.zeros((len(points), whitening.width))
    padded[:, : points.shape[1]] = points
    _, thetas, jacobians = whitening.transform(padded)
    values = whitening.problem.log_densities(thetas) + jacobians
    return np.where(np.isfinite(values), values, -np.inf)


def _starts(modes: list[Mode], walkers: int, rng: np.random.Generator) -> Floats:
    """Spread the walkers over the best mode, and a quarter of them over its rival."""
    whitening = modes[0].whitening
    size = modes[0].whitening.problem.size
    centres = np.zeros((walkers, size))
    offsets = rng.standard_normal((walkers, size))
    if len(modes) > 1:
        centres[::4] = whitening.whiten(modes[1].theta[None])[0, :size]
    least = _log_densities(whitening, centres) - 2 * size - 10
    for _ in range(30):
        if not (poor := ~(_log_densities(whitening, centres + offsets) > least)).any():
            return centres + offsets
        offsets[poor] *= -0.7
    raise InputError(
        "emcee found no possible points around the mode to start its walkers from; check that "
        "the log density is finite on more than a thin sheet"
    )


def autocorrelation_time(chain: Floats) -> float:
    """Return the longest of a (steps, walkers, size) chain, in steps; infinite if one is stuck."""
    with np.errstate(all="ignore"):
        times = emcee.autocorr.integrated_time(chain, tol=0)
    stuck = (np.ptp(chain, axis=0) == 0).any()
    return np.inf if stuck or np.isnan(times).any() else float(max(times.max(), 1.0))


@frozen(kw_only=True)
class Emcee(Sampler):
    """Differential evolution and stretch moves on unconstrained parameters. It needs no gradient.

    Each walker is returned as a chain. Walkers lean on one another, so R-hat and ESS can flatter
    them: a run also has to be 50 autocorrelation times long to count as converged.

    Parameters
    ----------
    walkers
        At least twice the number of parameters. By default two more than that, and at least 32.
    steps
        The most that each walker takes. The run doubles in length until it has converged or has
        taken these, and its first third is discarded.
    """

    exact: ClassVar[bool] = True

    walkers: int | None = field(default=None, validator=validators.optional(validators.ge(4)))
    steps: int = field(default=8000, validator=validators.ge(30))

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        walkers = self.walkers or max(32, 2 * problem.size + 2)
        if walkers < 2 * problem.size:
            raise InputError(
                f"emcee needs at least {2 * problem.size} walkers for {problem.size} parameters, "
                f"not {walkers}; raise `walkers` or leave it out"
            )
        modes = find_modes(problem, rng)
        whitening = modes[0].whitening
        criterion = self.criterion(problem.size)
        # Not DESnookerMove, which gives too small a variance in emcee 3.1.6. Full-length jumps
        # carry walkers between modes.
        moves = emcee.moves
        ensemble = emcee.EnsembleSampler(
            walkers,
            problem.size,
            lambda points: _log_densities(whitening, points),
            moves=[
                (moves.DEMove(), 0.85),
                (moves.DEMove(gamma0=1.0), 0.1 if len(modes) > 1 else 0.0),
                (moves.StretchMove(), 0.1),
            ],
            vectorize=True,
        )
        # emcee silently ignores any other kind of seed.
        seed = np.random.RandomState(rng.integers(2**32)).get_state()
        state = emcee.State(_starts(modes, walkers, rng), random_state=seed)

        kept: list[Floats] = []
        taken = 0
        thin = 1
        moved = 0
        goal = min(_FIRST_ROUND, self.steps)
        while True:
            while goal > _KEPT * thin:  # memory stays the same however long the run
                kept = kept[::2]
                thin = 2 * thin
            before = state.coords.copy()
            for state in ensemble.sample(state, iterations=goal - taken, store=False):  # noqa: B020
                if taken % thin == 0:
                    kept.append(state.coords.copy())
                moved += int((state.coords != before).any(axis=1).sum())
                before = state.coords.copy()
                taken = taken + 1
            chain = np.array(kept[len(kept) // 3 :])
            time = autocorrelation_time(chain)
            long_enough = len(chain) >= _LENGTHS * time
            if long_enough or taken == self.steps:
                draws = _thetas(whitening, chain)
                if taken == self.steps or criterion.met(problem.diagnose(draws)):
                    break
            goal = min(2 * goal, self.steps)

        warnings = rival_warnings(problem, modes)
        if not long_enough:
            warnings.append(
                f"emcee's {taken:,} steps left {len(chain) / time:.0f} autocorrelation times, but "
                f"{_LENGTHS} are needed to trust its ESS. Raise `steps`, or use nuts."
            )
        statistics = {"acceptance": moved / (taken * walkers), "steps": taken}
        return Samples(
            draws,
            warnings=warnings,
            failed=not long_enough,
            statistics={**statistics, "autocorrelation_time": time * thin},
        )


def _thetas(whitening: Whitening, chain: Floats) -> Floats:
    """Map (steps, walkers, size) whitened points to (walkers, steps, size) parameters."""
    steps, walkers, size = chain.shape
    points = np.zeros((walkers, steps, whitening.width))
    points[..., :size] = chain.swapaxes(0, 1)
    return whitening.transform(points.reshape(-1, whitening.width)).theta.reshape(
        walkers, steps, size
    )
