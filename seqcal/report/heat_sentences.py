"""The words for heat, for a user's linear model, and for forecasts that were checked."""

import math
from collections.abc import Iterator

import pandas as pd

from seqcal.answers.heat_what_if import COLD, HOT, LONGEST_WARM_UP, Comfort, HeatWhatIf, WarmUp
from seqcal.answers.linear import FittedFigure, LinearAnswers, Validation
from seqcal.answers.ranges import Range
from seqcal.report.phrases import figure, interval
from seqcal.util.text import counted, hours_text, listed
from seqcal.util.times import HOUR

UNSETTLED = "Not converged: do not rely on {}."
_TIMINGS = {
    "held": "",
    "between": " Each input fitted best as lying between one value and the next.",
    "before": " Each input fitted best as describing the time before its reading.",
}
_UNITS = {"co2": " ppm", "temperature": " K"}
_TOO_FEW = 0.85  # share of the readings that 95% bands hold, below which that is said
_MOST_NAMED = 4
_OPEN = 3.0  # from the lower end of an interval to the upper
_MEGA = 1e6


def amount(value: Range, unit: str) -> str:
    """Say "51 W/K (46 to 55)", or "40 W/K" if it is known."""
    mean, ends = interval(*value)
    text = f"{mean} {unit}".strip()
    return text if math.isclose(value.lower, value.upper) else f"{text} ({ends})"


def stated(found: FittedFigure) -> str:
    return amount(found.value, found.unit) + ("" if found.informed else ", hardly informed")


def scope(answers: LinearAnswers) -> str:
    """Say what was fitted."""
    clock = answers.fit.clock
    first, last = clock.seconds(pd.Index(answers.fit.residuals["time"].iloc[[0, -1]]))
    zone = f" ({clock.zone})" if clock.zone else ""
    return f"{counted(len(answers.checks), 'sensor')}, {clock.period(first, last)}{zone}."


def headline(answers: LinearAnswers) -> str:
    found = answers.figures["heat_loss"]
    if not found.value.upper:
        return "The building file gives the heat no way out. Add a wall to Atm."
    if found.informed and found.value.upper < _OPEN * found.value.lower:
        return f"The building loses {stated(found)}."
    return f"The readings leave the heat loss open: {amount(found.value, found.unit)}."


def findings(answers: LinearAnswers) -> Iterator[str]:
    """Yield the other figures of a heat balance."""
    figures = answers.figures
    if "heat_loss_air" in figures:
        fabric, air = (stated(figures[f"heat_loss_{part}"]) for part in ("fabric", "air"))
        yield f"Through the fabric: {fabric}. With air: {air}."
    outward = [name for name in figures if name.startswith("heat_loss[to ")]
    if len(outward) > 1:
        parts = [f"{name.partition('[')[2][:-1]} {stated(figures[name])}" for name in outward]
        yield f"It goes {'; '.join(parts)}."
    capacity = figures["heat_capacity"]
    in_mega = capacity._replace(value=Range(*(x / _MEGA for x in capacity.value)), unit="MJ/K")
    yield f"It stores {stated(in_mega)}."
    if slowest := figures.get("time_constant[1]"):
        yield f"Its longest time constant is {stated(slowest)}."
    if sun := figures.get("solar_aperture"):
        yield f"It takes in sun as through an opening of {stated(sun)}."


def residuals(answers: LinearAnswers) -> str:
    """Say whether the model explains the readings, and how they were read."""
    method = answers.method
    failed = [check.zone for check in answers.checks if not check.white]
    verdict = (
        f"not white in {listed(failed, _MOST_NAMED)}" if failed else "white, as they should be"
    )
    step = hours_text(method["step"] / HOUR)
    return f"At steps of {step} the residuals are {verdict}.{_TIMINGS[method['timing']]}"


def alarm(answers: LinearAnswers | None) -> str:
    if answers is None or answers.method["converged"]:
        return ""
    return UNSETTLED.format("the figures of heat" if answers.is_heat else "these estimates")


def validation(quantity: str, found: Validation) -> str:
    name = "CO2" if quantity == "co2" else quantity
    text = (
        f"On {counted(found.readings, 'later reading')} of {name}, forecasts from the inputs alone "
        f"err by {figure(found.rmse, 2)}{_UNITS.get(quantity, '')} (RMSE). Their 95% bands hold "
        f"{found.share_held:.0%}"
    )
    return text + (", so they are too narrow." if found.share_held < _TOO_FEW else ".")


def _comfort(comfort: Comfort) -> str:
    cold, hot = (hours_text(each.mean) if each.mean else "never" for each in comfort[1:])
    mean = f"{comfort.mean_temperature.mean:.1f} °C"
    return f"{mean} on average; below {COLD:g} °C: {cold}; above {HOT:g} °C: {hot}"


def _warm_up(found: WarmUp) -> str:
    subject = (
        f"With {figure(found.power)} W in the log's mean weather, warming up from a steady "
        f"{found.start:g} °C to {found.end:g} °C"
    )
    longest = f"over {hours_text(LONGEST_WARM_UP / HOUR)}"
    median, lower, upper = (longest if math.isinf(x) else hours_text(x) for x in found.hours)
    if math.isinf(found.hours.lower):
        return f"{subject} takes {longest}, if it gets there at all."
    return f"{subject} takes {median} ({lower} to {upper})."


def what_if(found: HeatWhatIf) -> Iterator[str]:
    """Yield the answer to a what-if."""
    zones = listed(found.zones, _MOST_NAMED)
    aim = (
        "as warm as in the log" if found.set_point is None else f"at {found.set_point:g} °C or more"
    )
    air = f", with {found.extra_air:g} more air changes an hour" if found.extra_air else ""
    logged = f"against {figure(found.logged_energy)} kWh in the log"
    if not found.logged_energy > 0:
        logged = "on top of any heating that is not logged"
    yield (
        f"To keep {zones} {aim}{air}, the {hours_text(found.hours)} of the log take "
        f"{amount(found.energy, 'kWh')} of heat, {logged}."
    )
    if found.set_point is not None or found.extra_air:
        yield f"Then: {_comfort(found.comfort)}."
    if found.comfort_if_unchanged is not None:
        yield f"With the heating as it was: {_comfort(found.comfort_if_unchanged)}."
    yield f"In the log: {_comfort(found.logged_comfort)}."
    if found.warm_up is not None:
        yield _warm_up(found.warm_up)
