"""Entry points, through which built-in parts are found exactly as a third party's."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import entry_points
from inspect import Parameter, signature
from typing import Any, get_args

from seqcal.util.errors import InputError, unknown

_OPTION_MARK = ":"  # commas part the names in a comparison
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


def names(kind: str) -> list[str]:
    """List the installed names of a kind: "engine", "sampler" or "scenario"."""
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


@cache
def name_of(kind: str, installed: type) -> str:
    """Return the name under which a class is installed, or else the class's own."""
    path = f"{installed.__module__}:{installed.__qualname__}"
    points = entry_points(group=f"seqcal.{kind}s")
    return next((point.name for point in points if point.value == path), installed.__qualname__)


def _read_options(
    place: str, written: Sequence[str], accepted: Mapping[str, Parameter]
) -> dict[str, Any]:
    """Turn texts such as "chains=2" into arguments for a class that takes those `accepted`."""
    options = {}
    for item in written:
        option, equals, text = (part.strip() for part in item.partition("="))
        if not (option and equals) or option in options:
            raise InputError(
                f"{place}: write each option once, as in nuts:ess=1000:chains=2, not '{item}'"
            )
        annotation = accepted[option].annotation if option in accepted else None
        try:
            options[option] = _value(text, annotation)
        except ValueError as error:
            raise InputError(f"{place}: {option}: {error}") from None
    return options


def create(kind: str, name: str, options: Mapping[str, Any]) -> Any:
    """Create what is installed under a name. Options may follow it, as in "nuts:chains=2"."""
    name, *written = str(name).split(_OPTION_MARK)
    place = f"{kind} '{name}'"
    factory = load(kind, name)
    accepted = signature(factory).parameters
    options = _read_options(place, written, accepted) | dict(options)
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for option in options.keys() - accepted.keys():
            raise unknown("option", option, accepted, place)
    try:
        return factory(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place}: {error}") from error


def check_name(kind: str, name: str) -> None:
    """Refuse a name or options that no job could take. A bare name's code is not loaded."""
    if _OPTION_MARK in str(name):
        create(kind, name, {})
    elif name not in (installed := names(kind)):
        raise unknown(kind, name, installed)
