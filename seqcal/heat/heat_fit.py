"""Fit a building's heat balance, and keep what its what-ifs need."""

from functools import partial

import numpy as np

from seqcal.building.quantities import Sum, Term, total
from seqcal.building.spec import AMBIENT
from seqcal.core.sampler import Sampler
from seqcal.greybox.linear_fit import LinearFit
from seqcal.greybox.model_log import ModelLog
from seqcal.greybox.summary import summarise
from seqcal.heat.balance import HeatBalance
from seqcal.heat.conductances import Conductances
from seqcal.heat.doubts import has_known_heat, heat_doubts
from seqcal.heat.figures import heat_figures, metered
from seqcal.heat.history import HeatHistory
from seqcal.switching.air_fit import Progress
from seqcal.util.arrays import Floats

MOST_NODES = 48  # zones and masses; the filter's work grows with their cube
_KEPT_DRAWS = 100
_IN_WATTS = ("W/K", "K/W", "J/K", "m²")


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
        log: ModelLog,
        sampler: Sampler | None,
        rng: np.random.Generator,
        notify: Progress,
    ) -> None:
        for_fit, for_table = rng.spawn(2)
        quick = balance.follows_air  # heat must not hold up the answers about ventilation
        super().__init__(
            log, sampler, for_fit, balance.priors, may_blur=True, quick=quick, notify=notify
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
        plan = self._model.plan
        window = self.posterior.window
        found = Conductances.of(
            self._model, self.by_name(self.some_draws(_KEPT_DRAWS)), self.mean_inputs
        )
        centre = self.by_name(self.centre)

        def series(terms: Sum) -> Floats:
            return np.broadcast_to(total(terms, centre, window.inputs), len(window.times))

        outdoor = plan.boundary.get((AMBIENT, "temperature"))
        steps = np.where(window.restarts[1:], 0.0, np.diff(window.times))
        return HeatHistory(
            zones=found.zones,
            volumes=np.array([zone.volume for zone in plan.building.zones.values()]),
            air_capacity=plan.heat_capacity,
            capacities=found.capacities,
            network=found.network,
            steps=np.append(steps, 0.0),
            temperatures=self.posterior.filtered(self.centre).mean[:, : len(found.zones)].copy(),
            heating=np.column_stack([series(metered(plan.heat[name])) for name in found.zones]),
            outdoor=series(outdoor or (Term(np.nan),)),
        )
