"""The layers of which the networks are made. They run on NumPy arrays, and on JAX's to train."""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = Any
"""Of NumPy or of JAX."""

Weight = Callable[[str, tuple[int, ...]], Array]
"""Gives the array of a name, which has this shape."""

_HEADS = 6


def sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * x.__array_namespace__().tanh(0.5 * x)


def log_softmax(x: Array, axis: int = -1) -> Array:
    xp = x.__array_namespace__()
    x = x - x.max(axis=axis, keepdims=True)
    return x - xp.log(xp.exp(x).sum(axis=axis, keepdims=True))


class Layers:
    """The parts of a network. Time runs along the last axis but one, and channels along the last.

    Parameters
    ----------
    constant
        In training, stops the gradient at an array.
    """

    def __init__(self, weight: Weight, xp: Any = np, constant: Any = lambda x: x) -> None:
        self._weight = weight
        self._xp = xp
        self._constant = constant

    def _dense(self, name: str, x: Array, width: int) -> Array:
        matrix = self._weight(name, (x.shape[-1], width))
        flat = x.reshape(-1, x.shape[-1]) @ matrix  # which is quicker than a stack of products
        return (flat + self._weight(f"{name}.bias", (width,))).reshape(*x.shape[:-1], width)

    def _joined(self, *parts: Array) -> Array:
        return self._xp.concatenate(parts, axis=-1)

    def _normalised(self, x: Array) -> Array:
        return x / self._xp.sqrt((x * x).mean(axis=-1, keepdims=True) + 0.1)

    def _block(self, name: str, x: Array, dilation: int = 1) -> Array:
        """A gated residual block. With a dilation, it looks so many steps back and ahead."""
        xp = self._xp
        width = x.shape[-1]
        seen = normal = self._normalised(x)
        if dilation:
            edge = xp.zeros((*x.shape[:-2], dilation, width), x.dtype)
            padded = xp.concatenate([edge, normal, edge], axis=-2)
            seen = self._joined(
                padded[..., : -2 * dilation, :], normal, padded[..., 2 * dilation :, :]
            )
        hidden = self._dense(f"{name}.in", seen, width)
        gate = 1 + self._dense(f"{name}.gate", normal, width)
        return x + self._dense(f"{name}.out", hidden * sigmoid(hidden) * gate, width)

    def _coarser(self, name: str, x: Array, factor: int, width: int, *beside: Array) -> Array:
        grouped = x.reshape(*x.shape[:-2], -1, factor * x.shape[-1])
        return self._dense(name, self._joined(grouped, *beside), width)

    def _finer(self, name: str, x: Array, factor: int, width: int) -> Array:
        return self._dense(name, x, factor * width).reshape(*x.shape[:-2], -1, width)

    def _everywhere(self, name: str, room: Array, x: Array) -> Array:
        return x + self._dense(name, room, x.shape[-1])[..., None, :]

    def _pooled(self, name: str, steps: Array, logged: Array, width: int, *beside: Array) -> Array:
        """Average the logged steps, in a few ways that attend to different steps."""
        xp = self._xp
        steps = self._normalised(steps)
        scores = self._dense(f"{name}.attention", steps, _HEADS) + xp.log(logged + 1e-9)[..., None]
        means = xp.swapaxes(xp.exp(log_softmax(scores, axis=-2)), -1, -2) @ steps
        gathered = self._joined(means.reshape(*means.shape[:-2], -1), *beside)
        return self._block(f"{name}.block", self._dense(name, gathered, width), 0)
