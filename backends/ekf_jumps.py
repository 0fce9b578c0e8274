"""Find jumps in a Kalman filter's innovations, after Willsky and Jones (1976).

A random walk that is fast enough to follow a jump is noisy all the rest of the time. So the filter
assumes that nothing jumps, and beside it runs one hypothesis for each parameter and recent row.
Each is linear in the jump's size, so its odds have a closed form.
"""

import numpy as np
from attrs import define
from scipy.special import logsumexp, ndtr

from seqcal.util.arrays import Floats, Ints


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
