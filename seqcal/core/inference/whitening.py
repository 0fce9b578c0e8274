"""Coordinates in which a posterior is unbounded and close to a standard normal.

Whitening by a root of the covariance is the same as using that covariance as the inverse mass
matrix of HMC, or as the proposal of a random walk.
"""

import threading
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from seqcal.core.inference.transforms import NO_SHEAR, Features, unconstrain
from seqcal.core.problem import Problem
from seqcal.kernels.bounds import SoftBounds
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import padded
from seqcal.kernels.whitened_density import (
    BASE,
    CovarianceRoot,
    WhitenedDensity,
    evaluate_rows,
    transform_rows,
)
from seqcal.util.arrays import Floats
from seqcal.util.threads import stop_flag

_UNUSED = np.zeros(1)
# Added to a precision's diagonal, relative to it, so that rounding cannot make it indefinite.
_DENSE_JITTER = 1e-12
_SPARSE_JITTER = 1e-10
_NEGLIGIBLE_EFFECT = 0.01  # on a parameter, in its conditional standard deviations
_ROWS_PER_TASK = 128  # enough gradients to be worth another thread
_SD_DRAWS = 64  # which give a standard deviation to about 10%
# In a refinement the present whitening counts as so many draws. A dense one gets more for each
# parameter, unless there are plenty of real draws.
_DIAGONAL_PRIOR_DRAWS = 5
_DENSE_PRIOR_DRAWS = 2
_PRIOR_DRAWS_PER_PARAMETER = 0.1
_PLENTY_PER_PARAMETER = 10


def dense_root(matrix: Floats) -> CovarianceRoot:
    """Wrap a (size, size) square root of the covariance."""
    size = len(matrix)
    if np.tril(matrix, -1).any():
        matrix = linalg.rq(matrix, mode="r")
    both = scratch(2, padded(size), padded(size))
    both[0, :size, :size] = matrix
    both[1, :size, :size] = matrix.T
    unused = dict.fromkeys(("order", "column", "row", "entry", "scale"), _UNUSED)
    return CovarianceRoot(dense=1, matrix=both, **unused)


def diagonal_root(sd: Floats) -> CovarianceRoot:
    """Wrap independent standard deviations."""
    unused = dict.fromkeys(("matrix", "row", "entry"), _UNUSED)
    return CovarianceRoot(
        dense=0, order=np.arange(len(sd)), column=np.zeros(len(sd) + 1), scale=sd, **unused
    )


def _below_diagonal(root: CovarianceRoot) -> Any:
    """Return a sparse root's L less its diagonal, in coordinate format."""
    used = root.column[-1]
    shape = (len(root.scale),) * 2
    return sparse.csc_array((root.entry[:used], root.row[:used], root.column), shape).tocoo()


def _with_below_diagonal(root: CovarianceRoot, below: Any) -> CovarianceRoot:
    columns = sparse.csc_array(below)
    return root.replace(column=columns.indptr, row=columns.indices, entry=columns.data)


def _dense_root_of(precision: Floats) -> tuple[CovarianceRoot, float]:
    unit = 1 / np.sqrt(precision.diagonal())
    scaled = precision * unit * unit[:, None] + _DENSE_JITTER * np.eye(len(unit))
    try:
        inverse, _ = linalg.lapack.dtrtri(linalg.cholesky(scaled, check_finite=False))
    except linalg.LinAlgError:
        return _dense_root_of(np.diag(precision.diagonal()))
    return dense_root(unit[:, None] * inverse), float(np.log(unit * inverse.diagonal()).sum())


def _sparse_root_of(precision: Any) -> tuple[CovarianceRoot, float]:
    unit = 1 / np.sqrt(precision.diagonal())
    jittered = sparse.csc_array(precision + sparse.diags_array(_SPARSE_JITTER / unit**2))
    # Without pivoting, the LU factors of a symmetric matrix are L and D L'.
    options = {"SymmetricMode": True, "Equil": False}
    lu = splu(jittered, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    pivots = lu.U.diagonal()
    if not ((pivots > 0).all() and (lu.perm_r == lu.perm_c).all()):
        return diagonal_root(unit), float(np.log(unit).sum())
    scale = 1 / np.sqrt(pivots)
    root = diagonal_root(scale).replace(order=np.argsort(lu.perm_c))
    return _with_below_diagonal(root, sparse.tril(lu.L, -1)), float(np.log(scale).sum())


def root_from_precision(precision: Any) -> tuple[CovarianceRoot, float]:
    """Invert a positive precision, dense or sparse. Also return the root's log determinant."""
    return _sparse_root_of(precision) if sparse.issparse(precision) else _dense_root_of(precision)


def fisher_root(points: Floats, gradients: Floats, prior_draws: float) -> Floats:
    """Fit a root of the covariance to (draws, size) draws, shrunk towards the identity.

    The covariance S solves S Cov(gradient) S = Cov(draw). That minimises the Fisher divergence from
    a normal, as the mass matrix of nutpie does (github.com/pymc-devs/nutpie). It is exact for a
    Gaussian from as few draws as that has dimensions.
    """
    draws = points - points.mean(axis=0)
    scores = gradients - gradients.mean(axis=0)
    prior = prior_draws * np.eye(points.shape[1])
    cholesky = linalg.cholesky(draws.T @ draws + prior, lower=True)
    values, vectors = linalg.eigh(cholesky.T @ (scores.T @ scores + prior) @ cholesky)
    return np.asarray(cholesky @ vectors * values**-0.25)


class Transformed(NamedTuple):
    """Whitened points as unconstrained and as bounded parameters, one row a point."""

    z: Floats
    theta: Floats
    log_jacobian: Floats


@frozen(eq=False, slots=False)
class Whitening:
    """Whitened coordinates w for a problem: z = shear(centre + root w), and theta follows."""

    problem: Problem
    bounds: SoftBounds
    centre: Floats
    root: CovarianceRoot
    shear: Features = NO_SHEAR

    @property
    def width(self) -> int:
        """Length of a point, which is padded with zeros."""
        return padded(self.problem.size)

    @property
    def is_dense(self) -> bool:
        return bool(self.root.dense)

    def __reduce__(self) -> Any:
        return type(self), (self.problem, self.bounds, self.centre, self.root, self.shear)

    @cached_property
    def _thread(self) -> threading.local:
        return threading.local()

    def compiled(self) -> WhitenedDensity:
        """Return the compiled density in these coordinates, for this thread."""
        if not hasattr(self._thread, "density"):
            self._thread.density = self._compile()
        density: WhitenedDensity = self._thread.density
        return density

    def _compile(self) -> WhitenedDensity:
        names = ("centre", "z", "theta", "slope", "jacobian_gradient", "gradient", "spare")
        memory = dict(zip(names, scratch(len(names), self.width), strict=True))
        memory["centre"][: self.problem.size] = self.centre
        return WhitenedDensity(
            density=self.problem.compiled(),
            bounds=self.bounds,
            shear=self.shear.compiled,
            bases=scratch(len(self.shear.compiled.shape), BASE),
            root=self.root,
            padded=self.width,
            stop=stop_flag(),
            **memory,
        )

    def padded(self, points: Floats) -> Floats:
        """Widen (count, size) points to (count, width)."""
        wide = np.zeros((len(points), self.width))
        wide[:, : self.problem.size] = points
        return wide

    def normal_points(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw (count, width) standard normal points."""
        return self.padded(rng.standard_normal((count, self.problem.size)))

    def transform(self, points: Floats) -> Transformed:
        """Map (count, width) points to parameters."""
        problem = self.problem
        z = np.empty_like(points)
        theta = np.empty_like(points)
        log_jacobian = np.empty(len(points))
        transform_rows(self.compiled(), points, z, theta, log_jacobian)
        inside = np.clip(theta[:, : problem.size], problem.lower, problem.upper)
        return Transformed(z[:, : problem.size], inside, log_jacobian)

    def whiten(self, theta: Floats) -> Floats:
        """Map (count, size) parameters to points: the inverse of `transform`."""
        size = self.problem.size
        centred = unconstrain(self.bounds, theta) - self.shear.shift(theta) - self.centre
        points = np.zeros((len(centred), self.width))
        if self.is_dense:
            root_matrix = self.root_matrix()
            points[:, :size] = linalg.solve_triangular(root_matrix, centred.T, check_finite=False).T
        else:
            root = self.root
            ordered = centred[:, root.order]
            points[:, :size] = (ordered + ordered @ _below_diagonal(root)) / root.scale
        return points

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log density of (count, width) points, and its gradients."""
        values = np.empty(len(points))
        gradients = np.zeros_like(points)

        def evaluate_from(first: int) -> None:
            rows = slice(first, first + _ROWS_PER_TASK)
            evaluate_rows(self.compiled(), points[rows], values[rows], gradients[rows])

        self.problem.parallel_map(evaluate_from, range(0, len(points), _ROWS_PER_TASK))
        return values, gradients

    def scores(self, theta: Floats) -> Floats:
        """Return the gradient in y, before the root, at (count, size) parameters."""
        size = self.problem.size
        unwhitened = evolve(self, root=diagonal_root(np.ones(size)))
        return unwhitened.evaluate(unwhitened.whiten(theta))[1][:, :size]

    def root_matrix(self) -> Floats:
        """Return a dense root as a (size, size) matrix."""
        return self.root.matrix[0, : self.problem.size, : self.problem.size]

    def sd(self) -> Floats:
        """Return the standard deviation of each z: exact if dense, otherwise from a few draws."""
        if self.is_dense:
            return np.asarray(np.linalg.norm(self.root_matrix(), axis=1))
        z = self.transform(self.normal_points(np.random.default_rng(0), _SD_DRAWS)).z
        return np.asarray(np.sqrt(((z - self.centre) ** 2).mean(axis=0)))

    def thinned(self) -> "Whitening":
        """Drop the entries of a sparse root that hardly move a draw. Most are fill-in."""
        if self.is_dense:
            return self
        root = self.root
        below = _below_diagonal(root)
        effect = np.abs(below.data) * self.sd()[root.order[below.row]] / root.scale[below.col]
        below.data = np.where(effect > _NEGLIGIBLE_EFFECT, below.data, 0.0)
        below.eliminate_zeros()
        return evolve(self, root=_with_below_diagonal(root, below))

    def refined(self, points: Floats, gradients: Floats) -> "Whitening":
        """Whiten further, from draws and their gradients in these coordinates."""
        size = self.problem.size
        points, gradients = points[:, :size], gradients[:, :size]
        if not self.is_dense:
            prior = _DIAGONAL_PRIOR_DRAWS / len(points)
            stretch = ((points.var(axis=0) + prior) / (gradients.var(axis=0) + prior)) ** 0.25
            return evolve(self, root=self.root.replace(scale=self.root.scale * stretch))
        scarcity = min(1, _PLENTY_PER_PARAMETER * size / len(points))
        prior = _DENSE_PRIOR_DRAWS + _PRIOR_DRAWS_PER_PARAMETER * size * scarcity
        stretch = fisher_root(points, gradients, prior)
        return evolve(self, root=dense_root(self.root_matrix() @ stretch))
