"""Every unknown of a model and its sensors, and where each stands in a window's vector theta."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from seqcal.core.intervals import ENDS
from seqcal.core.likelihoods import Likelihood
from seqcal.core.model import ForwardModel, Jumps, Output, Parameter
from seqcal.core.priors import LogNormal, Prior, PriorTable
from seqcal.kernels.events import FREE, KEPT, STAY, ZERO
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import DAY

_RECALIBRATIONS = Jumps(every=14 * DAY, carried=True, optional=True)
_PROCESS_NOISE_FACTOR = 8.0  # how little is known of a model's error, if the model does not say
_ROLES = ("noise", "process_noise", "mixing", "offset")


@frozen(eq=False)
class Layout:
    """Where the parameters stand in theta.

    Attributes
    ----------
    slots : (rows, parameters)
        The entry of theta that each parameter takes from each row on, or -1 for zero.
    owner, start : (size,)
        The parameter and the first row of each entry.
    """

    slots: Ints
    owner: Ints
    start: Ints

    @property
    def size(self) -> int:
        return len(self.owner)


def _process_noise(model: ForwardModel, output: Output, likelihood: Likelihood) -> Prior | None:
    if likelihood.needs_dynamics:
        declared = model.state_noise(output)
    elif likelihood.needs_process_noise and output.column is not None:
        declared = output.process_noise
    else:
        return None
    if declared is None and output.column is not None:
        return LogNormal(output.typical_noise, _PROCESS_NOISE_FACTOR)
    return declared


def _error_parameter(
    model: ForwardModel, output: Output, role: str, likelihood: Likelihood
) -> Parameter | None:
    name = output.named(role)
    zones = (output.zone,)
    if role == "process_noise" and (prior := _process_noise(model, output, likelihood)):
        return Parameter(name, prior, f"{output.unit}/√h", zones=zones)
    if output.column is None:
        return None
    if role == "mixing" and likelihood.needs_process_noise and output.mixing is not None:
        return Parameter(name, output.mixing, "", slow=True, zones=zones)
    if role in ("noise", "offset") and isinstance(prior := getattr(output, role), Prior):
        return Parameter(name, prior, output.unit, slow=True, zones=zones)
    if role == "offset" and output.recalibration is not None:
        return Parameter(
            name, output.recalibration, output.unit, jumps=_RECALIBRATIONS, zones=zones
        )
    return None


class ParameterSpace:
    """The model's parameters, followed by those of its sensors.

    `initial`, `noise`, `process_noise`, `mixing` and `offset` give each output's parameter, or -1.
    `jumping` lists the parameters that may jump.
    """

    def __init__(
        self, model: ForwardModel, likelihood: Likelihood, priors: Mapping[str, Prior] | None = None
    ) -> None:
        self.model = model
        self.likelihood = likelihood
        self.outputs = list(model.outputs)
        self.sensors: Ints = np.flatnonzero([o.column is not None for o in self.outputs])
        if not len(self.sensors):
            raise InputError("no output of the model has a `column`, so it has nothing to fit")
        parameters = list(model.parameters)
        self.model_size = len(parameters)
        for role in _ROLES:
            found = (_error_parameter(model, output, role, likelihood) for output in self.outputs)
            parameters += [parameter for parameter in found if parameter is not None]
        self.parameters = [evolve(p, prior=(priors or {}).get(p.name, p.prior)) for p in parameters]
        self.index = {parameter.name: p for p, parameter in enumerate(parameters)}
        for name, uses in Counter(parameter.name for parameter in parameters).items():
            if uses > 1:
                raise InputError(f"the model has {uses} parameters named '{name}'")
        for output in self.outputs:
            if output.initial is not None and output.initial not in self.index:
                raise unknown("parameter", output.initial, self.index, "an output's `initial`")
        self.initial = self._find([output.initial for output in self.outputs])
        self.noise, self.process_noise, self.mixing, self.offset = (
            self._find([output.named(role) for output in self.outputs]) for role in _ROLES
        )
        scales = [self.noise, self.process_noise, self.mixing]
        self.is_scale: Bools = np.isin(range(len(parameters)), scales)
        self.jumping: Ints = np.flatnonzero([p.jumps is not None for p in parameters])
        self.table = PriorTable.of([parameter.prior for parameter in self.parameters])

    def _find(self, names: Sequence[str | None]) -> Ints:
        return np.array([self.index.get(name or "", -1) for name in names])

    def by_name(self, values: Floats) -> dict[str, Floats]:
        """Split (..., parameters) values into those of each of the model's parameters."""
        return {p.name: values[..., i] for i, p in enumerate(self.parameters[: self.model_size])}

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return those of each prior, (parameters, probabilities)."""
        priors = {id(parameter.prior): parameter.prior for parameter in self.parameters}
        found = {key: prior.quantile(probabilities) for key, prior in priors.items()}
        return np.array([found[id(parameter.prior)] for parameter in self.parameters])

    @cached_property
    def prior_interval(self) -> Floats:
        """The central 95% interval of each prior, (parameters, 2)."""
        return self.quantiles(ENDS)

    @cached_property
    def prior_range(self) -> Floats:
        """The same for 99%."""
        return self.quantiles(np.array([0.005, 0.995]))

    @cached_property
    def optional(self) -> Bools:
        """Marks the parameters that are zero until the data say otherwise."""
        return np.array([bool(p.jumps and p.jumps.optional) for p in self.parameters], dtype=bool)

    @cached_property
    def reach(self) -> Bools:
        """Marks, as (parameters, sensors), the readings that each parameter moves noticeably."""
        near = {
            zones: self.model.reach(zones) for zones in {p.zones for p in self.parameters} - {()}
        }
        reach = np.zeros((len(self.parameters), len(self.outputs)), dtype=bool)
        for p, parameter in enumerate(self.parameters[: self.model_size]):
            reach[p] = near.get(parameter.zones, True)
        reach[self.offset[self.offset >= 0], self.offset >= 0] = True
        return reach[:, self.sensors]

    @cached_property
    def colours(self) -> Ints:
        """Colour the parameters greedily, so that no two of one colour reach the same sensor."""
        taken: list[int] = []
        colours = np.zeros(len(self.parameters), dtype=np.int64)
        # Those that jump need a simulation for each row, so they get the first and fewest colours.
        for p in sorted(range(len(colours)), key=lambda p: self.parameters[p].jumps is None):
            mask = int.from_bytes(np.packbits(self.reach[p]).tobytes())
            colours[p] = next((c for c, used in enumerate(taken) if not used & mask), len(taken))
            if colours[p] == len(taken):
                taken.append(0)
            taken[colours[p]] |= mask
        return colours

    def layout(
        self,
        rows: int,
        events: Ints | None = None,
        kept: Bools | None = None,
        *,
        initial: bool = True,
    ) -> Layout:
        """Number the entries of theta.

        `events` is (jumping, rows); by default nothing jumps. Those marked in `kept` also
        have an entry that starts at row -1: the level from before the window, used or not.
        Unless `initial`, the initial states have none: `Kalman` then integrates them out.
        """
        kinds = np.zeros((len(self.parameters), rows + 1), dtype=np.int64)
        kinds[:, 1] = np.where(self.optional, ZERO, FREE)
        if not initial:
            kinds[self.initial[self.initial >= 0], 1] = ZERO
        if events is not None:
            kinds[self.jumping, 1:] = np.where(events == KEPT, STAY, events)
            kinds[self.jumping, 0] = FREE * (events[:, 0] == KEPT if kept is None else kept)
        owner, start = np.nonzero(kinds == FREE)
        entry = np.full(kinds.shape, -1)
        entry[owner, start] = np.arange(len(owner))
        latest = np.maximum.accumulate((kinds != STAY) * np.arange(rows + 1), axis=1)
        return Layout(np.take_along_axis(entry, latest, axis=1).T[1:], owner, start - 1)
