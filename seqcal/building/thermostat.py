"""Replay a fitted building with a thermostat, or with more air.

The balance is linear, so only the departure from what happened is simulated. Sun, people and
whatever the model misses then stay as they were.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from seqcal.util.arrays import Bools, Floats

_SWEEPS = 3  # over the zones in a step, each of which answers to its neighbours' heating


class HeatHistory(NamedTuple):
    """The fitted time, and some draws of the network at its mean airflows.

    Attributes
    ----------
    volumes : (zones,)
    air_capacity
        In J/(m³ K).
    capacities, network
        As in `Conductances`.
    steps : (rows,)
        Seconds to the next row; zero before a gap.
    temperatures, heating : (rows, zones)
        In °C, and in W of logged heat that is not sunshine.
    outdoor : (rows,)
        NaN if the building touches no outdoor air.
    """

    zones: list[str]
    volumes: Floats
    air_capacity: float
    capacities: Floats
    network: Floats
    steps: Floats
    temperatures: Floats
    heating: Floats
    outdoor: Floats


class Control(NamedTuple):
    """How the zones are run.

    Attributes
    ----------
    heated : (zones,)
        Marks those whose heating follows `targets`. The others keep their logged heating.
    targets : (rows, zones)
        In °C.
    power, extra_air : (zones,)
        The most heating in W, and the conductance that is added to outdoor air, in W/K.
    """

    heated: Bools
    targets: Floats
    power: Floats
    extra_air: Floats


class Replayed(NamedTuple):
    """Each (rows, draws, zones): °C at a row's time, and W from then to the next."""

    temperatures: Floats
    heating: Floats


def _step_matrices(history: HeatHistory, extra_air: Floats, step: float) -> tuple[Floats, Floats]:
    """Return what a step keeps of each node's departure, and what a watt in each zone adds."""
    draws, nodes = history.capacities.shape
    zones = np.arange(len(extra_air))
    block = np.zeros((draws, nodes + len(zones), nodes + len(zones)))
    block[:, :nodes, :nodes] = -history.network
    block[:, zones, zones] -= extra_air
    block[:, zones, nodes + zones] = 1.0
    block[:, :nodes] /= history.capacities[..., None]
    exponential = expm(block * step)[:, :nodes]
    return exponential[..., :nodes], exponential[..., nodes:]


def replay(history: HeatHistory, control: Control) -> Replayed:
    """Heat each step so that it ends at the target, if no less than none and the power allow."""
    zones = len(history.zones)
    draws, nodes = history.capacities.shape
    # Steps that differ by a few percent share their matrices.
    kinds, kind_of = np.unique(np.round(np.log1p(history.steps), 2), return_inverse=True)
    matrices = [
        _step_matrices(history, control.extra_air, history.steps[kind_of == kind].mean())
        for kind in range(len(kinds))
    ]
    draught = control.extra_air * np.nan_to_num(history.outdoor[:, None] - history.temperatures)
    temperatures = np.repeat(history.temperatures[:, None], draws, axis=1)
    heating = np.repeat(history.heating[:, None], draws, axis=1)
    departure = np.zeros((draws, nodes))
    change = np.zeros((draws, zones))
    heated = np.flatnonzero(control.heated).tolist()
    for k in np.flatnonzero(history.steps).tolist():
        kept, gain = matrices[kind_of[k]]
        departure = np.einsum("dij,dj->di", kept, departure)
        departure += np.einsum("diz,dz->di", gain, change + draught[k])
        wanted = control.targets[k + 1] - history.temperatures[k + 1]
        logged = history.heating[k]
        for z in heated * min(_SWEEPS, len(heated)):
            needed = change[:, z] + (wanted[z] - departure[:, z]) / gain[:, z, z]
            allowed = np.clip(needed, -max(logged[z], 0.0), control.power[z] - logged[z])
            departure += gain[:, :, z] * (allowed - change[:, z])[:, None]
            change[:, z] = allowed
        heating[k] += change
        temperatures[k + 1] += departure[:, :zones]
    return Replayed(temperatures, heating)
