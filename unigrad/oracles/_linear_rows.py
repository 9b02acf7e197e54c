"""The rows of a linear model: a row's gradient is its features times a few numbers."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from unigrad import _tables, _tree
from unigrad._capture.traced import Unkeyed
from unigrad._checks import is_concrete
from unigrad._jax.control import when
from unigrad._jax.kernels import opaque_ones, outliving, product, quick_sum, take_rows
from unigrad._tree import Array, Scalar, Tree
from unigrad.oracles import _targets
from unigrad.oracles._chunks import in_chunks, part
from unigrad.oracles._losses import TracedLoss, batch_length
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles._rows import Rows, row_of, weigh
from unigrad.oracles._sampling import Draw
from unigrad.oracles.features import origin
from unigrad.oracles.features.dense import Dense
from unigrad.oracles.features.protocol import Features

Batch = tuple[Features, Tree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearRows(Rows):
    """`data` is the features and the targets.

    Attributes:
        shift: Added to the features, so that columns far from zero keep their digits.
        base: Added to the predictions last, so that the rest stay small.
        shift_is_due: Whether the features were traced, and have yet to be searched for a shift.
        columns: The names of the features, if they came in a frame.
    """

    shift: Array | None
    base: jax.Array | None
    shift_is_due: bool = dataclasses.field(metadata={"static": True})
    columns: Unkeyed[tuple[Hashable, ...] | None] = dataclasses.field(metadata={"static": True})

    @property
    def features(self) -> Features:
        return self.data[0]

    @property
    def targets(self) -> Tree:
        return self.data[1]

    def shifted(self) -> Self:
        """With the far columns split off, if that has yet to be done."""
        if not self.shift_is_due:
            return self
        counted = None if self.weights is None else self.weights > 0
        rest, shift = origin.split_dense(self.features.to_dense(), counted)
        data = Dense(rest), self.targets
        return dataclasses.replace(self, data=data, shift=shift, shift_is_due=False)

    def without_base(self) -> Self:
        """Its predictions are linear in the parameters."""
        return dataclasses.replace(self, base=None)

    # Parameters.

    def split(self, params: Tree) -> tuple[jax.Array, jax.Array | None]:
        """The kernel and the bias, checked against the data."""
        is_layer = isinstance(params, Mapping) and set(params) - {"bias"} == {"kernel"}
        kernel, bias = (params["kernel"], params.get("bias")) if is_layer else (params, None)
        width, y = self.features.shape[1], _targets.parts(self.targets)[0]
        shape: tuple[int, ...] = getattr(kernel, "shape", ())
        if len(shape) not in (1, 2) or shape[0] != width:
            raise ValueError(
                f"`params` must be an array of shape ({width},) or ({width}, outputs), or a dict "
                f"of such a 'kernel' and a 'bias', got {jax.tree.map(jnp.shape, params)}."
            )
        if bias is not None and bias.shape not in (shape[1:], shape[1:] or (1,)):
            raise ValueError(f"The bias in `params` must have shape {shape[1:]}, got {bias.shape}.")
        if hasattr(y, "shape") and {shape[1:], y.shape[1:]} == {(), (1,)}:
            raise ValueError(
                f"`y` has shape {(self.size, *y.shape[1:])} but the predictions have shape "
                f"{(self.size, *shape[1:])}, and the two would broadcast to (n, n). Use y.ravel() "
                f"with `params` of shape ({width},)."
            )
        return kernel, bias

    def has_bias(self, params: Tree) -> bool:
        return self.split(params)[1] is not None

    def output_shape(self, params: Tree) -> tuple[int, ...]:
        """That of one row's prediction."""
        return self.split(params)[0].shape[1:]

    def _join(self, params: Tree, kernel: jax.Array, bias: jax.Array) -> Tree:
        """The inverse of `split`, in the structure of `params`."""
        leaves = jax.tree.leaves(params)
        parts = [kernel] if len(leaves) == 1 else [bias.reshape(params["bias"].shape), kernel]
        if len(leaves) == 2 and leaves[0] is params["kernel"]:  # a mapping that keeps its order
            parts.reverse()
        return jax.tree.unflatten(jax.tree.structure(params), parts)

    def pack(self, params: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """A matrix with a row for each feature and a last one for the bias, and the way back."""
        kernel, bias = self.split(params)
        width = len(kernel)
        matrix = kernel.reshape(width, -1)
        if bias is not None:
            matrix = jnp.concat([matrix, bias.reshape(1, -1)])

        def unpack(matrix: jax.Array) -> Tree:
            parts = self._join(params, matrix[:width].reshape(kernel.shape), matrix[-1])
            return _tree.cast_like(parts, params)

        return matrix, unpack

    # From parameters to predictions and losses, and back.

    def predict(self, params: Tree, features: Features) -> jax.Array:
        kernel, bias = self.split(_tree.widen(params))
        predictions = features.times(kernel)
        if self.shift is not None:
            bias = product(self.shift, kernel) + (0 if bias is None else bias)
        predictions = predictions if bias is None else predictions + bias
        return predictions if self.base is None else predictions + self.base

    def predictions(self, params: Tree) -> jax.Array:
        """For all the rows of this device."""
        return self.fold(params, lambda batch, _: ((), self.predict(params, batch[0])))[1]

    def mean_on_disk(self, params: Tree, fn: Callable[[jax.Array, Tree], Tree]) -> Tree:
        """That of `fn(predictions, targets)` over the rows. A kernel of zeros reads no features."""
        has_kernel, width = _tree.max_abs(self.split(params)[0]) > 0, self.features.shape[1]
        level = self.predict(params, Dense(jnp.zeros((1, width), self.features.dtype)))

        def chunk(start: jax.Array | int, length: int) -> tuple[Tree, None]:
            predictions = when(
                has_kernel,
                lambda: self.predict(params, self.features.slice(start, length)),
                jnp.repeat(level, length, axis=0),
            )
            targets, factors = part((self.targets, self.factors), start, length)
            return weighted_sums(factors, fn(predictions, targets), _tree.wide_dtype(params)), None

        return in_chunks(self.size, self.chunk_rows(params), chunk)[0]

    def losses(self, predictions: jax.Array, targets: Tree) -> jax.Array:
        batch = predictions, targets
        return self.loss.traced(None, batch).rows(None, batch)

    def losses_and_derivatives(
        self, predictions: jax.Array, targets: Tree
    ) -> tuple[jax.Array, jax.Array]:
        losses, pull_back = jax.vjp(lambda z: self.losses(z, targets), predictions)
        return losses, outliving(predictions, pull_back(opaque_ones(losses))[0])

    def derivatives(self, params: Tree, batch: Batch) -> jax.Array:
        """Each row's ∂loss/∂prediction."""
        return self.losses_and_derivatives(self.predict(params, batch[0]), batch[1])[1]

    def pull_back(
        self, params: Tree, features: Features, derivatives: jax.Array, factors: Scalar
    ) -> Tree:
        """The sum of the gradients that these derivatives stand for."""
        derivatives = weigh(factors, derivatives)
        kernel, bias = features.transposed_times(derivatives), _over_rows(derivatives)
        if self.shift is not None:
            kernel += jnp.expand_dims(self.shift, range(1, kernel.ndim)) * bias
        return _tree.cast_like(self._join(params, kernel, bias), _tree.widen(params))

    def new_table(self, params: Tree) -> jax.Array:
        """Room for every row's derivatives."""
        return jnp.zeros((self.local_size, *self.output_shape(params)), _tree.wide_dtype(params))

    def recall(self, params: Tree, table: jax.Array, sample: jax.Array | Draw) -> Tree:
        """The gradient on `sample` that a table of derivatives remembers."""
        rows, factors = self.locate(sample)
        features, derivatives = self.features.take(rows), take_rows(table, rows)
        return self.total(self.pull_back(params, features, derivatives, factors))

    # Columns.

    def column_squares(self, params: Tree, weights: jax.Array) -> jax.Array:
        """The diagonal of Xᵀ·diag(weights)·X, with the bias as a last column of ones."""

        def visit(batch: Batch, weights: jax.Array) -> tuple[jax.Array, None]:
            squares = batch[0].column_squares(self.shift, weights)
            return jnp.append(squares, jnp.sum(weights)) if self.has_bias(params) else squares, None

        return self.fold(params, visit, weights)[0]

    def row_squares(self, params: Tree, weights: jax.Array) -> jax.Array:
        """Σⱼ weightsⱼ·Xᵢⱼ² for each row i, likewise."""
        weights, of_bias = jnp.split(weights, self.features.shape[1:])
        _, rows = self.fold(
            params, lambda batch, _: ((), batch[0].row_squares(self.shift, weights))
        )
        return (rows + jnp.sum(of_bias)).astype(_tree.wide_dtype(params))

    def moments(self, params: Tree) -> tuple[jax.Array, jax.Array]:
        """The mean and the mean square of each column, without its shift."""
        dtype = _tree.wide_dtype(params)

        def visit(batch: Batch, factors: Scalar) -> tuple[Tree, None]:
            features, weights = (
                batch[0],
                jnp.broadcast_to(factors, batch_length(batch[1])).astype(dtype),
            )
            return (
                features.transposed_times(weights),
                features.column_squares(None, weights),
            ), None

        means, squares = self.fold(params, visit)[0]
        return means.astype(dtype), squares.astype(dtype)

    # As `Rows`.

    def traced_loss(self, params: Tree) -> TracedLoss:
        dtype = jnp.result_type(self.features.dtype, _tree.wide_dtype(params))
        predictions = jax.ShapeDtypeStruct((self.size, *self.output_shape(params)), dtype)
        return self.loss.traced(None, (predictions, self.targets))

    def row_losses(self, params: Tree, batch: Batch) -> jax.Array:
        return self.losses(self.predict(params, batch[0]), batch[1])

    def loss_sum(self, params: Tree, batch: Batch, factors: Scalar) -> jax.Array:
        return jnp.sum(weigh(factors, self.row_losses(params, batch)))

    def sums(self, params: Tree, batch: Batch, factors: Scalar) -> tuple[jax.Array, Tree, Tree]:
        features, targets = batch
        losses, derivatives = self.losses_and_derivatives(self.predict(params, features), targets)
        grad = self.pull_back(params, features, derivatives, factors)
        return quick_sum(weigh(factors, losses)), grad, derivatives.astype(_tree.wide_dtype(params))

    @property
    def accelerator_factor(self) -> int:
        return 64  # A chunk of float32 features then takes 256 MB.

    def chunk_rows(self, params: Tree) -> int:
        return self.features.chunk_rows(*self.output_shape(params) or (1,))

    def row_shapes(self) -> Tree:
        """A batch is (X, y), or (X, y, offset) for a model that has an offset."""
        row = jax.ShapeDtypeStruct(self.features.shape[1:], self.features.dtype)
        y, offset = _targets.parts(jax.tree.map(row_of, self.targets))
        return (row, y) if offset is None else (row, y, offset)

    def as_batch(self, batch: Tree) -> Batch:
        X, *rest = batch
        names = {"X": self.columns.value, "sample[0]": _tables.column_names(X)}
        _tables.refuse_reordered(names, "columns")
        if self.shift is not None:  # Before rounding, so that far columns keep their digits.
            is_on_host = is_concrete((X, self.shift)) and not isinstance(X, jax.Array)
            X = np.asarray(X) - np.asarray(self.shift) if is_on_host else X - self.shift
        X, y, *offset = super().as_batch((X, *rest))
        return Dense(X), _targets.Shifted(y, *offset) if offset else y

    def take(self, rows: jax.Array) -> Batch:
        return self.features.take(rows), jax.tree.map(lambda y: take_rows(y, rows), self.targets)

    def slice(self, start: jax.Array | int, length: int) -> Batch:
        return self.features.slice(start, length), part(self.targets, start, length)


def weighted_sums(factors: Scalar, by_row: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda rows: jnp.sum(weigh(factors, rows.astype(dtype)), axis=0), by_row)


def _over_rows(entries: jax.Array) -> jax.Array:
    return quick_sum(entries) if entries.ndim == 1 else entries.sum(axis=0)


def tabulated(oracle: object) -> LinearRows | None:
    """The rows of `oracle`, if a table of their derivatives can stand for their gradients."""
    rows = rows_of(oracle)
    return rows if isinstance(rows, LinearRows) and rows.layout is None else None
