"""How `uni_adam` and `uni_soap` follow what the training loop does to `params`.

They asked for the point y = x + λ·(z − x), so the change is δ = `params` − y. A small δ, as from a
clip or a later link of a chain, undoes part of z's last step. After a jump, as from loading
weights, x and z start again from the new value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._following import update_if
from unigrad._jax.control import select
from unigrad._tree import Tree

# δ is a jump if z would have to move by so many step sizes to explain it: in an entry, or in a
# leaf's root mean square. An update seldom moves y by more than two of z's steps would.
ENTRY_JUMP, LEAF_JUMP = 8, 4
# A δ whose root mean square is under so many step sizes is taken for rounding.
UNNOTICED = 1e-4


class Points(NamedTuple):
    """The part of the state that follows `params`."""

    x: Tree
    z: Tree
    anchor: Tree
    distances: jax.Array


class LastStep(NamedTuple):
    """The numbers of the last update.

    Attributes:
        count: Zero if there was none.
        rates: Each leaf's step size.
        weight: The weight of the new z in x.
        interpolation: λ.
    """

    count: jax.Array  # type: ignore[assignment]
    rates: jax.Array
    weight: jax.Array
    interpolation: jax.Array


def followed(
    points: Points, params: Tree, last: LastStep, start_at: Callable[[Tree], Points]
) -> tuple[Points, Tree]:
    """The points whose y is `params`, and for each leaf whether the loop has clipped it.

    Before the first update the points are `start_at(params)`.
    """

    def follow(old: tuple[Points, Tree], params: Tree) -> tuple[Points, Tree]:
        points, _ = old
        given, rates = _tree.widen(params), _tree.by_leaf(last.rates, points.x)
        change = functools.partial(_change, interpolation=last.interpolation)
        deltas = jax.tree.map(change, params, points.x, points.z, rates)
        # Had z's last step been longer by u, x would have moved by weight·u, and y by `gain`·u.
        gain = last.interpolation + (1 - last.interpolation) * last.weight
        undone = _tree.scaled(1 / gain, deltas)
        x, z = _tree.add_scaled(points.x, last.weight, undone), optax.tree.add(points.z, undone)
        sizes = _tree.by_leaf(jnp.sqrt(_tree.leaf_means(jax.tree.map(jnp.square, undone))), x)
        of_leaf = jax.tree.map(lambda size, rate: size > LEAF_JUMP * rate, sizes, rates)
        jumps = jax.tree.map(
            lambda whole, u, rate: whole | (abs(u) > ENTRY_JUMP * rate), of_leaf, undone, rates
        )
        x, z, anchor = (jax.tree.map(jnp.where, jumps, given, p) for p in (x, z, points.anchor))
        # A leaf keeps the distance that it has covered. An entry may only have been clipped hard,
        # and if that moved its anchor each time, r would grow without end.
        anchor = jax.tree.map(jnp.where, of_leaf, optax.tree.add(points.anchor, deltas), anchor)
        new = select(last.count == 0, start_at(given), Points(x, z, anchor, points.distances))
        return new, jax.tree.map(_is_clipped, given, deltas)

    has_changed = _has_changed(*jax.lax.stop_gradient((params, points, last)))
    unclipped = jax.tree.map(lambda _: jnp.array(False), points.x)
    return update_if(has_changed, follow, (points, unclipped), params)


def _is_clipped(given: jax.Array, delta: jax.Array) -> jax.Array:
    """Whether every changed entry is on a bound or at zero, unlike those of a scaled step."""
    lowest, highest = jnp.min(given, initial=jnp.inf), jnp.max(given, initial=-jnp.inf)
    is_held = (given == lowest) | (given == highest) | (given == 0)
    return jnp.any(delta != 0) & jnp.all(is_held | (delta == 0))


def _has_changed(params: Tree, points: Points, last: LastStep) -> jax.Array:
    """One quick sum, which spares a run with no change the entry-by-entry work."""

    def in_steps(given: Tree, x: Tree, z: Tree, per_step: Tree, z_per_step: Tree) -> jax.Array:
        if _tree.is_narrow(given):  # Here rounding alone would pass for a change.
            return _change(given, x, z, 1 / per_step, last.interpolation) * per_step
        return (given - x) * per_step - (z - x) * z_per_step

    units = (_tree.by_leaf(top / last.rates, points.x) for top in (1, last.interpolation))
    changes = jax.tree.map(in_steps, params, points.x, points.z, *units)
    return _tree.sum_of_squares(changes) > UNNOTICED**2 * optax.tree.size(changes)


def _change(
    given: jax.Array, x: jax.Array, z: jax.Array, rate: jax.Array, interpolation: jax.Array
) -> jax.Array:
    """δ; or zero, where rounding can explain it."""
    eps, given = jnp.finfo(jnp.result_type(given)).eps, _tree.widen(given)
    delta, size = given - _tree.mix(x, z, interpolation), jnp.abs(x) + jnp.abs(z)
    # The update and its sum with the parameters are both rounded to the parameters' dtype.
    rounding = float(eps) * (jnp.abs(given) + ENTRY_JUMP * rate) / 2
    return jnp.where(jnp.abs(delta) > rounding + 2 * jnp.finfo(x.dtype).eps * size, delta, 0)
