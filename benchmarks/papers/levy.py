"""Levy: section 6. Its runs are short, so they take ten seeds at least."""

import jax
import numpy as np

import unigrad as ug
from benchmarks import experiments
from benchmarks.experiments import tracer
from benchmarks.papers.report import heading, row

BUDGET = 200_000


def _seeds(options):
    return range(max(options.seeds, 10))


def adangd(options):
    """Figures 1 and 2, from random starts on the unit sphere."""
    methods, random = experiments.levys_methods(), np.random.default_rng(0)
    noise = random.normal(size=(500, 100)) / 10
    noise, starts = np.concatenate([noise, -noise]), random.normal(size=(len(_seeds(options)), 100))
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    heading("problem", "gradients", *methods, "most often best")
    cases = [("smooth", 0, 0, 1000), ("noise of 1e-6", 0, 1e-6, 1000), ("with ℓ1", 1, 0, 10_000)]
    for name, l1, size, updates in cases:
        problem = ug.FiniteSum(experiments.levys_quadratic, (np.full(1000, l1), size * noise))
        values = []
        for tx in methods.values():
            trace = tracer(lambda _, tx=tx: tx, batch_size=1, updates=updates, points=1)
            values.append([trace(problem, start)[1][-1] for start in starts])
        wins = np.bincount(np.argmin(values, axis=0))
        best = f"{list(methods)[wins.argmax()]}: {wins.max()} of {len(starts)}"
        row(name, f"{updates:,}", *np.median(values, axis=1), best)


def lazy(options):
    """Least squares in a ball, after 200,000 samples, at `eval_params`. Rates are the lemmas'."""
    problem, solution = experiments.noisy_least_squares(1_000_000)
    start, radius, optimum = (
        np.zeros(10),
        2 * np.linalg.norm(solution),
        problem.full_value(solution),
    )
    ball, diameter = ug.prox.l2_ball(radius), 2 * radius
    G = np.sqrt(10 * 2 * problem.full_value(start))  # a row's gradient at the start

    def error(trace):
        keys = map(jax.random.PRNGKey, _seeds(options))
        examples, values = np.array([trace(problem, start, key, key) for key in keys]).swapaxes(
            0, 1
        )
        assert np.all(examples == BUDGET)
        return np.median(values) - optimum

    def lazily(rate, **keywords):
        def build(key):
            return ug.lazy_sgd(
                rate, key=key, budget=BUDGET, sample_factor=2.0, prox=ball, **keywords
            )

        return error(tracer(build, batch_size=0, updates=5000, points=1))

    def in_batches(tx, batch):
        return error(tracer(lambda _: tx, batch_size=batch, updates=BUDGET // batch, points=1))

    batches = (1, 100, 10_000)
    heading("rate", "LazySGD, count", "LazySGD, gradient", *(f"SGD, batch {b:,}" for b in batches))
    for name, power, rates, sgd in [
        ("1/t", 1, (1.0, 1.0), ug.sc_adangd(1.0, k=0, prox=ball)),
        ("1/√t", 0.5, (diameter / 2**0.5 / G, diameter / 2**0.5), _by_the_root(diameter, G, ball)),
    ]:
        lazy = (
            lazily(rate, power=power, weighting=weighting)
            for rate, weighting in zip(rates, ("count", "gradient"), strict=True)
        )
        row(name, *lazy, *(in_batches(sgd, batch) for batch in batches))


def _by_the_root(diameter, G, ball):
    """Averaged SGD with the step D/(G·√(2t)), as a rule for its inverse."""
    return ug.uni_sgd(
        diameter, prox=ball, rule=lambda M, *_: (M**2 + 2 * (G / diameter) ** 2) ** 0.5
    )
