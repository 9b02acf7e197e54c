"""Directions that are too flat for the metric to measure, where F may still have far to fall.

Two columns that are nearly the same make one, as does a column of time stamps beside a bias that
is not centred. Two that are exactly the same make one too, but there the slope is only rounding.
"""

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import quick_sum
from unigrad.solver.judge.scale import Bar
from unigrad.solver.judge.survey import Survey, finest_spread
from unigrad.solver.metric.landscape import Landscape, Residual
from unigrad.solver.metric.matrix import Metric

# The directions, counted in part, whose curvature in the metric is padding. Less is no blind spot.
_PADDED = 0.25
_MOST_REMOTE = 0.25  # of what one column alone could be: the errors of several add up
_REMOTE_FOR_ITERATIONS = 30  # from here on, a search by iterations may end before it sees the slope


def is_clear(landscape: Landscape, survey: Survey, residual: Residual, bar: Bar) -> jax.Array:
    """Whether no blind spot can hold a fall that is worth having."""
    metric, hidden = landscape.metric, jnp.zeros_like(bar.goal)
    if metric.padding is not None:
        padding = metric.padding[:, None] + residual.stiffness
        hidden = behind_padding(landscape, padding * residual.step) * _is_padded(metric, padding)
    # Beside an intercept, a remote column leaves a curvature of one over its remoteness squared.
    behind_remoteness = (residual.slope * survey.features) ** 2 / 2
    hidden = jnp.where(
        _steps_are_rough(landscape, survey), jnp.maximum(hidden, behind_remoteness), hidden
    )
    return (hidden <= bar.bearable) & ~is_hopeless(landscape, survey)


def is_hopeless(landscape: Landscape, survey: Survey) -> jax.Array:
    """Whether there is a blind spot, and a column so remote that its slope is lost in rounding."""
    metric, is_blind = landscape.metric, _steps_are_rough(landscape, survey)
    if metric.padding is not None:
        is_blind |= _is_padded(metric, metric.padding[:, None])
    return is_blind & (survey.features * finest_spread(metric.scale.dtype) > _MOST_REMOTE)


def _is_padded(metric: Metric, padding: jax.Array) -> jax.Array:
    assert metric.inverse is not None
    return quick_sum(jnp.max(padding, axis=1) * jnp.diagonal(metric.inverse)) > _PADDED


def _steps_are_rough(landscape: Landscape, survey: Survey) -> jax.Array:
    """Whether a remote column escapes them: in a diagonal, or where they take iterations."""
    if (inverse := landscape.metric.inverse) is None:
        return survey.features > 1
    if landscape.is_smooth:
        return jnp.array(False)
    remoteness = jnp.minimum(survey.features, jnp.sqrt(jnp.max(jnp.diagonal(inverse))))
    return remoteness > _REMOTE_FOR_ITERATIONS


def behind_padding(landscape: Landscape, slope: jax.Array) -> jax.Array:
    """How far F falls if the `slope` that the padding holds meets the least curvature in reach."""
    metric = landscape.metric
    noise = 2 * jnp.finfo(slope.dtype).eps * jnp.sqrt(metric.scatter)
    slope = jnp.maximum(jnp.abs(slope) - noise, 0)
    least = jnp.full_like(slope, finest_spread(slope.dtype) ** 2)
    if landscape.ridge is not None:
        ridge = jax.tree.map(jnp.full_like, metric.origin, landscape.ridge)
        least = least + landscape.source.pack(ridge)[0] / metric.scale[:, None] ** 2
    return quick_sum(slope * (slope / least)) / 2
