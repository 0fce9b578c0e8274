"""Give what the switching filter found under the names that any building's results have."""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
from attrs import define, field
from scipy.special import ndtr

from seqcal.building.network import Network
from seqcal.building.quantities import evaluate
from seqcal.building.rooms import AIR, PEOPLE, RoomDraws, blank, room_figures, summarise, unread
from seqcal.building.spec import AMBIENT
from seqcal.core.intervals import ENDS, NORMAL_HALF_WIDTH
from seqcal.core.model import Output
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.switching.common_random_numbers import common_normals
from seqcal.engines.switching.paths import PATHS
from seqcal.engines.switching.refitting import Refit
from seqcal.engines.switching.room_priors import OUTDOOR_CO2
from seqcal.engines.switching.thermometer import Walk
from seqcal.engines.switching.zone_view import Expected, ZoneView
from seqcal.engines.window.predictive import Future
from seqcal.engines.window.tables import summary_columns
from seqcal.results.tables import joined
from seqcal.util.arrays import Columns, Floats
from seqcal.util.times import HOUR

Values = dict[str, Floats]


@define(eq=False)
class Findings:
    """What is known of some rooms at the time `end`.

    Attributes
    ----------
    counted
        The zones whose people the readings tell.
    initial
        The mean and the upper end of each state at the window's start, by its parameter.
    """

    views: Mapping[str, ZoneView]
    refit: Refit | None
    end: float
    counted: set[str] = field(factory=set)
    walks: dict[Output, Walk] = field(factory=dict)
    initial: dict[str, tuple[float, float]] = field(factory=dict)

    def knows(self, zone: str) -> bool:
        """Say whether a zone's sensor is working at the end."""
        return zone in self.views and bool(self.views[zone].knows(np.array([self.end]))[0])


class Tabulation:
    """Lists every parameter of a catalogue, but those that are estimated `elsewhere`.

    One that the filter has no counterpart of keeps its prior, and so shows as not informed.
    """

    def __init__(self, space: ParameterSpace, elsewhere: Collection[str]) -> None:
        self._network = cast(Network, space.model)
        self._resolved = resolved = self._network.resolved
        self._parameters = {p.name: p for p in space.parameters if p.name not in elsewhere}
        self._prior_draws = {
            name: np.zeros(PATHS)
            if space.optional[space.index[name]]
            else parameter.prior.quantile(ndtr(common_normals(name)))
            for name, parameter in self._parameters.items()
        }
        self._prior = dict(zip(space.index, space.prior_interval, strict=True))
        self._logarithmic = dict(zip(space.index, space.table.lognormal, strict=True))
        self._inlets = {
            zone: [link for link in resolved.links("co2") if resolved.inside(link.ends) == [zone]]
            for zone in resolved.building.zones
        }
        self._learned: tuple[Refit | None, Values] = (None, {})

    def _carrier(self, zone: str) -> str | None:
        """Name the exchange with the outside under which a zone's regimes are reported."""
        exchanges = [link for link in self._inlets[zone] if link in self._resolved.exchanges]
        inferred = [link for link in exchanges if link.name in self._parameters]
        return next((link.name for link in [*inferred, *exchanges]), None)

    def _slow(self, refit: Refit | None) -> Values:
        """Return draws of every parameter, as a lesson has it or else its prior."""
        if refit is not None and refit is not self._learned[0]:
            rooms = refit.rooms
            # These only place a room's levels. The readings cannot tell what a person gives off.
            placing = {p.name for zone in refit.shapes if (p := rooms.own_person(zone))}
            parameters = [rooms.parameters[name] for name in refit.z if name not in placing]
            self._learned = refit, {u.name: u.value(refit.z[u.name]) for u in parameters}
            for parameter in parameters:
                if parameter.name not in self._parameters or parameter.name.startswith("process_"):
                    self._prior[parameter.name] = parameter.value(
                        NORMAL_HALF_WIDTH * np.array([-1, 1])
                    )
        return self._prior_draws | self._learned[1]

    def _of_sensors(self, findings: Findings, values: Values) -> None:
        for zone, view in findings.views.items():
            model = view.paths.model
            values[f"offset_co2[{zone}]"] = view.offset * (not view.trusts_sensor)
            if view.trusts_sensor and f"co2[{AMBIENT}]" in values:
                values[f"co2[{AMBIENT}]"] = OUTDOOR_CO2 + view.offset
            values[f"mixing_co2[{zone}]"] = values[f"roughness[{zone}]"] * model.tuning.mixing
        for output, walk in findings.walks.items():
            error = np.exp(common_normals("walk") / np.sqrt(2 * walk.readings + 2))
            values[output.named("process_noise")] = walk.wander * error
            if output.named("noise") in values:
                values[output.named("noise")] = walk.noise * error
        for name, (mean, upper) in findings.initial.items():
            if np.isfinite(mean):
                values[name] = mean + (upper - mean) / NORMAL_HALF_WIDTH * common_normals("initial")

    def _flows(self, values: Values, inputs: Mapping[str, Floats], rows: int) -> Values:
        """Return the mean of each occupancy and given flow, at rows of these inputs."""
        means = {name: draws.mean() for name, draws in values.items()}
        sums = {link.name: link.amount for link in self._resolved.links("co2")}
        sums |= {f"occupancy[{zone}]": terms for zone, terms in self._resolved.occupancy.items()}
        return {
            name: evaluate(terms, means, inputs) + np.zeros(rows) for name, terms in sums.items()
        }

    def means(self, findings: Findings, times: Floats, inputs: Mapping[str, Floats]) -> Values:
        """Return the mean of each occupancy and flow at these times."""
        found = self._flows(self._slow(findings.refit), inputs, len(times))
        for zone, view in findings.views.items():
            drawn = view.paths.at(times, {name: x[:, None] for name, x in inputs.items()})
            found[f"occupancy[{zone}]"] = drawn.people.mean(axis=1)
            if carrier := self._carrier(zone):
                found[carrier] += view.airing_at(times) * view.paths.model.volume / HOUR
        return found

    def expected(
        self, findings: Findings, outlooks: Mapping[str, Expected], future: Future
    ) -> Values:
        """Return the same for a forecast's times."""
        found = self._flows(self._slow(findings.refit), future.inputs, len(future.times))
        for zone, outlook in outlooks.items():
            paths = findings.views[zone].paths
            found[f"occupancy[{zone}]"] = outlook.people * paths.people_a_level
            if carrier := self._carrier(zone):
                found[carrier] += outlook.airing * paths.model.volume / HOUR
        return found

    def _unseen_track(self, zone: str, times: Floats, inputs: Mapping[str, Floats]) -> Columns:
        """Give what is stated of a zone whose sensor says nothing."""
        terms = self._resolved.occupancy[zone]
        people = evaluate(terms, self._prior_draws, inputs) + np.zeros((len(times), PATHS))
        columns = summarise(people, people)
        blank(columns, AIR, True)
        blank(columns, PEOPLE, any(term.parameter for term in terms))
        return columns | unread(len(times))

    def _changes(self, findings: Findings, start: float) -> Columns:
        rows = []
        for zone, view in findings.views.items():
            for jump in view.jumps(start):
                name = f"occupancy[{zone}]" if jump.of_people else self._carrier(zone)
                unit = 1.0 if jump.of_people else view.paths.model.volume / HOUR
                sizes = {"before": unit * jump.before, "after": unit * jump.after}
                if name is not None:
                    rows.append(jump._asdict() | sizes | {"zone": zone, "parameter": name})
        columns = [column for column in rows[0] if column != "of_people"] if rows else []
        return {column: [row[column] for row in rows] for column in columns}

    def _estimates(self, findings: Findings, values: Values, last: Mapping[str, float]) -> Columns:
        derived = self._network.derived(values, last)
        units = {name: parameter.unit for name, parameter in self._parameters.items()}
        units |= {name: unit for name, (unit, _) in derived.items()}
        values |= {name: draws for name, (_, draws) in derived.items()}
        parameters = findings.refit.rooms.parameters if findings.refit else {}
        units |= {
            name: parameters[name].unit
            for name in values
            if name not in units and name in parameters
        }
        names = list(units)
        nothing = np.full(len(ENDS), np.nan)
        columns = summary_columns(
            names,
            list(units.values()),
            np.column_stack([values[name] for name in names]),
            np.array([self._prior.get(name, nothing) for name in names]),
            np.array([self._logarithmic.get(name, False) for name in names]),
        )
        for name, verdict in self._verdicts(findings).items():
            if name in units:
                columns["informed"][names.index(name)] = verdict
        return columns

    def _verdicts(self, findings: Findings) -> dict[str, bool]:
        """Say which counts and flows are informed, as the tracks do."""
        verdicts = {}
        for zone, links in self._inlets.items():
            verdicts[f"occupancy[{zone}]"] = zone in findings.counted
            aired = findings.knows(zone) and findings.views[zone].knows_air
            verdicts |= {t.parameter: aired for link in links for t in link.amount if t.parameter}
        return verdicts

    def tables(
        self, findings: Findings, times: Floats, inputs: Mapping[str, Floats], start: float
    ) -> tuple[dict[str, Columns], Values]:
        """Return the estimates, rooms, tracks and changes, and the (1, paths) draws by name.

        The tracks get a row at each of `times`, of which the last is the window's end.
        """
        values = self._slow(findings.refit)
        self._of_sensors(findings, values)
        last = {name: float(series[-1]) for name, series in inputs.items()}
        columns = {name: series[:, None] for name, series in inputs.items()}
        draws = self._network.room_draws(values, last)
        people, fresh = draws.people.copy(), draws.fresh.copy()
        tracks = []
        for z, zone in enumerate(self._resolved.building.zones):
            if (view := findings.views.get(zone)) is None:
                track = self._unseen_track(zone, times, columns)
            else:
                drawn = view.paths.at(times, columns)
                track = view.track(times, drawn, columns)
                if np.isfinite(track["occupancy"][-1]):
                    findings.counted.add(zone)
                people[z], fresh[z] = drawn.people[-1], drawn.air[-1]
                if f"occupancy[{zone}]" in values:
                    values[f"occupancy[{zone}]"] = people[z]
                if (carrier := self._carrier(zone)) in values and view.paths.model.airing:
                    added = (fresh[z] - draws.fresh[z]) * view.paths.model.volume / HOUR
                    values[str(carrier)] = np.maximum(values[str(carrier)] + added, 0)
            tracks.append(track | {"time": times, "zone": [zone] * len(times)})
        at_end = RoomDraws(people, fresh, fresh + draws.entering - draws.fresh)
        estimates = self._estimates(findings, values, last)
        tables = {
            "estimates": estimates,
            "rooms": room_figures(self._resolved, at_end),
            "tracks": joined(tracks),
            "changes": self._changes(findings, start),
        }
        return tables, {name: values[name][None] for name in estimates["parameter"]}
