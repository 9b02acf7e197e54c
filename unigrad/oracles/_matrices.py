"""Products with a feature matrix, dense or sparse."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unigrad.oracles._arrays import refuse_row

_PIECE = 8  # stored entries a piece
_PIECES_AT_ONCE = 512
# Below this many entries, dense products are the faster ones and their memory is no concern.
_SMALL = 2**24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Some rows of a sparse matrix, each cut into pieces of equal length.

    Products loop over the pieces of these rows, so their cost follows the stored entries
    however uneven the rows are, while all shapes stay static.
    """

    columns: jax.Array  # (pieces, _PIECE)
    values: jax.Array  # the same, padded with zeros
    first: jax.Array  # each row's first piece
    count: jax.Array  # each row's number of pieces
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.first), self.width

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def take(self, rows: jax.Array) -> "SparseRows":
        return dataclasses.replace(self, first=self.first[rows], count=self.count[rows])

    def fold(self, visit: Callable[..., jax.Array], result: jax.Array) -> jax.Array:
        """Repeats `result = visit(result, rows, columns, values)` over all pieces."""
        ends = jnp.cumsum(self.count)
        shift = self.first - (ends - self.count)

        def step(index: jax.Array, result: jax.Array) -> jax.Array:
            slots = index * _PIECES_AT_ONCE + jnp.arange(_PIECES_AT_ONCE, dtype=jnp.int32)
            rows = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), len(ends) - 1)
            pieces = shift[rows] + slots
            values = jnp.where((slots < ends[-1])[:, None], self.values[pieces], 0)
            return visit(result, rows, self.columns[pieces], values)

        steps = -(-ends[-1] // _PIECES_AT_ONCE)
        return jax.lax.fori_loop(jnp.zeros_like(steps), steps, step, result)


def from_scipy(matrix: Any, *, keep_dense: bool) -> Any:
    """A SciPy matrix as `SparseRows`, or as an array where that is small or saves nothing."""
    if matrix.dtype.kind == "c":
        raise TypeError("`X` is complex. Split it into real and imaginary columns.")
    dtype = jax.dtypes.canonicalize_dtype(matrix.dtype if matrix.dtype.kind == "f" else float)
    with np.errstate(over="ignore"):
        matrix = matrix.tocsr().astype(dtype, copy=False)
    finite = np.isfinite(matrix.data)
    if not finite.all():
        refuse_row("X", int(np.searchsorted(matrix.indptr, np.argmin(finite), "right")) - 1, dtype)
    if matrix.ndim != 2 or np.prod(matrix.shape, dtype=float) <= max(_SMALL, 4 * matrix.nnz):
        return matrix.toarray()
    if keep_dense:
        raise ValueError("A large sparse `X` cannot be split over a `mesh`. Leave `mesh` out.")
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    lengths = np.diff(matrix.indptr)
    count = -(-lengths // _PIECE)
    first = np.cumsum(count) - count
    # Rounded up, so that matrices of about the same density share a compiled program.
    grain = 2 ** max(int(count.sum()).bit_length() - 3, 0)
    pieces = (int(count.sum()) // grain + 1) * grain
    slots = np.repeat(first * _PIECE - matrix.indptr[:-1], lengths) + np.arange(matrix.nnz)
    columns, values = np.zeros((pieces, _PIECE), np.int32), np.zeros((pieces, _PIECE), dtype)
    columns.flat[slots], values.flat[slots] = matrix.indices, matrix.data
    parts: Any = columns, values, first.astype(np.int32), count.astype(np.int32)
    return SparseRows(*parts, width=matrix.shape[1])  # type: ignore[misc]


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    # GPUs and TPUs round to fewer digits by default, which would cap the accuracy of a solve.
    return jnp.matmul(a, b, precision="highest")


def times(matrix: Any, kernel: jax.Array) -> jax.Array:
    """matrix @ kernel."""
    if not isinstance(matrix, SparseRows):
        return _product(matrix, kernel)

    def visit(result: jax.Array, rows: Any, columns: Any, values: Any) -> jax.Array:
        terms = jnp.expand_dims(values, range(2, kernel.ndim + 1)) * kernel[columns]
        return result.at[rows].add(jnp.sum(terms, axis=1))

    shape = (matrix.shape[0], *kernel.shape[1:])
    return matrix.fold(visit, jnp.zeros(shape, jnp.result_type(matrix.dtype, kernel)))


def transposed_times(matrix: Any, rows: jax.Array) -> jax.Array:
    """matrix.T @ rows."""
    if not isinstance(matrix, SparseRows):
        return _product(rows.T, matrix).T

    def visit(result: jax.Array, which: Any, columns: Any, values: Any) -> jax.Array:
        terms = jnp.expand_dims(values, range(2, rows.ndim + 1)) * rows[which][:, None]
        return result.at[columns].add(terms)

    shape = (matrix.width, *rows.shape[1:])
    return matrix.fold(visit, jnp.zeros(shape, jnp.result_type(matrix.dtype, rows)))


def map_entries(fn: Callable[[jax.Array], jax.Array], matrix: Any) -> Any:
    """`fn` of each entry, for an `fn` that keeps zeros."""
    if isinstance(matrix, SparseRows):
        return dataclasses.replace(matrix, values=fn(matrix.values))
    return fn(matrix)


def stored_entries(matrix: Any) -> int:
    return (matrix.values if isinstance(matrix, SparseRows) else matrix).size
