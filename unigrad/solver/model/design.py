"""The design matrix X of a linear model, with a column of ones for the bias, and the row weights.

X is never centred in storage. It is `features + shift`, with one number of the shift for each
column, so that sparse features stay sparse. Coefficients have a column for each output, and so do
the arrays that have a row for each row of X.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._jax import kernels
from unigrad._jax.loops import fori_loop
from unigrad._tree import Tree
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.oracles._rows import weigh
from unigrad.oracles.disk.windows import WINDOW
from unigrad.oracles.features.dense import Dense
from unigrad.oracles.features.protocol import Features
from unigrad.solver.backends import Array, NumpyBackend, XlaBackend
from unigrad.solver.linear_algebra import PYTHON_OVERHEAD
from unigrad.solver.model.packing import Packing

# Work is counted in the multiply-adds of a product of a dense matrix with a vector.
MATRIX_SPEEDUP = 24  # A product of two matrices does so many in the time of one.
SPARSE_ENTRY_WORK = 4  # SciPy takes so long for a stored entry in a product with a vector,
SPARSE_PAIR_WORK = 12  # and so long for a pair of entries of one row in XᵀX.
DENSIFYING_WORK = 8  # Making a sparse block dense, and weighing it, takes so long for each entry.
WORTH_A_COPY = 1 / 8  # XLA gathers some columns once if they are less than this share of a pass.
# XLA sums XᵀX in strips of columns, to skip most of one triangle. Narrower products are slower, and
# each has to be compiled.
STRIP_WIDTH, MAX_STRIPS = 260, 3


class NumpyDesign:
    """A float64 array, or a SciPy matrix stored by columns.

    Attributes:
        size: The number of rows. On a mesh, each of the `shards` has `local_size` of them.
        width: The number of columns, the bias included.
        weights: Each row's share of f.
        shift: What is added to each column of the features; None is zero.
        pass_share: The part of a pass over all columns that a product with these takes.
        overhead: The work of the calls around a product.
        has_rows_at_hand: Whether `row_gram` may be called.
    """

    shards = 1
    overhead = 2 * PYTHON_OVERHEAD
    has_rows_at_hand = True

    def __init__(self, backend: NumpyBackend, model: LinearRows, packing: Packing) -> None:
        self.backend, self._features = backend, model.features.to_host()
        self.size = self.local_size = model.size
        self.width, self.pass_share = packing.width, 1.0
        self.has_bias = packing.width > model.features.shape[1]
        self.shift = None if model.shift is None else np.asarray(model.shift, float)
        weights = np.ones(self.size) if model.weights is None else np.asarray(model.weights, float)
        self.weights = weights / weights.sum()
        self._is_dense = isinstance(self._features, np.ndarray)
        self._last_row_gram: list[Tree] = []

    def with_shift(self, shift: Array) -> Self:
        new = copy.copy(self)
        new.shift = shift
        return new

    def restricted(self, columns: Array) -> Self:
        """The design that has only these `columns`, which are in increasing order."""
        new, count = copy.copy(self), self._features.shape[1]
        own = columns[columns < count]
        new.width, new.has_bias = len(columns), len(own) < len(columns)
        new.shift = None if self.shift is None else self.shift[own]
        features = self._features.take(own, axis=1) if self._is_dense else self._features[:, own]
        vars(new).update(_features=features, _last_row_gram=[])
        vars(new).pop("_pairs_in_a_row", None)
        new.pass_share = new.product_work / self.product_work
        return new

    @property
    def product_work(self) -> float:
        entries = self._features.size * (1 if self._is_dense else SPARSE_ENTRY_WORK)
        return entries + self.size

    def total(self, parts: Tree, reduce: object = None) -> Tree:
        """The sum over the devices, or another `reduce`."""
        return parts

    def weighted(self, rows: Array) -> Array:
        """Each row times its weight."""
        return (rows.T * self.weights).T

    def column_means(self, rows: Array) -> Array:
        """The weighted mean over the rows."""
        return self.weights @ rows

    def mean(self, rows: Array) -> Array:
        """The weighted mean over the rows, of the sum over the outputs."""
        return (self.weights @ rows).sum()

    def times(self, v: Array) -> Array:
        """X·v."""
        return _affine(self._features, self.shift, v, self.has_bias)

    def term_sizes(self, v: Array) -> Array:
        """|X|·|v|, which the rounding of X·v goes by."""
        shift = None if self.shift is None else np.abs(self.shift)
        return _affine(abs(self._features), shift, np.abs(v), self.has_bias)

    def gradient(self, derivatives: Array) -> Array:
        """Xᵀ·(weights·derivatives)."""
        rows = self.weighted(derivatives)
        kernel, bias = (rows.T @ self._features).T, rows.sum(axis=0, keepdims=True)
        if self.shift is not None:
            kernel = kernel + self.shift[:, None] * bias
        return np.concatenate([kernel, bias]) if self.has_bias else kernel

    def moments(self) -> tuple[Array, Array]:
        """The mean and the mean square of each column of the features, without its shift."""
        return self.weights @ self._features, self._squares("i,ij,ij->j", self.weights)

    def _squares(self, subscripts: str, factors: Array) -> Array:
        if self._is_dense:
            return np.einsum(subscripts, factors, self._features, self._features)
        squares = self._features.power(2)
        return factors @ squares if subscripts.endswith("j") else squares @ factors

    def column_squares(self, curvatures: Array) -> Array:
        """The diagonal of Xᵀ·diag(weights·curvatures)·X."""
        factors = self.weights * curvatures
        squares, total = self._squares("i,ij,ij->j", factors), factors.sum()
        if self.shift is not None:
            squares += self.shift * (2 * (factors @ self._features) + self.shift * total)
        return np.maximum(np.append(squares, total) if self.has_bias else squares, 0)

    def row_squares(self, factors: Array) -> Array:
        """Σⱼ factorsⱼ·Xᵢⱼ² for each row i."""
        own, of_bias = np.split(factors, self._features.shape[1:])
        squares = self._squares("j,ij,ij->i", own) + of_bias.sum()
        if self.shift is not None:
            squares += 2 * (self._features @ (own * self.shift)) + own @ self.shift**2
        return np.maximum(squares, 0)

    def gram_work(self, rows: int, columns: int) -> float:
        """The work of `gram` for so many `rows`, if this design has so many `columns`."""
        if self._suits_sparse_gram(columns):
            return SPARSE_PAIR_WORK * rows * self._pairs_in_a_row
        return rows * columns**2 / MATRIX_SPEEDUP

    def _suits_sparse_gram(self, columns: int) -> bool:
        dense = columns**2 / MATRIX_SPEEDUP + DENSIFYING_WORK * columns
        return not self._is_dense and SPARSE_PAIR_WORK * self._pairs_in_a_row < dense

    @functools.cached_property
    def _pairs_in_a_row(self) -> float:
        return np.mean(np.bincount(self._features.indices, minlength=self.size) ** 2.0)

    def gram(self, curvatures: Array, chunk_rows: int) -> Array:
        """Xᵀ·diag(weights·curvatures)·X. It reads only the rows whose curvature is not zero."""
        factors = self.weights * curvatures
        rows, count = np.flatnonzero(factors), self._features.shape[1]
        factors = factors[rows]
        block = self._features if len(rows) == self.size else self._features[rows]
        shift = np.zeros(count) if self.shift is None else self.shift
        if self._suits_sparse_gram(self.width):
            sums, total = factors @ block, factors.sum()
            matrix = np.zeros((self.width, self.width))
            matrix[:count, :count] = (block.T @ block.multiply(factors[:, None])).toarray()
            # The bias is a column of zeros whose shift is 1.
            sums = np.append(sums, [0] * self.has_bias)
            shift = np.append(shift, [1] * self.has_bias)
            cross = np.outer(shift, sums + total / 2 * shift)
            return matrix + cross + cross.T
        scaled = np.empty((len(rows), self.width))
        np.add(block if self._is_dense else block.toarray(), shift, out=scaled[:, :count])
        scaled[:, count:] = 1
        scaled *= np.sqrt(factors)[:, None]
        return scaled.T @ scaled

    def row_gram(self, factors: Array) -> Array:
        """X·diag(factors)·Xᵀ. The last is kept, since a ridge gives the same factors each time."""
        own, of_bias = np.split(factors, self._features.shape[1:])
        shift, last = 0 * own if self.shift is None else self.shift, self._last_row_gram
        if not (last and np.array_equal(last[0], (own, shift))):
            if self._is_dense:
                scaled = self._features + shift
                scaled *= np.sqrt(own)
                matrix = scaled @ scaled.T
            else:
                cross = self._features @ (own * shift) + own @ shift**2 / 2
                matrix = (self._features.multiply(own) @ self._features.T).toarray()
                matrix += cross + cross[:, None]
            last[:] = (own, shift), matrix
        return last[1] + of_bias.sum()

    def averager(self, x: Array, targets: Tree) -> Callable[[Callable[..., Tree]], Tree]:
        """A function that takes `fn` and gives the weighted means of `fn(X·x, targets)`."""
        predictions = self.times(x)
        return lambda fn: jax.tree.map(self.column_means, fn(predictions, targets))


def _affine(features: Any, shift: Array | None, v: Array, has_bias: bool) -> Array:
    kernel = v[:-1] if has_bias else v
    constant = (0 if shift is None else shift @ kernel) + (v[-1] if has_bias else 0)
    return features @ kernel + constant


class XlaDesign:
    """Any `Features`, on any devices or on disk. The members are those of `NumpyDesign`."""

    def __init__(self, backend: XlaBackend, model: LinearRows, packing: Packing) -> None:
        self.backend, self.model, self._packing = backend, model.without_base(), packing
        self.size, self.local_size, self.shards = model.size, model.local_size, model.shards
        self.width, self.pass_share = packing.width, 1.0
        self.has_bias = packing.width > model.features.shape[1]
        self.shift, self.weights, self.total = model.shift, model.factors, model.total
        self.product_work = model.features.product_work() * model.shards
        self.overhead, is_dense = 0, isinstance(model.features, Dense)
        self.has_rows_at_hand = is_dense and model.layout is None
        self._columns: Array | None = None
        self._block: Array | None = None

    @property
    def _zeros(self) -> Array:
        return jnp.zeros((self._packing.width, self._packing.outputs), self.backend.dtype)

    @property
    def _like(self) -> Tree:
        """Parameters, for the methods of the model that need their shapes."""
        return self._packing.unpack(self._zeros)

    def with_shift(self, shift: Array) -> "XlaDesign":
        return XlaDesign(self.backend, dataclasses.replace(self.model, shift=shift), self._packing)

    def restricted(self, columns: Array) -> Self:
        new, entries = copy.copy(self), self.local_size * len(columns)
        vars(new).update(_columns=columns, width=len(columns))
        share = entries / self.model.features.product_work()
        if share < WORTH_A_COPY and (not self.model.tables or entries <= WINDOW):
            vars(new).update(_block=new.dense(self.model.features), pass_share=share)
        return new

    def dense(self, features: Features) -> Array:
        """The design's columns for these rows of `features`, shifted and as an array."""
        columns, shift, count = self._columns, self.shift, features.shape[1]
        X = features.to_dense() if columns is None else features.some_columns(columns)
        X = X.astype(self.backend.dtype)
        if shift is not None:
            X += (shift if columns is None else self.backend.take(shift, columns)).astype(X.dtype)
        if columns is None:
            return jnp.pad(X, ((0, 0), (0, self.width - count)), constant_values=1)
        return jnp.where(columns[None] == count, 1, X)

    def weighted(self, rows: Array) -> Array:
        rows = jnp.asarray(rows)
        return weigh(self.weights, rows.astype(self.backend.dtype))

    def column_means(self, rows: Array) -> Array:
        return self.total(jnp.sum(self.weighted(rows), axis=0))

    def mean(self, rows: Array) -> Array:
        return self.total(kernels.quick_sum(self.weighted(rows)))

    def times(self, v: Array) -> Array:
        if self._block is not None:
            return kernels.product(self._block, v)
        if self._columns is not None:
            v = self._zeros.at[self._columns].set(v)
        predictions = self.model.predictions(self._packing.unpack(v))
        return predictions.reshape(len(predictions), -1).astype(v.dtype)

    def term_sizes(self, v: Array) -> Array:
        shift = None if self.shift is None else jnp.abs(self.shift)
        model, params = dataclasses.replace(self.model, shift=shift), self._packing.unpack(abs(v))

        def visit(batch: Batch, _: Array) -> Tree:
            return (), model.predict(params, batch[0].absolute())

        return self.model.fold(params, visit)[1].reshape(self.local_size, -1).astype(v.dtype)

    def gradient(self, derivatives: Array) -> Array:
        if self._block is not None:
            return self.total(kernels.transposed_product(self._block, self.weighted(derivatives)))
        model, like = self.model, self._like
        derivatives = derivatives.reshape(len(derivatives), *model.output_shape(like))
        tree = self.total(model.pull_back(like, model.features, derivatives, self.weights))
        gradient = self._packing.pack(tree)
        return gradient if self._columns is None else kernels.take_rows(gradient, self._columns)

    def moments(self) -> tuple[Array, Array]:
        return self.model.moments(self._like)

    def column_squares(self, curvatures: Array) -> Array:
        squares = self.model.column_squares(self._like, self.weighted(curvatures))
        return squares.astype(self.backend.dtype)

    def row_squares(self, factors: Array) -> Array:
        return self.model.row_squares(self._like, factors)

    def gram_work(self, rows: int, columns: int) -> float:
        return rows * columns**2 / MATRIX_SPEEDUP

    def gram(self, curvatures: Array, chunk_rows: int) -> Array:
        """The rows that count are listed first, and then read `chunk_rows` at a time."""
        roots, size = jnp.sqrt(self.weighted(curvatures)), self.local_size
        if size <= chunk_rows:
            X = self.dense(self.model.features) if self._block is None else self._block
            return self.total(_sum_of_squares(lambda _: weigh(roots, X), 1, self.width))
        length, counts = chunk_rows, roots > 0
        places = kernels.running_sum(counts.astype(jnp.float32 if size <= 2**24 else jnp.int32))
        places, slots = places.astype(jnp.int32), jnp.zeros(size + length, jnp.int32)
        numbers = jnp.arange(size, dtype=jnp.int32)
        listed = kernels.add_rows(slots, jnp.where(counts, places - 1, len(slots)), numbers)

        def chunk(k: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(listed, k * length, length)
            is_listed = k * length + jnp.arange(length) < places[-1]
            if self._block is None:
                X = self.dense(self.model.features.take(rows))
            else:
                X = kernels.take_rows(self._block, rows)
            return weigh(jnp.where(is_listed, kernels.take_rows(roots, rows), 0), X)

        return self.total(_sum_of_squares(chunk, -(-places[-1] // length), self.width))

    def row_gram(self, factors: Array) -> Array:
        scaled = self.dense(self.model.features) * jnp.sqrt(factors)
        return kernels.product(scaled, scaled.T)

    def averager(self, x: Array, targets: Tree) -> Callable[[Callable[..., Tree]], Tree]:
        if not self.model.tables:
            predictions = self.times(x)
            return lambda fn: jax.tree.map(self.column_means, fn(predictions, targets))

        def of_chunk(fn: Callable[..., Tree], predictions: Array, targets: Tree) -> Tree:
            return fn(predictions.reshape(len(predictions), -1).astype(x.dtype), targets)

        # On disk there may be no room for all the predictions.
        params = self._packing.unpack(x)
        return lambda fn: self.model.mean_on_disk(params, functools.partial(of_chunk, fn))


def _sum_of_squares(chunk: Callable[[Array], Array], chunks: Array, width: int) -> Array:
    """Σₖ chunk(k)ᵀ·chunk(k) over so many `chunks`, which are traced unless there is just one."""
    strips = min(max(width // STRIP_WIDTH, 1), MAX_STRIPS)
    edges = [width * k // strips for k in range(1, strips)]
    pairs = [(i, j) for i in range(strips) for j in range(i + 1)]

    def products(k: Array) -> list[Array]:
        parts = jnp.split(chunk(k), edges, axis=1)
        # In float64, XLA's own transposing product takes twice as long.
        hold = jax.lax.optimization_barrier if parts[0].dtype != jnp.float32 else lambda x: x
        return [kernels.product(hold(parts[i].T), parts[j]) for i, j in pairs]

    def add(k: Array, sums: list[Array]) -> list[Array]:
        return [total + block for total, block in zip(sums, products(k), strict=True)]

    if isinstance(chunks, int):
        sums = products(0)
    else:
        sums = fori_loop(
            0, chunks, add, [jnp.zeros_like(a) for a in jax.eval_shape(products, chunks)]
        )
    blocks = dict(zip(pairs, sums, strict=True))
    return jnp.block(
        [[blocks[i, j] if j <= i else blocks[j, i].T for j in range(strips)] for i in range(strips)]
    )


Design = NumpyDesign | XlaDesign
