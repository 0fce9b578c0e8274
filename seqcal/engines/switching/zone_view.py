"""One room in one window: its paths, read as the rows of the result tables."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from seqcal.building.rooms import AIR, PEOPLE, blank
from seqcal.core.readings import TRACK_STEP, Readings
from seqcal.engines.switching.forecast import (
    forecast_paths,
    inferred_offset,
    reading_bands,
    states_ahead,
)
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.paths import AHEAD_STEP, PATHS, Drawn, Draws, ZonePaths, fresh_air
from seqcal.engines.switching.refitting import Refit
from seqcal.engines.switching.tables import FAINT, sensor_columns, shows_air
from seqcal.kernels.switching import AT_LEAST, AT_MOST
from seqcal.util.arrays import Bools, Columns, Floats, Ints
from seqcal.util.times import HOUR, longest_step

_MARGIN = HOUR  # drawn before the first time that is asked for, as paths may be read late
_UNSEEN = HOUR / 2  # by which a rough room's sensor may be behind
_OUTDOOR_RISE = 50.0  # ppm in an hour
_SUSPECTED = 0.1  # the chance of anyone, up to which a room may be called empty on its baseline
_AFTER_RELEASE = HOUR  # for which its decay hides the people
_SETTLING = HOUR / 4  # after a gap, before which the readings show no slope
_SMOOTHED = 3  # rows
_NEAR = 2  # rows on each side, between which a change is judged
_LEAST_CHANGE = 0.3  # of the larger of two crowds


class Jump(NamedTuple):
    """A change of a room's people, or of its air changes an hour."""

    of_people: bool
    time: float
    earliest: float
    latest: float
    before: float
    after: float
    probability: float


class Expected(NamedTuple):
    """At each time of a forecast: the level of people, and the air changes that regimes add."""

    people: Floats
    airing: Floats


class ZoneView:
    """What the filter makes of a sensed zone, from `start` to its last reading."""

    def __init__(
        self, refit: Refit, rooms: SwitchingModel, name: str, z: Draws, start: float, seed: int
    ) -> None:
        self.name = name
        self._refit = refit
        self._rooms = rooms
        self._z = z
        grid = rooms.grid
        latest = len(grid) - int(grid.row_of(np.array([start - _MARGIN]))[0])
        # The same numbers in every window, so that chance adds no zigzag.
        self._rng = np.random.default_rng(seed)
        model = refit.model(rooms, name)
        self.paths = ZonePaths(rooms, model, z, self._rng, max(latest, 2), refit.draws)
        steps = AHEAD_STEP * np.arange(1.0, _UNSEEN / AHEAD_STEP + 1)
        hours = np.full(len(steps), AHEAD_STEP / HOUR)
        levels, regimes = states_ahead(
            self.paths, hours, self._weekly_chances(grid.times[-1] + steps), self._rng
        )
        self.paths.ahead = (regimes * model.chain.levels + levels).astype(np.uint8)
        self._drawn_times = grid.times[-len(self.paths.concentrations) :]
        zone = rooms.building.zones[name]
        given = zone.offset.get("co2")
        self.offset = inferred_offset(rooms, self.paths)
        self.drift = rooms.drift[name]
        # If neither it nor the outdoor air is stated, the two cannot be told apart.
        self.trusts_sensor = given is None and rooms.building.ambient.co2 is None

    def _weekly_chances(self, times: Floats) -> Floats | None:
        weekly = self._refit.weekly_priors.get(self.name)
        return weekly.at(self._rooms.clock.wall(times)) if weekly else None

    def knows(self, times: Floats) -> Bools:
        """Mark the times at which the sensor was working."""
        grid = self._rooms.grid
        rows = grid.row_of(times)
        near = np.abs(times - grid.times[rows]) <= longest_step(grid.step)
        return np.asarray(self._rooms.sensed[self.name].known[rows] & near)

    def _may_be_baseline(self) -> bool:
        """Say whether a new room's CO2 has done nothing that an offset or outdoor air could not."""
        if self.name in self._refit.weekly_priors:
            return False
        grid = self._rooms.grid
        excess = self.paths.model.excess({n: x.mean() for n, x in self.paths.values.items()})
        smooth = np.convolve(excess, np.ones(_SMOOTHED) / _SMOOTHED, "valid")
        an_hour_ago = grid.row_of(grid.times[: len(smooth)] - HOUR)
        slow = np.abs(smooth - smooth[an_hour_ago]).max() < _OUTDOOR_RISE
        return bool(slow and smooth.max() < FAINT and not self.knows_air)

    def counts(self, times: Floats, occupied: Floats) -> Bools:
        """Mark the times at which the readings tell the people, who are there this probably."""
        rooms = self._rooms
        hidden = rooms.sensed[self.name].kind[rooms.grid.row_of(times)] == AT_LEAST
        for released in rooms.grid.times[rooms.released[self.name]]:
            hidden |= (times > released - rooms.grid.step) & (times <= released + _AFTER_RELEASE)
        resumed = rooms.grid.labels[rooms.grid.after_gap]
        if len(resumed) and rooms.grid.times[-1] - resumed[-1] < _SETTLING:
            hidden |= times >= resumed[-1]
        if (suspected := occupied >= _SUSPECTED).any() and self._may_be_baseline():
            hidden |= suspected
        return np.asarray(self.knows(times) & ~hidden)

    @property
    def knows_air(self) -> bool:
        return self.name in self._refit.aired

    def airing_at(self, times: Floats) -> Floats:
        """Return the mean air changes an hour that the regimes add at these times."""
        paths = self.paths
        regimes = paths.states[self._rooms.grid.step_at(times)] // paths.model.chain.levels
        return np.asarray(paths.airing[regimes, np.arange(PATHS)].mean(axis=1))

    def track(self, times: Floats, drawn: Drawn, inputs: Mapping[str, Floats]) -> Columns:
        """Summarise the paths at these times as rows of the `tracks` table."""
        rooms = self._rooms
        sensed = rooms.sensed[self.name]
        rows = rooms.grid.row_of(times)
        known = self.knows(times)
        columns = self.paths.summary(drawn, inputs)
        read = sensor_columns(rooms, self.paths.model, self._z)
        shown = shows_air(rooms, self.paths.model, read["outdoor_co2"])[rows]
        shown |= columns["occupied"] >= 0.5
        shown &= ~np.isin(sensed.kind[rows], (AT_LEAST, AT_MOST))
        blank(columns, AIR, ~(known & shown & self.knows_air))
        if not rooms.states_people(self.name):
            blank(columns, PEOPLE, ~self.counts(times, columns["occupied"]))
        for name, series in read.items():
            columns[name] = np.where(known, series[rows], np.nan)
        # A brief release can lie between two rows of the tracks.
        releases = np.cumsum(rooms.released[self.name])
        since, until = (rooms.grid.step_at(each) for each in (times - TRACK_STEP, times))
        columns["other_source"] = releases[until] > releases[np.minimum(since, until - 1).clip(0)]
        return columns

    def _bands(self, mean: Floats, states: Floats, sensed: Floats, noise: Floats) -> Columns:
        shift = self.offset * self.trusts_sensor
        return reading_bands(mean + shift.mean(), states + shift, sensed + self.offset, noise)

    def _sparse(self, times: Floats) -> Ints:
        """Choose about as many of some times as the model has rows there, with both ends."""
        count = 2 + int(np.ptp(times) / self._rooms.grid.step)
        return np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))

    def states(
        self, times: Floats, observed: Floats, future: Readings
    ) -> tuple[Columns, Columns, Expected]:
        """Return the CO2's bands at the window's times and after them, and what is expected."""
        rooms = self._rooms
        paths = self.paths
        model = paths.model
        chosen = self._sparse(future.times)
        ahead = future.times[chosen]
        # The first step leads from the middle of the last row to the window's end.
        steps = np.maximum(ahead, rooms.grid.times[-1])
        inputs = {name: _step_means(future.inputs[name], chosen) for name in model.inputs}
        expected, possible = forecast_paths(
            rooms, paths, steps, inputs, self._weekly_chances(steps), self._rng
        )

        before = times[self._sparse(times)]
        known = np.append(self._drawn_times, steps)
        co2 = np.vstack([paths.concentrations, possible.co2])
        lag = paths.each(model.terms["lag"]).mean() * HOUR
        states = np.vstack([_between(known, co2, before), possible.co2])
        sensed = _between(known, co2, np.append(before, ahead) - lag)
        mean = np.append(states[: len(before)].mean(axis=1), expected.co2.mean(axis=1))
        # A single reading scatters more than a row's mean.
        noise = paths.each(model.terms["noise"])
        fitted = np.interp(times, before, sensed[: len(before)].mean(axis=1)) + self.offset.mean()
        if (read := np.isfinite(observed)).any():
            noise = np.maximum(noise, np.median(np.abs(observed - fitted)[read]))
        both = self._bands(mean, states, sensed, noise).items()
        return (
            {name: np.interp(times, before, x[: len(before)]) for name, x in both},
            {name: np.interp(future.times[1:], ahead, x[len(before) :]) for name, x in both},
            Expected(*(np.interp(future.times, ahead, x.mean(axis=1)) for x in expected[1:])),
        )

    def jumps(self, start: float) -> Iterator[Jump]:
        """Yield where most paths change their crowd or their regime, from `start` on."""
        paths = self.paths
        model = paths.model
        times = self._drawn_times
        regime, level = np.divmod(paths.states[-len(times) :], model.chain.levels)
        for of_people, states in ((True, level), (False, regime)):
            usual = np.sort(states, axis=1)[:, PATHS // 2].astype(int)
            for row in np.flatnonzero(np.diff(usual) * (times[:-1] >= start)).tolist():
                ends = np.clip([row + 1 - _NEAR, row + _NEAR], 0, len(times) - 1)
                change = np.diff(states[ends].astype(int), axis=0)[0]
                alike = np.sign(change) == np.sign(usual[row + 1] - usual[row])
                before, after = self._sizes(of_people, row, usual[row : row + 2])
                if abs(after - before) >= _LEAST_CHANGE * max(before, after):
                    span = times[max(row - 1, 0)], times[row + 1]
                    yield Jump(of_people, times[row], *span, before, after, float(alike.mean()))

    def _sizes(self, of_people: bool, row: int, states: Ints) -> list[float]:
        paths = self.paths
        if of_people:
            return list(paths.model.levels.people[states] * paths.people_a_level)
        inputs = {n: x[row - len(self._drawn_times)] for n, x in paths.model.inputs.items()}
        base = fresh_air(self._rooms, self.name, paths.values, inputs).mean()
        return list(base + paths.airing[states].mean(axis=1))


def _between(known: Floats, values: Floats, times: Floats) -> Floats:
    """Interpolate the rows of (known, paths) values."""
    place = np.interp(times, known, np.arange(len(known)))
    below = np.minimum(place.astype(int), len(known) - 2)
    share = (place - below)[:, None]
    return np.asarray(values[below] * (1 - share) + values[below + 1] * share)


def _step_means(held: Floats, chosen: Ints) -> Floats:
    """Return (chosen, 1): an input's first value, then its mean up to each later chosen row."""
    means = np.add.reduceat(held[:-1], chosen[:-1]) / np.diff(chosen)
    return np.append(held[0], means)[:, None]
