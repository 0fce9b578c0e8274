"""Draw joint paths of people, air and outdoor level from the network's posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqcal.engines.rooms.copula import Scores
from seqcal.engines.rooms.network import Array, sigmoid
from seqcal.engines.rooms.observations import MOST_OVER_SEATS, ROW, Observations
from seqcal.engines.rooms.posterior import LEAST_DOOR, RoomValues, RowPosterior, either
from seqcal.engines.rooms.rates import RATES
from seqcal.engines.rooms.smoothing import Balance, Leeway, smoothed
from seqcal.util.arrays import Bools, Singles, as_singles

_LEAST_SPACE = 1.5  # m³ a person
_FEWEST = 0.5  # people, when anyone is there
_STAYING = np.sqrt(as_singles([[0.1], [0.35], [0.5], [0.05]]))  # the loadings of presence
_SURE = 0.9
_RELEASE = 1e5  # ppm an hour, which frees a row from the balance

K = dict(src=1.0, air=1.0, ex=1.0, people=1.0, level=1.0)


class Paths(NamedTuple):
    """Joint draws. Each array is (draws, rows), unless it says otherwise.

    Attributes
    ----------
    people, air, door
        Means over each row: the head count, and the air changes an hour from outside and from
        the neighbour.
    outdoor, excess
        At each row's start: what the sensor would read in outdoor air, and the CO2 above that.
    released : (rows,)
        Where CO2 probably came from another source.
    """

    people: Singles
    air: Singles
    door: Singles
    outdoor: Singles
    excess: Singles
    released: Bools


class Bounds(NamedTuple):
    """What is stated exactly. Flows are air changes an hour, and None where they are inferred."""

    least_air: Array = 0.0
    air: Array | None = None
    door: Array | None = None
    is_outdoor_exact: bool = False


def most_people(log: Observations) -> float:
    """Return the largest head count that a room can be given."""
    facts = log.facts
    most = MOST_OVER_SEATS * facts.seats if facts.seats_stated else facts.volume / _LEAST_SPACE
    return float(np.fmax.reduce(log.get("people"), initial=max(np.floor(most + 0.5), 1)))


def draw_paths(
    log: Observations,
    rows: RowPosterior,
    room: RoomValues,
    bounds: Bounds,
    scores: Scores,
    *,
    whole: bool,
) -> Paths:
    """Draw each row given the room's values. If the log is `whole`, those are its own means."""
    given = rows.given
    number = (log.wall // ROW).astype(np.int64)
    logged = log.logged()
    counted = log.get("people").astype(np.float32)
    is_counted = np.isfinite(counted)

    def drawn(name: str, like: str) -> Singles:
        return scores.paths(name, number, rows.loadings(like))

    outdoor = rows.outdoor(room).value(drawn("outdoor", "outdoor")) * (not bounds.is_outdoor_exact)
    door, beyond = np.zeros((1, 1), np.float32), given.neighbour
    if "neighbour" in log.series:
        door = np.exp(rows.door(room).value(drawn("door", "air"))) - np.float32(LEAST_DOOR)
        door = door.clip(0, RATES[-1].item()) if bounds.door is None else bounds.door
        # In a gap and in a forecast, the door and the air beyond it stay as they last were.
        is_known = np.isfinite(log.series["neighbour"])
        latest = np.maximum.accumulate(np.arange(len(log)) * is_known)
        door = door[..., latest] * (is_known[latest] & (is_known | ~logged))
        beyond = beyond[latest]

    air_if_empty = rows.air(room, present=False)
    if_empty = rows.implied_people(room, np.exp(air_if_empty.location), door, outdoor)
    chance = sigmoid(rows.presence_log_odds(room, if_empty, outdoor))
    staying = scores.paths("presence", number, _STAYING)
    present = np.where(is_counted, counted > 0, staying < ndtri(chance))
    of_air = either(present, rows.air(room, present=True), air_if_empty)
    air = np.exp(of_air.value(drawn("air", "air"))).clip(0, 2 * RATES[-1].item())
    if whole:
        used = present & logged
        used[~used.any(axis=1)] = logged
        mean = (air * used).sum(axis=1, keepdims=True) / used.sum(
            axis=1, keepdims=True, dtype=np.float32
        )
        air *= (np.exp(room.air) / mean) ** used
    air = np.maximum(air, bounds.least_air) if bounds.air is None else bounds.air + 0 * air
    implied = rows.implied_people(room, air, door, outdoor)
    of_people = rows.people(room, implied)
    most = most_people(log)
    people = np.exp(of_people.value(drawn("people", "people"))).clip(_FEWEST, most) * present
    people = np.where(is_counted, counted, people)

    # Where nobody can be, what looks like people's CO2 is another source.
    uninvited = (counted == 0) & (chance.mean(axis=0) > _SURE)
    released = ((rows.other_source_log_odds > 0) | uninvited) & logged
    each = given.person * np.exp(room.person)
    leeway = Leeway(
        source=K["src"] * each * people * (of_people.scale + 0.1),
        air=K["air"] * of_air.scale * (bounds.air is None),
        other=np.float32(_RELEASE) * released,
        excess=np.where(logged, K["ex"] * rows.level.scale, np.inf),
    )
    level = rows.level.value(K["level"] * drawn("level", "people"))
    balance = Balance(each * people, air, door, door * beyond)
    balance, excess = smoothed(balance, level - outdoor, leeway)
    adjusted = (people + K["people"] * (balance.source / each - people)).clip(
        _FEWEST, most
    ) * present
    people = np.where(is_counted, counted, adjusted)
    outdoor += log.series["outdoor"].astype(np.float32)
    return Paths(people, balance.air, door + 0 * air, outdoor, excess, released)
