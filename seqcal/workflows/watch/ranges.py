"""The values that a sensor can truly report, in the unit in which it sends them."""

from collections.abc import Mapping
from typing import NamedTuple

from seqcal.logs.measures import PLAUSIBLE
from seqcal.logs.units import CONVERSIONS, STANDARD, canonical_unit, header_unit
from seqcal.pipeline.intake import Intake
from seqcal.util.errors import InputError, unknown

_LARGEST = 1e12  # for any column. What overflows would stop the service again at every restart.


class Credible(NamedTuple):
    """The least and the most that a column may hold."""

    low: float = -_LARGEST
    high: float = _LARGEST
    unit: str = ""


def column_units(intake: Intake, stated: Mapping[str, str]) -> dict[str, str]:
    """Check the `units` of a building file, and spell them as the reader does."""
    for column in stated.keys() - set(intake.columns):
        raise unknown("column", column, intake.columns, "[data] units")
    return {column: str(canonical_unit(unit)) for column, unit in stated.items()}


def credible(intake: Intake, column: str, units: Mapping[str, str]) -> Credible:
    """Return the range that the reader of logs would allow a column."""
    quantity = intake.rules.quantities.get(column, "")
    if quantity not in CONVERSIONS:
        return Credible()
    unit = units.get(column) or header_unit(column) or STANDARD[quantity]
    if unit not in CONVERSIONS[quantity]:
        if canonical_unit(unit) in (None, "none"):
            return Credible()
        raise InputError(f"column '{column}' is in {unit}, which is no unit of {quantity}")
    zero, scale = CONVERSIONS[quantity][unit]
    low, high = (zero + limit / scale for limit in PLAUSIBLE[quantity])
    return Credible(low, high, unit)
