"""Steps in any metric, for a ψ that has only its Euclidean step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import select
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Scalar, nonzero

Linear = Callable[[jax.Array], jax.Array]

_RUN = 4  # iterations with one stiffness
_PATIENCE = 25  # runs with no better point, after which it is rounding that is left


class Curvature(NamedTuple):
    """A matrix B, with eigenvalues from about `least` to about `most`.

    Attributes:
        times: The product with B.
        softened: That with its inverse.
        resolver: From ρ to the product with the inverse of B + ρ.
    """

    times: Linear
    softened: Linear
    resolver: Callable[[jax.Array], Linear]
    least: jax.Array
    most: jax.Array

    @classmethod
    def diagonal(cls, h: jax.Array) -> "Curvature":
        least = jnp.min(jnp.where(h > 0, h, jnp.inf))
        return cls(
            lambda v: h * v,
            lambda r: r / jnp.maximum(h, least),
            lambda stiffness: lambda r: r / (h + stiffness),
            least,
            jnp.max(h),
        )


def split_step(
    shrink: Callable[[jax.Array, jax.Array], jax.Array],
    x: jax.Array,
    g: jax.Array,
    curvature: Curvature,
    accuracy: Scalar,
    limit: int,
) -> tuple[jax.Array, jax.Array]:
    """Minimises ⟨g, y⟩ + ψ(y) + ‖y − x‖²/2 in the norm of B, by alternating directions.

    `shrink(v, t)` is the step of t·ψ. Each one comes with a subgradient u of ψ, which bounds the
    distance to the exact answer. The stiffness ρ follows the ratio of the moves of u and y; a fixed
    one would take iterations in proportion to the spread of the scales.

    Returns:
        The best y and that bound, once it is `accuracy` of the step or after `limit` runs.
    """

    def run(carry: Carry) -> Carry:
        y, u, stiffness, best, idle, runs = carry
        resolve = curvature.resolver(stiffness)

        def iterate(carry: Carry) -> Carry:
            y, u, _, best, count = carry
            ahead = resolve(stiffness * (y - x) - (g + u))
            new = shrink(x + (ahead + u / stiffness), 1 / stiffness)
            way = new - x
            change, bent = stiffness * (ahead - way), curvature.times(way)
            excess = g + (u + change) + bent
            miss = jnp.sqrt(jnp.abs(jnp.sum(excess * curvature.softened(excess))))
            found = new, miss, miss <= accuracy * jnp.sqrt(jnp.abs(jnp.sum(way * bent)))
            ratio = _tree.norm(change) / _tree.norm(new - y)
            return new, u + change, ratio, select(~(miss >= best[1]), found, best), count + 1

        start = y, u, stiffness, best, 0
        y, u, ratio, better, _ = while_loop(lambda c: ~c[3][2] & (c[4] < _RUN), iterate, start)
        stiffness = jnp.sqrt(stiffness) * jnp.sqrt(jnp.where(jnp.isnan(ratio), stiffness, ratio))
        stiffness = jnp.clip(stiffness, curvature.least, curvature.most)
        return y, u, stiffness, better, jnp.where(better[1] < best[1], 0, idle + 1), runs + 1

    def goes_on(carry: Carry) -> jax.Array:
        _, _, _, (_, miss, is_close), idle, runs = carry
        return ~is_close & ~jnp.isnan(miss) & (idle < _PATIENCE) & (runs < limit)

    first = nonzero(jnp.sqrt(curvature.least) * jnp.sqrt(curvature.most)).astype(x.dtype)
    nothing = x, jnp.full((), jnp.inf, x.dtype), jnp.array(False)
    return while_loop(goes_on, run, (x, -g, first, nothing, 0, 0))[3][:2]
