"""A room's answers as one row of a table, as `survey` and `batch --fit` give it."""

from collections.abc import Mapping
from typing import Any

from seqcal.answers.ranges import Range
from seqcal.answers.summary import Answers, RoomAnswers, ranking_key
from seqcal.core.diagnostic import Effect
from seqcal.report import sentences as say


def _ends(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper"]


COLUMNS = {
    "room": "str",
    "verdict": "str",
    "probability": "float",
    "standard": "str",
    **dict.fromkeys(["severity", "co2_peak", "co2_mean", *_ends("air_changes")], "float"),
    **dict.fromkeys(["litres_per_person", "rebreathed_fraction", "extra_air_changes"], "float"),
    "most_people": "Int64",
    **dict.fromkeys(["airing", "remedy", "change", "change_time"], "str"),
    **dict.fromkeys([*_ends("air_changes_ratio"), "probability_better"], "float"),
    **dict.fromkeys([*_ends("empty_air_share"), "empty_air_shown", *_ends("saving_kwh")], "float"),
    **dict.fromkeys(["from", "until", "doubts", "problem"], "str"),
}
RANKING = (
    "Rooms that fail come first, then those that are unclear, then those that meet their standard. "
    "Within each group they go by severity: the CO2 over its limit, or the air that was needed "
    "over what came. A severity of 1 is just at the standard."
)


def _estimate(name: str, found: Range | None) -> dict[str, float]:
    return {} if found is None else dict(zip(_ends(name), found, strict=True))


def _change(room: RoomAnswers, answers: Answers) -> dict[str, Any]:
    if (change := room.change) is None:
        return {}
    ratio = Range.around_median(change.ratios) if len(change.ratios) else None
    return _estimate("air_changes_ratio", ratio) | {
        "change": change.result,
        "change_time": answers.timeline.text(change.time),
        "probability_better": change.chance_better,
    }


def _empty_air(room: RoomAnswers) -> dict[str, Any]:
    if (found := room.empty_air) is None:
        return {}
    estimates = _estimate("empty_air_share", found.share) | _estimate("saving_kwh", found.saving)
    return estimates | {"empty_air_shown": found.shown}


def room_row(room: RoomAnswers, answers: Answers) -> dict[str, Any]:
    """Give the `COLUMNS` that a room has, its standard's `title`, and `empty_air` in words.

    After a change, the figures are of the time since then.
    """
    judgement, in_use = room.judgement, room.in_use
    _, people, airing = room.remedies
    grave = [
        each.text
        for each in answers.diagnostics
        if each.effect <= Effect.VERDICT and room.zone in (each.zones or [room.zone])
    ]
    first, last = (answers.timeline.text(time) for time in room.whole.log.times[[0, -1]])
    cells = {
        "room": room.zone,
        "verdict": judgement.result,
        "standard": room.standard.name,
        "title": room.standard.title,
        "co2_peak": room.overall.co2_peak,
        "co2_mean": room.overall.co2_mean,
        **_estimate("air_changes", in_use.air_changes),
        "litres_per_person": in_use.litres_per_person and in_use.litres_per_person.mean,
        "rebreathed_fraction": room.rebreathed_fraction and room.rebreathed_fraction.mean,
        "extra_air_changes": room.extra_air,
        "most_people": people and people.amount,
        "airing": airing and say.routine(airing.amount),
        "remedy": say.remedy(room),
        **_change(room, answers),
        **_empty_air(room),
        "empty_air": say.empty_air(room) if room.empty_air and room.empty_air.heat else None,
        "from": first,
        "until": last,
        "doubts": " ".join(grave),
    }
    if judgement.reason:
        cells["problem"] = say.verdict(room)
    else:
        cells |= {"probability": judgement.probability, "severity": judgement.strain}
    return {name: cell for name, cell in cells.items() if cell is not None and cell == cell}


def rank(row: Mapping[str, Any]) -> tuple[bool, tuple[bool, int, float]]:
    """Order rows as a result's rooms are ordered. Those without a verdict come last."""
    key = ranking_key("problem" in row, row.get("verdict", "unclear"), row.get("severity", 0.0))
    return "verdict" not in row, key
