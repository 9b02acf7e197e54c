"""Covariances against statsmodels, on the tables that it ships."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import statsmodels.api as sm
from jax.sharding import Mesh

import unigrad as ug

logistic = optax.sigmoid_binary_cross_entropy


def poisson(z, y):
    return jnp.exp(z) - y * z


def fitted(problem, width, *outputs):
    start = {"kernel": np.zeros((width, *outputs)), "bias": np.zeros(outputs)}
    return ug.minimize(problem, start).params


def affairs():
    table = sm.datasets.fair.load_pandas()
    return table.exog[::8], 1.0 * (table.endog[::8] > 0)


def assert_matches(found, expected, tolerance):
    errors = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(
        (found - np.asarray(expected)) / errors / errors[:, None], 0, atol=tolerance
    )


@pytest.mark.parametrize("robust", [False, True])
def test_weights_count_as_repeated_rows_beside_an_offset(x64, robust):
    table = sm.datasets.cpunish.load_pandas()
    X, y = table.exog[["INCOME", "PERPOVERTY", "SOUTH"]], table.endog
    counts, offset = np.arange(17) % 4, np.log(table.exog["VC100k96"])
    rows = np.repeat(np.arange(17), counts)
    peer = sm.GLM(
        y.iloc[rows], sm.add_constant(X).iloc[rows], sm.families.Poisson(), offset.iloc[rows]
    )
    peer = peer.fit(cov_type="HC0" if robust else "nonrobust", tol=1e-13)
    problem = ug.LinearModel(poisson, X, y, weights=counts, offset=offset)
    params = fitted(problem, 3)
    assert_matches(ug.covariance(problem, params, robust=robust), peer.cov_params(), 1e-4)
    errors = ug.standard_errors(problem, params, robust=robust)
    np.testing.assert_allclose(np.r_[errors["bias"], errors["kernel"]], peer.bse, rtol=1e-4)


def as_finite_sum(X, y, **keywords):
    def loss(params, batch):
        return logistic(batch[0] @ params["kernel"] + params["bias"], batch[1]).mean()

    return ug.FiniteSum(loss, (X, y), **keywords)


@pytest.mark.parametrize("place", ["memory", "jit", "mesh", "disk"])
@pytest.mark.parametrize("kind", ["linear", "finite sum"])
def test_the_sandwich_in_float32_wherever_the_rows_are(kind, place, tmp_path):
    X, y = (np.array(a, np.float32) for a in affairs())
    X -= 0 if place == "memory" or kind == "linear" else X.mean(axis=0)
    peer = sm.Logit(y, sm.add_constant(X.astype(float))).fit(cov_type="HC0", disp=0)
    params = {"kernel": np.float32(peer.params[1:]), "bias": np.float32(peer.params[0])}
    keywords = {"mesh": Mesh(np.array(jax.devices()), "rows")} if place == "mesh" else {}
    if place == "disk":
        np.save(tmp_path / "X.npy", X)
        X = ug.on_disk(np.load(tmp_path / "X.npy", mmap_mode="r"))
    problem = (
        ug.LinearModel(logistic, X, y, **keywords)
        if kind == "linear"
        else as_finite_sum(X, y, **keywords)
    )
    found = (jax.jit(ug.covariance) if place == "jit" else ug.covariance)(problem, params)
    assert found.dtype == np.float32
    assert_matches(found, peer.cov_params(), 1e-3)


def test_several_outputs_and_sparse_features(x64):
    table = sm.datasets.anes96.load_pandas().data
    X, y = table[["selfLR", "age", "educ"]].to_numpy(), table["PID"].to_numpy(int) // 3
    peer = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)

    def loss(z, y):
        return optax.softmax_cross_entropy_with_integer_labels(jnp.pad(z, ((0, 0), (1, 0))), y)

    problem = ug.LinearModel(loss, scipy.sparse.csr_array(X), y)
    order = np.arange(8).reshape(2, 4).T.ravel()  # statsmodels goes class by class.
    expected = peer.cov_params()[order][:, order]
    assert_matches(ug.covariance(problem, fitted(problem, 3, 2), robust=False), expected, 1e-4)


def test_time_stamps_keep_their_digits(x64):
    random = np.random.default_rng(0)
    t = 1e3 * random.random(200)
    y = 1e-3 * t + random.normal(size=200)
    problem = ug.LinearModel(optax.l2_loss, 1.7e12 + t[:, None], y)
    expected = sm.OLS(y, sm.add_constant(t)).fit().HC0_se[1]
    found = ug.standard_errors(problem, fitted(problem, 1))["kernel"][0]
    assert found == pytest.approx(expected, rel=1e-5)


def meaningless_fits():
    X, y = affairs()
    problem = ug.LinearModel(logistic, X, y)
    start = {"kernel": np.zeros(8), "bias": 0.0}
    yield (
        "not a stationary point",
        problem,
        ug.minimize(problem, start, prox=ug.prox.l1(0.01)).params,
    )
    for words, columns in {
        "singular along 'age', 'educ', 'sum'": {"sum": X["age"] + X["educ"] / 3},
        "singular along 'one'": {"one": 1.0},
        "no minimiser .* along 'rare'": {"rare": y * (X["age"] > 40)},
    }.items():
        problem = ug.LinearModel(logistic, X.assign(**columns), y)
        yield words, problem, fitted(problem, 9)
    problem = ug.LinearModel(lambda z, y: abs(z - y), X[["educ"]], X["age"])
    yield "has kinks", problem, fitted(problem, 1)
    yield (
        "has kinks",
        ug.FiniteSum(lambda m, y: abs(m - y) + (m - y) ** 2, np.linspace(-1, 1, 100)),
        0.0,
    )
    yield "not a minimum", ug.FiniteSum(lambda m, y: -((m - y) ** 2), [1.0, 3.0]), 2.0


@pytest.mark.parametrize("in_float64", [False, True])
def test_a_meaningless_covariance_is_refused_with_its_cause(in_float64):
    with jax.enable_x64(in_float64):
        for words, problem, params in meaningless_fits():
            with pytest.raises(ValueError, match=words):
                ug.covariance(problem, params)


def test_a_smooth_finite_sum_is_accepted_at_its_exact_minimiser(x64):
    X, y = map(np.asarray, affairs())
    peer = sm.Logit(y, sm.add_constant(X)).fit(cov_type="HC0", disp=0, tol=1e-14)
    params = {"kernel": peer.params[1:], "bias": peer.params[0]}
    assert_matches(ug.covariance(as_finite_sum(X, y), params), peer.cov_params(), 1e-8)


def test_large_weights_leave_less_room_for_a_penalty(x64):
    X, y = affairs()
    problem = ug.LinearModel(logistic, X, y, weights=np.full(len(y), 1e6))
    start = {"kernel": np.zeros(8), "bias": 0.0}
    assert np.isfinite(ug.covariance(problem, ug.minimize(problem, start).params)).all()
    with pytest.raises(ValueError, match="not a stationary point"):
        ug.covariance(problem, ug.minimize(problem, start, prox=ug.prox.ridge(1e-5)).params)


def test_under_jit_it_is_nan():
    kinked = ug.FiniteSum(lambda m, y: abs(m - y) + (m - y) ** 2, np.linspace(-1, 1, 100))
    assert np.isnan(jax.jit(ug.covariance)(kinked, 0.0))
    _, problem, params = next(meaningless_fits())
    assert np.isnan(jax.jit(ug.standard_errors)(problem, params)["kernel"]).all()
    with pytest.raises(TypeError, match="LinearModel or a FiniteSum"):
        ug.covariance(lambda x: x**2, 0.0)


def test_a_hessian_that_few_rows_carry_or_that_misses_real_kinks_is_refused(x64):
    few = ug.LinearModel(optax.huber_loss, np.ones((101, 1)), 1e3 * np.arange(-50, 51))
    kinked = ug.LinearModel(
        lambda z, y: (z - y) ** 2 / 2 + (y > 1) * abs(z - y),
        np.ones((100, 1)),
        np.linspace(2, 4, 100),
    )
    for problem, fit in ((few, 0.0), (kinked, 3.0)):
        with pytest.raises(ValueError, match="does not hold over a standard error"):
            ug.covariance(problem, np.array([fit]))


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_hubers_sandwich_in_any_units(x64, unit):
    y = np.random.default_rng(0).standard_t(3, 200)
    y = np.r_[y, -y]
    problem = ug.LinearModel(
        lambda z, y: optax.huber_loss(z, y, delta=unit), np.ones((400, 1)), unit * y
    )
    expected = np.sqrt(np.sum(y.clip(-1, 1) ** 2)) / np.sum(abs(y) < 1)
    assert ug.standard_errors(problem, np.zeros(1))[0] == pytest.approx(unit * expected)
