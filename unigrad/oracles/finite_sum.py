"""The mean of any loss over the rows of any data."""

from typing import Any

import jax
import jax.numpy as jnp

from unigrad._tree import Tree
from unigrad.oracles._arrays import as_arrays, count_rows
from unigrad.oracles._losses import Loss, batch_length, mean_loss, row_losses
from unigrad.oracles._matrices import take_rows
from unigrad.oracles._rows import RowOracle, weigh


@jax.tree_util.register_pytree_node_class
class FiniteSum(RowOracle):
    """The problem f(x) = Σ wᵢ·loss(x, rowᵢ) / Σ wᵢ.

    It is a pytree: pass it to compiled functions as an argument, not through a closure, and
    new data of the same shape compiles nothing.

    Args:
        loss: `loss(params, batch)` returns one loss a row, or their mean. Further axes of a
            row's loss are summed.
        data: A pytree of arrays, lists or frames that share their leading axis.
        weights: One non-negative number a row. Whole numbers act like repeated rows.
        mesh: Splits the rows over this mesh's devices. Data already sharded by rows needs none.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> problem = ug.FiniteSum(lambda x, batch: (x - batch) ** 2 / 2, [1.0, 2.0, 6.0])
        >>> print(problem.size, problem.full_grad(0.0), problem.grad(0.0, jnp.array([0, 1])))
        3 -3.0 -1.5
    """

    def __init__(self, loss: Loss, data: Tree, *, weights: Any = None, mesh: Any = None) -> None:
        data = as_arrays("data", data)
        leaves = jax.tree.leaves_with_path(data)
        size = count_rows({"data" + jax.tree_util.keystr(path): x.shape for path, x in leaves})
        self._store(loss, data, size, weights, mesh)

    def _loss_sum(self, params: Tree, batch: Tree, factors: Any) -> jax.Array:
        if jnp.ndim(factors) == 0:
            return weigh(factors * batch_length(batch), mean_loss(self._loss, params, batch))
        # Zero times an overflowed gradient is NaN, so a row that counts stands in for the others.
        rows = jnp.where(factors == 0, jnp.argmax(factors), jnp.arange(len(factors)))
        batch = jax.tree.map(lambda x: take_rows(x, rows), batch)
        return jnp.sum(weigh(factors, row_losses(self._loss, params, batch)))

    def _sums(self, params: Tree, batch: Tree, factors: Any) -> tuple[jax.Array, Tree, None]:
        value, grad = jax.value_and_grad(self._loss_sum)(params, batch, factors)
        if jnp.ndim(factors):
            grad = jax.tree.map(lambda g: jnp.where(jnp.all(factors == 0), 0, g), grad)
        return value, grad, None

    def _chunk_rows(self, params: Tree) -> int:
        return 1024
