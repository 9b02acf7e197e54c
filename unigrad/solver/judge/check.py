"""When to stop, and what can honestly be said then.

A point is read; `scale.py` sets the bar that it has to clear; its error is estimated; and that
estimate is believed only where the metric can speak for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from unigrad._jax.control import when
from unigrad._tree import Scalar, Tree, rounding
from unigrad.solver.judge import blind_spots
from unigrad.solver.judge.estimate import estimate
from unigrad.solver.judge.reading import Reading
from unigrad.solver.judge.scale import Bar, bar_at, default_tolerance
from unigrad.solver.judge.survey import Survey
from unigrad.solver.judge.watch import Watch
from unigrad.solver.metric.landscape import Landscape
from unigrad.solver.result import Status
from unigrad.solver.sources.rows import LinearSource

_PATIENCE = 24  # checks with no progress before a stall, at the least
# How near the metric must have been measured: as a share of the point's distance from the origin;
# of the bar's reach, for a point that is all but the origin; and of the size of the point's terms.
_OF_THE_SPAN, _OF_THE_REACH, _OF_THE_TERMS = 1 / 4, 1 / 25, 1 / 16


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
    x: Tree,
    reading: Reading,
    tol: jax.Array,
    trusted: jax.Array,
    hidden: Scalar,
) -> tuple[Watch, Check]:
    """Judges x.

    `trusted` tells whether the metric has been measured in full. `hidden` is a fall that the
    residual may have missed, besides those in the metric's blind spots.
    """
    is_exact, is_first = landscape.source.exact, jnp.isinf(watch.start_value)
    may_stop = (tol > 0) & is_exact
    tol = jnp.where(tol > 0, tol, default_tolerance(tol.dtype))  # the error is still reported

    watch = watch.after(reading)
    bar = bar_at(landscape, survey, x, watch.fall(), reading.drift, tol)
    watch = watch.flattened(reading, bar.floor)
    found = estimate(reading, watch, survey, bar, tol, trusted)

    # The metric speaks for where it was measured, and for the directions that it can tell apart.
    is_nearby = _is_nearby(landscape, survey, bar, x, reading, found.is_certified)
    is_clear = blind_spots.is_clear(landscape, survey, reading.residual, bar)
    is_clear = found.is_certified | (is_clear & (hidden <= bar.bearable))
    converged = found.is_small & (found.has_vanished | (is_nearby & is_clear & bar.is_resolved))

    is_lowest = reading.value <= watch.lowest + rounding(reading.value) + bar.blur
    is_best = converged | is_first | (reading.finite & (is_lowest | (not is_exact)))
    best = watch._replace(
        best=x, best_value=reading.value, error=found.error, goal=bar.goal, blur=bar.blur
    )
    # A branch, since XLA would work out the flag again for each field of a selection.
    watch = when(is_best, lambda: best, watch).marked(reading)

    stalled = watch.checks - watch.mark > jnp.maximum(_PATIENCE, watch.mark // 2)
    stalled |= found.is_small & is_nearby & blind_spots.is_hopeless(landscape, survey)
    status = _status(
        ~reading.finite & (is_first | stalled), may_stop & converged, may_stop & stalled
    )
    watch = watch._replace(doubts=found.is_small & ~is_nearby)
    return watch, Check(reading.value, reading.residual.length, reading.finite, status)


def _status(not_finite: jax.Array, converged: jax.Array, stalled: jax.Array) -> jax.Array:
    status = jnp.where(stalled, Status.STALLED, Status.BUDGET_SPENT)
    status = jnp.where(converged, Status.CONVERGED, status)
    return jnp.where(not_finite, Status.NOT_FINITE, status).astype(jnp.int32)


def _is_nearby(
    landscape: Landscape,
    survey: Survey,
    bar: Bar,
    x: Tree,
    reading: Reading,
    is_certified: jax.Array,
) -> jax.Array:
    """Whether the metric was measured close to x. A certificate needs only its scatter."""
    span, least = jnp.where(is_certified, jnp.inf, reading.span), _OF_THE_REACH * bar.reach
    near = jnp.maximum(jnp.clip(_OF_THE_SPAN * span, least, bar.reach), 2 * bar.floor)
    if isinstance(landscape.source, LinearSource):
        return reading.drift <= near
    # Where the curvature has faded, a long way is no distance. But without rows to go by, the
    # search for NO_MINIMISER needs that curvature as it is here.
    away = landscape.size_of_terms(optax.tree.sub(x, landscape.metric.origin))
    is_here = away <= _OF_THE_TERMS * landscape.size_of_terms(x) + least
    return (reading.drift <= near) & (~survey.may_recede | is_here)


def is_futile(watch: Watch, landscape: Landscape, survey: Survey) -> jax.Array:
    """Whether a solve that has had its chance lacks a finer dtype, and not more budget."""
    return blind_spots.is_hopeless(landscape, survey) & (watch.checks > _PATIENCE)
