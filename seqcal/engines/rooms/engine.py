"""The `rooms` engine: people and air in ordinary rooms, by neural posterior estimation.

Its prior is the simulator in `population/`. A network that was trained on that simulator returns
the posterior of a log (`posterior.py`), from which joint paths are drawn (`paths.py`).
The doors between rooms are inferred first (`links.py`). Where a heat balance is described, the
temperature is evidence of people and air too (`heat_evidence.py`). The parameters of that balance
then go to the `kalman` engine in a fit, and to the `window` engine in a run.
"""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any, ClassVar

import numpy as np
from attrs import converters, evolve, field, frozen

from seqcal.building.columns import is_room_sized
from seqcal.building.heat import has_heat_balance
from seqcal.building.model import BuildingModel
from seqcal.building.network import Network
from seqcal.building.spec import AMBIENT, Building
from seqcal.core.intake import Intake
from seqcal.core.likelihoods import Likelihood, ProcessNoise
from seqcal.core.model import ForwardModel, sensors_of
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings, TooFewReadings
from seqcal.core.sampler import Sampler, as_optional_sampler, get_sampler, sampler_name
from seqcal.engines.base import PROGRESS, Engine, Job, Progress, State, method_of
from seqcal.engines.kalman.engine import KalmanMarginal, inferred_by_kalman
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.rooms.description import Description
from seqcal.engines.rooms.heat import heat_balance_after, heat_network
from seqcal.engines.rooms.hindsight import Hindsight
from seqcal.engines.rooms.history import History
from seqcal.engines.rooms.inference import Inference
from seqcal.engines.rooms.memory import Memory
from seqcal.engines.rooms.online import RoomsState, follow_window
from seqcal.engines.rooms.weights import weights_at
from seqcal.engines.window.engine import MovingWindow
from seqcal.engines.window.tracking import FORGETTING, as_forgetting
from seqcal.results.result import Method, Result, merged
from seqcal.util.text import listed

_USUAL_SAMPLERS = ("nuts", "laplace")  # which a user may name without asking for another engine
_MOST_NODES_FOR_NUTS = 3  # of heat in a run, beyond which each window would take it a minute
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


def _within(notify: Progress, start: float, end: float) -> Progress:
    return lambda stage, share: notify(stage, start + share * (end - start))


@frozen(kw_only=True)
class Rooms(Engine):
    """Infers people, air and the outdoor level in rooms that have a CO2 sensor.

    Parameters
    ----------
    sampler
        Draws the parameters of a heat balance: by default "nuts", or "laplace" for a large one.
        People and air need none.
    forgetting
        A run keeps twice this much of the readings, and looks back on a week at most.
    weights
        A file that `seqcal train` wrote, in place of the network that comes with seqcal.
    """

    purpose: ClassVar[str] = "These are ordinary rooms with CO2 sensors."
    takes: ClassVar[frozenset[str]] = frozenset({"counts", "start"})
    likelihoods: ClassVar[tuple[type[Likelihood], ...]] = (ProcessNoise,)

    sampler: Sampler | None = field(default=None, converter=as_optional_sampler)
    priors: Mapping[str, Prior] = field(factory=dict)
    forgetting: timedelta = field(default=FORGETTING, converter=as_forgetting)
    weights: str | None = field(default=None, converter=converters.optional(str))

    def unsupported(self, model: ForwardModel) -> list[str]:
        if not isinstance(model, BuildingModel):
            return ["it is for buildings only"]
        if type(model) is not Network:
            return [f"it has its own CO2 balance, and cannot take that of {type(model).__name__}"]
        if not any(zone.columns("co2") for zone in model.building.zones.values()):
            return ["there is no CO2 sensor"]
        if not is_room_sized(model.building):
            return ["it knows only rooms, and this is a scale model"]
        if self.sampler is not None and self.sampler.sequential:
            return [f"{sampler_name(self.sampler)} is a filter of the window engine's model"]
        priors = {
            each.name: self.priors.get(each.name, each.prior)
            for each in model.parameters
            if each.directed
        }
        if turning := [
            name for name, prior in priors.items() if prior.summary_statistics.lower < 0
        ]:
            return [f"it must know which way the air goes, and {listed(turning, 3)} may turn round"]
        return []

    def unsupported_in(self, job: Job, model: ForwardModel) -> list[str]:
        if reasons := self.unsupported(model):
            return reasons
        network = self._network(model)
        # A net flow carries the CO2 of a zone without a sensor on, which only a filter can follow.
        zones = network.building.zones
        ends = {end for opening in network.building.openings for end in opening.between}
        unsensed = [
            name for name, zone in zones.items() if name in ends and not zone.columns("co2")
        ]
        if job == "run" and unsensed:
            reasons.append(f"{listed(unsensed, 3)} has no CO2 sensor")
        if job == "fit" and self.forgetting != FORGETTING:
            reasons.append("it fits a whole log, so `forgetting` has no effect")
        if self.priors and not reasons and (unused := self._unused_priors(job, network)):
            reasons.append(f"it does not infer {listed(sorted(unused))}")
        return reasons

    def _unused_priors(self, job: Job, network: Network) -> set[str]:
        air = ParameterSpace(Network(network.building, quantities=["co2"]), ProcessNoise())
        used = {name for name in air.index if not name.startswith(("mixing_", "process_noise_"))}
        return self.priors.keys() - used - self._heat_priors(job, network).keys()

    def left_out(self, job: Job, model: ForwardModel) -> list[str]:
        network = self._network(model)
        has_heat = has_heat_balance(network.resolved)
        quantities = {"co2"} if has_heat else set(network.resolved.quantities)
        zones = network.building.zones.items()
        found = [
            f"the `initial` of {name}" for name, zone in zones if zone.initial.keys() & quantities
        ]
        found += [
            each for room in self._description(network).rooms.values() for each in room.left_out()
        ]
        if (idle := self._idle_sampler(network)) and idle not in map(get_sampler, _USUAL_SAMPLERS):
            found.append(f"the sampler {sampler_name(idle)}")
        return list(dict.fromkeys(found))

    def notes(self, job: Job, model: ForwardModel) -> Iterator[str]:
        idle = self._idle_sampler(self._network(model))
        if idle is not None and idle in map(get_sampler, _USUAL_SAMPLERS):
            yield (
                f"Ordinary rooms need no sampler, so {sampler_name(idle)} did not run. "
                "The window engine would use it."
            )

    def _idle_sampler(self, network: Network) -> Sampler | None:
        """Return the sampler that was named, if there is no heat balance for it to draw."""
        return None if has_heat_balance(network.resolved) else self.sampler

    def _description(self, network: Network) -> Description:
        return Description(network.resolved, self.priors)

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

    def _air_method(self, network: Network) -> Method:
        outputs = [output for output in network.outputs if output.quantity == "co2"]
        return method_of(self, outputs, None, exact=False, posterior="neural")

    def hindsight(
        self, network: Network, readings: Readings, rng: np.random.Generator, notify: Progress
    ) -> Hindsight:
        """Infer the people and the air of a whole log."""
        inference = Inference(weights_at(self.weights), int(rng.integers(2**31)))
        return Hindsight(self._description(network), readings, inference, notify)

    def fit(self, model: ForwardModel, readings: Readings, rng: np.random.Generator) -> Result:
        network = self._network(model)
        has_heat = has_heat_balance(network.resolved)
        notify = PROGRESS.get()
        air_share = 0.1 if has_heat else 1.0
        air = self.hindsight(network, readings, rng, _within(notify, 0, air_share))
        result = air.result()
        history = History.of(readings).trimmed(FORGETTING).state()
        result = evolve(
            result,
            methods=[self._air_method(network)],
            arrays={**result.arrays, "history": history},
        )
        if not has_heat:
            return result
        heat = KalmanMarginal(sampler=self.sampler, priors=self._heat_priors("fit", network))
        balance = heat_balance_after(network.building, air)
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
        is_small = len(network.resolved.nodes) <= _MOST_NODES_FOR_NUTS
        return MovingWindow(
            sampler=self.sampler or ("nuts" if is_small else "laplace"),
            likelihood=ProcessNoise(),
            priors=self._heat_priors("run", network),
            forgetting=self.forgetting,
        )

    def methods(self, model: ForwardModel) -> list[Method]:
        network = self._network(model)
        methods = [self._air_method(network)]
        if has_heat_balance(network.resolved):
            of_heat = self._heat_engine(network).methods(heat_network(network.resolved))
            return methods + [evolve(method, why=_FOR_HEAT) for method in of_heat]
        if thermometers := [each for each in sensors_of(network) if each.quantity != "co2"]:
            local_level = method_of(self, thermometers, None, exact=False, likelihood="local level")
            methods.append(evolve(local_level, why=_FOR_THERMOMETERS))
        return methods

    def init(self, model: ForwardModel, previous: Result | None) -> RoomsState:
        network = self._network(model)
        heat = self._heat_engine(network) if has_heat_balance(network.resolved) else None
        return RoomsState(
            model=network,
            description=self._description(network),
            weights=weights_at(self.weights),
            forgetting=self.forgetting,
            memory=Memory(History.blank(Intake(network).columns)),
            previous=previous,
            scales=previous.about["scales"] if previous else {},
            heat_engine=heat,
            heat=heat.init(heat_network(network.resolved), None) if heat else None,
        )

    def update(
        self, state: State, readings: Readings, rng: np.random.Generator
    ) -> tuple[RoomsState, Result]:
        assert isinstance(state, RoomsState)
        return follow_window(state, readings, rng)
