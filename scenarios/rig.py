"""A simulated stand-in for the paper's scale model, whose measurements were never published.

The protocol and the priors are the paper's. Every true value is an assumption: docs/paper.md.
"""

import numpy as np
import pandas as pd
from attrs import evolve, frozen
from scipy.signal import lfilter

from seqcal.building.network import Network
from seqcal.building.scenario import Scenario
from seqcal.building.spec import (
    AMBIENT,
    Boundary,
    Building,
    Column,
    Exchange,
    Opening,
    Person,
    Wall,
    Zone,
)
from seqcal.core.priors import Normal
from seqcal.util.arrays import Floats

from . import eight_zone

LITRE = 1e-3
VOLUMES = {zone: volume / 20**3 for zone, volume in eight_zone.VOLUMES.items()}  # scale 1:20
DOSING = 25e-6 / 60 * 5000e-6  # m³/s of pure CO2, in 25 mL/min of gas at 5000 ppm
HEATER = 25.0  # W
SWITCHES = 600.0, 2400.0  # on and off, in seconds
_INTERVAL = 10
_END = 4200

# The throttled fans blow 0.005 L/s into E and, by mass balance, 0.010 L/s into F.
_FLOWS = {"A": -0.005, "B": -0.004, "C": -0.003, "D": -0.003, "E": 0.005}  # L/s from outside
# Boxes of acrylic sheet: the walls store the heat, and the air next to none.
_CAPACITANCES = {**dict.fromkeys("ABCD", 1500.0), "E": 2500.0, "F": 2500.0, "H1": 900, "H2": 900}
_OUTER = {"A": 2.2, "B": 2.8, "C": 2.8, "D": 2.2, "E": 1.5, "F": 1.5, "H1": 5.0, "H2": 5.0}
_INNER = 4.0  # K/W, like the outer walls
_AMBIENT_COLUMNS = {"co2": "co2_ambient", "temperature": "temperature_ambient"}

# What the model lacks.
_OFFSET = {"co2": 40.0, "temperature": 0.2}  # the accuracy that the paper quotes, as a bound
_LAG = {"co2": 20.0, "temperature": 30.0}  # time constants, s
_POCKET = {"co2": 0.15, "temperature": 0.05}  # shares of a room's air and heat capacity
_MIXING = 45.0  # time constant of a pocket, s

NOTE = (
    "This rig is a simulated stand-in: the paper's measurements were never published, so its "
    "volumes, flows, walls and sensor errors are assumed."
)


def _laboratory(times: Floats) -> dict[str, Floats]:
    """Return the true ambient, which creeps up once the experiment is under way."""
    progress = np.clip((times - SWITCHES[0]) / (_END - SWITCHES[0]), 0, 1)
    rise = (1 - np.cos(np.pi * progress)) / 2
    return {"co2": 450 + 10 * rise, "temperature": 21 + 0.3 * rise}


@frozen(eq=False, kw_only=True)
class Rig(Scenario):
    """Rooms that mix imperfectly, read by sensors that lag and disagree.

    Each room has a pocket, away from its sensors and openings, which holds its sources and trades
    air and heat with the rest. `truth` describes the rooms as wholes.
    """

    def simulate(self, seed: int = 0, *, noise_free: bool = False) -> pd.DataFrame:
        """Return the log. With `noise_free` it has the states at the sensors, free of all error."""
        seconds = np.arange(self.times[0], self.times[-1] + 1)
        states = self._states(seconds)
        rng = np.random.default_rng(seed)
        columns = {}
        for (column, quantity), state in states.items():
            if not noise_free:
                kept = np.exp(-1 / _LAG[quantity])
                state = state[0] + lfilter([1 - kept], [1, -kept], state - state[0])
            columns[column] = np.interp(self.times, seconds, state)
            if not noise_free:
                offset = rng.uniform(-_OFFSET[quantity], _OFFSET[quantity])
                columns[column] += rng.normal(offset, self.noise[quantity], len(self.times))
        return pd.DataFrame(columns, pd.Index(self.times, name="time"))

    def _states(self, seconds: Floats) -> dict[tuple[str, str], Floats]:
        """Return the state at each sensor, by its column and quantity."""
        rows = np.searchsorted(self.times, seconds, side="right") - 1
        held = {
            name: np.broadcast_to(value, len(self.times))[rows]
            for name, value in {**self.truth, **self.inputs}.items()
        }
        model = Network(self._with_pockets())
        rooms = {p.name: p.name.replace(" pocket", "") for p in model.parameters}
        values = {name: held[room] for name, room in rooms.items() if room in held}
        states = model.simulate(values, seconds, {name: held[name] for name in self.inputs})
        inside = zip(model.outputs, states.T, strict=True)
        return {(o.column, o.quantity): state for o, state in inside if o.column} | {
            (column, quantity): held[column] for quantity, column in _AMBIENT_COLUMNS.items()
        }

    def _with_pockets(self) -> Building:
        building = self.building
        zones = {}
        exchanges = []
        walls = list(building.walls)
        for name, zone in building.zones.items():
            pocket = f"{name} pocket"
            capacitance = self.truth[f"capacitance[{name}]"]
            air = _POCKET["co2"] * zone.volume
            heat = _POCKET["temperature"] * capacitance
            zones[name] = evolve(
                zone, volume=zone.volume - air, capacitance=capacitance - heat, occupancy=0
            )
            zones[pocket] = Zone(air, capacitance=heat, occupancy=zone.occupancy)
            exchanges.append(Exchange((name, pocket), air / _MIXING))
            walls.append(Wall((name, pocket), _MIXING / heat))
        return evolve(building, zones=zones, exchanges=exchanges, walls=walls)


def _building() -> Building:
    """Return the eight-zone layout in litres, with the paper's prior table for the rig."""
    occupancy = {
        **dict.fromkeys("ABCD", Normal(1, 1, 0, 1)),
        **dict.fromkeys("EF", Normal(1, 1, 0, 2)),
        **dict.fromkeys(["H1", "H2"], Normal(0, 0.3, 0, 0.3)),
    }
    zones = {
        zone: Zone(
            volume,
            sensors={"co2": f"co2_{zone}", "temperature": f"temperature_{zone}"},
            occupancy=occupancy[zone],
            capacitance=Normal(3000, 2000, 500, 15000),
            noise={"co2": Normal(5, 2, 0, 8), "temperature": Normal(0.1, 0.1, 0, 0.5)},
        )
        for zone, volume in VOLUMES.items()
    }
    airflow = Normal(0, 0.05 * LITRE, -0.1 * LITRE, 0.1 * LITRE)
    return Building(
        name="scaled-rig",
        ambient=Boundary(**{q: Column(column) for q, column in _AMBIENT_COLUMNS.items()}),
        person=Person(co2=DOSING, heat=HEATER),
        zones=zones,
        openings=[Opening((AMBIENT, zone), airflow) for zone in _FLOWS]
        + [Opening(ends) for ends in eight_zone.DEPENDENT_OPENINGS],
        walls=[Wall(ends, Normal(0.5, 2, 0.05, 8)) for ends in eight_zone.RESISTANCES],
    )


def scaled_rig() -> Scenario:
    """Ten minutes of baseline, thirty of dosing and heating in F, and thirty of decay."""
    times = np.arange(0.0, _END + 1, _INTERVAL)
    ambient = _laboratory(times)
    dosing = (SWITCHES[0] <= times) & (times < SWITCHES[1])
    truth = {
        **{f"occupancy[{zone}]": 1.0 * dosing if zone == "F" else 0.0 for zone in VOLUMES},
        **{f"airflow[{AMBIENT}->{zone}]": flow * LITRE for zone, flow in _FLOWS.items()},
        **{
            f"resistance[{a}--{b}]": _OUTER[a] if b == AMBIENT else _INNER
            for a, b in eight_zone.RESISTANCES
        },
        **{f"capacitance[{zone}]": value for zone, value in _CAPACITANCES.items()},
        **{f"initial_{q}[{zone}]": ambient[q][0] for q in ambient for zone in VOLUMES},
    }
    return Rig(
        building=_building(),
        times=times,
        truth=truth,
        noise={"co2": 3.0, "temperature": 0.05},
        inputs={column: ambient[quantity] for quantity, column in _AMBIENT_COLUMNS.items()},
        settings={"window": 40, "step": 6, "horizon": 80},
        baseline="10min",
        baseline_ambient=tuple(_AMBIENT_COLUMNS),
        note=NOTE,
    )
