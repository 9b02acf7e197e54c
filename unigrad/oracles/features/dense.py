"""Features in an array."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._jax.kernels import product, take_rows, transposed_product
from unigrad._jax.loops import by_platform, scan
from unigrad._tree import Array

CHUNK = 2**20  # On a CPU a pass works on so many entries at a time, which stay in the cache.
LEAST_CHUNK_ROWS = 64
_CACHED = 2**23  # entries that stay in the cache from one product to the next


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """The `Features` of an array."""

    array: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def times(self, kernel: jax.Array) -> jax.Array:
        return product(self.array, kernel)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return transposed_product(self.array, rows)

    def column_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        def squares(rows: jax.Array, weights: jax.Array) -> jax.Array:
            shifted = rows if shift is None else rows + shift
            return shifted * (shifted * weights)

        def at_once() -> jax.Array:
            return jnp.sum(squares(self.array, weights[:, None]), axis=0)

        def row_by_row() -> jax.Array:
            """On a CPU, XLA would store all the squares before it added them up."""
            zeros, rows = squares(self.array[0], 0 * weights[0]), (self.array, weights)
            return scan(lambda sums, row: (sums + squares(*row), None), zeros, rows)[0]

        return at_once() if self.array.size <= _CACHED else by_platform(row_by_row, at_once)

    def row_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        def squares(rows: jax.Array) -> jax.Array:
            shifted = rows if shift is None else rows + shift
            return jnp.sum(shifted * (shifted * weights), axis=-1)

        if self.array.size <= _CACHED:
            return squares(self.array)
        return by_platform(lambda: jax.lax.map(squares, self.array), lambda: squares(self.array))

    def take(self, rows: jax.Array) -> "Dense":
        return Dense(take_rows(self.array, rows))

    def slice(self, start: jax.Array | int, length: int) -> "Dense":
        return Dense(jax.lax.dynamic_slice_in_dim(self.array, start, length))

    def absolute(self) -> "Dense":
        return Dense(jnp.abs(self.array))

    def to_dense(self) -> jax.Array:
        return self.array

    def some_columns(self, chosen: jax.Array) -> jax.Array:
        return self.array.at[:, chosen].get(mode="clip", wrap_negative_indices=False)

    def to_host(self) -> np.ndarray:
        return np.asarray(self.array).astype(np.float64, copy=False)

    def chunk_rows(self, outputs: int) -> int:
        rows, width = self.shape
        # A chunk is a copy, which is wasted if even the least one overfills the cache.
        is_whole = self.array.size <= _CACHED or LEAST_CHUNK_ROWS * width > CHUNK
        if is_whole and rows * outputs <= CHUNK:
            return rows
        return max(CHUNK // max(width, outputs), LEAST_CHUNK_ROWS)

    def product_work(self) -> int:
        return self.array.size

    def rows_per_width(self) -> int:
        return 1
