"""Total variation, which makes neighbours equal."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _checks, _tree
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Scalar, Tree
from unigrad.prox._arguments import owned
from unigrad.prox._base import Prox, along_ray, descend
from unigrad.prox.protocol import Psi, are_weights, flags

_ROUNDINGS = 4  # within which a running sum is at its bound, and two neighbours are equal


class _Pieces(NamedTuple):
    """Stretches of equal entries in the rows of a matrix, by a label for each entry."""

    labels: jax.Array

    @classmethod
    def ending_at(cls, is_last: jax.Array) -> "_Pieces":
        is_last = is_last.at[:, -1].set(True)
        return cls((jnp.cumsum(is_last) - is_last.ravel()).reshape(is_last.shape))

    def _each(self, reduce: Callable[..., jax.Array], entries: jax.Array) -> jax.Array:
        labels = self.labels.ravel()
        return reduce(entries.ravel(), labels, labels.size, indices_are_sorted=True)[self.labels]

    def sum(self, entries: jax.Array) -> jax.Array:
        return self._each(jax.ops.segment_sum, entries)

    def max(self, entries: jax.Array) -> jax.Array:
        return self._each(jax.ops.segment_max, entries)

    def mean(self, entries: jax.Array) -> jax.Array:
        level = jax.lax.stop_gradient(self.max(entries))
        return level + self.sum(entries - level) / self.sum(jnp.ones_like(entries))


def _taut_string(x: jax.Array, g: jax.Array, h: jax.Array, weight: jax.Array) -> jax.Array:
    """The step along the rows of a matrix, for h > 0.

    y is optimal if the running sums of g + h·(y − x) stay within ±`weight`, and reach that where y
    jumps up or down. Give each piece its best level: where its sum is farthest beyond the bound,
    the solution has a jump. So all pieces are split at once, until none needs it.
    """

    def levels(
        signs: jax.Array, y: jax.Array, x: jax.Array, g: jax.Array, h: jax.Array, weight: jax.Array
    ) -> Carry:
        """From a y that is level on the pieces. Returns them, the better y, and what it leaves."""
        pieces, bounds = _Pieces.ending_at(signs != 0), weight * signs
        jumps, mass = jnp.diff(bounds, prepend=0), pieces.sum(h)
        y -= pieces.sum(g + h * (y - x) - jumps) / mass
        excess = g + h * (y - x) - jumps
        lost = pieces.sum(excess) / mass  # to the rounding of a long sum, and of y
        return pieces, y - lost, jnp.cumsum(excess - h * lost, axis=1) + bounds

    still = jax.lax.stop_gradient((x, g, h, weight))
    places = jnp.arange(x.shape[1])

    def split(carry: Carry) -> Carry:
        signs, y, _ = carry
        (x, g, h, weight), (pieces, y, sums) = still, levels(signs, y, *still)
        terms = weight + pieces.max(jnp.abs(g) + h * jnp.abs(y - x))
        beyond = jnp.abs(sums) - weight - _ROUNDINGS * jnp.finfo(x.dtype).eps * terms
        beyond = jnp.where((signs == 0) & (places < places[-1]), beyond, 0)
        is_worst = (beyond > 0) & (beyond == pieces.max(beyond))
        is_worst &= places == pieces.max(jnp.where(is_worst, places, 0))
        return jnp.where(is_worst, jnp.sign(sums), signs), y, jnp.any(is_worst)

    zeros = jnp.zeros_like(still[0])
    signs, y, _ = while_loop(lambda c: c[2], split, (zeros, zeros, True))
    return levels(signs, y, x, g, h, weight)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TotalVariation(Prox, Psi):
    weight: Scalar
    axis: int = dataclasses.field(metadata={"static": True})

    def _along_rows(self, fn: Callable[..., jax.Array], x: Tree, *others: Tree) -> Tree:
        """`fn` of each leaf as a matrix whose rows lie along the axis, or are single entries."""

        def has_axis(leaf: jax.Array) -> bool:
            return -leaf.ndim <= self.axis < leaf.ndim

        if (leaves := jax.tree.leaves(x)) and not any(map(has_axis, leaves)):
            raise ValueError(
                f"`axis` {self.axis} is in no leaf of the parameters. Pass the axis along which "
                "neighbours lie."
            )

        def each(leaf: jax.Array, *others: jax.Array) -> jax.Array:
            arrays = jnp.broadcast_arrays(leaf, *others)
            if not has_axis(leaf):
                return fn(*(a.reshape(-1, 1) for a in arrays)).reshape(leaf.shape)
            arrays = [jnp.moveaxis(a, self.axis, -1) for a in arrays]
            rows = fn(*(a.reshape(-1, a.shape[-1]) for a in arrays))
            return jnp.moveaxis(rows.reshape(arrays[0].shape), -1, self.axis)

        return jax.tree.map(each, x, *others)

    def solve(self, x: Tree, g: Tree, h: Tree) -> Tree:
        def solve(x: jax.Array, g: jax.Array, h: jax.Array) -> jax.Array:
            h = jax.lax.optimization_barrier(h)  # or XLA works on a constant one as it compiles
            weight, top = jnp.asarray(self.weight, x.dtype), jnp.max(h, axis=1, keepdims=True)
            least = jnp.where(top > 0, jnp.finfo(x.dtype).eps ** 2 * top, 1)
            y = _taut_string(jnp.where(top > 0, x, 0), g, jnp.where(h > 0, h, least), weight)
            y = jnp.where(top > 0, y, along_ray(y, jnp.mean(x, axis=1, keepdims=True)))
            return jnp.where((weight == 0) & (h == 0), descend(x, g, h), y)

        return self._along_rows(solve, x, g, h)

    def add_step(self, x: Tree, step: Tree) -> Tree:
        def tied(x: jax.Array, step: jax.Array) -> jax.Array:
            y, noise = x + step, jnp.finfo(x.dtype).eps * (jnp.abs(x) + jnp.abs(step))
            is_apart = jnp.abs(_rises(y)) > _ROUNDINGS * jnp.maximum(noise, jnp.roll(noise, -1, 1))
            return _Pieces.ending_at(is_apart).max(y)

        return self._along_rows(tied, x, step)

    def penalty(self, x: Tree) -> jax.Array:
        return self.change(_tree.wide_zeros(x), x)

    def change(self, x: Tree, y: Tree) -> jax.Array:
        parts = self._along_rows(lambda x, y: jnp.abs(_rises(y)) - jnp.abs(_rises(x)), x, y)
        return _tree.scalar(self.weight, x) * _tree.total(parts)

    def onto_manifold(self, y: Tree, x: Tree, g: Tree) -> Tree:
        def tied(y: jax.Array, x: jax.Array) -> jax.Array:
            return _Pieces.ending_at((_rises(x) != 0) | (self.weight == 0)).mean(y)

        return self._along_rows(tied, y, x)

    def is_valid(self, x: Tree) -> jax.Array:
        return are_weights(self.weight)

    def flat(self, x: Tree) -> tuple[Tree, Tree]:
        def is_alone(x: jax.Array) -> jax.Array:
            return jnp.full(x.shape, (x.shape[1] == 1) | (self.weight == 0))

        free = flags(x, self._along_rows(is_alone, x))
        return free, free


def _rises(rows: jax.Array) -> jax.Array:
    """From each entry to the next; zero for the last."""
    return jnp.diff(rows, append=rows[:, -1:])


def total_variation(weight: Scalar, axis: int = 0) -> Prox:
    """Total variation ψ(x) = weight·Σ |xᵢ₊₁ − xᵢ|. Its step makes neighbours exactly equal.

    Args:
        weight: A non-negative number.
        axis: The one axis of each leaf along which neighbours lie. A leaf without it is free.

    Example:
        >>> import jax.numpy as jnp, unigrad as ug
        >>> print(ug.prox.total_variation(1.0).step(jnp.array([0.0, 1.0, 5.0]), jnp.zeros(3), 1.0))
        [1. 1. 4.]
    """
    _checks.one_weight(weight)
    if not isinstance(axis, int):
        raise TypeError(f"`axis` must be one int, got {axis!r}. Neighbours lie along one axis.")
    return TotalVariation(owned("weight", weight), axis)
