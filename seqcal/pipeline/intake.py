"""Readings as an estimator takes them: in the model's columns, and within its rules."""

from collections.abc import Mapping, Sequence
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
    """Reads the columns of a model: its sensors, its inputs, then any `further` ones."""

    def __init__(self, model: ForwardModel, further: Sequence[str] = ()) -> None:
        self.sensors = [output for output in model.outputs if output.column is not None]
        self.inputs = list(model.inputs)
        self.columns = [str(sensor.column) for sensor in self.sensors] + self.inputs
        self.columns += [name for name in dict.fromkeys(further) if name not in self.columns]
        self.rules = model.column_rules()
        self._reader = RowReader(self.columns, self.rules.quantities)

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
