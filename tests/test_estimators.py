"""SAGA, L-SVRG and SVRG in front of other optimisers."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_digits

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, ridge_solution, run, samples

X, Y = regression(size=12)
KEY = jax.random.key(0)
ESTIMATORS = {"saga": lambda: ug.saga(12), "lsvrg": lambda: ug.lsvrg(key=KEY), "svrg": ug.svrg}


def test_svrg_follows_its_pseudo_code(x64):
    (problem, grad), rows, x = least_squares(X, Y), samples(12, 3, 12), np.zeros(4)
    trace = run(optax.chain(ug.svrg(5), optax.sgd(0.1)), problem, x, rows)
    for k, sample in enumerate(rows):
        if k % 5 == 0:
            center = x
        x = x - 0.1 * (grad(x, sample) - grad(center, sample) + grad(center))
    assert_close(trace.params[-1], x)
    assert trace.diagnostics["samples"][-1] == 3 * 12 + 12 * 3


@pytest.mark.parametrize("name", ESTIMATORS)
def test_unbiased_with_a_variance_that_vanishes(x64, name):
    (problem, grad), estimator = least_squares(X, Y), ESTIMATORS[name]()

    def moments_after(steps):
        trace = run(
            optax.chain(estimator, optax.sgd(0.05)), problem, np.zeros(4), samples(steps, 1, 12)
        )
        x, state = trace.params[-1], trace.state[0]

        def estimate(row):
            return estimator.update(problem.grad(x, row), state, x, oracle=problem, sample=row)[0]

        estimates = jax.vmap(estimate)(np.arange(12)[:, None])
        assert_close(estimates.mean(axis=0), grad(np.asarray(x)))
        return estimates.var(axis=0).sum()

    at_optimum = np.var([grad(ridge_solution(X, Y, 0), [i]) for i in range(12)], axis=0).sum()
    assert moments_after(7) > 1e-2
    assert moments_after(3001) < 1e-12 * at_optimum


def test_lsvrg_moves_its_snapshot_at_the_given_rate():
    tx = optax.chain(ug.lsvrg(0.2, key=KEY), optax.sgd(0.01))
    trace = run(tx, least_squares(X, Y)[0], np.zeros(4), samples(4000, 1, 12))
    assert np.mean(np.diff(trace.diagnostics["samples"]) > 1) == pytest.approx(0.2, abs=0.02)


def test_sagas_small_table_gives_the_same_steps(x64):
    problem = ug.LinearModel(optax.l2_loss, X, np.stack([Y, -Y], 1), weights=np.arange(12))
    params, rows = {"kernel": np.zeros((4, 2)), "bias": np.zeros(2)}, samples(40, 5, 12)
    small, whole = (
        run(optax.chain(ug.saga(size), optax.sgd(0.05)), problem, params, rows)
        for size in (problem, 12)
    )
    assert_close(small.params, whole.params)
    assert max(leaf.size for leaf in jax.tree.leaves(small.state)) == 12 * 2


def test_sagas_mean_does_not_drift_in_a_million_float32_steps():
    problem, tx = least_squares(X, Y)[0], ug.saga(12)

    def step(state, inputs):
        x, rows = inputs
        return tx.update(x, state, x, oracle=problem, sample=rows)[1], None

    # The early points are far larger than the late ones, as in a solve.
    points = np.random.default_rng(0).normal(size=(10**6, 4)) * np.logspace(4, 0, 10**6)[:, None]
    state = jax.lax.scan(step, tx.init(jnp.zeros(4)), (points, samples(10**6, 5, 12)))[0]
    mean = np.mean(np.asarray(state.table, float), axis=0)
    np.testing.assert_allclose(state.mean, mean, atol=2e-6 * np.abs(state.table).max())


def test_saga_updates_its_table_in_place():
    problem = least_squares(*regression(50_000))[0]
    tx, x = optax.chain(ug.saga(50_000), optax.sgd(0.1)), jnp.zeros(4)
    loop = jax.jit(lambda p, s: run(tx, p, x, samples(5, 8, 12), s).state, donate_argnums=1)
    scratch = loop.lower(problem, tx.init(x)).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 50_000 * 4 * 4 / 2


def test_a_table_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"4,000,000\.0 GB.*lsvrg"):
        ug.saga(10**9).init(jnp.zeros(10**6))


@pytest.mark.parametrize("optimiser", [optax.adam, optax.rmsprop])
def test_variance_reduction_beats_the_bare_optimiser_on_digits(optimiser):
    pixels, labels = load_digits(return_X_y=True)

    def loss(w, batch):
        losses = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1])
        return losses + 1e-2 / 2 * jnp.sum(w**2)

    problem, start = ug.FiniteSum(loss, (pixels / 16, labels)), jnp.zeros((64, 10))
    rows = samples(3000, 32, problem.size)

    def final(*estimator):
        tx = optax.chain(*estimator, optimiser(3e-3))
        return float(problem.full_value(run(tx, problem, start, rows).params[-1]))

    value_and_grad = jax.jit(jax.value_and_grad(lambda w: problem.full_value(w.reshape(64, 10))))
    best = scipy.optimize.minimize(value_and_grad, np.zeros(640), jac=True, method="L-BFGS-B").fun
    bare = final() - best
    assert final(ug.saga(problem.size)) - best < 0.8 * bare
    assert final(ug.lsvrg(key=KEY)) - best < 0.8 * bare


def test_every_device_must_hold_the_whole_table(monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**6})
    monkeypatch.setattr(jax, "local_devices", lambda: [device] * 4)
    with pytest.raises(ValueError, match="on a device.*lsvrg"):
        ug.saga(1000).init(jnp.zeros(200))
