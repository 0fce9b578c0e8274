"""Compare descriptions of one building by how well each predicts temperatures it has not seen."""

import math
from collections.abc import Mapping
from datetime import datetime
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from seqcal.app.settings import Settings
from seqcal.building.heat import Conductances, has_heat_balance
from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.core.intake import Intake, Source
from seqcal.core.intervals import ENDS, interval
from seqcal.core.readings import Readings
from seqcal.core.sampler import Sampler, sampler_name
from seqcal.engines.base import PROGRESS
from seqcal.engines.kalman.data import FEWEST_READINGS, ModelData
from seqcal.engines.kalman.engine import MOST_NODES
from seqcal.engines.kalman.heat import HeatBalance
from seqcal.engines.kalman.linear_fit import LinearFit
from seqcal.engines.kalman.posterior import TIMINGS, predictive_densities
from seqcal.engines.rooms.engine import Rooms
from seqcal.engines.rooms.heat import heat_balance_after
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.util.threads import single_threaded_blas

WINNER, TIE, WORSE = "winner", "tie", "worse"
_FITTED_SHARE = 2 / 3
_BLOCKS = 20  # of rows, as the scores of neighbouring ones are not independent
_ROWS_A_BLOCK = 4  # at least
_NEGLIGIBLE = 4.0  # difference in log density, within which its standard error means little


def _prepared(
    building: Building, readings: Source, rng: np.random.Generator
) -> tuple[HeatBalance, ModelData, Readings]:
    model = Network(building) if isinstance(building, Building) else None
    if model is None or not has_heat_balance(model.resolved):
        raise InputError("it has no heat balance to compare: that needs a thermometer, and walls")
    if (nodes := len(model.resolved.nodes)) > MOST_NODES:
        raise InputError(f"heat is fitted for up to {MOST_NODES} zones and masses, not {nodes}")
    log, _ = Intake(model).whole_log(readings)
    if "co2" in model.resolved.quantities:  # which is not scored, so all of it may be used
        air = Rooms().hindsight(model, log, rng, PROGRESS.get())
        balance = heat_balance_after(building, air)
    else:
        balance = HeatBalance.of(building)
    return balance, ModelData(balance.model, log, balance.found), log


def _common_times(logs: Mapping[str, ModelData]) -> Floats:
    """Choose rows at which every model has its inputs, so that all predict the same readings."""
    sensors = {name: sorted(str(s.column) for s in log.sensors) for name, log in logs.items()}
    (first, expected), *others = sensors.items()
    for name, own in others:
        if own != expected:
            raise InputError(
                f"{name} reads {listed(own)}, but {first} reads {listed(expected)}. Buildings can "
                "only be compared on the same thermometers."
            )
    return reduce(lambda times, log: log.with_inputs(times), logs.values(), logs[first].times)


def _scored(
    balance: HeatBalance,
    log: ModelData,
    fitted: int,
    sampler: Sampler | None,
    rng: np.random.Generator,
) -> tuple[dict[str, Any], Floats]:
    """Fit the first rows. Return a row of the table, and the score of each later row."""
    fit = LinearFit(log.at(log.times[:fitted]), sampler, rng, balance.priors)
    thetas = fit.some_draws()
    whole = fit.posterior.over(log.window(TIMINGS[fit.timing]))
    losses = Conductances.of(balance.model, fit.by_name(thetas), fit.mean_inputs).losses()
    heat_loss = losses.sum(axis=(1, 2, 3))
    lower, upper = interval(heat_loss)
    row = {
        "parameters": fit.posterior.size,
        "heat_loss": heat_loss.mean(),
        "heat_loss_lower": float(lower),
        "heat_loss_upper": float(upper),
        "white": not fit.correlated,
        "converged": fit.converged,
    }
    return row, predictive_densities(whole, thetas, fitted)


def _ranking(scores: Mapping[str, Floats]) -> pd.DataFrame:
    """Set each against the best. It is worse only if chance cannot explain the difference."""
    names = sorted(scores, key=lambda name: -scores[name].sum())
    pointwise = np.array([scores[name] for name in names])
    count = min(_BLOCKS, pointwise.shape[1] // _ROWS_A_BLOCK)
    blocks = np.array([b.sum(axis=1) for b in np.array_split(pointwise - pointwise[0], count, 1)])
    difference = blocks.sum(axis=0)
    error = math.sqrt(count) * blocks.std(axis=0, ddof=1)
    worse = -difference > np.maximum(stdtrit(count - 1, ENDS[1]) * error, _NEGLIGIBLE)
    columns = {
        "building": names,
        "verdict": np.where(worse, WORSE, TIE if (~worse).sum() > 1 else WINNER),
        "log_density": pointwise.sum(axis=1),
        "difference": difference,
        "difference_se": error,
    }
    return pd.DataFrame(columns)


def compare_buildings(
    buildings: Mapping[str, Building],
    readings: Source | Mapping[str, Source],
    *,
    until: str | float | datetime | None = None,
    sampler: str | Sampler | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Fit each building's heat balance to the first part of a log, and score it on the rest.

    Parameters
    ----------
    buildings
        By name. They must have the same thermometers.
    readings
        As for `fit`; or, by name, the same log as each building reads it.
    until
        Where the first part ends; by default, after two thirds of the rows.

    Returns
    -------
    A row for each building, the best first. `log_density` sums the log predictive density of each
    later reading, given those before it. `verdict` is "winner", "tie" or "worse".
    """
    if not isinstance(buildings, Mapping) or len(buildings) < 2:
        raise InputError('give two buildings or more, by name, as in {"no mass": a, "one mass": b}')
    sampler = Settings(next(iter(buildings.values())), sampler=sampler, seed=seed).sampler
    if sampler is not None and sampler.sequential:
        raise InputError(f"{sampler_name(sampler)} is a filter for `run`; fit with laplace or nuts")
    prepared = {}
    with single_threaded_blas():
        for name, building in buildings.items():
            own = readings[name] if isinstance(readings, Mapping) else readings
            try:
                prepared[name] = _prepared(building, own, np.random.default_rng(seed))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        _, reference, log_rows = next(iter(prepared.values()))
        times = _common_times({name: log for name, (_, log, _) in prepared.items()})
        fitted = int(_FITTED_SHARE * len(times))
        if until is not None:
            fitted = int(np.searchsorted(times, log_rows.split(until).times[-1], "right"))
        if min(fitted, len(times) - fitted) < FEWEST_READINGS:
            raise InputError(
                f"a comparison needs {FEWEST_READINGS} rows to fit and as many to score, and has "
                f"{fitted} and {len(times) - fitted}"
            )
        rows, scores = {}, {}
        for name, (balance, log, _) in prepared.items():
            aligned = log.at(times, reference)
            rng = np.random.default_rng(seed)
            rows[name], scores[name] = _scored(balance, aligned, fitted, sampler, rng)
    return _ranking(scores).join(pd.DataFrame.from_dict(rows, orient="index"), on="building")


def conclusion(table: pd.DataFrame) -> str:
    """Name the winner, or the buildings that tie."""
    best = table[table["verdict"] != WORSE]
    names = list(best["building"])
    text = f"{names[0]} wins: it predicts the later readings clearly best."
    if len(names) > 1:
        simplest = best.sort_values("parameters", kind="stable")["building"].iloc[0]
        text = f"{listed(names)} tie: the readings do not tell them apart. {simplest} is simplest."
    if not best["white"].any():
        text += " Even so its residuals are not white, so a better model may exist."
    if unsettled := list(table["building"][~table["converged"]]):
        text += f" Not converged: do not rely on the rows of {listed(unsettled)}."
    return text
