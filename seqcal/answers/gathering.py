"""What if some people gather in a room? what_if.js does the same, with the same draws.

The room is well mixed and starts at outdoor air, so its CO2 goes exponentially to a steady level.
"""

from typing import NamedTuple, Self

import numpy as np
from attrs import frozen

from seqcal.answers.draws import LITRES, litres
from seqcal.answers.ranges import Range, errors
from seqcal.answers.room_log import RoomLog
from seqcal.answers.verdicts import filtered_air, fixed_need
from seqcal.building.mass_balance import LEAST_AIR, balance_step, hours_to_reach, source_rate
from seqcal.building.standards import Standard
from seqcal.util.arrays import Floats
from seqcal.util.times import DAY, HOUR, MINUTE

NEVER = DAY / MINUTE  # minutes, at which longer times are cut off
WIDE_OPEN = Range(6.0, 2.5, 13.0)  # air changes an hour, where the log shows no airing
_AIRING = 2.0  # times the air, from which a regime counts as airing
_CLEARED = 0.25  # of the CO2 that airing could remove, that it leaves
_CROWDED = 0.7  # of the limit, that people would keep up even while the room is aired
_LEAST_ALLOWANCE = 10.0  # ppm
AIRING_RULES = {  # for the page
    "never": NEVER,
    "wideOpen": WIDE_OPEN.mean,
    "leastAir": LEAST_AIR,
    "times": _AIRING,
    "cleared": _CLEARED,
    "crowded": _CROWDED,
}


class Airing(NamedTuple):
    """Minutes between airings and of each. If `emptied`, people must leave for it to work."""

    every: Range
    lasting: Range
    emptied: bool
    assumed: bool  # if the log shows no airing


class Gathering(NamedTuple):
    """`most_people` and the needs hold however long people stay. Times are minutes.

    `air_changes` are the draws that it was worked out for.
    """

    air_changes: Floats
    co2_peak: Range
    minutes_to_limit: Range
    most_people: Range | None
    needed_litres: Range
    needed_air_changes: Range
    airing: Airing | None


def _minutes(start: Floats | float, limit: Floats, rate: Floats, source: Floats) -> Range:
    """Time a rise to the limit, which some draws may never reach."""
    hours = hours_to_reach(start, limit, rate, source)
    return Range.around_median(np.clip(hours * HOUR / MINUTE, 0, NEVER))


@frozen(eq=False)
class RoomPhysics:
    """Draws of what a what-if needs.

    Attributes
    ----------
    outdoor
        What the sensor reads in outdoor air, in ppm.
    exhaled
        The ppm an hour that one person adds to the room.
    each, fixed
        The air changes an hour that the standard asks for each person, and for the room less
        what its air cleaners deliver.
    regimes : (regimes, draws)
        Air changes an hour.
    wide_open
        Those of open windows, if no regime shows them.
    """

    volume: float
    outdoor: Floats
    exhaled: Floats
    each: Floats
    fixed: Floats
    regimes: Floats
    wide_open: Floats

    @classmethod
    def of(cls, log: RoomLog, rates: list[Floats], standard: Standard) -> Self:
        draws = log.draws
        count = len(draws)
        outdoor = np.nan_to_num(draws.mean(draws.outdoor), nan=log.outdoor)
        exhaled = source_rate(draws.exhaled, log.volume)
        if standard.airflow is None:
            limit = standard.limits[0]
            allowance = limit.ppm - outdoor * (limit.kind != "excess")
            each = exhaled / np.maximum(allowance, _LEAST_ALLOWANCE)
            fixed = np.zeros(count)
        else:
            a_litre = HOUR / LITRES / log.volume
            each = np.full(count, standard.airflow.per_person * a_litre)
            fixed = fixed_need(log, standard.airflow, count) - filtered_air(log, standard.airflow)
            fixed = fixed * a_litre
        regimes = np.reshape(rates, (-1, count))
        return cls(
            log.volume,
            outdoor,
            exhaled,
            each,
            fixed,
            regimes,
            WIDE_OPEN.draws(errors("windows", count)),
        )

    def opened(self, rate: Floats) -> tuple[Floats, bool]:
        """Draw the air with open windows, and say whether the log shows it beside this rate."""
        shown = len(self.regimes) > 0 and self.regimes[-1].mean() >= _AIRING * rate.mean()
        return self.regimes[-1] if shown else self.wide_open, shown

    def _airing(self, source: Floats, limit: Floats, rate: Floats) -> Airing | None:
        """Air whenever the limit is reached, until most of what can go is gone."""
        opened, shown = self.opened(rate)
        if opened.mean() < _AIRING * rate.mean():
            return None
        emptied = bool(np.median(source / opened / limit) > _CROWDED)
        lowest = np.minimum(source / opened, limit) * (not emptied)
        after = lowest + _CLEARED * (limit - lowest)
        lasting = np.minimum(-np.log(_CLEARED) / opened * HOUR / MINUTE, NEVER)
        every = _minutes(after, limit, rate, source)
        return Airing(every, Range.of(lasting), emptied, not shown)

    def needed(self, people: float) -> Floats:
        """Draw the air changes an hour that so many people need, however long they stay."""
        return np.maximum(people * self.each + self.fixed, LEAST_AIR)

    def gathering(self, people: float, air_changes: Floats, minutes: float) -> Gathering:
        """Work out a gathering of more than nobody, under draws of the air changes an hour."""
        rate = np.maximum(air_changes, LEAST_AIR)
        hours = minutes * MINUTE / HOUR
        source = people * self.exhaled
        needed = self.needed(people)
        # For a standard of airflow, this is the excess at which that airflow would hold the room.
        limit = source / needed
        to_limit = _minutes(0.0, limit, rate, source)
        most = None
        if self.each.all():
            most = Range.around_median(np.maximum(rate - self.fixed, 0) / self.each)
        return Gathering(
            air_changes=air_changes,
            co2_peak=Range.of(self.outdoor + balance_step(rate, hours, source)[1]),
            minutes_to_limit=to_limit,
            most_people=most,
            needed_litres=Range.of(litres(needed, self.volume)),
            needed_air_changes=Range.of(needed),
            airing=self._airing(source, limit, rate) if to_limit.mean < NEVER else None,
        )
