"""The posterior of one window: a model, its priors and a likelihood, as a `Problem`."""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import compress
from typing import Any, cast

import numpy as np
from attrs import field, frozen
from scipy import sparse
from scipy.special import ndtri

from seqcal.core.diagnostic import FAR_FROM_PRIOR, Diagnostic
from seqcal.core.likelihoods import Fit, Kalman
from seqcal.core.model import Derived, Parameter
from seqcal.core.priors import LOG_ROOT_TWO_PI, Normal, Prior
from seqcal.core.problem import LARGEST_DENSE, Bends, Problem, StateSpace
from seqcal.engines.posterior.compiled import KINDS, Anchors, CompiledKalman, CompiledPosterior
from seqcal.engines.posterior.memory_prior import MemoryPrior
from seqcal.engines.posterior.observations import ObservationModel, Sensitivity, Window, pick
from seqcal.engines.posterior.parameters import Layout, ParameterSpace
from seqcal.kernels.density import Density
from seqcal.util.arrays import Columns, Floats, Ints
from seqcal.util.text import listed

_OFF_KINK = 0.1  # spreads by which a directed parameter starts off zero, where there is a kink
_WIDE_RANGE = 20  # upper over lower bound, beyond which a reciprocal's ridges bend like 1 / x
_UNIT_COST_ROWS = 40
_UNIT_COST_PIECES = 15  # stretches of constant inputs that cost as much as those rows
# Under `Kalman` a longer step lands where process noise explains everything, and stays there.
_LONGEST_LOG_STEP = 1.0
_LOG_SCALE_STEP = -1e-4  # of the finite difference in the scales of error
_DIFFERENCE_STEP = 1e-6  # of the predictions' finite differences, in scales or relative
_SMALLEST_STEP = 1e-9  # in scales

_NO_INDEX = np.zeros(0, dtype=np.int64)
_NO_MEMORY = MemoryPrior(_NO_INDEX, _NO_INDEX, np.zeros(0), np.zeros(0), sparse.csr_array((0, 0)))
_NEAR_BOUND = 0.97  # share of an upper bound
_MOST_NAMED = 5


@frozen(eq=False)
class Background:
    """What a window knows beyond its priors. The default is the paper's scheme: nothing.

    Attributes
    ----------
    memory
        The factor from earlier windows.
    anchor
        Whether initial states are tied to the first reading, which then counts twice.
    states
        Mean and sd of the initial state of outputs, by index, where it is known.
    """

    memory: MemoryPrior = _NO_MEMORY
    anchor: bool = True
    states: Mapping[int, tuple[float, float]] = field(factory=dict)


def _entry_names(parameters: list[Parameter], layout: Layout) -> list[str]:
    """Give a parameter's own name to its level at the window's end."""
    is_last = layout.slots[-1, layout.owner] == np.arange(layout.size)
    return [
        parameter.name if last else f"{parameter.name} from row {start}"
        for parameter, last, start in zip(parameters, is_last, layout.start, strict=True)
    ]


class WindowPosterior(Problem):
    """Priors times likelihood, compiled where the model and the likelihood allow it.

    Parameters
    ----------
    layout
        Where the parameters stand in theta. By default nothing jumps.
    guess : (size,)
        A first guess; NaN means the prior's median.
    """

    def __init__(
        self,
        space: ParameterSpace,
        window: Window,
        layout: Layout | None = None,
        background: Background | None = None,
        guess: Floats | None = None,
    ) -> None:
        self.space = space
        self.window = window
        self.layout = layout or space.layout(len(window.times))
        self.background = background or Background()
        self.observations = ObservationModel(space, window, self.layout)
        self.table = table = space.table.take(self.layout.owner)
        self._parameters = [space.parameters[p] for p in self.layout.owner]
        self._anchors = self._place_initial_states()
        self._custom = [(int(i), self._parameters[i].prior) for i in np.flatnonzero(table.custom)]
        self._has_built_in_likelihood = type(space.likelihood) in KINDS
        self._is_kalman = type(space.likelihood) is Kalman
        compiled = self.observations.simulation.compiled
        self._is_packed = self._is_kalman or (
            self._has_built_in_likelihood and compiled is not None
        )

        directed = np.array([p.directed for p in self._parameters], dtype=bool)
        directed &= (table.lower < 0) & (table.upper > 0)
        initial = table.median + _OFF_KINK * table.spread * directed
        if guess is not None:
            initial = np.where(np.isnan(guess), initial, guess)
        super().__init__(
            _entry_names(self._parameters, self.layout),
            self._mixed_density if self._is_packed else self.plain_density,
            self._mixed_gradient if self._is_packed else None,
            lower=table.lower,
            upper=table.upper,
            initial=initial,
            scale=table.spread,
        )

        # A level that is kept from before the window has its sign.
        self.directed = np.flatnonzero(directed & (self.layout.start >= 0))
        reciprocal = np.array([p.scale == "reciprocal" for p in self._parameters], dtype=bool)
        reciprocal &= table.upper > _WIDE_RANGE * table.lower
        multiplicative = space.is_scale[self.layout.owner] | reciprocal
        self.logarithmic = table.lognormal | (multiplicative & (table.lower >= 0))
        if self._is_kalman:
            self.longest_log_step = _LONGEST_LOG_STEP
            self.cost = cast(CompiledKalman, self.packed).cost
        elif compiled is not None:
            from_rows = max(1, len(window.times) / _UNIT_COST_ROWS)
            self.cost *= from_rows + (compiled.system.pieces - 1) / _UNIT_COST_PIECES

    def __reduce__(self) -> Any:
        # Compiled parts hold addresses, so another process builds its own.
        return type(self), (self.space, self.window, self.layout, self.background, self.initial)

    def _place_initial_states(self) -> Anchors:
        """Centre `Anchored` priors on the readings. Return those tied to a sensor's noise."""
        table = self.table
        initial_slots = self.observations.initial_slots
        outputs = np.flatnonzero((initial_slots >= 0) & table.anchored[initial_slots])
        slots = initial_slots[outputs]
        mean = self.observations.first_readings[outputs]
        mean = np.where(np.isnan(mean), table.mean[slots], mean)
        sd = table.spread[slots]
        if known := self.background.states:
            for j, output in enumerate(outputs.tolist()):
                mean[j], sd[j] = known.get(output, (mean[j], sd[j]))
        table.set_normal(slots, mean, sd)

        tied = ~np.isnan(self.window.readings[0, outputs]) & self.background.anchor
        anchors = Anchors(slots[tied], np.searchsorted(self.space.sensors, outputs[tied]))
        table.precision[anchors.slots] = 0.0
        table.log_normaliser[anchors.slots] = LOG_ROOT_TWO_PI
        table.spread[anchors.slots] = self.observations.noise(table.median)[anchors.sensors]
        return anchors

    def final(self, thetas: Floats) -> Floats:
        """Return each parameter of the space at the window's end, (..., parameters)."""
        return pick(thetas, self.layout.slots[-1])

    @cached_property
    def last_inputs(self) -> dict[str, float]:
        """The inputs at the window's end."""
        return {name: float(values[-1]) for name, values in self.window.inputs.items()}

    def derived(self, values: Floats) -> Derived:
        """Return what the model derives from (..., parameters) values at the window's end."""
        return self.space.model.derived(self.space.by_name(values), self.last_inputs)

    def _monitored(self, draws: Floats) -> Floats:
        derived = [values for _, values in self.derived(self.final(draws)).values()]
        return np.dstack([draws, *(values for values in derived if np.ptp(values) > 0)])

    @cached_property
    def _priors(self) -> list[Prior]:
        """Those of initial states are where the readings have put them."""
        table = self.table
        return [
            Normal(table.mean[i], table.spread[i]) if table.anchored[i] else parameter.prior
            for i, parameter in enumerate(self._parameters)
        ]

    def _anchor_noise(self, theta: Floats) -> Floats:
        return self.observations.noise(theta)[self._anchors.sensors]

    def log_prior(self, theta: Floats) -> float:
        """The memory is left to the likelihood, since it stands for earlier readings."""
        theta = self._checked(theta, dimensions=1)
        if not ((theta >= self.lower) & (theta <= self.upper)).all():
            return -np.inf
        slots = self._anchors.slots
        noise = self._anchor_noise(theta)
        standardised = (theta[slots] - self.table.mean[slots]) / noise
        anchored = -(0.5 * standardised**2 + np.log(noise)).sum()
        return float(self.table.log_density(theta) + self._custom_density(theta) + anchored)

    def prior_transform(self, probabilities: Floats) -> Floats:
        thetas = super().prior_transform(probabilities)
        # An anchored state is as wide as its sensor's noise in the same draw.
        slots = self._anchors.slots
        for theta, normals in zip(thetas, ndtri(np.asarray(probabilities)[:, slots]), strict=True):
            theta[slots] = self.table.mean[slots] + self._anchor_noise(theta) * normals
        return thetas

    def plain_density(self, theta: Floats) -> float:
        """The log density in NumPy, which any model and likelihood can use."""
        readings = self.space.likelihood.log_density(self.observations.fit(theta))
        return float(self.log_prior(theta) + self.background.memory.log_density(theta) + readings)

    @cached_property
    def packed(self) -> CompiledPosterior | CompiledKalman:
        """The posterior as the kernels take it."""
        kind = CompiledKalman if self._is_kalman else CompiledPosterior
        return kind(self.observations, self.table, self.background.memory, self._anchors)

    def _custom_density(self, theta: Floats) -> float:
        return sum(prior.log_density(theta[i]) for i, prior in self._custom)

    def _mixed_density(self, theta: Floats) -> float:
        """The compiled density, with any priors that are written in Python added."""
        return self.packed.evaluate(theta) + self._custom_density(theta)

    def _mixed_gradient(self, theta: Floats) -> Floats:
        gradient = np.zeros(self.size)
        self.packed.evaluate(theta, gradient)
        for i, prior in self._custom:
            gradient[i] += self._difference(partial(_one_prior, prior, i), theta, i)
        return gradient

    @property
    def releases_gil(self) -> bool:
        is_compiled = self.observations.simulation.compiled is not None
        return is_compiled and self._is_packed and not self._custom

    def _compile(self) -> Density:
        return self.packed.density() if self.releases_gil else super()._compile()

    @cached_property
    def state_space(self) -> StateSpace | None:
        observations = self.observations
        if (observations.initial_slots < 0).any():
            return None
        model = self.space.model
        columns = [self.window.inputs[name] for name in model.inputs]
        return StateSpace(
            times=self.window.times,
            inputs=np.reshape(columns, (len(columns), len(self.window.times))).T,
            observed=observations.observed,
            sensors=self.space.sensors,
            initial_slots=observations.initial_slots,
            noise_slots=observations.noise_slots,
            offset_slots=observations.offset_slots[0],
            known_variance=observations.known_variance,
            prior_mean=self.table.median,
            prior_sd=self.table.spread / np.where(self.table.anchored, 1.0, ndtri(0.84)),
            anchored=np.isin(np.arange(self.size), self._anchors.slots),
            jump_interval=np.array(
                [p.jumps.every if p.jumps else np.inf for p in self._parameters]
            ),
            zero_chance=np.array([p.jumps.zero if p.jumps else 0.0 for p in self._parameters]),
            drift=np.array([p.drift for p in self._parameters]),
            model=model,
            slots=observations.simulation.slots[0],
        )

    @cached_property
    def bends(self) -> Bends:
        compiled = self.observations.simulation.compiled
        if compiled is None:
            return super().bends
        nonlinear = self.space.is_scale[self.layout.owner]
        nonlinear[compiled.nonlinear_slots] = True
        return Bends(nonlinear, compiled.net_flows(self.size))

    def scatter(self, rng: np.random.Generator, count: int) -> Floats:
        points = super().scatter(rng, count)
        # Starting from wrong states or noise only wastes steps.
        slots = np.concatenate([self.observations.initial_slots, *self.observations.scale_slots])
        slots = slots[slots >= 0]
        points[:, slots] = self.initial[slots]
        return points

    def _steps(self, theta: Floats) -> Floats:
        steps = _DIFFERENCE_STEP * np.where(self.logarithmic, np.abs(theta), self.scale)
        return np.asarray(np.maximum(steps, _SMALLEST_STEP * self.scale))

    def sensitivity(self, theta: Floats, fit: Fit) -> Sensitivity:
        """Differentiate the whitened predictions at theta, whose `fit` is given."""
        return Sensitivity(self.observations, theta, fit, self._steps(theta), self.parallel_map)

    def _gauss_newton(self, theta: Floats) -> Any:
        fit = self.observations.fit(theta)
        sensitivity = self.sensitivity(theta, fit)
        if self.size > LARGEST_DENSE:
            return sensitivity.sparse_information()
        jacobian = sensitivity.block(np.arange(self.size), np.arange(fit.noise.size))
        return jacobian @ jacobian.T

    def information(self, theta: Floats) -> Any:
        """Gauss-Newton curvature, sparse for a large model; under `Kalman`, Fisher's."""
        if not (self._is_kalman or self._has_built_in_likelihood):
            return None
        diagonal = self.table.quadratic(theta)[1]
        if self._is_kalman:
            information = cast(CompiledKalman, self.packed).information(theta, self._steps(theta))
        else:
            information = self._gauss_newton(theta)
            diagonal = diagonal + self._scale_information(theta)
        diagonal[self._anchors.slots] += self._anchor_noise(theta) ** -2.0
        diagonal_matrix = sparse.diags_array if sparse.issparse(information) else np.diag
        information = information + diagonal_matrix(diagonal)
        if len((memory := self.background.memory).slots):
            information = information + memory.quadratic(theta)[1]
        return information

    def _log_scale_gradient(self, theta: Floats, slots: Any, factor: float) -> Floats:
        """The gradient in the logarithms of some scales, after multiplying them by a factor."""
        lower = self.lower[slots]
        moved = theta.copy()
        moved[slots] = lower + (theta[slots] - lower) * factor
        return np.asarray(self.gradient(moved)[1][slots] * (moved[slots] - lower))

    def _scale_information(self, theta: Floats) -> Floats:
        """The readings' information on noise scales. Sensors are independent: all move at once."""
        information = np.zeros(self.size)
        for slots in filter(len, self.observations.scale_slots):
            here = self._log_scale_gradient(theta, slots, 1.0)
            beside = self._log_scale_gradient(theta, slots, np.exp(_LOG_SCALE_STEP))
            above_bound = np.maximum(theta[slots] - self.lower[slots], 1e-150)
            information[slots] = np.maximum((here - beside) / _LOG_SCALE_STEP, 0.0) / above_bound**2
        from_priors = self.table.quadratic(theta)[1]
        if len((memory := self.background.memory).slots):
            from_priors = from_priors + memory.quadratic(theta)[1].diagonal()
        return np.maximum(information - from_priors, 0.0)


def _one_prior(prior: Prior, i: int, theta: Floats) -> float:
    return prior.log_density(theta[i])


def far_from_prior(
    posterior: WindowPosterior, chosen: Ints, estimates: Columns
) -> list[Diagnostic]:
    """Name the model's parameters whose mean lies where their prior hardly reaches."""
    space = posterior.space
    mean = estimates["mean"][: len(chosen)]
    table = space.table.take(chosen)
    lowest, highest = space.prior_range[chosen].T
    # A bound is no surprise, nor is the zero of something that is often zero.
    below = (mean < lowest) & (table.lognormal | (table.lower == -np.inf))
    far = below | ((mean > highest) & (table.lognormal | (highest < table.upper * _NEAR_BOUND)))
    far &= (chosen < space.model_size) & ~table.anchored
    names = listed(list(compress(estimates["parameter"], far)), _MOST_NAMED)
    text = f"Far from the prior, so check the building, the units and that prior: {names}."
    return [Diagnostic(FAR_FROM_PRIOR, text)] if far.any() else []
