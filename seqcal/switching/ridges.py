"""Look for better modes along the ridges on which a room's people trade off against its air."""

from collections.abc import Sequence
from itertools import product

from seqcal.switching.search import Objective, Point, Summit, maximise, maximise_from_best
from seqcal.switching.unknowns import Unknown
from seqcal.switching.zone_model import ZoneModel
from seqcal.util.threads import thread_map

_RIVAL = 10.0  # in log posterior; a real room's misfit moves it by as much

_FACTORS = (1 / 3, 3.0)
_FACTORS_IF_SMALL = (1 / 5, 1 / 2.5, 2.5, 5.0)
_SMALL = 30_000  # rows times states; such a log is cheap, and leaves more open
_ITERATIONS = 4


def _with_flow_held(model: ZoneModel, start: Point, flow: Unknown, factor: float) -> Summit:
    """Multiply a flow, and let the rest adapt. If free, it would fall back to the mode it left."""
    z = flow.standard(factor * float(flow.value(start[flow.name])))
    rest = Objective([model], [name for name in start if name != flow.name], {flow.name: z})
    point, log_posterior, _ = maximise(rest, start, _ITERATIONS)
    return Summit({**point, flow.name: z}, log_posterior - z**2 / 2, settled=False)


def along_ridges(model: ZoneModel, flows: Sequence[Unknown], start: Point) -> list[Summit]:
    """Return the best mode found, then the other points on the ridges that are nearly as good."""
    objective = Objective([model], start, {})
    found = [maximise(objective, start)]
    factors = _FACTORS_IF_SMALL if len(model) * model.states <= _SMALL else _FACTORS
    moves = list(product(flows, factors))
    trials = thread_map(lambda move: _with_flow_held(model, found[0].point, *move), moves)
    if near := [each for each in trials if each.log_posterior > found[0].log_posterior - _RIVAL]:
        found.append(maximise_from_best(objective, [each.point for each in near]))
    return sorted(found, key=lambda summit: -summit.log_posterior) + near
