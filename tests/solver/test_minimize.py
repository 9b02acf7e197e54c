"""The interface of `minimize`, and what its statuses mean."""

import os
import signal
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, Ridge

import unigrad as ug
from tests.helpers import assert_close, compilations, regression, ridge_solution, squared
from unigrad import Status

X, Y = (a.astype(np.float32) for a in regression(200, 8))
PROBLEM, ZEROS, KEY = (
    ug.LinearModel(optax.l2_loss, X, Y),
    np.zeros(8, np.float32),
    jax.random.key(1),
)


def lasso(weight, y=Y):
    return Lasso(weight, fit_intercept=False, tol=1e-12).fit(X.astype(float), y).coef_


def test_a_lasso_result():
    result = ug.minimize(PROBLEM, [0] * 8, prox=ug.prox.l1(0.4))
    expected = lasso(0.4)
    assert result.converged and result.status == Status.CONVERGED and result.residual <= 1e-6
    assert_close(result.params, expected, 3e-3)
    assert 0 < np.sum(expected == 0) == np.sum(result.params == 0)
    assert result.value == pytest.approx(
        squared(expected, (X, Y)).mean() + 0.4 * np.abs(expected).sum(), 1e-5
    )
    passes, value = np.asarray(result.history)
    count = np.isfinite(passes).sum()
    assert np.isnan(value[count:]).all() and np.all(np.diff(passes[:count]) > 0)
    assert (passes[count - 1], value[count - 1]) == (result.passes, result.value)
    assert "Converged" in repr(result) and len(repr(result)) < 200


@pytest.mark.parametrize("batch_size", [None, 16], ids=["NumPy", "XLA"])
def test_new_numbers_compile_nothing(batch_size):
    ug.minimize(PROBLEM, ZEROS, prox=ug.prox.l1(0.4), batch_size=batch_size)
    other = ug.LinearModel(optax.l2_loss, X, -Y)
    with compilations() as seen:
        prox = ug.prox.l1(np.float64(0.1))
        result = ug.minimize(
            other, ZEROS + 1, prox=prox, tol=1e-5, max_passes=300, batch_size=batch_size
        )
    assert not seen
    assert_close(result.params, lasso(0.1, -Y), 1e-2)


def test_jit_and_vmap_over_keys_and_weights():
    def solve(X, key, weight):
        return ug.minimize(
            ug.LinearModel(optax.l2_loss, X, Y), ZEROS, prox=ug.prox.l1(weight), key=key
        )

    weights = np.float32([0.01, 0.3, 50])
    results = jax.jit(jax.vmap(solve, (None, 0, 0)))(X, jax.random.split(KEY, 3), weights)
    assert results.converged.all()
    assert_close(results.params, np.array([lasso(w) for w in weights]), 3e-3)
    assert "3 × Converged" in repr(results)


@pytest.mark.parametrize("batch_size", [None, 16], ids=["Newton steps", "epochs"])
def test_tol_ignores_the_scale_of_the_data_and_zero_runs_the_budget(batch_size):
    def solve(x_scale=1, y_scale=1, **keywords):
        problem = ug.LinearModel(optax.l2_loss, x_scale * X, y_scale * Y)
        prox = ug.prox.l1(0.1 * x_scale * y_scale)
        return ug.minimize(problem, ZEROS, prox=prox, batch_size=batch_size, **keywords)

    plain = solve(tol=1e-3)
    for scales in [(2.0**13, 1), (2.0**-13, 1), (1, 2.0**20), (1, 2.0**-20)]:
        scaled = solve(*scales, tol=1e-3)
        assert scaled.passes == plain.passes
        assert scaled.residual == pytest.approx(float(plain.residual), 1e-2)
    assert batch_size is None or plain.passes < solve().passes  # one Newton step solves this
    whole = solve(tol=0, max_passes=200)
    assert (
        whole.status == Status.BUDGET_SPENT and (195 if batch_size else 188) < whole.passes <= 200
    )
    assert whole.residual < 1e-6
    stalled = solve(tol=1e-30)
    assert stalled.status == Status.STALLED and stalled.passes < 500


def test_resuming_a_changed_problem_starts_afresh():
    state = ug.minimize(PROBLEM, ZEROS, prox=ug.prox.l1(0.4)).state
    for y, weight in [(Y, 0.01), (-Y, 0.4)]:
        problem = ug.LinearModel(optax.l2_loss, X, y)
        result = ug.minimize(problem, ZEROS, prox=ug.prox.l1(weight), state=state)
        assert result.converged
        assert_close(result.params, lasso(weight, y), 3e-3)


def test_an_unpenalised_bias_skewed_weights_and_several_outputs():
    weights = np.random.default_rng(0).integers(3, size=200) * np.where(np.arange(200) < 3, 1000, 1)
    targets = np.stack([Y + 50, -Y], axis=1)
    problem = ug.LinearModel(optax.l2_loss, X + 3, targets, weights=weights)
    params = {"kernel": np.zeros((8, 2)), "bias": np.zeros(2)}
    prox = ug.prox.per_leaf({"kernel": ug.prox.ridge(0.1), "bias": None})
    result = ug.minimize(problem, params, prox=prox, tol=1e-9)
    peer = Ridge(0.1 * weights.sum()).fit(
        np.repeat(X + 3.0, weights, 0).astype(float), np.repeat(targets, weights, 0)
    )
    assert_close(result.params, {"kernel": peer.coef_.T, "bias": peer.intercept_}, 1e-2)


def test_sparse_features():
    random = np.random.default_rng(0)
    features = scipy.sparse.random_array((600, 30_000), density=1e-3, rng=random, format="csr")
    targets = random.normal(size=600)
    result = ug.minimize(
        ug.LinearModel(optax.l2_loss, features, targets), np.zeros(30_000), prox=ug.prox.ridge(1e-3)
    )
    expected = features.T @ np.linalg.solve(
        (features @ features.T).toarray() + 0.6 * np.eye(600), targets
    )
    error, fall = (
        np.mean((features @ z) ** 2) + 1e-3 * z @ z for z in (result.params - expected, expected)
    )
    assert result.converged and error < 1e-5 * fall


def test_an_infeasible_start_ends_feasible_with_a_true_gap():
    target = np.float32([0.9, 0.4, -1.0])
    for passes in (12, 1000):
        result = ug.minimize(
            distance_to(target), np.full(3, 7.0), prox=ug.prox.simplex(), max_passes=passes
        )
        assert result.params.min() >= 0 and result.params.sum() == pytest.approx(1)
        assert result.value - (2 * 0.15**2 + 1) <= result.gap < np.inf
    assert result.converged and result.params[2] == 0
    assert result.value == pytest.approx(2 * 0.15**2 + 1, abs=1e-6)
    assert result.gap < 1e-3  # on a set it is linear in the distance, so about √tol


def squared_distance(target, x):
    return jnp.sum((x - target) ** 2)


def distance_to(target):
    return jax.tree_util.Partial(squared_distance, target)


def chosen(which, x):
    """Several plain functions in one program."""
    losses = [
        lambda: jnp.sum(jax.nn.softplus(-jnp.array([[1.0, 0.2], [0.5, -1], [2, 1]]) @ x)),
        lambda: x[0] ** 2 - x[1],
        lambda: jnp.sum(x) * jnp.nan,
        lambda: jnp.sum(x - 1e-3 * jnp.log(x)),
        lambda: jnp.sum(x**2 * jnp.array([1, 100])),
        lambda: jnp.sum((x - 3) ** 4),
        lambda: jnp.sum(jnp.abs(x - 3)),
        lambda: jnp.sum((x - 1) ** 2),
    ]
    return jax.lax.switch(which, losses)


@pytest.mark.parametrize(
    ("which", "statuses", "solution"),
    [
        (0, [Status.NO_MINIMISER], None),  # separable logistic regression
        (1, [Status.NO_MINIMISER], None),  # unbounded below
        (2, [Status.NOT_FINITE], 1),
        (3, [Status.CONVERGED], 1e-3),  # steps overshoot out of the domain
        (4, [Status.CONVERGED], 0),  # the origin is the solution
        (5, [Status.CONVERGED], 3),
        (6, [Status.CONVERGED, Status.STALLED, Status.BUDGET_SPENT], 3),
        (7, [Status.CONVERGED], 1),  # the start is the solution
    ],
)
def test_statuses_of_plain_functions(x64, which, statuses, solution):
    result = ug.minimize(jax.tree_util.Partial(chosen, which), np.ones(2))
    assert result.status in statuses
    assert np.isfinite(result.params).all() and (which == 2 or np.isfinite(result.value))
    if solution is not None:
        np.testing.assert_allclose(
            result.params, solution, rtol=2e-2 if which in (3, 5) else 1e-4, atol=1e-6
        )


def test_an_expectation_is_counted_in_samples():
    truth = jnp.array([2.0, 0.0, -1.0])

    def sampler(key, size):
        draws = jax.random.normal(key, (size, 4))
        return draws[:, :3], draws[:, :3] @ truth + draws[:, 3] / 2

    result = ug.minimize(
        ug.Expectation(squared, sampler), np.zeros(3), prox=ug.prox.l1(0.2), max_samples=200_000
    )
    assert result.status == Status.BUDGET_SPENT and 180_000 < result.passes <= 200_000
    assert result.params[1] == 0 and result.gap == np.inf
    assert_close(result.params, np.array([1.8, 0, -0.8]), 2e-2)


EVALUATED = []


class Counting(NamedTuple):
    """A user's own oracle, which notes the rows of every gradient that really runs."""

    X: jax.Array
    y: jax.Array
    size: int

    def sample(self, key, size):
        return jax.random.randint(key, (size,), 0, self.size)

    def value(self, w, rows):
        return squared(w, (self.X[rows], self.y[rows])).mean()

    def grad(self, w, rows):
        jax.debug.callback(lambda rows: EVALUATED.append(len(rows)), rows)
        return jax.grad(self.value)(w, rows)

    def full_value(self, w):
        return self.value(w, jnp.arange(self.size))

    def full_grad(self, w):
        return self.grad(w, jnp.arange(self.size))


@pytest.mark.parametrize("method", [None, ug.uni_fast_svrg()], ids=["default", "uni_fast_svrg"])
def test_passes_count_every_gradient(method):
    EVALUATED.clear()
    result = ug.minimize(
        Counting(X, Y, 200), ZEROS, method=method, batch_size=20, tol=0, max_passes=60
    )
    jax.effects_barrier()
    assert 50 < result.passes <= 60
    assert result.passes == pytest.approx(sum(EVALUATED) / 200, rel=1e-4)
    assert_close(result.params, ridge_solution(X, Y, 0), 2e-2)


@pytest.mark.parametrize("kind", ["linear", "linear with a bias", "rows"])
@pytest.mark.parametrize("loss", [jnp.abs, jax.nn.softplus], ids=["kinked", "endless"])
def test_passes_count_every_derivative_of_the_loss(kind, loss):
    evaluated = []

    @jax.custom_vjp
    def counted(z):
        return loss(z)

    def backward(z, cotangent):
        jax.debug.callback(lambda z: evaluated.append(z.size), z)
        return (jax.vjp(loss, z)[1](cotangent)[0],)

    counted.defvjp(lambda z: (loss(z), z), backward)
    problem, params = ug.LinearModel(lambda z, y: counted(z - y), X, Y), ZEROS
    if kind == "rows":
        problem = ug.FiniteSum(lambda w, batch: counted(batch[0] @ w - batch[1]), (X, Y))
    if kind == "linear with a bias":
        params = {"kernel": ZEROS, "bias": 0.0}
    ug.minimize(problem, params, max_passes=1)  # while it is traced, made-up rows are tried
    for budget in (1, 4, 30):
        jax.effects_barrier()
        evaluated.clear()
        result = ug.minimize(problem, params, max_passes=budget)
        jax.effects_barrier()
        counted = sum(evaluated) / 200
        assert 1 <= result.passes <= budget
        if loss is jnp.abs and kind != "rows":  # most are of its stand-in, with the kink rounded
            assert result.passes >= counted
        else:
            assert result.passes == pytest.approx(counted, rel=1e-4)


@pytest.mark.parametrize("batch_size", [None, 16], ids=["Newton steps", "epochs"])
def test_no_tolerance_runs_the_whole_budget_even_at_an_exact_solution(batch_size):
    for seed in range(6 if batch_size else 1):  # Newton steps on so few rows draw no sample.
        keywords = {"key": jax.random.PRNGKey(seed), "batch_size": batch_size, "max_passes": 2000}
        result = ug.minimize(PROBLEM, ZEROS, prox=ug.prox.l1(0.4), tol=0, **keywords)
        assert result.status == ug.Status.BUDGET_SPENT and result.passes > 1990, (seed, result)


def test_progress_and_interruption(capsys):
    state = ug.minimize(PROBLEM, ZEROS, prox=ug.prox.l1(0.4), progress=True).state
    assert "passes" in (bar := capsys.readouterr().err) and "objective=" in bar
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as interrupt:
        ug.minimize(PROBLEM, ZEROS, prox=ug.prox.l1(0.4), tol=0, max_passes=1e7)
    signal.signal(signal.SIGINT, before)
    resumed = ug.minimize(PROBLEM, ZEROS, prox=ug.prox.l1(0.4), state=interrupt.value.state)
    assert resumed.value == pytest.approx(float(state.best_value))
