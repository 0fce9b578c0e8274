"""The one result: what an engine returns, what a folder stores, and what every answer reads."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
from attrs import asdict, evolve, field, frozen
from numpy.typing import ArrayLike

from seqcal.building.rooms import RoomPaths
from seqcal.core.diagnostic import Diagnostic
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.results.changes import merge_changes
from seqcal.results.summaries import JointDraws
from seqcal.results.tables import Tables, empty_table, joined
from seqcal.util.arrays import Columns, Floats, as_tuple
from seqcal.util.errors import unknown
from seqcal.util.times import Clock

TEMPERATURES = "temperatures"  # among the arrays: each place, with its times and values
PATHS = "paths"  # the entry of a result's arrays that holds each room's joint draws


@frozen(kw_only=True)
class Method:
    """How one part of a model was estimated.

    Attributes
    ----------
    zones, quantities
        The part.
    engine, why
        The engine's name, and the reason for which it ran.
    sampler
        The name of the sampler that drew the parameters, if one did.
    exact
        Whether the draws tend to the true posterior as the effort grows.
    details
        What else defines the method, such as its likelihood and its tracking.
    """

    zones: tuple[str, ...] = field(converter=as_tuple)
    quantities: tuple[str, ...] = field(converter=as_tuple)
    engine: str
    why: str = ""
    sampler: str | None = None
    exact: bool = False
    details: Mapping[str, str] = field(factory=dict)


@frozen(eq=False, repr=False, slots=False)
class Result:
    """What was found in a whole log, in one window, or in all the windows of a run.

    An engine of your own makes one with `from_draws`. A table that does not apply has no rows.

    Attributes
    ----------
    tables
        The tables by name.
    diagnostics
        What to distrust.
    methods
        How each part of the model was estimated.
    about
        The contents of run.json: name, versions, settings, notes, and whether it is simulated.
    chains, statistics, arrays
        The draws of each stage, which has its own chains; figures of the sampler and of the
        residuals; and whatever else a later job needs. These three are internal.
    """

    tables: Tables
    diagnostics: Sequence[Diagnostic] = field(default=(), kw_only=True)
    methods: Sequence[Method] = field(default=(), kw_only=True)
    about: Mapping[str, Any] = field(factory=dict, kw_only=True)
    chains: Sequence[Mapping[str, Floats]] = field(default=(), kw_only=True)
    statistics: Mapping[str, float] = field(factory=dict, kw_only=True)
    arrays: Mapping[str, Any] = field(factory=dict, kw_only=True)

    @staticmethod
    def from_draws(
        model: ForwardModel,
        readings: Readings,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        priors: Mapping[str, Prior] | None = None,
        paths: Mapping[str, ArrayLike] | None = None,
        forecasts: Mapping[str, ArrayLike] | None = None,
        diagnostics: Sequence[Diagnostic] = (),
    ) -> "Result":
        """Make every table from joint, independent draws, of which each array has equally many.

        Parameters
        ----------
        model, readings
            As the engine was given them.
        parameters, priors
            The (draws,) of each parameter, and the priors that were used, by name.
        paths
            The (rows, draws) at `readings.times` of any of "occupancy[ZONE]",
            "air_changes[ZONE]" (outdoor air, an hour), "outdoor_co2[ZONE]", and the outputs, such
            as "co2[ZONE]". What is left out, or NaN, is reported as not known.
        forecasts
            The (rows, draws) of any outputs at `readings.future.times`.
        """
        drawn = JointDraws(model, readings, parameters or {}, paths or {}, forecasts or {})
        return Result(
            Tables(drawn.tables(priors or {}), readings.clock),
            diagnostics=diagnostics,
            chains=[{name: draws[None] for name, draws in drawn.parameters.items()}],
        )

    @classmethod
    def of(cls, result: "Result") -> Self:
        """Return another result's contents in this class."""
        return cls(**asdict(result, recurse=False))

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[name] if name in self.tables else empty_table(name, self.clock)

    def with_tables(self, **tables: Columns | pd.DataFrame) -> Self:
        """Add or replace some tables."""
        return evolve(self, tables=Tables({**self.tables.given, **tables}, self.clock))

    @property
    def clock(self) -> Clock:
        return self.tables.clock

    @property
    def has_windows(self) -> bool:
        """Whether it is that of a run, or of one of its windows, and not of a fit."""
        return "windows" in self.tables

    @property
    def draws(self) -> dict[str, Floats]:
        """The (chains, draws) of each parameter. A run keeps none, but its windows have them."""
        return dict(ChainMap(*map(dict, self.chains)))

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter with its 95% interval and that of its prior; in a run, at its end."""
        if not self.has_windows:
            return self.table("parameters")
        latest = self.estimates[self.estimates["window"] == self.estimates["window"].max()]
        return pd.DataFrame(latest).drop(columns=["window", "start", "end"]).reset_index(drop=True)

    @property
    def tracks(self) -> pd.DataFrame:
        """Each room's occupancy and air changes at each reading. What is not known is NaN."""
        return self.table("tracks")

    @property
    def door_flows(self) -> pd.DataFrame:
        """At each reading: the chance that each inferred door was open, and its flow in m³/s."""
        return self.table("door_flows")

    @property
    def paths(self) -> dict[str, RoomPaths]:
        """Joint draws of each room's people, air and CO2 over time, after a fit by `rooms`."""
        return {zone: RoomPaths(*series) for zone, *series in self.arrays.get(PATHS, ())}

    @property
    def forecasts(self) -> pd.DataFrame:
        """Each state after the readings that were fitted, with its bands."""
        return self.table("forecasts")

    @property
    def residuals(self) -> pd.DataFrame:
        """Under the `kalman` engine: each reading that was fitted, and what was expected of it."""
        return self.table("residuals")

    @property
    def estimates(self) -> pd.DataFrame:
        """Each parameter in each window."""
        return self.table("estimates")

    @property
    def reconstructions(self) -> pd.DataFrame:
        """Each state inside each window, beside what was observed."""
        return self.table("reconstructions")

    @property
    def rooms(self) -> pd.DataFrame:
        """Each room's occupancy and fresh air at each window's end."""
        return self.table("rooms")

    @property
    def windows(self) -> pd.DataFrame:
        """Each window's verdicts, cost and errors."""
        return self.table("windows")

    @property
    def window_changes(self) -> pd.DataFrame:
        """The jumps as each window saw them."""
        return self.table("changes")

    @cached_property
    def changes(self) -> pd.DataFrame:
        """The jumps that more likely happened than not: time, zone, size and probability."""
        return merge_changes(self.window_changes, self.windows)

    def track(self, parameter: str) -> pd.DataFrame:
        """Return one parameter's estimates, indexed by the end of each window."""
        rows = self.estimates[self.estimates["parameter"] == parameter]
        if rows.empty:
            raise unknown("parameter", parameter, self.estimates["parameter"].unique())
        return rows.set_index("end")


_WORST: dict[str, Callable[[list[float]], Any]] = {
    "whiteness": min,
    "min_tail_ess": min,
    "acceptance": np.mean,
    "divergences": sum,
    "seconds": sum,
}


def merged(results: Sequence[Result]) -> Result:
    """Join the results of some parts or stages. Where two say one thing, the first has the say."""
    if len(results) == 1:
        return results[0]
    tables: dict[str, Columns | pd.DataFrame] = {}
    for name in dict.fromkeys(chain(*(result.tables for result in results))):
        having = [result.tables for result in results if name in result.tables]
        tables[name] = (
            joined([each.columns(name) for each in having]) if having[1:] else having[0].given[name]
        )
    figures: dict[str, list[float]] = {}
    for name, value in chain(*(result.statistics.items() for result in results)):
        if not np.isnan(value):
            figures.setdefault(name, []).append(value)
    return Result(
        Tables(tables, results[0].clock),
        diagnostics=list(dict.fromkeys(chain(*(result.diagnostics for result in results)))),
        methods=[method for result in results for method in result.methods],
        about=dict(ChainMap(*(dict(result.about) for result in results))),
        chains=[stage for result in results for stage in result.chains],
        statistics={name: float(_WORST.get(name, max)(each)) for name, each in figures.items()},
        arrays=dict(ChainMap(*(dict(result.arrays) for result in results))),
    )
