"""Coordinates in which a posterior is unbounded and close to a standard normal."""

from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from seqcal.core.problem import Problem
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import padded
from seqcal.kernels.whitened_density import Bounds, Factor, Target, locate_many, log_targets
from seqcal.util.arrays import Floats

_NONE = np.zeros(1)


def soft_bounds(problem: Problem, softness: Floats) -> Bounds:
    """Soften each bound over about the given length; logarithmic parameters ignore it."""
    lower, upper = problem.lower, problem.upper
    below, above, width = np.isfinite(lower), np.isfinite(upper), upper - lower
    longest = np.where(below & above, 1e2 * width, 1e6 * problem.scale)
    softness = np.where(problem.logarithmic, longest, np.minimum(softness, longest))
    span = np.where(below | above, width / softness, 0.0)
    return Bounds(
        size=problem.size,
        origin=np.where(below, lower, np.where(above, upper, 0.0)),
        far=upper,
        softness=np.where(above & ~below, -softness, softness),
        span=span,
        tail=np.exp(-span),
    )


def unconstrain(bounds: Bounds, theta: Floats) -> Floats:
    """Map bounded parameters to z."""
    y, free = (theta - bounds.origin) / bounds.softness, bounds.span == 0
    span = np.where(free, np.inf, bounds.span)
    inside = np.clip(y, 1e-200, span * (1 - 1e-14))
    z = inside + np.log(-np.expm1(-inside)) - np.log(-np.expm1(inside - span))
    return np.where(free, y, z)


def dense_factor(matrix: Floats) -> Factor:
    """Wrap a (size, size) square root of the covariance."""
    size = len(matrix)
    if np.tril(matrix, -1).any():
        matrix = linalg.rq(matrix, mode="r")
    both = scratch(2, padded(size), padded(size))
    both[0, :size, :size], both[1, :size, :size] = matrix, matrix.T
    return Factor(
        dense=1, matrix=both, order=_NONE, column=_NONE, row=_NONE, entry=_NONE, scale=_NONE
    )


def diagonal_factor(scale: Floats) -> Factor:
    """Wrap independent standard deviations."""
    order, column = np.arange(len(scale)), np.zeros(len(scale) + 1)
    return Factor(
        dense=0, matrix=_NONE, order=order, column=column, row=_NONE, entry=_NONE, scale=scale
    )


def factorise(precision: Any) -> tuple[Factor, float]:
    """Return the factor of a positive precision, dense or sparse, and its log determinant."""
    unit = 1 / np.sqrt(precision.diagonal())
    if not sparse.issparse(precision):
        scaled = precision * unit * unit[:, None] + 1e-12 * np.eye(len(unit))
        try:
            root, _ = linalg.lapack.dtrtri(linalg.cholesky(scaled, check_finite=False))
        except linalg.LinAlgError:
            return factorise(np.diag(precision.diagonal()))
        return dense_factor(unit[:, None] * root), float(np.log(unit * root.diagonal()).sum())
    # Without pivoting, the LU factors of a symmetric matrix are L and D L'.
    ridged = sparse.csc_array(precision + sparse.diags_array(1e-10 / unit**2))
    options = {"SymmetricMode": True, "Equil": False}
    lu = splu(ridged, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    pivots = lu.U.diagonal()
    if not ((pivots > 0).all() and (lu.perm_r == lu.perm_c).all()):
        return diagonal_factor(unit), float(np.log(unit).sum())
    strict, scale = sparse.csc_array(sparse.tril(lu.L, -1)), 1 / np.sqrt(pivots)
    factor = diagonal_factor(scale).replace(
        order=np.argsort(lu.perm_c), column=strict.indptr, row=strict.indices, entry=strict.data
    )
    return factor, float(np.log(scale).sum())


@frozen(eq=False)
class Frame:
    """Whitened coordinates w for a problem: z = centre + factor w, and theta follows from z."""

    problem: Problem
    bounds: Bounds
    centre: Floats
    factor: Factor

    @property
    def width(self) -> int:
        """Length of a point, which is padded with zeros."""
        return padded(self.problem.size)

    def target(self) -> Target:
        """Return the compiled density in these coordinates, for this thread."""
        names = ("centre", "z", "theta", "slope", "bend", "pull", "spare")
        memory = dict(zip(names, scratch(len(names), self.width), strict=True))
        memory["centre"][: self.problem.size] = self.centre
        return Target(
            density=self.problem.compiled(),
            bounds=self.bounds,
            factor=self.factor,
            padded=self.width,
            **memory,
        )

    def normal(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw (count, width) standard normal points."""
        points = np.zeros((count, self.width))
        points[:, : self.problem.size] = rng.standard_normal((count, self.problem.size))
        return points

    def locate(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return z, theta and the log Jacobian of (count, width) points."""
        z, theta, jacobians = np.empty_like(points), np.empty_like(points), np.empty(len(points))
        locate_many(self.target(), points, z, theta, jacobians)
        size = self.problem.size
        return (
            z[:, :size],
            np.clip(theta[:, :size], self.problem.lower, self.problem.upper),
            jacobians,
        )

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log density of (count, width) points, and its gradients."""
        values, gradients = np.empty(len(points)), np.zeros_like(points)
        log_targets(self.target(), points, values, gradients)
        self.problem.check()
        return values, gradients

    def root(self) -> Floats:
        """Return a dense factor as a (size, size) matrix."""
        return self.factor.matrix[0, : self.problem.size, : self.problem.size]

    def spread(self) -> Floats:
        """Return the standard deviation of each z: exact if dense, otherwise within about 10%."""
        if self.factor.dense:
            return np.asarray(np.linalg.norm(self.root(), axis=1))
        z = self.locate(self.normal(np.random.default_rng(0), 64))[0]
        return np.asarray(np.sqrt(((z - self.centre) ** 2).mean(axis=0)))

    def refined(self, points: Floats, gradients: Floats) -> "Frame":
        """Whiten further, from draws and their gradients in these coordinates.

        The covariance S that solves S Cov(gradient) S = Cov(draw) is exact for a Gaussian from as
        few draws as it has dimensions, and takes a middle way for other shapes.
        """
        size, count = self.problem.size, len(points)
        w, g = (x[:, :size] - x[:, :size].mean(axis=0) for x in (points, gradients))
        if not self.factor.dense:
            stretch = (((w**2).sum(axis=0) + 5) / ((g**2).sum(axis=0) + 5)) ** 0.25
            return evolve(self, factor=self.factor.replace(scale=self.factor.scale * stretch))
        shrink = (2 + 0.1 * size * min(1, 10 * size / count)) * np.eye(size)
        root = linalg.cholesky(w.T @ w + shrink, lower=True)
        values, vectors = linalg.eigh(root.T @ (g.T @ g + shrink) @ root)
        return evolve(self, factor=dense_factor(self.root() @ (root @ vectors * values**-0.25)))

    def points(self, theta: Floats) -> Floats:
        """Invert `locate`."""
        z = unconstrain(self.bounds, theta)
        size, f = self.problem.size, self.factor
        points = np.zeros((len(z), self.width))
        if f.dense:
            points[:, :size] = np.linalg.solve(self.root(), (z - self.centre).T).T
        else:
            x, used = (z - self.centre)[:, f.order], f.column[-1]
            strict = sparse.csc_array((f.entry[:used], f.row[:used], f.column), (size, size))
            points[:, :size] = (x + x @ strict) / f.scale
        return points
