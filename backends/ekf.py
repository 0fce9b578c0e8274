"""The extended Kalman filter, behind the same interface as the samplers."""

from typing import ClassVar

import numpy as np
from attrs import field, frozen, validators

from seqcal.core.convergence import Criterion
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.util.errors import InputError

from .ekf_filter import Filter

_GAP_STEPS = 5  # a longer pause between windows is not simulated, as its inputs are unknown
_TOLERATED_SURPRISES = 0.05  # of the readings


@frozen(kw_only=True)
class EKF(Sampler):
    """A filter on states and parameters that uses each reading once. It is approximate.

    Parameters
    ----------
    draws
        Independent draws from the filter's Gaussian, cut off at the bounds.
    wander
        How fast whatever can jump also moves as a random walk. At one, it gains as much variance
        as its jumps would give it on average.
    drift
        How far every parameter wanders in a day, in standard deviations of its prior.
    caution
        The weight of the linearisation's error, which is added to the states as process noise.
        That error repeats from step to step, so it deserves more than one. The weight fades
        as the filter settles.
    lags
        For how many readings a jump is looked for. Zero leaves the plain random walk.
    """

    exact: ClassVar[bool] = False
    sequential: ClassVar[bool] = True

    draws: int = field(default=1000, validator=validators.ge(100))
    wander: float = field(default=0.003, validator=[validators.ge(0), validators.lt(np.inf)])
    drift: float = field(default=0.2, validator=[validators.ge(0), validators.lt(np.inf)])
    caution: float = field(default=30.0, validator=[validators.ge(0), validators.lt(np.inf)])
    lags: int = field(default=15, validator=validators.ge(0))

    def criterion(self, size: int) -> Criterion:
        """The draws are independent, so there is nothing for them to converge to."""
        return Criterion(r_hat=np.inf, ess=0)

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        if (space := problem.state_space) is None:
            raise InputError(
                "EKF is a filter, so it cannot use a problem that has no state space: every output "
                "of the model must name its `initial` parameter. Use another sampler, such as nuts."
            )
        kalman = Filter(problem, space, self.wander, self.drift, self.lags, self.caution)
        states = space.initial_slots
        # The mean and sd of the states after each row, as a later window may start at any.
        path = np.empty((len(space.times), 2, len(states)))
        if carry:
            kalman.restore(carry)
        used = int(np.searchsorted(space.times, kalman.time, side="right"))
        if used:
            path[:used] = carry["path"][np.searchsorted(carry["times"], space.times[:used])]
        longest = _GAP_STEPS * np.median(np.diff(space.times))
        stalled = False
        for row in range(used, len(space.times)):
            time = space.times[row]
            if row == 0 and carry and time - kalman.time > longest:
                kalman.bridge(time)
            elif (row or carry) and not kalman.predict(time):
                kalman.bridge(time)
                stalled = True
            kalman.update(row)
            path[row] = kalman.kalman.x[states], np.sqrt(kalman.kalman.P[states, states])

        draws = kalman.draw(rng, self.draws)
        final = draws[:, states]
        first = rng.normal(path[0, 0], path[0, 1], final.shape)
        draws[:, states] = first.clip(problem.lower[states], problem.upper[states])
        warnings = []
        if stalled:
            warnings.append("The filter's model gave NaN, so its states were started afresh.")
        if kalman.surprises > _TOLERATED_SURPRISES * np.isfinite(space.observed[used:]).sum():
            warnings.append(
                f"{kalman.surprises} readings lay far outside what the filter expected, so its "
                "intervals are too narrow."
            )
        return Samples(
            draws[None],
            carry={**kalman.save(), "times": space.times, "path": path},
            warnings=warnings,
            failed=stalled,
            statistics={"jumps": kalman.jumps},
            final_states=final[None],
            filtered=path,
        )
