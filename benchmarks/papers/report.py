"""What the experiments share: their seeds, their tables, and problems in the unit ball."""

import jax
import numpy as np

import unigrad as ug
from benchmarks.problems import Problem


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.1e}" for c in cells), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def keys(options):
    return [jax.random.PRNGKey(seed) for seed in range(options.seeds)]


def last_value(trace, problem, start, options, budget=np.inf):
    """The median over the seeds."""
    return np.median([value_within(*trace(problem, start, None, k), budget) for k in keys(options)])


def value_within(examples, values, budget):
    """The last one of a trace that took no more examples than that."""
    return (
        values[np.searchsorted(examples, budget, "right") - 1] if examples[0] <= budget else np.nan
    )


def in_the_ball(X, y, loss):
    """The problem, its start, and its optimum in the unit ball."""
    problem = Problem("", X, y, loss)
    oracle, start = problem.oracle(np.float64), problem.zeros(np.float64)
    best = ug.minimize(oracle, start, prox=ug.prox.l2_ball(1.0), tol=1e-12)
    return oracle, start, float(best.value)
