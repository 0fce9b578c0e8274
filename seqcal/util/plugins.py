"""Entry points, through which built-in parts are found exactly as a third party's."""

import json
import math
from collections.abc import Mapping, Sequence
from importlib.metadata import entry_points
from inspect import Parameter
from typing import Any, get_args

from seqcal.util.errors import InputError, unknown

_CHECKED_TYPES = {float: "a number", int: "a whole number", bool: "true or false"}


def _as_it_looks(text: str) -> Any:
    try:
        value = json.loads(text)
    except ValueError:
        return text
    return text if isinstance(value, float) and not math.isfinite(value) else value


def _value(text: str, annotation: Any) -> Any:
    """Read an option as the type that it is annotated with, if that is a plain one."""
    if annotation is str:
        return text
    value = _as_it_looks(text)
    kinds = get_args(annotation) or (annotation,)
    wanted = [label for kind, label in _CHECKED_TYPES.items() if kind in kinds]
    if not wanted or type(value) in kinds:
        return value
    if type(value) is int and float in kinds:
        return value
    if type(value) is float and int in kinds and value.is_integer():  # such as 1e6
        return int(value)
    raise ValueError(f"expected {wanted[0]}, not '{text}'")


def read_options(
    sampler: str, written: Sequence[str], accepted: Mapping[str, Parameter]
) -> dict[str, Any]:
    """Turn texts such as "chains=2" into arguments for a sampler that takes those `accepted`."""
    options = {}
    for item in written:
        option, equals, text = (part.strip() for part in item.partition("="))
        if not (option and equals) or option in options:
            raise InputError(
                f"sampler '{sampler}': write each option once, as in nuts:ess=1000:chains=2, "
                f"not '{item}'"
            )
        annotation = accepted[option].annotation if option in accepted else None
        try:
            options[option] = _value(text, annotation)
        except ValueError as error:
            raise InputError(f"sampler '{sampler}': {option}: {error}") from None
    return options


def names(kind: str) -> list[str]:
    """List the installed "sampler" or "scenario" names."""
    return sorted(entry_points(group=f"seqcal.{kind}s").names)


def load(kind: str, name: str) -> Any:
    """Import what is installed under a name."""
    found = entry_points(group=f"seqcal.{kind}s", name=name)
    if not found:
        raise unknown(kind, name, names(kind))
    point = next(iter(found))
    try:
        return point.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"{kind} '{name}' ({point.value}) cannot be loaded: {error}") from error


def name_of(kind: str, installed: type) -> str:
    """Return the name under which a class is installed, or else the class's own."""
    path = f"{installed.__module__}:{installed.__qualname__}"
    points = entry_points(group=f"seqcal.{kind}s")
    return next((point.name for point in points if point.value == path), installed.__qualname__)
