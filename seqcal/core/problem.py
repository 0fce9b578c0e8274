"""What a sampler sees: named, bounded parameters and a log density."""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from seqcal.core.convergence import ess_and_r_hat
from seqcal.core.priors import truncated_quantile
from seqcal.kernels.density import C_FUNCTION, Density, evaluate, evaluate_many
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError

if TYPE_CHECKING:
    from seqcal.core.state_space import StateSpace


class Problem:
    """A posterior to be sampled.

    Parameters
    ----------
    names
        One for each parameter.
    log_density
        Maps a (size,) array to a float. NaN counts as impossible.
    gradient
        Maps it to a (size,) array. Without it, finite differences are used.
    lower, upper
        Bounds; none by default.
    initial
        A first guess. In a run it is the previous window's mean.
    scale
        Roughly how far from `initial` each parameter may lie.
    """

    def __init__(
        self,
        names: Sequence[str],
        log_density: Callable[[Floats], float],
        gradient: Callable[[Floats], Floats] | None = None,
        *,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        initial: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> None:
        self.names, self.size = tuple(names), len(names)
        self.lower, self.upper = self._each(lower, "lower"), self._each(upper, "upper")
        if not (proper := self.lower < self.upper).all():
            raise InputError(f"the range of '{self.names[int(proper.argmin())]}' is empty")
        self.scale = np.minimum(self._each(scale, "scale"), self.upper - self.lower)
        self.initial = self.inside(self._each(initial, "initial"))
        self._function, self._gradient = log_density, gradient
        self._local = threading.local()
        self._failure: BaseException | None = None
        self._diagnosed: tuple[Floats, tuple[Floats, Floats]] | None = None
        self.cost = max(1.0, (self.size / 100) ** 1.3)  # of a gradient, beside the benchmark's
        self.logarithmic: Bools = np.zeros(self.size, dtype=bool)  # best explored on a log scale
        self.directed: Ints = np.zeros(0, dtype=np.int64)  # may have a mode for each sign

    def _each(self, values: ArrayLike, label: str) -> Floats:
        if np.shape(values) not in ((), (self.size,)):
            raise InputError(f"`{label}` must be one number, or one for each of {self.size} names")
        return np.full(self.size, values, dtype=float)

    def log_density(self, theta: Floats) -> float:
        """Return the log density at one point: -inf outside the bounds, and never NaN."""
        theta, density = self._checked(theta, 1), self.compiled()
        value = evaluate(density.function, density.context, theta, theta, 0)
        if self._failure is not None:
            self.check()
        return value

    def gradient(self, theta: Floats) -> tuple[float, Floats]:
        """Return the log density at one point, and its gradient."""
        theta, density, gradient = self._checked(theta, 1), self.compiled(), np.zeros(self.size)
        value = evaluate(density.function, density.context, theta, gradient, 1)
        self.check()
        return value, gradient

    def log_densities(self, thetas: Floats) -> Floats:
        """Return the log density of each row of a (points, size) array."""
        thetas = self._checked(thetas, 2)
        values = np.empty(len(thetas))
        evaluate_many(self.compiled(), thetas, values, np.empty((0, self.size)))
        self.check()
        return values

    def _checked(self, theta: Floats, dimensions: int) -> Floats:
        theta = np.ascontiguousarray(theta, np.float64)
        if theta.ndim != dimensions or theta.shape[-1] != self.size:
            raise InputError(f"expected {self.size} parameters a point, got shape {theta.shape}")
        return theta

    def scatter(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, size) widely spread points inside the bounds, to start from."""
        chance = rng.uniform(0.02, 0.98, (count, self.size))
        return truncated_quantile(chance, self.initial, self.scale, self.lower, self.upper)

    def inside(self, theta: Floats) -> Floats:
        """Move values that lie on or beyond a bound to just inside it."""
        margin = 1e-3 * self.scale
        theta = np.where(theta > self.lower, theta, self.lower + margin)
        return np.where(theta < self.upper, theta, self.upper - margin)

    def diagnose(self, draws: Floats) -> tuple[Floats, Floats]:
        """Return ESS and R-hat of (chains, draws, size) draws, then of what derives from them."""
        if self._diagnosed is None or self._diagnosed[0] is not draws:
            self._diagnosed = draws, ess_and_r_hat(self._monitored(draws))
        return self._diagnosed[1]

    def _monitored(self, draws: Floats) -> Floats:
        return draws

    @property
    def state_space(self) -> "StateSpace | None":
        """The one-step model, for filters; None if the problem has none."""
        return None

    def information(self, theta: Floats) -> Any:
        """Return a positive approximation of minus the Hessian, dense or sparse; or None."""
        return None

    @property
    def threadsafe(self) -> bool:
        """Whether threads gain from evaluating `compiled` densities side by side."""
        return False

    def compiled(self) -> Density:
        """Return the density for this thread's compiled loops. Call `check` after each loop."""
        try:
            density: Density = self._local.density
        except AttributeError:
            density = self._local.density = self._compile()
        return density

    def _compile(self) -> Density:
        callback = C_FUNCTION(self._callback)
        address = ctypes.cast(callback, ctypes.c_void_p).value
        return Density(function=address, context=0, size=self.size).keeping(callback)

    def check(self) -> None:
        """Raise what the Python code behind a compiled loop raised, if anything."""
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def _callback(self, _: int, point: Any, out: Any, wanted: int) -> float:
        if self._failure is not None:
            return -math.inf
        try:
            theta = np.array(point[: self.size])
            if not ((theta >= self.lower) & (theta <= self.upper)).all():
                return -math.inf
            with np.errstate(all="ignore"):
                value = float(self._function(theta))
                if not math.isfinite(value):
                    return -math.inf
                if wanted:
                    gradient = (self._gradient or self._differences)(theta)
                    np.ctypeslib.as_array(out, (self.size,))[:] = gradient
        except BaseException as failure:  # nothing can be raised through compiled code
            self._failure = failure
            return -math.inf
        return value

    def _differences(self, theta: Floats) -> Floats:
        return np.array([self._difference(self._function, theta, i) for i in range(self.size)])

    def _difference(self, function: Callable[[Floats], float], theta: Floats, i: int) -> float:
        room = min(theta[i] - self.lower[i], self.upper[i] - theta[i])
        step = max(min(1e-6 * self.scale[i], 1e-3 * room), 1e-11 * abs(theta[i]), 1e-300)
        left, right = theta.copy(), theta.copy()
        left[i], right[i] = max(theta[i] - step, self.lower[i]), min(theta[i] + step, self.upper[i])
        slope = (function(right) - function(left)) / (right[i] - left[i])
        return float(slope) if math.isfinite(slope) else 0.0
