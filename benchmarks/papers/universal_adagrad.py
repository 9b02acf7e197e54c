"""Rodomanov, Jiang and Stich: section 8 and appendix H."""

import functools
import itertools

import jax
import numpy as np

import unigrad as ug
from benchmarks import experiments
from benchmarks.experiments import SLACK_OF_THE_CODE, UNIVERSAL, universal_tracer
from benchmarks.papers.report import heading, in_the_ball, keys, last_value, row, value_within
from benchmarks.problems import read

RULES = ("adagrad", "balance")
NAMES = [method.__name__ for method in UNIVERSAL]
CALLS = {2: 15_000, 1.6: 60_000, 1.3: 150_000, 1: 250_000}  # of Figure 1, for each q
SLACKS = {"code": SLACK_OF_THE_CODE, "text": None}


def polyhedron(options):
    """Figure 1, at its size and its lengths. A seed draws the problem and the batches."""
    cases = list(itertools.product(SLACKS, CALLS))

    @functools.partial(jax.jit, static_argnums=0)
    def traced(method, A, targets, key):
        """The cases share their matrix and their batches, which saves most of the time."""
        trace = universal_tracer(method, "adagrad", 1e6, batch_size=256, calls=250_000, points=250)
        return jax.vmap(
            lambda y: trace(ug.LinearModel(experiments.violation, A, y), np.zeros(1000), None, key)
        )(targets)

    values = np.zeros((options.seeds, len(cases), len(UNIVERSAL)))
    for seed, key in enumerate(keys(options)):
        data = [experiments.polyhedron(10_000, 1000, q, SLACKS[by], seed) for by, q in cases]
        for m, method in enumerate(UNIVERSAL):
            traces = jax.device_get(traced(method, data[0][0], np.stack([y for _, y in data]), key))
            for c, ((_, q), *trace) in enumerate(zip(cases, *traces, strict=True)):
                values[seed, c, m] = value_within(*trace, 256 * CALLS[q])
    heading("slacks", "q", "calls", *NAMES)
    for (source, q), medians in zip(cases, np.median(values, axis=0), strict=True):
        row(source, str(q), f"{CALLS[q]:,}", *medians)


def batches(options):
    """Figure 2 with a fifth of its rows and columns: q = 1.5, after 6,000 calls."""
    heading("batch", *NAMES)
    data = experiments.polyhedron(2000, 200, 1.5, SLACK_OF_THE_CODE)
    problem = ug.LinearModel(experiments.violation, *data)
    for batch in (16, 128, 1024):
        traces = (
            universal_tracer(method, "adagrad", 1e6, batch_size=batch, calls=6000)
            for method in UNIVERSAL
        )
        row(
            str(batch),
            *(last_value(trace, problem, np.zeros(200), options, 6000 * batch) for trace in traces),
        )


def logistic(options):
    """Appendix H: logistic regression in the unit ball, after 50,000 calls, by both rules."""
    heading("data", "rule", *NAMES)
    for data, batch in [("mushrooms", 32), ("w8a", 32), ("leu", 1), ("colon-cancer", 1)]:
        oracle, start, optimum = in_the_ball(*read(options.folder, data, "logistic"), "logistic")
        for rule in RULES:
            traces = (
                universal_tracer(method, rule, 1.0, batch_size=batch, calls=50_000)
                for method in UNIVERSAL
            )
            row(
                data,
                rule,
                *(last_value(t, oracle, start, options, 50_000 * batch) - optimum for t in traces),
            )
