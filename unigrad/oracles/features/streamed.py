"""Features in a table on disk."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._tree import Array, Tree
from unigrad.oracles._chunks import forgetting, in_chunks, part
from unigrad.oracles.disk.reader import slab_rows
from unigrad.oracles.disk.stored import Stored
from unigrad.oracles.features.dense import Dense


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Streamed:
    """The `Features` of a table. Each product reads it once."""

    table: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape

    @property
    def dtype(self) -> np.dtype:
        return self.table.dtype

    def times(self, kernel: jax.Array) -> jax.Array:
        return self._stacked(lambda X: X.times(kernel))

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        return self._summed(Dense.transposed_times, rows)

    def column_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        return self._summed(lambda X, weights: X.column_squares(shift, weights), weights)

    def row_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        return self._stacked(lambda X: X.row_squares(shift, weights))

    def take(self, rows: jax.Array) -> Dense:
        return Dense(self.table.take(rows))

    def slice(self, start: jax.Array | int, length: int) -> Dense:
        return Dense(self.table.slice(start, length))

    def absolute(self) -> Dense:
        return Dense(jnp.abs(self.to_dense()))

    def to_dense(self) -> jax.Array:
        return self.slice(0, self.shape[0]).array

    def some_columns(self, chosen: jax.Array) -> jax.Array:
        return self._stacked(lambda X: X.some_columns(chosen))

    def to_host(self) -> np.ndarray:
        return Dense(self.to_dense()).to_host()

    def chunk_rows(self, outputs: int) -> int:
        return slab_rows(max(self.shape[1], outputs))

    def product_work(self) -> int:
        return self.table.size

    def rows_per_width(self) -> int:
        return 1

    def _stacked(self, fn: Callable[[Dense], jax.Array]) -> jax.Array:
        return self._in_chunks(lambda *at: ((), fn(self.slice(*at))))[1]

    def _summed(self, fn: Callable[[Dense, jax.Array], jax.Array], by_row: jax.Array) -> jax.Array:
        return self._in_chunks(lambda *at: (fn(self.slice(*at), part(by_row, *at)), None))[0]

    def _in_chunks(self, chunk: Callable[..., tuple[Tree, Tree]]) -> tuple[Tree, Tree]:
        return in_chunks(self.shape[0], self.chunk_rows(1), forgetting(chunk))
