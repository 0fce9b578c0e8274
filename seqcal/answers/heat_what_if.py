"""A what-if about heat: the energy, comfort and warm-up of another set point or more air."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from seqcal.answers.ranges import Range, weighted_quantile
from seqcal.answers.what_if import MOST_AIR, check_range
from seqcal.building.heat import steady_network
from seqcal.building.thermostat import Control, HeatHistory, replay
from seqcal.core.intervals import ENDS
from seqcal.results.result import Result
from seqcal.results.tables import HEAT
from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import DAY, HOUR, MINUTE

COLD, HOT = 18.0, 26.0  # °C, outside which hours are counted
SETBACK = 4.0  # K below the set point, from which a warm-up starts
LONGEST_WARM_UP = 3 * DAY
_WARM_UP_STEP = 5 * MINUTE
_REACHED = 0.05  # K below the set point
USUAL_SET_POINT = 20.0
_SET_POINTS = (0.0, 50.0)
_MOST_POWER = 1e8
_FULL_POWER = 0.99  # quantile of the logged heating
_JOULES_A_KWH = 3.6e6


class Comfort(NamedTuple):
    """In the zones that are changed: the mean °C, and the hours below `COLD` and above `HOT`."""

    mean_temperature: Range
    hours_cold: Range
    hours_hot: Range


class WarmUp(NamedTuple):
    """From one steady temperature to another at the log's mean weather, with so many W in all.

    `hours` holds the median, and is infinite at an end beyond `LONGEST_WARM_UP`.
    """

    start: float
    end: float
    power: float
    hours: Range


class HeatWhatIf(NamedTuple):
    """Energies are kWh of heating in the whole building, over the `hours` that were fitted.

    Attributes
    ----------
    comfort_if_unchanged
        With the extra air and the logged heating; None with a set point, or without extra air.
    warm_up
        None if no power is logged or given.
    """

    zones: list[str]
    set_point: float | None
    extra_air: float
    hours: float
    logged_energy: float
    energy: Range
    logged_comfort: Comfort
    comfort: Comfort
    comfort_if_unchanged: Comfort | None
    warm_up: WarmUp | None


def heat_history(result: Result) -> HeatHistory | None:
    stored = result.arrays.get(HEAT)
    return None if stored is None else HeatHistory(**stored)


def _changed_zones(history: HeatHistory, zone: str | None) -> Bools:
    if zone is None:
        heated = history.heating.max(axis=0) > 0
        return np.asarray(heated if heated.any() else ~heated)
    if zone not in history.zones:
        raise unknown("zone", zone, history.zones)
    return np.asarray(np.array(history.zones) == zone)


def _comfort(history: HeatHistory, temperatures: Floats, changed: Bools) -> Comfort:
    hours = history.steps / HOUR
    own = temperatures[..., changed]
    return Comfort(
        Range.of(np.average(own.mean(axis=2), axis=0, weights=hours)),
        Range.of(hours @ (own < COLD - _REACHED).mean(axis=2)),
        Range.of(hours @ (own > HOT + _REACHED).mean(axis=2)),
    )


def _held_steady(history: HeatHistory, changed: Bools, start: float) -> HeatHistory:
    """Describe the building at rest in the log's mean weather, with some zones held at `start`."""
    mean = {
        name: np.average(getattr(history, name), axis=0, weights=history.steps)
        for name in ("temperatures", "heating", "outdoor")
    }
    rows = int(LONGEST_WARM_UP / _WARM_UP_STEP) + 1
    held = np.flatnonzero(changed)
    conductance = steady_network(history.network.mean(axis=0), held)
    mean["heating"][held] += conductance @ (start - mean["temperatures"][held])
    mean["temperatures"][held] = start
    series: dict[str, Any] = {
        name: np.repeat(np.asarray(each)[None], rows, axis=0) for name, each in mean.items()
    }
    return history._replace(steps=np.append(np.full(rows - 1, _WARM_UP_STEP), 0.0), **series)


def _warm_up(history: HeatHistory, control: Control, end: float) -> WarmUp | None:
    changed = control.heated
    logged = [weighted_quantile(each, history.steps, _FULL_POWER) for each in history.heating.T]
    power = np.where(np.isfinite(control.power), control.power, logged)
    if not power[changed].sum() > 0:
        return None
    steady = _held_steady(history, changed, end - SETBACK)
    targets = np.full_like(steady.temperatures, end)
    temperatures = replay(steady, control._replace(targets=targets, power=power)).temperatures
    warm = (temperatures[..., changed] >= end - _REACHED).all(axis=2)
    hours = np.where(warm.any(axis=0), warm.argmax(axis=0) * _WARM_UP_STEP / HOUR, np.inf)
    ends = np.quantile(hours, [0.5, *ENDS], method="nearest")
    return WarmUp(end - SETBACK, end, float(power[changed].sum()), Range(*ends.tolist()))


def heat_what_if(
    result: Result,
    zone: str | None = None,
    set_point: float | None = None,
    extra_air: float | None = None,
    power: float | None = None,
) -> HeatWhatIf:
    """Answer a what-if. Without a set point, the heating keeps the logged temperatures."""
    if (history := heat_history(result)) is None:
        raise InputError("a what-if about heat needs a `fit` of a heat balance, and this is none")
    check_range("the set point", set_point, *_SET_POINTS)
    check_range("the extra air changes", extra_air, 0, MOST_AIR)
    check_range("the power", power, 0, _MOST_POWER)
    extra_air = float(extra_air or 0)
    if extra_air and np.isnan(history.outdoor).any():
        raise InputError("extra air comes from outdoors, and this building has no link to Atm")
    changed = _changed_zones(history, zone)
    aired = changed if zone else np.ones_like(changed)
    temperatures = history.temperatures
    control = Control(
        heated=changed,
        targets=temperatures if set_point is None else np.full_like(temperatures, set_point),
        power=np.full(len(changed), np.inf if power is None else power),
        extra_air=np.where(aired, extra_air * history.volumes * history.air_capacity / HOUR, 0.0),
    )
    replayed = replay(history, control)
    unchanged = None
    if extra_air and set_point is None:
        drifting = replay(history, control._replace(heated=np.zeros_like(changed)))
        unchanged = _comfort(history, drifting.temperatures, changed)
    return HeatWhatIf(
        zones=list(compress(history.zones, changed)),
        set_point=set_point,
        extra_air=extra_air,
        hours=float(history.steps.sum() / HOUR),
        logged_energy=float(history.steps @ history.heating.sum(axis=1) / _JOULES_A_KWH),
        energy=Range.of(history.steps @ replayed.heating.sum(axis=2) / _JOULES_A_KWH),
        logged_comfort=_comfort(history, temperatures[:, None], changed),
        comfort=_comfort(history, replayed.temperatures, changed),
        comfort_if_unchanged=unchanged,
        warm_up=_warm_up(history, control, USUAL_SET_POINT if set_point is None else set_point),
    )
