"""The network's inputs: a room's log, in the terms of the mass balance."""

from typing import Any, NamedTuple, Self

import numpy as np

from seqcal.engines.rooms.heat_evidence import HeatRegression, heat_evidence, regress_heat
from seqcal.engines.rooms.observations import (
    ROW_HOURS,
    ROWS_AN_HOUR,
    Facts,
    Observations,
    over_slope_spans,
    slopes,
)
from seqcal.engines.rooms.rates import Evidence, rescaled, steady_stretches, without_gain
from seqcal.util.arrays import Bools, Floats, Singles
from seqcal.util.times import DAY, HOUR, weekday

ROWS_A_QUARTER = 3  # of an hour
_SHORT_STRETCHES = (6, 12, 24)  # rows, fitted every quarter of an hour
_LONG_STRETCHES = (48, 108)  # fitted every hour
_FAR = 100.0  # rows to a reading, beyond which the distance no longer matters
BEND_TO_NOISE = 0.6  # the sd of white noise, over the median size of its second differences
_SATURDAY = 5
_LONGEST = 7 * 24.0  # hours, of the logs in training
_IDLE_SIGNAL = 0.04  # of the highest, which stands for the leaks


def _level(log: Observations, low: float) -> Floats:
    """Return the CO2 above the lowest readings, at every row."""
    return np.asarray(log.filled("co2") - log.series["outdoor"] - low)


class Scales(NamedTuple):
    """The sizes of a whole log, against which each part of it is measured.

    Attributes
    ----------
    low, span
        Its lowest readings, in ppm above the expected outdoor air, and how far above those it goes.
    noise
        The scatter from one reading to the next, in ppm.
    signal, busy_signal
        The highest value of its damper, fan or flow, and its mean while the CO2 is high. Both are
        zero without one.
    crowd
        Its highest head count, likewise.
    heat
        How its temperature changes, if heat is described.
    """

    low: float
    span: float
    noise: float
    hours: float
    signal: float
    busy_signal: float
    crowd: float
    heat: HeatRegression | None

    @classmethod
    def of(cls, log: Observations) -> Self:
        read = np.isfinite(log.series["co2"])
        above = (log.series["co2"] - log.series["outdoor"])[read]
        ordered = np.sort(above)
        low, high = ordered[len(above) // 50], ordered[-1 - len(above) // 50]
        bends = np.sort(np.abs(np.diff(above, 2)))
        noise = BEND_TO_NOISE * bends[len(bends) // 2] if len(bends) > 4 else 8.0
        noise = log.facts.noise if np.isfinite(log.facts.noise) else noise
        hours = min(log.logged().sum() * ROW_HOURS, _LONGEST)
        signal = np.maximum(log.zero_if_blank("signal"), 0)
        busy = np.average(signal[read], weights=np.clip(above - low, 1, high - low + 1) ** 2)
        noise = float(np.clip(noise, 1.5, 30))
        crowd = np.fmax.reduce(log.get("people"), initial=0.0)
        heat = log.facts.heat and regress_heat(log, _level(log, low))
        return cls(low, high - low + 30, noise, hours, signal.max(), busy, crowd, heat)


class Features(NamedTuple):
    """The inputs for a whole number of hours. In training, each has a first axis of rooms.

    Attributes
    ----------
    room, rows, quarters, hours
        What the network reads, of the room and at each of its three resolutions.
    short, long : (quarters or hours, kinds, rates)
        The log likelihood of each rate, from each kind of stretch.
    logged, slot : (hours,)
        The share that was logged; and the hour of the day, plus 24 at a weekend.
    level, smooth, signal : (rows,)
        The CO2 above `low`, that over an hour, and the signal's share.
    door_gain, heat_people, heat_airing : (rows,)
        The ppm an hour that the doors add, and the people and the airing that the heat shows.
    rises : (rows, 3)
        The CO2's slope in ppm an hour, less what the doors add, over ever longer times.
    low, span, person : (1,)
        As in `Scales` and `Facts`.
    """

    room: Any
    rows: Any
    quarters: Any
    hours: Any
    short: Any
    long: Any
    logged: Any
    slot: Any
    level: Any
    smooth: Any
    signal: Any
    door_gain: Any
    heat_people: Any
    heat_airing: Any
    rises: Any
    low: Any
    span: Any
    person: Any

    def of_rows(self, chosen: slice | Bools) -> "Features":
        """Keep some rows of the series that the posterior reads."""
        names = ("level", "smooth", "signal", "door_gain", "heat_people", "heat_airing", "rises")
        return self._replace(**{name: getattr(self, name)[chosen] for name in names})


def _of_room(facts: Facts, scales: Scales) -> list[float]:
    has_seats = np.isfinite(facts.seats)
    seats = facts.seats if has_seats else 1.0
    return [
        np.log(facts.volume / 150),
        np.log(facts.person / 120),
        np.log(facts.person * facts.volume / 18000) * 2,
        5 * facts.person_spread - 1,
        has_seats,
        facts.seats_stated,
        has_seats * np.log(seats / 10),
        has_seats * np.log(seats * facts.person / scales.span),
        facts.outdoor_stated,
        facts.offset_stated,
        facts.averaged,
        np.arcsinh(scales.low / 60),
        np.log(scales.span / 600),
        np.log(scales.span / facts.person / 5),
        np.log(scales.noise / 6),
        np.log(scales.hours / 30),
        scales.signal > 0,
        scales.busy_signal / (scales.signal or 1.0),
        facts.doors > 0,
        np.log(max(facts.doors, 1)).clip(max=2.5),
        facts.blind_doors > 0,
    ]


def _joined(evidence: list[Evidence]) -> tuple[Singles, Singles]:
    likelihoods, summaries = zip(*evidence, strict=True)
    return np.stack(likelihoods, axis=1), np.concatenate(summaries, axis=1)


def _of_doors(log: Observations, gains: Floats, span: float) -> list[Floats]:
    """Describe the air from other rooms. `gains` are its ppm an hour, as `slopes` averages."""
    person, error = log.facts.person, log.zero_if_blank("door_error")
    return [
        np.isfinite(log.get("door_gain")) * 1.0,
        np.arcsinh(2 * log.zero_if_blank("door_air")) / 1.5,
        *np.arcsinh(gains[:2] / person) / 1.5,
        np.arcsinh(gains[1] / span),
        np.arcsinh(3 * error / person),
        np.arcsinh(3 * error / span),
    ]


def features_of(log: Observations, scales: Scales) -> Features:
    """Describe a whole number of hours, in which at least one row has a reading."""
    facts = log.facts
    outdoor = log.series["outdoor"]
    read = np.isfinite(log.series["co2"])
    level = _level(log, scales.low)
    smooth = np.convolve(np.pad(level, 6, "edge"), np.full(13, 1 / 13), "valid")
    door_gain = log.zero_if_blank("door_gain")
    gains = over_slope_spans(door_gain)
    rises = slopes(level) - gains
    bend = np.diff(np.pad(level, 1, "edge"), 2)
    heat = heat_evidence(log, level, scales.heat)
    logged = log.logged()
    is_weekend = weekday(log.wall) >= _SATURDAY
    angle = 2 * np.pi * (log.wall % DAY) / DAY
    people = log.get("people")
    signal = np.maximum(log.zero_if_blank("signal"), 0) / (scales.signal or 1.0)
    has_signal = np.isfinite(log.get("signal"))
    busy_signal = scales.busy_signal / (scales.signal or 1.0)
    to_busy = has_signal * np.log((signal + _IDLE_SIGNAL) / (busy_signal + _IDLE_SIGNAL))
    further = np.array([*_of_doors(log, gains, scales.span), *heat.rows])
    rows = [
        np.arcsinh((level + scales.low) / 100) / 2,
        np.arcsinh(level / 30) / 2,
        np.arcsinh(2 * level / scales.span),
        np.arcsinh(rises[0] / 100) / 1.5,
        np.arcsinh(bend / scales.noise / 4),
        *np.arcsinh(rises / scales.span),
        *np.arcsinh(rises / facts.person) / 1.5,
        *np.arcsinh(rises / (np.maximum(level, 0) + 30)),
        read,
        logged,
        *(np.log1p(np.minimum(each, _FAR)) / 3 for each in log.rows_to_readings()),
        read * (log.zero_if_blank("phase") - 0.4) * 2,
        log.zero_if_blank("clipped"),
        np.sin(angle),
        np.cos(angle),
        is_weekend,
        np.arcsinh((outdoor - 425) / 30),
        people == 0,
        people > 0,
        # Only the counts' proportions are shown. Their size is used by `head_counts.py`.
        2 * np.minimum(log.zero_if_blank("people") / (scales.crowd or 1.0), 1.5),
        2 * np.minimum(signal, 1.5),
        has_signal,
        to_busy,
        np.arcsinh(3 * signal * level / scales.span),
        *(np.nan_to_num(2 * log.get(name) - 1) for name in ("window", "motion", "booking")),
        *further,
    ]
    exact = np.where(read & ~(np.abs(log.get("clipped")) > 0), level, np.nan)
    exact = without_gain(exact, door_gain) if door_gain.any() else exact[:, None]
    short = [steady_stretches(exact, scales.noise, n, ROWS_A_QUARTER) for n in _SHORT_STRETCHES]
    # With a signal, a stretch also tells of the air at the signal's usual value.
    short += [rescaled(each, to_busy[1::ROWS_A_QUARTER]) for each in short[:2]]
    long = [steady_stretches(exact, scales.noise, n, ROWS_AN_HOUR) for n in _LONG_STRETCHES]
    (short_rates, quarters), (long_rates, hours) = _joined(short), _joined(long)
    features = Features(
        room=[*_of_room(facts, scales), *heat.room],
        rows=np.array(rows, np.float32).T,
        quarters=np.hstack([quarters, further[:, 1::ROWS_A_QUARTER].T]),
        hours=hours,
        short=short_rates,
        long=long_rates,
        logged=logged.reshape(-1, ROWS_AN_HOUR).mean(axis=1),
        slot=(log.wall % DAY // HOUR + 24 * is_weekend)[ROWS_AN_HOUR // 2 :: ROWS_AN_HOUR],
        level=level,
        smooth=smooth,
        signal=signal,
        door_gain=gains[1],
        heat_people=heat.people,
        heat_airing=heat.airing,
        rises=rises.T,
        low=[scales.low],
        span=[scales.span],
        person=[facts.person],
    )
    return Features._make(np.ascontiguousarray(each, np.float32) for each in features)
