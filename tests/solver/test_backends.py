"""What is compiled and when; and a solve that goes from one backend to the other."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import unigrad as ug
from tests.helpers import assert_close, compilations, regression, ridge_solution, squared
from tests.solver.test_working_set import fit, net, table
from unigrad import Status


def solve_each_kind(rows, width, array=np.asarray):
    X, y = regression(rows, width)
    labels = np.digitize(y, [-1, 1])
    sparse = scipy.sparse.random_array((rows, 500 * width), density=1e-3, rng=0)
    X, y, zeros = (array(np.float32(a)) for a in (X, y, np.zeros(width)))
    softmax = optax.softmax_cross_entropy_with_integer_labels
    problem = ug.LinearModel(optax.l2_loss, X, y)
    return [
        ug.minimize(problem, zeros, prox=ug.prox.nonnegative()),
        ug.path(problem, zeros, ug.prox.l1, np.geomspace(1, 0.01, width)),
        fit(
            X,
            y,
            ug.prox.ridge(np.ones(width)),
            optax.huber_loss,
            weights=array(np.ones(rows, np.float32)),
        ),
        fit(X, labels, ug.prox.group_lasso(0.01, axis=1), softmax, outputs=(3,)),
        fit(X, y, ug.prox.l1(0.01), lambda z, y: jnp.abs(z - y), outputs=()),
        fit(sparse, y, ug.prox.elastic_net(1e-3, 1e-3)),
    ]


@pytest.mark.parametrize("array", [np.asarray, jax.device_put], ids=["NumPy's arrays", "JAX's"])
def test_a_new_number_of_rows_or_columns_compiles_nothing(array):
    solve_each_kind(300, 4, array)
    with compilations() as seen:
        results = solve_each_kind(299, 4, array) + solve_each_kind(1001, 7, array)
    assert not seen and all(np.all(np.asarray(result.converged)) for result in results)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))
    assert {leaf.dtype for result in results for leaf in jax.tree.leaves(result.params)} == {
        np.dtype("f4")
    }


def test_a_first_solve_compiles_only_the_loss():
    def names(problem, width=3):
        with compilations() as seen:
            assert ug.minimize(problem, np.zeros(width)).converged
        return {name for name in seen if name not in ("<lambda>", "_probe")}  # These two are empty.

    def rows(w, batch):
        return 1.2345 * squared(w, batch)

    X, y = regression(50, 3)
    linear = ug.LinearModel(lambda z, y: 1.2345 * (z - y) ** 2, X, y)
    assert names(linear) == {"_together_and_alone", "loss_derivatives"}
    assert names(ug.FiniteSum(rows, (X, y))) == {"_together_and_alone", "function_derivatives"}
    assert names(ug.FiniteSum(rows, (X[1:], y[1:]))) == set()
    assert names(lambda w: rows(w, (X, y)).mean()) == {"function_derivatives"}


def solve_by_epochs(width):
    X, y = regression(50, width)
    return ug.minimize(ug.LinearModel(optax.l2_loss, X, y), np.zeros(width), batch_size=10)


@pytest.mark.parametrize("is_wide", [False, True], ids=["float32", "float64"])
def test_programs_that_are_compiled_ahead_are_not_compiled_again(is_wide):
    with compilations() as seen, jax.enable_x64(is_wide):
        assert solve_by_epochs(13).converged
    assert [seen.count(name) for name in ("start", "run", "finish")] == [1] * 3


X, Y = table(80, 12)
X, Y = np.float32(X), np.float32(Y)
START = {"kernel": np.zeros(12, np.float32), "bias": np.float32(0)}
PROBLEMS = {
    "smooth": ug.LinearModel(optax.huber_loss, X, Y),
    "kinked": ug.LinearModel(lambda z, y: jnp.abs(z - y), X, Y),
    "rows": ug.FiniteSum(
        lambda p, batch: optax.huber_loss(batch[0] @ p["kernel"] + p["bias"], batch[1]),
        (X - X.mean(axis=0), Y),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_state_goes_on_on_either_backend_and_keeps_its_structure(name):
    def solve(state, passes):
        prox = ug.prox.per_leaf({"kernel": ug.prox.l1(0.05), "bias": None})
        return ug.minimize(PROBLEMS[name], START, prox=prox, max_passes=passes, state=state)

    def outline(result):
        return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), result)

    first, straight, compiled = solve(None, 12.0), solve(None, 1000.0), jax.jit(solve)
    jax.tree.map(np.testing.assert_array_equal, solve(first.state, 988.0).params, straight.params)
    on_xla = compiled(first.state, 30.0)
    assert first.status == Status.BUDGET_SPENT and outline(on_xla) == outline(first)
    for result in (compiled(on_xla.state, 1000.0), solve(on_xla.state, 1000.0)):
        assert result.converged and result.passes > on_xla.passes > first.passes
        assert result.history.value[0] == first.history.value[0]
        np.testing.assert_array_equal(result.params["kernel"] == 0, straight.params["kernel"] == 0)
        assert_close(result.params["kernel"], straight.params["kernel"], 5e-3)


def test_a_float32_answer_is_right_to_its_last_digits():
    kernel = net(X.astype(float), Y.astype(float), 0.05)[0]
    np.testing.assert_allclose(fit(X, Y, ug.prox.l1(0.05)).params["kernel"], kernel, atol=1e-6)


def in_float32_only(w, batch):
    return jax.lax.add(squared(w, batch), jnp.zeros(len(batch[1]), np.float32))


@pytest.mark.parametrize("loss", [in_float32_only, lambda w, batch: squared(w.astype("f4"), batch)])
def test_a_loss_that_insists_on_float32_is_solved_in_it(loss):
    X, y = regression(64, 8)
    result = ug.minimize(ug.FiniteSum(loss, (X, y)), np.zeros(8))
    assert result.converged and result.state.work.float64_words is None
    assert_close(result.params, ridge_solution(X, y, 0), 3e-3)


def test_kinks_that_the_first_look_misses_are_left_to_the_epochs():
    def f(w):  # The wall at w₀ + w₁ = 1,000 is far beyond the line that is probed.
        return (
            jnp.sum((w - jnp.array([900.0, 300])) ** 2) / 2
            - 4.5e5
            + 1e3 * jnp.maximum(w.sum() - 1000, 0)
        )

    assert_close(ug.minimize(f, np.array([1.0, 1.0])).params, np.array([800, 200]), 1e-3)


def test_with_xlas_default_optimisation_and_a_cache_on_disk(tmp_path):
    """The other tests have XLA optimise less. A second process compiles nothing."""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "XLA_FLAGS": "",
    }
    command = [sys.executable, "-m", "tests.solver.test_backends"]
    misses = [int(subprocess.check_output(command, env=os.environ | settings)) for _ in range(2)]
    assert misses[0] >= 4 and misses[1] == 0


if __name__ == "__main__":
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    assert_close(solve_by_epochs(3).params, ridge_solution(*regression(50, 3), 0), 3e-3)
    lasso = jax.jit(lambda X: fit(X, Y, ug.prox.l1(0.05)))(X)
    assert lasso.converged
    assert_close(lasso.params["kernel"], net(X.astype(float), Y, 0.05)[0], 3e-3)
    print(events.count("/jax/compilation_cache/cache_misses"))
