"""Runs written by formula, so that every answer is known beforehand.

Readings are a minute apart. Window w has readings 10 w to 10 w + 39 and forecasts 40 more.
Zone z holds z + 2 people in windows 2 to 4 of every ten, and is empty otherwise. Its CO2 is
500 + 100 (z mod 8) + 2 (minutes mod 600), give or take 21. Outside air enters the first zone and
passes through the others in turn.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from attrs import asdict, evolve

from seqcal import Run
from seqcal.core.diagnostic import Diagnostic
from seqcal.results.migrations import with_tracks_from_windows
from seqcal.results.result import Method
from seqcal.results.tables import COLUMNS, Tables, make_table
from seqcal.util.times import Clock

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$a^{b$", "_hall", "会议室", 'x"</td>&amp;']
UNITS = {"co2": "ppm", "temperature": "°C"}
GAP = 86400.0


def made_up(zones=("A", "B"), windows=8, *, start=None, zone=None, gap_before=None, size=40):
    """`start` is a time in UTC, and `gap_before` a window before which a day is missing."""
    zones, w = list(zones), np.arange(windows)
    clock = Clock(start is not None, zone)
    first = 600.0 * w + GAP * (w >= (gap_before or windows))
    first += pd.Timestamp(start).timestamp() if start else 0
    stamps = {"window": w, "start": first, "end": first + 60 * (size - 1)}
    people = np.outer(np.isin(w % 10, (2, 3, 4)), 2.0 + np.arange(len(zones)) % 8)

    def table(name, repeat, **columns):
        columns = {c: np.repeat(values, repeat) for c, values in stamps.items()} | columns
        return make_table(name, {c: columns.get(c, np.nan) for c in COLUMNS[name]}, clock)

    def each(names, times=windows):
        return pd.Series(names, dtype=str).take(np.tile(np.arange(len(names)), times)).array

    def states(name, minutes):
        since = (10 * w[:, None] + minutes)[:, :, None]
        co2 = 500 + 100 * (np.arange(len(zones)) % 8) + 2 * (since % 600)
        mean = np.concatenate([co2, co2 / 40], axis=2).astype(float)
        half = np.repeat([21, 0.5], len(zones))
        wobble = half * np.sin(since**2 + np.arange(2 * len(zones))) / 2
        return table(
            name,
            len(minutes) * 2 * len(zones),
            time=np.repeat((first[:, None] + 60 * minutes).ravel(), 2 * len(zones)),
            zone=each(zones * 2, since.size),
            quantity=each(np.repeat(list(UNITS), len(zones)), since.size),
            mean=mean.ravel(),
            observed=(mean + wobble).ravel(),
            lower=(mean - half).ravel(),
            upper=(mean + half).ravel(),
            reading_lower=(mean - 2 * half).ravel(),
            reading_upper=(mean + 2 * half).ravel(),
        )

    openings = [
        {"between": [a, b], "parameter": f"airflow[{a}->{b}]"}
        for a, b in pairwise(["Atm", *zones, "Atm"])
    ]
    parameters = {f"occupancy[{name}]": ("people", people[:, z]) for z, name in enumerate(zones)}
    parameters |= {link["parameter"]: ("m³/s", 0.02 + 0 * w) for link in openings}
    parameters |= {f"capacitance[{name}]": ("J/K", 2e4 + w) for name in zones}
    mean = np.transpose([values for _, values in parameters.values()]).ravel()
    fresh = np.tile(2.4 * (np.arange(len(zones)) == 0), windows)
    with np.errstate(divide="ignore", invalid="ignore"):
        litres = np.where(people.ravel() > 0, fresh / 0.12 / people.ravel(), np.nan)
    tables = {
        "estimates": table(
            "estimates",
            len(parameters),
            parameter=each(list(parameters)),
            unit=each([unit for unit, _ in parameters.values()]),
            mean=mean,
            lower=0.9 * mean,
            upper=1.1 * mean,
            prior_lower=0.0,
            prior_upper=np.where(mean, 4 * mean, 10),
            informed=True,
        ),
        "reconstructions": states("reconstructions", np.arange(size)),
        "forecasts": states("forecasts", size + np.arange(size)),
        "rooms": table(
            "rooms",
            len(zones),
            zone=each(zones),
            occupancy=people.ravel(),
            occupied=np.where(people.ravel() > 0, 0.9, 0.02),
            air_changes=fresh,
            air_changes_lower=0.75 * fresh,
            air_changes_upper=1.25 * fresh,
            total_air_changes=2.4,
            litres_per_person=litres,
        ),
        "changes": make_table("changes", {}, clock),
        "windows": table(
            "windows", 1, converged=True, misfit=False, nrmse_co2=1.0, assumed="", warnings=""
        ),
    }
    method = Method(zones=zones, quantities=UNITS, engine="window", sampler="nuts", exact=True)
    about = {
        "methods": [asdict(method)],
        "seqcal": "0",
        "name": "Made up",
        "simulated": True,
        "notes": [],
        "seed": 0,
        "sampler": "nuts",
        "exact": True,
        "tracking": "adaptive",
        "clock": {"dated": clock.dated, "zone": zone},
        "units": UNITS,
        "network": {
            "volumes": dict.fromkeys(zones, 30),
            "masses": [],
            "openings": openings,
            "exchanges": [],
            "walls": [],
        },
    }
    return with_tracks_from_windows(Run(Tables(tables, clock), about=about, methods=[method]))


def uninform(run, parameter, windows=None):
    rows = run.estimates["parameter"] == parameter
    if windows is not None:
        rows &= run.estimates["window"].isin(windows)
    run.estimates.loc[rows, "informed"] = False
    return with_tracks_from_windows(run)


def troubled(**options):
    """Window 3 did not converge, 5 misfits, and 4 hardly informed the first zone's occupancy."""
    run = made_up(**options)
    run.windows.loc[3, "converged"] = False
    run.windows.loc[5, "misfit"] = True
    diagnostics = [
        Diagnostic("not converged", "Not converged: R-hat reaches 1.2.", window=3),
        Diagnostic("misfit", "The model misfits co2_A: not noise.", sensors=["co2_A"], window=5),
    ]
    run.windows.loc[[3, 5], "warnings"] = [each.text for each in diagnostics]
    run = evolve(run, diagnostics=diagnostics)
    return uninform(run, run.estimates["parameter"][0], [4])


def tank_run(out=None):
    """A real run of a model that is no building: a tank that drains towards a level."""
    from seqcal import Estimator, ForwardModel, Normal, Output, Parameter, Sliding

    class Tank(ForwardModel):
        parameters = (
            Parameter("rate", Normal(0.1, 0.05, 0.01, 1), "1/s"),
            Parameter("level", Normal(101325, 20), "Pa"),
        )
        outputs = (Output("tank", "pressure", "p", 0.2, "Pa"),)

        def simulate(self, values, times, inputs):
            return (values["level"] + 10 * np.exp(-values["rate"] * times))[:, None]

    times = np.arange(30.0)
    noise = np.random.default_rng(0).normal(0, 0.2, 30)
    log = pd.DataFrame({"time": times, "p": 101330 + 10 * np.exp(-0.08 * times) + noise})
    estimates = []
    estimator = Estimator(Tank(), sampler="laplace", tracking="paper", windows=Sliding(20, 5))
    return estimator.run(log, out, on_window=estimates.append), estimates
