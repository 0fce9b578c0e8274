"""A window's model, linearised in every parameter and in every cell of every channel."""

import numpy as np
from attrs import frozen
from scipy import linalg, sparse

from seqcal.core.inference.modes import barrier
from seqcal.core.problem import LARGEST_DENSE
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.util.arrays import Bools, Floats, Ints


@frozen(eq=False)
class Block:
    """A neighbourhood of zones, treated with dense algebra. A small building is one block.

    Attributes
    ----------
    channels, groups
        Its channels, sorted by zone, and where each zone's start.
    owned, touching
        Mark the parameters that it estimates, and all that move its sensors.
    """

    sensors: Ints
    channels: Ints
    groups: Ints
    owned: Bools
    touching: Bools


def blocks_of(space: ParameterSpace) -> list[Block]:
    """Give each parameter to the neighbourhood of its first zone."""
    neighbourhoods = space.model.neighbourhoods()
    number = {zone: b for b, zones in enumerate(neighbourhoods) for zone in zones}
    order = {zone: i for i, zone in enumerate(number)}
    homes = [next(iter(parameter.zones), "") for parameter in space.parameters]
    owner, zone = (np.array([table.get(home, 0) for home in homes]) for table in (number, order))
    watcher = np.array([number[space.outputs[i].zone] for i in space.sensors])
    blocks = []
    for b in range(len(neighbourhoods)):
        channels = np.flatnonzero(owner[space.jumping] == b)
        channels = channels[np.argsort(zone[space.jumping[channels]], kind="stable")]
        _, groups = np.unique(zone[space.jumping[channels]], return_index=True)
        sensors = np.flatnonzero(watcher == b)
        touching = (space.reach[:, sensors].any(axis=1) | (owner == b)) & ~space.is_scale
        blocks.append(
            Block(sensors, channels, np.append(groups, len(channels)), owner == b, touching)
        )
    return blocks


@frozen(eq=False)
class Reduced:
    """A block's quadratic form in its channels' columns v, with all else integrated out.

    Given v, the `static` entries of theta are normal with mean theta + `shift` - `response` v.
    """

    information_matrix: Floats
    information: Floats
    static: Ints
    shift: Floats
    response: Floats
    covariance: Floats


def _volume_slope(posterior: WindowPosterior, theta: Floats) -> Floats:
    """Return what integrating out the sources adds to the others' slopes.

    More ventilation leaves more room for the number of people, which a linear model cannot see;
    left out, it would bias the memory towards still air. The states are linear in these entries,
    so the mean gradient over their normal distribution follows exactly from pairs of points.
    """
    parameters = [posterior.space.parameters[p] for p in posterior.layout.owner]
    linear = np.array([bool(p.jumps and not p.jumps.carried) for p in parameters], dtype=bool)
    slope = np.zeros(posterior.size)
    wanted = linear.any() and posterior.size <= LARGEST_DENSE
    if not wanted or (information := posterior.information(theta)) is None:
        return slope
    curvatures, axes = linalg.eigh(information[np.ix_(linear, linear)])
    moves = np.zeros((len(axes), posterior.size))
    moves[:, linear] = (axes / np.sqrt(np.maximum(curvatures, 1e-300))).T
    room = np.minimum(theta - posterior.lower, posterior.upper - theta)
    middle = posterior.gradient(theta)[1]
    for move in moves:
        length = 0.5 / max(5.0, np.max(np.abs(move) / np.maximum(room, 1e-300)))
        if length > 1e-4:
            ends = [posterior.gradient(theta + sign * length * move)[1] for sign in (1, -1)]
            slope += (ends[0] + ends[1] - 2 * middle) / (2 * length**2)
    return np.where(linear, 0.0, slope)


class Linearisation:
    """Linearise `posterior` at theta. `fine` is the same window with a level in every cell."""

    def __init__(
        self,
        posterior: WindowPosterior,
        theta: Floats,
        sd: Floats,
        fine: WindowPosterior,
        rows: Ints,
    ) -> None:
        layout, channels = posterior.layout, posterior.space.jumping
        self.posterior, self.theta = posterior, theta
        self.cells = fine.layout.slots[rows][:, channels].T  # the fine entry of each cell
        # Each fine entry copies one of theta's, or is zero.
        self._source = layout.slots[np.maximum(fine.layout.start, 0), fine.layout.owner]
        self._source[fine.layout.start < 0] = np.flatnonzero(layout.start < 0)
        self._fine_theta = np.where(self._source >= 0, theta[self._source], 0.0)
        self.kept = np.full(len(posterior.space.parameters), -1)
        self.kept[layout.owner[layout.start < 0]] = np.flatnonzero(layout.start < 0)
        fit = fine.observations.fit(self._fine_theta)
        self._sensitivity = fine.sensitivity(self._fine_theta, fit)
        self._residuals = posterior.space.likelihood.whiten(fit, np.nan_to_num(fit.residuals))
        slope, curvature = posterior.table.quadratic(theta)
        push, wall = barrier(posterior, theta, sd)
        least = np.where(posterior.table.lognormal, 0.0, 0.01 / posterior.scale**2)  # a flat prior
        self.prior_slope, self.prior_curvature = slope + push, np.maximum(curvature + wall, least)
        carried_slope, carried = posterior.background.memory.quadratic(theta)
        self._slope = self.prior_slope + carried_slope + _volume_slope(posterior, theta)
        self._curvature = (carried + sparse.diags_array(self.prior_curvature)).tocsr()

    def reduce(self, block: Block) -> Reduced:
        owner, space = self.posterior.layout.owner, self.posterior.space
        parameters, cells = space.jumping[block.channels], self.cells[block.channels]
        static = np.flatnonzero(block.touching[owner] & ~np.isin(owner, parameters))
        copies = np.flatnonzero(np.isin(self._source, static))
        places = np.searchsorted(static, self._source[copies]), np.arange(len(copies))
        gather = sparse.csr_array((np.ones(len(copies)), places), (len(static), len(copies)))
        fixed = gather @ self._sensitivity.block(copies, block.sensors)
        moving = self._sensitivity.block(cells.ravel(), block.sensors)
        residuals = self._residuals[:, block.sensors].ravel()
        residuals = residuals + self._fine_theta[cells.ravel()] @ moving
        count, width, length = len(cells), cells.shape[1] + 2, len(residuals)
        steps = np.zeros((count, width, length))
        steps[:, :-2] = moving.reshape(count, width - 2, length)
        for k in range(width - 4, -1, -1):
            steps[:, k] += steps[:, k + 1]
        steps[:, -1] = steps[:, 0]
        steps = steps.reshape(-1, length)

        held = self.kept[parameters] >= 0
        kept, columns = self.kept[parameters[held]], (np.flatnonzero(held) + 1) * width - 1
        entries, n = np.append(static, kept), len(static)
        prior = self._curvature[entries][:, entries].toarray()
        slope = self._slope[entries] + prior[:, n:] @ self.theta[kept]
        cross = fixed @ steps.T
        cross[:, columns] += prior[:n, n:]
        precision = fixed @ fixed.T + prior[:n, :n]
        unit = precision.diagonal() ** -0.5
        lower = linalg.cholesky(precision * unit * unit[:, None] + 1e-12 * np.eye(n), lower=True)
        whiten = linalg.solve_triangular(lower, np.diag(unit), lower=True)
        cross, pushed = whiten @ cross, whiten @ (fixed @ residuals + slope[:n])
        information_matrix, information = steps @ steps.T, steps @ residuals - pushed @ cross
        information_matrix -= cross.T @ cross
        information_matrix[np.ix_(columns, columns)] += prior[n:, n:]
        information[columns] += slope[n:]
        shift, response = pushed @ whiten, whiten.T @ cross
        return Reduced(information_matrix, information, static, shift, response, whiten.T @ whiten)
