"""Solving with a positive definite matrix: by its factor, or by products with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import linalg

from unigrad._jax.control import any_lane
from unigrad._jax.kernels import quick_sum, take_rows
from unigrad._jax.loops import cond, while_loop
from unigrad._tree import Carry, Scalar, nonzero

_ROWS_A_PRODUCT = 8  # a factor takes as long as one product with the matrix for so many rows
_OVERHEAD = 8  # products, for the kernels around a factor
_HALVED_FROM = 256  # rows, from which it pays to compile a second factor for half of them
_MORE_JITTER = 16


class Factor(NamedTuple):
    """Cholesky's, of a matrix's `free` rows and columns, with `extra` on its diagonal.

    Attributes:
        uppers: The factor at a unit diagonal: of the first rows in `order`, and of all the rows.
            Only the smallest that holds the free ones is up to date.
        order: The free rows first.
        scale: What brings them to a unit diagonal; zero for the others.
    """

    uppers: tuple[jax.Array, ...]
    order: jax.Array
    scale: jax.Array
    extra: jax.Array
    least_pivot: jax.Array

    @classmethod
    def blank(cls, matrix: jax.Array, *, may_shrink: bool) -> "Factor":
        size, dtype = len(matrix), matrix.dtype
        sizes = (size // 2, size) if may_shrink and size >= _HALVED_FROM else (size,)
        uppers = tuple(jnp.empty((rows, rows), dtype) for rows in sizes)
        unknown = jnp.full(size, jnp.nan, dtype)
        return cls(
            uppers, jnp.arange(sizes[0], dtype=jnp.int32), unknown, unknown, jnp.ones((), dtype)
        )

    def is_whole(self) -> jax.Array:
        return any_lane(jnp.sum(self.scale > 0) > len(self.uppers[0]))

    def is_of(self, free: jax.Array, extra: jax.Array) -> jax.Array:
        return jnp.all(((self.scale > 0) == free) & (self.extra == extra))

    def renewed(self, matrix: jax.Array, free: jax.Array, extra: jax.Array) -> "Factor":
        """It does nothing if it is of these already."""
        scale = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(matrix) + extra), 0)
        new, is_due = self._replace(scale=scale, extra=extra), any_lane(~self.is_of(free, extra))
        if len(self.uppers) == 1:
            upper, pivot = _cholesky(
                lambda: matrix, scale, self.uppers[0], self.least_pivot, is_due
            )
            return new._replace(uppers=(upper,), least_pivot=pivot)
        (half, whole), order = (
            self.uppers,
            jax.lax.top_k(free.astype(jnp.float32), len(self.uppers[0]))[1],
        )
        rows, is_whole = order, new.is_whole()

        def part() -> jax.Array:
            return take_rows(matrix, rows).at[:, rows].get(mode="clip", wrap_negative_indices=False)

        half, pivot = _cholesky(part, scale[rows], half, self.least_pivot, is_due & ~is_whole)
        whole, pivot = _cholesky(lambda: matrix, scale, whole, pivot, is_due & is_whole)
        return new._replace(uppers=(half, whole), order=order, least_pivot=pivot)

    def cost(self, free: jax.Array) -> jax.Array:
        """In products."""
        part, size = len(self.uppers[0]), len(self.scale)
        cost = jnp.where(jnp.sum(free) > part, size, part**3 / size**2) / _ROWS_A_PRODUCT
        return (cost + _OVERHEAD).astype(self.scale.dtype)

    def solve(self, b: jax.Array) -> jax.Array:
        b, rows = b * self.scale[:, None], self.order
        if len(self.uppers) == 1:
            return _solved(self.uppers[0], b) * self.scale[:, None]
        return self.scale[:, None] * cond(
            self.is_whole(),
            lambda: _solved(self.uppers[1], b),
            lambda: jnp.zeros_like(b).at[rows].set(_solved(self.uppers[0], b[rows])),
        )


def _cholesky(
    matrix: Callable[[], jax.Array],
    scale: jax.Array,
    upper: jax.Array,
    pivot: jax.Array,
    is_due: jax.Array,
) -> Carry:
    """The factor and its least pivot, if they are due. Where it fails, it adds to the diagonal.

    LAPACK keeps a matrix by columns, so the transposes here save XLA from making any.
    """
    eye, eps = jnp.eye(len(scale), dtype=bool), jnp.finfo(scale.dtype).eps

    def attempt(carry: Carry) -> Carry:
        _, pivot, more, _ = carry
        scaled = jnp.where(eye, 1 + more, matrix() * scale[:, None] * scale[None])
        upper = linalg.cholesky(scaled.T, symmetrize_input=False).T
        pivot = jnp.where(more > 0, 0, jnp.min(jnp.diagonal(upper)) ** 2)
        following = _MORE_JITTER * jnp.maximum(more, _MORE_JITTER * eps)
        return upper, pivot, following, jnp.isnan(upper[-1, -1]) & (more < 1)

    return while_loop(lambda c: c[3], attempt, (upper, pivot, jnp.zeros_like(pivot), is_due))[:2]


def _solved(upper: jax.Array, b: jax.Array) -> jax.Array:
    for transposed in (False, True):
        b = linalg.triangular_solve(upper.T, b, left_side=True, lower=True, transpose_a=transposed)
    return b


def conjugate_gradients(
    times: Callable[[jax.Array], jax.Array],
    b: jax.Array,
    soften: Callable[[jax.Array], jax.Array],
    is_small: Callable[[jax.Array], jax.Array],
    limit: Scalar,
    has_strayed: Callable[[jax.Array], jax.Array | bool] = lambda _: False,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The solution of times(v) = b, the products taken, and whether its residual `is_small`.

    `soften` is the preconditioner. It gives up once the solution so far `has_strayed`.
    """

    def iterate(carry: Carry) -> Carry:
        v, residual, direction, last, count, _ = carry
        softened = soften(residual)
        now = quick_sum(residual * softened)
        direction = softened + now / nonzero(last) * direction
        image = times(direction)
        bend = quick_sum(direction * image)
        length = jnp.where(bend > 0, now / bend, 0)
        v, residual = v + length * direction, residual - length * image
        goes_on = (bend > 0) & ~(is_small(residual) | has_strayed(v))
        return v, residual, direction, now, count + 1, goes_on

    zeros, nil = jnp.zeros_like(b), jnp.zeros((), b.dtype)
    v, residual, _, _, count, _ = while_loop(
        lambda c: c[5] & (c[4] + 1 <= limit), iterate, (zeros, b, zeros, nil, nil, True)
    )
    return v, count, is_small(residual)
