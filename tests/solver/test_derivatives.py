"""Derivatives of a solution, against closed forms and differences of other solvers' answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from sklearn import linear_model

import unigrad as ug
from tests.solver.test_working_set import TIGHT, fit, net, strongest, table

pytestmark = pytest.mark.usefixtures("x64")


def difference(answer, at, way=None, step=1e-5):
    """That of `answer` at a pytree of arrays, along `way`."""
    way = at if way is None else way
    high, low = (answer(jax.tree.map(lambda a, b, s=s: a + s * b, at, way)) for s in (step, -step))
    return jax.tree.map(lambda high, low: (high - low) / (2 * step), high, low)


def assert_near(actual, expected, share=1e-4):
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=share * np.abs(b).max() + 1e-9, equal_nan=False)


def random_like(tree, seed=1):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)), tree)


def assert_both_modes(ours, theirs, at, way=None):
    """Forwards along one direction; and backwards, which has to agree with that."""
    way = random_like(at) if way is None else way
    expected = difference(theirs, at, way)
    forwards = jax.linearize(ours, at)[1]
    assert_near(forwards(way), expected)
    pull = random_like(expected, 2)
    (backwards,) = jax.linear_transpose(forwards, at)(pull)
    assert_near(optax.tree.vdot(backwards, way), optax.tree.vdot(pull, expected))


def test_ridge_in_every_input_on_raw_columns():
    X, y = table(60, 12)
    X[:, 0] += 2000
    weights = np.random.default_rng(0).uniform(0.5, 2, 60) * (np.arange(60) != 3)

    def ours(inputs):
        X, y, weights, ridge, scale = inputs
        result = fit(
            X, y, ug.prox.ridge(ridge), lambda z, y: scale * (z - y) ** 2 / 2, weights=weights
        )
        return result.params["kernel"], result.params["bias"], result.value

    def theirs(inputs):
        X, y, weights, ridge, scale = inputs
        shares = scale * weights / weights.sum()
        means = np.average(X, 0, weights), np.average(y, 0, weights)
        X, y = X - means[0], y - means[1]
        w = np.linalg.solve(X.T * shares @ X + np.diag(ridge), X.T * shares @ y)
        return w, means[1] - means[0] @ w, (shares @ (X @ w - y) ** 2 + ridge @ w**2) / 2

    assert_both_modes(ours, theirs, (X, y, weights, np.linspace(0.1, 1, 12), 1.5))


def test_a_wide_lasso_under_jit_and_vmap_from_cold_and_warm_starts():
    X, y = table(50, 1500)
    weights = strongest(X, y) * np.array([0.3, 0.02, 0.02])
    starts = np.stack([np.zeros(1500), np.ones(1500), net(X, y, weights[2])[0]])
    pull, problem = random_like(starts[0]), ug.LinearModel(optax.l2_loss, X, y)

    def score(l1, start):
        prox = ug.prox.per_leaf({"kernel": ug.prox.l1(l1), "bias": None})
        result = ug.minimize(problem, {"kernel": start, "bias": 0.0}, prox=prox)
        return pull @ result.params["kernel"] + result.value

    def theirs(l1):
        kernel, bias = net(X, y, l1)
        return pull @ kernel + np.mean((X @ kernel + bias - y) ** 2) / 2 + l1 * np.abs(kernel).sum()

    found, in_start = jax.jit(jax.vmap(jax.grad(score, (0, 1))))(weights, starts)
    np.testing.assert_allclose(found, [difference(theirs, w) / w for w in weights], 1e-4)
    assert not in_start.any()


def test_groups_on_four_devices():
    X, y = table(42, 30, (3,))
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))

    def ours(inputs):
        return fit(X, inputs[1], ug.prox.group_lasso(inputs[0], axis=1), mesh=mesh).params["kernel"]

    def theirs(inputs):
        return linear_model.MultiTaskLasso(inputs[0], **TIGHT).fit(X, inputs[1]).coef_.T

    at = 0.1 * strongest(X, y), y
    assert 3 < np.count_nonzero(theirs(at)[:, 0]) < 25
    assert_both_modes(ours, theirs, at)


A, B = table(40, 12)
A, B = A - A.mean(axis=0), B - B.mean()


def squares(b, w):
    return jnp.mean((A @ w - b) ** 2) / 2


def in_a_box(inputs):
    b, (lower, upper) = inputs
    return scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls", 1e-15).x


def with_size(penalised, size, inputs):
    """The penalised solution that has this size."""
    b, radius = inputs
    weight = scipy.optimize.brentq(lambda w: size(penalised(b, w)) - radius, 1e-6, 50, xtol=1e-15)
    return penalised(b, weight)


def in_a_ball(inputs):
    def ridge(b, weight):
        return np.linalg.solve(A.T @ A + 40 * weight * np.eye(12), A.T @ b)

    return with_size(ridge, np.linalg.norm, inputs)


def in_an_l1_ball(inputs):
    return with_size(lambda b, l1: net(A, b, l1)[0], lambda w: np.abs(w).sum(), inputs)


def on_the_simplex(inputs):
    def positive(b, weight):
        peer = linear_model.Lasso(weight, fit_intercept=False, positive=True, **TIGHT)
        return peer.fit(A, b).coef_

    return with_size(positive, np.sum, (inputs[0], 1))


def projection_on_a_ball(radius):
    return ug.prox.from_projection(lambda w: optax.projections.projection_l2_ball(w, radius))


@pytest.mark.parametrize(
    ("prox", "theirs", "numbers"),
    [
        (lambda bounds: ug.prox.box(*bounds), in_a_box, (np.full(12, -0.3), 0.5)),
        (ug.prox.l2_ball, in_a_ball, 1.0),
        (projection_on_a_ball, in_a_ball, 1.0),
        (ug.prox.l1_ball, in_an_l1_ball, 2.0),
        (lambda _: ug.prox.simplex(), on_the_simplex, 0.0),
    ],
    ids=["box", "ball", "projection", "L1 ball", "simplex"],
)
def test_sets_with_a_plain_function(prox, theirs, numbers):
    def ours(inputs):
        b, numbers = inputs
        result = ug.minimize(lambda w: squares(b, w), np.zeros(12), prox=prox(numbers), tol=1e-14)
        return result.params, result.value

    def with_value(inputs):
        return theirs(inputs), squares(inputs[0], theirs(inputs))

    assert_both_modes(ours, with_value, (B, numbers))


def logistic_rows(params, batch):
    z = batch[0] @ params["w"] + params["fixed"] * batch[0][:, 0] ** 2
    return optax.sigmoid_binary_cross_entropy(z, batch[1])


def test_a_cut_short_solve_of_another_method_with_a_frozen_leaf_and_a_weight_of_zero():
    y, weights = 1.0 * (B > 0), 1.0 * (np.arange(40) > 0)

    def ours(ridge, fixed, weights):
        return ug.minimize(
            ug.FiniteSum(logistic_rows, (A, y), weights=weights),
            {"w": np.zeros(12), "fixed": fixed},
            prox=ug.prox.per_leaf({"w": ug.prox.ridge(ridge), "fixed": ug.prox.frozen()}),
            method=ug.uni_sgd(),
            max_passes=10,
        ).params["w"]

    w, pull_back = jax.vjp(ours, 0.1, 0.2, weights)
    p, shares = scipy.special.expit(A @ w + 0.2 * A[:, 0] ** 2), weights / 39
    gradient, bends = A.T @ (shares * (p - y)), shares * p * (1 - p)
    assert np.abs(gradient + 0.1 * w).max() > 1e-3
    v = -np.linalg.solve(A.T * bends @ A + 0.1 * np.eye(12), np.ones(12))
    expected = v @ w, (A @ v) @ (bends * A[:, 0] ** 2), ((A @ v) * (p - y) - v @ gradient) / 39
    assert_near(pull_back(np.ones(12)), expected)


def test_second_derivatives():
    def score(ridge):
        problem = ug.LinearModel(optax.l2_loss, A, B)
        result = ug.minimize(problem, np.zeros(12), prox=ug.prox.ridge(ridge), tol=1e-14)
        return jnp.stack([result.params.sum(), result.value])

    inverse = np.linalg.inv(A.T @ A / 40 + 0.3 * np.eye(12))
    w = inverse @ A.T @ B / 40
    expected = [2 * np.sum(inverse @ inverse @ w), -w @ inverse @ w]
    np.testing.assert_allclose(jax.hessian(score)(0.3), expected, 1e-5)


def test_where_there_is_none_it_is_nan():
    def slope(problem, prox=ug.prox.ridge):
        def solve(weight):
            return ug.minimize(problem, np.zeros(12), prox=prox(weight)).params

        return jax.jvp(solve, (0.1,), (1.0,))[1]

    labels = np.sign(A[:, 0])
    assert np.isnan(slope(ug.LinearModel(optax.hinge_loss, A, labels))).all()
    assert np.isnan(slope(lambda w: jnp.mean(jnp.abs(A @ w - B)))).all()
    separable = ug.LinearModel(optax.sigmoid_binary_cross_entropy, A, labels > 0)
    assert np.isnan(slope(separable, lambda w: ug.prox.ridge(w * (np.arange(12) > 0)))).all()


def test_a_solution_that_is_not_unique_has_derivatives_only_of_what_is():
    X = np.c_[A[:, :11], A[:, 0]]

    def solve(y):
        return ug.minimize(ug.LinearModel(optax.l2_loss, X, y), np.zeros(12)).params

    pull_back = jax.vjp(solve, B)[1]
    assert_near(pull_back(X[0])[0], X[0] @ np.linalg.pinv(X))
    assert np.isnan(pull_back(np.eye(12)[0])[0]).all()
