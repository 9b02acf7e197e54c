"""What one checked point shows, with the one before it: among it, the certificate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._tree import nonzero
from unigrad.solver.metric.landscape import Landscape, Residual
from unigrad.solver.sources.protocol import Point

_LEAST_MOVE = 64  # roundings of the point; a shorter move shows no curvature


class Reading(NamedTuple):
    """Distances are in the metric.

    Attributes:
        value: F at the point.
        finite: Whether that, the point and its gradient are.
        residual: What its gradient promises.
        gap: The certified bound on F − F*; infinite where there is none.
        span: Its distance from the origin.
        drift: That from where the metric was measured.
        length: That from the point before.
        moved: Whether that is more than rounding.
        secant: The curvature between the two, relative to the metric's.
    """

    value: jax.Array
    finite: jax.Array
    residual: Residual
    gap: jax.Array
    span: jax.Array
    drift: jax.Array
    length: jax.Array
    moved: jax.Array
    secant: jax.Array

    @classmethod
    def certified(cls, value: jax.Array, gap: jax.Array, is_at_the_limit: jax.Array) -> "Reading":
        """Of a point where the metric was measured, and of which only the gap speaks.

        It `is_at_the_limit` if rounding explains that gap.
        """
        nil = jnp.zeros_like(value)
        gap = jnp.maximum(gap, jnp.finfo(gap.dtype).tiny * (value != 0))  # zero is not believed
        residual = Residual(jnp.where(is_at_the_limit, 0, jnp.sqrt(2 * gap)), nil, nil, 0)
        return cls(value, jnp.isfinite(value), residual, gap, nil, nil, nil, nil == 0, nil + 1)


def read(landscape: Landscape, previous: Point, point: Point) -> Reading:
    x, value = point.params, landscape.height(point)
    eps = jnp.finfo(value.dtype).eps
    slopes = [landscape.slope(p.params, p.grad) for p in (point, previous)]
    bend = _tree.dot(optax.tree.sub(*slopes), optax.tree.sub(x, previous.params))
    finite = jnp.isfinite(value) & jnp.isfinite(bend)  # a bad entry of x or of ∇f spoils `bend`
    span, drift, length = (
        landscape.distance(x, other)
        for other in (_tree.wide_zeros(x), landscape.metric.origin, previous.params)
    )
    return Reading(
        value=value,
        finite=finite,
        residual=landscape.residual(point),
        gap=jnp.where(finite, certificate(landscape, point), jnp.inf),
        span=span,
        drift=drift,
        length=length,
        moved=finite & (length > _LEAST_MOVE * eps * span),
        secant=jnp.maximum(jnp.abs(bend) / nonzero(length) / nonzero(length), eps**2),
    )


def certificate(landscape: Landscape, point: Point) -> jax.Array:
    """A bound on F − F*: f lies above its tangent, so F falls no farther than that and ψ can."""
    if not landscape.source.exact:
        return jnp.full_like(point.value, jnp.inf)
    return jnp.maximum(landscape.psi.gap(point.params, point.grad), 0)
