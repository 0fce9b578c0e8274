"""What a heat what-if starts from. A fit stores it."""

from typing import NamedTuple

from seqcal.util.arrays import Floats


class HeatHistory(NamedTuple):
    """The fitted time, and some draws of the network at its mean airflows.

    Attributes
    ----------
    volumes : (zones,)
    air_capacity
        In J/(m³ K).
    capacities, network
        As in `Conductances`.
    steps : (rows,)
        Seconds to the next row; zero before a gap.
    temperatures, heating : (rows, zones)
        In °C, and in W of logged heat that is not sunshine.
    outdoor : (rows,)
        NaN if the building touches no outdoor air.
    """

    zones: list[str]
    volumes: Floats
    air_capacity: float
    capacities: Floats
    network: Floats
    steps: Floats
    temperatures: Floats
    heating: Floats
    outdoor: Floats
