"""Joint draws of a room's people, air and CO2, from which its answers are worked out."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from attrs import evolve, frozen

from seqcal.answers.ranges import errors
from seqcal.building.mass_balance import source_rate
from seqcal.util.arrays import Bools, Floats, Ints, Singles
from seqcal.util.times import HOUR

LITRES = 1e3  # in a m³
_BREATH = 38_000.0  # ppm by which exhaled air passes what was inhaled
GAIN_SD = 0.05  # of the excess, from the sensor's calibration and its place in the room
_FEWEST = 16  # draws


def litres(air_changes: Any, volume: float) -> Any:
    """Turn air changes an hour into L/s."""
    return air_changes * (volume * LITRES / HOUR)


def ratio(over: Any, under: Any) -> Floats:
    """Divide, with NaN where there is nothing to divide by."""
    return np.asarray(over / np.where(under > 0, under, np.nan))


@frozen(eq=False, slots=False, kw_only=True)
class Draws:
    """The time for which the CO2 is known, in pieces of at most five minutes.

    Attributes
    ----------
    row, hours, follows : (pieces,)
        The row of the tracks that each piece lies in, its length, and whether no gap precedes it.
    people, air : (draws, pieces)
        The head count and the outdoor air changes an hour. Either is NaN where it is not known.
    door : (draws, pieces)
        The air changes an hour from other rooms.
    present : (draws, pieces)
        Whether anyone is there, which may be known when their number is not.
    outdoor, excess, rise : (draws, pieces)
        In ppm: what the sensor reads in outdoor air, the CO2 above that halfway through the
        piece, and how much the latter changes in it.
    exhaled : (draws,)
        The CO2 of one person, in m³/s.
    """

    volume: float
    row: Ints
    hours: Floats
    follows: Bools
    present: Bools
    people: Singles
    air: Singles
    door: Singles
    outdoor: Singles
    excess: Singles
    rise: Singles
    exhaled: Floats

    def __len__(self) -> int:
        return len(self.exhaled)

    def thinned(self, most: int) -> Self:
        """Keep evenly spaced draws, so that there are about `most` numbers of each kind."""
        stride = max(1, min(self.present.size // most, len(self) // _FEWEST))
        names = ("present", "people", "air", "door", "outdoor", "excess", "rise", "exhaled")
        return evolve(self, **{name: getattr(self, name)[stride // 2 :: stride] for name in names})

    def total(self, values: Any, where: Bools) -> Floats:
        """Integrate (draws, pieces) values over time."""
        return np.asarray(
            np.where(where, values, np.float32(0)) @ self.hours.astype(np.float32), float
        )

    def mean(self, values: Singles, where: Bools | bool = True) -> Floats:
        """Average over the time for which some values are known. NaN if there is none."""
        known = np.isfinite(values) & where
        return ratio(self.total(values, known), self.total(np.float32(1), known))

    @cached_property
    def air_in_use(self) -> Floats:
        """The mean air changes an hour while anyone is there."""
        return self.mean(self.air, self.present)

    @cached_property
    def person_hours(self) -> Floats:
        return self.total(self.people, self.present & np.isfinite(self.people))

    @cached_property
    def rebreathed_fraction(self) -> Floats:
        """The mean share of the air in use that someone had exhaled (Rudnick and Milton, 2003)."""
        gain = 1 + GAIN_SD * errors("gain", len(self))
        return np.asarray(gain * np.maximum(self.mean(self.excess, self.present), 0) / _BREATH)

    @cached_property
    def second_hand_share(self) -> Floats:
        """The share of all air in use that came from other rooms."""
        door = self.mean(self.door, self.present)
        return ratio(door, door + self.air_in_use)

    def litres_per_person(self, pieces: Bools | bool = True) -> Floats:
        """Divide all outdoor air in use by all person-time."""
        known = self.present & pieces & np.isfinite(self.air + self.people)
        return ratio(
            litres(self.total(self.air, known), self.volume), self.total(self.people, known)
        )

    @cached_property
    def equivalent_air(self) -> Floats:
        """The air changes an hour from outside that would have cleared its people's CO2 as well.

        This stands in where air comes from other rooms. It is NaN if the log cannot tell.
        """
        counted = self.present & np.isfinite(self.people)
        given = source_rate(self.person_hours * self.exhaled, self.volume)
        removed = given - (self.rise * counted).sum(axis=1)
        return ratio(np.maximum(removed, 0), self.total(self.excess, counted))
