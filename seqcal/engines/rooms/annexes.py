"""Share out a space between its zone with a sensor, the host, and the annexes that have none.

An annex swaps air with the host fast enough to be seen there, as the two nodes of one room do. Of
its people's CO2, the share q / (q + Q) reaches the sensor, where q is that exchange and Q is its
own outdoor air. So the space was inferred as one room, to which each annex added that share of its
volume, its people and its outdoor air. The readings do not tell in which part the people sat.
"""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.engines.rooms.copula import DRAWS, Scores
from seqcal.engines.rooms.description import Inflow, Room
from seqcal.engines.rooms.inference import Inferred
from seqcal.engines.rooms.observations import ROW_HOURS
from seqcal.util.arrays import Singles, as_singles

_USUAL_SPACE = 10.0  # m³ a seat
_LEAST_AIR = 1e-3  # m³/h


class _Part(NamedTuple):
    """One zone's draws. Flows are m³/h, and `door_gain` is in m³ ppm an hour."""

    people: Singles
    air: Singles
    door: Singles
    door_gain: Singles
    excess: Singles


def _prior_flow(room: Room, ways: list[Inflow], scores: Scores) -> Singles:
    """Draw (DRAWS, 1) m³/h through those of some ways that are not measured."""
    ways = [way for way in ways if not way.is_measured]
    priors = room.description.priors
    names = {name for way in ways for name in way.parameters}
    values = {name: priors[name].quantile(scores.shares(name)) for name in names}
    return as_singles(room.volume * room.air_changes(ways, values, {}) + np.zeros(DRAWS))[:, None]


def _seating(zones: list[Room], scores: Scores) -> dict[str, Singles]:
    """Draw each zone's (DRAWS, 1) share of the people, at random around its share of the seats."""
    drawn = {}
    for zone in zones:
        seats = 0 if zone.is_empty else zone.zone.seats or zone.volume / _USUAL_SPACE
        drawn[zone.name] = -seats * np.log(scores.shares(f"seating {zone.name}"))
    total = sum(drawn.values()) + 1e-30
    return {name: as_singles(each / total)[:, None] for name, each in drawn.items()}


def _as_found(zone: Room, part: _Part, whole: Inferred) -> Inferred:
    facts = whole.log.facts
    facts = facts._replace(
        volume=zone.volume,
        person=facts.person * facts.volume / zone.volume,
        seats=zone.seats,
        seats_stated=zone.zone.seats is not None,
    )
    flows = (part.air, part.door, part.door_gain)
    air, door, gain = (np.broadcast_to(each / zone.volume, part.people.shape) for each in flows)
    paths = whole.paths._replace(
        people=part.people, air=air, door=door, door_gain=gain, excess=part.excess
    )
    return whole._replace(log=evolve(whole.log, facts=facts), paths=paths)


def shared_out(space: Room, found: Inferred, scores: Scores) -> dict[str, Inferred]:
    """Return what was found of each zone of a space, by name."""
    if not space.annexes:
        return {space.name: found}
    paths = found.paths
    host, *annexes = zones = [space.description.rooms[n] for n in (space.name, *space.annexes)]
    seating = _seating(zones, scores)
    exchange = {each.name: _prior_flow(each, each.doors, scores) for each in annexes}
    prior_air = {each.name: _prior_flow(each, each.outside, scores) for each in zones}
    reaching = {name: q / (q + prior_air[name]) for name, q in exchange.items()}

    # The space's outdoor air is divided as the priors would have it.
    weights = {name: share * prior_air[name] for name, share in reaching.items()}
    weights[host.name] = prior_air[host.name] + _LEAST_AIR
    for_each_weight = paths.air * space.volume / sum(weights.values())
    host_air = as_singles(weights[host.name] * for_each_weight)

    source = paths.people * found.log.facts.person * space.volume
    source = source * np.exp(found.findings.values.person)
    rise = np.diff(paths.excess, append=paths.excess[:, -1:]) / np.float32(ROW_HOURS)
    into_host = paths.door_gain * space.volume
    parts = {}
    for annex in annexes:
        name, share, door = annex.name, reaching[annex.name], exchange[annex.name]
        air = as_singles(prior_air[name] * for_each_weight)
        passed = seating[name] * source - share * (air * paths.excess + annex.volume * rise)
        into_host = into_host + passed
        excess = np.maximum(paths.excess + passed / door, 0)
        part = _Part(paths.people * seating[name] / share, air, door, -passed, excess)
        if host.is_empty:  # so the outdoor air that comes by way of it is as good as new
            unused = host_air * door / (host_air + door)
            part = part._replace(
                air=air + unused, door=0 * door, door_gain=unused * excess - passed
            )
        parts[name] = _as_found(annex, part, found)
    door = paths.door * space.volume + sum(exchange.values())
    part = _Part(paths.people * seating[host.name], host_air, door, into_host, paths.excess)
    return {host.name: _as_found(host, part, found)} | parts
