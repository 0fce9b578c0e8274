"""One room's tracks and readings, from which every answer about it is worked out."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from seqcal.answers.draws import Draws
from seqcal.answers.ranges import Range, errors, weighted_quantile
from seqcal.building.defaults import OUTDOOR_CO2, PERSON_CO2, SCREENING
from seqcal.building.hours import in_hours
from seqcal.building.judging import RoomFacts
from seqcal.building.lasting_change import day_numbers
from seqcal.building.rooms import AIR, OUTDOOR, PEOPLE, SECOND_HAND, RoomPaths
from seqcal.building.spec import AMBIENT
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED
from seqcal.core.intervals import ENDS, NORMAL_HALF_WIDTH
from seqcal.core.screening import sensor_limits
from seqcal.results.migrations import TRACKS_FROM_WINDOWS
from seqcal.results.result import TEMPERATURES, Result
from seqcal.util.arrays import Bools, Floats, Ints, Singles, as_singles
from seqcal.util.times import HOUR, MINUTE, gaps_in, longest_step

LIKELY = 0.5
_PIECE = 5 * MINUTE
_LAG = 15 * MINUTE  # after people leave, for which their CO2 may still rise at the sensor
_SURE = 0.9
_AT_CEILING = 0.75  # the chance that they are still there

Parameters = Mapping[Any, Mapping[Any, Any]]

_LEAST_OUTDOOR_SD = 15.0  # ppm by which outdoor air and a sensor's zero wander unseen
_GUESSED_OUTDOOR_SD = 60.0
_DRAWS = 128  # that are made from the tracks
_MOST_NUMBERS = 4_000_000  # draws times pieces
_FEWEST_DRAWS = 32
_GAIN_SD_AN_HOUR = 0.1  # of the excess, for each hour between readings, which may miss a peak
_BEYOND_CEILING = 2.0  # times the excess that the sensor shows
_MOST_SECOND_HAND = 0.99
INDOORS = 20.0  # °C, of a room without a thermometer
_FARTHEST_TEMPERATURE = 3 * HOUR
_LONGEST_BREAK = 2.5 * HOUR
_LOWEST = 0.02  # quantile of the readings


class Pieces(NamedTuple):
    """The time for which the CO2 is known, cut into at most five minutes each.

    `row` is the reading before a piece, `co2` the value halfway through it, and `rise` its change.
    """

    row: Ints
    hours: Floats
    co2: Floats
    rise: Floats


def filled(values: Floats) -> Floats:
    """Let the last known value stand for each blank, and the first for any before it."""
    return np.asarray(pd.Series(values).ffill().bfill(), dtype=float)


def _between(draws: Singles, times: Floats, wanted: Floats) -> Singles:
    """Interpolate (draws, times) values in a line, and hold their ends."""
    place = np.interp(wanted, times, np.arange(len(times)))
    before, after = np.floor(place).astype(np.int64), np.ceil(place).astype(np.int64)
    return draws[:, before] + as_singles(place - before) * (draws[:, after] - draws[:, before])


def bridged(times: Floats, values: Floats) -> Floats:
    """Draw a line across blanks that are too short to be a gap."""
    present = np.isfinite(values)
    if present.all() or present.sum() < 2:
        return values
    before = np.maximum.accumulate(np.where(present, times, -np.inf))
    after = np.minimum.accumulate(np.where(present, times, np.inf)[::-1])[::-1]
    near = after - before <= longest_step(float(np.median(np.diff(times))))
    return np.where(near, np.interp(times, times[present], values[present]), np.nan)


@frozen(eq=False, slots=False, kw_only=True)
class RoomLog:
    """A row's people and air hold until the next row, and its CO2 goes there in a line.

    Attributes
    ----------
    times, wall : (rows,)
        Seconds, and those of a clock on the wall.
    tracks
        The columns of `tracks.csv`.
    exhaled
        The CO2 of one person, in m³/s.
    outdoor_sd
        The error of `outdoor_co2`, in ppm.
    at_ceiling, at_floor : (rows,)
        Where the sensor rests at its highest or lowest value.
    paths
        The engine's joint draws, if the result has them.
    linked
        Whether air can also come from another room.
    trusted
        False if the estimator mostly failed to converge, or to fit.
    warmer : (rows,)
        By how many K the room was warmer than outdoor air, if the weather is known.
    """

    zone: str
    volume: float
    times: Floats
    wall: Floats
    tracks: Mapping[str, Floats]
    exhaled: Range
    outdoor_sd: float
    at_ceiling: Bools
    at_floor: Bools
    paths: RoomPaths | None = None
    linked: bool = False
    trusted: bool = True
    facts: RoomFacts = RoomFacts()  # noqa: RUF009
    warmer: Floats | None = None

    def between(self, first: float, end: float) -> Self:
        """Keep the rows from one second to before another."""
        rows = slice(*np.searchsorted(self.times, [first, end]))
        paths = self.paths
        if paths is not None:
            kept = slice(*np.searchsorted(paths.times, [first, end]))
            paths = RoomPaths._make([*(each[..., kept] for each in paths[:-1]), paths.person_co2])
        of_rows = ("times", "wall", "at_ceiling", "at_floor")
        return evolve(
            self,
            **{name: getattr(self, name)[rows] for name in of_rows},
            tracks={name: track[rows] for name, track in self.tracks.items()},
            paths=paths if paths is not None and len(paths.times) else None,
            warmer=None if self.warmer is None else self.warmer[rows],
        )

    @property
    def co2(self) -> Floats:
        return self.tracks["co2"]

    @property
    def has_co2(self) -> bool:
        return bool(np.isfinite(self.co2).any())

    @cached_property
    def hours(self) -> Floats:
        """The time from each row to the next; none across a gap."""
        steps = np.diff(self.times) * ~gaps_in(self.times)[1:]
        return np.asarray(np.append(steps, 0.0) / HOUR)

    @cached_property
    def days(self) -> Ints:
        """Each row's day, counted from the first."""
        return day_numbers(self.wall, by_night=False)

    @cached_property
    def spells(self) -> Ints:
        """Each row's day or, in a bedroom, its night."""
        return day_numbers(self.wall, self.facts.by_night)

    @cached_property
    def occupied(self) -> Floats:
        """The chance of anyone. A sensor at its ceiling counts nobody, but people put it there."""
        hidden = np.isnan(self.tracks["occupied"]) & self.at_ceiling
        return np.where(hidden, _AT_CEILING, self.tracks["occupied"])

    @cached_property
    def used(self) -> Bools:
        return self.occupied >= LIKELY

    @cached_property
    def used_hours(self) -> Floats:
        return np.asarray(self.hours * self.used)

    @cached_property
    def in_break(self) -> Bools:
        """The empty rows between two times of use that follow soon on each other."""
        last = np.maximum.accumulate(np.where(self.used, self.times, -np.inf))
        following = np.minimum.accumulate(np.where(self.used, self.times, np.inf)[::-1])[::-1]
        return np.asarray(~self.used & (following - last <= _LONGEST_BREAK))

    @cached_property
    def exposed(self) -> Bools:
        """The readings that belong to the time in use: its own, and those just after."""
        last_use = np.maximum.accumulate(
            np.where(self.used, self.times + HOUR * self.hours, -np.inf)
        )
        return np.asarray((self.times <= last_use + _LAG) & np.isfinite(self.co2))

    @property
    def counted_hours(self) -> float:
        """The time in use for which the number of people is known."""
        return float(self.used_hours[np.isfinite(self.tracks["occupancy"])].sum())

    @property
    def clipped(self) -> bool:
        """Whether the CO2 in use was at times higher than the sensor can read."""
        return bool((self.at_ceiling & self.exposed).any())

    @cached_property
    def pieces(self) -> Pieces:
        counts = np.ceil(np.round(self.hours * HOUR / _PIECE, 1)).astype(np.int64)
        counts = np.maximum(counts, self.hours > 0) * np.isfinite(self.co2)
        row = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row] + 0.5
        rise = np.nan_to_num(np.diff(self.co2, append=np.nan))[row] / counts[row]
        return Pieces(row, self.hours[row] / counts[row], self.co2[row] + rise * place, rise)

    @cached_property
    def outdoor(self) -> float:
        """What the sensor usually reads in outdoor air."""
        return float(np.median(self.tracks["outdoor_co2"]))

    @cached_property
    def door_air(self) -> Floats:
        """The track of air changes an hour from other rooms."""
        share = np.minimum(self.tracks[SECOND_HAND], _MOST_SECOND_HAND)
        return np.asarray(self.tracks["air_changes"] * share / (1 - share))

    def _spread(self, column: str) -> float:
        """Return the usual error of the logarithm of a track in use, from its upper bound.

        The lower bound of a count mostly shows the timing.
        """
        counted = self.used_hours * (self.tracks[column] > 0)
        sure = counted * (self.occupied >= _SURE)
        rows = (weights := sure if sure.any() else counted) > 0
        if not rows.any():
            return 0.0
        ratio = self.tracks[f"{column}_upper"][rows] / self.tracks[column][rows]
        usual = weighted_quantile(ratio, weights[rows], 0.5)
        return float(np.log(max(usual, 1.0)) / NORMAL_HALF_WIDTH)

    @cached_property
    def draws(self) -> Draws:
        return self._from_tracks() if self.paths is None else self._from_paths(self.paths)

    def _from_paths(self, paths: RoomPaths) -> Draws:
        """Take the engine's draws, each bent through the readings, by which a room is judged."""
        row = np.searchsorted(self.times, paths.times + _PIECE / 2, "right") - 1
        people, air, outdoor, excess, door = (each.astype(np.float32) for each in paths[1:6])
        if (read := np.isfinite(self.co2) & ~self.at_ceiling & ~self.at_floor).any():
            above = as_singles(self.co2[read]) - _between(
                outdoor + excess, paths.times, self.times[read]
            )
            excess += _between(above, self.times[read], paths.times)
        follows = np.diff(paths.times, prepend=-np.inf) < 2 * _PIECE
        rise = (np.roll(excess, -1, axis=1) - excess) * np.roll(follows, -1)
        return Draws(
            volume=self.volume,
            row=np.maximum(row, 0),
            hours=np.clip(self.times[-1] - paths.times, 0, _PIECE) / HOUR,
            follows=follows,
            present=people > 0,
            people=people,
            air=air,
            door=np.broadcast_to(door, air.shape),
            outdoor=outdoor,
            excess=excess + rise / 2,
            rise=rise,
            exhaled=paths.person_co2,
        )

    def _from_tracks(self) -> Draws:
        """Stand in for joint draws. Each error is taken to last throughout, the cautious choice.

        The CO2 fixes the air for each person, so a draw with more air has more people.
        """
        row, hours, co2, rise = self.pieces
        count = int(np.clip(_MOST_NUMBERS // max(len(row), 1), _FEWEST_DRAWS, _DRAWS))
        tracks = {name: as_singles(track[row]) for name, track in self.tracks.items()}

        def error(kind: str) -> Any:
            return as_singles(errors(kind, count))[:, None]

        middle = np.maximum(tracks["air_changes"], np.float32(1e-6))
        end = np.where(error("air") < 0, tracks["air_changes_lower"], tracks["air_changes_upper"])
        air = middle * np.maximum(end / middle, 0.01) ** (np.abs(error("air")) / NORMAL_HALF_WIDTH)
        count_sd = self._spread("occupancy")
        by_air = min(self._spread("air_changes"), count_sd)
        by_person = max(self.exhaled.log_sd * (count_sd > 0), (count_sd**2 - by_air**2) ** 0.5)
        chance = np.linspace(0.1, 0.9, count)[np.argsort(errors("presence", count)), None]
        present = np.nan_to_num(self.occupied, nan=LIKELY)[row] >= chance
        people = tracks["occupancy"] * np.exp(by_air * error("air") - by_person * error("person"))

        width = tracks["outdoor_co2_upper"] - tracks["outdoor_co2_lower"]
        outdoor_sd = np.where(np.isnan(width), self.outdoor_sd, width / (2 * NORMAL_HALF_WIDTH))
        outdoor = tracks["outdoor_co2"] + outdoor_sd * error("outdoor")
        excess = (np.float32(co2) - outdoor) * np.exp(
            _GAIN_SD_AN_HOUR * np.float32(self.hours[row]) * error("peaks")
        )
        excess *= np.where(
            self.at_ceiling[row] & (error("ceiling") > 0), np.float32(_BEYOND_CEILING), 1
        )
        steps = np.diff(row, prepend=-2)
        person_sd = max(self.exhaled.log_sd, by_person)
        return Draws(
            volume=self.volume,
            row=row,
            hours=hours,
            follows=(steps == 0) | ((steps == 1) & (self.hours[row - 1] > 0)),
            present=present,
            people=people * present,
            air=air,
            door=np.broadcast_to(as_singles(self.door_air[row]), air.shape),
            outdoor=outdoor,
            excess=excess,
            rise=np.broadcast_to(np.float32(rise), excess.shape),
            exhaled=self.exhaled.mean
            * np.exp(person_sd * errors("person", count) - person_sd**2 / 2),
        )


def _tracks(result: Result) -> pd.DataFrame:
    if TRACKS_FROM_WINDOWS not in result.tables:
        return result.tracks
    earlier = result.tables[TRACKS_FROM_WINDOWS]
    return pd.concat([earlier, result.tracks]) if len(result.tracks) else earlier


def _exhaled(zone: str, about: Mapping[str, Any], parameters: Parameters) -> Range:
    names = (f"person_co2[{zone}]", "person_co2")
    if (found := next((parameters[name] for name in names if name in parameters), None)) is None:
        if stated := about.get("person_co2"):
            return Range(stated, stated, stated)
        return Range(PERSON_CO2.median, *PERSON_CO2.quantile(ENDS))
    # A run of format 2 that began from a fit with spot counts has their scale in its counts alone.
    scale, _ = about.get("start_scales", {}).get(zone, (1.0, 1.0))
    return Range(*(found[end] / scale for end in Range._fields))


def _outdoor(
    zone: str, tracks: Mapping[str, Floats], parameters: Parameters
) -> tuple[Floats, float]:
    """Return what the sensor reads in outdoor air at each row, and the error of that."""
    series = filled(tracks["outdoor_co2"])
    if np.isnan(series).all():
        read = tracks["co2"][np.isfinite(tracks["co2"])]
        lowest = np.quantile(read, _LOWEST) if len(read) else OUTDOOR_CO2
        return np.full(len(series), min(OUTDOOR_CO2, lowest)), _GUESSED_OUTDOOR_SD
    names = (f"offset_co2[{zone}]", f"co2[{AMBIENT}]")
    errors = [parameters[name]["sd"] for name in names if name in parameters]
    return series, float(np.linalg.norm([_LEAST_OUTDOOR_SD, *errors]))


def _settled(times: Floats, outdoor: Floats) -> Floats:
    """Take a run's baseline over a day, as its first windows had seen too little to know it."""
    series = pd.Series(outdoor, pd.to_timedelta(times - times[0], unit="s"))
    return np.asarray(series.rolling("1D", center=True).median(), dtype=float)


def _warmer(result: Result, zone: str, times: Floats) -> Floats | None:
    kept = {name: series for name, *series in result.arrays.get(TEMPERATURES, ())}

    def at_times(name: str) -> Floats:
        if name not in kept:
            return np.full(len(times), np.nan)
        read, values = kept[name]
        nearest = read[np.searchsorted((read[1:] + read[:-1]) / 2, times)]
        is_near = np.abs(nearest - times) <= _FARTHEST_TEMPERATURE
        return np.where(is_near, np.interp(times, read, values), np.nan)

    return (
        np.nan_to_num(at_times(zone), nan=INDOORS) - at_times(AMBIENT) if AMBIENT in kept else None
    )


def samples_only_heat(run: Result) -> bool:
    """Say whether a run's people and air needed no sampler, so that only its heat can fail."""
    of_co2 = [method for method in run.methods if "co2" in method.quantities]
    return bool(of_co2) and all(method.details.get("posterior") == "neural" for method in of_co2)


def _distrusted(result: Result) -> set[str]:
    """Name the rooms whose estimates mostly failed. An empty name stands for all."""
    if not result.has_windows:
        grave = [each for each in result.diagnostics if each.kind in (NOT_CONVERGED, MISFIT)]
        return {zone for each in grave for zone in each.zones or [""]}
    failed = ~result.windows["converged"] | result.windows["misfit"]
    return {""} if failed.mean() > 0.5 and not samples_only_heat(result) else set()


def room_logs(result: Result) -> list[RoomLog]:
    """Return a log for each room, in the building's order. A model that is no building has none."""
    about = result.about
    table = _tracks(result)
    if table.empty or not about.get("network"):
        return []
    clock = result.clock
    network = about["network"]
    volumes = network["volumes"]
    links = [link["between"] for link in [*network["openings"], *network["exchanges"]]]
    linked = {end for ends in links if set(ends) <= volumes.keys() for end in ends}
    figures = result.parameters.set_index("parameter")[["mean", "sd", "lower", "upper"]]
    parameters = figures.dropna().to_dict("index")
    distrusted = _distrusted(result)
    seconds = clock.seconds(pd.Index(table["time"]))
    names = (*PEOPLE, *AIR, *OUTDOOR, SECOND_HAND, "co2", "other_source")
    columns = {name: table[name].to_numpy(float) for name in names}
    rows_of = table.groupby("zone", sort=False).indices
    paths = result.paths
    logs = []
    for zone in (name for name in volumes if name in rows_of):
        rows = np.asarray(rows_of[zone])
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        times = seconds[rows]
        tracks = {name: column[rows] for name, column in columns.items()}
        floor, ceiling = sensor_limits(times, tracks["co2"], SCREENING["co2"])
        tracks["co2"] = bridged(times, tracks["co2"])
        tracks["outdoor_co2"], outdoor_sd = _outdoor(zone, tracks, parameters)
        if result.has_windows:
            tracks["outdoor_co2"] = _settled(times, tracks["outdoor_co2"])
        facts, wall = RoomFacts.recorded(about, zone), clock.wall(times)
        if facts.hours and clock.dated:  # CO2 from outside them is people's too, and no stove's
            tracks["other_source"] = tracks["other_source"] * in_hours(
                facts.hours, wall + _PIECE / 2
            )
        log = RoomLog(
            zone=zone,
            volume=float(volumes[zone]),
            times=times,
            wall=wall,
            tracks=tracks,
            exhaled=_exhaled(zone, about, parameters),
            outdoor_sd=outdoor_sd,
            at_ceiling=tracks["co2"] >= ceiling,
            at_floor=tracks["co2"] <= floor,
            paths=paths.get(zone),
            linked=zone in linked,
            trusted=distrusted.isdisjoint(["", zone]),
            facts=facts,
            warmer=_warmer(result, zone, times),
        )
        logs.append(log)
    return logs
