"""What a room's temperature says of its people and its air.

People warm a room, and outdoor air cools it. A robust regression explains the change of the
temperature by what is described of the heat balance, and by the source that the CO2 shows. What
the described terms leave unexplained is then a second measure of people and airing, which the
network reads. The regression needs no sampler, so a fit and a run are coupled alike.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from seqcal.engines.rooms.observations import (
    ROW_HOURS,
    Observations,
    logged_rows,
    over_slope_spans,
    slopes,
)
from seqcal.util.arrays import Bools, Floats

AIR_HEAT = 1200 / 3600  # Wh/K of a m³

_FEWEST = 6  # temperatures
_SHORTEST = 9  # rows over which the regression's terms are averaged
_SLOWEST = 144  # rows beyond which a change is taken for drift
_MASS_HOURS = (0.4, 2.0, 8.0)  # time constants, which together stand for any mass
_EMITTER_HOURS = 0.5
_LEAST_SCATTER = 0.01  # K an hour
_FREEDOM = 4  # of the residuals' Student's t
_ROUNDS = 4
_CLEARLY = 3.0  # standard errors
_HEATING, _RISE, _LEVEL = range(3)  # the first terms
ROW_FEATURES, ROOM_FEATURES = 9, 12


class HeatRegression(NamedTuple):
    """The fitted change of a room's temperature, in K an hour.

    Attributes
    ----------
    coefficients, covariance
        Of the terms that `_terms` lists.
    constant, scatter
        The median of the residuals, and their sd.
    busy
        The warming that the CO2 explains when the room is busy.
    """

    coefficients: Floats
    covariance: Floats
    constant: float
    scatter: float
    busy: float

    @property
    def shows_people(self) -> bool:
        """Whether the room clearly warms when its CO2 rises, and stays warm while that is high."""
        rise, level = (self.coefficients / np.sqrt(np.diag(self.covariance)))[[_RISE, _LEVEL]]
        return bool(rise > _CLEARLY and level > -_CLEARLY)

    @property
    def heating_error(self) -> float:
        """The relative error of the warming by a watt, which turns all else into watts."""
        sd = np.sqrt(self.covariance[_HEATING, _HEATING])
        return float(sd / max(self.coefficients[_HEATING], sd))


class _Terms(NamedTuple):
    """The rows at which the temperature is known, its change, and (rows, terms) with priors."""

    known: Bools
    change: Floats
    design: Floats
    means: Floats
    sds: Floats
    step: float


def _behind(series: Floats, hours: float) -> Floats:
    """Return by how much a first-order lag stays above a series."""
    kept = np.exp(-ROW_HOURS / hours)
    moved = series - series[: _SLOWEST // 2].mean()
    return np.asarray(lfilter([1 - kept], [1, -kept], moved) - moved)


def _terms(log: Observations, level: Floats) -> _Terms | None:
    """List what changes the temperature. `level` is the CO2 above its lowest."""
    heat = log.facts.heat
    read = np.isfinite(log.get("temperature"))
    if heat is None or read.sum() < _FEWEST:
        return None
    start = log.filled("temperature")
    change = slopes(start)[0]
    temperature = start + change * ROW_HOURS / 2

    def above(name: str) -> Floats:
        is_logged = np.isfinite(log.get(name)).any()
        return log.filled(name) - temperature if is_logged else np.zeros(len(log))

    each = heat.person / heat.capacitance / log.facts.person
    heating = log.zero_if_blank("heating") / heat.capacitance
    beside = above("neighbour_temperature")
    through_doors = log.zero_if_blank("door_air") * AIR_HEAT * log.facts.volume / heat.capacitance
    terms = [
        (heating, 1.0, max(heat.capacitance_spread, 0.1) * 1.5),
        (each * (slopes(level)[0] - log.zero_if_blank("door_gain")), 1.0, 1.5),
        (each * level, 1.0, 4.0),
        (log.zero_if_blank("gains") / heat.capacitance, 1.0, 1.5),
        (_behind(heating, _EMITTER_HOURS), 0.0, 0.6),
        (above("outdoor_temperature"), 0.3, 0.4),
        (beside, 0.3, 0.6),
        (through_doors * beside, 1.0, 1.0),
        *((_behind(temperature, hours), 0.5, 2.0) for hours in _MASS_HOURS),
    ]
    columns, means, sds = (np.array(each) for each in zip(*terms, strict=True))
    known = log.logged() & logged_rows(log.series["temperature"])
    step = float(np.median(np.diff(np.flatnonzero(read))))
    return _Terms(known & np.roll(known, -1), change, columns.T, means, sds, step)


def _averaged(table: Floats, known: Bools, rows: int) -> Floats:
    """Return the moving mean of a (rows, columns) table, over the known rows."""
    weight = uniform_filter1d(known.astype(float), rows)[:, None]
    return np.asarray(uniform_filter1d(table * known[:, None], rows, axis=0) / (weight + 1e-9))


def regress_heat(log: Observations, level: Floats) -> HeatRegression | None:
    """Fit by iteratively reweighted least squares, under the terms' priors."""
    if (terms := _terms(log, level)) is None or terms.known.sum() < _FEWEST:
        return None
    known = terms.known
    rows = max(_SHORTEST, round(2 * terms.step))
    table = _averaged(np.column_stack([terms.change, terms.design]), known, rows)
    passed = (table - _averaged(table, known, _SLOWEST))[known]
    change, design = passed[:, 0], passed[:, 1:]
    prior = np.diag(terms.sds**-2.0)
    weights, scatter = np.ones(len(change)), change.std() / 2 + _LEAST_SCATTER
    for _ in range(_ROUNDS):
        weighted = design.T * weights / (rows * scatter**2)
        covariance = np.linalg.inv(weighted @ design + prior)
        coefficients = covariance @ (weighted @ change + prior @ terms.means)
        squares = (change - design @ coefficients) ** 2
        scatter = np.sqrt(np.mean(weights * squares)) + _LEAST_SCATTER
        weights = (_FREEDOM + 1) / (_FREEDOM + squares / scatter**2)
    table = table[known]
    constant = np.median(table[:, 0] - table[:, 1:] @ coefficients)
    of_co2 = [_RISE, _LEVEL]
    busy = np.quantile(table[:, 1:][:, of_co2] @ coefficients[of_co2], 0.95)
    return HeatRegression(coefficients, covariance, constant, scatter, max(busy, 0) + scatter)


def _ratio(fitted: HeatRegression, term: int) -> tuple[float, float]:
    """Return the logarithm of a coefficient over the heater's, and that of its relative error."""
    pair = [term, _HEATING]
    covariance = fitted.covariance[np.ix_(pair, pair)]
    sizes = np.maximum(fitted.coefficients[pair], np.sqrt(np.diag(covariance)) / 2)
    slope = np.array([1, -1]) / sizes
    return np.log(sizes[0] / sizes[1]), np.log(slope @ covariance @ slope + 1e-3) / 2


class HeatEvidence(NamedTuple):
    """The network's inputs from the temperature.

    Attributes
    ----------
    room, rows : (ROOM_FEATURES,), (ROW_FEATURES, rows)
    people, airing : (rows,)
        The unexplained heat as people, and the unexplained cold as air changes an hour.
    """

    room: Floats
    rows: Floats
    people: Floats
    airing: Floats


def heat_evidence(log: Observations, level: Floats, fitted: HeatRegression | None) -> HeatEvidence:
    """Apply a regression to a log, which may be a part of the one that it was fitted to."""
    heat, count = log.facts.heat, len(log)
    if fitted is None or heat is None or (terms := _terms(log, level)) is None:
        return HeatEvidence(
            np.zeros(ROOM_FEATURES), np.zeros((ROW_FEATURES, count)), *np.zeros((2, count))
        )
    known, coefficients = terms.known, fitted.coefficients
    residual = known * (terms.change - terms.design @ coefficients - fitted.constant)
    of_co2 = known * (terms.design[:, [_RISE, _LEVEL]] @ coefficients[[_RISE, _LEVEL]])
    unexplained = over_slope_spans(residual + of_co2)
    per_watt = max(coefficients[_HEATING], 0.1) / heat.capacitance
    people = unexplained / (per_watt * heat.person)
    has_outdoor = np.isfinite(log.get("outdoor_temperature")).any()
    colder = log.filled("temperature") - log.filled("outdoor_temperature") if has_outdoor else 10.0
    cooling = per_watt * AIR_HEAT * log.facts.volume * np.maximum(colder, 2.0)  # of one air change
    airing = -over_slope_spans(residual)[:2] / cooling
    rows = [
        known,
        *np.arcsinh(people[1:]) / 1.5,
        *np.arcsinh(2 * unexplained / fitted.busy),
        *np.arcsinh(airing),
        known * np.log(cooling / per_watt / heat.person) / 2,
    ]
    (per_person, person_error), (air, air_error) = _ratio(fitted, _RISE), _ratio(fitted, _LEVEL)
    room = [
        1.0,
        3 * np.tanh(per_person),
        3 * np.tanh(per_person) * np.exp(-3 * np.exp(person_error)),
        person_error + 1.5,
        air,
        air_error + 1.5,
        np.log(fitted.scatter / fitted.busy) + 1.5,
        np.log(fitted.scatter / per_watt / heat.person),
        np.log(fitted.busy / per_watt / heat.person) - 1,
        np.log(fitted.covariance[_HEATING, _HEATING] / (per_watt * heat.capacitance) ** 2) / 2 + 2,
        5 * heat.person_spread,
        has_outdoor,
    ]
    return HeatEvidence(np.array(room), np.array(rows), people[1], np.maximum(airing[1], 0))
