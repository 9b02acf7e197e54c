"""A loss on linear predictions: a row's gradient is its features times a few numbers."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Tree
from unigrad._xla import outliving, product
from unigrad.oracles import _arrays, _labels, _matrices, _origin, _probing
from unigrad.oracles._losses import Loss, LossFunction, TracedLoss, pinned
from unigrad.oracles._matrices import SparseRows, take_rows
from unigrad.oracles._rows import RowOracle, weigh


@dataclasses.dataclass(frozen=True)
class _OfPredictions:
    """A loss on predictions, as one on batches of (predictions, targets)."""

    loss: LossFunction

    def __call__(self, _: None, batch: Tree) -> jax.Array:
        return self.loss(*batch)


@jax.tree_util.register_pytree_node_class
class LinearModel(RowOracle):
    """The problem f(W, b) = Σ wᵢ·loss(Xᵢ·W + b, yᵢ) / Σ wᵢ. The fast path of `minimize`.

    `params` is an array of shape (d,) or (d, k), or `{"kernel": ..., "bias": ...}` as in Flax.

    Args:
        loss: `loss(predictions, targets)`, as in `optax.losses`. It returns one loss a row, or
            their mean. Further axes of a row's loss are summed. It is taken as it is now: see
            "Losses" in docs/minimize.md.
        X: Features of shape (n, d): an array, a list, a frame or a SciPy sparse matrix.
        y: Targets, one a row.
        weights: One non-negative number a row. Whole numbers act like repeated rows.
        mesh: Splits the rows over this mesh's devices. Data already sharded by rows needs none.

    Example:
        >>> import jax.numpy as jnp, optax, unigrad as ug
        >>> problem = ug.LinearModel(optax.l2_loss, [[1, 0], [0, 2]], [1.0, 4.0])
        >>> print(problem.full_grad(jnp.zeros(2)))
        [-0.5 -4. ]
    """

    # The features are `_data[0] + _shift`, so that columns far from zero keep their digits.
    _shift: jax.Array | None
    _shift_is_due: bool  # for a traced X, which a step on a few rows should not have to search
    _base: jax.Array | None = None  # added to the predictions last, so that the rest stay small

    _SHARED = (*RowOracle._SHARED, "_shift", "_base")
    _STATIC = (*RowOracle._STATIC, "_shift_is_due")

    def __init__(
        self, loss: LossFunction, X: Any, y: Any, *, weights: Any = None, mesh: Any = None
    ) -> None:
        fn, is_sparse = _OfPredictions(pinned("loss", loss)), hasattr(X, "tocsr")
        X, exact = X if is_sparse else _arrays.read("X", X), _arrays.read("y", y)
        y = _arrays.narrowed("y", _arrays.signed(exact))
        size = _arrays.count_rows({"X": X.shape, "y": y.shape})
        if len(X.shape) != 2:
            raise ValueError(
                f"`X` must have shape (rows, features), got {X.shape}. For a single feature, "
                "use X.reshape(-1, 1)."
            )
        weights = _arrays.as_weights(weights, size)
        counted = _arrays.counted_rows(weights)
        self._shift_is_due = isinstance(X, jax.core.Tracer)
        if is_sparse:
            X, self._shift = _matrices.from_scipy(X, counted, keep_dense=mesh is not None)
        elif self._shift_is_due:
            X, self._shift = _arrays.narrowed("X", X, floating=True), None
        else:
            X, self._shift = _origin.split_dense(X, counted)
        self._lost_a_column = _origin.loses_a_column(exact, y)
        examples = [None, *_probing.examples(y, counted)]
        self._store(Loss(fn, examples, _labels.vet), (X, y), size, weights, mesh)

    def _shifted(self) -> Self:
        """This problem, with its far columns split off if that has yet to be done."""
        if not self._shift_is_due:
            return self
        X, y = self._data
        X, shift = _origin.split_dense(X, None if self._weights is None else self._weights > 0)
        return self._with(_data=(X, y), _shift=shift, _shift_is_due=False)

    def _split(self, params: Tree) -> tuple[jax.Array, jax.Array | None]:
        """The kernel and the bias, checked against the data."""
        is_layer = isinstance(params, Mapping) and set(params) - {"bias"} == {"kernel"}
        kernel, bias = (params["kernel"], params.get("bias")) if is_layer else (params, None)
        width, targets = self._data[0].shape[1], self._data[1].shape[1:]
        shape: tuple[int, ...] = getattr(kernel, "shape", ())
        if len(shape) not in (1, 2) or shape[0] != width:
            raise ValueError(
                f"`params` must be an array of shape ({width},) or ({width}, outputs), or a dict "
                f"of such a 'kernel' and a 'bias', got {jax.tree.map(jnp.shape, params)}."
            )
        if bias is not None and bias.shape not in (shape[1:], shape[1:] or (1,)):
            raise ValueError(f"The bias in `params` must have shape {shape[1:]}, got {bias.shape}.")
        if {shape[1:], targets} == {(), (1,)}:
            raise ValueError(
                f"`y` has shape {(self.size, *targets)} but the predictions have shape "
                f"{(self.size, *shape[1:])}, and the two would broadcast to (n, n). Use y.ravel() "
                f"with `params` of shape ({width},)."
            )
        return kernel, bias

    def _join(self, params: Tree, kernel: jax.Array, bias: Any) -> Tree:
        """The inverse of `_split`, in the structure of `params`."""
        leaves = jax.tree.leaves(params)
        parts = [kernel] if len(leaves) == 1 else [bias.reshape(params["bias"].shape), kernel]
        if len(leaves) == 2 and leaves[0] is params["kernel"]:  # a mapping that keeps its order
            parts.reverse()
        return jax.tree.unflatten(jax.tree.structure(params), parts)

    def _pack(self, params: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """A matrix with a row for each feature and a last one for the bias, and the way back."""
        kernel, bias = self._split(params)
        width = len(kernel)
        matrix = kernel.reshape(width, -1)
        if bias is not None:
            matrix = jnp.concat([matrix, bias.reshape(1, -1)])

        def unpack(matrix: jax.Array) -> Tree:
            parts = self._join(params, matrix[:width].reshape(kernel.shape), matrix[-1])
            return _tree.cast_like(parts, params)

        return matrix, unpack

    def _column_squares(self, params: Tree, weights: jax.Array) -> jax.Array:
        """The diagonal of Xᵀ·diag(weights)·X, with the bias as a last column of ones."""
        has_bias = self._split(params)[1] is not None

        def visit(batch: Tree, weights: jax.Array) -> Any:
            squares = _matrices.column_squares(batch[0], self._shift, weights)
            return jnp.append(squares, jnp.sum(weights)) if has_bias else squares, None

        return self._fold(params, visit, weights)[0]

    def _predictions(self, params: Tree) -> jax.Array:
        """For all the rows of this device."""
        return self._fold(params, lambda batch, _: ((), self._predict(params, batch[0])))[1]

    def _predict(self, params: Tree, features: Any) -> jax.Array:
        kernel, bias = self._split(_tree.widen(params))
        predictions = _matrices.times(features, kernel)
        if self._shift is not None:
            bias = product(self._shift, kernel) + (0 if bias is None else bias)
        predictions = predictions if bias is None else predictions + bias
        return predictions if self._base is None else predictions + self._base

    def _traced_loss(self, params: Tree) -> TracedLoss:
        kernel, (features, targets) = self._split(params)[0], self._data
        dtype = jnp.result_type(features.dtype, _tree.wide_dtype(params))
        predictions = jax.ShapeDtypeStruct((self.size, *kernel.shape[1:]), dtype)
        return self._loss.traced(None, (predictions, targets))

    def _losses(self, predictions: jax.Array, targets: jax.Array) -> jax.Array:
        batch = predictions, targets
        return self._loss.traced(None, batch).rows(None, batch)

    def _row_losses(self, params: Tree, batch: Tree) -> jax.Array:
        return self._losses(self._predict(params, batch[0]), batch[1])

    def _losses_and_derivatives(self, predictions: jax.Array, targets: jax.Array) -> Any:
        losses, pull_back = jax.vjp(lambda z: self._losses(z, targets), predictions)
        # XLA would evaluate whatever depends on the ones alone while it compiles, slowly.
        derivatives = pull_back(jax.lax.optimization_barrier(jnp.ones_like(losses)))[0]
        return losses, outliving(predictions, derivatives)

    def _derivatives(self, params: Tree, batch: Tree) -> jax.Array:
        """Each row's ∂loss/∂prediction."""
        return self._losses_and_derivatives(self._predict(params, batch[0]), batch[1])[1]

    def _pull_back(self, params: Tree, features: Any, derivatives: Any, factors: Any) -> Tree:
        """The sum of the gradients that these derivatives stand for."""
        derivatives = weigh(factors, derivatives)
        kernel, bias = _matrices.transposed_times(features, derivatives), derivatives.sum(axis=0)
        if self._shift is not None:
            kernel += jnp.expand_dims(self._shift, range(1, kernel.ndim)) * bias
        grad = self._join(params, kernel, bias)
        return _tree.cast_like(grad, _tree.widen(params))

    def _loss_sum(self, params: Tree, batch: Tree, factors: Any) -> jax.Array:
        return jnp.sum(weigh(factors, self._row_losses(params, batch)))

    def _sums(self, params: Tree, batch: Tree, factors: Any) -> tuple[jax.Array, Tree, jax.Array]:
        features, targets = batch
        losses, derivatives = self._losses_and_derivatives(self._predict(params, features), targets)
        grad = self._pull_back(params, features, derivatives, factors)
        return jnp.sum(weigh(factors, losses)), grad, derivatives.astype(_tree.wide_dtype(params))

    def _new_table(self, params: Tree) -> jax.Array:
        """Room for every row's derivatives."""
        return jnp.zeros((self._rows, *self._split(params)[0].shape[1:]), _tree.wide_dtype(params))

    def _recall(self, params: Tree, table: jax.Array, sample: Any) -> Tree:
        """The gradient on `sample` that a table of derivatives remembers."""
        rows, factors = self._locate(sample)
        features, derivatives = self._take(rows)[0], take_rows(table, rows)
        return self._total(self._pull_back(params, features, derivatives, factors))

    def _take(self, rows: jax.Array) -> Tree:
        features, targets = self._data
        if isinstance(features, SparseRows):
            return features.take(rows), take_rows(targets, rows)
        return super()._take(rows)

    def _slice(self, start: Any, length: int) -> Tree:
        if isinstance(self._data[0], SparseRows):
            return self._take(start + jnp.arange(length))
        return super()._slice(start, length)

    def _chunk_rows(self, params: Tree) -> int:
        kernel = self._split(params)[0]
        outputs = kernel.shape[1] if kernel.ndim == 2 else 1
        features = self._data[0]
        stored = _matrices.stored_entries(features)
        if isinstance(features, SparseRows):  # one product is fastest, if the predictions are small
            fits = self._rows * outputs <= max(2**20, stored // 4)
        else:  # or if the data stays in the cache from one product to the next
            fits = stored <= 2**23 and self._rows * outputs <= 2**20
        width = 1 if isinstance(features, SparseRows) else features.shape[1]
        return self._rows if fits else max(2**20 // max(width, outputs), 64)
