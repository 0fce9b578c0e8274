"""Turn what the online filter found in one window into the result tables."""

from collections.abc import Mapping

import numpy as np
from attrs import define, field

from seqcal.building.defaults import OUTDOOR_CO2
from seqcal.building.network import Network
from seqcal.building.quantities import evaluate
from seqcal.building.rooms import AIR, PEOPLE, RoomDraws, blank, room_figures, summarise, unread
from seqcal.building.spec import AMBIENT
from seqcal.core.intervals import ENDS
from seqcal.core.model import Output
from seqcal.core.priors import LogNormal, Prior
from seqcal.core.readings import Readings
from seqcal.engines.switching.paths import PATHS, common_normals
from seqcal.engines.switching.refitting import Refit
from seqcal.engines.switching.room_priors import RoomPriors
from seqcal.engines.switching.thermometer import LocalLevel
from seqcal.engines.switching.zone_view import Expected, ZoneView
from seqcal.results.summaries import summary_columns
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
    """

    views: Mapping[str, ZoneView]
    refit: Refit | None
    end: float
    counted: set[str] = field(factory=set)
    walks: dict[Output, LocalLevel] = field(factory=dict)

    def knows(self, zone: str) -> bool:
        """Say whether a zone's sensor is working at the end."""
        return zone in self.views and bool(self.views[zone].knows(np.array([self.end]))[0])


class Tabulation:
    """Lists each room's people and flows, and the static parameters with the priors they had."""

    def __init__(self, network: Network, rooms: RoomPriors) -> None:
        self._network = network
        self._resolved = resolved = rooms.resolved
        # The filter needs no first state, and a room's own copy of a person only places its levels.
        zones = rooms.building.zones.items()
        copies = {f"person_co2[{name}]" for name, zone in zones if zone.activity is None}
        parameters = {
            name: parameter
            for name, parameter in rooms.parameters.items()
            if name not in copies and not name.startswith("initial_")
        }
        self._parameters = parameters
        # Until a refit has drawn a parameter, it keeps its prior.
        self._prior_draws = {name: p.value(common_normals(name)) for name, p in parameters.items()}
        self._inlets = {
            zone: [link for link in resolved.links("co2") if resolved.inside(link.ends) == [zone]]
            for zone in resolved.building.zones
        }

    def _carrier(self, zone: str) -> str | None:
        """Name the exchange with the outside under which a zone's regimes are reported."""
        exchanges = [link for link in self._inlets[zone] if link in self._resolved.exchanges]
        inferred = [link for link in exchanges if link.name in self._parameters]
        return next((link.name for link in [*inferred, *exchanges]), None)

    def _static_values(self, refit: Refit | None) -> Values:
        """Return draws of every static parameter."""
        if refit is None:
            return dict(self._prior_draws)
        rooms = refit.rooms
        # A person's CO2 only places a room's levels. The readings cannot tell it, so counts take
        # it from its prior.
        placing = {p.name for zone in refit.shapes if (p := rooms.own_person(zone))}
        drawn = {n: rooms.parameters[n].value(z) for n, z in refit.z.items() if n not in placing}
        return self._prior_draws | drawn

    def _of_sensors(self, findings: Findings, values: Values) -> None:
        for zone, view in findings.views.items():
            if f"offset_co2[{zone}]" in values:
                values[f"offset_co2[{zone}]"] = view.offset  # with the drift of the baseline
        for output, walk in findings.walks.items():
            error = np.exp(common_normals("walk") / np.sqrt(2 * walk.readings + 2))
            values[output.named("process_noise")] = walk.process_noise * error
            if isinstance(output.noise, Prior):
                values[output.named("noise")] = walk.noise * error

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
        found = self._flows(self._static_values(findings.refit), inputs, len(times))
        for zone, view in findings.views.items():
            drawn = view.paths.at(times, {name: x[:, None] for name, x in inputs.items()})
            found[f"occupancy[{zone}]"] = drawn.people.mean(axis=1)
            if carrier := self._carrier(zone):
                found[carrier] += view.airing_at(times) * view.paths.model.volume / HOUR
        return found

    def expected(
        self, findings: Findings, expected: Mapping[str, Expected], future: Readings
    ) -> Values:
        """Return the same for a forecast's times."""
        found = self._flows(self._static_values(findings.refit), future.inputs, len(future.times))
        for zone, ahead in expected.items():
            paths = findings.views[zone].paths
            found[f"occupancy[{zone}]"] = ahead.people * paths.people_a_level
            if carrier := self._carrier(zone):
                found[carrier] += ahead.airing * paths.model.volume / HOUR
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
        """Summarise the `values`, after adding to them what follows from them."""
        known = self._parameters | (findings.refit.rooms.parameters if findings.refit else {})
        units = {name: known[name].unit for name in values if name in known}
        priors = {name: known[name].prior_interval for name in units}
        for zone, view in findings.views.items():
            if (offset := f"offset_co2[{zone}]") in priors:
                priors[offset] = priors[offset] + view.drift
                if view.trusts_sensor:  # then outdoor air is whatever the sensor reads in it
                    values[f"co2[{AMBIENT}]"] = OUTDOOR_CO2 + values.pop(offset)
                    priors[f"co2[{AMBIENT}]"] = OUTDOOR_CO2 + priors[offset]
                    units[f"co2[{AMBIENT}]"] = "ppm"
        for output in findings.walks:
            units[output.named("noise")] = output.unit
            units[output.named("process_noise")] = f"{output.unit}/√h"
        for name, (unit, draws) in self._network.derived(values, last).items():
            units[name], values[name] = unit, draws
        names = list(values)
        columns = summary_columns(
            names,
            [units[name] for name in names],
            np.column_stack(list(values.values())),
            np.array([priors.get(name, ENDS * np.nan) for name in names]),
            np.array([name in known and type(known[name].prior) is LogNormal for name in names]),
        )
        for name, verdict in self._verdicts(findings).items():
            if name in values:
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
        """Return the parameters, rooms, tracks and changes, and the (1, paths) draws by name.

        The tracks get a row at each of `times`, of which the last is the window's end.
        """
        values = self._static_values(findings.refit)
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
            "parameters": estimates,
            "rooms": room_figures(self._resolved, at_end),
            "tracks": joined(tracks),
            "changes": self._changes(findings, start),
        }
        return tables, {name: values[name][None] for name in estimates["parameter"]}
