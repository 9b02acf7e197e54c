"""A solve does not care where the data's origin is, and `tol` cannot be loosened."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import Lasso, Ridge

import unigrad as ug
from tests.helpers import assert_close
from tests.solver.tables import SLOPES, Table, plain
from unigrad import Status

BASE = plain("squared")
START = {"kernel": np.zeros(8), "bias": 0.0}


def on_kernel(prox):
    return ug.prox.per_leaf({"kernel": prox, "bias": None})


def stamped(spread):
    """The first column becomes time stamps."""
    return BASE.X * [spread, *[1] * 7] + [1.7e9, *[0] * 7]


def coefficients(result):
    return np.append(result.params["kernel"], result.params["bias"]).astype(float)


def assert_right(table, *args, **keywords):
    result, found = table.solve(*args, **keywords)
    assert result.converged and table.miss(found) <= 0.1, result
    return result


@pytest.mark.parametrize(
    ("kind", "dtype", "mean"),
    [(kind, np.float32, 1e4) for kind in ("bias", "ones", "rows", "function")]
    + [("bias", np.float64, 1e5), ("rows", np.float64, 1e8)],
)
def test_a_large_mean(kind, dtype, mean):
    assert_right(dataclasses.replace(BASE, y=BASE.y + mean), kind, dtype)


@pytest.mark.parametrize("method", [optax.lbfgs(), ug.uni_fast_svrg()], ids=["lbfgs", "svrg"])
def test_a_large_mean_does_not_loosen_a_users_method(method):
    assert_right(dataclasses.replace(BASE, y=BASE.y + 1e3), method=method, max_passes=3000)


def test_a_large_mean_does_not_hide_in_a_constant_of_the_function():
    Z, y = np.c_[BASE.X, np.ones(300)], BASE.y + 1e3
    gram, moments = jnp.asarray(Z.T @ Z / 300), jnp.asarray(Z.T @ y / 300)
    result = ug.minimize(lambda w: w @ gram @ w / 2 - moments @ w, np.zeros(9))
    assert result.converged
    assert dataclasses.replace(BASE, y=y).miss(np.asarray(result.params, float)) <= 0.1


def test_years_with_a_lasso():
    table = Table("squared", np.arange(2015.0, 2025)[:, None], np.arange(10) - 4.5, "l1", 0.01)
    assert assert_right(table).params["kernel"][0] == pytest.approx(1 - 0.01 / 8.25, abs=1e-5)


@pytest.mark.parametrize("kind", ["bias", "ones"])
def test_time_stamps(kind):
    assert_right(dataclasses.replace(BASE, X=stamped(1000)), kind)
    assert_right(dataclasses.replace(BASE, X=stamped(17)), kind)  # float32 has steps of 128 there
    if kind == "bias":
        assert_right(Table("squared", stamped(17), BASE.y, "l1", 0.01), kind, np.float64)


@pytest.mark.parametrize("kind", ["bias", "function"])
def test_a_gamma_loss_on_large_targets(kind):
    table = plain("gamma")
    assert_right(dataclasses.replace(table, y=1e8 * table.y), kind)


def test_a_solve_starts_from_the_best_intercept():
    for loss, best in [
        ("poisson", lambda y: y.mean() * (1 - np.log(y.mean()))),
        (
            "logistic",
            lambda y: -y.mean() * np.log(y.mean()) - (1 - y.mean()) * np.log(1 - y.mean()),
        ),
    ]:
        table = plain(loss)
        y = table.y * (table.X[:, 3] > 1)
        result = dataclasses.replace(table, X=table.X[:, :3] + 50, y=y).solve(max_passes=9)[0]
        assert result.history.value[0] == pytest.approx(best(y), rel=1e-3)


@pytest.mark.parametrize(("kind", "noise"), [("bias", 1e-4), ("rows", 1e-4), ("function", 1e-3)])
def test_a_nearly_exact_fit(kind, noise):
    exact = BASE.X @ SLOPES
    assert_right(dataclasses.replace(BASE, y=exact + noise * (BASE.y - exact)), kind)


@pytest.mark.parametrize("kind", ["bias", "rows", "function"])
@pytest.mark.parametrize("mean", [0, 300])
def test_an_exact_fit_converges_at_the_dtypes_precision(kind, mean):
    result, found = dataclasses.replace(BASE, y=BASE.X @ SLOPES + mean).solve(kind)
    assert result.converged
    np.testing.assert_allclose(found, [*SLOPES, mean], atol=1e-5 + 1e-6 * mean)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nonnegative_decay_curves(dtype):
    times = np.linspace(0, 10, 300)[:, None]
    curves = np.exp(-times / np.geomspace(0.1, 10, 40))
    y = curves[:, 12] + curves[:, 28] + 1e-3 * np.random.default_rng(2).normal(size=300)
    expected, least = scipy.optimize.nnls(curves, y)
    with jax.enable_x64(dtype == np.float64):
        problem = ug.LinearModel(optax.l2_loss, curves, y)
        result = ug.minimize(problem, np.zeros(40), prox=ug.prox.nonnegative())
    found = np.asarray(result.params, float)
    assert result.converged and np.linalg.norm(curves @ found - y) < 1.0001 * least
    assert np.count_nonzero(expected) == 4
    np.testing.assert_array_equal(found > 0, expected > 0)


@pytest.mark.parametrize("method", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.parametrize("distance", [1e3, 1e8])
def test_a_far_start(distance, method):
    def loss(w, batch):  # the constant keeps the origin from looking any better
        return 1e3 + (batch[0] @ w[:-1] + w[-1] - batch[1]) ** 2 / 2

    with jax.enable_x64():
        problem = ug.FiniteSum(loss, (BASE.X, BASE.y))
        result = ug.minimize(problem, np.full(9, distance), method=method)
    assert result.converged and BASE.miss(np.asarray(result.params)) <= 0.01


def test_many_rows_tighten_the_answer_as_they_do_its_errors():
    random = np.random.default_rng(0)
    X = random.normal(size=(200_000, 8)) @ (np.eye(8) + 0.7) + 100
    y = (random.random(len(X)) < 1 / (1 + np.exp(-(X - 100) @ SLOPES))).astype(float)
    assert_right(Table("logistic", X, y))


@pytest.mark.parametrize("kind", ["bias", "rows"])
@pytest.mark.parametrize(("dtype", "gap"), [(np.float32, 3e-4), (np.float64, 1e-7)])
def test_nearly_equal_columns_are_solved_or_not_called_converged(kind, dtype, gap):
    X = BASE.X.copy()
    X[:, 1] = X[:, 0] + gap * X[:, 1]
    result = dataclasses.replace(BASE, X=X).solve(kind, dtype)[0]
    least = np.mean((BASE.y - np.c_[BASE.X, np.ones(300)] @ BASE.coefficients) ** 2) / 2
    assert not result.converged or float(result.value) < least * (1 + 1e-3)


@pytest.mark.parametrize(("kind", "dtype"), [("bias", np.float64), ("rows", np.float32)])
def test_columns_that_are_exactly_dependent_are_no_obstacle(kind, dtype):
    levels = np.eye(4)[np.arange(300) % 4]
    X = np.c_[BASE.X, levels, BASE.X[:, 0], np.full(300, 0.1), np.zeros(300)]
    result = dataclasses.replace(BASE, X=X).solve(kind, dtype)[0]
    residuals = BASE.y - X @ np.linalg.lstsq(X, BASE.y)[0]
    assert result.converged and float(result.value) == pytest.approx(
        np.mean(residuals**2) / 2, rel=1e-5
    )


@pytest.mark.parametrize(
    ("kind", "X", "y"),
    [
        ("bias", BASE.X, BASE.y + 1e8),
        ("bias", BASE.X, BASE.y + 1e12),  # all targets round to one number
        ("bias", BASE.X, BASE.y + 3e6),  # the targets are held, but the bias is not
        ("rows", BASE.X, BASE.y + 1e8),
        ("rows", stamped(1000), BASE.y),
        ("rows", stamped(1), BASE.y),  # the column rounds to a constant
        ("function", stamped(1000), BASE.y),
    ],
)
def test_what_the_dtype_cannot_resolve_is_said_with_its_cure(kind, X, y):
    table = Table("squared", X, y)
    result = table.solve(kind)[0]
    assert result.status == Status.STALLED
    assert "float64" in result.message and "centre" in result.message
    if kind == "bias":
        assert_right(table, kind, np.float64)


def test_counts_whose_noise_is_near_the_rounding_of_their_logarithm():
    for mean, converges in [(1e6, True), (1e10, False)]:
        y = np.random.default_rng(0).poisson(mean * np.exp(BASE.X @ SLOPES / 3))
        table = Table("poisson", BASE.X, y.astype(float))
        result, found = table.solve()
        assert result.converged == converges == (table.miss(found) <= 0.1)


def test_a_constant_column_of_any_size_and_place_is_an_intercept():
    table = Table("squared", stamped(100), BASE.y + 1e3, "ridge", 0.1)
    problem = ug.LinearModel(optax.l2_loss, np.insert(table.X, 3, -1e5, axis=1), table.y)
    result = ug.minimize(problem, np.zeros(9), prox=ug.prox.ridge(np.insert(np.full(8, 0.1), 3, 0)))
    found = np.asarray(result.params, float)
    assert result.converged and table.miss(np.append(np.delete(found, 3), -1e5 * found[3])) <= 0.1


@pytest.mark.parametrize("held_by", ["ridge", "box"])
def test_a_bias_that_is_not_free_is_not_treated_as_one(held_by):
    X, y = BASE.X + 5, BASE.y + 20
    Z = np.c_[X, np.ones(300)]
    prox, expected = {
        "ridge": (ug.prox.ridge(0.1), Ridge(0.1 * 300, fit_intercept=False).fit(Z, y).coef_),
        "box": (ug.prox.box(None, 0.5), scipy.optimize.lsq_linear(Z, y, (-np.inf, 0.5), "bvls").x),
    }[held_by]
    result = ug.minimize(ug.LinearModel(optax.l2_loss, X, y), START, prox=prox)
    assert result.converged
    assert_close(coefficients(result), expected, 3e-3)


@pytest.mark.parametrize("form", ["jit", "jax", "mesh", "weights", "integers"])
def test_raw_columns_in_any_form(form):
    X, y, keywords = np.round(stamped(1e5) * [1, *[100] * 7]).astype(np.float32), BASE.y + 1e3, {}
    table = Table("squared", X.astype(float), y, "l1", 0.01)
    if form == "mesh":
        table, X, y = Table("squared", table.X[:-1], y[:-1], "l1", 0.01), X[:-1], y[:-1]
        keywords["mesh"] = jax.make_mesh((4,), ("rows",))
    if form == "weights":  # a row with no weight has no say in where the columns are
        X, y, keywords["weights"] = np.r_[X, -1e9 + 0 * X[:1]], np.r_[y, 0], np.arange(301) < 300

    def solve(X):
        problem = ug.LinearModel(optax.l2_loss, X, y, **keywords)
        return ug.minimize(problem, START, prox=on_kernel(ug.prox.l1(0.01)))

    X = {"jax": jnp.asarray(X), "integers": X.astype(np.int64)}.get(form, X)
    result = (jax.jit(solve) if form == "jit" else solve)(X)
    assert result.converged and table.miss(coefficients(result)) <= 0.1


def test_sparse_features_are_centred_and_stay_sparse():
    random = np.random.default_rng(0)
    rare = scipy.sparse.random_array((1000, 20_000), density=1e-3, rng=random)
    full = np.c_[1.7e9 + 100 * random.normal(size=1000), 2020 * (random.random(1000) < 0.9)]
    X = scipy.sparse.hstack([full, rare]).tocsr()
    y = 1e3 + (full[:, 0] - 1.7e9) / 100 + full[:, 1] / 2020 + random.normal(size=1000)
    problem = ug.LinearModel(optax.l2_loss, X, y)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(problem)) < 50 * X.nnz + 4 * X.shape[1]
    start, prox = {"kernel": np.zeros(20_002), "bias": 0.0}, on_kernel(ug.prox.l1(0.004))
    result = ug.minimize(problem, start, prox=prox)
    moved = scipy.sparse.hstack([full - [1.7e9, 0], rare]).tocsc()
    peer = Lasso(0.004, tol=1e-12).fit(scipy.sparse.csc_matrix(moved.toarray()), y)
    assert result.converged
    np.testing.assert_allclose(result.params["kernel"][:2], peer.coef_[:2], rtol=1e-3)
    np.testing.assert_allclose(result.params["kernel"], peer.coef_, atol=1e-2)
    assert result.params["bias"] == pytest.approx(peer.intercept_ - 1.7e9 * peer.coef_[0], rel=1e-3)


def test_several_outputs_under_vmap():
    X, y = BASE.X + 2000, np.c_[BASE.y + 1e3, -BASE.y]
    problem, start = (
        ug.LinearModel(optax.l2_loss, X, y),
        {"kernel": np.zeros((8, 2)), "bias": np.zeros(2)},
    )
    weights = np.float32([0.01, 1])
    path = jax.vmap(lambda w: ug.minimize(problem, start, prox=on_kernel(ug.prox.ridge(w))))(
        weights
    )
    assert path.converged.all()
    for lane, weight in enumerate(weights):
        peer = Ridge(300 * weight).fit(X, y)
        assert_close(path.params["kernel"][lane], peer.coef_.T, 3e-3)
        assert_close(path.params["bias"][lane] / 2000, peer.intercept_ / 2000, 1e-2)


def test_resuming_in_centred_coordinates():
    table = Table("squared", stamped(1000), BASE.y + 1e3, "l1", 0.01)
    first, straight = table.solve(max_passes=3)[0], table.solve()[0]
    assert first.status == Status.BUDGET_SPENT
    resumed = table.solve(state=first.state, max_passes=997)[0]
    jax.tree.map(np.testing.assert_array_equal, resumed.params, straight.params)
    assert resumed.passes == straight.passes
    assert_right(dataclasses.replace(table, X=table.X + 1e6, y=-table.y), state=straight.state)
