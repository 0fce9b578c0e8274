"""The built-in likelihoods and their adjoints, eight sensors at a time.

Each reads `residual` and `variance`, returns the log likelihood less its constant and, if asked,
writes `variance_bar` and the system's `states_bar`.
"""

import math
from typing import Any

from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.system import System
from seqcal.kernels.vector import LANES, clear, copy, if_above, load, splat, store, total
from seqcal.util.arrays import Floats, Ints

GAUSSIAN = 0
STUDENT = 1
PROCESS = 2
HOUR = 3600.0
TAPED = 5  # vectors that the filter keeps of each row
_BATCH = 8  # factors multiplied before one logarithm is taken; more could overflow


class Noise(Record):
    """Readings and their errors. Arrays have one column a state."""

    kind: int
    degrees: float  # of freedom of the Student-t
    observed: Floats  # (rows, width), zero where missing
    present: Floats  # (rows, width), one or zero
    count: Floats  # readings of each sensor
    known_variance: Floats  # what adds to the square of the inferred noise
    noise_slot: Ints  # parameter of each sensor's noise, or -1
    process_slot: Ints
    mixing_slot: Ints
    persistence: Floats  # (rows,) factor on the mixing error since the previous row
    seepage: Floats  # (rows,) share of it that passes into the model's error before the next row
    stirring: Floats  # (rows, width) variance that it gains, at a relative size of one
    offsets: int
    offset_column: Ints
    offset_slot: Ints  # (offsets, rows) parameter, or -1
    residual: Floats  # (rows, width)
    variance: Floats
    variance_bar: Floats
    diffusion: Floats  # variance of the process noise per second
    diffusion_bar: Floats
    mixing: Floats  # square of the mixing error's relative size
    mixing_bar: Floats
    filtered: Floats  # (rows, TAPED, LANES)
    decay: Floats  # (pieces, 2, LANES) the model error's factor and unit variance over a step
    lanes: Floats  # (LANES,)


@inline
def _sum_logs(e: Noise) -> float:
    logs = 0.0
    for lane in range(LANES):
        logs += math.log(e.lanes[lane])
    return logs


@kernel
def _log_determinant(e: Noise, width: int) -> float:
    """Sum count * log(variance), with one logarithm for a run of sensors with the same count."""
    value = 0.0
    product = 1.0
    for i in range(width):
        product *= e.variance[i]
        if i == width - 1 or e.count[i + 1] != e.count[i] or not 1e-100 < product < 1e100:
            value = value + e.count[i] * math.log(product)
            product = 1.0
    return value


@kernel
def gaussian(e: Noise, s: System, differentiate: bool) -> float:
    width = s.wiring.width
    value = 0.0
    for i in range(0, width, LANES):
        precision = 1.0 / load(e.variance, i)
        squares = splat(0.0)
        for cell in range(i, s.rows * width, width):
            r = load(e.residual, cell)
            squares += r * r
            if differentiate:
                store(s.states_bar, cell, r * precision)
        value -= 0.5 * total(squares * precision)
        store(e.variance_bar, i, 0.5 * precision * (squares * precision - load(e.count, i)))
    return value - 0.5 * _log_determinant(e, width)


@kernel
def student(e: Noise, s: System, differentiate: bool) -> float:
    width = s.wiring.width
    value = 0.0
    half = 0.5 * (e.degrees + 1.0)
    for i in range(0, width, LANES):
        variance = load(e.variance, i)
        inverse = 1.0 / (e.degrees * variance)
        scaled = splat(0.0)
        for first in range(0, s.rows, _BATCH):
            product = splat(1.0)
            for k in range(first, min(first + _BATCH, s.rows)):
                r = load(e.residual, k * width + i)
                factor = 1.0 + r * r * inverse
                product *= factor
                if differentiate:
                    score = 2.0 * half * r * inverse / factor
                    scaled += score * r
                    store(s.states_bar, k * width + i, score)
            store(e.lanes, 0, product)
            value -= half * _sum_logs(e)
        store(e.variance_bar, i, 0.5 * (scaled - load(e.count, i)) / variance)
    return value - 0.5 * _log_determinant(e, width)


@kernel
def _set_decay(e: Noise, s: System, i: int) -> None:
    for piece in range(s.pieces):
        out = at(e.decay, 2 * LANES * piece)
        h = s.piece_step[piece]
        if s.piece_matrix[piece] != piece:
            copy(out, at(out, -2 * LANES), 2 * LANES)
            continue
        for lane in range(LANES):
            rate = s.rate[piece * s.wiring.width + i + lane]
            lost = -math.expm1(-rate * h)
            out[lane] = 1.0 - lost
            out[LANES + lane] = lost * (2.0 - lost) / (2.0 * rate) if rate * h > 1e-12 else h


@kernel
def _filter(e: Noise, s: System, i: int) -> float:
    """Run the Kalman filter on two errors: the model's (1) and that of imperfect mixing (2).

    Their means are m1 and m2 and their covariance [[a, b], [b, c]]. The first starts at zero and
    fades by phi. The second fades by psi, and a share g of it passes into the first.
    """
    width = s.wiring.width
    noise = load(e.variance, i)
    diffusion = load(e.diffusion, i)
    mixing = load(e.mixing, i)
    m1 = m2 = a = b = c = squares = phi = added = splat(0.0)
    product = splat(1.0)
    value = 0.0
    piece = 0
    for k in range(s.rows):
        if k == s.piece_start[piece] + 1:
            phi = load(e.decay, 2 * LANES * piece)
            added = diffusion * load(e.decay, (2 * piece + 1) * LANES)
            piece += 1
        tape = at(e.filtered, TAPED * LANES * k)
        psi = e.persistence[k]
        cell = k * width + i
        store(tape, 0, m1)
        store(tape, LANES, m2)
        store(tape, 2 * LANES, a)
        store(tape, 3 * LANES, b)
        store(tape, 4 * LANES, c)
        m1 = phi * m1
        m2 = psi * m2
        a = phi * phi * a + added
        b = phi * psi * b
        c = psi * psi * c + mixing * load(e.stirring, cell)
        present = load(e.present, cell)
        u = a + b
        w = b + c
        v = load(e.residual, cell) - m1 - m2
        inverse = present / (u + w + noise)
        squares += v * v * inverse
        product *= present * (u + w + noise) + (1.0 - present)
        m1 = m1 + u * inverse * v
        m2 = m2 + w * inverse * v
        a = a - u * u * inverse
        b = b - u * w * inverse
        c = c - w * w * inverse
        g = e.seepage[k]
        m1 = m1 + g * m2
        a = a + g * (2.0 * b + g * c)
        b = b + g * c
        if k % _BATCH == _BATCH - 1 or k == s.rows - 1:
            store(e.lanes, 0, product)
            value = value + _sum_logs(e)
            product = splat(1.0)
    return float(-0.5 * (value + total(squares)))


@inline
def _reverse_decay(e: Noise, s: System, piece: int, i: int, phi_bar: Any, unit_bar: Any) -> None:
    """Turn the adjoints of a piece's factor and unit variance into `rate_bar`."""
    h = s.piece_step[piece]
    cell = piece * s.wiring.width + i
    rate = load(s.rate, cell)
    phi = load(e.decay, 2 * LANES * piece)
    exact = (h * phi * phi - load(e.decay, (2 * piece + 1) * LANES)) / rate
    slope = if_above(rate * h, 1e-7, exact, -h * h)
    store(s.rate_bar, cell, unit_bar * slope - h * phi * phi_bar)


@kernel
def _reverse_filter(e: Noise, s: System, i: int) -> None:
    width = s.wiring.width
    noise = load(e.variance, i)
    diffusion = load(e.diffusion, i)
    mixing = load(e.mixing, i)
    m1_bar = m2_bar = a_bar = b_bar = c_bar = noise_bar = diffusion_bar = mixing_bar = splat(0.0)
    phi_bar = added_bar = splat(0.0)
    piece = s.pieces - 1
    for k in range(s.rows - 1, -1, -1):
        phi = load(e.decay, 2 * LANES * piece) if k else splat(0.0)
        unit = load(e.decay, (2 * piece + 1) * LANES) if k else splat(0.0)
        tape = at(e.filtered, TAPED * LANES * k)
        psi = e.persistence[k]
        cell = k * width + i
        m1 = load(tape, 0)
        a = load(tape, 2 * LANES)
        b = load(tape, 3 * LANES)
        u = phi * phi * a + diffusion * unit + phi * psi * b
        w = phi * psi * b + psi * psi * load(tape, 4 * LANES) + mixing * load(e.stirring, cell)
        v = load(e.residual, cell) - phi * m1 - psi * load(tape, LANES)
        inverse = load(e.present, cell) / (u + w + noise)
        g = e.seepage[k]
        m2_bar = m2_bar + g * m1_bar
        c_bar = c_bar + g * (b_bar + g * a_bar)
        b_bar = b_bar + 2.0 * g * a_bar
        moved_bar = m1_bar * u + m2_bar * w
        v_bar = inverse * (moved_bar - v)
        shrunk = a_bar * u * u + b_bar * u * w + c_bar * w * w
        sum_bar = inverse * ((shrunk + 0.5 * v * v - moved_bar * v) * inverse - 0.5)
        u_bar = inverse * (m1_bar * v - 2.0 * a_bar * u - b_bar * w) + sum_bar
        w_bar = inverse * (m2_bar * v - 2.0 * c_bar * w - b_bar * u) + sum_bar
        store(s.states_bar, cell, 0.0 - v_bar)
        m1_bar = m1_bar - v_bar
        m2_bar = m2_bar - v_bar
        a_bar = a_bar + u_bar
        b_bar = b_bar + u_bar + w_bar
        c_bar = c_bar + w_bar
        noise_bar += sum_bar
        mixing_bar += c_bar * load(e.stirring, cell)
        phi_bar += m1_bar * m1 + 2.0 * a_bar * phi * a + b_bar * psi * b
        added_bar += a_bar
        m1_bar = phi * m1_bar
        m2_bar = psi * m2_bar
        a_bar = phi * phi * a_bar
        b_bar = phi * psi * b_bar
        c_bar = psi * psi * c_bar
        if k and k == s.piece_start[piece] + 1:
            diffusion_bar += added_bar * unit
            _reverse_decay(e, s, piece, i, phi_bar, added_bar * diffusion)
            phi_bar = added_bar = splat(0.0)
            piece -= 1
    store(e.variance_bar, i, noise_bar)
    store(e.diffusion_bar, i, diffusion_bar)
    store(e.mixing_bar, i, mixing_bar)


@kernel
def log_likelihood(e: Noise, s: System, theta: Floats, differentiate: bool) -> float:
    """Compare the system's states with the readings."""
    width = s.wiring.width
    for cell in range(0, s.rows * width, LANES):
        miss = load(e.observed, cell) - load(s.states, cell)
        store(e.residual, cell, load(e.present, cell) * miss)
    for o in range(e.offsets):
        for k in range(s.rows):
            slot = e.offset_slot[o * s.rows + k]
            cell = k * width + e.offset_column[o]
            if slot >= 0:
                e.residual[cell] -= e.present[cell] * theta[slot]
    for i in range(width):
        noise = theta[e.noise_slot[i]] if e.noise_slot[i] >= 0 else 0.0
        e.variance[i] = e.known_variance[i] + noise * noise
    if differentiate:
        clear(s.rate_bar, s.pieces * width)
    if e.kind == GAUSSIAN:
        return gaussian(e, s, differentiate)
    if e.kind == STUDENT:
        return student(e, s, differentiate)
    for i in range(width):
        e.diffusion[i] = theta[e.process_slot[i]] ** 2 / HOUR if e.process_slot[i] >= 0 else 0.0
        e.mixing[i] = theta[e.mixing_slot[i]] ** 2 if e.mixing_slot[i] >= 0 else 0.0
    value = 0.0
    for i in range(0, width, LANES):
        _set_decay(e, s, i)
        value += _filter(e, s, i)
        if differentiate:
            _reverse_filter(e, s, i)
    return value


@kernel
def add_gradient(e: Noise, s: System, theta: Floats, gradient: Floats) -> None:
    """Add the derivatives for the sensors' own parameters, before `states_bar` is consumed."""
    width = s.wiring.width
    for i in range(width):
        slot = e.noise_slot[i]
        if slot >= 0:
            gradient[slot] += 2.0 * theta[slot] * e.variance_bar[i]
        slot = e.process_slot[i]
        if slot >= 0:
            gradient[slot] += 2.0 * theta[slot] * e.diffusion_bar[i] / HOUR
        slot = e.mixing_slot[i]
        if slot >= 0:
            gradient[slot] += 2.0 * theta[slot] * e.mixing_bar[i]
    for o in range(e.offsets):
        for k in range(s.rows):
            slot = e.offset_slot[o * s.rows + k]
            if slot >= 0:
                gradient[slot] += s.states_bar[k * width + e.offset_column[o]]


@entry
def standardise(
    deviations: Floats, fades: Floats, gains: Floats, scales: Floats, errors: Floats
) -> None:
    """Turn (series, rows, sensors) deviations into their standardised innovations, in place.

    `fades` and `gains` are as in `KalmanStep`, with rows and sensors along the last two axes.
    `errors` is working memory for the model's error and the mixing error, (2, sensors).
    """
    count, rows, sensors = deviations.shape
    model = errors[0]
    mixing = errors[1]
    for series in range(count):
        for k in range(rows):
            for i in range(sensors):
                expected_model = (
                    fades[0, k, i] * model[i] + fades[2, k, i] * mixing[i] if k else 0.0
                )
                expected_mixing = fades[1, k, i] * mixing[i] if k else 0.0
                innovation = deviations[series, k, i] - expected_model - expected_mixing
                model[i] = expected_model + gains[0, k, i] * innovation
                mixing[i] = expected_mixing + gains[1, k, i] * innovation
                deviations[series, k, i] = scales[k, i] * innovation
