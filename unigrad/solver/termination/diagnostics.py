"""What the data and ψ say, before any step, about how far a solve can be trusted."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unigrad._tree import Tree
from unigrad.oracles._row_oracle import rows_of
from unigrad.oracles._rows import weigh
from unigrad.oracles.protocol import Oracle
from unigrad.solver.backends import Array, Backend, XlaBackend, or_one
from unigrad.solver.model.linear import Centring, Linear
from unigrad.solver.model.penalty import Penalty

# No loss overflows at the first of these predictions, and the second is beyond any target.
NEAR, FAR = 16, 2.0**40


class Diagnostics(NamedTuple):
    """A column whose |mean| is r times its standard deviation has lost log₁₀ r of its digits.

    Attributes:
        feature_ratio: The greatest such r of a column that may be a feature. It is at least 1.
        data_ratio: That of any column, the targets included.
        may_be_unbounded: Whether F might fall for ever along a line on which ψ is constant.
    """

    feature_ratio: Array
    data_ratio: Array
    may_be_unbounded: Array

    def has_lost_digits(self, backend: Backend) -> Array:
        """Whether the dtype has kept little of the variation of some column."""
        return self.data_ratio * least_relative_spread(backend) > 1


def least_relative_spread(backend: Backend) -> float:
    """The least spread of a column, over its size, whose effect on the gradient is looked for."""
    return max(1e3 * backend.result_eps, 1e-9)


def of_linear_model(
    oracle: Oracle,
    f: Linear,
    psi: Penalty,
    x: Array,
    moments: tuple[Array, Array],
    centring: Centring | None,
) -> Diagnostics:
    """The diagnostics of `f`, which is centred already. `moments` are its design's."""
    design, backend, (means, squares) = f.design, f.design.backend, moments
    features = backend.scalar(1)
    if design.shift is not None:
        features = _greatest_ratio(backend, [means + design.shift], [squares - means**2])
    weights = backend.xp.broadcast_to(design.weights, design.local_size)
    first = jax.tree.map(lambda y: y[backend.xp.argmax(weights)], _numbers(backend, f.loss.targets))
    targets = _ratio_in_rows(
        backend,
        design.total(first, jax.lax.pmax),
        lambda fn: jax.tree.map(design.column_means, fn(f.loss.targets)),
    )
    data = np.inf if _has_lost_a_column(oracle) else backend.xp.maximum(features, targets)
    return Diagnostics(features, 0 * features + data, _may_be_unbounded(f, psi, x, centring))


def of_other_problem(
    backend: Backend, oracle: Oracle, psi: Penalty, x: Array, like: Tree
) -> Diagnostics:
    """The diagnostics of any other f, all of whose arrays may be features. `like` is x's tree."""
    xp, rows = backend.xp, rows_of(oracle)
    if rows is None:
        arrays = [array for array in _numbers(backend, oracle) if len(array) > 1]
        means, variances = [a.mean(0) for a in arrays], [(a - a[0]).var(0) for a in arrays]
        ratio = _greatest_ratio(backend, means, variances)
    elif isinstance(backend, XlaBackend):

        def mean(fn: Callable[[Tree], Tree]) -> Tree:
            def visit(batch: Tree, factors: Array) -> Tree:
                return jax.tree.map(lambda a: weigh(factors, a).sum(axis=0), fn(batch)), None

            return rows.fold(like, visit)[0]

        row = jnp.reshape(0 if rows.weights is None else jnp.argmax(rows.weights), 1)
        first = [leaf[0] for leaf in _numbers(backend, rows.take(row))]
        ratio = _ratio_in_rows(backend, rows.total(first, jax.lax.pmax), mean)
    else:
        weights = np.ones(rows.size) if rows.weights is None else np.asarray(rows.weights)
        ratio = _ratio_in_rows(
            backend,
            [leaf[weights.argmax()] for leaf in _numbers(backend, rows.data)],
            lambda fn: jax.tree.map(lambda a: np.average(a, 0, weights), fn(rows.data)),
        )
    ratio = ratio + (np.inf if _has_lost_a_column(oracle) else 0)
    return Diagnostics(ratio, ratio, xp.any(xp.logical_or(*psi.open_directions(x))))


def _has_lost_a_column(oracle: Oracle) -> bool:
    return (rows := rows_of(oracle)) is not None and rows.lost_a_column


def _numbers(backend: Backend, tree: Tree) -> list[Array]:
    """The arrays that can hold more digits than a float does."""
    return [
        backend.xp.asarray(leaf, backend.dtype)
        for leaf in jax.tree.leaves(tree)
        if jnp.ndim(leaf) and jnp.issubdtype(leaf.dtype, jnp.number) and leaf.dtype.itemsize >= 4
    ]


def _greatest_ratio(backend: Backend, means: list[Array], variances: list[Array]) -> Array:
    xp, greatest = backend.xp, backend.scalar(1)
    for mean, variance in zip(means, variances, strict=True):
        ratios = xp.where(variance > 0, abs(mean) / or_one(variance) ** 0.5, 0)
        greatest = xp.fmax(greatest, xp.max(ratios, initial=0))
    return greatest


def _ratio_in_rows(backend: Backend, first: list[Array], mean: Callable[..., Tree]) -> Array:
    """The greatest ratio of |mean| to spread among the columns that `mean` averages.

    Each is measured from its `first` entry, so that a constant column has a variance of zero.
    """

    def powers(batch: Tree) -> Tree:
        moved = [a - at for a, at in zip(_numbers(backend, batch), first, strict=True)]
        flat = [a.reshape(len(a), -1) for a in moved]
        return flat, [a**2 for a in flat]

    means, squares = mean(powers)
    variances = [square - mean**2 for square, mean in zip(squares, means, strict=True)]
    means = [mean + at.ravel() for mean, at in zip(means, first, strict=True)]
    return _greatest_ratio(backend, means, variances)


def _may_be_unbounded(f: Linear, psi: Penalty, x: Array, centring: Centring | None) -> Array:
    """Whether F may lack a minimiser, which takes rows whose loss never rises on one side.

    If only the intercept is free, all the rows must be like that, and on the same side.
    """
    backend, xp = f.design.backend, f.design.backend.xp
    is_open = xp.any(xp.logical_or(*psi.open_directions(x)), axis=1)
    if x.shape[1] > 1:
        return xp.any(is_open)

    def rising(z: Array, targets: Tree) -> Array:
        """For each row: whether its loss rises to the left and to the right, and whether not."""
        loss, places = f.loss.with_targets(targets), xp.array([0, -NEAR, NEAR, -FAR, FAR], z.dtype)
        losses = backend.map(lambda place: loss.values(xp.full_like(z, place)), places)
        # A loss that overflows far out may have been falling.
        rises = (losses[1:] > losses[0]) & xp.isfinite(losses[1:])
        rises = rises[:2] | rises[2:]
        return xp.concatenate([rises, ~rises]).T.astype(z.dtype)

    def has_open_rows() -> Array:
        shares = f.design.averager(xp.zeros_like(x), f.loss.targets)(rising)
        others = is_open if centring is None else is_open & (centring.intercept == 0)
        return xp.where(xp.any(others), xp.any(shares[2:] > 0), xp.any(shares[:2] == 0))

    return backend.when(xp.any(is_open), has_open_rows, np.False_)
