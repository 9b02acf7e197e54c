"""When to stop, and what can honestly be said then.

F − F* is bounded by the certified gap where there is one, and is otherwise estimated from the
residual. `scale.py` says how small it has to be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad import _tree
from unigrad._control import select
from unigrad._tree import Tree, nonzero
from unigrad.solver.judge import blind_spots
from unigrad.solver.judge.scale import Bar, bar_at, default_tolerance
from unigrad.solver.metric import Landscape
from unigrad.solver.prepare.survey import Survey
from unigrad.solver.result import Status
from unigrad.solver.sources import Linear, Point

_SAFETY = 2  # on the estimate of F − F*
_PATIENCE = 24  # checks with no progress before a stall, at the least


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
        ones, no = _tree.scalar([1, 1], x), jnp.array(False)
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

    def marked(self, found: "Check", moved: jax.Array) -> "Watch":
        """Notes whether a check has made progress, in F or in the residual."""
        fell = self.mark_value - found.value > jnp.maximum(self.noise(found.value), self.goal)
        shrank = moved & (found.residual < self.mark_residual / 2)
        marked = self._replace(
            mark=self.checks, mark_value=self.lowest, mark_residual=found.residual
        )
        return select(found.finite & (fell | shrank), marked, self)


def rounding(value: jax.Array) -> jax.Array:
    """What the last digits of a sum are good for."""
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
    survey: Survey,
    previous: Point,
    point: Point,
    tol: jax.Array,
    trusted: jax.Array,
) -> tuple[Watch, Check]:
    """Judges `point`. `trusted` tells whether the metric has been measured in full."""
    x, value, first = point.params, objective(landscape, point), jnp.isinf(watch.start_value)
    eps = jnp.finfo(value.dtype).eps
    watching = (tol > 0) & landscape.source.exact
    tol = jnp.where(tol > 0, tol, default_tolerance(value.dtype))  # the error is still reported
    slopes = [landscape.slope(p.params, p.grad) for p in (point, previous)]
    bend = _tree.dot(optax.tree.sub(*slopes), optax.tree.sub(x, previous.params))
    finite = jnp.isfinite(value) & jnp.isfinite(bend)  # a bad entry of x or of ∇f spoils `bend`
    residual = landscape.residual(point)
    gap = landscape.psi._gap(x, point.grad) if landscape.source.exact else jnp.inf
    gap = jnp.where(finite, jnp.maximum(gap, 0), jnp.inf)
    watch = watch._replace(
        start_value=jnp.where(first, value, watch.start_value),
        lowest=jnp.where(finite, jnp.minimum(watch.lowest, value), watch.lowest),
        floor=jnp.fmax(watch.floor, value - gap),
        checks=watch.checks + 1,
    )

    span, length, drift = (
        landscape.distance(x, other)
        for other in (_tree.wide_zeros(x), previous.params, landscape.metric.origin)
    )
    bar = bar_at(landscape, survey, x, watch.fall(), drift, tol)
    secant = jnp.maximum(jnp.abs(bend) / nonzero(length) / nonzero(length), eps**2)
    moved = finite & (length > 64 * eps * span)  # by more than rounding, which has no curvature
    flatness = jnp.minimum(watch.flatness, jnp.stack([1, secant]))
    watch = watch._replace(flatness=select(moved & (length > bar.floor), flatness, watch.flatness))

    # If F is no flatter than has been seen, it can fall by this much.
    resolved = jnp.maximum(residual.length, eps * span / 4)  # a shorter step would round to nothing
    estimate = _SAFETY * resolved * (resolved / jnp.min(watch.flatness)) / 2
    excess = jnp.fmin(gap, jnp.where(trusted, estimate, jnp.inf))
    allowed = jnp.where(residual.length <= bar.floor, bar.bearable, bar.goal)
    vanished = _has_vanished(watch, survey, jnp.maximum(jnp.abs(value), excess), tol)
    error = jnp.where((excess == 0) | vanished, 0, excess / allowed * tol)
    is_lowest = value - watch.lowest <= allowed + 4 * (rounding(value) + bar.blur)
    small = finite & (error <= tol) & is_lowest

    # The metric speaks for where it was measured, and for the directions that it can tell apart.
    certified = (gap <= allowed) & (gap > 0)
    nearby = _is_nearby(landscape, survey, bar, x, drift, jnp.where(certified, jnp.inf, span))
    is_clear = blind_spots.is_clear(landscape, survey, residual, bar)
    converged = small & (vanished | (nearby & (certified | is_clear) & bar.is_resolved))

    found = Check(value, residual.length, finite, jnp.zeros((), jnp.int32))
    is_better = value <= watch.lowest + rounding(value) + bar.blur
    better = finite & (is_better | (not landscape.source.exact))
    kept = watch._replace(best=x, best_value=value, error=error, goal=bar.goal, blur=bar.blur)
    watch = select(better | converged | first, kept, watch).marked(found, moved)
    stalled = watch.checks - watch.mark > jnp.maximum(_PATIENCE, watch.mark // 2)
    stalled |= small & nearby & blind_spots.is_hopeless(landscape, survey)
    status = jnp.select(
        [~finite & (first | stalled), ~watching, converged, stalled],
        [Status.NOT_FINITE, Status.BUDGET_SPENT, Status.CONVERGED, Status.STALLED],
        Status.BUDGET_SPENT,
    )
    return watch._replace(doubts=small & ~nearby), found._replace(status=status.astype(jnp.int32))


def _is_nearby(
    landscape: Landscape, survey: Survey, bar: Bar, x: Tree, drift: jax.Array, span: jax.Array
) -> jax.Array:
    """Whether the metric was measured close to x, which is `span` from the origin."""
    least = bar.reach / 25  # for a solution that is all but the origin
    nearby = drift <= jnp.maximum(jnp.clip(span / 4, least, bar.reach), 2 * bar.floor)
    if isinstance(landscape.source, Linear):
        return nearby
    # Where the curvature has faded, a long way is no distance. But without rows to go by, the
    # search for NO_MINIMISER needs that curvature as it is here.
    away = landscape.size_of_terms(optax.tree.sub(x, landscape.metric.origin))
    return nearby & (~survey.may_recede | (away <= landscape.size_of_terms(x) / 16 + least))


def is_futile(watch: Watch, landscape: Landscape, survey: Survey) -> jax.Array:
    """Whether a solve that has had its chance lacks a finer dtype, and not more budget."""
    return blind_spots.is_hopeless(landscape, survey) & (watch.checks > _PATIENCE)


def _has_vanished(watch: Watch, survey: Survey, left: jax.Array, tol: jax.Array) -> jax.Array:
    """Whether F has gone to zero, which is all there is to go by at a flat or a zero solution."""
    eps = jnp.finfo(left.dtype).eps
    fall = jnp.where(watch.origin_value == 0, eps * watch.start_value, watch.fall())
    return (left <= jnp.minimum(eps**2, tol) * fall) & ~survey.is_faint()
