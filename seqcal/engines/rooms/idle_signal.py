"""Find where a damper, fan or flow claims air that the CO2 shows was not there.

Told of such a signal, the network would explain a slow decay as people who leave one by one. So it
first reads the log without the signal.
"""

import numpy as np
from attrs import evolve

from seqcal.core.series import stretches
from seqcal.engines.rooms.features import Scales, features_of
from seqcal.engines.rooms.network import Network
from seqcal.engines.rooms.observations import Observations
from seqcal.engines.rooms.posterior import RoomPosterior, RoomValues, RowPosterior
from seqcal.util.arrays import Bools, Floats, Singles

_IDLE = 0.35  # of the air that a signal stands for, below which it is not moving air
_TELLING = 60.0  # ppm above outdoor air, from which the CO2 shows that
_NO_DRIFT = 200.0  # ppm that it must reach, as the sensor's drift could explain less
_LEAST_ROWS = 18
_EMPTY = -1.5  # log odds of anyone


def falls_short(air: Singles, promised: Floats, excess: Singles, candidates: Bools) -> Bools:
    """Mark the long stretches in which the CO2 shows far less air than was promised."""
    marked = np.zeros(len(air), bool)
    for first, end in stretches(candidates & (air < _IDLE * promised) & (excess > _TELLING)):
        marked[first:end] = end - first >= _LEAST_ROWS and excess[first:end].max() > _NO_DRIFT
    return marked


def without_idle_signal(log: Observations, scales: Scales, network: Network) -> Observations:
    """Set the signal to zero where an empty room clears too slowly for it, and mark that `idle`."""
    if not (busy := scales.busy_signal):
        return log
    blind = evolve(log, series={name: x for name, x in log.series.items() if name != "signal"})
    given = features_of(blind, scales._replace(signal=0.0, busy_signal=0.0))
    outputs, _, summary = network(given)
    room = RoomPosterior(summary)
    in_use = room.usual_air
    usual = RoomValues(in_use, room.background(in_use).location, in_use, 0 * in_use)
    rows = RowPosterior(outputs, given, in_use)
    air = rows.usual_air(usual, present=False)
    outdoor = rows.outdoor(usual).location
    anyone = rows.presence_log_odds(usual, rows.implied_people(usual, air, outdoor), outdoor)
    signal = log.series["signal"]
    excess = rows.level.location - outdoor
    # A signal that is seldom on says little of the air in use, so it promises that much at most.
    promised = np.exp(in_use) * np.minimum(signal / busy, 1)
    cleared = np.exp(rows.air(usual, outdoor, present=False).location)
    idle = falls_short(cleared, promised, excess, log.logged() & (anyone < _EMPTY))
    return log.with_series(signal=signal * ~idle, idle=idle.astype(float)) if idle.any() else log
