"""NO_MINIMISER, by finding a direction of recession: a ray along which F falls for ever.

The iterate suggests the direction, and the losses' values along it decide (Rockafellar, Convex
Analysis, 1970, section 27). A solve that merely looks endless never gets this status. For a linear
model, such a direction separates some rows and leaves the predictions of all others alone (Albert
and Anderson, Biometrika, 1984).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from unigrad._tree import Tree
from unigrad.solver.backends import Array, Backend, Operator, or_one
from unigrad.solver.model.linear import Centring, Linear
from unigrad.solver.model.penalty import Penalty
from unigrad.solver.termination.diagnostics import Diagnostics
from unigrad.solver.termination.monitor import SUM_ULPS, Monitor

FIRST_SEARCH = 8  # Most solves that have a minimiser are over after so many checks.
SEARCH_SPACING = 1.5  # The checks grow by this factor from one search to the next.
PLUNGE = 1e3  # A decrease of so many times |F| at the start suggests that F is unbounded below.

# A ray is followed by doubling at first, since a loss may soon overflow, and then in leaps.
DOUBLING_UNTIL, LEAP = 2.0**8, 2.0**16
# An inexact ray ends at the first; any other not before the second.
INEXACT_END, LEAST_END = 4, 2.0**40
INEXACTNESS = 1e-10  # f may rise by this share of itself along an inexact ray.
BISECTIONS = 16
MINOR_SHARE = 0.01  # A row's change does not count if it is under this share of the greatest.
BEYOND_DOUBT = 100  # A change of so many times its noise is beyond doubt.
# A loss that attains its infimum, as a hinge does, gets there within a factor SOON of where it has
# only this share of its decrease left. One that only approaches it does not.
LAST_SHARE_OF_A_ROW, LAST_SHARE_OF_A_SUM, SOON = 1e-3, 1e-6, 1.3
MAX_TAIL_SHARE = 1 / 8  # Noise may raise that share up to this.
# A loss is judged if it has fallen by so many times its noise, which leaves room for a tail.
SIGNIFICANT, SIGNIFICANT_IF_INEXACT = BEYOND_DOUBT / 3, 30 * BEYOND_DOUBT

# Each attempt for a linear model constrains more rows. The early ones add few rows each.
EARLY_ATTEMPTS, MAX_ATTEMPTS = 6, 10
MAX_PRODUCTS = 100  # One projection may take so many products with X.
VANISHED = 1e-3  # Nothing is left of a direction once it has shrunk to this share.
SMALL_DERIVATIVE = 0.03  # A row is saturated once its derivative is this share of the typical one.
TIE_ULPS = 256  # A row within so many roundings of its terms counts as lying on the boundary.
CLEAR_OF_TIES = 16  # Some row must move so many times more than a tie, or ties are all there is.
MAX_COORDINATES = 16  # So many coordinates of any other problem are tried alone.


def search_is_due(
    backend: Backend, monitor: Monitor, diagnostics: Diagnostics, goes_on: Array
) -> Array:
    """Whether to search now: before any verdict, and ever more rarely on the way there."""
    wanted = backend.xp.maximum(SEARCH_SPACING * monitor.search_check, FIRST_SEARCH)
    is_suspect = diagnostics.may_be_unbounded | _has_plunged(monitor)
    is_time = ~goes_on | (monitor.checks >= wanted)
    return is_suspect & is_time & (monitor.checks > monitor.search_check)


def _has_plunged(monitor: Monitor) -> Array:
    return monitor.lowest < monitor.start_value - PLUNGE * abs(monitor.start_value)


def is_unbounded_below(
    backend: Backend, objective: Operator, psi: Penalty, monitor: Monitor
) -> Array:
    """Whether F, having plunged, falls on at the same rate far beyond the best point.

    The ray from the start through that point is followed `PLUNGE` times as far, and to a distance
    of `LEAST_END` at least. The parameters that have a finite optimum rise along it, so it passes
    only once the steps have carried the others far out.
    """

    def goes_on() -> Array:
        xp, direction = backend.xp, monitor.best - monitor.start
        t = xp.maximum(PLUNGE, LEAST_END / or_one(backend.max(abs(direction))))

        def value(t: Array) -> Array:
            return objective(psi.project(monitor.start + t * direction))

        near, far = backend.map(value, xp.stack([t, 2 * t]))
        decrease = monitor.start_value - monitor.best_value
        return (near == -np.inf) | (near - far > 0.99 * t * decrease)

    return backend.when(_has_plunged(monitor), goes_on, np.False_)


# Following a ray.


class Ray(NamedTuple):
    """A half-line that passes the iterate at t = 1.

    Attributes:
        losses: Each row's part of f at t; or f alone.
        here: Those at t = 1.
        speed: The greatest change of any number for each unit of t.
        total: It sums over the devices, or takes another `reduce`.
        is_inexact: Whether the direction has errors beyond rounding. They would rule far out, so it
            is followed a short way only, on which f has to be level.
    """

    backend: Backend
    losses: Operator
    here: Array
    speed: Array
    total: Callable[..., Tree]
    is_inexact: Array = np.False_

    def rounding(self, losses: Array) -> Array:
        return SUM_ULPS * self.backend.eps * abs(losses)

    def noise(self, size: Array) -> Array:
        """The change that means nothing in a sum of losses of this `size`."""
        return self.backend.xp.maximum(
            4 * self.rounding(size), self.is_inexact * INEXACTNESS * size
        )


class Walk(NamedTuple):
    """A ray, followed to the last `t` before f rose or overflowed.

    Attributes:
        at_zero: The losses at t = 0.
        losses: Those at `t`.
        rose: Which of them rose on the next stride.
    """

    at_zero: Array
    t: Array
    losses: Array
    rose: Array
    never_rises: Array
    is_level: Array
    goes_on: Array


def follow(ray: Ray) -> Walk:
    """Follows the ray outwards, as far as the dtype goes or until f rises."""
    backend, xp = ray.backend, ray.backend.xp
    end = xp.maximum(float(np.finfo(backend.dtype).max) ** 0.5 / or_one(ray.speed), LEAST_END)
    end, at_zero = xp.where(ray.is_inexact, INEXACT_END, end), ray.losses(backend.scalar(0))
    at_zero = xp.where(xp.isfinite(at_zero), at_zero, ray.here)  # It may be outside the domain.

    def stride(last: Walk) -> Walk:
        t = last.t * xp.where(last.t < DOUBLING_UNTIL, 2, LEAP)
        losses = ray.losses(t)
        parts = losses - last.losses, at_zero - losses, abs(last.losses)
        change, decrease, size = ray.total(xp.stack(parts).sum(axis=1))
        is_level, overflows = -change <= LAST_SHARE_OF_A_ROW * decrease, ~(change < np.inf)
        rises = (change > ray.noise(size)) | (ray.is_inexact & ~is_level)
        stops = rises | overflows | (change == -np.inf)
        # An overflow is no rise if f was level, unless a leap may have passed the rise.
        is_excused = last.is_level & ((last.t < DOUBLING_UNTIL) | (last.t >= LEAST_END))
        return Walk(
            at_zero,
            t=xp.where(stops, last.t, t),
            losses=xp.where(stops, last.losses, losses),
            rose=~(losses <= last.losses + ray.rounding(last.losses)),
            never_rises=xp.where(overflows, is_excused, ~rises),
            is_level=is_level,
            goes_on=~stops & (t < end),
        )

    none = xp.zeros(at_zero.shape, bool)
    first = Walk(at_zero, backend.scalar(1), ray.here, none, np.False_, np.False_, ray.speed > 0)
    return backend.while_loop(lambda last: last.goes_on, stride, first)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    count: Array


def never_attains(ray: Ray, walk: Walk, has_rows: bool) -> Array:
    """Whether f does not rise along the ray, but falls and fails to reach its infimum.

    Bisection finds the t at which the losses have only a last small share of their decrease left. A
    hinge max(1 − t, 0) has a thousandth left at t = 0.999, and is at its limit by `SOON` times
    that. A logistic loss has a thousandth left at t = 7, and is still above its limit at t = 9.
    Only the losses that have fallen by far more than their noise are judged.
    """
    backend, xp, limits = ray.backend, ray.backend.xp, walk.losses
    decreases = walk.at_zero - limits
    greatest, rise = ray.total(xp.stack([decreases.max(), -decreases.min()]), jax.lax.pmax)
    total, size = ray.total(xp.stack([decreases.sum(), abs(limits).sum()]))
    # Along a short or a level line, some rows gain what others lose.
    has_fallen = (rise <= MINOR_SHARE * greatest) | (total > BEYOND_DOUBT * ray.noise(size))

    noise = ray.rounding(limits) / 2
    if has_rows:
        share, if_inexact = LAST_SHARE_OF_A_ROW, MINOR_SHARE * size / ray.total(len(limits))
    else:
        noise = xp.where(ray.is_inexact, ray.noise(size), noise)
        share, if_inexact = LAST_SHARE_OF_A_SUM, SIGNIFICANT_IF_INEXACT * noise
    threshold = xp.where(ray.is_inexact, if_inexact, SIGNIFICANT * noise)
    is_significant = decreases > xp.maximum(MINOR_SHARE * greatest, threshold)
    # The tail is the last share of a loss's decrease. It has to stand out from the noise.
    above_noise = xp.minimum(BEYOND_DOUBT * noise, MAX_TAIL_SHARE * decreases)
    tail = xp.maximum(share * decreases, above_noise)

    def is_above(t: Array, margin: Array) -> Array:
        """Whether any significant loss at t is more than `margin` from its limit."""
        return ray.total(xp.sum(is_significant & (abs(ray.losses(t) - limits) > margin))) > 0

    def bisect(last: _Bracket) -> _Bracket:
        middle = xp.sqrt(last.low) * xp.sqrt(last.high)
        ends = backend.select(is_above(middle, tail), (middle, last.high), (last.low, middle))
        return _Bracket(*ends, last.count + 1)

    def is_still_above() -> Array:
        first = _Bracket(backend.scalar(1 / LEAST_END), walk.t, 0)
        bracket = backend.while_loop(lambda last: last.count < BISECTIONS, bisect, first)
        return is_above(SOON * bracket.high, noise)

    return backend.when(walk.never_rises & has_fallen, is_still_above, np.False_)


def open_part(backend: Backend, psi: Penalty, v: Array) -> Array:
    """The projection of v on ψ's recession cone: the entries that can grow at no cost in ψ."""
    return backend.xp.where(backend.xp.where(v > 0, *psi.open_directions(v)), v, 0)


# Linear models.


class LinearSearch(NamedTuple):
    """The next `direction` d must have (X·d)ᵢ = 0 for the `constrained` predictions."""

    direction: Array
    constrained: Array
    has_found: Array
    attempts: Array
    goes_on: Array


def search_linear_model(
    f: Linear,
    psi: Penalty,
    x: Array,
    first: Array,
    centring: Centring | None,
    precondition: Operator,
) -> LinearSearch:
    """Tries x itself, and then its projections on the null space of a growing set of rows.

    Those are the rows that a separating direction would have on its boundary: the ones whose
    derivative is still large, or whose loss rose along the last direction.

    `first` are the rows' derivatives at x. The last direction is zero if none is left to try.
    """
    design, backend, xp = f.design, f.design.backend, f.design.backend.xp
    is_open, whole = xp.logical_or(*psi.open_directions(x)), x
    if centring is not None:
        is_open = is_open & (centring.intercept[:, None] == 0)
        whole = x + centring.intercept[:, None] * centring.offset
    # The intercept alone can recede only if the rows' derivatives in one output have one sign.
    is_one_sided = abs(design.column_means(first)) >= design.column_means(abs(first)) / 2
    blank = LinearSearch(0 * x, xp.zeros(first.shape, bool), np.False_, np.int32(0), np.True_)

    def search() -> LinearSearch:
        predictions, typical = f.predictions(x), xp.sqrt(design.mean(first**2))
        project = _projection(f, psi, open_part(backend, psi, whole), precondition)

        def losses(z: Array) -> Array:
            return design.weighted(f.loss.values(z))

        def attempt(last: LinearSearch) -> LinearSearch:
            direction = project(last.constrained)
            moves = design.times(direction)
            ties = TIE_ULPS * backend.eps * design.term_sizes(direction)
            has_weight = design.weighted(xp.ones_like(moves)) > 0
            is_clear = design.mean(xp.where(abs(moves) > CLEAR_OF_TIES * ties, 1.0, 0.0)) > 0
            moves = xp.where(has_weight & (abs(moves) > ties) & is_clear, moves, 0)
            speed = design.total(xp.max(abs(moves)), jax.lax.pmax)
            ray = Ray(
                backend, lambda t: losses(predictions + (t - 1) * moves), here, speed, design.total
            )
            walk = follow(ray)

            # Too many constraints leave no direction. So at first only the rows with the largest
            # derivatives or the largest moves uphill are added, and later all that have any.
            is_late = last.attempts >= EARLY_ATTEMPTS
            uphill = xp.where(walk.rose[:, None] & (first * moves >= 0), abs(moves), 0)
            worst = design.total(xp.max(uphill), jax.lax.pmax)
            rose_most = (uphill > xp.where(is_late, 0, 0.99) * worst) & (last.attempts > 0)
            is_unsaturated = abs(first) > xp.where(is_late, SMALL_DERIVATIVE, 1) * typical
            constrained = last.constrained | rose_most | is_unsaturated
            goes_on = (speed > 0) & ~walk.never_rises & (last.attempts < MAX_ATTEMPTS)
            has_found = never_attains(ray, walk, has_rows=True)
            return LinearSearch(direction, constrained, has_found, last.attempts + 1, goes_on)

        here = losses(predictions)
        return backend.while_loop(lambda last: last.goes_on, attempt, blank)

    return backend.when(xp.any(is_open) | xp.any(is_one_sided), search, blank)


class _Projection(NamedTuple):
    """`moves` are the changes of the constrained predictions along `v`."""

    v: Array
    moves: Array
    search: Array
    inner_product: Array
    products: Array


def _projection(f: Linear, psi: Penalty, whole: Array, precondition: Operator) -> Operator:
    """A function from a mask of predictions to `whole`, less the part that moves them.

    That is a least squares problem. CGLS solves it without squaring its condition number (Björck,
    Numerical Methods for Least Squares Problems, 1996, section 7.4).
    """
    design, backend, xp = f.design, f.design.backend, f.design.backend.xp
    is_open = xp.where(whole > 0, *psi.open_directions(whole))
    norms = xp.sqrt(design.column_squares(xp.ones(design.local_size, backend.dtype)))[:, None]

    def length(v: Array) -> Array:
        return xp.sqrt(backend.sum((v * norms) ** 2))

    def project(constrained: Array) -> Array:
        def iterate(last: _Projection) -> _Projection:
            gradient = xp.where(is_open, design.gradient(last.moves), 0)
            preconditioned = xp.where(is_open, precondition(gradient), 0)
            inner_product = backend.sum(gradient * preconditioned)
            search = preconditioned + inner_product / or_one(last.inner_product) * last.search
            image = xp.where(constrained, design.times(search), 0)
            step = backend.sum(gradient * search) / or_one(design.mean(image**2))
            v, moves = last.v - step * search, last.moves - step * image
            return _Projection(v, moves, search, inner_product, last.products + 1)

        def goes_on(last: _Projection) -> Array:
            is_feasible = design.mean(last.moves**2) <= (4 * backend.eps * size) ** 2
            return (
                ~is_feasible & (length(last.v) > VANISHED * size) & (last.products < MAX_PRODUCTS)
            )

        first = _Projection(whole, xp.where(constrained, design.times(whole), 0), 0 * whole, 0.0, 0)
        v = backend.while_loop(goes_on, iterate, first).v
        is_real = (abs(v * norms) > TIE_ULPS * backend.eps * size) & (length(v) > VANISHED * size)
        return xp.where(is_real, open_part(backend, psi, v), 0)

    size = length(whole)
    return project


# Other problems.


class _Search(NamedTuple):
    attempts: Array
    has_found: Array


def search_function(
    backend: Backend,
    row_losses: Operator,
    psi: Penalty,
    x: Array,
    scaled_gradient: Array,
    flat_directions: list[Array],
    *,
    total: Callable[..., Tree],
    has_rows: bool,
) -> Array:
    """Tries x itself, the `flat_directions`, and the coordinates that grow fastest, each alone.

    `scaled_gradient` is ∇f over the Hessian's diagonal.
    """
    xp, whole, here = backend.xp, open_part(backend, psi, x), row_losses(x)
    growth = -(scaled_gradient / or_one(whole))[:, 0]
    growth = xp.where(growth == 0, np.inf, growth)  # Its derivative may have underflowed.
    fastest = xp.argsort(xp.where(whole[:, 0] != 0, -growth, np.inf))[:MAX_COORDINATES]
    combined = xp.stack([whole, *(open_part(backend, psi, v) for v in flat_directions)])

    def attempt(last: _Search) -> _Search:
        k, is_combined = last.attempts, last.attempts < len(combined)
        chosen = xp.arange(len(x))[:, None] == fastest[xp.maximum(k - len(combined), 0)]
        v = xp.where(is_combined, combined[k * is_combined], xp.where(chosen, whole, 0))

        def losses(t: Array) -> Array:
            return row_losses(psi.project(x + (t - 1) * v))

        ray = Ray(backend, losses, here, xp.max(abs(v)), total, is_inexact=(k > 0) & is_combined)
        return _Search(k + 1, never_attains(ray, follow(ray), has_rows))

    def goes_on(last: _Search) -> Array:
        return ~last.has_found & (last.attempts < len(combined) + len(fastest))

    return backend.while_loop(goes_on, attempt, _Search(np.int32(0), np.False_)).has_found
