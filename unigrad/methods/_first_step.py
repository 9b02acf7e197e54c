"""A distance estimate from the first step of a method that sees values.

The estimate starts tiny, and the steps can only double it. But values show when f is still
straight, so the first step can be taken again, far longer, until f shows curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._tree import Scalar, Tree, nonzero
from unigrad.methods._universal import Stepper, Walk, first_distance
from unigrad.prox._geometry import Geometry

# A step that ends beyond a kink is taken back, and doubling must make up at most this factor.
_MOST_GROWTH = 100
# f counts as straight if its curvature has cost less than this share of the predicted decrease.
_STRAIGHT = 1 / 8


class Trial(NamedTuple):
    """What the first step has shown.

    Attributes:
        is_short: Whether it is to be tried again, longer.
        is_void: Whether that holds, or F rose. The method then goes on from the `start`.
        walk: With the new estimate.
    """

    is_short: jax.Array
    is_void: jax.Array
    start: Tree
    walk: Walk


def judged(
    stepper: Stepper, walk: Walk, x: Tree, value: Scalar, bregman: Scalar, is_first: jax.Array
) -> Trial:
    """Of the step that led to `x`, where f is `value`. Nothing changes unless it `is_first`."""
    start, r = optax.tree.sub(x, walk.move), walk.stepsize.diameter
    if stepper.diameter is not None:
        return Trial(jnp.array(False), jnp.array(False), start, walk)
    assert isinstance(stepper.geometry, Geometry)
    least = first_distance(stepper.geometry, walk.anchor)
    predicted = stepper.geometry.prox.decrease(start, walk.gradient, x)
    curvature = jnp.maximum(bregman - _tree.rounding(jnp.asarray(value)), 0) / nonzero(predicted)

    # A constraint may have stopped it. A penalty also shortens it, but only the very first time.
    is_free = (walk.length > r / 2) | ((r < 2 * least) & (walk.length > 0))
    is_short = is_first & is_free & (curvature < _STRAIGHT)
    has_risen = is_first & (curvature > 1)
    longer = r / jnp.maximum(2 * curvature, 1 / _MOST_GROWTH)  # the lowest point of a parabola
    safe = jnp.maximum(r / _MOST_GROWTH, least)
    distance = jnp.where(is_short, longer, jnp.where(has_risen, safe, jnp.fmax(walk.length, safe)))
    is_void = is_short | has_risen
    stepsize = walk.stepsize._replace(
        diameter=jnp.where(is_first, distance, r).astype(r.dtype),
        coefficient=jnp.where(is_void, 0, walk.stepsize.coefficient),
    )
    return Trial(is_short, is_void, start, walk._replace(stepsize=stepsize))
