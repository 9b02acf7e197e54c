"""A loss on linear predictions: a row's gradient is its features times a few numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._tree import Tree
from unigrad._xla import outliving
from unigrad.oracles import _matrices
from unigrad.oracles._arrays import as_array, count_rows
from unigrad.oracles._losses import Loss, row_losses
from unigrad.oracles._matrices import SparseRows, take_rows
from unigrad.oracles._rows import RowOracle, weigh


@dataclasses.dataclass(frozen=True)
class _OfPredictions:
    """A loss on predictions, as one on batches of (predictions, targets)."""

    loss: Loss

    def __call__(self, _: None, batch: Tree) -> jax.Array:
        return self.loss(*batch)


@jax.tree_util.register_pytree_node_class
class LinearModel(RowOracle):
    """The problem f(W, b) = Σ wᵢ·loss(Xᵢ·W + b, yᵢ) / Σ wᵢ. The fast path of `minimize`.

    `params` is an array of shape (d,) or (d, k), or `{"kernel": ..., "bias": ...}` as in Flax.

    Args:
        loss: `loss(predictions, targets)`, as in `optax.losses`. It returns one loss a row, or
            their mean. Further axes of a row's loss are summed.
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

    def __init__(
        self, loss: Loss, X: Any, y: Any, *, weights: Any = None, mesh: Any = None
    ) -> None:
        if hasattr(X, "tocsr"):
            X = _matrices.from_scipy(X, keep_dense=mesh is not None)
        else:
            X = as_array("X", X, floating=True)
        y = as_array("y", y)
        size = count_rows({"X": X.shape, "y": y.shape})
        if len(X.shape) != 2:
            raise ValueError(
                f"`X` must have shape (rows, features), got {X.shape}. For a single feature, "
                "use X.reshape(-1, 1)."
            )
        if y.dtype == bool or jnp.issubdtype(y.dtype, jnp.unsignedinteger):
            y = y.astype(jnp.int32)  # so that -y and 2 * y - 1 mean what they say
        self._store(loss, (X, y), size, weights, mesh)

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

    def _predict(self, params: Tree, features: Any) -> jax.Array:
        kernel, bias = self._split(_tree.widen(params))
        predictions = _matrices.times(features, kernel)
        return predictions if bias is None else predictions + bias

    def _losses(self, predictions: jax.Array, targets: jax.Array) -> jax.Array:
        return row_losses(_OfPredictions(self._loss), None, (predictions, targets))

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
        kernel = _matrices.transposed_times(features, derivatives)
        grad = self._join(params, kernel, jnp.sum(derivatives, axis=0))
        return _tree.cast_like(grad, _tree.widen(params))

    def _loss_sum(self, params: Tree, batch: Tree, factors: Any) -> jax.Array:
        losses = self._losses(self._predict(params, batch[0]), batch[1])
        return jnp.sum(weigh(factors, losses))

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
