"""Find a posterior's best mode and its rivals, by local searches from many starts."""

from collections.abc import Iterator, Sequence

import numpy as np

from seqcal.core.problem import LARGEST_DENSE, Problem
from seqcal.inference.local_mode import (
    Mode,
    Optimum,
    find_local_mode,
    known_mode,
    maximise,
    precision_at,
)
from seqcal.inference.soft_bounds import soft_bounds, unconstrain
from seqcal.inference.whitening import Whitening, diagonal_root
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_RIVAL = 4.0  # a mode with e^-4 of the best one's mass could move a 95% interval
_CLEARLY_BETTER = 1.0  # in log mass, for a mode to replace one in the same place
_APART = 3.0  # standard deviations between two modes that count as different

# Effort. A round tries new starts around the best mode so far.
_ROUNDS = 4
_ROUNDS_IF_LARGE = 2
_SCATTERED_STARTS = 4
_SCATTERED_STARTS_IF_DIRECTED = 2  # as the changes of sign add many more
_FULL_SEARCHES = 3  # in a round
_FEASIBILITY_TRIALS = 200

# Starts with other signs of the directed parameters. Their sizes are in the problem's scales.
_MOST_SINGLE_FLIPS = 12
_RANDOM_PATTERNS = 4
_FLIPPED_SIZE = (0.1, 0.4)
_NEARLY_ZERO = 1e-3

# Each start is first screened by a rough search, with a diagonal curvature.
_SCOUTING_ITERATIONS = 50  # after which it is plain which way the flows have turned
_ROUGH_ITERATIONS = 200
_ROUGH_TOLERANCE = 1e-3
_ROUGH_SOFTNESS = 0.02  # the least, in scales, so that a start can leave a bound
_ROUGH_MARGIN = 5 * _RIVAL  # by which a rough search may fall short of its peak
_TRUST_ROUGH_ABOVE = 40  # parameters; with fewer it is cheap to make sure
_LEAST_START_SD = 0.01  # in scales


def _sign_patterns(problem: Problem, signs: Floats, rng: np.random.Generator) -> list[Floats]:
    """List signs to try: all up, all down, all flipped, all zero, one by one, and at random."""
    count = len(signs)
    patterns = [np.ones(count), -np.ones(count), -signs, np.full(count, _NEARLY_ZERO)]
    if problem.size <= LARGEST_DENSE:
        for flipped in rng.permutation(count)[:_MOST_SINGLE_FLIPS]:
            patterns.append(np.where(np.arange(count) == flipped, -signs, signs))
        patterns += list(rng.choice([-1.0, 1.0], (_RANDOM_PATTERNS, count)))
    return patterns


def _flipped_starts(problem: Problem, mode: Mode, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the mode with other signs of its directed parameters."""
    directed = problem.directed
    current = mode.theta[directed]
    signs = np.where(current < 0, -1.0, 1.0)
    size = np.clip(np.abs(current), *np.outer(_FLIPPED_SIZE, problem.scale[directed]))
    patterns = _sign_patterns(problem, signs, rng)
    starts = []
    if problem.size <= LARGEST_DENSE:
        # What has adapted to a wrong sign can undo a flip, so two start at the first guess.
        starts += [(problem.initial, pattern) for pattern in patterns[:2]]
    starts += [(mode.theta, pattern) for pattern in np.unique(patterns, axis=0)]
    for start, pattern in starts:
        if (pattern != signs).any():
            theta = start.copy()
            theta[directed] = pattern * size
            allowed = problem.inside(theta)[directed] == theta[directed]
            theta[directed] = np.where(allowed, theta[directed], current)
            yield theta


def _best_of_each_direction(problem: Problem, best: Mode, ends: list[Optimum]) -> list[Floats]:
    """Keep one end for each pattern of signs but that of `best`. Most flips are soon undone."""
    by_signs = {
        tuple(end.theta[problem.directed] < 0): end.theta
        for end in sorted(ends, key=lambda end: end.log_density)
    }
    by_signs.pop(tuple(best.theta[problem.directed] < 0), None)
    return list(by_signs.values())


def _promising(problem: Problem, best: Mode, starts: Sequence[Floats]) -> list[Floats]:
    """Search roughly from each start. Return the ends that may be as good as `best`, best first."""
    if not starts:
        return []
    bounds = soft_bounds(problem, np.maximum(best.sd, _ROUGH_SOFTNESS * problem.scale))
    root = diagonal_root(precision_at(problem, bounds, best.theta, best.sd).diagonal() ** -0.5)

    def climbed(thetas: Sequence[Floats], iterations: int) -> list[Optimum]:
        def climb(theta: Floats) -> Optimum:
            whitening = Whitening(problem, bounds, unconstrain(bounds, theta), root)
            return maximise(whitening, iterations, _ROUGH_TOLERANCE)

        return problem.parallel_map(climb, thetas)

    if len(problem.directed):
        starts = _best_of_each_direction(problem, best, climbed(starts, _SCOUTING_ITERATIONS))
    from_best, *ends = climbed([best.theta, *starts], _ROUGH_ITERATIONS)
    ends.sort(key=lambda end: -end.log_density)
    make_sure = problem.size <= _TRUST_ROUGH_ABOVE and len(problem.directed)
    lowest = -np.inf if make_sure else from_best.log_density - _ROUGH_MARGIN
    return [end.theta for end in ends if end.log_density > lowest]


def _is_apart(problem: Problem, mode: Mode, theta: Floats) -> bool:
    """Say whether a point is outside a mode: in another sign, if any parameter is directed."""
    far = np.abs(theta - mode.theta) > _APART * mode.sd
    if len(problem.directed):
        opposite = theta * mode.theta < 0
        return bool((far & opposite)[problem.directed].any())
    return bool(far.any())


def _with_modes_from(problem: Problem, modes: list[Mode], starts: Sequence[Floats]) -> list[Mode]:
    """Search fully from the first few starts that lie in no known mode. Return all, best first."""
    sd = np.maximum(modes[0].sd, _LEAST_START_SD * problem.scale)
    searches = 0
    for start in starts:
        if searches == _FULL_SEARCHES:
            break
        if not all(_is_apart(problem, mode, start) for mode in modes):
            continue
        searches += 1
        found = find_local_mode(problem, start, sd)
        same = [mode for mode in modes if not _is_apart(problem, mode, found.theta)]
        if all(found.log_mass > mode.log_mass + _CLEARLY_BETTER for mode in same):
            modes = [mode for mode in modes if mode not in same] + [found]
    return sorted(modes, key=lambda mode: -mode.log_mass)


def feasible_start(problem: Problem, start: Floats, rng: np.random.Generator) -> Floats:
    """Return `start`, or if it is impossible the best of many points around it."""
    if problem.log_density(start) > -np.inf:
        return start
    points = problem.scatter(rng, _FEASIBILITY_TRIALS)
    values = problem.log_densities(points)
    if values.max() == -np.inf:
        raise InputError(
            f"the log density is NaN or -inf at the first guess and at {_FEASIBILITY_TRIALS} "
            "points around it; check the model, the priors and the units of the readings"
        )
    return np.asarray(points[values.argmax()])


def find_modes(problem: Problem, rng: np.random.Generator) -> list[Mode]:
    """Search from the first guess and from other starts. Return the best mode, then its rivals.

    A rival has at least 2% of the best one's mass. The built-in samplers start from these modes.
    """
    if problem.found_modes:
        return list(problem.found_modes)
    if problem.starts_at_mode:
        return [known_mode(problem)]
    large = problem.size > LARGEST_DENSE
    modes = [find_local_mode(problem, feasible_start(problem, problem.initial, rng))]
    count = _SCATTERED_STARTS_IF_DIRECTED if len(problem.directed) else _SCATTERED_STARTS
    scattered = problem.scatter(rng, count)
    for done in range(_ROUNDS_IF_LARGE if large else _ROUNDS):
        best = modes[0]
        starts = [] if large or done else list(scattered)
        starts += _flipped_starts(problem, best, rng)
        modes = _with_modes_from(problem, modes, _promising(problem, best, starts))
        if modes[0] is best:
            break
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - _RIVAL]


def rival_warnings(problem: Problem, modes: Sequence[Mode]) -> list[str]:
    """Say how the second mode differs from the best, if there is one."""
    if len(modes) < 2:
        return []
    best, rival = modes[:2]
    gap = np.abs(best.theta - rival.theta)
    i = int(np.argmax(gap / np.hypot(best.sd, rival.sd)))
    relative_gap = gap[i] / max(abs(best.theta[i]), 1e-300)
    digits = int(np.clip(2 - np.log10(relative_gap + 1e-12), 3, 12))  # enough to tell them apart
    return [
        f"Two modes compete: {problem.names[i]} is {best.theta[i]:.{digits}g} in one and "
        f"{rival.theta[i]:.{digits}g} in the other, which has "
        f"{np.exp(rival.log_mass - best.log_mass):.0%} of its mass."
    ]
