"""Products with a feature matrix, dense or sparse."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._xla import owners, product, running_sum
from unigrad.oracles._arrays import refuse_row
from unigrad.oracles._origin import split_sparse

_PIECES_AT_ONCE = 1024
# Below this many entries, the memory of a dense matrix is no concern.
_SMALL = 2**24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Some rows of a sparse matrix, each cut into pieces of equal length.

    Products loop over the pieces of these rows, so their cost follows the stored entries
    however uneven the rows are, while all shapes stay static.
    """

    columns: jax.Array  # (pieces, entries)
    values: jax.Array  # the same, padded with zeros
    first: Any  # each row's first piece, where rows can be taken
    count: Any  # each row's number of pieces, likewise
    owners: jax.Array | None  # each piece's row, while these are all rows in order
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    transpose: "SparseRows | None" = None  # of all rows: a gather is faster than a scatter
    dense: jax.Array | None = None  # a small, fairly full matrix gives faster batches this way

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def take(self, rows: jax.Array) -> Any:
        if self.dense is not None:
            return take_rows(self.dense, rows)
        first, count = take_rows(self.first, rows), take_rows(self.count, rows)
        return SparseRows(self.columns, self.values, first, count, None, (len(rows), self.shape[1]))

    def mapped(self, fn: Callable[[jax.Array], jax.Array]) -> "SparseRows":
        """`fn` of each entry. It must keep zeros."""
        transpose = self.transpose and self.transpose.mapped(fn)
        return dataclasses.replace(self, values=fn(self.values), transpose=transpose, dense=None)

    def fold(self, visit: Callable[..., jax.Array], result: jax.Array) -> jax.Array:
        """Repeats `result = visit(result, rows, columns, values)` over all pieces."""
        if self.owners is not None:
            parts = self.owners, self.columns, self.values
            chunks = [part.reshape(-1, _PIECES_AT_ONCE, *part.shape[1:]) for part in parts]
            return jax.lax.scan(
                lambda result, chunk: (visit(result, *chunk), None), result, chunks
            )[0]

        ends = running_sum(self.count)
        shift = self.first - (ends - self.count)
        padded = jnp.pad(ends, (0, _PIECES_AT_ONCE), constant_values=2**31 - 1)

        def step(carry: Any) -> Any:
            start, row, result = carry
            # Every row has a piece, so no more rows than pieces end within these.
            nearby = jax.lax.dynamic_slice_in_dim(padded, row, _PIECES_AT_ONCE) - start
            rows = row + owners(nearby, _PIECES_AT_ONCE + 1)
            slots = start + jnp.arange(_PIECES_AT_ONCE, dtype=jnp.int32)
            which = jnp.minimum(rows[:-1], len(ends) - 1)
            pieces = take_rows(shift, which) + slots
            values = jnp.where((slots < ends[-1])[:, None], take_rows(self.values, pieces), 0)
            result = visit(result, which, take_rows(self.columns, pieces), values)
            return start + _PIECES_AT_ONCE, rows[-1], result

        zero = jnp.zeros((), jnp.int32)
        return jax.lax.while_loop(lambda c: c[0] < ends[-1], step, (zero, zero, result))[2]


def from_scipy(matrix: Any, counted: Any, *, keep_dense: bool) -> tuple[Any, Any]:
    """A SciPy matrix as `SparseRows`, or as an array where that is about as fast; and its shift."""
    if matrix.dtype.kind == "c":
        raise TypeError("`X` is complex. Split it into real and imaginary columns.")
    dtype = jax.dtypes.canonicalize_dtype(matrix.dtype if matrix.dtype.kind == "f" else float)
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    with np.errstate(over="ignore"):
        finite = np.isfinite(matrix.data.astype(dtype, copy=False))
    if not finite.all():
        refuse_row("X", int(np.searchsorted(matrix.indptr, np.argmin(finite), "right")) - 1, dtype)
    matrix, shift = split_sparse(matrix, counted)
    return _stored(
        matrix.astype(dtype, copy=False), keep_dense
    ), shift if shift is None else shift.astype(dtype)


def _stored(matrix: Any, keep_dense: bool) -> Any:
    entries = np.prod(matrix.shape, dtype=float)
    is_small = entries <= _SMALL
    gains = entries > (max(16 * matrix.nnz, _SMALL / 16) if is_small else 4 * matrix.nnz)
    if not gains or (is_small and keep_dense):
        return matrix.toarray()
    if keep_dense:
        raise ValueError("A large sparse `X` cannot be split over a `mesh`. Leave `mesh` out.")
    return dataclasses.replace(
        _in_pieces(matrix, least=1),
        transpose=dataclasses.replace(
            _in_pieces(matrix.T.tocsr(), least=0), first=None, count=None
        ),
        dense=matrix.toarray() if is_small and entries <= 64 * matrix.nnz else None,
    )


def _in_pieces(matrix: Any, least: int) -> SparseRows:
    """A CSR matrix, with at least `least` pieces for each row."""
    lengths = np.diff(matrix.indptr)
    typical = matrix.nnz / max(np.count_nonzero(lengths), 1)
    piece = 8 if typical >= 32 else 4 if typical >= 4 else 2
    count = np.maximum(-(-lengths // piece), least)
    first = np.cumsum(count) - count
    # Rounded up, so that matrices of about the same density share a compiled program.
    grain = max(2 ** (int(count.sum()).bit_length() - 5), _PIECES_AT_ONCE)
    pieces = (int(count.sum()) // grain + 1) * grain
    slots = np.repeat(first * piece - matrix.indptr[:-1], lengths) + np.arange(matrix.nnz)
    columns, values = np.zeros((pieces, piece), np.int32), np.zeros((pieces, piece), matrix.dtype)
    columns.ravel()[slots], values.ravel()[slots] = matrix.indices, matrix.data
    rows = np.pad(np.repeat(np.arange(len(count)), count), (0, pieces - count.sum()))
    indices = (part.astype(np.int32) for part in (first, count, rows))
    fields: list[Any] = [columns, values, *indices, tuple(map(int, matrix.shape))]
    return SparseRows(*fields)


def take_rows(array: jax.Array, rows: jax.Array) -> jax.Array:
    return array.at[rows].get(mode="clip", wrap_negative_indices=False)


def add_rows(array: jax.Array, rows: jax.Array, terms: Any) -> jax.Array:
    return array.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def times(matrix: Any, kernel: jax.Array) -> jax.Array:
    """matrix @ kernel."""
    if not isinstance(matrix, SparseRows):
        return product(matrix, kernel)

    def visit(result: jax.Array, rows: Any, columns: Any, values: Any) -> jax.Array:
        values = jnp.expand_dims(values, range(2, kernel.ndim + 1))
        # Written out, this sum is one kernel with the gathers, and three times as fast.
        terms = (values[:, j] * take_rows(kernel, columns[:, j]) for j in range(columns.shape[1]))
        return add_rows(result, rows, sum(terms))

    shape = (matrix.shape[0], *kernel.shape[1:])
    return matrix.fold(visit, jnp.zeros(shape, jnp.result_type(matrix.dtype, kernel)))


def transposed_times(matrix: Any, rows: jax.Array) -> jax.Array:
    """matrix.T @ rows."""
    if not isinstance(matrix, SparseRows):
        if matrix.size <= 4 * rows.size:
            return product(matrix.T, rows)
        # Transposing the smaller operand is faster. Left alone, XLA would undo that.
        hold = jax.lax.optimization_barrier if rows.ndim > 1 else lambda x: x
        return hold(product(hold(rows.T), matrix)).T
    if matrix.transpose is not None:
        return times(matrix.transpose, rows)

    def visit(result: jax.Array, which: Any, columns: Any, values: Any) -> jax.Array:
        terms = jnp.expand_dims(values, range(2, rows.ndim + 1)) * take_rows(rows, which)[:, None]
        return add_rows(result, columns, terms)

    shape = (matrix.shape[1], *rows.shape[1:])
    return matrix.fold(visit, jnp.zeros(shape, jnp.result_type(matrix.dtype, rows)))


def column_squares(matrix: Any, shift: Any, weights: jax.Array) -> jax.Array:
    """Σᵢ weightsᵢ·(matrixᵢⱼ + shiftⱼ)². A `shift` of None is zero."""
    if not isinstance(matrix, SparseRows):
        matrix = matrix if shift is None else matrix + shift
        return jnp.sum(matrix * (matrix * weights[:, None]), axis=0)
    squares = transposed_times(matrix.mapped(jnp.square), weights)
    if shift is None:
        return squares
    sums = transposed_times(matrix, weights)
    return jnp.maximum(squares + shift * (2 * sums + shift * jnp.sum(weights)), 0)


def row_squares(matrix: Any, shift: Any, weights: jax.Array) -> jax.Array:
    """Σⱼ weightsⱼ·(matrixᵢⱼ + shiftⱼ)²."""
    if not isinstance(matrix, SparseRows):
        matrix = matrix if shift is None else matrix + shift
        return jnp.sum(matrix * (matrix * weights), axis=1)
    squares = times(matrix.mapped(jnp.square), weights)
    if shift is None:
        return squares
    weighted = shift * weights
    return jnp.maximum(squares + 2 * times(matrix, weighted) + jnp.sum(weighted * shift), 0)


def absolute(matrix: Any) -> Any:
    return matrix.mapped(jnp.abs) if isinstance(matrix, SparseRows) else jnp.abs(matrix)


def to_dense(matrix: Any) -> jax.Array:
    if not isinstance(matrix, SparseRows):
        return matrix
    if matrix.dense is not None:
        return matrix.dense

    def visit(result: jax.Array, rows: Any, columns: Any, values: Any) -> jax.Array:
        return result.at[rows[:, None], columns].add(values)

    return matrix.fold(visit, jnp.zeros(matrix.shape, matrix.dtype))


def stored_entries(matrix: Any) -> int:
    return (matrix.values if isinstance(matrix, SparseRows) else matrix).size


def product_work(matrix: Any) -> int:
    """The time of a product, in dense entries. A stored entry has an index to follow."""
    return stored_entries(matrix) * (8 if isinstance(matrix, SparseRows) else 1)
