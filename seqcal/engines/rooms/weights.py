"""The trained networks as a file: their weights, and what they must know of their population."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from seqcal.engines.rooms.door_network import DoorNetwork
from seqcal.engines.rooms.layers import Array
from seqcal.engines.rooms.network import Network
from seqcal.engines.rooms.posterior import RoomValues
from seqcal.results import checkpoint
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

SHIPPED = Path(__file__).with_name("weights.npz")


class Weights(NamedTuple):
    """The trained networks, of the rooms and of the doors.

    Attributes
    ----------
    population
        The mean and the sd of each of a room's values, over the rooms that it was trained on.
    fingerprint
        Of the simulator and the features with which it was trained.
    recipe
        The seed and the rounds of its training.
    """

    parameters: Mapping[str, Array]
    population: RoomValues
    fingerprint: Floats
    recipe: Mapping[str, int]

    @property
    def network(self) -> Network:
        return Network(lambda name, _: self.parameters[name])

    @property
    def door_network(self) -> DoorNetwork:
        return DoorNetwork(lambda name, _: self.parameters[name])

    def save(self, path: Path) -> None:
        """Write it with no pickle, and the weights in half precision."""
        halves = [np.asarray(each, np.float16).ravel() for each in self.parameters.values()]
        shapes = {name: each.shape for name, each in self.parameters.items()}
        checkpoint.save(
            path, self._asdict() | {"parameters": np.concatenate(halves), "shapes": shapes}
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        stored = checkpoint.load(path)
        if "shapes" not in stored:
            raise InputError(f"{path} holds no weights; `seqcal train` writes them")
        ends = np.cumsum([np.prod(shape) for shape in stored["shapes"].values()])
        pieces = zip(
            stored["shapes"].items(), np.split(stored["parameters"], ends[:-1]), strict=True
        )
        parameters = {name: x.reshape(shape).astype(np.float32) for (name, shape), x in pieces}
        return cls(
            parameters, RoomValues(*stored["population"]), stored["fingerprint"], stored["recipe"]
        )


@cache
def weights_at(path: str | None) -> Weights:
    """Load a file of weights once. None stands for those that come with seqcal."""
    return Weights.load(SHIPPED if path is None else Path(path))
