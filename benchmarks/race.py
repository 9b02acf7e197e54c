"""The least time in which a solver reaches an accuracy."""

import dataclasses
import functools
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

from benchmarks import peers


def timed(fn, *args, repeats=1, **keywords):
    """The result, and the least time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(fn(*args, **keywords))
        times.append(time.perf_counter() - start)
    return result, min(times)


@dataclasses.dataclass
class Entry:
    """One setting of one solver: its time to the target, and (time, error) points on the way."""

    solver: str
    settings: str
    seconds: float
    curve: list
    again: Callable


def time_to(target, error, solve, limit):
    """Searches for the fewest iterations that reach `target`, and gives up after `limit` seconds.

    The solver is thus told just when to stop, and pays for no stopping rule.
    """
    curve, failed, effort = [], 0, 2

    def reaches(effort):
        weights, seconds = timed(solve, effort)
        curve.append((seconds, error(weights)))
        return curve[-1][1] <= target

    if solve.func in (peers.optax_lbfgs, peers.optax_adam):
        timed(solve, 1)  # compile
    while not reaches(effort):
        if (curve[-1][0] > limit and effort > 2) or effort > 4000:
            return np.inf, curve, effort
        failed, effort = effort, 2 * effort
    # Halving can at best halve the time, so a solver that is far behind is not worth the search.
    while curve[-1][0] < 1.5 * limit and effort - failed > max(1, effort // 12):
        middle = (failed + effort) // 2
        failed, effort = (failed, middle) if reaches(middle) else (middle, effort)
    best = min(seconds for seconds, reached in curve if reached <= target)
    if best < min(limit, 0.5):
        best = min(best, timed(solve, effort, repeats=2)[1])
    return best, curve, effort


def _likely_fast_first(candidate):
    """An early leader cuts the others' searches short."""
    return candidate[0] not in ("optax.lbfgs", "Cyanure catalyst-miso")


def race(problem, target, limit, keep=lambda solver, settings: True):
    """Each peer at its best settings, fastest first. The slow are cut off early."""
    best = {}
    for solver, settings, solve in sorted(peers.candidates(problem), key=_likely_fast_first):
        if keep(solver, settings):
            leader = min((entry.seconds for entry in best.values()), default=np.inf)
            own = best[solver].seconds if solver in best else np.inf
            seconds, curve, effort = time_to(
                target, problem.error, solve, min(limit, 1.3 * leader, own)
            )
            entry = Entry(solver, settings, seconds, curve, functools.partial(solve, effort))
            if curve[-1][0] > 3:  # a long race shows its progress
                print(
                    f"{solver} ({settings}): {curve[-1][1]:.0e} in {curve[-1][0]:.1f} s",
                    file=sys.stderr,
                )
            rank = lambda e: (e.seconds, min(error for _, error in e.curve))  # noqa: E731
            best[solver] = min(best.get(solver, entry), entry, key=rank)
    return sorted(best.values(), key=lambda entry: entry.seconds)
