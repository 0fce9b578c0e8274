"""All the answers of one result. The terminal, summary.json, the notebook and the page use them."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from attrs import frozen

from seqcal.answers import exposure, regimes
from seqcal.answers.diagnostics import ranked_diagnostics
from seqcal.answers.gathering import RoomPhysics
from seqcal.answers.lasting_change import LastingChange, lasting_change
from seqcal.answers.linear import LinearAnswers, Validation, validations
from seqcal.answers.ranges import Range, weighted_quantile
from seqcal.answers.replay import Replayer, can_replay
from seqcal.answers.room_log import RoomLog, room_logs
from seqcal.answers.verdicts import Judgement, judge
from seqcal.building.standards import Standard, get_standard
from seqcal.core.diagnostic import Diagnostic
from seqcal.results.result import Result
from seqcal.results.timeline import Timeline
from seqcal.util.arrays import Floats
from seqcal.util.times import MINUTE

_BUSY = 0.9  # quantile of the count, over the time in use
_ROUND_MINUTES = 15
_USUAL_MINUTES = 60
_LONGEST_MINUTES = 8 * 60
_URGENCY = {"fails": 0, "unclear": 1, "meets": 2}


class InUse(NamedTuple):
    """Medians and intervals, over the time in use. Each is None if the log cannot tell."""

    air_changes: Range | None
    litres_per_person: Range | None
    person_hours: Range | None
    second_hand_share: Range | None


@frozen(eq=False, slots=False)
class RoomAnswers:
    """One room, against one standard. Each answer is worked out when it is first asked for."""

    log: RoomLog
    standard: Standard

    @property
    def zone(self) -> str:
        return self.log.zone

    @cached_property
    def judgement(self) -> Judgement:
        return judge(self.log, self.standard)

    @cached_property
    def overall(self) -> exposure.Exposure:
        return exposure.overall(self.log)

    @cached_property
    def days(self) -> dict[float, exposure.Exposure]:
        return exposure.by_day(self.log)

    @cached_property
    def fullest(self) -> Range | None:
        return exposure.fullest(self.log)

    @cached_property
    def stays(self) -> list[exposure.Stay]:
        return exposure.stays(self.log)

    @cached_property
    def regimes(self) -> list[regimes.Regime]:
        return regimes.regimes(self.log)

    @cached_property
    def in_use(self) -> InUse:
        draws = self.log.draws
        counted = np.where(self.log.counted_hours, draws.person_hours, np.nan)
        figures = (draws.air_in_use, draws.litres_per_person(), counted, draws.second_hand_share)
        is_used = self.log.used_hours.any()
        return InUse(
            *(Range.around_median(x) if is_used and np.isfinite(x).any() else None for x in figures)
        )

    @cached_property
    def change(self) -> LastingChange | None:
        return None if self.judgement.reason else lasting_change(self.log, self.standard)

    @cached_property
    def rates(self) -> list[Floats]:
        """Draws of the air changes an hour that a what-if can take from the log."""
        if not self.log.linked:
            return [regime.air_changes for regime in self.regimes]
        rate = self.log.draws.equivalent_air
        return [np.nan_to_num(rate, nan=np.nanmedian(rate))] if (rate > 0).any() else []

    @property
    def usual_rate(self) -> int | None:
        """The place among `rates` of the one that a what-if starts from."""
        if not self.rates:
            return None
        return 0 if self.log.linked else regimes.usual(self.regimes)

    @cached_property
    def replayer(self) -> Replayer:
        return Replayer(self.log, self.standard)

    @cached_property
    def physics(self) -> RoomPhysics:
        return RoomPhysics.of(self.log, self.rates, self.standard)

    @property
    def needs_air(self) -> bool:
        """Whether it was judged and did not meet the standard."""
        return self.judgement.result != "meets" and not self.judgement.reason

    @cached_property
    def extra_air(self) -> float | None:
        """The air changes an hour that would have done, if it needs any and some would."""
        if not (self.needs_air and can_replay(self.log)):
            return None
        return self.replayer.least_extra()

    @property
    def busy_people(self) -> int:
        """The head count that a what-if starts from: that of a busy time."""
        people = self.log.tracks["occupancy"]
        hours = self.log.used_hours * np.isfinite(people)
        if not hours.any():
            return 1
        return max(1, round(weighted_quantile(np.nan_to_num(people), hours, _BUSY)))

    @property
    def usual_minutes(self) -> int:
        """The duration that a what-if starts from: that of a usual stay."""
        lengths = np.array([stay.last - stay.first for stay in self.stays]) / MINUTE
        usual = weighted_quantile(lengths, lengths, 0.5) if len(lengths) else _USUAL_MINUTES
        return min(_LONGEST_MINUTES, _ROUND_MINUTES * max(1, round(usual / _ROUND_MINUTES)))


def _badness(room: RoomAnswers) -> tuple[bool, int, float]:
    judgement = room.judgement
    return bool(judgement.reason), _URGENCY[judgement.result], -judgement.strain


@frozen(eq=False, slots=False)
class Answers:
    """A result's rooms, the worst first. There are none unless it has CO2 readings of a room."""

    result: Result
    standard: Standard
    rooms: list[RoomAnswers]

    @classmethod
    def of(cls, result: Result, standard: str | None = None) -> Self:
        """Judge against a standard; by default, the one that the result was made with."""
        chosen = get_standard(result.about.get("standard") if standard is None else standard)
        logs = room_logs(result)
        if not any(log.has_co2 for log in logs):
            return cls(result, chosen, [])
        return cls(result, chosen, sorted((RoomAnswers(log, chosen) for log in logs), key=_badness))

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        judged = [(room.log, room.judgement) for room in self.rooms]
        return ranked_diagnostics(self.result, judged, self.standard) if judged else []

    @cached_property
    def linear(self) -> LinearAnswers | None:
        return LinearAnswers.of(self.result)

    @cached_property
    def validations(self) -> dict[str, Validation]:
        return validations(self.result)

    @cached_property
    def timeline(self) -> Timeline:
        """The time that the rooms' logs span."""
        ends = np.concatenate([room.log.times[[0, -1]] for room in self.rooms])
        return Timeline.spanning(self.result.clock, np.sort(ends))
