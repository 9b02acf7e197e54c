"""What the checks have shown so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from unigrad import _tree
from unigrad._jax.control import select
from unigrad._tree import Tree, rounding
from unigrad.solver.judge.reading import Reading


class Watch(NamedTuple):
    """What the checks so far have shown.

    Attributes:
        start: The first point.
        start_value: F there.
        origin_value: F at the feasible point nearest the origin; infinite if that is the start.
        best: The point to return.
        best_value: F there.
        error: The estimate of its relative error.
        lowest: The least F seen.
        floor: The greatest certified lower bound on F*.
        flatness: The least curvature seen between checks, relative to the metric's: in the
            metric before this one, and in this one.
        doubts: Whether the last check would have passed, but for a metric measured far away.
        checks: Their number.
        mark: The last check that made progress, with `mark_value` and `mark_residual`.
        goal: The F − F* that `tol` allowed at `best`.
        blur: The noise in a computed F there, besides that of its own last digit.
        searched: The last check after which a way to fall for ever was searched for.
    """

    start: Tree
    start_value: jax.Array
    origin_value: jax.Array
    best: Tree
    best_value: jax.Array
    error: jax.Array
    lowest: jax.Array
    floor: jax.Array
    flatness: jax.Array
    doubts: jax.Array
    checks: jax.Array
    mark: jax.Array
    mark_value: jax.Array
    mark_residual: jax.Array
    goal: jax.Array
    blur: jax.Array
    searched: jax.Array

    @classmethod
    def begin(cls, x: Tree, origin_value: jax.Array) -> "Watch":
        inf, nil, zero = _tree.scalar(jnp.inf, x), _tree.scalar(0, x), jnp.zeros((), jnp.int32)
        origin = jnp.where(jnp.isfinite(origin_value), origin_value, inf)
        ones, no = jnp.ones(2, nil.dtype), jnp.array(False)
        return cls(
            x, inf, origin, x, inf, inf, inf, -inf, ones, no, zero, zero, inf, inf, nil, nil, zero
        )

    def in_new_metric(self) -> "Watch":
        return self._replace(flatness=jnp.stack([self.flatness[1], 1]), doubts=jnp.array(False))

    def fall(self) -> jax.Array:
        """Of F from the origin, whatever the start; or from that, if F is not finite there."""
        reference = jnp.where(jnp.isinf(self.origin_value), self.start_value, self.origin_value)
        return jnp.maximum(reference - self.lowest, 0)

    def noise(self, value: jax.Array) -> jax.Array:
        """The change of a computed F that means nothing."""
        return rounding(value) + self.blur

    def after(self, reading: Reading) -> "Watch":
        """With one more check's F and its certificate."""
        value = reading.value
        return self._replace(
            start_value=jnp.where(jnp.isinf(self.start_value), value, self.start_value),
            lowest=jnp.where(reading.finite, jnp.minimum(self.lowest, value), self.lowest),
            floor=jnp.fmax(self.floor, value - reading.gap),
            checks=self.checks + 1,
        )

    def flattened(self, reading: Reading, shortest: jax.Array) -> "Watch":
        """With its curvature, unless the move was so short that rounding rules."""
        flatness = jnp.minimum(self.flatness, jnp.stack([1, reading.secant]))
        counts = reading.moved & (reading.length > shortest)
        return self._replace(flatness=select(counts, flatness, self.flatness))

    def marked(self, reading: Reading) -> "Watch":
        """Notes whether it has made progress, in F or in the residual."""
        value, residual = reading.value, reading.residual.length
        fell = self.mark_value - value > jnp.maximum(self.noise(value), self.goal)
        shrank = reading.moved & (residual < self.mark_residual / 2)
        marked = self._replace(mark=self.checks, mark_value=self.lowest, mark_residual=residual)
        return select(reading.finite & (fell | shrank), marked, self)
