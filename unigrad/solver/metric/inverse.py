"""Inverting the metric's matrix, without LAPACK."""

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import entry, product
from unigrad._jax.loops import fori_loop

_BLOCK = 16


def robust_inverse(matrix: jax.Array, least: float) -> jax.Array:
    """The inverse of a matrix whose eigenvalues should exceed `least`, as Wᵀ·W.

    W is the inverse of Cholesky's factor, built a block of rows at a time. LAPACK would fail where
    rounding has broken that bound, and on a CPU its threads go on spinning against XLA's, which
    slows the whole solve severalfold.
    """
    width, size = len(matrix), len(matrix) + -len(matrix) % _BLOCK
    if width <= 2 * _BLOCK:
        whitener = _whitener(matrix, least)
        return product(whitener.T, whitener)
    matrix = jnp.pad(matrix, (0, size - width))

    def extend(block: jax.Array, whitener: jax.Array) -> jax.Array:
        start = block * _BLOCK
        rows = jax.lax.dynamic_slice_in_dim(matrix, start, _BLOCK)
        factor = product(rows, whitener.T)
        own = jax.lax.dynamic_slice_in_dim(rows, start, _BLOCK, 1) - product(factor, factor.T)
        units = jnp.arange(size) == start + jnp.arange(_BLOCK)[:, None]
        rows = product(_whitener(own, least), units - product(factor, whitener))
        return jax.lax.dynamic_update_slice_in_dim(whitener, rows, start, 0)

    whitener = fori_loop(0, size // _BLOCK, extend, jnp.zeros_like(matrix))[:width, :width]
    return product(whitener.T, whitener)


def _whitener(matrix: jax.Array, least: float) -> jax.Array:
    """D^(−1/2)·L⁻¹ for matrix = L·D·Lᵀ, by elimination that skips a pivot which is too small."""
    index = jnp.arange(len(matrix))

    def eliminate(j: jax.Array, work: jax.Array) -> jax.Array:
        row, column = entry(work, j, 0, keepdims=True), entry(work, j, 1, keepdims=True)
        pivot = entry(row, j, 1, keepdims=True)
        factors = jnp.where((index[:, None] > j) & (pivot > least / 2), column / pivot, 0)
        return work - factors * (row + (index == j))  # the 1 writes L⁻¹ where the column is cleared

    work = fori_loop(0, len(matrix) - 1, eliminate, matrix)
    pivots = jnp.diagonal(work)
    lower = jnp.where(index == index[:, None], 1, jnp.tril(work))
    return lower * jax.lax.rsqrt(jnp.where(pivots > least / 2, pivots, 1))[:, None]
