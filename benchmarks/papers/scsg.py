"""Lei and Jordan have no experiments. This puts their claim to real data."""

import jax
import numpy as np
import optax

import unigrad as ug
from benchmarks.experiments import tracer
from benchmarks.papers.report import heading, keys, row, value_within
from benchmarks.problems import logistic, read

PASSES, BATCH, STAGES = (0.25, 1, 10), 10, 24
RATES = 2.0 ** np.arange(-2, 9)  # over the rows' greatest smoothness constant


def scsg(options):
    """Logistic regression with a ridge of 1/n: relative errors, each at its best constant rate."""
    heading("data", "method", *(f"{passes:g} n" for passes in PASSES))
    for data in ("a9a", "w8a"):
        X, y = read(options.folder, data, "logistic")
        for name, errors in _errors(X.toarray(), y, options):
            row(data, name, *errors)


def _errors(X, y, options):
    size, start = len(y), np.zeros(X.shape[1])
    problem = ug.FiniteSum(lambda w, b: logistic(b[0] @ w, b[1]) + w @ w / (2 * size), (X, y))
    optimum = ug.minimize(ug.LinearModel(logistic, X, y), start, prox=ug.prox.ridge(1 / size)).value
    rates, fall = RATES / np.max(np.sum(X**2, axis=1) / 4), np.log(2) - optimum
    steps = {"batch_size": BATCH, "updates": max(PASSES) * size // BATCH, "points": 400}
    traces = {
        "scsg": tracer(
            lambda setting: ug.scsg(setting[0], key=setting[1], batch_size=BATCH),
            batch_size=0,
            updates=STAGES,
            points=STAGES,
        ),
        "SGD": tracer(lambda setting: optax.sgd(setting[0]), **steps),
        "SVRG": tracer(lambda setting: optax.chain(ug.svrg(), optax.sgd(setting[0])), **steps),
    }
    for name, trace in traces.items():
        over_rates = jax.jit(jax.vmap(trace, (None, None, (0, None), None)))
        runs = [
            jax.device_get(over_rates(problem, start, (rates, key), key)) for key in keys(options)
        ]
        values = [
            [[value_within(*t, p * size) for p in PASSES] for t in zip(*run, strict=True)]
            for run in runs
        ]
        errors = np.nan_to_num((np.array(values) - optimum) / fall, nan=1)  # it has yet to move
        yield name, np.median(errors, axis=0).min(axis=0)
