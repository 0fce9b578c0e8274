"""Entry points, through which built-in parts are found exactly as a third party's."""

from importlib.metadata import entry_points
from typing import Any

from seqcal.util.errors import InputError, unknown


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
