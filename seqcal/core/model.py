"""The forward model: given parameters and inputs, the states at a window's times."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from attrs import field, frozen, validators

from seqcal.core.priors import Prior
from seqcal.core.screening import ScreeningRules
from seqcal.util.arrays import Bools, Columns, Floats, Ints
from seqcal.util.errors import InputError
from seqcal.util.units import conversion

_SAME_STEP = 1e-9  # relative difference

if TYPE_CHECKING:
    from seqcal.kernels.network import CompiledSystem  # which would load Numba

RATE_SHAPE = 0.5  # of the gamma prior on a rate of jumps, so that one jump makes more likely
SCALES = ("linear", "reciprocal", "log")
_SPIKE_IN_NOISES = 15.0  # far beyond chance, even if the noise is thrice what was expected
_COARSE_IN_NOISES = 0.5  # with finer rounding, noise shows in four readings of five
_DIFFERENCE_STEP = 1e-6  # relative
_SMALLEST_DIFFERENCED = 1e-3  # the size assumed of a parameter that is near zero
_NUDGE = 1e-2  # of an initial state, relative
_MOST_NUDGES = 2  # simulations; further states are nudged together with these
_ROUNDING = 1e-7  # relative to a state, below which a difference has too few digits
_TINY = 1e-300


@frozen(order=True)
class Floor:
    """The least that a column may hold, or what it must exceed if `strict`."""

    value: float = -math.inf
    strict: bool = False


@frozen
class Ceiling:
    """The largest credible size of a column's values, and the warning for larger ones."""

    value: float
    warning: str


@frozen(kw_only=True)
class ColumnRules:
    """How to check a model's columns as they are read.

    Attributes
    ----------
    quantities
        What columns measure. The reader of files guesses that of the others from their names,
        unless there are none: then every column is taken as it was logged.
    converted
        The columns whose headers may state a unit, each with its quantity if that is known.
    ranges, error_codes
        By column, the least and the most that can be true; and values that stand for no reading.
    floors, ceilings
        By column, the limits of the inputs.
    doubts
        Warnings about the model itself, which are given with the first rows.
    redundant
        For a sensor's column, further ones that measure the same state.
    scales
        For a sensor's column, the factor that corrects its readings.
    signals
        Columns that hold their values as inputs do, but may be blank.
    """

    quantities: Mapping[str, str] = field(factory=dict)
    converted: Mapping[str, str | None] = field(factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(factory=dict)
    error_codes: Sequence[float] = ()
    floors: Mapping[str, Floor] = field(factory=dict)
    ceilings: Mapping[str, Ceiling] = field(factory=dict)
    doubts: Sequence[str] = ()
    redundant: Mapping[str, Sequence[str]] = field(factory=dict)
    scales: Mapping[str, float] = field(factory=dict)
    signals: Sequence[str] = ()


def changes_length(steps: Floats) -> Bools:
    """Mark, from the second step on, those that are not as long as the one before."""
    return np.asarray(np.abs(np.diff(steps)) > _SAME_STEP * steps[1:])


class LinearSystem(NamedTuple):
    """Steps that share an A are equally long, and follow each other, whatever the parameters.

    Attributes
    ----------
    rates : (matrices, states, states)
        A, per second.
    matrix_of : (steps,)
    supply : (steps, states)
        b, per second.
    """

    rates: Floats
    matrix_of: Ints
    supply: Floats

    @classmethod
    def with_constant_rates(cls, rates: Floats, times: Floats, supply: Floats) -> Self:
        steps = np.diff(times)
        matrix_of = np.cumsum(np.append(False, changes_length(steps)))[: len(steps)]
        matrices = matrix_of.max(initial=-1) + 1
        return cls(np.broadcast_to(rates, (matrices, *rates.shape)), matrix_of, supply)


@frozen
class Jumps:
    """How a parameter moves under adaptive tracking: it stays put, then jumps to a new level.

    Parameters
    ----------
    every
        Typical seconds between jumps. A busy window learns a higher rate.
    zero
        Probability that a level is exactly zero. Other levels follow the parameter's prior.
    carried
        Whether a window starts from the level that earlier windows found.
    optional
        Whether the parameter is zero until the data say otherwise; so always, in paper tracking.
    passing
        Whether forecasts expect a new level to pass within hours, rather than to stay.
    """

    every: float = field(converter=float)
    zero: float = field(default=0.0, converter=float)
    carried: bool = False
    optional: bool = False
    passing: bool = False

    def __attrs_post_init__(self) -> None:
        if not (self.every > 0 and 0 <= self.zero < 1):
            raise InputError("jumps need a positive `every` and a `zero` in [0, 1)")


@frozen
class Parameter:
    """An unknown of a model.

    Parameters
    ----------
    name, prior, unit
        As they appear in the results.
    slow
        Whether adaptive tracking remembers it from window to window.
    jumps
        How it may change inside a window. Without this it is constant there.
    drift
        How far a remembered parameter wanders in a day: one standard deviation, in its unit. On a
        `scale` that is not linear, that holds at the prior's median.
    zones
        Where it acts directly; empty for everywhere.
    scale
        On which the memory of a positive parameter is Gaussian: "linear", "reciprocal" (as for a
        resistance) or "log" (as for a rate of exchange).
    directed
        Whether the posterior may have a separate mode for each sign, as for an airflow.
    """

    name: str
    prior: Prior = field()
    unit: str = ""
    slow: bool = field(default=False, kw_only=True)
    jumps: Jumps | None = field(default=None, kw_only=True)
    drift: float = field(default=0.0, kw_only=True)
    zones: tuple[str, ...] = field(default=(), kw_only=True)
    scale: str = field(default="linear", kw_only=True, validator=validators.in_(SCALES))
    directed: bool = field(default=False, kw_only=True)

    @prior.validator
    def _is_prior(self, _: Any, value: Any) -> None:
        if not isinstance(value, Prior):
            raise InputError(f"parameter '{self.name}' needs a Prior, not {value!r}")


@frozen
class Output:
    """A state that the model predicts, and its sensor if it has one.

    Parameters
    ----------
    zone, quantity, unit
        As they appear in the results.
    column
        The sensor's series in the readings, or None.
    noise
        The sensor's standard deviation: known, or a prior.
    initial
        The parameter that is this state at the window's first reading, if any.
    offset
        What the sensor reads too high by: known, or a prior.
    process_noise
        Prior of the model's own error per square root of an hour, for `ProcessNoise` and `Kalman`.
    mixing
        Prior of the error from imperfect mixing as a share of the reading's excess, likewise.
    recalibration
        Prior of the offset after the sensor recalibrates itself, if it can.
    floor
        The least noise that any sensor of this kind has.
    """

    zone: str
    quantity: str
    column: str | None = None
    noise: float | Prior = 0.0
    unit: str = ""
    initial: str | None = field(default=None, kw_only=True)
    offset: float | Prior = field(default=0.0, kw_only=True)
    process_noise: Prior | None = field(default=None, kw_only=True)
    mixing: Prior | None = field(default=None, kw_only=True)
    recalibration: Prior | None = field(default=None, kw_only=True)
    floor: float = field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.column is not None and not isinstance(self.noise, Prior) and not self.noise > 0:
            raise InputError(f"the noise of sensor '{self.column}' must be positive, or a prior")

    @property
    def known_offset(self) -> float:
        """The offset if it is a number, which is taken off the readings as they come in."""
        return 0.0 if isinstance(self.offset, Prior) else self.offset

    @property
    def typical_noise(self) -> float:
        """The noise if it is a number, else its prior's median."""
        if isinstance(self.noise, Prior):
            return self.noise.summary_statistics.median
        return self.noise

    def named(self, role: str) -> str:
        """Name one of the sensor's parameters, such as `noise_co2[A]`."""
        return f"{role}_{self.quantity}[{self.zone}]"


class ForwardModel(ABC):
    """A deterministic model. A new one needs `parameters`, `outputs` and `simulate`."""

    @property
    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The unknowns, without the sensors' own."""

    @property
    @abstractmethod
    def outputs(self) -> Sequence[Output]:
        """The states, in the order of `simulate`'s columns."""

    @property
    def inputs(self) -> Sequence[str]:
        """The columns of the readings that drive the model."""
        return ()

    @abstractmethod
    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        """Predict the states.

        Parameters
        ----------
        values
            A float for each parameter. One with `jumps` may be an array like `times` instead.
        times : (rows,)
            Increasing, in seconds. The first is the start of the window.
        inputs
            An array like `times` for each input, in the unit that its name states. Entry k of any
            array holds until time k + 1.

        Returns
        -------
        (rows, outputs) array
        """

    def derived(self, values: Mapping[str, Floats], inputs: Mapping[str, float]) -> "Derived":
        """Compute what follows from draws of the parameters, as name: (unit, draws)."""
        return {}

    # Hooks through which a model tells the engines about its own field. They are internal.

    def column_rules(self) -> ColumnRules:
        """Say how the columns are to be checked as they are read."""
        return ColumnRules()

    def screening_rules(self, sensor: Output) -> ScreeningRules:
        """Say which of a sensor's readings are no measurement. By default its noise decides."""
        noise = sensor.typical_noise
        return ScreeningRules(
            spike=_SPIKE_IN_NOISES * noise, frozen_after=0.0, coarse_step=_COARSE_IN_NOISES * noise
        )

    def declared_noise(self) -> list[Output]:
        """List the outputs whose `process_noise` the user declared."""
        return [output for output in self.outputs if output.process_noise is not None]

    def state_noise(self, output: Output) -> Prior | None:
        """Return the prior of an output's process noise under `Kalman`, if the model has one."""
        return output.process_noise

    def linear_system(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> LinearSystem:
        """Return the coefficients of a linear model, for the arguments of `simulate`."""
        raise InputError(
            f"the Kalman likelihood needs a building or a LinearModel, not {type(self).__name__}"
        )

    def extra_tables(
        self, values: Mapping[str, Floats], inputs: Mapping[str, float]
    ) -> dict[str, Columns]:
        """Summarise draws at a window's end in further result tables, by the tables' names."""
        return {}

    def track_rows(self, moments: Sequence["Moment"], uninformed: Collection[str]) -> Columns:
        """Summarise some moments as rows of the `tracks` table, if the model has one."""
        return {}

    def run_metadata(self) -> dict[str, Any]:
        """Return the model's entries in run.json."""
        return {"name": type(self).__name__, "network": None}

    # The rest lets a large or compiled model be faster. The defaults are always correct.

    def bind(self, times: Floats, inputs: Mapping[str, Floats], slots: Ints) -> "Simulation":
        """Prepare for many simulations of one window."""
        return Simulation(self, times, inputs, slots)

    def reach(self, zones: Sequence[str]) -> Bools:
        """Mark the outputs that something in these zones moves noticeably within a window."""
        return np.ones(len(self.outputs), dtype=bool)

    def neighbourhoods(self) -> Sequence[Sequence[str]]:
        """Divide the zones into groups small enough for dense algebra."""
        return [zones_of(self)]

    def parts(self, *, exact: bool = False) -> Sequence["ForwardModel"]:
        """Split into models that share no state. Unless `exact`, each may copy a parameter."""
        return [self]


Derived = Mapping[str, tuple[str, Floats]]


def sensors_of(model: ForwardModel) -> list[Output]:
    """List the outputs that have a sensor."""
    return [output for output in model.outputs if output.column is not None]


def by_output(model: ForwardModel, values: Floats, fill: float) -> Floats:
    """Spread (..., sensors) values over (..., outputs)."""
    spread = np.full((*values.shape[:-1], len(model.outputs)), fill)
    spread[..., [output.column is not None for output in model.outputs]] = values
    return spread


def zones_of(model: ForwardModel) -> list[str]:
    return list(dict.fromkeys(output.zone for output in model.outputs))


class Moment(NamedTuple):
    """Draws of the parameters at one time, with the inputs and the readings by column."""

    time: float
    values: Mapping[str, Floats]
    inputs: Mapping[str, float]
    readings: Mapping[str, float]


class Simulation:
    """A model over one window, as a function of a flat vector theta.

    `slots[k, p]` is the entry of theta that parameter p takes from time k on, or -1 for zero.
    """

    compiled: "CompiledSystem | None" = None
    """The same equations for the kernels, if they can take them. The posterior is then compiled."""

    def __init__(
        self, model: ForwardModel, times: Floats, inputs: Mapping[str, Floats], slots: Ints
    ) -> None:
        self.model = model
        self.times = times
        self.inputs = inputs
        self.slots = slots

    @cached_property
    def _logged_inputs(self) -> Mapping[str, Floats]:
        """The inputs in the units that their names state, which is how `simulate` takes them."""
        converted = self.model.column_rules().converted
        return {
            name: conversion(name, converted[name]).reverse(values) if name in converted else values
            for name, values in self.inputs.items()
        }

    @cached_property
    def _slots_by_name(self) -> dict[str, Any]:
        """One slot for a parameter that is constant, else one for each time."""
        return {
            parameter.name: slots if (slots != slots[0]).any() else slots[0]
            for parameter, slots in zip(self.model.parameters, self.slots.T, strict=True)
        }

    def _values(self, theta: Floats) -> dict[str, Any]:
        with_zero = np.append(theta, 0.0)
        return {name: with_zero[slots] for name, slots in self._slots_by_name.items()}

    def linear_system(self, theta: Floats) -> LinearSystem:
        """Return the coefficients of a linear model."""
        return self.model.linear_system(self._values(theta), self.times, self.inputs)

    def states(self, thetas: Floats) -> Floats:
        """Return (draws, rows, outputs) states for (draws, size) parameters."""
        out = np.empty((len(thetas), len(self.times), len(self.model.outputs)))
        for draw, theta in enumerate(thetas):
            values = self._values(theta)
            states = np.asarray(self.model.simulate(values, self.times, self._logged_inputs))
            if states.shape != out.shape[1:]:
                raise InputError(
                    f"{type(self.model).__name__}.simulate returned shape {states.shape}; "
                    f"it must be (times, outputs) = {out.shape[1:]}"
                )
            out[draw] = states
        return out

    def relaxation(self, theta: Floats) -> Floats:
        """Return how fast a disturbance of each state fades, (rows - 1, outputs), per second.

        It is measured by nudging the state's `initial` parameter. One without that never fades.
        """
        rates = np.zeros((len(self.times) - 1, len(self.model.outputs)))
        place = {parameter.name: p for p, parameter in enumerate(self.model.parameters)}
        named = [(i, o.initial) for i, o in enumerate(self.model.outputs) if o.initial in place]
        if not named or not len(rates):
            return rates
        outputs = np.array([i for i, _ in named])
        slots = self.slots[0, [place[str(name)] for _, name in named]]
        trial = np.arange(len(named)) % _MOST_NUDGES
        nudged = np.tile(theta, (trial.max() + 2, 1))
        nudged[trial, slots] += _NUDGE * np.maximum(np.abs(theta[slots]), 1)
        states = self.states(nudged)
        plain = states[-1][:, outputs]
        left = np.abs(states[trial, :, outputs].T - plain)
        visible = left > _ROUNDING * np.abs(plain) + _TINY
        with np.errstate(all="ignore"):
            shrinking = left[:-1] / np.maximum(left[1:], _TINY)
            measured = np.log(shrinking) / np.diff(self.times)[:, None]
        # Once the nudge is lost in rounding, the last rate that could be measured stands.
        usable = visible[1:] & visible[:-1]
        latest = np.maximum.accumulate(usable * np.arange(len(rates))[:, None], axis=0)
        rates[:, outputs] = np.take_along_axis(measured, latest, axis=0)
        return np.maximum(np.nan_to_num(rates, posinf=0.0), 0.0)

    def final_jacobian(self, theta: Floats) -> Floats:
        """Differentiate the last state: (outputs, size)."""
        steps = np.diag(_DIFFERENCE_STEP * np.maximum(np.abs(theta), _SMALLEST_DIFFERENCED))
        change = self.states(theta + steps)[:, -1] - self.states(theta - steps)[:, -1]
        return np.asarray(change.T / (2 * steps.diagonal()))
