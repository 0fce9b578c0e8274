"""A Kalman filter's system, readings and working memory."""

from typing import NamedTuple

import numpy as np

from seqcal.kernels.discretisation import PARTS, Discretiser, discretiser
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.vector import padded
from seqcal.util.arrays import Bools, Floats, Ints

TURNED = 2  # transposes of Φ and Γ that are kept beside them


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
