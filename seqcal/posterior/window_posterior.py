"""The posterior of one window: a model, its priors and a likelihood, as a `Problem`."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import sparse

from seqcal.building.network import CompiledSimulation
from seqcal.core.likelihoods import Fit
from seqcal.core.model import Derived
from seqcal.core.priors import LOG_ROOT_TWO_PI, Prior
from seqcal.core.problem import Problem
from seqcal.core.state_space import StateSpace
from seqcal.kernels.density import Density, evaluate
from seqcal.posterior.compiled_posterior import KINDS, CompiledPosterior
from seqcal.posterior.memory_prior import Carried
from seqcal.posterior.parameters import Catalogue, Layout
from seqcal.posterior.sensitivity import Sensitivity
from seqcal.posterior.window_data import Window
from seqcal.util.arrays import Floats, Ints

LARGEST_DENSE = 300  # parameters
_NO_INDEX = np.zeros(0, dtype=np.int64)
_NOTHING = Carried(_NO_INDEX, _NO_INDEX, np.zeros(0), np.zeros(0), sparse.csr_array((0, 0)))


@frozen(eq=False)
class Background:
    """What a window knows beyond its priors. The default is the paper's scheme: nothing.

    Attributes
    ----------
    carried
        The factor from earlier windows.
    anchor
        Whether initial states are tied to the first reading, which then counts twice.
    states
        Mean and sd of the initial state of outputs, by index, where it is known.
    """

    carried: Carried = _NOTHING
    anchor: bool = True
    states: Mapping[int, tuple[float, float]] = field(factory=dict)


class WindowPosterior(Problem):
    """`guess` is a first guess for each entry of theta; NaN means its prior's median."""

    def __init__(
        self,
        catalogue: Catalogue,
        window: Window,
        layout: Layout | None = None,
        background: Background | None = None,
        guess: Floats | None = None,
    ) -> None:
        background, sensors = background or Background(), catalogue.sensors
        self.catalogue, self.window, self.carried = catalogue, window, background.carried
        self.layout = layout = layout or catalogue.layout(len(window.times))
        self.table = table = catalogue.table.take(layout.owner)
        self.observed = window.readings[:, sensors]
        slots = np.column_stack([layout.slots, np.full(len(window.times), -1)])
        self.initial_slots: Ints = slots[0, catalogue.initial]
        self.noise_slots: Ints = slots[0, catalogue.noise[sensors]]
        self.process_slots: Ints = slots[0, catalogue.process_noise[sensors]]
        self.mixing_slots: Ints = slots[0, catalogue.mixing[sensors]]
        mixes = (self.mixing_slots >= 0).any()
        self.excess = window.excess[:, sensors] if mixes else np.zeros_like(self.observed)
        self.offset_slots: Ints = slots[:, catalogue.offset[sensors]]
        outputs = [catalogue.outputs[i] for i in sensors]
        known = [o.floor**2 + (0 if isinstance(o.noise, Prior) else o.noise**2) for o in outputs]
        self.known_variance: Floats = known + window.resolution[sensors] ** 2 / 12
        self.anchors, self.anchor_sensors = self._place_initial_states(background)
        self.simulation = catalogue.model.bind(
            window.times, window.inputs, layout.slots[:, : catalogue.model_size]
        )
        parameters = [catalogue.parameters[p] for p in layout.owner]
        self._custom = [(int(i), parameters[i].prior) for i in np.flatnonzero(table.custom)]
        last = layout.slots[-1, layout.owner] == np.arange(layout.size)
        names = [
            parameter.name if final else f"{parameter.name} from row {start}"
            for parameter, final, start in zip(parameters, last, layout.start, strict=True)
        ]
        directed = np.array([p.directed for p in parameters], dtype=bool)
        directed &= (table.lower < 0) & (table.upper > 0)
        initial = table.median + 0.1 * table.spread * directed  # off the kink at zero flow
        if guess is not None:
            initial = np.where(np.isnan(guess), initial, guess)
        self._built_in = type(catalogue.likelihood) in KINDS
        self._is_compiled = self._built_in and isinstance(self.simulation, CompiledSimulation)
        super().__init__(
            names,
            self._mixed_density if self._is_compiled else self.plain_density,
            self._mixed_gradient if self._is_compiled else None,
            lower=table.lower,
            upper=table.upper,
            initial=initial,
            scale=table.spread,
        )
        inverse = np.array([p.scale == "reciprocal" for p in parameters], dtype=bool)
        inverse &= table.upper > 20 * table.lower  # over a wide range its ridges bend like 1 / x
        scales = catalogue.is_scale[layout.owner] | inverse
        self.logarithmic = table.lognormal | (scales & (table.lower >= 0))
        if isinstance(self.simulation, CompiledSimulation):
            self.cost *= max(1, len(window.times) / 40) + (self.simulation.system.pieces - 1) / 15
        self.directed = np.flatnonzero(directed & (layout.start >= 0))  # a kept flow has its sign

    @property
    def _scale_slots(self) -> tuple[Ints, ...]:
        return self.noise_slots, self.process_slots, self.mixing_slots

    def _place_initial_states(self, background: Background) -> tuple[Ints, Ints]:
        """Centre `Anchored` priors on the readings. Return those tied to a sensor's noise."""
        table, first, outputs = self.table, self.window.first, self.catalogue.outputs
        states = np.flatnonzero((self.initial_slots >= 0) & table.anchored[self.initial_slots])
        slots = self.initial_slots[states]
        mean, sd = table.mean[slots], table.spread[slots]
        quantities, read = np.array([output.quantity for output in outputs]), ~np.isnan(first)
        for quantity in set(quantities[read]):
            mean[quantities[states] == quantity] = first[read & (quantities == quantity)].mean()
        mean = np.where(read[states], first[states], mean)
        for j in range(len(states) if background.states else 0):
            mean[j], sd[j] = background.states.get(int(states[j]), (mean[j], sd[j]))
        table.set_normal(slots, mean, sd)
        tied = ~np.isnan(self.window.readings[0, states]) & background.anchor
        anchors, sensors = slots[tied], np.searchsorted(self.catalogue.sensors, states[tied])
        table.precision[anchors], table.log_normaliser[anchors] = 0.0, LOG_ROOT_TWO_PI
        table.spread[anchors] = self.noise(table.median)[sensors]
        return anchors, sensors

    def noise(self, theta: Floats) -> Floats:
        """Return each sensor's noise, rounding included, for (..., size) parameters."""
        return np.asarray(np.sqrt(self.known_variance + pick(theta, self.noise_slots) ** 2))

    def predict(self, thetas: Floats) -> Floats:
        """Return what the sensors would read without noise, (draws, rows, sensors)."""
        states = self.simulation.states(thetas)
        if len(self.catalogue.sensors) < states.shape[2]:
            states = states[:, :, self.catalogue.sensors]
        if len(shifted := np.flatnonzero((self.offset_slots >= 0).any(axis=0))):
            states[:, :, shifted] += pick(thetas, self.offset_slots[:, shifted])
        return states

    def fit(self, theta: Floats) -> Fit:
        """Set the prediction at theta beside the readings."""
        predicted, sensors = self.predict(theta[None])[0], self.catalogue.sensors
        relaxation = np.zeros((len(predicted) - 1, len(sensors)))
        if self.catalogue.likelihood.needs_process_noise:
            relaxation = self.simulation.relaxation(theta)[:, sensors]
        scales = self.noise(theta), pick(theta, self.process_slots)
        mixing = pick(theta, self.mixing_slots) * self.excess
        return Fit(self.window.times, self.observed, predicted, *scales, relaxation, mixing)

    def final(self, thetas: Floats) -> Floats:
        """Return each parameter of the catalogue at the window's end, (..., parameters)."""
        return pick(thetas, self.layout.slots[-1])

    @cached_property
    def last_inputs(self) -> dict[str, float]:
        """The inputs at the window's end."""
        return {name: float(values[-1]) for name, values in self.window.inputs.items()}

    def derived(self, values: Floats) -> Derived:
        """Return what the model derives from (..., parameters) values at the window's end."""
        return self.catalogue.model.derived(self.catalogue.by_name(values), self.last_inputs)

    def _monitored(self, draws: Floats) -> Floats:
        extra = [values for _, values in self.derived(self.final(draws)).values()]
        return np.dstack([draws, *(values for values in extra if np.ptp(values) > 0)])

    def plain_density(self, theta: Floats) -> float:
        """The log density in NumPy, which any model and likelihood can use."""
        fit = self.fit(theta)
        noise = fit.noise[self.anchor_sensors]
        misses = (theta[self.anchors] - self.table.mean[self.anchors]) / noise
        return float(
            self.table.log_density(theta)
            + self._custom_density(theta)
            + self.carried.log_density(theta)
            - (0.5 * misses**2 + np.log(noise)).sum()
            + self.catalogue.likelihood.log_density(fit)
        )

    @cached_property
    def _kernel(self) -> CompiledPosterior:
        assert isinstance(self.simulation, CompiledSimulation)
        return CompiledPosterior(self, self.simulation)

    @cached_property
    def _core(self) -> Density:
        return self._kernel.density()

    def _custom_density(self, theta: Floats) -> float:
        return sum(prior.log_density(theta[i]) for i, prior in self._custom)

    def _mixed_density(self, theta: Floats) -> float:
        core = evaluate(self._core.function, self._core.context, theta, theta, 0)
        return core + self._custom_density(theta)

    def _mixed_gradient(self, theta: Floats) -> Floats:
        gradient = np.zeros(self.size)
        evaluate(self._core.function, self._core.context, theta, gradient, 1)
        for i, prior in self._custom:
            gradient[i] += self._difference(partial(_one_prior, prior, i), theta, i)
        return gradient

    @property
    def threadsafe(self) -> bool:
        return self._is_compiled and not self._custom

    def _compile(self) -> Density:
        return self._kernel.density() if self.threadsafe else super()._compile()

    @cached_property
    def state_space(self) -> StateSpace | None:
        return StateSpace(self) if (self.initial_slots >= 0).all() else None

    def scatter(self, rng: np.random.Generator, count: int) -> Floats:
        points = super().scatter(rng, count)
        # Starting from wrong states or noise only wastes steps.
        settled = np.concatenate([self.initial_slots, *self._scale_slots])
        points[:, settled[settled >= 0]] = self.initial[settled[settled >= 0]]
        return points

    def information(self, theta: Floats) -> Any:
        """Gauss-Newton curvature, sparse for a large building."""
        if not self._built_in:
            return None
        fit = self.fit(theta)
        sensitivity = Sensitivity(self, theta, fit)
        diagonal = self.table.quadratic(theta)[1] + self._scale_information(theta)
        diagonal[self.anchors] += fit.noise[self.anchor_sensors] ** -2.0
        if self.size > LARGEST_DENSE:
            information = sensitivity.sparse_information() + sparse.diags_array(diagonal)
        else:
            jacobian = sensitivity.block(np.arange(self.size), np.arange(fit.noise.size))
            information = jacobian @ jacobian.T + np.diag(diagonal)
        if len(self.carried.slots):
            information = information + self.carried.quadratic(theta)[1]
        return information

    def _scale_information(self, theta: Floats) -> Floats:
        """The readings' information on noise scales. Sensors are independent: all move at once."""
        information, step = np.zeros(self.size), -1e-4
        groups = [slots[slots >= 0] for slots in self._scale_slots]
        for slots in (slots for slots in groups if len(slots)):
            pulls = []
            for factor in (1.0, np.exp(step)):
                moved = theta.copy()
                moved[slots] = self.lower[slots] + (theta[slots] - self.lower[slots]) * factor
                pulls.append(self.gradient(moved)[1][slots] * (moved[slots] - self.lower[slots]))
            room = np.maximum(theta[slots] - self.lower[slots], 1e-150)
            information[slots] = np.maximum((pulls[0] - pulls[1]) / step, 0.0) / room**2
        known = self.table.quadratic(theta)[1]
        if len(self.carried.slots):
            known = known + self.carried.quadratic(theta)[1].diagonal()
        return np.maximum(information - known, 0.0)


def pick(theta: Floats, slots: Ints) -> Floats:
    """Index the last axis of theta, where slot -1 is zero."""
    return np.where(slots >= 0, theta[..., slots], 0.0)


def _one_prior(prior: Prior, i: int, theta: Floats) -> float:
    return prior.log_density(theta[i])
