"""`uni_adam` against its transcription, and where networks make life hard for an optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression

import unigrad as ug
from tests.helpers import assert_close, regression, samples
from tests.methods import reference

X, Y = regression(200, 6)


def train(tx, grad, params, steps):
    """`grad(params, k)` is that of step k. Returns the queries, the answer and the last state."""

    def step(carry, k):
        params, state = carry
        updates, state = tx.update(grad(params, k), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (params, state), queries = jax.lax.scan(step, (params, tx.init(params)), np.arange(steps) + 1)
    return queries, ug.eval_params(state, params), state


def batch_gradient(xp, X=X, y=Y, steps=2001, spikes=()):
    rows, factors = samples(steps, 16, len(y)), np.where(np.isin(range(steps), spikes), 1e6, 1)
    X, y, rows, factors = map(xp.asarray, (X, y, rows, factors))
    return lambda w, k: factors[k] * X[rows[k]].T @ (X[rows[k]] @ w - y[rows[k]]) / 16


@pytest.mark.parametrize(("decay", "l1"), [(0.0, 0.0), (0.5, 0.3)])
def test_it_follows_its_description(x64, decay, l1):
    start = [np.array([0.1, -0.2, 0.3]), np.array([1.0, -1.0]), np.ones(1)]
    grad = batch_gradient(jnp, spikes=[50])
    queries, x, _ = train(
        ug.uni_adam(weight_decay=decay, prox=ug.prox.l1(l1)),
        lambda w, k: jnp.split(grad(jnp.concatenate(w), k), [3, 5]),
        start,
        300,
    )
    expected = reference.uni_adam(batch_gradient(np, spikes=[50]), start, 300, decay, l1)
    assert_close((np.hstack(queries), np.hstack(x)), expected, 1e-7)


def test_from_zero_through_outliers_to_the_penalised_optimum():
    grad = batch_gradient(jnp, y=50 * Y, spikes=range(7, 2000, 150))
    found = train(ug.uni_adam(prox=ug.prox.elastic_net(15, 0.1)), grad, jnp.zeros(6), 2000)[1]
    expected = ElasticNet(15.1, l1_ratio=15 / 15.1, fit_intercept=False).fit(X, 50 * Y).coef_
    assert 0 < np.count_nonzero(expected) < 6
    np.testing.assert_allclose(found, expected, atol=0.05 * np.abs(expected).max())


def test_a_rare_class_is_not_taken_for_an_outlier():
    random = np.random.default_rng(0)
    A = np.c_[random.normal(size=100_000), np.ones(100_000)]
    y = random.logistic(size=len(A)) < A @ [1, -7]
    rows, features, labels = map(jnp.asarray, (samples(30_001, 4, len(y)), A, y))

    def grad(w, k):
        return features[rows[k]].T @ (jax.nn.sigmoid(features[rows[k]] @ w) - labels[rows[k]])

    found = train(ug.uni_adam(), grad, jnp.zeros(2), 30_000)[1]
    expected = LogisticRegression(C=1e9, fit_intercept=False).fit(A, y).coef_[0]
    np.testing.assert_allclose(found, expected, atol=0.4)


def test_rows_that_are_seldom_seen_arrive_and_those_never_seen_stay():
    random = np.random.default_rng(0)
    start, goal = np.float32(0.01 * random.normal(size=(5000, 2))), jnp.array([3.0, -2.0])
    seen = jnp.asarray(random.integers(30, size=3001))

    def grad(table, k):
        return jnp.zeros_like(table).at[seen[k]].set(table[seen[k]] - goal)

    found = train(ug.uni_adam(), grad, start, 3000)[1]
    np.testing.assert_allclose(found[:30] - goal, 0, atol=0.2)
    np.testing.assert_allclose(found[30:], start[30:], atol=1e-6)


def test_a_penalty_does_not_wipe_out_a_layer_that_has_had_no_gradient():
    tx, params = ug.uni_adam(prox=ug.prox.ridge(1.0)), [jnp.array([1.0, -1.0]), jnp.zeros(2)]
    updates = tx.update([jnp.zeros(2), jnp.ones(2)], tx.init(params), params)[0]
    assert 0 < -updates[0][0] == updates[0][1] < 0.05


def test_a_gradient_that_is_only_rounding_moves_next_to_nothing():
    def grad(params, k):
        return [batch_gradient(jnp)(params[0], k), jnp.full(3, 1e-9)]

    found = train(ug.uni_adam(), grad, [jnp.linspace(-1, 1, 6), jnp.zeros(3)], 2000)[1]
    np.testing.assert_allclose(found[1], 0, atol=0.05)


def test_weight_decay_by_part_balances_a_steady_gradient_as_in_adamw():
    tx = ug.uni_adam(weight_decay={"a": 0.5, "b": 0.25, "c": 0.0})
    params = dict.fromkeys("abc", jnp.array([0.5, -0.5]))
    grads = {"a": jnp.full(2, 7.0), "b": jnp.full(2, -0.1), "c": jnp.zeros(2)}
    found = train(tx, lambda *_: grads, params, 1000)[1]
    assert_close(found, {"a": -2, "b": 4, "c": params["c"]}, 1e-2)


def test_the_state_is_four_copies_even_of_bfloat16():
    state = jax.eval_shape(ug.uni_adam().init, jnp.zeros(1000, jnp.bfloat16))
    assert 4000 < optax.tree.size(state) < 4010
