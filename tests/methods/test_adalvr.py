"""AdaGrad and AdaLVR."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, ridge_solution, run, samples
from tests.methods import reference

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.parametrize("diagonal", [True, False])]

X, Y = regression(size=12)
START, KEY = np.zeros(4), jax.random.key(3)


def coins(key, probability, count):
    for _ in range(count):
        key, coin = jax.random.split(key)
        yield bool(jax.random.bernoulli(coin, probability))


@pytest.mark.parametrize("name", ["none", "saga", "lsvrg"])
def test_follows_the_pseudo_code(diagonal, name):
    (problem, grad), rows = least_squares(X, Y), samples(40, 4, 12)  # many batches repeat a row
    keywords = {"diagonal": diagonal, "prox": ug.prox.l2_ball(0.8)}
    tx, estimate = ug.adagrad(0.7, **keywords), grad
    if name == "saga":
        tx, estimate = (
            ug.adalvr(0.7, estimator=ug.saga(12), **keywords),
            reference.saga(grad, START, 12),
        )
    if name == "lsvrg":
        tx = ug.adalvr(0.7, estimator=ug.lsvrg(key=KEY), **keywords)
        estimate = reference.lsvrg(grad, START, coins(KEY, 4 / 12, 40))
    trace = run(tx, problem, START, rows)
    expected = reference.adagrad(estimate, START, rows, 0.7, diagonal, 0.8)
    assert_close((trace.params, trace.solutions[-1]), expected)


@pytest.mark.parametrize("name", ["saga", "lsvrg"])
def test_theorem_1(diagonal, name):
    problem, solution = least_squares(X, Y)[0], ridge_solution(X, Y, 0)
    D, T, L = 2.2 * np.linalg.norm(solution), np.arange(2, 20_002), np.max(np.sum(X**2, axis=1))

    def errors(key, rate):
        estimator = ug.saga(12) if name == "saga" else ug.lsvrg(key=key)
        tx = ug.adalvr(rate, estimator=estimator, diagonal=diagonal, prox=ug.prox.l2_ball(D / 2))
        rows = jax.random.randint(jax.random.fold_in(key, 9), (len(T), 1), 0, 12)
        values = jax.vmap(problem.full_value)(run(tx, problem, START, rows).solutions)
        return values - problem.full_value(solution)

    rates = np.array([0.5, 3.0, 30.0])
    measured = jax.vmap(jax.vmap(errors, (0, None)), (None, 0))(jax.random.split(KEY, 4), rates)
    first = problem.full_value(START) - problem.full_value(solution)
    c = (2 if diagonal else 1) * (rates + D**2 / (2 * rates))[:, None]
    assert np.all(measured.mean(axis=1) <= (c * np.sqrt(4 * L * 12 * first) + 8 * L * c**2) / T)
    assert np.all(measured[..., -1] < 1e-2 * first)


def test_regret_against_changing_losses(diagonal):
    gradients = np.random.default_rng(0).normal(0.1, 1, size=(500, 3))
    problem = ug.FiniteSum(lambda x, g: g @ x, gradients)
    tx = ug.adagrad(2**0.5, diagonal=diagonal, prox=ug.prox.l2_ball(1.0))
    points = run(tx, problem, np.zeros(3), np.arange(500)[:, None]).params
    regret = np.sum(gradients[1:] * points[:-1]) + np.linalg.norm(gradients.sum(axis=0))
    # Levy's Theorem 1.1, and Lemma 1 for the diagonal version.
    assert regret <= (6**0.5 if diagonal else 1) * np.sqrt(2 * 2**2 * np.sum(gradients**2))


def test_a_coordinate_with_no_gradient_stays(diagonal):
    tx, x = ug.adagrad(1.0, diagonal=diagonal, prox=ug.prox.box(-2, 2)), jnp.array([0.5, 0.5])
    assert_close(tx.update(jnp.array([0.0, 1e-30]), tx.init(x), x)[0], np.array([0.0, -1.0]))


def test_a_gradient_at_the_edge_of_underflow_takes_a_finite_step(diagonal):
    g, x = np.float32([2e-38, 1]), np.zeros(2, np.float32)
    base = "diagonal" if diagonal else "norm"
    for tx in (
        ug.adagrad(30.0, diagonal=diagonal),
        ug.adangd(30.0, base=base, prox=ug.prox.box(-99, 99)),
    ):
        assert np.all(np.abs(tx.update(g, tx.init(x), x)[0]) <= 30 + 1e-4)
