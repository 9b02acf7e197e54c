"""Features in an array."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._tree import Array
from unigrad._xla import product, take_rows, transposed_product

CHUNK = 2**20  # entries that a pass works on at a time, so that they stay in the cache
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
        shifted = self.array if shift is None else self.array + shift
        return jnp.sum(shifted * (shifted * weights[:, None]), axis=0)

    def row_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        shifted = self.array if shift is None else self.array + shift
        return jnp.sum(shifted * (shifted * weights), axis=1)

    def take(self, rows: jax.Array) -> "Dense":
        return Dense(take_rows(self.array, rows))

    def slice(self, start: jax.Array | int, length: int) -> "Dense":
        return Dense(jax.lax.dynamic_slice_in_dim(self.array, start, length))

    def absolute(self) -> "Dense":
        return Dense(jnp.abs(self.array))

    def to_dense(self) -> jax.Array:
        return self.array

    def chunk_rows(self, outputs: int) -> int:
        rows, width = self.shape
        if self.array.size <= _CACHED and rows * outputs <= CHUNK:
            return rows
        return max(CHUNK // max(width, outputs), LEAST_CHUNK_ROWS)

    def product_work(self) -> int:
        return self.array.size

    def rows_per_width(self) -> int:
        return 1
