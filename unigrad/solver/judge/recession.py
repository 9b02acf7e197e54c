"""NO_MINIMISER, by finding a line along which F falls for ever.

The solve's own point suggests the line, and the losses' values along it decide. A solve that
merely looks endless is never given this status. No gradient of the loss is taken here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import select, when
from unigrad._jax.loops import fori_loop, while_loop
from unigrad._tree import Carry, Tree, nonzero, rounding
from unigrad.solver.judge.watch import Watch
from unigrad.solver.metric.landscape import Landscape

_PLUNGE = 1e3  # a fall of this many times |F| at the start suggests that there is no floor
_CAREFUL, _LEAP = 2.0**8, 2.0**16  # the walk doubles at first, since a loss may soon overflow
_SHORT, _FAR = 4, 2.0**40  # the end of a rough ray, and the least end of any other
_ROUGHNESS = 1e-10  # of f, by which it may rise on a rough ray
_BISECTIONS = 16
_MINOR = 0.01  # a row's change, over the greatest, that does not count
_CLEAR = 100  # times the noise, for a change to be beyond doubt
# A loss that reaches its floor, as a hinge or a power of one does, gets there soon after it has
# only this share of its fall left. One that only approaches it does not.
_LAST_SHARE_OF_A_ROW, _LAST_SHARE_OF_A_SUM, _SOON = 1e-3, 1e-6, 1.3


class Ray(NamedTuple):
    """A half-line that passes the solve's point at t = 1.

    Attributes:
        losses: Each row's part of f at t; or f alone.
        here: Those at t = 1.
        speed: The greatest change of a number for each unit of t.
        total: Sums over devices, or takes another `reduce`.
        is_rough: Whether the direction has errors beyond rounding. They would rule far out, so it
            is followed a short way only, on which f has to be level.
    """

    losses: Callable[[jax.Array], jax.Array]
    here: jax.Array
    speed: jax.Array
    total: Callable[..., Tree]
    is_rough: jax.Array | bool = False

    def noise(self, size: jax.Array) -> jax.Array:
        """The change that means nothing in a sum of losses of this `size`."""
        return jnp.maximum(4 * rounding(size), self.is_rough * _ROUGHNESS * size)


class Walked(NamedTuple):
    """The losses at the `start`, and at the last `t` before f rose or overflowed; which `rose`."""

    start: jax.Array
    t: jax.Array
    losses: jax.Array
    rose: jax.Array
    never_rises: jax.Array


def walk(ray: Ray) -> Walked:
    """Follows the ray outwards, as far as the dtype goes or until f rises."""
    one = jnp.ones_like(ray.speed)
    end = jnp.maximum(jnp.finfo(one.dtype).max ** 0.5 / nonzero(ray.speed), _FAR)
    end, start = jnp.where(ray.is_rough, _SHORT, end), ray.losses(0 * one)
    start = jnp.where(jnp.isfinite(start), start, ray.here)  # 0 may be outside the loss's domain

    def stride(carry: Carry) -> Carry:
        (_, t, losses, _, _), was_level, _ = carry
        farther = t * jnp.where(t < _CAREFUL, 2, _LEAP)
        following = ray.losses(farther)
        parts = following - losses, start - following, jnp.abs(losses)
        change, fall, size = ray.total(jnp.stack(parts).sum(axis=1))
        is_level, overflows = -change <= _LAST_SHARE_OF_A_ROW * fall, ~(change < jnp.inf)
        rises = (change > ray.noise(size)) | (ray.is_rough & ~is_level)
        stops = rises | overflows | (change == -jnp.inf)
        # An overflow is no rise if f was level, unless a leap may have passed the rise.
        is_excused = was_level & ((t < _CAREFUL) | (t >= _FAR))
        walked = Walked(
            start,
            jnp.where(stops, t, farther),
            jnp.where(stops, losses, following),
            ~(following <= losses + rounding(losses)),
            jnp.where(overflows, is_excused, ~rises),
        )
        return walked, is_level, ~stops & (farther < end)

    no = jnp.array(False)
    first = Walked(start, one, ray.here, jnp.zeros(start.shape, bool), no), no, ray.speed > 0
    return while_loop(lambda carry: carry[2], stride, first)[0]


def never_arrives(ray: Ray, walked: Walked, has_rows: bool) -> jax.Array:
    """Whether f, if it does not rise along the ray, falls and fails to reach its floor."""
    floor, falls = walked.losses, walked.start - walked.losses
    most, most_risen = ray.total(jnp.stack([falls.max(), -falls.min()]), jax.lax.pmax)
    fall, size = ray.total(jnp.stack([falls.sum(), jnp.abs(floor).sum()]))
    # Along a short or a level line, some rows gain what others lose.
    has_fallen = (most_risen <= _MINOR * most) | (fall > _CLEAR * ray.noise(size))

    noise, share = rounding(floor) / 2, _LAST_SHARE_OF_A_ROW if has_rows else _LAST_SHARE_OF_A_SUM
    if has_rows:
        roughness = _MINOR * size / ray.total(len(floor))
    else:
        noise = jnp.where(ray.is_rough, ray.noise(size), noise)
        roughness = 30 * _CLEAR * noise  # so that the last of the fall is a small share of it
    least = jnp.where(ray.is_rough, roughness, _CLEAR / 3 * noise)
    counts = falls > jnp.maximum(_MINOR * most, least)
    last = jnp.maximum(share * falls, jnp.minimum(_CLEAR * noise, falls / 8))

    def is_above(t: jax.Array, margin: jax.Array) -> jax.Array:
        return ray.total(jnp.sum(counts & (jnp.abs(ray.losses(t) - floor) > margin))) > 0

    def bisect(_: jax.Array, ends: Carry) -> Carry:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        return select(is_above(middle, last), (middle, ends[1]), (ends[0], middle))

    def is_still_above() -> jax.Array:
        ends = jnp.ones_like(walked.t) / _FAR, walked.t
        return is_above(_SOON * fori_loop(0, _BISECTIONS, bisect, ends)[1], noise)

    return when(walked.never_rises & has_fallen, is_still_above, jnp.array(False))


def has_plunged(watch: Watch) -> jax.Array:
    return watch.lowest < watch.start_value - _PLUNGE * jnp.abs(watch.start_value)


def has_no_floor(landscape: Landscape, watch: Watch) -> jax.Array:
    """Whether F, having plunged, goes on in a straight line, with ψ, far beyond the best point.

    The steps have carried that point so far out that its bounded parts are lost in rounding.
    """
    source, psi = landscape.source, landscape.psi

    def value(t: jax.Array) -> jax.Array:
        x = psi.project(_tree.mix(watch.start, watch.best, t))
        return source.value(x) + psi.penalty(x)

    near, far = jax.lax.map(value, jnp.array([_PLUNGE, 2 * _PLUNGE], watch.best_value.dtype))
    fall = watch.start_value - watch.best_value
    return has_plunged(watch) & ((near == -jnp.inf) | (near - far > 0.99 * _PLUNGE * fall))


def where_flat(landscape: Landscape, direction: Tree) -> Tree:
    """Which entries can go on for ever in their direction at no cost in ψ."""
    return jax.tree.map(
        lambda v, up, down: jnp.where(v > 0, up, down), direction, *landscape.psi.flat(direction)
    )
