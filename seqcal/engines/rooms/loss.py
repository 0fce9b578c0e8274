"""What training minimises: minus the log density that the posterior gives to the truth."""

import jax
import jax.numpy as jnp
import numpy as np

from seqcal.engines.rooms.door_network import DoorNetwork
from seqcal.engines.rooms.doors import DoorFeatures
from seqcal.engines.rooms.examples import DoorTargets, Targets
from seqcal.engines.rooms.features import Features
from seqcal.engines.rooms.layers import Array
from seqcal.engines.rooms.network import Network
from seqcal.engines.rooms.posterior import (
    PERSISTENCE,
    RoomPosterior,
    RowPosterior,
    either,
)
from seqcal.engines.rooms.rates import LOG_RATES

# How much each part counts. The parts about a whole room have far fewer examples, and are noisier.
SHARES = {
    "air in use": 1.0,
    "guess": 0.1,
    "hourly air": 0.5,
    "least air": 0.15,
    "background": 0.05,
    "full signal": 0.1,
    "person": 0.3,
    "broken": 0.3,
    "air": 0.7,
    "outdoor": 0.3,
    "level": 0.15,
    "presence": 3.0,
    "people": 1.0,
    "other source": 5.0,
    "copula": 0.05,
    "door open": 2.0,
    "door flow": 0.8,
    "usual flow": 0.4,
    "air beside": 0.4,
    "anyone beside": 1.0,
}
_EARLIER_ROUNDS = 0.2  # how much each counts, beside the last
_LAGS = (1, 5, 24, 140)  # rows between the pairs from which the copula is learned


def _of_grid(log_probabilities: Array, value: Array) -> Array:
    """Each rate's probability is spread as a triangle that reaches to the rates beside it."""
    nearness = jnp.maximum(1 - jnp.abs(LOG_RATES - value) / (LOG_RATES[1] - LOG_RATES[0]), 0)
    return -jnp.log((nearness * jnp.exp(log_probabilities)).sum(axis=-1, keepdims=True) + 1e-7)


def _of_event(log_odds: Array, happened: Array) -> Array:
    return jnp.logaddexp(log_odds, 0) - happened * log_odds


def _of_copula(scores: Array, loadings: Array, weight: Array) -> Array:
    """A pairwise likelihood (Varin, Reid and Firth, 2011) of the rows' normal scores."""
    scores = jnp.clip(jax.lax.stop_gradient(scores), -3.5, 3.5)
    total = 0.0
    for lag in _LAGS:
        kept = np.exp(-lag / np.array(PERSISTENCE, np.float32))[:, None, None]
        correlation = 0.98 * (kept * loadings[..., lag:] * loadings[..., :-lag]).sum(axis=0)
        first, second = scores[:, :-lag], scores[:, lag:]
        left = 1 - correlation**2
        squares = (first**2 + second**2 - 2 * correlation * first * second) / left
        losses = (squares - first**2 - second**2 + jnp.log(left)) / 2
        total += (jnp.minimum(weight[:, lag:], weight[:, :-lag]) * losses).mean()
    return total


def _of_normal(mean: Array, sd: Array, value: Array) -> Array:
    """As in `posterior.py`, the density falls slowly beyond a few sd."""
    return jnp.log(sd) + 16 * jnp.log1p(((value - mean) / sd) ** 2 / 32)


def door_losses(network: DoorNetwork, given: DoorFeatures, truth: DoorTargets) -> dict[str, Array]:
    """Return each part of the loss, for some doors. Rows count more where CO2 is at stake."""
    level = given.level[given.ends]
    weight = truth.weight * (0.3 + 2 * jnp.tanh(jnp.abs(level[0] - level[1]) / 200))
    shows_air = truth.weight * (0.2 + 2 * jnp.tanh(jnp.abs(level) / 200))
    states = jnp.stack([1 - truth.is_open, truth.is_open])
    is_working = truth.weight.max(axis=-1, keepdims=True) > 0
    totals: dict[str, Array] = {}
    rounds = network(given)
    for found in rounds:
        doors = found.doors
        parts = {
            "door open": weight * _of_event(doors.log_odds, truth.is_open),
            "door flow": 2 * weight * states * _of_normal(doors.means, doors.sds, truth.flow),
            "usual flow": is_working * _of_normal(doors.usual_means, doors.usual_sds, truth.usual),
            "air beside": shows_air * jnp.sqrt((found.air - truth.air) ** 2 + 0.01),
            "anyone beside": truth.weight * _of_event(found.anyone, truth.anyone),
        }
        share = 1.0 if found is rounds[-1] else _EARLIER_ROUNDS
        totals = {name: totals.get(name, 0) + share * part.mean() for name, part in parts.items()}
    return totals


def losses(network: Network, given: Features, truth: Targets) -> dict[str, Array]:
    """Return each part of the loss, for a batch of rooms."""
    outputs, hourly, summary = network(given)
    room = RoomPosterior(jax.lax.stop_gradient(summary)._replace(outputs=summary.outputs))
    rows = RowPosterior(outputs, given, room.usual_air)
    values = truth.room
    working = 1 - truth.broken
    parts = {
        "air in use": working * _of_grid(summary.air, values.air),
        "guess": working * _of_grid(summary.guess, values.air),
        "least air": working * _of_grid(summary.background, values.background),
        "background": -working * room.background(values.air).score(values.background)[1],
        "full signal": -working
        * truth.has_signal
        * room.full_signal(values.air).score(values.full_signal)[1],
        "person": -working * room.person(values.air).score(values.person)[1],
        "broken": _of_event(room.broken_log_odds, truth.broken),
    }
    implied = rows.implied_people(values, jnp.exp(truth.air), truth.outdoor)
    empty_air = jax.lax.stop_gradient(rows.usual_air(values, present=False))
    if_empty = rows.implied_people(values, empty_air, truth.outdoor)
    airs = (rows.air(values, truth.outdoor, present=present) for present in (True, False))
    presence = rows.presence_log_odds(values, if_empty, truth.outdoor)
    in_use = truth.weight * truth.present
    mostly_in_use = 0.3 * truth.weight + in_use
    copula = 0.0
    for name, distribution, weight in (
        (
            "air",
            either(truth.present > 0, *airs),
            mostly_in_use,
        ),
        ("outdoor", rows.outdoor(values), mostly_in_use),
        ("people", rows.people(values, implied), in_use),
    ):
        scores, log_density = distribution.score(getattr(truth, name))
        parts[name] = -weight * log_density
        copula += _of_copula(scores, rows.loadings(name), weight)
    measured = truth.weight * truth.logged
    by_hour = (*hourly.shape[:-1], -1)
    hourly_air = jnp.log(jnp.exp(truth.air).reshape(by_hour).mean(axis=-1, keepdims=True))
    shows = (mostly_in_use * truth.logged).reshape(by_hour).mean(axis=-1, keepdims=True)
    parts |= {
        "hourly air": jnp.minimum(shows, 2) * _of_grid(hourly, hourly_air),
        "level": -measured * rows.level.score(truth.level)[1],
        "presence": truth.weight * _of_event(presence, truth.present),
        "other source": measured * _of_event(rows.other_source_log_odds, truth.other_source),
        "copula": copula,
    }
    return {name: jnp.mean(part) for name, part in parts.items()}
