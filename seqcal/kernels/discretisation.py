"""One step of dx = (A x + b) dt + noise, exactly, and its adjoint.

If the noise has the covariance W dt, a step of length h is x ← Φ x + Γ b + N(0, Q), where

    Φ = exp(A h),   Γ = ∫ exp(A t) dt,   Q = ∫ exp(A t) W exp(A' t) dt,   over t from 0 to h.

Each is a Taylor series on a short step, which is then doubled. Unlike Van Loan's block exponential
this never forms exp(-A h), so a stiff system loses no digits. A name ending in `_bar` holds the
derivative of the result with respect to that value.
"""

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.squares import (
    add_identity,
    add_inner_product,
    add_product,
    add_scaled,
    multiply,
    symmetrise,
    transpose,
)
from seqcal.kernels.system import taylor_terms
from seqcal.kernels.vector import clear, combine, copy, padded
from seqcal.util.arrays import Floats

TRANSITION, GAIN, NOISE = range(3)  # Φ, Γ and Q, as they follow each other in memory
PARTS = 3
_LARGEST_NORM = 0.5  # of A h, in the series
_MOST_TERMS = 16
_MOST_DOUBLINGS = 40
_SPARE = 4


class Discretiser(Record):
    """Working memory, which holds the stages of the latest step for its adjoint."""

    n: int  # states
    m: int  # and padded
    scaled: Floats  # X, the product of A and the short step
    series: Floats  # (terms, 2, n, m) stages of Horner's rule for Γ and for Q
    stages: Floats  # (doublings + 1, PARTS, n, m)
    spare: Floats


def discretiser(n: int) -> Discretiser:
    """Allocate for so many states."""
    m = padded(n)
    return Discretiser(
        n=n,
        m=m,
        scaled=scratch(n, m),
        series=scratch(_MOST_TERMS, 2, n, m),
        stages=scratch(_MOST_DOUBLINGS + 1, PARTS, n, m),
        spare=scratch(_SPARE, n, m),
    )


@inline
def part(d: Discretiser, matrices: Floats, index: int) -> Floats:
    """Point at one of several matrices."""
    return at(matrices, index * d.n * d.m)  # type: ignore[no-any-return]


@kernel
def _plan(d: Discretiser, rates: Floats, step: float) -> tuple[int, int, float]:
    """Return the terms of the series, the doublings (-1 for too many) and the short step."""
    norm = 0.0
    for i in range(d.n):
        row = 0.0
        for j in range(d.n):
            row += abs(rates[i * d.m + j])
        if not row <= norm:
            norm = row
    for doublings in range(_MOST_DOUBLINGS + 1):
        if norm * step <= _LARGEST_NORM:
            # X acts on Q from both sides.
            return min(taylor_terms(2 * norm * step), _MOST_TERMS), doublings, step
        step *= 0.5
    return 0, -1, step


@kernel
def _short_step(d: Discretiser, diffusion: Floats, terms: int, step: float) -> None:
    n, m = d.n, d.m
    for k in range(terms - 1, -1, -1):
        gain = part(d, d.series, 2 * k)
        noise = part(d, d.series, 2 * k + 1)
        clear(gain, 2 * n * m)
        if k < terms - 1:
            add_product(gain, 1 / (k + 2), d.scaled, part(d, gain, 2), n, m)
            add_product(noise, 2 / (k + 2), d.scaled, part(d, noise, 2), n, m)
            symmetrise(noise, n, m)
        add_identity(gain, n, m)
        add_scaled(noise, 1.0, diffusion, n * m)
    multiply(d.stages, 1.0, d.scaled, d.series, n, m)
    add_identity(d.stages, n, m)
    combine(part(d, d.stages, GAIN), step, d.series, 0.0, d.series, 2 * n * m)


@kernel
def _double(d: Discretiser, short: Floats, long: Floats) -> None:
    n, m = d.n, d.m
    turned = part(d, d.spare, 0)
    half = part(d, d.spare, 1)
    copy(part(d, long, GAIN), part(d, short, GAIN), 2 * n * m)
    multiply(long, 1.0, short, short, n, m)
    add_product(part(d, long, GAIN), 1.0, short, part(d, short, GAIN), n, m)
    transpose(turned, short, n, m)
    multiply(half, 1.0, part(d, short, NOISE), turned, n, m)
    add_product(part(d, long, NOISE), 1.0, short, half, n, m)


@kernel
def discretise(d: Discretiser, rates: Floats, diffusion: Floats, step: float, out: Floats) -> bool:
    """Write Φ, Γ and Q to `out`. Return False if A is not finite, or far too stiff."""
    terms, doublings, short = _plan(d, rates, step)
    if doublings < 0:
        return False
    combine(d.scaled, short, rates, 0.0, rates, d.n * d.m)
    _short_step(d, diffusion, terms, short)
    for k in range(doublings):
        _double(d, part(d, d.stages, PARTS * k), part(d, d.stages, PARTS * (k + 1)))
    copy(out, part(d, d.stages, PARTS * doublings), PARTS * d.n * d.m)
    return True


@kernel
def _reverse_double(d: Discretiser, short: Floats, bar: Floats) -> None:
    """Turn the adjoints of the long step's Φ, Γ and Q into those of the short one's."""
    n, m = d.n, d.m
    turned = part(d, d.spare, 0)
    before = part(d, d.spare, 1)
    half = part(d, d.spare, 2)
    gain_bar = part(d, bar, GAIN)
    noise_bar = part(d, bar, NOISE)

    copy(before, bar, n * m)
    transpose(turned, short, n, m)
    multiply(bar, 1.0, before, turned, n, m)
    add_inner_product(bar, 1.0, short, before, n, m)

    copy(before, gain_bar, n * m)
    transpose(turned, part(d, short, GAIN), n, m)
    add_product(bar, 1.0, before, turned, n, m)
    add_inner_product(gain_bar, 1.0, short, before, n, m)

    multiply(half, 1.0, noise_bar, short, n, m)
    add_product(bar, 2.0, half, part(d, short, NOISE), n, m)
    add_inner_product(noise_bar, 1.0, short, half, n, m)


@kernel
def reverse_discretise(
    d: Discretiser,
    rates: Floats,
    step: float,
    bar: Floats,
    rates_bar: Floats,
    diffusion_bar: Floats,
) -> None:
    """Just after `discretise`, use up the adjoints of Φ, Γ and Q. Set A's, and add to W's."""
    n, m = d.n, d.m
    terms, doublings, short = _plan(d, rates, step)
    for k in range(doublings - 1, -1, -1):
        _reverse_double(d, part(d, d.stages, PARTS * k), bar)
    turned = part(d, d.spare, 0)
    before = part(d, d.spare, 1)
    gain_bar = part(d, bar, GAIN)
    noise_bar = part(d, bar, NOISE)

    combine(gain_bar, short, gain_bar, 0.0, gain_bar, 2 * n * m)
    transpose(turned, d.series, n, m)
    multiply(rates_bar, short, bar, turned, n, m)
    add_inner_product(gain_bar, 1.0, d.scaled, bar, n, m)
    for k in range(terms - 1):
        symmetrise(noise_bar, n, m)
        add_scaled(diffusion_bar, 1.0, noise_bar, n * m)
        transpose(turned, part(d, d.series, 2 * k + 2), n, m)
        add_product(rates_bar, short / (k + 2), gain_bar, turned, n, m)
        add_product(rates_bar, 2 * short / (k + 2), noise_bar, part(d, d.series, 2 * k + 3), n, m)
        copy(before, gain_bar, 2 * n * m)
        clear(gain_bar, 2 * n * m)
        add_inner_product(gain_bar, 1 / (k + 2), d.scaled, before, n, m)
        add_inner_product(noise_bar, 2 / (k + 2), d.scaled, part(d, before, 1), n, m)
    symmetrise(noise_bar, n, m)
    add_scaled(diffusion_bar, 1.0, noise_bar, n * m)
