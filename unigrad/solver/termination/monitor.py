"""The convergence monitor: the best point, the bounds on F*, and whether the solve still gains.

A check is the test of convergence that ends each iteration. It has four steps. The algorithm has
the monitor `observe` F and a gap there.
It gets the tolerances from `tolerance.py`. It has `estimate` compare its error with them. And it
has `conclude` give the status, once it has said whether that estimate can be trusted.
"""

from typing import NamedTuple

import numpy as np

from unigrad.solver.backends import Array, Backend
from unigrad.solver.result import Status
from unigrad.solver.termination.diagnostics import Diagnostics
from unigrad.solver.termination.tolerance import Tolerances

SAFETY = 2  # The decrease that a residual predicts is multiplied by this.
SUM_ULPS = 4  # A computed F is good to so many roundings.
NOISE_MARGIN = 4  # A point counts as the lowest if its F is within so many times its noise of that.
MIN_MOVE_ULPS = 64  # A move of fewer roundings of the point shows no curvature.
PATIENCE = 24  # A solve has stalled after so many checks with no progress, at the least.


class Monitor(NamedTuple):
    """What the checks so far have shown.

    Attributes:
        start: The first point.
        start_value: F there.
        null_value: F at the null model or the origin. It is infinite if that is the start.
        best: The point to return.
        best_value: F there.
        error: The estimate of its relative error.
        target: The F − F* that `tol` allowed there, with `acceptable` as in `Tolerances`.
        noise: The error of a computed F there, besides that of its own last digits.
        lowest: The least F seen.
        lower_bound: The greatest certified lower bound on F*.
        checks: Their number.
        progress_check: The last check that made progress, at which F and the residual were
            `progress_value` and `progress_residual`.
        search_check: The last check after which a direction of recession was searched for.
    """

    start: Array
    start_value: Array
    null_value: Array
    best: Array
    best_value: Array
    error: Array
    target: Array
    acceptable: Array
    noise: Array
    lowest: Array
    lower_bound: Array
    checks: Array
    progress_check: Array
    progress_value: Array
    progress_residual: Array
    search_check: Array

    @classmethod
    def begin(cls, backend: Backend, x: Array, null_value: Array) -> "Monitor":
        inf, zero, none = backend.scalar(np.inf), backend.scalar(0), np.int32(0)
        null_value = backend.xp.where(backend.xp.isfinite(null_value), null_value, inf)
        return cls(
            start=x,
            start_value=inf,
            null_value=null_value,
            best=x,
            best_value=inf,
            error=inf,
            target=zero,
            acceptable=zero,
            noise=zero,
            lowest=inf,
            lower_bound=-inf,
            checks=none,
            progress_check=none,
            progress_value=inf,
            progress_residual=inf,
            search_check=none,
        )

    def observe(self, backend: Backend, value: Array, is_finite: Array, gap: Array) -> "Monitor":
        xp = backend.xp
        return self._replace(
            start_value=xp.where(xp.isinf(self.start_value), value, self.start_value),
            lowest=xp.where(is_finite, xp.minimum(self.lowest, value), self.lowest),
            lower_bound=xp.fmax(self.lower_bound, value - gap),
            checks=self.checks + 1,
        )

    def with_progress(self, backend: Backend, has_progressed: Array) -> "Monitor":
        """Counts this check as progress, for a reason that F and the residual do not show."""
        return self._replace(
            progress_check=backend.xp.where(has_progressed, self.checks, self.progress_check)
        )

    def decrease(self, backend: Backend) -> Array:
        """How far F has fallen from the null model, or from the start if there is none."""
        first = backend.xp.where(
            backend.xp.isinf(self.null_value), self.start_value, self.null_value
        )
        return backend.xp.maximum(first - self.lowest, 0)

    def uncertainty(self, backend: Backend, value: Array) -> Array:
        """The change of a computed F that means nothing."""
        return SUM_ULPS * backend.result_eps * abs(value) + self.noise

    @property
    def idle_checks(self) -> Array:
        return self.checks - self.progress_check


class Evidence(NamedTuple):
    """What an algorithm knows of one point.

    Attributes:
        value: F there.
        gradient: ∇f there, or a subgradient.
        is_finite: Whether that, the point and its gradient are finite.
        gap: A certified bound on F − F*: a Frank–Wolfe or a duality gap. It may be infinite.
        residual: √(2δ), where δ is the decrease that a step in the assumed Hessian predicts. For
            Newton's method that is the Newton decrement λ.
        relative_curvature: The least curvature that F may have, over that of the assumed Hessian.
            It is zero if that is unknown.
        has_moved: Whether the point differs from the last one by more than rounding.
    """

    x: Array
    value: Array
    gradient: Array
    is_finite: Array
    gap: Array
    residual: Array
    relative_curvature: Array
    has_moved: Array


class Estimate(NamedTuple):
    """The estimate of one point's F − F*.

    Attributes:
        error: It is relative, so that it compares with `tol`.
        is_small: Whether that is within `tol`, and no lower point has been seen.
        is_certified: Whether the gap alone shows it.
        has_vanished: Whether F is zero, which is all there is to go by at a flat solution.
    """

    error: Array
    is_small: Array
    is_certified: Array
    has_vanished: Array


def estimate(
    backend: Backend,
    monitor: Monitor,
    evidence: Evidence,
    tolerances: Tolerances,
    diagnostics: Diagnostics,
    tol: Array,
    norm: Array,
) -> Estimate:
    """Estimates F − F* as the lesser of the gap and of what the residual predicts.

    `norm` is that of x in the Hessian's norm. A step far shorter than that rounds to nothing, so no
    residual counts as smaller than its rounding.
    """
    xp, eps, value, gap = backend.xp, backend.result_eps, evidence.value, evidence.gap
    residual = xp.maximum(evidence.residual, eps * norm / 4)
    predicted = xp.where(
        evidence.relative_curvature > 0,
        residual * (residual / evidence.relative_curvature) / 2,
        np.inf,
    )
    excess = xp.fmin(gap, SAFETY * predicted)
    is_at_floor = evidence.residual <= tolerances.floor
    allowed = xp.where(is_at_floor, tolerances.acceptable, tolerances.target)

    has_vanished = _has_vanished(backend, monitor, evidence, excess, tol)
    has_vanished = has_vanished & ~diagnostics.has_lost_digits(backend)
    error = xp.where((excess == 0) | has_vanished, 0, excess / allowed * tol)
    noise = _noise(backend, monitor, tolerances)
    is_lowest = value - monitor.lowest <= allowed + NOISE_MARGIN * noise
    is_small = evidence.is_finite & (error <= tol) & is_lowest
    # A gap of exactly zero may come from a gradient that has underflowed.
    return Estimate(error, is_small, (gap <= allowed) & (gap > 0), has_vanished)


def _has_vanished(
    backend: Backend, monitor: Monitor, evidence: Evidence, excess: Array, tol: Array
) -> Array:
    """Whether F is zero to rounding, as at the minimum of x⁴, where the dispersion vanishes too.

    Residuals that are good to ε have squares that are good to ε². F must be that small beside its
    decrease, or beside ε times its first value if the origin is itself the solution. An exponential
    tail gets there long before its end, so Polyak's step |F|/‖∇f‖ must be negligible too.
    """
    xp, eps, x = backend.xp, backend.result_eps, evidence.x
    scale = xp.where(monitor.null_value == 0, eps * monitor.start_value, monitor.decrease(backend))
    is_zero = xp.maximum(abs(evidence.value), excess) <= xp.minimum(eps**2, tol) * scale

    def is_near() -> Array:
        travelled = backend.max(abs(x - monitor.start))
        return abs(evidence.value) <= eps**0.5 * travelled * backend.sum(abs(evidence.gradient))

    return backend.when(is_zero, is_near, np.False_)


def _noise(backend: Backend, monitor: Monitor, tolerances: Tolerances) -> Array:
    """The noise of a comparison with the lowest F.

    It is capped by the best point's, since a point that has run far out has a great deal.
    """
    lesser = monitor._replace(noise=backend.xp.fmin(tolerances.noise, 2 * monitor.noise))
    return lesser.uncertainty(backend, monitor.lowest)


def conclude(
    backend: Backend,
    monitor: Monitor,
    evidence: Evidence,
    tolerances: Tolerances,
    found: Estimate,
    *,
    is_trusted: Array,
    is_hopeless: Array,
    may_stop: Array,
) -> tuple[Monitor, Array]:
    """The monitor after this check, and the status.

    Args:
        is_trusted: Whether an estimate from the residual has seen every direction that matters.
        is_hopeless: Whether no further step could make it so.
        may_stop: False if the whole budget is to be spent.
    """
    xp, value, is_first = backend.xp, evidence.value, monitor.checks == 1
    converged = found.is_small & (found.has_vanished | (is_trusted & tolerances.is_resolved))
    is_lowest = value <= monitor.lowest + _noise(backend, monitor, tolerances)
    is_best = (
        converged | (is_first & xp.isinf(monitor.best_value)) | (evidence.is_finite & is_lowest)
    )
    best = monitor._replace(
        best=evidence.x,
        best_value=value,
        error=found.error,
        target=tolerances.target,
        acceptable=tolerances.acceptable,
        noise=tolerances.noise,
    )
    # This is a branch, since XLA would work out the flag again for each field of a selection.
    monitor = backend.when(is_best, lambda: best, monitor)

    least_decrease = xp.maximum(monitor.uncertainty(backend, value), monitor.target)
    has_halved = evidence.has_moved & (evidence.residual < monitor.progress_residual / 2)
    has_progressed = (monitor.progress_value - value > least_decrease) | has_halved
    marked = monitor._replace(
        progress_check=monitor.checks,
        progress_value=monitor.lowest,
        progress_residual=evidence.residual,
    )
    monitor = backend.select(evidence.is_finite & has_progressed, marked, monitor)

    stalled = monitor.idle_checks > xp.maximum(PATIENCE, monitor.progress_check // 2)
    stalled = stalled | (found.is_small & is_hopeless)
    status = xp.where(may_stop & stalled, Status.STALLED, Status.BUDGET_SPENT)
    status = xp.where(may_stop & converged, Status.CONVERGED, status)
    status = xp.where(~evidence.is_finite & (is_first | stalled), Status.NOT_FINITE, status)
    return monitor, status.astype(np.int32)
