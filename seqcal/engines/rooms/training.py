"""Train the networks on the simulated population. This needs the `train` extra.

The doors' network comes first, as the rooms' network must learn how far to trust it.
Each step simulates fresh rooms from the seed and its own number. No room is seen twice, so the
network cannot grow sure of itself by remembering, and a run that is resumed ends as if it had
never stopped.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from seqcal.engines.rooms.door_network import DoorNetwork
from seqcal.engines.rooms.examples import draw_doors, draw_examples, fingerprint, population_moments
from seqcal.engines.rooms.layers import Array
from seqcal.engines.rooms.loss import SHARES, door_losses, losses
from seqcal.engines.rooms.network import Network
from seqcal.engines.rooms.weights import Weights
from seqcal.results import checkpoint
from seqcal.util.errors import InputError
from seqcal.util.files import claimed

Parameters = dict[str, Array]

WEIGHTS = "weights.npz"
STATE = "training.npz"

_A_STEP = {1: 28, 2: 18, 4: 12, 7: 7}  # rooms or doors, by the days in their logs
_FOR_DOORS = 0.25  # of the steps
_DAYS = (4, 1, 7, 4, 2, 7, 4, 2)  # of each step, in turn
_SAVE_EVERY = 200  # steps
_WARM_UP = 100
_AVERAGING = 0.003  # the share of the averaged weights that a step replaces


class _Progress(NamedTuple):
    """The state of training. `averaged` are the weights to use."""

    parameters: Parameters
    averaged: Parameters
    optimiser: Any


class _Stage(NamedTuple):
    """The training of one network. `batch` is given the trained parameters of the stages before."""

    network: type[Network | DoorNetwork]
    batch: Callable[[np.random.Generator, int, Parameters], Any]
    losses: Callable[..., dict[str, Array]]


def _door_batch(rng: np.random.Generator, days: int, _: Parameters) -> Any:
    return draw_doors(rng, days, _A_STEP[days])


def _room_batch(rng: np.random.Generator, days: int, trained: Parameters) -> Any:
    doors = DoorNetwork(lambda name, _: trained[name])
    examples = draw_examples(rng, days, _A_STEP[days], doors)
    return jax.tree.map(lambda *arrays: np.stack(arrays), *examples)


_DOORS = _Stage(DoorNetwork, _door_batch, door_losses)
_ROOMS = _Stage(Network, _room_batch, losses)


def _fresh_parameters(stage: _Stage, seed: int, trained: Parameters) -> Parameters:
    rng = np.random.default_rng(seed)
    parameters: Parameters = {}

    def weight(name: str, shape: tuple[int, ...]) -> Array:
        sd = 0.0 if name.endswith((".bias", ".out")) else shape[0] ** -0.5
        return parameters.setdefault(name, rng.normal(0, sd, shape).astype(np.float32))

    stage.network(weight)(stage.batch(rng, 1, trained)[0])
    return parameters


def _optimiser(parameters: Parameters, steps: int) -> Any:
    """Muon (Jordan and others, 2024) for the hidden layers, and Adam for the rest."""

    def rate(peak: float) -> Callable[[Array], Array]:
        """Rise quickly to a peak, and fall in a straight line to nothing at the end."""
        return lambda step: peak * jnp.minimum((step + 1) / _WARM_UP, 1 - step / steps)

    def is_hidden(name: str, weights: Array) -> bool:
        return weights.ndim == 2 and min(weights.shape) >= 32 and not name.startswith("rows.")

    methods = {
        True: optax.contrib.muon(rate(0.005), ns_steps=4, weight_decay=0.03),
        False: optax.adam(rate(0.001), b2=0.98),
    }
    labels = {name: is_hidden(name, weights) for name, weights in parameters.items()}
    return optax.chain(optax.clip_by_global_norm(2.0), optax.partition(methods, labels))


@partial(jax.jit, static_argnums=0)
def _gradient(stage: _Stage, parameters: Parameters, batch: Any) -> tuple[Parameters, Array]:
    def loss(parameters: Parameters) -> Array:
        network = stage.network(lambda name, _: parameters[name], jnp, jax.lax.stop_gradient)
        return sum(SHARES[name] * part for name, part in stage.losses(network, *batch).items())

    value, gradient = jax.value_and_grad(loss)(parameters)
    return jax.tree.map(jnp.nan_to_num, gradient), value


def _descend(
    stage: _Stage,
    own: Parameters,
    trained: Parameters,
    seed: int,
    steps: range,
    stored: dict[str, Any] | None,
) -> Iterator[tuple[int, _Progress, float]]:
    """Take a stage's steps, from the `stored` state on. Yield the states that are to be saved."""
    optimiser = _optimiser(own, len(steps))
    progress = _Progress(own, own, optimiser.init(own))
    first = steps.start
    if stored is not None and stored["done"] > first:
        first = stored["done"]
        progress = jax.tree.unflatten(jax.tree.structure(progress), stored["arrays"])

    @jax.jit
    def advanced(progress: _Progress, gradient: Parameters) -> _Progress:
        changes, moments = optimiser.update(gradient, progress.optimiser, progress.parameters)
        parameters = optax.apply_updates(progress.parameters, changes)
        averaged = optax.incremental_update(parameters, progress.averaged, _AVERAGING)
        return _Progress(parameters, averaged, moments)

    recent: list[Array] = []
    for step in range(first, steps.stop):
        rng = np.random.default_rng([seed, step])
        # The batch is drawn while JAX is still working on the step before.
        batch = stage.batch(rng, _DAYS[step % len(_DAYS)], trained)
        gradient, loss = _gradient(stage, progress.parameters, batch)
        progress = advanced(progress, gradient)
        recent.append(loss)
        jax.device_get(recent[-2:-1])  # which waits, so that no batches pile up
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps.stop:
            yield step + 1, jax.device_get(progress), float(np.mean(recent))
            recent = []


def _stored_state(folder: Path, weights: Weights) -> dict[str, Any] | None:
    if not (folder / STATE).exists():
        if (folder / WEIGHTS).exists():
            raise InputError(f"{folder / WEIGHTS} exists already; choose another folder")
        return None
    stored = checkpoint.load(folder / STATE)
    if stored["recipe"] != weights.recipe or not np.allclose(
        stored["fingerprint"], weights.fingerprint
    ):
        raise InputError(
            f"{folder} holds a training with another seed, length or population; "
            "choose another folder"
        )
    return stored


def train(
    folder: Path,
    steps: int,
    seed: int = 0,
    start: Weights | None = None,
    on_progress: Callable[[int, float], None] = lambda done, loss: None,
) -> Path:
    """Train in a folder, or go on with the training there. Return the file of the weights.

    Parameters
    ----------
    start
        Weights to refine, in place of random ones.
    on_progress
        Called after each save, with the steps that are done and their latest mean loss.
    """
    recipe = {"seed": seed, "steps": steps, "earlier steps": 0}
    if start is not None:
        recipe["earlier steps"] = start.recipe["steps"] + start.recipe["earlier steps"]
    of_doors = _fresh_parameters(_DOORS, seed, {})
    of_rooms = _fresh_parameters(_ROOMS, seed, of_doors)
    trained = of_doors | of_rooms if start is None else dict(start.parameters)
    weights = Weights(trained, population_moments(), fingerprint(), recipe)
    switch = round(_FOR_DOORS * steps)
    with claimed(folder):
        if stored := _stored_state(folder, weights):
            trained = dict(zip(trained, stored["trained"], strict=True))
        for stage, names, span in (
            (_DOORS, of_doors, range(switch)),
            (_ROOMS, of_rooms, range(switch, steps)),
        ):
            if stored and stored["done"] >= span.stop:
                continue
            own = {name: trained[name] for name in names}
            for done, progress, loss in _descend(stage, own, trained, seed, span, stored):
                trained = trained | progress.averaged
                state = {"recipe": recipe, "fingerprint": weights.fingerprint, "done": done}
                arrays = {"arrays": jax.tree.leaves(progress), "trained": list(trained.values())}
                checkpoint.save(folder / STATE, state | arrays)
                weights._replace(parameters=trained).save(folder / WEIGHTS)
                on_progress(done, loss)
        weights._replace(parameters=trained).save(folder / WEIGHTS)
    return folder / WEIGHTS
