"""`minimize` under JAX's meshes, strict settings and other platforms, and with unusual inputs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.experimental import sparse
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import unigrad as ug
from tests.helpers import assert_close, regression, ridge_solution, squared

X, Y = (a.astype(np.float32) for a in regression(64, 8))
ZEROS, SOLUTION = np.zeros(8, np.float32), np.linalg.lstsq(X, Y)[0]


def assert_solves(result, expected=SOLUTION):
    assert np.all(result.converged), result
    assert_close(result.params, expected, 3e-3)


@dataclasses.dataclass
class Scaled:
    scale: np.ndarray

    def __call__(self, z, y):
        return self.scale[0] * half_square(z - y)


@jax.custom_vjp
def half_square(r):
    return r**2 / 2


half_square.defvjp(lambda r: (half_square(r), r), lambda r, pull: (r * pull,))


def test_a_dataclass_with_a_custom_vjp_on_a_bcoo_with_a_series_of_weights():
    padded, weights = (
        sparse.BCOO.fromdense(X, nse=600),
        pd.Series(np.full(8, 0.5), list("abcdefgh")),
    )

    def solve(scale):
        problem = ug.LinearModel(Scaled(scale), padded, Y)
        return ug.minimize(problem, ZEROS, prox=ug.prox.ridge(weights))

    expected = ridge_solution(X, Y, 0.5)
    assert_solves(solve(np.ones(1, np.float32)), expected)
    found = jax.grad(lambda scale: solve(scale).params[0])(jnp.ones(1))
    assert_close(found, np.linalg.solve(X.T @ X / 64 + np.eye(8) / 2, expected / 2)[0], 1e-3)
    assert_close(ug.prox.box(-weights, weights).step(ZEROS, Y[:8], 0), -np.sign(Y[:8]) / 2)


def test_a_traced_bcoo():
    gradient = jax.jit(lambda X: ug.LinearModel(optax.l2_loss, X, Y).full_grad(ZEROS))
    assert_close(gradient(sparse.BCOO.fromdense(X)), -X.T @ Y / 64, 1e-5)


def test_keys_as_data_and_a_list_of_a_number_and_an_array():
    keys = jax.random.split(jax.random.key(0), 64)

    def noisy(params, batch):
        X, y, keys = batch
        return (X @ params[1] + params[0] + jax.vmap(jax.random.normal)(keys) - y) ** 2

    w = np.linalg.lstsq(np.c_[np.ones(64), X], Y - jax.vmap(jax.random.normal)(keys))[0]
    assert_solves(ug.minimize(ug.FiniteSum(noisy, (X, Y, keys)), [0.0, ZEROS]), [w[0], w[1:]])


def test_a_module_with_a_function_in_it_is_refused():
    module = {"weight": ZEROS, "activation": jax.nn.relu}
    for call in (lambda: ug.minimize(jnp.sum, module), lambda: ug.uni_sgd().init(module)):
        with pytest.raises(TypeError, match=r"params\['activation'\].*eqx.partition"):
            call()


def test_strict_and_debugging_settings():
    def solve():
        return ug.minimize(ug.LinearModel(optax.l2_loss, X, Y, weights=np.ones(64, int)), ZEROS)

    assert_solves(solve())
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.disable_jit(),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_prng_impl("rbg"),
    ):
        result = solve()
        assert "Converged" in repr(result)
    assert_solves(result)


def test_parameters_split_over_a_default_mesh():
    split = NamedSharding(jax.make_mesh((4,), ("model",)), P("model"))
    targets = np.outer(Y, [1, 2, 3, 4]).astype(np.float32)
    start = jax.device_put(np.zeros((8, 4), np.float32), split)
    result = ug.minimize(ug.LinearModel(optax.l2_loss, X, targets), start)
    assert_solves(result, np.outer(SOLUTION, [1, 2, 3, 4]))
    assert result.params.sharding.is_equivalent_to(split, 2)


def test_solves_and_their_derivatives_within_shard_map():
    mesh = jax.make_mesh((4,), ("runs",))

    def solve(ridge):
        result = ug.minimize(ug.FiniteSum(squared, (X, Y)), ZEROS, prox=ug.prox.ridge(ridge[0]))
        return result.value, result.params[None]

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    def runs(ridge):
        return jax.grad(solve, has_aux=True)(ridge)

    weights = np.float32([0.1, 0.3, 1, 3])
    expected = np.array([ridge_solution(X, Y, weight) for weight in weights])
    found = runs(jax.device_put(weights, NamedSharding(mesh, P("runs"))))
    assert_close(found, (np.sum(expected**2, axis=1) / 2, expected), 3e-3)


@pytest.mark.parametrize(
    "problem",
    [
        lambda X: ug.FiniteSum(squared, (X, Y)),
        lambda X: ug.LinearModel(optax.l2_loss, X, Y),
        lambda X: ug.LinearModel(lambda z, y: jnp.abs(z - y), X, Y),
    ],
    ids=["epochs", "Newton steps", "multipliers"],
)
def test_it_exports_for_accelerators_with_every_product_at_full_precision(problem):
    solve = jax.jit(lambda X: ug.minimize(problem(X), ZEROS, prox=ug.prox.l1(0.1)).params)
    lines = jax.export.export(solve, platforms=["cuda", "tpu"])(X).mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
