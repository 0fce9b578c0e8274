"""MAP estimation: a posterior's best mode and its rivals, each with its Laplace approximation."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from scipy import linalg, sparse

from seqcal.core.inference.transforms import differentiated, soft_bounds, unconstrain
from seqcal.core.inference.whitening import Whitening, diagonal_root, root_from_precision
from seqcal.core.problem import LARGEST_DENSE, Problem
from seqcal.kernels import lbfgs
from seqcal.kernels.bounds import SoftBounds
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_SOFTNESS = 0.8  # of bounds, in posterior standard deviations
_FIRST_SD = 0.1  # assumed of the posterior, in the problem's scales
_ROUNDS = 25
_FIRST_ITERATIONS = 30  # few, because the curvature is soon out of date
_MORE_ITERATIONS = 5  # in each later round, as a search that is still going is in a bent valley
_TOLERANCE = 1e-4  # in log density
_MOST_SD_CHANGE = 1e2  # factor in one round
# A round has settled if it moves this little, in standard deviations of each parameter, and if no
# standard deviation changes by more than about a factor of two.
_SETTLED_MOVE = 0.1
_SETTLED_LOG_SD_CHANGE = 0.7
_HESSIAN_STEP = 1e-2  # in standard deviations
_LEAST_DIAGONAL = 1e-4  # of a differenced Hessian, in the same units
_LEAST_EIGENVALUE = 1e-9
_LEAST_BARRIER_SHARE = 1e-3
_TINY = 1e-300

_RIVAL = 4.0  # a mode with e^-4 of the best one's mass could move a 95% interval
_CLEARLY_BETTER = 1.0  # in log mass, for a mode to replace one in the same place
_APART = 3.0  # standard deviations between two modes that count as different

# Effort. A round tries new starts around the best mode so far.
_FLIP_ROUNDS = 4
_FLIP_ROUNDS_IF_LARGE = 2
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


class WhitenedProblem(Problem):
    """It has no bounds, and a standard normal stands in for its prior."""

    def __init__(self, whitening: Whitening) -> None:
        names = [f"whitened[{i}]" for i in range(whitening.problem.size)]
        super().__init__(names, self.log_density, self._slope)
        self._whitening = whitening

    def __reduce__(self) -> Any:
        return type(self), (self._whitening,)

    def gradient(self, theta: Floats) -> tuple[float, Floats]:
        point = self._whitening.padded(self._checked(theta, dimensions=1)[None])
        (value,), (gradient,) = self._whitening.evaluate(point)
        return float(value), gradient[: self.size]

    def log_density(self, theta: Floats) -> float:
        return float(self.log_densities(self._checked(theta, dimensions=1)[None])[0])

    def _slope(self, theta: Floats) -> Floats:
        return self.gradient(theta)[1]

    def log_densities(self, thetas: Floats) -> Floats:
        whitening = self._whitening
        mapped = whitening.transform(whitening.padded(self._checked(thetas, dimensions=2)))
        return whitening.problem.log_densities(mapped.theta) + mapped.log_jacobian


@frozen(eq=False, slots=False)
class Mode:
    """A local maximum of a posterior, found in coordinates that have no bounds.

    Attributes
    ----------
    theta : (size,)
    whitening
        Centred on the mode, and whitened by the curvature there. Internal.
    log_mass
        Of the Laplace approximation, up to a constant that a problem's modes share.
    sd : (size,)
        Of theta, to first order.
    settled
        Whether the search came to rest.
    """

    theta: Floats
    whitening: Whitening
    log_mass: float
    sd: Floats
    settled: bool

    @cached_property
    def whitened(self) -> Problem:
        """The whole posterior, in coordinates in which it is near a standard normal."""
        return WhitenedProblem(self.whitening)

    def parameters(self, points: Floats) -> Floats:
        """Map (..., size) points of `whitened`, such as its draws, to the problem's parameters."""
        shape = np.shape(points)
        if shape[-1:] != self.theta.shape:
            raise InputError(f"expected {len(self.theta)} coordinates a point, got shape {shape}")
        rows = self.whitening.padded(np.reshape(points, (-1, len(self.theta))))
        return self.whitening.transform(rows).theta.reshape(shape)


class Optimum(NamedTuple):
    """Where L-BFGS ended, and how far from its start in whitened coordinates."""

    theta: Floats
    log_density: float
    distance: float


def barrier(problem: Problem, theta: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Return the slope and curvature in theta with which soft bounds push a mode inwards."""
    bounds = soft_bounds(problem, _SOFTNESS * sd)
    _, slope, log_gradient, log_curvature = differentiated(bounds, problem.inside(theta))
    weight = np.where(problem.logarithmic, 0.0, 1 / np.where(slope == 0, np.inf, slope))
    return log_gradient * weight, (log_curvature + log_gradient**2) * weight**2


def _differenced_precision(problem: Problem, bounds: SoftBounds, z: Floats, sd: Floats) -> Floats:
    """Minus the Hessian in z from gradients, with negative curvature turned positive."""
    size = problem.size
    whitening = Whitening(problem, bounds, z, diagonal_root(sd))
    steps = _HESSIAN_STEP * np.eye(size, whitening.width)
    values, gradients = whitening.evaluate(np.vstack([steps, -steps, 0 * steps[:1]]))
    # Where one side is impossible, the centre stands in for it.
    possible = np.isfinite(values[:-1])[:, None]
    sides = np.where(possible, gradients[:-1], gradients[-1])[:, :size]
    span = _HESSIAN_STEP * np.maximum(1, possible.reshape(2, size, 1).sum(axis=0))
    hessian = np.nan_to_num((sides[size:] - sides[:size]) / span)
    unit = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), _LEAST_DIAGONAL))
    curvatures, axes = linalg.eigh((hessian + hessian.T) / 2 * unit * unit[:, None])
    axes = axes / (unit * sd)[:, None]
    return np.asarray(axes * np.maximum(np.abs(curvatures), _LEAST_EIGENVALUE) @ axes.T)


def precision_at(problem: Problem, bounds: SoftBounds, theta: Floats, sd: Floats) -> Any:
    """Return a positive curvature in z, dense or sparse. `sd` is a rough one of theta."""
    z, slope, log_gradient, log_curvature = differentiated(bounds, theta)
    information = problem.information(theta)
    if information is None:
        z_sd = sd / np.maximum(np.abs(slope), _TINY)
        # Near a bound the slope vanishes, and a step in z must still be modest.
        z_sd = np.where(bounds.span == 0, z_sd, np.minimum(z_sd, 1 + np.abs(z) / 4))
        return _differenced_precision(problem, bounds, z, z_sd)
    # At a mode the gradient in theta balances the Jacobian's, which adds its square to the
    # curvature. A logarithmic parameter's information holds that already, except near a bound
    # above zero.
    near_bound = problem.logarithmic & (log_gradient > 0)
    share = np.where(near_bound, problem.lower / np.abs(theta + _TINY), 1)
    from_bounds = log_curvature + log_gradient**2 * np.clip(share, _LEAST_BARRIER_SHARE, 1)
    if sparse.issparse(information):
        scale = sparse.diags_array(slope)
        return scale @ information @ scale + sparse.diags_array(from_bounds)
    return information * slope * slope[:, None] + np.diag(from_bounds)


def maximise(whitening: Whitening, iterations: int, tolerance: float) -> Optimum:
    """Run L-BFGS from the centre of a whitening."""
    longest = whitening.problem.longest_log_step
    point = np.zeros(whitening.width)
    work = lbfgs.workspace(whitening.width)
    value = lbfgs.maximise(whitening.compiled(), point, work, iterations, tolerance, longest)
    return Optimum(whitening.transform(point[None]).theta[0], value, float(np.linalg.norm(point)))


def known_mode(problem: Problem) -> Mode:
    """Describe the mode of a problem that starts at it."""
    theta = problem.initial
    sd = _FIRST_SD * problem.scale
    bounds = soft_bounds(problem, _SOFTNESS * sd)
    z, slope, _, _ = differentiated(bounds, theta)
    root, _ = root_from_precision(precision_at(problem, bounds, theta, sd))
    whitening = Whitening(problem, bounds, z, root)
    sd = np.abs(slope) * whitening.sd()
    return Mode(theta=theta, whitening=whitening, log_mass=0.0, sd=sd, settled=True)


def find_local_mode(
    problem: Problem, theta: Floats, sd: Floats | None = None, rounds: int = _ROUNDS
) -> Mode:
    """Go uphill from theta. `sd` is a guess at the posterior's standard deviations."""
    sd = _FIRST_SD * problem.scale if sd is None else sd
    for done in range(rounds):
        theta = problem.inside(theta)
        bounds = soft_bounds(problem, _SOFTNESS * sd)
        z, slope, _, _ = differentiated(bounds, theta)
        root, log_volume = root_from_precision(precision_at(problem, bounds, theta, sd))
        whitening = Whitening(problem, bounds, z, root)

        previous_sd = sd
        sd = np.nan_to_num(np.abs(slope) * whitening.sd())
        sd = np.clip(sd, 1 / _MOST_SD_CHANGE * previous_sd, _MOST_SD_CHANGE * previous_sd)

        optimum = maximise(whitening, _FIRST_ITERATIONS + _MORE_ITERATIONS * done, _TOLERANCE)
        problem.raise_pending()
        theta = optimum.theta
        possible = optimum.log_density > -np.inf
        still = optimum.distance < _SETTLED_MOVE * np.sqrt(problem.size)
        settled = still and np.abs(np.log(sd / previous_sd)).max() < _SETTLED_LOG_SD_CHANGE
        if settled or not possible:
            break
    return Mode(
        theta=theta,
        whitening=Whitening(problem, bounds, unconstrain(bounds, theta), root),
        log_mass=float(optimum.log_density + log_volume + np.log(np.abs(bounds.softness)).sum()),
        sd=sd,
        settled=bool(settled and possible),
    )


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
    for done in range(_FLIP_ROUNDS_IF_LARGE if large else _FLIP_ROUNDS):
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
