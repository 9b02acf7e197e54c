"""What the data and ψ say, before any step, about how far a solve can be trusted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._control import when
from unigrad._tree import Tree, nonzero
from unigrad.oracles._rows import RowOracle, weigh
from unigrad.oracles.linear_model import LinearModel
from unigrad.prox._base import Prox
from unigrad.solver.prepare.frame import moments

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


def survey(oracle: Any, psi: Prox, x: Tree, lift: jax.Array | None) -> Survey:
    """Of the `oracle` as it is solved. `lift` marks a linear model's intercept."""
    is_open = jax.tree.map(jnp.logical_or, *psi._flat(x))
    if isinstance(oracle, LinearModel):
        features = _remote_features(oracle, x)
        data = jnp.maximum(features, _remote_rows(oracle, x, lambda batch: batch[1]))
        may_recede = _may_recede(oracle, x, is_open, lift)
    else:
        if isinstance(oracle, RowOracle):
            features = data = _remote_rows(oracle, x, lambda batch: batch)
        else:
            features = data = _remote_arrays(oracle, x)
        may_recede = _tree.max_abs(_tree.widen(is_open)) > 0
    return Survey(_tree.scalar(features, x), _tree.scalar(data, x), may_recede)


def _remoteness(means: Tree, variances: Tree) -> jax.Array:
    def each(mean: jax.Array, variance: jax.Array) -> jax.Array:
        return jnp.where(variance > 0, mean * jax.lax.rsqrt(nonzero(variance)), 0)

    return jnp.fmax(_tree.max_abs(jax.tree.map(each, means, variances)), 1)


def _remote_features(model: LinearModel, x: Tree) -> Any:
    if model._shift is None:
        return 1
    means, squares = moments(model, x)
    return _remoteness(means + model._shift, squares - means**2)


def _numbers(tree: Tree, x: Tree) -> list[jax.Array]:
    """The arrays that can hold more digits than a float does."""
    return [
        leaf.astype(_tree.wide_dtype(x))
        for leaf in jax.tree.leaves(tree)
        if jnp.ndim(leaf) and jnp.issubdtype(leaf.dtype, jnp.number) and leaf.dtype.itemsize >= 4
    ]


def _remote_rows(oracle: RowOracle, x: Tree, part: Any) -> Any:
    if oracle._lost_a_column:
        return jnp.inf
    # Measured from a row that counts, a constant column has a variance of exactly zero.
    row = 0 if oracle._weights is None else jnp.argmax(oracle._weights)
    first = oracle._total([leaf[row] for leaf in _numbers(part(oracle._data), x)], jax.lax.pmax)

    def visit(batch: Tree, factors: Any) -> Any:
        moved = [leaf - at for leaf, at in zip(_numbers(part(batch), x), first, strict=True)]
        return [[weigh(factors, m**power).sum(axis=0) for m in moved] for power in (1, 2)], None

    means, squares = oracle._fold(x, visit)[0]
    variances = jax.tree.map(lambda square, mean: square - mean**2, squares, means)
    return _remoteness(jax.tree.map(jnp.add, means, first), variances)


def _remote_arrays(oracle: Any, x: Tree) -> Any:
    arrays = [array for array in _numbers(oracle, x) if len(array) > 1]
    return _remoteness([a.mean(axis=0) for a in arrays], [(a - a[0]).var(axis=0) for a in arrays])


def _may_recede(model: LinearModel, x: Tree, is_open: Tree, lift: jax.Array | None) -> jax.Array:
    """It takes rows whose loss never rises on one side; all of them, for the intercept alone."""
    is_open = jnp.any(model._pack(is_open)[0], axis=1)
    shape = model._new_table(x).shape
    if shape[1:] not in ((), (1,)):
        return jnp.any(is_open)

    def has_open_rows() -> jax.Array:
        places = jnp.array([0, -_NEAR, _NEAR, -_FAR, _FAR], _tree.wide_dtype(x))
        losses = jax.lax.map(lambda z: model._losses(jnp.full(shape, z), model._data[1]), places)
        # A loss that overflows far out may have been falling.
        rises = (losses[1:] > losses[0]) & jnp.isfinite(losses[1:])
        rises = rises[:2] | rises[2:]
        shares = model._total(jnp.sum(model._factors * jnp.stack([rises, ~rises]), axis=-1))
        has_others = jnp.any(is_open if lift is None else is_open & (lift == 0))
        return jnp.where(has_others, jnp.any(shares[1] > 0), jnp.any(shares[0] == 0))

    return when(jnp.any(is_open), has_open_rows, jnp.array(False))
