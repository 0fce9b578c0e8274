"""The tables of a result, made from an engine's joint draws of parameters and of paths."""

from collections.abc import Collection, Mapping
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from seqcal.building.model import BuildingModel
from seqcal.building.rooms import RoomDraws, room_figures, summarise, unread
from seqcal.core.intervals import ENDS
from seqcal.core.model import ForwardModel
from seqcal.core.priors import LogNormal, Prior
from seqcal.core.readings import Readings
from seqcal.results.summaries import (
    side_by_side,
    state_bands,
    state_columns,
    summary_columns,
    unknown_bands,
)
from seqcal.results.tables import joined
from seqcal.util.arrays import Columns, Floats, Ints, as_floats
from seqcal.util.errors import InputError, unknown

_ROOM_PATHS = {"occupancy": "people", "air_changes": "1/h", "outdoor_co2": "ppm"}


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
