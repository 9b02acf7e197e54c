"""Solving with a positive definite matrix: by its Cholesky factor, or by conjugate gradients.

A factor is that of the matrix's `active` rows and columns, with a `shift` on its diagonal, after
scaling to a unit diagonal. If it breaks down, the diagonal is raised until it does not (Nocedal
and Wright, Numerical Optimization, 2006, algorithm 3.3).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import linalg

from unigrad._jax.control import any_lane
from unigrad._jax.kernels import take_rows
from unigrad._jax.loops import cond, while_loop
from unigrad.solver.backends import Array, Backend, NumpyBackend, Operator, or_one

RETRY_GROWTH = 16  # Each attempt at a factor adds so many times more to the diagonal than the last.
ROWS_PER_PRODUCT = 8  # A factor takes as long as one product with the matrix for every 8 rows.
KERNEL_OVERHEAD = 8  # The XLA kernels around a factor take as long as so many products.
PYTHON_OVERHEAD = 2**18  # NumPy does so many multiply-adds in the time of an iteration's calls.
HALVED_FROM = 256  # From so many rows on, it pays to compile a second factor for half of them.
BLOCK = 64  # NumPy substitutes so many rows at a time.


class ExactCholesky(NamedTuple):
    """NumPy's factor, which has only the active rows.

    SciPy's would bring a second pool of BLAS threads, which spin against NumPy's.

    Attributes:
        lower: The factor L.
        inverses: Those of L's diagonal blocks, for substitution.
        scale: What brings the active rows to a unit diagonal. It is zero for the others.
    """

    lower: Array
    inverses: list[Array]
    scale: Array
    shift: Array

    def is_of(self, active: Array, shift: Array) -> Array:
        return (((self.scale > 0) == active) & (self.shift == shift)).all()

    def cost(self, active: Array) -> Array:
        """The time of a new factor, in iterations that each take a product with the matrix."""
        work = np.count_nonzero(active) ** 3 / ROWS_PER_PRODUCT
        return 2 + work / (len(self.scale) ** 2 + PYTHON_OVERHEAD)

    def updated(self, matrix: Array, active: Array, shift: Array) -> "ExactCholesky":
        if self.is_of(active, shift):
            return self
        rows = np.flatnonzero(active)
        scale = np.where(active, (matrix.diagonal() + shift) ** -0.5, 0)
        scaled = matrix[rows][:, rows] * scale[rows] * scale[rows, None]
        lower, raised = np.eye(len(rows)), 0.0
        while raised < RETRY_GROWTH:
            np.fill_diagonal(scaled, 1 + raised)
            try:
                lower = np.linalg.cholesky(scaled)
                break
            except np.linalg.LinAlgError:
                raised = RETRY_GROWTH * max(raised, RETRY_GROWTH * NumpyBackend.eps)
        blocks = (lower[k : k + BLOCK, k : k + BLOCK] for k in range(0, len(rows), BLOCK))
        return ExactCholesky(lower, list(map(np.linalg.inv, blocks)), scale, shift)

    def solve(self, b: Array) -> Array:
        rows, solution = np.flatnonzero(self.scale), np.zeros_like(b)
        v, scale = b[rows] * self.scale[rows, None], self.scale[rows, None]
        blocks = [(k * BLOCK, (k + 1) * BLOCK, inverse) for k, inverse in enumerate(self.inverses)]
        for start, end, inverse in blocks:
            v[start:end] = inverse @ (v[start:end] - self.lower[start:end, :start] @ v[:start])
        for start, end, inverse in reversed(blocks):
            v[start:end] = inverse.T @ (v[start:end] - self.lower[end:, start:end].T @ v[end:])
        solution[rows] = v * scale
        return solution


class _Attempt(NamedTuple):
    upper: Array
    raised: Array
    is_due: Array


class MaskedCholesky(NamedTuple):
    """XLA's factor, which has a static size: the other rows are those of the identity.

    Attributes:
        uppers: The factor Lᵀ of the rows in `order`, and perhaps that of all rows. Only the
            smallest that holds the active rows is up to date.
        order: The active rows first.
        scale: As in `ExactCholesky`, as are the methods.
    """

    uppers: tuple[Array, ...]
    order: Array
    scale: Array
    shift: Array

    def is_of(self, active: Array, shift: Array) -> Array:
        return jnp.all(((self.scale > 0) == active) & (self.shift == shift))

    def cost(self, active: Array) -> Array:
        part, size = len(self.uppers[0]), len(self.scale)
        cost = jnp.where(jnp.sum(active) > part, size, part**3 / size**2) / ROWS_PER_PRODUCT
        return (cost + KERNEL_OVERHEAD).astype(self.scale.dtype)

    def needs_all_rows(self) -> Array:
        return any_lane(jnp.sum(self.scale > 0) > len(self.uppers[0]))

    def updated(self, matrix: Array, active: Array, shift: Array) -> "MaskedCholesky":
        scale = jnp.where(active, jax.lax.rsqrt(jnp.diagonal(matrix) + shift), 0)
        new, is_due = self._replace(scale=scale, shift=shift), any_lane(~self.is_of(active, shift))
        if len(self.uppers) == 1:
            return new._replace(uppers=(_factor(lambda: matrix, scale, self.uppers[0], is_due),))
        (half, whole), needs_all = self.uppers, new.needs_all_rows()
        rows = jax.lax.top_k(active.astype(jnp.float32), len(half))[1]

        def part() -> Array:
            return take_rows(matrix, rows).at[:, rows].get(mode="clip", wrap_negative_indices=False)

        half = _factor(part, scale[rows], half, is_due & ~needs_all)
        whole = _factor(lambda: matrix, scale, whole, is_due & needs_all)
        return new._replace(uppers=(half, whole), order=rows)

    def solve(self, b: Array) -> Array:
        b, rows = b * self.scale[:, None], self.order
        if len(self.uppers) == 1:
            return _substituted(self.uppers[0], b) * self.scale[:, None]
        return self.scale[:, None] * cond(
            self.needs_all_rows(),
            lambda: _substituted(self.uppers[1], b),
            lambda: jnp.zeros_like(b).at[rows].set(_substituted(self.uppers[0], b[rows])),
        )


def _factor(matrix: Callable[[], Array], scale: Array, upper: Array, is_due: Array) -> Array:
    """The factor if it is due, and otherwise `upper`."""
    eye, eps = jnp.eye(len(scale), dtype=bool), jnp.finfo(scale.dtype).eps

    def attempt(last: _Attempt) -> _Attempt:
        # Without this barrier XLA moves the scaling out of the loop, and does it even if not due.
        own, raised = jax.lax.optimization_barrier((scale, last.raised))
        scaled = jnp.where(eye, 1 + raised, matrix() * own[:, None] * own[None])
        # LAPACK keeps a matrix by columns, so these transposes save XLA from making any.
        upper = linalg.cholesky(scaled.T, symmetrize_input=False).T
        return _Attempt(
            upper,
            raised=RETRY_GROWTH * jnp.maximum(last.raised, RETRY_GROWTH * eps),
            is_due=jnp.isnan(upper[-1, -1]) & (last.raised < 1),
        )

    first = _Attempt(upper, jnp.zeros((), scale.dtype), is_due)
    return while_loop(lambda last: last.is_due, attempt, first).upper


def _substituted(upper: Array, b: Array) -> Array:
    for transposed in (False, True):
        b = linalg.triangular_solve(upper.T, b, left_side=True, lower=True, transpose_a=transposed)
    return b


Cholesky = ExactCholesky | MaskedCholesky


def blank_cholesky(backend: Backend, size: int, *, may_shrink: bool = False) -> Cholesky:
    """A factor of nothing yet. It `may_shrink` if far fewer than `size` rows may be active."""
    unknown = backend.xp.full(size, np.nan, backend.dtype)
    if isinstance(backend, NumpyBackend):
        return ExactCholesky(None, [], unknown, unknown)
    sizes = (size // 2, size) if may_shrink and size >= HALVED_FROM else (size,)
    uppers = tuple(jnp.empty((rows, rows), backend.dtype) for rows in sizes)
    return MaskedCholesky(uppers, jnp.arange(sizes[0], dtype=jnp.int32), unknown, unknown)


class CgState(NamedTuple):
    """`inner_product` is that of the last residual with its preconditioned self."""

    solution: Array
    residual: Array
    direction: Array
    inner_product: Array
    products: Array
    goes_on: Array


def conjugate_gradients(
    backend: Backend,
    times: Operator,
    b: Array,
    precondition: Operator,
    is_done: Callable[[Array, Array], Array],
    max_products: Array,
) -> CgState:
    """Solves times(v) = b from v = 0 (Nocedal and Wright, algorithm 5.3).

    It stops once `is_done(v, residual)`, or at a direction with no positive curvature.
    """
    xp = backend.xp

    def iterate(state: CgState) -> CgState:
        preconditioned = precondition(state.residual)
        inner_product = backend.sum(state.residual * preconditioned)
        direction = preconditioned + inner_product / or_one(state.inner_product) * state.direction
        image = times(direction)
        curvature = backend.sum(direction * image)
        length = xp.where(curvature > 0, inner_product / curvature, 0)
        solution, residual = state.solution + length * direction, state.residual - length * image
        goes_on = (curvature > 0) & ~is_done(solution, residual)
        return CgState(solution, residual, direction, inner_product, state.products + 1, goes_on)

    zeros, zero = xp.zeros_like(b), backend.scalar(0)
    first = CgState(zeros, b, zeros, zero, zero, np.True_)
    return backend.while_loop(
        lambda state: state.goes_on & (state.products + 1 <= max_products), iterate, first
    )
