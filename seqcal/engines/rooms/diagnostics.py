"""What to distrust about one room, in sentences."""

from collections.abc import Iterator

import numpy as np

from seqcal.building.guessing.roles import ESTIMATED
from seqcal.core.diagnostic import (
    ANNEX,
    CONTRADICTION,
    FAR_FROM_PRIOR,
    SUSPECT_SENSOR,
    Diagnostic,
)
from seqcal.core.series import stretches
from seqcal.engines.rooms.blocks import Block
from seqcal.engines.rooms.description import Room
from seqcal.engines.rooms.features import BEND_TO_NOISE
from seqcal.engines.rooms.idle_signal import falls_short
from seqcal.engines.rooms.inference import Findings, Inferred
from seqcal.engines.rooms.observations import ROW, ROW_HOURS
from seqcal.engines.rooms.observing import Logbook
from seqcal.engines.rooms.paths import most_people
from seqcal.logs.headers import words
from seqcal.util.arrays import Bools, Floats
from seqcal.util.text import counted, hours_text, listed
from seqcal.util.times import HOUR, Clock

_LOWEST_POSSIBLE = 230.0  # ppm, of a room's usual readings
_HIGHEST_POSSIBLE = 6000.0  # ppm, of its lowest
_NOISIEST = 90.0  # ppm from one reading to the next, while the CO2 is low
_DENSE = 3 * ROW  # between readings
_FEWEST_BENDS = 6
_UNLIKELY = -4.0  # log of the support, below which the readings speak against the stated flows
_FULL = 0.9  # of the most people
_FEWEST_FULL = 4  # people; a room for fewer is often full
_FULL_SHARE = 0.1  # of the time in use


def _periods(clock: Clock, times: Floats, marked: Bools, step: float = 0.0) -> str:
    spans = [(times[first], times[end - 1] + step) for first, end in stretches(marked)]
    return listed([clock.period(*span) for span in spans[:3]], 3, total=len(spans))


def of_missing_sensor(room: Room) -> Iterator[Diagnostic]:
    if room.zone.columns("co2"):
        yield Diagnostic("no readings", "Its CO2 sensor has too few usable readings.", [room.name])
    elif room.people is None:
        text = "It has no CO2 sensor, so its occupancy is not known."
        yield Diagnostic("no sensor", text, [room.name])


def of_annex(annex: str, host: str) -> Diagnostic:
    text = f"It has no CO2 sensor, so its people, air and CO2 are estimated from that of {host}."
    return Diagnostic(ANNEX, text, [annex])


def of_screening(book: Logbook, zone: str, since: float = -np.inf) -> Iterator[Diagnostic]:
    """Yield what screening found in a zone's readings, from some time on."""
    times = book.readings.times
    recent = times >= since
    for column, sensor in book.sensed[zone].screened.items():
        limits = {
            "ceiling": (sensor.ceiling, "stops at", "lower bounds: the CO2 was higher"),
            "floor": (sensor.floor, "never reads below", "upper bounds"),
        }
        for kind, (limit, verb, bounds) in limits.items():
            if count := (recent & (sensor.values == limit)).sum():
                hours = count * np.median(np.diff(book.sensed[zone].times)) / HOUR
                text = (
                    f"'{column}' {verb} {limit:g} ppm, and was there for {hours_text(hours)}. "
                    f"Those readings are {bounds}."
                )
                yield Diagnostic(kind, text, [zone])
        if (sensor.frozen & recent).any():
            read = sensor.frozen | np.isfinite(sensor.values)
            when = _periods(book.readings.clock, times[read], sensor.frozen[read])
            text = f"'{column}' was frozen at one value, and is left out: {when}."
            yield Diagnostic("frozen", text, [zone])
        if spikes := int((sensor.spikes & recent).sum()):
            yield Diagnostic(
                "spikes", f"Left out {counted(spikes, 'lone spike')} in '{column}'.", [zone]
            )


def _trouble(room: Room, co2: Floats, step: float, findings: Findings) -> str:
    bends = np.abs(np.diff(co2, 2))[co2[1:-1] <= np.median(co2)]
    is_dense = len(bends) >= _FEWEST_BENDS and step <= _DENSE
    if all(ESTIMATED.intersection(words(column)) for column in room.zone.columns("co2")):
        return (
            "is, by its name, an estimate from a sensor of volatile compounds, which follows "
            "smells and not CO2. If the sensor does measure CO2, rename the column"
        )
    check = "Check the unit, and what the sensor reads outdoors"
    if np.median(co2) < _LOWEST_POSSIBLE:
        return f"reads about {np.median(co2):.0f} ppm, far less than outdoor air. {check}"
    if findings.scales.low > _HIGHEST_POSSIBLE:
        return f"stays above {co2.min():.0f} ppm, far more than any ordinary room. {check}"
    if is_dense and BEND_TO_NOISE * np.median(bends) > _NOISIEST:
        return "scatters far more than a working sensor does. Check where the sensor stands"
    if findings.broken > 0.5:
        return f"does not behave like the CO2 of any ordinary room. {check}"
    return ""


def suspicion(book: Logbook, room: Room, block: Block, found: Inferred) -> Diagnostic | None:
    """Say why a block's readings cannot be taken for a room's CO2, if they cannot."""
    sensed = book.sensed[room.name]
    near = sensed.between(block.starts[0], block.starts[-1] + ROW)
    step = float(np.median(np.diff(sensed.times)))
    if not (
        trouble := _trouble(
            room, sensed.values[near] / book.thinning[room.name], step, found.findings
        )
    ):
        return None
    columns = room.zone.columns("co2")
    text = f"{listed([repr(column) for column in columns])} {trouble}. Nothing is inferred from it."
    return Diagnostic(SUSPECT_SENSOR, text, [room.name], sensors=columns)


def _idle_signal(found: Inferred) -> Bools:
    """Mark where a signal moved no air, as was found before the room was drawn, or in its draws."""
    log, paths, findings = found.log, found.paths, found.findings
    full = np.exp(np.median(findings.values.full_signal))
    promised = full * log.get("signal") / (findings.scales.signal or np.inf)
    air, excess = np.quantile(paths.air, 0.75, axis=0), paths.excess.mean(axis=0)
    return (log.get("idle") > 0) | falls_short(air, promised, excess, log.logged())


def of_paths(room: Room, found: Inferred, clock: Clock) -> Iterator[Diagnostic]:
    """Yield where a room's readings go against what is stated of it."""
    zone = [room.name]
    log, paths = found.log, found.paths
    is_closed = (log.series["people"] == 0) & all(zone.hours for zone in room.peopled_zones)
    if (released := paths.released & ~is_closed).any():
        text = (
            "CO2 came from another source, such as a stove or a tracer gas: "
            f"{_periods(clock, found.starts, released, ROW)}. It rose faster than the room's "
            "people could make it, and was not counted as people. If it was a crowd, raise `seats`."
        )
        yield Diagnostic("other source", text, zone)
    if (uninvited := paths.released & is_closed).any():
        text = (
            "The CO2 rose outside the stated hours of use, which was not counted as people: "
            f"{_periods(clock, found.starts, uninvited, ROW)}. Check `hours` and the log's clock."
        )
        yield Diagnostic(CONTRADICTION, text, zone)
    if room.measured and (idle := _idle_signal(found)).any():
        columns = {repr(t.column) for way in room.measured for t in way.amount if t.column}
        text = (
            f"{listed(sorted(columns))} says that air was supplied, but the CO2 shows that hardly "
            f"any was, for {hours_text(idle.sum() * ROW_HOURS)}: "
            f"{_periods(clock, found.starts, idle, ROW)}. The fan may have been off, or the air "
            "recirculated. The CO2 was believed."
        )
        yield Diagnostic(CONTRADICTION, text, zone)
    if found.findings.support < _UNLIKELY:
        stated = listed([way.link for way in room.outside if way not in room.free])
        text = (
            f"The readings speak against what is stated of {stated}, which was used all the same. "
            "Check the volume, the units and the prior."
        )
        yield Diagnostic(FAR_FROM_PRIOR, text, zone)
    most = most_people(log)
    people = np.median(paths.people[:, log.logged()], axis=0)
    is_bounded = log.facts.seats_stated and room.people is None and most >= _FEWEST_FULL
    if is_bounded and (people > _FULL * most).sum() > _FULL_SHARE * (people > 0).sum():
        text = (
            f"The count is often near {most:g}, the most that the room is taken to hold, so it may "
            "be too low. Check `seats`, the activity and the volume."
        )
        yield Diagnostic("full", text, zone)
