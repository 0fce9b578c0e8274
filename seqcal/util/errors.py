"""The one kind of error that a user's mistake raises."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_LISTED = 12


class InputError(ValueError):
    """A mistake in a file, a setting or an argument. The message names the cause and the remedy."""

    _unknown: tuple[str, str] | None = None  # kind and name


def unknown(kind: str, name: str, known: Iterable[str], place: str = "") -> InputError:
    """Build the error for a name that is not among `known`, with the nearest one that is."""
    names = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    if nearest:
        remedy = f"Did you mean '{names[nearest[0]]}'?"
    elif names:
        listed = ", ".join(list(names.values())[:_MOST_LISTED])
        remedy = f"Choose from: {listed}{', ...' if len(names) > _MOST_LISTED else '.'}"
    else:
        remedy = "There are none."
    error = InputError(f"{place + ': ' if place else ''}unknown {kind} '{name}'. {remedy}")
    error._unknown = kind, name
    return error


def unknown_name(error: InputError, kind: str) -> str | None:
    """Return the name that an error from `unknown` is about, if it is of this kind."""
    if error._unknown is not None and error._unknown[0] == kind:
        return error._unknown[1]
    return None
