"""Steps that make neighbours along an axis equal, for total variation and for monotonicity."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Tree

_ROUNDINGS = 4  # within which a running sum is at its bound, and two neighbours are equal


class Pieces(NamedTuple):
    """Stretches of equal entries in the rows of a matrix, by a label for each entry."""

    labels: jax.Array

    @classmethod
    def ending_at(cls, is_last: jax.Array) -> "Pieces":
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


def taut_string(
    x: jax.Array, g: jax.Array, h: jax.Array, weight: jax.Array, *, may_fall: bool = True
) -> jax.Array:
    """The step along the rows of a matrix, for h > 0.

    y is optimal if the running sums of g + h·(y − x) stay within ±`weight`, and reach that where y
    jumps up or down. Give each piece its best level: where its sum is farthest beyond the bound,
    the solution has a jump. So all pieces are split at once, until none needs it. Unless y
    `may_fall`, the sums have no lower bound.
    """

    def levels(
        signs: jax.Array, y: jax.Array, x: jax.Array, g: jax.Array, h: jax.Array, weight: jax.Array
    ) -> Carry:
        """From a y that is level on the pieces. Returns them, the better y, and what it leaves."""
        pieces, bounds = Pieces.ending_at(signs != 0), weight * signs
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
        bound = weight + _ROUNDINGS * jnp.finfo(x.dtype).eps * terms
        beyond = (jnp.abs(sums) if may_fall else sums) - bound
        beyond = jnp.where((signs == 0) & (places < places[-1]), beyond, 0)
        is_worst = (beyond > 0) & (beyond == pieces.max(beyond))
        is_worst &= places == pieces.max(jnp.where(is_worst, places, 0))
        return jnp.where(is_worst, jnp.sign(sums), signs), y, jnp.any(is_worst)

    def pool(carry: Carry) -> Carry:
        """Rounding can split off an entry whose h is tiny, at a level that is out of order."""
        signs, y, _ = carry
        y = levels(signs, y, *still)[1]
        falls = (signs != 0) & (rises(y) < 0)
        signs = jnp.where(falls, 0, signs)
        return signs, Pieces.ending_at(signs != 0).mean(y), jnp.any(falls)

    zeros = jnp.zeros_like(still[0])
    signs, y, _ = while_loop(lambda c: c[2], split, (zeros, zeros, True))
    if not may_fall:
        signs, y, _ = while_loop(lambda c: c[2], pool, (signs, y, True))
    return levels(signs, y, x, g, h, weight)[1]


def along_rows(axis: int, fn: Callable[..., jax.Array], x: Tree, *others: Tree) -> Tree:
    """`fn` of each leaf as a matrix whose rows lie along the axis, or are single entries."""

    def has_axis(leaf: jax.Array) -> bool:
        return -leaf.ndim <= axis < leaf.ndim

    if (leaves := jax.tree.leaves(x)) and not any(map(has_axis, leaves)):
        raise ValueError(
            f"`axis` {axis} is in no leaf of the parameters. Pass the axis along which "
            "neighbours lie."
        )

    def each(leaf: jax.Array, *others: jax.Array) -> jax.Array:
        arrays = jnp.broadcast_arrays(leaf, *others)
        if not has_axis(leaf):
            return fn(*(a.reshape(-1, 1) for a in arrays)).reshape(leaf.shape)
        arrays = [jnp.moveaxis(a, axis, -1) for a in arrays]
        rows = fn(*(a.reshape(-1, a.shape[-1]) for a in arrays))
        return jnp.moveaxis(rows.reshape(arrays[0].shape), -1, axis)

    return jax.tree.map(each, x, *others)


def rises(rows: jax.Array) -> jax.Array:
    """From each entry to the next; zero for the last."""
    return jnp.diff(rows, append=rows[:, -1:])


def tied_sum(x: jax.Array, step: jax.Array) -> jax.Array:
    """x + step, with the neighbours made equal that only rounding has parted."""
    y, noise = x + step, jnp.finfo(x.dtype).eps * (jnp.abs(x) + jnp.abs(step))
    is_apart = jnp.abs(rises(y)) > _ROUNDINGS * jnp.maximum(noise, jnp.roll(noise, -1, 1))
    return Pieces.ending_at(is_apart).max(y)


def check_axis(axis: object) -> None:
    if not isinstance(axis, int):
        raise TypeError(f"`axis` must be one int, got {axis!r}. Neighbours lie along one axis.")
