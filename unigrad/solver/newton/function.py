"""The Newton model of a plain function or a `FiniteSum`, from its Hessian-vector products.

A matrix takes one product for each column of the working set. Larger sets take a product for each
iteration of the subproblem instead, and a diagonal that is estimated by random probes (Bradley and
Murray, Matrix-free approximate equilibration, 2011).
"""

import copy
from typing import Self

import numpy as np

from unigrad.solver.backends import Array, Backend, Operator, or_one
from unigrad.solver.model.function import Evaluation, Function
from unigrad.solver.newton.expansion import Controls, Hessian
from unigrad.solver.termination.tolerance import surrogate_curvature

PROBES = 4  # So many products improve the diagonal in each iteration that has no matrix.
# A matrix may take so many passes from the start, and later as many as have been spent, so that a
# small budget is not spent on one matrix.
FIRST_MATRIX_PASSES, MAX_MATRIX = 16, 100


def random_direction(backend: Backend, diagonal: Array, key: Array, stream: Array) -> Array:
    """Random signs, in the units in which a Hessian with this `diagonal` has ones there."""
    signs = backend.xp.where(backend.uniform(len(diagonal), key, stream) < 0.5, -1, 1)
    return (signs / backend.xp.sqrt(diagonal))[:, None]


def hessian_passes(backend: Backend, width: int, passes: Array) -> Array:
    """The most that `FunctionExpansion.hessian` takes, after so many `passes`."""
    return backend.xp.minimum(
        backend.xp.maximum(passes, FIRST_MATRIX_PASSES), min(width, MAX_MATRIX)
    )


class FunctionExpansion:
    """An `Expansion` whose image of a step is that step among all the parameters."""

    min_working_set = 10
    max_matrix = MAX_MATRIX
    is_coupled = is_kinked = False
    product_passes = 1.0

    def __init__(
        self,
        f: Function,
        x: Array,
        local: Evaluation,
        diagonal: Array,
        controls: Controls,
        seed: tuple[Array, Array],
        passes: Array,
    ) -> None:
        self.backend, self.local, self.guessed_diagonal = f.backend, local, diagonal
        self._f, self._x, self._controls, self._seed = f, x, controls, seed
        self.columns: Array | None = None
        self.column_scales = f.backend.xp.ones_like(diagonal)
        self.affordable_passes = f.backend.xp.maximum(passes, FIRST_MATRIX_PASSES)

    def restricted(self, columns: Array) -> Self:
        new = copy.copy(self)
        new.columns = columns
        return new

    def _own(self, rows: Array) -> Array:
        return rows if self.columns is None else self.backend.take(rows, self.columns)

    def matrix_passes(self, count: int) -> float:
        return count

    def hessian(self, has_matrix: bool, ridge: Array | None = None) -> Hessian:
        return self._matrix() if has_matrix else self._diagonal()

    def _matrix(self) -> Hessian:
        backend, xp, f = self.backend, self.backend.xp, self._f
        fallback = self._own(self.guessed_diagonal)
        count, unit = len(fallback), or_one(2 * f.mean(abs(self.local.losses)))

        def column(basis_vector: Array) -> Array:
            found = f.evaluate(self._x, self.image(basis_vector[:, None]))
            return xp.concatenate([self._own(found.hessian_product)[:, 0], found.row_derivatives])

        columns = backend.map(column, xp.eye(count, dtype=backend.dtype))
        columns = xp.where(xp.isfinite(columns), columns, 0)
        matrix, jacobian = _absolute(backend, columns[:, :count]), columns[:, count:]
        # Each row is damped by the curvature of a quadratic with its gradient and the mean loss.
        damping = backend.matmul(jacobian * f.weights, jacobian.T) / unit
        if f.size == 1:  # One gradient cannot tell the coordinates' scales apart.
            damping = damping + xp.diag((xp.diagonal(matrix) == 0) * xp.trace(damping))
        damped = matrix + self._controls.damping * damping
        jitter_eps = self._controls.jitter_eps
        return Hessian.regularised(backend, damped, fallback, jitter_eps, (damped, matrix), count)

    def _diagonal(self) -> Hessian:
        """Rescales the last diagonal, so that the scaled Hessian's rows come nearer to norm 1."""
        backend, xp, (key, stream) = self.backend, self.backend.xp, self._seed
        old = self._own(self.guessed_diagonal)

        def probe(k: Array) -> Array:
            v = self.image(random_direction(backend, old, key, PROBES * stream + k))
            return self._own(self._f.evaluate(self._x, v).hessian_product)[:, 0] ** 2

        diagonal = xp.sqrt(old * xp.mean(backend.map(probe, xp.arange(PROBES)), axis=0))
        diagonal = xp.where(xp.isfinite(diagonal), diagonal, 0)
        loss = self._f.mean(abs(self.local.losses))
        surrogate = surrogate_curvature(backend.sum(self.local.gradient**2), loss)
        diagonal = xp.where(diagonal > 0, diagonal, or_one(surrogate))[:, None]
        added = self._controls.damping * diagonal
        return Hessian(None, diagonal + added, added, self._controls.damping, None, PROBES)

    def zero_image(self) -> Array:
        return self.backend.xp.zeros_like(self._x)

    def image(self, step: Array) -> Array:
        return (
            step
            if self.columns is None
            else self.backend.put(self.zero_image(), self.columns, step)
        )

    def derivatives(self, delta_z: Array) -> Evaluation:
        return self._f.evaluate(self._x + delta_z, delta_z)

    def gradient(self, local: Evaluation) -> Array:
        return self._own(local.gradient)

    def change(self, local: Evaluation, delta_z: Array, image: Array) -> tuple[Array, Array]:
        changes = self._f.row_losses(self._x + (delta_z + image)) - local.losses
        # The terms within a loss are unknown. Those of a sum of squares have about this size.
        size = self.backend.sum(self.guessed_diagonal[:, None] * (self._x + delta_z) ** 2)
        loss = self._f.mean(abs(local.losses))
        noise = 4 * self.backend.eps * (loss + self.backend.xp.sqrt(loss * size))
        return self._f.mean(changes), noise

    def hessian_operator(self, hessian: Hessian) -> Operator:
        def times(v: Array) -> Array:
            product = self._f.evaluate(self._x, self.image(v)).hessian_product
            return self._own(product) + hessian.regularisation * v

        return times

    def curvatures_along(
        self, hessian: Hessian, local: Evaluation, step: Array, image: Array
    ) -> tuple[Array, Array]:
        if hessian.matrix is None:
            return self.backend.scalar(0), self.backend.scalar(0)
        damped, real = (
            self.backend.sum(step * self.backend.matmul(m, step)) for m in hessian.curvatures
        )
        return damped, real

    def staleness(self, local: Evaluation) -> Array:
        return self.backend.scalar(0)


def _absolute(backend: Backend, matrix: Array) -> Array:
    """The matrix with its negative eigenvalues made positive.

    A step then goes down where f is not convex (Nocedal and Wright, Numerical Optimization, 2006,
    section 3.4).
    """
    xp = backend.xp
    scale = xp.sqrt(or_one(abs(xp.diagonal(matrix))))
    scaled = (matrix + matrix.T) / 2 / scale / scale[:, None]
    values, vectors = xp.linalg.eigh(xp.clip(scaled, -1 / backend.eps, 1 / backend.eps))
    turned = -2 * xp.where(values < -np.sqrt(backend.eps), values, 0)
    return (scaled + backend.matmul(vectors * turned, vectors.T)) * scale * scale[:, None]
