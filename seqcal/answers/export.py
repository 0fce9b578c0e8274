"""The answers as plain data, for summary.json and for programs. What is not known is None."""

import math
from typing import Any

import numpy as np

from seqcal.answers.empty_air import EmptyAir
from seqcal.answers.exposure import THRESHOLDS, Exposure, typical_week
from seqcal.answers.heat_what_if import HeatWhatIf
from seqcal.answers.linear import LinearAnswers
from seqcal.answers.ranges import Range
from seqcal.answers.summary import Answers, RoomAnswers
from seqcal.answers.verdicts import Judgement
from seqcal.answers.what_if import WhatIf
from seqcal.building.standards import Standard
from seqcal.util.arrays import Floats
from seqcal.util.times import time_text

FORMAT = 1
_DIGITS = 5


def _plain(item: Any) -> Any:
    """Turn named tuples into objects, and round."""
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    if isinstance(item, float):
        return float(f"{item:.{_DIGITS}g}") if math.isfinite(item) else None
    return item


def _verdict(judgement: Judgement, standard: Standard) -> dict[str, Any]:
    return {
        "standard": standard.name,
        "result": judgement.result,
        "probability": judgement.probability,
        "probability_meets": judgement.chance,
        "not_judged": judgement.reason or None,
        "severity": None if judgement.reason else judgement.strain,
        "measured": judgement.measured,
    }


def _exposure(exposure: Exposure) -> dict[str, Any]:
    return {
        "co2_peak": exposure.co2_peak,
        "co2_occupied_mean": exposure.co2_mean,
        "logged_hours": exposure.logged_hours,
        "occupied_hours": exposure.occupied_hours,
        "occupied_hours_above": dict(zip(map(str, THRESHOLDS), exposure.hours_above, strict=True)),
        "person_hours": exposure.person_hours,
    }


def _median(found: Range | None) -> dict[str, float] | None:
    return found and {"median": found.mean, "lower": found.lower, "upper": found.upper}


def _mean_and_median(draws: Floats | None) -> dict[str, float] | None:
    if draws is None or np.isnan(draws).all():
        return None
    return Range.of(draws)._asdict() | {"median": float(np.nanmedian(draws))}


def _in_use(room: RoomAnswers) -> dict[str, Any]:
    return {
        "in_use": {name: _median(each) for name, each in room.in_use._asdict().items()},
        "rebreathed_fraction": _median(room.rebreathed_fraction),
    }


def _change(room: RoomAnswers, answers: Answers) -> dict[str, Any] | None:
    if (change := room.change) is None or room.before is None:
        return None
    periods = {
        name: _exposure(each.overall)
        | _in_use(each)
        | {"verdict": _verdict(each.judgement, each.standard)}
        for name, each in (("before", room.before), ("after", room))
    }
    ratio = Range.around_median(change.ratios) if len(change.ratios) else None
    return {
        "time": time_text(answers.result.clock.moment(change.time)),
        "stated": change.is_stated,
        "result": change.result,
        "air_changes_ratio": _median(ratio),
        "probability_better": change.chance_better,
        **periods,
    }


def _remedies(room: RoomAnswers) -> dict[str, Any]:
    air, people, airing = room.remedies
    return {
        "extra_air": air and {"air_changes": air.amount, "probability_meets": air.chance},
        "most_people": people and {"people": people.amount, "probability_meets": people.chance},
        "airing": airing
        and {
            "for_minutes": airing.amount.minutes,
            "every_minutes": airing.amount.every,
            "rate_assumed": not room.wide_open[1],
            "probability_meets": airing.chance,
        },
    }


def _empty_air(found: EmptyAir | None) -> dict[str, Any] | None:
    return found and {
        "share": _median(found.share),
        "share_of_time_shown": found.shown,
        "heat_kwh": _median(found.heat),
        "saving_kwh": _median(found.saving),
    }


def _room(now: RoomAnswers, answers: Answers) -> dict[str, Any]:
    """Give the verdict and the remedies of the time since any change, and the rest of all of it."""
    room = now.whole
    log = room.log
    figures = _exposure(room.overall)
    if np.isnan(log.occupied).all():
        figures |= dict.fromkeys(["occupied_hours", "person_hours", "occupied_hours_above"])
    regimes = [
        {
            "air_changes": _mean_and_median(each.air_changes),
            "litres_per_person": _mean_and_median(each.per_person),
            "share_of_occupied_time": each.share,
            "hours": each.hours,
        }
        for each in room.regimes
    ]
    days = [
        {"day": answers.timeline.day(time), **_exposure(day), "most_people": day.most_people}
        for time, day in room.days.items()
    ]
    nights = [{"night": answers.timeline.day(t), **_exposure(n)} for t, n in room.nights.items()]
    return figures | {
        "co2_highest": float(np.fmax.reduce(log.co2)),
        "co2_outdoor": log.outdoor if log.has_co2 else None,
        "most_people": room.fullest,
        **_in_use(room),
        "litres_per_person": room.in_use.litres_per_person
        and _mean_and_median(log.draws.litres_per_person()),
        "change": _change(now, answers),
        "regimes": regimes,
        "verdict": _verdict(now.judgement, now.standard),
        "extra_air_changes": now.extra_air,
        "remedies": _remedies(now),
        "empty_air": _empty_air(room.empty_air),
        "days": days,
        "nights": nights if log.facts.by_night else None,
        "typical_week": typical_week(log).tolist() if answers.timeline.clock.dated else None,
    }


def _linear(answers: LinearAnswers) -> dict[str, Any]:
    figures = {
        name: {**found.value._asdict(), "unit": found.unit, "informed": found.informed}
        for name, found in answers.figures.items()
    }
    converged = answers.method["converged"]
    return figures | {"converged": converged, "residuals": answers.checks, "doubts": answers.doubts}


def answers_data(answers: Answers) -> dict[str, Any]:
    """Return the contents of summary.json."""
    about = answers.result.about
    standard = answers.standard
    doubts = [
        {"could_change": each.effect.name.lower(), "zones": each.zones, "text": each.text}
        for each in answers.diagnostics
    ]
    data = {
        "format": FORMAT,
        "name": about["name"],
        "simulated": about["simulated"],
        "standard": {"name": standard.name, "title": standard.title, "source": standard.source},
        "ranking": [room.zone for room in answers.rooms],
        "rooms": {room.zone: _room(room, answers) for room in answers.rooms},
        "doubts": doubts,
    }
    if answers.linear is not None:
        data["heat" if answers.linear.is_heat else "model"] = _linear(answers.linear)
    if answers.validations:
        data["validation"] = answers.validations
    return dict(_plain(data))


def what_if_data(found: WhatIf) -> dict[str, Any]:
    """Return what `seqcal what-if --json` prints."""
    gathering = found.gathering
    airing = gathering.airing
    replay = found.replay
    standard = found.room.standard
    data = {
        "zone": found.room.zone,
        "standard": standard.name,
        "people": found.people,
        "minutes": found.minutes,
        "air_changes": _mean_and_median(gathering.air_changes),
        "co2_peak": gathering.co2_peak,
        "minutes_to_limit": _median(gathering.minutes_to_limit),
        "most_people": _median(gathering.most_people),
        "needed_litres": gathering.needed_litres,
        "needed_air_changes": gathering.needed_air_changes,
        "airing": airing
        and {
            "every_minutes": _median(airing.every),
            "for_minutes": airing.lasting,
            "room_emptied": airing.emptied,
            "rate_assumed": airing.assumed,
        },
        "relative_risk": _median(found.relative_risk),
        "replay": replay
        and {
            "extra_air_changes": replay.extra,
            "co2_peak": replay.co2_peak,
            "co2_occupied_mean": replay.co2_mean,
            "occupied_hours_above": {str(THRESHOLDS[0]): replay.hours_above},
            "verdict": _verdict(replay.judgement, standard),
        },
    }
    return dict(_plain(data))


def heat_what_if_data(found: HeatWhatIf) -> dict[str, Any]:
    """Return the `heat` entry of what `seqcal what-if --json` prints."""
    data = found._asdict()
    if found.warm_up is not None:
        data["warm_up"] = found.warm_up._asdict() | {"hours": _median(found.warm_up.hours)}
    return dict(_plain(data))
