"""Ways to write plain operations so that XLA makes fewer, or faster, CPU kernels of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_BLOCK = 64
_RUN = 128  # terms that are added up in a row; a longer run would lose digits


def product(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """a @ b. GPUs and TPUs would round to fewer digits, and cap the accuracy of a solve."""
    return jnp.matmul(a, b, precision="highest")


def transposed_product(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """matrix.T @ rows."""
    if matrix.size <= 4 * rows.size:
        return product(matrix.T, rows)
    # Transposing the smaller operand is faster. Left alone, XLA would undo that.
    hold = jax.lax.optimization_barrier if rows.ndim > 1 else lambda x: x
    return hold(product(hold(rows.T), matrix)).T


def quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """a / b. XLA repeats a product wherever it is needed, but stores a quotient."""
    return a * (1 / b) if jnp.ndim(b) == 0 else a / b


def take_rows(array: jax.Array, rows: jax.Array) -> jax.Array:
    """array[rows], without the kernels that look for indices out of range."""
    return array.at[rows].get(mode="clip", wrap_negative_indices=False)


def add_rows(array: jax.Array, rows: jax.Array, terms: ArrayLike) -> jax.Array:
    return array.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def entry(array: jax.Array, k: ArrayLike, axis: int = 0, keepdims: bool = False) -> jax.Array:
    """Entry k along `axis`, for a k that is known not to be negative."""
    return jax.lax.dynamic_index_in_dim(array, k, axis, keepdims, allow_negative_indices=False)


def opaque_ones(like: jax.Array) -> jax.Array:
    """Ones. XLA would evaluate whatever depends on plain ones alone while it compiles, slowly."""
    return jax.lax.optimization_barrier(jnp.ones_like(like))


def outliving(source: jax.Array, result: jax.Array) -> jax.Array:
    """`result`, computed without overwriting `source`.

    XLA's older emitters do not vectorise a kernel that works in place, which makes an `exp` in
    it five times slower. This test is never true, but it keeps `source` in use to the end.
    """
    return jnp.where(source[(0,) * source.ndim] < -jnp.inf, 0, result)


def quick_sum(terms: jax.Array) -> jax.Array:
    """`jnp.sum`, in one kernel with what makes the terms."""
    return _reduced(terms.ravel(), jax.lax.add, 0)


def quick_max(terms: jax.Array) -> jax.Array:
    """`jnp.max` likewise; zero at least."""
    return _reduced(terms.ravel(), jax.lax.max, 0)


def _reduced(terms: jax.Array, op: Callable[..., jax.Array], nothing: float) -> jax.Array:
    """By halves. XLA gives a single operand three kernels, or a library that is 50 times slower."""
    start = np.array(nothing, terms.dtype)

    def by_halves(halves: jax.Array) -> jax.Array:
        axes = (halves.ndim - 2,)
        return op(
            *jax.lax.reduce(tuple(halves), (start, start), lambda a, b: tuple(map(op, a, b)), axes)
        )

    if terms.size <= 32:
        return jax.lax.reduce(terms, start, op, (0,))
    if terms.size <= 8 * _RUN:
        return by_halves(jnp.pad(terms, (0, terms.size % 2), constant_values=start).reshape(2, -1))
    runs = jnp.pad(terms, (0, -terms.size % (2 * _RUN)), constant_values=start)
    return _reduced(by_halves(runs.reshape(2, -1, _RUN)), op, nothing)


def running_sum(entries: jax.Array) -> jax.Array:
    """`jnp.cumsum`, by products with a triangle, in a third of the kernels."""
    size = len(entries)
    block = size if size <= 4 * _BLOCK else _BLOCK
    blocks = jnp.pad(entries, (0, -size % block)).reshape(-1, block)
    sums = product(blocks, np.tri(block, dtype=entries.dtype).T)
    if len(sums) > 1:
        sums += running_sum(jnp.pad(sums[:-1, -1], (1, 0)))[:, None]
    return sums.ravel()[:size]


def owners(ends: jax.Array, slots: int) -> jax.Array:
    """For each of `slots` places, how many of the stretches with these `ends` are over by then."""
    dtype = jnp.float32 if len(ends) <= 2**24 else jnp.int32  # floats multiply faster
    ending = jnp.zeros(slots, dtype).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    return running_sum(ending).astype(jnp.int32)
