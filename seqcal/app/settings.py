"""What results depend on besides the readings, and a form of it that can be stored and compared."""

import math
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import attrs
import numpy as np
from attrs import frozen

from seqcal.core.likelihoods import Gaussian, Likelihood
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.sampler import Sampler
from seqcal.core.windows import Sliding, SuitedSliding, WindowPolicy
from seqcal.engines.window.settings import Adaptive
from seqcal.results.log_fit import LogFit
from seqcal.util.times import Span, span_text

_UNSTORED = ("own_likelihood", "start", "released")


@frozen(eq=False, kw_only=True)
class Settings:
    """The arguments of an `Estimator`, with every default filled in.

    Attributes
    ----------
    own_likelihood
        Whether the user chose the likelihood.
    start
        A fit of earlier readings.
    released
        Whether the run began under checkpoint format 1, whose parts and methods it then keeps.
    """

    model: ForwardModel
    sampler: Sampler
    windows: WindowPolicy
    tracking: str | Adaptive
    likelihood: Likelihood
    priors: Mapping[str, Prior]
    horizon: Span
    seed: int
    own_likelihood: bool = True
    start: LogFit | None = None
    released: bool = False

    def described(self) -> dict[str, Any]:
        """Return, as plain data, the settings that must stay the same when a run is resumed."""
        given = attrs.asdict(self, recurse=False)
        described: dict[str, Any] = describe({k: v for k, v in given.items() if k not in _UNSTORED})
        return described

    def as_released(self, stored: Mapping[str, Any]) -> "Settings":
        """Take over the defaults that a run of checkpoint format 1 had, where none was stated."""
        windows = self.windows
        if isinstance(windows, SuitedSliding) and _kind(stored["windows"]) == "Sliding":
            stated = {name: getattr(windows, name) for name in windows.stated}
            windows = Sliding(
                **{name: stored["windows"][name] for name in ("size", "step")} | stated
            )
        was_gaussian = not self.own_likelihood and _kind(stored["likelihood"]) == "Gaussian"
        likelihood = Gaussian() if was_gaussian else self.likelihood
        return attrs.evolve(self, windows=windows, likelihood=likelihood, released=True)


def describe(value: Any) -> Any:
    """Return what JSON can hold. An object becomes its class's name and its public fields."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, timedelta):
        return span_text(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if attrs.has(type(value)):
        fields = attrs.asdict(value, recurse=False)
    else:  # of another object, only what is sure to be a setting
        plain = (str, int, float, tuple)
        fields = {k: v for k, v in getattr(value, "__dict__", {}).items() if isinstance(v, plain)}
        fields.pop("summary_statistics", None)
    public = {name: describe(item) for name, item in fields.items() if not name.startswith("_")}
    return {"type": type(value).__name__, **public}


def _kind(value: Any) -> str | None:
    name = value.get("type") if isinstance(value, dict) else None
    return name if isinstance(name, str) else None  # a zone can be called "type" too


def differences(stored: Any, now: Any, path: str = "") -> Iterator[str]:
    """Name what differs. A field that a later release adds is no difference."""
    if isinstance(stored, dict) and isinstance(now, dict) and _kind(stored) == _kind(now):
        if _kind(stored) is None and list(stored) != list(now) and path:
            old, new = (", ".join(keys) or "nothing" for keys in (stored, now))
            yield f"{path} has {new} instead of {old}"
            return
        for key in (key for key in stored if key in now):
            yield from differences(stored[key], now[key], f"{path}.{key}" if path else key)
    elif isinstance(stored, list) and isinstance(now, list):
        if len(stored) != len(now):
            yield f"{path} has {len(now)} entries instead of {len(stored)}"
            return
        for i, (old, new) in enumerate(zip(stored, now, strict=True)):
            yield from differences(old, new, f"{path}[{i + 1}]")
    elif stored != now:
        old, new = (_kind(value) or value for value in (stored, now))
        yield f"{path} is {new} instead of {old}"
