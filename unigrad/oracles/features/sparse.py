"""Features of which only the nonzero entries are stored."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._jax.kernels import add_rows, owners, running_sum, take_rows
from unigrad._jax.loops import by_platform, scan, while_loop
from unigrad._tree import Array, Carry
from unigrad.oracles.features.dense import CHUNK, LEAST_CHUNK_ROWS, Dense
from unigrad.oracles.features.origin import FromAll, ScipyMatrix
from unigrad.oracles.features.protocol import Features

_PIECES_AT_ONCE = 1024  # On a CPU so many stay in the cache.
_ACCELERATOR_PIECES = 2**22  # A GPU or a TPU takes up to so many of a whole matrix at once.
_LONG_TURN = 2**18  # pieces, in a product with one column: threads can share so many
_FEW_TURNS = 8  # So few suit any device.
_ENTRY_WORK = 8  # dense multiply-adds in the time of a stored entry, which has an index to follow


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """The `Features` of some rows of a sparse matrix, each cut into pieces of equal length.

    Products loop over the pieces of these rows, so their cost follows the stored entries
    however uneven the rows are, while all shapes stay static. On a mesh, the arrays are those of
    all the devices end to end, and `shape` is that of one device's rows.
    """

    columns: jax.Array  # (pieces, entries)
    values: jax.Array  # the same, padded with zeros
    first: jax.Array | None  # each row's first piece, where rows can be taken
    count: jax.Array | None  # each row's number of pieces, likewise
    owners: jax.Array | None  # each piece's row, while these are all rows in order
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    transpose: "Sparse | None" = None  # of all rows: a gather is faster than a scatter
    dense: Dense | None = None  # a small, fairly full matrix gives faster batches this way

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def times(self, kernel: jax.Array, power: int = 1) -> jax.Array:
        def visit(
            result: jax.Array, rows: jax.Array, columns: jax.Array, values: jax.Array
        ) -> jax.Array:
            values = jnp.expand_dims(values**power, range(2, kernel.ndim + 1))
            # Written out, this sum is one kernel with the gathers, and three times as fast.
            terms = (
                values[:, j] * take_rows(kernel, columns[:, j]) for j in range(columns.shape[1])
            )
            return add_rows(result, rows, sum(terms))

        shape = (self.shape[0], *kernel.shape[1:])
        zeros = jnp.zeros(shape, jnp.result_type(self.dtype, kernel))
        return self._fold(visit, zeros, _LONG_TURN if kernel.size == len(kernel) else None)

    def transposed_times(self, rows: jax.Array) -> jax.Array:
        if self.transpose is not None:
            return self.transpose.times(rows)

        def visit(
            result: jax.Array, which: jax.Array, columns: jax.Array, values: jax.Array
        ) -> jax.Array:
            values = jnp.expand_dims(values, range(2, rows.ndim + 1))
            return add_rows(result, columns, values * take_rows(rows, which)[:, None])

        shape = (self.shape[1], *rows.shape[1:])
        return self._fold(visit, jnp.zeros(shape, jnp.result_type(self.dtype, rows)))

    def column_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        if self.transpose is None:
            squares = self.mapped(jnp.square).transposed_times(weights)
        else:
            squares = self.transpose.times(weights, power=2)
        if shift is None:
            return squares
        sums = self.transposed_times(weights)
        return jnp.maximum(squares + shift * (2 * sums + shift * jnp.sum(weights)), 0)

    def row_squares(self, shift: Array | None, weights: jax.Array) -> jax.Array:
        squares = self.times(weights, power=2)
        if shift is None:
            return squares
        weighted = weights * shift
        return jnp.maximum(squares + 2 * self.times(weighted) + jnp.sum(weighted * shift), 0)

    def take(self, rows: jax.Array) -> Features:
        if self.dense is not None:
            return self.dense.take(rows)
        assert self.first is not None and self.count is not None
        first, count = take_rows(self.first, rows), take_rows(self.count, rows)
        return Sparse(self.columns, self.values, first, count, None, (len(rows), self.shape[1]))

    def slice(self, start: jax.Array | int, length: int) -> Features:
        return self.take(start + jnp.arange(length))

    def absolute(self) -> "Sparse":
        return self.mapped(jnp.abs)

    def to_dense(self) -> jax.Array:
        if self.dense is not None:
            return self.dense.array
        return self._spread(lambda columns: columns, self.shape[1])

    def some_columns(self, chosen: jax.Array) -> jax.Array:
        if self.dense is not None:
            return self.dense.some_columns(chosen)
        count = len(chosen)
        places = jnp.full(self.shape[1], count, jnp.int32)
        places = places.at[chosen].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        return self._spread(lambda columns: take_rows(places, columns), count)

    def _spread(self, place: Callable[[jax.Array], jax.Array], width: int) -> jax.Array:
        """An array with each entry in the `place` of its column, if that is within `width`."""

        def visit(
            result: jax.Array, rows: jax.Array, columns: jax.Array, values: jax.Array
        ) -> jax.Array:
            return result.at[rows[:, None], place(columns)].add(values, mode="drop")

        return self._fold(visit, jnp.zeros((self.shape[0], width), self.dtype))

    def to_host(self) -> ScipyMatrix:
        scipy_sparse = importlib.import_module("scipy.sparse")  # It is slow to import.
        assert self.transpose is not None
        parts = self.transpose.values, self.transpose.columns, self.transpose.owners
        values, rows, columns = map(np.asarray, parts)
        is_stored = values != 0
        counts = np.bincount(columns, is_stored.sum(axis=1), self.shape[1]).astype(int)
        entries = values[is_stored].astype(np.float64), rows[is_stored], np.r_[0, counts.cumsum()]
        return scipy_sparse.csc_array(entries, self.shape)

    def chunk_rows(self, outputs: int) -> int:
        """One product is fastest, if the predictions are small beside the matrix."""
        if self.shape[0] * outputs <= max(CHUNK, self.values.size // 4):
            return self.shape[0]
        return max(CHUNK // outputs, LEAST_CHUNK_ROWS)

    def product_work(self) -> int:
        return _ENTRY_WORK * self.values.size

    def rows_per_width(self) -> int:
        assert self.first is not None
        return 2 * self.shape[1] * len(self.first) // self.values.size if self.dense is None else 1

    def mapped(self, fn: Callable[[jax.Array], jax.Array]) -> "Sparse":
        """`fn` of each entry. It must keep zeros."""
        transpose = self.transpose and self.transpose.mapped(fn)
        return dataclasses.replace(self, values=fn(self.values), transpose=transpose, dense=None)

    def _fold(
        self, visit: Callable[..., jax.Array], result: jax.Array, most: int | None = None
    ) -> jax.Array:
        """Repeats `result = visit(result, rows, columns, values)` on all pieces, `most` a turn."""
        if self.owners is not None:
            parts = self.owners, self.columns, self.values

            def turns_of(length: int) -> int:
                """Two at least: with no loop, XLA would compute again whatever it gathers."""
                return min(2 ** max(len(parts[0]) // length, 1).bit_length(), _PIECES_AT_ONCE)

            def in_turns(count: int) -> jax.Array:
                chunks = [part.reshape(count, -1, *part.shape[1:]) for part in parts]
                return scan(lambda result, chunk: (visit(result, *chunk), None), result, chunks)[0]

            turns = len(self.owners) // _PIECES_AT_ONCE if most is None else turns_of(most)
            if turns <= _FEW_TURNS:
                return in_turns(turns)
            fewer = turns_of(_ACCELERATOR_PIECES)
            return by_platform(lambda: in_turns(turns), lambda: in_turns(fewer))

        assert self.first is not None and self.count is not None
        ends = running_sum(self.count)
        shift = self.first - (ends - self.count)
        padded = jnp.pad(ends, (0, _PIECES_AT_ONCE), constant_values=2**31 - 1)

        def step(carry: Carry) -> Carry:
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
        return while_loop(lambda c: c[0] < ends[-1], step, (zero, zero, result))[2]


def from_blocks(blocks: list[ScipyMatrix], from_all: FromAll) -> list[Sparse]:
    """From CSR matrices of one shape. Their arrays get the same shapes in every process."""
    by_rows = _in_pieces(blocks, 1, from_all)
    by_columns = _in_pieces([block.T.tocsr() for block in blocks], 0, from_all)
    return [
        dataclasses.replace(rows, transpose=dataclasses.replace(columns, first=None, count=None))
        for rows, columns in zip(by_rows, by_columns, strict=True)
    ]


def _in_pieces(blocks: list[ScipyMatrix], least: int, from_all: FromAll) -> list[Sparse]:
    """With at least `least` pieces for each row."""
    lengths = [np.diff(block.indptr) for block in blocks]
    own = sum(block.nnz for block in blocks), sum(map(np.count_nonzero, lengths))
    entries, filled_rows = np.sum(from_all(own), axis=0)
    typical = entries / max(filled_rows, 1)
    piece = 8 if typical >= 32 else 4 if typical >= 4 else 2
    counts = [np.maximum(-(-length // piece), least) for length in lengths]
    most = max(from_all(max(int(count.sum()) for count in counts)))
    # Rounded up, so that matrices of about the same density share a compiled program.
    multiple = max(2 ** (most.bit_length() - 5), _PIECES_AT_ONCE)
    shape = (most // multiple + 1) * multiple, piece
    return [_cut(block, count, shape) for block, count in zip(blocks, counts, strict=True)]


def _cut(matrix: ScipyMatrix, count: np.ndarray, shape: tuple[int, int]) -> Sparse:
    """Each row into `count` pieces, which fill arrays of this `shape`."""
    first, lengths = np.cumsum(count) - count, np.diff(matrix.indptr)
    slots = np.repeat(first * shape[1] - matrix.indptr[:-1], lengths) + np.arange(matrix.nnz)
    columns, values = np.zeros(shape, np.int32), np.zeros(shape, matrix.dtype)
    columns.ravel()[slots], values.ravel()[slots] = matrix.indices, matrix.data
    rows = np.pad(np.repeat(np.arange(len(count)), count), (0, shape[0] - count.sum()))
    indices = (part.astype(np.int32) for part in (first, count, rows))
    fields: list[Any] = [columns, values, *indices, tuple(map(int, matrix.shape))]
    return Sparse(*fields)
