"""Train the network on the simulated population. This needs the `train` extra.

Training goes in rounds. Each simulates fresh rooms from the seed and its own number, passes over
them a few times, and saves its state. So a run that is resumed ends as if it had never stopped.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from seqcal.engines.rooms.examples import Targets, draw_example
from seqcal.engines.rooms.features import Features
from seqcal.engines.rooms.loss import SHARES, losses
from seqcal.engines.rooms.network import Array, Network

Example = tuple[Features, Targets]
Parameters = dict[str, Array]

# For logs of so many days: the rooms in a batch, and the batches in a pass.
_BATCHES = {1: (32, 8), 2: (20, 8), 4: (12, 20), 7: (7, 14)}
_PASSES = 3
STEPS_A_ROUND = _PASSES * sum(batches for _, batches in _BATCHES.values())
_AVERAGING = 0.995  # the share of the averaged weights that a step keeps


class Progress(NamedTuple):
    """The state of training. `averaged` are the weights to use."""

    rounds: Array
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
        return lambda step: (
            peak * jnp.minimum((step + 1) / 100, jnp.minimum(1, 1.4 * (1 - step / steps)))
        )

    def is_hidden(name: str, weights: Array) -> bool:
        return weights.ndim == 2 and min(weights.shape) >= 32 and not name.startswith("rows.")

    methods = {
        True: optax.contrib.muon(rate(0.008), ns_steps=4, weight_decay=0.02),
        False: optax.adam(rate(0.0015), b2=0.98),
    }
    labels = {name: is_hidden(name, weights) for name, weights in parameters.items()}
    return optax.chain(optax.clip_by_global_norm(2.0), optax.partition(methods, labels))


def _simulate(seed: int, number: int) -> dict[int, list[Example]]:
    rng = np.random.default_rng([seed, number])
    return {
        days: [draw_example(rng, days) for _ in range(rooms * batches)]
        for days, (rooms, batches) in _BATCHES.items()
    }


def _batches(examples: Mapping[int, list[Example]], rng: np.random.Generator) -> Iterator[Example]:
    for _ in range(_PASSES):
        groups = [
            (days, chosen)
            for days, shape in _BATCHES.items()
            for chosen in rng.permutation(len(examples[days])).reshape(shape[::-1])
        ]
        for i in rng.permutation(len(groups)):
            days, chosen = groups[i]
            yield jax.tree.map(
                lambda *arrays: np.stack(arrays), *(examples[days][j] for j in chosen)
            )


@jax.jit
def _gradient(parameters: Parameters, batch: Example) -> tuple[Parameters, dict[str, Array]]:
    def total(parameters: Parameters) -> tuple[Array, dict[str, Array]]:
        network = Network(lambda name, _: parameters[name], jnp, jax.lax.stop_gradient)
        parts = losses(network, *batch)
        return sum(SHARES[name] * part for name, part in parts.items()), parts

    gradient, parts = jax.grad(total, has_aux=True)(parameters)
    return jax.tree.map(jnp.nan_to_num, gradient), parts


def train(
    folder: Path, rounds: int, seed: int, report: Callable[[int, dict[str, float]], None]
) -> None:
    parameters = _fresh_parameters(seed)
    optimiser = _optimiser(parameters, rounds * STEPS_A_ROUND)
    progress = Progress(np.array(0), parameters, parameters, optimiser.init(parameters))
    state = folder / "training.npz"
    if state.exists():
        with np.load(state) as stored:
            progress = jax.tree.unflatten(jax.tree.structure(progress), list(stored.values()))

    @jax.jit
    def step(progress: Progress, gradient: Parameters) -> Progress:
        changes, moments = optimiser.update(gradient, progress.optimiser, progress.parameters)
        parameters = optax.apply_updates(progress.parameters, changes)
        averaged = optax.incremental_update(parameters, progress.averaged, 1 - _AVERAGING)
        return Progress(progress.rounds, parameters, averaged, moments)

    with ThreadPoolExecutor(1) as simulator:
        coming = simulator.submit(_simulate, seed, int(progress.rounds))
        for number in range(int(progress.rounds), rounds):
            examples, coming = coming.result(), simulator.submit(_simulate, seed, number + 1)
            seen = []
            for batch in _batches(examples, np.random.default_rng([seed, number, 1])):
                gradient, parts = _gradient(progress.parameters, batch)
                progress = step(progress, gradient)
                seen.append(jax.device_get(parts))
            progress = progress._replace(rounds=np.array(number + 1))
            np.savez(folder / "t.npz", *jax.tree.leaves(progress))
            (folder / "t.npz").replace(state)
            np.savez(folder / "w.npz", **progress.averaged)
            (folder / "w.npz").replace(folder / "weights.npz")
            fresh = seen[: len(seen) // _PASSES]
            report(
                number + 1,
                {name: float(np.mean([each[name] for each in fresh])) for name in SHARES},
            )
