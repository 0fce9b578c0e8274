"""The Kalman filter of a linear system whose sensors each read one state, and its adjoint.

A row's readings are taken one at a time, so that missing ones are skipped and nothing is inverted
(Durbin and Koopman, 2012, section 6.4). The covariance does not depend on the readings. Once it has
settled, rows share it, until the system, the step or the sensors that are read change.
"""

import math
from typing import NamedTuple

import numpy as np

from seqcal.kernels.discretisation import (
    GAIN,
    NOISE,
    PARTS,
    Discretiser,
    discretise,
    discretiser,
    part,
    reverse_discretise,
)
from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.squares import (
    add_inner_product,
    add_outer,
    add_product,
    add_row_times,
    add_scaled,
    multiply,
    symmetrise,
    transpose,
)
from seqcal.kernels.vector import clear, copy, dot, padded
from seqcal.util.arrays import Bools, Floats, Ints

TURNED = 2  # transposes of Φ and Γ that are kept beside them

_SETTLED = 1e-13  # relative change of each variance in a step
_LOG_TWO_PI = math.log(2 * math.pi)


class Filter(Record):
    """A system, its readings, and the working memory of one thread.

    Step k leads from row k to the next. A name ending in `_bar` holds the derivative of the log
    likelihood with respect to that value. Matrices are (n, m).
    """

    d: Discretiser
    rows: int
    sensors: int
    sensor_state: Ints  # (sensors,)
    matrix_of: Ints  # (rows - 1,) never decreasing
    supply_of: Ints  # (rows - 1,)
    supplies: int
    step: Floats  # (matrices,) seconds
    restart: Ints  # (rows,) whether the covariance gains that of the start before the row
    alike: Ints  # (rows,) whether the row has the matrix and the sensors of the one before
    settling: float  # seconds of such rows after which the covariance counts as settled

    observed: Floats  # (rows, sensors) NaN where missing
    rates: Floats  # (matrices, n, m) A
    supply: Floats  # (supplies, m) b
    diffusion: Floats  # W, a second
    noise_variance: Floats  # (sensors,)
    start: Floats  # (m,) mean before the first row's readings
    start_covariance: Floats

    discrete: Floats  # (matrices, PARTS + TURNED, n, m)
    mean: Floats  # (rows, m) after each row's readings
    innovation: Floats  # (rows, sensors)
    owner: Ints  # (rows,) the row that holds the next three for each row
    covariance: Floats  # (rows, n, m) after the row's readings
    cross: Floats  # (rows, sensors, m) covariance of the state with each reading in turn
    precision: Floats  # (rows, sensors) of each innovation; zero where missing

    observed_bar: Floats
    rates_bar: Floats
    supply_bar: Floats
    diffusion_bar: Floats
    noise_variance_bar: Floats
    start_bar: Floats  # also that of the running mean
    covariance_bar: Floats
    discrete_bar: Floats  # (PARTS, n, m)
    cross_bar: Floats  # (sensors, m)
    variance_bar: Floats  # (sensors,) of the innovations
    spare: Floats  # (PARTS, n, m)


class FilterShape(NamedTuple):
    """What a filter keeps while the parameters change.

    Attributes
    ----------
    observed : (rows, sensors)
        NaN where missing.
    sensors : (sensors,)
        The state that each reads.
    steps, matrix_of, supply_of : (rows - 1,)
        Each step's seconds, and the numbers of its A and its b. Steps with one A are equally long
        and follow each other.
    restarts : (rows,)
    """

    states: int
    observed: Floats
    sensors: Ints
    steps: Floats
    matrix_of: Ints
    supply_of: Ints
    restarts: Bools
    settling: float


def new_filter(shape: FilterShape) -> Filter:
    """Allocate a filter, with a system that is all zeros."""
    n = shape.states
    m = padded(n)
    rows, sensors = shape.observed.shape
    starts_matrix = np.diff(shape.matrix_of, prepend=-1) != 0
    matrices = int(starts_matrix.sum())
    supplies = int(shape.supply_of.max(initial=-1)) + 1
    same_sensors = ~np.diff(np.isnan(shape.observed), axis=0).any(axis=1)
    with_adjoints = {
        "observed": (rows, sensors),
        "rates": (matrices, n, m),
        "supply": (supplies, m),
        "diffusion": (n, m),
        "noise_variance": (sensors,),
        "start": (m,),
    }
    sizes = {
        **with_adjoints,
        **{f"{name}_bar": size for name, size in with_adjoints.items()},
        "start_covariance": (n, m),
        "discrete": (matrices, PARTS + TURNED, n, m),
        "mean": (rows, m),
        "innovation": (rows, sensors),
        "covariance": (rows, n, m),
        "cross": (rows, sensors, m),
        "precision": (rows, sensors),
        "covariance_bar": (n, m),
        "discrete_bar": (PARTS, n, m),
        "cross_bar": (sensors, m),
        "variance_bar": (sensors,),
        "spare": (PARTS, n, m),
    }
    memory = {name: scratch(*size) for name, size in sizes.items()}
    memory["observed"][:] = shape.observed
    return Filter(
        d=discretiser(n),
        rows=rows,
        sensors=sensors,
        sensor_state=shape.sensors,
        matrix_of=shape.matrix_of,
        supply_of=shape.supply_of,
        supplies=supplies,
        step=shape.steps[starts_matrix],
        settling=shape.settling,
        restart=shape.restarts,
        alike=np.append(False, same_sensors & ~starts_matrix & ~np.diff(shape.restarts)),
        owner=np.zeros(rows, dtype=np.int64),
        **memory,
    )


@inline
def _discrete(f: Filter, k: int) -> Floats:
    return part(f.d, f.discrete, (PARTS + TURNED) * f.matrix_of[k])


@inline
def _starts_matrix(f: Filter, k: int) -> bool:
    return bool(k == 0 or f.matrix_of[k] != f.matrix_of[k - 1])


@inline
def _discretise(f: Filter, k: int) -> bool:
    d = f.d
    matrix = f.matrix_of[k]
    out = _discrete(f, k)
    if not discretise(d, part(d, f.rates, matrix), f.diffusion, f.step[matrix], out):
        return False
    for i in range(TURNED):
        transpose(part(d, out, PARTS + i), part(d, out, i), d.n, d.m)
    return True


@kernel
def _advance_covariance(f: Filter, k: int) -> float:
    """Fill row k's covariances. Return the sum of the logs of its innovations' variances."""
    d = f.d
    n, m = d.n, d.m
    covariance = part(d, f.covariance, k)
    if k == 0:
        copy(covariance, f.start_covariance, n * m)
    else:
        discrete = _discrete(f, k - 1)
        before = part(d, f.covariance, f.owner[k - 1])
        multiply(f.spare, 1.0, before, part(d, discrete, PARTS), n, m)
        copy(covariance, part(d, discrete, NOISE), n * m)
        add_product(covariance, 1.0, discrete, f.spare, n, m)
        symmetrise(covariance, n, m)
        if f.restart[k]:
            add_scaled(covariance, 1.0, f.start_covariance, n * m)
    logs = 0.0
    for s in range(f.sensors):
        cell = k * f.sensors + s
        f.precision[cell] = 0.0
        if not math.isnan(f.observed[cell]):
            cross = at(f.cross, cell * m)
            copy(cross, at(covariance, f.sensor_state[s] * m), m)
            variance = cross[f.sensor_state[s]] + f.noise_variance[s]
            f.precision[cell] = 1.0 / variance
            add_outer(covariance, -f.precision[cell], cross, cross, n, m)
            logs += math.log(variance) + _LOG_TWO_PI
    return logs


@inline
def _has_settled(f: Filter, k: int) -> bool:
    d = f.d
    now = part(d, f.covariance, k)
    before = part(d, f.covariance, f.owner[k - 1])
    for i in range(0, d.n * (d.m + 1), d.m + 1):
        if not abs(now[i] - before[i]) <= _SETTLED * now[i]:
            return False
    return True


@inline
def _advance_mean(f: Filter, k: int) -> float:
    """Fill row k's mean and innovations. Return the sum of their standardised squares."""
    d = f.d
    n, m = d.n, d.m
    mean = at(f.mean, k * m)
    if k == 0:
        copy(mean, f.start, m)
    else:
        turned = part(d, _discrete(f, k - 1), PARTS)
        clear(mean, m)
        add_row_times(mean, at(f.supply, f.supply_of[k - 1] * m), part(d, turned, GAIN), n, m)
        add_row_times(mean, at(f.mean, (k - 1) * m), turned, n, m)
    squares = 0.0
    for s in range(f.sensors):
        shared = f.owner[k] * f.sensors + s
        innovation = f.observed[k * f.sensors + s] - mean[f.sensor_state[s]]
        f.innovation[k * f.sensors + s] = innovation
        if f.precision[shared] != 0.0:
            weighted = innovation * f.precision[shared]
            add_scaled(mean, weighted, at(f.cross, shared * m), m)
            squares += innovation * weighted
    return squares


@kernel
def run_filter(f: Filter) -> float:
    """Return the log likelihood; it is not finite if the system is not."""
    deviance = 0.0
    logs = 0.0
    settled = False
    unchanged = 0.0  # seconds
    for k in range(f.rows):
        if k and _starts_matrix(f, k - 1) and not _discretise(f, k - 1):
            return -math.inf
        unchanged = unchanged + f.step[f.matrix_of[k - 1]] if f.alike[k] else 0.0
        if f.alike[k] and (settled or unchanged > f.settling):
            f.owner[k] = f.owner[k - 1]
        else:
            f.owner[k] = k
            logs = _advance_covariance(f, k)
            settled = k > 0 and _has_settled(f, k)
        deviance += logs + _advance_mean(f, k)
    return -0.5 * deviance


@inline
def _reverse_mean(f: Filter, k: int) -> None:
    d = f.d
    n, m = d.n, d.m
    mean_bar = f.start_bar
    for s in range(f.sensors - 1, -1, -1):
        shared = f.owner[k] * f.sensors + s
        precision = f.precision[shared]
        innovation_bar = 0.0
        if precision != 0.0:
            weighted = f.innovation[k * f.sensors + s] * precision
            gain_bar = dot(mean_bar, at(f.cross, shared * m), m) * precision
            add_scaled(at(f.cross_bar, s * m), weighted, mean_bar, m)
            f.variance_bar[s] += 0.5 * (weighted * weighted - precision) - gain_bar * weighted
            innovation_bar = gain_bar - weighted
            mean_bar[f.sensor_state[s]] -= innovation_bar
        f.observed_bar[k * f.sensors + s] = innovation_bar
    if k:
        discrete = _discrete(f, k - 1)
        supply = f.supply_of[k - 1] * m
        add_outer(f.discrete_bar, 1.0, mean_bar, at(f.mean, (k - 1) * m), n, m)
        add_outer(part(d, f.discrete_bar, GAIN), 1.0, mean_bar, at(f.supply, supply), n, m)
        add_row_times(at(f.supply_bar, supply), mean_bar, part(d, discrete, GAIN), n, m)
        copy(f.spare, mean_bar, m)
        clear(mean_bar, m)
        add_row_times(mean_bar, f.spare, discrete, n, m)


@kernel
def _reverse_covariance(f: Filter, k: int) -> None:
    """Use up what the rows that share row k's covariance have gathered."""
    d = f.d
    n, m = d.n, d.m
    bar = f.covariance_bar
    for s in range(f.sensors - 1, -1, -1):
        precision = f.precision[k * f.sensors + s]
        if precision == 0.0:
            continue
        state = f.sensor_state[s]
        cross = at(f.cross, (k * f.sensors + s) * m)
        cross_bar = at(f.cross_bar, s * m)
        clear(f.spare, m)
        add_row_times(f.spare, cross, bar, n, m)
        variance_bar = f.variance_bar[s] + dot(cross, f.spare, m) * precision * precision
        f.noise_variance_bar[s] += variance_bar
        add_scaled(cross_bar, -2.0 * precision, f.spare, m)
        cross_bar[state] += variance_bar
        for i in range(n):
            bar[i * m + state] += 0.5 * cross_bar[i]
            bar[state * m + i] += 0.5 * cross_bar[i]
        clear(cross_bar, m)
        f.variance_bar[s] = 0.0
    if k:
        discrete = _discrete(f, k - 1)
        add_scaled(part(d, f.discrete_bar, NOISE), 1.0, bar, n * m)
        multiply(f.spare, 1.0, bar, discrete, n, m)
        add_product(f.discrete_bar, 2.0, f.spare, part(d, f.covariance, f.owner[k - 1]), n, m)
        clear(bar, n * m)
        add_inner_product(bar, 1.0, discrete, f.spare, n, m)


@kernel
def reverse_filter(f: Filter) -> None:
    """Fill the adjoints of the readings and the system, just after `run_filter`."""
    d = f.d
    size = d.n * d.m
    clear(f.supply_bar, f.supplies * d.m)
    clear(f.diffusion_bar, size)
    clear(f.start_bar, d.m)
    clear(f.covariance_bar, size)
    clear(f.discrete_bar, PARTS * size)
    for s in range(f.sensors):
        f.noise_variance_bar[s] = 0.0
    for k in range(f.rows - 1, -1, -1):
        _reverse_mean(f, k)
        if f.owner[k] == k:
            _reverse_covariance(f, k)
        if k and _starts_matrix(f, k - 1):
            matrix = f.matrix_of[k - 1]
            rates = part(d, f.rates, matrix)
            step = f.step[matrix]
            if matrix != f.matrix_of[f.rows - 2]:  # else its stages are still in place
                discretise(d, rates, f.diffusion, step, f.spare)
            rates_bar = part(d, f.rates_bar, matrix)
            reverse_discretise(d, rates, step, f.discrete_bar, rates_bar, f.diffusion_bar)
            clear(f.discrete_bar, PARTS * size)
