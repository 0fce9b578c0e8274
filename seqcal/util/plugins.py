"""Find samplers and scenarios by name, the built-in ones exactly as a third party's."""

import inspect
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from seqcal.util.errors import InputError, unknown

if TYPE_CHECKING:
    from seqcal.building.scenario import Scenario
    from seqcal.core.sampler import Sampler


def names(kind: str) -> list[str]:
    """List the installed "sampler" or "scenario" names."""
    return sorted(entry_points(group=f"seqcal.{kind}s").names)


def _load(kind: str, name: str) -> Any:
    found = entry_points(group=f"seqcal.{kind}s", name=name)
    if not found:
        raise unknown(kind, name, names(kind))
    point = next(iter(found))
    try:
        return point.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"{kind} '{name}' ({point.value}) cannot be loaded: {error}") from error


def get_sampler(name: str, **options: Any) -> "Sampler":
    """Create an installed sampler, such as `get_sampler("nuts", chains=2)`."""
    create = _load("sampler", name)
    accepted = inspect.signature(create).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for option in options.keys() - accepted.keys():
            raise unknown("option", option, accepted, f"sampler '{name}'")
    try:
        sampler: Sampler = create(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"sampler '{name}': {error}") from error
    return sampler


def sampler_name(sampler: "Sampler") -> str:
    """Return the name under which a sampler's class is installed, or else the class's own."""
    path = f"{type(sampler).__module__}:{type(sampler).__qualname__}"
    installed = (p.name for p in entry_points(group="seqcal.samplers") if p.value == path)
    return next(installed, type(sampler).__qualname__)


def is_scenario(name: str) -> bool:
    """Say whether `get_scenario` knows the name."""
    family, _, size = name.rpartition("-")
    return name in (known := names("scenario")) or (size.isdecimal() and family in known)


def get_scenario(name: str) -> "Scenario":
    """Create an installed scenario. A number at the end, as in "tower-100", is its argument."""
    family, _, size = name.rpartition("-")
    known = names("scenario")
    sized = name not in known and is_scenario(name)
    create: Callable[..., Scenario] = _load("scenario", family if sized else name)
    if not sized:
        return create()
    if not inspect.signature(create).parameters:
        raise unknown("scenario", name, known)
    return create(int(size))
