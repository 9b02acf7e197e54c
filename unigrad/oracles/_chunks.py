"""Going through rows a chunk at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._jax.loops import scan
from unigrad._tree import Tree

Chunk = Callable[[jax.Array | int, int], tuple[Tree, Tree]]


def in_chunks(size: int, length: int, chunk: Chunk) -> tuple[Tree, Tree]:
    """Adds up the first results of `chunk(start, length)` over `size` rows; joins the second."""

    def add(sums: Tree, start: jax.Array) -> tuple[Tree, Tree]:
        summand, kept = chunk(start, length)
        return optax.tree.add(sums, _tree.widen(summand)), kept

    whole = (size - 1) // length * length
    sums, last = chunk(whole, size - whole)
    sums = _tree.widen(sums)
    if whole:
        sums, kept = scan(add, sums, jnp.arange(0, whole, length))
        last = jax.tree.map(lambda a, b: jnp.concat([jax.lax.collapse(a, 0, 2), b]), kept, last)
    return sums, last


def part(entries: Tree, start: jax.Array | int, length: int) -> Tree:
    """Of each array that has an entry a row. One number stands for all rows."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, start, length) if jnp.ndim(x) else x, entries
    )


def forgetting(chunk: Chunk) -> Chunk:
    """Its derivative reads the rows again, and does not keep them all."""
    return jax.checkpoint(chunk, static_argnums=1)
