"""Turn numbers, priors, columns and shared parameters into sums of terms."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from attrs import evolve, frozen

from seqcal.building.spec import Column, Quantity, Shared
from seqcal.core.model import Floor, Parameter
from seqcal.core.priors import Prior, at_least
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError, unknown


@frozen
class Term:
    """weight * parameter * column, where an absent factor is one."""

    weight: float
    parameter: str | None = None
    column: str | None = None


Expression = tuple[Term, ...]


def evaluate(
    terms: Expression, values: Mapping[str, Any], inputs: Mapping[str, Any]
) -> Floats | float:
    """Evaluate a sum, for floats or for arrays that broadcast."""
    result: Floats | float = 0.0
    for term in terms:
        value = 1.0 if term.parameter is None else values[term.parameter]
        result = result + term.weight * value * (
            1.0 if term.column is None else inputs[term.column]
        )
    return result


class ParameterRegistry:
    """Collects the parameters and input columns that a building's quantities call for."""

    def __init__(self, shared: Mapping[str, Prior]) -> None:
        self.shared = shared
        self.inputs: dict[str, Floor] = {}
        self._places: dict[str, str] = {}
        self._parameters: dict[str, Parameter] = {}
        self._zones: dict[str, dict[str, None]] = {}

    @property
    def parameters(self) -> list[Parameter]:
        return [evolve(p, zones=tuple(self._zones[name])) for name, p in self._parameters.items()]

    def add(
        self,
        quantity: Quantity,
        kind: str,
        label: str,
        unit: str,
        zones: Iterable[str],
        place: str,
        sign: str = "",
        **traits: Any,
    ) -> Expression:
        """Resolve one quantity. If inferred it is named `kind[label]`, with `Parameter`'s traits.

        `sign` is "positive", "zero or more", or empty for any value.
        """
        if isinstance(quantity, Column):
            gain = (quantity.gain, f"{kind}_gain", label, f"{unit} per unit")
            scale = traits.get("scale", "linear")
            (term,) = self.add(*gain, zones, f"{place} gain", sign, slow=True, scale=scale)
            offset = _number(quantity.offset, f"{place} offset", "")
            floor = Floor(offset, sign == "positive") if sign else Floor()
            self.inputs[quantity.column] = max(floor, self.inputs.get(quantity.column, floor))
            shift = [evolve(term, weight=-offset * term.weight)] if offset else []
            return (evolve(term, column=quantity.column), *shift)
        name = f"{kind}[{label}]" if label else kind
        weight = 1.0
        if isinstance(quantity, Shared):
            if quantity.shared not in self.shared:
                raise unknown("entry of [parameters]", quantity.shared, self.shared, place)
            name = f"shared[{quantity.shared}]"
            weight = _number(quantity.scale, place, sign)
            place = f"[parameters] {quantity.shared}"
            quantity = self.shared[quantity.shared]
        if not isinstance(quantity, Prior):
            return (Term(_number(quantity, place, sign)),)
        if self._places.setdefault(name, place) != place:
            raise InputError(f"{place} and {self._places[name]} are both {name}; rename a zone")
        try:
            prior = at_least(quantity, 0.0) if sign else quantity
            if prior is not quantity and quantity.summary_statistics.median < 0:
                raise InputError(f"its prior is centred on {quantity.summary_statistics.median:g}")
        except InputError as error:
            raise InputError(f"{place} must be {sign}: {error}") from None
        if name not in self._parameters or prior is not quantity:
            self._parameters[name] = Parameter(name, prior, unit, **traits)
        self._zones.setdefault(name, {}).update(dict.fromkeys(zones))
        return (Term(weight, name),)


def _number(value: float, place: str, sign: str) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise InputError(f"{place} must be a number, a prior or a Column, not {value!r}")
    if not math.isfinite(value) or (sign and value < 0) or (sign == "positive" and value == 0):
        raise InputError(f"{place} must be {sign or 'finite'}, not {value:g}")
    return float(value)
