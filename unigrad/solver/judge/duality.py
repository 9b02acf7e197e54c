"""A true bound on F − F* for a linear model, from a line under each row's loss.

The lines add up to a plane under f. With ψ, it has a floor only if ψ can hold its slope in every
direction. So it is mixed with a level plane, until ψ can. A slope is known only up to the rounding
of its sum, and that much is forgiven.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad._jax.kernels import product
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, Tree, nonzero
from unigrad.oracles._linear_rows import LinearRows
from unigrad.prox.protocol import Psi
from unigrad.solver.newton.columns import Columns, row_mean
from unigrad.solver.newton.kinks import Kinks
from unigrad.solver.newton.linear_systems import conjugate_gradients
from unigrad.solver.newton.losses import Smooth
from unigrad.solver.newton.penalty import packed_penalty

PASSES = 4  # that a smooth loss's bound usually takes
_ROUNDINGS = 8  # of a slope's terms
_LENGTHENING = 16
_MOST_STEPS = 6  # of Newton's method on the intercept


class Plane(NamedTuple):
    """Lines with these `slopes`, which lie `slack` below f; and a level plane, `depth` below it.

    `grain` is the typical rounding of a slope.
    """

    slopes: jax.Array
    slack: jax.Array
    depth: jax.Array
    grain: jax.Array


def gap(model: LinearRows, psi: Psi, x: Tree, plane: Plane, squares: jax.Array) -> jax.Array:
    """`squares` are the mean squares of the columns."""
    packed, penalty = model.pack(x)[0], packed_penalty(model, psi, x)
    noise = jnp.sqrt(squares[:, None]) * plane.grain
    g = penalty.forgiven(packed, Columns(model, x).pull(plane.slopes), noise)
    share = penalty.share_held(g)
    slack = share * plane.slack + jnp.where(share < 1, (1 - share) * plane.depth, 0)
    bound = slack + penalty.gap(packed, share * g)
    return jnp.where(jnp.isnan(bound), jnp.inf, jnp.maximum(bound, 0))


def under_kinks(
    model: LinearRows,
    kinks: Kinks,
    predictions: jax.Array,
    losses: jax.Array,
    multipliers: jax.Array,
    has_intercept: jax.Array,
) -> Plane:
    """Rows at a kink can tilt their lines at no cost, so they level the plane in the intercept."""
    z, losses = predictions, losses[:, None]
    room = multipliers * (kinks.jumps - multipliers)
    tilt = row_mean(model, kinks.slopes(multipliers)) / nonzero(row_mean(model, room))
    multipliers = jnp.clip(multipliers - has_intercept * tilt * room, 0, kinks.jumps)

    # The kinks were found from the loss's values. Whatever they fail to explain counts too.
    noise = jnp.abs(losses) + jnp.abs(z) * (
        jnp.abs(kinks.slope) + kinks.jumps.sum(1, keepdims=True)
    )
    miss = jnp.abs(losses - kinks.losses(z)) - _ROUNDINGS * jnp.finfo(z.dtype).eps * noise
    miss = jnp.maximum(miss, 0)
    has_no_floor = jnp.abs(kinks.slopes(kinks.level())) > _rounding(kinks.slope)
    slack = row_mean(model, kinks.slack(z, multipliers) + miss)
    depth = row_mean(model, jnp.where(has_no_floor, jnp.inf, kinks.excess(z) + miss))
    slopes = kinks.slopes(multipliers)
    return Plane(slopes, slack, depth, _grain(model, slopes))


def _rounding(terms: jax.Array) -> jax.Array:
    return _ROUNDINGS * jnp.finfo(terms.dtype).eps * jnp.abs(terms)


def _grain(model: LinearRows, terms: jax.Array) -> jax.Array:
    return _rounding(jnp.sqrt(row_mean(model, terms**2) / terms.shape[1]))


def under_curves(
    model: LinearRows, x: Tree, has_intercept: jax.Array, passes: jax.Array
) -> tuple[Plane, jax.Array]:
    """The tangents once the intercept is at its best; and the passes spent, at most `passes`."""
    z = model.predictions(x)
    losses, zeros = Smooth(model, z), jnp.zeros((len(z), z.size // len(z)), model.pack(x)[0].dtype)
    has_outputs = zeros.shape[1] > 1
    here = losses.at(zeros)
    grain = _grain(
        model, jnp.abs(here.slopes) + here.bends[:, None] * jnp.abs(z.reshape(zeros.shape))
    )

    def mean(rows: jax.Array) -> jax.Array:
        return model.total(
            product(jnp.broadcast_to(model.factors, len(rows)).astype(rows.dtype)[None], rows)
        )

    def is_level(tilt: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(tilt)) <= grain / 4

    def newton_step(carry: Carry) -> Carry:
        shift, local, spent, count = carry
        tilt = mean(local.slopes)
        if has_outputs:
            hessian = losses.hessian(zeros + shift)
            step, products, _ = conjugate_gradients(
                lambda v: mean(hessian(zeros + v)), -tilt, lambda r: r, is_level, passes - spent - 2
            )
        else:
            step, products = -tilt / nonzero(mean(local.bends)), 0 * spent
        following = losses.at(zeros + shift + step)
        gains = jnp.sum(mean(following.slopes) ** 2) < jnp.sum(tilt**2) / 4
        shift, local = jax.tree.map(
            lambda new, old: jnp.where(gains, new, old), (shift + step, following), (shift, local)
        )
        return shift, local, spent + products + 1, jnp.where(gains, count + 1, _MOST_STEPS)

    def goes_on(carry: Carry) -> jax.Array:
        _, local, spent, count = carry
        has_room = (spent + 1 + 2 * has_outputs <= passes) & (count < _MOST_STEPS)
        return has_intercept & has_room & ~is_level(mean(local.slopes))

    start: Carry = zeros[:1], here, jnp.ones_like(passes), 0
    shift, local, spent, _ = while_loop(goes_on, newton_step, start)
    slack = row_mean(model, here.losses - local.losses + jnp.sum(local.slopes * shift, axis=1))
    depth = _depth(model, losses, here.losses, here.slopes, here.bends)
    return Plane(local.slopes, jnp.maximum(slack, 0), depth, grain), spent + has_outputs


def _depth(
    model: LinearRows, losses: Smooth, heights: jax.Array, slopes: jax.Array, bends: jax.Array
) -> jax.Array:
    """A bound on how far the rows' losses can fall, from their values down their slopes.

    A loss that has risen again stays above its tangent up to there. Others are followed to the end.
    """
    squares, eps = jnp.sum(slopes**2, axis=1), jnp.finfo(slopes.dtype).eps
    peak = jnp.max(jnp.abs(slopes), axis=1)
    down, far = -slopes / nonzero(peak)[:, None], jnp.finfo(slopes.dtype).max ** 0.4
    steepness = squares / nonzero(peak)
    end = losses.values(far * down)
    is_level = (end <= heights) & (end >= losses.values(far / 2 * down)) | (peak == 0)

    def lengthen(carry: Carry) -> Carry:
        length, has_risen = carry
        length = jnp.where(has_risen, length, _LENGTHENING * length)
        return length, has_risen | ~(losses.values(length[:, None] * down) < heights)

    def goes_on(carry: Carry) -> jax.Array:
        return row_mean(model, (~carry[1] & (carry[0] < far)).astype(slopes.dtype)) > 0

    # A quadratic has risen by four times its Newton step; the least length is beyond rounding.
    length = jnp.where(bends > 0, 4 * peak / bends, jnp.abs(heights) / nonzero(steepness))
    typical = row_mean(model, jnp.abs(heights)) / nonzero(row_mean(model, steepness))
    length = jnp.clip(length, eps**0.25 * typical, typical / eps**0.25) / _LENGTHENING
    length, has_risen = while_loop(goes_on, lengthen, (nonzero(length), is_level))
    depths = jnp.where(has_risen, length * steepness, jnp.inf)
    depths = jnp.where(is_level, jnp.where(peak == 0, 0, heights - end), depths)
    if slopes.shape[1] > 1:  # the line holds the least loss only if no slope leads off it
        there = losses.slopes(jnp.where(is_level, far, length)[:, None] * down)
        across = there - down * (jnp.sum(there * down, 1) / nonzero(jnp.sum(down**2, 1)))[:, None]
        size = jnp.max(jnp.abs(there), axis=1) + jnp.sqrt(row_mean(model, squares))
        depths = jnp.where(jnp.max(jnp.abs(across), axis=1) <= eps**0.5 * size, depths, jnp.inf)
    return row_mean(model, depths)
