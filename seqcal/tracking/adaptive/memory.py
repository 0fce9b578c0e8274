"""The one memory that windows pass on: the arrival cost of moving-horizon estimation.

It is fed by windows that lie end to end, so it takes in each reading once. A window in between
starts from it too, with the readings up to its own start added for that window alone.
"""

from typing import Any, Self

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, sparse

from seqcal.posterior.memory_prior import MemoryPrior
from seqcal.util.arrays import Floats, Ints

_DAY = 86400.0
_FARTHEST = 3.0  # a weak factor's peak lies at most this many of its own sd from its centre


@frozen(eq=False)
class Factor:
    """A `MemoryPrior` factor on some of the catalogue's parameters, with a dense matrix."""

    parameters: Ints
    centre: Floats
    pull: Floats
    matrix: Floats

    @classmethod
    def matching(
        cls,
        parameters: Ints,
        centre: Floats,
        offset: Floats,
        covariance: Floats,
        slope: Floats,
        curvature: Floats,
    ) -> Self:
        """Divide a normal (mean `centre + offset`) by a prior with this slope and curvature."""
        unit = curvature**-0.5
        variances, axes = linalg.eigh(covariance / unit / unit[:, None])
        learned = np.maximum(1 / np.maximum(variances, 1e-14) - 1, 0)
        pull = (learned + 1) * (offset / unit @ axes) - slope * unit @ axes
        # A tilt with no curvature behind it could outweigh a long-tailed prior.
        limit = np.maximum(_FARTHEST * np.sqrt(learned), np.where(learned > 1, np.inf, 0))
        axes = axes / unit[:, None]
        return cls(parameters, centre, axes @ np.clip(pull, -limit, limit), axes * learned @ axes.T)

    def faded(self, weight: float, variances: Floats) -> Self:
        """Weigh the past readings less, and let each parameter wander by its variance."""
        pull, matrix = weight * self.pull, weight * self.matrix
        if len(moved := np.flatnonzero(variances[self.parameters] > 0)):
            inner = matrix[np.ix_(moved, moved)] + np.diag(1 / variances[self.parameters[moved]])
            gain = np.linalg.solve(inner, matrix[moved]).T
            pull, matrix = pull - gain @ pull[moved], matrix - gain @ matrix[moved]
        return evolve(self, pull=pull, matrix=(matrix + matrix.T) / 2)


@frozen(eq=False)
class Memory:
    """What was known at time `end`.

    Attributes
    ----------
    factors
        One for each block.
    noise : (3, 2, sensors)
        Centre, pull and curvature of a factor on the logarithm of each noise and mixing.
    empty, seen : (channels,)
        The probability that each was zero, and when.
    states : (2, outputs)
        Mean and sd of the states one step after `end`.
    refused : (blocks,)
        Whether the window that ended here was left out.
    """

    end: float
    factors: tuple[Factor, ...]
    noise: Floats
    empty: Floats
    seen: Floats
    states: Floats
    refused: Any

    @classmethod
    def blank(cls, blocks: int, sensors: int, channels: int, outputs: int) -> Self:
        nothing = Factor(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        unknown = (
            np.full(channels, np.nan),
            np.full(channels, -np.inf),
            np.full((2, outputs), np.nan),
        )
        return cls(
            -np.inf,
            (nothing,) * blocks,
            np.zeros((3, 2, sensors)),
            *unknown,
            np.zeros(blocks, bool),
        )

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Invert `attrs.asdict`."""
        factors = tuple(Factor(**factor) for factor in state["factors"])
        return evolve(cls(**state), factors=factors)

    def aged(self, now: float, half_life: float, drift: Floats) -> Self:
        """Bring the factors forward to a later time. `drift` is each parameter's in a day."""
        if self.end == -np.inf:
            return self
        weight, variances = (
            0.5 ** ((now - self.end) / half_life),
            drift**2 * (now - self.end) / _DAY,
        )
        factors = tuple(factor.faded(weight, variances) for factor in self.factors)
        return evolve(self, factors=factors, noise=weighted(self.noise, weight))

    @property
    def parameters(self) -> Ints:
        return np.concatenate([factor.parameters for factor in self.factors])

    def carried(self, noise: Ints, first_entry: Ints, scales: Ints) -> MemoryPrior:
        """Join the factors. `noise` holds the scales' parameters; the rest are by parameter."""
        known = self.noise[2] > 0
        centre, pull, curvature = self.noise[:, known]
        factors = [
            *self.factors,
            *(
                Factor(noise[known][[i]], centre[[i]], pull[[i]], curvature[[i], None])
                for i in range(len(centre))
            ),
        ]
        parameters = np.concatenate([factor.parameters for factor in factors])
        sizes = np.array([len(factor.parameters) for factor in factors])
        columns = [
            np.tile(np.arange(end - n, end), n)
            for n, end in zip(sizes, sizes.cumsum(), strict=True)
        ]
        entries = np.concatenate([factor.matrix.ravel() for factor in factors])
        rows = np.append(0, np.repeat(sizes, sizes).cumsum())
        return MemoryPrior(
            first_entry[parameters],
            scales[parameters],
            np.concatenate([factor.centre for factor in factors]),
            np.concatenate([factor.pull for factor in factors]),
            sparse.csr_array((entries, np.concatenate(columns), rows), (len(parameters),) * 2),
        )


def weighted(noise: Floats, weight: float) -> Floats:
    """Weigh the readings behind `Memory.noise` less."""
    return np.concatenate([noise[:1], weight * noise[1:]])
