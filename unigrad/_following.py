"""Following what the training loop does to `params` between two updates.

A method asks for a step, but the loop may clip it, a later link of a chain may scale or freeze it,
and loaded weights may replace it. A copy of the requested point would show that, but would cost as
much again as a step of SGD. So a state keeps one number, the distance from the requested point to
the method's own solution, and the next update measures that distance again from `params`.

* If it is the same, the step was taken, and the method is exactly that of its paper.
* If it differs, the step was *overridden*. From then on the method averages the points that it is
  given, and not those that it asks for, and measures its distance estimate on them too.
* If it is much greater, weights were loaded. The method restarts from them: its mean and its anchor
  begin there. It keeps its step size where it can, so that a needless restart does little harm.

`uni_adam` and `uni_soap` can compute the requested point from their state, and follow each entry by
themselves; see methods/_network_following.py.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._derivatives import moving_like
from unigrad._jax.control import any_lane, select, when
from unigrad._jax.loops import while_loop
from unigrad._tree import Tree

T = TypeVar("T")
Overridden = jax.Array | None  # None is known to be False while tracing.

# The number that a state keeps is a float32, and is called the mark. It is that distance. Once a
# step has been overridden, it is minus a bound on that distance. It may also be one of these two.
FRESH = jnp.inf  # There has been no update yet.
UNKNOWN = 0.0  # The state is from a release that kept no mark.

# A restart needs a distance of so many times the mark. Projecting a step onto a set that holds the
# solution cannot add to it, so the first change needs little more. Later ones may be added noise.
FIRST_RESTART_FACTOR, RESTART_FACTOR = 1.25, 4
_SUM_ERROR = 1e-5  # Two programs may add up the same squares in different orders.
_ROUNDING_ULPS = 4  # They may also round each entry of a step differently.
# Reading a large leaf twice more would slow a step by a third. A run fills a cache line, and with
# a prime spacing the runs seldom line up with a matrix's columns.
_LARGE_LEAF, _RUN, _SPACING = 2**17, 16, 17


class Verdict(NamedTuple):
    """What `params` have shown.

    Attributes:
        distance: From `params` to the solution.
        is_overridden: Whether this step or an earlier one was not taken as it was asked for.
        must_restart: Whether `params` are too far away to be the end of a step.
    """

    distance: jax.Array
    is_overridden: jax.Array
    must_restart: jax.Array


class Marks(NamedTuple):
    """Reads and makes the marks of one method.

    Attributes:
        is_sampled: Whether a large leaf is measured on a sample of its entries, on a CPU. That can
            miss a change to a few hundred entries, so it suits only a method that steps from
            `params` anyway.
    """

    is_sampled: bool = False

    def verdict(self, mark: jax.Array, params: Tree, solution: Tree) -> Verdict:
        distance, is_fresh = self._distance(params, solution), mark == FRESH
        expected = jnp.where(is_fresh, 0, jnp.abs(mark))
        excess = jnp.abs(distance - expected) - _SUM_ERROR * expected
        differs = (mark != UNKNOWN) & (excess > 0)

        def rounding() -> jax.Array:
            eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(params))
            size = self._distance(params, optax.tree.zeros_like(params))
            return jnp.where(is_fresh, 0, _ROUNDING_ULPS * eps * size)

        floor = when(differs, rounding, jnp.zeros_like(distance))
        differs &= excess > floor
        factor = jnp.where(mark < 0, RESTART_FACTOR, FIRST_RESTART_FACTOR)
        must_restart = differs & (distance > factor * expected + floor)
        return Verdict(distance, (mark < 0) | (differs & ~is_fresh), must_restart)

    def next_floor(self, seen: Verdict, params: Tree, solution: Tree) -> jax.Array:
        """A floor for the next mark. An overridden step may end anywhere back to its start."""

        def farthest() -> jax.Array:
            return jnp.maximum(seen.distance, self._distance(params, solution))

        return when(seen.is_overridden, farthest, jnp.zeros_like(seen.distance))

    def next_mark(
        self, seen: Verdict, least: jax.Array, requested: Tree, solution: Tree
    ) -> jax.Array:
        distance = jnp.maximum(self._distance(requested, solution), least)
        distance = jnp.maximum(distance, jnp.finfo(jnp.float32).tiny)  # Zero would be UNKNOWN.
        signed = jnp.where(seen.is_overridden, -distance, distance)
        return jnp.where(jnp.isfinite(distance), signed, UNKNOWN)

    def _distance(self, x: Tree, y: Tree) -> jax.Array:
        points = jax.lax.stop_gradient((x, y))
        if self.is_sampled and jax.default_backend() == "cpu":
            points = jax.tree.map(_sample, points)
        return jnp.sqrt(_tree.sum_of_squares(optax.tree.sub(*points))).astype(jnp.float32)


def _sample(leaf: jax.Array) -> jax.Array:
    """Evenly spaced runs of entries, scaled to have about the norm of the whole."""
    if leaf.size <= _LARGE_LEAF:
        return leaf
    periods = leaf.ravel()[: leaf.size - leaf.size % (_RUN * _SPACING)].reshape(-1, _RUN * _SPACING)
    return _SPACING**0.5 * periods[:, :_RUN]


def if_overridden(overridden: Overridden, chosen: T, otherwise: T) -> T:
    return otherwise if overridden is None else select(overridden, chosen, otherwise)


def update_if(flag: jax.Array, change: Callable[[T, Tree], T], state: T, inputs: Tree) -> T:
    """`change(state, inputs)` if `flag`, and otherwise `state`, without touching its arrays.

    A select would rewrite them at every step, and a branch would copy them. A loop of no trips does
    neither. It has no reverse mode, so the derivative is taken from a select.
    """

    def changed(state: T, inputs: Tree) -> T:
        return select(flag, change(state, inputs), state)

    still, given = jax.lax.stop_gradient((state, inputs))
    _, result = while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), jax.lax.stop_gradient(changed(carry[1], given))),
        (any_lane(flag), still),
    )
    return moving_like(result, changed(state, inputs))
