"""Train the network on the simulated population. This needs the `train` extra.

Each step simulates fresh rooms from the seed and its own number. No room is seen twice, so the
network cannot grow sure of itself by remembering, and a run that is resumed ends as if it had
never stopped.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from seqcal.engines.rooms.examples import Targets, draw_example, fingerprint, population_moments
from seqcal.engines.rooms.features import Features
from seqcal.engines.rooms.loss import SHARES, losses
from seqcal.engines.rooms.network import Array, Network
from seqcal.engines.rooms.weights import Weights
from seqcal.results import checkpoint
from seqcal.util.errors import InputError
from seqcal.util.files import claimed

Parameters = dict[str, Array]

WEIGHTS = "weights.npz"
STATE = "training.npz"

_ROOMS_A_STEP = {1: 28, 2: 18, 4: 12, 7: 7}  # by the days in their logs
_DAYS = (4, 1, 7, 4, 2, 7, 4, 2)  # of each step, in turn
_SAVE_EVERY = 200  # steps
_WARM_UP = 100
_AVERAGING = 0.003  # the share of the averaged weights that a step replaces


class _Progress(NamedTuple):
    """The state of training. `averaged` are the weights to use."""

    parameters: Parameters
    averaged: Parameters
    optimiser: Any


def _fresh_parameters(seed: int) -> Parameters:
    rng = np.random.default_rng(seed)
    parameters: Parameters = {}

    def weight(name: str, shape: tuple[int, ...]) -> Array:
        sd = 0.0 if name.endswith((".bias", ".out")) else shape[0] ** -0.5
        return parameters.setdefault(name, rng.normal(0, sd, shape).astype(np.float32))

    Network(weight)(draw_example(rng, 1)[0])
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


def _batch(seed: int, step: int) -> tuple[Features, Targets]:
    rng = np.random.default_rng([seed, step])
    days = _DAYS[step % len(_DAYS)]
    examples = [draw_example(rng, days) for _ in range(_ROOMS_A_STEP[days])]
    batch: tuple[Features, Targets] = jax.tree.map(lambda *arrays: np.stack(arrays), *examples)
    return batch


@jax.jit
def _gradient(parameters: Parameters, batch: tuple[Features, Targets]) -> tuple[Parameters, Array]:
    def loss(parameters: Parameters) -> Array:
        network = Network(lambda name, _: parameters[name], jnp, jax.lax.stop_gradient)
        return sum(SHARES[name] * part for name, part in losses(network, *batch).items())

    value, gradient = jax.value_and_grad(loss)(parameters)
    return jax.tree.map(jnp.nan_to_num, gradient), value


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
    parameters = _fresh_parameters(seed) if start is None else dict(start.parameters)
    optimiser = _optimiser(parameters, steps)
    progress = _Progress(parameters, parameters, optimiser.init(parameters))
    recipe = {"seed": seed, "steps": steps, "earlier steps": 0}
    if start is not None:
        recipe["earlier steps"] = start.recipe["steps"] + start.recipe["earlier steps"]
    weights = Weights(parameters, population_moments(), fingerprint(), recipe)

    @jax.jit
    def advanced(progress: _Progress, gradient: Parameters) -> _Progress:
        changes, moments = optimiser.update(gradient, progress.optimiser, progress.parameters)
        parameters = optax.apply_updates(progress.parameters, changes)
        averaged = optax.incremental_update(parameters, progress.averaged, _AVERAGING)
        return _Progress(parameters, averaged, moments)

    with claimed(folder):
        done = 0
        if (folder / STATE).exists():
            stored = checkpoint.load(folder / STATE)
            if stored["recipe"] != recipe or not np.allclose(
                stored["fingerprint"], weights.fingerprint
            ):
                raise InputError(
                    f"{folder} holds a training with another seed, length or population; "
                    "choose another folder"
                )
            done = stored["done"]
            progress = jax.tree.unflatten(jax.tree.structure(progress), stored["arrays"])
        elif (folder / WEIGHTS).exists():
            raise InputError(f"{folder / WEIGHTS} exists already; choose another folder")
        recent: list[Array] = []
        for step in range(done, steps):
            batch = _batch(seed, step)  # while JAX is still working on the step before
            gradient, loss = _gradient(progress.parameters, batch)
            progress = advanced(progress, gradient)
            recent.append(loss)
            jax.device_get(recent[-2:-1])  # which waits, so that no batches pile up
            if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
                state = {"recipe": recipe, "fingerprint": weights.fingerprint, "done": step + 1}
                checkpoint.save(folder / STATE, state | {"arrays": jax.tree.leaves(progress)})
                weights._replace(parameters=progress.averaged).save(folder / WEIGHTS)
                on_progress(step + 1, float(np.mean(recent)))
                recent = []
        weights._replace(parameters=progress.averaged).save(folder / WEIGHTS)
    return folder / WEIGHTS
