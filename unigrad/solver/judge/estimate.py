"""How far F is above F*: by the certificate, or else by the residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._tree import rounding
from unigrad.solver.judge.reading import Reading
from unigrad.solver.judge.scale import Bar
from unigrad.solver.judge.survey import Survey
from unigrad.solver.judge.watch import Watch

_SAFETY = 2  # on the fall that the residual promises
_NOISES = 4  # by which F may be above the least seen, and still be as low


class Estimate(NamedTuple):
    """Of one point's F − F*.

    Attributes:
        error: Relative, so that it compares with `tol`.
        is_small: Whether that is within `tol`, and no lower point has been seen.
        is_certified: Whether the certificate alone shows it.
        has_vanished: Whether F is zero, which is all there is to go by at a flat solution.
    """

    error: jax.Array
    is_small: jax.Array
    is_certified: jax.Array
    has_vanished: jax.Array


def estimate(
    reading: Reading, watch: Watch, survey: Survey, bar: Bar, tol: jax.Array, trusted: jax.Array
) -> Estimate:
    """`trusted` tells whether the metric has been measured in full."""
    value, gap, residual = reading.value, reading.gap, reading.residual.length
    eps = jnp.finfo(value.dtype).eps
    resolved = jnp.maximum(residual, eps * reading.span / 4)  # a shorter step rounds to nothing
    # If F is no flatter than has been seen, it can fall by this much.
    promised = resolved * (resolved / jnp.min(watch.flatness)) / 2
    excess = jnp.fmin(gap, jnp.where(trusted, _SAFETY * promised, jnp.inf))
    allowed = jnp.where(residual <= bar.floor, bar.bearable, bar.goal)

    fall = jnp.where(watch.origin_value == 0, eps * watch.start_value, watch.fall())
    left = jnp.maximum(jnp.abs(value), excess)
    has_vanished = (left <= jnp.minimum(eps**2, tol) * fall) & ~survey.is_faint()
    error = jnp.where((excess == 0) | has_vanished, 0, excess / allowed * tol)
    is_lowest = value - watch.lowest <= allowed + _NOISES * (rounding(value) + bar.blur)
    is_small = reading.finite & (error <= tol) & is_lowest
    return Estimate(error, is_small, (gap <= allowed) & (gap > 0), has_vanished)
