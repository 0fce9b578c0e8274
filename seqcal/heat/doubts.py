"""What the readings leave open about a building's heat."""

from collections.abc import Iterator

import pandas as pd

from seqcal.heat.balance import HeatBalance
from seqcal.heat.figures import metered
from seqcal.switching.doubts import Caveat
from seqcal.util.text import listed

_FIXED = 0.5  # width of an interval over its mean, up to which a total counts as known
_OPEN = 2.0  # times the total's relative width, from which a part counts as not known
_MATTERS = 0.1  # share of the total that a part may be
_MOST_NAMED = 4


def has_known_heat(balance: HeatBalance) -> bool:
    """Say whether anything sets the scale of the watts: else only ratios show in temperatures."""
    plan = balance.model.plan
    logged = [term for terms in plan.heat.values() for term in metered(terms)]
    stated = [*plan.capacitance.values(), *(link.amount for link in plan.links("temperature"))]
    terms = [*logged, *(term for each in [*stated, *plan.occupancy.values()] for term in each)]
    return any(term.parameter is None and term.weight for term in terms)


def _open_parts(table: pd.DataFrame) -> Iterator[Caveat]:
    losses = table[table["parameter"].str.startswith("heat_loss")].set_index("parameter")
    width = (losses["upper"] - losses["lower"]) / losses["mean"]
    if not width["heat_loss"] <= _FIXED:
        return
    is_open = width > max(_FIXED, _OPEN * width["heat_loss"])
    is_open &= losses["upper"] > _MATTERS * losses["mean"]["heat_loss"]
    if is_open.any():
        text = (
            "The readings fix the total heat loss, but not how it divides: "
            f"{listed(list(losses.index[is_open]), _MOST_NAMED)} may be far off."
        )
        yield Caveat("parts", "", text)


def heat_doubts(balance: HeatBalance, table: pd.DataFrame) -> Iterator[Caveat]:
    """Yield the doubts that the figures in a table of parameters raise."""
    row = table.set_index("parameter").loc["heat_loss"]
    if not has_known_heat(balance):
        source = (
            "the people and the air that the CO2 showed" if balance.follows_air else "the priors"
        )
        text = (
            f"No heat of known size is logged, so all figures in W/K, J/K and m² rest on {source}. "
            "The time constants do not. A heater's power would fix them."
        )
        yield Caveat("scale", "", text)
    elif not row["informed"] or row["upper"] - row["lower"] > 2 * _FIXED * row["mean"]:
        text = (
            "The readings do not fix the heat loss. That needs some days in which the heating "
            "changes, and with it the difference from outdoors."
        )
        yield Caveat("scale", "", text)
    if balance.hides_leaks:
        text = (
            "Temperatures show the sum of what the fabric and leaking air lose, but not the parts. "
            "The walls to the outside stand for both. A CO2 sensor or a stated `leakage` would "
            "tell them apart."
        )
        yield Caveat("parts", "", text)
    yield from _open_parts(table)
