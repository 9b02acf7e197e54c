"""Xᵀ·diag(h)·X for some columns, from the rows that matter to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from unigrad._jax.control import any_lane
from unigrad._jax.kernels import add_rows, product, quick_sum, running_sum, take_rows
from unigrad._jax.loops import cond, fori_loop
from unigrad._tree import nonzero
from unigrad.oracles._rows import weigh
from unigrad.oracles._sampling import scramble
from unigrad.solver.newton.columns import Columns

_ROWS_A_COLUMN = 16  # of a sample: a step then gains about a digit of F
CHEAP_WORK = 2**26  # multiply-adds that are not worth saving
_NEARLY_ALL = 3 / 4  # from this share of the rows on, a sample saves too little
_EVENLY = 1 / 4  # of a sample, so that a few heavy rows do not crowd out the rest
# The rows of one product. Fewer make it slower, and more are wasted where few are drawn.
_CHUNK, _SPARING_CHUNK = 1024, 256
_STRIP, _MOST_STRIPS = 260, 3  # columns; narrower products are slower, and each has to be compiled
FLOAT32_FROM = 256  # columns


def free_rows(columns: int) -> int:
    return CHEAP_WORK // columns**2


def sample_size(columns: int) -> int:
    return max(_ROWS_A_COLUMN * columns, free_rows(columns))


def rows_read(size: int, columns: int) -> int:
    """For a usual matrix, of `size` rows."""
    return size if sample_size(columns) >= _NEARLY_ALL * size else sample_size(columns)


class Sample(NamedTuple):
    """The first `count_drawn` of `rows`, with the roots of their weights; in chunks of `length`."""

    rows: jax.Array
    roots: jax.Array
    count_drawn: jax.Array
    length: int

    @classmethod
    def drawn(
        cls,
        weights: jax.Array,
        leverage: jax.Array,
        wanted: jax.Array,
        salt: jax.Array,
        *,
        is_sparing: bool,
    ) -> "Sample":
        """About `wanted` rows, by their part in the matrix; some evenly, unless `is_sparing`."""
        size, parts, dtype = len(weights), weights * leverage, weights.dtype
        candidates = quick_sum((parts > 0).astype(dtype))
        evenly = 0 if is_sparing else _EVENLY / nonzero(candidates)
        chances = wanted * (parts / nonzero(quick_sum(parts)) + evenly)
        chances = jnp.where((wanted >= _NEARLY_ALL * candidates) | ~(chances < 1), 1, chances)
        is_drawn = (scramble(jnp.arange(size), salt).astype(dtype) / 2.0**32 <= chances) & (
            parts > 0
        )

        length = min(_SPARING_CHUNK if is_sparing else _CHUNK, size)
        places = running_sum(is_drawn.astype(jnp.float32 if size <= 2**24 else jnp.int32))
        places, slots = places.astype(jnp.int32), jnp.zeros(size + length, jnp.int32)
        where = jnp.where(is_drawn, places - 1, len(slots))
        rows = add_rows(slots, where, jnp.arange(size, dtype=jnp.int32))
        return cls(rows, jnp.sqrt(weights / nonzero(chances)), places[-1], length)

    def chunk(self, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = jax.lax.dynamic_slice_in_dim(self.rows, k * self.length, self.length)
        counts = k * self.length + jnp.arange(self.length) < self.count_drawn
        return rows, jnp.where(counts, take_rows(self.roots, rows), 0)


def gram(
    columns: Columns, sample: Sample, rough: jax.Array, is_precise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The matrix, and the rounding of its entries.

    Unless it `is_precise`, a large one is summed in float32, in units of its `rough` diagonal.
    """
    sizes, chunks = jnp.sqrt(rough), -(-sample.count_drawn // sample.length)

    def summed(dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
        def chunk(k: jax.Array) -> jax.Array:
            rows, roots = sample.chunk(k)
            return (weigh(roots, columns.rows(rows)) * (1 / sizes[None])).astype(dtype)

        matrix = columns.model.total(_sum_of_squares(chunk, chunks, len(sizes)).astype(sizes.dtype))
        return matrix * sizes[:, None] * sizes[None], jnp.array(jnp.finfo(dtype).eps, sizes.dtype)

    if sizes.dtype == jnp.float32 or len(sizes) < FLOAT32_FROM:
        return summed(sizes.dtype)
    precisely, quickly = (lambda: summed(sizes.dtype)), (lambda: summed(jnp.float32))
    return cond(any_lane(is_precise), precisely, quickly)


def _sum_of_squares(
    chunk: Callable[[jax.Array], jax.Array], chunks: jax.Array, width: int
) -> jax.Array:
    """Σ chunkᵀ·chunk, in strips, so that most of one triangle is saved."""
    strips = min(max(width // _STRIP, 1), _MOST_STRIPS)
    edges = [width * k // strips for k in range(1, strips)]
    pairs = [(i, j) for i in range(strips) for j in range(i + 1)]

    def products(k: jax.Array) -> list[jax.Array]:
        parts = jnp.split(chunk(k), edges, axis=1)
        # In float64, XLA's own transposing product takes twice as long.
        hold = jax.lax.optimization_barrier if parts[0].dtype != jnp.float32 else lambda x: x
        return [product(hold(parts[i].T), parts[j]) for i, j in pairs]

    def add(k: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
        return [total + block for total, block in zip(sums, products(k), strict=True)]

    zeros = [jnp.zeros_like(block) for block in jax.eval_shape(products, chunks)]
    blocks = dict(zip(pairs, fori_loop(0, chunks, add, zeros), strict=True))
    return jnp.block(
        [[blocks[i, j] if j <= i else blocks[j, i].T for j in range(strips)] for i in range(strips)]
    )
