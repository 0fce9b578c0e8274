"""All the answers of one result. The terminal, summary.json, the notebook and the page use them."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from attrs import frozen

from seqcal.answers import exposure, regimes
from seqcal.answers.change import Periods, found_periods, stated_periods
from seqcal.answers.diagnostics import ranked_diagnostics
from seqcal.answers.empty_air import EmptyAir, empty_air
from seqcal.answers.gathering import RoomPhysics
from seqcal.answers.linear import LinearAnswers, Validation, validations
from seqcal.answers.ranges import Range, weighted_quantile
from seqcal.answers.remedies import Remedies, remedies
from seqcal.answers.replay import Replayer, can_replay
from seqcal.answers.room_log import RoomLog, room_logs
from seqcal.answers.verdicts import LEAST_HOURS, Judgement, judge
from seqcal.building.judging import general_standard, judged_again, room_standard
from seqcal.building.standards import Standard
from seqcal.core.diagnostic import Diagnostic
from seqcal.results.result import Result
from seqcal.results.timeline import Timeline
from seqcal.util.arrays import Floats
from seqcal.util.times import DAY, MINUTE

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
    """One room, against one standard. Each answer is worked out when it is first asked for.

    After a `change`, the `log` is the time since then, so that no answer blends two periods.
    """

    log: RoomLog
    standard: Standard
    change: Periods | None = None
    _whole_log: RoomLog | None = None

    @classmethod
    def of(cls, log: RoomLog, standard: Standard, change: float | None) -> Self:
        """`change` is the second of one that the user states."""
        periods = found_periods(log) if change is None else stated_periods(log, change)
        return cls(log, standard) if periods is None else cls(periods.after, standard, periods, log)

    @cached_property
    def whole(self) -> "RoomAnswers":
        """The same room over its whole log."""
        return self if self._whole_log is None else RoomAnswers(self._whole_log, self.standard)

    @cached_property
    def before(self) -> "RoomAnswers | None":
        return None if self.change is None else RoomAnswers(self.change.before, self.standard)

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
        return exposure.by_day(self.log, self.log.days)

    @cached_property
    def nights(self) -> dict[float, exposure.Exposure]:
        """Those in which a bedroom was in use, each under the noon before it."""
        if not self.log.facts.by_night:
            return {}
        found = exposure.by_day(self.log, self.log.spells)
        # A log that begins in the morning begins with the end of a night.
        since_noon = (self.log.wall[self.log.times.searchsorted(list(found))] - DAY / 2) % DAY
        return {
            float(time - since): night
            for (time, night), since in zip(found.items(), since_noon, strict=True)
            if night.occupied_hours >= LEAST_HOURS
        }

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
    def rebreathed_fraction(self) -> Range | None:
        draws = self.log.draws.rebreathed_fraction
        is_known = self.log.used_hours.any() and np.isfinite(draws).any()
        return Range.around_median(draws) if is_known else None

    @cached_property
    def empty_air(self) -> EmptyAir | None:
        return empty_air(self.log)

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
    def wide_open(self) -> tuple[Range, bool]:
        """The air changes an hour with open windows, and whether the log shows them."""
        usual = self.rates[self.usual_rate] if self.usual_rate is not None else np.ones(1)
        draws, shown = self.physics.opened(usual)
        return Range.of(draws), shown

    @cached_property
    def remedies(self) -> Remedies:
        """What would have done, if it needs anything."""
        if not (self.needs_air and can_replay(self.log)):
            return Remedies()
        crowd = self.fullest.mean - 1 if self.fullest else 0
        return remedies(self.replayer, crowd, self.wide_open[0])

    @property
    def extra_air(self) -> float | None:
        found = self.remedies.extra_air
        return None if found is None else found.amount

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


def ranking_key(is_unjudged: bool, result: str, strain: float) -> tuple[bool, int, float]:
    """Order rooms by their verdicts, the worst first."""
    return is_unjudged, _URGENCY[result], -strain


def _badness(room: RoomAnswers) -> tuple[bool, int, float]:
    return ranking_key(bool(room.judgement.reason), room.judgement.result, room.judgement.strain)


@frozen(eq=False, slots=False)
class Answers:
    """A result's rooms, the worst first. There are none unless it has CO2 readings of a room.

    `standard` is the one that all its rooms have, or else that for a room with no `use`.
    """

    result: Result
    standard: Standard
    rooms: list[RoomAnswers]

    @classmethod
    def of(cls, result: Result, standard: str | None = None) -> Self:
        """Judge against a standard; by default, each room against that which it was made with."""
        about = judged_again(result.about, standard)
        logs = room_logs(result)
        if not any(log.has_co2 for log in logs):
            return cls(result, general_standard(about), [])
        change = about.get("change") and result.clock.seconds_of(about["change"], "`change`")
        rooms = [RoomAnswers.of(log, room_standard(about, log.zone), change) for log in logs]
        first, *others = {room.standard for room in rooms}
        return cls(
            result, general_standard(about) if others else first, sorted(rooms, key=_badness)
        )

    @cached_property
    def standards(self) -> list[Standard]:
        """Each that some room is judged against."""
        return list(dict.fromkeys(room.standard for room in self.rooms))

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        judged = [(room.whole.log, room.standard, room.judgement) for room in self.rooms]
        return ranked_diagnostics(self.result, judged) if judged else []

    @cached_property
    def linear(self) -> LinearAnswers | None:
        return LinearAnswers.of(self.result)

    @cached_property
    def validations(self) -> dict[str, Validation]:
        return validations(self.result)

    @cached_property
    def timeline(self) -> Timeline:
        """The time that the rooms' logs span."""
        ends = np.concatenate([room.whole.log.times[[0, -1]] for room in self.rooms])
        return Timeline.spanning(self.result.clock, np.sort(ends))
