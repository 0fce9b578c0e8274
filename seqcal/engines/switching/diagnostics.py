"""What to distrust in a fit, as sentences, each about one zone."""

from collections.abc import Iterator

import numpy as np

from seqcal.core.diagnostic import FAR_FROM_PRIOR, MISFIT, Diagnostic
from seqcal.core.series import stretches
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.model_selection import flow_parameters
from seqcal.engines.switching.paths import Draws
from seqcal.engines.switching.tables import is_faint, knows_air
from seqcal.engines.switching.zone_model import NOBODY, ZoneModel
from seqcal.kernels.switching import AT_LEAST, AT_MOST
from seqcal.util.arrays import Bools, Floats
from seqcal.util.text import counted, hours_text, listed
from seqcal.util.times import HOUR

_FAR = 3.5  # standard deviations of its prior, by which a parameter is driven from it
_NOISY = 50.0  # ppm, several times any working sensor's noise
_FULL = 0.95  # of the most people
_FEWEST_FULL = 4  # people; a room for fewer is often full
_FULL_SHARE = 0.1  # of the occupied time


def weakly_identified(zone: str) -> Diagnostic:
    """Say that a zone is weakly identified: a rival mode has quite another number of people."""
    text = (
        "The readings are explained about as well with far more or far less air, and people to "
        "match. The intervals do not cover that. Head counts or a known airflow would settle it."
    )
    return Diagnostic("open scale", text, [zone])


def _periods(rooms: SwitchingModel, times: Floats, marked: Bools) -> str:
    spans = [(times[first], times[end - 1]) for first, end in stretches(marked)]
    return listed([rooms.clock.period(*span) for span in spans[:3]], 3, total=len(spans))


def _hours(rooms: SwitchingModel, marked: Bools) -> str:
    return hours_text(marked.sum() * rooms.grid.step / HOUR)


def sensor_diagnostics(
    rooms: SwitchingModel, name: str, since: float = -np.inf
) -> Iterator[Diagnostic]:
    """Yield what to distrust about a zone's readings from some time on."""
    sensed = rooms.sensed[name]
    read_since = rooms.grid.readings >= since
    rows_since = np.arange(len(rooms.grid)) >= rooms.grid.row[-max(1, read_since.sum())]
    for column, sensor in sensed.screened.items():
        if (high := rows_since & (sensed.kind == AT_LEAST)).any() and np.isfinite(sensor.ceiling):
            text = (
                f"'{column}' stops at {sensor.ceiling:g} ppm, and was there for "
                f"{_hours(rooms, high)}. Those readings are lower bounds: the CO2 was higher."
            )
            yield Diagnostic("ceiling", text, [name])
        if (low := rows_since & (sensed.kind == AT_MOST)).any() and np.isfinite(sensor.floor):
            text = (
                f"'{column}' never reads below {sensor.floor:g} ppm, and was there for "
                f"{_hours(rooms, low)}. Those readings are upper bounds."
            )
            yield Diagnostic("floor", text, [name])
        if (sensor.frozen & read_since).any():
            when = _periods(rooms, rooms.grid.readings, sensor.frozen)
            yield Diagnostic(
                "frozen", f"'{column}' was frozen at one value, and is left out: {when}.", [name]
            )
        if spikes := int((sensor.spikes & read_since).sum()):
            text = f"Left out {counted(spikes, 'lone spike')} in '{column}'."
            yield Diagnostic("spikes", text, [name])
    if (released := rooms.released[name] & rows_since).any():
        marked = released | np.append(released[1:], False)
        text = (
            "CO2 came from another source, such as a stove or a tracer gas: "
            f"{_periods(rooms, rooms.grid.times, marked)}. It rose faster than the room's people "
            "could make it, and was not counted as people. If it was a crowd, raise `seats`."
        )
        yield Diagnostic("other source", text, [name])


def parameter_diagnostics(model: ZoneModel, z: Draws) -> Iterator[Diagnostic]:
    """Yield what is amiss with a zone's static parameters."""
    for parameter in model.parameters:
        typical = np.median(z[parameter.name])
        value = float(parameter.value(typical))
        if parameter.name == f"noise_co2[{model.name}]" and value > _NOISY:
            text = (
                f"The readings scatter by {value:.0f} ppm around the model, far more than a sensor "
                "does, so the model does not fit. Check the column, and where the sensor stands."
            )
            yield Diagnostic(MISFIT, text, [model.name])
        # The flow from an unsensed neighbour also makes up for that neighbour's unseen people.
        stated = parameter in flow_parameters(model) and not model.unsensed
        if stated and abs(typical) > _FAR:
            expected = parameter.prior.summary_statistics.median
            text = (
                f"{parameter.name} comes out at {value:.3g} {parameter.unit}, where about "
                f"{expected:.3g} was expected. Check the volume, the units and the prior."
            )
            yield Diagnostic(FAR_FROM_PRIOR, text, [model.name])


def _of_track(rooms: SwitchingModel, name: str, people: Floats) -> Iterator[Diagnostic]:
    most = rooms.most_people(name)
    present = people[people >= 1]
    if most >= _FEWEST_FULL and (present > _FULL * most).sum() > _FULL_SHARE * len(present):
        text = (
            f"The count is often near {most:g}, the most that the room is taken to hold, so it may "
            "be too low. Check `seats`, the activity and the volume."
        )
        yield Diagnostic("full", text, [name])


def zone_diagnostics(
    rooms: SwitchingModel, name: str, model: ZoneModel | None, z: Draws, people: Floats
) -> Iterator[Diagnostic]:
    """Yield what to distrust about one zone. `people` is its track of mean occupancy."""
    if model is None:
        if rooms.building.zones[name].columns("co2"):
            yield Diagnostic("no readings", "Its CO2 sensor has too few usable readings.", [name])
        elif rooms.levels[name] is not NOBODY:
            yield Diagnostic(
                "no sensor", "It has no CO2 sensor, so its occupancy is not known.", [name]
            )
        return
    yield from sensor_diagnostics(rooms, name)
    yield from parameter_diagnostics(model, z)
    yield from _of_track(rooms, name, people)
    if not knows_air(rooms, name, z):
        reason = "the readings do not show it"
        if is_faint(rooms, name):
            reason = "the CO2 varies no more than outdoor air's can, and that was not logged"
        yield Diagnostic("ventilation unknown", f"The ventilation is not known: {reason}.", [name])
