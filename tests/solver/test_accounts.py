"""What a result says of itself: the passes that it took, and the error that is left."""

import jax
import numpy as np
import optax
import pytest

import unigrad as ug
from tests.helpers import regression, ridge_solution


@pytest.mark.parametrize("batch_size", [None, 64])
def test_the_passes_are_the_gradients_that_were_evaluated(batch_size):
    (X, y), rows = regression(6000, 5), []

    @jax.custom_jvp
    def loss(z, y):
        return (z - y) ** 2 / 2

    @loss.defjvp
    def noted(primals, tangents):
        z, y = primals
        jax.debug.callback(lambda y: rows.append(y.size), y)
        return (z - y) ** 2 / 2, (z - y) * tangents[0]

    problem = ug.LinearModel(loss, X, y)
    for _ in range(2):  # the first call also tries the loss on a few rows
        rows.clear()
        result = ug.minimize(problem, np.zeros(5), batch_size=batch_size, tol=0, max_passes=30)
        jax.block_until_ready(result)
        jax.effects_barrier()
    assert result.passes == pytest.approx(sum(rows) / len(y), rel=1e-5)


def test_the_epochs_residual_bounds_the_error_where_there_is_no_certificate(x64):
    X, y = regression(4000, 30)
    X, y = X @ np.triu(np.ones((30, 30))), y + 3 * np.random.default_rng(1).normal(size=4000)
    problem, best = ug.LinearModel(optax.l2_loss, X, y), ridge_solution(X, y, 0)
    scale = min(np.mean((X @ best) ** 2) / 2, np.mean((X @ best - y) ** 2))
    ratios = []
    for tol in (1e-3, 1e-5, 1e-7, 1e-9):
        result = ug.minimize(problem, np.zeros(30), tol=tol, batch_size=166)
        assert result.converged and result.gap == np.inf
        ratios.append(result.residual / (np.mean((X @ (result.params - best)) ** 2) / 2 / scale))
    assert min(ratios) >= 1 and max(ratios) < 10
