"""Rodomanov, Kavis, Wu, Antonakopoulos and Cevher: section 6.1 and appendix G."""

import numpy as np
from sklearn.preprocessing import minmax_scale

import unigrad as ug
from benchmarks.experiments import tracer
from benchmarks.papers.report import heading, in_the_ball, last_value, row
from benchmarks.problems import read

BALL = ug.prox.l2_ball(1.0)
RATES = 10.0 ** np.arange(-2, 2)


def _diabetes(folder):
    """The text does not say that it is scaled to [−1, 1], but the axis of Figure 6.1 does."""
    X, y = read(folder, "diabetes", "squared")
    return minmax_scale(X.toarray(), (-1, 1)), y


def _adagrad(rate):
    return ug.adagrad(rate, diagonal=False, prox=BALL)


def usgm(options):
    """Figure 6.1: in the unit ball, after 100,000 single rows. AdaGrad has the rate D/√2."""
    problems = {
        "diabetes, scaled": (*_diabetes(options.folder), "squared"),
        "diabetes, raw": (*read(options.folder, "diabetes", "squared"), "squared"),
        "a1a": (*read(options.folder, "a1a", "logistic"), "logistic"),
        "ionosphere": (*read(options.folder, "ionosphere_scale", "logistic"), "logistic"),
    }
    methods = [ug.usgm(2.0, prox=BALL), ug.usfgm(2.0, prox=BALL), _adagrad(2**0.5)]
    heading("data", "usgm", "usfgm", "AdaGrad")
    for name, data in problems.items():
        oracle, start, optimum = in_the_ball(*data)
        traces = (tracer(lambda _, tx=tx: tx, batch_size=1, updates=100_000) for tx in methods)
        row(name, *(last_value(trace, oracle, start, options) - optimum for trace in traces))


def _synthetic(rows, width, seed):
    random = np.random.default_rng(seed)
    A, solution = random.random((rows, width)), random.normal(size=width)
    return A, A @ solution / np.linalg.norm(solution)


def ugm(options):
    """Figure G.1: least squares in the unit ball, after 10,000 exact gradients."""
    problems = {"diabetes, scaled": [_diabetes(options.folder)]} | {
        f"{rows} × {width}": [_synthetic(rows, width, seed) for seed in range(options.seeds)]
        for rows, width in [(200, 100), (400, 200)]
    }

    def descent(smoothness):
        return ug.uni_sgd(2.0, prox=BALL, rule=lambda *_: smoothness)

    def traced(build, **keywords):
        return tracer(build, batch_size=None, updates=10_000, points=1, **keywords)

    universal = [traced(lambda _, m=m: m(2.0, prox=BALL)) for m in (ug.ugm, ug.ufgm)]
    last = {"score": lambda problem, params, _: problem.full_value(params)}
    by_descent, by_adagrad = traced(descent, **last), traced(_adagrad, **last)

    def errors(A, b):
        oracle, start, optimum = in_the_ball(A, b, "squared")
        values = [trace(oracle, start)[1][-1] for trace in universal]
        values.append(by_descent(oracle, start, np.linalg.norm(A, 2) ** 2 / len(A))[1][-1])
        values.append(min(by_adagrad(oracle, start, rate)[1][-1] for rate in RATES))
        return np.array(values) - optimum

    heading("data", "ugm", "ufgm", "descent, 1/L", "AdaGrad, best rate")
    for name, draws in problems.items():
        row(name, *np.median([errors(*data) for data in draws], axis=0))
