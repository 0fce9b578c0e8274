"""`fit` on public measurements of heat.

    python benchmarks/real_heat.py [armadillo] [twin_house] [teaching]

docs/real-rooms.md says where to get the logs.
"""

import sys

import numpy as np
import pandas as pd
from attrs import evolve
from real_rooms import ROOMS, job_for, rmse

import seqcal
from seqcal.app.target import load_target
from seqcal.core.residuals import Whiteness, ljung_box

ARMADILLO_ROWS = 232  # as pySIP takes them; the last reading jumps by 0.8 K
TWIN_HOUSE_UNTIL = "2013-09-14"
HOURS_AHEAD = (2, 6)
ROWS_AN_HOUR = 2


def armadillo_job(rows):
    job = job_for("armadillo")
    return evolve(job, readings=job.readings.iloc[:rows])


def heat_loss(result):
    found = result.answers()["heat"]["heat_loss"]
    return "{mean:.1f} W/K ({lower:.1f} to {upper:.1f})".format(**found)


def armadillo():
    job = armadillo_job(ARMADILLO_ROWS)
    cell = job.building.zones["cell"]
    sunny = evolve(cell, heat=[*cell.heat, seqcal.Column("I_sol", seqcal.Normal(1, 2, 0))])
    readings = pd.read_csv(ROOMS / "armadillo.csv", nrows=ARMADILLO_ROWS)
    for label, zone in (("heater and outdoor temperature", cell), ("with sunshine too", sunny)):
        result = seqcal.fit(evolve(job.building, zones={"cell": zone}), readings)
        series = result.residuals["standardised"].to_numpy()
        found = Whiteness.of(series)
        centred = series - series.mean()
        lags = np.correlate(centred, centred, "full")[len(series) :] / (centred @ centred)
        inside = (np.abs(lags) < found.correlation_band).mean()
        (box,) = ljung_box(series[:, None], np.ones((len(series), 1), bool))
        errors = result.residuals["observed"] - result.residuals["simulated"]
        print(
            f"{label}: {heat_loss(result)}; Bartlett's p {found.p_value:.2f}, {inside:.0%} of all "
            f"lags in the band, Ljung-Box p {box:.4f}; simulated to {rmse(errors):.2f} K"
        )


def twin_house():
    job = load_target(str(ROOMS.parent / "twin_house" / "building.toml"))
    for until in (TWIN_HOUSE_UNTIL, "2013-09-08", "2013-09-21"):
        result = seqcal.fit(job.building, job.readings, until=until)
        found = result.answers()["validation"]["temperature"]
        print(
            f"before {until}: RMSE {found['rmse']:.3f} K, bands hold {found['share_held']:.1%}; "
            f"{heat_loss(result)}; {result.about['seconds']:.0f} s, "
            f"converged: {result.about['converged']}",
            flush=True,
        )


def regression_errors(log, ahead, origins):
    """Err as a ridge does that is trained on the past, with every input and the time of day."""
    change = log["T"].shift(-ahead) - log["T"]
    angle = 2 * np.pi * (log.index.hour + log.index.minute / 60) / 24
    columns = [log["T"].shift(lag) for lag in (0, 1, 2, 4, 12)]
    columns += [pd.Series(f(k * angle), log.index) for f in (np.sin, np.cos) for k in (1, 2)]
    for name in ("solrad", "Tout", "dpos"):
        columns += [log[name].rolling(ahead).mean().shift(-shift) for shift in (0, ahead)]
        columns += [log[name], log[name].shift(-ahead)]
    features = pd.concat(columns, axis=1).bfill().ffill()
    features = ((features - features.mean()) / features.std()).to_numpy()
    errors = {penalty: [] for penalty in (1, 10, 100)}
    for origin in origins:
        x, y = (each[: origin - ahead + 1] for each in (features, change.to_numpy()))
        for penalty, own in errors.items():
            weights = np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ y)
            own.append(features[origin] @ weights - change.iloc[origin])
    return min(map(rmse, errors.values()))


def teaching():
    """Fit anew every three hours. Forecasts get the weather, damper and valve, but no people."""
    job = job_for("teaching_room")
    log = job.readings
    longest = ROWS_AN_HOUR * max(HOURS_AHEAD)
    origins = range(48 * ROWS_AN_HOUR, len(log) - longest, 3 * ROWS_AN_HOUR)
    forecasts = []
    for origin in origins:
        known = log.iloc[: origin + longest + 1]
        result = seqcal.fit(job.building, known, until=log.index[origin + 1], sampler="laplace")
        forecasts.append(result.forecasts.query("quantity == 'temperature' and zone == 'room'"))
    for hours in HOURS_AHEAD:
        ahead = ROWS_AN_HOUR * hours
        rows = pd.DataFrame([table.iloc[ahead - 1] for table in forecasts])
        held = rows["observed"].between(rows["reading_lower"], rows["reading_upper"]).mean()
        persistence = rmse(log["T"].to_numpy()[origins] - rows["observed"].to_numpy())
        print(
            f"{hours} h ahead: {rmse(rows['mean'] - rows['observed']):.2f} K, persistence "
            f"{persistence:.2f} K, regression {regression_errors(log, ahead, origins):.2f} K, "
            f"bands hold {held:.0%}"
        )
    fitted = seqcal.fit(job.building, log).residuals.set_index("time")
    errors = fitted["observed"] - fitted["simulated"]
    by_hour = errors.groupby(errors.index.hour).mean()
    print(
        f"From the inputs alone it errs by {errors.std():.2f} K, where the room varies by "
        f"{log['T'].std():.2f} K. At {by_hour.idxmax()} h the room is {np.ptp(by_hour):.1f} K "
        f"further above the simulation than at {by_hour.idxmin()} h."
    )


if __name__ == "__main__":
    if not ROOMS.is_dir():
        print(f"Skipped: there is no {ROOMS}. Set SEQCAL_DATA.")
        sys.exit()
    parts = {part.__name__: part for part in (armadillo, twin_house, teaching)}
    for name in sys.argv[1:] or parts:
        print(f"== {name}", flush=True)
        parts[name]()
