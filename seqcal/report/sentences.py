"""The answers in words, for someone who runs a building."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from seqcal.answers.draws import litres
from seqcal.answers.empty_air import BACKGROUND
from seqcal.answers.exposure import THRESHOLDS, Stay
from seqcal.answers.gathering import NEVER, WIDE_OPEN, Gathering
from seqcal.answers.ranges import Range
from seqcal.answers.replay import Replay, Routine
from seqcal.answers.summary import Answers, RoomAnswers
from seqcal.answers.verdicts import Judgement, may_have_filters, tainted
from seqcal.building.standards import Limit, Standard
from seqcal.core.diagnostic import Diagnostic, Effect
from seqcal.report.phrases import figure, percent
from seqcal.results.timeline import Timeline
from seqcal.util.arrays import Floats
from seqcal.util.text import counted, hours_text, listed

NO_CERTIFICATE = "This is an estimate from one log, not a certificate."
NOTHING_TO_NOTE = "Nothing stands out."
INTERVALS = "Figures in brackets are 95% intervals."
EFFECTS = {
    Effect.EVERYTHING: "Could change everything",
    Effect.VERDICT: "Could change the verdict",
    Effect.FIGURES: "Could change some figures",
    Effect.LITTLE: "Changes little",
}
_REASONS = {
    "no CO2": "it has no CO2 readings",
    "not counted": "the readings do not tell when it was in use",
    "unused": "nobody was found in it",
    "brief": "the log has under half an hour of its use",
    "air unknown": "the log does not show its ventilation in use",
    "distrusted": "its ventilation could not be worked out reliably",
}
_REGIMES = {1: ["One rate"], 2: ["Low", "High"], 3: ["Low", "Middle", "High"]}
_HOURLY = "air changes an hour"
_MOST_DIGITS = 3
_NO_AIR = 1e-3  # air changes an hour
_FINE_SHARE = 0.1  # below which a share gets a decimal
_MOSTLY = 0.9
_NEAR = 0.15  # of a limit
_A_MINUTE = 1 / 60  # hours


def _bracketed(lower: object, upper: object) -> str:
    return "" if lower == upper else f" ({lower} to {upper})"


def ranged(found: Range, unit: str = "", digits: int = 2) -> str:
    """Write a figure, its unit, and its interval unless that rounds to nothing."""
    mean, lower, upper = (figure(round(value, 3), digits) for value in found)
    if lower == upper and digits < _MOST_DIGITS and found.upper - found.lower > 1e-3:
        return ranged(found, unit, digits + 1)
    unit = unit.replace("changes", "change") if mean == "1" else unit
    return f"{mean} {unit}".strip() + _bracketed(lower, upper)


def _nearest(value: float) -> int:
    return math.floor(value + 0.5)  # as the page rounds


def _whole(found: Range, one: str, many: str, rounded: Callable[[float], int] = _nearest) -> str:
    mean, lower, upper = map(rounded, found)
    return f"{mean} {one if mean == 1 else many}{_bracketed(lower, upper)}"


def _timed(minutes: Range) -> str:
    middle, lower, upper = map(_nearest, minutes)
    return f"{middle} min ({lower} or more)" if upper >= NEVER else _whole(minutes, "min", "min")


def share(part: float) -> str:
    """Write a share, finely enough to tell it from the one that is allowed."""
    if part < 0.01:
        return "under 1%"
    return f"{100 * part:.1f}%" if part < _FINE_SHARE else f"{100 * part:.0f}%"


def limit_text(limit: Limit) -> str:
    return f"{limit.ppm:g} ppm{' above outdoor air' if limit.kind == 'excess' else ''}"


def _peak(room: RoomAnswers) -> str:
    return f"{room.overall.co2_peak:.0f} ppm{' or more' if room.log.clipped else ''}"


def _evidence(room: RoomAnswers) -> str:
    measured = room.judgement.measured
    if room.standard.airflow is not None:
        got, needed = (figure(flow) for flow in measured)
        air = "clean" if room.standard.airflow.counts_cleaners else "outdoor"
        return f"in use, it got about {got} L/s of {air} air on average, and needed {needed}"
    parts = [f"peaked at {_peak(room)}"]
    for limit, value in zip(room.standard.limits, measured, strict=True):
        if limit.kind == "daily mean":
            parts.append(f"averaged {value:.0f} on the worst day (the limit is {limit.ppm:g})")
        elif limit.kind == "sustained":
            if value > 0:  # else no stay was that long
                lasting = f"held {value:.0f} for over {limit.minutes:g} minutes"
                parts.append(f"{lasting} (the limit is {limit.ppm:g})")
        elif limit.kind == "icone":
            parts.append(f"gave an index of {value:.1f}, which may round to {limit.index} at most")
        else:
            allowed = f"where {100 * limit.share:g}% is allowed"
            parts.append(f"was over {limit_text(limit)} for {share(value)} of the time, {allowed}")
    return f"in use, its CO2 {listed(parts)}"


def _why_unclear(room: RoomAnswers) -> str:
    if may_have_filters(room.log, room.standard.airflow):
        return "; filters count too, so state its `air_cleaner`, or 0 if it has none"
    if not room.standard.limits:
        return ""
    if room.log.used[tainted(room.log)].any():
        return "; some of that CO2 was not from people"
    near = abs(room.judgement.strain - 1) < _NEAR
    return "; a small error of the sensor could decide it" if near else ""


def verdict(room: RoomAnswers) -> str:
    """Give a room's verdict in one sentence."""
    judgement = room.judgement
    title = room.standard.title + (" since the change" if room.change else "")
    if judgement.reason:
        return f"It is unclear whether {room.zone} meets {title}: {_REASONS[judgement.reason]}."
    if judgement.result == "unclear":
        chance = f"probability {percent(judgement.chance)} that it does"
        why = _why_unclear(room)
        return (
            f"It is unclear whether {room.zone} meets {title} ({chance}): {_evidence(room)}{why}."
        )
    chance = f"probability {percent(judgement.probability)}"
    return f"{room.zone} {judgement.result} {title} ({chance}): {_evidence(room)}."


def brief(room: RoomAnswers) -> str:
    """Give a room's verdict in a few words."""
    judgement = room.judgement
    if judgement.reason:
        return f"{judgement.result}: {_REASONS[judgement.reason]}"
    if np.isnan(room.overall.co2_peak):
        return judgement.result
    return f"{judgement.result}: peak in use {_peak(room)}"


def _counted_verdicts(results: Sequence[str]) -> str:
    verbs = {
        "fails": ("fails", "fail"),
        "unclear": ("is unclear", "are unclear"),
        "meets": ("meets it", "meet it"),
        "": ("has no result", "have no result"),
    }
    return listed(
        [f"{n} {forms[n > 1]}" for key, forms in verbs.items() if (n := results.count(key))]
    )


def _tally(results: Sequence[str], titles: set[str]) -> str:
    against = next(iter(titles)) if len(titles) == 1 else "the standard for each"
    return f"Of {counted(len(results), 'room')} against {against}, {_counted_verdicts(results)}."


def tally(answers: Answers) -> str:
    """Count the verdicts of several rooms."""
    results = [room.judgement.result for room in answers.rooms]
    return _tally(results, {each.title for each in answers.standards})


def survey_tally(rows: Sequence[Mapping[str, Any]]) -> str:
    """Count the verdicts in the rows of a survey."""
    results = [row.get("verdict", "") for row in rows]
    return _tally(results, {row["title"] for row in rows if "title" in row})


def scope(answers: Answers) -> str:
    """Say what time the answers cover."""
    timeline = answers.timeline
    zone = timeline.clock.zone
    return timeline.period(timeline.start[0], timeline.end[-1]) + (f" ({zone})" if zone else "")


def _more_air(room: RoomAnswers, extra: float) -> str:
    flow = figure(litres(extra, room.log.volume), 2)
    changes = "change" if extra == 1 else "changes"
    return f"{extra:g} more air {changes} an hour ({flow} L/s) while in use"


def _crowd(people: float) -> str:
    return f"{people:g} {'person' if people == 1 else 'people'}"


def _needs(people: float, flow: Range) -> str:
    return f"For {_crowd(people)}, the target needs {ranged(flow, 'L/s')} of outdoor air"


def routine(found: Routine) -> str:
    if found.minutes == found.every:
        return "the windows wide open throughout"
    return f"the windows wide open for {found.minutes} min in every {found.every}"


def _alternatives(room: RoomAnswers) -> list[str]:
    _, people, airing = room.remedies
    found = []
    if people is not None:
        found.append(f"at most {_crowd(people.amount)} at a time ({percent(people.chance)})")
    if airing is not None:
        rate, shown = room.wide_open
        assumed = "" if shown else f", if they give about {figure(rate.mean, 1)} {_HOURLY}"
        found.append(f"{routine(airing.amount)} ({percent(airing.chance)}{assumed})")
    return found


def remedy(room: RoomAnswers) -> str:
    """Say what would have met the standard, and how probably, for a room that may not."""
    others = ", or with ".join(_alternatives(room))
    if (extra := room.remedies.extra_air) is None:
        if not room.needs_air or room.fullest is None:
            return ""
        needed = litres(room.physics.needed(room.busy_people), room.log.volume)
        text = f"{_needs(room.busy_people, Range.of(needed))}."
        return f"{text} It would have met it with {others}." if others else text
    clearly = "clearly " if room.judgement.result == "unclear" else ""
    text = f"With {_more_air(room, extra.amount)}, it would {clearly}have met it"
    text += f" (probability {percent(extra.chance)})."
    if (air := room.in_use.air_changes) is not None:
        # A plant that follows the CO2 would turn itself down, so the total is what must be reached.
        text += f" That makes about {figure(air.mean + extra.amount, 2)} an hour in all."
    return f"{text} So it would with {others}." if others else text


def time_above(hours: float, peak: float, threshold: float) -> str:
    """Write the time above a threshold, which a peak may pass for less than a minute."""
    if hours >= _A_MINUTE:
        return hours_text(hours)
    return "a moment" if peak > threshold else "none"


def exposure(room: RoomAnswers) -> str:
    """Say what CO2 its people breathed."""
    log = room.log
    found = room.overall
    if not log.has_co2:
        return "It has no CO2 readings."
    highest = np.nanmax(log.co2)
    if np.isnan(found.co2_mean):
        return f"The highest CO2 in the log is {highest:.0f} ppm."
    above = [
        f"above {threshold} ppm for {time_above(hours, found.co2_peak, threshold)}"
        for threshold, hours in zip(THRESHOLDS, found.hours_above, strict=True)
        if found.co2_peak > threshold
    ]
    rest = f"was {listed(above)}" if above else f"never read above {THRESHOLDS[0]} ppm"
    text = f"In use, the CO2 averaged {found.co2_mean:.0f} ppm and peaked at {_peak(room)}."
    text += f" It {rest}."
    if round(highest) > round(found.co2_peak):
        text += f" At other times it reached {highest:.0f}."
    if (rebreathed := room.rebreathed_fraction) is not None:
        part = ranged(_in_percent(rebreathed), "%").replace(" %", "%")
        text += f" Of each breath, {part} had been breathed before."
    return text


def _in_percent(found: Range) -> Range:
    return Range._make(100 * each for each in found)


def nights(room: RoomAnswers, timeline: Timeline) -> str:
    """Say what a bedroom's nights were like."""
    means = {t: night.co2_mean for t, night in room.nights.items() if np.isfinite(night.co2_mean)}
    if not means:
        return ""
    worst = max(means, key=means.__getitem__)
    return (
        f"Over {counted(len(means), 'night')}, the usual one averaged "
        f"{np.median(list(means.values())):.0f} ppm. The worst, from {timeline.day(worst)}, "
        f"averaged {means[worst]:.0f} and peaked at {room.nights[worst].co2_peak:.0f}."
    )


def empty_air(room: RoomAnswers) -> str:
    """Say how much of the air came while nobody was there, and what it cost."""
    if (found := room.empty_air) is None:
        return ""

    def amount(each: Range, unit: str) -> str:
        between = f"{figure(each.lower, 2)} to {figure(each.upper, 2)} {unit}"
        return (ranged(each, unit) if found.is_shown else between).replace(" %", "%")

    text = (
        f"Of all outdoor air, {amount(_in_percent(found.share), '%')} came while nobody was there."
    )
    if found.heat is not None and found.saving is not None:
        text += (
            f" Without heat recovery, warming that took {amount(found.heat, 'kWh')}; cutting it to "
            f"{BACKGROUND:g} {_HOURLY} once the room had cleared would have saved "
            f"{amount(found.saving, 'kWh')}."
        )
    if not found.is_shown:
        text += (
            " CO2 cannot show the air of a room that has cleared. A log of the fan or the damper "
            "would settle this."
        )
    return text


def use(room: RoomAnswers) -> str:
    """Say how much the room was used."""
    found = room.overall
    if np.isnan(room.log.occupied).all():
        return "The readings do not tell who was there."
    if not found.occupied_hours:
        return "Nobody was found in it."
    text = (
        f"It was in use for {hours_text(found.occupied_hours)} of {hours_text(found.logged_hours)}"
    )
    if room.fullest is None:
        return f"{text}, by how many is not known."
    people = _whole(room.fullest, "person", "people")
    about = "about" if room.log.counted_hours >= _MOSTLY * found.occupied_hours else "at least"
    hours = room.in_use.person_hours or Range._make([found.person_hours] * 3)
    return f"{text}, by up to {people}: {about} {ranged(hours, 'person-hours')}."


def regime_names(room: RoomAnswers) -> list[str]:
    return _REGIMES.get(len(room.regimes), [])


def drawn(draws: Floats, unit: str = "") -> str:
    """Write the median of some draws, with their interval."""
    return ranged(Range.around_median(draws), unit)


def ventilation(room: RoomAnswers) -> str:
    """Give the mean air in use, and the rates between which the room went."""
    air, each, *_ = room.in_use
    if air is None and not room.regimes:
        return "The log does not show its ventilation."
    if (
        room.log.linked
        and max((regime.air_changes.max() for regime in room.regimes), default=1) < _NO_AIR
    ):
        return "Its air comes only through other rooms."
    rates = listed([drawn(regime.air_changes) for regime in room.regimes])
    if air is None:
        if len(room.regimes) == 1:
            return f"Outdoor air came in at {drawn(room.regimes[0].air_changes, _HOURLY)}."
        return f"Outdoor air came in at {rates} {_HOURLY}, at different times."
    text = f"In use, outdoor air came in at {ranged(air, _HOURLY)}"
    text += f", or {ranged(each, 'L/s a person')}" if each else ""
    return (
        f"{text}, on average. At different times it ran at {rates}."
        if len(room.regimes) > 1
        else f"{text}."
    )


def _then(period: RoomAnswers) -> str:
    verbs = {"meets": "met the target", "fails": "failed the target"}
    outcome = verbs.get(period.judgement.result, "its verdict was unclear")
    if (air := period.in_use.air_changes) is None:
        return f"no use in which its air showed, and {outcome}"
    return f"{ranged(air, _HOURLY)}, and {outcome}"


def change(room: RoomAnswers, timeline: Timeline) -> str:
    """Say how a room's ventilation changed, if the user named a time or it changed for good."""
    if (found := room.change) is None or room.before is None:
        return ""
    text = f"Its ventilation changed for good by {timeline.day(found.time)}."
    if found.is_stated:
        when = f"the change at {timeline.text(found.time)}"
        text = f"Its ventilation got {found.result} with {when}."
        if found.result == "unclear":
            text = f"It is unclear whether {when} made its ventilation better or worse."
    if found.chance_better is not None:
        text += (
            f" Its air in use is {drawn(found.ratios, 'times')} what it was, and the probability "
            f"that it is more is {percent(found.chance_better)}."
        )
    return f"{text} Before, it had {_then(room.before)}. Since then it had {_then(room)}."


def stay(found: Stay, timeline: Timeline) -> str:
    count = 0 if np.isnan(found.people) else max(1, _nearest(found.people))
    who = {0: "in use", 1: "about 1 person"}.get(count, f"about {count} people")
    when = timeline.period(found.first, found.last)
    return f"{when}: {who} (probability {percent(found.probability)})"


def longest_stays(room: RoomAnswers, most: int) -> list[Stay]:
    """Choose the longest stays, in the order of time."""
    return sorted(sorted(room.stays, key=lambda each: each.first - each.last)[:most])


def diagnostic(found: Diagnostic, answers: Answers) -> str:
    """Write a doubt, after its rooms if there are several to choose from."""
    if len(answers.rooms) == 1 or len(found.zones) in (0, len(answers.rooms)):
        return found.text
    return f"{listed(found.zones, 4)}: {found.text}"


def alarm(answers: Answers) -> str:
    """Warn ahead of the answers, if they may be wrong altogether."""
    grave = [each for each in answers.diagnostics if each.effect == Effect.EVERYTHING]
    return f"Do not rely on this yet. {diagnostic(grave[0], answers)}" if grave else ""


def gathering(found: Gathering, people: float, minutes: float, standard: Standard) -> list[str]:
    """Describe a what-if. what_if.js writes the same."""
    air = ranged(Range._make([float(np.median(found.air_changes))] * 3), _HOURLY)
    peak = ranged(found.co2_peak, "ppm", 3)
    lines = [f"With {_crowd(people)} for {minutes:g} min at {air}, the CO2 reaches {peak}."]
    if standard.limits:
        limit = limit_text(standard.limits[0])
        to_limit = found.minutes_to_limit
        if to_limit.lower >= NEVER:
            lines.append(f"It stays under {limit} all day.")
        elif to_limit.mean >= NEVER:
            soonest = f"after {_nearest(to_limit.lower)} min"
            lines.append(f"It probably stays under {limit}, but could pass it {soonest}.")
        else:
            lines.append(f"It would pass {limit} after {_timed(to_limit)}.")
    if found.most_people is not None:
        most = _whole(found.most_people, "person", "people", math.floor)
        lines.append(f"This air is enough for {most}, however long they stay.")
    rate = ranged(found.needed_air_changes, _HOURLY)
    lines.append(f"{_needs(people, found.needed_litres)}, or {rate}.")
    if (airing := found.airing) is not None:
        text = f"Or air the room for {_timed(airing.lasting)} after every {_timed(airing.every)}"
        text += ", with everyone out." if airing.emptied else "."
        assumed = f" This takes open windows to give about {WIDE_OPEN.mean:g} air changes an hour."
        lines.append(text + assumed if airing.assumed else text)
    return lines


def infection(risk: Range) -> str:
    """Describe a relative risk."""
    return (
        f"For the same people and stay, the risk would be {ranged(risk, 'times')} that under the "
        "log's usual air. This is Wells and Riley's model of a well-mixed room. It says nothing of "
        "how high either risk is, nor of infection at close range."
    )


def _would_have(judgement: Judgement) -> str:
    if judgement.result == "unclear":
        return "Whether it would have met the target is unclear."
    return f"It would have {'met' if judgement.result == 'meets' else 'failed'} the target."


def replay(found: Replay, room: RoomAnswers) -> str:
    """Describe a log that was replayed."""
    return (
        f"With {_more_air(room, found.extra)}, the log's CO2 in use would have averaged "
        f"{ranged(found.co2_mean, 'ppm', 3)} and peaked at {ranged(found.co2_peak, '', 3)}. "
        f"{_would_have(found.judgement)}"
    )
