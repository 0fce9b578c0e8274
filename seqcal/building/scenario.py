"""A simulated building with a known truth."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from attrs import field, frozen

from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.util import plugins
from seqcal.util.arrays import Floats
from seqcal.util.errors import unknown
from seqcal.util.units import conversion


@frozen(eq=False, kw_only=True)
class Scenario:
    """A building, and what really happens in it. An estimator is given the building alone.

    Attributes
    ----------
    building
        With the priors that an estimator uses.
    times : (rows,)
        Seconds.
    truth
        For each of the model's parameters, a float or an array like `times`.
    noise
        The sensors' standard deviation for each quantity.
    inputs
        An array like `times` for each measured input, in the unit that its name states.
    settings
        Defaults for a run, as in the `[run]` table of a building file.
    baseline
        How long, from the start, all sensors should agree, if their offsets are to be calibrated.
    baseline_ambient
        The quantities in which the zones equal the ambient meanwhile, as for `calibrate`.
    note
        What to tell the reader of any result, beyond that it is simulated.
    """

    building: Building
    times: Floats
    truth: Mapping[str, Any]
    noise: Mapping[str, float]
    inputs: Mapping[str, Floats] = field(factory=dict)
    settings: Mapping[str, Any] = field(factory=dict)
    baseline: str | None = None
    baseline_ambient: tuple[str, ...] = ()
    note: str = ""

    def simulate(self, seed: int = 0, *, noise_free: bool = False) -> pd.DataFrame:
        """Return the sensors' readings and the inputs, indexed by `time`."""
        model = Network(self.building)
        states = model.simulate(self.truth, self.times, self.inputs)
        if not noise_free:
            scale = [self.noise[output.quantity] for output in model.outputs]
            states = states + scale * np.random.default_rng(seed).standard_normal(states.shape)
        columns = {
            output.column: conversion(output.column, output.quantity).reverse(values)
            for output, values in zip(model.outputs, states.T, strict=True)
            if output.column
        }
        for name, values in model.in_standard_units(self.inputs).items():
            columns[name] = conversion(name, model.column_rules().converted[name]).reverse(values)
        unused = {
            name: np.asarray(each) for name, each in self.inputs.items() if name not in columns
        }
        return pd.DataFrame(columns | unused, pd.Index(self.times, name="time"))

    def true_values(self, time: float) -> dict[str, float]:
        """Return the parameters, dependent flows and noise in force just before `time`."""
        model = Network(self.building)
        row = max(0, int(np.searchsorted(self.times, time)) - 1)
        values = {
            name: np.broadcast_to(v, len(self.times))[row : row + 1]
            for name, v in self.truth.items()
        }
        held = {
            name: float(series[row])
            for name, series in model.in_standard_units(self.inputs).items()
        }
        values |= {name: draws for name, (_, draws) in model.derived(values, held).items()}
        known = {name: float(v[0]) for name, v in values.items() if not name.startswith("initial_")}
        return known | {o.named("noise"): self.noise[o.quantity] for o in model.outputs if o.column}


def is_scenario(name: str) -> bool:
    """Say whether `get_scenario` knows the name."""
    known = plugins.names("scenario")
    family, _, size = name.rpartition("-")
    return name in known or (size.isdecimal() and family in known)


def _factory(name: str) -> Callable[..., Scenario]:
    create: Callable[..., Scenario] = plugins.load("scenario", name)
    return create


def get_scenario(name: str) -> Scenario:
    """Create an installed scenario. A number at the end, as in "tower-100", is its argument."""
    known = plugins.names("scenario")
    if name in known or not is_scenario(name):
        return _factory(name)()
    family, _, size = name.rpartition("-")
    create = _factory(family)
    if not inspect.signature(create).parameters:
        raise unknown("scenario", name, known)
    return create(int(size))
