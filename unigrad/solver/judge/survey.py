"""What the data and ψ say, before any step, about how far a solve can be trusted."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import when
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.oracles._losses import batch_length
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles._rows import Rows, weigh
from unigrad.oracles.protocol import Oracle
from unigrad.prox.protocol import Psi
from unigrad.solver.sources.frame import Frame
from unigrad.solver.sources.protocol import Source

_NEAR, _FAR = 16, 2.0**40  # predictions: one that no loss overflows at, and one beyond any target


class Survey(NamedTuple):
    """A column's remoteness is its mean over its spread. So many of its digits say nothing.

    Attributes:
        features: The greatest remoteness of a column that may be a feature; at least 1.
        data: That of any column.
        may_recede: Whether F might fall for ever along a line on which ψ is flat.
    """

    features: jax.Array
    data: jax.Array
    may_recede: jax.Array

    def is_faint(self) -> jax.Array:
        """Whether some column is so remote that the dtype has little of its variation left."""
        return self.data * finest_spread(self.data.dtype) > 1


def finest_spread(dtype: jnp.dtype) -> float:
    """The least spread of a column, over its size, whose effect on the gradient is looked for."""
    return max(1e3 * float(jnp.finfo(dtype).eps), 1e-9)


def survey(source: Source, psi: Psi, x: Tree) -> Survey:
    """Of the data as it is solved."""
    is_open, rows = jax.tree.map(jnp.logical_or, *psi.flat(x)), rows_of(source.oracle)
    if isinstance(rows, LinearRows):
        features = _remote_features(rows, x)
        data: Scalar = jnp.maximum(features, _remote_rows(rows, x, lambda batch: batch[1]))
        may_recede = _may_recede(rows, x, is_open, source.frame)
    else:
        if rows is None:
            features = data = _remote_arrays(source.oracle, x)
        else:
            features = data = _remote_rows(rows, x, lambda batch: batch)
        may_recede = _tree.max_abs(_tree.widen(is_open)) > 0
    return Survey(_tree.scalar(features, x), _tree.scalar(data, x), may_recede)


def _remoteness(means: Tree, variances: Tree) -> jax.Array:
    def each(mean: jax.Array, variance: jax.Array) -> jax.Array:
        return jnp.where(variance > 0, mean * jax.lax.rsqrt(nonzero(variance)), 0)

    return jnp.fmax(_tree.max_abs(jax.tree.map(each, means, variances)), 1)


def _remote_features(model: LinearRows, x: Tree) -> Scalar:
    if model.shift is None:
        return 1
    means, squares = model.moments(x)
    return _remoteness(means + model.shift, squares - means**2)


def _numbers(tree: Tree, x: Tree) -> list[jax.Array]:
    """The arrays that can hold more digits than a float does."""
    return [
        leaf.astype(_tree.wide_dtype(x))
        for leaf in jax.tree.leaves(tree)
        if jnp.ndim(leaf) and jnp.issubdtype(leaf.dtype, jnp.number) and leaf.dtype.itemsize >= 4
    ]


def _remote_rows(rows: Rows, x: Tree, part: Callable[[Tree], Tree]) -> Scalar:
    if rows.lost_a_column:
        return jnp.inf
    # Measured from a row that counts, a constant column has a variance of exactly zero.
    row = 0 if rows.weights is None else jnp.argmax(rows.weights)
    first = [leaf[0] for leaf in _numbers(part(rows.take(jnp.reshape(row, 1))), x)]
    first = rows.total(first, jax.lax.pmax)

    def visit(batch: Tree, factors: Scalar) -> tuple[Tree, None]:
        moved = [leaf - at for leaf, at in zip(_numbers(part(batch), x), first, strict=True)]
        return [[weigh(factors, m**power).sum(axis=0) for m in moved] for power in (1, 2)], None

    means, squares = rows.fold(x, visit)[0]
    variances = jax.tree.map(lambda square, mean: square - mean**2, squares, means)
    return _remoteness(jax.tree.map(jnp.add, means, first), variances)


def _remote_arrays(oracle: Oracle, x: Tree) -> jax.Array:
    arrays = [array for array in _numbers(oracle, x) if len(array) > 1]
    return _remoteness([a.mean(axis=0) for a in arrays], [(a - a[0]).var(axis=0) for a in arrays])


def _may_recede(model: LinearRows, x: Tree, is_open: Tree, frame: Frame | None) -> jax.Array:
    """It takes rows whose loss never rises on one side; all of them, for the intercept alone."""
    is_open = jnp.any(model.pack(is_open)[0], axis=1)
    outputs = model.output_shape(x)
    if outputs not in ((), (1,)):
        return jnp.any(is_open)

    def rising(batch: Batch, factors: Scalar) -> tuple[jax.Array, None]:
        places = jnp.array([0, -_NEAR, _NEAR, -_FAR, _FAR], _tree.wide_dtype(x))
        shape = (batch_length(batch[1]), *outputs)
        losses = jax.lax.map(lambda z: model.losses(jnp.full(shape, z), batch[1]), places)
        # A loss that overflows far out may have been falling.
        rises = (losses[1:] > losses[0]) & jnp.isfinite(losses[1:])
        rises = rises[:2] | rises[2:]
        return jnp.sum(factors * jnp.stack([rises, ~rises]), axis=-1), None

    def has_open_rows() -> jax.Array:
        shares = model.fold(x, rising)[0]
        has_others = jnp.any(is_open if frame is None else is_open & (frame.lift == 0))
        return jnp.where(has_others, jnp.any(shares[1] > 0), jnp.any(shares[0] == 0))

    return when(jnp.any(is_open), has_open_rows, jnp.array(False))
