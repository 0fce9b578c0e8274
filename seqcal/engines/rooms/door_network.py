"""The neural network that infers when each door stood open, and how much air it passed.

It works in rounds. Each solves the balance of every room with the flows of the round before, and
shows each door what is left unexplained on its two sides. So the doors of one corridor share out
its CO2 between them, at a cost that is linear in their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.doors import (
    USUAL_LEAK,
    Door,
    DoorFeatures,
    Transfer,
    above_baseline,
    door_features,
    with_transfers,
)
from seqcal.engines.rooms.features import ROWS_A_QUARTER
from seqcal.engines.rooms.layers import Array, Layers, sigmoid
from seqcal.engines.rooms.observations import Observations
from seqcal.util.arrays import as_singles

_CHANNELS, _SUMMARY = 48, 64
_DILATIONS = (3, 8, 2, 5)  # of each round, in quarters of an hour
_ROW_OUTPUTS, _DOOR_OUTPUTS = 9, 6
_FAINT = 40.0  # ppm of difference, below which a door's flow hardly shows
_SIGNS = as_singles([1, -1])[:, None, None]


class DoorPosterior(NamedTuple):
    """Each door is open or shut at each row, and its flow in either state is log-normal.

    Attributes
    ----------
    log_odds : (doors, rows)
        That it is open.
    means, sds : (2, doors, rows)
        Of the logarithm of its m³/h: when shut, and when open.
    usual_means, usual_sds : (2, doors, 1)
        The same, of its usual flow over the whole log.
    """

    log_odds: Array
    means: Array
    sds: Array
    usual_means: Array
    usual_sds: Array

    def moment(self, order: int) -> Array:
        """Return the (doors, rows) mean of a power of the flow."""
        shut, opened = self.means.__array_namespace__().exp(
            order * self.means + (order * self.sds) ** 2 / 2
        )
        return shut + sigmoid(self.log_odds) * (opened - shut)


class Round(NamedTuple):
    """The doors, and (2, doors, rows) guesses for their sides: log air, log odds of anyone."""

    doors: DoorPosterior
    air: Array
    anyone: Array


class _Balances(NamedTuple):
    """What the balances of the two sides leave unexplained, given a round's flows.

    Attributes
    ----------
    features : (doors, rows, numbers)
    table : (2, 2, doors, quarters, 4)
        The terms of the leak, the open door and the air, and then the residual: as they stand, and
        as changes within half an hour, which people who stay do not show in.
    """

    features: Array
    table: Array


class DoorNetwork(Layers):
    def _described(self, given: DoorFeatures, rows: Array, door: Array) -> Round:
        """Give the network's numbers their meaning."""
        xp = self._xp
        rows, door = xp.moveaxis(rows, -1, 0), xp.moveaxis(door, -1, 0)[..., None]
        rows, door = 4 * xp.tanh(rows / 4), 4 * xp.tanh(door / 4)
        usual = xp.stack([0 * given.size + np.float32(np.log(USUAL_LEAK)), given.size]) + door[:2]
        usual_sds = 0.03 + 1.2 * sigmoid(2 * door[2:4])
        sds = 0.05 + 1.2 * sigmoid(2 * rows[3:5] + 2 * door[2:4])
        doors = DoorPosterior(
            given.contact + 2.5 * rows[0], usual + rows[1:3] / 2, sds, usual, usual_sds
        )
        return Round(doors, door[4:] + rows[5:7], 2 * rows[7:])

    def _in_rooms(self, given: DoorFeatures, at_ends: Array) -> Array:
        """Add up (2, doors, rows) over the doors of each room. Return that at each end."""
        return (given.touching @ at_ends.reshape(-1, at_ends.shape[-1]))[given.ends]

    def _unexplained(self, given: DoorFeatures, before: Round) -> _Balances:
        xp = self._xp
        level, volume, person = (x[given.ends] for x in (given.level, given.volume, given.person))
        difference = _SIGNS * (level[1] - level[0]) * given.seen
        flow = before.doors.moment(1)
        brought = self._in_rooms(given, flow * difference)
        count = self._in_rooms(given, xp.ones_like(volume))
        air, anyone = (self._in_rooms(given, x) / xp.maximum(count, 1) for x in before[1:])
        rises = xp.moveaxis(given.rises[given.ends], -1, 0)
        left = volume * (rises + xp.exp(air) * level) - brought
        more = left[1] * difference / (difference**2 + _FAINT**2)  # the flow that would explain it
        at_ends = [
            *xp.arcsinh(2 * left / person) / 1.5,
            xp.arcsinh(more / (flow + 3)),
            xp.arcsinh((more + flow) / 40) / 1.5,
            xp.arcsinh(2 * left[1] / volume / xp.exp(air) / (xp.abs(level) + _FAINT)),
            xp.arcsinh(2 * (brought - flow * difference) / person) / 1.5,
            xp.arcsinh(rises[0] / (xp.abs(difference) + _FAINT)),
            air,
            xp.tanh(anyone / 3),
        ]
        numbers = [xp.log(flow / 30) / 2, *(side for each in at_ends for side in each)]
        opened = sigmoid(before.doors.log_odds) * xp.exp(before.doors.means[1])
        terms = [(flow - opened) * difference, opened * difference, -volume * xp.exp(air) * level]
        scale = given.seen / volume / (_FAINT + 0.2 * xp.abs(level))
        table = (xp.stack([*terms, left[1]], axis=-1) * scale[..., None])[:, :, 1::ROWS_A_QUARTER]
        changes = xp.roll(table, -1, axis=2) - xp.roll(table, 1, axis=2)
        features = xp.stack(numbers, axis=-1) * given.seen[..., None]
        return _Balances(self._constant(features), self._constant(xp.stack([table, changes])))

    def _corrections(self, name: str, x: Array, table: Array) -> tuple[Array, Array]:
        """Solve for the leak, the open flow and the air on both sides, by weighted least squares.

        The network weighs the rows. Return (doors, 4) changes of those logarithms, and (doors,
        numbers) that describe each regression.
        """
        xp = self._xp
        trust = xp.logaddexp(2 * self._dense(name, self._normalised(x), 4) - 4, 0)
        trust = xp.moveaxis(trust, -1, 0).reshape(table.shape[:-1])
        sums = xp.swapaxes(table * trust[..., None], -1, -2) @ table
        covariance = xp.linalg.inv(sums[..., :3, :3] + 2 * np.eye(3, dtype=np.float32))
        steps = xp.tanh((covariance @ sums[..., :3, 3:])[..., 0])
        precisions = 1 / xp.diagonal(covariance, axis1=-2, axis2=-1).clip(1e-5)
        weighted, told = steps * precisions, precisions - 2
        of_door = weighted[..., :2].sum(axis=(0, 1)) / (told[..., :2].sum(axis=(0, 1)) + 2)
        of_air = weighted[..., 2].sum(axis=0) / (told[..., 2].sum(axis=0) + 2)
        described = xp.moveaxis(self._joined(2 * steps, xp.log(precisions / 2) / 3), 2, 0)
        return self._joined(of_door, of_air.T), described.reshape(len(x), -1)

    def __call__(self, given: DoorFeatures) -> list[Round]:
        """Return what each round finds. The last is the answer."""
        xp = self._xp
        x = self._coarser("doors.rows", given.rows, ROWS_A_QUARTER, _CHANNELS)
        x = self._everywhere("doors.door", given.door, x)
        seen = given.seen[:, 1::ROWS_A_QUARTER]
        rows = xp.zeros((*given.seen.shape, _ROW_OUTPUTS), np.float32)
        door = xp.zeros((len(seen), _DOOR_OUTPUTS), np.float32)
        rounds = [self._described(given, rows, door)]
        for number, dilation in enumerate(_DILATIONS):
            name = f"doors.{number}"
            left, table = self._unexplained(given, rounds[-1])
            x = self._block(f"{name}.1", x + self._coarser(name, left, ROWS_A_QUARTER, _CHANNELS))
            steps, described = self._corrections(f"{name}.trust.out", x, table)
            beside = given.door, door, described
            summary = self._pooled(f"{name}.summary", x, seen, _SUMMARY, *beside)
            x = self._block(f"{name}.2", self._everywhere(f"{name}.all", summary, x), dilation)
            normal = self._normalised(x)
            rows = rows + self._finer(f"{name}.rows.out", normal, ROWS_A_QUARTER, _ROW_OUTPUTS)
            summary = self._normalised(summary)
            steps = steps * sigmoid(2 * self._dense(f"{name}.step.out", summary, 4) - 1)
            door = door + self._dense(f"{name}.door.out", summary, _DOOR_OUTPUTS)
            door = door + self._joined(steps[:, :2], 0 * steps[:, :2], steps[:, 2:])
            rounds.append(self._described(given, rows, door))
        return rounds[1:]


def through_doors(
    logs: Sequence[Observations],
    doors: Sequence[Door],
    stated: Sequence[Transfer],
    network: DoorNetwork,
) -> tuple[list[Observations], DoorPosterior | None]:
    """Infer some doors. Tell each room what they and the `stated` transfers brought into it."""
    levels = [above_baseline(log) for log in logs]
    logs = with_transfers(logs, levels, stated)
    if not doors:
        return logs, None
    given = door_features(logs, levels, doors)
    found = network(given)[-1].doors
    is_exact = [np.isfinite(door.size) and not door.spread for door in doors]
    found.means[1, is_exact] = found.usual_means[1, is_exact] = given.size[is_exact]
    found.sds[1, is_exact] = found.usual_sds[1, is_exact] = 0
    flows = found.moment(1)
    errors = np.sqrt(np.maximum(found.moment(2) - flows**2, 0))
    transfers = [
        Transfer(*ends, flow, error)
        for door, flow, error in zip(doors, flows, errors, strict=True)
        for ends in (door.ends, door.ends[::-1])
    ]
    return with_transfers(logs, levels, transfers), found
