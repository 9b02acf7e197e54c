"""A step in any metric, by ADMM, for a ψ that has only its Euclidean step.

See Boyd, Parikh, Chu, Peleato and Eckstein, Distributed optimization and statistical learning via
the alternating direction method of multipliers, 2011, section 3.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import select
from unigrad._jax.loops import while_loop
from unigrad._tree import Scalar, nonzero

Linear = Callable[[jax.Array], jax.Array]

RUN_LENGTH = 4  # So many iterations share one ρ.
PATIENCE = 25  # After so many runs with no better point, only rounding is left.


class Quadratic(NamedTuple):
    """A matrix B, with eigenvalues from about `least` to about `most`.

    Attributes:
        times: The product with B.
        solve: That with its inverse.
        resolvent: From ρ to the product with the inverse of B + ρ.
    """

    times: Linear
    solve: Linear
    resolvent: Callable[[jax.Array], Linear]
    least: jax.Array
    most: jax.Array

    @classmethod
    def diagonal(cls, h: jax.Array) -> "Quadratic":
        least = jnp.min(jnp.where(h > 0, h, jnp.inf))
        return cls(
            lambda v: h * v,
            lambda r: r / jnp.maximum(h, least),
            lambda rho: lambda r: r / (h + rho),
            least,
            jnp.max(h),
        )


class _Best(NamedTuple):
    """The point with the least bound on its `error`."""

    y: jax.Array
    error: jax.Array
    is_accurate: jax.Array


class _Iterate(NamedTuple):
    """`u` is a subgradient of ψ at `y`, and `ratio` is that of their last moves."""

    y: jax.Array
    u: jax.Array
    ratio: jax.Array
    best: _Best
    iterations: jax.Array | int


class _Run(NamedTuple):
    iterate: _Iterate
    rho: jax.Array
    idle_runs: jax.Array | int
    runs: jax.Array | int


def admm_step(
    shrink: Callable[[jax.Array, jax.Array], jax.Array],
    x: jax.Array,
    g: jax.Array,
    B: Quadratic,
    accuracy: Scalar,
    max_runs: int,
) -> tuple[jax.Array, jax.Array]:
    """Minimises ⟨g, y⟩ + ψ(y) + ‖y − x‖²/2 in the norm of B.

    `shrink(v, t)` is the proximal step of t·ψ. Each one comes with a subgradient u of ψ, which
    bounds the distance to the exact answer. The penalty ρ follows the ratio of the moves of u and
    y. A fixed one would take iterations in proportion to the spread of the scales.

    Returns:
        The best y and that bound, once it is `accuracy` of the step or after `max_runs`.
    """

    def run(before: _Run) -> _Run:
        rho, resolvent = before.rho, B.resolvent(before.rho)

        def iterate(last: _Iterate) -> _Iterate:
            ahead = resolvent(rho * (last.y - x) - (g + last.u))
            y = shrink(x + (ahead + last.u / rho), 1 / rho)
            step = y - x
            change, product = rho * (ahead - step), B.times(step)
            residual = g + (last.u + change) + product
            error = jnp.sqrt(jnp.abs(jnp.sum(residual * B.solve(residual))))
            found = _Best(y, error, error <= accuracy * jnp.sqrt(jnp.abs(jnp.sum(step * product))))
            best = select(~(error >= last.best.error), found, last.best)
            ratio = _tree.norm(change) / _tree.norm(y - last.y)
            return _Iterate(y, last.u + change, ratio, best, last.iterations + 1)

        last = while_loop(
            lambda last: ~last.best.is_accurate & (last.iterations < RUN_LENGTH),
            iterate,
            before.iterate._replace(ratio=rho, iterations=0),
        )
        rho = jnp.sqrt(rho) * jnp.sqrt(jnp.where(jnp.isnan(last.ratio), rho, last.ratio))
        idle_runs = jnp.where(last.best.error < before.iterate.best.error, 0, before.idle_runs + 1)
        return _Run(last, jnp.clip(rho, B.least, B.most), idle_runs, before.runs + 1)

    def goes_on(last: _Run) -> jax.Array:
        best, has_time = last.iterate.best, (last.idle_runs < PATIENCE) & (last.runs < max_runs)
        return ~best.is_accurate & ~jnp.isnan(best.error) & has_time

    rho = nonzero(jnp.sqrt(B.least) * jnp.sqrt(B.most)).astype(x.dtype)
    nothing = _Best(x, jnp.full((), jnp.inf, x.dtype), jnp.array(False))
    best = while_loop(goes_on, run, _Run(_Iterate(x, -g, rho, nothing, 0), rho, 0, 0)).iterate.best
    return best.y, best.error
