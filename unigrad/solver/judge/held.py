"""HELD_BY_DIAMETER: whether a method's ball is what keeps F from falling."""

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._needs import Ball
from unigrad.solver.sources.protocol import Point

_EDGE = 0.45  # of the diameter, from the centre; an average stays a little inside
_BEYOND = 0.01  # of the way from the centre, and of the gap, for a trial outside


def gap_within(ball: Ball, point: Point) -> jax.Array:
    """The most that F can fall from `point` without leaving the ball."""
    x, g = point.params, point.grad
    return ball.geometry.prox.decrease(x, g, ball.geometry.step(x, g, 0))


def is_held(ball: Ball, point: Point) -> jax.Array:
    """Whether `point` is at the edge of the ball, with F falling outwards."""
    geometry, psi, x = ball.geometry, ball.geometry.prox, point.params
    assert geometry.diameter is not None
    beyond = psi.project(_tree.mix(geometry.center, x, 1 + _BEYOND))
    at_edge = geometry.distance(x, geometry.center) >= _EDGE * geometry.diameter
    outwards = psi.decrease(x, point.grad, beyond) > _BEYOND * gap_within(ball, point)
    return ball.keeps_to & jnp.isinf(psi.diameter(x)) & at_edge & outwards
