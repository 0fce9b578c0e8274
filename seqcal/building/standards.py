"""What a room's ventilation is judged against. docs/answers.md says how each was checked."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from attrs import evolve, frozen

from seqcal.util.errors import InputError, unknown

DEFAULT = "en16798-ii"
ALLOWED_SHARE = 0.05  # of the time in use, above a limit of the kind "excess" or "level"
SUSTAINED_MINUTES = 20


@frozen
class Limit:
    """CO2 in ppm, while a room is in use.

    An "excess" over outdoor air and a "level" may be passed for the allowed share of the time. A
    "daily mean" may be passed on no day, and a "sustained" one for a few minutes in a row.
    """

    kind: Literal["excess", "level", "daily mean", "sustained"]
    ppm: float


@frozen
class Airflow:
    """Outdoor air, as the sum of L/s a person, L/s a square metre, and air changes an hour."""

    per_person: float = 0.0
    per_area: float = 0.0
    air_changes: float = 0.0


@frozen
class Standard:
    """Limits of CO2, of which what-ifs use the first; or else an airflow."""

    name: str
    title: str
    source: str
    limits: tuple[Limit, ...] = ()
    airflow: Airflow | None = None


def _en(category: str, ppm: float) -> Standard:
    return Standard(
        f"en16798-{category.lower()}",
        f"EN 16798-1 category {category}",
        "EN 16798-1:2019, Annex B: default CO2 above outdoors, in non-residential rooms",
        (Limit("excess", ppm),),
    )


def _bb101(name: str, ventilation: str, mean: float, sustained: float) -> Standard:
    return Standard(
        name,
        f"BB101 for {ventilation} ventilation",
        "Department for Education, Building Bulletin 101 (2018): general teaching spaces",
        (Limit("daily mean", mean), Limit("sustained", sustained)),
    )


def _ashrae(name: str, spaces: str, airflow: Airflow) -> Standard:
    source = "ANSI/ASHRAE Standard 62.1-2022, Table 6-1"
    return Standard(name, f"ASHRAE 62.1 for {spaces}", source, airflow=airflow)


STANDARDS = (
    _en("I", 550),
    _en("II", 800),
    _en("III", 1350),
    _bb101("bb101", "natural", 1500, 2000),
    _bb101("bb101-mechanical", "mechanical", 1000, 1500),
    _ashrae("ashrae62.1", "offices and meeting rooms", Airflow(2.5, 0.3)),
    _ashrae("ashrae62.1-classroom", "classrooms", Airflow(5, 0.6)),
    _ashrae("ashrae62.1-lecture", "lecture rooms", Airflow(3.8, 0.3)),
)
_OWN = re.compile(r"(\+?)(\d{1,5}(?:\.\d{1,3})?) ?(ppm|l/s|ach)")
_LOWEST_LEVEL = 450.0  # ppm, about outdoor air


def _own_target(name: str, above: bool, size: float, unit: str) -> Standard:
    target = Standard(name, "", "Your own target")
    if unit == "l/s":
        return evolve(target, title=f"your target of {size:g} L/s a person", airflow=Airflow(size))
    if unit == "ach":
        title = f"your target of {size:g} air changes an hour"
        return evolve(target, title=title, airflow=Airflow(air_changes=size))
    if above:
        title = f"your target of {size:g} ppm above outdoor air"
        return evolve(target, title=title, limits=(Limit("excess", size),))
    if size < _LOWEST_LEVEL:
        raise InputError(
            f"a target of {size:g} ppm is no higher than outdoor air; for so much above outdoor "
            f"air, write +{size:g}ppm"
        )
    return evolve(target, title=f"your target of {size:g} ppm", limits=(Limit("level", size),))


def _letters(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name)


def get_standard(name: str | None) -> Standard:
    """Find a standard, or read a target such as "1000ppm", "+700ppm", "10L/s" or "5ach"."""
    text = DEFAULT if name is None else str(name).strip().lower()
    if (own := _OWN.fullmatch(text)) and float(own[2]) > 0:
        return _own_target(text, bool(own[1]), float(own[2]), own[3])
    for standard in STANDARDS:
        if _letters(standard.name) == _letters(text):
            return standard
    error = unknown("standard", str(name), [standard.name for standard in STANDARDS])
    raise InputError(f"{error} Or give a target, such as 1000ppm, +700ppm, 10L/s or 5ach.")


def with_standard(about: Mapping[str, Any], standard: str | None) -> Mapping[str, Any]:
    """Note a standard for a result's record. A wrong name is an error now, not at the end."""
    name = about.get("standard") if standard is None else standard
    return about if name is None else {**about, "standard": get_standard(name).name}
