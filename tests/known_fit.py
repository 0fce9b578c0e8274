"""A fit whose tracks are the truth of a simulated room, so that every answer is known at once."""

import pandas as pd
from rooms import OUTDOOR, daily, room_log

from seqcal import LogFit
from seqcal.core.diagnostic import Diagnostic
from seqcal.results.tables import COLUMNS, Tables, empty_table
from seqcal.util.times import Clock

LESSONS = daily((8.5, 10, 24), (10.5, 12, 24), (13, 14.5, 18))
BREAKS = daily((10, 10.5, 7.0), (12, 12.5, 7.0), otherwise=0.8)


def known_tracks(people=LESSONS, air=BREAKS, *, spread=1.1, zone="room", **log):
    readings, truth = room_log(people, air, **{"volume": 150, "hours": (0, 24), "noise": 0, **log})
    table = {"zone": zone, "occupied": 1.0 * (truth["people"] > 0), "co2": readings["co2"]}
    for name, column in (("occupancy", "people"), ("air_changes", "air")):
        for end, factor in (("", 1), ("_lower", 1 / spread), ("_upper", spread)):
            table[name + end] = table[f"regime_{name}{end}"] = factor * truth[column]
    table |= {"other_source": False, "outdoor_co2": OUTDOOR}
    return pd.DataFrame(table).reset_index().reindex(columns=COLUMNS["tracks"])


def known_fit(*tracks, volume=150, doubts=(), **about):
    """Each person gives off exactly 5 mL/s, unless the counts have a spread."""
    table = pd.concat(tracks or [known_tracks()], ignore_index=True)
    network = {"openings": [], "exchanges": [], "walls": [], "masses": []}
    about = {
        "seqcal": "0",
        "command": "fit",
        "name": "Known",
        "simulated": True,
        "notes": [],
        "doubts": [{"kind": kind, "zone": "", "text": "Pareto k"} for kind in doubts],
        "converged": True,
        "seed": 0,
        "sampler": "laplace",
        "clock": {"dated": True, "zone": None},
        "person_co2": 5e-6,
        "network": network | {"volumes": dict.fromkeys(table["zone"].unique(), volume)},
        **about,
    }
    tables = {"tracks": table, "forecasts": empty_table("reconstructions", Clock(True))}
    diagnostics = [Diagnostic(kind, "Pareto k") for kind in doubts]
    return LogFit(Tables(tables, Clock(**about["clock"])), about=about, diagnostics=diagnostics)
