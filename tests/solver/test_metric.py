"""The metric's inverse, and the work that a good metric and good sampling save."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.special
from sklearn.linear_model import Lasso, LogisticRegression

import unigrad as ug
from unigrad.solver.svrg.linear_hessian import joint_matrix
from unigrad.solver.svrg.preconditioner import Preconditioner


@pytest.mark.parametrize("width", [1, 32, 33, 100])
def test_the_inverse_is_numpys_and_stays_positive_when_rounding_breaks_the_matrix(width):
    random = np.random.default_rng(width)
    rows = (random.normal(size=(2 * width, width)) + 1) * 10 ** random.uniform(-3, 3, width)
    metric = jax.jit(Preconditioner.of)(rows.T @ rows)
    expected = np.linalg.inv(np.asarray(metric.matrix, float))
    np.testing.assert_allclose(metric.inverse, expected, atol=1e-3 * np.abs(expected).max())

    noise = random.normal(size=(width, width))
    broken = jax.jit(Preconditioner.of)(np.ones((width, width)) + 1e-5 * (noise + noise.T))
    eigenvalues = np.linalg.eigvalsh(np.asarray(broken.inverse, float))
    assert eigenvalues[0] > -1e-5 * eigenvalues[-1] and np.all(np.diag(broken.inverse) > 0)


def word_counts(random, rows, words):
    """Zipf's law, and documents whose lengths vary a hundredfold."""
    lengths = np.ceil(random.lognormal(3, 1, rows)).astype(int)
    columns = (words ** random.random(lengths.sum())).astype(int) - 1
    entries = np.ones(len(columns)), (np.repeat(np.arange(rows), lengths), columns)
    return scipy.sparse.csr_matrix(entries, (rows, words))


def test_a_softmax_on_raw_word_counts_takes_few_passes():
    random = np.random.default_rng(7)
    X = word_counts(random, 4000, 6000)
    y = np.argmax(X @ random.normal(size=(6000, 4)) / 3 + random.gumbel(size=(4000, 4)), axis=1)
    peer = LogisticRegression(solver="newton-cg", fit_intercept=False, tol=1e-9).fit(X, y)
    optimum = -peer.predict_log_proba(X)[np.arange(4000), y].mean() + np.sum(peer.coef_**2) / 8000

    problem = ug.LinearModel(optax.softmax_cross_entropy_with_integer_labels, X, y)
    result = ug.minimize(problem, np.zeros((6000, 4)), prox=ug.prox.ridge(1 / 4000))
    assert result.converged and result.passes < 220
    assert result.value == pytest.approx(optimum, abs=1e-5)


def test_zeros_in_the_solution_cost_a_lasso_path_no_more_passes():
    random = np.random.default_rng(7)
    X = random.normal(size=(5000, 30))
    y = X[:, :5] @ random.normal(size=5) + random.normal(size=5000)
    problem, weights = ug.LinearModel(optax.l2_loss, X, y), np.array([1e-6, 0.02, 0.1])
    path = jax.vmap(lambda w: ug.minimize(problem, np.zeros(30), prox=ug.prox.l1(w)))(weights)
    expected = [Lasso(w, fit_intercept=False, tol=1e-12).fit(X, y).coef_ for w in weights]
    np.testing.assert_allclose(path.params, expected, atol=2e-3)
    assert np.count_nonzero(expected[0]) == 30 and np.count_nonzero(expected[2]) <= 5
    assert path.passes.max() <= 1.4 * path.passes[0]


def test_the_joint_matrix_is_the_hessian_of_a_softmax():
    random = np.random.default_rng(0)
    X, W = random.normal(size=(30, 4)), random.normal(size=(4, 3))
    p = scipy.special.softmax(X @ W, axis=1)
    hessians = p[..., None] * np.eye(3) - p[..., None] * p[:, None]
    expected = jax.hessian(lambda w: jax.nn.logsumexp(X @ w.reshape(4, 3), axis=1).sum())(W.ravel())
    np.testing.assert_allclose(joint_matrix(np.float32(X), hessians), expected, atol=1e-4)


def test_a_long_softmax_whose_classes_keep_to_their_regions_takes_few_passes():
    random, rows = np.random.default_rng(1), 60_000
    region = random.integers(4, size=rows)
    X = np.c_[random.normal(size=(rows, 3)) + 5, np.eye(4)[region]]
    X += 0.02 * random.normal(size=X.shape)
    is_absent = np.eye(4)[region] + np.eye(4)[(region + 1) % 4] * (region < 2)[:, None]
    z = (X[:, :3] - 5) @ random.normal(size=(3, 4)) - 30 * is_absent
    y = np.argmax(z + random.gumbel(size=z.shape), axis=1)
    problem = ug.LinearModel(optax.softmax_cross_entropy_with_integer_labels, X, y)
    start = {"kernel": np.zeros((7, 4), np.float32), "bias": np.zeros(4, np.float32)}
    prox = ug.prox.per_leaf({"kernel": ug.prox.ridge(1 / rows), "bias": None})
    result = jax.jit(ug.minimize)(problem, start, prox=prox)

    peer = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)

    def objective(kernel, bias):
        z = X @ kernel + bias
        losses = scipy.special.logsumexp(z, axis=1) - z[np.arange(rows), y]
        return losses.sum() + np.sum(np.float64(kernel) ** 2) / 2

    found = objective(*(np.asarray(result.params[name]) for name in ("kernel", "bias")))
    assert result.converged and result.passes < 35
    # A tenth of a standard error raises the summed loss by 0.005.
    assert found - objective(peer.coef_.T, peer.intercept_) < 0.01


def test_a_logistic_regression_on_raw_word_counts_with_a_few_long_documents():
    random = np.random.default_rng(3)
    X = word_counts(random, 3000, 8000).multiply(random.lognormal(0, 1.5, (3000, 1))).tocsr()
    y = 1.0 * (X @ random.normal(size=8000) > 0)
    peer = LogisticRegression(solver="newton-cg", fit_intercept=False, tol=1e-10, max_iter=1000)
    problem = ug.LinearModel(optax.sigmoid_binary_cross_entropy, X, y)
    result = ug.minimize(problem, np.zeros(8000), prox=ug.prox.ridge(1 / 3000))
    assert result.converged
    np.testing.assert_allclose(result.params, peer.fit(X, y).coef_[0], atol=0.01)
