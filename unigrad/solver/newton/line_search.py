"""The length of a Newton step, by backtracking with quadratic interpolation."""

from collections.abc import Callable
from typing import NamedTuple

from unigrad.solver.backends import Array, Backend

SUFFICIENT_SHARE = 1 / 2  # A full step is taken if it gains this share of the predicted decrease.
MIN_SHRINK, MAX_SHRINK = 1 / 16, 1 / 2  # Each trial's length is within these shares of the last.
MAX_TRIALS = 60


class _Trial(NamedTuple):
    length: Array
    best_length: Array
    best_change: Array
    count: Array
    goes_on: Array


def line_search(
    backend: Backend, change: Callable[[Array], tuple[Array, Array]], predicted: Array
) -> Array:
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
