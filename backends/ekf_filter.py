"""filterpy's extended Kalman filter on a model's states and parameters together.

A random walk that is fast enough to follow a jump is noisy all the rest of the time. So the filter
assumes that nothing jumps, and beside it runs one hypothesis for each parameter and recent row,
after Willsky and Jones (1976). Each is linear in the jump's size, so its odds have a closed form.
"""

from typing import Any

import numpy as np
from attrs import asdict, define, fields_dict
from filterpy.kalman import ExtendedKalmanFilter
from scipy.special import expit, logit, logsumexp, ndtr

from seqcal.core.model import RATE_SHAPE
from seqcal.core.problem import Problem, StateSpace
from seqcal.core.sampler import Carry
from seqcal.util.arrays import Bools, Floats, Ints

_DAY = 86400.0
_VAGUE = 1e3  # widens a prior that was made from the reading about to be used
_NOISE_MEMORY = 300  # readings
_SURPRISE = 5.0  # standard deviations, beyond which an innovation is the model's fault
_ACCEPTED = 0.9  # probability that something has jumped

_PACE_MEMORY = 6 * 3600.0  # seconds
_WIDEST_LOG = 6.0  # prior standard deviations
_PROBES = 32
_DIVIDED_DIFFERENCE = 3**0.5  # standard deviations, which suits a normal
_LEAST_DIFFERENCE = 1e-6  # of the prior's
_YOUTH = 40  # rows over which caution fades
_LASTING = 0.02  # the share of it that stays


@define(eq=False)
class Hypotheses:
    """Jumps that may have happened: (lags, channels) of them, the newest first.

    Attributes
    ----------
    error : (size, lags, channels)
        By how much a jump of one would have put the filter wrong by now.
    score, information
        The slope and curvature of the innovations' log likelihood in the jump's size.
    chance
        The prior odds.
    """

    error: Floats
    score: Floats
    information: Floats
    chance: Floats

    @classmethod
    def none(cls, size: int, lags: int, channels: int) -> "Hypotheses":
        return cls(np.zeros((size, lags, channels)), *np.zeros((3, lags, channels)))

    @property
    def _columns(self) -> Floats:
        return self.error.reshape(len(self.error), -1)

    def predict(self, channels: Ints, chance: Floats, states: Ints, jacobian: Floats) -> None:
        """Drop the oldest row, add one, and move all through a step of the model."""
        for array in (self.error, self.score, self.information, self.chance):
            array[..., 1:, :] = array[..., :-1, :]
            array[..., 0, :] = 0
        self.error[channels, 0, np.arange(len(channels))] = 1
        self.chance[0] = chance
        self.error[states] = (jacobian @ self._columns).reshape(len(states), *self.score.shape)

    def update(self, reads: Floats, innovation: Floats, precision: Floats, gain: Floats) -> None:
        """Follow the filter's update, whose measurement matrix is `reads`."""
        seen = reads @ self._columns
        weighted = precision @ seen
        self.score += (innovation @ weighted).reshape(self.score.shape)
        self.information += (seen * weighted).sum(axis=0).reshape(self.score.shape)
        self.error -= (gain @ seen).reshape(self.error.shape)

    def weigh(
        self, mean: Floats, sd: Floats, lowest: Floats, highest: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each one's probability, and its size's mean and variance, given their priors."""
        variance = 1 / (self.information + sd**-2.0)
        size = variance * (self.score + mean / sd**2)
        spread = np.sqrt(variance)
        allowed = ndtr((highest - size) / spread) - ndtr((lowest - size) / spread)
        allowed /= ndtr((highest - mean) / sd) - ndtr((lowest - mean) / sd)
        with np.errstate(divide="ignore"):
            odds = np.log(self.chance * allowed * spread / sd)
        odds += 0.5 * (size**2 / variance - (mean / sd) ** 2)
        return np.exp(odds - logsumexp(np.append(odds, 0.0))), size, variance

    def mixture(self, probability: Floats, size: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return what the hypotheses add to the filter's mean and to its covariance."""
        shift = self._columns @ (probability * size).ravel()
        root = self._columns * np.sqrt(probability * (variance + size**2)).ravel()
        return shift, root @ root.T - np.outer(shift, shift)

    def forget(self) -> None:
        """Drop evidence that the filter has taken in. A second jump of the same row still shows."""
        self.score[:] = 0
        self.information[:] = 0


def _root(covariance: Floats) -> Floats:
    """Return a square root of a covariance that may be badly scaled or singular."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = covariance / sd / sd[:, None]
    try:
        root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(sd)))
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(correlation)
        root = axes * np.sqrt(np.maximum(values, 0))
    return np.asarray(sd[:, None] * root)


class _Kalman(ExtendedKalmanFilter):  # type: ignore[misc]
    def predict_x(self, u: Any = 0) -> None:
        """Take the nonlinear model's prediction, passed as `u`, instead of F x."""
        self.x = u


class Filter:
    """The vector x is theta with the current states, and with logarithms of positive parameters.

    The sensors' noise has entries in x that never move. It is estimated beside the filter, from
    the size of the innovations.
    """

    def __init__(
        self,
        problem: Problem,
        space: StateSpace,
        wander: float,
        drift: float,
        lags: int,
        caution: float,
    ) -> None:
        self.caution = caution
        # Fixed directions, so that the filter does not depend on where windows end.
        self._probes = np.random.default_rng(0).standard_normal((_PROBES, problem.size))
        self.problem = problem
        self.space = space
        self.states = space.initial_slots
        self.logged = problem.logarithmic | (problem.lower > 0)
        self.logged[self.states] = False
        median = np.where(self.logged, space.prior_mean, 1.0)
        self.mean = self.encode(space.prior_mean)
        self.sd = np.where(self.logged, np.arcsinh(space.prior_sd / median), space.prior_sd)
        self.sd[space.anchored] *= _VAGUE
        reach = np.where(self.logged, _WIDEST_LOG * self.sd, np.inf)
        self.lower = np.maximum(self.encode(problem.lower), self.mean - reach)
        self.upper = np.minimum(self.encode(problem.upper), self.mean + reach)

        self.channels = np.flatnonzero(np.isfinite(space.jump_interval))
        self.diffusion = wander * 2 * self.sd**2 / space.jump_interval  # variance a second
        self.diffusion += ((space.drift / median) ** 2 + (drift * self.sd) ** 2) / _DAY
        self.diffusion[self.states] = 0
        self.hypotheses = Hypotheses.none(problem.size, max(lags, 1), len(self.channels))
        self.pace = np.zeros((2, len(self.channels)))  # recent jumps, and the seconds they took
        self.watchful = bool(lags and len(self.channels))

        self.reads = np.zeros((len(space.sensors), problem.size))
        self.reads[np.arange(len(self.reads)), self.states[space.sensors]] = 1
        self.learnt = space.noise_slots >= 0
        noise = np.where(self.learnt, space.prior_mean[space.noise_slots], 0.0)
        # The prior counts as the number of readings that would give its relative spread.
        self.count = np.maximum(0.5 * (noise / space.prior_sd[space.noise_slots]) ** 2, 1.0)
        self.variance = space.known_variance + noise**2

        self.kalman = _Kalman(problem.size, len(space.sensors))
        self.kalman.x, self.kalman.P = self.encode(problem.initial), np.diag(self.sd**2)
        self.time = -np.inf
        self.inputs = space.inputs[0]
        self.age = self.surprises = self.jumps = 0

    def encode(self, theta: Floats) -> Floats:
        return np.where(self.logged, np.log(np.maximum(theta, 1e-300)), theta)

    def decode(self, x: Floats) -> Floats:
        """Map (..., size) values of x to theta, strictly inside the bounds."""
        x = np.clip(x, self.lower, self.upper)
        return self.problem.inside(np.where(self.logged, np.exp(x * self.logged), x))

    def _step(self, thetas: Floats, time: float) -> tuple[Floats, Floats]:
        """Return the states that each point reaches, and the slopes at the first.

        A flow's effect has a kink at zero. The derivative sees one side of it, and the filter would
        grow sure of that direction. So a flow's slope is a divided difference across its present
        uncertainty (Nørgaard, Poulsen and Ravn, 2000).
        """
        flows = self.problem.directed
        reach = _DIVIDED_DIFFERENCE * np.sqrt(np.maximum(self.kalman.P[flows, flows], 0))
        reach = np.maximum(reach, _LEAST_DIFFERENCE * self.sd[flows])
        shifts = reach[:, None] * (np.arange(self.problem.size) == flows[:, None])
        highs, lows = (self.problem.inside(thetas[0] + sign * shifts) for sign in (1, -1))
        with np.errstate(all="ignore"):
            points = np.vstack([thetas, highs, lows])
            states, jacobian = self.space.step(points, self.time, time, self.inputs)
            above, below = np.split(states[len(thetas) :], 2)
            jacobian[:, flows] = (above - below).T / (highs - lows).sum(axis=1)
        return states[: len(thetas)], jacobian

    def predict(self, time: float) -> bool:
        """Move on to a later time. Return whether the model could."""
        kalman = self.kalman
        step = time - self.time
        points = np.vstack([kalman.x, kalman.x + self._probes @ _root(kalman.P).T])
        thetas = self.decode(points)
        states, jacobian = self._step(thetas, time)
        if not (np.isfinite(states[0]).all() and np.isfinite(jacobian).all()):
            return False
        jacobian = jacobian * np.where(self.logged, thetas[0], 1.0)
        ahead = kalman.x.copy()
        ahead[self.states] = states[0]
        kalman.F[self.states] = jacobian
        kalman.Q = (kalman.F * self._gained(step)) @ kalman.F.T  # parameters move before the step
        # Flows multiply concentrations, and both are uncertain. A filter that ignores what its
        # linearisation misses soon trusts wrong parameters, so that counts as process noise.
        moves = self.encode(thetas[1:]) - self.encode(thetas[0])
        missed = np.nan_to_num(states[1:] - states[0] - moves @ jacobian.T, posinf=0, neginf=0)
        weight = self.caution * max(np.exp(-self.age / _YOUTH), _LASTING)
        kalman.Q[np.ix_(self.states, self.states)] += weight * missed.T @ missed / _PROBES
        kalman.predict(ahead)
        if self.watchful:
            self.pace *= np.exp(-step / _PACE_MEMORY)
            self.pace[1] += step
            jumps, seconds = self.pace
            usual = self.space.jump_interval[self.channels]
            chance = step * (RATE_SHAPE + jumps) / (RATE_SHAPE * usual + seconds)
            self.hypotheses.predict(self.channels, np.minimum(chance, 0.5), self.states, jacobian)
        return True

    def _gained(self, step: float) -> Floats:
        """Variance that the parameters gain, which never takes them past their priors'."""
        room = np.maximum(self.sd**2 - self.kalman.P.diagonal(), 0)
        return np.asarray(np.minimum(self.diffusion * step, room))

    def bridge(self, time: float) -> None:
        """Cross a gap: the states start afresh, and what jumps returns towards its prior."""
        kalman = self.kalman
        gap = time - self.time
        kept = np.exp(-gap / self.space.jump_interval)
        kept[self.states] = 0
        kalman.x = self.mean + kept * (kalman.x - self.mean)
        kalman.P = kalman.P * kept * kept[:, None] + np.diag((1 - kept**2) * self.sd**2)
        kalman.P += np.diag(self._gained(gap))
        self.hypotheses = Hypotheses.none(*self.hypotheses.error.shape)

    def update(self, row: int) -> None:
        """Take in the readings that a row has."""
        space = self.space
        kalman = self.kalman
        self.time = space.times[row]
        self.inputs = space.inputs[row]
        self.age += 1
        present = ~np.isnan(space.observed[row])
        if not present.any():
            return
        theta = self.decode(kalman.x)
        reads = self.reads[present]
        readings = space.observed[row]
        expected = reads @ kalman.x
        offsets = space.offset_slots[present]
        shifted = np.flatnonzero(offsets >= 0)
        offsets = offsets[offsets >= 0]
        expected[shifted] += theta[offsets]
        reads[shifted, offsets] = np.where(self.logged, theta, 1.0)[offsets]

        # What no jump explains goes to the state itself, before it can ruin the parameters.
        noise = self.variance[present]
        misses = readings[present] - expected
        spread = ((reads @ kalman.P) * reads).sum(axis=1) + noise
        excess = np.maximum((misses / _SURPRISE) ** 2 - spread, 0)
        own = self.states[space.sensors[present]]
        kalman.P[own, own] += excess
        self.surprises += int((excess > 0).sum())

        unit = np.sqrt(spread + excess)  # filterpy inverts S as it comes, however badly scaled
        reads = reads / unit[:, None]
        scaled = misses / unit
        kalman.update(
            readings[present] / unit,
            lambda _: reads,
            lambda _: expected / unit,
            np.diag(noise / unit**2),
        )
        if self.watchful:
            self.hypotheses.update(reads, scaled, np.linalg.inv(kalman.S), kalman.K)
            weights = self._weights()
            if weights[0].sum() > _ACCEPTED:
                kalman.x, kalman.P = self.belief()
                self.hypotheses.forget()
                self.jumps += 1
                self.pace[0] += weights[0].sum(axis=0)
        # Fisher scoring: a reading tells of the noise as far as the noise explains its spread.
        weight = (noise / (spread + excess)) ** 2
        self.count[present] = np.minimum(self.count[present] + weight, _NOISE_MEMORY)
        change = weight * (np.minimum(misses**2, _SURPRISE**2 * spread) - spread)
        self.variance[present] = np.maximum(noise + change / self.count[present], noise / 3)
        self.variance = space.known_variance + self._noise(self.variance) ** 2
        kalman.x = self._projected(kalman.x, kalman.P)
        kalman.P = (kalman.P + kalman.P.T) / 2

    def _noise(self, variance: Floats) -> Floats:
        """Return the sensors' own parameters that would give (..., sensors) variances."""
        slots = self.space.noise_slots
        noise = np.sqrt(np.maximum(variance - self.space.known_variance, 0))
        least = np.maximum(self.problem.lower[slots], 1e-2 * self.space.prior_mean[slots])
        return np.where(self.learnt, np.clip(noise, least, self.problem.upper[slots]), 0.0)

    def _weights(self) -> tuple[Floats, Floats, Floats]:
        chosen = self.channels
        now = self.kalman.x[chosen]
        ends = self.lower[chosen] - now, self.upper[chosen] - now
        return self.hypotheses.weigh(self.mean[chosen] - now, self.sd[chosen], *ends)

    def _projected(self, x: Floats, covariance: Floats) -> Floats:
        """Return the likeliest point within the bounds: what is correlated moves along."""
        held = np.zeros(len(x), dtype=bool)
        moved = x
        while (beyond := ((moved < self.lower) | (moved > self.upper)) & ~held).any():
            held |= beyond
            block = covariance[np.ix_(held, held)]
            block = block + np.diag(1e-9 * block.diagonal() + 1e-300)
            excess = (np.clip(moved, self.lower, self.upper) - x)[held]
            moved = x + covariance[:, held] @ np.linalg.solve(block, excess)
        return np.asarray(np.clip(moved, self.lower, self.upper))

    def belief(self) -> tuple[Floats, Floats]:
        """Return the mean and covariance of x, allowing for jumps that are not yet certain."""
        if not self.watchful:
            return self.kalman.x, self.kalman.P
        shift, spread = self.hypotheses.mixture(*self._weights())
        covariance = self.kalman.P + spread
        return self._projected(self.kalman.x + shift, covariance), covariance

    def _with_zeros(self, points: Floats, covariance: Floats, rng: np.random.Generator) -> Bools:
        """Set some entries of (count, size) points to exactly zero, and mark those.

        A Gaussian has no mass at zero, so it would never find a room empty. The odds of zero are
        the prior's, times its likelihood over that of the best level. No Occam factor is added, as
        it would empty any room of which the filter is still unsure. What is correlated moves along.
        """
        chance = self.space.zero_chance * (self.lower == 0) * ~self.logged
        is_zero = np.zeros(points.shape, bool)
        for i in np.flatnonzero(chance):
            ratio = -(points[:, i].mean() ** 2) / covariance[i, i] / 2
            is_zero[:, i] = rng.random(len(points)) < expit(logit(chance[i]) + ratio)
            points -= np.outer(points[:, i] * is_zero[:, i], covariance[i] / covariance[i, i])
        return is_zero

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, size) draws of theta with the current states."""
        mean, covariance = self.belief()
        points = mean + rng.standard_normal((count, len(mean))) @ _root(covariance).T
        is_zero = self._with_zeros(points, covariance, rng)
        draws = self.decode(points)
        variances = self.variance * self.count / rng.chisquare(self.count, (count, len(self.count)))
        draws[:, self.space.noise_slots[self.learnt]] = self._noise(variances)[:, self.learnt]
        return np.where(is_zero, 0.0, self.problem.inside(draws))

    def save(self) -> dict[str, Floats]:
        return {
            "x": self.kalman.x,
            "covariance": self.kalman.P,
            "variance": self.variance,
            "count": self.count,
            "time": np.array([self.time]),
            "age": np.array([self.age]),
            "inputs": self.inputs,
            "pace": self.pace,
            **asdict(self.hypotheses),
        }

    def restore(self, carry: Carry) -> None:
        saved = {name: np.array(values, dtype=float) for name, values in carry.items()}
        self.kalman.x = saved["x"]
        self.kalman.P = saved["covariance"]
        self.variance = saved["variance"]
        self.count = saved["count"]
        self.time = float(saved["time"][0])
        self.inputs = saved["inputs"]
        self.pace = saved.get("pace", self.pace)
        self.age = int(saved["age"][0])
        self.hypotheses = Hypotheses(*(saved[name] for name in fields_dict(Hypotheses)))
