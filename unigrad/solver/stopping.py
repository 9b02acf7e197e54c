"""When to stop, and what can honestly be said then.

The relative error is (F − F*) / scale, where the scale is how far F has fallen: from the start,
or from the origin if that is less, so that a far start does not loosen the test. F − F* is
bounded by the certified gap where there is one, and otherwise estimated from the residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._control import select
from unigrad._tree import Tree, nonzero
from unigrad.solver.metric import Landscape
from unigrad.solver.result import Status
from unigrad.solver.sources import Point

_SAFETY = 2  # on the estimate of F − F*
_PATIENCE = 24  # checks with no progress before a stall, at the least


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-9 if jnp.finfo(dtype).bits >= 64 else 1e-6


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

    @classmethod
    def begin(cls, x: Tree, origin_value: jax.Array) -> "Watch":
        inf, zero = _tree.scalar(jnp.inf, x), jnp.zeros((), jnp.int32)
        origin = jnp.where(jnp.isfinite(origin_value), origin_value, inf)
        ones, no = _tree.scalar([1, 1], x), jnp.array(False)
        return cls(x, inf, origin, x, inf, inf, inf, -inf, ones, no, zero, zero, inf, inf)

    def in_new_metric(self) -> "Watch":
        return self._replace(flatness=jnp.stack([self.flatness[1], 1]), doubts=jnp.array(False))

    def scale(self) -> jax.Array:
        fall = self.start_value - self.lowest
        # Until the origin is beaten, it may be the solution, or the start may be very far.
        unbeaten = jnp.finfo(fall.dtype).eps * fall
        unbeaten = jnp.where(
            self.origin_value == 0, unbeaten, jnp.minimum(fall, jnp.abs(self.origin_value))
        )
        below_origin = jnp.minimum(self.origin_value - self.lowest, fall)
        return jnp.where(self.origin_value <= self.lowest, unbeaten, below_origin)

    def seems_unbounded(self) -> jax.Array:
        """Whether F has fallen enormously, along a straight line, with no end in sight."""
        plunged = self.lowest < -1e6 * (jnp.abs(self.start_value) + 1)
        return plunged & (jnp.min(self.flatness) < 1e-6) & ~(self.error < 1) & jnp.isinf(self.floor)

    def marked(self, found: "Check", moved: jax.Array, tol: jax.Array) -> "Watch":
        """Notes whether a check has made progress, in F or in the residual."""
        fell = self.mark_value - found.value > jnp.maximum(
            rounding(found.value), tol * self.scale()
        )
        shrank = moved & (found.residual < self.mark_residual / 2)
        marked = self._replace(
            mark=self.checks, mark_value=self.lowest, mark_residual=found.residual
        )
        return select(found.finite & (fell | shrank), marked, self)


def rounding(value: jax.Array) -> jax.Array:
    """The change of a computed F that means nothing."""
    return 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def objective(landscape: Landscape, point: Point) -> jax.Array:
    return point.value + landscape.psi._penalty(point.params)


class Check(NamedTuple):
    """One check's findings about a point."""

    value: jax.Array
    residual: jax.Array
    finite: jax.Array
    status: jax.Array


def check(
    watch: Watch,
    landscape: Landscape,
    previous: Point,
    point: Point,
    tol: jax.Array,
    trusted: jax.Array,
) -> tuple[Watch, Check]:
    """Judges `point`. `trusted` tells whether the metric has been measured in full."""
    x, value, first = point.params, objective(landscape, point), jnp.isinf(watch.start_value)
    eps = jnp.finfo(value.dtype).eps
    slopes = [landscape.slope(p.params, p.grad) for p in (point, previous)]
    bend = _tree.dot(optax.tree.sub(*slopes), optax.tree.sub(x, previous.params))
    finite = jnp.isfinite(value) & jnp.isfinite(bend)  # a bad entry of x or of ∇f spoils `bend`
    residual = landscape.residual(point)
    gap = landscape.psi._gap(x, point.grad) if landscape.source.exact else jnp.inf
    gap = jnp.where(finite, jnp.maximum(gap, 0), jnp.inf)

    # The way from the origin, or from the start if the origin may be the solution.
    base = select(watch.origin_value <= value, watch.start, _tree.wide_zeros(x))
    span, length, drift = (
        landscape.distance(x, other) for other in (base, previous.params, landscape.metric.origin)
    )
    secant = jnp.maximum(jnp.abs(bend) / nonzero(length) / nonzero(length), eps**2)
    moved = finite & (length > 64 * eps * span)  # by more than rounding, which has no curvature
    watch = watch._replace(
        start_value=jnp.where(first, value, watch.start_value),
        lowest=jnp.where(finite, jnp.minimum(watch.lowest, value), watch.lowest),
        floor=jnp.fmax(watch.floor, value - gap),
        flatness=select(moved, jnp.minimum(watch.flatness, jnp.stack([1, secant])), watch.flatness),
        checks=watch.checks + 1,
    )

    # If F is no flatter than has been seen, the solution is this far away, and this much lower.
    resolved = jnp.maximum(residual, eps * span)  # a shorter step would have rounded to nothing
    to_go = resolved / jnp.min(watch.flatness)
    excess = jnp.fmin(gap, jnp.where(trusted, _SAFETY * resolved * to_go / 2, jnp.inf))
    # A start that is already as good as F can show leaves no fall to compare with.
    is_warm = (
        (excess <= rounding(value))
        & (value < watch.origin_value)
        & jnp.isfinite(watch.origin_value)
    )
    scale = jnp.where(is_warm, watch.origin_value - value, watch.scale())
    error = jnp.where(excess == 0, 0, excess / scale)
    small = finite & (error <= tol) & (value - watch.lowest <= tol * scale + 4 * rounding(value))

    # Where the infimum lies at infinity the error gets small, but the way to go never does,
    # and the curvature fades away.
    nearby, settled = drift <= span / 4, to_go <= 10 * jnp.sqrt(tol) * span
    certified, faded = gap <= tol * scale, (span > 0) & (span * span <= eps * scale)
    converged = small & (certified | (nearby & settled & ~faded))
    endless = small & faded
    # Rounding can stall such a solve earlier, with a loss that is all but zero.
    fading = (jnp.abs(value) <= 1e-5 * scale) & (span * span <= scale / 10) & jnp.isinf(gap)

    found = Check(value, residual, finite, jnp.zeros((), jnp.int32))
    better = finite & ((value <= watch.lowest + rounding(value)) | (not landscape.source.exact))
    kept = watch._replace(best=x, best_value=value, error=error)
    watch = select(better | converged | first, kept, watch).marked(found, moved, tol)
    stalled = watch.checks - watch.mark > jnp.maximum(_PATIENCE, watch.mark // 2)
    watching = (tol > 0) & landscape.source.exact
    status = jnp.select(
        [~finite & (first | stalled), ~watching, converged, endless | (stalled & fading), stalled],
        [
            Status.NOT_FINITE,
            Status.BUDGET_SPENT,
            Status.CONVERGED,
            Status.NO_MINIMISER,
            Status.STALLED,
        ],
        Status.BUDGET_SPENT,
    )
    return watch._replace(doubts=small & ~nearby), found._replace(status=status.astype(jnp.int32))
