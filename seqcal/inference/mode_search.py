"""Find the posterior's modes and their curvature."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import frozen
from scipy import linalg, sparse
from scipy.special import expit

from seqcal.core.problem import Problem
from seqcal.core.sampler import side_by_side
from seqcal.inference.whitening import Frame, diagonal_factor, factorise, soft_bounds, unconstrain
from seqcal.kernels.lbfgs import WORK_ROWS, climb
from seqcal.kernels.whitened_density import Bounds
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_SOFTNESS = 0.8  # in posterior standard deviations
_RIVAL = 4.0  # a mode with e^-4 of the best one's mass could move a 95% interval
_MOST_FLIPS = 12
_SMALL, _LARGE = 40, 300


@frozen(eq=False)
class Mode:
    """A local maximum in unconstrained coordinates. `frame` is centred and whitened there."""

    theta: Floats
    frame: Frame
    log_mass: float  # of the Gaussian fit, up to a constant
    sd: Floats  # of theta, to first order
    settled: bool


def _slopes(bounds: Bounds, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Return d theta / dz, and the first and minus the second derivative of its logarithm."""
    free = bounds.span == 0
    near, far = expit(z), expit(z - bounds.span)
    slope = np.where(free, 1.0, near * expit(bounds.span - z) * -np.expm1(-bounds.span))
    bend = np.where(free, 0.0, 1 - near - far)
    return slope * bounds.softness, bend, np.where(free, 0.0, near * (1 - near) + far * (1 - far))


def barrier(problem: Problem, theta: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Return the slope and curvature in theta with which soft bounds push a mode inwards."""
    bounds = soft_bounds(problem, _SOFTNESS * sd)
    slope, bend, turn = _slopes(bounds, unconstrain(bounds, problem.inside(theta)))
    weight = np.where(problem.logarithmic, 0.0, 1 / np.where(slope == 0, np.inf, slope))
    return bend * weight, (turn + bend**2) * weight**2


def _differenced(problem: Problem, bounds: Bounds, z: Floats, spread: Floats) -> Floats:
    """Minus the Hessian in z from gradients, with negative curvature turned positive."""
    frame = Frame(problem, bounds, z, diagonal_factor(spread))
    steps = 1e-2 * np.eye(problem.size, frame.width)
    values, gradients = frame.evaluate(np.vstack([steps, -steps, 0 * steps[:1]]))
    ahead, behind = np.isfinite(values[:-1]).reshape(2, -1, 1)
    sides = np.where(np.isfinite(values)[:, None], gradients, gradients[-1])[:-1, : problem.size]
    change = sides[problem.size :] - sides[: problem.size]
    hessian = np.nan_to_num(change / (1e-2 * np.maximum(1, ahead * 1 + behind)))
    unit = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-4))
    curvatures, axes = linalg.eigh((hessian + hessian.T) / 2 * unit * unit[:, None])
    axes = axes / (unit * spread)[:, None]
    return np.asarray(axes * np.maximum(np.abs(curvatures), 1e-9) @ axes.T)


def _precision(problem: Problem, bounds: Bounds, theta: Floats, z: Floats, sd: Floats) -> Any:
    slope, bend, turn = _slopes(bounds, z)
    information = problem.information(theta)
    if information is None:
        spread = sd / np.maximum(np.abs(slope), 1e-300)
        spread = np.where(bounds.span == 0, spread, np.minimum(spread, 1 + np.abs(z) / 4))
        return _differenced(problem, bounds, z, spread)
    # At a mode the gradient in theta balances `bend`, which adds its square to the curvature. The
    # information of a logarithmic parameter holds that already, except near a bound above zero.
    share = np.where(problem.logarithmic & (bend > 0), problem.lower / np.abs(theta + 1e-300), 1)
    extra = turn + bend**2 * np.clip(share, 1e-3, 1)
    if sparse.issparse(information):
        scale = sparse.diags_array(slope)
        return scale @ information @ scale + sparse.diags_array(extra)
    return information * slope * slope[:, None] + np.diag(extra)


def _climb(frame: Frame, steps: int, tolerance: float) -> tuple[Floats, float, float]:
    """Return where the climb ends, the log density there, and its distance from the centre."""
    point = np.zeros(frame.width)
    value = climb(frame.target(), point, np.zeros((WORK_ROWS, frame.width)), steps, tolerance)
    return frame.locate(point[None])[1][0], value, float(np.linalg.norm(point))


def ascend(problem: Problem, theta: Floats, sd: Floats | None = None, rounds: int = 25) -> Mode:
    """Climb to the nearest mode, renewing the curvature and the softness of bounds on the way."""
    sd = 0.1 * problem.scale if sd is None else sd
    for remaining in range(rounds, 0, -1):
        theta, used = problem.inside(theta), sd
        bounds = soft_bounds(problem, _SOFTNESS * sd)
        z = unconstrain(bounds, theta)
        factor, log_volume = factorise(_precision(problem, bounds, theta, z, sd))
        frame = Frame(problem, bounds, z, factor)
        sd = np.abs(_slopes(bounds, z)[0]) * frame.spread()
        sd = np.clip(np.nan_to_num(sd), 1e-2 * used, 1e2 * used)
        theta, value, moved = _climb(frame, 30 + 5 * (rounds - remaining), 1e-4)
        problem.check()
        settled = moved < 0.1 * np.sqrt(problem.size) and np.abs(np.log(sd / used)).max() < 0.7
        if settled or value == -np.inf:
            break
    log_mass = value + log_volume + np.log(np.abs(bounds.softness)).sum()
    frame = Frame(problem, bounds, unconstrain(bounds, theta), factor)
    return Mode(theta, frame, float(log_mass), sd, bool(settled and value > -np.inf))


def _turned(problem: Problem, mode: Mode, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the mode with its flows sent other ways: in, out, still, one by one, at random."""
    flows, count = problem.directed, len(problem.directed)
    scale = problem.scale[flows]
    size = np.clip(np.abs(mode.theta[flows]), 0.1 * scale, 0.4 * scale)
    now = np.where(mode.theta[flows] < 0, -1.0, 1.0)
    patterns = [np.ones(count), -np.ones(count), -now, np.full(count, 1e-3)]
    if problem.size <= _LARGE:
        chosen = rng.permutation(count)[:_MOST_FLIPS]
        patterns += [np.where(np.arange(count) == i, -now, now) for i in chosen]
        patterns += list(rng.choice([-1.0, 1.0], (4, count)))
    # What has adapted to a wrong direction can pull a flow back, so some start at the first guess.
    starts = [(problem.initial, signs) for signs in patterns[: 2 * (problem.size <= _LARGE)]]
    starts += [(mode.theta, signs) for signs in np.unique(patterns, axis=0)]
    for start, signs in starts:
        if (signs != now).any():
            theta = start.copy()
            theta[flows] = signs * size
            theta[flows] = np.where(
                problem.inside(theta)[flows] == theta[flows], theta[flows], mode.theta[flows]
            )
            yield theta


def _promising(problem: Problem, best: Mode, starts: Sequence[Floats]) -> list[Floats]:
    """Climb cheaply from each start, and keep the ends that may be another mode as good."""
    bounds = soft_bounds(problem, np.maximum(best.sd, 0.02 * problem.scale))
    z = unconstrain(bounds, best.theta)
    factor = diagonal_factor(_precision(problem, bounds, best.theta, z, best.sd).diagonal() ** -0.5)
    frames = [Frame(problem, bounds, unconstrain(bounds, x), factor) for x in [best.theta, *starts]]
    (_, height, _), *ends = side_by_side(problem, lambda frame: _climb(frame, 300, 1e-3), frames)
    ends.sort(key=lambda end: -end[1])
    # A rough climb can stall far below its peak; on a small problem it is cheap to make sure.
    margin = np.inf if problem.size <= _SMALL and len(problem.directed) else 5 * _RIVAL
    return [theta for theta, value, _ in ends if value > height - margin]


def _apart(mode: Mode, theta: Floats, problem: Problem) -> bool:
    flows = problem.directed
    far = np.abs(theta - mode.theta) > 3 * mode.sd
    if len(flows):
        return bool(((theta[flows] * mode.theta[flows] < 0) & far[flows]).any())
    return bool(far.any())


def feasible_start(problem: Problem, start: Floats, rng: np.random.Generator) -> Floats:
    """Return `start`, or if it is impossible the best of many points around it."""
    if problem.log_density(start) > -np.inf:
        return start
    points = problem.scatter(rng, 200)
    values = problem.log_densities(points)
    if values.max() == -np.inf:
        raise InputError(
            "the log density is NaN or -inf at the first guess and at 200 points around it; "
            "check the model, the priors and the units of the readings"
        )
    return np.asarray(points[values.argmax()])


def find_modes(problem: Problem, rng: np.random.Generator) -> list[Mode]:
    """Search from the first guess and from other starts. Return the best mode, then its rivals."""
    modes = [ascend(problem, feasible_start(problem, problem.initial, rng))]
    starts = list(problem.scatter(rng, 2 if len(problem.directed) else 4))
    for _ in range(4 if problem.size <= _LARGE else 2):
        best = modes[0]
        starts = (starts if problem.size <= _LARGE else []) + list(_turned(problem, best, rng))
        budget = 3
        for theta in _promising(problem, best, starts) if starts else ():
            if budget and all(_apart(mode, theta, problem) for mode in modes):
                budget -= 1
                found = ascend(problem, theta, np.maximum(best.sd, 0.01 * problem.scale))
                twins = [mode for mode in modes if not _apart(mode, found.theta, problem)]
                if all(found.log_mass > twin.log_mass + 1 for twin in twins):
                    modes = [mode for mode in modes if mode not in twins] + [found]
        modes.sort(key=lambda mode: -mode.log_mass)
        if modes[0] is best:
            break
        starts = []
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - _RIVAL]


def rivalry(problem: Problem, modes: Sequence[Mode]) -> str:
    """Describe how the second mode differs from the best."""
    best, rival = modes[:2]
    i = int(np.argmax(np.abs(best.theta - rival.theta) / np.hypot(best.sd, rival.sd)))
    apart = abs(best.theta[i] - rival.theta[i]) / max(abs(best.theta[i]), 1e-300)
    digits = int(np.clip(2 - np.log10(apart + 1e-12), 3, 12))
    return (
        f"Two modes compete: {problem.names[i]} is {best.theta[i]:.{digits}g} in one and "
        f"{rival.theta[i]:.{digits}g} in the other, which has "
        f"{np.exp(rival.log_mass - best.log_mass):.0%} of its mass."
    )
