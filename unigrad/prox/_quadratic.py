"""Steps in a metric that ψ has no formula for, by accelerated steps in one that it has."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Scalar, Tree


def minimise_quadratic(
    step: Callable[[Tree, Tree], Tree],
    slope: Callable[[Tree], Tree],
    start: Tree,
    weights: Tree,
    *,
    accuracy: float,
    limit: int,
    offset: Scalar = 0,
) -> tuple[Tree, jax.Array]:
    """Minimises a quadratic plus ψ by FISTA with restarts. It touches no data.

    Args:
        step: `step(y, g)` is ψ's step in a diagonal metric that dominates the quadratic.
        slope: The gradient of the quadratic.
        start: The first point.
        weights: That diagonal metric, up to a factor.
        accuracy: Stop when a step is this small a fraction of the way from `start`, allowing
            for the number of iterations, which measures the conditioning.
        limit: The most iterations.
        offset: The squared norm of what `step` adds to y while it works, which its rounding has.

    Returns:
        The last point, and whether `limit` cut the search short.
    """

    def inner(a: Tree, b: Tree) -> jax.Array:
        return _tree.dot(optax.tree.mul(weights, a), b)

    def iterate(carry: Carry) -> Carry:
        y, ahead, age, _, iteration = carry
        new = step(ahead, slope(ahead))
        move, correction = optax.tree.sub(new, y), optax.tree.sub(new, ahead)
        age = jnp.where(inner(correction, move) < 0, 0, age + 1)
        way = optax.tree.sub(new, start)
        iteration += 1
        busy = inner(correction, correction) * iteration**4 > accuracy**2 * inner(way, way)
        busy &= inner(correction, correction) > eps**2 * (inner(new, new) + offset)
        return new, _tree.add_scaled(new, age / (age + 3), move), age, busy, iteration

    zero = _tree.scalar(0, start)
    eps = jnp.finfo(zero.dtype).eps
    last = while_loop(
        lambda c: c[3] & (c[4] < limit), iterate, (start, start, zero, jnp.array(True), zero)
    )
    return last[0], last[3]
