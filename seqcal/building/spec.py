"""A building as its user describes it. A building file has the same tables and keys.

A quantity is a number (known), a prior (inferred), a `Column` (measured) or a `Shared` parameter.
Whatever is None gets a default that suits ordinary rooms.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import field, frozen

from seqcal.building.standards import Standard
from seqcal.core.priors import Prior
from seqcal.util.arrays import as_tuple
from seqcal.util.errors import InputError

AMBIENT = "Atm"


@frozen
class Shared:
    """`scale` times the entry of that name in the building's `parameters`."""

    shared: str
    scale: float = 1.0


class UnstatedGain(float):
    """A gain of one that nobody gave."""


_UNSTATED = UnstatedGain(1)


@frozen
class Column:
    """A series of the readings, less an offset, times a gain. Each value holds until the next.

    With no gain, a power or a flow is in the unit that its header states, else in W or m³/s.
    """

    column: str
    gain: float | Prior | Shared = _UNSTATED
    offset: float = field(default=0.0, kw_only=True)


Quantity = float | Prior | Column | Shared


def _several(value: Any) -> tuple[Quantity, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _two(value: Any) -> tuple[str, str]:
    names = tuple(value) if isinstance(value, list | tuple) else ()
    if len(names) != 2 or not all(isinstance(name, str) for name in names):
        raise InputError(f'`between` needs two names, as in ["office", "Atm"], not {value!r}')
    return names[0], names[1]


@frozen
class Boundary:
    """Air of given CO2 (ppm) and temperature (°C). Others follow the ambient where left out."""

    co2: Quantity | None = None
    temperature: Quantity | None = None


@frozen
class Person:
    """What one occupant gives off: pure CO2 in m³/s and sensible heat in W.

    `activity` is "sleeping", "children", "office" or "sport", and stands for a prior of `co2`.
    """

    co2: Quantity | None = None
    heat: Quantity | None = None
    activity: str | None = field(default=None, kw_only=True)


@frozen
class Air:
    """Density in kg/m³ and specific heat in J/(kg K)."""

    density: float = 1.2
    specific_heat: float = 1000.0


@frozen(kw_only=True)
class Mass:
    """Something that only stores heat, such as a slab. Walls join it to zones.

    `sensors` maps "co2" or "temperature" to a column, or to a list of columns. `noise`, `offset`
    and `initial` map them to the first sensor's noise, its offset, and the state's prior at the
    start of a window.
    `capacitance` is in J/K, and each entry of `heat` in W.
    """

    capacitance: Quantity | None = None
    heat: tuple[Quantity, ...] = field(default=(), converter=_several)
    sensors: Mapping[str, str | Sequence[str]] = field(factory=dict)
    noise: Mapping[str, float | Prior] = field(factory=dict)
    offset: Mapping[str, float | Prior] = field(factory=dict)
    initial: Mapping[str, Prior] = field(factory=dict)

    def columns(self, quantity: str) -> tuple[str, ...]:
        """List the columns of the sensors of one quantity."""
        listed = self.sensors.get(quantity, ())
        return (listed,) if isinstance(listed, str) else tuple(listed)


@frozen
class Zone(Mass):
    """A well-mixed room of `volume` m³, with the fields of a `Mass` too.

    `seats` bounds the default prior of `occupancy`. `leakage` (m³/s) is an exchange with the
    ambient, and `unlogged_heat` (W) stands for whatever heats or cools the room unrecorded.
    `use`, such as "office" or "classroom", says how full such a room is and who is in it, and
    chooses its `standard` or the form of that. `area` is that of its floor in m², and `air_cleaner`
    the m³ an hour of clean air that filters deliver, which takes no CO2 away.
    `hours`, such as "Mon-Fri 08:30-15:30", says that nobody is there at other times.
    `activity` is as in `Person`, for this room alone. `evidence` maps "window", "motion" or
    "booking" to a column that is above zero while a window is open, someone moves, or the room is
    booked.
    """

    volume: float
    seats: float | None = field(default=None, kw_only=True)
    occupancy: Quantity | None = field(default=None, kw_only=True)
    leakage: Quantity | None = field(default=None, kw_only=True)
    unlogged_heat: float | Prior | None = field(default=None, kw_only=True)
    activity: str | None = field(default=None, kw_only=True)
    evidence: Mapping[str, str] = field(factory=dict, kw_only=True)
    use: str | None = field(default=None, kw_only=True)
    hours: str | None = field(default=None, kw_only=True)
    area: float | None = field(default=None, kw_only=True)
    standard: str | None = field(default=None, kw_only=True)
    air_cleaner: float | None = field(default=None, kw_only=True)


@frozen
class Opening:
    """A net flow in m³/s, positive from the first end to the second. None: by mass balance."""

    between: tuple[str, str] = field(converter=_two)
    airflow: Quantity | None = None


@frozen
class Exchange:
    """An equal flow both ways in m³/s: balanced ventilation, an open door."""

    between: tuple[str, str] = field(converter=_two)
    airflow: Quantity | None = None


@frozen
class Wall:
    """Conduction through a `resistance` in K/W."""

    between: tuple[str, str] = field(converter=_two)
    resistance: Quantity | None = None


@frozen(kw_only=True)
class Building:
    """Zones, masses and boundaries by name, and what joins them. The ambient is called "Atm".

    At an `altitude` (m), a person's CO2 takes more room, and a sensor reads low unless it is
    `compensated` for the air's pressure. If that is not stated, it is judged from the readings.
    `standards` are its own, by name, beside those that come with seqcal.
    """

    zones: Mapping[str, Zone]
    name: str = ""
    altitude: float = 0.0
    compensated: bool | None = None
    ambient: Boundary = Boundary()
    person: Person = Person()
    air: Air = Air()
    boundaries: Mapping[str, Boundary] = field(factory=dict)
    masses: Mapping[str, Mass] = field(factory=dict)
    openings: tuple[Opening, ...] = field(default=(), converter=as_tuple)
    exchanges: tuple[Exchange, ...] = field(default=(), converter=as_tuple)
    walls: tuple[Wall, ...] = field(default=(), converter=as_tuple)
    parameters: Mapping[str, Prior] = field(factory=dict)
    standards: Mapping[str, Standard] = field(factory=dict)
