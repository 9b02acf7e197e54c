"""A loss on linear predictions."""

import dataclasses
from typing import Any

import jax
from jax.sharding import Mesh

from unigrad._control import own_settings
from unigrad._tree import Tree
from unigrad.oracles import _arrays, _labels, _probing
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._losses import Loss, LossFunction, pinned
from unigrad.oracles._row_oracle import RowOracle
from unigrad.oracles._sharding import place
from unigrad.oracles.features.origin import loses_a_column
from unigrad.oracles.features.reading import as_matrix, read_features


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
        X: Features of shape (n, d): an array, a list, a frame, or a SciPy or BCOO sparse matrix.
        y: Targets, one a row.
        weights: One non-negative number a row. Whole numbers act like repeated rows.
        mesh: Splits the rows over this mesh's devices. Data already sharded by rows needs none.

    Example:
        >>> import jax.numpy as jnp, optax, unigrad as ug
        >>> problem = ug.LinearModel(optax.l2_loss, [[1, 0], [0, 2]], [1.0, 4.0])
        >>> print(problem.full_grad(jnp.zeros(2)))
        [-0.5 -4. ]
    """

    @own_settings()
    def __init__(
        self,
        loss: LossFunction,
        X: Any,
        y: object,
        *,
        weights: object = None,
        mesh: Mesh | None = None,
    ) -> None:
        fn = _OfPredictions(pinned("loss", loss))
        X, exact = as_matrix(X), _arrays.read("y", y)
        targets = _arrays.narrowed("y", _arrays.signed(exact))
        size = _arrays.count_rows({"X": X.shape, "y": targets.shape})
        if len(X.shape) != 2:
            raise ValueError(
                f"`X` must have shape (rows, features), got {X.shape}. For a single feature, "
                "use X.reshape(-1, 1)."
            )
        scaled = _arrays.as_weights(weights, size)
        counted = _arrays.counted_rows(scaled)
        features, shift, shift_is_due = read_features(X, counted, is_sharded=mesh is not None)
        data, placed, layout = place((features, targets), scaled, size, mesh)
        self._rows = LinearRows(
            data=data,
            weights=placed,
            loss=Loss(fn, [None, *_probing.examples(targets, counted)], _labels.vet),
            size=size,
            layout=layout,
            is_shard=False,
            lost_a_column=loses_a_column(exact, targets),
            shift=shift,
            base=None,
            shift_is_due=shift_is_due,
        )
