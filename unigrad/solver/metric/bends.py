"""How sharply each row of a linear model bends its loss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import when
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Tree, nonzero
from unigrad.oracles._linear_rows import Batch, LinearRows
from unigrad.solver.metric.gauge import KINK_SHARE, second_derivative
from unigrad.solver.sources.protocol import Point

_STRAIGHT_SHARE = 0.2  # of the leverage, from which rows with no curvature are a sign of kinks
_CAUTIOUS_CHECKS = 8  # most solves are over by then
_FITTED = 0.01  # a row's squared slope, over the mean of them
# The spans over which kinks are looked for: from some typical distances to a kink, down by steps
# to a share of the last move, but within limits.
_WIDEST, _NARROWING, _SHARE_OF_A_MOVE = 6, 3, 0.5
_FINEST, _FINEST_AT_MOST, _FINEST_AT_FIRST = 1e-6, 1 / 4, 1 / 16


class Bends(NamedTuple):
    """Each row's curvature, and the `scatter` of `Metric`."""

    rows: jax.Array
    scatter: jax.Array


def bends_at(
    model: LinearRows, point: Point, earlier: Tree, leverage: jax.Array, checks: jax.Array
) -> Bends:
    """Second derivatives, along a row's slope if it has several. `earlier` is the last point."""
    x, dtype = point.params, point.value.dtype

    def visit(batch: Batch, slopes: jax.Array) -> tuple[Tree, Tree]:
        predictions, along = model.predict(x, batch[0]), _along(slopes)
        (losses, _), bends = second_derivative(
            lambda z: model.losses_and_derivatives(z, batch[1]),
            predictions,
            along.astype(predictions.dtype),
            has_value=True,
        )
        return (), (_by_row(bends * along) / _by_row(along**2), losses, _by_row(slopes**2))

    def mean(rows: jax.Array) -> jax.Array:
        return _mean(model, rows).astype(dtype)

    bends, losses, squares = model.fold(x, visit, point.derivatives)[1]
    bends = jnp.where(jnp.isfinite(bends) & (bends > 0), bends, 0)
    loss, square = mean(jnp.abs(losses)), mean(squares)
    typical = square / (2 * nonzero(loss))
    # Kinks look ever sharper as the solve closes in, which is no sign that the fit is closer.
    scatter = square / nonzero(jnp.maximum(mean(bends), typical))

    has_kinks = mean(leverage * (bends == 0)) > _STRAIGHT_SHARE * mean(leverage)
    widest = _WIDEST * jnp.sqrt(2 * loss / nonzero(typical))
    bends = when(has_kinks, lambda: with_kinks(model, point, earlier, losses, bends, widest), bends)
    unfitted = caution(checks).astype(dtype) + squares / nonzero(_FITTED * square)
    return Bends((bends + KINK_SHARE * typical * jnp.minimum(unfitted, 1)).astype(dtype), scatter)


def caution(checks: jax.Array) -> jax.Array:
    """The share of the least curvature that a fitted row keeps.

    It may soon bend again. But the longer it has not, the more that caution costs.
    """
    return 0.5 ** jnp.maximum(checks - _CAUTIOUS_CHECKS, 0).astype(jnp.float32)


def with_kinks(
    model: LinearRows,
    point: Point,
    earlier: Tree,
    losses: jax.Array,
    bends: jax.Array,
    widest: jax.Array,
) -> jax.Array:
    """Gives each straight row the curvature of the kink nearest to it.

    That is its greatest second difference, over spans from the `widest` down to the last move's.
    It takes values of the loss, and no gradients.
    """
    predictions, straight = model.predictions(point.params), bends == 0
    along, eps = _along(point.derivatives).astype(predictions.dtype), jnp.finfo(widest.dtype).eps
    width, outputs = model.pack(point.params)[0].shape
    move = _by_row(jnp.abs(predictions - model.predictions(earlier))) / outputs
    finest = _SHARE_OF_A_MOVE * _mean(model, move).astype(widest.dtype)
    finest = jnp.where(
        finest > 0,
        jnp.clip(finest, _FINEST * widest, _FINEST_AT_MOST * widest),
        _FINEST_AT_FIRST * widest,
    )
    terms = jnp.abs(losses) + _by_row(jnp.abs(point.derivatives * predictions))

    def narrow(carry: Carry) -> Carry:
        bends, span, _ = carry
        ends = jax.vmap(lambda t: model.losses(predictions + t * along, model.targets))
        below, above = ends(jnp.stack([-span, span]).astype(along.dtype))
        rise = (below - losses) + (above - losses)
        noise = 4 * eps * (terms + jnp.abs(below) + jnp.abs(above))
        secants = jnp.where(rise > noise, rise / span / span / _by_row(along**2), 0)
        secants = secants.astype(bends.dtype)  # Targets in float64 make the losses float64.
        bends = jnp.maximum(bends, jnp.where(straight & jnp.isfinite(secants), secants, 0))
        return bends, span / _NARROWING, _mean(model, secants > 0) * model.size > width

    return while_loop(
        lambda c: c[2] & (c[1] >= finest) & (c[1] > 0), narrow, (bends, widest, True)
    )[0]


def _mean(model: LinearRows, rows: jax.Array) -> jax.Array:
    return model.total(_tree.dot(model.factors, jnp.where(model.factors > 0, rows, 0)))


def _along(slopes: jax.Array) -> jax.Array:
    """Each row's slope, scaled so that its largest entry is 1."""
    peak = jnp.max(jnp.abs(slopes), tuple(range(1, slopes.ndim)), keepdims=True)
    return jnp.where(peak > 0, slopes / nonzero(peak), 1)


def _by_row(entries: jax.Array) -> jax.Array:
    return jnp.sum(entries, tuple(range(1, entries.ndim)))
