"""The `switching` engine: a switching Kalman filter of each room's CO2, and its smoother.

People and regimes of ventilation are a hidden Markov chain, which an interacting multiple model
filter sums out. A heat balance that the building describes is then given the people and the air,
and goes to the `kalman` engine in a fit, and to the `window` engine in a run.
"""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any, ClassVar, Self

import numpy as np
from attrs import evolve, field, frozen, validators

from seqcal.building.columns import is_room_sized
from seqcal.building.heat import has_heat_balance
from seqcal.building.model import BuildingModel
from seqcal.building.network import Network
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT, Building, Shared
from seqcal.core.intake import Intake
from seqcal.core.likelihoods import Likelihood, ProcessNoise
from seqcal.core.model import ForwardModel, Output, sensors_of
from seqcal.core.priors import Anchored, LogNormal, Normal, Prior, Uniform
from seqcal.core.readings import Readings, TooFewReadings
from seqcal.core.sampler import Sampler, as_optional_sampler, get_sampler, sampler_name
from seqcal.core.series import thinned_times
from seqcal.engines.base import PROGRESS, Engine, Job, Progress, State, method_of
from seqcal.engines.kalman.engine import KalmanMarginal, inferred_by_kalman
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.switching.forecast import forecast_after_fit
from seqcal.engines.switching.heat import LaterUse, heat_balance_after, heat_network
from seqcal.engines.switching.memory import History, RoomMemory
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.online import RoomsState, filter_window
from seqcal.engines.switching.room_priors import RoomPriors
from seqcal.engines.switching.smoother import Smoother
from seqcal.engines.switching.tabulation import Tabulation
from seqcal.engines.switching.tuning import Tuning
from seqcal.engines.window.engine import MovingWindow
from seqcal.engines.window.tracking import FORGETTING, as_forgetting
from seqcal.results.result import Method, Result, merged
from seqcal.results.summaries import side_by_side, state_columns
from seqcal.util.arrays import Columns
from seqcal.util.text import listed

_MOST_FORECAST_ROWS = 5000
_DEFAULT_OF_RUN = "nuts"  # the sampler, which a user may name without asking for another engine
_BUILT_IN_PRIORS = (Normal, LogNormal, Uniform, Anchored)
_FOR_HEAT = "It takes the heat balance, given the people and the air that the CO2 showed."
_FOR_THERMOMETERS = "No heat balance is described, so each thermometer is taken as a random walk."


def _with_stated(building: Building, priors: Mapping[str, Prior]) -> Building:
    """Write into a building the priors that shape this engine's model, as a file could have."""
    zones = {}
    for name, zone in building.zones.items():
        for key in ("noise", "offset", "initial"):
            stated = {q: priors[n] for q in zone.sensors if (n := f"{key}_{q}[{name}]") in priors}
            changes: dict[str, Any] = {key: {**getattr(zone, key), **stated}}
            zone = evolve(zone, **changes)
        zones[name] = evolve(zone, occupancy=priors.get(f"occupancy[{name}]", zone.occupancy))
    outdoor = priors.get(f"co2[{AMBIENT}]", building.ambient.co2)
    return evolve(building, zones=zones, ambient=evolve(building.ambient, co2=outdoor))


def _not_ordinary(building: Building, resolved: ResolvedBuilding) -> Iterator[str]:
    """Give the reasons for which the filter cannot follow some rooms forward in time."""
    zones = building.zones.items()
    if unsensed := [name for name, zone in zones if not zone.columns("co2")]:
        yield f"{listed(unsensed, 3)} has no CO2 sensor"
    if described := [name for name, zone in zones if isinstance(zone.occupancy, Prior | Shared)]:
        yield f"it counts whole people, and the `occupancy` of {listed(described, 3)} has a prior"
    if directed := [parameter.name for parameter in resolved.parameters if parameter.directed]:
        yield f"it holds a net flow constant, and {listed(directed, 3)} may turn round"
    if not is_room_sized(building):
        yield "its defaults are for rooms, and this is a scale model"


def _within(notify: Progress, start: float, end: float) -> Progress:
    return lambda stage, share: notify(stage, start + share * (end - start))


@frozen(kw_only=True)
class Switching(Engine):
    """Infers whole people and a few regimes of ventilation in rooms that have a CO2 sensor.

    Parameters
    ----------
    sampler
        Draws the static parameters, by default "laplace". One that is named also draws those of
        heat, which otherwise get the default of their engine. A run refits the air many times, so
        there an exact sampler, which would take hours, draws those of heat alone.
    forgetting
        A run keeps twice this much of the readings.
    """

    purpose: ClassVar[str] = "These are ordinary rooms with CO2 sensors."
    takes: ClassVar[frozenset[str]] = frozenset({"counts", "start"})
    likelihoods: ClassVar[tuple[type[Likelihood], ...]] = (ProcessNoise,)

    sampler: Sampler | None = field(default=None, converter=as_optional_sampler)
    priors: Mapping[str, Prior] = field(factory=dict)
    forgetting: timedelta = field(default=FORGETTING, converter=as_forgetting)
    _tuning: Tuning = field(factory=Tuning, validator=validators.instance_of(Tuning), repr=False)

    def unsupported(self, model: ForwardModel) -> list[str]:
        if not isinstance(model, BuildingModel):
            return ["it is for buildings only"]
        if type(model) is not Network:
            return [f"it has its own CO2 balance, and cannot take that of {type(model).__name__}"]
        if not any(zone.columns("co2") for zone in model.building.zones.values()):
            return ["there is no CO2 sensor"]
        if self.sampler is not None and self.sampler.sequential:
            return [f"{sampler_name(self.sampler)} is a filter of the window engine's model"]
        return []

    def unsupported_in(self, job: Job, model: ForwardModel) -> list[str]:
        if reasons := self.unsupported(model):
            return reasons
        network = self._network(model)
        if job == "run":
            reasons += _not_ordinary(network.building, network.resolved)
        elif self.forgetting != FORGETTING:
            reasons.append("it fits a whole log, so `forgetting` has no effect")
        if self.priors and not reasons and (unused := self._unused_priors(job, network)):
            reasons.append(f"it does not infer {listed(sorted(unused))}")
        return reasons

    def _unused_priors(self, job: Job, network: Network) -> set[str]:
        air = ParameterSpace(Network(network.building, quantities=["co2"]), ProcessNoise())
        used = {name for name in air.index if not name.startswith("mixing_")}
        return self.priors.keys() - used - self._heat_priors(job, network).keys()

    def left_out(self, job: Job, model: ForwardModel) -> list[str]:
        network = self._network(model)
        has_heat = has_heat_balance(network.resolved)
        quantities = {"co2"} if has_heat else set(network.resolved.quantities)
        zones = network.building.zones.items()
        found = [
            f"the `initial` of {name}" for name, zone in zones if zone.initial.keys() & quantities
        ]
        air = RoomPriors(network.building, self._tuning, self.priors).parameters
        priors = {name: parameter.prior for name, parameter in air.items()}
        priors |= {
            f"noise_co2[{name}]": p
            for name, zone in zones
            if isinstance(p := zone.noise.get("co2"), Prior)
        }
        # Its Gaussian approximation is made in a prior's quantiles, which suits simple shapes only.
        own = [name for name, prior in priors.items() if type(prior) not in _BUILT_IN_PRIORS]
        found += [f"the shape of the prior of {name}" for name in own]
        if (idle := self._idle_sampler(job, network)) and idle != get_sampler(_DEFAULT_OF_RUN):
            found.append(f"the sampler {sampler_name(idle)}")
        return found

    def notes(self, job: Job, model: ForwardModel) -> Iterator[str]:
        if self._idle_sampler(job, self._network(model)) == get_sampler(_DEFAULT_OF_RUN):
            yield (
                f"Ordinary rooms are refitted with laplace, as {_DEFAULT_OF_RUN} would take hours. "
                "The window engine would use it."
            )

    def _idle_sampler(self, job: Job, network: Network) -> Sampler | None:
        """Return the sampler that was named, if it would draw neither the air nor the heat."""
        is_used = self.sampler is self._air_sampler(job) or has_heat_balance(network.resolved)
        return None if is_used else self.sampler

    def with_defaults(self, model: ForwardModel) -> Self:
        has_heat = isinstance(model, Network) and has_heat_balance(model.resolved)
        return self if has_heat else evolve(self, sampler=self._air_sampler("fit"))

    def _air_sampler(self, job: Job) -> Sampler:
        if self.sampler is None or (job == "run" and self.sampler.exact):
            return get_sampler("laplace")
        return self.sampler

    def _network(self, model: ForwardModel) -> Network:
        assert isinstance(model, Network)
        if not self.priors:
            return model
        return evolve(model, building=_with_stated(model.building, self.priors))

    def _heat_priors(self, job: Job, network: Network) -> dict[str, Prior]:
        if not (self.priors and has_heat_balance(network.resolved)):
            return {}
        if job == "fit":
            names = inferred_by_kalman(network)
        else:
            names = set(ParameterSpace(heat_network(network.resolved), ProcessNoise()).index)
        return {name: prior for name, prior in self.priors.items() if name in names}

    def _air_method(self, job: Job, network: Network) -> Method:
        outputs = [output for output in network.outputs if output.quantity == "co2"]
        likelihood = "Student-t, with process noise"
        return method_of(self, outputs, self._air_sampler(job), exact=False, likelihood=likelihood)

    def smoother(
        self, building: Building, readings: Readings, rng: np.random.Generator, notify: Progress
    ) -> Smoother:
        """Infer the people and the air of a whole log."""
        rooms = SwitchingModel(building, readings, self._tuning, self.priors)
        return Smoother(rooms, self._air_sampler("fit"), rng, notify)

    def fit(self, model: ForwardModel, readings: Readings, rng: np.random.Generator) -> Result:
        network = self._network(model)
        has_heat = has_heat_balance(network.resolved)
        notify = PROGRESS.get()
        air_share = 0.5 if has_heat else 1.0
        air = self.smoother(network.building, readings, rng, _within(notify, 0, air_share))
        forecasts, later = _forecasts(air, readings, rng.spawn(1)[0])
        result = evolve(
            air.result().with_tables(forecasts=forecasts),
            methods=[self._air_method("fit", network)],
            arrays={"history": History.of(readings).trimmed(FORGETTING).state()},
        )
        if not has_heat:
            return result
        heat = KalmanMarginal(sampler=self.sampler, priors=self._heat_priors("fit", network))
        balance = heat_balance_after(network.building, air, later)
        try:
            of_heat = heat.fit_heat(
                balance, readings, rng.spawn(1)[0], _within(notify, air_share, 1)
            )
        except TooFewReadings as error:
            notes = [*result.about["notes"], f"Heat was not fitted: {error}."]
            return evolve(result, about={**result.about, "notes": notes})
        methods = [evolve(method, why=_FOR_HEAT) for method in of_heat.methods]
        both = merged([result, evolve(of_heat, methods=methods)])
        # A flow is listed as the CO2 showed it, which was only a prior for the heat.
        parameters = both.parameters.drop_duplicates("parameter", ignore_index=True)
        notes = [*result.about["notes"], *of_heat.about["notes"]]
        return evolve(both.with_tables(parameters=parameters), about={**both.about, "notes": notes})

    def _heat_engine(self, network: Network) -> MovingWindow:
        return MovingWindow(
            sampler=self.sampler or _DEFAULT_OF_RUN,
            likelihood=ProcessNoise(),
            priors=self._heat_priors("run", network),
            forgetting=self.forgetting,
        )

    def methods(self, model: ForwardModel) -> list[Method]:
        network = self._network(model)
        methods = [self._air_method("run", network)]
        if has_heat_balance(network.resolved):
            of_heat = self._heat_engine(network).methods(heat_network(network.resolved))
            return methods + [evolve(method, why=_FOR_HEAT) for method in of_heat]
        if thermometers := [each for each in sensors_of(network) if each.quantity != "co2"]:
            local_level = method_of(self, thermometers, None, exact=False, likelihood="local level")
            methods.append(evolve(local_level, why=_FOR_THERMOMETERS))
        return methods

    def init(self, model: ForwardModel, previous: Result | None) -> RoomsState:
        network = self._network(model)
        building = network.building
        columns = Intake(network).columns
        heat = self._heat_engine(network) if has_heat_balance(network.resolved) else None
        return RoomsState(
            model=network,
            tabulation=Tabulation(network, RoomPriors(building, self._tuning, self.priors)),
            memory=RoomMemory(
                building,
                columns,
                self.forgetting,
                self._tuning,
                self.priors,
                self._air_sampler("run"),
            ),
            previous=previous,
            scales=previous.about["scales"] if previous else {},
            heat_engine=heat,
            heat=heat.init(heat_network(network.resolved), None) if heat else None,
        )

    def update(
        self, state: State, readings: Readings, rng: np.random.Generator
    ) -> tuple[RoomsState, Result]:
        assert isinstance(state, RoomsState)
        return filter_window(state, readings, rng)


def _forecasts(
    air: Smoother, readings: Readings, rng: np.random.Generator
) -> tuple[Columns, LaterUse]:
    """Return the rooms' forecasts after a fit, and the use that is expected of each."""
    if readings.future is None:
        return {}, {}
    times = thinned_times(readings.future.times, _MOST_FORECAST_ROWS)
    found = {m.name: forecast_after_fit(air, m, readings, times, rng) for m in air.best.models}
    bands = side_by_side([each.bands for each in found.values()])
    columns = state_columns([Output(name, "co2") for name in found], times, bands)
    return columns, {name: (times, each.use) for name, each in found.items()}
