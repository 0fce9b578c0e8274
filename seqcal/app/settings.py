"""What results depend on besides the readings, and a form of it that can be stored and compared."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from datetime import timedelta
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
from attrs import asdict, field, frozen

from seqcal.building.columns import is_room_sized
from seqcal.building.model import BuildingModel
from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.core.likelihoods import Likelihood, as_likelihood
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.sampler import Sampler, as_optional_sampler
from seqcal.core.windows import Sliding, SuitedSliding, WindowPolicy, horizon_span
from seqcal.engines.base import Engine, get_engine, has_hindsight
from seqcal.engines.window.engine import TRACKINGS
from seqcal.engines.window.tracking import Adaptive
from seqcal.results.result import Result
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import Span, span_text

AUTO = "auto"
_LARGEST_LISTED = 100  # entries of an array
_PLAIN = (
    *(str, int, float, timedelta, np.generic, Prior),
    *(tuple, list, set, frozenset, Mapping, np.ndarray, pd.Series, pd.DataFrame, pd.Index),
)


def as_model(model: Building | ForwardModel) -> ForwardModel:
    if not isinstance(model, Building | ForwardModel):
        raise InputError(
            f"`model` must be a ForwardModel or a Building, not {model!r:.60}; "
            "`load_building` reads a file"
        )
    return Network(model) if isinstance(model, Building) else model


def _engine(engine: str | Engine | None) -> Engine | None:
    chosen = get_engine(engine) if isinstance(engine, str) and engine != AUTO else engine
    if chosen is None or chosen == AUTO:
        return None
    if not isinstance(chosen, Engine):
        raise InputError(f"`engine` must be an Engine, not {chosen!r}")
    if not has_hindsight(chosen) and type(chosen).update is Engine.update:
        raise InputError(f"{type(chosen).__name__} must write `fit` or `update`")
    return chosen


def as_tracking(tracking: str | Adaptive) -> str | Adaptive:
    if tracking not in TRACKINGS and not isinstance(tracking, Adaptive):
        raise unknown("tracking", tracking, TRACKINGS)
    return Adaptive() if tracking == "adaptive" else tracking


def _horizon(horizon: int | str | timedelta | None) -> Span | None:
    return None if horizon is None else horizon_span(horizon)


@frozen(eq=False)
class Settings:
    """The arguments that `fit` and `Estimator` share, checked. An `engine` of None is "auto"."""

    model: ForwardModel = field(converter=as_model)
    engine: Engine | None = field(default=None, converter=_engine, kw_only=True)
    sampler: Sampler | None = field(default=None, converter=as_optional_sampler, kw_only=True)
    windows: WindowPolicy | None = field(default=None, kw_only=True)
    tracking: str | Adaptive = field(default="adaptive", converter=as_tracking, kw_only=True)
    likelihood: Likelihood | None = field(default=None, converter=as_likelihood, kw_only=True)
    priors: Mapping[str, Prior] = field(factory=dict, kw_only=True)
    horizon: Span | None = field(default=None, converter=_horizon, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    start: Result | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.windows is not None and not isinstance(self.windows, WindowPolicy):
            raise InputError(f"`windows` must be a WindowPolicy, not {self.windows!r}")
        if self.start is not None and (
            not isinstance(self.start, Result) or self.start.has_windows
        ):
            raise InputError(f"`start` must be a LogFit, not {self.start!r}")
        if not hasattr(self.seed, "__index__") or self.seed < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {self.seed!r}")

    def for_engines(self) -> dict[str, Any]:
        """Return the settings that are not at their defaults, under the engines' names for them."""
        stated: dict[str, Any] = {"sampler": self.sampler, "likelihood": self.likelihood}
        if isinstance(self.tracking, Adaptive):
            usual = asdict(Adaptive())
            stated |= {k: value for k, value in asdict(self.tracking).items() if value != usual[k]}
        else:
            stated["tracking"] = self.tracking
        return {name: value for name, value in stated.items() if value is not None}


def default_windows(model: ForwardModel) -> WindowPolicy:
    has_rooms = isinstance(model, BuildingModel) and is_room_sized(model.building)
    return SuitedSliding() if has_rooms else Sliding()


def _public_fields(value: Any) -> dict[str, Any]:
    """Return an object's settings: its attrs fields, or else the plain data that it holds."""
    if attrs.has(type(value)):
        found = asdict(value, recurse=False)
    else:
        held = getattr(value, "__dict__", {}).items()
        cached = {n for n, _ in held if isinstance(getattr(type(value), n, None), cached_property)}
        found = {n: item for n, item in held if isinstance(item, _PLAIN) and n not in cached}
    return {name: item for name, item in found.items() if not name.startswith("_")}


def describe(value: Any) -> Any:
    """Return what JSON can hold. An object becomes its class's name and its public fields."""
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.size > _LARGEST_LISTED:
        listing = json.dumps(describe(value.tolist())).encode()
        return (
            f"an array of shape {value.shape} and digest {hashlib.sha256(listing).hexdigest()[:16]}"
        )
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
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
    fields = {name: describe(item) for name, item in _public_fields(value).items()}
    return {"type": type(value).__name__, **fields}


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
