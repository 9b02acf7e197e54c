"""`uni_adam` against its transcription, and where networks make life hard for an optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor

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


@pytest.mark.parametrize(("decay", "l1", "window"), [(0.0, 0.0, None), (0.5, 0.3, 20)])
def test_it_follows_its_description(x64, decay, l1, window):
    start = [np.array([0.1, -0.2, 0.3]), np.array([1.0, -1.0]), np.ones(1)]
    grad = batch_gradient(jnp, spikes=[50])
    queries, x, _ = train(
        ug.uni_adam(weight_decay=decay, window=window, prox=ug.prox.l1(l1)),
        lambda w, k: jnp.split(grad(jnp.concatenate(w), k), [3, 5]),
        start,
        300,
    )
    grad, moments = batch_gradient(np, spikes=[50]), [reference.AdamMoments(x.shape) for x in start]
    expected = reference.network_method(grad, start, moments, 300, decay, l1, window or np.inf)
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


def test_a_first_step_does_not_depend_on_other_leaves_units():
    def first_steps(unit):
        params = {"means": unit * jnp.array([0.0, 3, 6, 10]), "log_scales": jnp.full(4, 2.0)}
        params["logits"] = jnp.array([0.01, -0.01])
        state = train(ug.uni_adam(), lambda x, _: optax.tree.ones_like(x), params, 1)[2]
        return jnp.array([ug.diagnostics(state)[f"step_size/{name}"] for name in params])

    plain, raw = jax.vmap(first_steps)(jnp.array([1.0, 100]))
    assert_close(raw / plain, np.array([100, 1, 1]), 1e-5)


def test_a_wide_kernel_starts_with_shorter_steps():
    shapes = (128, 128), (5000, 128), (512, 2048), (512, 8, 64), (3, 3, 256, 256)
    kernels = [np.resize(np.float32([1, -1]), shape) for shape in shapes]  # Each spread is 1.
    assert_close(ug.uni_adam().init(kernels).distances / 0.6, np.array([4, 4, 1, 1, 2]) / 4, 1e-4)


def test_a_leaf_that_is_constant_but_for_rounding_is_trained():
    start = 1 + 2e-7 * jnp.arange(4)
    assert_close(train(ug.uni_adam(), lambda w, _: w - 2, start, 1000)[1], 2, 1e-2)


def test_gradients_that_vanish_within_a_short_window_give_no_nan():
    features = jnp.asarray(X * np.sign(X.sum(1, keepdims=True)))  # The classes are separable.
    grad = jax.grad(lambda w, _: jax.nn.softplus(-features @ w).mean())
    assert np.all(features @ train(ug.uni_adam(window=2), grad, jnp.zeros(6), 1000)[1] > 0)


def test_traced_arguments_that_are_out_of_range_give_nan():
    def update(decay, multiplier, window):
        tx, params = ug.uni_adam(weight_decay=decay, multiplier=multiplier, window=window), X[0]
        return tx.update(params, tx.init(params), params)[0]

    cases = np.float32([[0, 1, 9], [-1, 1, 9], [0, -1, 9], [0, np.nan, 9], [0, 1, 0]])
    updates = jax.jit(jax.vmap(update))(*cases.T)
    assert np.isfinite(updates[0]).all() and np.isnan(updates[1:]).all()


def test_huge_first_gradients_are_forgotten():
    """A Poisson regression whose first gradient is a million times its usual one."""
    A, start = 4 * X, jnp.array([1.0, -1, 1, -1, 1, -1]) / 2
    counts = np.random.default_rng(0).poisson(np.exp(A @ np.full(6, 0.05)))
    rows, features, targets = map(jnp.asarray, (samples(1001, 16, len(A)), A, counts))

    def grad(w, k):
        return features[rows[k]].T @ (jnp.exp(features[rows[k]] @ w) - targets[rows[k]])

    expected = PoissonRegressor(alpha=0, fit_intercept=False).fit(A, counts).coef_
    np.testing.assert_allclose(train(ug.uni_adam(), grad, start, 1000)[1], expected, atol=0.01)


@pytest.mark.parametrize("warm", [0, 20], ids=["never trained", "frozen for long"])
def test_a_late_gradient_gets_an_ordinary_step(warm):
    def grad(params, k):
        g = batch_gradient(jnp)(jnp.linspace(-1, 1, 6), k)
        return [g, g * ((k <= warm) | (k > 1000))]

    queries, _, state = train(ug.uni_adam(), grad, [jnp.linspace(-1, 1, 6)] * 2, 1010)
    steps = np.diff(queries[1][999:], axis=0) / ug.diagnostics(state)["step_size/1"]
    assert 0.1 < np.sqrt(np.mean(steps**2)) < 1.2 and np.abs(steps).max() < 3


def test_the_momentum_is_high_for_exact_gradients_and_low_for_noisy_ones():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    hessian = jnp.asarray(basis * np.logspace(-5, 0, 20) @ basis.T)

    def solve(noise):
        def grad(w, k):
            return hessian @ w + noise * jax.random.normal(jax.random.key(k), w.shape)

        _, found, state = train(ug.uni_adam(), grad, jnp.linspace(-1, 1, 20), 3000)
        return found @ hessian @ found / 2, ug.diagnostics(state)["momentum"]

    values, momenta = jax.vmap(solve)(jnp.array([0.0, 1.0]))
    assert momenta[0] > 0.95 and momenta[1] < 0.5
    # Gradient descent at its best step would have 2e-5 left.
    assert values[0] < 1e-7


@pytest.mark.parametrize("method", [ug.uni_adam, ug.uni_soap])
def test_a_window_follows_a_minimum_that_moves(method):
    start, goal = jax.random.normal(jax.random.key(0), (2, 3, 4))

    def error(window):
        def grad(w, k):
            return (
                w - jnp.where(k > 2700, -goal, goal) + jax.random.normal(jax.random.key(k), (3, 4))
            )

        return jnp.abs(train(method(window=window), grad, start, 3000)[1] + goal).mean()

    short, long = jax.vmap(error)(jnp.array([50, 10**6]))
    assert short < 0.2 < 0.5 < long


def test_the_state_is_four_copies_even_of_bfloat16():
    state = jax.eval_shape(ug.uni_adam().init, jnp.zeros(1000, jnp.bfloat16))
    assert 4000 < optax.tree.size(state) < 4010
