"""Penalties: finite everywhere."""

import dataclasses

import jax
import jax.numpy as jnp

from unigrad import _checks, _tree
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.prox._base import Prox, descend
from unigrad.prox._roots import unit_norm_root
from unigrad.prox.protocol import Psi, Terms, flags


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ElasticNet(Prox, Psi):
    """Σ l1·|x| + ridge·x²/2, where a weight of None is known to be absent."""

    l1: Tree
    ridge: Tree

    def _weights(self, x: Tree) -> tuple[Tree, ...]:
        return tuple(_tree.spread(0 if w is None else w, x) for w in (self.l1, self.ridge))

    def solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        def solve(x: Tree, g: Tree, h: Tree, l1: Tree, ridge: Tree) -> jax.Array:
            g, h = g + ridge * x, h + ridge
            if self.l1 is None:
                return descend(x, g, h)
            # The best point on each side of zero; if neither is on its side, zero is the best.
            return jnp.maximum(descend(x, g + l1, h), 0) + jnp.minimum(descend(x, g - l1, h), 0)

        return jax.tree.map(solve, x, g, h, *self._weights(x))

    def move(self, x: Tree, way: Tree, g: Tree, h: Tree) -> Tree:
        def move(x: Tree, way: Tree, g: Tree, h: Tree, l1: Tree, ridge: Tree) -> jax.Array:
            g, h = g + ridge * x + ridge * way, h + ridge
            return jnp.clip(-x, descend(way, g + l1, h), descend(way, g - l1, h))

        return jax.tree.map(move, x, way, g, h, *self._weights(x))

    def rounded(self, x: Tree) -> Tree:
        return _tree.wide_zeros(x)

    def penalty(self, x: Tree) -> jax.Array:
        return self.change(_tree.wide_zeros(x), x)

    def change(self, x: Tree, y: Tree) -> jax.Array:
        # Entry by entry, so that a small change of a large penalty keeps its digits.
        (l1, ridge), change = self._weights(x), _tree.scalar(0, x)
        if self.l1 is not None:
            change += _tree.dot(l1, jax.tree.map(lambda x, y: jnp.abs(y) - jnp.abs(x), x, y))
        if self.ridge is not None:
            change += _tree.dot(ridge, jax.tree.map(lambda x, y: (y - x) * (y + x) / 2, x, y))
        return change

    def ridge_weights(self, x: Tree) -> Tree | None:
        return self._weights(x)[1] if self.l1 is None else None

    def terms(self, x: Tree) -> Tree:
        def terms(l1: Tree, ridge: Tree) -> Terms:
            return Terms(None if self.l1 is None else l1, None if self.ridge is None else ridge)

        return jax.tree.map(terms, *self._weights(x))

    def onto_face(self, y: Tree, x: Tree, g: Tree) -> Tree:
        l1 = self._weights(x)[0]
        return jax.tree.map(lambda y, x, l1: jnp.where((x == 0) & (l1 > 0), 0, y), y, x, l1)

    def flat(self, x: Tree) -> tuple[Tree, Tree]:
        free = flags(x, jax.tree.map(lambda l1, ridge: l1 + ridge == 0, *self._weights(x)))
        return free, free


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupLasso(Prox, Psi):
    weight: Scalar
    axis: int | tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def _axes(self, x: Tree) -> Tree:
        """For each leaf, those of the axes that it has."""
        wanted = (self.axis,) if isinstance(self.axis, int) else self.axis
        found = [tuple(a for a in wanted if -v.ndim <= a < v.ndim) for v in jax.tree.leaves(x)]
        if found and not any(found):
            raise ValueError(
                f"`axis` {self.axis} is in no leaf of the parameters. Pass the axis along which "
                "each group lies, such as axis=1 for the rows of a matrix."
            )
        return found

    def solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        def solve(x: Tree, g: Tree, h: Tree, axes: tuple[int, ...]) -> jax.Array:
            weight = jnp.asarray(self.weight, x.dtype)
            p = h * x - g
            pull = _lengths(p, axes)
            if h.ndim == 0:
                y = descend(jnp.zeros_like(x), -p * jnp.maximum(1 - weight / nonzero(pull), 0), h)
            else:
                length = unit_norm_root(p, weight, jnp.broadcast_to(h, x.shape), axes)
                y = p * (length / nonzero(h * length + weight))
                flat = jnp.where(h == 0, p, 0)
                y = jnp.where(
                    (_lengths(flat, axes) > weight) & (flat != 0), jnp.sign(flat) * jnp.inf, y
                )
            return jnp.where(weight == 0, descend(x, g, h), y)

        leaves = zip(*map(jax.tree.leaves, (x, g, h)), self._axes(x), strict=True)
        return jax.tree.unflatten(jax.tree.structure(x), [solve(*leaf) for leaf in leaves])

    def penalty(self, x: Tree) -> jax.Array:
        lengths = list(map(_lengths, jax.tree.leaves(x), self._axes(x)))
        return _tree.scalar(self.weight, x) * _tree.total(lengths)

    def terms(self, x: Tree) -> Tree | None:
        terms = []
        for leaf, axes in zip(jax.tree.leaves(x), self._axes(x), strict=True):
            long = {axis % leaf.ndim for axis in axes if leaf.shape[axis] > 1}
            if long - {leaf.ndim - 1}:
                return None
            terms.append(Terms(group=self.weight) if long else Terms(l1=self.weight))
        return jax.tree.unflatten(jax.tree.structure(x), terms)

    def onto_face(self, y: Tree, x: Tree, g: Tree) -> Tree:
        kept = (
            jnp.where((_lengths(x, axes) == 0) & (self.weight > 0), 0, y)
            for y, x, axes in zip(*map(jax.tree.leaves, (y, x)), self._axes(x), strict=True)
        )
        return jax.tree.unflatten(jax.tree.structure(x), kept)

    def flat(self, x: Tree) -> tuple[Tree, Tree]:
        return flags(x, self.weight == 0), flags(x, self.weight == 0)


def _lengths(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    unit = nonzero(jnp.max(jnp.abs(jax.lax.stop_gradient(x)), axes, keepdims=True, initial=0))
    return unit * _tree.root(jnp.sum((x / unit) ** 2, axes, keepdims=True))


def _weights(name: str, given: Tree) -> Tree:
    weights = _checks.arrays(given)
    _checks.non_negative(name, weights)
    return weights


def l1(weight: Tree) -> Prox:
    """The lasso penalty ψ(x) = weight·‖x‖₁. Its step gives exact zeros.

    Args:
        weight: A non-negative number, or one for each entry, shaped like the parameters.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> print(ug.prox.l1(0.5).value(jnp.array([1.0, -3.0])))
        2.0
    """
    return ElasticNet(_weights("weight", weight), None)


def ridge(weight: Tree) -> Prox:
    """The ridge penalty ψ(x) = weight/2·‖x‖².

    Args:
        weight: A non-negative number, or one for each entry, shaped like the parameters.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> print(ug.prox.ridge(0.5).value(jnp.array([1.0, -3.0])))
        2.5
    """
    return ElasticNet(None, _weights("weight", weight))


def elastic_net(l1: Tree, ridge: Tree) -> Prox:
    """The elastic net ψ(x) = l1·‖x‖₁ + ridge/2·‖x‖².

    Args:
        l1: The weight of the lasso part, as in `l1`.
        ridge: The weight of the ridge part, as in `ridge`.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> print(ug.prox.elastic_net(0.5, 0.5).value(jnp.array([1.0, -3.0])))
        4.5
    """
    return ElasticNet(_weights("l1", l1), _weights("ridge", ridge))


def group_lasso(weight: Scalar, axis: int | tuple[int, ...] = -1) -> Prox:
    """The group lasso ψ(x) = weight·Σ ‖group‖₂. Its step sets whole groups to zero.

    Args:
        weight: A non-negative number.
        axis: The axis of each leaf that the norm is taken along. For a (features, outputs)
            matrix, 1 drops whole features. In a leaf without that axis, each entry is a group.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> print(ug.prox.group_lasso(2.0, axis=1).value(jnp.array([[3.0, 4.0], [0.0, 1.0]])))
        12.0
    """
    _checks.non_negative("weight", weight)
    if not isinstance(axis, int | tuple):
        raise TypeError(f"`axis` must be an int or a tuple of ints, got {axis!r}.")
    return GroupLasso(weight, axis)
