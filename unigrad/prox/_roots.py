"""The one-dimensional equations behind the steps that have no closed form."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from unigrad._derivatives import at_root
from unigrad._jax.loops import while_loop
from unigrad._tree import Carry, nonzero


class Grouping(Protocol):
    """Reductions over each group of an array's entries. Their results broadcast against it."""

    def sum(self, entries: jax.Array) -> jax.Array: ...

    def max(self, entries: jax.Array) -> jax.Array:
        """Zero at least."""


class Along(NamedTuple):
    """The `Grouping` along some axes, or all."""

    axes: tuple[int, ...] | None

    def sum(self, entries: jax.Array) -> jax.Array:
        return jnp.sum(entries, self.axes, keepdims=True)

    def max(self, entries: jax.Array) -> jax.Array:
        return jnp.max(entries, self.axes, keepdims=True, initial=0)


def unit_norm_root(p: jax.Array, base: jax.Array, slope: jax.Array, groups: Grouping) -> jax.Array:
    """The least t ≥ 0 with ‖p / (base + t·slope)‖ ≤ 1 in each of the `groups`.

    The reciprocal of that norm is concave in t, so Newton's method climbs to the root.
    """
    root = _newton_climb(*jax.lax.stop_gradient((p, base, slope)), groups)

    def excess(t: jax.Array) -> jax.Array:
        divisor = nonzero(jnp.where(root > 0, base + t * slope, 0))
        return groups.sum(jnp.where(root > 0, p / divisor, 0) ** 2) - 1

    return at_root(excess, root)


def _newton_climb(p: jax.Array, base: jax.Array, slope: jax.Array, groups: Grouping) -> jax.Array:
    eps = jnp.finfo(p.dtype).eps

    def newton(carry: Carry) -> Carry:
        t, _, iteration = carry
        divisor = nonzero(base + t * slope)
        squares = (p / divisor) ** 2
        length = jnp.sqrt(groups.sum(squares))
        rate = groups.sum(squares * (slope / divisor))
        rise = jnp.where((length > 1) & (rate > 0), (length - 1) * length**2 / nonzero(rate), 0)
        return t + rise, jnp.any((rise > eps * t) & (length > 1 + 4 * eps)), iteration + 1

    each_alone = jnp.where(slope > 0, (jnp.abs(p) - base) / nonzero(slope), 0)
    start = groups.max(each_alone)
    return while_loop(lambda c: c[1] & (c[2] < 100), newton, (start, True, 0))[0]


def water_fill(p: jax.Array, h: jax.Array, mass: jax.Array, ties: jax.Array) -> jax.Array:
    """The y ≥ 0 with Σ y = mass that minimises Σ h·y²/2 − p·y, for vectors and h ≥ 0.

    It is y = [p − level]₊ / h. Entries with h = 0 hold the level up at their best p, and those
    best entries share what mass is left in proportion to `ties`.
    """
    p = p - jnp.max(p)  # the level lies near the top, where p is now exact
    curved = h > 0
    unit = nonzero(jnp.max(h))
    p, give = p / unit, jnp.where(curved, unit / nonzero(h), 0)

    def level_of(active: jax.Array) -> jax.Array:
        width = jnp.sum(jnp.where(active, give, 0))
        level = (jnp.sum(jnp.where(active, p * give, 0)) - mass) / nonzero(width)
        return jnp.where(width > 0, level, -jnp.inf)

    def drop_submerged(carry: Carry) -> Carry:
        active, _ = carry
        remaining = active & (p >= level_of(active))
        return remaining, jnp.any(remaining != active)

    active, _ = while_loop(lambda c: c[1], drop_submerged, (curved, True))
    floor, level = jnp.max(jnp.where(curved, -jnp.inf, p)), level_of(active)
    y = jnp.where(curved, jnp.maximum(p - jnp.maximum(level, floor), 0) * give, 0)
    best = ~curved & (p == floor) & (floor >= level)
    shares = jnp.where(best, jnp.maximum(ties, 0), 0)
    shares = jnp.where(jnp.sum(shares) > 0, shares, best.astype(p.dtype))
    y += jnp.maximum(mass - jnp.sum(y), 0) * shares / nonzero(jnp.sum(shares))
    return y * (mass / nonzero(jnp.sum(y)))


def last_nonpositive(excess: Callable[[jax.Array], jax.Array], guess: jax.Array) -> jax.Array:
    """The largest s > 0 with excess(s) ≤ 0, for an increasing `excess` with excess(0) = −1.

    Grows s until the sign changes, then closes in by the Illinois form of regula falsi.
    """
    eps, guess = jnp.finfo(guess.dtype).eps, jax.lax.stop_gradient(guess)

    def refine(carry: Carry) -> Carry:
        low, at_low, high, at_high, was_low, _, iteration = carry
        secant = low + (high - low) * (at_low / (at_low - at_high))
        s = jnp.where(jnp.isfinite(high), secant, jnp.maximum(guess, 4 * low))
        value = jax.lax.stop_gradient(excess(s))
        is_low = value <= 4 * eps
        low, high = jnp.where(is_low, s, low), jnp.where(is_low, high, s)
        at_low = jnp.where(is_low, value, jnp.where(was_low, at_low, at_low / 2))
        at_high = jnp.where(is_low, jnp.where(was_low, at_high / 2, at_high), value)
        done = (jnp.abs(value) <= 4 * eps) | (high - low <= 2 * eps * low) | (low > guess / eps)
        return low, at_low, high, at_high, is_low, done, iteration + 1

    zero = jnp.zeros_like(guess)
    start = (zero, zero - 1, zero + jnp.inf, zero + 1, True, False, 0)
    return at_root(excess, while_loop(lambda c: ~c[5] & (c[6] < 100), refine, start)[0])
