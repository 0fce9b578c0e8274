"""Products of small square matrices, with `n` rows that are padded to a width of `m`."""

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.vector import LANES, clear, load, splat, store
from seqcal.util.arrays import Floats


@inline
def _add_strided(
    out: Floats, scale: float, a: Floats, b: Floats, n: int, m: int, across: int, along: int
) -> None:
    """Entry (i, k) of the left factor is `a[i * across + k * along]`."""
    for j in range(0, m, LANES):
        for i in range(0, n - 1, 2):  # two sums hide the latency of each
            first = second = splat(0.0)
            for k in range(n):
                right = load(b, k * m + j)
                first += a[i * across + k * along] * right
                second += a[(i + 1) * across + k * along] * right
            cell = i * m + j
            store(out, cell, load(out, cell) + scale * first)
            store(out, cell + m, load(out, cell + m) + scale * second)
        if n % 2:
            last = splat(0.0)
            for k in range(n):
                last += a[(n - 1) * across + k * along] * load(b, k * m + j)
            cell = (n - 1) * m + j
            store(out, cell, load(out, cell) + scale * last)


@kernel
def add_product(out: Floats, scale: float, a: Floats, b: Floats, n: int, m: int) -> None:
    """out += scale a b."""
    _add_strided(out, scale, a, b, n, m, m, 1)


@kernel
def add_inner_product(out: Floats, scale: float, a: Floats, b: Floats, n: int, m: int) -> None:
    """out += scale a' b."""
    _add_strided(out, scale, a, b, n, m, 1, m)


@inline
def multiply(out: Floats, scale: float, a: Floats, b: Floats, n: int, m: int) -> None:
    """out = scale a b."""
    clear(out, n * m)
    add_product(out, scale, a, b, n, m)


@inline
def transpose(out: Floats, a: Floats, n: int, m: int) -> None:
    for i in range(n):
        for j in range(n):
            out[j * m + i] = a[i * m + j]


@inline
def symmetrise(a: Floats, n: int, m: int) -> None:
    """a = (a + a') / 2."""
    for i in range(n):
        for j in range(i):
            a[i * m + j] = a[j * m + i] = 0.5 * (a[i * m + j] + a[j * m + i])


@inline
def add_identity(a: Floats, n: int, m: int) -> None:
    for i in range(n):
        a[i * m + i] += 1.0


@inline
def add_scaled(out: Floats, scale: float, x: Floats, size: int) -> None:
    """out += scale x."""
    for j in range(0, size, LANES):
        store(out, j, load(out, j) + scale * load(x, j))


@inline
def add_outer(out: Floats, scale: float, x: Floats, y: Floats, n: int, m: int) -> None:
    """out += scale x y'."""
    for i in range(n):
        add_scaled(at(out, i * m), scale * x[i], y, m)


@inline
def add_row_times(out: Floats, x: Floats, a: Floats, n: int, m: int) -> None:
    """out += x a, for a row x."""
    for j in range(0, m, LANES):
        sums = load(out, j)
        for k in range(n):
            sums += x[k] * load(a, k * m + j)
        store(out, j, sums)
