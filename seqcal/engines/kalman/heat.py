"""Fit a building's heat balance, say what it leaves open, and keep what its what-ifs need."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from seqcal.building.heat import Conductances, heat_figures, metered
from seqcal.building.quantities import Expression, Term, evaluate
from seqcal.building.spec import AMBIENT
from seqcal.building.thermostat import HeatHistory
from seqcal.core.sampler import Sampler
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.kalman.linear_fit import LinearFit, summarise
from seqcal.engines.switching.diagnostics import Caveat
from seqcal.engines.switching.heat import HeatBalance
from seqcal.engines.switching.smoother import Progress
from seqcal.util.arrays import Floats
from seqcal.util.text import listed

_FIXED = 0.5  # width of an interval over its mean, up to which a total counts as known
_OPEN = 2.0  # times the total's relative width, from which a part counts as not known
_MATTERS = 0.1  # share of the total that a part may be
_MOST_NAMED = 4

MOST_NODES = 48  # zones and masses; the filter's work grows with their cube
_KEPT_DRAWS = 100
_IN_WATTS = ("W/K", "K/W", "J/K", "m²")


def has_known_heat(balance: HeatBalance) -> bool:
    """Say whether anything sets the scale of the watts: else only ratios show in temperatures."""
    resolved = balance.model.resolved
    logged = [term for terms in resolved.heat.values() for term in metered(terms)]
    stated = [
        *resolved.capacitance.values(),
        *(link.amount for link in resolved.links("temperature")),
    ]
    terms = [*logged, *(term for each in [*stated, *resolved.occupancy.values()] for term in each)]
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


class HeatFit(LinearFit):
    """A `LinearFit` of a building, with its figures.

    Attributes
    ----------
    summary
        With the doubts about heat among its caveats.
    """

    def __init__(
        self,
        balance: HeatBalance,
        log: ModelData,
        sampler: Sampler | None,
        rng: np.random.Generator,
        notify: Progress,
    ) -> None:
        for_fit, for_table = rng.spawn(2)
        quick = balance.follows_air  # heat must not hold up the answers about ventilation
        super().__init__(
            log,
            sampler,
            for_fit,
            balance.priors,
            allow_low_frequency=True,
            quick=quick,
            notify=notify,
        )
        self._model = balance.model
        derive = partial(heat_figures, balance.model, tells_air=not balance.hides_leaks)
        self.summary = summarise(self, derive, for_table)
        table = self.summary.table
        self.summary.caveats.extend(heat_doubts(balance, table))
        if not (has_known_heat(balance) or balance.follows_air):
            # The priors of the parts narrow each other, which is no knowledge of the watts.
            table.loc[table["unit"].isin(_IN_WATTS), "informed"] = False

    def history(self) -> HeatHistory:
        """Return what happened, with some draws of the network."""
        resolved = self._model.resolved
        window = self.posterior.window
        found = Conductances.of(
            self._model, self.by_name(self.some_draws(_KEPT_DRAWS)), self.mean_inputs
        )
        centre = self.by_name(self.centre)

        def series(terms: Expression) -> Floats:
            return np.broadcast_to(evaluate(terms, centre, window.inputs), len(window.times))

        outdoor = resolved.boundary.get((AMBIENT, "temperature"))
        steps = np.where(window.restarts[1:], 0.0, np.diff(window.times))
        return HeatHistory(
            zones=found.zones,
            volumes=np.array([zone.volume for zone in resolved.building.zones.values()]),
            air_capacity=resolved.heat_capacity,
            capacities=found.capacities,
            network=found.network,
            steps=np.append(steps, 0.0),
            temperatures=self.posterior.filtered(self.centre).mean[:, : len(found.zones)].copy(),
            heating=np.column_stack([series(metered(resolved.heat[name])) for name in found.zones]),
            outdoor=series(outdoor or (Term(np.nan),)),
        )
