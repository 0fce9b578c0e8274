"""Give what the switching filter found under the names that any building's results have."""

from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
from attrs import define, field
from scipy.special import ndtr

from seqcal.building.network import Network
from seqcal.building.quantities import total
from seqcal.building.rooms import AIR, PEOPLE, RoomDraws, blank, room_figures, summarise, unread
from seqcal.building.spec import AMBIENT
from seqcal.core.intervals import ENDS, NORMAL_HALF_WIDTH
from seqcal.core.model import Output
from seqcal.following.chance import steady_normals
from seqcal.following.learning import Lesson
from seqcal.following.thermometer import Walk
from seqcal.following.zone_view import Expected, ZoneView
from seqcal.pipeline.predictive import Future
from seqcal.pipeline.tabulate import summary_columns
from seqcal.posterior.parameters import Catalogue
from seqcal.results.tables import joined
from seqcal.switching.rooms import OUTDOOR_CO2
from seqcal.switching.tracks import PATHS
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
    lesson: Lesson | None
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

    def __init__(self, catalogue: Catalogue, elsewhere: Collection[str]) -> None:
        self._network = cast(Network, catalogue.model)
        self._plan = plan = self._network.plan
        self._parameters = {p.name: p for p in catalogue.parameters if p.name not in elsewhere}
        self._prior_draws = {
            name: np.zeros(PATHS)
            if catalogue.optional[catalogue.index[name]]
            else parameter.prior.quantile(ndtr(steady_normals(name)))
            for name, parameter in self._parameters.items()
        }
        self._prior = dict(zip(catalogue.index, catalogue.prior_interval, strict=True))
        self._logarithmic = dict(zip(catalogue.index, catalogue.table.lognormal, strict=True))
        self._inlets = {
            zone: [link for link in plan.links("co2") if plan.inside(link.ends) == [zone]]
            for zone in plan.building.zones
        }
        self._learned: tuple[Lesson | None, Values] = (None, {})

    def _carrier(self, zone: str) -> str | None:
        """Name the exchange with the outside under which a zone's regimes are reported."""
        exchanges = [link for link in self._inlets[zone] if link in self._plan.exchanges]
        inferred = [link for link in exchanges if link.name in self._parameters]
        return next((link.name for link in [*inferred, *exchanges]), None)

    def _slow(self, lesson: Lesson | None) -> Values:
        """Return draws of every parameter, as a lesson has it or else its prior."""
        if lesson is not None and lesson is not self._learned[0]:
            posed = lesson.posed
            # These only place a room's levels. The readings cannot tell what a person gives off.
            placing = {p.name for zone in lesson.shapes if (p := posed.own_person(zone))}
            unknowns = [posed.unknowns[name] for name in lesson.z if name not in placing]
            self._learned = lesson, {u.name: u.value(lesson.z[u.name]) for u in unknowns}
            for unknown in unknowns:
                if unknown.name not in self._parameters or unknown.name.startswith("process_"):
                    self._prior[unknown.name] = unknown.value(NORMAL_HALF_WIDTH * np.array([-1, 1]))
        return self._prior_draws | self._learned[1]

    def _of_sensors(self, findings: Findings, values: Values) -> None:
        for zone, view in findings.views.items():
            model = view.paths.model
            values[f"offset_co2[{zone}]"] = view.offset * (not view.trusts_sensor)
            if view.trusts_sensor and f"co2[{AMBIENT}]" in values:
                values[f"co2[{AMBIENT}]"] = OUTDOOR_CO2 + view.offset
            values[f"mixing_co2[{zone}]"] = values[f"roughness[{zone}]"] * model.tuning.mixing
        for output, walk in findings.walks.items():
            error = np.exp(steady_normals("walk") / np.sqrt(2 * walk.readings + 2))
            values[output.named("process_noise")] = walk.wander * error
            if output.named("noise") in values:
                values[output.named("noise")] = walk.noise * error
        for name, (mean, upper) in findings.initial.items():
            if np.isfinite(mean):
                values[name] = mean + (upper - mean) / NORMAL_HALF_WIDTH * steady_normals("initial")

    def _flows(self, values: Values, inputs: Mapping[str, Floats], rows: int) -> Values:
        """Return the mean of each occupancy and given flow, at rows of these inputs."""
        means = {name: draws.mean() for name, draws in values.items()}
        sums = {link.name: link.amount for link in self._plan.links("co2")}
        sums |= {f"occupancy[{zone}]": terms for zone, terms in self._plan.occupancy.items()}
        return {name: total(terms, means, inputs) + np.zeros(rows) for name, terms in sums.items()}

    def means(self, findings: Findings, times: Floats, inputs: Mapping[str, Floats]) -> Values:
        """Return the mean of each occupancy and flow at these times."""
        found = self._flows(self._slow(findings.lesson), inputs, len(times))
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
        found = self._flows(self._slow(findings.lesson), future.inputs, len(future.times))
        for zone, outlook in outlooks.items():
            paths = findings.views[zone].paths
            found[f"occupancy[{zone}]"] = outlook.people * paths.people_a_level
            if carrier := self._carrier(zone):
                found[carrier] += outlook.airing * paths.model.volume / HOUR
        return found

    def _unseen_track(self, zone: str, times: Floats, inputs: Mapping[str, Floats]) -> Columns:
        """Give what is stated of a zone whose sensor says nothing."""
        terms = self._plan.occupancy[zone]
        people = total(terms, self._prior_draws, inputs) + np.zeros((len(times), PATHS))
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
        unknowns = findings.lesson.posed.unknowns if findings.lesson else {}
        units |= {
            name: unknowns[name].unit for name in values if name not in units and name in unknowns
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
        values = self._slow(findings.lesson)
        self._of_sensors(findings, values)
        last = {name: float(series[-1]) for name, series in inputs.items()}
        columns = {name: series[:, None] for name, series in inputs.items()}
        draws = self._network.room_draws(values, last)
        people, fresh = draws.people.copy(), draws.fresh.copy()
        tracks = []
        for z, zone in enumerate(self._plan.building.zones):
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
        rooms = RoomDraws(people, fresh, fresh + draws.entering - draws.fresh)
        estimates = self._estimates(findings, values, last)
        tables = {
            "estimates": estimates,
            "rooms": room_figures(self._plan, rooms),
            "tracks": joined(tracks),
            "changes": self._changes(findings, start),
        }
        return tables, {name: values[name][None] for name in estimates["parameter"]}
