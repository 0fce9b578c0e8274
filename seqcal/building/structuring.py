"""Turn TOML tables into attrs objects with cattrs, and its errors into one plain message."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
from cattrs import Converter
from cattrs.errors import ClassValidationError, ForbiddenExtraKeysError, IterableValidationError
from cattrs.gen import make_mapping_structure_fn

from seqcal.building.spec import Column, Quantity, Shared
from seqcal.core.priors import LogNormal, Normal, Prior, Uniform
from seqcal.util.errors import InputError, unknown

Kind = TypeVar("Kind")
_FARTHEST = 5  # standard deviations
_PRIOR_KEYS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "factor"),
    "uniform": ("min", "max"),
}


def _exactly(label: str, *kinds: type) -> Callable[[Any, Any], Any]:
    """Accept only these types: cattrs would make a number of any text, and text of anything."""

    def hook(value: Any, _: Any = None) -> Any:
        if type(value) not in kinds:
            raise InputError(f"expected {label}, not {value!r}")
        return value

    return hook


def _number(value: Any, _: Any = None, label: str = "a number") -> float:
    value = _exactly(label, int, float)(value, None)
    if value != 0 and abs(value) != math.inf and not 1e-30 < abs(value) < 1e30:
        raise InputError(f"expected {label} of ordinary size, not {str(value)[:24]}")
    return float(value)


def _prior(table: Any, _: Any = None) -> Prior:
    table = dict(_exactly("a prior such as { mean = 1, sd = 0.5 }", dict)(table, None))
    name = str(table.pop("dist", "normal"))
    family = name.lower().replace("-", "").replace("_", "")
    family = family.removeprefix("truncated").removeprefix("trunc")
    if family not in _PRIOR_KEYS:
        raise unknown("dist", name, _PRIOR_KEYS)
    by_moments = family == "lognormal" and "mean" in table
    needed = _PRIOR_KEYS["normal" if by_moments else family]
    for key in table:
        if key not in (*needed, "min", "max"):
            raise unknown("key", key, [*needed, "min", "max", "dist", "column", "shared"])
    if missing := [key for key in needed if key not in table]:
        hint = '; for a flat one add dist = "uniform"' if set(table) == {"min", "max"} else ""
        raise InputError(f"a {family} prior needs {' and '.join(missing)}{hint}")
    first, second = (_number(table[key]) for key in needed)
    bounds = {
        "lower": _number(table.get("min", -math.inf)),
        "upper": _number(table.get("max", math.inf)),
    }
    if by_moments:
        return _near_its_range(attrs.evolve(LogNormal.from_moments(first, second), **bounds))
    if family == "uniform":
        return Uniform(first, second)
    return _near_its_range((Normal if family == "normal" else LogNormal)(first, second, **bounds))


def _near_its_range(prior: Normal | LogNormal) -> Prior:
    """Refuse bounds that cut off nearly everything: all belief would press on one of them."""
    normal = prior.logarithm if isinstance(prior, LogNormal) else prior
    if max(normal.lower - normal.mean, normal.mean - normal.upper) > _FARTHEST * normal.sd:
        raise InputError(
            f"the prior lies far outside its own range, from min {prior.lower:g} to max "
            f"{prior.upper:g}; are they in the same unit?"
        )
    return prior


def _quantity(*allowed: type) -> Callable[[Any, Any], Any]:
    def hook(value: Any, _: Any) -> Any:
        if not isinstance(value, dict):
            tip = ", a prior { mean, sd }"
            if Column in allowed:
                tip += ' or a column { column = "name" }'
            return _number(value, label=f"a number{tip}")
        for key, kind in (("column", Column), ("shared", Shared)):
            if key in value or (kind is Column and "gain" in value):
                if kind not in allowed:
                    raise InputError(f"a {key} cannot be used here; give a number or a prior")
                return _CONVERTER.structure(value, kind)
        return _prior(value)

    return hook


def _several(value: Any, _: Any) -> tuple[Any, ...]:
    return tuple(_ANY_QUANTITY(v, None) for v in (value if isinstance(value, list) else [value]))


def _columns(value: Any, _: Any) -> str | tuple[str, ...]:
    text = _exactly("text in quotes", str)
    return tuple(text(v, None) for v in value) if isinstance(value, list) else text(value, None)


def _checked(label: str, kind: type) -> Callable[[Any], Callable[[Any, Any], Any]]:
    """Wrap the usual hook for a type, so that a value of the wrong shape is named first."""

    def factory(target: Any) -> Callable[[Any, Any], Any]:
        if attrs.has(target):
            usual = _CONVERTER.gen_structure_attrs_fromdict(target)
            return lambda value, _: usual(_exactly(label, kind)(value, None), target)
        inner = _mapping_hook(target) if kind is dict else _list_hook(target)
        return lambda value, _: inner(_exactly(label, kind)(value, None), target)

    return factory


def _mapping_hook(target: Any) -> Callable[[Any, Any], Any]:
    # The converter's own `gen_structure_mapping` would register its hook in place of ours.
    return make_mapping_structure_fn(target, _CONVERTER)


def _list_hook(target: Any) -> Callable[[Any, Any], Any]:
    return lambda value, _: _CONVERTER.structure(value, list[target.__args__[0]])


_ANY_QUANTITY = _quantity(Column, Shared)
_CONVERTER = Converter(forbid_extra_keys=True)
_CONVERTER.register_structure_hook_factory(attrs.has, _checked("a table", dict))
_CONVERTER.register_structure_hook_factory(
    lambda kind: getattr(kind, "__origin__", None) is Mapping, _checked("a table", dict)
)
_CONVERTER.register_structure_hook_factory(
    lambda kind: getattr(kind, "__origin__", None) is tuple,
    _checked("a list of tables, each headed with [[double brackets]]", list),
)
_HOOKS: dict[Any, Callable[[Any, Any], Any]] = {
    float: _number,
    int: _exactly("a whole number", int),
    bool: _exactly("true or false", bool),
    str: _exactly("text in quotes", str),
    int | str | None: _exactly('a count, or a duration such as "2h"', int, str),
    str | Sequence[str]: _columns,
    Prior: _prior,
    float | Prior: _quantity(),
    float | Prior | None: _quantity(),
    float | Prior | Shared: _quantity(Shared),
    Quantity | None: _ANY_QUANTITY,
    tuple[Quantity, ...]: _several,
    tuple[str, str]: lambda value, _: value,  # its class checks it
}
for _kind, _hook in _HOOKS.items():
    _CONVERTER.register_structure_hook_func(lambda kind, wanted=_kind: kind == wanted, _hook)  # type: ignore[misc]
    if isinstance(_kind, type):
        _CONVERTER.register_structure_hook(_kind, _hook)


def _first_mistake(error: BaseException, path: list[str]) -> InputError:
    if isinstance(error, ClassValidationError | IterableValidationError):
        placed, loose = error.group_exceptions()
        # A misspelt key also leaves its true name missing, and is the better thing to report.
        if not placed or any(isinstance(e, ForbiddenExtraKeysError) for e in loose):
            return _first_mistake(loose[0], path)
        cause, note = placed[0]
        key = note.name if hasattr(note, "name") else note.index
        if isinstance(cause, KeyError):
            return InputError(f"{_place(path)}'{key}' is missing")
        return _first_mistake(cause, [*path, f"#{key + 1}" if isinstance(key, int) else key])
    if isinstance(error, ForbiddenExtraKeysError):
        error = unknown("key", min(error.extra_fields), attrs.fields_dict(error.cl))
    return InputError(f"{_place(path)}{error}")


def _place(path: Sequence[str]) -> str:
    if not path:
        return ""
    if len(path) > 1 and path[0] in ("openings", "exchanges", "walls"):
        return " ".join([f"[[{path[0]}]]", *path[1:]]) + ": "
    depth = 2 if path[0] in ("zones", "masses", "boundaries", "standards", "mqtt") else 1
    return " ".join([f"[{'.'.join(path[:depth])}]", *path[depth:]]) + ": "


def structure(table: Any, kind: type[Kind], name: str, ignore: Sequence[str] = ()) -> Kind:
    """Build `kind` from the TOML table called `name`, or raise InputError for its first mistake."""
    if isinstance(table, dict):
        table = {key: value for key, value in table.items() if key not in ignore}
    try:
        return _CONVERTER.structure(table, kind)
    except (ClassValidationError, InputError) as error:
        raise _first_mistake(error, [name] if name else []) from None
