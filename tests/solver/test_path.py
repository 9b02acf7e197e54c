"""Paths on NumPy, which go from one weight to the next by continuation."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn.linear_model import enet_path

import unigrad as ug
from tests.solver.hard import SMOOTH, hard
from tests.solver.test_verdicts import on_kernel
from unigrad.prox.protocol import Terms
from unigrad.solver.newton import active_set


def correlated(rows, width, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, width)) + random.normal(size=(rows, 1)) + 3
    z = (X[:, :6] - 3) @ random.normal(size=6)
    return X * random.uniform(0.5, 2, width), z, random


def path_of(problem, width, prox, weights, **keywords):
    start = {"kernel": np.zeros(width), "bias": 0.0}
    with jax.enable_x64():
        result = ug.path(problem(), start, lambda w: on_kernel(prox(w)), weights, **keywords)
        return jax.device_get(result)


def checks(result):
    """A continued weight has one, and any other solve has more."""
    return np.isfinite(result.history.value).sum(axis=1)


@pytest.mark.parametrize(
    ("shape", "share", "positive"),
    [((40, 400), 1, False), ((300, 30), 1, False), ((40, 400), 0.5, False), ((60, 90), 1, True)],
    ids=["wide", "tall", "elastic net", "non-negative"],
)
def test_a_path_is_that_of_coordinate_descent(shape, share, positive):
    X, z, random = correlated(*shape)
    y = 100 + z + random.normal(size=len(z))
    centred = X - X.mean(axis=0), y - y.mean()
    settings = {"l1_ratio": share, "positive": positive, "tol": 1e-13, "max_iter": 10**6}
    weights, expected, _ = enet_path(*centred, alphas=50, eps=5e-3, **settings)

    def prox(weight):
        net = ug.prox.elastic_net(share * weight, (1 - share) * weight)
        return ug.prox.within(net, 0, np.inf) if positive else net

    result = path_of(lambda: ug.LinearModel(optax.l2_loss, X, y), shape[1], prox, weights)
    assert result.converged.all() and (checks(result)[1:] == 1).all()
    np.testing.assert_allclose(result.params["kernel"], expected.T, atol=1e-6)
    np.testing.assert_array_equal(result.params["kernel"][1:] == 0, expected.T[1:] == 0)
    np.testing.assert_allclose(result.params["bias"], y.mean() - X.mean(axis=0) @ expected)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_a_logistic_path_with_row_weights_an_offset_and_a_free_column(form):
    X, z, random = correlated(200, 300)
    X, y = X * (random.random(X.shape) < 0.3), 1.0 * (z + random.logistic(size=200) > 0)
    counts, offset = random.integers(0, 3, 200), random.normal(size=200)
    factors, weights = np.r_[0, random.uniform(0.5, 2, 299)], np.geomspace(0.3, 0.01, 60)

    def problem():
        loss = optax.sigmoid_binary_cross_entropy
        return ug.LinearModel(loss, form(X), y, weights=counts, offset=offset)

    result = path_of(problem, 300, lambda weight: ug.prox.l1(weight * factors), weights)
    assert result.converged.all() and np.mean(checks(result) == 1) > 0.9
    assert result.passes[1:].mean() < 7
    W, l1 = result.params["kernel"], weights[:, None] * factors
    z = W @ X.T + result.params["bias"][:, None] + offset
    first = (scipy.special.expit(z) - y) * counts / counts.sum()
    violations = np.where(W == 0, abs(first @ X) - l1, abs(first @ X + l1 * np.sign(W)))
    assert violations.max() < 1e-5 and abs(first.sum(axis=1)).max() < 1e-5
    values = (np.logaddexp(0, z) - y * z) @ counts / counts.sum() + np.sum(l1 * abs(W), axis=1)
    np.testing.assert_allclose(result.value, values, rtol=1e-12)


@pytest.mark.parametrize("case", ["a bias with an axis", "a column of targets", "many rows"])
def test_every_shape_of_a_single_output_is_continued(case):
    X, z, _ = correlated(2**19 + 1 if case == "many rows" else 50, 6)
    y, weights = z[:, None] if case == "a column of targets" else z, [0.5, 0.2, 0.1]
    bias = np.zeros(() if case == "many rows" else 1)
    problem = ug.LinearModel(lambda z, y: optax.l2_loss(z, y).reshape(len(z)), X, y)
    start = {"kernel": np.zeros((6, *y.shape[1:])), "bias": bias}
    result = ug.path(problem, start, lambda weight: on_kernel(ug.prox.l1(weight)), weights)
    expected = enet_path(X - X.mean(axis=0), z - z.mean(), l1_ratio=1, alphas=weights, tol=1e-12)[1]
    assert result.converged.all() and (checks(result)[1:] == 1).all()
    assert result.params["bias"].shape == (3, *bias.shape)
    np.testing.assert_allclose(result.params["kernel"].reshape(3, 6), expected.T, atol=1e-3)


def test_bounds_may_move_with_the_weight():
    X, z, _ = correlated(50, 8)
    lows = np.r_[np.linspace(-1, 0.3, 20), -1]
    result = path_of(
        lambda: ug.LinearModel(optax.l2_loss, X, z), 8, lambda w: ug.prox.box(w, w + 1), lows
    )
    centred = X - X.mean(axis=0), z - z.mean()
    expected = [scipy.optimize.lsq_linear(*centred, (w, w + 1), "bvls", 1e-13).x for w in lows]
    assert result.converged.all()
    np.testing.assert_allclose(result.params["kernel"], expected, atol=1e-7)


def test_a_weight_of_zero_may_leave_no_minimiser():
    X, z, _ = correlated(30, 8)

    def problem():
        return ug.LinearModel(optax.sigmoid_binary_cross_entropy, X, 1.0 * (z > 0))

    result = path_of(problem, 8, ug.prox.l1, [0.1, 0.09, 0.08, 0])
    assert result.status.tolist() == [ug.Status.CONVERGED] * 3 + [ug.Status.NO_MINIMISER]


def test_each_weight_keeps_to_the_budget():
    X, z, _ = correlated(80, 40)

    def problem():
        return ug.LinearModel(optax.sigmoid_binary_cross_entropy, X, 1.0 * (z > 0))

    for budget in (6, 100):
        result = path_of(problem, 40, ug.prox.l1, [1, 1e-7, 0.1, 1e-9], max_passes=budget)
        assert result.passes.max() <= budget


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_verdict_along_a_hard_path_is_false(dtype):
    faults, continued = {}, 0
    for seed in range(80):
        case = hard(5000 + seed, dtype, SMOOTH[seed % 4], penalties=("ridge", "l1"))
        name, prox = ("l1", ug.prox.l1) if case.l1 else ("ridge", ug.prox.ridge)
        weights = (getattr(case, name) * np.geomspace(30, 1, 12)).astype(dtype)
        with jax.enable_x64(dtype == np.float64):
            results = jax.device_get(
                ug.path(case.problem(), case.start(), lambda w, p=prox: on_kernel(p(w)), weights)
            )
        continued += checks(results)[-1] == 1
        last = jax.tree.map(lambda leaf: leaf[-1], results)
        if fault := dataclasses.replace(case, **{name: float(weights[-1])}).fault(last):
            faults[seed] = fault
    assert not faults and continued >= 40


def test_the_active_set_method_meets_the_kkt_conditions_with_more_columns_than_rows():
    random = np.random.default_rng(0)
    A = random.normal(size=(10, 30))
    A[:, 1] = A[:, 0]
    inverse = active_set.ActiveInverse(A.T @ A, Terms(l1=1), np.zeros(30))
    x, b = np.zeros(30), A.T @ random.normal(size=10)
    for weight in np.geomspace(3, 1e-3, 15):
        with np.errstate(all="ignore"):
            x, g, _ = active_set.minimise(inverse, Terms(l1=weight + 0 * x), x, A.T @ A @ x - b)
        np.testing.assert_allclose(g, A.T @ A @ x - b, atol=1e-10)
        np.testing.assert_allclose(g[x != 0], -weight * np.sign(x[x != 0]), atol=1e-7)
        assert abs(g).max() <= weight + 1e-7


def group(weight):
    return ug.prox.group_lasso(weight, axis=1)


LAMBDA_CASES = {
    "lasso": (optax.l2_loss, ug.prox.l1),
    "logistic elastic net": (
        optax.sigmoid_binary_cross_entropy,
        lambda w: ug.prox.elastic_net(w / 4, w),
    ),
    "a free column": (optax.sigmoid_binary_cross_entropy, lambda w: ug.prox.l1(w * np.arange(12))),
    "a ridge on the other columns": (
        optax.l2_loss,
        lambda w: ug.prox.elastic_net(w * (np.arange(12) > 2), w * (np.arange(12) <= 2)),
    ),
    "non-negative": (optax.l2_loss, lambda w: ug.prox.within(ug.prox.l1(w), 0, None)),
    "groups": (optax.softmax_cross_entropy_with_integer_labels, group),
    "hinge": (optax.hinge_loss, ug.prox.l1),
}


@pytest.mark.parametrize("name", LAMBDA_CASES)
def test_lambda_max_is_where_the_first_coefficient_enters(name):
    (loss, prox), (X, z, random) = LAMBDA_CASES[name], correlated(90, 12, seed=3)
    z = z + random.logistic(size=90)
    y = {optax.l2_loss: 1000 + z, optax.hinge_loss: np.sign(z - 1)}.get(loss, 1.0 * (z > 1))
    y, outputs = (np.digitize(z, [-1, 1]), (3,)) if name == "groups" else (y, ())
    start = {"kernel": np.zeros((12, *outputs)), "bias": np.zeros(outputs)}
    problem, penalised = ug.LinearModel(loss, X + 50, y), 3 if "column" in name else 0
    weight = ug.lambda_max(problem, start, lambda w: on_kernel(prox(w)))
    at, below = (
        ug.minimize(problem, start, prox=on_kernel(prox(share * weight)), tol=1e-9).params["kernel"]
        for share in (1, 0.99)
    )
    assert not np.any(at[penalised:]) and np.any(
        below[min(penalised, 1) :] != at[min(penalised, 1) :]
    )
    assert np.any(below[3 if "ridge on" in name else min(penalised, 1) :])
    if name == "lasso":
        assert weight == pytest.approx(abs(X.T @ (y - y.mean())).max() / 90, rel=1e-4)


def test_lambda_max_under_vmap_and_where_there_is_none():
    X, z, random = correlated(40, 6)
    Y = z + random.normal(size=(3, 40))

    def of(y, prox=ug.prox.l1):
        return ug.lambda_max(ug.LinearModel(optax.l2_loss, X, y), np.zeros(6), prox)

    np.testing.assert_allclose(jax.jit(jax.vmap(of))(Y), abs(Y @ X).max(axis=1) / 40, rtol=1e-5)
    assert of(0 * z) == 0
    with pytest.raises(ValueError, match="a ridge alone"):
        of(z, ug.prox.ridge)
