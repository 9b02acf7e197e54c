"""A loss on linear predictions."""

from typing import Any

import jax
from jax.sharding import Mesh

from unigrad._control import own_settings
from unigrad.oracles import _arrays, _labels, _probing, _targets
from unigrad.oracles._linear_rows import LinearRows
from unigrad.oracles._losses import Loss, LossFunction, pinned
from unigrad.oracles._row_oracle import RowOracle
from unigrad.oracles._sharding import place
from unigrad.oracles.features.origin import loses_a_column
from unigrad.oracles.features.reading import as_matrix, read_features


@jax.tree_util.register_pytree_node_class
class LinearModel(RowOracle):
    """The problem f(W, b) = Σ wᵢ·loss(Xᵢ·W + b + offsetᵢ, yᵢ) / Σ wᵢ; `minimize`'s fast path.

    `params` is an array of shape (d,) or (d, k), or `{"kernel": ..., "bias": ...}` as in Flax.

    Args:
        loss: `loss(predictions, targets)`, as in `optax.losses`. It returns one loss a row, or
            their mean. Further axes of a row's loss are summed. It is taken as it is now: see
            "Losses" in docs/minimize.md.
        X: Features of shape (n, d): an array, a list, a frame, a SciPy or BCOO sparse matrix, or
            an `on_disk` table.
        y: Targets, one a row; or any pytree of such arrays, which the loss then gets.
        weights: One non-negative number a row. Whole numbers act like repeated rows.
        offset: Added to the predictions, as the log of an exposure is: one number a row, or one
            for each prediction.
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
        offset: object = None,
        mesh: Mesh | None = None,
    ) -> None:
        fn, X = _targets.OfPredictions(pinned("loss", loss)), as_matrix(X)
        exact = _targets.read(y, offset, X.shape[0] if X.shape else 0)
        targets = _targets.each(lambda name, a: _arrays.narrowed(name, _arrays.signed(a)), exact)
        shapes = {"X": X.shape}
        _targets.each(lambda name, array: shapes.setdefault(name, array.shape), targets)
        size = _arrays.count_rows(shapes)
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
            lost_a_column=any(map(loses_a_column, *map(jax.tree.leaves, (exact, targets)))),
            shift=shift,
            base=None,
            shift_is_due=shift_is_due,
        )
