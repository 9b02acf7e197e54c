"""Offsets, and targets that are pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.linear_model import QuantileRegressor

import unigrad as ug
from tests.helpers import assert_close, regression

X, Y = regression(202, 3)
START = {"kernel": np.zeros(3), "bias": 0.0}


def coefficients(result):
    assert result.converged, result
    return np.append(result.params["kernel"], result.params["bias"])


def test_a_poisson_model_with_huge_exposures_in_float32():
    random, A = np.random.default_rng(0), X + [2000, 0, 0]
    exposure = 10 ** random.uniform(8, 11, len(X))
    counts = random.poisson(exposure * np.exp(X @ [0.3, -0.2, 0] - 22))
    problem = ug.LinearModel(lambda z, y: jnp.exp(z) - y * z, A, counts, offset=np.log(exposure))
    peer = sm.GLM(counts, np.c_[A, np.ones(len(A))], sm.families.Poisson(), exposure=exposure).fit()
    found = coefficients(ug.minimize(problem, START))
    assert np.all(np.abs(found - peer.params) < 0.1 * peer.bse)


def test_a_kinked_loss_with_a_dict_of_targets_and_an_offset_on_four_devices(x64):
    def pinball(z, y):
        return jnp.maximum(y["level"] * (y["value"] - z), (y["level"] - 1) * (y["value"] - z))

    offset, mesh = 50 * np.sin(np.arange(len(X))), jax.make_mesh((4,), ("data",))
    y = {"value": Y + offset, "level": [0.7] * len(X)}
    problem = ug.LinearModel(pinball, X, y, offset=offset, mesh=mesh)
    peer = QuantileRegressor(quantile=0.7, alpha=0).fit(X, Y)
    assert_close(
        coefficients(ug.minimize(problem, START)), np.append(peer.coef_, peer.intercept_), 1e-4
    )


@pytest.mark.parametrize("shape", [(202,), (202, 2)])
def test_values_and_gradients_with_a_tuple_of_targets_and_several_outputs(shape):
    random = np.random.default_rng(1)
    offset, W, rows = random.normal(size=shape), random.normal(size=(3, 2)), np.array([5, 7, 5])
    y = np.c_[Y, -Y], np.abs(Y)
    problem = ug.LinearModel(
        lambda z, y: y[1][:, None] * (z - y[0]) ** 2 / 2,
        scipy.sparse.csr_array(X),
        y,
        offset=offset,
    )
    slopes = y[1][:, None] * (X @ W + offset.reshape(202, -1) - y[0])
    assert_close(problem.full_grad(W), X.T @ slopes / 202, 1e-4)
    assert_close(problem.grad(W, rows), X[rows].T @ slopes[rows] / 3, 1e-4)


def test_targets_may_hold_a_key_for_each_row():
    keys = jax.random.split(jax.random.key(0), len(X))
    noise = jax.vmap(jax.random.normal)
    problem = ug.LinearModel(lambda z, y: (z - y[0] - noise(y[1])) ** 2, X, (Y, keys))
    expected = np.linalg.lstsq(np.c_[X, np.ones(len(X))], Y + noise(keys))[0]
    assert_close(coefficients(ug.minimize(problem, START)), expected, 1e-3)


def test_a_sequence_with_one_item_a_row_is_an_array():
    problem = ug.LinearModel(optax.l2_loss, np.eye(2), (np.array([1.0, 2]), np.array([3.0, 4])))
    assert_close(problem.full_grad(np.zeros((2, 2))), -np.array([[1, 2], [3, 4]]) / 2)
