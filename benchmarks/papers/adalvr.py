"""Batardière and Kwon: section IV, on the 15,120 rows of Covertype that we have."""

import jax
import numpy as np
import optax
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import minmax_scale

import unigrad as ug
from benchmarks import experiments
from benchmarks.papers.report import heading, keys, row
from benchmarks.problems import read

RATES, PASSES = 10.0 ** np.arange(-2, 4), 60


def grid(options):
    """The training loss, and the balanced accuracy on a fifth held out, at the last point."""
    X, y = read(options.folder, "covtype_15120", "softmax")
    X, X_test, y, y_test = train_test_split(
        minmax_scale(X.toarray()), y, test_size=0.2, random_state=0
    )
    problem = ug.LinearModel(optax.softmax_cross_entropy_with_integer_labels, X, y)
    start = np.zeros((X.shape[1], y.max() + 1))

    def scores(W):
        return problem.full_value(W), balanced_accuracy_score(y_test, np.argmax(X_test @ W, axis=1))

    heading("step", "gradient", *(f"rate {rate:g}" for rate in RATES))
    for step in experiments.STEPS:
        for estimator in experiments.GRADIENTS_A_ROW:
            trace = experiments.grid_tracer(step, estimator, problem, PASSES, lambda _, W, __: W)
            over_rates = jax.jit(jax.vmap(trace, (None, None, (0, None), None)))
            runs = [
                over_rates(problem, start, (RATES, key), key)[1][:, -1] for key in keys(options)
            ]
            medians = np.median([[scores(W) for W in np.asarray(run)] for run in runs], axis=0)
            row(step, estimator, *(f"{loss:.3g}, {100 * right:.0f}%" for loss, right in medians))
