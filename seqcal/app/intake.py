"""Readings as an estimator takes them: in the model's columns, and within its rules."""

import warnings
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from seqcal.core.column_rules import Floor
from seqcal.core.model import ForwardModel
from seqcal.logs.rows import Readings, ReadRows, RowReader
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown


class Intake:
    """Reads the columns of a model.

    Attributes
    ----------
    measured
        The columns of the sensors, then of their twins.
    held
        Those of the inputs, then of the `signals`.
    """

    def __init__(self, model: ForwardModel) -> None:
        self.rules = model.column_rules()
        self.sensors = [output for output in model.outputs if output.column is not None]
        self.inputs = list(model.inputs)
        self.signals = [name for name in self.rules.signals if name not in self.inputs]
        self.measured = [str(sensor.column) for sensor in self.sensors]
        self.measured += [name for redundant in self.rules.redundant.values() for name in redundant]
        self.held = self.inputs + self.signals
        self.columns = self.measured + self.held
        self._reader = RowReader(self.columns, self.rules.quantities)

    def fused(self, readings: Floats) -> Floats:
        """Turn rows that start with the `measured` columns into one corrected column a sensor.

        Twins are levelled with their sensor over these rows, and averaged with it.
        """
        fused = readings[:, : len(self.sensors)].copy()
        for s, name in enumerate(self.measured[: len(self.sensors)]):
            if redundant := self.rules.redundant.get(name):
                table = pd.DataFrame(readings[:, [s, *map(self.measured.index, redundant)]])
                with warnings.catch_warnings():  # two sensors may never have been read together
                    warnings.simplefilter("ignore", RuntimeWarning)
                    offsets = table.sub(table[0], axis=0).median().fillna(0)
                fused[:, s] = (table - offsets).mean(axis=1)
            fused[:, s] *= self.rules.scales.get(name, 1.0)
        return fused

    def read(self, source: Readings, clock: Clock | None = None, *, live: bool = False) -> ReadRows:
        """Read a whole log, or `live` rows that follow earlier ones on this clock."""
        if isinstance(cast(object, source), Mapping | pd.Series):
            raise InputError("readings must be a table; for one row, pass pd.DataFrame([row])")
        if live and isinstance(source, pd.DataFrame):
            rows = self._reader.live(source, clock)
        else:
            rows = self._reader.whole(source)
        for name, column in zip(self.columns, rows.values.T, strict=True):
            if floor := self.rules.floors.get(name):
                rows.warnings.extend(_enforce(floor, name, rows.times, column))
            ceiling = self.rules.ceilings.get(name)
            if ceiling and (np.abs(column) > ceiling.value).any():
                rows.warnings.append(ceiling.warning)
        return rows

    def planned(self, future: pd.DataFrame) -> pd.DataFrame:
        """Complete a table of future inputs with blank columns."""
        if not isinstance(future, pd.DataFrame):
            raise InputError(f"`future` must be a DataFrame, not {type(future).__name__}")
        if len(future) and not any(name in future.columns for name in self.inputs):
            raise unknown("column", self.inputs[0], future.columns, "`future`")
        absent = [name for name in dict.fromkeys(self.columns) if name not in future.columns]
        return future.reindex(columns=[*future.columns, *absent])


def _enforce(floor: Floor, name: str, times: "pd.Index[Any]", column: Floats) -> list[str]:
    """Correct, in place, values that the model cannot take. Return a warning if there are any."""
    wrong = np.flatnonzero(column <= floor.value if floor.strict else column < floor.value)
    if not len(wrong):
        return []
    rule = "above" if floor.strict else "at least"
    others = f", and wrong in {len(wrong) - 1} more rows" if len(wrong) > 1 else ""
    remedy = "left blank" if floor.strict else f"taken as {floor.value:g}"
    warning = (
        f"Column '{name}' must be {rule} {floor.value:g}, but is {column[wrong[0]]:g} at time "
        f"{times[wrong[0]]}{others}; {remedy}."
    )
    column[wrong] = np.nan if floor.strict else floor.value
    return [warning]
