"""Diagnostics in plain words, ranked by what they could do to the answer."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from seqcal.answers.ranges import Range
from seqcal.answers.room_log import LIKELY, RoomLog, samples_only_heat
from seqcal.answers.verdicts import HEIGHT, Judgement, tainted
from seqcal.building.defaults import OUTDOOR_CO2
from seqcal.building.standards import Standard
from seqcal.core.diagnostic import (
    ANNEX,
    CONTRADICTION,
    FAR_FROM_PRIOR,
    MANY_WINDOWS,
    MISFIT,
    NOT_CONVERGED,
    SUSPECT_SENSOR,
    Diagnostic,
    Effect,
)
from seqcal.results.result import Result
from seqcal.util.arrays import Bools
from seqcal.util.text import counted, hours_text
from seqcal.util.times import HOUR, Clock

_MUCH = 0.1  # of a log, or of its time in use
_FULL_DAY = 4.0  # hours in use
_SPARSE = 2.0  # hours between readings, in which a visit and its CO2 can come and go
_FAR_BASELINE = 100.0  # ppm
_DOUBTFUL = 0.4  # from an even chance of anyone
_UNSURE_USE = 0.3  # of the time in use
_UNSURE_AIR = 3.0  # from the lower end of an interval to the upper
_UNSURE_OUTDOOR = 0.15  # the error of the outdoor level, over the CO2 above it in use
_ROUGH_COUNT = 0.1  # sd of the logarithm


_UNSETTLED = "Not converged: the calculation did not settle{}, so its people and air may be wrong."
_MISFIT = (
    "The model misfits the readings{}, so its people and air may be wrong. Check the columns, the "
    "volume, and where the sensor stands."
)
_HEAT_FAILED = {
    NOT_CONVERGED: "Not converged: the heat balance did not settle{}, so its figures may be wrong.",
    MISFIT: "The heat balance misfits the temperatures{}, so its figures may be wrong.",
}
_SURPRISE = (
    "A quantity came out far from what is usual. Check the volume, the units and the priors."
)
_FULL = "The count is often at the most that the room is taken to hold, so it may be too low."
_OPEN_SCALE = (
    "Far more or far fewer people, with air to match, would explain the readings about as well. "
    "The ranges do not cover that. Head counts, or the known airflow, would settle it."
)
# What the engines' diagnostics mean to someone who runs a building.
_MEANINGS = {
    NOT_CONVERGED: (Effect.EVERYTHING, _UNSETTLED.format("")),
    MISFIT: (Effect.EVERYTHING, _MISFIT.format("")),
    FAR_FROM_PRIOR: (Effect.FIGURES, _SURPRISE),
    "full": (Effect.FIGURES, _FULL),
    "open scale": (Effect.FIGURES, _OPEN_SCALE),
    "spikes": (Effect.LITTLE, "Lone spikes in the readings were left out."),
}


# The engines' own words are passed on for these.
_AS_WRITTEN = {
    SUSPECT_SENSOR: Effect.EVERYTHING,
    CONTRADICTION: Effect.FIGURES,
    ANNEX: Effect.FIGURES,
}


def _as_written(result: Result) -> Iterator[Diagnostic]:
    """Pass on the first of each kind for each room. A run may repeat it for many windows."""
    found: dict[tuple[str, tuple[str, ...]], list[Diagnostic]] = {}
    for each in result.diagnostics:
        if each.kind in _AS_WRITTEN:
            found.setdefault((each.kind, each.zones), []).append(each)
    for (kind, zones), same in found.items():
        is_passing = len(same) <= MANY_WINDOWS * len(result.windows)
        yield Diagnostic(
            kind, same[0].text, zones, effect=Effect.FIGURES if is_passing else _AS_WRITTEN[kind]
        )


def _in_plain_words(kind: str, zones: tuple[str, ...] = ()) -> Diagnostic:
    effect, text = _MEANINGS[kind]
    return Diagnostic(kind, text, zones, effect=effect)


def _of_run(run: Result) -> Iterator[Diagnostic]:
    windows = run.windows
    verdicts = [
        (NOT_CONVERGED, _UNSETTLED, ~windows["converged"]),
        (MISFIT, _MISFIT, windows["misfit"]),
    ]
    for kind, text, failed in verdicts:
        if failed.any():
            effect = Effect.EVERYTHING if failed.mean() > MANY_WINDOWS else Effect.FIGURES
            where = f" in {failed.sum()} of {counted(len(windows), 'time window')}"
            if samples_only_heat(run):
                text, effect = _HEAT_FAILED[kind], Effect.FIGURES
            yield Diagnostic(kind, text.format(where), effect=effect)
    surprised = {each.window for each in run.diagnostics if each.kind == FAR_FROM_PRIOR}
    if len(surprised) > MANY_WINDOWS * len(windows):
        yield _in_plain_words(FAR_FROM_PRIOR)


def _time(log: RoomLog, rows: Bools) -> str:
    return hours_text(log.hours[rows].sum())


def _of_readings(
    log: RoomLog, failed: bool, clock: Clock, has_others: bool
) -> Iterator[tuple[Effect, str]]:
    # What may hide worse air cannot save a room that fails.
    hides_worse = Effect.FIGURES if failed else Effect.VERDICT
    steps = np.diff(log.times[np.isfinite(log.co2)]) / HOUR
    if len(steps) and np.quantile(steps, _MUCH) > _SPARSE:
        yield (
            Effect.EVERYTHING,
            f"The readings are {hours_text(np.median(steps))} apart, too far to show people or the "
            "peaks that they cause. Export readings at most an hour apart.",
        )
    if log.at_ceiling.any():
        yield (
            hides_worse,
            f"The sensor stops at {log.co2[log.at_ceiling].max():.0f} ppm, and was there for "
            f"{_time(log, log.at_ceiling)}. Those readings are lower bounds: the CO2 was higher, "
            "and they do not show who came or went.",
        )
    if log.at_floor.any():
        yield (
            Effect.FIGURES,
            f"The sensor never reads below {log.co2[log.at_floor].min():.0f} ppm, and was there "
            f"for {_time(log, log.at_floor)}. Those readings are upper bounds; it may read low.",
        )
    if (released := log.tracks["other_source"] > 0).any():
        yield (
            Effect.VERDICT if log.used[tainted(log)].any() else Effect.LITTLE,
            "CO2 came from another source, such as a stove or a tracer gas, first at "
            f"{clock.text(log.times[released][0])}. It was not counted as people. If it was a "
            "crowd, give more seats.",
        )
    # Among other rooms it is judged over its own stay, as a logger may go from room to room.
    stay = log.times[np.isfinite(log.co2)] if has_others else log.times
    if np.ptp(stay) < (1 - _MUCH) * np.ptp(log.times):
        yield Effect.LITTLE, f"Its usable readings run only from {clock.period(stay[0], stay[-1])}."
    span = np.ptp(stay) / HOUR
    if (missing := span - log.pieces.hours.sum()) > max(1.0, 0.001 * span):
        yield (
            hides_worse if missing > _MUCH * span else Effect.LITTLE,
            f"There are no usable readings for {hours_text(missing)} of {hours_text(span)}: the "
            "sensor was off or frozen. Nothing is claimed for that time.",
        )
    if abs(log.outdoor - OUTDOOR_CO2) > _FAR_BASELINE:
        yield (
            Effect.FIGURES,
            f"Outdoor air reads about {log.outdoor:.0f} ppm here, and is usually near "
            f"{OUTDOOR_CO2:.0f}. If the sensor is off, every ppm figure is off by as much.",
        )


def _of_use(log: RoomLog, failed: bool) -> Iterator[tuple[Effect, str]]:
    in_use = log.used_hours.sum()
    uncounted = np.isnan(log.tracks["occupancy"]) & np.isfinite(log.co2)
    if log.hours[uncounted].sum() > _MUCH * in_use:
        yield Effect.FIGURES, f"For {_time(log, uncounted)} the readings do not tell who was there."
    if not in_use:
        return
    if in_use < _FULL_DAY:
        yield (
            Effect.FIGURES if failed else Effect.VERDICT,
            "The log holds under four hours of use. A longer or fuller day may be worse.",
        )
    doubtful = np.abs(log.tracks["occupied"] - LIKELY) < _DOUBTFUL
    if log.hours[doubtful].sum() > _UNSURE_USE * in_use:
        yield (
            Effect.FIGURES,
            f"For {_time(log, doubtful)} it is unsure whether anyone was there. A few people in "
            "much air hardly show in the CO2.",
        )
    if np.log(log.draws.exhaled).std() > _ROUGH_COUNT:
        stated = log.facts.activity or log.facts.use
        who = (
            f"as is usual for '{stated}'"
            if stated
            else "like adults at a desk, as no use is stated"
        )
        yield (
            Effect.FIGURES,
            "People are counted by their CO2, and some give off more than others. They are taken "
            f"to breathe {who}. Head counts make this surer.",
        )


def _settling_fact(is_counted: bool) -> str:
    """Name the one fact that would help most."""
    if is_counted:
        return "The measured airflow would settle it."
    return "One head count, taken when the CO2 is high, would settle it: give it with --counts."


def _is_outdoor_unsure(log: RoomLog) -> bool:
    draws = log.draws
    outdoor, excess = (draws.mean(each, draws.present) for each in (draws.outdoor, draws.excess))
    if not log.used.any() or np.isnan(outdoor).all():
        return False
    return bool(np.nanstd(outdoor) > max(_UNSURE_OUTDOOR * np.nanmedian(excess), _FAR_BASELINE / 4))


def _of_air(
    log: RoomLog, standard: Standard, is_unclear: bool, is_counted: bool
) -> Iterator[tuple[Effect, str]]:
    effect = Effect.FIGURES if standard.airflow is None else Effect.VERDICT
    if np.isnan(log.tracks["air_changes"]).all():
        yield effect, "The ventilation is not known: the log has no clear rise and fall of CO2."
    elif log.used.any() and np.isfinite(log.draws.air_in_use).any():
        _, lower, upper = Range.of(log.draws.air_in_use)
        if upper > _UNSURE_AIR * lower:
            yield (
                effect,
                "The readings do not tell people and air apart: many people in much air look like "
                f"few in little. {_settling_fact(is_counted)}",
            )
    if _is_outdoor_unsure(log):
        yield (
            Effect.VERDICT if standard.limits and is_unclear else Effect.FIGURES,
            "The log hardly shows what the sensor reads in outdoor air, so the CO2 above that is "
            "unsure. Ten minutes with the sensor outdoors would settle it: state its `offset`.",
        )
    if log.linked and log.used.any():
        yield (
            Effect.FIGURES,
            "Air also comes from other rooms. Air changes, and standards of airflow, count only "
            "what comes straight from outside. What-ifs take as much outdoor air as would do the "
            "work of both.",
        )
    if standard.airflow and standard.airflow.per_area and log.used.any() and not log.facts.area:
        yield (
            Effect.FIGURES,
            f"The floor area is taken to be the volume over about {HEIGHT} m. State its `area`.",
        )
    if log.facts.air_cleaner and not (standard.airflow and standard.airflow.counts_cleaners):
        yield (
            Effect.LITTLE,
            "An air cleaner takes no CO2 away, so it does not count for this standard. It counts "
            "for ASHRAE 241, and for the risk of infection in a what-if.",
        )


def ranked_diagnostics(
    result: Result, rooms: list[tuple[RoomLog, Standard, Judgement]]
) -> list[Diagnostic]:
    """List what to distrust, the gravest first. Rooms that have the same one share an entry."""
    if result.has_windows:
        found = list(_of_run(result))
    else:
        found = [
            _in_plain_words(d.kind, d.zones) for d in result.diagnostics if d.kind in _MEANINGS
        ]
    found += _as_written(result)
    suspect = {
        zone
        for each in found
        if each.kind == SUSPECT_SENSOR and each.effect == Effect.EVERYTHING
        for zone in each.zones
    }
    for log, standard, judgement in rooms:
        if log.has_co2 and not (log.zone in suspect and judgement.reason):
            failed = judgement.result == "fails"
            subjects = {
                "readings": _of_readings(log, failed, result.clock, len(rooms) > 1),
                "use": _of_use(log, failed),
                "ventilation": _of_air(
                    log,
                    standard,
                    judgement.result == "unclear",
                    log.zone in result.about.get("counts", ()),
                ),
            }
            for kind, own in subjects.items():
                found += [Diagnostic(kind, text, [log.zone], effect=effect) for effect, text in own]
    zones: dict[Diagnostic, dict[str, None]] = {}
    for each in found:
        zones.setdefault(evolve(each, zones=()), {}).update(dict.fromkeys(each.zones))
    entries = [evolve(each, zones=names) for each, names in zones.items()]
    return sorted(entries, key=lambda each: each.effect)
