"""The length of a Newton step: by backtracking, or exactly where the loss has kinks."""

from collections.abc import Callable
from typing import NamedTuple

from unigrad.solver.backends import Array, Backend

AlongStep = Callable[[Array], tuple[Array, Array]]  # It maps a step length to two numbers.

SUFFICIENT_SHARE = 1 / 2  # A full step is taken if it gains this share of the predicted decrease.
MIN_SHRINK, MAX_SHRINK = 1 / 16, 1 / 2  # Each trial's length is within these shares of the last.
MAX_TRIALS = 60
FLAT_SHARE = 1e-2  # An exact search ends once the derivative is this share of that at the start.


class _Trial(NamedTuple):
    length: Array
    best_length: Array
    best_change: Array
    count: Array
    goes_on: Array


def line_search(backend: Backend, change: AlongStep, predicted: Array) -> Array:
    """1 if the full step is good. Otherwise the best of ever shorter ones, or 0 if none gains.

    Args:
        change: From a length to the change of F, and the rounding error of that change.
        predicted: The decrease that the quadratic model predicts for the full step.
    """
    xp = backend.xp

    def attempt(last: _Trial) -> _Trial:
        found, noise = change(last.length)
        is_sufficient = (last.count == 0) & (found <= noise - SUFFICIENT_SHARE * predicted)
        gains = (found < last.best_change) | is_sufficient
        # Where F has risen, the interpolating quadratic is back at zero at this share of the
        # length. That is twice its minimiser, which a steep rise would make too short.
        slope = 2 * last.length * predicted
        share = xp.where(found > 0, slope / (found + slope), 1)
        return _Trial(
            length=last.length * xp.fmin(xp.fmax(share, MIN_SHRINK), MAX_SHRINK),
            best_length=xp.where(gains, last.length, last.best_length),
            best_change=xp.fmin(found, last.best_change),
            count=last.count + 1,
            goes_on=~is_sufficient & (gains | (last.best_length == 0)),
        )

    zero = backend.scalar(0)
    first = _Trial(backend.scalar(1), zero, zero, 0, xp.isfinite(predicted))
    last = backend.while_loop(lambda last: last.goes_on & (last.count < MAX_TRIALS), attempt, first)
    return last.best_length


class _Bracket(NamedTuple):
    """The derivative is negative at `low`, and positive at `high`. `length` is the next trial."""

    low: Array
    high: Array
    length: Array
    count: Array
    goes_on: Array


def exact_line_search(
    backend: Backend, change: AlongStep, derivatives: AlongStep, predicted: Array
) -> Array:
    """1 if the full step is good. Otherwise the length that minimises F.

    That is found by Newton's method, safeguarded with bisection. There some row has usually just
    reached its smoothed kink, and the next Hessian needs that row. Backtracking would only creep
    towards so narrow a place.

    Args:
        change: As in `line_search`.
        derivatives: From a length to the first and the second derivative of F there.
        predicted: As in `line_search`. The derivative at the start is about −2 times this.
    """
    xp = backend.xp

    def attempt(last: _Bracket) -> _Bracket:
        first, second = derivatives(last.length)
        is_done = abs(first) <= 2 * FLAT_SHARE * predicted
        low = xp.where((first < 0) | is_done, last.length, last.low)
        high = xp.where(first < 0, last.high, last.length)
        newton = last.length - first / second
        middle = xp.where(low > 0, xp.sqrt(low * high), MIN_SHRINK * high)
        length = xp.where((low < newton) & (newton < high), newton, middle)
        goes_on = ~is_done & (high - low > 4 * backend.eps * high)
        return _Bracket(low, high, length, last.count + 1, goes_on)

    zero, one = backend.scalar(0), backend.scalar(1)
    found, noise = change(one)
    is_sufficient = found <= noise - SUFFICIENT_SHARE * predicted
    first = _Bracket(zero, one, one, 0, ~is_sufficient & xp.isfinite(predicted))
    last = backend.while_loop(lambda last: last.goes_on & (last.count < MAX_TRIALS), attempt, first)
    return xp.where(is_sufficient, one, last.low)
