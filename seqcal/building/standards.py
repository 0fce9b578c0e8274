"""What a room's ventilation is judged against. The shipped figures are in `standards.toml`."""

import re
import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from attrs import evolve, field, frozen

from seqcal.building.defaults import USES
from seqcal.util.arrays import as_tuple
from seqcal.util.errors import InputError, unknown

DEFAULT = "en16798-ii"
_KINDS = ("excess", "level", "daily mean", "sustained", "icone")
_OWN_KEYS = {"share": ("excess", "level"), "minutes": ("sustained",), "lower": ("icone",)}
_OWN_KEYS["index"] = ("icone",)
_TARGET = re.compile(r"(\+?)(\d{1,5}(?:\.\d{1,3})?) ?(ppm|l/s|ach)")
_LOWEST_LEVEL = 450.0  # ppm, about outdoor air


@frozen
class Limit:
    """CO2 in ppm, while a room is in use.

    An "excess" over outdoor air and a "level" may be passed for a `share` of the time. A "daily
    mean" may be passed on no day, and a "sustained" one for some `minutes` in a row. "icone" is
    France's index of stuffiness between a `lower` level and `ppm`, which may round to `index`.
    """

    kind: str
    ppm: float
    share: float = 0.05
    minutes: float = 20.0
    lower: float = 0.0
    index: int = 4

    def __attrs_post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise unknown("kind", self.kind, _KINDS)
        for attribute in self.__attrs_attrs__[2:]:
            is_stated = getattr(self, attribute.name) != attribute.default
            if is_stated and self.kind not in _OWN_KEYS[attribute.name]:
                raise InputError(f"a limit of the kind '{self.kind}' has no `{attribute.name}`")
        if self.ppm <= (0 if self.kind == "excess" else _LOWEST_LEVEL):
            raise InputError(f"a limit of {self.ppm:g} ppm is no higher than outdoor air")
        if not 0 <= self.share < 1:
            raise InputError(f"`share` must be from 0 to below 1, not {self.share:g}")
        if self.minutes < 0:
            raise InputError(f"`minutes` must be zero or more, not {self.minutes:g}")
        if self.kind == "icone" and not (0 < self.lower < self.ppm and 0 <= self.index < 5):
            raise InputError("ICONE needs a `lower` level below `ppm`, and an `index` from 0 to 4")


@frozen
class Airflow:
    """Outdoor air, as the sum of L/s a person, L/s a square metre, and air changes an hour.

    If it `counts_cleaners`, filtered air will do as well.
    """

    per_person: float = 0.0
    per_area: float = 0.0
    air_changes: float = 0.0
    counts_cleaners: bool = False

    def __attrs_post_init__(self) -> None:
        amounts = (self.per_person, self.per_area, self.air_changes)
        if min(amounts) < 0 or not any(amounts):
            raise InputError("an airflow needs a positive per_person, per_area or air_changes")


@frozen(kw_only=True)
class Standard:
    """Limits of CO2, of which what-ifs use the first; or else an airflow.

    `by_use` names the standard that takes its place in a room of some `use`. It is `not_for` the
    uses for which it has no figure.
    """

    name: str = ""
    title: str = ""
    source: str = "Your own standard"
    limits: tuple[Limit, ...] = field(default=(), converter=as_tuple)
    airflow: Airflow | None = None
    by_use: Mapping[str, str] = field(factory=dict, hash=False)
    not_for: tuple[str, ...] = field(default=(), converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        if bool(self.limits) == (self.airflow is not None):
            raise InputError("a standard needs either `limits` or an `airflow`")
        for use in (use for use in (*self.by_use, *self.not_for) if use not in USES):
            raise unknown("use", use, USES)


Standards = Mapping[str, Standard]


def standards_in(tables: Mapping[str, Any]) -> dict[str, Standard]:
    """Build standards from plain data, as `standards.toml` and a result's record hold them."""
    found = {}
    for name, table in tables.items():
        limits = [Limit(**each) for each in table.get("limits", ())]
        airflow = Airflow(**table["airflow"]) if table.get("airflow") else None
        found[name] = Standard(**{**table, "limits": limits, "airflow": airflow})
    return found


@cache
def _shipped() -> Standards:
    return standards_in(tomllib.loads((files(__package__) / "standards.toml").read_text("utf-8")))


def _target(name: str, above: bool, size: float, unit: str) -> Standard:
    limits: tuple[Limit, ...] = ()
    airflow = None
    if unit == "l/s":
        amount, airflow = "L/s a person", Airflow(size)
    elif unit == "ach":
        amount, airflow = "air changes an hour", Airflow(air_changes=size)
    elif above:
        amount, limits = "ppm above outdoor air", (Limit("excess", size),)
    elif size > _LOWEST_LEVEL:
        amount, limits = "ppm", (Limit("level", size),)
    else:
        raise InputError(
            f"a target of {size:g} ppm is no higher than outdoor air; for so much above outdoor "
            f"air, write +{size:g}ppm"
        )
    title = f"your target of {size:g} {amount}"
    return Standard(
        name=name, title=title, source="Your own target", limits=limits, airflow=airflow
    )


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def get_standard(name: str | None, own: Standards | None = None) -> Standard:
    """Find a building's `own` standard or a shipped one, or read a target such as "1000ppm"."""
    text = DEFAULT if name is None else str(name).strip().lower()
    known = {**(own or {}), **{k: v for k, v in _shipped().items() if k not in (own or {})}}
    for key, standard in known.items():
        if _letters(key) == _letters(text):
            return evolve(standard, name=key, title=standard.title or key)
    if (target := _TARGET.fullmatch(text)) and float(target[2]) > 0:
        return _target(text, bool(target[1]), float(target[2]), target[3])
    error = unknown("standard", str(name), known)
    raise InputError(f"{error} Or give a target, such as 1000ppm, +700ppm, 10L/s or 5ach.")


def standard_for(name: str | None, use: str | None, own: Standards | None = None) -> Standard:
    """Find the form of a standard for a kind of room. With no name, that kind's usual standard."""
    if use is None:
        return get_standard(name, own)
    standard = get_standard(name or USES[use].standard, own)
    if use in standard.not_for:
        raise InputError(
            f"{standard.name} has no figure here for the use '{use}'; name another standard, or "
            "state your own under [standards]"
        )
    return get_standard(standard.by_use[use], own) if use in standard.by_use else standard
