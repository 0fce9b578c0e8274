"""Turn an engine's draws of parameters and of states into the columns of the result tables."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from seqcal.building.model import BuildingModel
from seqcal.building.rooms import RoomDraws, room_figures, summarise, unread
from seqcal.core.intervals import ENDS, NORMAL_HALF_WIDTH, interval
from seqcal.core.model import ForwardModel, Output
from seqcal.core.priors import LogNormal, Prior
from seqcal.core.readings import Readings
from seqcal.results.tables import joined
from seqcal.util.arrays import Bools, Columns, Floats, Ints, as_floats
from seqcal.util.errors import InputError, unknown

_INFORMED = 0.8  # a posterior must be narrower than this share of its prior
_NAMES = ("mean", "lower", "upper", "reading_lower", "reading_upper")

_ROOM_PATHS = {"occupancy": "people", "air_changes": "1/h", "outdoor_co2": "ppm"}


def bands(mean: Floats, states: Iterable[Floats], readings: Iterable[Floats]) -> Columns:
    """Name a mean, the ends of its state's interval, and those of a new reading's."""
    lower, upper = states
    ends = (np.minimum(lower, mean), np.maximum(upper, mean), *readings)
    return dict(zip(_NAMES, (mean, *ends), strict=True))


def normal_interval(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    reach = NORMAL_HALF_WIDTH * np.sqrt(np.maximum(variance, 0))
    return mean - reach, mean + reach


def state_bands(mean: Floats, states: Floats, readings: Floats) -> Columns:
    """Summarise (times, paths) draws of a state, and of new readings of it."""
    return bands(mean, interval(states.T), interval(readings.T))


def normal_bands(mean: Floats, variance: Floats, noise: float) -> Columns:
    """Describe a normal state, and readings of it with this noise."""
    return bands(mean, normal_interval(mean, variance), normal_interval(mean, variance + noise**2))


def unknown_bands(count: int) -> Columns:
    return dict.fromkeys(_NAMES, np.full(count, np.nan))


def side_by_side(outputs: Sequence[Columns]) -> Columns:
    """Turn each output's columns into (times, outputs) arrays."""
    return {name: np.column_stack([each[name] for each in outputs]) for name in outputs[0]}


def is_informed(draws: Floats, prior: Floats, logarithmic: Bools) -> Bools:
    """Mark the columns of draws that are clearly narrower than their (columns, 2) priors."""
    lower, upper = interval(draws)
    prior_width = np.ptp(prior, axis=1)
    with np.errstate(all="ignore"):
        by_factor = np.log(upper / lower) / np.log(prior[:, 1] / prior[:, 0])
        by_width = (upper - lower) / prior_width
        # A sharp peak with a thin tail, as after a possible jump, is informed too.
        by_sd = 2 * NORMAL_HALF_WIDTH * draws.std(axis=0) / prior_width
    share = np.where(logarithmic, by_factor, np.fmin(by_width, by_sd))
    return np.asarray(np.isnan(share) | (share <= _INFORMED))


def summary_columns(
    names: Sequence[str], units: Sequence[str], draws: Floats, prior: Floats, logarithmic: Bools
) -> Columns:
    """Summarise independent (draws, names) as the columns of the `parameters` table."""
    lower, upper = interval(draws)
    return {
        "parameter": list(names),
        "unit": list(units),
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "ess": np.full(len(names), float(len(draws))),
        "r_hat": np.ones(len(names)),
        "prior_lower": prior[:, 0],
        "prior_upper": prior[:, 1],
        "informed": is_informed(draws, prior, logarithmic),
    }


def state_columns(outputs: Sequence[Output], times: Floats, wide: Mapping[str, Floats]) -> Columns:
    """Stack (times, outputs) arrays into a row for each time and output."""
    return {
        "time": np.repeat(times, len(outputs)),
        "zone": [output.zone for output in outputs] * len(times),
        "quantity": [output.quantity for output in outputs] * len(times),
        **{name: values.ravel() for name, values in wide.items()},
    }


def _checked(
    arrays: Mapping[str, ArrayLike], known: Collection[str], shape: tuple[int, ...], noun: str
) -> dict[str, Floats]:
    """Refuse a name that is not `known`, or an array that has not this shape."""
    for name, values in arrays.items():
        if name not in known:
            raise unknown(noun, name, known)
        if np.shape(values) != shape:
            raise InputError(f"the {noun} '{name}' has shape {np.shape(values)}, not {shape}")
    return {name: as_floats(values) for name, values in arrays.items()}


class JointDraws:
    """The arguments of `Result.from_draws`.

    Attributes
    ----------
    parameters
        With each room's people and air at the last reading.
    """

    def __init__(
        self,
        model: ForwardModel,
        readings: Readings,
        parameters: Mapping[str, ArrayLike],
        paths: Mapping[str, ArrayLike],
        forecasts: Mapping[str, ArrayLike],
    ) -> None:
        self._model = model
        self._readings = readings
        self._zones = list(model.building.zones) if isinstance(model, BuildingModel) else []
        self._states = [f"{output.quantity}[{output.zone}]" for output in model.outputs]
        self._later = np.zeros(0) if readings.future is None else readings.future.times
        first = next(chain(parameters.values(), paths.values(), forecasts.values()), ())
        self._count = np.shape(np.atleast_1d(first))[-1]
        if self._count < 2:
            raise InputError("a result needs at least two draws of a parameter or of a path")
        units = {f"{k}[{zone}]": unit for zone in self._zones for k, unit in _ROOM_PATHS.items()}
        shape = (len(readings.times), self._count)
        self._paths = _checked(paths, [*units, *self._states], shape, "path")
        shape = (len(self._later), self._count)
        self._forecasts = _checked(forecasts, self._states, shape, "forecast")
        self.parameters = {name: path[-1] for name, path in self._paths.items() if name in units}
        self.parameters |= _checked(parameters, parameters, (self._count,), "parameter")
        self._units = units | {parameter.name: parameter.unit for parameter in model.parameters}

    def tables(self, priors: Mapping[str, Prior]) -> dict[str, Columns]:
        readings = self._readings
        observed = readings.observed(self._model)
        inside = self._bands(self._paths, len(readings.times)) | {"observed": observed}
        inside = {name: values[readings.first :] for name, values in inside.items()}
        outputs = self._model.outputs
        tables = {
            "parameters": self._parameters(priors),
            "reconstructions": state_columns(outputs, readings.window.times, inside),
        }
        if len(self._later):
            ahead = self._bands(self._forecasts, len(self._later))
            tables["forecasts"] = state_columns(outputs, self._later, ahead)
        if isinstance(self._model, BuildingModel):
            people, air = (self._at_end(kind) for kind in ("occupancy", "air_changes"))
            tables["rooms"] = room_figures(self._model.resolved, RoomDraws(people, air, air))
            tables["tracks"] = self._tracks(observed)
        return tables

    def _parameters(self, priors: Mapping[str, Prior]) -> Columns:
        if not (names := list(self.parameters)):
            return {}
        for name in priors.keys() - self.parameters.keys():
            raise unknown("parameter", name, names, "priors")
        draws = np.column_stack(list(self.parameters.values()))
        intervals = [priors[n].quantile(ENDS) if n in priors else ENDS * np.nan for n in names]
        logarithmic = np.array([isinstance(priors.get(name), LogNormal) for name in names])
        units = [self._units.get(name, "") for name in names]
        columns = summary_columns(names, units, draws, np.array(intervals), logarithmic)
        return columns | {"informed": columns["informed"] & np.isfinite(columns["mean"])}

    def _bands(self, paths: Mapping[str, Floats], rows: int) -> Columns:
        """Summarise each output. Nothing is known of the noise of a new reading."""
        outputs = [
            state_bands(path.mean(axis=1), path, path * np.nan)
            if (path := paths.get(name)) is not None
            else unknown_bands(rows)
            for name in self._states
        ]
        return side_by_side(outputs)

    def _path(self, kind: str, zone: str, rows: Ints) -> Floats:
        path = self._paths.get(f"{kind}[{zone}]")
        return np.full((len(rows), self._count), np.nan) if path is None else path[rows]

    def _at_end(self, kind: str) -> Floats:
        return np.vstack([self._path(kind, zone, np.array([-1])) for zone in self._zones])

    def _tracks(self, observed: Floats) -> Columns:
        rows = self._readings.tracked()
        outputs = zip(self._model.outputs, observed[rows].T, strict=True)
        co2 = {o.zone: values + o.known_offset for o, values in outputs if o.quantity == "co2"}
        tracks = []
        for zone in self._zones:
            people, air, outdoor = (self._path(kind, zone, rows) for kind in _ROOM_PATHS)
            track = summarise(people, air) | unread(len(rows))
            track |= {"time": self._readings.times[rows], "zone": [zone] * len(rows)}
            track |= {"co2": co2.get(zone, track["co2"]), "outdoor_co2": outdoor.mean(axis=1)}
            tracks.append(track)
        return joined(tracks)
