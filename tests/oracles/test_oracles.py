"""Values and gradients against NumPy, for data as people have it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
import scipy.special

import unigrad as ug
from tests.helpers import assert_close, least_squares, regression, squared
from unigrad.oracles import _sampling
from unigrad.oracles._row_oracle import rows_of

W = np.array([0.5, -1.0, 0.25, 2.0])


def mean_squared(w, batch):
    return squared(w, batch).mean()


KINDS = {
    "per row": lambda X, y, **kw: ug.FiniteSum(squared, (X, y), **kw),
    "mean": lambda X, y, **kw: ug.FiniteSum(mean_squared, (X, y), **kw),
    "linear": lambda X, y, **kw: ug.LinearModel(optax.l2_loss, X, y, **kw),
    "linear mean": lambda X, y, **kw: ug.LinearModel(
        lambda z, y: optax.l2_loss(z, y).mean(), X, y, **kw
    ),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@jax.jit
def everything(problem, w, rows):
    return (
        problem.full_value(w),
        problem.full_grad(w),
        problem.value(w, rows),
        problem.grad(w, rows),
    )


@every_kind
@pytest.mark.parametrize("size", [1, 2048, 2500])  # one row, whole chunks, a short last chunk
def test_values_and_gradients(x64, kind, size):
    X, y = regression(size)
    problem, grad, rows = KINDS[kind](X, y), least_squares(X, y)[1], np.array([0, size - 1, 0])
    expected = mean_squared(W, (X, y)), grad(W), mean_squared(W, (X[rows], y[rows])), grad(W, rows)
    assert problem.size == size
    assert_close(everything(problem, W, rows), expected)


@every_kind
def test_integer_weights_equal_repeated_rows(x64, kind):
    (X, y), weights = regression(6), np.array([0, 1, 3, 0, 5000, 2])
    X[0] = 1e200  # it has no weight, so its overflow must not show
    repeated = np.repeat(X, weights, axis=0), np.repeat(y, weights)
    expected = mean_squared(W, repeated), least_squares(*repeated)[1](W)
    assert_close(everything(KINDS[kind](X, y, weights=weights), W, np.arange(6)), expected * 2)


COUNTS = np.random.default_rng(0).integers(2, size=(7, 4))
FORMS = {
    "list": COUNTS.tolist(),
    "integers": COUNTS,
    "booleans": COUNTS.astype(bool),
    "float64": COUNTS.astype(float),
    "big-endian": COUNTS.astype(">f8"),
    "columns first": np.asfortranarray(COUNTS),
    "frame": pd.DataFrame(COUNTS),
    "mixed frame": pd.DataFrame(COUNTS).astype({0: bool, 1: "Int64", 2: float}),
    "jax": jnp.asarray(COUNTS),
}


@pytest.mark.parametrize("kind", ["per row", "linear"])
@pytest.mark.parametrize("form", FORMS)
def test_data_in_any_form(kind, form):
    y = np.arange(7)
    targets = {"list": y.tolist(), "frame": pd.Series(y, index=100 - y)}.get(form, y)
    grad = jax.jit(lambda p: p.full_grad(jnp.array([1, 0, 2, 1])))(
        KINDS[kind](FORMS[form], targets)
    )
    assert grad.dtype == np.float32
    assert_close(grad, least_squares(COUNTS, y)[1](np.array([1, 0, 2, 1])), 1e-6)


def test_unsigned_labels_and_huge_integers_keep_their_meaning():
    problem = ug.LinearModel(lambda z, y: (2 * y - 1) * z, [[2**40], [2**41]], np.uint8([0, 1]))
    assert problem.full_grad(np.zeros(1, np.float32)) == 2.0**39


def test_a_problem_does_not_follow_later_changes_to_the_array():
    X = np.ones((4096, 16), np.float32)
    problem = ug.FiniteSum(lambda w, rows: rows @ w, X)
    X[:] = 0
    assert problem.full_value(jnp.ones(16)) == 16


@pytest.mark.parametrize(
    ("layout", "width", "density"),
    [("csr_matrix", 30_000, 4e-4), ("coo_array", 30_000, 4e-4), ("csc_array", 20_000, 0.02)],
)
def test_sparse_features_and_a_large_matrix_stays_sparse(x64, layout, width, density):
    random = np.random.default_rng(0)
    X = scipy.sparse.random_array((900, width), density=density, rng=random, format="lil")
    X[3], X[5, :9000] = 0, 1.0  # an empty row, and one of many chunks
    X, y = X.tocsr(), random.integers(3, size=900)
    loss = optax.softmax_cross_entropy_with_integer_labels
    problem = ug.LinearModel(loss, getattr(scipy.sparse, layout)(X), y)
    # Two padded copies, by rows and by columns, of entries that take 12 bytes each.
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(problem))
    assert held < 2 * 2 * 12 * X.nnz

    params = {"kernel": random.normal(size=(width, 3)) / 30, "bias": random.normal(size=3)}

    def expected(rows):
        logs = scipy.special.log_softmax(X[rows] @ params["kernel"] + params["bias"], axis=1)
        slopes = (np.exp(logs) - np.eye(3)[y[rows]]) / len(rows)
        value = -logs[np.arange(len(rows)), y[rows]].mean()
        return value, {"kernel": X[rows].T @ slopes, "bias": slopes.sum(axis=0)}

    rows = np.concatenate([[5, 3, 5, 899], random.integers(900, size=1500)])
    assert_close(everything(problem, params, rows), expected(np.arange(900)) + expected(rows))


@pytest.mark.parametrize("linear", [False, True])
def test_memory_for_a_full_gradient_does_not_grow_with_the_rows(linear):
    def scratch(size):
        X = np.ones((size, 2), np.float32)
        problem = ug.FiniteSum(lambda w, rows: jnp.tanh(rows @ w).sum(axis=1), X)
        if linear:
            problem = ug.LinearModel(lambda z, y: jnp.tanh(z), X, X[:, 0])
        compiled = jax.jit(lambda p, w: p.full_grad(w)).lower(problem, jnp.ones((2, 512))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(100_000) < 1.5 * scratch(10_000)


def test_samples_are_uniform():
    rows = KINDS["linear"](*regression(10)).sample(jax.random.key(0), 20_000)
    np.testing.assert_allclose(np.bincount(rows), 2000, rtol=0.1)


@pytest.mark.parametrize("size", [1, 7, 256, 1000])
def test_a_block_has_no_repeats(size):
    rows = _sampling.permuted(jax.random.key(size), jnp.arange(size), size)
    np.testing.assert_array_equal(np.sort(rows), np.arange(size))


def test_every_pair_of_rows_is_equally_likely_to_open_a_block():
    keys = jax.random.split(jax.random.key(0), 42_000)
    first, second = jax.vmap(lambda key: _sampling.permuted(key, jnp.arange(2), 7))(keys).T
    counts = np.bincount(7 * first + second, minlength=49).reshape(7, 7)
    np.testing.assert_allclose(counts, 1000 * (1 - np.eye(7)), rtol=0.12)


@pytest.mark.parametrize("weights", [None, [0, 1, 50, 2, 1, 1, 0.01, 3, 1, 1, 9]])
def test_stratified_batches_are_unbiased(weights):
    X, y = regression(11)
    problem = KINDS["linear"](X, y, weights=weights)
    estimates = jax.vmap(lambda seed: problem.grad(W, rows_of(problem).draws(seed, 3)(2)))(
        jnp.arange(40_000, dtype=jnp.uint32)
    )
    expected = np.average(X * (X @ W - y)[:, None], axis=0, weights=weights)
    np.testing.assert_allclose(estimates.mean(axis=0), expected, atol=0.03)


def test_a_large_linear_model_goes_in_chunks_and_keeps_every_derivative(x64):
    X, y = regression(8500, 1000)
    w = np.full(1000, 0.1)
    value, grad, derivatives = jax.jit(lambda p: rows_of(p).full_pass(w))(KINDS["linear"](X, y))
    assert_close(
        (value, grad, derivatives), (mean_squared(w, (X, y)), X.T @ (X @ w - y) / 8500, X @ w - y)
    )
