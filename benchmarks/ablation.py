"""Switches off each heuristic of the default method in turn, and shows what its absence costs."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import unigrad as ug
from benchmarks import scale
from benchmarks.field import solver_of
from benchmarks.field_problems import field
from benchmarks.heuristics import HEURISTICS, OF_CURVES, OF_EPOCHS, OF_KINKS, OF_WIDE
from benchmarks.made_problems import made
from benchmarks.problems import Problem, geometric_mean, parser, suite
from benchmarks.race import timed
from tests.solver.family import TWISTS, case
from unigrad._capture.cache import Cache
from unigrad.solver import dispatch, programs
from unigrad.solver.svrg.restarts import RestartedSvrg

TARGET, KEYS, SEED = 1e-4, 3, 4
CURVED = ["w8a-logistic-l1", "mnist-logistic-l1", "correlated-logistic-l1", "one-hot-poisson-l1"]
KINKED = ["mnist-hinge", "colon-quantile-l1", "correlated-hinge", "tall-quantile-l1"]
FAMILY = [
    ("linear", "squared l1 tall"),
    ("linear", "logistic ridge tall"),
    ("linear", "poisson nonnegative tall"),
    ("linear", "huber none tall"),
    ("linear", "quantile none tall"),
    ("linear", "squared l1 wide"),
    ("linear", "logistic ridge wide"),
    ("rows", "poisson ridge tall"),
    ("function", "logistic none tall"),
]


class Task(NamedTuple):
    name: str
    solve: Callable
    error: Callable


class Outcome(NamedTuple):
    """Over all keys. `score` counts the solves that reach the target, and twice if they say so."""

    seconds: float
    passes: float
    score: int


def task_of(problem, **keywords):
    oracle, start, prox = problem.oracle(), problem.zeros(), problem.prox()
    solve = functools.partial(ug.minimize, oracle, start, prox=prox, **keywords)
    return Task(problem.name, solve, problem.error)


def from_the_suite(folder):
    return ([task_of(problem)] for problem in suite(folder))


def wide(folder):
    problem = scale.news20(folder)
    scale.certify(problem, problem.zeros(), TARGET / 20)
    yield [task_of(problem, tol=scale.NEWS20_TOL, max_passes=250)]


def long(folder):
    problem = scale.covertype(folder)
    scale.certify(problem, problem.zeros(), TARGET / 20)
    yield [task_of(problem)]


def small_and_wide(folder):
    """Two lassos with few rows, and a logistic regression with a ridge on raw word counts."""
    yield from for_newton_steps(["leu-lasso", "colon-elastic-net"], folder)
    words = scale.news20(folder)
    problem = dataclasses.replace(words, y=np.where(words.y < 10, 1.0, -1.0), loss="logistic")
    problem.optimum = problem.objective(task_of(problem, tol=1e-8).solve().params)
    yield [task_of(problem)]


def for_newton_steps(names, folder):
    """In float64. A made problem's optimum is that of a tight solve."""
    for problem in (*field(folder, names), *made(names)):
        solve = solver_of(problem, np.float64)
        if np.isnan(problem.optimum):
            problem.optimum = problem.objective(solve(tol=1e-12).params)
        yield [Task(problem.name, solve, problem.error)]


def with_little_curvature(_):
    """Huber losses with hardly a row in the curved part."""
    yield [generated_task("linear", "huber l1 tall", "large targets", seed) for seed in range(5)]


def generated_task(kind, spec, twist, seed=SEED):
    problem = case(*spec.split(), twist, seed)
    oracle, start = problem.oracle(kind, np.float32), np.float32(problem.start)
    solve = functools.partial(ug.minimize, oracle, start, prox=problem.prox())
    return Task(f"{kind} {spec}, {twist}", solve, problem.error)


def generated(_):
    """Lists of tasks that share their compiled programs."""
    return ([generated_task(*line, twist) for twist in TWISTS] for line in FAMILY)


def extreme(_):
    """Kinds that neither has: very uneven rows, classes all but separable, and rare directions."""
    spec = "rows", "poisson ridge tall", "outlying rows"
    yield [generated_task(*spec, seed) for seed in range(20)]
    yield [task_of(nearly_separable(weight)) for weight in 10.0 ** np.arange(-7, -2)]
    yield [task_of(with_rare_directions(seed)) for seed in range(5)]


def nearly_separable(weight):
    X, y = load_breast_cancer(return_X_y=True)
    problem = Problem("breast cancer", X / X.std(axis=0), 2.0 * y - 1, "logistic", "ridge", weight)
    peer = LogisticRegression(
        C=1 / (weight * len(y)), fit_intercept=False, solver="newton-cholesky", tol=1e-10
    )
    problem.optimum = problem.objective(peer.fit(problem.X, y).coef_[0])
    return problem


def with_rare_directions(seed):
    """Two columns that differ in three rows only."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(20_000, 100))
    X[:, 1] = X[:, 0]
    X[random.integers(len(X), size=3), 1] += 1
    y = X @ random.normal(size=100) + random.normal(size=len(X))
    problem = Problem("rare directions", X, y, "squared")
    problem.optimum = problem.objective(np.linalg.lstsq(X, y)[0])
    return problem


@contextlib.contextmanager
def without(name, cache):
    with contextlib.ExitStack() as patches:
        for patch in [(programs, "_PROBLEMS", cache), *HEURISTICS.get(name, [])]:
            patches.enter_context(mock.patch.object(*patch))
        yield


def outcomes(task, caches):
    """With all heuristics, under None, and without each. They take turns: the machine varies."""
    seconds, results = {name: np.full(KEYS, np.inf) for name in caches}, {}
    for turn in range(3):
        for name, k in ((name, k) for name in caches for k in range(KEYS)):
            # Any of the first solves may compile. A long one need not be timed twice besides.
            if turn < 2 or seconds[name][k] < 0.03:
                with without(name, caches[name]):
                    results[name, k], took = timed(task.solve, key=jax.random.key(k))
                seconds[name][k] = min(seconds[name][k], took)

    def outcome(name):
        own = [results[name, k] for k in range(KEYS)]
        score = sum(1 + bool(r.converged) for r in own if task.error(r.params) <= TARGET)
        return Outcome(seconds[name].sum(), sum(float(r.passes) for r in own), score)

    return {name: outcome(name) for name in caches}


def report(table, names):
    print("| without | changed | time | passes | most passes | lost | won |\n" + "|---" * 7 + "|")
    for name in names:
        pairs = [(found[name], found[None]) for found in table]
        # Passes are a small part of a Newton step's time, which can change without them.
        changed = [(off, on) for off, on in pairs if off[1:] != on[1:] or name not in OF_EPOCHS]
        if not changed:
            print(f"| {name} | 0 | | | | | |")
            continue
        seconds = geometric_mean([off.seconds / on.seconds for off, on in changed])
        passes = [off.passes / on.passes for off, on in changed]
        lost = sum(on.score - off.score >= KEYS for off, on in changed)
        won = sum(off.score - on.score >= KEYS for off, on in changed)
        print(
            f"| {name} | {len(changed)} | {seconds:.2f} | {geometric_mean(passes):.2f} "
            f"| {max(passes):.1f} | {lost} | {won} |"
        )


def main():
    sets = {"suite": from_the_suite, "generated": generated, "extreme": extreme, "news20": wide}
    sets["curved"] = functools.partial(for_newton_steps, CURVED)
    sets["covertype"], sets["wide"] = long, small_and_wide
    sets["flat"] = with_little_curvature
    sets["kinked"] = functools.partial(for_newton_steps, KINKED)
    arguments = parser(__doc__)
    arguments.add_argument("which", choices=sets)
    arguments.add_argument("names", nargs="*", help="only these heuristics")
    options = arguments.parse_args()
    of_newton = {"curved": OF_CURVES, "flat": OF_CURVES, "wide": OF_WIDE, "kinked": OF_KINKS}
    heuristics = of_newton.get(options.which, OF_EPOCHS)
    if heuristics is OF_EPOCHS:  # also where the default would take Newton steps
        dispatch.choose = lambda *_, **__: dispatch.Plan(RestartedSvrg)
    names, table = options.names or list(heuristics), []
    for tasks in sets[options.which](options.folder):
        caches = {name: Cache(1) for name in (None, *names)}
        for task in tasks:
            table.append(outcomes(task, caches))
            print(task.name, table[-1], file=sys.stderr, flush=True)
    report(table, names)


if __name__ == "__main__":
    main()
