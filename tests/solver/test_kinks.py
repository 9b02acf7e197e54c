"""Losses made of straight lines, against linear programs and libsvm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.svm import SVC

import unigrad as ug
from tests.solver.test_working_set import fit, table
from unigrad.oracles._row_oracle import rows_of
from unigrad.solver.model.loss_kind import LossKind, kind_of_traced


def tube(shape, z, y):
    """Absolute, quantile and ε-insensitive losses in one program."""
    above, below, width = shape
    return jnp.maximum(above * jnp.maximum(z - y - width, 0), below * (y - z - width))


SHAPES = {"absolute": (1, 1, 0), "quantile": (0.1, 0.9, 0), "ε-insensitive": (1, 1, 0.5)}


def linear_program(X, y, shape, l1):
    """The kernel and the optimum."""
    (rows, width), (above, below, slack) = X.shape, shape
    ones, eye = np.ones((rows, 1)), np.eye(rows)
    cost = np.r_[np.full(2 * width, l1 * rows), 0, np.full(rows, above), np.full(rows, below)]
    z = np.hstack([X, -X, ones])
    bounds = [(None if k == 2 * width else 0, None) for k in range(len(cost))]
    rules = np.block([[z, -eye, 0 * eye], [-z, 0 * eye, -eye]])
    found = scipy.optimize.linprog(cost, rules, np.r_[y + slack, slack - y], bounds=bounds)
    kernel = found.x[:width] - found.x[width : 2 * width]
    losses = tube(shape, X @ kernel + found.x[2 * width], y)
    return kernel, losses.mean() + l1 * np.abs(kernel).sum() + 1e-14  # and its rounding


def fit_tube(X, y, shape, l1, **keywords):
    loss = jax.tree_util.Partial(tube, jnp.array(shape, float))
    return fit(X, y, ug.prox.l1(l1), loss, **keywords)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("rows", "width", "l1"), [(301, 12, 0.0), (301, 12, 0.02), (41, 500, 0.1)])
def test_the_coefficients_and_zeros_are_the_linear_programs(x64, name, rows, width, l1):
    for seed in range(3):
        X, y = table(rows, width, seed=seed)
        kernel, optimum = linear_program(X, y, SHAPES[name], l1)
        result = fit_tube(X, y, SHAPES[name], l1)
        assert result.converged and result.value - optimum <= result.gap < 1e-8, (seed, result)
        np.testing.assert_array_equal(result.params["kernel"] == 0, kernel == 0)
        np.testing.assert_allclose(result.params["kernel"], kernel, atol=1e-4)


def test_the_gap_is_true_however_early_the_solve_is_cut(x64):
    X, y = table(41, 500)
    for shape in SHAPES.values():
        optimum = linear_program(X, y, shape, 0.1)[1]
        for passes in (20, 25, 30, 45):
            result = fit_tube(X, y, shape, 0.1, max_passes=passes)
            assert result.value - optimum <= result.gap < np.inf and result.passes <= passes


def test_units_and_origins_do_not_matter_in_float32(x64):
    """With float64 on, which must not leak into the solve."""
    X, y = table(301, 12)
    kernel = linear_program(X, y, SHAPES["quantile"], 0)[0]
    units = 10.0 ** np.linspace(-6, 6, 12)
    for unit, origin in [(1, 0), (1e-8, 0), (1e8, 0), (1, 1000)]:
        moved = (X + 1e5) * units, (y + origin) * unit
        result = fit_tube(*moved, SHAPES["quantile"], 0.0, dtype=np.float32)
        assert result.converged and result.gap.dtype == np.float32, (unit, origin, result)
        np.testing.assert_allclose(result.params["kernel"] * units / unit, kernel, atol=5e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gross_outliers_ties_and_exact_fits(x64, dtype):
    """How far out an outlier lies must not loosen the test. Beyond the dtype, it may stall."""
    X, y = table(301, 12)
    random, absolute = np.random.default_rng(0), SHAPES["absolute"]
    cases = [
        (np.r_[np.full(count, size), y[count:]], np.r_[np.full(count, 1e3), y[count:]])
        for count in (1, 30)
        for size in (1e8, 1e20)
    ]
    exact, tied = X @ random.normal(size=12) + 3, 7.3 + (random.random(301) > 0.9) * y
    for targets, tamed in [*cases, (exact, exact), (tied, tied), (0 * y, 0 * y)]:
        result = fit_tube(X, targets, absolute, 0.02, dtype=dtype)
        if result.converged or targets[0] < 1e20:
            assert result.converged, result
            kernel = linear_program(X, tamed, absolute, 0.02)[0]
            np.testing.assert_allclose(result.params["kernel"], kernel, atol=1e-3)


def test_a_support_vector_machine_under_vmap(x64):
    X, y = table(300, 150)
    y, weights = np.sign(y - np.median(y)), np.array([1e-3, 0.3])
    results = jax.vmap(lambda ridge: fit(X, y, ug.prox.ridge(ridge), optax.hinge_loss))(weights)
    assert results.converged.all() and results.gap.max() < 1e-8
    for ridge, found in zip(weights, results.params["kernel"], strict=True):
        peer = SVC(C=1 / (300 * ridge), kernel="linear", tol=1e-9).fit(X - X.mean(axis=0), y)
        np.testing.assert_allclose(found, peer.coef_[0], atol=1e-4)


def test_a_hinge_in_a_ball_is_the_machine_whose_kernel_has_that_length(x64):
    X, y = table(300, 12)
    X, y = X - X.mean(axis=0), np.sign(y - np.median(y))
    kernel = SVC(C=0.02, kernel="linear", tol=1e-9).fit(X, y).coef_[0]
    result = fit(X, y, ug.prox.l2_ball(np.linalg.norm(kernel)), optax.hinge_loss)
    assert result.converged and result.gap < 1e-8
    np.testing.assert_allclose(result.params["kernel"], kernel, atol=1e-4)


def test_a_loss_that_is_straight_only_where_it_was_scanned_is_not_misjudged(x64):
    """On rows with a target above 100 it is a square, which the made-up row does not show."""
    X, y = table(301, 12)
    y = y + 70

    def loss(z, y):
        return jnp.where(y > 100, (z - y) ** 2, jnp.abs(z - y))

    result = fit(X, y, None, loss)
    other = fit(X, y, None, loss, batch_size=32)
    assert not result.converged or result.value <= other.value + 1e-6
    assert result.value - other.value <= result.gap


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        (optax.l2_loss, LossKind.QUADRATIC),
        (optax.huber_loss, LossKind.SMOOTH),
        (lambda z, y: jnp.exp(z) - y * z, LossKind.SMOOTH),
        (lambda z, y: jnp.maximum(1 - y * z, 0) ** 2, LossKind.SMOOTH),
        (lambda z, y: jnp.abs(z - y), LossKind.PIECEWISE_LINEAR),
        (lambda z, y: jnp.maximum(jnp.abs(z - y) - 0.3, 0), LossKind.PIECEWISE_LINEAR),
        (lambda z, y: jnp.abs(z - y) + jnp.abs(z - y - 1) + jnp.abs(z - y + 1), LossKind.OTHER),
        (lambda z, y: jnp.abs(z - y) + (z - y) ** 2, LossKind.OTHER),
    ],
)
def test_the_scan_tells_the_kinds_of_loss_apart(loss, shape):
    model = rows_of(ug.LinearModel(loss, *table(20, 10)))
    assert kind_of_traced(model, (), np.dtype(np.float32)) is shape
