"""What a sampler sees: named, bounded parameters and a log density."""

import ctypes
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from attrs import define
from numpy.typing import ArrayLike

from seqcal.core.convergence import ChainStatistics, diagnose
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Normal, Prior, truncated_quantile
from seqcal.kernels.density import C_FUNCTION, Density, evaluate, evaluate_many
from seqcal.util.arrays import Bools, Floats, Ints, as_floats
from seqcal.util.errors import InputError
from seqcal.util.threads import stop_flag, stoppable_map

Item = TypeVar("Item")
Returned = TypeVar("Returned")

LARGEST_DENSE = 300
"""Parameters up to which curvatures are dense matrices, and searches can be thorough."""

# A gradient's cost grows as this power of the size, from that of the eight-zone benchmark.
_UNIT_COST_SIZE = 100
_COST_EXPONENT = 1.3
# A longer step could land on a stiff system, for which the sparse kernels need very many terms.
_LONGEST_LOG_STEP_IF_LARGE = 3.0
_SCATTER_RANGE = (0.02, 0.98)  # of probability, which keeps starts off the bounds
_INSIDE_MARGIN = 1e-3  # of a parameter's scale
# A finite difference spans a small share of the scale, and less near a bound, where the density
# may bend sharply. It must still span many rounding errors.
_STEP_IN_SCALES = 1e-6
_STEP_IN_ROOM = 1e-3
_STEP_IN_VALUES = 1e-11
_TINY = 1e-300


@define(eq=False, kw_only=True, repr=False, slots=False)
class StateSpace:
    """The states are the model's outputs; `theta[initial_slots]` is the state at a step's start.

    Every window of a filter's run has the same entries of theta.

    Attributes
    ----------
    times : (rows,)
        Seconds.
    inputs : (rows, inputs)
        Each row holds until the next.
    observed : (rows, sensors)
        NaN where missing.
    sensors : (sensors,)
        The state that each sensor reads.
    initial_slots : (states,)
    noise_slots, offset_slots : (sensors,)
        Entries of theta, or -1.
    known_variance : (sensors,)
        A reading's variance is this plus the square of its entry in `noise_slots`.
    prior_mean, prior_sd : (size,)
        Of the normal that has each prior's median and the width of its central 68% interval.
    anchored : (size,)
        Marks the states whose prior is made from the first reading, and so must not be added to it.
    jump_interval : (size,)
        Typical seconds between an entry's jumps; infinite for one that is constant.
    zero_chance : (size,)
        The prior probability that an entry is exactly zero, as the count of an empty room is.
    drift : (size,)
        How far an entry wanders in a day.
    """

    times: Floats
    inputs: Floats
    observed: Floats
    sensors: Ints
    initial_slots: Ints
    noise_slots: Ints
    offset_slots: Ints
    known_variance: Floats
    prior_mean: Floats
    prior_sd: Floats
    anchored: Bools
    jump_interval: Floats
    zero_chance: Floats
    drift: Floats
    _model: ForwardModel
    _slots: Ints  # the entry of theta that each of the model's parameters takes

    def step(
        self, thetas: Floats, start: float, end: float, inputs: Floats
    ) -> tuple[Floats, Floats]:
        """Move (points, size) values of theta from time `start` to `end`.

        `inputs` is a row of `self.inputs`, or of an earlier window's. Return the (points, states)
        states, and the (states, size) Jacobian at the first point.
        """
        thetas = as_floats(thetas)
        size = len(self.prior_mean)
        names = self._model.inputs
        if thetas.ndim != 2 or thetas.shape[1] != size or not len(thetas):
            raise InputError(
                f"`thetas` must have shape (points, {size}), not {thetas.shape}: each row is a "
                "whole theta, with the states at `initial_slots`"
            )
        if np.shape(inputs) != (len(names),):
            raise InputError(f"`inputs` must have shape ({len(names)},), not {np.shape(inputs)}")
        if not -math.inf < start <= end < math.inf:
            raise InputError(f"a step must go forwards in time, not from {start} to {end}")
        held = {name: np.full(2, value) for name, value in zip(names, inputs, strict=True)}
        times = np.array([start, end], dtype=float)
        simulation = self._model.bind(times, held, np.tile(self._slots, (2, 1)))
        return simulation.states(thetas)[:, 1], simulation.final_jacobian(thetas[0])


class _ThreadState(threading.local):
    """Each thread's compiled density, and what Python code behind it has raised."""

    density: Density | None = None
    failure: BaseException | None = None

    def __reduce__(self) -> Any:
        return _ThreadState, ()  # addresses mean nothing in another process


class Bends(NamedTuple):
    """Where a model is not linear in its parameters.

    Attributes
    ----------
    nonlinear : (size,)
        Marks the parameters given which it is linear in the rest.
    kinks : (count, size + 1)
        Weighted sums of the parameters, and a constant, at whose zeros its slope jumps.
    """

    nonlinear: Bools
    kinks: Floats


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
    priors
        Each parameter's prior, which `log_density` includes. Without them, normals of `initial` and
        `scale` stand in, and the rest of the density counts as the likelihood.

    Attributes
    ----------
    cost
        The time of a gradient, where one of the eight-zone benchmark's takes 1. Internal, as are
        the next five: they are hints that the built-in samplers use.
    logarithmic : (size,)
        Marks the parameters that are best explored on a log scale.
    directed
        Indices of the parameters for each sign of which there may be a separate mode.
    longest_log_step
        The most by which one step of a search may change the logarithm of a parameter.
    starts_at_mode
        Whether `initial` is known to be the best mode, and `information` the curvature there.
    found_modes
        What `find_modes` would return, if whoever built the problem has searched it already.

    Notes
    -----
    Its methods may be called from several threads. It can be pickled if its functions can.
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
        priors: Sequence[Prior] | None = None,
    ) -> None:
        self.names = tuple(names)
        self.size = len(names)
        self.lower = self._for_each(lower, "lower")
        self.upper = self._for_each(upper, "upper")
        if priors is not None:
            if len(priors) != self.size or not all(isinstance(each, Prior) for each in priors):
                raise InputError(f"`priors` must be a Prior for each of {self.size} names")
            self._priors = list(priors)
            self.lower = np.maximum(self.lower, [each.summary_statistics.lower for each in priors])
            self.upper = np.minimum(self.upper, [each.summary_statistics.upper for each in priors])
        if not (proper := self.lower < self.upper).all():
            raise InputError(f"the range of '{self.names[int(proper.argmin())]}' is empty")
        self.scale = np.minimum(self._for_each(scale, "scale"), self.upper - self.lower)
        self.initial = self.inside(self._for_each(initial, "initial"))
        self.cost = max(1.0, (self.size / _UNIT_COST_SIZE) ** _COST_EXPONENT)
        self.logarithmic: Bools = np.zeros(self.size, dtype=bool)
        self.directed: Ints = np.zeros(0, dtype=np.int64)
        large = self.size > LARGEST_DENSE
        self.longest_log_step = _LONGEST_LOG_STEP_IF_LARGE if large else math.inf
        self.starts_at_mode = False
        self.found_modes: Sequence[Any] = ()
        self._function = log_density
        self._gradient = gradient
        self._thread = _ThreadState()
        self._last_diagnosis: tuple[Floats, ChainStatistics] | None = None

    def _for_each(self, values: ArrayLike, label: str) -> Floats:
        if np.shape(values) not in ((), (self.size,)):
            raise InputError(f"`{label}` must be one number, or one for each of {self.size} names")
        return np.full(self.size, values, dtype=float)

    def log_density(self, theta: Floats) -> float:
        """Return the log density at one point: -inf outside the bounds, and never NaN."""
        theta = self._checked(theta, dimensions=1)
        density = self.compiled()
        value = evaluate(density.function, density.context, theta, theta, 0)
        self.raise_pending()
        return value

    def gradient(self, theta: Floats) -> tuple[float, Floats]:
        """Return the log density at one point, and its gradient."""
        theta = self._checked(theta, dimensions=1)
        density = self.compiled()
        gradient = np.zeros(self.size)
        value = evaluate(density.function, density.context, theta, gradient, 1)
        self.raise_pending()
        return value, gradient

    def log_densities(self, thetas: Floats) -> Floats:
        """Return the log density of each row of a (points, size) array."""
        thetas = self._checked(thetas, dimensions=2)
        values = np.empty(len(thetas))
        evaluate_many(self.compiled(), thetas, values, np.empty((0, self.size)))
        self.raise_pending()
        return values

    @cached_property
    def _priors(self) -> list[Prior]:
        stand_ins = zip(self.initial, self.scale, self.lower, self.upper, strict=True)
        return [Normal(*each) for each in stand_ins]

    def log_prior(self, theta: Floats) -> float:
        """Return the prior's normalised log density at one point."""
        pairs = zip(self._priors, self._checked(theta, dimensions=1).tolist(), strict=True)
        return float(sum(prior.log_density(value) for prior, value in pairs))

    def log_likelihood(self, theta: Floats) -> float:
        """Return the log density less the log prior: -inf where either is, and never NaN."""
        value = self.log_density(theta)
        if value == -math.inf or (prior := self.log_prior(theta)) == -math.inf:
            return -math.inf
        return value - prior

    def prior_transform(self, probabilities: Floats) -> Floats:
        """Map (points, size) numbers that are uniform between 0 and 1 to draws from the prior."""
        probabilities = self._checked(probabilities, dimensions=2)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise InputError("`probabilities` must lie between 0 and 1")
        columns = zip(self._priors, probabilities.T, strict=True)
        return np.column_stack([prior.quantile(column) for prior, column in columns])

    def prior_draws(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, size) draws from the prior."""
        return self.prior_transform(rng.random((count, self.size)))

    def _checked(self, theta: Floats, dimensions: int) -> Floats:
        theta = np.ascontiguousarray(theta, np.float64)
        if theta.ndim != dimensions or theta.shape[-1] != self.size:
            raise InputError(f"expected {self.size} parameters a point, got shape {theta.shape}")
        return theta

    def scatter(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, size) widely spread points inside the bounds, to start from."""
        probability = rng.uniform(*_SCATTER_RANGE, (count, self.size))
        return truncated_quantile(probability, self.initial, self.scale, self.lower, self.upper)

    def inside(self, theta: Floats) -> Floats:
        """Move values that lie on or beyond a bound to just inside it."""
        margin = _INSIDE_MARGIN * self.scale
        theta = np.where(theta > self.lower, theta, self.lower + margin)
        return np.where(theta < self.upper, theta, self.upper - margin)

    def diagnose(self, draws: Floats) -> ChainStatistics:
        """Diagnose each parameter of (chains, draws, size) draws, then what derives from them."""
        # The sampler, the verdict and the tables all ask about the same draws.
        last = self._last_diagnosis
        if last is None or last[0] is not draws:
            last = self._last_diagnosis = draws, diagnose(self._monitored(draws))
        return last[1]

    def _monitored(self, draws: Floats) -> Floats:
        return draws

    @property
    def state_space(self) -> StateSpace | None:
        """The one-step model, for filters; None if the problem has none."""
        return None

    @property
    def bends(self) -> Bends:
        """What is known of how the posterior's ridges bend. Internal, as the other hints are."""
        flows = np.eye(self.size, self.size + 1)[self.directed]
        nonlinear = self.logarithmic.copy()
        nonlinear[self.directed] = True
        return Bends(nonlinear, flows)

    def information(self, theta: Floats) -> Any:
        """Return a positive approximation of minus the Hessian, dense or sparse; or None."""
        return None

    @property
    def releases_gil(self) -> bool:
        """Whether the `compiled` density never calls Python, so that threads speed it up."""
        return False

    def parallel_map(
        self, task: Callable[[Item], Returned], items: Iterable[Item]
    ) -> list[Returned]:
        """Run a compiled loop for each item, on threads if that helps."""
        if self.releases_gil:
            return stoppable_map(task, list(items))
        results = [task(item) for item in items]
        self.raise_pending()
        return results

    def compiled(self) -> Density:
        """Return the density for this thread's compiled loops. Call `raise_pending` after each."""
        density = self._thread.density
        if density is None:
            density = self._thread.density = self._compile()
        return density

    def _compile(self) -> Density:
        callback = C_FUNCTION(self._callback)
        address = ctypes.cast(callback, ctypes.c_void_p).value
        return Density(function=address, context=0, size=self.size).keeping(callback)

    def raise_pending(self) -> None:
        """Raise what the Python code behind this thread's compiled loop raised, if anything."""
        if stop_flag()[0]:
            raise KeyboardInterrupt
        if (failure := self._thread.failure) is not None:
            self._thread.failure = None
            raise failure

    def _callback(self, _: int, point: Any, out: Any, wanted: int) -> float:
        if self._thread.failure is not None:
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
            self._thread.failure = failure
            return -math.inf
        return value

    def _differences(self, theta: Floats) -> Floats:
        return np.array([self._difference(self._function, theta, i) for i in range(self.size)])

    def _difference(self, function: Callable[[Floats], float], theta: Floats, i: int) -> float:
        """Differentiate by entry i, with a central difference that stays inside the bounds."""
        room = min(theta[i] - self.lower[i], self.upper[i] - theta[i])
        step = min(_STEP_IN_SCALES * self.scale[i], _STEP_IN_ROOM * room)
        step = max(step, _STEP_IN_VALUES * abs(theta[i]), _TINY)
        left = theta.copy()
        left[i] = max(theta[i] - step, self.lower[i])
        right = theta.copy()
        right[i] = min(theta[i] + step, self.upper[i])
        slope = (function(right) - function(left)) / (right[i] - left[i])
        return float(slope) if math.isfinite(slope) else 0.0
